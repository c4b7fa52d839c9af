import casadi as ca
import numpy as np
import pytest

from harvestocp.numerics.intervals import Enclosure
from harvestocp.numerics.kernel import Kernel
from harvestocp.numerics.lookup import Lookup

X, P = ca.SX.sym("x", 2), ca.SX.sym("p")
STAIRS = Lookup(np.array([0.0, 0.3, 1.0]), np.array([5.0, -0.1, 0.7, 2.0]), np.array([5.0, 9.0, 2.0]))


@pytest.mark.parametrize("count", [64, 3001])
def test_a_kernel_gives_the_same_bits_by_blocks_as_point_by_point(count):
    x, y = X[0], X[1]
    kinked = ca.if_else(x > y, ca.log(x), ca.fmin(y, P) ** 2) + ca.fabs(y) ** 0.7 / x
    kernel = Kernel([X, P], values=ca.vertcat(kinked, 3, P, STAIRS(x) * y), slopes=[ca.jacobian(kinked * ca.sin(y), X)])
    points = np.random.default_rng(0).normal(size=(count, 2))
    points[:3] = [[0, 0], [np.inf, 1], [-1, -2]]
    singly = [kernel(point, 0.4) for point in points]
    for _ in range(50):
        together = kernel(points, 0.4)
    assert kernel._vectorized.pays(count)
    for name, values in together.items():
        np.testing.assert_array_equal(values, np.concatenate([own[name] for own in singly]))


def test_a_sparse_matrix_comes_whole_or_as_its_entries():
    kernel = Kernel([X], slopes=[ca.jacobian(ca.vertcat(X[1] ** 2, 1, X[0]), X)])
    assert kernel(np.array([2.0, 3.0]))["slopes"][0].tolist() == [[0, 6], [0, 0], [1, 0]]
    assert sorted(zip(*kernel.pattern("slopes"), kernel.entries(np.array([2.0, 3.0]))["slopes"][0])) == [
        (0, 1, 6),
        (2, 0, 1),
    ]


def test_a_lookup_has_its_own_value_on_each_edge():
    times = np.array([-1e9, -1e-200, 0, 1e-200, np.nextafter(0.3, 0), 0.3, np.nextafter(0.3, 1), 1, 1e9])
    found = Kernel([P], value=STAIRS(P))(times[:, None])["value"][:, 0]
    assert found == pytest.approx([5, 5, 5, -0.1, -0.1, 9, 0.7, 2, 2], rel=1e-15)


def test_a_lookup_is_flat_in_forward_and_in_reverse_mode():
    value = STAIRS(2 * X[0]) * X[1] ** 2
    kernel = Kernel([X], forward=ca.jtimes(value, X, ca.DM([1, 1])), reverse=ca.gradient(value, X))
    found = kernel(np.array([0.25, 3.0]))
    assert found["forward"][0] == pytest.approx([4.2]) and found["reverse"][0] == pytest.approx([0, 4.2])


def test_a_lookup_is_bounded_by_its_step_or_by_all_of_them():
    low, high = Enclosure([P], STAIRS(P))([(np.array([0.4, -1.0]), np.array([0.9, 2.0]))])
    assert low[0] == pytest.approx([0.7, -0.1]) and high[0] == pytest.approx([0.7, 9])
