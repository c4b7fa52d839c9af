"""The parts of the objective that quadrature along a trajectory needs, or leaves out."""

import math

import numpy as np

from harvestocp.numerics.piecewise import split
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


def value_beyond(model: ScaledModel, trajectory: Trajectory) -> float:
    """The present value of the terminal payoff, or of an endless trajectory's steady state."""
    if not trajectory.endless and model.system.terms().terminal.is_zero():
        return 0.0
    last, discount = last_point(model, trajectory), model.discount
    if not trajectory.endless:
        value = terminal_conditions(model, last).terminal
    else:
        value = float(hamiltonian.evaluate(model, last)["payoff"][0, 0]) / discount if discount else 0.0
    return math.exp(-discount * trajectory.edges[-1]) * value
