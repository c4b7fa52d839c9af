"""Damped Newton iteration on the arc-wise conditions, with a sparse LU that is kept while it serves."""

from collections.abc import Callable

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu

from harvestocp.clock import Clock
from harvestocp.collocation.conditions import Conditions, Triplets
from harvestocp.model.numbers import Array

_TOLERANCE = 1e-10
_ROUNDING = 1e-7  # steps this small that no longer shrink are taken for rounding


def newton(conditions: Conditions, clock: Clock, iterations: int = 25) -> Array | None:
    """The unknowns at which the conditions hold, or None. Progress is judged by the length of the next step."""
    layout, unknowns, damping = conditions.layout, conditions.start, 1.0
    with np.errstate(all="ignore"):
        residual = conditions.residual(unknowns)
        for _ in range(iterations):
            clock.check()
            sizes = layout.sizes(unknowns)
            solve = _factored(conditions.jacobian(unknowns), sizes, layout.system.n > 10)
            if solve is None or not np.isfinite(step := solve(residual)).all():
                return None
            damping, shrinking = min(1.0, 4 * damping), 1.0
            while True:
                trial = layout.restrain(unknowns - damping * sizes * step, unknowns)
                if np.abs(step).max() * min(1.0, 10 * shrinking) < _TOLERANCE:
                    return trial
                remaining = conditions.residual(trial)
                following = solve(remaining)
                shrinking = float(np.sqrt(following @ following / (step @ step)))
                if shrinking < 1 - damping / 4:
                    unknowns, residual, step = trial, remaining, following
                    if damping < 1 or shrinking > 0.2:
                        break
                elif np.abs(step).max() < _ROUNDING:
                    return unknowns
                elif (damping := damping / 3) < 2e-3:
                    return None
    return None


def _factored(jacobian: Triplets, sizes: Array, many_states: bool) -> Callable[[Array], Array] | None:
    """A solver for steps in units of `sizes`."""
    entries, rows, columns = jacobian
    entries = entries * sizes[columns]
    lengths = np.bincount(rows, np.abs(entries), len(sizes)) + 1e-300
    if not np.isfinite(lengths).all():
        return None
    matrix = scipy.sparse.csc_matrix((entries / lengths[rows], (rows, columns)), (len(sizes), len(sizes)))
    try:
        # The unknowns are in order of time, which is best until there are enough states to exploit their sparsity.
        factors = splu(matrix, permc_spec="COLAMD" if many_states else "NATURAL", panel_size=1, relax=1)
    except RuntimeError:
        return None
    return lambda residual: np.asarray(factors.solve(residual / lengths))
