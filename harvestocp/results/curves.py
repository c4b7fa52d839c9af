"""Functions of time, as the user meets them."""

import functools
import math
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, overload

import numpy as np

from harvestocp.errors import ModelError, suggest
from harvestocp.model.problem import Problem, equations_of, numbers_of
from harvestocp.numerics.arrays import Array
from harvestocp.numerics.piecewise import SAME_MOMENT, Piecewise, extreme_times

_LEEWAY = 1e-9  # of the horizon: a time computed by the user may be off by rounding
LAST_BITS = 4  # by which a date may be off through rounding
_SLIVER = 1e-3  # of a stretch: however short that is, no more is taken for the rounding of its ends


class Course(NamedTuple):
    """The values of a quantity over a stretch of time."""

    first: float
    last: float
    least: float
    greatest: float


@dataclass(frozen=True, eq=False, repr=False)
class Curve:
    """One quantity as a function of time, accurate between the points of the grid.

    Solutions and simulations make these. At a jump a curve gives the value after.

    Parameters
    ----------
    t : float or array_like
        What it is called with: one time, or many.

    Returns
    -------
    float or numpy.ndarray
        Of the same shape as `t`.

    Raises
    ------
    ModelError
        If a time is outside the horizon.

    Examples
    --------
    >>> import harvestocp as ho
    >>> stock = ho.solve_ocp(ho.load("schaefer")).states["x"]
    >>> round(stock(0), 6), stock([5, 10]).round(2).tolist()
    (70.0, [47.22, 47.22])
    """

    _pieces: Piecewise
    _logarithm: bool = False
    _lower: float = -math.inf
    _upper: float = math.inf
    _start: float = 0.0  # on the calendar; the pieces count from it

    @overload
    def __call__(self, t: float) -> float: ...

    @overload
    def __call__(self, t: Array | Sequence[float]) -> Array: ...

    def __call__(self, t: float | Array | Sequence[float]) -> float | Array:
        dates, edges = np.asarray(t, dtype=float), self._pieces.edges
        times, end = self._elapsed(dates), math.inf if self._pieces.drift is not None else float(edges[-1])
        hair = max(_LEEWAY * edges[-1], np.spacing(abs(self._start)))
        if (outside := ~((times >= -hair) & (times <= end + hair))).any():
            raise ModelError(
                f"t = {dates[outside].flat[0]:g} is outside the horizon, which runs from {self._start:.10g} to "
                f"{self._start + end:.10g}."
            )
        values = self._after(times.ravel())
        return values.reshape(dates.shape) if dates.ndim else float(values[0])

    def _after(self, elapsed: Array) -> Array:
        values = self._pieces(elapsed)[:, 0]
        return np.asarray(np.clip(np.exp(values) if self._logarithm else values, self._lower, self._upper))

    def _course(self, start: float, end: float) -> Course:
        """Between two finite dates. At a jump on either, only the side within counts."""
        whole = replace(self, _pieces=self._pieces.reaching(end - self._start))
        edges, first, last = whole._pieces.edges, start - self._start, max(start, end) - self._start
        # Controls that switch together do so a hair apart on the mesh, and dates are rounded.
        hair = min(SAME_MOMENT * edges[-1], _SLIVER * (last - first)) + LAST_BITS * np.spacing(abs(end))
        first = max(edges[np.abs(edges - first) <= hair], default=first)
        last = max(first, min(edges[np.abs(edges - last) <= hair], default=last))
        edges = np.concatenate([[first], edges[(edges > first) & (edges < last)], [last]])
        times = [first, max(first, np.nextafter(last, -np.inf)), *extreme_times(whole._after, edges)]
        return Course(*whole._after(np.array(times)).tolist())

    def _elapsed(self, dates: Array) -> Array:
        """Since the start. Rounding must not carry the first day of a period back into the one before."""
        reached, times = self._earliest.searchsorted(dates, "right"), dates - self._start
        return np.where(reached > 0, np.maximum(times, self._pieces.edges[reached]), times)

    @functools.cached_property
    def _earliest(self) -> Array:
        """The least date that stands for each edge but the first. A range of dates rounds once more with each step."""
        edges, size = self._pieces.edges[1:], abs(self._start)
        drift = np.arange(len(edges)) * np.spacing(size) / 2
        return np.asarray(edges + self._start - LAST_BITS * np.spacing(size + edges) - drift)

    def __repr__(self) -> str:
        return f"<function of time, {self(self._start):.6g} at t = {self._start:.10g}>"


