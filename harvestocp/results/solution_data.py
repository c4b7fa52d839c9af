"""The members of a solution, which is all that text, plots and files need of it."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field

from harvestocp.model.problem import Problem, settled
from harvestocp.numerics.arrays import Array
from harvestocp.results.arc import Arc
from harvestocp.results.certificate import Certificate
from harvestocp.results.curves import Curve, Named

CURVES = ("states", "controls", "costates", "switching")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SolutionData:
    """`Solution` documents the members, and adds the methods."""

    problem: Problem
    method: str
    objective: float
    horizon: float
    t: Array
    states: Mapping[str, Curve]
    controls: Mapping[str, Curve]
    costates: Mapping[str, Curve]
    switching: Mapping[str, Curve]
    arcs: Mapping[str, list[Arc]]
    certificate: Certificate
    local_optima: list[float]
    sensitivities: Mapping[str, float]
    notes: tuple[str, ...] = ()
    evidence: str = ""
    choices: Mapping[str, float] = field(default_factory=Named)
    unrestricted_objective: float | None = None

    @property
    def _end(self) -> float:
        """When the plan ends, on its calendar."""
        return self.problem.start + self.horizon

    @functools.cached_property
    def _settled(self) -> Problem:
        """The problem with what was chosen put in."""
        return settled(self.problem, self.choices, self.horizon)

    @property
    def period(self) -> float | None:
        """The length of the cycle that an endless policy ends in: the last stretch of `t` repeats for ever."""
        return next(iter(self.states.values()))._pieces.period or None
