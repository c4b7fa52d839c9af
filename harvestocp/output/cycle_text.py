"""A policy with a cycle, as a lead-in, a routine and any end."""

import math
from typing import NamedTuple

import numpy as np

from harvestocp.model.problem import equations_of
from harvestocp.output.layout.repeats import cycle_gaps, repeat_in
from harvestocp.output.page import shown
from harvestocp.results.arc import Arc, arcs_between
from harvestocp.results.solution_data import SolutionData

_ALIKE = 1e-3  # of its total over a cycle: a control whose gap from the last cycle is less is the same to three figures
_ROUNDING = 1e-9  # of a cycle, or of a control's largest total over one
_SLIVER = 0.05  # of a cycle of free length: a switch so near to an end of the routine is taken for that end


class Routine(NamedTuple):
    """From `start` to `end` the policy repeats the cycle that begins at `origin`; if for ever, to three figures."""

    start: float
    origin: float
    period: float
    seasonal: bool
    first: float  # when the plan begins
    end: float = math.inf
    last: float = math.inf  # when the plan ends
    gap: float = 0.0  # of a finite one: the most by which a control strays in a cycle, as a share of its total

    @property
    def has_lead_in(self) -> bool:
        return self.start > self.first

    @property
    def has_ending(self) -> bool:
        return self.end < self.last

    def ending(self, arcs: list[Arc]) -> list[Arc]:
        return arcs_between(arcs, self.period, self.end, self.last) if self.has_ending else []

    def lead_in(self, arcs: list[Arc]) -> list[Arc]:
        return arcs_between(arcs, self.period, self.first, self.start)

    def cycle(self, arcs: list[Arc]) -> list[Arc]:
        return arcs_between(arcs, self.period, self.origin, self.origin + self.period)

    def heading(self) -> str:
        every = "year" if self.seasonal and math.isclose(self.period, 1) else f"{shown(self.period)} units of time"
        if math.isfinite(self.end):
            percent = max(math.ceil(1000 * self.gap), 1) / 10
            span = f"from t = {shown(self.start)} to {shown(self.end)} (to within {percent:g}%)"
            return f"{'Then every' if self.has_lead_in else 'Every'} {every}, {span}"
        return f"Then every {every}, from t = {shown(self.start)} on" if self.has_lead_in else f"Every {every}"


def routine_of(solution: SolutionData) -> Routine | None:
    """Seasons are counted from t = 0, and a cycle of free length from one of its switches."""
    equations = equations_of(solution.problem)
    seasonal = any("t" in equations.tape.names[node] for node in equations.stated)
    if not (period := solution.period):
        return _in_the_middle(solution, seasonal) if math.isfinite(solution.horizon) else None
    begins = float(solution.t[-1]) - period
    switches = [arc.start for arcs in solution.arcs.values() for arc in arcs if arc.start > begins]
    origin = period * math.ceil(begins / period) if seasonal or not switches else switches[0]
    first = solution.problem.start
    starts = origin - period * np.arange(round((origin - first) // period) + 1 + seasonal)
    starts = np.maximum(starts[starts > first - period * _ROUNDING], first)
    gaps, totals = np.array([cycle_gaps(solution, float(own), origin, period) for own in starts]).transpose(1, 0, 2)
    apart = (gaps > _ALIKE * totals[0] + _ROUNDING * totals.max(axis=0)).any(axis=1)
    start = float(starts[apart.argmax() - 1 if apart.any() else -1])
    if not seasonal and switches:
        start = min((arc.start for arcs in solution.arcs.values() for arc in arcs), key=lambda own: abs(own - start))
    return Routine(start, origin, period, seasonal, first)


def _in_the_middle(solution: SolutionData, seasonal: bool) -> Routine | None:
    if not (found := repeat_in(solution, seasonal)):
        return None
    switches = [solution._end, *(arc.start for arcs in solution.arcs.values() for arc in arcs)]

    def at_a_switch(time: float) -> float:
        nearest = min(switches, key=lambda own: abs(own - time))
        return nearest if not seasonal and abs(nearest - time) < _SLIVER * found.period else time

    start, end = at_a_switch(found.start), at_a_switch(found.end)
    return Routine(start, found.origin, found.period, seasonal, solution.problem.start, end, solution._end, found.gap)
