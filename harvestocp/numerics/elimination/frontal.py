"""The frontal method (Irons 1970): elimination with row pivoting, on a dense window that moves through the matrix."""

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from harvestocp.numerics.arrays import Array


class Patch(NamedTuple):
    """A dense part of a matrix."""

    rows: Array
    columns: Array
    entries: Array


class _Stage(NamedTuple):
    """The factors of the pivots' own block, and the blocks under it and beside it."""

    own: Patch
    under: Patch
    beside: Patch


class FrontalFactors:
    """Of a CSR matrix with the patches added. Columns are eliminated in the order of their `stages`.

    Raises LinAlgError if the matrix is singular.
    """

    def __init__(self, matrix: Any, patches: list[Patch], stages: Array) -> None:
        last, rows = int(stages.max()), np.arange(len(stages)).repeat(np.diff(matrix.indptr))
        joins = np.full(len(stages), last)  # the stage at which each row enters the front
        np.minimum.at(joins, rows, stages[matrix.indices])
        for patch in patches:
            joins[patch.rows] = np.minimum(joins[patch.rows], stages[patch.columns].min(initial=last))
        arriving = defaultdict(list)
        for patch in patches:
            for stage in np.unique(joins[patch.rows]).tolist():
                own = joins[patch.rows] == stage
                arriving[stage].append(
                    patch if own.all() else Patch(patch.rows[own], patch.columns, patch.entries[own])
                )
        order = np.argsort(joins[rows], kind="stable")
        by_stage = np.split(order, joins[rows][order].searchsorted(np.arange(1, last + 1)))

        self._stages: list[_Stage] = []
        front, place = Patch(rows[:0], rows[:0], np.zeros((0, 0))), np.empty((2, len(stages)), dtype=int)
        for stage, own in enumerate(by_stage):
            parts, columns = [front, *arriving.pop(stage, ())], matrix.indices[own]
            named = np.unique(np.concatenate([columns, *(part.columns for part in parts)]))
            pivots, later = np.flatnonzero(stages == stage), named[stages[named] > stage]
            present = np.unique(np.concatenate([rows[own], *(part.rows for part in parts)]))
            place[0, present] = np.arange(len(present))
            place[1, np.append(pivots, later)] = np.arange(len(pivots) + len(later))
            dense = np.zeros((len(present), len(pivots) + len(later)), order="F")
            dense[place[0, rows[own]], place[1, columns]] = matrix.data[own]
            for part in parts:
                dense[np.ix_(place[0, part.rows], place[1, part.columns])] += part.entries
            front = self._eliminate(dense, present, pivots, later) if len(pivots) else Patch(present, later, dense)

    def _eliminate(self, dense: Array, rows: Array, pivots: Array, later: Array) -> Patch:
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
        self._stages.append(_Stage(Patch(used, pivots, own), Patch(others, pivots, under), Patch(used, later, beside)))
        return Patch(others, later, rest[count:] - under @ beside)

    def solve(self, right: Array) -> Array:
        right, solution = right.copy(), np.empty(len(right))
        for own, under, _ in self._stages:
            right[own.rows] = reduced = blas.dtrsv(own.entries, right[own.rows], lower=1, diag=1)
            right[under.rows] -= under.entries @ reduced
        for own, _, beside in reversed(self._stages):
            solution[own.columns] = blas.dtrsv(own.entries, right[own.rows] - beside.entries @ solution[beside.columns])
        return solution
