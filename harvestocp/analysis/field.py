"""A model with some controls held, as the analyses of its steady states need it."""

import copy
import dataclasses
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np

from harvestocp.analysis.policy import constant_controls
from harvestocp.analysis.roots import Balance, limit_at_zero
from harvestocp.errors import ModelError
from harvestocp.model.numbers import Array
from harvestocp.model.problem import Problem
from harvestocp.pontryagin.instance import system_with, vanishing_rates
from harvestocp.pontryagin.kernel import SX, Kernel, column
from harvestocp.pontryagin.system import Terms


class Field:
    """The model's expressions in its states and in the controls or parameters that are left `free`.

    `reach` gives the range over which a free parameter or control will move.
    """

    def __init__(
        self,
        problem: Problem,
        controls: Mapping[str, Any] | None,
        free: Collection[str] = (),
        reach: tuple[float, float] | None = None,
    ) -> None:
        self.problem, equations, numbers = problem, problem._equations, problem._numbers
        self.held = constant_controls(problem, controls, free)
        if reach:
            # Whether a stock can die out must not be judged at a special value, such as no migration.
            typical = reach[0] + 0.618 * (reach[1] - reach[0])
            parameters = np.where([name in free for name in problem.parameters], typical, numbers.parameters)
            numbers = dataclasses.replace(numbers, parameters=parameters, derived={})
        vanishing = vanishing_rates(equations, numbers)
        self.system = system = system_with(equations, vanishing)
        self.terms = terms = system.terms()
        self.vanishing = dict(zip(problem.states, vanishing))
        self.symbols: dict[str, SX] = {}
        for names, vector in ((problem.states, system.x), (problem.controls, system.u), (problem.parameters, system.p)):
            self.symbols.update(zip(names, vector.elements()))
        self._controls = {
            name: value if name in (controls or ()) else terms.nodes[equations.slots["controls", name, "default"]]
            for name, value in self.held.items()
        }
        self._parameters = {k: v for k, v in zip(problem.parameters, numbers.parameters) if k not in free}
        self._take(terms, self.fixed)
        for name, rate in self.rates.items():
            self.require_steady(rate, f"the rate of {name}")

    def _take(self, terms: Terms, settle: Callable[[SX], SX]) -> None:
        states, harvest = self.problem.states, self.problem._equations.harvest
        self.rates = dict(zip(states, ca.vertsplit(settle(terms.rates))))
        # Per head where the state can vanish, and plain where it cannot.
        self.growth = dict(zip(states, ca.vertsplit(settle(terms.working_rates))))
        self.payoff, self.path = settle(terms.payoff), settle(terms.path)
        self.harvest = None if harvest is None else settle(terms.nodes[harvest])

    def smoothed(self, width: SX) -> "Field":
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
        return [0.03 / 1.6**k for k in range(42)] if self.system.kinks else [0.0]

    def fixed(self, expression: SX) -> SX:
        for values in (self._controls, self._parameters):
            if values:
                expression = ca.substitute(expression, self.vector(values), ca.densify(column(list(values.values()))))
        return expression

    def holding(self, values: Mapping[str, float]) -> "Field":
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

    def resting(self) -> list[str]:
        """All states but those that only keep a tally, such as the catch so far, which grows for ever."""
        used = column([*self.rates.values(), self.payoff, 0 if self.harvest is None else self.harvest])
        return [name for name in self.rates if ca.depends_on(used, self.symbols[name])] or list(self.rates)

    def limits(self, names: Sequence[str]) -> tuple[Array, Array]:
        """The stated limits; a state without a lower one stays non-negative unless it starts below zero."""
        constants, lower, upper = self.problem._numbers.constants, [], []
        for name in names:
            table = "states" if name in self.rates else "controls"
            floor = 0.0 if constants.get((table, name, "initial"), -1.0) >= 0 else -np.inf
            lower.append(constants.get((table, name, "min"), floor))
            upper.append(constants.get((table, name, "max"), np.inf))
        return np.array(lower), np.array(upper)

    def scales(self, names: Sequence[str]) -> Array:
        constants = self.problem._numbers.constants
        keys = [("states", "initial"), ("controls", "default"), ("controls", "max"), ("controls", "min")]
        given = ([abs(constants.get((table, name, key), 0.0)) for table, key in keys] for name in names)
        return np.array([next(filter(None, own), 1.0) for own in given])


