"""How well the mesh of a fit follows the model."""

import functools
from collections.abc import Iterator

import numpy as np

from harvestocp.fitting.likelihood import Likelihood, Point
from harvestocp.fitting.transcription import INSIDE
from harvestocp.numerics.arrays import TINY, Array
from harvestocp.numerics.integrators.lsoda import Stalled
from harvestocp.numerics.integrators.ode import solve_ode
from harvestocp.numerics.kernel import BufferedCall

_TIGHT, _MOST_STEPS = 1e-10, 5000  # the integrator's tolerance, and its steps in one interval


def interval_errors(likelihood: Likelihood, point: Point) -> Iterator[float]:
    """By an integrator that shares nothing with the collocation: in z, and in what is recorded."""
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
