"""Bang arcs beside a date or an end that are too short for any mesh to show, under a barrier or not."""

import dataclasses

import numpy as np

from harvestocp.collocation.extremals.extremal import Extremal
from harvestocp.numerics.arrays import TINY, Array
from harvestocp.pontryagin.scaled_model import ScaledModel
from harvestocp.pontryagin.trajectory import Trajectory
from harvestocp.structure.arc_structure import FREE, LOWER, UPPER, ArcStructure, NewArc

_SHORTEST_BANG = 1e-9  # of the interval that it stands for; a bang of no length could not grow
_LONGEST_OPENING = 0.1  # time scales: a longer bang would have shown, and on its own side


def with_short_bangs(
    model: ScaledModel, structure: ArcStructure, guess: Trajectory, opening: bool = False
) -> list[Extremal]:
    """A singular arc can seldom start or stop at a fixed time. Try a bang arc there, too short for the mesh to show.

    The guess comes back with the interval that stood for the bang squeezed to the bang's length. With `opening`, only
    the start is looked at.
    """
    times, modes = structure.times, structure.modes
    bangs, edges = list[NewArc](), guess.edges.copy()
    fixed = np.flatnonzero(structure.dated[:-1]).tolist() + [len(modes)] * (not guess.endless)
    for junction in fixed[:1] if opening else fixed:
        for phase, inward in ((junction, 1), (junction - 1, -1)):
            if not (0 <= phase < len(modes) and (modes[phase, : model.system.m] == FREE).any()):
                continue
            beside = np.clip(np.abs(guess.edges - times[junction]).argmin() + inward, 1, len(edges) - 2)
            reach = inward * min(abs(guess.edges[beside] - times[junction]), (times[phase + 1] - times[phase]) / 3)
            outer, inner = guess.controls(times[junction] + reach * np.array([0.5, 2.5]))
            for control, side in _bangs(model, modes[phase], inner, outer - inner):
                room = model.limits[int(side == UPPER)][control] - inner[control]
                share = np.clip(abs(outer[control] - inner[control]) / (abs(room) + TINY), _SHORTEST_BANG, 1)
                edges[beside] = times[junction] + share * reach
                start, end = sorted((times[junction], edges[beside]))
                bangs.append(({control: side}, start, end))
    if np.diff(edges).min() > 0:
        guess = dataclasses.replace(guess, curves=dataclasses.replace(guess.curves, edges=edges))
    return [Extremal(structure.with_arcs(bangs), guess)] if bangs else []


def with_openings_reversed(model: ScaledModel, extremal: Extremal) -> ArcStructure:
    """An opening bang that reaches its singular arc in less than no time stands for one at the other limit."""
    structure, u = extremal.structure, extremal.trajectory.controls(np.zeros(1))[0]
    first, times = structure.first.copy(), structure.times.copy()
    for junction, event in enumerate(structure.events, 1):
        if event.time < 0 and len(event.changes) == 1:
            ((item, mode),) = event.changes.items()
            if item < model.system.m and mode == FREE and model.system.linear[item] and first[item] != FREE:
                wrong, right = np.abs(np.array(model.limits)[:: -first[item], item] - u[item])
                if 0 < (length := -event.time * wrong / (right + TINY)) < _LONGEST_OPENING / model.scales.rate:
                    first[item], times[junction] = -first[item], length
    return dataclasses.replace(structure.retimed(times), first=first)


def _bangs(model: ScaledModel, mode: Array, u: Array, lean: Array) -> list[tuple[int, int]]:
    """For each way in which the phase is singular: the control and limit that `lean` points to."""
    system, (lower, upper) = model.system, model.limits
    free = (mode[: system.m] == FREE) & system.linear
    active = system.path_controls[mode[system.m : system.m + len(system.path)] == 1]
    if not active.any(axis=1).all():
        return []  # a limit on a state fixes the control
    groups = [np.arange(system.m) == control for control in np.flatnonzero(free & ~active.any(axis=0))]
    # Controls that share a cap move along it, until the first of them meets its limit.
    groups += [free & shared for shared in active if (free & shared).sum() > 1]

    def first_met(group: Array, way: Array) -> tuple[int, int]:
        room = np.minimum(np.where(way > 0, upper - u, u - lower) / (np.abs(way) + 1e-100), 1e300)
        control = int(np.where(group, room, np.inf).argmin())
        return control, UPPER if way[control] > 0 else LOWER

    lean = np.where(lean == 0, -1e-100, lean)
    return [first_met(group, lean) for group in groups]
