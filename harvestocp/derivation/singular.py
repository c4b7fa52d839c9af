"""Singular controls: the switching function is differentiated along the path until the control appears.

Each derivative before that one is a condition that holds on the arc. It is linear in the costates, so it gives one of
them; once it has none, it is a relation among the states, such as the golden rule.
"""

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import sympy as sp
from sympy import Expr

from harvestocp.derivation.deadline import Deadline
from harvestocp.derivation.maximum_principle import MaximumPrinciple
from harvestocp.derivation.sampling import Sampler, Undefined
from harvestocp.derivation.simplification import factored, quotient, shortened
from harvestocp.derivation.switches import Jump, as_blend
from harvestocp.derivation.symbolic_model import LONGEST
from harvestocp.derivation.translation import size

_DERIVATIVES = 8  # enough for order 4; each one multiplies the length
_READABLE = 100  # the size of a formula that fills about three lines


class NoClosedForm(Exception):
    """Its message is the reason, to follow "because"."""


@dataclass(frozen=True)
class SingularArc:
    """`conditions` are the equations that hold on it, each as its two sides."""

    conditions: tuple[tuple[Expr, Expr], ...] = ()
    solved: Mapping[Expr, Expr] = field(default_factory=dict)  # costates, in terms of the states and the others
    relations: tuple[Expr, ...] = ()
    divisors: tuple[Expr, ...] = ()
    resting: frozenset[Expr] = frozenset()  # states that a relation keeps constant
    limited: frozenset[Expr] = frozenset()  # other controls that are taken to be at a limit
    control: Expr | None = None

    @property
    def symbols(self) -> set[Expr]:
        return set(sp.Tuple(*self.conditions, self.control).free_symbols)


