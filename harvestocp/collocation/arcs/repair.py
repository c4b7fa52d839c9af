"""Mending a wrong arc structure. Newton's method can converge on one, and the signs and limits then show where."""

import numpy as np

from harvestocp.collocation.arcs.completion import independent_conditions, resting_when_closed
from harvestocp.collocation.extremals.extremal import Extremal
from harvestocp.collocation.extremals.meshes import meshes_on
from harvestocp.numerics.arrays import Array, runs_of
from harvestocp.pontryagin import hamiltonian
from harvestocp.pontryagin.canonical.control_laws import law_for
from harvestocp.pontryagin.canonical.equations import settings_for, variables_at
from harvestocp.pontryagin.scaled_model import ScaledModel
from harvestocp.pontryagin.trajectory import Points
from harvestocp.pontryagin.transversality import end_scales, last_point, terminal_conditions
from harvestocp.structure.arc_structure import FREE, LOWER, UPPER, ArcStructure, NewArc
from harvestocp.verification.kinds import impulses

_SHARES = (1 - np.cos(np.linspace(0, np.pi, 17))) / 2  # closest at the ends, beside which a wrong switch shows
_NOISE = 3e-8  # a scaled violation below a third of the certificate's tolerance needs no new arc
# A bang that cuts off a singular control's peak must make up for all of it, and so lasts this many times as long.
_BLOCKED = 3**0.5
_SEEN_ON_A_FIRST_MESH = 1e-3  # a slighter fault is lost in such a mesh's error, and the arc that mends it has no root
_OF_THE_FAULT = 1e-2  # the mesh error with which a slighter one is mended


def noise_of(extremal: Extremal) -> float:
    """The largest wrong sign, or broken limit, that says nothing against its structure."""
    return float(max(_NOISE, 10 * extremal.errors.max()))


def repairs(model: ScaledModel, extremal: Extremal) -> list[Extremal]:
    """Guesses to try in place of one that breaks a sign or a limit, likeliest first; none if it breaks nothing."""
    structure, trajectory = extremal.structure, extremal.trajectory
    system, scales, m = model.system, model.scales, model.system.m
    points = trajectory.at(_SHARES)
    found = hamiltonian.evaluate(model, points)
    middles = (trajectory.edges[1:] + trajectory.edges[:-1]) / 2
    modes = np.repeat(structure.modes[structure.phase_at(middles)], len(_SHARES), axis=0)
    controls, active, sides = np.split(modes, [m, m + len(system.path)], axis=1)
    lower, upper = model.limits
    beyond = np.maximum(lower - points.u, points.u - upper) / scales.control
    force = points.multiplier * scales.path / scales.flow
    faults = np.hstack([
        np.where(controls == FREE, beyond * ~model.steep.any(axis=0), -controls * found["pull"]),
        np.where(active == 1, -force, found["path"] / scales.path) * ~system.path_equal,
        -sides * (found["margins"] / scales.margin)[:, : system.stated_kinks],
    ])  # fmt: skip
    faults[impulses(model, trajectory).repeat(len(_SHARES)), :m] = 0.0
    noise = noise_of(extremal)
    times = (trajectory.edges[:-1, None] + np.diff(trajectory.edges)[:, None] * _SHARES).ravel()
    times[len(_SHARES) - 1 :: len(_SHARES)] = trajectory.edges[1:]
    ends, dates = _ending_repair(model, extremal), structure.times[structure.dated]
    arcs, slightest = [list[NewArc]() for _ in range(3)], np.inf
    for item in np.flatnonzero((faults > noise).any(axis=0)).tolist():
        for first, last in runs_of(np.column_stack([faults[:, item] > -_NOISE, modes[:, item]])):
            worst = first + int(faults[first:last, item].argmax())
            if faults[worst, item] <= noise or (ends and item >= m and last == len(times) == worst + 1):
                continue
            slightest = min(slightest, faults[worst, item])
            start, end = (
                _crossing(times, faults[:, item], modes[:, item], *own) for own in ((first, -1), (last - 1, 1))
            )
            point, mode = points.take(slice(worst, worst + 1)), modes[worst]
            grip = hamiltonian.influence(model, point)[1][0]
            options = _options(model, item, mode, points.u[worst], grip, found["path"][worst] / scales.path)
            singular = _singular_within_limits(model, mode, item, point) if times[worst] not in dates else None
            if singular:
                options.sort(key=lambda own: own != {item: FREE})
            # An arc put in too short may shrink to nothing, which also solves the equations. So try it longer too.
            likely = _BLOCKED if singular is not None and mode[item] == FREE else 1.0
            spans = (
                _stretched(structure, item if singular is not None else None, start, end, factor)
                for factor in (likely, 3.0, 1.0)
            )
            for own, k, (since, until) in zip(arcs, (0, 0, -1), spans):
                own.append((options[k], since, until))
    mended = [(ends or structure).with_arcs(own) for own in arcs]
    if mended[2].shape == mended[0].shape:
        mended.pop()
    elif mended[1] is not structure:
        mended.append(mended.pop(1))
    mended = [resting_when_closed(model, own, trajectory) for own in mended if own is not structure]
    if slightest > _SEEN_ON_A_FIRST_MESH:
        return [Extremal(own, trajectory) for own in mended]
    # An edge at a switch that has been moved would only keep the guess's jump in the wrong place.
    edges = np.setdiff1d(extremal.edges_for(_OF_THE_FAULT * slightest), structure.times)
    return [Extremal(own, trajectory, meshes_on(own, edges)) for own in mended]


