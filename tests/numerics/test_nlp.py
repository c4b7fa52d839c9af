import casadi as ca
import numpy as np
import pytest

from harvestocp.numerics.clock import Clock
from harvestocp.numerics.nlp import filter_method, ipopt
from harvestocp.numerics.nlp.banded import BandedProgram
from harvestocp.numerics.nlp.program import SOLVED, TOO_MANY_ITERATIONS, Program

FREE = -np.inf, np.inf


def posed(formulas, start, limits, row_limits):
    x, p, weight = ca.SX.sym("x", len(start)), ca.SX.sym("p"), ca.SX.sym("weight")
    cost, *rows = formulas(*x.elements())
    rows, multipliers = ca.vertcat(*rows), ca.SX.sym("y", len(rows))
    hessian = ca.triu(ca.hessian(weight * cost + ca.dot(multipliers, rows), x)[0])
    program = Program(
        ca.Function("nlp", [x, p], [cost, rows], ["x", "p"], ["f", "g"]),
        ca.Function("grad_f", [x, p], [cost, ca.densify(ca.gradient(cost, x))]),
        ca.Function("jac_g", [x, p], [rows, ca.jacobian(rows, x)]),
        ca.Function("hess_lag", [x, p, weight, multipliers], [hessian]),
    )
    inputs = dict(zip(("lbx", "ubx", "lbg", "ubg"), [*np.array(limits, float).T, *np.array(row_limits, float).T]))
    return program, inputs | {
        "x0": np.array(start, float),
        "p": np.zeros(1),
        "weight": np.ones(len(start) + rows.numel()),
    }


def minimized(program, inputs, iterations=100):
    with np.errstate(all="ignore"):
        return filter_method.minimize(BandedProgram(program), inputs, 0.1, 1e-8, iterations, Clock())


def problem_71():
    """Of Hock & Schittkowski (1981)."""
    return posed(
        lambda a, b, c, d: (a * d * (a + b + c) + c, a * b * c * d, a**2 + b**2 + c**2 + d**2),
        [1, 5, 5, 1],
        [(1, 5)] * 4,
        [(25, np.inf), (40, 40)],
    )


@pytest.mark.parametrize("weight", [1.0, 0.01])
def test_the_published_optimum_with_the_multipliers_of_ipopt(weight):
    program, inputs = problem_71()
    inputs["weight"][2:] = weight
    ours, theirs = minimized(program, inputs), ipopt.run(ipopt.solver_of(program, 0.1, 1e-8, 100, 60), inputs)
    assert (ours.status, ours.saddle) == (SOLVED, False)
    assert ours.found["x"] == pytest.approx([1, 4.7429994, 3.8211503, 1.3794082], abs=1e-6)
    for name in ("f", "lam_x", "lam_g"):
        assert ours.found[name] == pytest.approx(theirs.found[name], abs=1e-6)


def test_a_fixed_variable_stays_and_a_row_without_limits_does_not_count():
    program, inputs = posed(
        lambda a, b, c: (a**2 + b**2 + c**2, a + b + c, a - b), [0, 5, 0], [FREE, FREE, (1, 1)], [(5, 5), FREE]
    )
    found = minimized(program, inputs).found
    assert found["x"] == pytest.approx([2, 2, 1]) and found["lam_g"] == pytest.approx([-4, 0])
    assert found["lam_x"] == pytest.approx([0, 0, 2])


def test_it_goes_down_from_beside_a_maximum():
    program, inputs = posed(lambda a, b: (-(a**2), a - b), [0.01, 0.01], [(-1, 2), FREE], [(0, 0)])
    assert minimized(program, inputs).found["x"] == pytest.approx([2, 2], abs=1e-6)


def test_an_infeasible_or_unfinished_program_is_not_called_solved():
    program, inputs = posed(lambda a, b: (a, a**2 + b**2), [1, 1], [FREE, FREE], [(-1, -1)])
    assert minimized(program, inputs).status in (filter_method.STALLED, TOO_MANY_ITERATIONS)
    assert minimized(*problem_71(), iterations=2).status == TOO_MANY_ITERATIONS
