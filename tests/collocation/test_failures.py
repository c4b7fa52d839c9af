import dataclasses
import math

import pytest
from support import reference_problem, schaefer

import harvestocp as ho
from harvestocp.collocation.direct.solver import DirectSolver


def single(rate, control, **objective):
    return ho.Problem(states={"x": ho.State(rate, 1)}, controls={"u": control}, **objective)


@pytest.mark.slow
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
        (schaefer(x={"rate": "0.5*x - E*x"}, horizon="inf"), ho.UnboundedError, "grows as fast as it is discounted"),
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


def test_a_target_that_no_control_can_affect_is_named_with_its_shortfall():
    with pytest.raises(ho.InfeasibleError, match=r"x == target.*missed by 0\.2, and no control"):
        ho.solve_ocp(reference_problem("fixed_effort").with_parameters(target=0.7))


def test_a_cost_is_not_said_to_improve_as_its_control_grows():
    # Every constant blows this state up to e^180, and the optimizer follows. The Riccati equation gives the value.
    solution = ho.solve_ocp(single("x + u", ho.Control(), minimize="x^2 + u^2 + x*u", discount=0.05, horizon=300))
    assert solution.objective == pytest.approx(((3.9 + math.sqrt(3.9**2 + 0.4)) / 2 - 1) / 2)


def test_a_constraint_that_needs_a_huge_control_is_not_called_infeasible():
    problem = single("-x", ho.Control(0), minimize="u", constraints={"path": ["u >= 1e7*(1 + x)"]}, horizon=1)
    assert ho.solve_ocp(problem).objective == pytest.approx(1e7 * (2 - math.exp(-1)))


def test_an_optimizer_that_fails_does_not_make_a_problem_infeasible(monkeypatch):
    real = DirectSolver.solve

    def solves_only_without_the_floor(solver, *given):
        found = real(solver, *given)
        return found if solver.window.dropped else dataclasses.replace(found, status="Infeasible_Problem_Detected")

    monkeypatch.setattr(DirectSolver, "solve", solves_only_without_the_floor)
    solution = ho.solve_ocp(schaefer(x={"min": 60}))
    assert solution.states["x"](solution.t).min() >= 60
    assert "the solve failed" in solution.certificate.reason


@pytest.mark.slow
@pytest.mark.parametrize(
    ("start", "most", "budget"), [(0.1, 1, 0.25), (0.1, 0.2, 0.24), (0.056, 0.5, 0.274), (0.172, 2, 0.185)]
)
def test_a_threshold_that_a_tight_budget_can_just_cross_is_not_called_infeasible(start, most, budget):
    stock = ho.State("0.3*x*(x/0.3 - 1)*(1 - x) + u", start, final_min=0.9)
    parts = {"states": {"x": stock}, "controls": {"u": ho.Control(0, most)}, "minimize": "u^2", "horizon": 60}
    assert ho.solve_ocp(ho.Problem(**parts, constraints={"integral": [f"u <= {budget}"]})).certificate.verified


def test_a_state_with_no_room_is_not_called_infeasible():
    solution = ho.solve_ocp(schaefer(x={"min": 70, "max": 70}))
    assert solution.controls["E"](10) == pytest.approx(0.71 * (1 - 70 / 80.5), abs=1e-4)


def test_a_closed_fleet_may_have_an_infinite_slope_at_rest():
    fleets = {"u": ho.Control(0, 1), "v": ho.Control(0, 0)}
    both = ho.Problem(
        states={"x": ho.State("1 - u*x - v*x", 1)}, controls=fleets, maximize="sqrt(u*x) + sqrt(v*x)", horizon=2
    )
    assert ho.solve_ocp(both).objective == pytest.approx(2)
