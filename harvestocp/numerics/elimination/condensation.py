"""Static condensation: the unknowns inside each interval are eliminated first, and those between intervals after them.

Inside an interval the matrix is block-tridiagonal if the states can be put in a row along which each feels only those
near it. All the work is then in products of small dense blocks, which run many times faster than a sparse LU.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from harvestocp.numerics.arrays import Array
from harvestocp.numerics.elimination.frontal import FrontalFactors, Patch

_AT_ONCE = 3_000_000  # entries of the blocks that are worked on together: enough to make the calls cheap


class Partition(NamedTuple):
    """`rows` and `columns` are the inner ones, by block, interval and place in the block; -1 fills a short block.

    `stages` says, for each column that is not among them, when it is eliminated.
    """

    rows: Array
    columns: Array
    stages: Array


class _Links:
    """The entries that join inner unknowns or equations to outer ones, given as a matrix with a row for each inner one.

    `outer` has a row for each interval, of the outer ones that it is joined to; -1 fills a short row.
    """

    def __init__(self, part: Any, shape: tuple[int, ...]) -> None:
        block, interval, place = np.unravel_index(part.row, shape)
        pairs, pair = np.unique(interval * part.shape[1] + part.col, return_inverse=True)
        counts = np.bincount(pairs // part.shape[1], minlength=shape[1])
        self.outer = np.full((shape[1], counts.max()), -1)
        self.outer[np.arange(counts.max()) < counts[:, None]] = pairs % part.shape[1]
        order, local = np.argsort(interval, kind="stable"), pair - (np.cumsum(counts) - counts)[interval]
        self._entries = [own[order] for own in (block, interval, place, local, part.data)]

    def of(self, chunk: range) -> list[Array]:
        """Each entry's block, its interval within the chunk, its place in the block, its place in `outer`, and itself."""
        own = slice(*self._entries[1].searchsorted([chunk.start, chunk.stop]))
        block, interval, *others = (part[own] for part in self._entries)
        return [block, interval - chunk.start, *others]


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
        pushed, felt = _Links(self._pushed.tocoo(), self._shape), _Links(self._felt.T.tocoo(), self._shape)
        most, patches = max(1, _AT_ONCE // (blocks * size * (3 * size + pushed.outer.shape[1]))), list[Patch]()
        for first in range(0, intervals, most):
            patches += self._condensed(range(first, min(first + most, intervals)), partition.rows < 0, pushed, felt)
        self._outer = FrontalFactors(between, patches, stages)

    def _places(self, inner: Array) -> Array:
        places, real = np.full(self._count, -1, dtype=np.int32), np.flatnonzero(inner >= 0)
        places[inner.ravel()[real]] = real
        places[places < 0] = self._inner + np.arange(self._count - len(real))
        return places

    def _band(self, block: int, chunk: range, fillers: Array) -> list[Array]:
        """For each interval: the blocks before, on and after the diagonal."""
        (_, intervals, size), band = self._shape, self._bands[block]
        starts = band.indptr[chunk.start * size : chunk.stop * size + 1]
        rows, columns = np.arange(len(starts) - 1).repeat(np.diff(starts)), band.indices[starts[0] : starts[-1]]
        dense = np.zeros((3, len(chunk) * size, size))
        dense[columns // (intervals * size) - block + 1, rows, columns % size] = band.data[starts[0] : starts[-1]]
        rows = np.flatnonzero(fillers[block, chunk.start : chunk.stop])
        dense[1, rows, rows % size] = 1.0
        return list(dense.reshape(3, -1, size, size))

    def _condensed(self, chunk: range, fillers: Array, pushed: _Links, felt: _Links) -> Iterator[Patch]:
        """What eliminating each interval's inner unknowns adds to the outer equations."""
        blocks, _, size = self._shape
        response, onward = np.zeros((blocks, len(chunk), size, pushed.outer.shape[1])), list[Array]()
        *places, entries = pushed.of(chunk)
        response[tuple(places)] = entries
        for block in range(blocks):
            before, own, after = self._band(block, chunk, fillers)
            if block:
                own -= before @ onward[-1]
                response[block] -= before @ response[block - 1]
            self._inverses[block, chunk.start : chunk.stop] = inverse = np.linalg.inv(own)
            response[block] = inverse @ response[block]
            onward.append(inverse @ after)
        for block in range(blocks - 2, -1, -1):
            response[block] -= onward[block] @ response[block + 1]
        (block, interval, place, row, entries), rows = felt.of(chunk), felt.outer.shape[1]
        places = [interval * rows + row, (block * len(chunk) + interval) * size + place]
        feeling = scipy.sparse.csr_array((-entries, places), (len(chunk) * rows, response[..., 0].size))
        for k, added in zip(chunk, np.split(feeling @ response.reshape(feeling.shape[1], -1), len(chunk))):
            own_rows, own_columns = (links.outer[k][links.outer[k] >= 0] for links in (felt, pushed))
            yield Patch(own_rows, own_columns, added[: len(own_rows), : len(own_columns)])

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
