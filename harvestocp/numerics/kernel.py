"""Calling CasADi functions quickly, and small ones of one point on many points at once."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from harvestocp.numerics.arrays import Array

SX = Any  # CasADi's symbolic matrix

_BLOCK = 2048  # points in one call: mapping a function over more takes longer than evaluating it
_KEPT_BUFFERS, _KEPT_ENTRIES = 20, 100_000  # how many a kernel keeps for reuse, and how large: 16 MB at most


def column(entries: Sequence[Any]) -> SX:
    return ca.vertcat(ca.SX(0, 1), *entries)


def nonzeros(matrix: SX) -> tuple[SX, Array, Array]:
    """A sparse matrix as its entries, their rows and their columns."""
    rows, columns = matrix.sparsity().get_triplet()
    entries = ca.sparsity_cast(matrix, ca.Sparsity.dense(matrix.nnz(), 1)) if matrix.nnz() else ca.SX(0, 1)
    return entries, np.array(rows, dtype=int), np.array(columns, dtype=int)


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


class Kernel:
    """Named outputs of one point, evaluated on many.

    An output wrapped in a list comes back as a matrix per point; any other comes back as a vector per point.
    """

    def __init__(self, inputs: Sequence[SX], **outputs: SX) -> None:
        self._inputs = list(itertools.accumulate((symbol.numel() for symbol in inputs), initial=0))
        self._outputs: dict[str, tuple[slice, tuple[int, ...]]] = {}
        parts, start = [], 0
        for name, output in outputs.items():
            matrix = ca.SX(output[0] if isinstance(output, list) else output)
            shape = matrix.shape if isinstance(output, list) else ()
            self._outputs[name] = slice(start, start + matrix.numel()), shape
            parts.append(ca.vec(matrix.T))
            start += matrix.numel()
        self._width = start
        self._function = ca.Function("kernel", [column(inputs)], [ca.densify(column(parts))], {"cse": True})
        self._recent: dict[int, Bound] = {}

    def __call__(self, *arguments: Any) -> dict[str, Array]:
        """Arguments of shape (points, size) vary from point to point; the others are shared."""
        count = next((len(argument) for argument in arguments if getattr(argument, "ndim", 0) == 2), 1)
        if count <= _BLOCK:
            result = self._evaluate(count, arguments).copy()
        else:
            result = np.empty((count, self._width))
            for first in range(0, count, _BLOCK):
                block = slice(first, first + _BLOCK)
                own = [part[block] if np.ndim(part) == 2 and len(part) == count else part for part in arguments]
                result[block] = self._evaluate(min(_BLOCK, count - first), own)
        return {
            name: result[:, place].reshape(count, *shape) if shape else result[:, place]
            for name, (place, shape) in self._outputs.items()
        }

    def _evaluate(self, count: int, arguments: Sequence[Any]) -> Array:
        if not (bound := self._recent.get(count)):
            bound = self.bound(count)
            if len(self._recent) > _KEPT_BUFFERS:
                self._recent.clear()
            if bound.result.size < _KEPT_ENTRIES:
                self._recent[count] = bound
        for place, argument in zip(bound.inputs, arguments, strict=True):
            place[...] = argument
        bound.evaluate()
        return bound.result.reshape(count, self._width)

    def bound(self, count: int | None = None) -> Bound:
        """For tight loops, over `count` points or a single one."""
        shape = (*([] if count is None else [count]), self._inputs[-1])
        if count == 0 or not self._width:
            packed, result, evaluate = np.zeros(shape), np.zeros(0), lambda: None
        else:
            call = BufferedCall(self._function.map(count) if count and count > 1 else self._function)
            # The closure keeps the buffers alive.
            packed, result, evaluate = call.inputs[0].reshape(shape), call.outputs[0], lambda: call.run()
        return Bound([packed[..., start:end] for start, end in itertools.pairwise(self._inputs)], result, evaluate)
