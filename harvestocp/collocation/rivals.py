"""From the rough optima of a search to the best one, exactly, and the others as its rivals."""

import contextlib
import dataclasses
import math
from collections.abc import Callable

import numpy as np

from harvestocp.collocation.direct.receding_horizon import RecedingHorizon
from harvestocp.collocation.direct.solver import DirectSolution
from harvestocp.collocation.search.optima import SAME_HORIZON, doubt, mean_gap, telling_shares
from harvestocp.collocation.search.starts import cycles_of
from harvestocp.errors import SolveError
from harvestocp.numerics.arrays import Array
from harvestocp.numerics.clock import OutOfTime
from harvestocp.pontryagin.scaled_model import ScaledModel
from harvestocp.pontryagin.trajectory import Trajectory
from harvestocp.results.search import Rival, long_runs_differ
from harvestocp.trials.schedules import pulses_in
from harvestocp.verification.optimum import Optimum
from harvestocp.verification.second_order import with_second_order

Finish = Callable[[RecedingHorizon, DirectSolution], Optimum]

_BEYOND_THE_WINDOW = 2.0  # times the value, discounted from a window's end: what two optima may differ by after it
_AS_MUCH_AGAIN = 3.0  # times what its mesh cost the best optimum: what a mesh may cost one with longer pulses
_MOST_CONTENDERS = 3  # rough optima beside the best that are solved exactly too
_GLANCE = 3.0  # seconds for a hidden optimum: a true one takes a tenth of one, and one that slides may take thirty
_HURRIED = 0.3  # of the time that it had: a solve that leaves less has had its exact arcs cut off by the limit
_SLID = 0.05  # the mean gap between states, in their scales: five times that at which a search takes two paths for one
_SAME = 1e-7  # of the value: exact objectives that differ by less are one optimum, or mirror images


def best_of(windows: RecedingHorizon, optima: list[DirectSolution], finish: Finish) -> Optimum:
    """The next best are solved exactly too, if they are of another kind or too close to the best to call.

    A mesh can hold a pulse or a collapse in a wrong place, so that one optimum looks like several. A rough one is
    therefore listed only if it differs in kind from all that are better, and no closer look has moved it.
    """
    best = finish(windows, optima[0])
    if windows.resimulated:  # the optima of a short window are none of the whole problem
        return best
    contest = _Contest(windows, optima, finish, best)
    contest.run()
    return contest.winner()


class _Contest:
    """`finished` has what the exact solves came to, and `rough` the objective and long run of the other rivals."""

    def __init__(self, windows: RecedingHorizon, optima: list[DirectSolution], finish: Finish, best: Optimum) -> None:
        self.windows, self.optima, self.finish, self.model = windows, optima, finish, windows.solver.model
        self.finished, self.rough, self.cut_short = [best], list[tuple[float, Array]](), False
        leader, model = optima[0], self.model
        ends = windows.single and windows.solver.window.reaches_end
        beyond = _BEYOND_THE_WINDOW * model.scales.value * math.exp(-model.discount * leader.edges[-1])
        # What the exact solve added to the best shows what it may add to another.
        self.added = best.trajectory.objective - leader.objective
        self.margin = doubt(model, leader) + (_AS_MUCH_AGAIN * abs(self.added) if ends else beyond)

    def run(self) -> None:
        (leader, *others), model, finished = self.optima, self.model, self.finished
        of_new_kind, moved = _of_new_kind(model, self.optima), []
        for other in sorted(others, key=lambda own: own not in of_new_kind):
            new, close = other in of_new_kind, leader.objective - other.objective <= self.margin + doubt(model, other)
            # A solve that is not verified is slow, so after one only those go on that the user would be told of.
            wanted = close and finished[-1].certificate.verified
            wanted |= new and finished[0].certificate.verified and not cycles_of(model, other.trajectory)
            found = self._solved(other) if wanted and len(finished) <= _MOST_CONTENDERS else None
            if new and found and self._has_moved(other, found):
                moved.append(other)
            elif new and not (found and found.certificate.verified) and not (wanted and self.cut_short):
                self.rough.append((other.objective + self.added, other.trajectory.long_run))
        for other in moved:
            self._look_under(other)

    def _solved(self, other: DirectSolution, seconds: float = math.inf) -> Optimum | None:
        clock, found = self.windows.solver.clock, None
        before, windows = clock.left, self.windows.scaled_to(other).on_clock(clock.within(seconds))
        with contextlib.suppress(SolveError, OutOfTime):
            self.finished.append(found := self.finish(windows, other))
        if clock.left < _HURRIED * max(before, 0.0) and not (found and found.certificate.verified):
            self.cut_short = self.windows.solver.record.search.cut_short = True
        return found

    def _has_moved(self, start: DirectSolution, found: Optimum) -> bool:
        """To an optimum that is known already, or on the way to somewhere else."""
        path, known = found.trajectory, (own.trajectory for own in self.finished if own is not found)
        if any(abs(path.objective - own.objective) < _SAME * self.model.scales.value for own in known):
            return True
        gained = path.objective - start.objective > self.margin + doubt(self.model, start)
        apart = _end_apart(self.model, path, start.trajectory) or _has_slid(self.model, path, start.trajectory)
        return not found.certificate.verified and (gained or apart)

    def _look_under(self, moved: DirectSolution) -> None:
        """For a true optimum of the same kind. It is likeliest among the lowest, which have slid least far."""
        lower = [own for own in reversed(self.optima) if own.objective < moved.objective and not own.saddle]
        alike = [own for own in lower if not _differ_in_kind(self.model, own.trajectory, moved.trajectory)]
        for other in alike[:_MOST_CONTENDERS]:
            if not ((found := self._solved(other, _GLANCE)) and found.certificate.verified):
                return
            if not self._has_moved(other, found) and with_second_order(found)[0].certificate.verified:
                return

    def winner(self) -> Optimum:
        same = _SAME * self.model.scales.value
        # What is verified gives way only to what earns clearly more.
        best, *others = sorted(
            self.finished, key=lambda own: -own.trajectory.objective - same * own.certificate.verified
        )
        checked = (with_second_order(own)[0] for own in others)
        exact = [(own.trajectory.objective, own.trajectory.long_run) for own in checked if own.certificate.verified]
        last, rivals = best.trajectory.objective, list[Rival]()
        for earned, long_run in sorted(exact + self.rough, key=lambda own: -own[0]):
            if earned < last - same:
                rivals.append(Rival(last := earned, best.trajectory.objective - earned, long_run))
        return dataclasses.replace(best, rivals=tuple(rivals))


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

    return bool(
        _end_apart(model, one, other)
        or abs(one.edges[-1] / other.edges[-1] - 1) > SAME_HORIZON
        or (pulses(one) != pulses(other) and (cycles_of(model, one) or cycles_of(model, other)))
    )


def _end_apart(model: ScaledModel, one: Trajectory, other: Trajectory) -> bool:
    size = np.maximum(model.scales.state, np.abs([one.long_run[0], other.long_run[0]]).max(axis=0))
    return bool(long_runs_differ(one.long_run, other.long_run, size).any())


def _has_slid(model: ScaledModel, one: Trajectory, other: Trajectory) -> bool:
    """A collapse that slides to a later time may gain next to nothing, and end as it did."""
    span = float(min(one.edges[-1], other.edges[-1]))
    times = span * telling_shares(model, span)
    return mean_gap(model, one(times).x, other(times).x) > _SLID
