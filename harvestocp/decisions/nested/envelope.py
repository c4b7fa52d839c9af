"""Decisions beside continuous controls: Newton's method on the value of the inner problem.

By the envelope theorem its sensitivities are that value's gradient. The Hessian is by differences of those.
"""

import contextlib
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.linalg
from scipy.optimize import nnls

from harvestocp.decisions.contacts import GAP
from harvestocp.decisions.direct.knots import knots_around_end
from harvestocp.decisions.nested.inner import Inner
from harvestocp.decisions.plan import PERIODS, SWITCHES, Decisions, Plan
from harvestocp.decisions.reduction import Reduction
from harvestocp.errors import ModelError, SolveError
from harvestocp.numerics.arrays import TINY, Array, least_squares
from harvestocp.numerics.clock import Clock
from harvestocp.ordinary.solving import solve_ordinary
from harvestocp.pontryagin.seasons import breakpoints
from harvestocp.settings import Collocation, Sweep
from harvestocp.solution import Solution

_ITERATIONS = 40  # from a direct solution it takes under ten
_SETTLED, _NEARLY_SETTLED = 2e-10, 2e-8  # scaled gradients: the aim, and what will do if a step then gains nothing
_NEAR = 1e-5  # a limit that a direct solution comes this near to may bind
_DIFFERENCE = 1e-4  # of the decisions' sizes: the error of a gradient over this is about its square
_FLAT = 1e-6  # a scaled curvature that is lost in that error
_LONGEST_STEP = 0.3  # in the decisions' sizes
_SHORTENINGS = 6  # of a step, each to a third
_SLIVER = 1e-3  # of the horizon
_PROBE = 1e-3  # of a choice's size: a move whose gain, if it has one, stands out from the error of a solve
_FAST = 0.1  # while the gradient shrinks by this, the same Hessian is cheaper than a new one


@dataclass(frozen=True, eq=False)
class Point:
    """Decisions and prices, each over its size; the inner solution there; and the gradient of its value in both."""

    place: Array
    solution: Solution
    value: float
    gradient: Array


