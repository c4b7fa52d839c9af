"""The conditions for a minimum in a finite number of variables, of first and of second order."""

import contextlib
from typing import Any

import numpy as np
import scipy.sparse
from scipy.optimize import linprog

from harvestocp.numerics.arrays import TINY, Array
from harvestocp.numerics.elimination.bordered import factorized
from harvestocp.numerics.nlp.active_set import saddle_point_matrix

_UNIT = 1e-4  # of the errors in the linear program, which brings its own tolerance far below the certificate's
_NOISE = 1e-7  # an eigenvalue of an inverse that stands for a direction which the constraints forbid
_AT_ONCE = 2_000_000  # entries of the right-hand sides that are solved for together


def best_multipliers(slopes: Array, effects: Any, sizes: Array, signed: Array) -> Array:
    """Those that make `slopes + effects @ multipliers` least, each entry over its size. The `signed` are not negative.

    Where constraints repeat one another, least squares could not keep the signs.
    """
    effects = scipy.sparse.diags(1 / sizes) @ scipy.sparse.csr_matrix(effects)
    touched = np.diff(effects.indptr) > 0
    effects, wanted, count = effects[touched], -(slopes / sizes)[touched], int(touched.sum())
    if not count or not np.isfinite(effects.data).all() or not np.isfinite(wanted).all():
        return np.zeros(len(signed))
    lengths, unit = abs(effects).max(axis=0).toarray().ravel() + TINY, scipy.sparse.identity(count)
    found = linprog(
        np.append(np.zeros(len(signed)), np.ones(2 * count)),
        A_eq=scipy.sparse.hstack([effects @ scipy.sparse.diags(1 / lengths), unit, -unit]),
        b_eq=wanted / _UNIT,
        bounds=[(0 if own else None, None) for own in np.append(signed, np.ones(2 * count))],
    )
    return np.zeros(len(signed)) if found.x is None else np.asarray(found.x[: len(signed)] * _UNIT / lengths)


def negative_curvature(
    hessian: Any, jacobian: Any, worths: tuple[Array, Array], decisions: Array, weights: Array, tolerance: float
) -> float:
    """The steepest downward curvature along the constraints, over the decisions' `weights`; zero if within tolerance.

    The other variables must follow from the decisions. The decisions' block of the inverse of the saddle-point matrix
    has the inverses of the reduced Hessian's eigenvalues, and needs no null space, which an unstable model would spoil.
    """
    shift = np.zeros(hessian.shape[0])
    shift[decisions] = tolerance * weights / worths[0][decisions]
    matrix, inverse = saddle_point_matrix(hessian, jacobian, *worths, shift), np.full((len(decisions),) * 2, np.nan)
    with contextlib.suppress(RuntimeError):
        solve, roots = factorized(matrix), np.sqrt(weights)
        for own in np.array_split(np.arange(len(decisions)), 1 + matrix.shape[0] * len(decisions) // _AT_ONCE):
            sides = np.zeros((matrix.shape[0], len(own)))
            sides[decisions[own], np.arange(len(own))] = roots[own] / worths[0][decisions[own]]
            inverse[:, own] = roots[:, None] * solve(sides)[decisions]
    if not np.isfinite(inverse).all():
        return np.inf
    values = np.linalg.eigvalsh(inverse + inverse.T) / 2
    return float((tolerance - 1 / values[values < -_NOISE]).max(initial=0.0))
