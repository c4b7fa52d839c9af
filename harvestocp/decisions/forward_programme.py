"""Schedules for the held controls by forward dynamic programming: a search over all of them, on a grid of times.

Every path that the restrictions allow is followed on the true dynamics. Of those that come to nearly the same states,
at the same levels and as soon free to switch again, only the best goes on.
"""

import dataclasses
import itertools
import math
from typing import NamedTuple

import numpy as np

from harvestocp.decisions.plan import Plan
from harvestocp.decisions.schedules import on_cells, shortest_stretch
from harvestocp.numerics.arrays import TINY, Array
from harvestocp.numerics.clock import Clock
from harvestocp.numerics.piecewise import SAME_MOMENT, split
from harvestocp.pontryagin.seasons import breakpoints
from harvestocp.simulation.batch import Stepper, ending, run_all, step_times
from harvestocp.simulation.restrictions import period_ends, rules_of
from harvestocp.verification.dynamics import working_prices

_WORK = 4e6  # paths times steps: a few seconds
_FEWEST_PATHS, _MOST_PATHS = 200, 3000  # that go on from one step
_MOST_OPTIONS = 150  # combinations of the controls' values
_VALUES, _MOST_VALUES = 11, 41  # of a control with no levels; and as many as its max_change may call for
_CELLS, _MOST_CELLS = 6, 3000  # of time: in the shortest stretch at a level, and in the horizon
_FIRST_WIDTH, _WIDENING = 1e-3, 1.3  # of the bins in which states count as the same, in their scales
_KEPT = 1e-9  # of the flow: a penalty that is rounding
_FINALISTS = 3  # of the best, and as many of the best that meet the final constraints


class _Paths(NamedTuple):
    """By path: its working states, its earnings less penalties, its option, and when each control last changed."""

    z: Array
    earned: Array
    option: Array
    since: Array

    def take(self, which: Array) -> "_Paths":
        return _Paths(*(own[which] for own in self))


def best_schedules(plan: Plan, clock: Clock, effort: float = 1.0) -> list[Plan]:
    """With the plan's choices and continuous controls. Its shadow prices settle which of two near paths is better."""
    values = [_values(plan, control) for control in plan.schedules]
    if math.prod(map(len, values)) > _MOST_OPTIONS:
        return []
    with np.errstate(all="ignore"):
        return _Programme(plan, values, clock, effort).run()


def _values(plan: Plan, control: int) -> Array:
    model, rules = plan.model, rules_of(plan.model, control)
    if len(rules.levels):
        return rules.levels
    reach = 2 * max(np.abs(plan.values_of(control)).max(), model.scales.control[control])
    low, high = np.nan_to_num([model.numbers.lower[control], model.numbers.upper[control]], neginf=-reach, posinf=reach)
    count = np.clip(np.ceil((high - low) / (rules.max_change + TINY)) + 1, _VALUES, _MOST_VALUES)
    return np.unique(np.linspace(low, high, int(count)))


def _grid(plan: Plan) -> tuple[Array, Array]:
    """Its times; and by step and control, whether that may change as the step begins."""
    model, end = plan.model, plan.end
    own = [
        period_ends(model, control)
        if rules_of(model, control).step
        else np.arange(0, end, max(shortest_stretch(model, control) / _CELLS, end / _MOST_CELLS))
        for control in plan.schedules
    ]
    steps = step_times(model, 0.0, end)
    times = np.unique(np.concatenate([steps, *own]))
    times = np.append(times[:-1][np.diff(times) > SAME_MOMENT * end], end)
    times[0] = 0.0
    times = split(times, np.ceil(2 * np.diff(times) / np.diff(steps).max()))  # halved, for a floor to be kept
    open_ = np.ones((len(times) - 1, len(own)), dtype=bool)
    for column, (control, ends) in enumerate(zip(plan.schedules, own)):
        rules = rules_of(model, control)
        if rules.step:
            open_[:, column] = np.isin(np.arange(len(open_)), times.searchsorted(ends - SAME_MOMENT * end))
        open_[:, column] &= times[:-1] < end * (1 + SAME_MOMENT) - rules.min_duration
    return times, open_


def _deadlines(plan: Plan, least: float) -> Array:
    """Paths count as the same only if they are free to switch again by the same of these times.

    They are counted back from the end, and include the model's dates, on which a best switch often falls.
    """
    cells = np.arange(plan.end, 0, -max(least / _CELLS, plan.end / _MOST_CELLS))
    dates = breakpoints(plan.model.system, plan.model.numbers, 0.0, plan.end)
    return np.union1d(cells, dates if len(dates) <= 2 * len(cells) else [])


