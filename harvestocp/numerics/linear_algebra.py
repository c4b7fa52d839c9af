"""The rank of rows."""

import numpy as np

from harvestocp.numerics.arrays import Array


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
