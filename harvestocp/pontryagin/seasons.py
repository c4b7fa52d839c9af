"""The times at which a model switches by the calendar alone, such as the ends of a closed season."""

from typing import NamedTuple

import casadi as ca
import numpy as np

from harvestocp.model.numbers import Numbers
from harvestocp.numerics.arrays import Array
from harvestocp.numerics.discontinuities import APART, find_jumps
from harvestocp.numerics.intervals import Enclosure
from harvestocp.numerics.kernel import SX, Kernel, column
from harvestocp.pontryagin.control_system import ControlSystem

_SAMPLES = 2**16 + 7  # off the round numbers at which seasons tend to turn
_MOST_BREAKPOINTS = 5000  # more would not fit a mesh
_TO_THE_LAST_BIT = 1e-20  # of the span, so that an early date is as sharp as a late one
_BRIEFEST = 1e-9  # of the span: a season that is shorter is one moment
_FIRST_CELLS = 2**10 + 7  # of the search for brief seasons, which any number of cells would find
_SLIVER = 0.3  # of its interval: an edge this near to a date gives way to it
_BESIDE = 1e-14  # of a date that is known but for rounding: it lies within this
_REMEMBERED = 5  # earlier searches that are kept
_WIDER = 100  # times a span: a search of a wider one would merge dates that this one tells apart


class _Dates(NamedTuple):
    key: bytes
    start: float
    end: float
    times: Array


class Turns(NamedTuple):
    """For each date: which moving condition turns, at what level of its margin, and how fast that moves then.

    `follows` says which parameters move the date, and `slopes` by how much.
    """

    switch: Array
    level: Array
    speed: Array
    slopes: Array
    follows: Array


def breakpoints(system: ControlSystem, numbers: Numbers, start: float, end: float) -> Array:
    """Every time strictly between `start` and `end` at which a condition on t changes its answer."""
    if not system.time_switches:
        return np.zeros(0)
    fixed, hair = system.staircases.calendar, APART * (end - start)
    times = np.union1d(fixed, _moving(system, numbers, start, end)) if system.moving_switches else fixed
    times = times[times.searchsorted(start + hair, "right") : times.searchsorted(end - hair)]
    return np.asarray(times[np.diff(times, prepend=start) > hair])


def _moving(system: ControlSystem, numbers: Numbers, start: float, end: float) -> Array:
    """The dates that must be searched for, with perhaps some outside the span."""
    timing = system.once("timing", lambda: np.array(system.equations.parameters_in(system.moving_switches), dtype=bool))
    known = system.once("known dates", list[_Dates])
    key = numbers.parameters[timing].tobytes()
    for own in known:
        covers = own.start <= start and end <= own.end and own.end - own.start <= _WIDER * (end - start)
        if own.key == key and (own[1:3] == (start, end) or (covers and len(own.times) < _MOST_BREAKPOINTS)):
            return own.times
    known[:] = _Dates(key, start, end, _locate(system, numbers, start, end)), *known[:_REMEMBERED]
    return known[0].times


def _locate(system: ControlSystem, numbers: Numbers, start: float, end: float) -> Array:
    kernel = system.once("answers", lambda: _answers(system))

    def turns(before: Array, after: Array) -> Array:
        one, other = np.split(kernel(np.append(before, after)[:, None], numbers.parameters)["answers"][:, 0], 2)
        # A condition that turns without end, such as one on sin(1/t), would double the work at each halving.
        return np.asarray((one != other) & (np.cumsum(one != other) <= _SAMPLES))

    plain, curved = system.once("kinds of date", lambda: _kinds(system))
    found = plain(0.0, numbers.parameters)
    roots = -found["margins"][0] / found["slopes"][0]
    samples = np.outer(roots[(roots > start) & (roots < end)], [1 - _BESIDE, 1 + _BESIDE]).ravel()
    if len(roots) < len(system.moving_switches):
        samples = np.append(samples, np.linspace(start, end, _SAMPLES))
    samples = np.append(samples, _brief_seasons(curved, numbers, start, end) if curved else [])
    samples = np.union1d(np.clip(samples, start, end), [start, end])
    return find_jumps(turns, samples, _TO_THE_LAST_BIT)[:_MOST_BREAKPOINTS]


