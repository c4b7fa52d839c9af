"""The times at which a model switches by the calendar alone, such as the ends of a closed season."""

import casadi as ca
import numpy as np

from harvestocp.model.numbers import Numbers
from harvestocp.numerics.arrays import Array
from harvestocp.numerics.discontinuities import find_jumps
from harvestocp.numerics.intervals import Enclosure
from harvestocp.numerics.kernel import SX, column
from harvestocp.pontryagin.control_system import ControlSystem

_SAMPLES = 2**16 + 7  # off the round numbers at which seasons tend to turn
_MOST_BREAKPOINTS = 5000  # more would not fit a mesh
_TO_THE_LAST_BIT = 1e-20  # of the span, so that an early date is as sharp as a late one
_BRIEFEST = 1e-9  # of the span: a season that is shorter is one moment
_FIRST_CELLS = 2**10 + 7  # of the search for brief seasons, which any number of cells would find
_SLIVER = 0.3  # of its interval: an edge this near to a date gives way to it


def breakpoints(system: ControlSystem, numbers: Numbers, start: float, end: float) -> Array:
    """Every time strictly between `start` and `end` at which a condition on t changes its answer."""
    if not system.time_switches:
        return np.zeros(0)
    key = ("breaks", numbers.parameters.tobytes(), start, end)
    if system.last_breakpoints[0] != key:
        system.last_breakpoints = key, _locate(system, numbers, start, end)
    return system.last_breakpoints[1]


def _locate(system: ControlSystem, numbers: Numbers, start: float, end: float) -> Array:
    equations = system.equations
    nodes = equations.tape.nodes
    parameters = dict(zip(equations.parameters, numbers.parameters))

    def answers(times: Array) -> Array:
        results = equations.tape.evaluate(parameters | {"t": times})
        rows = []
        for index in system.time_switches:
            args = [results[arg] for arg in nodes[index].args]
            margin = args[0] - args[1] if len(args) == 2 else args[0]
            rows.append(np.floor(margin) if nodes[index].op == "floor" else margin > 0)
        return np.nan_to_num(np.array(rows, dtype=float))

    def turns(before: Array, after: Array) -> Array:
        changed = (answers(before) != answers(after)).any(axis=0)
        # A condition that turns without end, such as one on sin(1/t), would double the work at each halving.
        return np.asarray(changed & (np.cumsum(changed) <= _SAMPLES))

    samples = np.union1d(np.linspace(start, end, _SAMPLES), _brief_seasons(system, numbers, start, end))
    return find_jumps(turns, samples, _TO_THE_LAST_BIT)[:_MOST_BREAKPOINTS]


def margins(system: ControlSystem) -> list[SX]:
    """For each condition on t, what changes its sign when that turns; for a floor, what passes a whole number."""
    nodes, tape = system.terms().nodes, system.equations.tape
    sides = [[nodes[place] for place in tape.nodes[index].args] for index in system.time_switches]
    return [own[0] - own[1] if len(own) == 2 else own[0] for own in sides]


def _brief_seasons(system: ControlSystem, numbers: Numbers, start: float, end: float) -> Array:
    """Times just after each possible turn of a condition that could turn and turn back between two samples."""

    def build() -> Enclosure | None:
        ops = [system.equations.tape.nodes[index].op for index in system.time_switches]
        curved = [
            ca.sin(np.pi * own) if op == "floor" else own
            for op, own in zip(ops, margins(system))
            if not (own.is_smooth() and ca.is_linear(own, system.t))
        ]
        return Enclosure([system.t, system.p], column(curved)) if curved else None

    def may_turn(before: Array, after: Array) -> Array:
        assert enclosure
        low, high = enclosure([(before, after), *((value, value) for value in numbers.parameters)])
        straddles = ((low < 0) & (high > 0)).any(axis=0)
        return np.asarray(straddles & (np.cumsum(straddles) <= _MOST_BREAKPOINTS))

    enclosure = system.once("brief seasons", build)
    return find_jumps(may_turn, np.linspace(start, end, _FIRST_CELLS), _BRIEFEST) if enclosure else np.zeros(0)


def with_breakpoints(edges: Array, times: Array, sliver: float | None = None) -> Array:
    """A mesh that has the given times among its edges, and no sliver beside them: by default, by its own widths."""
    if not len(times):
        return edges
    widths = np.diff(edges)
    room = _SLIVER * np.minimum(widths[:-1], widths[1:]) if sliver is None else sliver
    place = np.searchsorted(times, edges[1:-1])
    nearest = np.minimum(*(np.abs(edges[1:-1] - times[np.clip(place - side, 0, len(times) - 1)]) for side in (0, 1)))
    return np.unique(np.concatenate([edges[[0, -1]], edges[1:-1][nearest > room], times]))
