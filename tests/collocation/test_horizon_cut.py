"""What an infinite horizon that is cut must not add, and must not overlook."""

import dataclasses
import math

import pytest
from support import fishery

import harvestocp as ho

ONE_START = ho.Collocation(starts=1)


def trending(price="(1 + 0.001*t)", **others):
    rates = {"x": ("0.71*x*(1 - x/80.5) - E*x", 70), **others}
    return fishery(rates, f"({price}*x - 17.5)*E", {"E": ho.Control(0, 1)}, discount=0.05, horizon=math.inf)


def failed(certificate):
    return [check.name for check in certificate.checks if not check.passed]


@pytest.mark.slow
@pytest.mark.parametrize("rate", ["-0.01*E", "0.005*(-1 - z)"])
def test_a_state_with_no_floor_may_fall_below_zero(rate):
    solution = ho.solve_ocp(trending(z=(rate, 0.34 if "E" in rate else 1)), ONE_START)
    assert solution.certificate.verified
    assert solution.states["z"](solution.horizon) < -0.1
    assert solution.objective == pytest.approx(ho.solve_ocp(trending(), ONE_START).objective, rel=1e-9)


def test_a_floor_that_only_the_cut_imposes_is_not_verified_if_it_costs():
    free = trending(z=("0.0001*z - 0.01*E", 0.1))
    floored = free.replace(states={**free.states, "z": ho.State("0.0001*z - 0.01*E", 0.1, final_min=0)})
    cut = ho.solve_ocp(floored.replace(horizon=186), ONE_START)
    assert cut.certificate.verified
    assert failed(ho.verify(dataclasses.replace(cut, problem=free))) == ["horizon"]


def mined(season="1", date=70):
    rates = {"x": (f"0.05*{season}*x*(x/20 - 1)*(1 - x/80.5) - E*x", 70)}
    free = fishery(rates, "(x - 2)*E", {"E": ho.Control(0, 1)}, discount=0.3, horizon=math.inf)
    return free, free.replace(constraints={"path": [f"x >= 25*(t > {date})"]})


def test_a_floor_that_begins_after_the_cut_fails_a_policy_that_mines_the_stock():
    free, floored = mined()
    cut = ho.solve_ocp(floored.replace(horizon=62), ONE_START)
    assert cut.certificate.verified
    assert failed(ho.verify(dataclasses.replace(cut, problem=floored))) == ["horizon"]
    assert ho.verify(dataclasses.replace(cut, problem=free)).verified


@pytest.mark.slow
def test_the_cut_moves_past_a_floor_that_begins_late():
    solution = ho.solve_ocp(mined()[1])
    assert solution.states["x"](70.5) > 25
    assert solution.objective == pytest.approx(41.7684, abs=1e-3)  # that of a horizon of 90; with no floor, 49.564


@pytest.mark.slow
def test_a_floor_that_begins_long_after_all_is_discounted_fails_a_cycle_that_breaks_it():
    rates = {"x": ("(1 + 0.2*sin(2*pi*t))*x*(1 - x) - E*x", 0.5)}
    free = fishery(rates, "E*x - 0.2*E^2", discount=0.3, horizon=math.inf)
    solution = ho.solve_ocp(free.replace(constraints={"path": ["x >= 0.1*(t > 200)"]}), ONE_START)
    assert (solution.certificate.verified, solution.period) == (True, pytest.approx(1))
    higher = dataclasses.replace(solution, problem=free.replace(constraints={"path": ["x >= 0.9*(t > 200)"]}))
    assert failed(ho.verify(higher)) == ["periodic orbit"]


@pytest.mark.slow
def test_a_trend_that_is_faint_until_the_cut_may_still_leave_no_finite_sum():
    with pytest.raises(ho.UnboundedError):
        ho.solve_ocp(trending("(1 + 1e-5*exp(0.055*t))"), ONE_START)


@pytest.mark.slow
def test_a_payoff_that_starts_late_is_not_called_unbounded_when_time_runs_out():
    rates = {"x": ("0.71*x*(1 - x/80.5)*(1 + 0.3*sin(2*pi*t) + 0.2*sin(1.6919*t)) - (t > 28)*E*x", 70)}
    problem = fishery(rates, "(t > 28)*x*E - 17.5*E - 2*E^2", {"E": ho.Control(0, 1)}, discount=0.2, horizon=math.inf)
    assert 0.1 < ho.solve_ocp(problem, ho.Collocation(time_limit=4)).objective < 0.2333  # the optimum is 0.233275
