"""All the trial policies that were simulated on one stretch of time."""

import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from harvestocp.bellman.grid import Grid
from harvestocp.bellman.value_function import GreedyPolicy, has_one_attractor, kinds_of_step, solve_bellman
from harvestocp.numerics.arrays import Array
from harvestocp.numerics.clock import Clock
from harvestocp.pontryagin.scaled_model import ScaledModel
from harvestocp.pontryagin.trajectory import Trajectory
from harvestocp.simulation.batch import Runs, run_all, step_times
from harvestocp.trials import schedules
from harvestocp.trials.force import force_that_pays, reaching
from harvestocp.trials.ranges import narrower

_MOST_ENTRIES = 6e6  # states and controls of one batch, over all its steps: 50 MB, and about half a second
_NODES = {1: 121, 2: 32}  # on each axis: enough to tell basins apart, in a few hundredths of a second
_SEASONAL_NODES = {1: 201, 2: 72}  # timing a cycle of several years takes more, and such a solve is slow anyway
_FEWEST_NODES = 12
_MOST_TRANSITIONS = 5e6  # steps from a node that are worked out: about two seconds
_MOST_UPDATES = 3e8  # and that are looked up: as long again
_MOST_VALUES = 2.5e7  # that are kept: 200 MB
_MOST_CHOICES = {1: 125, 2: 36}  # combinations of the controls' levels, by the number of states
_STRAY = 0.002  # the share of the states seen that the grid leaves out at each end, as some runs blow up
_ROOM = 10  # times the range of the better trials: the most by which the grid goes beyond them
_FORCED = schedules.HOLDS[[1, 3, 5]]  # how long the rule is overruled at first, to show the basins that it avoids


@dataclass(frozen=True, eq=False)
class Trial:
    runs: Runs
    run: int
    by_rule: bool  # it follows the policy of dynamic programming

    @property
    def merit(self) -> float:
        return float(self.runs.merits[self.run])

    @property
    def penalty(self) -> float:
        return float(self.runs.objectives[self.run]) - self.merit

    @property
    def feasible(self) -> bool:
        return bool(self.runs.feasible[self.run])


