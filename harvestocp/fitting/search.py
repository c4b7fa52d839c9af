"""The greatest likelihood: from many starts, and on a mesh that is fine enough where it lies."""

import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from harvestocp.errors import InfeasibleError, ModelError, SolveError
from harvestocp.fitting.history import History
from harvestocp.fitting.likelihood import SLIGHT_PULL, Likelihood, Point, Variation
from harvestocp.fitting.transcription import DEGREE, INSIDE
from harvestocp.model import limits
from harvestocp.numerics.arrays import TINY, Array
from harvestocp.numerics.clock import Clock
from harvestocp.numerics.integrators.lsoda import Stalled
from harvestocp.numerics.integrators.ode import solve_ode
from harvestocp.numerics.kernel import BufferedCall
from harvestocp.numerics.piecewise import split

SAME_COST = 0.01  # optima that differ by less in the log-likelihood are one: no interval would show it
_FEWEST_STARTS, _MOST_STARTS, _AGREEING = 20, 100, 5  # the search goes on until so many have reached the best
_HOPELESS = 6  # starts that all fail, after which the catches are put in doubt
_REACHES = (3.5, 2.5, 1.2)  # of a start from its centre, in v: up to thirty times, and then nearer
_USUAL_ERROR = 0.2  # of an index, until it is estimated
# Ways to an optimum, as (leaps, pull) in turn. A stock that may leap follows the data, which evens out false optima.
_APPROACHES = ([(0.3, 1.0), (0.03, 0.1)], [(0.3, 0.1)], [(1.0, 0.1), (0.1, 0.01)], [(0.0, 1.0)])
_IGNORED, _NO_LEAP = 1e4, 1e-3  # errors so large that no index counts; and a leap that is none
_ACCURATE, _MISLEADING = 1e-6, 1e-2  # the error of one interval: to aim for; and that calls for a new search
_MOST_REFINEMENTS, _MOST_PARTS, _MOST_GROWTH = 6, 8, 40  # in turn; of one interval at once; of the whole mesh
_TIGHT, _MOST_STEPS = 1e-10, 5000  # of the integrator that measures that error
_KEPT_OPTIMA = 6


class ImpossibleTotals(InfeasibleError, ModelError):
    """No stock of the model was found that could have given them."""


class Optimum(NamedTuple):
    point: Point
    reached: int  # from so many starts


@dataclass(frozen=True, eq=False)
class Search:
    """The best of the `optima` is first. `error` is the largest that one interval of the mesh makes there."""

    likelihood: Likelihood
    optima: list[Optimum]
    starts: int
    error: float

    @property
    def best(self) -> Point:
        return self.optima[0].point

    def with_better(self, point: Point) -> "Search":
        """After a point was met that beats all of these. Some starts around it may confirm it."""
        optima = _merged([*self.optima, Optimum(self.likelihood.solve(point) or point, 0)])
        optima, starts = _multistart(self.likelihood, optima, seed=self.starts)
        return _refined(self.likelihood, optima, self.starts + starts)


def search(history: History, clock: Clock) -> Search:
    likelihood = Likelihood(history, history.first_mesh(), clock)
    found = _refined(likelihood, *_multistart(likelihood, []))
    if history.beyond_limits(found.likelihood.course(found.best.unknowns).controls)[history.places][
        history.inferred
    ].any():
        _require_possible(found.likelihood, limited=True)
    return found


