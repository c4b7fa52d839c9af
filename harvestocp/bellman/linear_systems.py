"""Systems in a discount rate less the generator of a chain, which are what a policy's value solves."""

import functools
from collections.abc import Callable

import numpy as np
import scipy.sparse
from scipy.linalg.lapack import dgtsv
from scipy.sparse.linalg import LinearOperator, gmres, spilu, splu

from harvestocp.bellman.markov_chain import Chain, Rates
from harvestocp.numerics.arrays import Array

Solve = Callable[[Array], Array]

_FEW_NODES = 1500  # on which factoring is as quick as iterating
_DROPPED, _MOST_FILL = 0.01, 10  # of incomplete factors: the entries left out, and their size over the matrix's
_REDUCTION, _MOST_ITERATIONS = 0.01, 60  # of GMRES: what it leaves, the next pass of the policy takes up


def matrix(chain: Chain, rates: Rates, discount: float) -> scipy.sparse.dia_array:
    diagonals, offsets = [discount + (rates.up + rates.down).sum(axis=0)], [0]
    for up, down, stride in zip(rates.up, rates.down, chain.strides):
        diagonals += [-up[:-stride], -down[stride:]]
        offsets += [stride, -stride]
    return scipy.sparse.diags_array(diagonals, offsets=offsets)


def factored(chain: Chain, rates: Rates, discount: float, transposed: bool = False) -> Solve:
    if len(chain.axes) == 1 and not transposed:
        return functools.partial(_along, chain, 0, rates, discount)
    entries = matrix(chain, rates, discount).tocsc()
    entries.eliminate_zeros()
    # It is diagonally dominant, so no pivot need spoil an ordering that keeps it sparse.
    factors = splu(entries, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    return functools.partial(factors.solve, trans="T" if transposed else "N")


def iterated(chain: Chain, rates: Rates, discount: float, sizes: Array) -> Solve:
    """For the high discount rate of a step in time, at which one axis after the other is nearly right."""
    if len(chain.axes) == 1 or chain.size < _FEW_NODES:
        return factored(chain, rates, discount)

    def by_axes(side: Array) -> Array:
        for index in range(len(chain.axes)):
            side = _along(chain, index, rates, discount, discount * side if index else side)
        return side

    return _iterated(chain, rates, discount, sizes, by_axes)


def at_rest(chain: Chain, rates: Rates, discount: float, sizes: Array) -> Solve:
    """With three states the factors would fill in too much, so they are left incomplete."""
    if len(chain.axes) < 3 or chain.size < _FEW_NODES:
        return factored(chain, rates, discount)
    entries = matrix(chain, rates, discount).tocsc()
    entries.eliminate_zeros()
    factors = spilu(entries, _DROPPED, _MOST_FILL, None, "NATURAL", 0.0)
    return _iterated(chain, rates, discount, sizes, factors.solve)


def _iterated(chain: Chain, rates: Rates, discount: float, sizes: Array, nearly: Solve) -> Solve:
    """By GMRES on the errors of the unknowns, each relative to its size; or by factoring, if that is too slow."""
    entries = matrix(chain, rates, discount)
    operator = LinearOperator(entries.shape, lambda own: nearly(entries @ (sizes * own)) / sizes, dtype=float)

    def solve(side: Array) -> Array:
        found, failed = gmres(operator, nearly(side) / sizes, rtol=_REDUCTION, restart=_MOST_ITERATIONS, maxiter=1)
        return factored(chain, rates, discount)(side) if failed else np.asarray(sizes * found)

    return solve


def _along(chain: Chain, index: int, rates: Rates, discount: float, side: Array) -> Array:
    """With the jumps along one axis alone. Its lines are laid end to end."""
    up, down, shape = rates.up[index], rates.down[index], list(chain.shape)
    if turned := index < len(shape) - 1:
        up, down, side = (own.reshape(shape).swapaxes(index, -1).ravel() for own in (up, down, side))
    found = np.asarray(dgtsv(-down[1:], discount + up + down, -up[:-1], side, True, True, True)[3])
    shape[index], shape[-1] = shape[-1], shape[index]
    return found.reshape(shape).swapaxes(index, -1).ravel() if turned else found
