"""Newton's method on equations of which some are paired with an unknown that has limits.

Such an equation, F = 0, may fail at a limit, with F < 0 at the lower and F > 0 at the upper. A barrier of weight ε
makes that smooth: F + ε/(v - lower) - ε/(upper - v) = 0. The steps are primal-dual (Wright 1997): the two forces are
unknowns too, and both they and the gaps to the limits stay positive.
"""

from typing import NamedTuple

import numpy as np

from harvestocp.collocation.extremals.boundary_value_problem import BoundaryValueProblem
from harvestocp.numerics.arrays import TINY, Array
from harvestocp.numerics.clock import Clock

_SIDES = np.array([[1.0], [-1.0]])  # the way in from the lower limit, and from the upper
# From a direct solution it takes some dozens of steps. After a change of weight or of mesh it takes under ten as a
# rule, and otherwise a smaller change is the quicker way.
_ITERATIONS, _WARM_ITERATIONS = 100, 25
_FIRST_GAP = 1e-2  # of its scale: the furthest that a guess is moved in from a limit
_TO_THE_BOUNDARY = 0.99  # the share of a gap, or of a force, that one step may use up
_LONGEST_STEP = 2.0  # in scales: the linear model means nothing beyond
_STALLED, _MOST_STALLS = 1e-3, 4  # a step cut to this share makes no headway; and how many of those are borne
# Where the problem is not concave, Newton's steps point anywhere and are cut short. Damping turns them uphill.
_CRAMPED, _ROOMY = 0.15, 0.5  # the shares of a step below which the damping grows, and above which it shrinks
_DAMPING, _LEAST_DAMPING = 4.0, 4.0  # its factor each time, and its first value: the barrier's own, at mid-range
_CORRECTORS = 2  # for the product of the changes in gap and force (Mehrotra 1992): they save a fifth of the steps
_CENTRED = 0.1  # of its gap: a step that moves each paired unknown by less leaves an error of its square


class Centre(NamedTuple):
    """A solution, with how each gap moves with the barrier: d log(gap)/d log(ε), which tends to 1 at a limit or to 0.

    `closing` has a row for each side, and a column for each unknown.
    """

    unknowns: Array
    closing: Array


class _Step(NamedTuple):
    """How the unknowns move, the gaps as shares of themselves, and the forces both outright and as shares."""

    move: Array
    widening: Array
    pressing: Array
    growth: Array

    @property
    def room(self) -> float:
        return _within(self.widening) + _within(self.growth)

    @property
    def centred(self) -> bool:
        return bool(np.abs([self.widening, self.growth]).max(initial=0.0) < _CENTRED)


def interior_point(
    equations: BoundaryValueProblem, barrier: float, tolerance: float, clock: Clock, warm: bool
) -> Centre | None:
    """None if the steps do not fall below `tolerance`. A `warm` start is a solution under another barrier or mesh."""
    rows, columns, limits, worth, sizes = equations.pairs()
    unknowns, weights, limited = equations.start.copy(), barrier * worth, np.isfinite(limits)
    # With only one limit the barrier would push without end, so a constant force pushes back.
    tilt = weights / sizes * (_SIDES * limited).sum(axis=0)
    pressure = equations.residual(unknowns)[rows]
    least = np.fmin(weights / (2 * np.abs(pressure) + TINY), _FIRST_GAP * sizes)
    gaps = np.maximum(_SIDES * (unknowns[columns] - limits), least)
    unknowns[columns] = np.clip(unknowns[columns], *(limits + _SIDES * least))
    gaps = np.fmin(gaps, limits[1] - limits[0])
    forces = np.where(limited, np.fmax(weights / gaps, -_SIDES * pressure), 0.0)
    unpaired, stalls, damping = np.ones(len(unknowns), dtype=bool), 0, 0.0
    unpaired[columns] = False
    for _ in range(_WARM_ITERATIONS if warm else _ITERATIONS):
        solve = None  # as in `newton`, no factors may be held at the clock
        clock.check()
        residual, push = equations.residual(unknowns), (_SIDES * weights / gaps).sum(axis=0) - tilt
        residual[rows] += push
        jacobian = equations.jacobian(
            unknowns, (-(forces / gaps).sum(axis=0) - damping * weights / sizes**2, rows, columns)
        )
        if not (solve := jacobian.factor()):
            return None
        step, cross = None, np.zeros_like(gaps)
        for _ in range(1 + _CORRECTORS):
            bent = residual.copy()
            bent[rows] -= (_SIDES * cross).sum(axis=0)
            move = -jacobian.scales * solve(bent)
            widening = _SIDES * move[columns] / gaps
            pressing = weights / gaps - forces * (1 + widening) - cross
            trial = _Step(move, widening, pressing, pressing / (forces + TINY))
            if not np.isfinite(move).all() or (step and trial.room < step.room):
                break
            step, cross = trial, pressing * widening
            if step.centred:
                break
        if not step:
            return None
        length = np.abs(step.move / jacobian.scales)[unpaired].max()
        share = min(_within(step.widening), _LONGEST_STEP / (length + TINY))
        unknowns = equations.layout.stepped(unknowns, share * step.move)
        gaps, forces = gaps * (1 + share * step.widening), forces + _within(step.growth) * step.pressing
        if length < tolerance and not damping and step.centred:
            residual[:] = 0.0
            residual[rows] = push
            closing = np.zeros((2, len(unknowns)))
            closing[:, columns] = -_SIDES * (jacobian.scales * solve(residual))[columns] / gaps
            return Centre(unknowns, closing)
        if share < _CRAMPED:
            damping = max(_DAMPING * damping, _LEAST_DAMPING)
        elif share > _ROOMY:
            damping = damping / _DAMPING if damping > _LEAST_DAMPING else 0.0
        if (stalls := stalls + (share < _STALLED)) > _MOST_STALLS:
            break
    return None


def _within(changes: Array) -> float:
    """The longest share of a step that leaves positive all that it changes by these factors."""
    return float(_TO_THE_BOUNDARY / max(-changes.min(initial=0.0), _TO_THE_BOUNDARY))
