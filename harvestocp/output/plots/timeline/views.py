"""Which stretches of time a figure shows: the whole, and enlarged whatever is too brief to be seen in that."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from harvestocp.numerics.arrays import Array
from harvestocp.output.plots.style import plot_times
from harvestocp.output.plots.timeline.tracks import Track
from harvestocp.results.arc import Arc

_BRIEF = 0.01  # of the whole: a stretch that is shorter is under three points wide
_NARROW = 0.025  # of the whole: an arc at an end that is worth enlarging too, if another must be
_CHATTER = 7  # times as long, for an arc that has switches of its own to show
_QUICK = 0.015  # of the whole: an approach that takes less looks like a jump
_NEIGHBOURS = 4  # times as far in as the brief arcs: the arcs that are shown with them
_AN_END = 0.15  # of the whole: what lies no further in belongs to the start, or to the end
_MARGIN = 1.6  # times the stretch that is to be seen, so that what follows it shows too
_MANY_CYCLES = 12  # with more, the shape of one is lost
_END_CYCLES = 3  # in a view of either end
_BINS = 100  # over which swings of no regular length are gathered
_SWING = 0.15  # of a curve's range: a smaller rise and fall does not fill a panel with ink
_REGULAR = 0.1  # of their length: the spread of the gaps between peaks that still makes a cycle
_SETTLED = 0.05  # of its range: a curve that stays this near to its level in the middle has arrived
_ROUNDING = 1e-4  # of its size: a curve that varies by less is drawn as a constant


class View(NamedTuple):
    title: str
    start: float
    end: float
    cycle: float = 0.0  # if it has many swings: the time over which they are gathered

    @property
    def length(self) -> float:
        return self.end - self.start

    def times(self, grid: Array) -> Array:
        within = grid[(grid > self.start) & (grid < self.end)]
        return plot_times(np.concatenate([[self.start], within, [self.end]]), self.end)


def views_of(tracks: Sequence[Track], grid: Array, period: float | None, endless: bool) -> list[View]:
    """The whole grid first, then any enlargements in the order of time. An endless policy has no end to show."""
    whole = View("the whole", float(grid[0]), float(grid[-1]))
    times = whole.times(grid)
    curves = [(track.role, values) for track in tracks for values in _some_rows(track.at(times))]
    crowded = [own for _, values in curves if len(own := times[peaks_of(values)]) > _MANY_CYCLES]
    if cycle := _cycle(whole, crowded, period):
        reach, whole = _END_CYCLES * cycle.length, whole._replace(cycle=cycle.cycle)
        opening, closing = (_uncrowded(reach, own, curves) for own in (times - whole.start, whole.end - times))
        return [whole, _start(whole, opening), cycle._replace(cycle=0.0), *[_end(whole, closing)] * (not endless)]
    paths = [values for role, values in curves if role in ("state", "control")]
    return [whole, *enlargements(whole, [arc for track in tracks for arc in track.arcs], endless, times, paths)]


def enlargements(whole: View, arcs: list[Arc], endless: bool, times: Array, paths: list[Array]) -> list[View]:
    """The ends, if they have brief arcs or the `paths` a quick approach; and the first brief arc between them."""
    brief = [arc for arc in arcs if _is_brief(arc, _BRIEF * whole.length)]
    arcs = arcs if brief else []
    opening = _reach(whole, {arc: arc.end - whole.start for arc in arcs}, times - whole.start, paths)
    closing = 0.0 if endless else _reach(whole, {arc: whole.end - arc.start for arc in arcs}, whole.end - times, paths)
    unseen = [arc for arc in brief if whole.start + opening < arc.end and arc.start < whole.end - closing]
    return [
        *[_start(whole, opening)] * bool(opening),
        *(_around(whole, arc) for arc in unseen[:1]),
        *[_end(whole, closing)] * bool(closing),
    ]


def _uncrowded(reach: float, depths: Array, curves: list[tuple[str, Array]]) -> float:
    """That far in from one end, or less where quicker swings would fill the enlargement too."""
    near = depths <= reach
    peaks = (np.sort(depths[near][peaks_of(values[near])]) for _, values in curves)
    return min((float(own[_MANY_CYCLES]) for own in peaks if len(own) > _MANY_CYCLES), default=reach)


def _is_brief(arc: Arc, time: float) -> bool:
    return arc.end - arc.start < time * (_CHATTER if arc.kind == "chattering" else 1)


def _some_rows(values: Array) -> Array:
    """A few cells of a map tell its course in time."""
    return values[:: math.ceil(len(values) / 8)]


def _start(whole: View, length: float) -> View:
    return View("the start, enlarged", whole.start, whole.start + length)


def _end(whole: View, length: float) -> View:
    return View("the end, enlarged", whole.end - length, whole.end)


def _around(whole: View, arc: Arc) -> View:
    room = (_MARGIN - 1) * (arc.end - arc.start)
    return View("a brief arc, enlarged", max(arc.start - room, whole.start), min(arc.end + room, whole.end))


def _reach(whole: View, arcs: Mapping[Arc, float], depths: Array, paths: list[Array]) -> float:
    """How far in from one end it takes to show the brief arcs there, or else a brief approach; zero if neither is.

    `arcs` has how far in each arc reaches, and `depths` how far in each value of the `paths` lies.
    """
    near = {arc: depth for arc, depth in arcs.items() if depth < _AN_END * whole.length}
    if deepest := max((depth for arc, depth in near.items() if _is_brief(arc, _NARROW * whole.length)), default=0.0):
        return _MARGIN * max(depth for depth in near.values() if depth <= _NEIGHBOURS * deepest)
    half, approach = depths <= whole.length / 2, 0.0
    for values in paths:
        away = np.abs(values[half] - values[half][depths[half].argmax()])
        if np.ptp(values) > _ROUNDING * np.abs(values).max():
            approach = max(approach, depths[half][away > _SETTLED * np.ptp(values)].max(initial=0.0))
    return 2 * _MARGIN * approach if approach < _QUICK * whole.length else 0.0


def _cycle(whole: View, crowded: list[Array], period: float | None) -> View | None:
    """One of the cycles, if there are many. Without a period, it is read from when the `crowded` curves peak."""
    if period and whole.length > _MANY_CYCLES * period:
        return View("one cycle, enlarged", whole.end - period, whole.end, period)
    if period or not crowded:
        return None
    regular = [own for own in crowded if np.ptp(np.quantile(np.diff(own), [0.2, 0.8])) < _REGULAR * _gap(own)]
    if not regular:
        start, length = whole.start + whole.length / 2, whole.length / (2 * _MANY_CYCLES)
        return View("a stretch, enlarged", start, start + length, whole.length / _BINS)
    peaks = max(regular, key=_gap)  # a control may pulse twice in one cycle of the stock
    length = float(f"{np.median(peaks[_END_CYCLES:] - peaks[:-_END_CYCLES]) / _END_CYCLES:.3g}")
    start = whole.start + length * math.floor((peaks[len(peaks) // 2] - whole.start) / length)
    return View("one cycle, enlarged", start, min(start + length, whole.end), length)


def _gap(peaks: Array) -> float:
    return float(np.median(np.diff(peaks)))


def peaks_of(values: Array) -> list[int]:
    """The places of the peaks that stand out."""
    values = np.nan_to_num(values)
    low, high = np.quantile(values, [0.02, 0.98])  # so that one spike does not set the scale
    swing = max(_SWING * (high - low), _ROUNDING * np.abs(values).max())
    peaks, rising, turn, heights = [], False, 0, values.tolist()
    for place, value in enumerate(heights):
        if (value > heights[turn]) == rising:
            turn = place
        elif abs(value - heights[turn]) > swing:
            peaks += [turn] * rising
            rising, turn = not rising, place
    return peaks


def whole_cycles(view: View) -> int:
    return max(1, math.floor(view.length / view.cycle + 1e-6))


def cycle_edges(view: View, times: Array) -> Array:
    """The place of the first of these times in each cycle of the view."""
    starts = view.start + view.cycle * np.arange(whole_cycles(view))
    return np.unique(times.searchsorted(starts))


def cycle_means(times: Array, values: Array, firsts: Array) -> Array:
    """Along the last axis."""
    weights = np.gradient(times)
    return np.asarray(np.add.reduceat(values * weights, firsts, axis=-1) / np.add.reduceat(weights, firsts))
