"""The search over plans: rough solves from many starts, and then from changes to the best."""

import contextlib
import dataclasses
import itertools
from collections.abc import Iterable, Iterator

import numpy as np

from harvestocp.collocation.search.starts import afloat, spliced, stretched, until
from harvestocp.decisions.answer import ROUGHLY_AT_LIMIT
from harvestocp.decisions.direct.optimizer import TRUSTING, Optimizer, Solved
from harvestocp.decisions.direct.refinement import ROUGH
from harvestocp.decisions.forward_programme import best_schedules
from harvestocp.decisions.plan import Decisions, Plan
from harvestocp.decisions.reduction import Reduction
from harvestocp.decisions.restoration import choices_in
from harvestocp.decisions.schedules import DWELLS, alternating, neighbours, rounded, within_change
from harvestocp.errors import ModelError, SolveError
from harvestocp.numerics.arrays import Array
from harvestocp.numerics.clock import Clock, OutOfTime, progress
from harvestocp.numerics.piecewise import Piecewise, split
from harvestocp.ordinary.solving import as_trajectory
from harvestocp.pontryagin.scaled_model import ScaledModel
from harvestocp.pontryagin.trajectory import Trajectory
from harvestocp.results.search import Search, long_runs_differ
from harvestocp.settings import Collocation
from harvestocp.simulation.batch import Runs, run_all, step_times
from harvestocp.simulation.initial_guess import initial_guess
from harvestocp.simulation.restrictions import period_ends, rules_of
from harvestocp.solution import Solution
from harvestocp.trials.record import Record

_WORK = 1_500_000  # IPOPT's variables times iterations: a budget that gives the same answer on every machine
_SAMPLES, _SAMPLES_FOR_EACH = 3, 3  # points among the choices that are solved from: so many, and more for each
_SCREENED = 64  # points at which constant controls are tried, to find a narrow peak
_SPREAD = 10.0  # by which a choice with no limit is tried larger and smaller than its first guess
_WIDE = 1e5  # the same for a free horizon, under constant controls: its first guess may be far off
_BEST_SCREENED = 3  # that are solved from
_BESIDE, _MOST_DATES = 1e-6, 400  # of a date: how near a horizon is tried; and how many of those
_MOST_ALTERNATIONS = 24  # stretches, in schedules that switch regularly
_LONG_RUNS = 3  # of trials that end in different places, which are solved from
_SAME_VALUE, _SAME_PLAN = 1e-6, 0.02  # of the value and of the sizes: rough optima that are closer in either are one
_PATIENCE = 12  # random changes without a better optimum, once there are several
_MOVES, _PARENTS = 14, 4  # changes of a schedule that are solved from; and the best schedules that are changed
_PROGRAMMES = 3  # each from the optimum that the last one led to
_BRIEF = 0.1  # of the usual effort of dynamic programming, at each of many choices
_TRIAL_ERROR = 0.01  # of the value: by which the fixed steps of a trial may overstate what it earns
_LOOSE, _TIGHT = 1e-1, 1e-6  # first barriers: one that forgets its start, and one that leaves it on its limits
_MOST_ENTRIES = 4e6  # of one batch of trials


def plan_from(reduction: Reduction, model: ScaledModel, path: Trajectory, dwell: float = 1.0) -> Plan:
    end = model.numbers.longest
    path = stretched(path, end) if reduction.length else until(path, end)
    return Plan(model, {control: rounded(model, control, path, dwell) for control in reduction.held}, path)


def near(reduction: Reduction, solution: Solution) -> tuple[ScaledModel, Trajectory]:
    """The model at the choices of a solution of a neighbouring problem, and that solution's path."""
    model = reduction.at(np.clip(choices_in(reduction, solution), *reduction.ranges))
    return model, as_trajectory(model, solution)


class _Enough(Exception):
    """The user's number of starts is reached, or the budget is spent."""


