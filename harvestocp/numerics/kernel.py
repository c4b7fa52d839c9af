"""Calling CasADi functions quickly, and small ones of one point on many points at once."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from harvestocp.numerics.arrays import Array
from harvestocp.numerics.vectorization import LANES, Vectorized

SX = Any  # CasADi's symbolic matrix

_KEPT_BUFFERS, _KEPT_ENTRIES = 20, 100_000  # how many a kernel keeps for reuse, and how large: each fits a cache


def column(entries: Sequence[Any]) -> SX:
    if len(entries) == 1 and isinstance(entries[0], ca.SX) and entries[0].is_column():
        return entries[0]  # a call into CasADi costs as much as a dozen into NumPy
    return ca.vcat([ca.SX(0, 1), *entries])


def entries_of(matrix: SX) -> SX:
    """Those that are not always zero, column by column."""
    if matrix.is_column() and matrix.is_dense():
        return matrix
    return ca.sparsity_cast(matrix, ca.Sparsity.dense(matrix.nnz(), 1)) if matrix.nnz() else ca.SX(0, 1)


def nonzeros(matrix: SX) -> tuple[SX, Array, Array]:
    """A sparse matrix as its entries, their rows and their columns."""
    rows, columns = matrix.sparsity().get_triplet()
    return entries_of(matrix), np.array(rows, dtype=int), np.array(columns, dtype=int)


class BufferedCall:
    """A CasADi function that reads and writes NumPy arrays in place.

    A call through CasADi's raw buffers costs a few microseconds, in place of a conversion for each entry.
    """

    def __init__(self, function: Any) -> None:
        self.inputs = [np.zeros(function.nnz_in(index)) for index in range(function.n_in())]
        self.outputs = [np.zeros(function.nnz_out(index)) for index in range(function.n_out())]
        self._function = function
        self._buffer, self.run = function.buffer()
        for index, values in enumerate(self.inputs):
            self._buffer.set_arg(index, values.data)
        for index, values in enumerate(self.outputs):
            self._buffer.set_res(index, values.data)

    def __call__(self, *arguments: Array) -> list[Array]:
        """The outputs, which the next call overwrites."""
        for place, argument in zip(self.inputs, arguments, strict=True):
            place[:] = np.ravel(argument)
        self.run()
        return self.outputs

    def stats(self) -> dict[str, Any]:
        return dict(self._buffer.stats())


class Bound(NamedTuple):
    """A kernel's inputs to write into, all its outputs in one row, and what to call in between."""

    inputs: list[Array]
    result: Array
    evaluate: Callable[[], None]


class _Output(NamedTuple):
    """Its entries in a point's row of results, and for a matrix its shape, and the row and column of each entry."""

    place: slice
    shape: tuple[int, int] | None = None
    pattern: tuple[Array, Array] | None = None


class Kernel:
    """Named outputs of one point, evaluated on many.

    An output wrapped in a list comes back as a matrix per point; any other comes back as a vector per point.
    """

    def __init__(self, inputs: Sequence[SX], **outputs: SX) -> None:
        self._inputs = list(itertools.accumulate((symbol.numel() for symbol in inputs), initial=0))
        self._outputs: dict[str, _Output] = {}
        parts, start = [], 0
        for name, output in outputs.items():
            if isinstance(output, list):
                entries, rows, columns = nonzeros(matrix := ca.SX(output[0]))
                own = _Output(slice(start, start := start + len(rows)), matrix.shape, (rows, columns))
            else:
                entries = output if isinstance(output, ca.SX) and output.is_column() else ca.vec(ca.SX(output).T)
                own = _Output(slice(start, start := start + entries.numel()))
            self._outputs[name] = own
            parts.append(entries)
        self._width = start
        stacked = column(parts)
        stacked = stacked if stacked.is_dense() else ca.densify(stacked)
        self._function = ca.Function("kernel", [column(inputs)], [stacked], {"cse": True})
        self._vectorized = Vectorized(self._function)
        self._recent: dict[tuple[int, bool], Bound] = {}

    def __call__(self, *arguments: Any) -> dict[str, Array]:
        """Arguments of shape (points, size) vary from point to point; the others are shared."""
        found = self.entries(*arguments)
        for name, (_, shape, pattern) in self._outputs.items():
            if shape and pattern:
                entries, found[name] = found[name], np.zeros((len(found[name]), *shape))
                found[name][:, pattern[0], pattern[1]] = entries
        return found

    def entries(self, *arguments: Any) -> dict[str, Array]:
        """Likewise, but a matrix comes as a vector of the entries in its `pattern`."""
        count = next((len(argument) for argument in arguments if getattr(argument, "ndim", 0) == 2), 1)
        most = max(LANES, _KEPT_ENTRIES // (self._width + self._inputs[-1] + 1) // LANES * LANES)
        if count <= most:
            result = self._evaluate(count, arguments, self._vectorized.pays(count)).copy()
        else:
            result, in_blocks = np.empty((count, self._width)), self._vectorized.pays(count)
            for first in range(0, count, most):
                block = slice(first, first + most)
                own = [part[block] if np.ndim(part) == 2 and len(part) == count else part for part in arguments]
                result[block] = self._evaluate(min(most, count - first), own, in_blocks)
        return {name: result[:, output.place] for name, output in self._outputs.items()}

    def pattern(self, name: str) -> tuple[Array, Array]:
        """The rows and columns at which a matrix is not always zero."""
        pattern = self._outputs[name].pattern
        assert pattern
        return pattern

    def _evaluate(self, count: int, arguments: Sequence[Any], in_blocks: bool) -> Array:
        if not (bound := self._recent.get((count, in_blocks))):
            if len(self._recent) > _KEPT_BUFFERS:
                self._recent.clear()
            bound = self._recent[count, in_blocks] = self._bound(count, in_blocks)
        for place, argument in zip(bound.inputs, arguments, strict=True):
            place[...] = argument
        bound.evaluate()
        return bound.result.reshape(count, self._width)

    def bound(self, count: int | None = None, calls: int = 1) -> Bound:
        """For a tight loop of about so many `calls`, over `count` points or a single one."""
        return self._bound(count, self._vectorized.pays(count or 1, calls))

    def _bound(self, count: int | None, in_blocks: bool) -> Bound:
        points, size = 1 if count is None else count, self._inputs[-1]
        if not points or not self._width:
            packed, result, evaluate = np.zeros(points * size), np.zeros(0), lambda: None
        else:
            mapped = self._vectorized.over if in_blocks else self._function.map
            call = BufferedCall(mapped(points) if points > 1 else self._function)
            # The closure keeps the buffers alive.
            packed, result, evaluate = call.inputs[0], call.outputs[0][: points * self._width], lambda: call.run()
        packed = packed[: points * size].reshape((size,) if count is None else (count, size))
        return Bound([packed[..., start:end] for start, end in itertools.pairwise(self._inputs)], result, evaluate)
