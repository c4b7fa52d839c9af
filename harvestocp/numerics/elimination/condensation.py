"""Static condensation: the unknowns inside each interval are eliminated first, and those between intervals after them.

Inside an interval the matrix is block-tridiagonal if the states can be put in a row along which each feels only those
near it. All the work is then in products of small dense blocks, which run many times faster than a sparse LU.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from harvestocp.numerics.arrays import Array
from harvestocp.numerics.elimination.frontal import FrontalFactors, entries_in_rows

_UNNOTICED = 1e-13  # a response, in scales, that is lost in the rounding of the others
_BETWEEN_LOOKS = 3  # blocks, after which such responses are dropped
_AT_ONCE = 10_000_000  # entries of the blocks that are worked on together: enough to make the calls cheap


class Partition(NamedTuple):
    """`rows` and `columns` are the inner ones, by block, interval and place in the block; -1 fills a short block.

    `stages` says, for each column that is not among them, when it is eliminated.
    """

    rows: Array
    columns: Array
    stages: Array


class _Response(NamedTuple):
    """How one block's unknowns move with the outer ones: by interval, entry of `columns`, and place in the block."""

    columns: Array
    entries: Array

    def less(self, factor: Array, other: "_Response") -> "_Response":
        """The other's columns come first, so that as a rule no entry has to be moved."""
        shared, places = np.nonzero(self.columns[:, None] == other.columns)
        alone, count = np.delete(np.arange(len(self.columns)), shared), len(other.columns)
        entries = np.empty((len(factor), count + len(alone), factor.shape[1]))
        np.matmul(other.entries, np.negative(factor.swapaxes(1, 2), order="C"), out=entries[:, :count])
        entries[:, count:] = self.entries[:, alone]
        entries[:, _sliced(places)] += self.entries[:, _sliced(shared)]
        return _Response(np.append(other.columns, self.columns[alone]), entries)

    def noticeable(self) -> "_Response":
        """A state hardly feels a distant one within an interval, and so the work grows only with their number."""
        kept = ~(np.einsum("ijk,ijk->j", self.entries, self.entries) < _UNNOTICED**2)
        return self if kept.all() else _Response(self.columns[kept], self.entries[:, kept])


def _sliced(places: Array) -> Array | slice:
    """The same places, in a form that copies nothing if they are in a row."""
    return slice(places[0], places[-1] + 1) if len(places) and (np.diff(places) == 1).all() else places


