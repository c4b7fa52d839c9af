"""A model with some controls held, as the analyses of its steady states need it."""

import copy
import dataclasses
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np

from harvestocp.errors import ModelError
from harvestocp.numerics.arrays import Array
from harvestocp.numerics.kernel import SX, column
from harvestocp.pontryagin.compiled_model import CompiledModel, system_with, vanishing_rates
from harvestocp.pontryagin.control_system import Terms
from harvestocp.simulation.given_controls import constant_controls

_NO_SPECIAL_PLACE = 0.618  # in a range: not its middle, nor any round share
_WIDEST, _NARROWING, _SMOOTHINGS = 0.03, 1.6, 42  # down to a width of 1e-10


class VectorField:
    """The model's expressions in its states and in the controls or parameters that are left `free`.

    `reach` gives the range over which a free parameter or control will move.
    """

    def __init__(
        self,
        model: CompiledModel,
        controls: Mapping[str, Any] | None,
        free: Collection[str] = (),
        reach: tuple[float, float] | None = None,
    ) -> None:
        self.model, problem, equations, numbers = model, model.problem, model.equations, model.numbers
        self.held = constant_controls(model, controls, free)
        if reach:
            # Whether a stock can die out must not be judged at a special value, such as no migration.
            typical = reach[0] + _NO_SPECIAL_PLACE * (reach[1] - reach[0])
            parameters = np.where([name in free for name in equations.parameters], typical, numbers.parameters)
            numbers = dataclasses.replace(numbers, parameters=parameters, derived={})
        vanishing = vanishing_rates(equations, numbers)
        self.system = system = system_with(equations, vanishing)
        self.terms = terms = system.terms()
        self.vanishing = dict(zip(problem.states, vanishing))
        self.symbols: dict[str, SX] = {}
        for names, vector in (
            (problem.states, system.x),
            (problem.controls, system.u),
            (equations.parameters, system.p),
        ):
            self.symbols.update(zip(names, vector.elements()))
        self._controls = {
            name: value if name in (controls or ()) else terms.nodes[equations.slots["controls", name, "default"]]
            for name, value in self.held.items()
        }
        self._parameters = {k: v for k, v in zip(equations.parameters, numbers.parameters) if k not in free}
        self._take(terms, self.fixed)
        for name, rate in self.rates.items():
            self.require_steady(rate, f"the rate of {name}")

    def _take(self, terms: Terms, settle: Callable[[SX], SX]) -> None:
        states, harvest = self.model.equations.states, self.model.equations.harvest
        self.rates = dict(zip(states, ca.vertsplit(settle(terms.rates))))
        # Per head where the state can vanish, and plain where it cannot.
        self.growth = dict(zip(states, ca.vertsplit(settle(terms.working_rates))))
        self.payoff, self.path = settle(terms.payoff), settle(terms.path)
        self.harvest = None if harvest is None else settle(terms.nodes[harvest])

    def smoothed(self, width: SX) -> "VectorField":
        """A copy with each kink rounded over this share of its terms. An optimum often lies on a kink."""
        system, other = self.system, copy.copy(self)
        if system.kinks:
            variables = ca.vertcat(system.x, system.u)
            slopes = ca.jacobian(self.terms.margins, variables)
            widths = width * ca.sqrt(ca.mtimes(slopes**2, variables**2) + 1e-200)
            other._take(system.terms("smoothed"), lambda own: self.fixed(ca.substitute(own, system.k, widths)))
        return other

    @property
    def widths(self) -> list[float]:
        """The smoothings to solve with in turn. Newton's method loses a kink that narrows any faster."""
        return [_WIDEST / _NARROWING**k for k in range(_SMOOTHINGS)] if self.system.kinks else [0.0]

    def fixed(self, expression: SX) -> SX:
        for values in (self._controls, self._parameters):
            if values:
                expression = ca.substitute(expression, self.vector(values), ca.densify(column(list(values.values()))))
        return expression

    def holding(self, values: Mapping[str, float]) -> "VectorField":
        """A copy whose rates have some free variables put at the given values."""
        other, symbols, numbers = copy.copy(self), self.vector(values), ca.densify(column(list(values.values())))
        for table in ("rates", "growth") if values else ():
            setattr(other, table, {k: ca.substitute(own, symbols, numbers) for k, own in getattr(self, table).items()})
        return other

    def require_steady(self, expression: SX | None, what: str) -> None:
        if expression is not None and ca.depends_on(expression, self.system.t):
            raise ModelError(
                f"{what} depends on the time t, and a time-dependent model has no steady states. "
                "Use simulate, or put the mean of the term that varies in its place."
            )

    def vector(self, names: Collection[str]) -> SX:
        return column([self.symbols[name] for name in names])

    def resting(self, capacities: bool = False) -> list[str]:
        """All states but those that only keep a tally, such as the catch so far, which grows for ever.

        With `capacities`, one that limits a control is no tally.
        """
        limits = [self.path[int(k)] for k in np.flatnonzero(self.system.path_controls.any(axis=1) & capacities)]
        used = column([*self.rates.values(), self.payoff, 0 if self.harvest is None else self.harvest, *limits])
        return [name for name in self.rates if ca.depends_on(used, self.symbols[name])] or list(self.rates)

    def limits(self, names: Sequence[str]) -> tuple[Array, Array]:
        """The stated limits; a state without a lower one stays non-negative unless it starts below zero."""
        constants, lower, upper = self.model.numbers.constants, [], []
        for name in names:
            table = "states" if name in self.rates else "controls"
            floor = 0.0 if constants.get((table, name, "initial"), -1.0) >= 0 else -np.inf
            lower.append(constants.get((table, name, "min"), floor))
            upper.append(constants.get((table, name, "max"), np.inf))
        return np.array(lower), np.array(upper)

    def scales(self, names: Sequence[str]) -> Array:
        constants = self.model.numbers.constants
        keys = [("states", "initial"), ("controls", "default"), ("controls", "max"), ("controls", "min")]
        given = ([abs(constants.get((table, name, key), 0.0)) for table, key in keys] for name in names)
        return np.array([next(filter(None, own), 1.0) for own in given])