def _multistart(likelihood: Likelihood, optima: list[Optimum], seed: int = 0) -> tuple[list[Optimum], int]:
    coordinates, random = likelihood.history.coordinates, np.random.default_rng(seed)
    for count in range(1, _MOST_STARTS + 1):
        # The guesses may all be off one way, so every other start is around the best so far.
        centre = optima[0].point.v if optima and count % 2 else coordinates.guess
        centre = np.clip(centre, coordinates.guess - 2 * _REACHES[0], coordinates.guess + 2 * _REACHES[0])
        reach = _REACHES[count % len(_REACHES)] * (count > 1)
        low, high = (np.clip(centre + side * reach, coordinates.lower, coordinates.upper) for side in (-1, 1))
        v = random.uniform(low, high)
        if point := _from(likelihood, v, _APPROACHES[count // 2 % len(_APPROACHES)]):
            optima = _merged([*optima, Optimum(point, 1)])
        if count == _HOPELESS and not optima:
            _require_possible(likelihood, limited=False)
        if optima and count >= _FEWEST_STARTS and optima[0].reached >= _AGREEING:
            break
    if not optima:
        raise SolveError(
            f"no fit was found from any of {count} starts. Check that each observed formula is positive, and each "
            "rate finite, at the first guesses; try better guesses, or bounds."
        )
    return optima, count


def _from(likelihood: Likelihood, v: Array, approach: list[tuple[float, float]]) -> Point | None:
    history = likelihood.history
    # A catchability that moves no state is free from the outset, since its guess may be in any unit.
    pulled = np.array([name in history.moving for name in history.coordinates.names])
    point: Point | Array = likelihood.at_rest(v)
    for leaps, pull in approach:
        rough = Variation(
            v, np.where(pulled, pull, SLIGHT_PULL), None, np.full(len(history.short), _USUAL_ERROR), leaps
        )
        point = likelihood.solve(point, rough) or point
    return likelihood.solve(point) if isinstance(point, Point) else None


def _merged(optima: list[Optimum]) -> list[Optimum]:
    """Those that cost the same count as one. Each that lies elsewhere is still kept, as the intervals must hold it."""
    kept: list[Optimum] = []
    for own in sorted(optima, key=lambda own: own.point.cost):
        twin = next((k for k, other in enumerate(kept) if own.point.cost < other.point.cost + SAME_COST), None)
        if twin is not None:
            kept[twin], own = kept[twin]._replace(reached=kept[twin].reached + own.reached), own._replace(reached=0)
        if twin is None or all(np.abs(own.point.v - other.point.v).max() > SAME_COST for other in kept):
            kept.append(own)
    return kept[:_KEPT_OPTIMA]


def _require_possible(likelihood: Likelihood, limited: bool) -> None:
    """With the indices ignored, the least leaps that let the stock give the totals must be none."""
    history, coordinates, least = likelihood.history, likelihood.history.coordinates, None
    loose = Variation(deviations=np.full(len(history.short), _IGNORED), leaps=0.1, limited=limited)
    for shift in (0.0, *_REACHES, -_REACHES[-1]):
        v = np.clip(coordinates.guess + shift, coordinates.lower, coordinates.upper)
        if point := likelihood.solve(likelihood.at_rest(v), loose):
            leaps = np.abs(point.unknowns[likelihood.places["leaps"]])
            least = leaps if least is None or leaps.max() < least.max() else least
            if least.max() < _NO_LEAP:
                return
    if least is not None:
        period, controls = int(least.max(axis=0).argmax()), " and ".join(history.steered)
        totals = ", ".join(f"{name} = {own[period]:g}" for name, own in history.records.totals.items())
        raise ImpossibleTotals(
            f"no stock of this model{f', with {controls} within its limits,' * limited} could have given the recorded "
            f"totals. It falls shortest at t = {history.records.edges[period]:.10g}, with {totals}. Check that row "
            f"and the units, or estimate the size of the stock, or widen the bounds{' or limits' * limited}."
        )


def _refined(likelihood: Likelihood, optima: list[Optimum], starts: int) -> Search:
    history, most = likelihood.history, min(_MOST_GROWTH * len(likelihood.history.first_mesh()), limits.MESH_INTERVALS)
    for count in itertools.count():
        errors = np.fromiter(_errors(likelihood, optima[0].point), float)
        parts = np.ceil(np.clip(2 * errors / _ACCURATE, 1, 1e30) ** (1 / (DEGREE + 1))).clip(1, _MOST_PARTS)
        if errors.max() <= _ACCURATE or count == _MOST_REFINEMENTS or parts.sum() > most:
            break
        finer = Likelihood(history, split(likelihood.mesh, parts), likelihood.clock)
        moved = [(finer.solve(finer.taken_from(likelihood, own.point.unknowns)), own.reached) for own in optima]
        kept = _merged([Optimum(point, reached) for point, reached in moved if point])
        if errors.max() > _MISLEADING or not moved[0][0]:
            kept, starts = _multistart(finer, [own._replace(reached=0) for own in kept])
        likelihood, optima = finer, kept
    return Search(likelihood, optima, starts, float(errors.max()))


def _errors(likelihood: Likelihood, point: Point) -> Iterator[float]:
    """Of each interval, by an integrator that shares nothing with the collocation: in z, and in what is recorded."""
    history, moment = likelihood.history, BufferedCall(likelihood.history.moment)
    n, count, found = len(history.logs), len(history.totals) + len(history.observed), likelihood.details(point.unknowns)
    reached, sums = np.vstack([found["ends"], found["parts"][:count]]).T, np.zeros((len(history.edges) - 1, count))
    np.add.at(sums, likelihood.period_of, np.abs(reached[:, n:]))
    scales = np.where(history.logs, 1.0, np.abs(found["ends"]).max(axis=1))

    def slope(k: int, y: Array, t: float) -> Array:
        begin, end = likelihood.mesh[k : k + 2]
        t = min(max(t, begin + INSIDE * (end - begin)), end - INSIDE * (end - begin))
        return moment(np.array(t), y[:n], found["steered"][:, likelihood.period_of[k]], point.v)[0][: n + count]

    for k, period in enumerate(likelihood.period_of):
        sizes = np.append(scales, sums[period] + _TIGHT * sums.max(axis=0)) + TINY
        start, span = np.append(found["starts"][:, k], np.zeros(count)), likelihood.mesh[k : k + 2]
        try:
            end = solve_ode(functools.partial(slope, k), start, span, _TIGHT, _TIGHT * sizes, _MOST_STEPS)[-1]
            yield float(np.nan_to_num(np.abs(end - reached[k]) / sizes, nan=np.inf).max())
        except Stalled:
            yield np.inf
