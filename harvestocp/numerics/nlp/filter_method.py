"""IPOPT's method (Wächter & Biegler 2006) on a banded program, where a step costs a fraction of IPOPT's own.

The equalities enter Newton's equations as a stiff penalty on the step, so that the matrix is positive definite just
when the step leads to a minimum. The restoration phase is a plain one, and where it fails the iteration is `STALLED`.
Constants that are not explained are the paper's.
"""

import math
from typing import NamedTuple

import numpy as np

from harvestocp.numerics.arrays import Array
from harvestocp.numerics.clock import Clock
from harvestocp.numerics.nlp import program as nlp
from harvestocp.numerics.nlp.banded import BandedProgram

STALLED = "Stalled"
_STIFFNESS = 1e6  # with more, the rounding that it multiplies hides the faint curvature of a singular arc
_LEFT_OVER = 0.1  # of the infeasibility: a step that leaves more, as the penalty is finite, is corrected
_FIXED, _FREE = 1e30, 1e-30  # curvatures that stand for a variable that cannot move, and for a row with no limits
_FLAT = 1e-5  # a correction of the Hessian below this may be the penalty's doing, and shows no saddle
_DIVERGING = 1e12
_FIRST_CORRECTION, _LEAST_CORRECTION, _MOST_CORRECTION = 1e-4, 1e-20, 1e20
_LARGEST_MULTIPLIER = 1e3  # of a first estimate that is believed
_USUAL_MULTIPLIER = 100.0  # larger ones scale the errors down
_CENTRED = 10.0  # times the barrier: the error at which that is lightened
_TILT = 1e-5  # times the barrier: the push back toward a limit that has no opposite
_SPREAD = 1e10  # the most by which a force may differ from what the barrier would give
_MARGIN_IN_COST, _MARGIN_IN_INFEASIBILITY, _ARMIJO = 1e-8, 1e-5, 1e-8
_SWITCHING_POWERS = 2.3, 1.1  # of the slope, and of the infeasibility
_SHORTEST_STEP = 1e-7  # the paper's bound is far lower, but steps that short lead to its restoration phase anyway
_MOST_SECOND_ORDER_STEPS, _WORTH_ANOTHER = 4, 0.99
_MOST_BLOCKED = 5  # iterations in a row in which the filter cuts the step, after which it is emptied
# Past these, IPOPT's own restoration is the better hope.
_MOST_RESTORATIONS, _RESTORING_STEPS, _MOST_HALVINGS = 8, 20, 12
_RESTORED = 0.1  # of the infeasibility: with more left, the next steps are blocked again
_KEEPING_OFF = 1e-2  # a gap that is all used up counts as much as the root of this in a variable
_ROUNDING = 10 * np.finfo(float).eps


class _Point(NamedTuple):
    """`v` has the variables, and then a slack for each row. `gaps` are those to their limits."""

    v: Array
    gaps: Array
    objective: float
    defects: Array
    infeasibility: float
    logarithms: float  # the barrier's term, for a weight of 1


class _Step(NamedTuple):
    v: Array
    multipliers: Array
    widening: Array  # of each gap, as a share of it


def minimize(
    program: BandedProgram,
    inputs: dict[str, Array],
    barrier: float,
    tolerance: float,
    iterations: int,
    clock: Clock,
    straying: float = nlp.STRAYING,
) -> nlp.Outcome:
    """`inputs` has the start, the parameters and the limits, as CasADi names them.

    It also has the `weight` in the objective of each variable and then each row, which is 1 at most. The barrier and
    the corrections of the Hessian follow it. Even ones would swamp what is discounted, and take many steps to undo.
    """
    program.bind(inputs["p"])
    method, acceptable = _FilterMethod(program, inputs, barrier, straying), 0
    for count in range(iterations + 1):
        clock.check()
        if not math.isfinite(error := method.lighten(tolerance)):
            return method.outcome(STALLED, count)
        acceptable = acceptable + 1 if error < nlp.ACCEPTABLE_ERROR * tolerance else 0
        if error < tolerance or acceptable >= nlp.ACCEPTABLE_ITERATIONS:
            return method.outcome(nlp.SOLVED if error < tolerance else nlp.ACCEPTABLE, count)
        if count < iterations and not (method.advance() or (not acceptable and method.restore())):
            return method.outcome(nlp.ACCEPTABLE if acceptable else STALLED, count)
    return method.outcome(nlp.TOO_MANY_ITERATIONS, iterations)