def _answers(system: ControlSystem) -> Kernel:
    """One number that changes whenever a condition on t does: the sum of their answers, with random weights."""
    ops = [system.equations.tape.nodes[index].op for index in system.moving_switches]
    answers = column([ca.floor(own) if op == "floor" else own > 0 for op, own in zip(ops, margins(system))])
    weights = np.random.default_rng(0).uniform(1, 2, len(ops))
    return Kernel([system.t, system.p], answers=ca.dot(weights, ca.if_else(ca.fabs(answers) < np.inf, answers, 0)))


def margins(system: ControlSystem) -> list[SX]:
    """For each moving condition, what changes its sign when that turns; for a floor, what passes a whole number."""
    nodes, tape = system.terms().nodes, system.equations.tape
    sides = [[nodes[place] for place in tape.nodes[index].args] for index in system.moving_switches]
    return [own[0] - own[1] if len(own) == 2 else own[0] for own in sides]


def turns_at(system: ControlSystem, numbers: Numbers, dates: Array, hair: float) -> Turns:
    """A date that is further than the `hair` from where any moving condition turns is a fixed one."""
    shape, each = (len(dates), len(numbers.parameters)), np.arange(len(dates))
    turns = Turns(0 * each, np.zeros(len(dates)), np.ones(len(dates)), np.zeros(shape), np.zeros(shape, dtype=bool))
    if not (len(dates) and system.moving_switches):
        return turns
    kernel = system.once("turns", lambda: _turning(system))
    found, (switches, parameters) = kernel.entries(dates[:, None], numbers.parameters), kernel.pattern("by_parameter")
    with np.errstate(all="ignore"):
        away = np.nan_to_num(np.abs((found["margins"] - found["levels"]) / found["by_time"]), nan=np.inf)
    turning = away.argmin(axis=1)
    date, entry = np.nonzero((turning[:, None] == switches) & (away[each, turning, None] < hair))
    turns.slopes[date, parameters[entry]] = -found["by_parameter"][date, entry] / found["by_time"][date, turning[date]]
    turns.follows[date, parameters[entry]] = True
    return turns._replace(switch=turning, level=found["levels"][each, turning], speed=found["by_time"][each, turning])


def _turning(system: ControlSystem) -> Kernel:
    ops, own = [system.equations.tape.nodes[index].op for index in system.moving_switches], margins(system)
    return Kernel(
        [system.t, system.p],
        margins=column(own),
        levels=column([ca.floor(margin + 0.5) if op == "floor" else 0 for op, margin in zip(ops, own)]),
        by_time=ca.jacobian(column(own), system.t),
        by_parameter=[ca.jacobian(column(own), system.p)],
    )


def _kinds(system: ControlSystem) -> tuple[Kernel, Enclosure | None]:
    """The margins of conditions such as t > a, which turn once, with their slopes; and bounds on curved margins."""
    plain, curved = [], []
    for index, own in zip(system.moving_switches, margins(system)):
        repeats = system.equations.tape.nodes[index].op == "floor"
        if not (own.is_smooth() and ca.is_linear(own, system.t)):
            curved.append(ca.sin(np.pi * own) if repeats else own)
        elif not repeats:
            plain.append(own)
    inputs, straight = [system.t, system.p], column(plain)
    kernel = Kernel(inputs, margins=straight, slopes=ca.jacobian(straight, system.t))
    return kernel, Enclosure(inputs, column(curved)) if curved else None


def _brief_seasons(curved: Enclosure, numbers: Numbers, start: float, end: float) -> Array:
    """Times just after each possible turn of a condition that could turn and turn back between two samples."""

    def may_turn(before: Array, after: Array) -> Array:
        low, high = curved([(before, after), *((value, value) for value in numbers.parameters)])
        straddles = ((low < 0) & (high > 0)).any(axis=0)
        return np.asarray(straddles & (np.cumsum(straddles) <= _MOST_BREAKPOINTS))

    return find_jumps(may_turn, np.linspace(start, end, _FIRST_CELLS), _BRIEFEST)


def with_breakpoints(edges: Array, times: Array, sliver: float | None = None) -> Array:
    """A mesh that has the given times among its edges, and no sliver beside them: by default, by its own widths."""
    if not len(times):
        return edges
    widths = np.diff(edges)
    room = _SLIVER * np.minimum(widths[:-1], widths[1:]) if sliver is None else sliver
    place = np.searchsorted(times, edges[1:-1])
    nearest = np.minimum(*(np.abs(edges[1:-1] - times[np.clip(place - side, 0, len(times) - 1)]) for side in (0, 1)))
    return np.unique(np.concatenate([edges[[0, -1]], edges[1:-1][nearest > room], times]))
