"""Damped Newton iteration on the arc-wise conditions, with a sparse LU that is kept while it serves."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu

from harvestocp.clock import Clock
from harvestocp.collocation.conditions import Conditions, Triplets
from harvestocp.model.numbers import Array

_ITERATIONS = 25
_TOLERANCE = 1e-10
_ROUNDING = 1e-7  # steps this small that no longer shrink are taken for rounding


class Factors(NamedTuple):
    """A factored Jacobian: from residuals to steps, in units of `sizes`."""

    solve: Callable[[Array], Array]
    sizes: Array


def newton(conditions: Conditions, clock: Clock, earlier: Factors | None = None) -> tuple[Array, Factors] | None:
    """The unknowns at which the conditions hold, or None. Progress is judged by the length of the next step.

    `earlier` is from a neighbouring problem on the same mesh, and is used for as long as it converges fast.
    """
    layout, unknowns, damping = conditions.layout, conditions.start, 1.0
    with np.errstate(all="ignore"):
        residual = conditions.residual(unknowns)
        for iteration in range(_ITERATIONS):
            clock.check()
            borrowed = earlier if earlier and not iteration and len(earlier.sizes) == len(unknowns) else None
            factors = borrowed or _factored(conditions.jacobian(unknowns), layout.sizes(unknowns), layout.system.n > 10)
            if factors is None or not np.isfinite(step := factors.solve(residual)).all():
                return None
            damping, shrinking = min(1.0, 4 * damping), 1.0
            while True:
                trial = layout.restrain(unknowns - damping * factors.sizes * step, unknowns)
                if np.abs(step).max() * min(1.0, 10 * shrinking) < _TOLERANCE:
                    return trial, factors
                remaining = conditions.residual(trial)
                following = factors.solve(remaining)
                shrinking = float(np.sqrt(following @ following / (step @ step)))
                if shrinking < 1 - damping / 4:
                    unknowns, residual, step = trial, remaining, following
                    if damping < 1 or shrinking > (0.08 if borrowed else 0.2):
                        break
                elif borrowed:
                    break
                elif np.abs(step).max() < _ROUNDING:
                    return unknowns, factors
                elif (damping := damping / 3) < 2e-3:
                    return None
    return None


def _factored(jacobian: Triplets, sizes: Array, many_states: bool) -> Factors | None:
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
    return Factors(lambda residual: np.asarray(factors.solve(residual / lengths)), sizes)