class PlanSearch:
    """`optima` has each distinct one that was met, best first. Once there is one, the search ends with its `share`.

    `programmed` has a pair for each plan that dynamic programming gave: the least that it earns, and the plan.
    """

    def __init__(self, optimizer: Optimizer, settings: Collocation, share: Clock) -> None:
        self.share, self.programmed = share, list[tuple[float, Plan]]()
        self.optimizer, self.reduction, self.settings = optimizer, optimizer.reduction, settings
        self.optima, self.record, self.random = list[Solved](), Search(starts=0), np.random.default_rng(settings.seed)
        self.levelled = [
            own
            for own in self.reduction.held
            if self.reduction.problem.controls[self.reduction.equations.controls[own]].levels
        ]

    def run(self, relaxed: Solution | None) -> None:
        """`relaxed` is the optimum without the restrictions on the controls."""
        try:
            with contextlib.suppress(_Enough):
                if relaxed:
                    self._round(*near(self.reduction, relaxed))
                for choices in self._choices():
                    with contextlib.suppress(SolveError, ModelError):  # the model may have no value there
                        self._from_trials(choices)
                self._programme_again()
                self._alternate()
                self._change_schedules()
                self._explore()
        except OutOfTime:
            self.record.cut_short = True

    def attempt(self, plan: Plan, barrier: float = TRUSTING) -> bool:
        """Solve from a start, and say whether that gave a new best."""
        if self.optima and (
            self.record.starts == self.settings.starts or (not self.settings.starts and self.optimizer.work > _WORK)
        ):
            raise _Enough
        self.optimizer.clock.check(
            f"searching, {len(self.optima)} local optima so far" if len(self.optima) > 1 else "searching"
        )
        self.record.starts += 1
        found = self.optimizer.optimum(plan.in_allowed_order(self.reduction), ROUGH, barrier, self._least_earned(plan))
        if not (found := self._unsmoothed(found) if found and self.reduction.system.has_jumps else found):
            return False
        self.optimizer.clock = self.share
        twins = [own for own in self.optima if self._same(found, own)]
        if all(found.objective > own.objective for own in twins):
            self.optima = sorted(
                (own for own in (*self.optima, found) if own not in twins), key=lambda own: -own.objective
            )
        if shown := progress.get():
            shown.best = self.reduction.equations.sense * self.optima[0].objective
        return self.optima[0] is found and not twins

    def _unsmoothed(self, found: Solved) -> Solved:
        """With what it really earns. A fixed cost such as 6*(E > 0) is saved only right on the limit."""
        plan, model = found.plan, found.plan.model

        def on_limits(u: Array, which: int | slice) -> Array:
            for limit in (model.numbers.lower[which], model.numbers.upper[which]):
                u = np.where(np.abs(u - limit) < ROUGHLY_AT_LIMIT * model.scales.control[which], limit, u)
            return u

        for control in set(plan.schedules) - set(self.levelled):
            plan = plan.with_schedule(
                control, plan.schedules[control].times, on_limits(plan.values_of(control), control)
            )
        n, coefficients = model.system.n, plan.path.curves.coefficients.copy()
        u = coefficients[:, 0, 2 * n : 2 * n + model.system.m]
        u[:] = on_limits(u, slice(None))
        path = dataclasses.replace(plan.path, curves=Piecewise(plan.path.edges, coefficients))
        plan = dataclasses.replace(plan, path=path)
        earned = float(self._as_they_stand(plan, [plan], self.reduction.held)[0])
        return dataclasses.replace(
            found, plan=dataclasses.replace(plan, path=dataclasses.replace(path, objective=earned))
        )

    def _least_earned(self, plan: Plan) -> float:
        merit = float(self._as_they_stand(plan, [plan], self.reduction.held)[0])
        return merit - _TRIAL_ERROR * plan.model.scales.value

    def _same(self, one: Solved, other: Solved) -> bool:
        gap = abs(one.objective - other.objective) / one.plan.model.scales.value
        first, second = (Decisions(self.reduction, own.plan) for own in (one, other))
        if gap < _SAME_VALUE or len(first.vector) != len(second.vector):
            return bool(gap < _SAME_VALUE)
        schedules = all(
            np.array_equal(one.plan.schedules[own].values, other.plan.schedules[own].values) for own in self.levelled
        )
        apart = np.abs(first.vector - second.vector) / first.sizes * np.exp(-one.plan.model.discount * first.since)
        return schedules and bool(apart.max() < (_SAME_PLAN if gap < _SAME_PLAN**2 else _SAME_PLAN**2))

    def _round(self, model: ScaledModel, path: Trajectory) -> None:
        if self.levelled:
            self._programme(plan_from(self.reduction, model, path))
        for dwell in DWELLS if self.levelled else DWELLS[:1]:
            self.attempt(plan_from(self.reduction, model, path, dwell))

    def _programme(self, plan: Plan, effort: float = 1.0) -> bool:
        """Solve from the schedules of dynamic programming, and say whether that gave a new best."""
        if self.settings.starts == 1 or not (plans := best_schedules(plan, self.optimizer.clock, effort)):
            return False
        self.record.bellman = True
        self.programmed += [(self._least_earned(own), own) for own in plans]
        return any([self.attempt(own, _TIGHT) for own in plans])  # noqa: C419

    def _programme_again(self) -> None:
        """With the choices, continuous controls and prices of the best plan, if there may be a better schedule."""
        several = self.levelled or self.reduction.system.has_jumps or len(self.optima) != 1
        for _ in range(_PROGRAMMES if several and self.reduction.held else 0):
            known = self.optima or sorted(self.optimizer.failed, key=lambda own: own.breach)
            if not (known and self._programme(known[0].plan)):
                break

    def _choices(self) -> Iterator[Array]:
        """The first guess, the best under constant controls, and then some from all over their ranges."""
        reduction, (lower, upper), first = self.reduction, self.reduction.ranges, self.reduction.first_choices
        yield first
        if not (upper > lower).any():
            return
        merits, screened = [], self._around_dates(self._spread(_SCREENED * (1 + bool(reduction.length)), first, _WIDE))
        for choices in screened:
            self.optimizer.clock.check("trying choices")
            merits.append(-np.inf)
            with contextlib.suppress(SolveError, ModelError):
                scales = self.optima[0].plan.model.scales if self.optima else None
                merits[-1] = self._under_constants(reduction.at(choices, scales))
        self.record.trials += len(screened)
        yield from (best := screened[np.argsort(merits)[::-1][:_BEST_SCREENED]])
        yield from self._spread(_SAMPLES + _SAMPLES_FOR_EACH * int((upper > lower).sum()), best[0], _SPREAD)

    def _spread(self, count: int, usual: Array, factor: float) -> Array:
        """A Latin hypercube. Without a limit, a choice goes so far from its `usual` value.

        A wide range of positive values is covered in its logarithm by every other point, and an open one by all.
        """
        (lower, upper), reach = self.reduction.ranges, np.abs(usual) + (usual == 0)
        shares = (self.random.permuted(np.tile(np.arange(count), (len(usual), 1)), axis=1).T + 0.5) / count
        open_ = np.isinf(upper) | (upper == self.reduction.runaway)
        high = np.where(open_, np.minimum(upper, usual + np.where(np.isinf(upper), _SPREAD, factor) * reach), upper)
        low = np.where(np.isfinite(lower), lower, usual - _SPREAD * reach)
        least = np.maximum(low, np.where(open_, reach / _SPREAD, high / _SPREAD**3))
        with np.errstate(all="ignore"):
            geometric = (low >= 0) & (high > _SPREAD * low) & ((np.arange(count) % 2 == 1)[:, None] | open_)
            return np.where(geometric, least * (high / least) ** shares, low + shares * (high - low))

    def _around_dates(self, points: Array) -> Array:
        """With more points, whose horizons end on either side of each date, where the objective has corners."""
        reduction = self.reduction
        if not reduction.length:
            return points
        own, dates = reduction.equations.choices.index(reduction.length), reduction.system.staircases.calendar
        ends = np.outer(dates, [1 - _BESIDE, 1 + _BESIDE]).ravel()
        ends = ends[(ends > reduction.ranges[0, own]) & (ends < reduction.ranges[1, own])]
        ends = self.random.permutation(ends)[:_MOST_DATES]
        more = np.tile(self.optima[0].plan.choices if self.optima else reduction.first_choices, (len(ends), 1))
        more[:, own] = ends
        return np.vstack([points, more])

    def _under_constants(self, model: ScaledModel) -> float:
        times, (lower, upper) = step_times(model, 0.0, model.numbers.longest), model.limits
        low = np.where(np.isfinite(lower), lower, np.minimum(upper, 0.0) - model.scales.control)
        u = low + np.linspace(0, 1, 5)[:, None] * (
            np.where(np.isfinite(upper), upper, low + 2 * model.scales.control) - low
        )
        return float(self._runs(model, times, np.tile(u, (len(times) - 1, 1, 1))).merits.max())

    def _runs(self, model: ScaledModel, times: Array, u: Array) -> Runs:
        return run_all(model, times, model.system.to_working(model.start), u, True, self.optimizer.clock)

    def _from_trials(self, choices: Array) -> None:
        """The best trial policy at these choices, and the best with each other long run."""
        reduction = self.reduction
        model, constant = initial_guess(reduction.at(choices))
        paths = [constant]
        if (model.numbers.upper > model.numbers.lower).any():
            survey = Record(model, constant).survey(self.optimizer.clock)
            survey.try_rule()
            self.record.trials, self.record.bellman = (
                self.record.trials + len(survey.trials),
                self.record.bellman or survey.has_rule,
            )
            if survey.trials:
                runs = self._on_periods(
                    model, survey.times, np.stack([own.runs.u[:, own.run] for own in survey.trials], axis=1)
                )
                paths = _distinct(model, runs)[: _LONG_RUNS if choices is reduction.first_choices else 1] or paths
        if self.levelled and len(choices):  # rounding knows nothing of the constraints
            self._programme(plan_from(reduction, model, afloat(model, paths[0])), _BRIEF)
        for path in paths:
            plan = plan_from(reduction, model, afloat(model, path))
            if not self.attempt(plan) and not self.optima:
                self.attempt(plan_from(reduction, model, afloat(model, constant)), _LOOSE)

    def _on_periods(self, model: ScaledModel, grid: Array, u: Array) -> Runs:
        """Trials again, with each control that has a step held at its mean over each period."""
        ends = {own: period_ends(model, own) for own in self.reduction.held if rules_of(model, own).step}
        times = np.unique(np.concatenate([grid, *(own[own < grid[-1]] for own in ends.values())]))
        middles, widths = (times[1:] + times[:-1]) / 2, np.diff(times)
        u = u[:, : max(1, int(_MOST_ENTRIES / (len(times) * (model.system.n + model.system.m))))][
            grid[1:-1].searchsorted(middles)
        ]
        for control, own in ends.items():
            period = own.searchsorted(middles)
            firsts = np.flatnonzero(np.diff(period, prepend=-1))
            means = (
                np.add.reduceat(u[:, :, control] * widths[:, None], firsts) / np.add.reduceat(widths, firsts)[:, None]
            )
            u[:, :, control] = within_change(means, rules_of(model, control).max_change)[period]
        return self._runs(model, times, u)

    def _alternate(self) -> None:
        """Each number of stretches near the best one's, or any if none is feasible yet, with either level first."""
        known = self.optima or sorted(self.optimizer.failed, key=lambda own: own.breach)
        for control in self.levelled if known else ():
            plan, count = known[0].plan, len(known[0].plan.schedules[control].values)
            counts = range(max(1, count - 3), count + 4) if self.optima else range(1, _MOST_ALTERNATIONS + 1)
            for schedule in alternating(plan, control, counts):
                self.attempt(plan.with_schedule(control, *schedule))

    def _change_schedules(self) -> None:
        """From each of the best few optima, until none of them is new."""
        changed = list[Solved]()
        while self.levelled and (
            parent := next(
                (own for own in self.optima[:_PARENTS] if not any(self._same(own, other) for other in changed)), None
            )
        ):
            changed.append(parent)
            plans = [
                parent.plan.with_schedule(own, *other)
                for own in self.levelled
                for other in neighbours(parent.plan, own)
            ]
            for plan in itertools.islice(self._ranked(parent.plan, plans), _MOVES):
                if self.attempt(plan):
                    break

    def _ranked(self, parent: Plan, plans: list[Plan]) -> Iterable[Plan]:
        """By what each earns as it stands."""
        if not plans:
            return []
        merits = self._as_they_stand(parent, plans, self.levelled)
        self.record.trials += len(merits)
        return [plans[own] for own in np.argsort(-merits, kind="stable")]

    def _as_they_stand(self, parent: Plan, plans: list[Plan], controls: list[int]) -> Array:
        """The merits of as many as fit one batch. All but these controls are the parent's."""
        model, switches = parent.model, [own.times for plan in plans for own in plan.schedules.values()]
        times = np.unique(np.concatenate([step_times(model, 0.0, parent.end), *switches]))
        times = split(times, np.full(len(times) - 1, 2))
        middles, plans = (
            (times[1:] + times[:-1]) / 2,
            plans[: max(_MOVES, int(_MOST_ENTRIES / (len(times) * (model.system.n + model.system.m))))],
        )
        u = parent.path.controls(middles)[:, None].repeat(len(plans), axis=1)
        for (index, plan), control in itertools.product(enumerate(plans), controls):
            u[:, index, control] = plan.values_at(control, middles)
        return self._runs(model, times, u).merits

    def _explore(self) -> None:
        """Several optima may be schedules of pulses, which a cut or a repeat turns into others."""
        since = 0
        while self.optima and (
            self.settings.starts or (len(self.optima) > 1 and self.reduction.held and since < _PATIENCE)
        ):
            plan = self.optima[min(int(self.random.exponential(1.0)), len(self.optima) - 1)].plan
            length = self.random.uniform(0.03, 0.25) * self.random.choice([-1, 1])
            path = spliced(
                plan.path, self.random.uniform(0.05, 0.95), length, np.linspace(0, plan.end, 8 * len(plan.path.edges))
            )
            since = 0 if self.attempt(plan_from(self.reduction, plan.model, path)) else since + 1


def _distinct(model: ScaledModel, runs: Runs) -> list[Trajectory]:
    """The best run with each long run, best first."""
    late, kept = model.system.to_states(runs.z[len(runs.z) // 2 : 1 + 4 * len(runs.z) // 5]), list[int]()
    with np.errstate(all="ignore"):
        long_runs = np.array([late.mean(axis=0), late.std(axis=0)])
    for run in np.argsort(-runs.merits)[: np.isfinite(runs.merits).sum()].tolist():
        if len(kept) < _LONG_RUNS and all(
            long_runs_differ(long_runs[:, run], long_runs[:, own], model.scales.state).any() for own in kept
        ):
            kept.append(run)
    return [runs.trajectory(model.system, run) for run in kept]
