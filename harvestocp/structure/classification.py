"""Naming the arcs of a policy."""

import itertools
import math

import numpy as np

from harvestocp.numerics.arrays import Array, runs_of
from harvestocp.numerics.piecewise import times_in
from harvestocp.numerics.polynomials import gauss
from harvestocp.pontryagin import hamiltonian
from harvestocp.pontryagin.canonical.control_laws import ControlLaw, law_for
from harvestocp.pontryagin.canonical.equations import variables_at
from harvestocp.pontryagin.scaled_model import ScaledModel
from harvestocp.pontryagin.trajectory import Trajectory
from harvestocp.results.arc import Arc, ArcKind
from harvestocp.structure.active_sets import NO_EFFECT, ActiveSets
from harvestocp.structure.arc_structure import FREE, LOWER, ArcStructure
from harvestocp.structure.detection import detect_structure

_NO_EFFECT = 1e-9  # on an exact solution; a share of the states' and the value's own rates of change
_AT_LIMIT = 1e-6  # of its scale: a control that a constraint holds this near a limit is at it
_SLIDING_SWITCHES = 6  # in a row, each as brief as the mesh allows; fewer may be real pulses
_BRIEF = 0.6  # time scales: a bang arc this short, beside a singular arc of order 2, belongs to its chatter
_FAINT = 1e-5  # a pull so weak that ending the cascade moves its switches in the sixth digit
_JUST_INSIDE = 1e-9
_RINGING = 0.02  # a second difference of the scaled control that no smooth arc has


def exact_arcs(model: ScaledModel, trajectory: Trajectory, structure: ArcStructure) -> list[list[Arc]]:
    """The arcs of each control of a solution that follows its structure exactly."""
    arcs = [
        _overlaid(own, "chattering", _tails(model, trajectory, structure, own, control))
        for control, own in enumerate(named_arcs(model, trajectory, structure))
    ]
    effect, _ = hamiltonian.influence(model, trajectory.at(np.array([0.0, 0.5, 1.0])))
    idle = effect.reshape(len(trajectory.edges) - 1, 3, -1).max(axis=1) < _NO_EFFECT
    idle &= _bend(model, trajectory, trajectory.edges) < _NO_EFFECT
    return _finished(
        trajectory, [_overlaid(own, "indifferent", _spans(trajectory.edges, idle[:, i])) for i, own in enumerate(arcs)]
    )


def _bend(model: ScaledModel, trajectory: Trajectory, edges: Array) -> Array:
    """Of H in each control, on each interval. A control in no rate has no slope at its optimum, but it matters."""
    curvature = hamiltonian.evaluate(model, trajectory((edges[1:] + edges[:-1]) / 2))["curvature"]
    return np.nan_to_num(np.abs(curvature) * model.scales.control**2 / model.scales.flow, posinf=0.0)


def _tails(
    model: ScaledModel, trajectory: Trajectory, structure: ArcStructure, arcs: list[Arc], control: int
) -> list[tuple[float, float]]:
    """Beside each singular arc of order 2: the last bang arc, and those before it that are too faint to time."""

    def faint(arc: Arc) -> bool:
        pull = hamiltonian.evaluate(model, trajectory(arc.start + (arc.end - arc.start) * gauss(5)[0]))["pull"]
        return bool(np.abs(pull[:, control]).max() < _FAINT)

    spans = []
    for index, singular in enumerate(arcs):
        for others, share in ((arcs[:index][::-1], _JUST_INSIDE), (arcs[index + 1 :], 1 - _JUST_INSIDE)):
            bangs = [*itertools.takewhile(lambda arc: arc.kind in ("lower", "upper"), others)]
            time = singular.start + share * (singular.end - singular.start)
            if (
                singular.kind == "singular"
                and len(bangs) > 1
                and _law_at(model, trajectory, structure, time).derivatives(control) > 2
            ):
                spans += [(arc.start, arc.end) for arc in (bangs[0], *itertools.takewhile(faint, bangs[1:-1]))]
    return spans


