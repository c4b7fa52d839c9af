"""What a solve has met so far: its trial policies, and its best plan."""

import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from harvestocp.model.reformulation import cut_horizon
from harvestocp.numerics.clock import Clock, progress
from harvestocp.numerics.piecewise import SAME_MOMENT, Piecewise
from harvestocp.pontryagin.periods import period
from harvestocp.pontryagin.scaled_model import ScaledModel
from harvestocp.pontryagin.trajectory import Trajectory
from harvestocp.results.search import Search
from harvestocp.simulation.batch import shadow_prices
from harvestocp.trials.earnings import completed
from harvestocp.trials.survey import Survey

_FAR_FUTURE = 30  # discounting times: as far as a model that changes with time is surveyed, since its payoff may grow
_LONGER = 3  # times the first guess of a free horizon: as far as that is surveyed
_LEADERS = 2  # trials of each survey that an answer is held against
_NO_MATTER = 1e-3  # a discount factor past which the payoff hardly shows in a rough objective
_RARE = 1e-3  # of its scale: the price of a rarer stock says nothing of what more of it would cost
_SOARING = 1e3  # times the worth of all stocks: such prices belong to an unstable run, and say nothing of the optimum


@dataclass(eq=False)
class Record:
    """`constant` is the first guess, and `plans` has the best direct solution of each length. All start at t = 0."""

    model: ScaledModel
    constant: Trajectory
    surveys: list[Survey] = field(default_factory=list)
    plans: dict[float, Trajectory] = field(default_factory=dict)
    search: Search = field(default_factory=Search)

    def summary(self) -> Search:
        trials, bellman = sum(len(own.trials) for own in self.surveys), any(own.has_rule for own in self.surveys)
        return dataclasses.replace(self.search, trials=trials, bellman=bellman)

    def survey(self, clock: Clock) -> Survey:
        """Of all of the horizon that counts. It is made when first asked for."""
        if not self.surveys:
            model, end = self.model, float(self.constant.edges[-1])
            if model.equations.free_horizon:
                end *= _LONGER
            elif not model.system.autonomous and model.discount > 0 and not period(model, end):
                end = _FAR_FUTURE / model.discount
            end, start = min(end, model.numbers.longest), model.system.to_working(model.start)
            survey = Survey(model, 0.0, end, start, model.equations.free_horizon or end == model.numbers.longest, clock)
            survey.try_plain()
            self.surveys.append(survey)
        return self.surveys[0]

    def guide(self, clock: Clock) -> tuple[Trajectory | None, Piecewise | None]:
        """The best trial over the whole horizon, and its shadow prices of z and of x, for windows to go by."""
        survey, scales = self.survey(clock), self.model.scales
        survey.try_rule()
        if not survey.trials:
            return None, None
        path = survey.path_of(survey.trials[0])
        if (shown := progress.get()) and survey.trials[0].feasible and shown.best is None:
            shown.best = self.model.equations.sense * path.objective
        prices = shadow_prices(self.model, path, survey.reaches_end)
        worth = np.abs(prices.coefficients[:, 0] * self.model.working_scale).sum(axis=1)
        present = worth * np.exp(-self.model.discount * path.edges[:-1])
        if not present.max() < _SOARING * (scales.value + scales.costate @ scales.state):
            return path, None
        # A stock that is a burden is priced by its size, since a price on its logarithm would pay without bound.
        own, x = prices(path.edges), path(path.edges).x
        burden = self.model.system.logs & (own < 0)
        by_size = np.where(burden, own / np.maximum(x, _RARE * scales.state), 0.0)
        return path, Piecewise.linear(path.edges, np.hstack([own * ~burden, by_size]))

    def trial_policies(self, end: float, least: float = -math.inf) -> Iterator[Trajectory]:
        """The first guess and the best trials that seemed feasible, each up to `end` unless the horizon is free.

        Those that seemed to earn less than `least` are left out.
        """
        leaders = [self.constant]
        for survey in self.surveys:
            # Rough steps cannot tell whether an equality holds, so the trial that comes nearest counts too.
            feasible = [own for own in survey.trials if own.feasible][:_LEADERS]
            nearest = sorted(survey.trials, key=lambda own: own.penalty)[: _LEADERS * (not feasible)]
            leaders += map(survey.path_of, feasible + nearest)
        return (self.completed(policy, end) for policy in leaders if policy.objective > least)

    def remember(self, plan: Trajectory) -> None:
        length = 0.0 if self.model.equations.free_horizon else float(plan.edges[-1])
        if not plan.edges[0] and plan.objective >= self.plans.get(length, plan).objective:
            self.plans[length] = plan
            self._show_best()

    def _show_best(self) -> None:
        """Of the longest plan, unless what comes after that may still count."""
        model, plan = self.model, self.plans[max(self.plans)]
        ended = model.equations.free_horizon or plan.edges[-1] >= model.numbers.longest * (1 - SAME_MOMENT)
        if (shown := progress.get()) and (ended or math.exp(-model.discount * plan.edges[-1]) < _NO_MATTER):
            shown.best = model.equations.sense * plan.objective

    def planned_policies(self, end: float, least: float = -math.inf) -> Iterator[Trajectory]:
        """The plans that promised at least so much, completed like the trials."""
        return (self.completed(plan, end) for plan in self.plans.values() if plan.objective > least)

    def completed(self, policy: Trajectory, end: float) -> Trajectory:
        return completed(self.model, policy, float(policy.edges[-1]) if self.model.equations.free_horizon else end)

    def horizon(self, discounted_to: float) -> float:
        """How long a whole policy is; for an infinite horizon, until the discount factor is as given."""
        numbers = self.model.numbers
        if math.isfinite(numbers.shortest):
            return numbers.longest
        if not numbers.discount:
            return float(self.constant.edges[-1])
        return cut_horizon(numbers.discount, discounted_to)
