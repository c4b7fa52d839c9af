"""From SymPy expressions back to formulas, arranged as a person would write them."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from fractions import Fraction

import sympy as sp
from sympy import Expr

from harvestocp.derivation.switches import Switch
from harvestocp.derivation.translation import can_be_written, number, size, value_of
from harvestocp.errors import ModelError
from harvestocp.model.formulas.parser import Formula, Step

_ONE = Step("number", 1.0)


@dataclass(eq=False)
class _Product:
    """A term as a sign, and its factors above and below the line."""

    term: Expr
    size: int
    negative: bool
    sides: tuple[list[Expr], list[Expr]]

    @classmethod
    def of(cls, term: Expr) -> "_Product":
        coefficient, factors = term.as_coeff_mul()
        product = cls(
            term,
            size(term),
            bool(coefficient < 0),
            ([abs(coefficient.numerator) * sp.S.One], [coefficient.denominator * sp.S.One]),
        )
        for factor in factors:
            below = bool(factor.is_Pow and factor.exp.is_Rational and factor.exp < 0)
            product.sides[below].append(1 / factor if below else factor)
        while product.turn(all):
            pass
        return product

    def turn(self, which: Callable[[Iterable[bool]], bool]) -> bool:
        """Take a minus out of a bracket, if there is one of which `any` or `all` terms are negative."""
        for side in self.sides:
            for place, factor in enumerate(side):
                if factor.is_Add and which(bool(own.as_coeff_Mul()[0] < 0) for own in factor.args):
                    side[place], self.negative = -factor, not self.negative
                    return True
        return False


class Writer:
    """Positive terms come first, and the factors of a product are in the order of the `symbols`."""

    def __init__(self, symbols: list[Expr]) -> None:
        self._places = {symbol: place for place, symbol in enumerate(symbols)}

    def __call__(self, expression: Expr) -> Formula:
        if not can_be_written(expression):
            raise ModelError("a formula has no real value anywhere. Look for a division by zero, or the like.")
        return self._sum(_folded(expression))

    def _sum(self, expression: Expr) -> Formula:
        terms = sp.Add.make_args(expression)
        products = sorted(map(_Product.of, terms), key=lambda own: (own.negative, own.size, self._order(own.term)))
        # -c - x*(l - p) reads better as x*(p - l) - c.
        turned = (own for own in products if products[0].negative and own.turn(any))
        first = next(turned, products[0])
        steps = list(self._product(first, first.negative))
        for own in (own for own in products if own is not first):
            steps += [*self._product(own), Step("-" if own.negative else "+")]
        return tuple(steps)

    def _order(self, expression: Expr) -> list[int]:
        return sorted(self._places.get(own, -1) for own in expression.free_symbols)

    def _product(self, product: _Product, negated: bool = False) -> Formula:
        """Without its sign, and then `negated` if need be."""
        top, bottom = map(self._multiplied, product.sides)
        top = top or [(_ONE,)]
        top[0] += (Step("neg"),) * negated
        joined = [
            [step for k, own in enumerate(side) for step in (*own, *[Step("*")] * bool(k))] for side in (top, bottom)
        ]
        return (*joined[0], *joined[1], *[Step("/")] * bool(bottom))

    def _multiplied(self, factors: list[Expr]) -> list[Formula]:
        def place(factor: Expr) -> tuple[bool, bool, bool, list[int]]:
            base = factor.base if factor.is_Pow else factor
            return value_of(base) is None, base.is_Add, bool(base.args), self._order(base)

        numbers = [own for own in factors if _value(own)]
        if (product := _as_one_number(math.prod(filter(None, map(_value, numbers)), start=Fraction(1)))) is not None:
            factors = [product, *(own for own in factors if own not in numbers)]
        return [self._factor(own) for own in sorted(factors, key=place) if own != 1]

    def _factor(self, factor: Expr) -> Formula:
        if (value := value_of(factor)) is not None:
            return (Step("number", float(value)),)
        if factor.is_Symbol:
            return (Step("name", factor.name),)
        if factor.is_Add or factor.is_Mul:
            return self._sum(factor)
        if factor.is_Pow and factor.exp == sp.S.Half:
            return (*self._sum(factor.base), Step("sqrt"))
        if factor.is_Pow:
            return (*self._sum(factor.base), *self._sum(factor.exp), Step("^"))
        if factor == sp.pi:
            return (Step("number", math.pi) if sp.Symbol("pi") in self._places else Step("name", "pi"),)
        if factor == sp.E:
            return (_ONE, Step("exp"))
        op = factor.op if isinstance(factor, Switch) else factor.func.__name__
        return (*(step for own in factor.args for step in self._sum(own)), Step(op))


def _folded(expression: Expr) -> Expr:
    """With each sum of bare numbers as one, if that can be written exactly."""
    if not expression.args:
        return expression
    args = list(map(_folded, expression.args))
    numbers = {own: value for own in args if expression.is_Add and (value := _value(own)) is not None}
    if len(numbers) > 1 and (total := _as_one_number(sum(numbers.values(), Fraction(0)))) is not None:
        args = [total, *(own for own in args if own not in numbers)]
    return expression if tuple(args) == expression.args else expression.func(*args)


def _value(term: Expr) -> Fraction | None:
    """Of a product of numbers."""
    product = Fraction(1)
    for factor in sp.Mul.make_args(term):
        base, power = factor.args if factor.is_Pow and factor.exp.is_Integer and abs(factor.exp) < 10 else (factor, 1)
        if not (value := value_of(base)):
            return None
        product *= value ** int(power)
    return product


def _as_one_number(value: Fraction) -> Expr | None:
    """If it can be written exactly."""
    try:
        return number(float(value)) if Fraction(repr(float(value))) == value else None
    except OverflowError:
        return None
