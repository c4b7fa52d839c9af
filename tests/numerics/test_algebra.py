import casadi as ca
import numpy as np
import pytest

from harvestocp.numerics.discontinuities import find_jumps
from harvestocp.numerics.elimination.jacobians import sparse_jacobian
from harvestocp.numerics.kernel import Kernel
from harvestocp.numerics.linear_algebra import independent_rows
from harvestocp.numerics.newton import Jacobian, NonlinearEquations, newton
from harvestocp.numerics.polynomials import radau


@pytest.mark.parametrize("count", range(2, 9))
def test_radau_quadrature_ends_at_one_and_has_its_full_order(count):
    nodes, weights = radau(count)
    powers = np.arange(2 * count - 1)
    assert nodes[-1] == 1
    assert weights @ nodes[:, None] ** powers == pytest.approx(1 / (powers + 1), abs=1e-13)


def test_the_earliest_independent_rows_are_kept():
    rows = np.array([[0, 0, 0], [1, 1, 0], [2, 2, 1e-12], [np.nan, 0, 0], [0, 1, 0], [1, 0, 0], [0, 0, 1]])
    assert independent_rows(rows, 1e-8) == [1, 4, 6]


class Arctangent(NonlinearEquations):
    """Full steps diverge from beyond 1.39."""

    def residual(self, unknowns):
        return np.arctan(unknowns)

    def jacobian(self, unknowns):
        return Jacobian(lambda: lambda residual: residual * (1 + unknowns**2), np.ones(1))


def test_damping_brings_newton_home_from_where_full_steps_diverge():
    damped, full = (newton(Arctangent(), np.array([3.0]), iterations=7, tolerance=1e-12, damped=own) for own in (1, 0))
    assert damped.converged and damped.unknowns == pytest.approx(0, abs=1e-12)
    assert not full.converged


def test_jumps_are_found_between_the_points_of_a_mesh():
    def step(t):
        return np.floor(t / 0.3)

    found = find_jumps(lambda before, after: step(before) != step(after), np.linspace(0, 1, 3), 1e-14)
    assert found == pytest.approx([0.3, 0.6, 0.9], abs=1e-13)


@pytest.mark.parametrize("count", [0, 1, 7, 5000])
def test_a_kernel_takes_any_number_of_points(count):
    x, p = ca.SX.sym("x", 2), ca.SX.sym("p")
    points = np.arange(2.0 * count).reshape(count, 2)
    assert np.array_equal(Kernel([x, p], scaled=p * x)(points, np.array([3.0]))["scaled"], 3 * points)


def test_a_jacobian_that_is_singular_by_its_pattern_has_no_factors():
    rows, columns = np.array([0, 1, 2, 2]), np.array([0, 0, 1, 2])
    assert sparse_jacobian((np.ones(4), rows, columns), np.ones(3), np.arange(3)).factor() is None
