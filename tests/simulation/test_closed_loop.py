"""`simulate` under a policy that looks at the states; and what is said where noise is left out."""

import math

import pytest
from support import COST, DELTA, K, R, fishery, logistic_time, schaefer

import harvestocp as ho


def test_a_hockey_stick_settles_where_its_effort_meets_the_growth():
    run = ho.simulate(schaefer(), {"E": "min(1, x/60)*0.5"}, horizon=100)
    assert run.states["x"](100) == pytest.approx(R / (R / K + 0.5 / 60), rel=1e-8)
    assert run.controls["E"]([0, 100]) == pytest.approx([0.5, 0.5 / 60 * run.states["x"](100)], rel=1e-7)


@pytest.mark.parametrize("formula", ["x > 40", "where(x >= 40, 1, 0)", "(sign(x - 40) + 1)/2"])
def test_a_rule_that_jumps_holds_the_stock_at_its_threshold(formula):
    arrival, held = logistic_time(20, 40, 0), R * (1 - 40 / K)
    run = ho.simulate(schaefer(x={"initial": 20}), {"E": formula})
    earned = (40 - COST) * held * (math.exp(-DELTA * arrival) - math.exp(-DELTA * 20)) / DELTA
    assert run.objective == pytest.approx(earned, rel=1e-5) and run.feasible
    assert (run.states["x"](10), run.controls["E"](10)) == pytest.approx((40, held), rel=1e-3)


def test_a_formula_in_the_states_may_use_definitions_and_seasons():
    problem = schaefer(definitions={"depletion": "x/K"}, horizon=3)
    looking = ho.simulate(problem, {"E": "0.8*(mod(t, 1) < 0.01) + 0*depletion"})
    assert looking.objective == pytest.approx(ho.simulate(problem, {"E": "0.8*(mod(t, 1) < 0.01)"}).objective, rel=1e-7)


def test_a_catch_that_looks_at_the_stock_cannot_take_more_than_there_is():
    run = ho.simulate(schaefer(x={"rate": "-E", "initial": 3, "min": 0}, maximize="E", discount=0), {"E": "0.5 + 0*x"})
    assert run.objective == pytest.approx(3, rel=1e-6) and not run.feasible
    assert "x runs out at t = 6" in run.notes[0]


def test_a_function_whose_argument_is_named_as_a_state_gets_a_note():
    assert "called with the time" in ho.simulate(schaefer(), {"E": lambda x: x / 100}).notes[0]


def test_all_that_leaves_the_noise_out_says_so(tmp_path):
    problem = ho.load("noisy_schaefer").replace(horizon=20)
    solution = ho.solve_ocp(problem)
    assert solution.objective == pytest.approx(128.87215, rel=1e-7)
    solution.save(tmp_path / "solution.json")
    assert ho.load_solution(tmp_path / "solution.json").problem == problem
    analyses = [ho.simulate, ho.equilibria, ho.reference_points, ho.optimal_steady_state]
    results = [*(own(problem) for own in analyses), ho.bifurcations(problem, "E", (0, 1)), ho.scan(problem, {"c": [9]})]
    assert all("leaves out the noise of x" in str(own) for own in [solution, *results])
    assert "noise" not in "".join(ho.simulate(problem.with_parameters(sigma=0)).notes)
    assert "dx = (r*x*(1 - x/K) - E*x) dt + (sigma*x) dW_x" in str(problem)


def test_on_a_jump_a_policy_pays_for_both_sides_and_not_for_their_mean():
    pulsed = ho.simulate(schaefer(maximize="E*x - 20*E^2"), {"E": "x > 50"})
    assert pulsed.objective == pytest.approx(ho.simulate(schaefer(maximize="E*x - 20*E"), {"E": "x > 50"}).objective)


def test_a_rule_that_holds_the_stock_on_its_floor_keeps_it_there():
    stock = ho.State("0.5*x*(1 - x/100) - E*x", 80, min=60)
    problem = fishery({"x": stock}, "(x - 10)*E", {"E": ho.Control(0, 1)}, discount=0.05, horizon=math.inf)
    run = ho.simulate(problem, ho.feedback(problem))
    assert run.feasible
    assert run.objective == pytest.approx(ho.solve_ocp(problem).objective, rel=1e-6)
