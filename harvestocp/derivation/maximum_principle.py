"""The Hamiltonian, the costate equations, the switching functions and the transversality conditions."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import sympy as sp
from sympy import Expr

from harvestocp.derivation.symbolic_model import SymbolicModel, formula_of
from harvestocp.derivation.translation import push, size
from harvestocp.model.equations import HORIZON
from harvestocp.model.formulas.parser import Formula, Step, parse

_WORTH_REGROUPING = 0.8  # of the length: otherwise a term for each costate is easier to check
_LIMITS = {
    "path": {"min": ">=", "max": "<="},
    "final": {"final": "==", "final_min": ">=", "final_max": "<="},
    "integral": {},
}


class Multiplier(NamedTuple):
    """Of a path, final or integral constraint. The multiplier of an inequality is never negative."""

    kind: str
    symbol: Expr
    left: Expr
    relation: str
    right: Expr

    @property
    def slack(self) -> Expr:
        return self.right - self.left if self.relation == "<=" else self.left - self.right


class MaximumPrinciple:
    """In current value, and in the user's sense: each costate is the objective's slope in its state.

    `terms` pairs each part of the Hamiltonian with its price.
    """

    def __init__(self, model: SymbolicModel, tidy: Callable[[Expr], Expr]) -> None:
        self.model, self._tidy, self._sense = model, tidy, int(model.equations.sense)
        self.multipliers = list(self._multipliers())
        self.always_bound = any(own.relation == "==" for own in self.of_kind("path"))
        self.terms = [(sp.S.One, model.payoff), *zip(model.costates.values(), model.rates.values())]
        for own in self.of_kind("integral"):
            sign = self._sense * (-1 if own.relation == "<=" else 1)
            self.terms.append((sign * own.symbol * model.undiscounting(), own.left))
        self.hamiltonian = sp.Add(*(price * part for price, part in self.terms))
        path, final = (
            [(self._sense * own.symbol, own.slack) for own in self.of_kind(kind)] for kind in ("path", "final")
        )
        self.costates = {
            name: model.discount * model.costates[name] + self._slope([(-a, b) for a, b in self.terms + path], state)
            for name, state in model.states.items()
        }
        self.switching = {name: self._slope(self.terms, control) for name, control in model.controls.items()}
        self.held_back = {name: self._slope(path, control) for name, control in model.controls.items()}
        self._at_the_end = [(sp.S.One, model.terminal), *final]
        periodic = [name for name, state in model.problem.states.items() if state.periodic]
        self.first_costates = {name: model.new_symbol(f"lambda_{name}_0") for name in periodic}
        self.transversality = {
            name: self._slope(self._at_the_end, state) + self.first_costates.get(name, 0) * model.undiscounting()
            for name, state in model.states.items()
            if not model.endless
        }

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_tidy": None}  # which is done with by then

    def of_kind(self, kind: str) -> list[Multiplier]:
        return [own for own in self.multipliers if own.kind == kind]

    def everything(self) -> list[Expr]:
        """That the problem states."""
        sides = [side for own in self.multipliers for side in (own.left, own.right)]
        return [self.hamiltonian, self.model.discount, self.model.terminal, *sides]

    def stated_hamiltonian(self) -> Formula:
        """With the payoff and the rates as the user wrote them."""
        model = self.model
        parts = [model.stated_payoff] * (model.payoff != 0)
        for costate, state in zip(model.costates.values(), model.problem.states.values()):
            parts.append((Step("name", costate.name), *formula_of(state.rate), Step("*")))
        steps = [step for index, own in enumerate(parts) for step in (*own, *[Step("+")] * bool(index))]
        for price, part in self.terms[len(model.states) + 1 :]:
            sign = -1 if price.could_extract_minus_sign() else 1
            steps += [*model.write(sign * price), *model.write(part), Step("*"), Step("+" if sign > 0 else "-")]
        return tuple(steps)

    def gain_from_going_on(self, hamiltonian: Expr) -> Expr:
        """The objective's slope in a free horizon that no running formula names, in current value."""
        model, length = self.model, sp.Symbol(HORIZON)
        ageing = self._slope(self._at_the_end, model.t)
        ageing += self._slope(self._at_the_end, length) if model.equations.names_horizon else 0
        # A periodic state's condition is priced in the Hamiltonian already, through its costate.
        return hamiltonian - model.discount * model.terminal + ageing

    def _slope(self, terms: list[tuple[Expr, Expr]], variable: Expr) -> Expr:
        slopes = ((price, self.model.derivative(part, variable, self._tidy)) for price, part in terms)
        by_price = sp.Add(*(_signed(price, self._tidy(slope)) for price, slope in slopes if slope != 0))
        regrouped = self._tidy(by_price)
        return regrouped if size(regrouped) <= _WORTH_REGROUPING * size(by_price) else by_price

    def _multipliers(self) -> Iterator[Multiplier]:
        model = self.model
        for kind, letter in (("path", "mu"), ("final", "nu"), ("integral", "eta")):
            found = list(self._constraints(kind))
            if kind == "final":  # a constraint on the states alone can bind at the last moment, with a price of its own
                controls = set(model.controls.values())
                found += [own for own in self._constraints("path") if not model.leaves(own[0] - own[2]) & controls]
            for index, sides in enumerate([] if kind == "final" and model.endless else dict.fromkeys(found)):
                yield Multiplier(kind, model.new_symbol(f"{letter}_{index + 1}"), *sides)

    def _constraints(self, kind: str) -> Iterator[tuple[Expr, str, Expr]]:
        model = self.model
        for name, state in model.problem.states.items():
            for limit, relation in _LIMITS[kind].items():
                never_binds = limit == "min" and state.min == 0 and model.states[name] in model.positive
                if (value := getattr(state, limit)) is not None and not never_binds and value not in _NO_LIMITS:
                    yield model.states[name], relation, model.read(formula_of(value))
        for text in model.problem.constraints.get(kind, ()):
            *steps, last = parse(str(text))
            left, right = push(tuple(steps), model.scope)
            if kind == "integral" or (model.leaves(left) | model.leaves(right)) & {model.t, *model.decided}:
                yield left, last.op[0] + "=", right


_NO_LIMITS = (float("inf"), -float("inf"))


def _signed(price: Expr, slope: Expr) -> Expr:
    """The product, without a bracket in which every term is negative."""
    if slope.is_Add and not price.is_Number and all(term.could_extract_minus_sign() for term in slope.args):
        return sp.Mul(-price, -slope)
    return price * slope
