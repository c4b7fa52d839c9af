"""The open-access (bionomic) equilibrium, where each fleet earns nothing or stays out."""

import casadi as ca
import numpy as np

from harvestocp.numerics.arrays import Array
from harvestocp.numerics.kernel import SX, column
from harvestocp.numerics.polynomials import gauss
from harvestocp.steady_state.equilibrium_equations import EquilibriumEquations
from harvestocp.steady_state.reference.maximum_yield import NoSuchPoint
from harvestocp.steady_state.roots import NonlinearSystem
from harvestocp.steady_state.vector_field import VectorField

_TRACE = 1e-30  # of its scale: the first boat of a fleet that stays out
_PROFITABLE = 1e-9  # a scaled profit per unit that is more than rounding


def open_access(field: VectorField, rest: EquilibriumEquations, scale: Array, samples: Array) -> list[Array]:
    """All such points, first a stable one with most stocks and fleets, and then with most effort.

    `scale` is the typical size of states and efforts, and `samples` are steady states from which to seek them too.
    """
    n, efforts = len(rest.states), field.vector(rest.parameters)
    profits, stocks = _unit_profits(field.payoff, efforts), field.vector(rest.states)
    if len(rest.parameters) == 1 and not ca.depends_on(profits, stocks) and ca.depends_on(field.payoff, stocks):
        profits = field.payoff / efforts  # the effort earns only through a state, as investment does through a fleet
    # An effort is one more species, whose growth per head is its profit per unit.
    balance = NonlinearSystem(
        field.vector([*rest.states, *rest.parameters]),
        ca.SX(0, 1),
        ca.vertcat(rest.residual(field), profits),
        scale,
        np.append(rest.signed, np.zeros(len(rest.parameters), dtype=bool)),
        np.append(rest.optional, np.ones(len(rest.parameters), dtype=bool)),
    )
    none, found = np.zeros(0), []
    for root in balance.roots(np.zeros((1, 0)), seeds=samples)[0]:
        y = root.values
        entering = (balance.relative(np.where(y == 0, _TRACE * scale, y)[None], none)[0][0, n:] > _PROFITABLE) & (
            y[n:] == 0
        )
        if y[n:].any() and not entering.any() and not rest.invadable(y[None, :n], y[n:])[0]:
            found.append(root)
    if not found:
        raise NoSuchPoint("no steady state with some fishing has zero profit")
    if not all(root.isolated for root in found):
        raise NoSuchPoint("profit is zero along a whole line of steady states, so no single one stands out")

    def rank(y: Array) -> tuple[int, int, float]:
        unstable = int((rest.eigenvalues(y[:n], y[n:]).real > 0).sum())
        return unstable, -int(np.count_nonzero(y)), -float((y / scale)[n:].sum())

    return sorted((root.values for root in found), key=rank)


def _unit_profits(payoff: SX, efforts: SX) -> SX:
    """Each fleet's profit per unit of its effort."""
    slopes = ca.gradient(payoff, efforts)
    coupling = ca.jacobian_sparsity(slopes, efforts).get_triplet()
    if not coupling[0]:
        return slopes
    if coupling[0] == coupling[1]:
        return column([(payoff - ca.substitute(payoff, own, ca.SX(0))) / own for own in efforts.elements()])
    # Fleets that share a market share its revenue as Aumann and Shapley do: by the mean slope along the way from
    # no effort at all. That gives each the going price for its own catch.
    nodes, weights = gauss(24)
    return sum(
        6 * w * s**5 * ca.substitute(slopes, efforts, s**6 * efforts) for s, w in zip(nodes.tolist(), weights.tolist())
    )
