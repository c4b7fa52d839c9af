"""Where a direct solution rests at a steady state."""

import numpy as np

from harvestocp.numerics.arrays import Array
from harvestocp.pontryagin.hamiltonian import distance_from_rest
from harvestocp.pontryagin.scaled_model import ScaledModel
from harvestocp.pontryagin.trajectory import Trajectory

_AROUND = 0.04  # of the span, on each side: for how long a path must be calm
_LOOK_BACK = 0.1  # of the span: over which a shadow price is seen to rise
_RISING, _PRICE_NOISE = 1.5, 1e-3  # the rise that counts, and the share of the mean price below which it is noise
_RUNAWAY = 300  # a price that has risen this far since the start never came to rest
_BEFORE_THE_END = 0.85  # of the span; later the path leaves the turnpike for its end


def restlessness(model: ScaledModel, trajectory: Trajectory) -> Array:
    """For each interval, how far the path is from rest in and around it; a cycle is calm at its turning points only."""
    edges, count = trajectory.edges, len(trajectory.edges) - 1
    moving = (
        distance_from_rest(model, trajectory.at(np.array([0.2, 0.5, 0.9])), prices=False).reshape(count, -1).max(axis=1)
    )
    times, span = edges[1:], edges[-1] - edges[0]
    near = np.searchsorted(times, [times - _AROUND * span, times + _AROUND * span])
    lasting = np.array([moving[start : end + 1].max() for start, end in near.T])
    # A stock that is being used up looks calm, but its shadow price keeps rising.
    worth = np.abs(trajectory.costates.coefficients[:, 0]) @ (model.scales.state * ~model.system.logs)
    earlier = worth[np.searchsorted(times, times - _LOOK_BACK * span)]
    rising = worth > _RISING * earlier + _PRICE_NOISE * worth.mean()
    runaway = (
        np.maximum.accumulate(worth) > _RUNAWAY * worth[: 1 + np.searchsorted(times, edges[0] + 0.05 * span)].max()
    )
    return np.where(rising | (runaway & (worth[0] > 0)), np.inf, lasting)


def calmest(model: ScaledModel, trajectory: Trajectory) -> tuple[int, float]:
    """The calmest interval away from the end, and its restlessness."""
    edges = trajectory.edges
    values = np.where(
        edges[1:] < edges[0] + _BEFORE_THE_END * (edges[-1] - edges[0]), restlessness(model, trajectory), np.inf
    )
    return int(values.argmin()), float(values.min())
