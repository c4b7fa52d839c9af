"""Piecewise polynomials in the Legendre basis, and the quadrature nodes they are fitted on."""

import functools
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from harvestocp.model.numbers import Array

CHEBYSHEV = (1 - np.cos(np.linspace(0, np.pi, 8))) / 2  # nodes on [0, 1], both ends included


@functools.cache
def gauss(count: int) -> tuple[Array, Array]:
    """Gauss nodes and weights on [0, 1]."""
    nodes, weights = legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


@functools.cache
def radau(count: int) -> tuple[Array, Array]:
    """Radau nodes and weights on (0, 1]."""
    nodes = (np.sort(legendre.legroots([0] * (count - 1) + [-1, 1]).real) + 1) / 2
    nodes[-1] = 1.0
    return nodes, to_coefficients(nodes)[0]


def basis(shares: Array | float, size: int) -> Array:
    """The first `size` Legendre polynomials on [0, 1], one row for each point."""
    position = 2 * shares - 1
    values = [position * 0 + 1.0, position]
    for k in range(2, size):
        values.append((2 - 1 / k) * position * values[-1] - (1 - 1 / k) * values[-2])
    return np.array(values[:size]).T


@functools.lru_cache(maxsize=64)
def _basis_at(shares: bytes, size: int) -> Array:
    return basis(np.frombuffer(shares), size)


@functools.lru_cache(maxsize=64)
def _fit_at(nodes: bytes) -> Array:
    return np.linalg.inv(_basis_at(nodes, len(nodes) // 8))


def to_coefficients(nodes: Array) -> Array:
    """The matrix that takes values at the nodes to Legendre coefficients."""
    return _fit_at(nodes.tobytes())


def slopes(shares: Array, size: int) -> Array:
    """Derivatives of `basis`."""
    return np.asarray(basis(shares, size - 1) @ legendre.legder(np.eye(size), scl=2))


def times_in(edges: Array, shares: Array) -> Array:
    """The time at each share of each interval."""
    return np.asarray(edges[:-1, None] + (edges[1:] - edges[:-1])[:, None] * shares)


def split(edges: Array, pieces: Array) -> Array:
    """Cut each interval into its number of equal pieces."""
    pieces = np.maximum(pieces, 1).astype(int)
    counts = np.concatenate([[0], np.cumsum(pieces)])
    return np.asarray(np.interp(np.arange(counts[-1] + 1), counts, edges))


@dataclass(frozen=True, eq=False)
class Piecewise:
    """Several functions of time on one mesh, continuous from the right. With `drift` they go on as straight lines."""

    edges: Array
    coefficients: Array  # interval, degree, column
    drift: Array | None = None

    @classmethod
    def through(cls, edges: Array, nodes: Array, values: Array) -> "Piecewise":
        return cls(edges, to_coefficients(nodes) @ values)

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

    def __call__(self, times: Array) -> Array:
        """Values at a vector of times; outside the mesh they stay at their end values, or drift."""
        index = self.edges[1:-1].searchsorted(times, side="right")
        start, end = self.edges[index], self.edges[index + 1]
        shares = (np.minimum(np.maximum(times, start), end) - start) / (end - start)
        values = (basis(shares, self.size)[:, None, :] @ self.coefficients[index])[:, 0]
        if self.drift is not None:
            values += np.clip(times - self.edges[-1], 0, 1e200)[:, None] * self.drift
        return np.asarray(values)

    def at(self, shares: Array) -> Array:
        """Values at the same shares of every interval: interval, share, column."""
        return np.asarray(_basis_at(shares.tobytes(), self.size) @ self.coefficients)

    def on(self, edges: Array) -> "Piecewise":
        """The same functions on another mesh; exactly so where it refines this one."""
        nodes, _ = gauss(self.size)
        values = self(times_in(edges, nodes).ravel()).reshape(len(edges) - 1, self.size, self.coefficients.shape[2])
        return Piecewise(edges, to_coefficients(nodes) @ values, self.drift)

    def columns(self, which: slice) -> "Piecewise":
        return Piecewise(self.edges, self.coefficients[:, :, which], None if self.drift is None else self.drift[which])
