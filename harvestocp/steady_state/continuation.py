"""Branches of equilibria against one parameter, by pseudo-arclength continuation, and where their stability changes."""

from typing import NamedTuple

import numpy as np

from harvestocp.numerics.arrays import TINY, Array
from harvestocp.numerics.newton import Jacobian, NonlinearEquations, Solve, newton
from harvestocp.steady_state.equilibrium_equations import EquilibriumEquations

_LONGEST_STEP = 0.04  # in scaled arclength: short enough that a chord is a smooth line, and that no fold is jumped
_MOST_STEPS = 5000  # along one branch, against one that spirals for ever
_CORRECTIONS = 9  # a corrector that needs more was given too long a step
_ON_BRANCH = 1e-11  # the correction at which it stops
_RESOLVED = 1e-3  # of a stock itself: the most that one more correction may still move it
_LEEWAY = 1e-6  # a correction may exceed its step by this; a longer one has jumped to another branch
_ZERO = 1e-15  # of a state's typical size: only rounding, which must not lift a branch of zeros off them
_SEEDS = 24  # values of the parameter at which all equilibria are sought; a branch between two is found by its ends
_BESIDE = 1e-4  # the arclength by which the sides of a bifurcation are looked at
_RUNAWAY = 1e4  # times the largest seed: a branch that gets there is on its way to infinity
_MOST_ROUNDS = 8  # of seeds beside the last round's branch points; each finds branches of branches
_ASIDE = 3e-4  # how far beside such a point, in the parameter's scale
_AT_THE_END = 1e-3  # of the range: a branch that ends there has only left it
_LEAST_SCALE = 0.05  # of a state's typical size, so that a branch can reach zero in finitely many steps
# A seed's distance from a known branch: on its face, and on another that it may cross.
_ON_THE_CHORD, _COINCIDENT = 2e-3, 1e-9
_SHORTEST_STEP = 1e-9  # a branch that allows no longer step has ended
_STRAIGHT, _AT_A_CORNER = 0.99, 1e-6  # the least cosine between tangents, unless the step is so short that it is a kink
_HEADING_HOME = 0.9  # the cosine at which a branch is closing on its own start
_STEP_GROWTH = 1.6  # after a good step; slower than the halving after a bad one
_CRAWL = 1e-3  # the least step on nearing the axis, or it would never be crossed
_LOCATED = 1e-13  # the arclength to which a bifurcation is bisected
_JUMPING, _ONE_SIDED = 0.1, 1e-3  # at a smooth crossing the real part vanishes, and is alike on both sides
_TURNING = 10  # an imaginary part this many times the nearby real parts makes it a Hopf point
_SAME_POINT = 1e-5  # met again from another branch, where bisection is less exact
_BELOW_ZERO = 1e-13  # of a state's typical size: more than rounding
_AT_LIMIT = 1e-12  # of the range: a point that bisection left this near its end is at it


class ContinuationPoint(NamedTuple):
    """A point of a branch: the states and then the parameter."""

    y: Array
    tangent: Array
    eigenvalues: Array

    @property
    def unstable(self) -> int:
        return int((self.eigenvalues.real > 0).sum())


class StabilityChange(NamedTuple):
    kind: str  # hopf, fold, transcritical, or kink where the eigenvalues jump
    y: Array
    frequency: float


