"""Names for the parts that long formulas repeat."""

import itertools
from collections import Counter
from collections.abc import Callable, Sequence

import sympy as sp
from sympy import Expr

from harvestocp.derivation.translation import size

_LONG = 200  # the size of formulas, together, from which they are easier to read in parts: about six lines
_WORTH_A_LINE = 20  # what a name must save
_MOST_NAMES = 12
_MOST_WORK = 10_000  # the size beyond which even the parts would be too long to print

Sides = tuple[Expr, Expr]


def abbreviated(equations: Sequence[Sides], name: Callable[[], Expr]) -> tuple[list[Sides], list[Sides]]:
    """The equations, and the meaning of each new `name` in them."""
    formulas, symbols = [right for _, right in equations], list[Expr]()
    while _LONG < sum(map(size, formulas)) < _MOST_WORK and len(symbols) < _MOST_NAMES:
        parts = itertools.chain.from_iterable(map(sp.preorder_traversal, formulas))
        savings = {own: (count - 1) * (size(own) - 1) for own, count in Counter(parts).items() if count > 1}
        if (part := max(savings, key=savings.__getitem__, default=None)) is None or savings[part] < _WORTH_A_LINE:
            break
        symbols.append(symbol := name())
        formulas = [*(own.xreplace({part: symbol}) for own in formulas), part]
    return list(zip((left for left, _ in equations), formulas)), list(zip(symbols, formulas[len(equations) :]))
