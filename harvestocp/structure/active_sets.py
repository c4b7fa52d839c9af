"""Which limits and constraints are active on each interval of an approximate solution."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from harvestocp.numerics.arrays import Array, runs_of
from harvestocp.numerics.piecewise import times_in
from harvestocp.numerics.polynomials import gauss, radau
from harvestocp.pontryagin import hamiltonian
from harvestocp.pontryagin.scaled_model import ScaledModel
from harvestocp.pontryagin.trajectory import Points, Trajectory
from harvestocp.structure.arc_structure import FREE, LOWER, UPPER, Event

AT_LIMIT = 1e-3  # of its range: how near IPOPT leaves a linear control to a limit that barely binds
NO_EFFECT = 1e-5  # in the terms of `influence`: with less, a direct solve cannot tell one value from another
_AT_LIMIT_IF_CURVED = 1e-7  # a nonlinear control leaves its limit smoothly, so near is not at
_FAR_FROM_LIMIT = 0.05  # however hard a control is pressed, it is not at a limit from here on
_UNPRESSED = 1e-5  # a scaled switching function that is only noise
_TOUCHING, _FAR_FROM_TOUCHING = 1e-12, 1e-3  # a constraint is active with less slack than force, within these
_PRESSED = 1e-4  # a scaled multiplier that is more than the barrier's own
_PASSING = 3  # intervals for which more constraints than holders may be active, as one takes over from another
_CLOSES, _STAYS = 0.75, 0.25  # a gap closes at the rate 1 or 0, or at 1/2 where neither it nor its force is left
_PRESSED_HOME = 1e-2  # of its range: this near a limit, a control's pull is a hundred times the barrier's weight
_RINGING = 3  # times the error of the mesh, which is the root of the weight
_OUTWEIGHS = 1e3  # times that weight: with less effect it is the barrier that sets a control


@dataclass(frozen=True, eq=False)
class ActiveSets:
    """For each interval: its mode, its mean controls, whether each has no effect to speak of, and the effect."""

    edges: Array
    modes: Array
    controls: Array
    idle: Array
    effect: Array
    bang: Array  # for each control, whether H has its maximum at a limit: it is linear in it, or convex
    coupled: Array  # path constraint by control
    kink_events: list[Event]
    sure: Array | None = None  # interval by control and constraint: where a barrier leaves no doubt of the mode


class _Sample:
    """A trajectory at the nodes of each interval, and the means of what the modes are told by."""

    def __init__(self, model: ScaledModel, points: Points, weights: Array) -> None:
        self.points, self.weights = model.admissible(points), weights
        self.found = hamiltonian.evaluate(model, self.points)
        effect, grip = hamiltonian.influence(model, self.points)
        self.effect, self.grip = self.by_interval(effect).max(axis=1), self.by_interval(grip).mean(axis=1)
        self.u, self.pull = self.mean(self.points.u), self.mean(self.found["pull"])

    def by_interval(self, values: Array) -> Array:
        return np.nan_to_num(values).reshape(len(values) // len(self.weights), len(self.weights), *values.shape[1:])

    def mean(self, values: Array) -> Array:
        return np.asarray(self.weights @ self.by_interval(values))


def read_active_sets(model: ScaledModel, trajectory: Trajectory, degree: int, at_limit: float = AT_LIMIT) -> ActiveSets:
    """A linear control within `at_limit` of a limit, as a share of its range, is taken to be at it."""
    nodes, weights = radau(degree)
    sample = _Sample(model, trajectory.at(nodes), weights)
    controls, idle = _control_modes(model, sample, at_limit), sample.effect < NO_EFFECT
    _rest_idle_controls(model, sample, controls, idle)
    active, force = _active_constraints(model, sample)
    return _active_sets(model, sample, trajectory.edges, controls, active, idle, force)


def read_barrier(model: ScaledModel, trajectory: Trajectory, weight: float, closing: Array) -> ActiveSets:
    """The same for a solution under a barrier, with an interval for each of its Gauss nodes.

    As the barrier's weight falls, the gap to a limit that binds closes in step with it, and any other stays.
    `closing` is that rate, by side, node and entry of w. For a constraint it is that of its multiplier.
    """
    system, m = model.system, model.system.m
    nodes, weights = gauss(closing.shape[1] // (len(trajectory.edges) - 1))
    sample = _Sample(model, trajectory.at(nodes), np.ones(1))
    edges = np.append(times_in(trajectory.edges, np.cumsum(weights) - weights), trajectory.edges[-1])
    gaps = np.abs(sample.u - np.array(model.limits)[:, None]) / model.scales.control
    at_lower, at_upper = (closing[:, :, :m] > _CLOSES) & (gaps < _FAR_FROM_LIMIT)
    controls = np.where(at_lower | (model.numbers.lower == model.numbers.upper), LOWER, np.where(at_upper, UPPER, FREE))
    faint = hamiltonian.influence(model, sample.points, lasting=False)[0] < _OUTWEIGHS * weight
    calm = (np.abs(closing[:, :, :m]) < _STAYS).all(axis=0) & ~faint
    sure = np.where(
        controls == FREE,
        (calm | ~system.piecewise_linear) & ~(sample.found["curvature"] > 0),
        gaps.min(axis=0) < _PRESSED_HOME,
    )
    idle = (sample.effect < _OUTWEIGHS * weight) & ~(sure & (controls != FREE))
    _rest_idle_controls(model, sample, controls, idle)
    tight = -sample.found["path"] / model.scales.path < _FAR_FROM_LIMIT
    active = system.path_equal | ((closing[0, :, m:] < _CLOSES) & tight & (sample.points.multiplier > 0))
    _hold_states(model, sample, controls, sure, active, _RINGING * weight**0.5, len(nodes))
    force = sample.points.multiplier * model.scales.path / model.scales.flow
    sets = _active_sets(model, sample, edges, controls, active, idle, force)
    # One step along the tangent takes away most of what the barrier adds to the area under a control.
    slopes = closing[:, :, :m] * np.where(np.isfinite(gaps), gaps, 0.0) * model.scales.control * ~faint
    u = np.clip(sample.u - np.where(np.isfinite(model.limits[0]), slopes[0], -slopes[1]), *model.limits)
    return dataclasses.replace(
        sets, controls=u, idle=faint, sure=np.hstack([sure | idle, np.ones(active.shape, dtype=bool)])
    )


def _hold_states(
    model: ScaledModel, sample: _Sample, controls: Array, sure: Array, active: Array, ringing: float, nodes: int
) -> None:
    """A state that stays at its limit but for the mesh's ringing is held there, even by a control at one of its own."""
    for constraint in model.system.state_only:
        grip, binds = np.abs(sample.grip[:, constraint]), active[:, constraint]
        near = (-sample.found["path"][:, constraint] < ringing * model.scales.path[constraint]) | binds
        for start, end in runs_of(near & (grip.max(axis=1) > hamiltonian.NO_GRIP)):
            if len(held := start + np.flatnonzero(binds[start:end] & near[start] & grip[start].any())) > 2 * nodes:
                binds[held[0] : held[-1]] = True
                sure[held[0] : held[-1]] |= grip[held[0] : held[-1]] > hamiltonian.NO_GRIP
        cornered = binds & (grip.max(axis=1) > hamiltonian.NO_GRIP)
        cornered &= ~((grip > hamiltonian.NO_GRIP) & (controls == FREE)).any(axis=1)
        cornered &= ~_distant_holders(model, sample, controls, active)[:, constraint].any(axis=1)
        controls[cornered, grip.argmax(axis=1)[cornered]] = FREE


