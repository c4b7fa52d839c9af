"""A grid of states, and linear interpolation on it."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from harvestocp.numerics.arrays import Array
from harvestocp.pontryagin.scaled_model import ScaledModel

_MARGIN = 0.05  # of its range, by which an axis goes beyond the states that were seen
_GONE = 1e-5  # of its highest value: a stock is not followed further down
_NEAR_START = 0.02  # of the range: within this of the start, where a threshold would decide most, nodes are densest
_FINE = 2000  # points on which the density of the nodes is summed


@dataclass(frozen=True, eq=False)
class Grid:
    """One rising axis for each state, in the model's own units. Beyond an axis a function keeps its end value."""

    axes: list[Array]

    @classmethod
    def covering(cls, model: ScaledModel, lowest: Array, highest: Array, start: Array, nodes: int) -> "Grid":
        """With this many nodes on each axis."""
        sizes = zip(lowest, highest, start, model.scales.state, model.system.logs)
        return cls([_axis(*own, nodes) for own in sizes])

    @property
    def size(self) -> int:
        return math.prod(map(len, self.axes))

    @functools.cached_property
    def ends(self) -> Array:
        return np.array([axis[[0, -1]] for axis in self.axes]).T

    @property
    def nodes(self) -> Array:
        return np.stack(np.meshgrid(*self.axes, indexing="ij"), axis=-1).reshape(-1, len(self.axes))

    def interpolation(self, x: Array) -> tuple[Array, Array]:
        """The nodes about each point and their weights, with a row for each corner of a cell."""
        corners, weights = np.zeros((1, len(x)), dtype=int), np.ones((1, len(x)))
        for axis, values in zip(self.axes, x.T):
            place = np.fmin(np.interp(values, axis, np.arange(len(axis))), len(axis) - 1)
            below = np.minimum(place.astype(int), len(axis) - 2)
            share, corners = place - below, corners * len(axis) + below
            corners = np.concatenate([corners, corners + 1])
            weights = np.concatenate([weights * (1 - share), weights * share])
        return corners, weights


def _axis(lowest: float, highest: float, start: float, scale: float, positive: bool, nodes: int) -> Array:
    """A third of the nodes are even, a third are near the start, and for a stock a third are even in its logarithm."""
    lowest, highest = min(lowest, start), max(highest, start)
    margin = _MARGIN * max(highest - lowest, _GONE * scale)
    highest += margin
    lowest = max(lowest * (1 - _MARGIN), _GONE * min(highest, start / _MARGIN)) if positive else lowest - margin
    x = np.union1d(np.linspace(lowest, highest, _FINE), np.geomspace(lowest, highest, _FINE) if positive else [])
    near = _NEAR_START * (min(highest - lowest, start / _MARGIN) if positive else highest - lowest)
    measures = [x, np.arcsinh((x - start) / near), np.log(x) if positive else x]
    total = np.sum([(own - own[0]) / np.ptp(own) for own in measures], axis=0)
    axis = np.interp(np.linspace(0, total[-1], nodes), total, x)
    axis[np.abs(axis - start).argmin()] = start
    return axis
