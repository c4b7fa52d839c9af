"""Long sums of conditions on time, such as a price for each week, as tables.

Written out, every evaluation of the model would go through all of them, and a solve would cost their number squared.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from harvestocp.errors import ModelError
from harvestocp.model import limits
from harvestocp.model.formulas.tape import Tape
from harvestocp.numerics.arrays import Array
from harvestocp.numerics.lookup import Lookup

_MANY = 32  # conditions: fewer are evaluated faster than one is looked up
_SAME_DATE = 1e-13  # relative: what rounding leaves between two ways of writing one date
_SIGNS = {"+": (1, 1), "-": (1, -1), "neg": (-1,)}


class Factor(NamedTuple):
    node: int
    divides: bool = False


class Term(NamedTuple):
    """A part of a sum: a step function of time, or else a sign, times some nodes of the tape."""

    weight: Lookup | int
    factors: tuple[Factor, ...]

    def value(self, t: Any, nodes: Any) -> Any:
        return _product(self.weight if isinstance(self.weight, int) else self.weight(t), self.factors, nodes)


def _product(start: Any, factors: Iterable[Factor], nodes: Any) -> Any:
    for node, divides in factors:
        start = start / nodes[node] if divides else start * nodes[node]
    return start


class Staircases:
    """`dates` has the date of each condition such as t > 5, which no parameter moves. `sums` has the nodes to replace.

    `evaluated` has the nodes that are still needed then, and `calendar` all fixed dates, with those of series.
    Too many dates are refused.
    """

    def __init__(self, tape: Tape, roots: list[int]) -> None:
        self.tape, self.dates, self.sums = tape, dict[int, float](), dict[int, list[Term]]()
        self._conditions, self._stepwise, lines = dict[int, int](), set[int](), dict[int, tuple[float, float]]()
        for index in tape.needed_by(*roots):
            op, args, _ = tape.nodes[index]
            if line := self._line(index, lines):
                lines[index] = line
            if op in ("step", "sign") and args[0] in lines and lines[args[0]][1]:
                self.dates[index] = -lines[args[0]][0] / lines[args[0]][1] + 0.0
            if op == "number" or index in self.dates or (args and self._stepwise.issuperset(args)):
                self._stepwise.add(index)
            self._conditions[index] = min(_MANY, (index in self.dates) + sum(self._conditions[arg] for arg in args))
        if (count := len(set(self.dates.values()))) > limits.DATES:
            raise ModelError(
                f"the conditions on t name {count:,} dates, and the limit is {limits.DATES:,}. Take longer steps, or "
                "write seasons that repeat with mod(t, 1)."
            )
        tables = [tape.tables[index].dates for index in self._conditions if index in tape.tables]
        self.calendar = np.unique(np.concatenate([list(self.dates.values()), *tables]))
        self.evaluated, waiting = set(roots), list(roots)
        while waiting:
            fresh = set(self._replace(waiting.pop())) - self.evaluated
            self.evaluated |= fresh
            waiting.extend(fresh)

    def _line(self, index: int, lines: dict[int, tuple[float, float]]) -> tuple[float, float] | None:
        """The value at t = 0 and the slope, of a node that is a straight line in t and names nothing else."""
        op, args, value = self.tape.nodes[index]
        if not args:
            return (value, 0.0) if isinstance(value, float) else (0.0, 1.0) if value == "t" else None
        if not all(arg in lines for arg in args):
            return None
        (a, b), (c, d) = lines[args[0]], lines[args[-1]]
        if op in _SIGNS:
            return (-a, -b) if op == "neg" else (a + _SIGNS[op][1] * c, b + _SIGNS[op][1] * d)
        if op == "*" and not (b and d):
            return a * c, a * d + b * c
        return (a / c, b / c) if op == "/" and c and not d else None

    def _replace(self, index: int) -> list[int]:
        """Put the node among the `sums` if that pays. Gives the nodes that it then needs."""
        op, args, _ = self.tape.nodes[index]
        if self._conditions[index] < _MANY or not (op in _SIGNS or index in self._stepwise):
            return list(args)
        alike = defaultdict(list)
        for sign, addend in self._addends(index):
            own_sign, factors = self._factors(addend)
            steps = [own for own in factors if own.node in self._stepwise]
            others = tuple(sorted(own for own in factors if own.node not in self._stepwise))
            alike[others].append((sign * own_sign, steps, Term(sign, (Factor(addend),))))
        terms = []
        for others, addends in alike.items():
            many = sum(self._conditions[own.node] for _, steps, _ in addends for own in steps) >= _MANY
            table = self._table([own[:2] for own in addends]) if many else None
            terms += [Term(table, others)] if table else [as_written for _, _, as_written in addends]
        if terms == [Term(1, (Factor(index),))]:  # it has no table, and each shorter sum in it would be tried in vain
            return [own for _, own in self._addends(index, whole=False)] if op in _SIGNS else list(args)
        if any(isinstance(term.weight, Lookup) for term in terms):
            self.sums[index] = terms
        return [factor.node for term in terms for factor in term.factors]

    def _addends(self, root: int, whole: bool = True) -> Iterator[tuple[int, int]]:
        """With their signs. Stepwise ones are left `whole`."""
        waiting = [(1, root)]
        while waiting:
            sign, index = waiting.pop()
            op, args, _ = self.tape.nodes[index]
            if op in _SIGNS and self._conditions[index] and not (whole and index in self._stepwise):
                waiting += [(sign * own, arg) for own, arg in zip(_SIGNS[op], args)]
            else:
                yield sign, index

    def _factors(self, root: int) -> tuple[int, list[Factor]]:
        """With the sign of the product."""
        sign, factors, waiting = 1, [], [Factor(root)]
        while waiting:
            op, args, _ = self.tape.nodes[(factor := waiting.pop()).node]
            if op in ("*", "/", "neg") and factor.node not in self._stepwise:
                waiting += [Factor(arg, factor.divides != (op == "/" and k == 1)) for k, arg in enumerate(args)]
                sign *= -1 if op == "neg" else 1
            else:
                factors.append(factor)
        return sign, factors

    def _table(self, addends: list[tuple[int, list[Factor]]]) -> Lookup | None:
        """Of a sum of signed products of stepwise nodes; None if it is not finite at all times."""
        needed = self.tape.needed_by(*(own.node for _, steps in addends for own in steps))
        dates = np.unique([self.dates[own] for own in needed if own in self.dates])
        dates = dates[np.diff(dates, prepend=-math.inf) > _SAME_DATE * np.abs(dates)]
        room = 1 + np.abs(dates).max()
        edges = np.concatenate([[dates[0] - room], dates, [dates[-1] + room]])
        times = np.append((edges[1:] + edges[:-1]) / 2, dates)
        total: Array = np.zeros(len(times))
        for sign, steps in addends:
            with np.errstate(all="ignore"):
                total += _product(sign, steps, self.tape.evaluate({"t": times}, [own.node for own in steps]))
        return Lookup(dates, *np.split(total, [len(dates) + 1])) if np.isfinite(total).all() else None
