"""A golden rule as the best steady state of a model that pays interest on its stocks (Feinstein & Luenberger 1981).

Maximize the payoff where rates = discount × (x − anchor). If the answer is its own anchor, its multipliers are resting
costates. IPOPT finds which limits bind, where guessing them fails: thirty controls can be held in 3^30 ways.
"""

import casadi as ca
import numpy as np

from harvestocp.numerics.arrays import TINY, Array
from harvestocp.numerics.kernel import Kernel, column
from harvestocp.numerics.nlp import ipopt
from harvestocp.steady_state.yields import Yields

_MOST_ANCHORS = 12  # Newton's method finishes the work, so the anchor need only come near
_ANCHORED = 1e-4  # of its scale: a state that moves less has come near
_AT_LIMIT = 1e-6  # of the scale: an interior-point method stops this short of a limit that binds
_OPTIONS = {"tol": 1e-10, "max_iter": 100, "mu_init": 1e-3}


class ImplicitProgram:
    """Its points are the variables of `yields`, of which the first `n` are the states."""

    def __init__(self, yields: Yields, n: int) -> None:
        self.yields, self.n = yields, n
        field = yields.field.smoothed(ca.SX(yields.field.widths[0]))
        variables, anchor = field.vector(yields.names), ca.SX.sym("anchor", n)
        interest = field.model.numbers.discount * (variables[:n] - anchor)
        rates = column([field.rates[name] for name in yields.names[:n]])
        terms = column([-field.payoff, rates - interest, *(field.path[k] for k in yields.kept)])
        self._slopes = Kernel([variables], slopes=[ca.jacobian(terms, variables)])
        w, scale = (ca.SX.sym(name, len(yields.names)) for name in ("w", "scale"))
        rows = ca.SX.sym("rows", terms.numel())
        scaled = ca.densify(ca.substitute(terms, variables, w * scale) / rows)
        program = {"x": w, "p": column([scale, rows, anchor]), "f": scaled[0], "g": scaled[1:]}
        self._solver = ca.nlpsol("implicit", "ipopt", program, ipopt.QUIET | {"ipopt": ipopt.OPTIONS | _OPTIONS})

    def settled(self, start: Array, possible: Array) -> tuple[Array, Array] | None:
        """Where the start leads, and which constraints bind there. A variable that is not `possible` stays at zero."""
        yields, n, point, found = self.yields, self.n, start, None
        lower, upper = (np.where(possible, limit, 0.0) for limit in yields.field.limits(yields.names))
        scale = np.where(np.abs(start) < _AT_LIMIT * yields.scale, yields.scale, np.abs(start))
        rows = np.nan_to_num(np.abs(self._slopes(scale)["slopes"][0]), posinf=0.0) @ scale
        floors = np.where(np.append(possible[:n], yields.equal), 0.0, -np.inf)
        ceilings = np.append(np.where(possible[:n], 0.0, np.inf), np.zeros(len(yields.kept)))
        limits = {"lbx": lower / scale, "ubx": upper / scale, "lbg": floors, "ubg": ceilings}
        for _ in range(_MOST_ANCHORS):
            settings = np.concatenate([scale, np.where(rows > TINY, rows, 1.0), anchor := point[:n]])
            result, status, *_ = ipopt.run(self._solver, limits | {"x0": point / scale, "p": settings})
            if status not in ipopt.SOLVED:
                break
            point = result["x"] * scale
            for limit in (lower, upper):
                point = np.where(np.abs(point - limit) < _AT_LIMIT * scale, limit, point)
            found = point, result["g"][n:] > -_AT_LIMIT
            if (np.abs(point[:n] - anchor) < _ANCHORED * scale[:n]).all():
                break
        return found
