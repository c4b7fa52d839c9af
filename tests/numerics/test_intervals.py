import casadi as ca
import numpy as np
import pytest

from harvestocp.numerics.intervals import Enclosure

A, B = ca.SX.sym("a"), ca.SX.sym("b")
EXPRESSIONS = [
    *(f(A) for f in (ca.exp, ca.log, ca.sqrt, ca.sin, ca.cos, ca.tan, ca.asin, ca.acos, ca.atan, ca.sinh, ca.cosh)),
    *(f(A) for f in (ca.tanh, ca.erf, ca.fabs, ca.sign, ca.floor, ca.log10)),
    *(A**power for power in (2, 3, -1, -2, -3, 0.7, -1.5, 200, 201)),
    *(A + B, A - B, A * B, A / B, A**B, -A, 2 * A, ca.fmin(A, B), ca.fmax(A, B), A < B, A <= B),
    ca.if_else(A > 0, B, -B * A),
]


@pytest.mark.parametrize("expression", EXPRESSIONS, ids=lambda own: str(own)[:20])
def test_the_bounds_hold_every_value_and_close_in_on_a_point(expression):
    random = np.random.default_rng(0)
    ends = np.sort(random.normal(0, 2, (2, 2, 200)) * (random.random((2, 2, 200)) > 0.1), axis=1)
    function, enclosure = ca.Function("f", [A, B], [expression]), Enclosure([A, B], expression)
    (low,), (high,) = enclosure([tuple(own) for own in ends])
    for shares in random.random((20, 2, 200)):
        a, b = ends[:, 0] + shares * (ends[:, 1] - ends[:, 0])
        values = function(a[None], b[None]).full()[0]
        kept = np.isfinite(values)
        assert values[kept] == pytest.approx(np.clip(values, low, high)[kept], rel=1e-12)
    assert np.ravel(enclosure([(0.4, 0.4), (0.9, 0.9)])) == pytest.approx([float(function(0.4, 0.9))] * 2)
