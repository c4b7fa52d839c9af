"""Saddles and minima meet Pontryagin's conditions. They must not be verified, and a solve must leave them."""

import dataclasses
import math

import numpy as np
import pytest
from support import reference_problem

import harvestocp as ho
from harvestocp.collocation import best_policy, driver

NO_SEARCH = ho.Collocation(starts=1)


@pytest.fixture
def extremal(monkeypatch):
    """The extremal of a problem that lies nearest to another's optimum, whatever its second order."""

    def follow(problem, **before):
        guess = ho.solve_ocp(problem.with_parameters(**before))
        with monkeypatch.context() as patch:
            patch.setattr(driver, "with_second_order", lambda optimum: (optimum, None))
            return ho.solve_ocp(problem, guess=guess)

    return follow


def failures(solution):
    return {check.name for check in ho.verify(solution).checks if not check.passed}


def spring(horizon, lowest=-1, **end):
    """Doing nothing is an extremal. It is the optimum up to the conjugate point: π/2, or π if the end is fixed."""
    return ho.Problem(
        parameters={"a": 1, "b": 0},
        states={"x": ho.State("u", 0, **end)},
        controls={"u": ho.Control(lowest, 1)},
        maximize="1 + a*x^2 - u^2 - b*u",
        horizon=horizon,
    )


@pytest.mark.parametrize(("conjugate", "end"), [(math.pi / 2, {}), (math.pi, {"final": 0})])
@pytest.mark.parametrize("share", [0.995, 1.005])
def test_doing_nothing_is_verified_only_up_to_the_conjugate_point(conjugate, end, share, extremal):
    solution = extremal(spring(share * conjugate, **end), a=0.5)
    assert solution.objective == pytest.approx(solution.horizon)
    assert failures(solution) == ({"second order"} if share > 1 else set())


@pytest.mark.parametrize("horizon", [1.5, 1.7])
def test_a_control_at_a_limit_that_holds_it_by_nothing_may_move_inward(horizon, extremal):
    solution = extremal(spring(horizon, lowest=0), a=0.5, b=1)
    assert [arc.kind for arc in solution.arcs["u"]] == ["lower"]
    assert failures(solution) == ({"second order"} if horizon > math.pi / 2 else set())


def test_the_way_up_is_taken():
    # Full speed until t = s, and then u = cos(t - s) - s sin(t - s), which is zero at the end.
    solution = ho.solve_ocp(spring(2), guess=ho.solve_ocp(spring(1)))
    switch = solution.arcs["u"][0].end
    assert solution.certificate.verified
    assert solution.objective > 2.1
    assert math.tan(2 - switch) == pytest.approx(1 / switch)


@pytest.mark.slow
def test_twins_that_are_treated_alike_are_a_saddle(extremal):
    problem = reference_problem("twin_stocks")
    saddle = extremal(problem, a=0.5)
    assert failures(saddle) == {"second order"}
    solution = ho.solve_ocp(problem, guess=saddle)
    assert solution.certificate.verified
    assert solution.objective == pytest.approx(ho.solve_ocp(problem).objective)
    assert solution.objective > saddle.objective + 1e-3


def test_a_saddle_that_cannot_be_left_is_not_verified(extremal, monkeypatch):
    saddle = dataclasses.replace(extremal(spring(2), a=0.5), _restart=None)
    monkeypatch.setattr(best_policy, "_higher", lambda *_: None)
    solution = ho.solve_ocp(saddle.problem, guess=saddle)
    assert "second order" in solution.certificate.reason
    assert "The policy itself is in doubt" in solution.evidence


@pytest.mark.parametrize(("coupling", "saddle"), [(0.95, False), (1.05, True)])
def test_two_switches_at_one_moment_are_moved_apart(coupling, saddle, extremal):
    # With switches at s and r this earns s - s^2/2 + r - r^2/2 + k (s - r)^2/4, whose Hessian is singular at k = 1.
    problem = ho.Problem(
        parameters={"k": 0},
        states={"x": ho.State("u", 0), "y": ho.State("v", 0)},
        controls={"u": ho.Control(0, 1), "v": ho.Control(0, 1)},
        maximize="(1 - t)*(u + v)",
        terminal="k*(x - y)^2/4",
        horizon=2,
    )
    solution = extremal(problem.with_parameters(k=coupling), k=0)
    assert solution.objective == pytest.approx(1)
    assert failures(solution) == ({"second order"} if saddle else set())


def test_a_free_horizon_at_which_the_objective_is_least_is_left():
    problem = ho.Problem(
        parameters={"k": -1},
        states={"x": ho.State("1 + u", 0)},
        controls={"u": ho.Control(0, 1)},
        maximize="k*(x - 1) - 9*u",
        horizon=(0.5, 3),
    )
    stop_at_one = ho.solve_ocp(problem)
    solution = ho.solve_ocp(problem.with_parameters(k=1), guess=stop_at_one)
    assert stop_at_one.horizon == pytest.approx(1)
    assert solution.certificate.verified
    assert solution.horizon in (0.5, 3)


@pytest.mark.slow
def test_a_late_gain_is_found_from_an_extremal_that_earns_nothing():
    solution = ho.solve_ocp(reference_problem("late_gain"), NO_SEARCH)
    assert solution.objective > 14.29  # what u = 0.7 from t = 200 earns


@pytest.mark.slow
def test_a_scan_leaves_a_saddle_between_its_searches():
    problem = reference_problem("twin_stocks")
    found = ho.scan(problem, {"a": np.linspace(0.5, 1.6, 12)}, method=NO_SEARCH)
    assert all(own.certificate.verified for own in found.solutions)
    assert found.solutions[-2].objective == pytest.approx(ho.solve_ocp(problem.with_parameters(a=1.5)).objective)


def test_a_steady_state_that_is_a_saddle_is_left_and_is_not_nearly_right():
    # Drifting away pays once a is above a quarter of the discount rate's square.
    walk = {"states": {"x": ho.State("u", 1, min=-math.inf)}, "controls": {"u": ho.Control(-1, 1)}}
    payoff = "1 + a*(x - 1)^2 - 0.1*(x - 1)^4 - u^2"
    problem = ho.Problem(**walk, parameters={"a": -1}, maximize=payoff, discount=0.1, horizon=math.inf)
    still = ho.solve_ocp(problem)
    for a, wanted in ((0.002, set()), (0.003, {"second order"})):
        assert failures(dataclasses.replace(still, problem=problem.with_parameters(a=a))) == wanted
    assert ho.solve_ocp(problem.with_parameters(a=0.1), guess=still).objective > 10.12


def test_rounding_in_the_far_future_is_not_taken_for_a_way_up():
    problem = ho.Problem(
        states={
            "x": ho.State("0.56*x*log(106/x) - m*E*x - 0.37632*x*y/121.9", 58.406),
            "y": ho.State("0.667*y*(1 - y/121.9 - 0.388*x/106)", 84.588),
            "E": ho.State("0.0254267744834*(1.05*m*x - 14.62482)*E", 0.28336),
        },
        controls={"m": ho.Control(0.0812, 0.812)},
        maximize="(1.05*m*x - 14.62482)*E",
        discount=0.0668,
        horizon=math.inf,
    )
    assert ho.solve_ocp(problem, ho.Collocation(starts=1)).certificate.verified
