"""Sparse Jacobians for Newton's method."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu

from harvestocp.numerics.arrays import TINY, Array
from harvestocp.numerics.elimination.condensation import CondensedFactors, Partition
from harvestocp.numerics.newton import Jacobian, Solve

Triplets = tuple[Array, Array, Array]  # entries, rows, columns

_STABLE = 1e-8  # the backward error of condensed factors with which Newton's method still converges at once
_MOST_FOR_SPARSE_LU = 300_000  # unknowns of a system with wide blocks: more would take minutes and gigabytes


def sparse_jacobian(triplets: Triplets, scales: Array, order: Partition | Array | None = None) -> Jacobian:
    """With scaled columns and rows of length 1. The entries are overwritten.

    The unknowns are eliminated by condensation, or each at its place in the `order`, or else as SuperLU finds best.
    """
    (entries, rows, columns), shape = triplets, (len(scales), len(scales))
    entries *= scales[columns]
    lengths = np.bincount(rows, np.abs(entries), len(scales)) + TINY
    if not np.isfinite(lengths).all():
        return Jacobian(lambda: None, scales)
    entries /= lengths[rows]
    factors: Callable[[], Solve | None]
    if isinstance(order, Partition):
        factors = functools.partial(_condensed, scipy.sparse.csr_array((entries, (rows, columns)), shape), order)
    elif order is None:
        factors = functools.partial(_sparse_lu, _for_superlu(triplets, shape), "COLAMD")
    else:
        factors = _in_order(triplets, order)

    def factor() -> Solve | None:
        solve = factors()
        return solve and (lambda residual: solve(residual / lengths))

    return Jacobian(factor, scales)


def _for_superlu(triplets: Triplets, shape: tuple[int, int]) -> Any:
    """SuperLU can crash on a matrix that is singular by its pattern alone. With a diagonal of stored zeros, none is."""
    entries, rows, columns = triplets
    diagonal = np.arange(shape[0], dtype=rows.dtype)
    stored = np.append(entries, 0.0 * diagonal), (np.append(rows, diagonal), np.append(columns, diagonal))
    return scipy.sparse.csc_matrix(stored, shape)


def _sparse_lu(matrix: Any, ordering: str) -> Solve | None:
    try:
        solve: Solve = splu(matrix, permc_spec=ordering, panel_size=1, relax=1).solve
    except RuntimeError:
        return None
    return solve


def _in_order(triplets: Triplets, order: Array) -> Callable[[], Solve | None]:
    """The rows follow their first columns, or the stored diagonal would lie far from the entries, and fill in."""
    (entries, rows, columns), count = triplets, len(order)
    columns, firsts, places = order[columns], np.full(count, count, dtype=order.dtype), np.empty_like(order)
    np.minimum.at(firsts, rows, columns)
    places[sources := np.argsort(firsts, kind="stable")] = np.arange(count)
    matrix = _for_superlu((entries, places[rows], columns), (count, count))

    def factors() -> Solve | None:
        solve = _sparse_lu(matrix, "NATURAL")
        return solve and (lambda right: solve(right[sources])[order])

    return factors


def _condensed(matrix: Any, partition: Partition) -> Solve | None:
    """Condensation exchanges no rows between blocks, so its factors are tried before they are trusted."""
    with contextlib.suppress(np.linalg.LinAlgError):
        solve, right = CondensedFactors(matrix, partition).solve, np.random.default_rng(0).normal(size=matrix.shape[0])
        solution = solve(right)
        if np.abs(matrix @ solution - right).max() < _STABLE * np.abs(solution).max():
            return solve
    if matrix.shape[0] > _MOST_FOR_SPARSE_LU:
        return None
    stored = matrix.tocoo()
    return _sparse_lu(_for_superlu((stored.data, stored.row, stored.col), matrix.shape), "COLAMD")
