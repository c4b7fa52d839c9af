"""Newton's equations of a banded program, condensed onto the variables and solved by Cholesky's method."""

import numpy as np
import scipy.sparse
from scipy.linalg import lapack

from harvestocp.numerics.arrays import Array
from harvestocp.numerics.kernel import BufferedCall
from harvestocp.numerics.nlp.program import Program


class BandedProgram:
    """A program whose rows and Hessian each join only variables that are near in their order.

    `differentiate` fills `gradient`, `jacobian` and its `transpose`, and `condense` then the matrix H + JᵀDJ.
    """

    def __init__(self, program: Program) -> None:
        self._values, self._gradient, self._jacobian, self._hessian = map(BufferedCall, program)
        pattern, upper = program.jacobian.sparsity_out(1), program.hessian.sparsity_out(0)
        self.rows, self.size = pattern.shape
        self.gradient, self._entries = self._gradient.outputs[1], self._jacobian.outputs[1]
        rows, starts = np.array(pattern.row(), dtype=np.int32), np.array(pattern.colind(), dtype=np.int32)
        self.jacobian = scipy.sparse.csc_array((self._entries, rows, starts), pattern.shape)
        self.transpose = scipy.sparse.csr_array((self._entries, rows, starts), pattern.shape[::-1])
        self.jacobian.data = self.transpose.data = self._entries

        # Each entry of the Jacobian is paired with itself and with those after it in its row.
        by_row, columns = np.argsort(rows, kind="stable"), np.arange(self.size).repeat(np.diff(starts))
        later = np.cumsum(np.bincount(rows))[rows[by_row]] - np.arange(len(rows))
        first = np.arange(len(rows)).repeat(later)
        second = first + np.arange(len(first)) - (np.cumsum(later) - later)[first]
        self._row_of, self._pairs = rows.astype(int), (by_row[first], by_row[second])
        near = np.concatenate([columns[self._pairs[0]], np.array(upper.row(), dtype=int)])
        far = np.concatenate([columns[self._pairs[1]], np.array(upper.get_col(), dtype=int)])
        self._width = int((far - near).max()) + 1
        self._places, self._terms = near * self._width + far - near, np.empty(len(near))
        self._band = self._factors = np.zeros((self._width, self.size))

    def bind(self, parameters: Array) -> None:
        for call in (self._values, self._gradient, self._jacobian, self._hessian):
            call.inputs[1][:] = parameters
        self._hessian.inputs[2][:] = 1.0

    def values(self, x: Array) -> tuple[float, Array]:
        """The rows are overwritten by the next call."""
        self._values.inputs[0][:] = x
        self._values.run()
        return self._values.outputs[0].item(), self._values.outputs[1]

    def differentiate(self, x: Array) -> None:
        for call in (self._gradient, self._jacobian):
            call.inputs[0][:] = x
            call.run()

    def curvatures(self, x: Array, multipliers: Array) -> Array:
        self._hessian.inputs[0][:], self._hessian.inputs[3][:] = x, multipliers
        self._hessian.run()
        return self._hessian.outputs[0]

    def condense(self, curvatures: Array | float, weights: Array) -> None:
        """From the Hessian's entries, and the diagonal of D."""
        (one, other), terms = self._pairs, self._terms
        np.multiply((self._entries * weights[self._row_of])[one], self._entries[other], out=terms[: len(one)])
        terms[len(one) :] = curvatures
        self._band = np.bincount(self._places, terms, self.size * self._width).reshape(self.size, -1).T

    def factor(self, diagonal: Array) -> bool:
        """Whether the matrix, with this added to its diagonal, is positive definite."""
        band = self._band.copy(order="F")
        band[0] += diagonal
        self._factors, failed = lapack.dpbtrf(band, lower=1, overwrite_ab=1)
        return not failed

    def solve(self, right: Array) -> Array:
        solution: Array = lapack.dpbtrs(self._factors, right, lower=1)[0]
        return solution
