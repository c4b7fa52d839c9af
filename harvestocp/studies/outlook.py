"""The rule and the risks that go with a solution, worked out once for all the parts of a report."""

import functools
import warnings
from typing import Any

from harvestocp.errors import ModelError, SolveError
from harvestocp.fitting.result import Fit
from harvestocp.model.noise import noisy_states
from harvestocp.model.problem import numbers_of
from harvestocp.rules.feedback import feedback
from harvestocp.rules.rule import Rule
from harvestocp.simulation.policies import has_default
from harvestocp.solution import Solution
from harvestocp.studies.risk import risk
from harvestocp.studies.risks import RiskComparison

RULE, CURRENT = "optimal rule", "current practice"


class Outlook:
    """What cannot be had is the error that says why."""

    def __init__(self, solution: Solution, fit: Fit | None) -> None:
        self.solution, self.fit, problem = solution, fit, solution._settled
        self.noisy = bool(noisy_states(problem))
        self.schedule = "schedule without noise" if self.noisy else "schedule"
        # Without noise, a rule for several states is slow and rough.
        self.seeks_rule = self.noisy or bool(fit and len(problem.states) == 1)
        defaults = dict(zip(problem.controls, numbers_of(problem).default.tolist()))
        self.defaults = defaults if has_default(problem) else None

    @functools.cached_property
    def rule(self) -> Rule | ModelError | SolveError | None:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "This rule is rough")  # which its page says
            try:
                return feedback(self.solution._settled) if self.seeks_rule else None
            except (ModelError, SolveError) as error:
                return error

    @functools.cached_property
    def risks(self) -> RiskComparison | ModelError | SolveError:
        problem = self.solution._settled
        policies: dict[str, Any] = {RULE: self.rule} if isinstance(self.rule, Rule) else {}
        policies |= ({} if self.defaults is None else {CURRENT: self.defaults}) | {self.schedule: self.solution}
        try:
            return risk(self.fit._for(problem) if self.fit else problem, policies)
        except (ModelError, SolveError) as error:
            return error
