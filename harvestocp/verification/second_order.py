"""The second-order check: no small change in the switch times, the free controls or a free horizon may gain.

A Riccati recursion looks for a direction in which the second variation is positive. On singular arcs that is all but
flat, so an integration decides: the direction counts if the objective really rises along it.
"""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from harvestocp.numerics.arrays import TINY, Array
from harvestocp.numerics.piecewise import SAME_MOMENT, Piecewise
from harvestocp.pontryagin.scaled_model import ScaledModel
from harvestocp.pontryagin.trajectory import Trajectory
from harvestocp.results.certificate import Check
from harvestocp.verification.accessory_problem import AccessoryProblem, Stage, Switch
from harvestocp.verification.dynamics import Pieces, changes_over, working_prices
from harvestocp.verification.optimum import Optimum
from harvestocp.verification.stated import stated

SECOND_ORDER = "second order"
CURVATURE_TOLERANCE = 1e-5  # of the curvature, over the size of the change: the stages resolve no less
NEARLY_EXTREMAL = 1e-4  # a solution that is not exact can be a saddle too, and must then not pass for nearly right
_CURVATURES = 10.0 ** np.arange(1, -6, -1)  # are looked for in turn, as the steepest way up is the easiest to confirm
_PROBES = (1e-2, 1e-3)  # of the scales; the second, if the first leaves the model's domain
_STRIDE = 0.3  # of the scales: far enough from a saddle that the next solve does not fall back into it
_MOST_OF_AN_ARC = 0.45  # of the way to the next switch, so that two switches that move cannot meet


@dataclass(frozen=True, eq=False)
class _Direction:
    """A change of policy whose largest entry is 1 in its scale. It leaves the path as it is before interval `first`."""

    first: int
    states: Array  # at each edge, before any switch there
    controls: Array  # the mean and the tilt, on each interval
    delays: list[tuple[int, Switch, float]]  # with their edges
    longer: float
    size: float  # its squares, summed with the stages' weights
    one_sided: bool


def with_second_order(optimum: Optimum) -> tuple[Optimum, Trajectory | None]:
    """The optimum with this check, and a nearby policy that earns more if there is one.

    There is no check unless the first-order conditions all but hold, nor if no control has any freedom.
    """
    checks = optimum.certificate.checks
    if any(check.name == SECOND_ORDER or (check.tolerance and check.value > NEARLY_EXTREMAL) for check in checks):
        return optimum, None
    with np.errstate(all="ignore"):
        rise, way_up = _steepest(AccessoryProblem(optimum.model, optimum.trajectory, optimum.arcs))
    return optimum if rise is None else optimum.with_checks(Check.of(SECOND_ORDER, rise, CURVATURE_TOLERANCE)), way_up


def _steepest(accessory: AccessoryProblem) -> tuple[float | None, Trajectory | None]:
    tested = False
    for free in [accessory.free, accessory.free | (accessory.sides != 0)][: 1 + accessory.sides.any()]:
        stages = accessory.stages(free)
        if not all(math.isfinite(stage.form.sum() + stage.transition.sum()) for stage in stages):
            return math.inf, None
        tested |= any(len(stage.form) > accessory.model.system.n for stage in stages)
        for curvature in _CURVATURES if _riccati(stages, CURVATURE_TOLERANCE) else ():
            for direction in _directions(accessory, stages, curvature):
                if not (rise := _rise(accessory, direction)) <= CURVATURE_TOLERANCE:
                    return rise, _sooner(accessory, direction.first, _moved(accessory, direction, _STRIDE))
    return 0.0 if tested else None, None


def _sooner(accessory: AccessoryProblem, first: int, path: Trajectory) -> Trajectory:
    """The recursion finds the latest way up. Out of a steady state or a cycle it can be taken at once."""
    settled, begins = accessory.settled, accessory.path.edges[first]
    begins -= (begins - settled) % path.period if path.period else 0.0
    early, late = path.edges[:-1] < settled - SAME_MOMENT * begins, path.edges[:-1] > begins * (1 - SAME_MOMENT)
    if begins <= settled:
        return path
    edges = np.concatenate([path.edges[:-1][early], path.edges[-1 - late.sum() :] - (begins - settled)])
    curves = dataclasses.replace(path.curves, edges=edges, coefficients=path.curves.coefficients[early | late])
    return dataclasses.replace(path, curves=curves)


