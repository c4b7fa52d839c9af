"""Where a direct solution rests at a steady state."""

import numpy as np

from harvestocp.numerics.arrays import Array
from harvestocp.pontryagin.hamiltonian import distance_from_rest
from harvestocp.pontryagin.scaled_model import ScaledModel
from harvestocp.pontryagin.trajectory import Trajectory


def restlessness(model: ScaledModel, trajectory: Trajectory) -> Array:
    """For each interval, how far the path is from rest in and around it; a cycle is calm at its turning points only."""
    edges, count = trajectory.edges, len(trajectory.edges) - 1
    moving = (
        distance_from_rest(model, trajectory.at(np.array([0.2, 0.5, 0.9])), prices=False).reshape(count, -1).max(axis=1)
    )
    times, span = edges[1:], edges[-1] - edges[0]
    near = np.searchsorted(times, [times - 0.04 * span, times + 0.04 * span])
    lasting = np.array([moving[start : end + 1].max() for start, end in near.T])
    # A stock that is being used up looks calm, but its shadow price keeps rising.
    worth = np.abs(trajectory.costates.coefficients[:, 0]) @ (model.scales.state * ~model.system.logs)
    earlier = worth[np.searchsorted(times, times - 0.1 * span)]
    rising = worth > 1.5 * earlier + 1e-3 * worth.mean()
    runaway = np.maximum.accumulate(worth) > 300 * worth[: 1 + np.searchsorted(times, edges[0] + 0.05 * span)].max()
    return np.where(rising | (runaway & (worth[0] > 0)), np.inf, lasting)


def calmest(model: ScaledModel, trajectory: Trajectory) -> tuple[int, float]:
    """The calmest interval away from the end, and its restlessness."""
    edges = trajectory.edges
    values = np.where(edges[1:] < edges[0] + 0.85 * (edges[-1] - edges[0]), restlessness(model, trajectory), np.inf)
    return int(values.argmin()), float(values.min())