class SingularArcs:
    """Of one control in which the Hamiltonian is linear, away from path constraints.

    The `special` parameters have their values put in. `shapes` says how each control enters the Hamiltonian.
    """

    def __init__(
        self,
        principle: MaximumPrinciple,
        name: str,
        deadline: Deadline,
        special: Mapping[Expr, Expr],
        shapes: Mapping[str, str],
    ) -> None:
        self._model, self._deadline = principle.model, deadline
        self._u, model = self._model.controls[name], principle.model
        self._known = {**special, **{own.symbol: sp.S.Zero for own in principle.of_kind("path")}}
        self._rates = {model.states[own]: rate for own, rate in model.rates.items()}
        self._rates |= {model.costates[own]: rate for own, rate in principle.costates.items()}
        self._special = special
        self._linear = {model.controls[own]: principle.switching[own] for own in shapes if shapes[own] == "linear"}
        self._stepped = {model.controls[own] for own in shapes if shapes[own] in ("steps", "levels")}
        self._switching, self._opening = principle.switching[name], model.decided

    def shortest(self) -> list[SingularArc]:
        """Each kind of arc that the conditions leave. Definitions in the states are kept, unless that is longer."""
        model = self._model
        opened = self._from(self._plain(self._switching), SingularArc())
        self._opening = frozenset(model.controls.values())
        named = set().union(*(self._plain(own).free_symbols for own in (self._switching, *self._rates.values())))
        if (
            not any(model.leaves(own) & model.decided for own in named & model.definitions.keys())
            or self._deadline.left < 0
        ):
            return opened
        with contextlib.suppress(NoClosedForm, TimeoutError, Undefined):
            kept = self._from(self._plain(self._switching), SingularArc())
            if len(kept) == len(opened) and _length(kept) <= _length(opened):
                return kept
        return opened

    def _plain(self, expression: Expr, opening: frozenset[Expr] | None = None) -> Expr:
        return as_blend(self._model.opened(expression, opening or self._opening)).xreplace(self._known)

    def _from(self, condition: Expr, arc: SingularArc) -> list[SingularArc]:
        """Given one more `condition` that vanishes on the arc. `reduced` is that without the costates found so far."""
        condition = condition.xreplace({own: value for own, value in arc.solved.items() if value.is_Atom})
        if self._deadline.whole.left < 0:
            raise TimeoutError
        sampler, u = Sampler(self._model, arc.relations, self._special), self._u
        if not sampler.vanishes(slope := condition.diff(u).xreplace(arc.solved)):
            return [replace(arc, control=self._control(condition, arc, sampler), divisors=(*arc.divisors, slope))]
        if len(arc.conditions) >= _DERIVATIVES or size(reduced := condition.xreplace(arc.solved)) > LONGEST:
            raise NoClosedForm("the derivatives of its switching function grow too long")
        named = [own for own in self._model.costates.values() if own in reduced.free_symbols]
        costates = [own for own in named if not sampler.vanishes(reduced.diff(own))]
        if sampler.vanishes(reduced := _without(reduced, {u, *named} - {*costates})):
            return []
        if len(arc.conditions) < 2:
            # Two controls are singular together only where each is absent from the other's first derivative (Goh 1966).
            slopes = {own: reduced.diff(own) for own in self._linear if own in reduced.free_symbols}
            arc = replace(arc, limited=arc.limited | {own for own in slopes if not sampler.vanishes(slopes[own])})
        if not costates:
            return self._with_relation(sp.Mul(*self._factors(reduced)), arc, _without(condition, {u}))
        # A divisor with another control in it may vanish at that one's limit.
        costate = min(costates, key=lambda own: (reduced.diff(own).has(*self._linear), size(reduced.diff(own))))
        shown = value = self._root(reduced, costate)
        if arc.solved and not sampler.vanishes(condition.diff(costate).xreplace(arc.solved)):
            shown = _preferred(value, self._root(_without(condition, {u}), costate))
        solved = {own: earlier.xreplace({costate: value}) for own, earlier in arc.solved.items()} | {costate: value}
        conditions, divisors = (*arc.conditions, (costate, shown)), (*arc.divisors, reduced.diff(costate))
        further = replace(arc, conditions=conditions, solved=solved, divisors=divisors)
        found = self._from(self._rate(costate - shown, further), further)
        # Where a factor of the switching function itself vanishes, the control has no effect at all.
        return found + (self._with_relation(self._common_factor(reduced, costates, arc), arc) if arc.conditions else [])

    def _control(self, condition: Expr, arc: SingularArc, sampler: Sampler) -> Expr:
        u, forms, bare = self._u, [condition], SingularArc(limited=arc.limited)
        if len(arc.conditions) == 2:  # the switching function's own second derivative is often the shortest
            second = self._rate(_without(self._rate(_without(self._plain(self._switching), {u}), bare), {u}), bare)
            forms += [second] * (not sampler.vanishes(second.diff(u).xreplace(arc.solved)))
        kept = min((self._root(own, u) for own in forms), key=size)
        reduced = condition.xreplace(arc.solved)
        return kept if size(reduced) > LONGEST else _preferred(self._root(reduced, u), kept)

    def _root(self, linear: Expr, unknown: Expr) -> Expr:
        return quotient(-_without(linear, {unknown}), linear.diff(unknown), self._deadline)

    def _common_factor(self, condition: Expr, costates: list[Expr], arc: SingularArc) -> Expr:
        """Where that vanishes, the condition holds whatever the costates are."""
        coefficient = min((condition.diff(own) for own in costates), key=size)
        common = []
        for factor in self._factors(shortened(coefficient, self._deadline)):
            with contextlib.suppress(Undefined):
                common += [factor] * Sampler(self._model, [*arc.relations, factor], self._special).vanishes(condition)
        return sp.Mul(*common)

    def _with_relation(self, relation: Expr, arc: SingularArc, priced: Expr | None = None) -> list[SingularArc]:
        """`priced` says the same with the costates left in, which may be shorter."""
        states = [own for own in self._model.states.values() if own in _outside_jumps(relation)]
        if not states:
            return []  # it holds at single moments, for special values, or never
        free = [] if relation.has(Jump) else [own for own in states if own not in arc.resting]
        roots = [(own, self._root(relation, own)) for own in free if not relation.diff(own).has(own)]
        sides = min(roots, key=lambda own: size(own[1]), default=(sp.S.Zero, shortened(relation, self._deadline)))
        if priced is not None and size(sides[1]) > _READABLE:
            sides = min(sides, (sp.S.Zero, shortened(priced, self._deadline)), key=lambda own: size(own[1]))
        arc = replace(arc, conditions=(*arc.conditions, sides), relations=(*arc.relations, relation))
        moving = {self._model.t, *self._model.decided, *self._model.speeds.values()} - self._stepped - arc.limited
        if self._model.leaves(relation) & moving == {states[0]}:
            return self._from(self._plain(self._rates[states[0]]), replace(arc, resting=arc.resting | {states[0]}))
        return self._from(self._rate(sides[0] - sides[1], arc), arc)

    def _rate(self, expression: Expr, arc: SingularArc) -> Expr:
        """Along the arc."""
        model, named = self._model, self._model.leaves(expression)
        moving = [own for own in self._rates if own in named and own not in arc.resting]
        rates = {model.t: sp.S.One} | {own: self._rates[own] for own in moving}
        others = [own for own in (*model.controls.values(), *model.speeds.values()) if own in named]
        rates |= {own: model.speed_of(own) for own in others if self._speed_matters(own, expression, arc)}
        return self._plain(sp.Add(*(model.derivative(expression, own) * rate for own, rate in rates.items())))

    def _speed_matters(self, other: Expr, expression: Expr, arc: SingularArc) -> bool:
        """A linear control is still at a limit. Elsewhere its switching function vanishes, and the term may too."""
        if other in self._stepped or other in arc.limited:
            return False
        sampler, slope = Sampler(self._model, arc.relations, self._special), expression.diff(other).xreplace(arc.solved)
        if other in self._linear:
            switching = self._plain(self._linear[other]).xreplace(arc.solved)
            costates = (own for own in self._model.costates.values() if not sampler.vanishes(switching.diff(own)))
            if (costate := next(costates, None)) is not None:
                slope = slope.xreplace({costate: -_without(switching, {costate}) / switching.diff(costate)})
        return not sampler.vanishes(slope)

    def _factors(self, expression: Expr) -> list[Expr]:
        """Those that can vanish along an arc."""
        model = self._model
        expression = self._plain(expression, model.decided)
        product = factored(expression, self._deadline) or expression
        bases = (own.base if own.is_Pow else own for own in sp.Mul.make_args(product) if not _is_divisor(own))
        return [
            own
            for own in bases
            if _outside_jumps(own) & {*model.states.values()}
            and not isinstance(own, sp.exp)
            and not model.with_signs(own).is_nonzero
        ]


def _length(arcs: list[SingularArc]) -> int:
    return sum(size(own) for arc in arcs for own in (arc.control, *(right for _, right in arc.conditions)))


def _preferred(eliminated: Expr, kept: Expr) -> Expr:
    """The form with fewer costates, unless it is both long and the longer."""
    return eliminated if size(eliminated) <= max(_READABLE, size(kept)) else kept


def _without(expression: Expr, symbols: set[Expr]) -> Expr:
    return expression.xreplace(dict.fromkeys(symbols, sp.S.Zero))


def _is_divisor(factor: Expr) -> bool:
    return bool(factor.is_Pow and factor.exp.is_negative)


def _outside_jumps(expression: Expr) -> set[Expr]:
    """The symbols with which it changes smoothly."""
    return set(expression.xreplace({own: sp.Dummy() for own in expression.atoms(Jump)}).free_symbols)
