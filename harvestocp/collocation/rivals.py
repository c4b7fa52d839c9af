"""From the rough optima of a search to the best one, exactly, and the others as its rivals."""

import contextlib
import dataclasses
from collections.abc import Callable

import numpy as np

from harvestocp.collocation.direct.receding_horizon import RecedingHorizon
from harvestocp.collocation.direct.solver import DirectSolution
from harvestocp.collocation.search.optima import doubt
from harvestocp.errors import SolveError
from harvestocp.numerics.clock import OutOfTime
from harvestocp.results.search import Rival
from harvestocp.verification.optimum import Optimum
from harvestocp.verification.second_order import with_second_order

_BEYOND_THE_WINDOW = 2.0  # times the value, discounted from a window's end: what two optima may differ by after it
_MOST_CONTENDERS = 2  # rough optima beside the best that are solved exactly too
_SAME = 1e-7  # of the value: exact objectives that differ by less are one optimum, or mirror images


def best_of(
    windows: RecedingHorizon, optima: list[DirectSolution], finish: Callable[[RecedingHorizon, DirectSolution], Optimum]
) -> Optimum:
    """The others are solved exactly too if they are few, or too close to the best to call."""
    (leader, *others), model = optima, windows.solver.model
    finished = [finish(windows, leader)]
    if windows.resimulated:  # the optima of a short window are none of the whole problem
        return finished[0]
    objective, rough = finished[0].trajectory.objective, []
    ends = windows.single and windows.solver.window.reaches_end
    unseen = 0.0 if ends else _BEYOND_THE_WINDOW * model.scales.value * np.exp(-model.discount * leader.edges[-1])
    for other in others:
        shortfall = leader.objective - other.objective
        close = shortfall <= doubt(model, leader) + doubt(model, other) + unseen
        if (
            (close or len(others) <= _MOST_CONTENDERS)
            and finished[0].certificate.verified
            and len(finished) <= _MOST_CONTENDERS
        ):
            with contextlib.suppress(SolveError, OutOfTime):
                finished.append(finish(windows.scaled_to(other), other))
                if finished[-1].certificate.verified:
                    continue
        if not close and not other.saddle:
            rough.append((objective - shortfall, other.trajectory.long_run))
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
