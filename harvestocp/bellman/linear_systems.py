"""Systems in a discount rate less the generator of a chain, which are what a policy's value solves."""

import functools
from collections.abc import Callable

import numpy as np
import scipy.sparse
from scipy.linalg.lapack import dgtsv

from harvestocp.bellman.markov_chain import Chain, Rates
from harvestocp.numerics.arrays import Array
from harvestocp.numerics.forks import importing

Solve = Callable[[Array], Array]

_DOMINANT = 1 + 1e-14  # where the discount rate is lost beside the others, this keeps the matrix regular
_FEW_NODES = 1500  # of three states, on which factoring is as quick as iterating
_DROPPED, _MOST_FILL = 0.01, 10  # of incomplete factors: the entries left out, and their size over the matrix's
_REDUCTION, _MOST_ITERATIONS = 1e-3, 60  # of GMRES: what it leaves, the next pass of the policy takes up


def solver(chain: Chain, rates: Rates, discount: float, sizes: Array) -> Solve:
    """With three states the factors would fill in too much. GMRES then makes each error small beside its `sizes`."""
    if len(chain.axes) < 3 or chain.size < _FEW_NODES:
        return factored(chain, rates, discount)
    with importing():
        from scipy.sparse.linalg import LinearOperator, gmres, spilu

    entries = _matrix(chain, rates, discount)
    nearly = spilu(entries, _DROPPED, _MOST_FILL, None, "NATURAL", 0.0).solve
    operator = LinearOperator(entries.shape, lambda own: nearly(entries @ (sizes * own)) / sizes, dtype=float)

    def solve(side: Array) -> Array:
        found, failed = gmres(operator, nearly(side) / sizes, rtol=_REDUCTION, restart=_MOST_ITERATIONS, maxiter=3)
        return factored(chain, rates, discount)(side) if failed else np.asarray(sizes * found)

    return solve


def factored(chain: Chain, rates: Rates, discount: float, transposed: bool = False) -> Solve:
    if len(chain.axes) == 1:
        (up,), (down,) = rates.up, rates.down
        below, above = (-up[:-1], -down[1:]) if transposed else (-down[1:], -up[:-1])
        return lambda side: np.asarray(dgtsv(below, discount + (up + down) * _DOMINANT, above, side)[3])
    with importing():
        from scipy.sparse.linalg import splu

    # It is diagonally dominant, so no pivot need spoil an ordering that keeps it sparse.
    options = {"SymmetricMode": True}
    factors = splu(_matrix(chain, rates, discount), "MMD_AT_PLUS_A", 0.0, relax=1, panel_size=4, options=options)
    return functools.partial(factors.solve, trans="T" if transposed else "N")


def _matrix(chain: Chain, rates: Rates, discount: float) -> scipy.sparse.csc_array:
    diagonals, offsets = [discount + (rates.up + rates.down).sum(axis=0) * _DOMINANT], [0]
    for up, down, stride in zip(rates.up, rates.down, chain.strides):
        diagonals += [-up[:-stride], -down[stride:]]
        offsets += [stride, -stride]
    matrix = scipy.sparse.diags_array(diagonals, offsets=offsets, format="csc")
    matrix.eliminate_zeros()
    return matrix