class Rest(Balance):
    """The condition that some states be at rest, with other states, controls or parameters as knobs."""

    def __init__(self, field: Field, states: Sequence[str], knobs: Sequence[str] = ()) -> None:
        self.states, self.knobs = list(states), list(knobs)
        x, turned = field.vector(states), field.vector(knobs)
        signed = field.limits(states)[0] < 0
        optional = np.array([field.vanishing[name] for name in states]) & ~signed
        self.optional, rates = optional, column([field.rates[name] for name in states])
        super().__init__(x, turned, self.residual(field), field.scales(states), signed, optional)
        self.started = np.array([field.problem._numbers.constants["states", name, "initial"] != 0 for name in states])
        self._linear = Kernel([x, turned], jacobian=[ca.jacobian(rates, x)])

    def residual(self, field: Field) -> SX:
        return column([(field.growth if own else field.rates)[name] for name, own in zip(self.states, self.optional)])

    def eigenvalues(self, values: Array, knobs: Array) -> Array:
        """Of the rates' Jacobian at one point, largest real part first. A real part lost in rounding is zero."""
        jacobian = limit_at_zero(self._linear, values[None], knobs, self.scale)["jacobian"][0]
        eigenvalues = np.linalg.eigvals(np.clip(np.nan_to_num(jacobian), -1e100, 1e100)).astype(complex)
        rounding = 1e-12 * np.abs(eigenvalues) + 1e-15 * np.abs(eigenvalues).max() * (np.abs(jacobian).max() < 1e20)
        eigenvalues.real[np.abs(eigenvalues.real) <= rounding] = 0.0
        return np.asarray(np.sort_complex(eigenvalues)[::-1])

    def checked(self, values: Array, knobs: Array, eigenvalues: Array) -> Array:
        """At zero, Gompertz growth has an infinite slope, and ratio-dependent predation none: NaN stands for that."""
        if values.all():
            return eigenvalues
        ways = 1e-60 * self.scale * np.array([np.ones(len(values)), 7.0 ** (np.arange(len(values)) % 5)])
        near, aside = (self.eigenvalues(np.where(values == 0, way, values), knobs) for way in ways)
        infinite = np.abs(eigenvalues) > 1.5 * np.abs(near) + 1e-6 * np.abs(near).max() + 1e-20
        if not infinite.any() and (np.abs(near - aside) > 1e-4 * np.abs(near).max() + 1e-20).any():
            return eigenvalues * np.nan
        return np.where(infinite, np.copysign(np.inf, eigenvalues.real), eigenvalues)

    def invadable(self, values: Array, knobs: Array) -> Array:
        """For each point: whether a stock that the model starts with, and that is absent here, would come back."""
        nudged = np.where(self.optional & (values == 0), 1e-9 * self.scale, values)
        found = self.at(nudged, knobs)
        alone = ((found["residual"] > 0) & (nudged != values) & self.started).any(axis=1)
        # Age classes and patches come back only together.
        linked = (values == 0) & ~self.optional & ~self.signed
        some = (linked & self.started).any(axis=1)
        blocks = (
            np.nan_to_num(found["jacobian"][some]).clip(-1e100, 1e100) * linked[some, :, None] * linked[some, None, :]
        )
        alone[some] |= np.linalg.eigvals(blocks).real.max(axis=1) > 1e-12 * np.abs(blocks).max(axis=(1, 2), initial=0.0)
        return np.asarray(alone)

    def sample(self, lower: Array, upper: Array, scale: Array) -> tuple[Array, Array]:
        """Steady states, and their knobs, from all over the knobs' ranges."""
        random, size = np.random.default_rng(0), len(scale)
        bounded, base = np.isfinite(upper - lower), np.clip(0.0, lower, upper)
        along = np.linspace(0, 1, 45)[:, None] + np.zeros(size)
        if size > 1:
            uneven = np.where(bounded, random.random(along.shape), along + random.normal(0, 0.04, along.shape))
            along = np.vstack([along[::2], np.clip(uneven, 0, 1) * (random.random(along.shape) > 0.2)])
        within = np.where(along < 0.25, 0.05 * (4 * along) ** 6, 0.05 + 0.95 * (along - 0.25) / 0.75)
        signs = np.where(lower < base, np.where(upper > base, (-1.0) ** np.arange(len(along))[:, None], -1.0), 1.0)
        open_ended = base + signs * scale * 10 ** (9 * np.sign(along - 0.5) * (2 * along - 1) ** 2) * (along > 0)
        knobs = np.clip(np.where(bounded, lower + within * (upper - lower), open_ended), lower, upper)
        found = [(root.values, own) for own, roots in zip(knobs, self.roots(knobs, 8, 2)) for root in roots]
        values, turned = zip(*found) if found else ((), ())
        return np.reshape(values, (-1, len(self.scale))), np.reshape(turned, (-1, size))