class Continuation:
    """`branches` holds each branch's points and whether each is stable.

    With `lasting`, branches that an absent species could always invade are left out: n species have 2^n of those.
    """

    def __init__(self, rest: EquilibriumEquations, low: float, high: float, lasting: bool = False) -> None:
        self.rest, self.low, self.high, self.lasting = rest, low, high, lasting
        self.branches: list[tuple[Array, Array]] = []
        self.events: list[StabilityChange] = []
        self.lines = False  # whether non-isolated equilibria were met, which cannot be followed
        # Seeds keep off round numbers, where a user's bifurcation is likely to be.
        values = low + (high - low) * np.concatenate([(np.arange(_SEEDS) + 0.4142) / _SEEDS, [1.3e-3, 1 - 1.3e-3]])
        if low >= 0:
            values = np.append(values, [v for v in high * 0.2718 ** np.arange(3, 9) if v > low])
        seeds = self._seeds(values)
        self.typical, measured = rest.scale.copy(), np.zeros(len(rest.scale), dtype=bool)
        self.largest = _RUNAWAY * np.maximum(np.abs(seeds[:, :-1]).max(axis=0, initial=0.0), rest.scale)
        for _ in range(_MOST_ROUNDS):
            known, events = len(self.branches), len(self.events)
            for index in np.flatnonzero(seeds[:, :-1].any(axis=0) & ~measured):
                own = np.abs(seeds[:, index])
                self.typical[index], measured[index] = np.median(own[own > 0]), True
            for seed in seeds:
                if not any(self._passes(points, seed) for points, _ in self.branches):
                    self._trace(seed)
            # A branch too short to hold a seed still starts from, or ends on, another.
            meetings = [event.y for event in self.events[events:]]
            meetings += [points[end] for points, _ in self.branches[known:] for end in (0, -1)]
            values = np.unique([y[-1] + side * self._scales(y)[-1] for y in meetings for side in (-_ASIDE, _ASIDE)])
            values = values[(values > low + _AT_THE_END * (high - low)) & (values < high - _AT_THE_END * (high - low))]
            if not len(values):
                break
            seeds = self._seeds(values[np.diff(values, prepend=-np.inf) > 1e-9 * (high - low)])

    def _seeds(self, values: Array) -> Array:
        found = list(zip(values, self.rest.roots(values[:, None], starts=12, rounds=3)))
        self.lines |= any(not root.isolated for _, roots in found for root in roots)
        seeds = [[*root.values, value] for value, roots in found for root in roots if root.isolated]
        points = np.reshape(seeds, (-1, len(self.rest.scale) + 1))
        return points[~self.rest.invadable(points[:, :-1], points[:, -1:])] if self.lasting and seeds else points

    def _scales(self, y: Array) -> Array:
        width = self.high - self.low
        parameter = min(width / 8, 3 * abs(y[-1]) + 1e-4 * width) if self.low >= 0 else width / 8
        return np.append(np.maximum(np.abs(y[:-1]), _LEAST_SCALE * self.typical), parameter)

    def _passes(self, points: Array, seed: Array) -> bool:
        """Whether the seed lies on this branch."""
        starts, moves = (points[:-1] - seed) / self._scales(seed), np.diff(points, axis=0) / self._scales(seed)
        along = np.clip(-(starts * moves).sum(axis=1) / ((moves**2).sum(axis=1) + TINY), 0, 1)
        distance = np.linalg.norm(starts + along[:, None] * moves, axis=1).min()
        same_face = ((points[:, :-1] == 0).all(axis=0) == (seed[:-1] == 0)).all()
        return bool(distance < (_ON_THE_CHORD if same_face else _COINCIDENT))

    def _trace(self, seed: Array) -> None:
        free = np.append((seed[:-1] != 0) | ~self.rest.optional, True)
        tangent, scales = np.zeros(len(seed)), self._scales(seed)
        matrix = _linearized(self.rest, seed, free, scales)[0]
        if not np.isfinite(matrix).all():
            return
        tangent[free] = (np.linalg.svd(matrix)[2][-1] if len(matrix) else 1.0) * scales[free]
        tangent *= np.copysign(1.0, tangent[-1])
        start = ContinuationPoint(seed, tangent, self.rest.eigenvalues(seed[:-1], seed[-1:]))
        ahead, closed = self._walk(start, free)
        behind = [] if closed else self._walk(start._replace(tangent=-tangent), free)[0]
        visited = [*behind[::-1], start, *ahead]
        if len(visited) > 1:
            points = np.array([self._tidied(own.y) for own in visited])
            self.branches.append(
                (points, np.array([own.eigenvalues.real.max() < 0 for own in visited]) & self._has_slope(start))
            )

    def _walk(self, start: ContinuationPoint, free: Array) -> tuple[list[ContinuationPoint], bool]:
        """The points in one direction, and whether they came back to the start."""
        visited, here, step = list[ContinuationPoint](), start, _LONGEST_STEP / 4
        while len(visited) < _MOST_STEPS and step > _SHORTEST_STEP and (np.abs(here.y[:-1]) < self.largest).all():
            there, scales = self._step(here, free, step), self._scales(here.y)
            if there is None or (
                _cosine(here.tangent / scales, there.tangent / scales) < _STRAIGHT and step > _AT_A_CORNER
            ):
                step /= 2
                continue
            if not self._inside(there.y) or there.unstable != here.unstable:
                length, at = self._first_change(here, free, step)
                there = self._step(here, free, length + _BESIDE)
                if there is None or not self._inside(there.y):
                    return [*visited, at], False
                if self._record(at, self._step(here, free, length - _BESIDE) or here, there):
                    visited.append(at._replace(eigenvalues=np.zeros(1)))
            visited.append(there)
            away = (start.y - there.y) / scales
            if (
                len(visited) > 10
                and np.linalg.norm(away) < step
                and _cosine(away, there.tangent / scales) > _HEADING_HOME
            ):
                step = float(np.linalg.norm(away))
                if (last := self._step(there, free, step)) is None or last.unstable == there.unstable:
                    return [*visited, start], True
            # Slow down as an eigenvalue nears the axis, or it could cross and come back within one step.
            before, after = (np.abs(own.eigenvalues.real).min() for own in (here, there))
            to_axis = 1.2 * step * after / (before - after) if after < before else np.inf
            here, step = there, min(_STEP_GROWTH * step, _LONGEST_STEP, max(to_axis, _CRAWL))
        return visited, False

    def _first_change(self, here: ContinuationPoint, free: Array, step: float) -> tuple[float, ContinuationPoint]:
        low, high, last = 0.0, step, here
        while high - low > _LOCATED:
            middle = self._step(here, free, (low + high) / 2)
            if middle is not None and self._inside(middle.y) and middle.unstable == here.unstable:
                low, last = (low + high) / 2, middle
            else:
                high = (low + high) / 2
        return low, last

    def _record(self, at: ContinuationPoint, before: ContinuationPoint, after: ContinuationPoint) -> bool:
        if before.unstable == after.unstable or not self._has_slope(at):
            return False
        absent = (self._tidied(before.y) == 0) & (self._tidied(after.y) == 0)
        if (absent & ((before.y == 0) != (after.y == 0)))[:-1][~self.rest.signed].any():
            return False  # a stock has only faded below rounding, and so has been taken for zero
        first, second = sorted((before.unstable, after.unstable))
        crossing = at.eigenvalues[first:second][np.abs(at.eigenvalues[first:second].real).argmin()]
        sides = [abs(own.eigenvalues[first].real) for own in (before, after)]
        if abs(crossing.real) > _JUMPING * max(sides) or min(sides) < _ONE_SIDED * max(sides):
            kind = "kink"
        elif abs(crossing.imag) > _TURNING * max(sides):
            kind = "hopf"
        else:
            kind = "fold" if before.tangent[-1] * after.tangent[-1] < 0 else "transcritical"
        y = self._tidied(at.y)
        if not any(
            own.kind == kind and (np.abs(own.y - y) < _SAME_POINT * self._scales(y)).all() for own in self.events
        ):
            self.events.append(StabilityChange(kind, y, abs(crossing.imag)))
        return True

    def _has_slope(self, at: ContinuationPoint) -> bool:
        return not np.isnan(self.rest.checked(at.y[:-1], at.y[-1:], at.eigenvalues)).any()

    def _inside(self, y: Array) -> bool:
        return bool(
            self.low <= y[-1] <= self.high and (self.rest.signed | (y[:-1] > -_BELOW_ZERO * self.typical)).all()
        )

    def _tidied(self, y: Array) -> Array:
        ends = [end for end in (self.low, self.high) if abs(y[-1] - end) < _AT_LIMIT * (self.high - self.low)]
        return np.append(np.where(np.abs(y[:-1]) < _ON_BRANCH * self.typical, 0.0, y[:-1]), [*ends, y[-1]][0])

    def _step(self, here: ContinuationPoint, free: Array, length: float) -> ContinuationPoint | None:
        """Predict along the tangent, and correct at right angles to it."""
        scales = self._scales(here.y)
        direction = here.tangent / scales / np.linalg.norm(here.tangent / scales)
        corrector = _Corrector(self.rest, free, scales, direction, self.typical)
        predicted = corrector.restrain(here.y + length * direction * scales, here.y)
        y, _, converged = newton(corrector, predicted, iterations=_CORRECTIONS, tolerance=_ON_BRANCH)
        if not converged or np.abs((y - predicted) / scales).max() >= abs(length) + _LEEWAY:
            return None
        if (solve := corrector.jacobian(y).factor()) is None:
            return None
        # A stock far below its scale meets the tolerance wherever it is, and its eigenvalue would then be noise.
        unresolved = np.abs(solve(corrector.residual(y)) * scales) > _RESOLVED * np.abs(y)
        if (unresolved[:-1] & ~self.rest.signed & (y[:-1] != 0)).any():
            return None
        tangent = solve(np.eye(free.sum())[-1])
        return ContinuationPoint(y, tangent * scales, self.rest.eigenvalues(y[:-1], y[-1:]))


