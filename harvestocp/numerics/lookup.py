"""A step function as one operation of a CasADi expression, whatever its number of steps."""

from typing import Any

import casadi as ca
import numpy as np

from harvestocp.numerics.arrays import TINY, Array

_WHOLE = 2.0**300  # makes a whole number of any value that a model means, and changes none of its digits


class Lookup:
    """It takes the values `between` before, between and after the rising `edges`, and the values `on` at them.

    The operation has two results: the value, and a count that rises wherever that may change.
    """

    def __init__(self, edges: Array, between: Array, on: Array) -> None:
        # No number lies on the ramps of this broken line.
        beside = np.maximum(np.spacing(np.abs(edges)), TINY)
        grid = np.column_stack([edges - beside, edges, edges + beside]).ravel()
        values = np.column_stack([between[:-1], on, between[1:]]).ravel()
        counts = (2 * np.arange(len(edges))[:, None] + [0, 1, 2]).ravel()
        options = {"lookup_mode": ["binary"], "is_diff_in": [False], "is_diff_out": [False], "never_inline": True}
        self._line = ca.interpolant("lookup", "linear", [grid], np.column_stack([values, counts]).ravel(), options)
        self._ends, self._range = grid[[0, -1]].tolist(), (float(values.min()), float(values.max()))

    def __call__(self, at: Any) -> Any:
        # CasADi 3.8 gets the forward derivative of a call that has none wrong, but that of a floor is zero whatever it
        # is given. Nor does it see that such a call depends on its argument: a condition that never holds shows it.
        at = _clipped(at, *self._ends)
        whole = ca.floor(self._line(at)[0] * _WHOLE + (at > self._ends[1]))
        return _clipped(whole / _WHOLE, *self._range)


def _clipped(value: Any, lowest: float, highest: float) -> Any:
    return ca.fmin(ca.fmax(value, lowest), highest)


def bounds(line: Any, low: Any, high: Any) -> tuple[Array, Array]:
    """Of a lookup's operation over ranges: its value where a range lies within one step, and otherwise none."""
    one, other = (line(np.reshape(side, (1, -1))).full().reshape(2, *np.shape(side)) for side in (low, high))
    within = np.round(one[1]) == np.round(other[1])
    return np.where(within, one[0], -np.inf), np.where(within, one[0], np.inf)
