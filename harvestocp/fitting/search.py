"""The greatest likelihood: from many starts, and on a mesh that is fine enough where it lies."""

import bisect
import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from harvestocp.errors import InfeasibleError, ModelError, SolveError, in_digits
from harvestocp.fitting.accuracy import interval_errors
from harvestocp.fitting.history import History, outside
from harvestocp.fitting.likelihood import SLIGHT_PULL, Likelihood, Point, Variation
from harvestocp.fitting.transcription import DEGREE
from harvestocp.model import limits
from harvestocp.numerics.arrays import Array
from harvestocp.numerics.clock import Clock
from harvestocp.numerics.piecewise import split

SAME_COST = 0.01  # optima that differ by less in the log-likelihood are one: no interval would show it
_FEWEST_STARTS, _MOST_STARTS, _AGREEING = 20, 100, 5  # the search goes on until so many have reached the best
_HOPELESS = 6  # starts that all fail, after which the catches are put in doubt
_REACHES = (3.5, 2.5, 1.2)  # of a start from its centre, in v: up to thirty times, and then nearer
_TRIES = 30  # for a start at which the likelihood has a value
_USUAL_ERROR = 0.2  # of an index, until it is estimated
# Ways to an optimum, as (leaps, pull) in turn. A stock that may leap follows the data, which evens out false optima.
_APPROACHES = ([(0.3, 1.0), (0.03, 0.1)], [(0.3, 0.1)], [(1.0, 0.1), (0.1, 0.01)], [(0.0, 1.0)])
_IGNORED, _NO_LEAP = 1e4, 1e-3  # errors so large that no index counts; and a leap that is none
_ACCURATE, _MISLEADING = 1e-6, 1e-2  # the error of one interval: to aim for; and that calls for a new search
_MOST_REFINEMENTS, _MOST_PARTS, _MOST_GROWTH = 6, 8, 40  # in turn; of one interval at once; of the whole mesh
_PROGRESS, _MOST_STALLS = 0.5, 2  # a refinement that leaves more of the error has stalled; and how often it may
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

    @property
    def is_accurate(self) -> bool:
        return self.error <= _ACCURATE

    def finer(self, errors: Array) -> "Search":
        """For these errors of the intervals, which are in units of what is allowed."""
        likelihood, optima = _on_finer_mesh(self.likelihood, self.optima, _parts(errors))
        return _refined(likelihood, optima, self.starts) if any(own.reached for own in optima) else self

    def with_better(self, point: Point) -> "Search":
        """After a point was met that beats all of these. Some starts around it may confirm it."""
        optima = _merged([*self.optima, Optimum(self.likelihood.solve(point) or point, 0)])
        optima, starts = _multistart(self.likelihood, optima, seed=self.starts)
        return _refined(self.likelihood, optima, self.starts + starts)


def search(history: History, clock: Clock) -> Search:
    likelihood = Likelihood(history, history.first_mesh(), clock)
    found = _refined(likelihood, *_multistart(likelihood, []))
    controls, inferred = found.likelihood.course(found.best.unknowns).controls, history.inferred
    if any(outside(controls[k], history.possible[:, k]).any() for k in itertools.compress(history.places, inferred)):
        _require_possible(found.likelihood, found.best)
    return found


