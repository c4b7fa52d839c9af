"""Legendre polynomials on [0, 1], and the quadrature nodes that they are fitted on."""

import functools

import casadi as ca
import numpy as np
from numpy.polynomial import legendre

from harvestocp.numerics.arrays import Array

CHEBYSHEV = (1 - np.cos(np.linspace(0, np.pi, 8))) / 2  # nodes on [0, 1], both ends included


@functools.cache
def gauss(count: int) -> tuple[Array, Array]:
    """Gauss nodes and weights on [0, 1]."""
    nodes, weights = legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


@functools.cache
def radau(count: int) -> tuple[Array, Array]:
    """Radau nodes and weights on (0, 1]."""
    nodes = np.array(ca.collocation_points(count, "radau"))
    return nodes, to_coefficients(nodes)[0]


def basis(shares: Array | float, size: int) -> Array:
    """The first `size` Legendre polynomials on [0, 1], one row for each point."""
    x = 2 * shares - 1
    rows = [x * 0 + 1, x]
    for k in range(2, size):
        rows.append((2 - 1 / k) * x * rows[-1] - (1 - 1 / k) * rows[-2])
    stacked = np.array(rows[:size])
    return stacked.transpose(*range(1, stacked.ndim), 0)


@functools.lru_cache(maxsize=64)
def cached_basis(shares: bytes, size: int) -> Array:
    return basis(np.frombuffer(shares), size)


@functools.lru_cache(maxsize=64)
def _fit_at(nodes: bytes) -> Array:
    return np.linalg.inv(cached_basis(nodes, len(nodes) // 8))


def to_coefficients(nodes: Array) -> Array:
    """The matrix that takes values at the nodes to Legendre coefficients."""
    return _fit_at(nodes.tobytes())


def slopes(shares: Array, size: int) -> Array:
    """Derivatives of `basis`."""
    return _slopes_at(shares.tobytes(), size)


@functools.lru_cache(maxsize=64)
def _slopes_at(shares: bytes, size: int) -> Array:
    return np.asarray(cached_basis(shares, size - 1) @ legendre.legder(np.eye(size), scl=2))
