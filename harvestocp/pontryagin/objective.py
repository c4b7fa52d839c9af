"""The objective by quadrature along a trajectory, and what lies beyond its mesh."""

import math

import numpy as np

from harvestocp.numerics.arrays import Array
from harvestocp.numerics.piecewise import split
from harvestocp.numerics.polynomials import gauss
from harvestocp.pontryagin import hamiltonian
from harvestocp.pontryagin.scaled_model import ScaledModel
from harvestocp.pontryagin.trajectory import Trajectory
from harvestocp.pontryagin.transversality import last_point, terminal_conditions

_DISCOUNTED_AWAY = 50  # discounting times, after which nothing shows in a double
_SPAN, _MOST_PIECES = 2, 5000  # discounting times that a Gauss rule takes in one piece; and a cap on the cuts


def for_quadrature(model: ScaledModel, trajectory: Trajectory) -> Trajectory:
    """On a mesh fine enough for the discount factor, which a steady state's long intervals are not."""
    spans = np.diff(trajectory.edges) * abs(model.discount)
    spans[trajectory.edges[:-1] * model.discount > _DISCOUNTED_AWAY] = 0
    return (
        trajectory.on(split(trajectory.edges, np.ceil(np.minimum(spans / _SPAN, _MOST_PIECES))))
        if spans.max() > _SPAN
        else trajectory
    )


def objective_of(model: ScaledModel, trajectory: Trajectory) -> float:
    return _earned(model, trajectory, 0.0) + value_beyond(model, trajectory)


def _earned(model: ScaledModel, trajectory: Trajectory, since: float) -> float:
    """The present value of the running payoff, from an edge to the last."""
    (nodes, weights), resolved = gauss(7), for_quadrature(model, trajectory)
    points = resolved.at(nodes)
    payoff = hamiltonian.evaluate(model, points)["payoff"][:, 0] * np.exp(-model.discount * points.t[:, 0])
    widths = np.diff(resolved.edges) * (resolved.edges[1:] > since)
    return float(widths @ (payoff.reshape(-1, len(nodes)) @ weights))


def repeats(model: ScaledModel, unrolled: Trajectory, times: Array) -> Array:
    """How often each time on the mesh counts, in a sum for ever of terms that are discounted and periodic.

    The mesh must end in two equal cycles: the second lets the terms grow with t too, as derivatives in a rate do.
    """
    if not (period := unrolled.period):
        return np.ones(len(times))
    lost, end = -math.expm1(-model.discount * period), unrolled.edges[-1]
    return np.select([times > end - period, times > end - 2 * period], [1 / lost**2, (2 * lost - 1) / lost**2], 1.0)


def value_beyond(model: ScaledModel, trajectory: Trajectory) -> float:
    """The present value of the terminal payoff, or of an endless trajectory's steady state or later cycles."""
    if trajectory.period and model.discount:
        begins = float(trajectory.edges[trajectory.curves.cycle_start])
        return _earned(model, trajectory, begins) / math.expm1(model.discount * trajectory.period)
    if not trajectory.endless and model.system.terms().terminal.is_zero():
        return 0.0
    last, discount = last_point(model, trajectory), model.discount
    if not trajectory.endless:
        value = terminal_conditions(model, last).terminal
    else:
        value = float(hamiltonian.evaluate(model, last)["payoff"][0, 0]) / discount if discount else 0.0
    return math.exp(-discount * trajectory.edges[-1]) * value
