"""The functions with kinks and jumps, as SymPy objects that algebra leaves alone.

SymPy's own have impulses for derivatives, and multiply their cases out. These take their place until the end.
"""

from typing import Any

import sympy as sp
from sympy import Expr

_RELATIONS = {"<": sp.Lt, ">": sp.Gt, "<=": sp.Le, ">=": sp.Ge}


class Switch(sp.Function):
    op: str  # as the formula language spells it

    def standard(self, *args: Expr) -> Expr:
        """SymPy's own function, of these arguments."""
        raise NotImplementedError

    def blended(self, *args: Expr) -> Expr:
        """In sums and products of jumps, through which algebra can see."""
        return self.func(*args)


class Jump(Switch):
    """Constant, except where it jumps."""

    def _eval_derivative(self, symbol: Expr) -> Expr:
        return sp.S.Zero


class Comparison(Jump):
    def standard(self, *args: Expr) -> Expr:
        return sp.Piecewise((1, _RELATIONS[self.op](*args)), (0, True))


class Below(Comparison):
    op = "<"


class Above(Comparison):
    op = ">"


class AtMost(Comparison):
    op = "<="


class AtLeast(Comparison):
    op = ">="


class Sign(Jump):
    op = "sign"

    def standard(self, *args: Expr) -> Expr:
        return sp.sign(*args)

    def blended(self, *args: Expr) -> Expr:
        return 2 * Above(args[0], 0) - 1


class Floor(Jump):
    op = "floor"

    def standard(self, *args: Expr) -> Expr:
        return sp.floor(*args)


class Remainder(Switch):
    op = "mod"

    def _eval_derivative(self, symbol: Expr) -> Expr:
        whole, part = self.args
        return whole.diff(symbol) - part.diff(symbol) * Floor(whole / part)

    def standard(self, *args: Expr) -> Expr:
        return sp.Mod(*args, evaluate=False)

    def blended(self, *args: Expr) -> Expr:
        return args[0] - args[1] * Floor(args[0] / args[1])


class Size(Switch):
    op = "abs"

    def _eval_derivative(self, symbol: Expr) -> Expr:
        return Sign(self.args[0]) * self.args[0].diff(symbol)

    def standard(self, *args: Expr) -> Expr:
        return sp.Abs(*args, evaluate=False)

    def blended(self, *args: Expr) -> Expr:
        return Sign(*args).blended(*args) * args[0]


class Where(Switch):
    op = "where"

    @classmethod
    def eval(cls, condition: Expr, first: Expr, second: Expr) -> Expr | None:
        if first == second:
            return first
        return condition * first if isinstance(condition, Comparison) and second == 0 and first.is_Atom else None

    def _eval_derivative(self, symbol: Expr) -> Expr:
        return Where(self.args[0], *(own.diff(symbol) for own in self.args[1:]))

    def standard(self, *args: Expr) -> Expr:
        test = self.args[0]
        holds = _RELATIONS[test.op](*map(as_standard, test.args)) if isinstance(test, Comparison) else sp.Ne(args[0], 0)
        return sp.Piecewise((args[1], holds), (args[2], True))

    def blended(self, *args: Expr) -> Expr:
        on = args[0] if isinstance(args[0], Comparison) else Above(Size(args[0]), 0)
        return on * args[1] + (1 - on) * args[2]


class _Extreme(Switch):
    takes_first: type[Comparison]

    def _eval_derivative(self, symbol: Expr) -> Expr:
        return Where(self.takes_first(*self.args), *(own.diff(symbol) for own in self.args))

    def blended(self, *args: Expr) -> Expr:
        on = self.takes_first(*args)
        return on * args[0] + (1 - on) * args[1]


class Lesser(_Extreme):
    op, takes_first = "min", Below

    def standard(self, *args: Expr) -> Expr:
        return sp.Min(*args, evaluate=False)


class Greater(_Extreme):
    op, takes_first = "max", Above

    def standard(self, *args: Expr) -> Expr:
        return sp.Max(*args, evaluate=False)


SWITCHES = {
    own.op: own for own in (Below, Above, AtMost, AtLeast, Sign, Floor, Remainder, Size, Where, Lesser, Greater)
}


def _replaced(expression: Expr, method: str) -> Expr:
    done: dict[Expr, Expr] = {}

    def visit(node: Any) -> Expr:
        if node not in done:
            args = tuple(map(visit, node.args))
            if isinstance(node, Switch):
                done[node] = getattr(node, method)(*args)
            else:
                done[node] = node if args == node.args else node.func(*args)
        return done[node]

    return visit(expression)


def as_standard(expression: Expr) -> Expr:
    return _replaced(expression, "standard")


def as_blend(expression: Expr) -> Expr:
    return _replaced(expression, "blended")
