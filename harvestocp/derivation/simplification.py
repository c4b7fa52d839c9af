"""Shorter forms of an expression."""

from collections import Counter

import sympy as sp
from sympy import Expr

from harvestocp.derivation.deadline import Deadline
from harvestocp.derivation.translation import size

# Sizes up to which each is likely to pay. Factoring a longer formula takes seconds, and seldom finds anything.
_FACTORED, _EXPANDED = 30, 600
_FEW_NAMES = 8  # in which a longer one still factors quickly
_MOST_TERMS = 400  # of an expansion that may still nest into something short
_SHARE = 0.2  # of the time left, for one attempt: a hard expression must not starve the others


def factored(expression: Expr, deadline: Deadline) -> Expr | None:
    """None if the time runs out."""

    def work() -> Expr:
        # SymPy would multiply out what is inside a function, and split x^(a - 1).
        whole = {own: sp.Dummy() for own in expression.atoms(sp.Function)}
        try:
            found = sp.factor(sp.together(expression.xreplace(whole)))
        except sp.PolynomialError:
            return expression
        return found.xreplace({dummy: own for own, dummy in whole.items()})

    return deadline.attempt(work, _SHARE * deadline.left)


def shortened(expression: Expr, deadline: Deadline) -> Expr:
    """The shortest of a few forms that are equal to it."""
    if expression.is_Atom or size(expression) > _EXPANDED:
        return expression
    starts = [expression, *[factored(expression, deadline) or expression for _ in range(size(expression) <= _FACTORED)]]

    def work() -> Expr:
        forms = [
            form for own in dict.fromkeys(map(_oriented, starts)) for form in (own, _nested(own), *_regrouped(own))
        ]
        return min((_powers_joined(_oriented(own)) for own in dict.fromkeys(forms)), key=size)

    found = deadline.attempt(work, _SHARE * deadline.left)
    return min(starts, key=size) if found is None else found


def quotient(top: Expr, bottom: Expr, deadline: Deadline) -> Expr:
    """Shortened, in whole or in its parts."""
    parts = shortened(top, deadline) / shortened(bottom, deadline)
    starts = [parts]
    if _FACTORED < size(parts) <= _EXPANDED and len(parts.free_symbols) <= _FEW_NAMES:
        starts.append(factored(parts, deadline) or parts)
    return min((shortened(own, deadline) for own in dict.fromkeys(starts)), key=size)


def _oriented(expression: Expr) -> Expr:
    """With one sign for each bracket, so that 1 - a cancels against a - 1."""
    if expression.is_Add:
        return sp.Add(*map(_oriented, expression.args))
    if not (expression.is_Mul or expression.is_Pow):
        return expression
    factors = []
    for factor in sp.Mul.make_args(expression):
        base, power = factor.args if factor.is_Pow else (factor, sp.S.One)
        base = _oriented(base) if base.is_Add else base
        turned = base.is_Add and power.is_Integer and _is_backwards(base)
        factors += [(-1) ** power, (-base) ** power] if turned else [base**power]
    return sp.Mul(*factors)


def _is_backwards(bracket: Expr) -> bool:
    """Whether most of its terms are negative; or half, and its number among them."""
    balance = sum(sp.sign(term.as_coeff_Mul()[0]) for term in bracket.args) or bracket.as_coeff_Add()[0]
    return bool(balance < 0 if balance else bracket.could_extract_minus_sign())


def _powers_joined(expression: Expr) -> Expr:
    """x^a/x as x^(a - 1), which also has a value at zero."""
    plain = all(own.exp.is_Rational for own in expression.atoms(sp.Pow)) and not expression.has(sp.exp)
    return expression if plain else sp.powsimp(expression, combine="exp", deep=True)


def _regrouped(expression: Expr) -> list[Expr]:
    """Multiplied out and nested afresh. Divisors such as D + y stay whole, as do functions."""
    kept = [own.base for own in expression.atoms(sp.Pow) if own.base.is_Add and not own.exp.is_positive]
    whole = {own: sp.Dummy() for own in sorted([*kept, *expression.atoms(sp.Function)], key=sp.default_sort_key)}
    if _terms(hidden := expression.xreplace(whole)) > _MOST_TERMS:
        return []
    flat = sp.expand(hidden, power_exp=False, power_base=False, log=False)
    return [_nested(_nested(flat)).xreplace({dummy: own for own, dummy in whole.items()})]


def _terms(expression: Expr) -> int:
    """At most, once multiplied out."""
    if expression.is_Pow and expression.exp.is_Rational:
        return int(_terms(expression.base) ** min(abs(expression.exp.p), _MOST_TERMS))
    count = int(not expression.is_Add)
    for own in expression.args:
        count = count + _terms(own) if expression.is_Add else count * _terms(own)
    return min(count, _MOST_TERMS + 1)


def _nested(expression: Expr) -> Expr:
    """With the commonest factor of each sum taken out of its terms, again and again, as in Horner's rule."""
    if not expression.is_Add:
        return expression.func(*map(_nested, expression.args)) if expression.is_Mul or expression.is_Pow else expression
    return _gathered(list(map(_nested, expression.args)))


def _gathered(terms: list[Expr]) -> Expr:
    factors = [_factors(term) for term in terms]
    counts = Counter(factor for own in factors for factor in own)
    shared = sorted((own for own, count in counts.items() if count > 1), key=sp.default_sort_key)
    if not shared:
        return sp.Add(*terms)
    common = max(shared, key=lambda own: (counts[own] - 1) * size(own))
    inner = _gathered([_divided(term, common) for term, own in zip(terms, factors) if common in own])
    others, content = _gathered([term for term, own in zip(terms, factors) if common not in own]), sp.S.One
    if inner.is_Add:
        # One sign and no common number, so that the same bracket is known again elsewhere.
        content, inner = inner.primitive()
        content, inner = (-content, -inner) if _is_backwards(inner) else (content, inner)
    return sp.Mul(content, common, inner) + others


def _divided(term: Expr, factor: Expr) -> Expr:
    """SymPy does not cancel x^(a - 1) against itself."""
    own = sp.Mul.make_args(term)
    return sp.Mul(*(each for each in own if each != factor)) if factor in own else term / factor


def _factors(term: Expr) -> set[Expr]:
    """Of x^2/K^3: x and 1/K."""
    own = [factor for factor in sp.Mul.make_args(term) if not factor.is_Number]
    return {each.base ** sp.sign(each.exp) if each.is_Pow and each.exp.is_Integer else each for each in own}
