"""A function of one point, rebuilt so that each of its operations acts on a block of points.

CasADi interprets a scalar operation in about 7 ns, and one on a vector in about 1 ns for each entry. The arithmetic is
the same, and so are the results, to the last bit.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import casadi as ca

LANES = 64  # points in a block: with more there is nothing left to gain, and short calls waste more
_FEWEST_POINTS = 16  # a call on fewer is quicker point by point
_KEPT_MAPS = 40
_WORTH_REBUILDING = 2500  # points that cost as much, one by one, as the rebuilding does


class Instruction(NamedTuple):
    """`sources` and `target` are registers. An input's source, and an output's target, is an argument and an entry.

    `detail` is a constant's value, or the function that is called.
    """

    op: int
    sources: list[int]
    target: list[int]
    detail: Any


def instructions(function: Any) -> list[Instruction]:
    """Of an SX function, in order."""
    ops = list(map(function.instruction_id, range(function.n_instructions())))
    elements = function.instructions_sx() if ca.OP_CALL in ops else None

    def detail(k: int, op: int) -> Any:
        if op == ca.OP_CONST:
            return function.instruction_constant(k)
        return elements[k].which_function() if elements is not None and op == ca.OP_CALL else None

    sources, target = function.instruction_input, function.instruction_output
    return [Instruction(op, sources(k), target(k), detail(k, op)) for k, op in enumerate(ops)]


class Vectorized:
    """An SX function with one dense column as its output. The `shared` arguments are the same at every point.

    It is rebuilt once it has been used enough to pay for that.
    """

    def __init__(self, function: Any, shared: Sequence[int] = ()) -> None:
        self.function, self.shared, self._points = function, shared, 0
        self._maps: dict[int, Any] = {}

    def pays(self, count: int, calls: int = 1) -> bool:
        """Take note of so many calls on `count` points, and say whether they should go by blocks."""
        self._points += count * calls * (count >= _FEWEST_POINTS)
        return count >= _FEWEST_POINTS and self._points > _WORTH_REBUILDING

    def over(self, count: int) -> Any:
        """Like `function.map`, for `count` rounded up to whole blocks."""
        blocks = -(-count // LANES)
        if blocks not in self._maps:
            if len(self._maps) > _KEPT_MAPS:
                self._maps.clear()
            self._maps[blocks] = self._block.map(blocks) if blocks > 1 else self._block
        return self._maps[blocks]

    def applied(self, count: int, calls: int, arguments: Sequence[Any]) -> Any:
        """To MX arguments with a column for each point, in an expression that will be evaluated about `calls` times."""
        if not self.function.nnz_out(0):
            return ca.MX(0, count)
        if not self.pays(count, calls):
            return self.function.map(count)(*arguments)
        spare = -count % LANES
        padded = [
            own if index in self.shared or not spare else ca.horzcat(own, ca.repmat(own[:, -1], 1, spare))
            for index, own in enumerate(arguments)
        ]
        return self.over(count)(*padded)[:, :count]

    @functools.cached_property
    def _block(self) -> Any:
        function, unary, binary = self.function, ca.MX.unary, ca.MX.binary
        arguments = [
            ca.MX.sym("argument", function.nnz_in(index), 1 if index in self.shared else LANES)
            for index in range(function.n_in())
        ]
        rows = [ca.horzsplit(own.T) for own in arguments]
        ones, work = ca.MX.ones(LANES), dict[int, Any]()
        results: list[Any] = [None] * function.nnz_out(0)
        for op, sources, target, detail in instructions(function):
            if op == ca.OP_INPUT:
                work[target[0]] = rows[sources[0]][sources[1]]
            elif op == ca.OP_CONST:
                work[target[0]] = ca.MX(detail)
            elif op == ca.OP_CALL:  # of a lookup
                work[target[0]] = detail(work[sources[0]].T)[0, :].T
            elif op == ca.OP_OUTPUT:
                own = work[sources[0]]
                results[target[1]] = own if own.nnz() == LANES else binary(ca.OP_MUL, own, ones)
            elif len(sources) == 1:
                work[target[0]] = unary(op, work[sources[0]])
            else:
                work[target[0]] = binary(op, work[sources[0]], work[sources[1]])
        return ca.Function("block", arguments, [ca.densify(ca.horzcat(*results)).T])
