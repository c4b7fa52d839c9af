"""All of a model's formulas as one list of operations, each stored once and after its arguments."""

import math
import operator
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from harvestocp.errors import ModelError
from harvestocp.model import limits
from harvestocp.model.formulas.parser import ARITY, Formula
from harvestocp.numerics.arrays import Array

ARITHMETIC: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
    "neg": operator.neg,
}
_SAME_IN_NUMPY = "exp log sqrt sin cos tan tanh abs log10 sinh cosh sign floor"
_NUMERIC: dict[str, Callable[..., Any]] = {
    **ARITHMETIC,
    **{name: getattr(np, name) for name in _SAME_IN_NUMPY.split()},
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "erf": np.vectorize(math.erf, otypes=[float]),
    "min": np.minimum,
    "max": np.maximum,
    "where": np.where,
    "step": lambda margin: np.heaviside(margin, 0.0),
}


class Node(NamedTuple):
    """An operation on earlier nodes. A "number" holds its value, a "name" its name, a "table" its place."""

    op: str
    args: tuple[int, ...] = ()
    value: float | str | None = None


class Table(NamedTuple):
    """A step function of time, with one more value than dates. At a date it has the value after."""

    dates: Array
    values: Array


class Tape:
    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.names: list[frozenset[str]] = []  # what each node depends on
        self.twins: dict[int, int] = {}  # a kink made by `divided`, and the kink that turns at the same moment
        self.tables: dict[int, Table] = {}  # by node
        self._sizes: list[int] = []
        self._places: dict[Node, int] = {}

    def number(self, value: float) -> int:
        return self._store(Node("number", (), float(value)))

    def own_number(self, value: float) -> int:
        """A node that no formula shares, so that its value has no bearing on the numbering of the others."""
        self.nodes.append(Node("number", (), float(value)))
        self.names.append(frozenset())
        self._sizes.append(1)
        return len(self.nodes) - 1

    def name(self, name: str) -> int:
        return self._store(Node("name", (), name))

    def table(self, dates: Array, values: Array) -> int:
        if not (changes := values[1:] != values[:-1]).any():
            return self.number(values[0])
        node = self._store(Node("table", (self.name("t"),), float(len(self.tables))))
        self.tables[node] = Table(dates[changes], values[np.append(True, changes)])
        return node

    def apply(self, op: str, *args: int) -> int:
        if op in ("<", ">"):
            return self.apply("step", self.apply("-", *(args if op == ">" else args[::-1])))
        if op in ("<=", ">="):
            return self.apply("-", self.number(1), self.apply(">" if op == "<=" else "<", *args))
        if op == "==":
            raise ModelError("== can only join the two sides of a constraint.")
        if op == "mod":
            return self.apply("-", args[0], self.apply("*", args[1], self.apply("floor", self.apply("/", *args))))
        if all(self.nodes[arg].op == "number" for arg in args):
            with np.errstate(all="ignore"):
                value = float(_NUMERIC[op](*(np.array(self.nodes[arg].value) for arg in args)))
            if not math.isfinite(value):
                cause = "is undefined" if math.isnan(value) else "is infinite or too large"
                raise ModelError(f"the result of '{op}' {cause}. Look for a division by zero or a runaway power.")
            return self.number(value)
        return self._store(Node(op, args))

    def push(self, formula: Formula, resolve: Callable[[str], int]) -> list[int]:
        """Add a formula's steps, and return what they leave on the stack."""
        stack: list[int] = []
        for op, value in formula:
            if op == "name":
                stack.append(resolve(str(value)))
            elif isinstance(value, float):
                stack.append(self.number(value))
            else:
                args = [stack.pop() for _ in range(ARITY[op])][::-1]
                stack.append(self.apply(op, *args))
        return stack

    def evaluate(self, values: Mapping[str, Any], wanted: Iterable[int] | None = None) -> dict[int, Any]:
        """The value of every node, or of the `wanted` ones alone. Values may be arrays; a missing one counts as NaN."""
        results: dict[int, Any] = {}
        kept = set() if wanted is None else set(wanted)
        order = range(len(self.nodes)) if wanted is None else self.needed_by(*kept)
        # On many points a long tape would fill the memory, so each value goes after its last use.
        last_use = {arg: index for index in order if kept for arg in self.nodes[index].args if arg not in kept}
        with np.errstate(all="ignore"):
            for index in order:
                _, args, value = self.nodes[index]
                if args:
                    results[index] = self.computed(index, [results[arg] for arg in args])
                else:
                    leaf = values.get(value, np.nan) if isinstance(value, str) else value
                    results[index] = np.asarray(leaf, dtype=float)[()]
                for arg in args:
                    if last_use.get(arg) == index:
                        results.pop(arg, None)
        return results

    def function(
        self, roots: list[int], fixed: Mapping[str, float], computed: Callable[[int, list[Any]], Any] | None = None
    ) -> Callable[[Mapping[str, Any]], list[Any]]:
        """From the other names to the `roots`, for a loop. It leaves NumPy's warnings to the caller."""
        order, apply = self.needed_by(*roots), computed or self.computed
        known = self.evaluate(fixed, [index for index in order if self.names[index] <= fixed.keys()])
        moving = [(index, self.nodes[index]) for index in order if not self.names[index] <= fixed.keys()]

        def evaluate(values: Mapping[str, Any]) -> list[Any]:
            results = known.copy()
            for index, (_, args, name) in moving:
                results[index] = apply(index, [results[arg] for arg in args]) if args else values[str(name)]
            return [results[root] for root in roots]

        return evaluate

    def computed(self, index: int, args: list[Any]) -> Any:
        """One node, from the values of its arguments."""
        if table := self.tables.get(index):
            return table.values[table.dates.searchsorted(args[0], "right")]
        return _NUMERIC[self.nodes[index].op](*args)

    def divided(self, root: int, name: str) -> int:
        """`root / name` for a positive `name`, cancelled where possible, so it stays exact as `name` underflows."""
        divisor = self.name(name)
        quotients = {divisor: self.number(1)}

        def quotient(index: int) -> int:
            return quotients[index] if index in quotients else self.apply("/", index, divisor)

        for index in self.needed_by(root):
            op, args, _ = self.nodes[index]
            cancels = [arg in quotients for arg in args]
            if not any(cancels):
                continue
            if op in ("+", "-", "neg", "min", "max", "abs"):
                quotients[index] = self.apply(op, *map(quotient, args))
                if op in ("min", "max", "abs"):
                    self.twins[quotients[index]] = index
            elif op in ("*", "/") and cancels[0]:
                quotients[index] = self.apply(op, quotients[args[0]], args[1])
            elif op == "*":
                quotients[index] = self.apply(op, args[0], quotients[args[1]])
            elif op == "^" and args[0] == divisor:
                quotients[index] = self.apply(op, divisor, self.apply("-", args[1], self.number(1)))
        return quotient(root)

    def needed_by(self, *roots: int) -> list[int]:
        found, waiting = set(roots), list(roots)
        while waiting:
            fresh = set(self.nodes[waiting.pop()].args) - found
            found |= fresh
            waiting.extend(fresh)
        return sorted(found)

    def _store(self, node: Node) -> int:
        if node not in self._places:
            size = 1 + sum(self._sizes[arg] for arg in node.args)
            if size > limits.WRITTEN_OUT_OPERATIONS:
                raise ModelError(
                    f"with its definitions written out, the formula is over the limit of "
                    f"{limits.WRITTEN_OUT_OPERATIONS:,} operations. Look for definitions that repeat one another."
                )
            if len(self.nodes) >= limits.MODEL_OPERATIONS:
                raise ModelError(f"the model is over the limit of {limits.MODEL_OPERATIONS:,} operations. Simplify it.")
            names = frozenset([str(node.value)] if node.op == "name" else ())
            for arg in node.args:
                if not self.names[arg] <= names:
                    names = self.names[arg] if names <= self.names[arg] else names | self.names[arg]
            self._places[node] = len(self.nodes)
            self.nodes.append(node)
            self.names.append(names)
            self._sizes.append(size)
        return self._places[node]
