"""What each control is between its limits: singular if the Hamiltonian is linear in it, and otherwise interior."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import sympy as sp
from sympy import Expr

from harvestocp.derivation.deadline import Deadline
from harvestocp.derivation.maximum_principle import MaximumPrinciple
from harvestocp.derivation.sampling import Sampler, Undefined
from harvestocp.derivation.simplification import shortened
from harvestocp.derivation.singular import NoClosedForm, SingularArc, SingularArcs
from harvestocp.derivation.switches import as_blend
from harvestocp.derivation.translation import can_be_written
from harvestocp.errors import ModelError

_SPECIAL = ((), (0,), (0, 1))  # parameters with these values can change a model's form: a term goes, or a power


@dataclass(frozen=True)
class ControlLaw:
    """`shape` is how the Hamiltonian depends on the control: "linear", "curved" or "kinked"; or "steps" or "levels".

    `obstacle` says why no formula was found, and `special` has the parameters that were given their values.
    """

    shape: str
    arcs: tuple[SingularArc, ...] = ()
    interior: Expr | None = None
    obstacle: str | None = None
    special: Mapping[Expr, Expr] = field(default_factory=dict)
    speeds: tuple[Expr, ...] = ()  # the other controls whose rates the arcs name
    curvature: Expr | None = None  # of H at the interior control, unless its sign is known to be right

    @property
    def singular(self) -> Expr | None:
        """The one closed form that holds on every kind of singular arc."""
        formulas = {arc.control for arc in self.arcs}
        return formulas.pop() if len(formulas) == 1 and not self.speeds else None


class ControlLaws:
    """Formulas are for general values of the parameters, but the model's own values decide which kind is wanted."""

    def __init__(self, principle: MaximumPrinciple, deadline: Deadline) -> None:
        self._principle, self._model, self._deadline = principle, principle.model, deadline
        values = self._model.numbers.values
        self._own = {sp.Symbol(name): values[name] for name in self._model.problem.parameters}
        self._shapes = {name: self._shape(name) for name in self._model.controls}

    def all(self) -> dict[str, ControlLaw]:
        """Each control may simplify for its share of the time, with one more share kept back for the bare formulas."""
        whole, laws = self._deadline, {}
        for done, name in enumerate(self._model.controls):
            self._deadline = whole.part(1 / (len(self._model.controls) - done + 1))
            laws[name] = self._of(name)
        return laws

    def _of(self, name: str) -> ControlLaw:
        shape = self._shapes[name]
        if shape not in ("linear", "curved") or self._principle.always_bound:
            return ControlLaw(shape)
        try:
            return self._singular(name) if shape == "linear" else self._curved(name)
        except NoClosedForm as reason:
            return ControlLaw(shape, obstacle=str(reason))
        except TimeoutError:
            self._deadline.whole.missed = True
            return ControlLaw(shape, obstacle="the time ran out")
        except (ModelError, RecursionError):
            return ControlLaw(shape, obstacle="its derivatives grow too long")
        except Undefined:
            return ControlLaw(shape, obstacle="its conditions could not be evaluated")

    def _shape(self, name: str) -> str:
        model, control = self._model, self._model.problem.controls[name]
        if control.step is not None or control.levels:
            return "levels" if control.levels else "steps"
        switching, u = self._principle.switching[name], model.controls[name]
        if model.jumps_with(switching, frozenset([u])) or model.jumps_with(self._principle.hamiltonian, frozenset([u])):
            return "kinked"
        return "linear" if self._is_linear(name, self._own) else "curved"

    def _is_linear(self, name: str, fixed: Mapping[Expr, float]) -> bool:
        curvature = self._model.derivative(self._principle.switching[name], self._model.controls[name])
        try:
            return Sampler(self._model, fixed=fixed).vanishes(curvature)
        except Undefined:  # at numbers near 1, which the model's own values may not suit
            return fixed is self._own and self._is_linear(name, {})

    def _singular(self, name: str) -> ControlLaw:
        for values in _SPECIAL:
            special = {own: sp.Integer(value) for own, value in self._own.items() if value in values}
            if (values and not special) or not self._is_linear(name, special):
                continue
            arcs = SingularArcs(self._principle, name, self._deadline, special, self._shapes).shortest()
            if all(map(self._suits_own_values, arcs)):
                named = {own for arc in arcs for own in arc.symbols}
                speeds = tuple(own for own, speed in self._model.speeds.items() if speed in named)
                return ControlLaw("linear", tuple(arcs), special=special, speeds=speeds)
        raise NoClosedForm("the general one fails at these values of the parameters. Write them into the formulas")

    def _suits_own_values(self, arc: SingularArc) -> bool:
        try:
            return not any(map(Sampler(self._model, fixed=self._own).vanishes, arc.divisors))
        except Undefined:
            return not any(value == 0 for value in self._own.values())

    def _curved(self, name: str) -> ControlLaw:
        model, u = self._model, self._model.controls[name]
        curvature = shortened(model.derivative(self._principle.switching[name], u), self._deadline)
        inside = {u: sp.Dummy(positive=True)} if model.numbers.lower[list(model.controls).index(name)] >= 0 else {}
        signed = model.with_signs(int(model.equations.sense) * curvature.xreplace(inside))
        if signed.is_positive:
            raise NoClosedForm("the Hamiltonian is at its worst there, so that a limit is always better")
        return ControlLaw("curved", interior=self._interior(name), curvature=None if signed.is_negative else curvature)

    def _interior(self, name: str) -> Expr:
        model, u = self._model, self._model.controls[name]
        switching = as_blend(model.opened(self._principle.switching[name], frozenset([u])))
        lowest = model.numbers.lower[list(model.controls).index(name)]
        unknown = sp.Dummy(positive=True) if lowest >= 0 else sp.Dummy()

        def roots() -> list[Expr]:
            equation = switching.xreplace({u: unknown})
            others = {own: sp.Dummy() for own in equation.atoms(sp.Function) if not own.has(unknown)}
            try:
                found = sp.solve(equation.xreplace(others), unknown, check=False, simplify=False, rational=False)
            except (NotImplementedError, sp.PolynomialError, TypeError, ValueError):
                return []
            return [root.xreplace({dummy: own for own, dummy in others.items()}) for root in found]

        if not _is_solvable(switching, u):
            raise NoClosedForm("its switching function cannot be solved for it")
        if (found := self._deadline.attempt(roots)) is None:
            raise TimeoutError
        if lowest >= 0 and len(found) == 2 and found[0] == -found[1]:
            found = [sp.sqrt(found[0] ** 2)]
        if len(found) != 1 or not can_be_written(found[0]):
            raise NoClosedForm(
                f"its switching function {'has several roots' if found[1:] else 'cannot be solved for it'}"
            )
        return shortened(found[0], self._deadline)


def _is_solvable(expression: Expr, u: Expr) -> bool:
    """Of a sine, or the like, SymPy would give some roots only."""
    return all(isinstance(own, sp.exp | sp.log) for own in expression.atoms(sp.Function) if own.has(u))
