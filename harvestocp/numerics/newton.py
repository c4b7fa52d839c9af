"""Newton's method, damped by the natural monotonicity test: progress is judged by the length of the next step."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from harvestocp.numerics.arrays import Array
from harvestocp.numerics.clock import Clock

Solve = Callable[[Array], Array]

_ROUNDING = 1e-7  # steps this small that no longer shrink are taken for rounding
_LEAST_DAMPING = 2e-3  # a step cut further than this makes no headway within the iterations allowed
_FAST_CONTRACTION = 0.2  # while steps shrink by this much, the same factors are cheaper than new ones
_FAST_IF_BORROWED = 0.08  # stricter for a neighbour's Jacobian, which does not improve as the root nears


class Jacobian(NamedTuple):
    """`factor()` gives the map from a residual to a step in units of `scales`, or None if the matrix is singular.

    Only the iteration holds factors. SuperLU's leak if they are freed in another thread than the one that made them.
    """

    factor: Callable[[], Solve | None]
    scales: Array


class NonlinearEquations(ABC):
    @abstractmethod
    def residual(self, unknowns: Array) -> Array: ...

    @abstractmethod
    def jacobian(self, unknowns: Array) -> Jacobian: ...

    def restrain(self, trial: Array, previous: Array) -> Array:
        """Where a step ends, if it may not go all the way to `trial`."""
        return trial


class Iterate(NamedTuple):
    """Where the iteration ended, and the last Jacobian that it used."""

    unknowns: Array
    jacobian: Jacobian
    converged: bool


def newton(
    equations: NonlinearEquations,
    start: Array,
    *,
    iterations: int,
    tolerance: float,
    damped: bool = True,
    rough: bool = False,
    clock: Clock | None = None,
    earlier: Jacobian | None = None,
) -> Iterate:
    """Iterate until a step is below `tolerance`, with at most `iterations` Jacobians.

    Unless `damped`, every step is taken in full, which suits a search from afar. `earlier` is the Jacobian of a
    neighbouring problem, and is used for as long as it converges fast. A `rough` start may be far off in unknowns that
    the others fix at once. Those can hide all progress, so if no damped first step shows any, it is taken in full.
    """
    unknowns, residual, damping = start, equations.residual(start), 1.0
    for iteration in range(iterations):
        solve = None  # a fork may come at the clock, and SuperLU's factors in another thread would upset its child
        if clock:
            clock.check()
        borrowed = earlier if earlier and not iteration and len(earlier.scales) == len(unknowns) else None
        jacobian = borrowed or equations.jacobian(unknowns)
        if not (solve := jacobian.factor()) or not np.isfinite(step := solve(residual)).all():
            break
        damping, contraction, steps = min(1.0, 4 * damping), 1.0, [step]
        while True:
            trial = equations.restrain(unknowns - damping * jacobian.scales * step, unknowns)
            if np.abs(step).max() * min(1.0, 10 * contraction) < tolerance:
                return Iterate(trial, jacobian, True)
            remaining = equations.residual(trial)
            if not damped:
                unknowns, residual = trial, remaining
                break
            following = solve(remaining)
            for one, other in itertools.pairwise(steps):  # Broyden's updates of the same factors (Deuflhard 2004)
                following += other * (one @ following / (one @ one))
            contraction = float(np.sqrt(following @ following / (step @ step)))
            if contraction < 1 - damping / 4:
                unknowns, residual, step = trial, remaining, following / (1 - step @ following / (step @ step))
                steps.append(step)
                if damping < 1 or contraction > (_FAST_IF_BORROWED if borrowed else _FAST_CONTRACTION):
                    break
            elif borrowed:
                break
            elif np.abs(step).max() < _ROUNDING:
                return Iterate(unknowns, jacobian, True)
            elif (damping := damping / 3) < _LEAST_DAMPING:
                if iteration or not rough:
                    return Iterate(unknowns, jacobian, False)
                unknowns, damping = equations.restrain(unknowns - jacobian.scales * step, unknowns), 1.0
                residual = equations.residual(unknowns)
                break
    return Iterate(unknowns, jacobian, False)
