"""What a finite horizon leaves out when it stands for an infinite one."""

import math
from typing import NamedTuple

import numpy as np

from harvestocp.numerics.piecewise import times_in
from harvestocp.numerics.polynomials import gauss
from harvestocp.pontryagin import hamiltonian
from harvestocp.pontryagin.objective import for_quadrature
from harvestocp.pontryagin.scaled_model import NEGLIGIBLE_VALUE, ScaledModel
from harvestocp.pontryagin.trajectory import Trajectory

_STRETCHES = np.array([0.0, 0.4, 0.6, 0.8, 1.0])  # of the horizon: the approach, two that show the decay, and the end
_NO_DECAY = 0.99  # from one stretch to the next: a steady payoff, but for the solver's own error
_HOARDED = 0.05  # of the whole payoff: so much in the last stretch was saved up faster than it was discounted
_NOISE = 1e-6  # of the whole payoff: so little may be a solver's own error, which need not shrink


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
