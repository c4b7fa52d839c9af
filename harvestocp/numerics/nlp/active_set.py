"""Newton's method on the Kuhn-Tucker conditions, from an interior-point solution to one that is on its limits."""

import contextlib
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from harvestocp.numerics.arrays import Array
from harvestocp.numerics.clock import Clock
from harvestocp.numerics.elimination.bordered import factorized
from harvestocp.numerics.kernel import BufferedCall
from harvestocp.numerics.nlp.program import Program

_ITERATIONS = 30  # with the right limits it takes three; the rest are for changing them
_SETTLED = 1e-12  # a scaled error that is rounding
_CHANGE = 1e-10  # by which a limit must be broken, or its multiplier have the wrong sign, to change its part
_DAMPING = 1e-10  # on both diagonals, for limits that repeat one another and variables that have no effect
_LONGEST_STEP = 0.5  # in the variables' scales
_PATIENCE = 8  # steps without a better point


class Derivatives:
    """Of a program at given parameters, as arrays and sparse matrices."""

    def __init__(self, program: Program, parameters: Array) -> None:
        self._program, self._parameters, self._calls = program, parameters, [BufferedCall(own) for own in program]

    def values(self, w: Array) -> tuple[float, Array]:
        cost, rows = self._calls[0](w, self._parameters)
        return float(cost[0]), rows.copy()

    def slopes(self, w: Array) -> tuple[Array, Any]:
        """The gradient and the Jacobian."""
        gradient, entries = (call(w, self._parameters)[1].copy() for call in self._calls[1:3])
        return gradient, _sparse(entries, self._program.jacobian.sparsity_out(1)).tocsr()

    def hessian(self, w: Array, multipliers: Array) -> Any:
        (entries,) = self._calls[3](w, self._parameters, np.ones(1), multipliers)
        upper = _sparse(entries.copy(), self._program.hessian.sparsity_out(0))
        return (upper + scipy.sparse.triu(upper, 1).T).tocsr()


def _sparse(entries: Array, pattern: Any) -> Any:
    return scipy.sparse.csc_matrix((entries, pattern.row(), pattern.colind()), pattern.shape)


class Limits(NamedTuple):
    """Each row is at most zero, or `equal` to it. A variable or a row counts in the cost by its `worth`."""

    lower: Array
    upper: Array
    equal: Array
    variable_worth: Array
    row_worth: Array


def saddle_point_matrix(hessian: Any, jacobian: Any, variable_worth: Array, row_worth: Array, shift: Array) -> Any:
    """With each equation, and each multiplier, in units of its worth. `shift` is added to the Hessian's diagonal."""
    each, diagonal = scipy.sparse.diags(1 / variable_worth), scipy.sparse.diags
    return scipy.sparse.bmat(
        [
            [each @ hessian + diagonal(shift), each @ jacobian.T @ diagonal(row_worth)],
            [jacobian, diagonal(np.full(len(row_worth), -_DAMPING))],
        ],
        format="csc",
    )


def polished(program: Derivatives, limits: Limits, w: Array, y: Array, clock: Clock) -> tuple[Array, Array, float]:
    """The variables and multipliers that come nearest to the conditions, at worst those given; and how near."""
    lower, upper, equal, worth, row_worth = limits
    best, least, waited = (w, y), np.inf, 0
    for iteration in range(_ITERATIONS):
        clock.check()
        rows, (gradient, jacobian) = program.values(w)[1], program.slopes(w)
        pull, force = (gradient + y @ jacobian) / worth, y / row_worth
        misses = np.where(equal, rows, np.maximum(rows, -force)), w - np.clip(w - pull, lower, upper)
        error = float(np.abs(np.concatenate(misses)).max())
        error = error if iteration else max(error, _CHANGE)  # however near, the first point is not on its limits
        waited = 0 if error < least else waited + 1
        if error < least:
            best, least = (np.clip(w, lower, upper), y), error
        if not error > _SETTLED or waited > (1 if least < _CHANGE else _PATIENCE):
            break
        if not iteration:
            active, low, high = equal | (force > -rows), w - lower < pull, upper - w < -pull
        else:
            active = equal | np.where(active, force > -_CHANGE, rows > _CHANGE)
            low, high = np.where(low, pull > -_CHANGE, w < lower), np.where(high, pull < _CHANGE, w > upper)
        free, y = ~(low | high) & (lower < upper), y * active
        held = np.where(low, lower, np.where(high, upper, np.clip(w, lower, upper)))
        if (held != w).any():
            w = held
            rows, (gradient, jacobian) = program.values(w)[1], program.slopes(w)
        shift, step = np.full(free.sum(), _DAMPING), np.array([np.nan])
        matrix = saddle_point_matrix(
            program.hessian(w, y)[free][:, free], jacobian[active][:, free], worth[free], row_worth[active], shift
        )
        with contextlib.suppress(RuntimeError):
            step = -factorized(matrix)(np.append(((gradient + y @ jacobian) / worth)[free], rows[active]))
        if not np.isfinite(step).all():
            break
        step *= _LONGEST_STEP / np.abs(step[: len(shift)]).max(initial=_LONGEST_STEP)
        w = w.copy()
        w[free] += step[: len(shift)]
        y[active] += step[len(shift) :] * row_worth[active]
    return *best, least
