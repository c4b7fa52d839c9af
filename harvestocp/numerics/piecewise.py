"""Meshes, and piecewise polynomials on them in the Legendre basis."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from harvestocp.numerics.arrays import Array
from harvestocp.numerics.polynomials import basis, cached_basis, gauss, to_coefficients

SAME_MOMENT = 1e-9  # of the horizon: far above the rounding of a time, and far below any arc that matters
_SHARES = np.linspace(0, 1, 17)  # two for each turn that the solvers' polynomials can make on an interval
_ROUNDS = 9  # each narrows the search eightfold, so that even a kink is found to eight digits


def times_in(edges: Array, shares: Array) -> Array:
    """The time at each share of each interval."""
    return np.asarray(edges[:-1, None] + (edges[1:] - edges[:-1])[:, None] * shares)


def split(edges: Array, pieces: Array) -> Array:
    """Cut each interval into its number of equal pieces."""
    pieces = np.maximum(pieces, 1).astype(int)
    counts = np.concatenate([[0], np.cumsum(pieces)])
    return np.asarray(np.interp(np.arange(counts[-1] + 1), counts, edges))


def extreme_times(function: Callable[[Array], Array], edges: Array) -> Array:
    """When a function that may jump at the edges is least and greatest. The last float before an edge counts too."""
    times = _spread(edges[:-1], np.maximum(np.nextafter(edges[1:], -np.inf), edges[:-1]))
    values = function(times.ravel()).reshape(times.shape)
    return np.array([_climb(function, sign, times, values) for sign in (-1, 1)])


def _spread(starts: Array, ends: Array) -> Array:
    return np.asarray(np.minimum(starts[:, None] + np.outer(ends - starts, _SHARES), ends[:, None]))


def _climb(function: Callable[[Array], Array], sign: int, times: Array, values: Array) -> float:
    """Close in on the top of each row of samples, for as long as it might be the highest of all."""
    best, when = -np.inf, times[0, 0]
    for _ in range(_ROUNDS):
        heights, rows = np.where(np.isnan(values), -np.inf, sign * values), np.arange(len(times))
        places = heights.argmax(axis=1)
        tops, sides = heights[rows, places], np.clip([places - 1, places + 1], 0, len(_SHARES) - 1)
        if tops.max() > best:
            best, when = tops.max(), times[rows, places][tops.argmax()]
        with np.errstate(invalid="ignore"):
            hopeful = tops + np.abs(np.diff(heights)).max(axis=1) > best
        if not hopeful.any():
            break
        times = _spread(*times[rows, sides][:, hopeful])
        values = function(times.ravel()).reshape(times.shape)
    return float(when)


@dataclass(frozen=True, eq=False)
class Piecewise:
    """Several functions of time on one mesh, continuous from the right.

    With `drift` they go on for ever: as straight lines, or with a `period` by repeating their last stretch of that
    length, which begins at an edge, on top of those lines.
    """

    edges: Array
    coefficients: Array  # interval, degree, column
    drift: Array | None = None
    period: float = 0.0

    @classmethod
    def through(cls, edges: Array, nodes: Array, values: Array) -> "Piecewise":
        return cls(edges, to_coefficients(nodes) @ values)

    @classmethod
    def linear(cls, edges: Array, values: Array) -> "Piecewise":
        """Straight lines between values at the edges."""
        return cls(edges, np.stack([values[1:] + values[:-1], values[1:] - values[:-1]], axis=1) / 2)

    @classmethod
    def beside(cls, *parts: "Piecewise") -> "Piecewise":
        """The columns of all parts, which share a mesh."""
        size = max(part.size for part in parts)
        coefficients = np.zeros((len(parts[0].edges) - 1, size, sum(part.coefficients.shape[2] for part in parts)))
        start = 0
        for part in parts:
            width = part.coefficients.shape[2]
            coefficients[:, : part.size, start : start + width] = part.coefficients
            start += width
        return cls(parts[0].edges, coefficients)

    @property
    def size(self) -> int:
        return int(self.coefficients.shape[1])

    @property
    def cycle_start(self) -> int:
        """The first interval of the stretch that repeats."""
        return int(np.abs(self.edges - (self.edges[-1] - self.period)).argmin())

    def __call__(self, times: Array, later: Array | float = 0.0) -> Array:
        """Values at a vector of times; outside the mesh they stay at their end values, or go on for ever.

        `later` is added to the times, without the rounding that would blur a very short interval.
        """
        beyond = np.clip(times + later - self.edges[-1], 0, 1e200)
        if self.period:
            wrapped = self.edges[-1] - self.period + beyond % self.period
            times, later = np.where(beyond > 0, wrapped, times), np.where(beyond > 0, 0.0, later)
            beyond = np.where(beyond > 0, beyond - beyond % self.period + self.period, 0.0)
        index = self.edges[1:-1].searchsorted(times + later, side="right")
        start, end = self.edges[index], self.edges[index + 1]
        shares = np.minimum(np.maximum((times - start + later) / (end - start), 0.0), 1.0)
        values = (basis(shares, self.size)[:, None, :] @ self.coefficients[index])[:, 0]
        if self.drift is not None:
            values += beyond[:, None] * self.drift
        return np.asarray(values)

    def at(self, shares: Array) -> Array:
        """Values at the same shares of every interval: interval, share, column."""
        return np.asarray(cached_basis(shares.tobytes(), self.size) @ self.coefficients)

    def on(self, edges: Array) -> "Piecewise":
        """The same functions on another mesh; exactly so where it refines this one."""
        nodes, _ = gauss(self.size)
        values = self(edges[:-1].repeat(self.size), np.outer(np.diff(edges), nodes).ravel())
        values = values.reshape(len(edges) - 1, self.size, self.coefficients.shape[2])
        return Piecewise(edges, to_coefficients(nodes) @ values, self.drift, self.period)

    def unfolded(self) -> "Piecewise":
        """From a mesh that runs back on itself in places: the sum of all pieces at a time, less those that run back."""
        edges, nodes = np.unique(np.clip(self.edges, *self.edges[[0, -1]])), gauss(self.size)[0]
        times, values = times_in(edges, nodes), np.zeros((len(edges) - 1, *self.coefficients.shape[1:]))
        for start, end, coefficients in zip(self.edges, self.edges[1:], self.coefficients):
            own = slice(edges[:-1].searchsorted(min(start, end)), edges[1:].searchsorted(max(start, end), "right"))
            values[own] += np.sign(end - start) * basis((times[own] - start) / (end - start), self.size) @ coefficients
        return Piecewise.through(edges, nodes, values)

    def columns(self, which: slice) -> "Piecewise":
        drift = None if self.drift is None else self.drift[which]
        return Piecewise(self.edges, self.coefficients[:, :, which], drift, self.period)

    def reaching(self, end: float) -> "Piecewise":
        """With a cycle repeated on the mesh until that covers this time."""
        return self.unrolled(max(0, math.ceil((end - self.edges[-1]) / self.period))) if self.period else self

    def unrolled(self, cycles: int) -> "Piecewise":
        """The same functions, with so many more repeats of their cycle on the mesh."""
        assert self.drift is not None
        first, shifts = self.cycle_start, self.period * np.arange(1, cycles + 1)
        repeats = np.tile(self.coefficients[first:], (cycles, 1, 1))
        repeats[:, 0] += np.outer(shifts.repeat(len(self.coefficients) - first), self.drift)
        edges = np.append(self.edges, shifts[:, None] + self.edges[first + 1 :])
        return Piecewise(edges, np.concatenate([self.coefficients, repeats]), self.drift, self.period)
