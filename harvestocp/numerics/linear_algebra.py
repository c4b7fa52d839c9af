"""The rank of rows, and sparse Jacobians for Newton's method."""

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu

from harvestocp.numerics.arrays import TINY, Array
from harvestocp.numerics.newton import Jacobian, Solve

Triplets = tuple[Array, Array, Array]  # entries, rows, columns


def independent_rows(matrix: Array, tolerance: float) -> list[int]:
    """The rows that are not combinations of those above them."""

    def independent(rows: list[int]) -> bool:
        return not rows or np.linalg.matrix_rank(matrix[rows], tolerance) == len(rows)

    lengths = np.linalg.norm(matrix, axis=1)
    candidates: list[int] = np.flatnonzero(np.isfinite(lengths) & (lengths > tolerance)).tolist()
    if independent(candidates):
        return candidates
    chosen: list[int] = []
    for row in candidates:
        chosen += [row] if independent([*chosen, row]) else []
    return chosen


def sparse_jacobian(triplets: Triplets, scales: Array, reordered: bool) -> Jacobian:
    """With scaled columns and rows of length 1. Unless `reordered`, the unknowns are eliminated as they come."""
    entries, rows, columns = triplets
    entries = entries * scales[columns]
    lengths = np.bincount(rows, np.abs(entries), len(scales)) + TINY
    if not np.isfinite(lengths).all():
        return Jacobian(lambda: None, scales)
    # SuperLU can crash on a matrix that is singular by its pattern alone. With zeros stored on the diagonal, none is.
    diagonal = np.arange(len(scales), dtype=rows.dtype)
    stored = (
        np.append(entries / lengths[rows], 0.0 * diagonal),
        (np.append(rows, diagonal), np.append(columns, diagonal)),
    )
    matrix = scipy.sparse.csc_matrix(stored, (len(scales), len(scales)))

    def factor() -> Solve | None:
        try:
            factors = splu(matrix, permc_spec="COLAMD" if reordered else "NATURAL", panel_size=1, relax=1)
        except RuntimeError:
            return None
        return lambda residual: np.asarray(factors.solve(residual / lengths))

    return Jacobian(factor, scales)
