"""The LU of a symmetric pattern that is a band but for a few long rows, as of a yearly decision among daily data."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from harvestocp.numerics.arrays import Array

_LONG = 300  # entries of a row. As an early pivot it would fill their square, and so would each row after it
_RELUCTANCE = 2.0**-20  # by which such a row is scaled, so that it is a pivot only where no other will do


def factorized(matrix: Any) -> Callable[[Array], Array]:
    """The map from right-hand sides to solutions. Raises RuntimeError if the matrix is singular."""
    rows = scipy.sparse.csr_matrix(matrix)
    if not (long := np.diff(rows.indptr) > _LONG).any() or long.all():
        return splu(matrix).solve
    band, places = np.flatnonzero(~long), np.zeros(len(long))
    places[band[reverse_cuthill_mckee(rows[band][:, band], symmetric_mode=True)]] = np.arange(len(band))
    for row in np.flatnonzero(long):  # just after the last that it touches
        places[row] = places[rows.indices[rows.indptr[row] : rows.indptr[row + 1]]].max() + 0.5
    order = np.argsort(places, kind="stable")
    weights, back = scipy.sparse.diags(np.where(long, _RELUCTANCE, 1.0)[order]), np.argsort(order)
    factors = splu((weights @ rows[order][:, order]).tocsc(), permc_spec="NATURAL")

    def roughly(sides: Array) -> Array:
        return np.asarray(factors.solve(weights @ sides[order])[back])

    def solve(sides: Array) -> Array:
        found = roughly(sides)
        return found + roughly(sides - rows @ found)  # which makes up for the smaller pivots

    return solve