def _riccati(stages: list[Stage], curvature: float) -> tuple[Array, list[Array]] | None:
    """None if no change has this curvature. Else the variables that begin one, and the later stages' feedback."""
    n = len(stages[0].transition)
    value, gains = np.zeros((n, n)), list[Array]()
    for stage in reversed(stages):
        form = stage.form + stage.discount * (stage.transition.T @ value @ stage.transition)
        form.flat[:: len(form) + 1] -= curvature * stage.weight
        value, gain = form, np.zeros((0, n))
        if len(form) > n:
            _, gain, failed = lapack.dposv(-form[n:, n:], form[n:, :n])
            if failed:
                return np.linalg.eigh(np.nan_to_num(form[n:, n:]))[1][:, -1], gains[::-1]
            value = form[:n, :n] + form[:n, n:] @ gain
        value = (value + value.T) / 2
        gains.append(gain)
    return None


def _directions(accessory: AccessoryProblem, stages: list[Stage], curvature: float) -> list[_Direction]:
    """A change with at least this curvature, if there is one; both ways where a control can move only inward."""
    if not (found := _riccati(stages, curvature)):
        return []
    opening, gains = found
    later = stages[-len(gains) - 1 :]
    signs = (
        (1, -1)
        if any(own.free is not None and accessory.sides[own.interval, own.free].any() for own in later)
        else (1,)
    )
    directions = (_followed(accessory, later, sign * opening, gains, len(signs) > 1) for sign in signs)
    return [own for own in directions if own.size > 0]


def _followed(
    accessory: AccessoryProblem, stages: list[Stage], opening: Array, gains: list[Array], one_sided: bool
) -> _Direction:
    model, count = accessory.model, len(accessory.widths)
    states, controls = np.zeros((count + 1, model.system.n)), np.zeros((count, 2, model.system.m))
    change, delays, size, discount, peak = states[0], [], 0.0, 1.0, TINY
    for stage, gain in zip(stages, [None, *gains]):
        own = opening if gain is None else gain @ change
        if stage.free is not None:
            sides, (mean, tilt) = accessory.sides[stage.interval, stage.free], own.reshape(2, -1)
            left, right = (np.where(end * sides < 0, 0.0, end) for end in (mean - tilt, mean + tilt))
            own = np.concatenate([left + right, right - left]) / 2
            controls[stage.interval][:, stage.free] = own.reshape(2, -1)
        elif stage.switch:
            delays.append((stage.interval, stage.switch, float(own[0])))
        variables = np.concatenate([change, own])
        size, peak = size + discount * stage.weight * (variables @ variables), max(peak, np.abs(variables).max())
        change, discount = stage.transition @ variables, discount * stage.discount
        if stage.free is not None:
            states[stage.interval + 1] = change
    time = 1 / (model.scales.rate * peak)
    return _Direction(
        stages[0].interval,
        states * model.working_scale / peak,
        controls * model.scales.control / peak,
        [(edge, switch, delay * time) for edge, switch, delay in delays],
        float(own.sum()) * time,
        size / peak**2,
        one_sided,
    )


def _reach(accessory: AccessoryProblem, direction: _Direction, step: float) -> float:
    """As much of the step as keeps the switches of each control in their order."""
    edges = accessory.path.edges
    moves = [(edges[edge], switch.controls, delay) for edge, switch, delay in direction.delays]
    for time, controls, delay in [*moves, (edges[-1], np.ones(accessory.model.system.m, dtype=bool), direction.longer)]:
        others = np.array([0.0, edges[-1], *(other for other, theirs, _ in moves if (theirs & controls).any())])
        step = min(step, _MOST_OF_AN_ARC * np.abs(others[others != time] - time).min() / (abs(delay) + TINY))
    return step


