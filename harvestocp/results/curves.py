"""Functions of time, as the user meets them."""

import math
from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, overload

import numpy as np

from harvestocp.errors import ModelError, suggest
from harvestocp.model.problem import Problem, equations_of, numbers_of
from harvestocp.numerics.arrays import Array
from harvestocp.numerics.piecewise import Piecewise

_LEEWAY = 1e-9  # of the horizon: a time computed by the user may be off by rounding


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

    @overload
    def __call__(self, t: float) -> float: ...

    @overload
    def __call__(self, t: Array | Sequence[float]) -> Array: ...

    def __call__(self, t: float | Array | Sequence[float]) -> float | Array:
        times = np.asarray(t, dtype=float)
        end = math.inf if self._pieces.drift is not None else float(self._pieces.edges[-1])
        hair = _LEEWAY * self._pieces.edges[-1]
        outside = ~((times >= -hair) & (times <= end + hair))
        if outside.any():
            raise ModelError(f"t = {times[outside].flat[0]:g} is outside the horizon, which runs from 0 to {end:.10g}.")
        values = self._pieces(times.ravel())[:, 0]
        values = np.clip(np.exp(values) if self._logarithm else values, self._lower, self._upper)
        return values.reshape(times.shape) if times.ndim else float(values[0])

    def __repr__(self) -> str:
        return f"<function of time, {self(0):.6g} at t = 0>"


class Named(dict[str, Any]):
    """A dict whose KeyError says what was probably meant."""

    def __missing__(self, name: str) -> Any:
        raise KeyError(f"there is no '{name}'. {suggest(str(name), self)}")


def curves_of(pieces: Piecewise, names: Iterable[str], **each: Array) -> Named:
    """One curve for each name, from the columns in order. Keywords give each one's other fields."""
    curves = Named()
    for index, name in enumerate(names):
        fields = {f"_{key}": values[index].item() for key, values in each.items()}
        curves[name] = Curve(pieces.columns(slice(index, index + 1)), **fields)
    return curves


def table_of(problem: Problem, times: Any, **groups: Mapping[str, Curve]) -> dict[str, Array]:
    """Columns under the curves' names; those of any group but states and controls carry the group's name in front."""
    columns = {"t": np.atleast_1d(np.asarray(times, dtype=float))}
    for group, curves in groups.items():
        for name, curve in curves.items():
            heading = name if group in ("states", "controls") else f"{group}_{name}"
            columns[free_heading(heading, columns)] = curve(columns["t"])
    if problem.harvest is not None:
        columns[free_heading("harvest", columns)] = flows(problem, columns["t"], groups["states"], groups["controls"])[
            0
        ]
    return columns


def flows(problem: Problem, times: Array, states: Mapping[str, Curve], controls: Mapping[str, Curve]) -> list[Array]:
    """The harvest, which the problem must have, and the undiscounted payoff."""
    equations = equations_of(problem)
    values = {name: curve(times) for name, curve in (*states.items(), *controls.items())} | {"t": times}
    wanted = equations.slots["objective", "harvest"], equations.payoff
    found = equations.tape.evaluate(values | dict(zip(problem.parameters, numbers_of(problem).parameters)), wanted)
    return [found[node] + np.zeros(times.shape) for node in wanted]


def free_heading(heading: str, taken: Container[str]) -> str:
    """A column of ours must not replace one that has a user's name."""
    while heading in taken:
        heading += "_"
    return heading