def _distant_holders(model: ScaledModel, sample: _Sample, controls: Array, active: Array) -> Array:
    """By interval, state limit and control: the free controls that hold it from afar, as none that grips it is free."""
    free = (controls == FREE)[:, None]
    unheld = active & ~((np.abs(sample.grip) > hamiltonian.NO_GRIP) & free).any(axis=2)
    holders = (unheld & ~model.system.path_controls.any(axis=1))[:, :, None] & free
    if holders.any():
        grip = sample.by_interval(hamiltonian.distant_grip(model, sample.points)).mean(axis=1)
        holders &= np.abs(grip) > hamiltonian.NO_GRIP
    return np.asarray(holders)


def _active_sets(
    model: ScaledModel, sample: _Sample, edges: Array, controls: Array, active: Array, idle: Array, force: Array
) -> ActiveSets:
    coupled = (np.abs(sample.grip) > hamiltonian.NO_GRIP).any(axis=0)
    coupled[~coupled.any(axis=1)] = True  # a constraint of higher order: any control may be what holds it
    coupled |= _distant_holders(model, sample, controls, active).sum(axis=0) > _PASSING
    _settle_corners(model, sample, controls, active, coupled, force)
    holders = ((active @ coupled) & (controls == FREE)).sum(axis=1)
    if (crowded := active.sum(axis=1) > np.maximum(holders, 1)).sum() > _PASSING:
        coupled[active[crowded].any(axis=0)] = True  # together they fix a state, which other controls must hold
    first_sides, kink_events = _kink_crossings(model, sample)
    modes = np.hstack([controls, active, np.tile(first_sides, (len(controls), 1))]).astype(int)
    convex = sample.mean(sample.found["curvature"]) > 0
    bang = model.system.linear | (convex | (controls != FREE)).all(axis=0) & convex.any(axis=0)
    return ActiveSets(edges, modes, sample.u, idle, sample.effect, bang, coupled, kink_events)