def _moved(accessory: AccessoryProblem, direction: _Direction, step: float) -> Trajectory:
    """The path after a step along the direction. Its states are right to first order, at the start of each interval."""
    base, system, (n, m) = accessory.path, accessory.model.system, (accessory.model.system.n, accessory.model.system.m)
    step = math.copysign(_reach(accessory, direction, abs(step)), step)
    end = base.edges[-1] + step * direction.longer
    edges = np.union1d(base.edges, [base.edges[edge] + step * delay for edge, _, delay in direction.delays])
    edges = np.append(edges[edges < end], end)
    coefficients, middles = base.curves.on(edges).coefficients, (edges[1:] + edges[:-1]) / 2
    coefficients[:, :2, 2 * n : 2 * n + m] += step * Piecewise(base.edges, direction.controls).on(edges).coefficients
    # Between edges the change runs from its value after the switches at one to that before those at the next.
    leaving, slivers = direction.states[:-1].copy(), np.zeros((len(edges), n))
    for edge, switch, delay in direction.delays:
        old, new = base.edges[edge], base.edges[edge] + step * delay
        leaving[edge] += switch.velocity * delay
        slivers += np.outer(
            np.minimum(edges, new) - np.minimum(edges, old) - (new - old) * (edges >= old), switch.velocity
        )
        between = (middles > min(old, new)) & (middles < max(old, new))
        side = base.curves.coefficients[edge - 1].sum(axis=0) if new > old else base.curves(np.array([old]))[0]
        taken = 2 * n + np.flatnonzero([*switch.controls, *[True] * len(system.path)])
        coefficients[np.ix_(between, np.arange(base.curves.size), taken)] = np.eye(base.curves.size, 1) * side[taken]
    tilts = np.stack([direction.states[1:] + leaving, direction.states[1:] - leaving], axis=1) / 2
    shifts = step * Piecewise(base.edges, tilts)(edges) + slivers
    coefficients[:, :2, :n] += Piecewise.linear(edges, shifts).coefficients
    return Trajectory(system, dataclasses.replace(base.curves, edges=edges, coefficients=coefficients), base.objective)


def _rise(accessory: AccessoryProblem, direction: _Direction) -> float:
    """The curvature of the re-integrated Lagrangian along the direction, over the direction's size.

    A direction that grows is tiny until it is all but discounted away. So that its gain is not lost in the
    integrator's error or in rounding, the paths are integrated with the same steps, and their terms summed exactly.
    """
    scales = accessory.model.scales
    for probe in _PROBES:
        step = _reach(accessory, direction, probe)
        steps = [0.0, step] if direction.one_sided else [0.0, step, -step]
        paths = [_moved(accessory, direction, own) for own in steps]
        groups = [_unclipped(accessory.model, path) for path in paths]
        still, *moved = (
            _lagrangian(accessory, *own, direction.first)
            for own in zip(paths, groups, changes_over(accessory.model, *groups))
        )
        terms = np.concatenate([*moved, *[-still] * len(moved)])
        if math.isfinite(gain := math.fsum(terms) / len(moved) if np.isfinite(terms).all() else math.nan):
            break
    return 2 * gain * scales.rate / (scales.flow * step**2 * direction.size)


def _unclipped(model: ScaledModel, path: Trajectory) -> Pieces:
    """Only a steep limit is the edge of the model's domain; to clip at another would bend the direction."""
    pieces = Pieces.of(model, path)
    lower, upper = np.where(model.steep[0], pieces.lower, -np.inf), np.where(model.steep[1], pieces.upper, np.inf)
    return dataclasses.replace(pieces, lower=lower, upper=upper)


def _lagrangian(accessory: AccessoryProblem, path: Trajectory, pieces: Pieces, changes: Array, first: int) -> Array:
    """The terms of what the path earns from just before interval `first`, with gaps and constraints at their prices."""
    model, base, system = accessory.model, accessory.path, accessory.model.system
    origin = base.edges[first]
    reached = pieces.start + changes[:, :-1]
    discounts = np.exp(-model.discount * np.maximum(path.edges - origin, -1 / model.scales.rate))
    gaps = (reached[:-1] - pieces.start[1:]) * working_prices(system, base(path.edges[1:-1]))
    end = accessory.last._replace(
        t=accessory.last.t + path.edges[-1] - base.edges[-1], x=system.to_states(reached[-1:])
    )
    if path.endless:
        left = float(working_prices(system, accessory.last)[0] @ reached[-1])
    else:
        own = stated(model, end, model.p)
        left = own.terminal[0] - own.end_conditions[0] @ accessory.ending.multipliers
    return np.concatenate([discounts[:-1] * changes[:, -1], discounts[1:-1] * gaps.sum(axis=1), discounts[-1:] * left])
