"""The conditions as a reader sees them: sentences and equations, in any notation."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import sympy as sp
from sympy import Expr

from harvestocp.derivation.abbreviation import Sides
from harvestocp.derivation.control_laws import ControlLaw
from harvestocp.derivation.maximum_principle import MaximumPrinciple, Multiplier
from harvestocp.derivation.symbolic_model import formula_of
from harvestocp.derivation.translation import size
from harvestocp.model.formulas.parser import Formula
from harvestocp.model.printing import TextStyle

_PRINTED = 1000  # the size of the longest singular control that is shown: about half a page
_RELATIONS = {"<=": "≤", ">=": "≥", "==": "="}


class Heading(str):
    pass


class Sentence(NamedTuple):
    """Each {} in the `words` stands for one of the pieces of mathematics."""

    words: str
    mathematics: tuple[str, ...] = ()


class Equation(str):
    pass


Block = Heading | Sentence | Equation


class Derivation(NamedTuple):
    """`hamiltonian` and `end` are the symbols for those. `stopping` vanishes at the best free horizon."""

    principle: MaximumPrinciple
    laws: Mapping[str, ControlLaw]
    hamiltonian: Expr
    end: Expr
    stopping: Expr | None
    abbreviated: Mapping[str, list[tuple[list[Sides], list[Sides]]]]  # each singular arc's equations, and their parts


def _say(words: str, *mathematics: str) -> Sentence:
    return Sentence(words, mathematics)


class Statement:
    def __init__(self, derivation: Derivation, style: TextStyle) -> None:
        self._derivation, self._style = derivation, style
        self._principle, self._model = derivation.principle, derivation.principle.model
        self._h, self._end = style.name(derivation.hamiltonian.name), style.name(derivation.end.name)

    def blocks(self) -> list[Block]:
        parts = {
            "Hamiltonian": self._hamiltonian(),
            "Costate equations": self._costates(),
            "Transversality": self._transversality(),
            **{f"The control {index + 1}": self._control(name) for index, name in enumerate(self._model.controls)},
        }
        headings = [*list(parts)[:3], *["Controls", ""][: len(parts) - 3], *[""] * len(parts)]
        return [
            block
            for heading, own in zip(headings, parts.values())
            for block in (*[Heading(heading)] * bool(heading), *own)
        ]

    def _of(self, expression: Any) -> str:
        formula: Formula = expression if isinstance(expression, tuple) else self._model.write(sp.S.One * expression)
        return self._style.formula(formula)

    def _relation(self, left: Any, right: Any, sign: str = "=") -> str:
        left, right = (own if isinstance(own, str) else self._of(own) for own in (left, right))
        return left + self._style.sign(sign) + right

    def _equation(self, left: Any, right: Any) -> Equation:
        return Equation(self._relation(left, right))

    def _constraint(self, own: Multiplier) -> str:
        return self._relation(own.left, own.right, _RELATIONS[own.relation])

    def _multipliers(self, kind: str, subject: str, bound: str) -> Iterator[Block]:
        for own in self._principle.of_kind(kind):
            if own.relation == "==":
                yield _say(f"{{}} is {subject}, and may have either sign.", self._of(own.symbol), self._constraint(own))
            else:
                sign = self._relation(own.symbol, 0, "≥")
                yield _say(f"{{}} is {subject}. It is zero {bound}.", sign, self._constraint(own))

    def _hamiltonian(self) -> Iterator[Block]:
        model = self._model
        yield self._equation(self._h, self._principle.stated_hamiltonian())
        if used := model.definitions_in(self._principle.everything()):
            yield _say("where")
            yield from (self._equation(sp.Symbol(name), formula_of(model.problem.definitions[name])) for name in used)
        best = "maximizes" if model.equations.sense > 0 else "minimizes"
        yield _say(
            f"At each moment the policy {best} {{}}." if model.controls else "There is no control.",
            *[self._h][: len(model.controls)],
        )
        if model.discount != 0:
            factor = self._of(1 / model.undiscounting())
            yield _say("It and the costates are in current value. For present values, multiply by {}.", factor)
        yield from self._multipliers(
            "integral", "the constant multiplier of the integral constraint {}", "unless that binds"
        )

    def _costates(self) -> Iterator[Block]:
        for name, rate in self._principle.costates.items():
            yield self._equation(self._style.rate(self._model.costates[name].name), rate)
        yield from self._multipliers("path", "the multiplier of {} at each moment", "where that does not bind")
        paths = (self._model.leaves(own.slack) for own in self._principle.of_kind("path"))
        if any(not named & {*self._model.controls.values()} for named in paths):
            yield _say("The costates may jump where a constraint on the states alone binds.")

    def _transversality(self) -> Iterator[Block]:
        model, style, stopping = self._model, self._style, self._derivation.stopping
        if model.endless:
            yield _say(
                "The horizon is infinite. The usual condition is that, as {},",
                self._relation(model.t, style.value(float("inf")), "→"),
            )
            for name, state in model.states.items():
                yield Equation(self._relation(model.costates[name] * state / model.undiscounting(), 0, "→"))
            if model.discount == 0 or model.numbers.discount == 0:
                yield _say("Without discounting it need not hold.")
            return
        yield _say("With every value taken at the end, {}:", self._relation(model.t, self._end))
        for name, value in self._principle.transversality.items():
            yield self._equation(style.at(model.costates[name].name, self._end), value)
        for name, first in self._principle.first_costates.items():
            yield _say("{} is the costate of the periodic state {} at the start.", self._of(first), style.name(name))
        yield from self._multipliers("final", "the multiplier of {} at the end", "unless that binds")
        if stopping is not None:
            yield _say("The horizon is free. Unless it is at one of its limits,")
            yield self._equation(stopping, 0)

    def _control(self, name: str) -> Iterator[Block]:
        law, style, principle = self._derivation.laws[name], self._style, self._principle
        u, slope = style.name(name), style.slope(self._derivation.hamiltonian.name, name)
        yield self._equation(slope, principle.switching[name])
        signs = ("positive", "negative")[:: int(self._model.equations.sense)]
        limits = f"at its upper limit where this is {signs[0]}, and at its lower limit where it is {signs[1]}"
        if law.shape == "steps":
            yield _say(
                "{} is constant over each period. The objective's slope in that value is the integral of this "
                "switching function over the period, in present value.",
                u,
            )
        elif law.shape == "levels":
            yield _say("{} takes only its levels, so it has no singular arc.", u)
        elif law.shape == "kinked":
            yield _say("{} has a kink or a jump in {}, so its values there must be compared too.", self._h, u)
        elif self._principle.always_bound:
            yield _say("There is no formula for {}, because a path constraint always binds.", u)
        else:
            free = "While no path constraint binds, " * bool(principle.of_kind("path"))
            yield _say(f"{free}{{}} is {limits}.", u)
            yield from self._between_limits(name, law)
        if principle.held_back[name] != 0:
            yield _say("While a path constraint binds and {} is between its limits,", u)
            yield self._equation(slope, -principle.held_back[name])

    def _between_limits(self, name: str, law: ControlLaw) -> Iterator[Block]:
        u, given = self._style.name(name), [self._relation(*own) for own in law.special.items()]
        if given:
            yield _say(f"What follows is for {', '.join(['{}'] * len(given))}.", *given)
        if law.obstacle:
            kind = "its singular control" if law.shape == "linear" else "its value between them"
            yield _say(f"There is no formula for {kind}, because {law.obstacle}.")
        elif law.interior is not None:
            yield _say("Between them it vanishes, and")
            yield self._equation(u, law.interior)
            if law.curvature is not None:
                yield _say("That can be the best value only where the second derivative has the right sign:")
                yield Equation(self._relation(law.curvature, 0, "≤" if self._model.equations.sense > 0 else "≥"))
        elif not law.arcs:
            yield _say("For general values of the parameters, no singular arc determines {}.", u)
        for index, arc in enumerate(law.arcs):
            equations, parts = self._derivation.abbreviated[name][index]
            shown = [own for own in equations if size(own[1]) <= _PRINTED]
            yield _say("On a singular arc it stays zero, and" if not index else "or, on another kind of singular arc,")
            yield from (self._equation(*own) for own in shown)
            if len(shown) <= len(arc.conditions):
                yield _say("The rest is too long to print. The SymPy and JSON forms have the control.")
            if parts:
                yield _say("where")
                yield from (self._equation(*own) for own in parts)
        named = {own for arc in law.arcs for own in arc.symbols}
        for other in sorted({own for arc in law.arcs for own in arc.limited}, key=lambda own: own.name):
            yield _say("This takes {} to be at a limit.", self._of(other))
        for other in law.speeds:
            words = "{} is the rate of {}, which is zero at a limit. So this is no closed form."
            yield _say(words, self._of(self._model.speeds[other]), self._of(other))
        for series, slope in self._model.slopes.items():
            if slope in named:
                yield _say("{} is the slope of the series {}.", self._of(slope), self._of(series))
