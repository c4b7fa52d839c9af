"""What a finite horizon leaves out when it stands for an infinite one."""

import math
from typing import NamedTuple

import numpy as np

from harvestocp.numerics.arrays import Array
from harvestocp.numerics.piecewise import times_in
from harvestocp.numerics.polynomials import gauss
from harvestocp.pontryagin import hamiltonian
from harvestocp.pontryagin.objective import for_quadrature
from harvestocp.pontryagin.scaled_model import NEGLIGIBLE_VALUE, ScaledModel
from harvestocp.pontryagin.seasons import breakpoints
from harvestocp.pontryagin.trajectory import Points, Trajectory

_STRETCHES = np.array([0.0, 0.4, 0.6, 0.8, 1.0])  # of the horizon: the approach, two that show the decay, and the end
_NO_DECAY = 0.99  # from one stretch to the next: a steady payoff, but for the solver's own error
_HOARDED = 0.05  # of the whole payoff: so much in the last stretch was saved up faster than it was discounted
_NOISE = 1e-6  # of the whole payoff: so little may be a solver's own error, which need not shrink
_AHEAD = 200  # discounting times past the cut, over which the formulas are read: e^200 leaves room in a double
_LATER_TIMES, _POINTS = 1009, 13  # primes, to stay out of step with any season


class Remainder(NamedTuple):
    """In present value and without sign: the payoff after the cut, what the end changes before it, and all before it.

    `beyond` is infinite if the discounted payoff does not shrink.
    """

    beyond: float
    end_effect: float
    whole: float


def remainder(model: ScaledModel, path: Trajectory) -> Remainder:
    """As if the discounted payoff went on shrinking from stretch to stretch as it did before the last."""
    bounds, (nodes, weights) = _STRETCHES * path.edges[-1], gauss(3)
    edges = np.union1d(for_quadrature(model, path).edges, bounds)
    times = times_in(edges, nodes).ravel()
    flow = np.abs(hamiltonian.evaluate(model, path(times))["payoff"][:, 0]) * np.exp(-model.discount * times)
    amounts = np.diff(edges) * (flow.reshape(-1, len(nodes)) @ weights)
    _, first, second, last = np.add.reduceat(amounts, edges.searchsorted(bounds[:-1])).tolist()
    whole = max(float(amounts.sum()), NEGLIGIBLE_VALUE * model.scales.value)
    if model.discount and last > max(second, _HOARDED * whole):
        return Remainder(math.inf, last, whole)
    if first + second <= _NOISE * whole:
        return Remainder(second * math.exp(-2 * model.discount * (bounds[2] - bounds[1])), last, whole)
    if second >= _NO_DECAY * first:
        return Remainder(math.inf, last, whole)
    decay = second / first
    return Remainder(second * decay**2 / (1 - decay), abs(last - second * decay), whole)


def earned_after(model: ScaledModel, path: Trajectory, cut: float) -> float:
    """By a path that is endless, in present value."""
    times = cut - np.log((np.arange(_LATER_TIMES) + 0.5) / _LATER_TIMES) / model.discount
    payoff = hamiltonian.evaluate(model, path(times))["payoff"]
    return float(payoff.mean()) * math.exp(-model.discount * cut) / model.discount


def later_payoff(model: ScaledModel, path: Trajectory) -> float:
    """The payoff after the cut, without sign, if only time moved on. A trend may be too faint to show before then."""
    edges = _later_edges(model, path)
    times = (edges[1:] + edges[:-1]) / 2
    points = path(np.linspace(_STRETCHES[2], _STRETCHES[3], _POINTS) * path.edges[-1])
    payoff = hamiltonian.evaluate(model, _at_each(points, times))["payoff"].reshape(len(times), -1)
    flow = np.where(np.isnan(payoff), 0.0, np.abs(payoff)).mean(axis=1)
    weights = -np.diff(np.exp(-model.discount * edges)) / model.discount
    return math.inf if np.isinf(flow).any() else float(flow @ weights)


def later_breach(model: ScaledModel, path: Trajectory) -> float:
    """How far the long run falls short of a path constraint when that is tightest after the cut, in its scale.

    The long run is any state of the path between its approach and its end, under its own control or a limit.
    """
    if not model.system.path or model.system.autonomous:
        return 0.0
    times, (begin, end) = later_times(model, path), _STRETCHES[[1, 3]] * path.edges[-1]
    points = path(np.append(begin, path.edges[(path.edges > begin) & (path.edges < end)]))

    def excess(own: Points) -> Array:
        return np.asarray(np.nan_to_num(hamiltonian.evaluate(model, own)["path"]) / model.scales.path)

    tightest = times[excess(_at_each(points.take(slice(1)), times)).argmax(axis=0)]
    later = _at_each(points, tightest)
    controls = [later.u, *(np.where(np.isfinite(limit), limit, later.u) for limit in model.limits)]
    least = np.min([excess(later._replace(u=u)) for u in controls], axis=0).reshape(len(tightest), -1, len(tightest))
    return float(least.min(axis=1).diagonal().max())


def later_times(model: ScaledModel, path: Trajectory) -> Array:
    """Past the path's last edge, and one at least between any two dates."""
    edges = _later_edges(model, path)
    return np.asarray((edges[1:] + edges[:-1]) / 2)


def _later_edges(model: ScaledModel, path: Trajectory) -> Array:
    """Times from the cut on, closest at first, with every date of the model among them."""
    end, span = float(path.edges[-1]), _AHEAD / model.discount
    dates = breakpoints(model.system, model.numbers, end, end + span)
    return np.union1d(end + span * np.linspace(0, 1, _LATER_TIMES) ** 2, dates)


def _at_each(points: Points, times: Array) -> Points:
    """All the points at the first time, then all at the second, and so on."""
    repeated = points.take(np.tile(np.arange(len(points.t)), len(times)))
    return repeated._replace(t=times.repeat(len(points.t))[:, None])
