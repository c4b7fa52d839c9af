"""Damped Newton iteration on the arc-wise conditions, with a sparse LU that is kept while it serves."""

from collections.abc import Callable

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu

from harvestocp.clock import Clock
from harvestocp.collocation.conditions import Conditions
from harvestocp.model.numbers import Array

_TOLERANCE = 1e-10
_ROUNDING = 1e-7  # steps this small that no longer shrink are taken for rounding


def newton(conditions: Conditions, clock: Clock, iterations: int = 25) -> Array | None:
    """The unknowns at which the conditions hold, or None. Progress is judged by the length of the next step."""
    unknowns, damping = conditions.start, 1.0
    with np.errstate(all="ignore"):
        for _ in range(iterations):
            clock.check()
            residual, jacobian = conditions.evaluate(unknowns, with_jacobian=True)
            unknowns = np.append(unknowns, np.zeros(len(residual) - len(unknowns)))
            sizes = conditions.sizes(unknowns)
            solve = _factored(jacobian, sizes)
            if solve is None or not np.isfinite(step := solve(residual)).all():
                return None
            damping = min(1.0, 4 * damping)
            while True:
                trial = conditions.restrain(unknowns - damping * sizes * step, unknowns)
                if np.abs(step).max() < _TOLERANCE:
                    return trial
                following = solve(conditions.evaluate(trial, with_jacobian=False)[0])
                shrinking = np.linalg.norm(following) / np.linalg.norm(step)
                if shrinking < 1 - damping / 4:
                    unknowns, step = trial, following
                    if damping < 1 or shrinking > 0.05:
                        break
                elif np.abs(step).max() < _ROUNDING:
                    return unknowns
                elif (damping := damping / 3) < 2e-3:
                    return None
    return None


def _factored(jacobian: scipy.sparse.coo_matrix, sizes: Array) -> Callable[[Array], Array] | None:
    """A solver for steps in units of `sizes`."""
    data = jacobian.data * sizes[jacobian.col]
    if not np.isfinite(data).all():
        return None
    lengths = np.bincount(jacobian.row, np.abs(data), len(sizes)) + 1e-300
    matrix = scipy.sparse.csc_matrix((data / lengths[jacobian.row], (jacobian.row, jacobian.col)), jacobian.shape)
    try:
        factors = splu(matrix, permc_spec="NATURAL")  # the unknowns are already in order of time
    except RuntimeError:
        return None
    return lambda residual: np.asarray(factors.solve(residual / lengths))
