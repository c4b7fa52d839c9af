"""The type of every array, and small helpers on arrays."""

import itertools
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

TINY = 1e-300  # keeps a divisor or the argument of a logarithm from zero, and changes no other number


def runs_of(modes: Array) -> list[tuple[int, int]]:
    """The first cell, and the one past the last, of each run of equal rows."""
    changed = (modes[1:] != modes[:-1]).reshape(len(modes) - 1, modes[0].size).any(axis=1)
    return list(itertools.pairwise([0, *(np.flatnonzero(changed) + 1).tolist(), len(modes)]))


def weighted_quantile(values: Array, weights: Array, share: float = 0.5) -> float:
    """The least of the values at or below which this share of the weight lies."""
    order = values.argsort()
    return float(values[order[weights[order].cumsum().searchsorted(share * weights.sum())]])


def least_squares(matrix: Array, right: Array, cutoff: float | None = None) -> Array:
    """The shortest best solution, with singular values below `cutoff` of the largest taken for zero."""
    try:
        return np.asarray(np.linalg.lstsq(matrix, right, rcond=cutoff)[0])
    except np.linalg.LinAlgError:
        # Divide and conquer can fail on the repeated singular values of a symmetric model, and mere rounding cures it.
        rounded = np.where(np.abs(matrix) < np.finfo(float).eps * np.abs(matrix).max(), 0.0, matrix)
        return np.asarray(np.linalg.lstsq(rounded[::-1], right[::-1], rcond=cutoff)[0])
