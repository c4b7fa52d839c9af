"""A closed curve of polynomials through Radau nodes, with a period and a value of the parameter."""

import functools
from dataclasses import dataclass

import numpy as np

from harvestocp.numerics.arrays import Array
from harvestocp.numerics.piecewise import Piecewise, times_in
from harvestocp.numerics.polynomials import radau, slopes, to_coefficients

DEGREE = 5  # of order 9 at the edges. Radau's nodes damp stiff modes, which Gauss's would keep at a multiplier of 1
NODES, WEIGHTS = radau(DEGREE)
KNOTS = np.append(0.0, NODES)
DIFFERENCES = slopes(KNOTS, DEGREE + 1) @ to_coefficients(KNOTS)  # from values at the knots to slopes there

_TO_POWERS = np.linalg.inv(np.vander(KNOTS, increasing=True))
_SAMPLES = np.linspace(0, 1, 9)  # of an interval: the best is near enough to a peak for Newton's method
_AT_SAMPLES = np.vander(_SAMPLES, DEGREE + 1, increasing=True)
_POLISHINGS = 3


@dataclass(frozen=True, eq=False)
class Orbit:
    """Time runs from 0 to 1. The `unknowns` are z at each node, the logarithm of the period, and the parameter.

    A change of an orbit, such as the tangent of a branch, has the same form.
    """

    edges: Array
    unknowns: Array

    @classmethod
    def through(cls, edges: Array, z: Array, log_period: float, value: float) -> "Orbit":
        return cls(edges, np.append(z, [log_period, value]))

    @property
    def z(self) -> Array:
        """By interval, node and state."""
        return self.unknowns[:-2].reshape(len(self.edges) - 1, DEGREE, -1)

    @property
    def period(self) -> float:
        return float(np.exp(self.unknowns[-2]))

    @property
    def value(self) -> float:
        return float(self.unknowns[-1])

    @functools.cached_property
    def widths(self) -> Array:
        return np.diff(self.edges)

    @functools.cached_property
    def weights(self) -> Array:
        """Of the quadrature over one period, shaped to multiply `z`."""
        return np.asarray(self.widths[:, None, None] * WEIGHTS[:, None])

    @functools.cached_property
    def knots(self) -> Array:
        """Like `z`, with the start of each interval first."""
        z = self.z
        return np.concatenate([z[np.arange(-1, len(z) - 1), -1:], z], axis=1)

    @functools.cached_property
    def ranges(self) -> Array:
        return np.asarray(np.ptp(self.z, axis=(0, 1)))

    @property
    def mean(self) -> Array:
        return np.asarray((self.weights * self.z).sum(axis=(0, 1)))

    def overlap(self, other: "Orbit") -> float:
        """The inner product of its deviations from its mean with those of another on its mesh, each in its range."""
        products = (self.z - self.mean) * (other.z - other.mean)
        return float((self.weights * products / np.maximum(self.ranges, 1.0) ** 2).sum())

    @functools.cached_property
    def curve(self) -> Piecewise:
        return Piecewise.through(self.edges, KNOTS, self.knots)

    def on(self, edges: Array) -> "Orbit":
        if edges is self.edges:
            return self
        return Orbit.through(edges, self.curve(times_in(edges, NODES).ravel()), *self.unknowns[-2:])

    def extremes(self) -> tuple[Array, Array]:
        """The lowest of each state and then the highest of each, and the times at which they are reached.

        All states at once and from the polynomials themselves: `extreme_times` would search each in turn.
        """
        powers = _TO_POWERS @ np.concatenate([-self.knots, self.knots], axis=2)
        shares = _SAMPLES[(_AT_SAMPLES @ powers).argmax(axis=1)]
        powers = powers.swapaxes(0, 1)
        first = powers[1:] * np.arange(1, DEGREE + 1)[:, None, None]
        second = first[1:] * np.arange(1, DEGREE)[:, None, None]
        for _ in range(_POLISHINGS):
            bend = _horner(second, shares)
            shares = np.clip(shares - _horner(first, shares) / np.where(bend < 0, bend, -np.inf), 0, 1)
        heights = _horner(powers, shares)
        best, each = heights.argmax(axis=0), np.arange(heights.shape[1])
        signs = np.repeat([-1.0, 1.0], len(each) // 2)
        return signs * heights[best, each], self.edges[best] + self.widths[best] * shares[best, each]


def _horner(powers: Array, x: Array) -> Array:
    return np.asarray(functools.reduce(lambda total, power: total * x + power, powers[::-1]))
