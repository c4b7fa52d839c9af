"""Draws of the parameters, by randomized maximum likelihood (Oliver, He & Reynolds 1996).

Each is a fit to the observations with fresh errors added. So it follows a curved ridge of the likelihood, and its
stock can give the recorded catches; neither would hold of draws from a normal law.
"""

from typing import Any

import numpy as np

from harvestocp.errors import SolveError
from harvestocp.fitting.history import History
from harvestocp.fitting.likelihood import Likelihood, Point, Variation
from harvestocp.fitting.profiles import End
from harvestocp.numerics.arrays import Array
from harvestocp.numerics.clock import Clock
from harvestocp.numerics.threads import exclusive
from harvestocp.output.progress import counting
from harvestocp.simulation.dynamics import Draws

_STREAM = 2**32  # of random numbers, which no block of runs shares
_STAGES = 4  # in which the errors are added, where all at once is too much
_MOST_TRIES = 20  # for one draw
_REACH = 2.0  # times as far as an end of the interval: four standard errors, where the likelihood is normal
_NO_END, _AT_A_WALL = (-np.inf, np.inf), 1e-3  # the latter of the way there


class Resampler:
    """The first draws of a seed are the same however many are asked for. It keeps those of the last seed.

    Beyond the closed end of an interval there may be a plateau, where a draw would run off and swamp every mean. So
    draws are kept to a `box`. One that is stopped there keeps its rank, which a draw that is made anew would not.
    """

    def __init__(self, likelihood: Likelihood, best: Point, ends: list[list[End]]) -> None:
        history = likelihood.history
        reach = [[own.level if own.kind == "closed" else far for own, far in zip(pair, _NO_END)] for pair in ends]
        self._walls = best.v + _REACH * (np.transpose(reach) - best.v)
        self.box = np.clip(self._walls, history.coordinates.lower, history.coordinates.upper)
        self._likelihood: Likelihood | None = likelihood
        self._parts, self._mesh, self.best = (history.stated, history.records, history.efforts), likelihood.mesh, best
        self._seed, self._drawn = 0, list[tuple[Array, Array, int]]()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_likelihood": None}

    @exclusive
    def draws(self, count: int, seed: int) -> tuple[Draws, Array]:
        """With the states of each at the edges of the periods, by draw, state and time."""
        likelihood = self._likelihood = self._likelihood or Likelihood(History(*self._parts), self._mesh, Clock())
        likelihood.clock = Clock()
        if seed != self._seed:
            self._seed, self._drawn = seed, []
        with counting(max(count - len(self._drawn), 0), "parameters", "draw") as tick:
            while len(self._drawn) < count:
                self._drawn.append(self._draw(likelihood, np.random.default_rng([seed, _STREAM, len(self._drawn)])))
                tick(1)
        v, courses, lost = map(np.array, zip(*self._drawn[:count]))
        coordinates = likelihood.history.coordinates
        parameters = dict(zip(coordinates.names, coordinates.values(v).T))
        starts = dict(zip(likelihood.history.equations.states, courses[:, :, -1].T))
        stopped = (np.abs(v[:, None] - self._walls) < _AT_A_WALL * np.abs(self._walls - self.best.v)).any(axis=(1, 2))
        return Draws(parameters, starts, float(lost.sum() / (count + lost.sum())), float(stopped.mean())), courses

    def _draw(self, likelihood: Likelihood, random: np.random.Generator) -> tuple[Array, Array, int]:
        history, best = likelihood.history, self.best
        counts = history.seen.sum(axis=1)
        spare = np.maximum(counts * (1 - len(best.v) / counts.sum()), 1.0)  # degrees of freedom
        for lost in range(_MOST_TRIES):
            # The variances are uncertain too. That of a short column was not estimated.
            scatter = np.where(history.short, 1.0, np.sqrt(counts / random.chisquare(spare)))
            errors = (best.deviations * scatter)[:, None] * random.standard_normal(history.seen.shape)
            for stages in (1, _STAGES):
                point: Point | None = best
                for share in np.arange(1, stages + 1) / stages:
                    noisy = Variation(best.v, deviations=best.deviations * scatter, errors=share * errors, box=self.box)
                    point = point and likelihood.solve(point, noisy)
                if point:
                    return point.v, likelihood.at_edges(point.unknowns), lost
        raise SolveError(
            "the parameters cannot be drawn, since fits to slightly different data fail. See the certificate."
        )
