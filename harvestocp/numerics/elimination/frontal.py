"""The frontal method (Irons 1970): elimination with row pivoting, on a dense window that moves through the matrix."""

import itertools
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from harvestocp.numerics.arrays import Array

_VANISHING = 1e-60  # a smaller entry is made zero, as arithmetic that underflows is very slow


class _Dense(NamedTuple):
    """A dense part of a matrix."""

    rows: Array
    columns: Array
    entries: Array


class _Stage(NamedTuple):
    """The factors of the pivots' own block, and the blocks under it and beside it."""

    own: _Dense
    under: _Dense
    beside: _Dense


class FrontalFactors:
    """Of a CSR matrix, whose columns are eliminated in the order of their `stages`. Raises LinAlgError if singular."""

    def __init__(self, matrix: Any, stages: Array) -> None:
        if not np.diff(matrix.indptr).all():
            raise np.linalg.LinAlgError
        joins = np.minimum.reduceat(stages[matrix.indices], matrix.indptr[:-1])  # when each row enters the front
        order, self._stages = np.argsort(joins, kind="stable"), list[_Stage]()
        matrix, firsts = matrix[order], joins[order].searchsorted(np.arange(stages.max() + 2))
        front, place = _Dense(order[:0], order[:0], np.zeros((0, 0))), np.empty(len(stages), dtype=int)
        for stage, (first, stop) in enumerate(itertools.pairwise(firsts)):
            rows, own = entries_in_rows(matrix, first, stop)
            named = np.zeros(len(stages), dtype=bool)
            named[matrix.indices[own]] = named[front.columns] = True
            pivots, later = np.flatnonzero(stages == stage), np.flatnonzero(named & (stages > stage))
            place[np.append(pivots, later)] = np.arange(len(pivots) + len(later))
            present = np.append(front.rows, order[first:stop])
            dense = np.zeros((len(present), len(pivots) + len(later)), order="F")
            dense[: len(front.rows), place[front.columns]] = front.entries
            dense[len(front.rows) + rows, place[matrix.indices[own]]] = matrix.data[own]
            front = self._eliminate(dense, present, pivots, later) if len(pivots) else _Dense(present, later, dense)

    def _eliminate(self, dense: Array, rows: Array, pivots: Array, later: Array) -> _Dense:
        """What is left of the front."""
        count = len(pivots)
        if len(rows) < count:
            raise np.linalg.LinAlgError
        factors, swaps, singular = lapack.dgetrf(dense[:, :count])
        if singular:
            raise np.linalg.LinAlgError
        order = lapack.dlaswp(np.arange(len(rows), dtype=float)[:, None], swaps)[:, 0].astype(int)
        own, under, rest = np.asfortranarray(factors[:count]), factors[count:].copy(), dense[order, count:]
        beside = blas.dtrsm(1.0, own, rest[:count], lower=1, diag=1) if len(later) else rest[:count]
        used, others = np.split(rows[order], [count])
        self._stages.append(
            _Stage(_Dense(used, pivots, own), _Dense(others, pivots, under), _Dense(used, later, beside))
        )
        left = rest[count:] - under @ beside
        return _Dense(others, later, left * (np.abs(left) > _VANISHING))

    def solve(self, right: Array) -> Array:
        right, solution = right.copy(), np.empty(len(right))
        for own, under, _ in self._stages:
            right[own.rows] = reduced = blas.dtrsv(own.entries, right[own.rows], lower=1, diag=1)
            right[under.rows] -= under.entries @ reduced
        for own, _, beside in reversed(self._stages):
            solution[own.columns] = blas.dtrsv(own.entries, right[own.rows] - beside.entries @ solution[beside.columns])
        return solution


def entries_in_rows(matrix: Any, first: int, stop: int) -> tuple[Array, slice]:
    """Of some rows of a CSR matrix: the row of each entry, counted from the first, and where they are stored."""
    starts = matrix.indptr[first : stop + 1]
    return np.arange(stop - first).repeat(np.diff(starts)), slice(starts[0], starts[-1])
