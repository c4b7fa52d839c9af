"""Infinite horizons by the sweep."""

import math

import numpy as np
import pytest
from support import COST, DELTA, GOLDEN_STOCK, K, R, fishery, kinds, logistic_time, schaefer, solved, switches

import harvestocp as ho


def growing(rate):
    """The best control is 1, whatever the state."""
    payoff = f"exp({rate}*t)*(u - u^2/2)"
    states, controls = {"x": ho.State("u - x", 1)}, {"u": ho.Control(0, 3)}
    return ho.Problem(states=states, controls=controls, maximize=payoff, discount=1, horizon=math.inf)


def test_the_stock_goes_to_the_golden_rule_and_is_not_mined_before_the_cut():
    problem = schaefer(horizon=math.inf)
    sweep = ho.solve_ocp(problem, "sweep")
    start, t = problem.states["x"].initial, np.array([0.1, 0.5, 1.0]) * sweep.horizon
    assert kinds(sweep)[:2] == ["upper", "singular"]
    assert switches(sweep)[0] == pytest.approx(logistic_time(start, GOLDEN_STOCK, 1), abs=0.05)
    assert sweep.states["x"](t) == pytest.approx(GOLDEN_STOCK, rel=1e-2)
    assert sweep.costates["x"](t[:2]) == pytest.approx(1 - COST / GOLDEN_STOCK, rel=1e-3)
    assert f"cut the infinite horizon at t = {sweep.horizon:g}" in sweep.notes[0]


def test_the_objective_is_the_endless_sum_and_the_note_has_what_is_left_out():
    sweep = ho.solve_ocp(schaefer(x={"initial": GOLDEN_STOCK}, horizon=math.inf), "sweep")
    whole = (GOLDEN_STOCK - COST) * R * (1 - GOLDEN_STOCK / K) / DELTA
    assert sweep.objective == pytest.approx(whole, rel=1e-5)
    assert f"about {whole * math.exp(-DELTA * sweep.horizon):.1g} in present value" in sweep.notes[0]


def test_a_payoff_that_grows_gets_a_longer_horizon():
    assert ho.solve_ocp(growing(0.5), "sweep").objective == pytest.approx(1, rel=1e-5)


def test_a_payoff_that_outgrows_the_discount_has_no_sum():
    with pytest.raises(ho.UnboundedError, match="does not die out"):
        ho.solve_ocp(growing(1.1), "sweep")


def test_a_payoff_that_dies_out_needs_no_discount():
    states, controls = {"x": ho.State("u", 1)}, {"u": ho.Control()}
    sweep = ho.solve_ocp(ho.Problem(states=states, controls=controls, minimize="x^2 + u^2", horizon=math.inf), "sweep")
    assert sweep.objective == pytest.approx(1, rel=1e-4)
    assert sweep.costates["x"](1) == pytest.approx(2 / math.e, rel=1e-3)


def test_an_unstable_steady_state_is_held_and_the_notes_say_how():
    sweep = solved("log_utility", "sweep")
    stock = (1 - 0.1) / 2  # where the marginal growth is the discount rate
    assert sweep.states["N"](70) == pytest.approx(stock, rel=1e-4)
    assert sweep.costates["N"](70) == pytest.approx(1 / (stock * (1 - stock)), rel=1e-4)
    assert any("sweep's own steps" in note for note in sweep.notes)
    assert not any("own steps" in note for note in solved("stock_floor", "sweep").notes)


def test_a_guess_is_followed_to_its_own_long_run():
    problem = ho.load("lake")
    turbid = ho.solve_ocp(problem.with_parameters(x0=2), "sweep")
    followed = ho.solve_ocp(problem.with_parameters(x0=1.9), "sweep", guess=turbid)
    assert followed.states["x"](200) == pytest.approx(turbid.states["x"](200), rel=1e-3)
    assert followed.objective > turbid.objective


@pytest.mark.slow
def test_seasons_come_round_for_ever():
    rate = "(1 + 0.5*sin(2*pi*t))*x*(1 - x/(100 + 20*cos(2*pi*t))) - E*x"
    problem = fishery({"x": (rate, 60)}, "(x - 15)*E", {"E": ho.Control(0, 1.5)}, discount=0.03, horizon=math.inf)
    sweep = ho.solve_ocp(problem, "sweep")
    # From boundary-value solves on 6, 7 and 8 years, extrapolated.
    assert sweep.objective == pytest.approx(602.21885405, rel=1e-5)
    assert switches(sweep)[:3] == pytest.approx([0.11126180, 0.40460313, 1.11484411], abs=5e-3)
    assert sweep.controls["E"](np.array([200.25, 200.75])) == pytest.approx([1.5, 0])


@pytest.mark.slow
def test_a_fleet_that_would_cycle_wildly_before_an_end_stays_at_rest():
    sweep = ho.solve_ocp(ho.load("dynamic_effort").replace(horizon=math.inf), "sweep")
    assert sweep.objective == pytest.approx(-1.0864149546, rel=1e-5)  # from a boundary-value solve
    assert kinds(sweep, "m") == ["upper", "singular"]
