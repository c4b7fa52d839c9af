"""A steady state with the controls that hold it, and what it yields."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import casadi as ca
import numpy as np

from harvestocp.numerics.arrays import Array
from harvestocp.numerics.kernel import Kernel, column
from harvestocp.output.page import Displayed, Page, Table
from harvestocp.results.curves import Named
from harvestocp.steady_state.roots import limit_at_zero
from harvestocp.steady_state.vector_field import VectorField

_ROUNDING = 1e-13  # of the turnover
_KEPT = 1e-8  # of its terms: a constraint that is passed or missed by less is just met, as IPOPT leaves one that binds


@dataclass(frozen=True, eq=False, repr=False)
class SteadyState(Displayed):
    """A steady state, with the controls that hold it and what it yields.

    Attributes
    ----------
    state, controls : dict of str to float
        The value of each.
    harvest : float or None
        Per unit time; None if the model does not say what the catch is.
    profit : float
        The payoff per unit time, and so for `minimize` the cost.
    notes : tuple of str
        What else the reader must know.
    minimized : bool
        Whether `profit` is such a cost.

    Examples
    --------
    >>> import harvestocp as ho
    >>> msy = ho.reference_points(ho.load("schaefer")).msy
    >>> round(msy.state["x"], 2), round(msy.controls["E"], 3)
    (40.25, 0.355)
    """

    state: Mapping[str, float]
    controls: Mapping[str, float]
    harvest: float | None
    profit: float
    notes: tuple[str, ...] = ()
    minimized: bool = field(default=False, kw_only=True)

    def _rows(self, payoff: str = "") -> list[tuple[Any, ...]]:
        payoff = payoff or ("cost" if self.minimized else "profit")
        flows = [("harvest", self.harvest)] if self.harvest is not None else []
        return [*self.state.items(), *self.controls.items(), *flows, (payoff, self.profit)]

    def _page(self) -> Page:
        return Page(Table(("", ""), self._rows()), *self.notes)


class Yields:
    """The harvest, the payoff (to be maximized) and the path constraints, as functions of the named variables."""

    def __init__(self, field: VectorField, names: Sequence[str]) -> None:
        self.field, self.names, self.scale = field, list(names), field.scales(names)
        field.require_steady(field.payoff, "the payoff")
        field.require_steady(field.harvest, "the harvest")
        left_out = [name for name in field.rates if name not in names]
        # A constraint on a date or on a running total has no meaning at a steady state.
        moving = ca.vertcat(field.system.t, field.vector(left_out))
        self.kept = [k for k in range(field.path.numel()) if not ca.depends_on(field.path[k], moving)]
        self.constraints, path = [field.system.path[k] for k in self.kept], column([field.path[k] for k in self.kept])
        self.equal = np.array([own.relation == "==" for own in self.constraints], dtype=bool)
        harvest = ca.SX(0) if field.harvest is None else field.harvest
        variables = field.vector(names)
        turnover = ca.sum1(ca.fabs(ca.gradient(field.payoff, variables) * variables))
        sizes = ca.mtimes(ca.fabs(ca.jacobian(path, variables)), ca.fabs(variables))
        self._kernel = Kernel(
            [variables, ca.SX(0, 1)], harvest=harvest, payoff=field.payoff, turnover=turnover, path=path, sizes=sizes
        )
        # One that names only held controls is none of a point's doing.
        self.movable = np.array([ca.depends_on(path[k], variables) for k in range(len(self.kept))], dtype=bool)

    def __call__(self, values: Array) -> dict[str, Array]:
        return limit_at_zero(self._kernel, values, np.zeros(0), self.scale)

    def broken(self, values: Array) -> Array:
        """For each row of values, which constraints it breaks."""
        found = self(values)
        return ~(np.where(self.equal, np.abs(found["path"]), found["path"]) <= _KEPT * found["sizes"])

    def binding(self, values: Array) -> Array:
        found = self(values)
        return np.asarray(np.abs(found["path"]) <= _KEPT * found["sizes"])

    def steady_state(self, values: Array, notes: Sequence[str] = ()) -> SteadyState:
        equations, found = self.field.model.equations, self(values[None])
        payoff, turnover = found["payoff"].item(), found["turnover"].item()  # a zero profit is not shown as rounding
        known = self.field.held | dict(zip(self.names, (values + 0.0).tolist()))
        return SteadyState(
            state=Named({name: known[name] for name in equations.states if name in known}),
            controls=Named({name: known[name] for name in equations.controls}),
            harvest=None if self.field.harvest is None else float(found["harvest"][0, 0]),
            profit=equations.sense * payoff * (not abs(payoff) < _ROUNDING * turnover) + 0.0,
            notes=tuple(notes),
            minimized=equations.sense < 0,
        )