class _FilterMethod:
    """`forces` are the multipliers of the limits, each of which has a `place` in v and a `side`: 1 below, -1 above."""

    def __init__(self, program: BandedProgram, inputs: dict[str, Array], barrier: float, straying: float) -> None:
        self.program, self.barrier, n = program, barrier, program.size
        lower, upper = np.append(inputs["lbx"], inputs["lbg"]), np.append(inputs["ubx"], inputs["ubg"])
        self.moving, self.weight = lower < upper, inputs["weight"]
        limited = np.isfinite([lower, upper]) & self.moving
        sides, self.places = np.nonzero(limited)
        self.sides, self.limits = 1.0 - 2 * sides, np.array([lower, upper])[limited]
        self.tilts = _TILT * (limited.sum(axis=0) == 1)[self.places]
        self.shares = self.weight[self.places]
        self.counted = np.isfinite(lower[n:]) | np.isfinite(upper[n:])
        self.curvature = np.where(self.moving, _FREE, _FIXED)
        self.inequalities = bool((self.counted & self.moving[n:]).any())

        room = nlp.first_gap(barrier) * np.fmin(np.maximum(1.0, np.abs([lower, upper])), upper - lower)
        lower, upper = np.where(limited, [lower + room[0], upper - room[1]], [lower, upper])
        x = np.clip(inputs["x0"], lower[:n], upper[:n])
        slacks = np.where(self.counted, np.clip(program.values(x)[1], lower[n:], upper[n:]), 0.0)
        self.point = self._at(np.append(x, slacks))
        self.forces, self.multipliers = barrier * self.shares / self.point.gaps, np.zeros(program.rows)
        self.filter: list[tuple[float, float]] = []
        self.nearly_feasible, self.far_from_feasible = max(1.0, self.point.infeasibility) * np.array([1e-4, straying])
        self.correction = self.last_correction = 0.0
        self.blocked = self.restorations = 0
        program.differentiate(x)
        self._estimate_multipliers()

    def _at(self, v: Array) -> _Point:
        objective, rows = self.program.values(v[: self.program.size])
        gaps, defects = self.sides * (v[self.places] - self.limits), (rows - v[self.program.size :]) * self.counted
        logarithms = float(self.shares @ (self.tilts * gaps - np.log(gaps)))
        return _Point(v, gaps, objective, defects, float(np.abs(defects).sum()), logarithms)

    def _cost(self, point: _Point) -> float:
        return point.objective + self.barrier * point.logarithms

    def _spread(self, on_limits: Array) -> Array:
        return np.bincount(self.places, on_limits, len(self.moving))

    def _slopes(self) -> Array:
        """Of the Lagrangian in v, without the limits."""
        return np.concatenate([self.program.gradient + self.program.transpose @ self.multipliers, -self.multipliers])

    def _estimate_multipliers(self) -> None:
        """By least squares."""
        if self._factor(0.0, self.curvature + 1):
            slopes = self._slopes() - self._spread(self.sides * self.forces)
            estimate = self._solve(slopes, 0 * self.multipliers).multipliers
            if np.abs(estimate).max() < _LARGEST_MULTIPLIER:
                self.multipliers = estimate

    def lighten(self, tolerance: float) -> float:
        """Lighten the barrier as far as the point allows, and return the point's error with none."""
        self.slopes, count = self._slopes(), len(self.forces)
        total, products = self.forces.sum(), self.forces * self.point.gaps / self.shares
        mean = (total + np.abs(self.multipliers).sum()) / (count + self.program.rows)
        dual = np.abs((self.slopes - self._spread(self.sides * self.forces)) * self.moving).max()
        self.violation = np.abs(self.point.defects).max()
        rest = float(np.maximum(dual / max(1.0, mean / _USUAL_MULTIPLIER), self.violation))
        scale, lightest = max(1.0, total / max(count, 1) / _USUAL_MULTIPLIER), tolerance / (_CENTRED + 1)
        least, most = (products.min(), products.max()) if count else (0.0, 0.0)
        while self.barrier > lightest:
            if not max(rest, (most - self.barrier) / scale, (self.barrier - least) / scale) <= _CENTRED * self.barrier:
                break
            self.barrier, self.filter = max(lightest, min(self.barrier / 5, self.barrier**1.5)), []
        return max(rest, most / scale)

    def advance(self) -> bool:
        """One step; False if there is none to take."""
        point, program, forces = self.point, self.program, self.forces
        centred = self.barrier * self.shares / point.gaps
        if not self._factor_convexified(self.curvature + self._spread(forces / point.gaps)):
            return False
        push = self._spread(self.sides * (self.barrier * self.shares * self.tilts - centred))
        slopes = self.slopes + push
        step = self._step(slopes, point.defects)
        if not (
            taken := self._line_search(step, slopes, float(program.gradient @ step.v[: program.size] + push @ step.v))
        ):
            return False
        self.point, step, share = taken
        pressing = centred - forces * (1 + step.widening)
        forces = forces + self._within(pressing / forces) * pressing
        centred = self.barrier * self.shares / self.point.gaps
        self.forces = np.minimum(np.maximum(forces, centred / _SPREAD), centred * _SPREAD)
        self.multipliers = self.multipliers + share * step.multipliers
        program.differentiate(self.point.v[: program.size])
        return bool(np.abs(self.point.v).max() < _DIVERGING)

    def restore(self) -> bool:
        """Where no step makes progress: Gauss-Newton steps toward the constraints, until the filter takes the point."""
        start, self.restorations = self.point, self.restorations + 1
        if self.restorations > _MOST_RESTORATIONS or not np.abs(start.v).max() < _DIVERGING:
            return False
        self.filter.append((start.infeasibility, self._cost(start)))
        for _ in range(_RESTORING_STEPS):
            point = self.point
            if not self._factor(0.0, self.curvature + self._spread(_KEEPING_OFF / point.gaps**2) + 1):
                return False
            step = self._solve(0 * point.v, point.defects)
            shares = self._within(step.widening) / 2.0 ** np.arange(_MOST_HALVINGS)
            trials = (self._at(point.v + share * step.v) for share in shares)
            if not (better := next((own for own in trials if own.infeasibility < point.infeasibility), None)):
                return False
            self.point = better
            self.program.differentiate(better.v[: self.program.size])
            if better.infeasibility < _RESTORED * start.infeasibility and not self._filtered(better):
                self.forces, self.multipliers = self.barrier * self.shares / better.gaps, 0 * self.multipliers
                self._estimate_multipliers()
                return True
        return False

    def _filtered(self, trial: _Point) -> bool:
        cost = self._cost(trial)
        return any(trial.infeasibility > own and cost > theirs for own, theirs in self.filter)

    def _factor_convexified(self, diagonal: Array) -> bool:
        """With as little added to the diagonal as makes the step one toward a minimum."""
        curvatures = self.program.curvatures(self.point.v[: self.program.size], self.multipliers)
        self.correction, last = 0.0, self.last_correction
        while not self._factor(curvatures, diagonal + self.correction * self.weight, again=self.correction > 0):
            if self.correction:
                self.correction *= 8 if last and self.correction < 1e5 * last else 100
            else:
                self.correction = max(last / 3, _LEAST_CORRECTION) if last else _FIRST_CORRECTION
            if self.correction > _MOST_CORRECTION:
                return False
        self.last_correction = self.correction or last
        return True

    def _factor(self, curvatures: Array | float, diagonal: Array, again: bool = False) -> bool:
        if self.inequalities or not again:
            self.give = self.counted / diagonal[self.program.size :]  # how far a slack moves under a unit force
            self.weights = self.counted / (self.give + 1 / _STIFFNESS)
            self.program.condense(curvatures, self.weights)
        return self.program.factor(diagonal[: self.program.size])

    def _solve(self, slopes: Array, defects: Array) -> _Step:
        program, n = self.program, self.program.size
        shifted = defects + self.give * slopes[n:]
        move = program.solve(-slopes[:n] - program.transpose @ (self.weights * shifted))
        multipliers = self.weights * (program.jacobian @ move + shifted)
        v = np.concatenate([move, self.give * (multipliers - slopes[n:])]) * self.moving
        return _Step(v, multipliers, self.sides * v[self.places] / self.point.gaps)

    def _step(self, slopes: Array, defects: Array) -> _Step:
        step = self._solve(slopes, defects)
        left = step.multipliers / _STIFFNESS
        if np.abs(left).max() <= _LEFT_OVER * self.violation:
            return step
        return _Step(*map(np.add, step, self._solve(0 * slopes, left)))

    def _within(self, changes: Array) -> float:
        """The longest share of a step that leaves positive all that it changes by these factors."""
        most = max(0.99, 1 - self.barrier)
        return float(most / max(-changes.min(initial=0.0), most))

    def _line_search(self, step: _Step, slopes: Array, slope: float) -> tuple[_Point, _Step, float] | None:
        """The point that is accepted, with the step and the share of it that lead there."""
        point, self.was_blocked = self.point, False
        share = longest = self._within(step.widening)
        while share > _SHORTEST_STEP * longest:
            trial = self._at(point.v + share * step.v)
            if self._accepts(trial, share, slope):
                return trial, step, share
            if share == longest and trial.infeasibility >= point.infeasibility:
                defects, part = point.defects, share
                for _ in range(_MOST_SECOND_ORDER_STEPS):
                    defects, before = part * defects + trial.defects, trial.infeasibility
                    bent = self._step(slopes, defects)
                    trial = self._at(point.v + (part := self._within(bent.widening)) * bent.v)
                    if self._accepts(trial, share, slope):
                        return trial, bent, part
                    if not trial.infeasibility < _WORTH_ANOTHER * before:
                        break
            share /= 2
        return None

    def _accepts(self, trial: _Point, share: float, slope: float) -> bool:
        """If so, the filter is brought up to date."""
        cost, infeasibility, new = self._cost(self.point), self.point.infeasibility, self._cost(trial)
        if not (math.isfinite(new) and trial.infeasibility < self.far_from_feasible):
            return False
        gain = cost - new + _ROUNDING * abs(cost)
        promising = slope < 0 and share ** (1 / _SWITCHING_POWERS[0]) * -slope > infeasibility ** (
            _SWITCHING_POWERS[1] / _SWITCHING_POWERS[0]
        )
        descends = promising and gain >= -_ARMIJO * share * slope
        corner = (1 - _MARGIN_IN_INFEASIBILITY) * infeasibility, cost - _MARGIN_IN_COST * infeasibility
        if promising and infeasibility <= self.nearly_feasible:
            progress = descends
        else:
            progress = trial.infeasibility <= corner[0] + _ROUNDING or gain >= _MARGIN_IN_COST * infeasibility
        if not progress or self._filtered(trial):
            self.was_blocked = bool(progress)
            return False
        self.blocked = self.blocked + 1 if self.was_blocked else 0
        if self.blocked >= _MOST_BLOCKED:
            self.filter, self.blocked = [], 0
        self.filter += [] if descends else [corner]
        return True

    def outcome(self, status: str, iterations: int) -> nlp.Outcome:
        n = self.program.size
        on_limits = np.where(self.moving, -self._spread(self.sides * self.forces), -self._slopes())[:n]
        found = {"x": self.point.v[:n], "f": np.array([self.point.objective]), "lam_x": on_limits}
        return nlp.Outcome(found | {"lam_g": self.multipliers}, status, iterations, self.correction > _FLAT)