class Envelope:
    """The value is in units of `worth`, and each variable counts in it by its `weight`. The prices come last."""

    def __init__(
        self, reduction: Reduction, plan: Plan, inner: Inner, settings: Collocation | Sweep, clock: Clock
    ) -> None:
        self.reduction, self.inner, self.settings, self.clock = reduction, inner, settings, clock
        self.decisions = decisions = Decisions(reduction, plan)
        model, self.places, self.stated_rows = plan.model, np.array(list(inner.names), dtype=int), decisions.count
        for side, knot in (
            zip((-1.0, 1.0), knots_around_end(reduction, plan)) if decisions.free[decisions.end].any() else ()
        ):
            if 0 < knot < math.inf:  # the objective has a corner there, and the inner problem just these periods
                decisions.require((side, decisions.end), (GAP * plan.end - side * knot, decisions.one))
        self.limits, self.count, self.worth = decisions.limits, len(self.places), model.scales.value
        self.kinds = np.array(decisions.kinds)[self.places]
        lasting = min(plan.end, 1 / model.discount) if model.discount > 0 else plan.end
        local = (decisions.shares * np.exp(-model.discount * decisions.since))[self.places] / max(
            model.scales.rate * lasting, 1
        )
        self.weights = np.append(
            np.where(np.isin(self.kinds, [PERIODS, SWITCHES]), local, 1.0), np.ones(len(inner.priced))
        )
        stake = model.scales.costate @ model.scales.state
        self.sizes = np.append(decisions.sizes[self.places], stake / model.scales.final[inner.priced])
        self.weights[self.count :] = stake * math.exp(-model.discount * plan.end) / self.worth

    def place_of(self, prices: Array) -> Array:
        return np.append(self.decisions.vector[self.places], prices[self.inner.priced]) / self.sizes

    def vector_at(self, place: Array) -> Array:
        vector, decisions = self.decisions.vector.copy(), self.decisions
        vector[self.places] = (place * self.sizes)[: self.count]
        vector[decisions.choices] = self.reduction.unrounded(vector[decisions.choices])
        vector[decisions.constants] = self.reduction.constants_at(vector[decisions.choices])
        return vector

    def limits_at(self, place: Array) -> tuple[Array, Array, Array]:
        """Their excess, its slopes in the variables, and those in the user's parameters."""
        vector, decisions, own = self.vector_at(place), self.decisions, self.reduction.equations.own_parameters
        slopes = self.limits[:, decisions.constants] @ self.reduction.slopes_at(vector[decisions.choices])
        jacobian = np.zeros((len(slopes), len(place)))
        jacobian[:, : self.count] = self.limits[:, self.places].toarray()
        jacobian[:, : len(decisions.choices)] += slopes[:, own:]
        return self.limits @ vector, jacobian * self.sizes, slopes[:, :own]

    def point(self, place: Array, solution: Solution) -> Point:
        sense, inner = self.reduction.equations.sense, self.inner
        gradient = inner.gradient(solution.sensitivities, len(self.decisions.vector))[self.places]
        gradient = np.append(gradient, [sense * solution.sensitivities[name] for name in inner.prices])
        return Point(place, solution, sense * solution.objective / self.worth, gradient * self.sizes / self.worth)

    def solved(self, place: Array, guess: Solution | None) -> Point | None:
        """With no guess, the search is made."""
        with contextlib.suppress(SolveError, ModelError):
            problem = self.inner.at(self.vector_at(place), (place * self.sizes)[self.count :])
            return self.point(place, solve_ordinary(problem, self.settings, self.clock, guess))
        return None

    def multipliers(self, point: Point, near: float, rows: int | None = None) -> tuple[Array, Array]:
        """Of the limits that are so `near`, among the first `rows`; and what they leave of the gradient."""
        (excess, jacobian, _), gradient = (
            self.limits_at(point.place),
            np.nan_to_num(point.gradient, nan=1.0) / self.weights,
        )
        touched, multipliers = (
            np.flatnonzero((excess[:rows] > -near) & jacobian[:rows].any(axis=1)),
            np.zeros(len(excess)),
        )
        if len(touched):
            columns = (jacobian[touched] / self.weights).T
            lengths = np.linalg.norm(columns, axis=0)
            multipliers[touched] = nnls(columns / lengths, gradient, maxiter=30 * len(touched))[0] / lengths
        return multipliers, gradient - multipliers @ jacobian / self.weights

    def _error(self, point: Point) -> float:
        multipliers, left = self.multipliers(point, _NEAR)
        excess = self.limits_at(point.place)[0]
        return float(np.abs([*left, *np.where(multipliers > 0, excess, np.maximum(excess, 0.0))]).max(initial=0.0))

    def directions(self, point: Point, multipliers: Array) -> Array:
        """In which the binding limits stay so, as columns; each has a weight of 1, and the prices' come last."""
        roots, binding = np.sqrt(self.weights), self.limits_at(point.place)[1][multipliers > 0][:, : self.count]
        binding = binding / roots[: self.count]
        free = (
            scipy.linalg.null_space(binding / np.linalg.norm(binding, axis=1)[:, None])
            if len(binding)
            else np.eye(self.count)
        )
        return np.asarray(
            scipy.linalg.block_diag(free, np.eye(len(self.inner.priced))).reshape(
                len(roots), free.shape[1] + len(self.inner.priced)
            )
            / roots[:, None]
        )

    def hessian(self, point: Point, multipliers: Array, directions: Array, central: bool = False) -> Array | None:
        def slopes(own: Point) -> Array:
            return np.asarray((own.gradient - multipliers @ self.limits_at(own.place)[1]) @ directions)

        columns = []
        for direction in directions.T:
            self.clock.check("moving the decisions")
            found: list[Array] = []
            for step in np.array([1, -1]) * _DIFFERENCE / np.abs(direction).max():
                if central or not found:
                    other = self.solved(point.place + step * direction, point.solution)
                    if other and other.solution.certificate.verified >= point.solution.certificate.verified:
                        found.append((slopes(other) - slopes(point)) / step)
            if not found or not np.isfinite(found).all():
                return None
            columns.append(np.mean(found, axis=0))
        matrix = np.reshape(columns, (len(columns),) * 2)
        return np.asarray((matrix + matrix.T) / 2)

    def curvatures(self, hessian: Array) -> tuple[Array, Array, Array]:
        """With the prices kept at their best: the eigenvalues and vectors in the decisions, and the prices' inverse."""
        count = len(hessian) - len(self.inner.priced)
        values, vectors = np.linalg.eigh(hessian[count:, count:])
        inverse = vectors / np.maximum(values, _FLAT) @ vectors.T
        return (
            *np.linalg.eigh(hessian[:count, :count] - hessian[:count, count:] @ inverse @ hessian[count:, :count]),
            inverse,
        )

    def optimum(self, point: Point, reached: list[Point]) -> Point:
        """Each point on the way is added to those `reached`, so that the time limit loses none."""
        hessian, binding = None, np.zeros(0, dtype=bool)
        if (onto := self._onto_limits(point, self.multipliers(point, _NEAR)[0], 0 * point.place)).any():
            point = self.solved(point.place + onto, point.solution) or point
        for _ in range(_ITERATIONS):
            reached.append(point)
            if (error := self._error(point)) < _SETTLED:
                break
            multipliers = self.multipliers(point, _NEAR)[0]
            if fresh := hessian is None or not np.array_equal(binding, multipliers > 0):
                directions, binding = self.directions(point, multipliers), multipliers > 0
                hessian = self.hessian(point, multipliers, directions)
            if hessian is None:
                break
            step = self._step(point, multipliers, directions, hessian)
            better = self._advance(point, step, error, fresh)
            if not better and (fresh or error < _NEARLY_SETTLED):
                break
            hessian = hessian if better and self._error(better) < _FAST * error else None
            point = better or point
        return point

    def _step(self, point: Point, multipliers: Array, directions: Array, hessian: Array) -> Array:
        excess, jacobian, _ = self.limits_at(point.place)
        (values, vectors, inverse), slopes = (
            self.curvatures(hessian),
            (point.gradient - multipliers @ jacobian) @ directions,
        )
        count = len(values)
        pull = vectors.T @ (slopes[:count] - hessian[:count, count:] @ inverse @ slopes[count:])
        along = vectors @ (pull / np.maximum(np.abs(values), _FLAT))
        step = directions @ np.append(along, -inverse @ (slopes[count:] + hessian[count:, :count] @ along))
        step *= _LONGEST_STEP / np.abs(step).max(initial=_LONGEST_STEP)
        rising = (jacobian @ step > 0) & (multipliers == 0) & (excess < -_NEAR)
        step *= (-excess[rising] / (jacobian @ step + TINY)[rising]).min(initial=1.0)
        return self._onto_limits(point, multipliers, step)

    def _onto_limits(self, point: Point, multipliers: Array, step: Array) -> Array:
        """The step, changed to end on the limits that bind or that it would break."""
        excess, jacobian, _ = self.limits_at(point.place)
        held = (multipliers > 0) | (excess + jacobian @ step > 0)
        return np.asarray(step - least_squares(jacobian[held], (excess + jacobian @ step)[held]))

    def _advance(self, point: Point, step: Array, error: float, patient: bool) -> Point | None:
        for _ in range(_SHORTENINGS if patient and error > _NEARLY_SETTLED else 1):
            self.clock.check("moving the decisions")
            if found := self.solved(point.place + step, point.solution):
                gain = found.value - point.value if not len(self.inner.priced) else 0.0
                worse = found.solution.certificate.verified < point.solution.certificate.verified
                if gain > (_NEAR if worse else _SETTLED) or (
                    not worse and gain > -_NEAR * np.abs(step).max() - _SETTLED and self._error(found) < error
                ):
                    return found
            step = step / 3
        return None

    def with_other_dates(self, point: Point) -> Iterator[Array]:
        """Places close by, within the limits, at which the horizon holds more of the model's dates."""
        if not self.reduction.system.moving_switches:
            return

        def count(place: Array) -> int:
            model = self.decisions.plan_at(self.vector_at(place)).model
            return len(breakpoints(model.system, model.numbers, 0.0, model.numbers.longest))

        for choice, side in itertools.product(range(len(self.decisions.choices)), (1, -1)):
            place = point.place + side * _PROBE * (np.arange(len(point.place)) == choice)
            if self.limits_at(place)[0].max(initial=0.0) < _NEAR and count(place) > count(point.place):
                yield place

    def without_slivers(self, point: Point) -> Point:
        """A cycle that begins beside a singular arc loses only the cube of its distance, which no gradient can show.

        So if it opens with a sliver of an arc, it is tried from the end of that, with the prices that hold there.
        """
        solution, starts, place = point.solution, self.reduction.starts, point.place.copy()
        first = min(arcs[0].end for arcs in solution.arcs.values())
        if not starts or first > _SLIVER * solution.horizon:
            return point
        finals = self.reduction.equations.final
        for index, (name, choice) in enumerate(starts.items(), len(finals) - len(starts)):
            own = self.reduction.equations.choices.index(choice)
            place[own] = solution.states[name](first) / self.sizes[own]
            own = self.count + int(self.inner.priced.searchsorted(index))
            if index in self.inner.priced:
                place[own] = -self.reduction.equations.sense * solution.costates[name](first) / self.sizes[own]
        found = self.solved(place, solution)
        return (
            found if found and found.solution.certificate.verified and self._error(found) < _NEARLY_SETTLED else point
        )

    def plan_at(self, point: Point) -> Plan:
        return self.decisions.plan_at(self.vector_at(point.place))

    def sensitivities(self, point: Point) -> dict[str, float]:
        """The inner problem's, with what each parameter does through the limits of the decisions."""
        multipliers, sense = self.multipliers(point, _NEAR, self.stated_rows)[0], self.reduction.equations.sense
        through = np.where(
            self.reduction.in_steps, np.nan, -sense * self.worth * multipliers @ self.limits_at(point.place)[2]
        )
        names = self.reduction.stated.parameters
        return {name: float(point.solution.sensitivities[name] + own) for name, own in zip(names, through)}