class _Corrector(NonlinearEquations):
    """The equations of rest in the `free` states and the parameter, with no movement along `direction`."""

    def __init__(
        self, rest: EquilibriumEquations, free: Array, scales: Array, direction: Array, typical: Array
    ) -> None:
        self.rest, self.free, self.scales, self.direction, self.typical = rest, free, scales, direction, typical

    def residual(self, unknowns: Array) -> Array:
        return np.append(self.rest.at(unknowns[None, :-1], unknowns[-1:])["residual"][0, self.free[:-1]], 0.0)

    def jacobian(self, unknowns: Array) -> Jacobian:
        matrix, rows = _linearized(self.rest, unknowns, self.free, self.scales)

        def factor() -> Solve | None:
            inverse = np.zeros((len(unknowns), len(rows) + 1))
            try:
                inverse[self.free] = np.linalg.inv(np.vstack([matrix, self.direction[self.free]]))
            except np.linalg.LinAlgError:
                return None
            return lambda residual: inverse @ (residual / np.append(rows, 1.0))

        return Jacobian(factor, self.scales)

    def restrain(self, trial: Array, previous: Array) -> Array:
        trial[:-1][np.abs(trial[:-1]) < _ZERO * self.typical] = 0.0
        return trial


def _linearized(rest: EquilibriumEquations, y: Array, free: Array, scales: Array) -> tuple[Array, Array]:
    """The scaled Jacobian in the states and the parameter, with rows of length 1; and the lengths that they had."""
    found = rest.at(y[None, :-1], y[-1:])
    matrix = (np.hstack([found["jacobian"][0], found["by_parameter"][0]]) * scales)[np.ix_(free[:-1], free)]
    rows = np.abs(matrix).sum(axis=1) + TINY
    return matrix / rows[:, None], rows


def _cosine(one: Array, other: Array) -> float:
    return float(one @ other / (np.linalg.norm(one) * np.linalg.norm(other)))