def _multistart(likelihood: Likelihood, optima: list[Optimum], seed: int = 0) -> tuple[list[Optimum], int]:
    coordinates, random = likelihood.history.coordinates, np.random.default_rng(seed)
    for count in range(1, _MOST_STARTS + 1):
        # The guesses may all be off one way, so every other start is around the best so far.
        centre = optima[0].point.v if optima and count % 2 else coordinates.guess
        centre = np.clip(centre, coordinates.guess - 2 * _REACHES[0], coordinates.guess + 2 * _REACHES[0])
        reach = _REACHES[count % len(_REACHES)] * (count > 1)
        v = likelihood.history.viable_near(centre, np.full(_TRIES, reach), random)
        if point := _from(likelihood, v, _APPROACHES[count // 2 % len(_APPROACHES)]):
            optima = _merged([*optima, Optimum(point, 1)])
        if count == _HOPELESS and not optima:
            _require_possible(likelihood, None)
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


def _require_possible(likelihood: Likelihood, best: Point | None) -> None:
    """With the indices ignored, the least leaps that let the stock give the totals must be none.

    If there is a `best` fit, which breaks the limits of a control, the question is whether any stock keeps them.
    """

    def least_leap(periods: int) -> float:
        """Of the first periods alone; infinite if that is not known."""
        least, ignored = math.inf, np.full(len(history.short), _IGNORED)
        for start in starts:
            loose = Variation(deviations=ignored, leaps=0.1, periods=periods, limited=limited)
            if least >= _NO_LEAP and (point := likelihood.solve(start, loose)):
                least = min(least, np.abs(point.unknowns[likelihood.places["leaps"]]).max())
        return least

    history, coordinates, limited = likelihood.history, likelihood.history.coordinates, best is not None
    shifted = (best.v if best else coordinates.guess) + np.array([0, *_REACHES, -_REACHES[-1]])[:, None]
    starts = [
        *([best.unknowns] if best else []),
        *map(likelihood.at_rest, shifted.clip(coordinates.lower, coordinates.upper)),
    ]
    if _NO_LEAP <= least_leap(count := len(history.edges) - 1) < math.inf:
        period = bisect.bisect(range(1, count), _NO_LEAP, key=least_leap)
        totals = ", ".join(f"{name} = {in_digits(own[period])}" for name, own in history.records.totals.items())
        within = f", with {' and '.join(history.steered)} within its limits," * limited
        raise ImpossibleTotals(
            f"no stock of this model{within} could have given the recorded totals: it falls short at "
            f"t = {history.records.edges[period]:.10g}, with {totals}. Check that row and the units; or estimate the "
            f"size of the stock, or widen the bounds{' or the limits' * limited}."
        )


def _on_finer_mesh(likelihood: Likelihood, optima: list[Optimum], parts: Array) -> tuple[Likelihood, list[Optimum]]:
    """If the best is lost on the way, so is the count of the starts that reached each."""
    finer = Likelihood(likelihood.history, split(likelihood.mesh, parts), likelihood.clock)
    moved = [(finer.solve(finer.taken_from(likelihood, own.point.unknowns)), own.reached) for own in optima]
    return finer, _merged([Optimum(point, reached * bool(moved[0][0])) for point, reached in moved if point])


def _parts(errors: Array) -> Array:
    """To cut each interval into, from its error in units of what is allowed."""
    return np.asarray(np.ceil(np.maximum(2 * errors, 1) ** (1 / (DEGREE + 1))).clip(1, _MOST_PARTS))


def _refined(likelihood: Likelihood, optima: list[Optimum], starts: int) -> Search:
    """An optimum that runs off to ever faster rates outruns any mesh. The coarsest that did as well is then kept."""
    most = min(_MOST_GROWTH * len(likelihood.history.first_mesh()), limits.MESH_INTERVALS)
    kept, stalls = None, 0
    for count in itertools.count():
        errors = np.fromiter(interval_errors(likelihood, optima[0].point), float)
        stalls = 0 if not kept or errors.max() < _PROGRESS * kept.error else stalls + 1
        kept = kept if kept and stalls else Search(likelihood, optima, starts, float(errors.max()))
        parts = _parts(errors / _ACCURATE)
        if kept.error <= _ACCURATE or count == _MOST_REFINEMENTS or stalls == _MOST_STALLS or parts.sum() > most:
            break
        likelihood, optima = _on_finer_mesh(likelihood, optima, parts)
        if (errors.max() > _MISLEADING and not stalls) or not any(own.reached for own in optima):
            optima, starts = _multistart(likelihood, [own._replace(reached=0) for own in optima])
    assert kept
    return kept