class Survey:
    """`trials` has those that did not blow up, best first. `start` is in working coordinates.

    The `force` that pays for controls without limits is sought, unless an earlier survey has found it.
    """

    def __init__(
        self,
        model: ScaledModel,
        begin: float,
        end: float,
        start: Array,
        reaches_end: bool,
        clock: Clock,
        force: Array | None = None,
    ) -> None:
        self.start, self.reaches_end, self.clock = start, reaches_end, clock
        self.times, self.trials, self.has_rule = step_times(model, begin, end), list[Trial](), False
        self._most = max(1, int(_MOST_ENTRIES / (len(self.times) * (model.system.n + model.system.m))))
        self.force = (
            force_that_pays(model, self.times, start, reaches_end, clock, self._most) if force is None else force
        )
        self.model = reaching(model, self.force)
        self._ranges = [self.model]  # within whose limits policies are tried
        self.one_attractor = False  # whether the rule leads a single state to one level, wherever it starts

    def path_of(self, trial: Trial) -> Trajectory:
        return trial.runs.trajectory(self.model.system, trial.run)

    def try_plain(self) -> None:
        self._try(schedules.plain(self.model, self.times))

    def try_harder(self) -> None:
        self._try(schedules.thorough(self.model, self.times))

    def try_around(self, policy: Trajectory) -> None:
        controls = np.clip(policy.controls((self.times[1:] + self.times[:-1]) / 2), *self.model.limits)
        for model in self._ranges:
            self._try(schedules.variations(model, self.times, controls))

    def try_ending_with(self, controls: Array) -> None:
        """Policies that hold an extreme at first, and then each of these rows of controls."""
        for model in self._ranges:
            firsts = schedules.extremes(schedules.levels(model))
            self._try(schedules.held_then(self.times, firsts, np.clip(controls, *self.model.limits)))

    def try_gentler(self, optimum: Trajectory) -> None:
        """The plain policies and the rule again, within narrower limits, if the stated ones are very wide."""
        for model in narrower(self.model, optimum):
            begin, end = self.times[[0, -1]].tolist()
            within = Survey(model, begin, end, self.start, self.reaches_end, self.clock, 0 * self.force)
            within.try_plain()
            within.try_rule()
            self._ranges.append(model)
            self._keep(within.trials)
            self.one_attractor &= within.one_attractor

    def _try(self, family: Iterable[Array]) -> None:
        most, random, kept = self._most, np.random.default_rng(0), list[Array]()
        for seen, schedule in enumerate(family):  # if there are too many, a fair sample of them
            if seen < most:
                kept.append(schedule)
            elif (place := random.integers(seen + 1)) < most:
                kept[place] = schedule
        if kept:
            self._run(kept)

    def _run(self, schedules: list[Array], rule: GreedyPolicy | None = None) -> None:
        runs = run_all(
            self.model, self.times, self.start, np.stack(schedules, axis=1), self.reaches_end, self.clock, rule
        )
        self._keep([Trial(runs, run, rule is not None) for run in np.flatnonzero(np.isfinite(runs.merits)).tolist()])

    def _keep(self, trials: list[Trial]) -> None:
        self.trials += trials
        self.trials.sort(key=lambda trial: -trial.merit)

    def try_rule(self) -> None:
        """With one or two states: the policy of dynamic programming, on a grid over all that trials have reached."""
        model, times, n = self.model, self.times, self.model.system.n
        if self.has_rule or n not in _NODES or not self.trials or model.system.path_equal.any():
            return
        self.clock.check("solving the Bellman equation")
        choices, kinds = self._choices(), int(kinds_of_step(model, times).max()) + 1
        affordable = min(
            min(_MOST_TRANSITIONS / kinds, _MOST_UPDATES / len(times)) / len(choices), _MOST_VALUES / len(times)
        )
        wanted = (_NODES if model.system.autonomous or kinds == len(times) - 1 else _SEASONAL_NODES)[n]
        if (nodes := min(wanted, math.floor(affordable ** (1 / n)))) < _FEWEST_NODES:
            return
        grid = Grid.covering(model, *self._reached(), model.system.to_states(self.start), nodes)
        function = solve_bellman(model, grid, times, choices, self.reaches_end, self.clock)
        firsts, by_rule = (
            schedules.extremes(schedules.levels(model))[:4],
            np.full((len(times) - 1, model.system.m), np.nan),
        )
        plans = [by_rule, *schedules.held_then(times, firsts, by_rule[:1], _FORCED)]
        self._run(plans, GreedyPolicy(function, len(plans)))
        self.has_rule, self.one_attractor = True, n == 1 and model.system.autonomous and has_one_attractor(function)

    def _choices(self) -> Array:
        """Combinations of the controls' levels. A control that enters linearly needs few, as it can alternate."""
        system, rows = self.model.system, schedules.levels(self.model)
        most = _MOST_CHOICES[system.n]
        counts = np.where(
            system.linear & (system.n > 1) & ~system.path_controls.any(axis=0), 3 + (system.m == 1), len(rows)
        )
        while counts.prod(dtype=float) > most and counts.max() > 2:
            counts[counts.argmax()] -= 1
        own = [np.unique(column) for column in rows.T]
        own = [
            values[np.unique(np.linspace(0, len(values) - 1, count).round().astype(int))]
            for values, count in zip(own, counts)
        ]
        if counts.prod(dtype=float) <= most:
            return np.array(list(itertools.product(*own)))
        random = np.random.default_rng(0)
        return np.vstack([rows[[0, -1]], np.column_stack([random.choice(values, most) for values in own])])

    def _reached(self) -> tuple[Array, Array]:
        """The lowest and highest of each state, over the trials, but not far beyond its stated limits."""
        model, seen = self.model, []
        for runs in {trial.runs: None for trial in self.trials}:
            seen.append(runs.z[:: 1 + len(runs.z) // 100, np.isfinite(runs.merits)].reshape(-1, model.system.n))
        z = np.concatenate(seen)
        lowest, highest = model.system.to_states(
            np.quantile(z[np.isfinite(z).all(axis=1)], [_STRAY, 1 - _STRAY], axis=0)
        )
        # What is far beyond the better half of the trials is a runaway, such as a stock fished below zero.
        better = np.concatenate(
            [
                trial.runs.z[: trial.runs.stops[trial.run] + 1, trial.run]
                for trial in self.trials[: 1 + len(self.trials) // 2]
            ]
        )
        low, high = model.system.to_states(np.array([better.min(axis=0), better.max(axis=0)]))
        room = _ROOM * (high - low + model.scales.state)
        floor, ceiling = model.state_limits
        return np.maximum(np.maximum(lowest, low - room), floor), np.minimum(np.minimum(highest, high + room), ceiling)