def _control_modes(model: ScaledModel, sample: _Sample, at_limit: float) -> Array:
    linear, scale, (lower, upper) = model.system.linear, model.scales.control, model.limits
    u, pull, found = sample.u, sample.pull, sample.found
    # An interior-point method stops short of a limit by less than the force with which the control presses on it.
    near = np.where(linear, at_limit, _AT_LIMIT_IF_CURVED)
    at_lower = (u - lower) / scale <= np.clip(-pull, near, _FAR_FROM_LIMIT)
    at_upper = (upper - u) / scale <= np.clip(pull, near, _FAR_FROM_LIMIT)
    # It also pushes a small interior control off a limit that the Hamiltonian's own maximum does not reach.
    curved = ~linear & (found["curvature"] < 0).all(axis=0) & ~model.steep.any(axis=0)
    wanted = u - sample.mean(found["switching"] / found["curvature"])
    at_lower &= ~curved | (np.minimum(u, wanted) <= lower + near * scale)
    at_upper &= ~curved | (np.maximum(u, wanted) >= upper - near * scale)
    modes = np.where(at_lower & ~(at_upper & (pull > 0)), LOWER, np.where(at_upper, UPPER, FREE))
    # A singular arc that runs into a free end may brush a limit there without being pressed against it.
    unpressed = np.maximum.accumulate(np.abs(pull)[::-1])[::-1] < _UNPRESSED
    modes[unpressed & np.maximum.accumulate(unpressed & (modes == FREE)) & linear] = FREE
    return modes


def _rest_idle_controls(model: ScaledModel, sample: _Sample, controls: Array, idle: Array) -> None:
    lower, upper = model.limits
    for index in np.flatnonzero(idle.any(axis=0) & model.system.linear):
        controls[:, index] = _carried_over(controls[:, index], idle[:, index], lower[index], upper[index])
    if model.system.time_switches:  # nobody goes to sea in a closed season
        controls[(sample.effect == 0) & np.isfinite(lower)] = LOWER


def _active_constraints(model: ScaledModel, sample: _Sample) -> tuple[Array, Array]:
    """Whether each path constraint is active on each interval, and its multiplier as a pure number."""
    system, scales, points = model.system, model.scales, sample.points
    slack = -sample.by_interval(sample.found["path"]).max(axis=1) / scales.path
    stakes = scales.flow + 0.1 * scales.rate * np.abs(points.costate) @ (scales.state * ~system.logs)
    force = sample.mean(points.multiplier / stakes[:, None]) * scales.path
    return system.path_equal | (slack <= np.clip(force, _TOUCHING, _FAR_FROM_TOUCHING)), force


def _settle_corners(
    model: ScaledModel, sample: _Sample, controls: Array, active: Array, coupled: Array, force: Array
) -> None:
    """Where a constraint is active and all its controls are at limits, free one of them or drop the constraint."""
    system, (lower, upper) = model.system, model.limits
    if not system.path:
        return
    excess = sample.mean(sample.found["path"]) / model.scales.path
    plain = sample.points._replace(multiplier=0 * sample.points.multiplier)
    unconstrained = sample.mean(hamiltonian.evaluate(model, plain)["pull"])
    for interval, constraint in zip(*np.nonzero(active & ~((controls == FREE) @ coupled.T))):
        if (controls[interval, coupled[constraint]] == FREE).any():
            continue
        grip = sample.grip[interval, constraint]
        pressed = system.path_equal[constraint] or force[interval, constraint] > _PRESSED
        if coupled[constraint].sum() == 1 and not system.path_equal[constraint]:
            # A second limit on one control. Where it meets the first, the multipliers mean nothing.
            (own,) = np.flatnonzero(coupled[constraint])
            side = controls[interval, own]
            room = ((upper if side == UPPER else lower)[own] - sample.u[interval, own]) / model.scales.control[own]
            if side * grip[own] > 0:
                pressed = pressed and grip[own] * room + excess[interval, constraint] > hamiltonian.BINDS_FIRST
            else:
                pressed = grip[own] * unconstrained[interval, own] > 0
        if pressed and system.path_controls[constraint].any():
            # Let the constraint hold the control that leans on it.
            leaning = controls[interval] * np.sign(grip) - 0.5 * np.abs(sample.pull[interval])
            controls[interval, np.where(coupled[constraint], leaning, -np.inf).argmax()] = FREE
        else:
            active[interval, constraint] = False


def _kink_crossings(model: ScaledModel, sample: _Sample) -> tuple[Array, list[Event]]:
    """The side of each kink on which the path starts, and an event for each crossing."""
    system = model.system
    margins, times = sample.found["margins"][:, : system.stated_kinks], sample.points.t[:, 0]
    sides = np.where(margins > 0, 1, -1)
    return sides[0], [
        Event(
            float(times[k] + (times[k + 1] - times[k]) * margins[k, kink] / (margins[k, kink] - margins[k + 1, kink])),
            {system.m + len(system.path) + int(kink): int(sides[k + 1, kink])},
        )
        for k, kink in zip(*np.nonzero(np.diff(sides, axis=0)))
    ]


def _carried_over(modes: Array, idle: Array, lower: float, upper: float) -> Array:
    """A control without effect stays at the limit where it last was."""
    modes, held = modes.copy(), LOWER if np.isfinite(lower) else UPPER if np.isfinite(upper) else FREE
    for interval in range(len(modes)):
        if idle[interval]:
            modes[interval] = held
        elif modes[interval] != FREE:
            held = modes[interval]
    return modes
