"""From the rough optima of a search to the best one, exactly, and the others as its rivals."""

import contextlib
import dataclasses
import math
from collections.abc import Callable

import numpy as np

from harvestocp.collocation.direct.receding_horizon import RecedingHorizon
from harvestocp.collocation.direct.solver import DirectSolution
from harvestocp.collocation.search.optima import SAME_HORIZON, doubt
from harvestocp.collocation.search.starts import cycles_of
from harvestocp.errors import SolveError
from harvestocp.numerics.clock import OutOfTime
from harvestocp.pontryagin.scaled_model import ScaledModel
from harvestocp.pontryagin.trajectory import Trajectory
from harvestocp.results.search import Rival, long_runs_differ
from harvestocp.trials.schedules import pulses_in
from harvestocp.verification.optimum import Optimum
from harvestocp.verification.second_order import with_second_order

_BEYOND_THE_WINDOW = 2.0  # times the value, discounted from a window's end: what two optima may differ by after it
_AS_MUCH_AGAIN = 3.0  # times what its mesh cost the best optimum: what a mesh may cost one with longer pulses
_MOST_CONTENDERS = 3  # rough optima beside the best that are solved exactly too
_SAME = 1e-7  # of the value: exact objectives that differ by less are one optimum, or mirror images


def best_of(
    windows: RecedingHorizon, optima: list[DirectSolution], finish: Callable[[RecedingHorizon, DirectSolution], Optimum]
) -> Optimum:
    """The next best are solved exactly too, if they are of another kind or too close to the best to call.

    A mesh can hold a pulse in a wrong place, so that one optimum looks like several. A rough one is therefore listed
    only if it differs in kind from all that are better.
    """
    (leader, *others), model = optima, windows.solver.model
    finished = [finish(windows, leader)]
    if windows.resimulated:  # the optima of a short window are none of the whole problem
        return finished[0]
    objective, rough = finished[0].trajectory.objective, []
    ends = windows.single and windows.solver.window.reaches_end
    unseen = 0.0 if ends else _BEYOND_THE_WINDOW * model.scales.value * math.exp(-model.discount * leader.edges[-1])
    # What the exact solve added to the best shows what it may add to another.
    margin = doubt(model, leader) + unseen + _AS_MUCH_AGAIN * abs(objective - leader.objective) * ends

    def contend(other: DirectSolution) -> Optimum | None:
        if finished[-1].certificate.verified and len(finished) <= _MOST_CONTENDERS:
            with contextlib.suppress(SolveError, OutOfTime):
                finished.append(finish(windows.scaled_to(other), other))
                return finished[-1]
        return None

    of_new_kind, hidden = _of_new_kind(model, optima), []
    for other in sorted(others, key=lambda own: own not in of_new_kind):
        shortfall, path, new = leader.objective - other.objective, other.trajectory, other in of_new_kind
        close = shortfall <= margin + doubt(model, other)
        found = contend(other) if close or (new and not cycles_of(model, path)) else None
        if new and found and any(_earn_alike(model, found, own) for own in finished[:-1]):
            # Only the mesh held it there. A true optimum of its kind would be the one furthest from the best.
            lower = (own for own in others if own.objective < other.objective and not own.saddle)
            hidden += [own for own in lower if not _differ_in_kind(model, own.trajectory, path)][-1:]
        elif new and not (found and found.certificate.verified):
            rough.append((objective - shortfall, path.long_run))
    for other in hidden:
        contend(other)
    # What is verified gives way only to what earns clearly more.
    finished.sort(key=lambda own: -own.trajectory.objective - _SAME * model.scales.value * own.certificate.verified)
    best, rivals = finished[0], list[Rival]()
    checked = (with_second_order(own)[0] for own in finished[1:])
    exact = [(own.trajectory.objective, own.trajectory.long_run) for own in checked if own.certificate.verified]
    last = best.trajectory.objective
    for earned, long_run in sorted(exact + rough, key=lambda own: -own[0]):
        if earned < last - _SAME * model.scales.value:
            rivals.append(Rival(last := earned, best.trajectory.objective - earned, long_run))
    return dataclasses.replace(best, rivals=tuple(rivals))


def _earn_alike(model: ScaledModel, one: Optimum, other: Optimum) -> bool:
    return abs(one.trajectory.objective - other.trajectory.objective) < _SAME * model.scales.value


def _of_new_kind(model: ScaledModel, optima: list[DirectSolution]) -> list[DirectSolution]:
    """The best of each kind."""
    kinds = optima[:1]
    for other in optima[1:]:
        if not other.saddle and all(_differ_in_kind(model, other.trajectory, own.trajectory) for own in kinds):
            kinds.append(other)
    return kinds


def _differ_in_kind(model: ScaledModel, one: Trajectory, other: Trajectory) -> bool:
    """In their long run, their horizon, or their number of pulses."""

    def pulses(path: Trajectory) -> list[int]:
        controls = zip(path.controls.coefficients[:, 0].T, model.scales.control)
        return [len(pulses_in(control, scale)) for control, scale in controls]

    size = np.maximum(model.scales.state, np.abs([one.long_run[0], other.long_run[0]]).max(axis=0))
    return bool(
        long_runs_differ(one.long_run, other.long_run, size).any()
        or abs(one.edges[-1] / other.edges[-1] - 1) > SAME_HORIZON
        or (pulses(one) != pulses(other) and (cycles_of(model, one) or cycles_of(model, other)))
    )
