"""Interval arithmetic: bounds on a CasADi expression over whole boxes, where samples could miss something."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca
import numpy as np

from harvestocp.numerics import lookup
from harvestocp.numerics.arrays import Array
from harvestocp.numerics.kernel import SX, column
from harvestocp.numerics.vectorization import instructions

Range = tuple[Any, Any]
_ANYTHING: Range = (-np.inf, np.inf)


class Enclosure:
    """The bounds may be too wide, but are never too narrow by more than rounding."""

    def __init__(self, inputs: Sequence[SX], outputs: SX) -> None:
        function = ca.Function("enclosure", [column(inputs)], [ca.densify(ca.vec(outputs))])
        self._size = outputs.numel()
        self._steps = instructions(function)

    def __call__(self, ranges: Sequence[Range]) -> tuple[Array, Array]:
        """One range for each entry of the inputs. The bounds have a row for each output."""
        work: dict[int, Range] = {}
        found: list[Range] = [_ANYTHING] * self._size
        with np.errstate(all="ignore"):
            for op, sources, target, detail in self._steps:
                if op == ca.OP_OUTPUT:
                    found[target[1]] = work[sources[0]]
                elif op == ca.OP_INPUT:
                    work[target[0]] = np.asarray(ranges[sources[1]][0], float), np.asarray(ranges[sources[1]][1], float)
                elif op == ca.OP_CONST:
                    work[target[0]] = np.float64(detail), np.float64(detail)
                elif op == ca.OP_CALL:
                    work[target[0]] = lookup.bounds(detail, *np.broadcast_arrays(*work[sources[0]]))
                else:
                    low, high = _RULES[op](*(work[place] for place in sources)) if op in _RULES else _ANYTHING
                    work[target[0]] = np.fmax(low, -np.inf), np.fmin(high, np.inf)  # NaN bounds nothing
        shape = np.broadcast_shapes(*(np.shape(low) for low, _ in ranges))
        lows, highs = (np.array([np.broadcast_to(own[side], shape) for own in found]) for side in (0, 1))
        return lows, highs


def _rising(function: Callable[[Any], Any], least: float = -np.inf, most: float = np.inf) -> Callable[[Range], Range]:
    return lambda a: (function(np.clip(a[0], least, most)), function(np.clip(a[1], least, most)))


def _negative(a: Range) -> Range:
    return -a[1], -a[0]


def _sum(a: Range, b: Range) -> Range:
    return a[0] + b[0], a[1] + b[1]


def _product(a: Range, b: Range) -> Range:
    # An infinite bound is never reached, so zero times it is zero.
    p, q, r, s = (np.where((x == 0) | (y == 0), 0.0, x * y) for x in a for y in b)
    return np.minimum(np.minimum(p, q), np.minimum(r, s)), np.maximum(np.maximum(p, q), np.maximum(r, s))


def _size(a: Range) -> Range:
    return np.maximum(np.maximum(a[0], -a[1]), 0.0), np.maximum(-a[0], a[1])


def _inverse(a: Range) -> Range:
    least, most = _size(a)
    return (
        np.where(a[0] >= 0, 1 / most, np.where(a[1] <= 0, -1 / np.abs(least), -np.inf)),
        np.where(a[0] >= 0, 1 / np.abs(least), np.where(a[1] <= 0, -1 / most, np.inf)),
    )


def _power(a: Range, b: Range) -> Range:
    if np.ndim(b[0]) or b[0] != b[1] or b[0] % 1:
        return _RULES[ca.OP_EXP](_product(b, _RULES[ca.OP_LOG](a)))
    low, high = a if b[0] % 2 else _size(a)
    whole = low ** abs(b[0]), high ** abs(b[0])
    return _inverse(whole) if b[0] < 0 else whole


def _holds(a: Range, offset: float, period: float) -> Any:
    """Whether the range holds the offset, or a time that is a whole number of periods from it."""
    return ~(np.floor((a[1] - offset) / period) < np.ceil((a[0] - offset) / period))


def _cosine(a: Range) -> Range:
    ends = np.cos(a[0]), np.cos(a[1])
    return (
        np.where(_holds(a, math.pi, math.tau), -1.0, np.minimum(*ends)),
        np.where(_holds(a, 0.0, math.tau), 1.0, np.maximum(*ends)),
    )


def _tangent(a: Range) -> Range:
    pole = _holds(a, math.pi / 2, math.pi)
    return np.where(pole, -np.inf, np.tan(a[0])), np.where(pole, np.inf, np.tan(a[1]))


def _is_zero(a: Range) -> Range:
    return 1.0 * ((a[0] == 0) & (a[1] == 0)), 1.0 * ((a[0] <= 0) & (a[1] >= 0))


_RULES: dict[int, Callable[..., Range]] = {
    ca.OP_ADD: _sum,
    ca.OP_SUB: lambda a, b: _sum(a, _negative(b)),
    ca.OP_MUL: _product,
    ca.OP_DIV: lambda a, b: _product(a, _inverse(b)),
    ca.OP_NEG: _negative,
    ca.OP_INV: _inverse,
    ca.OP_TWICE: lambda a: _sum(a, a),
    ca.OP_SQ: lambda a: _power(a, (2.0, 2.0)),
    ca.OP_POW: _power,
    ca.OP_CONSTPOW: _power,
    ca.OP_EXP: _rising(np.exp),
    ca.OP_LOG: _rising(np.log, 0.0),
    ca.OP_SQRT: _rising(np.sqrt, 0.0),
    ca.OP_COS: _cosine,
    ca.OP_SIN: lambda a: _cosine((a[0] - math.pi / 2, a[1] - math.pi / 2)),
    ca.OP_TAN: _tangent,
    ca.OP_ASIN: _rising(np.arcsin, -1.0, 1.0),
    ca.OP_ACOS: lambda a: _rising(np.arccos, -1.0, 1.0)(a)[::-1],
    ca.OP_ATAN: _rising(np.arctan),
    ca.OP_SINH: _rising(np.sinh),
    ca.OP_COSH: lambda a: _rising(np.cosh)(_size(a)),
    ca.OP_TANH: _rising(np.tanh),
    ca.OP_ERF: _rising(np.vectorize(math.erf, otypes=[float])),
    ca.OP_FABS: _size,
    ca.OP_SIGN: _rising(np.sign),
    ca.OP_FLOOR: _rising(np.floor),
    ca.OP_FMIN: lambda a, b: (np.minimum(a[0], b[0]), np.minimum(a[1], b[1])),
    ca.OP_FMAX: lambda a, b: (np.maximum(a[0], b[0]), np.maximum(a[1], b[1])),
    ca.OP_LT: lambda a, b: (1.0 * (a[1] < b[0]), 1.0 * (a[0] < b[1])),
    ca.OP_LE: lambda a, b: (1.0 * (a[1] <= b[0]), 1.0 * (a[0] <= b[1])),
    ca.OP_NOT: _is_zero,
    ca.OP_IF_ELSE_ZERO: lambda a, b: _product(_is_zero(_is_zero(a)), b),
}
