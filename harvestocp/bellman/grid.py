"""A grid of states, and linear interpolation on it."""

import functools
import itertools
import math
from dataclasses import dataclass

import numpy as np

from harvestocp.numerics.arrays import Array
from harvestocp.pontryagin.scaled_model import ScaledModel

_MARGIN = 0.05  # of its range, by which an axis goes beyond the states that were seen
_GONE = 1e-5  # of its highest value: a stock is not followed further down
_NEAR_START = 0.02  # of the range: within this of the start, where a threshold would decide most, nodes are densest
_JUST_INSIDE = 1 - 1e-15  # keeps the last node in the last cell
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

    @functools.cached_property
    def _numbers(self) -> list[Array]:
        return [np.arange(len(axis), dtype=float) for axis in self.axes]

    @functools.cached_property
    def _offsets(self) -> Array:
        """Of the corners of a cell from its first. The first axis changes fastest among them."""
        sides = np.array(list(itertools.product((0, 1), repeat=len(self.axes))))[:, ::-1]
        return np.ravel_multi_index(tuple(sides.T), list(map(len, self.axes)))[:, None]

    def interpolation(self, x: Array, total: float = 1.0) -> tuple[Array, Array]:
        """The nodes about each point, and weights that add up to `total`, with a row for each corner of a cell."""
        first, weights = np.zeros(len(x), dtype=int), np.empty((2 ** len(self.axes), len(x)))
        weights[0] = total
        for count, (axis, numbers, values) in enumerate(zip(self.axes, self._numbers, x.T)):
            place = np.fmin(np.interp(values, axis, numbers), (len(axis) - 1) * _JUST_INSIDE)
            below, known = place.astype(int), weights[: 2**count]
            first = first * len(axis) + below
            known -= np.multiply(known, place - below, out=weights[2**count : 2 ** (count + 1)])
        return first + self._offsets, weights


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
