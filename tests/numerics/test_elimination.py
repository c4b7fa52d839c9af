import numpy as np
import pytest
import scipy.sparse

from harvestocp.numerics.elimination.bordered import factorized
from harvestocp.numerics.elimination.condensation import CondensedFactors, Partition
from harvestocp.numerics.elimination.frontal import FrontalFactors
from harvestocp.numerics.elimination.jacobians import sparse_jacobian

BLOCKS, INTERVALS, SIZE = 9, 4, 3


def staircase(seed, coupling):
    """Intervals of a row of blocks, joined by an outer unknown for each block. The last block is short."""
    random = np.random.default_rng(seed)
    real = np.ones((BLOCKS, INTERVALS, SIZE), dtype=bool)
    real[-1, :, -1] = False
    inner = np.where(real, np.cumsum(real).reshape(real.shape) - 1, -1)
    outer = real.sum() + np.arange(BLOCKS * (INTERVALS + 1)).reshape(-1, BLOCKS)
    matrix, stages = np.eye(outer.max() + 1), np.zeros(outer.max() + 1, dtype=int)
    stages[outer] = np.arange(INTERVALS + 1)[:, None]

    def fill(rows, columns, size):
        own = np.ix_(rows[rows >= 0], columns[columns >= 0])
        matrix[own] += size * random.normal(size=matrix[own].shape)

    for block, k in np.ndindex(BLOCKS, INTERVALS):
        fill(inner[block, k], inner[max(block - 1, 0) : block + 2, k].ravel(), coupling)
        fill(inner[block, k], np.append(inner[block, k], outer[k, block]), 0.3)
        fill(outer[k + 1, [block]], inner[block, k], 1.0)
    fill(outer[0, :2], outer[-1, :2], 0.5)  # as a cycle closes
    return matrix, Partition(inner, inner, stages), random.normal(size=len(matrix))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("coupling", [0.3, 1e-4])
def test_condensation_solves_as_a_dense_factorization_does(seed, coupling):
    matrix, partition, right = staircase(seed, coupling)
    found = CondensedFactors(scipy.sparse.csr_array(matrix), partition).solve(right)
    assert found == pytest.approx(np.linalg.solve(matrix, right), rel=1e-8, abs=1e-9)


@pytest.mark.parametrize("pivot", [0.0, 1e-15])
def test_a_block_that_is_singular_or_nearly_falls_back_on_a_sparse_lu(pivot):
    matrix, partition, right = staircase(0, 0.3)
    matrix[np.ix_(partition.rows[0, 0], partition.columns[0, 0])] *= pivot
    rows, columns = np.nonzero(matrix)
    solve = sparse_jacobian((matrix[rows, columns], rows, columns), np.ones(len(right)), partition).factor()
    assert solve(right) == pytest.approx(np.linalg.solve(matrix, right), rel=1e-8, abs=1e-9)


def test_any_order_of_elimination_gives_the_same_solution():
    matrix, _, right = staircase(0, 0.3)
    (rows, columns), random = np.nonzero(matrix), np.random.default_rng(0)
    solve = sparse_jacobian((matrix[rows, columns], rows, columns), np.ones(len(right)), random.permutation(len(right)))
    frontal = FrontalFactors(scipy.sparse.csr_array(matrix), random.integers(7, size=len(right)))
    for found in (solve.factor()(right), frontal.solve(right)):
        assert found == pytest.approx(np.linalg.solve(matrix, right), rel=1e-8, abs=1e-9)


@pytest.mark.parametrize("matrix", [[[1, 1], [1, 1]], [[1, 1], [0, 0]], [[0, 1], [0, 1]]])
def test_the_frontal_method_reports_a_singular_matrix(matrix):
    with pytest.raises(np.linalg.LinAlgError):
        FrontalFactors(scipy.sparse.csr_array(np.array(matrix, float)), np.arange(2))


def test_a_band_with_long_rows_solves_as_a_dense_factorization_does():
    random, size = np.random.default_rng(0), 900
    matrix = 4 * np.eye(size) + np.diag(random.normal(size=size - 1), 1)
    for row, touched in ((0, slice(1, 400)), (450, slice(451, 900))):
        matrix[row, touched], matrix[row, row] = random.normal(size=len(matrix[row, touched])), 0
    matrix, right = matrix + matrix.T, random.normal(size=(size, 2))
    solve = factorized(scipy.sparse.csc_matrix(matrix))
    assert solve(right) == pytest.approx(np.linalg.solve(matrix, right), rel=1e-9, abs=1e-11)
    assert solve(right[:, 0]) == pytest.approx(solve(right)[:, 0])
