"""The times at which a model switches by the calendar alone, such as the ends of a closed season."""

import numpy as np

from harvestocp.model.numbers import Array, Numbers
from harvestocp.pontryagin.system import System

_SAMPLES = 2**16 + 7  # off the round numbers at which seasons tend to turn
_MOST_BREAKS = 5000


def breaks(system: System, numbers: Numbers, start: float, end: float) -> Array:
    """Every time strictly between `start` and `end` at which a condition on t changes its answer."""
    if not system.time_switches:
        return np.zeros(0)
    key = ("breaks", numbers.parameters.tobytes(), start, end)
    if system.last_breaks[0] != key:
        system.last_breaks = key, _locate(system, numbers, start, end)
    return system.last_breaks[1]


def _locate(system: System, numbers: Numbers, start: float, end: float) -> Array:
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

    times = np.linspace(start, end, _SAMPLES)
    seen = answers(times)
    switch, index = np.nonzero(seen[:, 1:] != seen[:, :-1])
    before, after, first = times[index], times[index + 1], seen[switch, index]
    for _ in range(50):
        middle = (before + after) / 2
        same = answers(middle)[switch, np.arange(len(switch))] == first
        before, after = np.where(same, middle, before), np.where(same, after, middle)
    found, apart = np.sort(after), 1e-10 * (end - start)
    found = found[(np.diff(found, prepend=start) > apart) & (found < end - apart)]
    return np.asarray(found[:_MOST_BREAKS])


def with_breaks(edges: Array, times: Array) -> Array:
    """A mesh that has the given times among its edges, and no sliver beside them."""
    if not len(times):
        return edges
    widths = np.diff(edges)
    room = 0.3 * np.minimum(widths[:-1], widths[1:])
    place = np.searchsorted(times, edges[1:-1])
    nearest = np.minimum(*(np.abs(edges[1:-1] - times[np.clip(place - side, 0, len(times) - 1)]) for side in (0, 1)))
    return np.unique(np.concatenate([edges[[0, -1]], edges[1:-1][nearest > room], times]))
