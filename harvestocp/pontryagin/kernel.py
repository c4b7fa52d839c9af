"""Small CasADi functions of one point, evaluated on many points at once."""

import itertools
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from harvestocp.model.numbers import Array

SX = Any  # CasADi's symbolic matrix
_LOCK = threading.RLock()


@contextmanager
def exclusive() -> Iterator[None]:
    """Around all numerical work: CasADi's symbols and MUMPS are not safe in threads, and overflow is checked for."""
    with _LOCK, np.errstate(all="ignore"):
        yield


def column(entries: Sequence[Any]) -> SX:
    return ca.vertcat(ca.SX(0, 1), *entries)


def nonzeros(matrix: SX) -> tuple[SX, Array, Array]:
    """A sparse matrix as its entries, their rows and their columns."""
    rows, columns = matrix.sparsity().get_triplet()
    entries = ca.sparsity_cast(matrix, ca.Sparsity.dense(matrix.nnz(), 1)) if matrix.nnz() else ca.SX(0, 1)
    return entries, np.array(rows, dtype=int), np.array(columns, dtype=int)


class Bound(NamedTuple):
    """The inputs to write into, all outputs in one row, and what to call in between."""

    inputs: list[Array]
    result: Array
    evaluate: Callable[[], None]


class Kernel:
    """Calls go through CasADi's raw buffers, which costs a few microseconds in place of a conversion per entry.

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
        count = 1
        for argument in arguments:
            if getattr(argument, "ndim", 0) == 2:
                count = len(argument)
                break
        if not (bound := self._recent.get(count)):
            bound = self.bound(count)
            if len(self._recent) > 20:
                self._recent.clear()
            if bound.result.size < 100_000:
                self._recent[count] = bound
        for place, argument in zip(bound.inputs, arguments, strict=True):
            place[...] = argument
        bound.evaluate()
        result = bound.result.reshape(count, self._width).copy()
        return {
            name: result[:, place].reshape(count, *shape) if shape else result[:, place]
            for name, (place, shape) in self._outputs.items()
        }

    def bound(self, count: int | None = None) -> Bound:
        """For tight loops, over `count` points or a single one."""
        packed = np.zeros((*([] if count is None else [count]), self._inputs[-1]))
        result = np.zeros((1 if count is None else count) * self._width)
        inputs = [packed[..., start:end] for start, end in itertools.pairwise(self._inputs)]
        if not result.size:
            return Bound(inputs, result, lambda: None)
        buffer, run = (self._function.map(count) if count and count > 1 else self._function).buffer()
        buffer.set_arg(0, packed.reshape(-1).data)
        buffer.set_res(0, result.data)

        def evaluate(_alive: Any = (buffer, packed, result)) -> None:
            run()

        return Bound(inputs, result, evaluate)
