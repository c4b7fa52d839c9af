"""Stretches on which many policies earn the same, as when two fleets are alike. The plainest keeps to the limits."""

import numpy as np
from scipy.linalg import null_space

from harvestocp.collocation.extremals.extremal import Extremal
from harvestocp.numerics.arrays import TINY, Array, runs_of
from harvestocp.numerics.polynomials import gauss
from harvestocp.pontryagin import hamiltonian
from harvestocp.pontryagin.canonical.control_laws import RANK_TOLERANCE, law_for
from harvestocp.pontryagin.canonical.equations import variables_at
from harvestocp.pontryagin.scaled_model import ScaledModel
from harvestocp.pontryagin.trajectory import Points, Trajectory
from harvestocp.structure.arc_structure import FREE, LOWER, UPPER, ArcStructure

_NO_PULL = 1e-9  # a scaled switching function that is only rounding
_SHARES = (np.arange(64) + 0.5) / 64


def at_limits(model: ScaledModel, guess: Extremal) -> list[Extremal]:
    """The guess with each undetermined control at a limit; or at one and then the other, for the same total."""
    structure, path = guess.structure, guess.trajectory
    tied = np.array([_tied(model, path, mode, *ends) for mode, *ends in _phases(structure)])
    early = late = structure
    # The longest stretch comes last, so that it overrules the slivers at its ends.
    for first, stop in sorted(runs_of(tied), key=lambda run: np.ptp(structure.times[list(run)])):
        if (control := int(tied[first])) >= 0:
            start, end = structure.times[[first, stop]].tolist()
            points = model.admissible(path(start + (end - start) * _SHARES))
            longest = first + int(np.diff(structure.times[first : stop + 1]).argmax())
            if shared := _traded(model, points, structure.modes[longest, : model.system.m] == FREE):
                start, end = _while_shared(structure, first, stop, list(shared))
                early, late = (own.with_arc(shared, start, end) for own in (early, late))
                continue
            lower, upper = (limit[control] for limit in model.limits)
            if np.isfinite(upper - lower):
                pulse = (end - start) * (points.u[:, control].mean() - lower) / (upper - lower)
                early = early.with_arc({control: LOWER}, start, end).with_arc({control: UPPER}, start, start + pulse)
                late = late.with_arc({control: LOWER}, start, end).with_arc({control: UPPER}, end - pulse, end)
    distinct = {own.shape: own for own in (early, late) if own.shape != structure.shape}
    return [Extremal(own, path) for own in distinct.values()]


def tied_controls(model: ScaledModel, extremal: Extremal) -> list[int]:
    """Those that are at a limit, somewhere, only because it is as good as any other value."""
    path, found = extremal.trajectory, set()
    movable = model.system.linear & (model.numbers.lower < model.numbers.upper)
    for mode, start, end in _phases(extremal.structure):
        points = path(start + (end - start) * gauss(5)[0])
        idle = np.abs(hamiltonian.evaluate(model, points)["pull"]).max(axis=0) < _NO_PULL
        for control in np.flatnonzero(idle & movable & (mode[: model.system.m] != FREE)).tolist():
            freed = np.where(np.arange(len(mode)) == control, FREE, mode)
            if hamiltonian.influence(model, points)[0][:, control].max() > RANK_TOLERANCE:
                found |= {control} if _tied(model, path, freed, start, end) >= 0 else set()
    return sorted(found)


def _phases(structure: ArcStructure) -> list[tuple[Array, float, float]]:
    return list(zip(structure.modes, structure.times[:-1], structure.times[1:]))


def _tied(model: ScaledModel, path: Trajectory, mode: Array, start: float, end: float) -> int:
    """A control that no derivative of the switching functions fixes in this mode; -1 if there is none."""
    law = law_for(model, mode, variables_at(model, path(np.array([(start + end) / 2])))[0])
    return law.tags[-1][0] if law.equations is None and law.tags[-1][0] < model.system.m else -1


def _while_shared(structure: ArcStructure, first: int, stop: int, controls: list[int]) -> tuple[float, float]:
    """The times of these phases, and of those beside them in which a mesh shows the controls coming free one by one."""
    others = np.delete(structure.modes, controls, axis=1)
    shared = (structure.modes[:, controls] == FREE).any(axis=1)
    joined = shared[:-1] & shared[1:] & (others[:-1] == others[1:]).all(axis=1) & ~structure.pinned[1:-1]
    while first > 0 and joined[first - 1]:
        first -= 1
    while stop <= len(joined) and joined[stop - 1]:
        stop += 1
    return float(structure.times[first]), float(structure.times[stop])


def _traded(model: ScaledModel, points: Points, free: Array) -> dict[int, int]:
    """The modes of free controls that are traded against each other, with no change to any rate, up to their limits."""
    sizes, (lower, upper), u, modes = model.scales.control, model.limits, points.u.mean(axis=0), dict[int, int]()
    effects, free = hamiltonian.effect_on_rates(model, points).reshape(len(u), -1).T, free & model.system.linear
    while free.any() and (trades := null_space(effects[:, free], RANK_TOLERANCE)).size:
        way = np.zeros(len(u))
        way[free] = trades[:, 0] * sizes[free] * (np.abs(trades[:, 0]) > RANK_TOLERANCE)
        steps = np.where(way != 0, (np.array([lower, upper]) - u) / (way + TINY), np.inf)
        side, control = np.unravel_index(np.abs(steps).argmin(), steps.shape)
        if np.isinf(steps[side, control]):
            break
        modes |= dict.fromkeys(np.flatnonzero(way).tolist(), FREE) | {int(control): UPPER if side else LOWER}
        u, free[control] = u + steps[side, control] * way, False
    return modes
