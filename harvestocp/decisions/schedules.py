"""Schedules for held controls: rounded from a control that moves freely, and changed a little from another schedule."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from harvestocp.decisions.plan import Plan, Schedule
from harvestocp.numerics.arrays import TINY, Array, runs_of
from harvestocp.numerics.piecewise import SAME_MOMENT, split
from harvestocp.pontryagin.scaled_model import ScaledModel
from harvestocp.pontryagin.trajectory import Trajectory
from harvestocp.simulation.restrictions import Rules, period_ends, rules_of

DWELLS = (1.0, 1.3, 1.7, 2.4, 4.0)  # times the shortest stretch, for roundings with ever fewer switches
_CELLS = 2000  # on which a control is rounded, if its switches are free
_MOST_STRETCHES, _STRETCHES_IF_FREE = 300, 60  # that a rounding starts with; the latter with no shortest duration
_MOST_MOVES = 400  # of a schedule on periods, of each kind


def rounded(model: ScaledModel, control: int, path: Trajectory, dwell: float = 1.0) -> Schedule:
    """The means over each period within the most change, or else the levels that follow the control's running total."""
    rules, end = rules_of(model, control), model.numbers.longest
    edges = (
        np.concatenate([[0.0], period_ends(model, control), [end]]) if rules.step else np.linspace(0, end, _CELLS + 1)
    )
    fine = np.union1d(split(edges, np.full(len(edges) - 1, 4)), path.edges[path.edges < end])
    u = np.clip(
        path.controls((fine[1:] + fine[:-1]) / 2)[:, control],
        model.numbers.lower[control],
        model.numbers.upper[control],
    )
    totals = np.interp(edges, fine, np.append(0.0, np.cumsum(u * np.diff(fine))))
    if not len(rules.levels):
        return Schedule(edges[1:-1], within_change(np.diff(totals) / np.diff(edges), rules.max_change))
    least = max(shortest_stretch(model, control), rules.step or end / _MOST_STRETCHES)
    cells = math.ceil(dwell * least / edges[1] * (1 - SAME_MOMENT))
    return on_cells(edges, _summed_up(rules, edges, totals, cells))


def shortest_stretch(model: ScaledModel, control: int) -> float:
    """At one level, that a search tries."""
    rules = rules_of(model, control)
    return rules.min_duration or rules.step or model.numbers.longest / _STRETCHES_IF_FREE


def within_change(values: Array, most: float) -> Array:
    """Along the first axis, each is drawn toward the one before."""
    values = values.copy()
    for period in range(1, len(values) if math.isfinite(most) else 0):
        values[period] = np.clip(values[period], values[period - 1] - most, values[period - 1] + most)
    return values


def _summed_up(rules: Rules, edges: Array, totals: Array, cells: int) -> Array:
    """Sum-up rounding that looks ahead by the dwell time (Zeile, Robuschi & Sager 2021). Gives each cell's level."""
    chosen, total, cell = np.zeros(len(edges) - 1, dtype=int), 0.0, 0
    while cell < len(chosen):
        ahead, last = min(cell + cells, len(chosen)), chosen[cell - 1]
        misses = np.abs(totals[ahead] - total - rules.levels * (edges[ahead] - edges[cell]))
        if cell:
            misses[np.abs(rules.levels - rules.levels[last]) > rules.max_change * (1 + SAME_MOMENT)] = np.inf
        too_late = cell and edges[-1] - edges[cell] < rules.min_duration * (1 - SAME_MOMENT)
        level = last if too_late else int(misses.argmin())
        stop = cell + 1 if cell and level == last else ahead
        chosen[cell:stop], total, cell = level, total + rules.levels[level] * (edges[stop] - edges[cell]), stop
    return chosen


def on_cells(edges: Array, levels: Array) -> Schedule:
    firsts = np.array([first for first, _ in runs_of(levels)])
    return Schedule(edges[firsts[1:]], levels[firsts])