def _crossing(times: Array, faults: Array, modes: Array, last: int, way: int) -> float:
    """Where a fault ends, going this way from its last sample."""
    beyond = last + way
    if not 0 <= beyond < len(times) or modes[beyond] != modes[last]:
        return float(times[last])
    return float(np.interp(0.0, faults[[beyond, last]], times[[beyond, last]]))


def _stretched(structure: ArcStructure, control: int | None, start: float, end: float, factor: float) -> Array:
    """The span, so many times as long within its phase.

    A singular `control` may break a limit only until another's switch. The bang that makes up for it goes on past that.
    """
    phase, more = int(structure.phase_at((start + end) / 2)), (factor - 1) * (end - start) / 2
    room = structure.times[phase : phase + 2].copy()
    if control is not None and (free := structure.modes[:, control] == FREE)[phase]:
        for side, beside in enumerate((phase - 1, phase + 1)):
            if 0 <= beside < len(free) and free[beside] and not structure.pinned[phase + side]:
                room[side] = structure.times[beside : beside + 2].mean()
    return np.asarray(np.clip([start - more, end + more], *room))


def _singular_within_limits(model: ScaledModel, mode: Array, item: int, point: Points) -> bool | None:
    """Whether the control that a singular arc of order 1 would have here is allowed; None if there is no such arc.

    Where a switching function peaks on the wrong side of zero, that tells a singular arc from a short bang: the other
    limit would bend it further away, and so could not bring it back.
    """
    system = model.system
    if item >= system.m or not system.linear[item]:
        return None
    freed, near = np.where(np.arange(len(mode)) == item, FREE, mode), variables_at(model, point)[0]
    law, count = law_for(model, freed, near), system.m + len(system.path)
    if not (law.equations and law.first_order and law.derivatives(item) == 2):
        return None
    values, jacobian = law.equations.dense(near, settings_for(model, freed))
    try:
        u = near[item - count] - np.linalg.solve(jacobian[:count, -count:], values[:count])[item]
    except np.linalg.LinAlgError:
        return None
    return bool(model.limits[0][item] < u < model.limits[1][item])


def _options(model: ScaledModel, item: int, mode: Array, u: Array, grip: Array, excess: Array) -> list[dict[int, int]]:
    """What the mode might be where `item` is at fault."""
    system, m = model.system, model.system.m
    free, holds = mode[:m] == FREE, np.abs(grip) > hamiltonian.NO_GRIP

    def toward(side: int) -> dict[int, int]:
        """The control at that limit, or at the cap that it would meet on the way."""
        way = (model.limits[int(side == UPPER)][item] - u[item]) / model.scales.control[item]
        idle = (mode[m : m + len(grip)] == 0) & system.path_controls[:, item]
        capping = np.flatnonzero(idle & (excess + grip[:, item] * way > hamiltonian.BINDS_FIRST))
        return {item: FREE, m + int(capping[0]): 1} if capping.size else {item: side}

    if item < m and free[item]:
        others = free & (np.arange(m) != item)
        stranded = [
            m + k
            for k in range(len(grip))
            if holds[k, item] and not holds[k, others].any() and not system.path_equal[k]
        ]
        return [toward(LOWER if u[item] < model.limits[0][item] else UPPER) | dict.fromkeys(stranded, 0)]
    if item < m and (shared := np.flatnonzero(holds[:, item] & (mode[m : m + len(grip)] == 1))).size:
        # It takes over the constraint from the controls that hold it now, or shares it with them.
        own = grip[shared[0]]
        yielding = {
            int(k): int(mode[item] * np.sign(own[k] * own[item])) for k in np.flatnonzero(free & holds[shared[0]])
        }
        return [{item: FREE} | yielding, {item: FREE}] if system.linear[item] else [{item: FREE}]
    if item < m:
        opposite = toward(-int(mode[item]))
        reachable = np.isfinite(model.limits[int(mode[item] == LOWER)][item]) or len(opposite) > 1
        return [opposite, {item: FREE}] if system.linear[item] and reachable else [{item: FREE}]
    if item >= m + len(system.path):
        return [{item: -int(mode[item])}]
    own = grip[item - m]
    if mode[item] == 0:
        pushing = int((own * mode[:m]).argmax())
        return [{item: 1}] if (free & holds[item - m]).any() else [{item: 1, pushing: FREE}]
    held = np.flatnonzero(free & holds[item - m] & system.linear)
    return [{item: 0} | {int(control): LOWER if own[control] > 0 else UPPER for control in held}, {item: 0}]


def _ending_repair(model: ScaledModel, extremal: Extremal) -> ArcStructure | None:
    structure, numbers = extremal.structure, model.numbers
    if extremal.trajectory.endless:
        return None
    ending = terminal_conditions(model, last_point(model, extremal.trajectory))
    force = extremal.multipliers * end_scales(model) / (model.scales.costate @ model.scales.state)
    binding = np.isin(np.arange(len(force)), structure.binding)
    wanted = independent_conditions(model, ending.gradients, np.where(binding, force > -_NOISE, ending.excess > _NOISE))
    if wanted != structure.binding:
        return structure.but(binding=wanted)
    if not numbers.shortest <= structure.end <= numbers.longest and not structure.end_pinned:
        return structure.but(end=float(np.clip(structure.end, numbers.shortest, numbers.longest)), end_pinned=True)
    inward = 1 if structure.end == numbers.shortest else -1
    if (
        model.equations.free_horizon
        and structure.end_pinned
        and inward * ending.horizon_value > _NOISE * model.scales.flow
    ):
        return structure.but(end_pinned=False)
    return None