class _Programme:
    def __init__(self, plan: Plan, values: list[Array], clock: Clock, effort: float) -> None:
        self.plan, self.model, self.held, self.clock = plan, plan.model, list(plan.schedules), clock
        self.rules = [rules_of(plan.model, control) for control in self.held]
        self.places = np.array(list(itertools.product(*(range(len(own)) for own in values))))  # by option and control
        self.options = np.column_stack([own[places] for own, places in zip(values, self.places.T)])
        (self.times, self.open), self.width = _grid(plan), _FIRST_WIDTH
        self.least = np.array(
            [own.min_duration if own.step else shortest_stretch(plan.model, k) for k, own in zip(self.held, self.rules)]
        )
        self.deadlines = [_deadlines(plan, least) for least in self.least]
        self.others = np.clip(plan.path.controls((self.times[1:] + self.times[:-1]) / 2), *plan.model.limits)
        self.most = int(max(effort * min(_WORK / (len(self.times) * len(self.options)), _MOST_PATHS), _FEWEST_PATHS))
        changes = np.abs(self.options[:, None] - self.options)
        self.changing = changes > 0  # by the option before, the one after, and the control
        self.within = (changes <= np.array([own.max_change for own in self.rules]) * (1 + SAME_MOMENT)).all(axis=2)

    def run(self) -> list[Plan]:
        model, times, count = self.model, self.times, len(self.options)
        stepper, discounts = Stepper(model, self.most * count, len(times)), np.exp(-model.discount * times)
        prices = np.nan_to_num(working_prices(model.system, self.plan.path(times)), posinf=0.0, neginf=0.0)
        start = np.tile(model.system.to_working(model.start), (count, 1))
        paths, history = _Paths(start, np.zeros(count), np.arange(count), np.zeros(self.options.shape)), []
        for k, (begin, width) in enumerate(zip(times.tolist(), np.diff(times).tolist())):
            self.clock.check("searching all schedules")
            parents, paths = self._branched(paths, k) if k else (np.arange(count), paths)
            own = slice(len(parents))
            stepper.z[own], stepper.u[own] = paths.z, self.others[k]
            stepper.u[own, self.held] = self.options[paths.option]
            stepper(begin, width)
            gains = discounts[k] * (stepper.payoff[own] - stepper.penalty[own])
            paths = paths._replace(z=stepper.after[own].copy(), earned=paths.earned + gains)
            merits = paths.earned + discounts[k + 1] * paths.z @ prices[k + 1]
            usable = np.isfinite(merits) & np.isfinite(paths.z).all(axis=1)
            feasible = usable & (stepper.penalty[own] < _KEPT * model.scales.flow * width)
            if not usable.any():
                return []
            best = np.flatnonzero(feasible if feasible.any() else usable)
            best = best[np.argsort(-merits[best], kind="stable")]
            kept = best[self._distinct(paths.take(best), times[k + 1])]
            paths = paths.take(kept)
            history.append((parents[kept].astype(np.int32), paths.option.astype(np.int16)))
        worth, penalty = ending(model, np.full(len(paths.z), times[-1]), paths.z)
        ranked = np.argsort(-np.nan_to_num(paths.earned + discounts[-1] * (worth - penalty), nan=-np.inf))
        meeting = ranked[penalty[ranked] < _KEPT * model.scales.value]
        # Schedules with free switch times are solved from, so the next best would only lead to the same optimum.
        finalists = _FINALISTS if all(own.step for own in self.rules) else 1
        return [self._traced(history, last) for last in dict.fromkeys([*meeting[:finalists], *ranked[:finalists]])]

    def _is_ready(self, paths: _Paths, time: float) -> Array:
        return np.asarray(time - paths.since > self.least - SAME_MOMENT * self.plan.end)

    def _branched(self, paths: _Paths, step: int) -> tuple[Array, _Paths]:
        """Each way in which each may go on, and which one that stems from."""
        if not self.open[step].any():
            return np.arange(len(paths.z)), paths
        bound = ~(self.open[step] & self._is_ready(paths, self.times[step]))
        barred = (self.changing[paths.option] & bound[:, None]).any(axis=2)
        parents, option = np.nonzero(self.within[paths.option] & ~barred)
        paths = paths.take(parents)
        since = np.where(self.changing[paths.option, option], self.times[step], paths.since)
        return parents, paths._replace(option=option, since=since)

    def _distinct(self, paths: _Paths, time: float) -> Array:
        """The first path in each bin. Bins are as narrow as the number of paths allows."""
        model, system = self.model, self.model.system
        ready = paths.since + self.least - SAME_MOMENT * self.plan.end
        deadlines = np.column_stack([own.searchsorted(then) for own, then in zip(self.deadlines, ready.T)])
        waiting = np.where(self._is_ready(paths, time), -1, deadlines)
        x = system.to_states(paths.z) / model.scales.state
        x = np.where(system.logs, np.sqrt(np.abs(x)), x)  # a low stock has more to gain from a little more
        while True:
            keys = np.column_stack([paths.option, waiting, np.floor(x / self.width)])
            order = np.lexsort(keys.T)
            firsts = np.sort(order[np.append(True, (np.diff(keys[order], axis=0) != 0).any(axis=1))])
            if len(firsts) <= self.most or self.width > 1:
                break
            self.width *= _WIDENING
        if _WIDENING**system.n * len(firsts) < self.most and len(firsts) < len(keys):
            self.width /= _WIDENING
        return np.asarray(firsts[: self.most])

    def _traced(self, history: list[tuple[Array, Array]], path: int) -> Plan:
        options, plan = np.zeros(len(history), dtype=int), self.plan
        for k, (parents, own) in reversed(list(enumerate(history))):
            options[k], path = own[path], parents[path]
        for column, (control, rules) in enumerate(zip(self.held, self.rules)):
            if len(rules.levels):
                plan = plan.with_schedule(control, *on_cells(self.times, self.places[options, column]))
            else:
                ends = plan.schedules[control].times
                steps = self.times.searchsorted(np.append(0.0, ends) - SAME_MOMENT * plan.end)
                plan = plan.with_schedule(control, ends, self.options[options[steps], column])
        u, system = self.others.copy(), self.model.system
        u[:, self.held] = self.options[options]
        run = run_all(self.model, self.times, system.to_working(self.model.start), u[:, None], True, self.clock)
        return dataclasses.replace(plan, path=run.trajectory(system, 0))
