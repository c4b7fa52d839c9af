"""A policy that ends in a cycle, as a lead-in and a routine."""

import math
from typing import NamedTuple

import numpy as np

from harvestocp.model.problem import equations_of
from harvestocp.numerics.arrays import Array
from harvestocp.numerics.piecewise import times_in
from harvestocp.numerics.polynomials import gauss
from harvestocp.output.page import shown
from harvestocp.results.arc import Arc, arcs_between
from harvestocp.results.solution_data import SolutionData

_ALIKE = 1e-3  # of its total over a cycle: a control whose gap from the last cycle is less is the same to three figures
_ROUNDING = 1e-9  # of a cycle, or of a control's largest total over one


class Routine(NamedTuple):
    """From `start` on, to three figures, the policy repeats the cycle that begins at `origin`."""

    start: float
    origin: float
    period: float
    seasonal: bool
    first: float  # when the plan begins

    @property
    def has_lead_in(self) -> bool:
        return self.start > self.first

    def lead_in(self, arcs: list[Arc]) -> list[Arc]:
        return arcs_between(arcs, self.period, self.first, self.start)

    def cycle(self, arcs: list[Arc]) -> list[Arc]:
        return arcs_between(arcs, self.period, self.origin, self.origin + self.period)

    def heading(self) -> str:
        every = "year" if self.seasonal and math.isclose(self.period, 1) else f"{shown(self.period)} units of time"
        return f"Then every {every}, from t = {shown(self.start)} on" if self.has_lead_in else f"Every {every}"


def routine_of(solution: SolutionData) -> Routine | None:
    """Seasons are counted from t = 0, and a cycle of free length from one of its switches."""
    if not (period := solution.period):
        return None
    equations, begins = equations_of(solution.problem), float(solution.t[-1]) - period
    seasonal = any("t" in equations.tape.names[node] for node in equations.stated)
    switches = [arc.start for arcs in solution.arcs.values() for arc in arcs if arc.start > begins]
    origin = period * math.ceil(begins / period) if seasonal or not switches else switches[0]
    first = solution.problem.start
    starts = origin - period * np.arange(round((origin - first) // period) + 1 + seasonal)
    starts = np.maximum(starts[starts > first - period * _ROUNDING], first)
    gaps, totals = np.array([_gaps(solution, float(own), origin, period) for own in starts]).transpose(1, 0, 2)
    apart = (gaps > _ALIKE * totals[0] + _ROUNDING * totals.max(axis=0)).any(axis=1)
    start = float(starts[apart.argmax() - 1 if apart.any() else -1])
    if not seasonal and switches:
        start = min((arc.start for arcs in solution.arcs.values() for arc in arcs), key=lambda own: abs(own - start))
    return Routine(start, origin, period, seasonal, first)


def _gaps(solution: SolutionData, start: float, origin: float, period: float) -> Array:
    """Of each control over a cycle from `start`: its whole gap from the cycle at `origin`, and its total.

    They are summed between the grid times of both, so that the shortest pulse counts.
    """
    t, (nodes, weights) = solution.t, gauss(3)
    turns = [(t[(t > own - period) & (t < own + period)] - own) % period for own in (start, origin)]
    edges = np.unique([0.0, period, *turns[0], *turns[1]])
    times, widths = times_in(edges, nodes).ravel(), np.outer(np.diff(edges), weights).ravel()
    now, last = (np.array([u(own + times) for u in solution.controls.values()]) for own in (start, origin))
    return np.asarray(np.abs([now - last, now]) @ widths)
