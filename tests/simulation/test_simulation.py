import math
import random

import numpy as np
import pytest
from support import K, R, fishery, reference_problem, schaefer, solved

import harvestocp as ho

STILL = fishery({"x": ("-0*x", 1)}, "E", discount=0)


def test_a_constant_effort_follows_the_logistic_curve():
    run, t = ho.simulate(schaefer(discount=0), {"E": 0.2}, horizon=8, initial={"x": 5}), np.linspace(0, 8, 50)
    rate = R - 0.2
    level = K * rate / R
    assert run.states["x"](t) == pytest.approx(level / (1 + (level / 5 - 1) * np.exp(-rate * t)), rel=1e-8)
    area = level / rate * math.log((math.exp(rate * 8) + level / 5 - 1) / (level / 5))
    assert run.objective == pytest.approx(0.2 * (area - 17.5 * 8), rel=1e-10)
    assert (run.t[0], run.t[-1], run.controls["E"](3.0), run.feasible) == (0, 8, pytest.approx(0.2), True)


@pytest.mark.parametrize("name", ["schaefer", "warming", "two_efforts", "pest_budget", "reef_fish", "mine"])
def test_the_optimal_controls_earn_the_optimal_objective(name):
    solution = solved(name)
    run = ho.simulate(reference_problem(name), solution.controls, solution.horizon)
    assert run.objective == pytest.approx(solution.objective, rel=1e-7)
    assert run.feasible, run.notes


@pytest.mark.parametrize(
    ("policy", "horizon", "total"),
    [
        (lambda t: 1.0 if t < math.pi else 0.0, 20, math.pi),
        (lambda t: abs(math.sin(t)), 2 * math.pi, 4),
        (lambda t: float(0.3 < t % 1 < 0.32), 100, 2),
        ("t > 5", 20, 15),
        ("mod(t, 1) < 1/12", 24, 2),
    ],
)
def test_jumps_kinks_and_short_seasons_in_a_policy_are_found(policy, horizon, total):
    assert ho.simulate(STILL, {"E": policy}, horizon).objective == pytest.approx(total, rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("speed", [1e9, 1e12])
@pytest.mark.parametrize("rate", ["k*(cos(t) + 2 - x) - E", "k*x*(1 - x/(cos(t) + 2)) - E*x"])
def test_a_stiff_model(rate, speed):
    run = ho.simulate(fishery({"x": (rate, 0.5)}, "x", discount=0, parameters={"k": speed}))
    assert run.objective == pytest.approx(40 + math.sin(20), rel=1e-8)
    assert run.states["x"](7.3) == pytest.approx(2 + math.cos(7.3), rel=1e-7)


def test_a_stock_that_falls_very_low_stays_positive_and_exact():
    run = ho.simulate(fishery({"x": ("-10*E*x", 1)}), {"E": 1})
    assert math.log(run.states["x"](20)) == pytest.approx(-200)


def test_a_quota_stops_when_the_stock_runs_out():
    run = ho.simulate(ho.load("quota").replace(maximize="H", discount=0), {"H": 1.7})
    assert run.objective == pytest.approx(1.7 * (math.atan(1) + math.atan(5 / 3)) / 0.15, rel=1e-8)
    assert run.states["N"](np.linspace(0, 30, 999)).min() == 0
    assert (run.controls["H"](29), run.feasible) == (0, False)
    assert "N runs out at t = 12.105" in run.notes[0]


def test_a_stock_that_drains_by_itself_is_held_at_zero_unless_it_may_be_negative():
    assert ho.simulate(fishery({"x": ("-1", 2)}, "E", discount=0)).objective == pytest.approx(0.4)
    assert ho.simulate(fishery({"x": ho.State("-1", 2, min=-99)}, "E")).states["x"](20) == pytest.approx(-18)


def test_a_cost_that_is_infinite_at_an_empty_stock_is_noted():
    assert "may be infinite" in ho.simulate(ho.load("commercial_fishery"), {"u": 1}, 30).notes[0]


def test_broken_limits_and_constraints_are_named():
    run = ho.simulate(schaefer(x={"min": 55}, constraints={"integral": ["E <= 1"]}), {"E": 1.5})
    assert not run.feasible
    assert all(words in run.notes[0] for words in ("x >= 55", "integral of E <= 1", "limits of E"))


def test_a_blow_up_is_an_error():
    with pytest.raises(ho.SolveError, match=r"blow up.* t = 0\.99|blow up.* t = 1\b"):
        ho.simulate(fishery({"x": ("x^2 - E", 1)}), {"E": 0})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"controls": {"E": lambda t, x: 1}}, "one time to one number"),
        ({"controls": {"E": lambda t: math.nan}}, "must be finite"),
        ({"controls": {"E": lambda t: random.random()}}, "too rough"),
        ({"controls": {"E": "E/100"}}, "only t and parameters"),
        ({"initial": {"X": 1}}, "Did you mean 'x'"),
        ({"initial": [1, 2]}, "one value for each"),
        ({"horizon": -1}, "must be positive"),
        ({"horizon": "free"}, "Give one to simulate"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ho.ModelError, match=message):
        ho.simulate(schaefer(), **arguments)


@pytest.mark.parametrize(
    ("rates", "policy", "landed"),
    [
        ({"x": ("-E", 1), "anomaly": ("-anomaly", -1)}, 0.5, 1),
        ({"x": ("-E", 1)}, "where(t < 1, -1, 0.5)", 1),
        ({"x": ("0.1 - 0.2*x - E", 0)}, 0.3, 0),
    ],
)
def test_no_more_is_landed_than_was_there(rates, policy, landed):
    assert ho.simulate(fishery(rates, "E", discount=0), {"E": policy}).objective == pytest.approx(landed)


@pytest.mark.parametrize("name", ["fuller", "minimum_time", "bryson_denham"])
def test_a_position_or_a_speed_is_no_stock(name):
    solution = solved(name)
    run = ho.simulate(solution.problem, solution.controls, solution.horizon)
    assert run.objective == pytest.approx(solution.objective, rel=1e-6)
    assert min(curve(run.t).min() for curve in run.states.values()) < -0.1


def test_an_infinite_horizon_runs_until_the_payoff_has_faded():
    growing = fishery({"x": ("0.055*x - E*x", 1)}, "E*x", horizon=math.inf)
    assert ho.simulate(growing, {"E": 0.02}).objective == pytest.approx(0.02 / 0.015)
    with pytest.raises(ho.UnboundedError, match="as fast as it is discounted"):
        ho.simulate(growing, {"E": 0.001})


def test_a_payoff_whose_terms_cancel_is_not_followed_into_its_rounding():
    run = ho.simulate(fishery({"x": ("x*(1 - x) - E*x", 0.5)}, "E*x - E^2"), {"E": 0.5}, horizon=4)
    assert run.objective == pytest.approx(0, abs=1e-12)
    assert len(run.t) < 500


def test_a_closure_that_begins_as_the_plan_ends_is_not_broken():
    problem = schaefer(constraints={"path": ["E <= (t < 20)"]})
    assert ho.simulate(problem, {"E": 0.3}).feasible
    assert not ho.simulate(problem, {"E": 0.3}, horizon=21).feasible


def test_a_policy_that_ends_too_soon_is_told_so_in_calendar_years():
    solution = ho.solve_ocp(schaefer(start=2025, horizon=5))
    with pytest.raises(ValueError, match=r"2025.*2030"):
        ho.simulate(solution.problem, solution.controls, horizon=8)
