import pytest
from support import schaefer

import harvestocp as ho


def single(rate, control, **objective):
    return ho.Problem(states={"x": ho.State(rate, 1)}, controls={"u": control}, **objective)


@pytest.mark.parametrize(
    ("problem", "error", "message"),
    [
        (schaefer(x={"min": 50}, E={"min": 0.5, "default": 1}), ho.InfeasibleError, "no policy meets 'x >= 50'"),
        (
            schaefer(constraints={"integral": ["E*x >= 900"], "path": ["x <= 99"]}),
            ho.InfeasibleError,
            r"meets 'the integral of E\*x >= 900'\.",
        ),
        (schaefer(E={"max": None}), ho.UnboundedError, "'E' has no max.*impulse"),
        (schaefer(E={"max": None}, horizon="inf"), ho.UnboundedError, "impulse.*near t = 0"),
        (schaefer(horizon="free"), ho.UnboundedError, "a longer horizon is always better"),
        (single("-x", ho.Control(0), maximize="u*x", horizon=5), ho.UnboundedError, "the control 'u' grows"),
        (single("x^2 + u", ho.Control(0, 1), minimize="x", horizon=5), ho.SolveError, r"blow up.*near t = (1|0\.9)"),
    ],
)
def test_no_answer_names_the_cause(problem, error, message):
    with pytest.raises(error, match=message):
        ho.solve_ocp(problem)


def test_a_control_held_by_a_constraint_is_not_called_unbounded():
    assert ho.solve_ocp(schaefer(E={"max": None}, constraints={"path": ["E <= 1"]})).objective == pytest.approx(
        128.87215279
    )


def test_the_time_limit_ends_a_solve():
    with pytest.raises(ho.SolveError, match=r"time limit of 1e-06 s"):
        ho.solve_ocp(schaefer(), ho.Collocation(time_limit=1e-6))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ho.solve_ocp(schaefer(), "colocation"), "Did you mean 'collocation'"),
        (lambda: ho.solve_ocp("schaefer"), r"load\('schaefer'\)"),
        (lambda: ho.solve_ocp(schaefer(), guess=3), "an earlier Solution"),
        (lambda: ho.Collocation(intervals=10**9), "limit of 50,000"),
        (lambda: ho.Collocation(time_limit=0), "above 0"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ho.ModelError, match=message):
        call()
