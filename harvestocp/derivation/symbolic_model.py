"""A problem in SymPy. Each definition stays one symbol, and derivatives go through it by the chain rule."""

import functools
import graphlib
import math
from collections.abc import Callable, Iterable
from typing import Any

import sympy as sp
from sympy import Expr

from harvestocp.derivation.switches import Jump, Remainder, Where
from harvestocp.derivation.translation import number, push, size, value_of
from harvestocp.derivation.writer import Writer
from harvestocp.errors import ModelError
from harvestocp.model.equations import HORIZON
from harvestocp.model.formulas.parser import Formula, Step, canonical, names_in, parse
from harvestocp.model.problem import Problem, equations_of, numbers_of
from harvestocp.results.curves import free_heading

LONGEST = 20_000  # names and numbers in one formula: some twenty pages


def formula_of(value: Any) -> Formula:
    if isinstance(value, str):
        return parse(value)
    return (Step("number", abs(float(value))), *[Step("neg")] * (value < 0))


class SymbolicModel:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.equations, self.numbers = problem, equations_of(problem), numbers_of(problem)
        self.t = sp.Symbol("t")
        self.states, self.controls = (
            {name: sp.Symbol(name) for name in own} for own in (problem.states, problem.controls)
        )
        self.series = {sp.Symbol(name): own for name, own in problem.series.items()}
        constants, defined = [*problem.parameters, *problem.choices], list(problem.definitions)
        own = [*constants, *problem.series, *problem.controls, *problem.states, *defined]
        self.scope = {"pi": sp.pi, "π": sp.pi, "t": self.t, HORIZON: sp.Symbol(HORIZON)}
        self.scope |= {canonical(name): sp.Symbol(name) for name in own}
        self.names = dict.fromkeys([*own, *self.scope])  # in order, the user's first
        self.costates = {name: self.new_symbol(f"lambda_{name}") for name in problem.states}
        self.slopes = {symbol: self.new_symbol(f"{symbol.name}_dot") for symbol in self.series}

        formulas = {sp.Symbol(name): formula_of(value) for name, value in problem.definitions.items()}
        found = {symbol: self.read(formula) for symbol, formula in formulas.items()}
        needs = {symbol: value.free_symbols & found.keys() for symbol, value in found.items()}
        self.definitions = {symbol: found[symbol] for symbol in graphlib.TopologicalSorter(needs).static_order()}
        self._formulas = formulas
        self._leaves: dict[Expr, frozenset[Expr]] = {symbol: frozenset([symbol, self.t]) for symbol in self.series}
        for symbol, value in self.definitions.items():
            self._leaves[symbol] = self.leaves(value)
        self.decided = frozenset([*self.states.values(), *self.controls.values()])
        self.rates = {name: self.read(formula_of(state.rate)) for name, state in problem.states.items()}
        self.stated_payoff = formula_of(getattr(problem, self.equations.payoff_key[1]) or 0.0)
        self.payoff, self.terminal = self.read(self.stated_payoff), self.read(formula_of(problem.terminal or 0.0))
        self.discount = self.read(formula_of(problem.discount))
        self.endless = math.isinf(self.numbers.shortest)
        self._derivatives: dict[Expr, dict[Expr, Expr]] = {}
        self.speeds: dict[Expr, Expr] = {}  # the symbols for the rates of controls, once they are needed
        self._opened: dict[frozenset[Expr], dict[Expr, Expr]] = {}
        stated = [formula_of(problem.discount), self.stated_payoff, *formulas.values()]
        stated += [formula_of(state.rate) for state in problem.states.values()]
        met = [self.scope[name] for formula in stated for name in names_in(formula)]
        fixed, moving = [*map(sp.Symbol, constants)], [*map(sp.Symbol, own[len(constants) :])]
        order = [*filter(set(fixed).__contains__, met), *fixed, self.t, *self.costates.values(), *moving]
        self.write = Writer(list(dict.fromkeys(order)))

    def new_symbol(self, *wanted: str) -> Expr:
        """With the first of these names that the user has left free, or else a longer one."""
        name = next((own for own in wanted if own not in self.names), free_heading(wanted[-1], self.names))
        self.names[name] = None
        return sp.Symbol(name)

    def speed_of(self, control: Expr) -> Expr:
        if control not in self.speeds:
            self.speeds[control] = self.new_symbol(f"{control.name}_dot")
        return self.speeds[control]

    def with_signs(self, expression: Expr) -> Expr:
        """With what is known to be positive marked so, for SymPy to tell the sign of the whole."""
        values = self.numbers.values
        known = (
            own
            for own in expression.free_symbols
            if own in self.positive or (value_of(own) or values.get(own.name, 0)) > 0
        )
        return expression.xreplace({own: sp.Dummy(positive=True) for own in known})

    def read(self, formula: Formula) -> Expr:
        return push(formula, self.scope)[0]

    def leaves(self, expression: Expr) -> frozenset[Expr]:
        """What it depends on, behind its definitions."""
        return frozenset().union(*(self._leaves.get(own, (own,)) for own in expression.free_symbols))

    def definitions_in(self, expressions: Iterable[Expr]) -> list[str]:
        """Those that they use, directly or not, in the user's order."""
        used = set().union(*(own.free_symbols for own in expressions))
        for symbol in reversed(self.definitions):
            used |= self.definitions[symbol].free_symbols if symbol in used else set()
        return [name for name in self.problem.definitions if sp.Symbol(name) in used]

    def undiscounting(self) -> Expr:
        """What turns a present value into a current one."""
        return sp.exp(self.discount * (self.t - number(float(self.problem.start))))

    def derivative(self, expression: Expr, variable: Expr, tidy: Callable[[Expr], Expr] = lambda own: own) -> Expr:
        """The partial derivative, with `tidy` applied to that of each term."""
        if variable not in self.leaves(expression):
            return sp.S.Zero
        inner = self._of_definitions(variable)

        def of_term(term: Expr) -> Expr:
            return sp.Add(*(term.diff(own) * inner[own] for own in term.free_symbols if own in inner))

        return within_size(sp.Add(*(tidy(within_size(of_term(term))) for term in sp.Add.make_args(expression))))

    def _of_definitions(self, variable: Expr) -> dict[Expr, Expr]:
        if variable not in self._derivatives:
            found = {variable: sp.S.One}
            if variable == self.t:
                found |= {own: self.slopes[own] for own, series in self.series.items() if series.between != "steps"}
            for symbol, value in self.definitions.items():
                if variable in self._leaves[symbol]:
                    terms = (value.diff(own) * found[own] for own in value.free_symbols if own in found)
                    found[symbol] = within_size(sp.Add(*terms))
            self._derivatives[variable] = found
        return self._derivatives[variable]

    def opened(self, expression: Expr, variables: frozenset[Expr]) -> Expr:
        """With each definition written out that depends on any of these."""
        if variables not in self._opened:
            scope, found = dict(self.scope), {}
            for symbol in (own for own in self.definitions if self._leaves[own] & variables):
                found[symbol] = scope[canonical(symbol.name)] = within_size(push(self._formulas[symbol], scope)[0])
            self._opened[variables] = found
        return within_size(expression.xreplace(self._opened[variables]))

    @functools.cached_property
    def positive(self) -> frozenset[Expr]:
        """The states that start above zero and cannot reach it, as each is a factor of every term of its rate."""
        starts = zip(self.states.items(), self.numbers.initial)
        return frozenset(own for (name, own), start in starts if start > 0 and self._divides(own, self.rates[name]))

    def _divides(self, state: Expr, expression: Expr) -> bool:
        if expression in self.definitions:
            return self._divides(state, self.definitions[expression])
        if expression.is_Add:
            return all(self._divides(state, own) for own in expression.args)
        if expression.is_Mul:
            return any(self._divides(state, own) for own in expression.args) and not self._has_pole(state, expression)
        if expression.is_Pow:
            return bool(expression.exp.is_Number and expression.exp >= 1) and self._divides(state, expression.base)
        return bool(expression in (state, 0))

    def _has_pole(self, state: Expr, expression: Expr) -> bool:
        """Where that state is zero. A logarithm is too weak to count."""
        if expression in self.definitions:
            return self._has_pole(state, self.definitions[expression])
        if expression.is_Pow and self._divides(state, expression.base):
            power = expression.exp
            return (value_of(power) or self.numbers.values.get(str(power) if power.is_Symbol else "", -1)) < 0
        return not isinstance(expression, sp.log) and any(self._has_pole(state, own) for own in expression.args)

    def jumps_with(self, expression: Expr, variables: frozenset[Expr]) -> bool:
        """Whether it has a condition on any of these, at which its value may jump."""
        parts = [expression, *(self.definitions[sp.Symbol(name)] for name in self.definitions_in([expression]))]
        tests = (
            node.args[0] if isinstance(node, Where) else node
            for own in parts
            for node in own.atoms(Jump, Remainder, Where)
        )
        return any(self.leaves(own) & variables for own in tests)


def within_size(expression: Expr) -> Expr:
    if size(expression) > LONGEST:
        raise ModelError(
            f"a derivative has over {LONGEST:,} names and numbers, which is too long to write out. Look for "
            "definitions that repeat one another."
        )
    return expression