class Named(dict[str, Any]):
    """A dict whose KeyError says what was probably meant."""

    def __missing__(self, name: str) -> Any:
        raise KeyError(f"there is no '{name}'. {suggest(str(name), self)}")


def curves_of(pieces: Piecewise, names: Iterable[str], start: float = 0.0, **each: Array) -> Named:
    """One curve for each name, from the columns in order. Keywords give each one's other fields."""
    curves = Named()
    for index, name in enumerate(names):
        fields = {f"_{key}": values[index].item() for key, values in each.items()}
        curves[name] = Curve(pieces.columns(slice(index, index + 1)), _start=start, **fields)
    return curves


def table_of(problem: Problem, times: Any, **groups: Mapping[str, Curve]) -> dict[str, Array]:
    """Columns under the curves' names; those of any group but states and controls carry the group's name in front."""
    columns = {"t": np.atleast_1d(np.asarray(times, dtype=float))}
    for group, curves in groups.items():
        for name, curve in curves.items():
            heading = name if group in ("states", "controls") else f"{group}_{name}"
            columns[free_heading(heading, columns)] = curve(columns["t"])
    for name, values in series_at(problem, columns["t"], groups["states"]).items():
        columns[free_heading(name, columns)] = values
    if problem.harvest is not None:
        harvest, _ = flows(problem, columns["t"], groups["states"], groups["controls"])
        columns[free_heading("harvest", columns)] = harvest
    return columns


def _past_jumps(states: Mapping[str, Curve], dates: Array) -> Array:
    """The time since the start, for formulas. Their own dates may be rounded otherwise than the curves' edges."""
    curve = next(iter(states.values()))
    times = curve._elapsed(dates)
    return np.asarray(times + LAST_BITS * np.spacing(abs(curve._start) + times) * (times < curve._pieces.edges[-1]))


def series_at(problem: Problem, times: Array, states: Mapping[str, Curve]) -> dict[str, Array]:
    found = {}
    for name, own in problem.series.items():
        if own.between == "steps":
            steps = (np.array(own.times[1:]) - problem.start).searchsorted(_past_jumps(states, times), "right")
            found[name] = np.array(own.values)[steps]
        else:
            found[name] = np.interp(times, own.times, own.values)
    return found


def flows(problem: Problem, times: Array, states: Mapping[str, Curve], controls: Mapping[str, Curve]) -> list[Array]:
    """The harvest, which the problem must have, and the undiscounted payoff."""
    equations = equations_of(problem)
    values = {name: curve(times) for name, curve in (*states.items(), *controls.items())}
    values["t"] = _past_jumps(states, times)
    wanted = equations.slots["objective", "harvest"], equations.payoff
    found = equations.tape.evaluate(values | dict(zip(equations.parameters, numbers_of(problem).parameters)), wanted)
    return [found[node] + np.zeros(times.shape) for node in wanted]


def courses_of(
    problem: Problem, grid: Array, states: Mapping[str, Curve], controls: Mapping[str, Curve]
) -> dict[str, Course]:
    """Over the whole grid, under the headings of `table_of`."""
    start, end = grid[[0, -1]].tolist()
    curves = {**states, **controls}
    found = {name: curve._course(start, end) for name, curve in curves.items()}
    others: list[tuple[str, Callable[[Array], Array]]] = [
        (name, functools.partial(lambda own, t: series_at(problem, t, states)[own], name)) for name in problem.series
    ]
    if problem.harvest is not None:
        others.append(("harvest", lambda t: flows(problem, t, states, controls)[0]))
    edges = with_records(problem, grid)
    for name, function in others:
        times = np.array([start, end, *extreme_times(function, edges)])
        found[free_heading(name, found)] = Course(*function(times).tolist())
    return found


def with_records(problem: Problem, grid: Array) -> Array:
    """The grid, and the times within it at which a series may turn or jump."""
    times = np.concatenate([grid, *(own.times for own in problem.series.values())])
    return np.unique(np.clip(times, grid[0], grid[-1]))


def free_heading(heading: str, taken: Container[str]) -> str:
    """A column of ours must not replace one that has a user's name."""
    while heading in taken:
        heading += "_"
    return heading
