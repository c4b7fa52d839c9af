"""Profile-likelihood intervals: how far a quantity can be pushed, with all else fitted anew, before the data object."""

import itertools
import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from harvestocp.errors import ModelError, SolveError
from harvestocp.fitting.accuracy import interval_errors
from harvestocp.fitting.coordinates import FARTHEST
from harvestocp.fitting.likelihood import Held, Likelihood, Point, Variation
from harvestocp.fitting.search import SAME_COST
from harvestocp.fitting.sustained import Sustained
from harvestocp.numerics.arrays import Array

CRITICAL = 1.959963984540054  # the root of the deviance at 95%: chi-squared with one degree of freedom
_NEAR = 1e-3  # to that root: the end is then good to a thousandth of its distance
_FAR, _FAR_ENOUGH = math.log(1e5), math.log(1e3)  # an end beyond the one is open, and so is one lost beyond the other
_FIRST_STEP, _LONGEST_STEP, _GROWTH = 0.5, 2.0, 2.5  # at most; and from one step to the next
_MOST_STEPS, _MOST_FAILURES = 60, 6
_MOST_PLATEAUS, _MOST_ROUNDS = 3, 2  # open ends from which to try the closed ones; and walks from beyond one
_LEVEL = 0.1  # a root that is smaller lies on a plateau, where its slope is no guide
_SHORT = 0.25  # of the distance so far: after a last step this short, a curved quantity was held in the right direction
_AT_BOUND = 1e-5  # IPOPT needs this much room inside a bound
_ACCURATE = 0.02  # of the deviation of the data: an error of the mesh that leaves an end where it is
_UNKNOWN = 1e-2  # information that is added to each v, so that a standard error is finite


class Quantity(NamedTuple):
    """A weighted sum of a point's marks, plus a multiple of one of the figures of MSY."""

    weights: Array
    figure: int = 0
    multiple: float = 0.0


class End(NamedTuple):
    """At the `level` of the quantity. A "lost" one could not be followed, and so counts as open."""

    level: float
    kind: Literal["closed", "bound", "open", "lost"]
    point: Point


class Better(Exception):
    """A profile has met a point that beats the estimate."""

    def __init__(self, point: Point) -> None:
        self.point = point


class TooCoarse(Exception):
    """At the end of an interval the mesh makes these errors, in units of what is allowed there."""

    def __init__(self, errors: Array) -> None:
        self.errors = errors


