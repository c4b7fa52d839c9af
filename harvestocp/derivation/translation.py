"""From parsed formulas to SymPy expressions. SymPy never sees a formula's text.

A number such as 0.71 becomes a symbol of that name: a numeral. So algebra stays exact, and the number stays as it was
written.
"""

import functools
from collections.abc import Callable, Mapping
from fractions import Fraction

import sympy as sp
from sympy import Expr

from harvestocp.derivation.switches import SWITCHES, Switch, as_standard
from harvestocp.model.formulas.parser import ARITY, Formula
from harvestocp.model.formulas.tape import ARITHMETIC

_SAME_IN_SYMPY = "exp log sin cos tan tanh asin acos atan sinh cosh erf"
SMOOTH = {name: getattr(sp, name) for name in _SAME_IN_SYMPY.split()}
_PLAIN = (0.5, *range(11))  # the numbers that belong to a formula's form, as in u^2/2, and take part in its algebra
_LARGEST = 10**4  # that a power may make of those; powers of powers could take hours, in one step


def number(value: float) -> Expr:
    if abs(value) in _PLAIN:
        return sp.Rational(*value.as_integer_ratio())
    return sp.Symbol(repr(abs(value))) * (1 if value > 0 else -1)


def value_of(node: Expr) -> Fraction | None:
    """Of a numeral or a rational number."""
    if node.is_Rational:
        return Fraction(node.p, node.q)
    return Fraction(node.name) if node.is_Symbol and node.name[0].isdigit() else None


def _power(base: Expr, exponent: Expr) -> Expr:
    power = base**exponent
    large = [own for own in power.atoms(sp.Rational) if max(abs(own.p), own.q) > _LARGEST]
    return power.xreplace({own: number(float(own)) for own in large})


_OPERATIONS: dict[str, Callable[..., Expr]] = {
    **ARITHMETIC,
    **SMOOTH,
    **SWITCHES,
    "^": _power,
    "sqrt": sp.sqrt,
    "log10": lambda value: sp.log(value) / sp.log(10),
}


def push(formula: Formula, scope: Mapping[str, Expr]) -> list[Expr]:
    """What a formula's steps leave on the stack."""
    stack: list[Expr] = []
    for op, value in formula:
        if args := [stack.pop() for _ in range(ARITY[op])][::-1]:
            stack.append(_OPERATIONS[op](*args))
        else:
            stack.append(number(value) if isinstance(value, float) else scope[str(value)])
    return stack


def for_users(expression: Expr) -> Expr:
    """With SymPy's own numbers and functions."""
    values = {own: value for own in expression.free_symbols if (value := value_of(own)) is not None}
    numbers = {own: sp.Float(float(value)) for own, value in values.items()}
    return as_standard(expression.xreplace(numbers))


@functools.lru_cache(maxsize=2**16)
def size(expression: Expr) -> int:
    """About how many names and numbers it has when written out."""
    if not expression.args:
        return int(expression != -1)
    return sum(map(size, expression.args)) + bool(expression.is_Function)


def can_be_written(expression: Expr) -> bool:
    """In the formula language."""
    foreign = [own for own in expression.atoms(sp.Function) if not isinstance(own, (Switch, *SMOOTH.values()))]
    return not foreign and not expression.has(sp.I, sp.zoo, sp.oo, -sp.oo, sp.nan, sp.RootOf)
