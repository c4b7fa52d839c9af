"""The members of a solution, which is all that text, plots and files need of it."""

from collections.abc import Mapping
from dataclasses import dataclass

from harvestocp.model.problem import Problem
from harvestocp.numerics.arrays import Array
from harvestocp.results.arc import Arc
from harvestocp.results.certificate import Certificate
from harvestocp.results.curves import Curve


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

    @property
    def period(self) -> float | None:
        """The length of the cycle that an endless policy ends in: the last stretch of `t` repeats for ever."""
        return next(iter(self.states.values()))._pieces.period or None