class Profiles:
    """`rivals` are other optima. Each point that is met inside the likelihood region may lengthen any interval."""

    def __init__(
        self, likelihood: Likelihood, best: Point, rivals: Sequence[Point], sustained: Sustained | None, strict: bool
    ) -> None:
        self.likelihood, self.best, self.sustained, self.strict = likelihood, best, sustained, strict
        self.inside = [own for own in (best, *rivals) if self._root(own) < CRITICAL]
        self.beaten = False
        by_v, self._marks_by_v = likelihood.sensitivities(best)
        self._covariance = np.linalg.pinv(by_v.T @ by_v + _UNKNOWN * np.eye(len(best.v)), hermitian=True)
        self._far = _FAR + float(np.abs(best.v - likelihood.history.coordinates.guess).max())

    def ends(self, quantities: Sequence[Quantity]) -> list[list[End]]:
        """The lower and the upper end of each. With `strict`, raises Better."""
        found = [[self._end(own, side, self.best) for side in (-1, 1)] for own in quantities]
        plateaus = [end.point.v for ends in found for end in ends if end.kind == "open"][:_MOST_PLATEAUS]
        each = [(own, ends, k, 2 * k - 1) for own, ends in zip(quantities, found) for k in (0, 1)]
        for (quantity, ends, k, side), v in itertools.product(each, plateaus):
            if ends[k].kind == "closed" and not quantity.multiple and not self._beyond(quantity, side, ends[k]):
                self._try_beyond(quantity, side, ends[k], v)
        for tries_left, (quantity, ends, k, side) in itertools.product(range(_MOST_ROUNDS, -1, -1), each):
            if ends[k].kind == "closed" and (point := self._beyond(quantity, side, ends[k])):
                ends[k] = self._end(quantity, side, point) if tries_left else End(side * math.inf, "lost", point)
        return found

    def _beyond(self, quantity: Quantity, side: int, end: End) -> Point | None:
        """The point of the likelihood region that lies farthest beyond an end, if any is known to."""
        excess = np.nan_to_num([side * (self.level(quantity, own) - end.level) for own in self.inside])
        slack = _NEAR * abs(end.level - self.level(quantity, self.best)) + _NEAR**2
        return self.inside[int(excess.argmax())] if excess.max() > slack else None

    def _try_beyond(self, quantity: Quantity, side: int, end: End, v: Array) -> None:
        """Where another quantity has run off, a parameter may be free to pass the end that the valley gave it."""
        level = end.level + side * _SHORT * abs(end.level - self.level(quantity, self.best))
        start = self.likelihood.at_rest(np.where(quantity.weights[: len(v)] == 0, v, level))
        point = self._held(start, self._form(quantity, 1, self.best)._replace(level=level))
        if point and self._root(point) < CRITICAL:
            self.inside.append(point)

    def checked(self, ends: list[list[End]], may_refine: bool) -> list[list[End]]:
        """The model may be far faster at an end than at the estimate. One that the mesh cannot follow is lost."""
        allowed, found, worst = _ACCURATE * self.best.deviations.min(), [list(own) for own in ends], np.zeros(1)
        for pair in found:
            for k, end in enumerate(pair):
                if end.kind == "closed":
                    errors = np.fromiter(interval_errors(self.likelihood, end.point), float) / allowed
                    pair[k] = end if errors.max() <= 1 else End((-math.inf, math.inf)[k], "lost", end.point)
                    worst = np.maximum(worst, errors)
        if may_refine and worst.max() > 1:
            raise TooCoarse(worst)
        return found

    def level(self, quantity: Quantity, point: Point) -> float:
        level = quantity.weights @ np.where(quantity.weights == 0, 0.0, point.marks)
        if self.sustained and quantity.multiple:
            level += quantity.multiple * self.sustained.figures(point.v)[quantity.figure]
        return float(level)

    def _form(self, quantity: Quantity, side: int, point: Point) -> Held:
        """The quantity times its side, to second order about a point, and held where it is."""
        weights, curvature = side * quantity.weights, np.zeros((len(point.v), len(point.v)))
        if self.sustained and quantity.multiple:
            gradient, hessian = self.sustained.derivatives(point.v, quantity.figure)
            weights[: len(point.v)] += side * quantity.multiple * gradient
            curvature = side * quantity.multiple * np.nan_to_num(hessian)
        return Held(weights, curvature, point.v, float(weights @ np.where(weights == 0, 0.0, point.marks)))

    def _root(self, point: Point) -> float:
        return math.sqrt(2 * max(point.cost - self.best.cost, 0.0))

    def _end(self, quantity: Quantity, side: int, start: Point) -> End:
        end = self._walk(quantity, side, start)
        if not (self.sustained and quantity.multiple) or end.kind == "open":
            return end
        try:  # where the walk has got to, MSY may lie at another steady state
            followed = self.level(quantity, end.point)
            self.sustained.anchor(end.point.v)
            if end.kind == "lost" or not abs(self.level(quantity, end.point) - followed) < _NEAR:
                end = self._walk(quantity, side, end.point)
        except (ModelError, SolveError):
            end = End(side * math.inf, "lost", end.point)
        self.sustained.anchor(self.best.v)
        return end

    def _walk(self, quantity: Quantity, side: int, start: Point) -> End:
        """Newton's method on the root of the deviance, which is nearly straight, within a bracket once it has one."""

        def distance(point: Point) -> float:
            return side * self.level(quantity, point) - origin

        origin, inside, beyond, failures = side * self.level(quantity, start), start, math.inf, 0
        direction = self._form(quantity, side, start).weights
        by_v = np.nan_to_num(direction) @ np.where(direction[:, None] == 0, 0.0, self._marks_by_v)
        error = math.sqrt(np.nan_to_num(by_v @ self._covariance @ by_v))
        if not direction.any():
            return End(side * origin, "closed", start)
        base, target = start, min(max(CRITICAL - self._root(start), 0.1) * error, _FIRST_STEP) or _NEAR
        for _ in range(_MOST_STEPS):
            direction, here = (form := self._form(quantity, side, base)).weights, distance(base)
            if not np.isfinite([here, *direction]).all() or failures == _MOST_FAILURES:
                break
            if base is inside and (room := self._room(direction, base)) < 2 * _AT_BOUND:
                if np.abs(base.v[direction[: len(base.v)] != 0]).max() > FARTHEST - 1:
                    return End(side * math.inf, "open", inside)
                return End(side * (origin + here + room), "bound", inside)
            step = min(target - here, self._room(direction, base) - _AT_BOUND)
            point = self._held(base, form._replace(level=form.level + step))
            if not point or not math.isfinite(reached := distance(point)):
                if distance(inside) > _FAR_ENOUGH:
                    break
                base, target, failures = inside, (here + step + 2 * distance(inside)) / 3, failures + 1
                continue
            root = self._root(point)
            slope = point.slope / root if root > _LEVEL else 0.0
            target = reached + (CRITICAL - root) / slope if slope > 0 else math.inf
            if abs(root - CRITICAL) < _NEAR and (abs(step) <= _SHORT * reached or start is not self.best):
                return End(side * (origin + (target if slope > 0 else reached)), "closed", point)
            if root < CRITICAL:
                self.inside.append(inside := point)
                if reached > self._far:
                    return End(side * math.inf, "open", point)
                target = min(target, reached + min(_GROWTH * max(abs(step), reached), _LONGEST_STEP))
            else:
                beyond = reached
            if beyond - distance(inside) < _NEAR**2 * abs(beyond):  # the point beyond lay on a worse branch
                beyond, target, failures = math.inf, distance(inside) * (1 + _SHORT), failures + 1
            elif not distance(inside) <= target <= beyond:
                target = (distance(inside) + beyond) / 2
            base = point if root < CRITICAL * (1 + _SHORT) else inside
        return End(side * math.inf, "open" if distance(inside) > _FAR_ENOUGH else "lost", inside)

    def _room(self, direction: Array, point: Point) -> float:
        """By how much the bounds let a sum of v grow."""
        coordinates, weights = self.likelihood.history.coordinates, direction[: len(point.v)]
        if direction[len(point.v) :].any():
            return math.inf
        return float(weights @ (np.where(weights > 0, coordinates.upper, coordinates.lower) - point.v))

    def _held(self, base: Point | Array, held: Held) -> Point | None:
        point = self.likelihood.solve(base, Variation(centre=self.best.v, held=held))
        if point and point.cost < self.best.cost - SAME_COST:
            if self.strict:
                raise Better(point)
            self.beaten = True
        return point
