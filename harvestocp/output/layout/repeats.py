"""Finding the cycle that the middle of a finite plan repeats, so that it need be told only once."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from harvestocp.numerics.arrays import Array
from harvestocp.numerics.piecewise import SAME_MOMENT, times_in
from harvestocp.numerics.polynomials import gauss
from harvestocp.results.solution_data import SolutionData

_ALIKE = (0.01, 0.05)  # of a control's total over a cycle: the second serves where the first leaves most untold
_SAME_SHAPE = 0.25  # of the cycle's own swing: with a wider gap, a ripple that dies away would pass for a routine
_ROUNDING = 1e-6  # of a period, or of a control's greatest size: a gap of no account
_FEWEST = 4  # cycles: fewer are as quickly read in full
_LEAST_SHARE = 0.25  # of the horizon: a shorter run is an episode, and no routine
_PLACES = (0.5, 0.7, 0.3)  # of the horizon, where a cycle is sought: a long lead-in or end may cover the middle
_MOST_EVENTS = 24  # in one cycle: two switches a month
_ROUND_PERIOD = 10  # times the change in a period from one cycle to the next: a round number so near is tried first
_HALVINGS = 40  # of a mesh interval, which leave only rounding


class Repeat(NamedTuple):
    """From `start` to `end`, each control is within `gap` of the cycle at `origin`, as a share of its total there."""

    start: float
    end: float
    origin: float
    period: float
    gap: float


def repeat_in(solution: SolutionData, seasonal: bool) -> Repeat | None:
    """Seasons are counted from t = 0, and a cycle of free length from one of its switches."""
    events = {name: _events(solution, name) for name in solution.controls}
    busiest = max(events, key=lambda name: len(events[name]), default=None)
    if busiest is None or len(events[busiest]) < _FEWEST:
        return None
    best, most = None, 0.0
    for alike in _ALIKE:
        for anchor, period in _candidates(solution, events[busiest]):
            origin = period * round(anchor / period) if seasonal else anchor
            if not (own := _run_around(solution, busiest, origin, period, alike)):
                continue
            if own.end - own.start > solution.horizon / 2:
                return own
            if (saved := own.end - own.start - period) > most:
                best, most = own, saved
    return best


def _events(solution: SolutionData, name: str) -> Array:
    """Its switches; or if those are few, the times at which it rises through its mean."""
    if len(arcs := solution.arcs[name]) >= 2 * _FEWEST:
        return np.array([arc.start for arc in arcs[1:]])
    curve, times = solution.controls[name], times_in(solution.t, gauss(3)[0]).ravel()
    values = curve(times)
    mean = np.average(values, weights=np.gradient(times)) + _ROUNDING * np.abs(values).max()
    rises = np.flatnonzero((values[:-1] <= mean) & (values[1:] > mean))
    early, late = times[rises], times[rises + 1]
    for _ in range(_HALVINGS * (len(rises) >= _FEWEST)):
        above = curve(middle := (early + late) / 2) > mean
        early, late = np.where(above, early, middle), np.where(above, middle, late)
    return np.asarray(late)


def _candidates(solution: SolutionData, events: Array) -> Iterator[tuple[float, float]]:
    """An event, and the time to a later one, the shortest first."""
    for share in _PLACES:
        place = int(np.abs(events - solution.problem.start - share * solution.horizon).argmin())
        anchor, *later = events[place : place + _MOST_EVENTS + 1].tolist()
        for count, period in enumerate((own - anchor for own in later), 1):
            if not 0 < period <= solution.horizon / _FEWEST:
                continue
            change = abs(anchor - events[place - count] - period) if count <= place else 0.0
            if abs((rough := float(f"{period:.3g}")) - period) <= _ROUND_PERIOD * change + _ROUNDING * period:
                yield anchor, rough
            yield anchor, period


def _run_around(solution: SolutionData, busiest: str, origin: float, period: float, alike: float) -> Repeat | None:
    """As far to either side as the cycle at `origin` holds, if that is far enough."""
    first, last, hair = solution.problem.start, solution._end, SAME_MOMENT * period
    if origin < first or origin + period > last:
        return None
    times, widths = _points(solution, [origin], period)
    cycle = np.array([curve(origin + times) for curve in solution.controls.values()])
    totals, place = np.abs(cycle) @ widths, list(solution.controls).index(busiest)
    allowed = alike * totals
    allowed[place] = min(allowed[place], _SAME_SHAPE * np.abs(cycle[place] - cycle[place] @ widths / period) @ widths)
    noise = _ROUNDING * period * np.array([np.abs(curve(solution.t)).max() for curve in solution.controls.values()])
    if allowed[place] <= noise[place]:
        return None
    counts, worst = [0, 0], 0.0
    for side, step in enumerate((-period, period)):
        while first - hair <= (start := origin + step * (counts[side] + 1)) <= last - period + hair:
            gaps = cycle_gaps(solution, start, origin, period)[0]
            if (gaps > np.maximum(allowed, noise)).any():
                break
            counts[side], worst = counts[side] + 1, (gaps[gaps > noise] / totals[gaps > noise]).max(initial=worst)
    if (count := sum(counts) + 1) < _FEWEST or count * period < _LEAST_SHARE * solution.horizon:
        return None
    start, end = origin - period * counts[0], origin + period * (counts[1] + 1)
    return Repeat(first if start < first + hair else start, last if end > last - hair else end, origin, period, worst)


def cycle_gaps(solution: SolutionData, start: float, origin: float, period: float) -> Array:
    """Of each control over a cycle from `start`: its whole gap from the cycle at `origin`, and its total."""
    times, widths = _points(solution, [start, origin], period)
    now, last = (np.array([u(own + times) for u in solution.controls.values()]) for own in (start, origin))
    return np.asarray(np.abs([now - last, now]) @ widths)


def _points(solution: SolutionData, starts: list[float], period: float) -> tuple[Array, Array]:
    """Times within a cycle, and their weights: between the grid times of each, so that the shortest pulse counts."""
    t, (nodes, weights) = solution.t, gauss(3)
    turns = [(t[(t > own - period) & (t < own + period)] - own) % period for own in starts]
    edges = np.unique(np.concatenate([[0.0, period], *turns]))
    return times_in(edges, nodes).ravel(), np.outer(np.diff(edges), weights).ravel()
