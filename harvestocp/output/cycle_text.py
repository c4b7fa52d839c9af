"""A policy that ends in a cycle, as a lead-in and a routine."""

import math
from typing import NamedTuple

import numpy as np

from harvestocp.model.problem import equations_of
from harvestocp.numerics.arrays import TINY
from harvestocp.output.page import shown
from harvestocp.results.arc import Arc, arcs_between
from harvestocp.results.solution_data import SolutionData

_ALIKE = 1e-3  # of its size: a control whose mean gap from the last cycle is less is the same to three figures
_SHARES = (np.arange(2000) + 0.5) / 2000


class Routine(NamedTuple):
    """From `start` on, to three figures, the policy repeats the cycle that begins at `origin`."""

    start: float
    origin: float
    period: float
    seasonal: bool

    def lead_in(self, arcs: list[Arc]) -> list[Arc]:
        return arcs_between(arcs, self.period, 0.0, self.start)

    def cycle(self, arcs: list[Arc]) -> list[Arc]:
        return arcs_between(arcs, self.period, self.origin, self.origin + self.period)

    def heading(self) -> str:
        every = "year" if self.seasonal and math.isclose(self.period, 1) else f"{shown(self.period)} units of time"
        return f"Then every {every}, from t = {shown(self.start)} on" if self.start else f"Every {every}"


def routine_of(solution: SolutionData) -> Routine | None:
    """Seasons are counted from t = 0, and a cycle of free length from one of its switches."""
    if not (period := solution.period):
        return None
    equations, begins = equations_of(solution.problem), float(solution.t[-1]) - period
    seasonal = any("t" in equations.tape.names[node] for node in equations.stated)
    switches = [arc.start for arcs in solution.arcs.values() for arc in arcs if arc.start > begins]
    origin = period * math.ceil(begins / period) if seasonal or not switches else switches[0]
    starts = origin - period * np.arange(round(origin // period) + 1 + seasonal)
    starts = np.maximum(starts[starts > -period * _SHARES[0]], 0.0)
    apart = np.zeros(len(starts), dtype=bool)
    for control in solution.controls.values():
        u = control(starts[:, None] + period * _SHARES)
        apart |= np.abs(u - u[0]).mean(axis=1) > _ALIKE * np.abs(u[0]).max() + TINY
    start = float(starts[apart.argmax() - 1 if apart.any() else -1])
    if not seasonal and switches:
        start = min((arc.start for arcs in solution.arcs.values() for arc in arcs), key=lambda own: abs(own - start))
    return Routine(start, origin, period, seasonal)
