"""A solution on the problem's calendar, as the user has it; and in the time since the start, as solvers do."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from harvestocp.numerics.arrays import Array
from harvestocp.results.arc import Arc
from harvestocp.results.curves import LAST_BITS, Named
from harvestocp.results.solution_data import CURVES, SolutionData

Answer = TypeVar("Answer", bound=SolutionData)


def on_calendar(solution: Answer) -> Answer:
    start = solution.problem.start
    return _retimed(solution, start, lambda times: times + start) if start else solution


def since_start(solution: Answer) -> Answer:
    """Each time of the grid comes back to the last bit, as its curves hold it."""
    curve = next(iter(solution.states.values()))
    edges, start = curve._pieces.edges, curve._start

    def elapsed(times: Array) -> Array:
        nearest = edges[((edges[1:] + edges[:-1]) / 2).searchsorted(times - start)]
        return np.where(
            np.abs(nearest + start - times) <= LAST_BITS * np.spacing(abs(start) + nearest), nearest, times - start
        )

    return _retimed(solution, 0.0, elapsed) if start else solution


def _retimed(solution: Answer, start: float, moved: Callable[[Array], Array]) -> Answer:
    curves: dict[str, Any] = {
        group: Named({name: dataclasses.replace(own, _start=start) for name, own in getattr(solution, group).items()})
        for group in CURVES
    }
    arcs = Named()
    for name, own in solution.arcs.items():
        times = moved(np.array([(arc.start, arc.end) for arc in own])).tolist()
        arcs[name] = [Arc(arc.kind, *ends) for arc, ends in zip(own, times)]
    return dataclasses.replace(solution, t=moved(solution.t), arcs=arcs, **curves)