def _law_at(model: ScaledModel, trajectory: Trajectory, structure: ArcStructure, time: float) -> ControlLaw:
    phase = int(structure.phase_at(time))
    middle = trajectory(np.array([structure.times[phase : phase + 2].mean()]))
    return law_for(model, structure.modes[phase], variables_at(model, middle)[0])


def approximate_arcs(model: ScaledModel, trajectory: Trajectory, sets: ActiveSets) -> list[list[Arc]]:
    """The arcs of each control that is only known interval by interval."""
    structure = detect_structure(model, sets, doubt=2)
    arcs, idle = [], sets.idle & (_bend(model, trajectory, sets.edges) < NO_EFFECT)
    for control, own in enumerate(named_arcs(model, trajectory, structure)):
        own = _overlaid(own, "indifferent", _spans(sets.edges, idle[:, control]))
        chattering = _sliding(sets, control) + _convex(model, trajectory, own, control)
        for before, arc, after in zip([None, *own], own, [*own[1:], None]):
            if arc.kind != "singular":
                continue
            law = _law_at(model, trajectory, structure, (arc.start + arc.end) / 2)
            if law.equations is None and law.derivatives(control) > 2:
                own = _overlaid(own, "indifferent", [(arc.start, arc.end)])  # many controls earn the same here
            elif law.derivatives(control) > 2:
                beside = [side is not None and side.kind in ("lower", "upper") for side in (before, after)]
                chattering += _ringing(model, sets, control, arc, *beside) + _cascades(model, own, arc)
        arcs.append(_overlaid(own, "chattering", chattering))
    return _finished(trajectory, arcs)


def named_arcs(model: ScaledModel, trajectory: Trajectory, structure: ArcStructure) -> list[list[Arc]]:
    system, times, shares = model.system, structure.times, gauss(5)[0]
    points = model.admissible(trajectory(times_in(times, shares).ravel()))
    u = points.u.reshape(len(times) - 1, len(shares), -1)
    grips = hamiltonian.influence(model, points)[1].reshape(len(u), len(shares), -1, system.m) if system.path else None
    arcs: list[list[Arc]] = [[] for _ in range(system.m)]
    for phase, mode in enumerate(structure.modes):
        free, active = mode[: system.m] == FREE, mode[system.m : system.m + len(system.path)] == 1
        bound = np.zeros(system.m, dtype=bool)
        if grips is not None and active.any():
            grip = np.abs(grips[phase]).max(axis=0) * free > hamiltonian.NO_GRIP
            grip[~grip.any(axis=1)] = free
            # An equality leaves its controls a choice as long as more than one of them is free.
            bound = grip[active & (~system.path_equal | (grip.sum(axis=1) == 1))].any(axis=0)
        for control in range(system.m):
            kind: ArcKind = "singular" if system.linear[control] else "interior"
            if model.numbers.lower[control] == model.numbers.upper[control]:
                kind = "lower"  # both limits at once, whichever way it presses
            elif not free[control]:
                kind = "lower" if mode[control] == LOWER else "upper"
            elif bound[control]:
                away = np.abs(u[phase, :, control, None] - np.array(model.limits)[:, control]).max(axis=0)
                at_limit = away.min() < _AT_LIMIT * model.scales.control[control]
                kind = "boundary" if not at_limit else "upper" if away.argmin() else "lower"
            arcs[control].append(Arc(kind, float(times[phase]), float(times[phase + 1])))
    return [_joined(own) for own in arcs]


def _spans(edges: Array, flagged: Array) -> list[tuple[float, float]]:
    return [(float(edges[start]), float(edges[end])) for start, end in runs_of(flagged) if flagged[start]]


