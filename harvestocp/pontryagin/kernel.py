"""Small CasADi functions of one point, evaluated on many points at once."""

from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca
import numpy as np

from harvestocp.model.numbers import Array

SX = Any  # CasADi's symbolic matrix


def column(entries: Sequence[Any]) -> SX:
    return ca.vertcat(ca.SX(0, 1), *entries)


def nonzeros(matrix: SX) -> tuple[SX, Array, Array]:
    """A sparse matrix as its entries, their rows and their columns."""
    rows, columns = matrix.sparsity().get_triplet()
    entries = ca.sparsity_cast(matrix, ca.Sparsity.dense(matrix.nnz(), 1)) if matrix.nnz() else ca.SX(0, 1)
    return entries, np.array(rows, dtype=int), np.array(columns, dtype=int)


class Kernel:
    """Calls go through CasADi's raw buffers, which costs a few microseconds in place of a conversion per entry.

    An output wrapped in a list comes back as a matrix per point; any other comes back as a vector per point.
    """

    def __init__(self, inputs: Sequence[SX], **outputs: SX) -> None:
        self._inputs = np.cumsum([0, *(symbol.numel() for symbol in inputs)])
        self._outputs: dict[str, tuple[slice, tuple[int, ...]]] = {}
        parts, start = [], 0
        for name, output in outputs.items():
            matrix = ca.SX(output[0] if isinstance(output, list) else output)
            shape = matrix.shape if isinstance(output, list) else (matrix.numel(),)
            self._outputs[name] = slice(start, start + matrix.numel()), shape
            parts.append(ca.vec(matrix.T))
            start += matrix.numel()
        self._width = start
        self._function = ca.Function("kernel", [column(inputs)], [ca.densify(column(parts))])

    def __call__(self, *arguments: Any) -> dict[str, Array]:
        """Arguments of shape (points, size) vary from point to point; the others are shared."""
        count = next((len(argument) for argument in arguments if np.ndim(argument) == 2), 1)
        packed = np.empty((count, self._inputs[-1]))
        for argument, start, end in zip(arguments, self._inputs[:-1], self._inputs[1:], strict=True):
            packed[:, start:end] = argument
        result = np.empty((count, self._width))
        if result.size:
            buffer, run = (self._function.map(count) if count > 1 else self._function).buffer()
            buffer.set_arg(0, packed.reshape(-1).data)
            buffer.set_res(0, result.reshape(-1).data)
            run()
        return {name: result[:, place].reshape(count, *shape) for name, (place, shape) in self._outputs.items()}

    def bound(self) -> tuple[list[Array], Array, Callable[[], None]]:
        """For tight loops over one point: the inputs to write into, all outputs in a row, and what to call."""
        packed, result = np.zeros(self._inputs[-1]), np.zeros(self._width)
        buffer, run = self._function.buffer()
        buffer.set_arg(0, packed.data)
        buffer.set_res(0, result.data)

        def evaluate(_alive: Any = (buffer, packed, result)) -> None:
            run()

        return np.split(packed, self._inputs[1:-1]), result, evaluate