class CondensedFactors:
    """Of a CSR matrix. Raises LinAlgError if a block is singular, which the whole need not be."""

    def __init__(self, matrix: Any, partition: Partition) -> None:
        self._shape = blocks, intervals, size = partition.rows.shape
        self._inner, self._count = blocks * intervals * size, matrix.shape[0]
        # The inner unknowns come first, with room for the fillers.
        self._row_places, self._column_places = map(self._places, partition[:2])
        stages = partition.stages[self._column_places >= self._inner]
        total = self._inner + len(stages)
        sources = np.full(total, self._count)
        sources[self._row_places] = np.arange(self._count)
        renumbered = matrix.data, self._column_places[matrix.indices], np.append(matrix.indptr, matrix.nnz)
        matrix = scipy.sparse.csr_array(renumbered, (self._count + 1, total))[sources]

        inner, outer = slice(self._inner), slice(self._inner, None)
        self._pushed, self._felt = matrix[inner, outer], matrix[outer, inner]
        self._bands = [
            matrix[block * intervals * size : (block + 1) * intervals * size, inner] for block in range(blocks)
        ]
        between = matrix[outer, outer]
        del matrix
        self._inverses = np.empty((blocks, intervals, size, size))
        self._feeling = self._felt.T.tocsr()
        self._fillers, self._neighbours = partition.rows < 0, self._number_neighbours()
        most = max(1, _AT_ONCE // (blocks * size * (size + self._neighbours.shape[1])))
        for first in range(0, intervals, most):
            between = between - self._responses(range(first, min(first + most, intervals)))
        self._outer = FrontalFactors(between, stages)

    def _number_neighbours(self) -> Array:
        """For each interval, the outer unknowns that its equations name. `_local` has each entry's place there."""
        (_, intervals, size), pushed = self._shape, self._pushed.tocoo()
        interval = pushed.row.astype(int) // size % intervals
        pairs, pair = np.unique(interval * pushed.shape[1] + pushed.col, return_inverse=True)
        counts = np.bincount(pairs // pushed.shape[1], minlength=intervals)
        neighbours = np.zeros((intervals, counts.max()), dtype=int)
        neighbours[np.arange(counts.max()) < counts[:, None]] = pairs % pushed.shape[1]
        self._local = pair - (np.cumsum(counts) - counts)[interval]
        return neighbours

    def _places(self, inner: Array) -> Array:
        places, real = np.full(self._count, -1, dtype=np.int32), np.flatnonzero(inner >= 0)
        places[inner.ravel()[real]] = real
        places[places < 0] = self._inner + np.arange(self._count - len(real))
        return places

    def _band(self, block: int, chunk: range) -> list[Array]:
        """For each interval: the blocks before, on and after the diagonal."""
        (_, intervals, size), band = self._shape, self._bands[block]
        rows, own = entries_in_rows(band, chunk.start * size, chunk.stop * size)
        dense = np.zeros((3, len(chunk) * size, size))
        dense[band.indices[own] // (intervals * size) - block + 1, rows, band.indices[own] % size] = band.data[own]
        rows = np.flatnonzero(self._fillers[block, chunk.start : chunk.stop])
        dense[1, rows, rows % size] = 1.0
        return list(dense.reshape(3, -1, size, size))

    def _push(self, block: int, chunk: range) -> _Response:
        _, intervals, size = self._shape
        rows, own = entries_in_rows(self._pushed, *(size * (block * intervals + k) for k in (chunk.start, chunk.stop)))
        columns, places = np.unique(self._local[own], return_inverse=True)
        entries = np.zeros((len(chunk), len(columns), size))
        entries[rows // size, places, rows % size] = self._pushed.data[own]
        return _Response(columns, entries)

    def _responses(self, chunk: range) -> Any:
        """Factor these intervals' blocks. Gives what eliminating their unknowns takes from the outer equations."""
        blocks, responses, onward = self._shape[0], list[_Response](), list[Array]()
        for block in range(blocks):
            (before, own, after), (columns, push) = self._band(block, chunk), self._push(block, chunk)
            inverse = np.linalg.inv(own - before @ onward[-1] if block else own)
            self._inverses[block, chunk.start : chunk.stop] = inverse
            response = _Response(columns, push @ inverse.swapaxes(1, 2))
            response = response.less(inverse @ before, responses[-1]) if block else response
            responses.append(response if block % _BETWEEN_LOOKS else response.noticeable())
            onward.append(inverse @ after)
        for block in range(blocks - 2, -1, -1):
            response = responses[block].less(onward[block], responses[block + 1])
            responses[block] = response if block % _BETWEEN_LOOKS else response.noticeable()
        return self._felt_of(responses, chunk)

    def _felt_of(self, responses: list[_Response], chunk: range) -> Any:
        (_, intervals, size), count, parts = self._shape, self._felt.shape[0], []
        for block, (columns, entries) in enumerate(responses):
            inner, own = entries_in_rows(
                self._feeling, *(size * (block * intervals + k) for k in (chunk.start, chunk.stop))
            )
            pairs, pair = np.unique(inner // size * count + self._feeling.indices[own], return_inverse=True)
            interval, rows = np.divmod(pairs, count)
            place = np.arange(len(pairs)) - interval.searchsorted(interval)  # among the rows that feel its interval
            weights = np.zeros((len(chunk), place.max(initial=0) + 1, size))
            weights[inner // size, place[pair], inner % size] = self._feeling.data[own]
            added = (weights @ entries.swapaxes(1, 2))[interval, place]
            parts.append((added, rows.repeat(len(columns)), self._neighbours[chunk.start + interval[:, None], columns]))
        added, *places = (np.concatenate(part, axis=None) for part in zip(*parts))
        return scipy.sparse.csr_array((added, places), (count, count))

    def _solve_inner(self, right: Array) -> Array:
        """A block that is being solved for counts as zero, so its band holds only what its neighbours add."""
        right, solution = right.reshape(self._shape), np.zeros(self._shape)
        for block in (*range(len(right)), *range(len(right) - 2, -1, -1)):
            solution[block] = 0.0
            rest = right[block] - (self._bands[block] @ solution.ravel()).reshape(right.shape[1:])
            solution[block] = (self._inverses[block] @ rest[:, :, None])[:, :, 0]
        return solution.ravel()

    def solve(self, right: Array) -> Array:
        ordered = np.zeros(self._inner + self._felt.shape[0])
        ordered[self._row_places] = right
        inner, outer = np.split(ordered, [self._inner])
        outer = self._outer.solve(outer - self._felt @ self._solve_inner(inner))
        return np.asarray(np.append(self._solve_inner(inner - self._pushed @ outer), outer)[self._column_places])