def alternating(plan: Plan, control: int, counts: range) -> Iterator[Schedule]:
    """Between the two levels around the plan's mean, in equal cycles that keep that mean as far as they can."""
    rules, (times, _) = rules_of(plan.model, control), plan.schedules[control]
    mean, order = np.diff([0.0, *times, plan.end]) @ plan.values_of(control) / plan.end, np.argsort(rules.levels)
    pair = order[np.clip(rules.levels[order].searchsorted(mean), 1, len(order) - 1) - np.array([1, 0])]
    share = np.clip((mean - rules.levels[pair[0]]) / (np.ptp(rules.levels[pair]) + TINY), 0.1, 0.9)
    for count, first in itertools.product(() if rules.step else counts, (0, 1)):
        if (spare := plan.end - count * rules.min_duration) > 0:
            high = (first + np.arange(count)) % 2
            weights = np.where(high, share, 1 - share)
            yield Schedule(np.cumsum(rules.min_duration + spare * weights / weights.sum())[:-1], pair[high])


def neighbours(plan: Plan, control: int) -> Iterator[Schedule]:
    """With a stretch more, or one less, or one at another level."""
    rules, (times, values) = rules_of(plan.model, control), plan.schedules[control]
    if rules.step:
        yield from _on_periods(plan, control)
        return
    bounds, least = np.concatenate([[0.0], times, [plan.end]]), shortest_stretch(plan.model, control)
    room = (len(values) + np.arange(3)) * rules.min_duration < plan.end * (1 - SAME_MOMENT)
    for index, level in itertools.product(range(len(values)), range(len(rules.levels))):
        if level == values[index]:
            continue
        yield on_cells(bounds, np.where(np.arange(len(values)) == index, level, values))
        (begin, end), width = bounds[index : index + 2], min(least, (bounds[index + 1] - bounds[index]) / 3)
        inner = np.linspace(begin + width, end - 2 * width, int(np.clip((end - begin) / (3 * least), 1, 4)) + 2)[1:-1]
        for first in inner if room[2] else ():
            yield on_cells(
                np.insert(bounds, index + 1, [first, first + width]), np.insert(values, index, [values[index], level])
            )
        if index == 0 and room[1]:
            yield on_cells(np.insert(bounds, 1, width), np.insert(values, 0, level))
        if index == len(values) - 1 and room[1]:
            yield on_cells(np.insert(bounds, -1, end - width), np.append(values, level))


def _on_periods(plan: Plan, control: int) -> Iterator[Schedule]:
    rules, (times, values) = rules_of(plan.model, control), plan.schedules[control]
    edges = np.concatenate([[0.0], period_ends(plan.model, control), [plan.end]])
    now, dwell = (
        values[times.searchsorted((edges[1:] + edges[:-1]) / 2)],
        max(1, math.ceil(rules.min_duration / rules.step - SAME_MOMENT)),
    )
    cells, moves = np.arange(len(now)), []
    for cell in np.random.default_rng(len(times)).permutation(cells)[:_MOST_MOVES].tolist():
        for level, width in itertools.product(range(len(rules.levels)), {1, dwell}):
            moves.append(np.where((cells >= cell) & (cells < cell + width), level, now))
            moves.append(np.insert(now, cell, [level] * width)[: len(now)])
            moves.append(np.append(np.delete(now, cells[cell : cell + width]), [level] * width)[: len(now)])
        for width in range(2, 3 * dwell + 3):
            for shift in (1, -1):
                moves.append(
                    np.concatenate([now[:cell], np.roll(now[cell : cell + width], shift), now[cell + width :]])
                )
    for move in np.unique(moves, axis=0):
        schedule = on_cells(edges, move)
        lasting = np.diff([0.0, *schedule.times, plan.end]).min() >= rules.min_duration * (1 - SAME_MOMENT)
        if (
            lasting
            and (move != now).any()
            and np.abs(np.diff(rules.levels[move])).max(initial=0.0) <= rules.max_change * (1 + SAME_MOMENT)
        ):
            yield schedule
