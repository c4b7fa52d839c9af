"""Singular arcs of order 2, which are entered and left through ever shorter bang arcs without end (Fuller 1960).

A few such arcs meet Pontryagin's conditions to any tolerance. The last two must bring the second and third derivatives
of the switching function to zero together, and so near the junction those move as a double integrator does.
"""

import contextlib
import itertools
from typing import NamedTuple

import numpy as np

from harvestocp.collocation.extremals.extremal import Extremal, solve_arcs
from harvestocp.collocation.extremals.junctions import Junctions, NoExactSolve
from harvestocp.collocation.extremals.meshes import meshes_on
from harvestocp.numerics.arrays import TINY, Array
from harvestocp.numerics.clock import Clock
from harvestocp.pontryagin import hamiltonian
from harvestocp.pontryagin.canonical.control_laws import law_for
from harvestocp.pontryagin.canonical.equations import settings_for, variables_at
from harvestocp.pontryagin.scaled_model import ScaledModel
from harvestocp.pontryagin.trajectory import Trajectory
from harvestocp.results.arc import Arc
from harvestocp.results.chatter import Abridged
from harvestocp.structure.arc_structure import FREE, ArcStructure
from harvestocp.structure.classification import named_arcs

_OVERSHOOT = 0.33  # of the third derivative at the last switch: what it is at the next, in Fuller's problem
_SAMPLES = 40
_FEW = 3  # bang arcs at each end, in a policy that someone could carry out
_RESOLVED = 1e-7  # mesh error; the objective's is then below its twelfth digit
_ENOUGH_TO_TRY = 1e-3  # mesh error, at which most of the policies that have too few arcs already fail
_NOT_THE_MESH = 100  # times its error: a control that far beyond its limit is so on any mesh
_MOST_MESHES = 4
_NEAR = 0.1  # time scales: over so long the derivatives still move as a double integrator
_INSIDE = 1e-3  # of the last bang arc: a point just within the singular one


class Cascade(NamedTuple):
    """The bang arcs before (`side` -1) or after (1) a control's singular arc.

    `times` runs from the junction outward, with an arc between each two. `mode` is that of the singular phase.
    """

    control: int
    side: int
    mode: Array
    times: list[float]


def cascades(model: ScaledModel, structure: ArcStructure, guess: Trajectory, fewest: int = 1) -> list[Cascade]:
    """Those that have at least so many arcs."""
    junctions, found = Junctions(model, structure, guess, guess.endless), []
    for junction in range(1, len(structure.modes)):
        for control, side in junctions.chatters(junction):
            phases = range(junction - 1, -1, -1) if side < 0 else range(junction, len(structure.modes))
            times = [float(structure.times[junction])]
            for limit, arc in itertools.groupby(phases, lambda phase, own=control: structure.modes[phase, own]):  # type: ignore[misc]
                if limit == FREE:
                    break
                times.append(float(structure.times[[*arc][-1] + (side > 0)]))
            if len(times) > fewest:
                found.append(Cascade(control, side, structure.modes[junction - (side > 0)], times))
    return found


def completed(model: ScaledModel, structure: ArcStructure, guess: Trajectory) -> ArcStructure:
    """With one more bang arc in each cascade than the guess shows, and the last two timed to end it."""
    for cascade in cascades(model, structure, guess):
        structure = _ended_after(model, structure, guess, cascade, 0) or structure
    return structure


def with_more_switches(
    model: ScaledModel, structure: ArcStructure, path: Trajectory, noise: float
) -> ArcStructure | None:
    """With one more arc in each cascade whose last switch is further than `noise` from the switching function's zero.

    An arc that is only appended shrinks to nothing again. So the last one overshoots, and the new one makes up for it.
    """
    deeper = structure
    for control, _, _, (junction, switch, *others) in cascades(model, structure, path, fewest=2):
        times = np.linspace((switch + others[0]) / 2, junction, _SAMPLES)
        limits = structure.modes[structure.phase_at(times[:-1]), control]
        if not (-limits * hamiltonian.evaluate(model, path(times[:-1]))["pull"][:, control] > noise).any():
            continue
        last, length = int(limits[-1]), junction - switch
        singular = path.controls(np.array([junction + _INSIDE * length]))[0, control]
        gaps = np.abs(np.array(model.limits)[::last, control] - singular)
        ratio, faster = gaps[1] / (gaps[0] + TINY), np.hypot(1, _OVERSHOOT)
        ends = switch + length * np.cumsum([0, (faster - 1) * ratio, faster + _OVERSHOOT, _OVERSHOOT * ratio])
        for limit, span in zip((-last, last, -last), itertools.pairwise(ends.tolist())):
            deeper = deeper.with_arc({control: limit}, *sorted(span))
    return None if deeper is structure else deeper