def _sliding(sets: ActiveSets, control: int) -> list[tuple[float, float]]:
    """Stretches where the control goes from limit to limit as fast as the mesh lets it."""
    modes = sets.modes[:, control]
    runs = runs_of(modes)
    brief = np.array([end - start <= 2 for start, end in runs])
    spans = []
    for first, last in runs_of(brief):
        start, end = runs[first][0], runs[last - 1][1]
        visited = modes[start:end][modes[start:end] != FREE]
        if brief[first] and np.count_nonzero(np.diff(visited)) >= _SLIDING_SWITCHES:
            spans.append((float(sets.edges[start]), float(sets.edges[end])))
    return spans


def _convex(model: ScaledModel, trajectory: Trajectory, arcs: list[Arc], control: int) -> list[tuple[float, float]]:
    """Where H is convex in a control, a value between the limits can only be the mean of fast switching."""
    inner = [arc for arc in arcs if arc.kind == "interior"]
    if not inner or model.system.piecewise_linear[control]:
        return []
    middles = np.array([(arc.start + arc.end) / 2 for arc in inner])
    curvature = hamiltonian.evaluate(model, trajectory(middles))["curvature"][:, control]
    convex = [arc for arc, value in zip(inner, curvature) if value > 0]
    near = 0.5 / model.scales.rate
    return [(one.start, other.end) for one, other in itertools.pairwise(convex) if other.start - one.end < near]


def _cascades(model: ScaledModel, arcs: list[Arc], singular: Arc) -> list[tuple[float, float]]:
    """The ever shorter bang arcs that lead into a singular arc of higher order, and out of it."""
    spans = []
    for side in (
        [arc for arc in reversed(arcs) if arc.end <= singular.start],
        [arc for arc in arcs if arc.start >= singular.end],
    ):
        brief = [(arc.end - arc.start) * model.scales.rate < _BRIEF for arc in side[:-1]]
        reached = 0
        while any(brief[reached : reached + 2]):
            reached += 1
        spans += [(arc.start, arc.end) for arc in side[:reached] if arc.kind in ("lower", "upper")]
    return spans


def _ringing(
    model: ScaledModel, sets: ActiveSets, control: int, arc: Arc, entered: bool, left: bool
) -> list[tuple[float, float]]:
    """At each junction of a singular arc of higher order: from the last clear bang arc until the control calms down."""
    u = sets.controls[:, control] / model.scales.control[control]
    rough = np.abs(np.diff(u, 2, prepend=u[0], append=u[-1])) > _RINGING
    first, last = np.clip(np.searchsorted(sets.edges, [arc.start, arc.end]), 0, len(u)) - [0, 1]
    middle, spans = (first + last) // 2, []
    if entered:
        calm = next(
            (interval for interval in range(first + 1, middle) if not rough[interval : interval + 3].any()), middle
        )
        spans.append((arc.start, float(sets.edges[calm])))
    if left:
        calm = next(
            (interval for interval in range(last - 1, middle, -1) if not rough[interval - 2 : interval + 1].any()),
            middle,
        )
        spans.append((float(sets.edges[calm + 1]), arc.end))
    return spans


def _overlaid(arcs: list[Arc], kind: ArcKind, spans: list[tuple[float, float]]) -> list[Arc]:
    for start, end in spans:
        if start < end:
            before = [Arc(arc.kind, arc.start, min(arc.end, start)) for arc in arcs]
            after = [Arc(arc.kind, max(arc.start, end), arc.end) for arc in arcs]
            arcs = _joined([*before, Arc(kind, start, end), *after])
    return arcs


def _joined(arcs: list[Arc]) -> list[Arc]:
    joined: list[Arc] = []
    for arc in arcs:
        if arc.end > arc.start:
            start = joined.pop().start if joined and joined[-1].kind == arc.kind else arc.start
            joined.append(Arc(arc.kind, start, arc.end))
    return joined


def _finished(trajectory: Trajectory, arcs: list[list[Arc]]) -> list[list[Arc]]:
    end = math.inf if trajectory.endless and not trajectory.period else float(trajectory.edges[-1])
    return [[*own[:-1], Arc(own[-1].kind, own[-1].start, end)] for own in arcs]
