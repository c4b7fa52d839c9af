"""Functions that are known at the nodes of a rectangular grid."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from harvestocp.numerics.arrays import Array

_CHUNK = 1 << 20  # nodes that are gathered at once
_STENCIL = np.arange(-1, 3)


@dataclass(frozen=True, eq=False)
class Surface:
    """The last axes of `values` are those of the grid. Beyond an axis a function keeps its end value."""

    axes: Sequence[Array]
    values: Array

    def __call__(self, *points: Array) -> Array:
        """At vectors of coordinates, one for each axis: to third order, and without ringing at a kink or a jump."""
        count, most = len(self.axes), _CHUNK // 4 ** len(self.axes)
        if len(points[0]) > most:
            parts = (self(*(own[first : first + most] for own in points)) for first in range(0, len(points[0]), most))
            return np.concatenate(list(parts), axis=-1)
        stencils = [_stencil(axis, own) for axis, own in zip(self.axes, points)]
        places = (nodes.reshape(*[1] * i, 4, *[1] * (count - 1 - i), -1) for i, (nodes, _) in enumerate(stencils))
        block: Any = (..., *places)
        found = self.values[block]
        for _, weights in stencils[::-1]:
            found = _limited_parabola(np.moveaxis(found, -2, 0), *weights)
        return np.asarray(found)

    def on(self, axes: Sequence[Array]) -> Array:
        """Likewise, at all nodes of another grid."""
        found = self.values
        for place, (own, other) in enumerate(zip(self.axes, axes), -len(axes)):
            if len(own) != len(other) or (own != other).any():
                nodes, weights = _stencil(own, other)
                shape = (-1, *[1] * (-1 - place))
                found = _limited_parabola(
                    [found.take(row, place) for row in nodes], *(own.reshape(shape) for own in weights)
                )
        return found

    def linear(self, *points: Any, blend: Callable[[Array], Array] | None = None) -> Array:
        """Between the corners of each cell, which is quicker. A coordinate may be one number for all points.

        `blend` may put another share of the cell in the place of each.
        """
        cells, total = [_cell(axis, own) for axis, own in zip(self.axes, points)], np.zeros(())
        cells = [(cell, blend(share)) for cell, share in cells] if blend else cells
        for sides in itertools.product((0, 1), repeat=len(cells)):
            weight: Any = 1.0
            for side, (_, share) in zip(sides, cells):
                weight = weight * (share if side else 1 - share)
            corner: Any = (..., *(cell + side for side, (cell, _) in zip(sides, cells)))
            total = total + weight * self.values[corner]
        return total


def _cell(axis: Array, points: Any) -> tuple[Array, Array]:
    cell = axis[1:-1].searchsorted(points, "right")
    low = axis[cell]
    return cell, np.minimum(np.maximum((points - low) / (axis[cell + 1] - low), 0.0), 1.0)


def _stencil(axis: Array, points: Array) -> tuple[Array, tuple[Array, ...]]:
    """Four nodes about each point; its share of the cell, and the cell's width over that of each neighbour."""
    cell, share = _cell(axis, points)
    nodes = np.clip(cell + _STENCIL[:, None], 0, len(axis) - 1)
    before, width, after = np.diff(axis[nodes], axis=0)
    return nodes, (share, *(width / np.where(own > 0, own, np.nan) for own in (before, after)))


def _limited_parabola(values: Any, share: Array, before: Array, after: Array) -> Array:
    rise = values[2] - values[1]
    left = (rise - (values[1] - values[0]) * before) * (before / (1 + before))
    right = ((values[3] - values[2]) * after - rise) * (after / (1 + after))
    bend = minmod(np.where(before > 0, left, right), np.where(after > 0, right, left))
    return np.asarray(values[1] + share * (rise - (1 - share) * bend))


def minmod(one: Array, other: Array) -> Array:
    """The one that is nearer zero, or zero if their signs differ. NaN stands for a missing one, and gives zero too."""
    return np.asarray(np.fmax(np.minimum(one, other), 0.0) + np.fmin(np.maximum(one, other), 0.0))