def _ended_after(
    model: ScaledModel, structure: ArcStructure, guess: Trajectory, cascade: Cascade, arc: int
) -> ArcStructure | None:
    """With this arc, counted from the junction, as the last but one. None if two arcs cannot end the cascade there."""
    control, side, mode, times = cascade
    inward = times[max(arc - 1, 0)] - times[arc] if arc else 0.0
    start = times[arc] + side * min(abs(times[arc + 1] - times[arc]) / 4, abs(inward) or _NEAR / model.scales.rate)
    limit = int(structure.modes[structure.phase_at(start), control])
    if limit == FREE:  # the cascade from the next singular arc has taken this one's place
        return None
    point, settings = variables_at(model, guess(np.array([start]))), settings_for(model, mode)
    beside = np.array([times[0] - side * abs(times[1] - times[0]) * _INSIDE])
    law, settings[-1] = law_for(model, mode, variables_at(model, guess(beside))[0]), 0.0
    if not law.equations or (control, 3) not in law.tags:
        return None
    points = np.repeat(point, 2, axis=0)
    points[:, 1 + 2 * model.system.n + control] = np.array(model.limits)[::-limit, control]
    values = law.equations.values(points, settings)
    position, speed = (values[0, values.shape[1] - len(law.tags) + law.tags.index((control, k))] for k in (2, 3))
    (now, then), speed = values[:, control], -side * speed
    with np.errstate(all="ignore"):
        fastest = np.sign(now) * np.sqrt((speed**2 / now - 2 * position) / (1 / now - 1 / then))
        spans = np.array([(fastest - speed) / now, -fastest / then])
    switch, junction = start - side * np.cumsum(spans)
    if not (spans[1] > 0 and side * (times[arc + 1] - switch) > 0 and 0 < junction < structure.end):
        return None
    for value, *span in ((FREE, times[0], switch), (limit, times[arc + 1], switch), (-limit, switch, junction)):
        structure = structure.with_arc({control: value}, *sorted(span))
    return structure


def abridged(model: ScaledModel, extremal: Extremal, arcs: list[list[Arc]], clock: Clock) -> Abridged | None:
    """The same policy with only the first few arcs of each cascade, if it has any and those can be solved for."""
    path = extremal.trajectory
    if not (found := cascades(model, extremal.structure, path)):
        return None
    edges = extremal.edges_for(_ENOUGH_TO_TRY)
    for few in range(_FEW, max(len(own.times) for own in found) - 1):
        structure = extremal.structure
        for cascade in found:
            spare = min(len(cascade.times) - 1 - few, _chattering(cascade, arcs[cascade.control]))
            for dropped in range(spare, 0, -1):
                if shorter := _ended_after(model, structure, path, cascade, dropped + 1):
                    structure = shorter
                    break
        if structure is not extremal.structure and (plain := _solved(model, structure, path, edges, clock)):
            return _described(model, plain, path.objective - plain.trajectory.objective)
    return _described(model, extremal, 0.0)


def _chattering(cascade: Cascade, arcs: list[Arc]) -> int:
    """How many of its arcs are reported as chattering."""
    middles = [(one + other) / 2 for one, other in itertools.pairwise(cascade.times)]
    return sum(arc.kind == "chattering" and arc.start < time < arc.end for arc in arcs for time in middles)


def _solved(
    model: ScaledModel, structure: ArcStructure, path: Trajectory, edges: Array, clock: Clock
) -> Extremal | None:
    guess = Extremal(structure, path, meshes_on(structure, edges))
    with contextlib.suppress(NoExactSolve):
        for _ in range(_MOST_MESHES):
            if not (found := solve_arcs(model, guess, path.endless, clock)) or not found.in_order:
                return None
            u, (lower, upper) = found.trajectory.at(np.linspace(0, 1, 9)).u, model.limits
            beyond = (np.maximum(lower - u, u - upper) / model.scales.control).max()
            if not (finer := found.refined(_RESOLVED)):
                return found if beyond < _RESOLVED and found.consistent else None
            if beyond > _NOT_THE_MESH * found.errors.max():
                return None
            guess = finer
    return None


def _described(model: ScaledModel, plain: Extremal, loss: float) -> Abridged:
    arcs = named_arcs(model, plain.trajectory, plain.structure)
    controls = sorted({own.control for own in cascades(model, plain.structure, plain.trajectory)})
    return Abridged({control: arcs[control] for control in controls}, loss)
