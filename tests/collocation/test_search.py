"""The best optimum is found, its rivals are told truly, and no trial policy beats an answer."""

import itertools
import math

import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from support import earned, fishery, kinds, reference_problem, schaefer, solved

import harvestocp as ho
from harvestocp.collocation import driver
from harvestocp.numerics.clock import Clock, OutOfTime

SKIBA_POINT = 1.083281  # of the lake: where its two saddle paths, integrated, earn the same
CLEAR, TURBID = 0.30072837, 1.50522921


def patches(*starts):
    """Copies of `depensation` that share nothing, so that the best policy is the best of each."""
    numbers = range(len(starts))
    return ho.Problem(
        states={f"x{i}": ho.State(f"0.3*x{i}*(x{i}/0.2 - 1)*(1 - x{i}) - E{i}*x{i}", starts[i]) for i in numbers},
        controls={f"E{i}": ho.Control(0, 2) for i in numbers},
        maximize=" + ".join(f"E{i}*x{i} - (E{i}*x{i})^2 - 0.02*E{i}" for i in numbers),
        discount=0.1,
        horizon=60,
    )


@pytest.mark.parametrize(("side", "long_run"), [(-2e-5, CLEAR), (2e-5, TURBID)])
def test_each_side_of_a_skiba_point_has_its_own_long_run(side, long_run):
    solution = ho.solve_ocp(ho.load("lake").with_parameters(x0=SKIBA_POINT + side))
    assert solution.states["x"](2000) == pytest.approx(long_run)
    assert solution.local_optima == pytest.approx([solution.objective] * 2, rel=1e-4)


@pytest.mark.parametrize("limit", [10, 1e4])
def test_a_wide_limit_hides_no_basin(limit):
    solution = ho.solve_ocp(ho.load("lake").replace(controls={"u": ho.Control(1e-4, limit)}))
    assert solution.certificate.verified
    assert solution.states["x"](2000) == pytest.approx(CLEAR)
    assert solution.local_optima == pytest.approx([-127.124724, -147.683364])


@pytest.mark.slow
@pytest.mark.parametrize("limit", [40, 2000])
def test_a_stock_that_is_worth_keeping_is_kept_under_any_effort_limit(limit):
    def best(most):
        rate, payoff = "0.2*x*(x/0.3 - 1)*(1 - x) - E*x", "E*x - (E*x)^2 - 0.02*E"
        states, controls = {"x": ho.State(rate, 0.36)}, {"E": ho.Control(0, most)}
        return ho.solve_ocp(ho.Problem(states=states, controls=controls, maximize=payoff, discount=0.08, horizon=80))

    narrow, wide = best(2), best(limit)
    assert wide.states["x"](40) == pytest.approx(narrow.states["x"](40), rel=1e-4)
    assert wide.states["x"](40) > 0.5
    assert wide.objective == pytest.approx(narrow.objective, rel=1e-5)


@pytest.mark.slow
def test_a_rival_with_another_long_run_is_put_in_the_users_terms():
    assert solved("depensation").local_optima == pytest.approx([0.3516747085, 0.1066165199])
    assert "fishing the stock out would earn 0.107" in solved("depensation").notes[0]
    assert solved("lake").local_optima[1] == pytest.approx(-147.683, abs=1e-3)
    assert "x near 1.51" in solved("lake").notes[0]


@pytest.mark.slow
def test_three_stocks_are_each_kept_or_mined_as_they_would_be_alone():
    starts = 0.21, 0.195, 0.205
    solution = ho.solve_ocp(patches(*starts))
    assert solution.objective == pytest.approx(sum(ho.solve_ocp(patches(own)).objective for own in starts), rel=1e-7)
    assert "dynamic programming" not in solution.evidence


def test_a_concave_model_has_one_optimum_and_is_called_global():
    quota = {"states": {"x": ho.State("x*(1 - x) - h", 0.3, min=0.01)}, "controls": {"h": ho.Control(1e-3, 1)}}
    solution = ho.solve_ocp(ho.Problem(**quota, maximize="log(h)", discount=0.2, horizon=100))
    assert solution.local_optima == [solution.objective]
    assert "global optimum" in str(solution)


@pytest.mark.parametrize("name", ["schaefer", "depensation", "lake", "lotka_fishing", "minimum_time"])
def test_no_other_model_is_called_global(name):
    assert "global" not in str(solved(name))
    assert "local optimum" in solved(name).evidence
    assert "starts" in solved(name).evidence


def test_a_payoff_that_is_concave_only_near_the_policy_is_not_called_global():
    problem = ho.Problem(
        states={"x": ho.State("u", 0)}, controls={"u": ho.Control(-1, 1)}, maximize="x^4/100 - x^2 - u^2", horizon=1
    )
    assert ho.solve_ocp(problem).evidence.startswith("Shown to be a local optimum")


def test_a_solve_without_a_search_says_so():
    assert "No other optimum was sought." in ho.solve_ocp(schaefer(), ho.Collocation(starts=1)).evidence
    assert "followed a guess" in ho.solve_ocp(schaefer(), guess=solved("schaefer")).evidence


def test_a_gain_that_comes_after_the_first_window_is_seen():
    # By t = 230 the discount factor is 1e-5, but the price is then so high that the stock must be kept.
    rate, payoff = "0.1*r*x*(x/20 - 1)*(1 - x/K) - E*x", "(x - 1)*E*(1 + 3e5*exp(-((t - 230)/15)^2))"
    problem = schaefer(x={"rate": rate, "initial": 22}, maximize=payoff, horizon=260)
    solution = ho.solve_ocp(problem)
    assert solution.objective > ho.simulate(problem, {"E": "0.2*(t > 215)"}).objective > 100


@pytest.mark.slow
def test_a_scan_crosses_a_skiba_point():
    starts = np.linspace(0.9, 1.2, 7)
    found = ho.scan(ho.load("lake"), {"x0": starts})
    assert [own.states["x"](2000) for own in found.solutions] == pytest.approx(
        np.where(starts < SKIBA_POINT, CLEAR, TURBID)
    )


@pytest.mark.slow
def test_the_steady_state_and_the_sweep_have_the_best_optimum_too():
    assert ho.optimal_steady_state(ho.load("lake")).state["x"] == pytest.approx(CLEAR)
    assert ho.optimal_steady_state(ho.load("lake").with_parameters(x0=1.09)).state["x"] == pytest.approx(TURBID)
    comparison = ho.cross_validate(reference_problem("depensation_finite"))
    assert comparison.agree
    assert comparison.sweep.objective > 0.349


def test_a_trial_policy_that_beats_the_search_is_followed(monkeypatch):
    def blind(windows, first, *_):
        windows.solver.record.surveys[0].try_rule()
        return [first]

    monkeypatch.setattr(driver, "search_first_window", blind)
    assert ho.solve_ocp(ho.load("depensation")).objective == pytest.approx(0.3516747085)


def test_a_trial_policy_is_the_answer_if_no_solve_reaches_it(monkeypatch):
    def fails(*_):
        raise ho.SolveError("no")

    monkeypatch.setattr(driver, "search_first_window", lambda windows, first, *_: [first])
    monkeypatch.setattr(driver._Solve, "follow", fails)
    solution = ho.solve_ocp(problem := reference_problem("depensation_finite"))
    assert solution.objective == pytest.approx(earned(problem, solution))
    assert solution.objective > 0.2
    assert "a trial policy does better" in solution.certificate.reason
    assert "The policy itself is in doubt" in solution.evidence


@pytest.mark.parametrize("change", [{}, {"horizon": math.inf}, {"x": {"min": 60}}, {"x": {"final_min": 60}}])
def test_at_the_time_limit_the_best_feasible_policy_met_is_returned(change, monkeypatch):
    def late(*_, **__):
        raise OutOfTime

    monkeypatch.setattr(driver, "solve_first_window", late)
    solution = ho.solve_ocp(problem := schaefer(**change))
    run = ho.simulate(problem, solution.controls, horizon=solution.horizon)
    assert run.feasible
    assert run.objective == pytest.approx(solution.objective)
    assert "time limit" in solution.certificate.reason
    assert solution.objective > ho.simulate(problem, {"E": 0.1}).objective


def test_an_approximate_answer_says_that_only_its_digits_are_in_doubt():
    solution = ho.solve_ocp(schaefer(), ho.Collocation(exact=False))
    estimate = float(solution.evidence.split("about ")[1].split()[0])
    assert solution.evidence.startswith("Only its last digits")
    assert 0.3 < estimate / (128.87215279 - solution.objective) < 30


@pytest.mark.slow
@pytest.mark.parametrize("name", ["reserve_taxes", "fuller", "bryson_denham"])
def test_controls_that_keep_their_limits_do_not_fail_that_check(name):
    assert [check.passed for check in solved(name).certificate.checks if check.name == "control limits"] == [True]


@pytest.mark.slow
def test_the_number_of_pulses_is_the_best():
    solution = solved("age_classes")  # nine pulses with optimised dates; ten earn 26.7118
    assert kinds(solution, "F").count("upper") == 9
    assert solution.objective > 26.7315


@pytest.mark.slow
def test_short_windows_see_the_value_of_what_they_leave():
    problem = reference_problem("algae_digester").replace(horizon=1500)
    # One Radau transcription of the whole horizon, on 3000 intervals, earns this. A constant 0.03 earns 90.79.
    assert ho.solve_ocp(problem).objective == pytest.approx(92.765, rel=1e-3)


def test_a_free_horizon_ends_in_the_best_season():
    stand = {"states": {"x": ho.State("0.15*u*x*(1 - x/10)", 0.5)}, "controls": {"u": ho.Control(1, 1.2)}}
    price = "x*(1 + 0.2*sin(2*pi*t))"
    solution = ho.solve_ocp(ho.Problem(**stand, maximize="-0.001*u", terminal=price, discount=0.04, horizon="free"))
    t = np.linspace(1, 40, 390_001)
    worth = 10 / (1 + 19 * np.exp(-0.18 * t)) * (1 + 0.2 * np.sin(2 * np.pi * t))
    best = np.exp(-0.04 * t) * (worth + 0.03) - 0.03
    assert (solution.objective, solution.horizon) == pytest.approx((best.max(), t[best.argmax()]), rel=1e-5)


def test_a_pulse_that_a_mesh_holds_in_the_wrong_place_is_no_rival():
    problem = fishery({"x": ("0.283*x*(x/0.271 - 1)*(1 - x) - E*x", 0.294)}, "(x - 0.02)*E", {"E": ho.Control(0, 1)})
    assert ho.solve_ocp(problem.replace(discount=0.1, horizon=50)).local_optima == pytest.approx([0.2684706, 0.1909613])


def with_predator(growth, threshold, eaten, fed, crowding, starts, cost, discount):
    prey = f"{growth}*x*(x/{threshold} - 1)*(1 - x) - {eaten}*x*y - E*x"
    rates = {"x": (prey, starts[0]), "y": (f"y*({fed}*x + 0.1 - {crowding}*y)", starts[1])}
    return fishery(rates, f"(x - {cost})*E", {"E": ho.Control(0, 1)}, discount=discount, horizon=math.inf)


SLOW_TO_SLIDE = with_predator(0.2638, 0.2112, 0.1688, 0.2226, 0.323, (0.2678, 0.1317), 0.07771, 0.09361)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "kept"),
    [
        (with_predator(0.279, 0.206, 0.166, 0.236, 0.337, (0.262339256424608, 0.126), 0.074, 0.099), 0.25262944),
        (SLOW_TO_SLIDE, 0.18584792),
    ],
    ids=["quick to slide", "slow to slide"],
)
def test_a_collapse_that_a_mesh_holds_late_does_not_hide_the_one_that_is_a_rival(problem, kept):
    # The rival fishes flat out until the stock earns no more rent.
    mined = -minimize_scalar(
        lambda stop: -ho.simulate(problem, {"E": f"t < {stop}"}, horizon=3).objective, bounds=(0.5, 2)
    ).fun
    assert ho.solve_ocp(problem).local_optima == pytest.approx([kept, mined], rel=1e-5)


@pytest.mark.slow
def test_a_collapse_that_is_under_way_is_no_long_run():
    solution = ho.solve_ocp(with_predator(0.207, 0.218, 0.11, 0.163, 0.386, (0.3117, 0.117), 0.0816, 0.14))
    assert solution.local_optima == pytest.approx([0.13138369, 0.13133725], rel=1e-7)


def test_a_rival_whose_check_runs_out_of_time_is_not_listed(monkeypatch):
    finish, calls = driver._Solve.finish, itertools.count()

    def only_once(solve, *arguments):
        if not next(calls):
            return finish(solve, *arguments)
        monkeypatch.setattr(Clock, "left", -1.0)
        raise OutOfTime

    monkeypatch.setattr(driver._Solve, "finish", only_once)
    monkeypatch.setattr(driver, "unbeaten", lambda optimum, *_: optimum)
    solution = ho.solve_ocp(SLOW_TO_SLIDE)
    assert solution.local_optima == pytest.approx([0.18584792])
    assert "until the time for that ran out" in solution.evidence


@pytest.mark.parametrize("terminal", ["2*sqrt((x - 0.3)^2)", "-0.001/(x - 0.3)^2"])
def test_a_cusp_or_a_pole_is_not_taken_for_concave(terminal):
    walk = {"states": {"x": ho.State("u", 0)}, "controls": {"u": ho.Control(-3, 3)}}
    assert (
        "local optimum" in ho.solve_ocp(ho.Problem(**walk, maximize="u - u^2", terminal=terminal, horizon=1)).evidence
    )


@pytest.mark.parametrize("discount", [0.08, 0.12])
def test_the_optimal_steady_state_is_extinction_where_the_best_path_fishes_the_stock_out(discount):
    problem = fishery({"x": ("0.15*x*(x/0.35 - 1)*(1 - x) - E*x", 0.45)}, "E*x - 0.3*E^2", discount=discount)
    assert ho.optimal_steady_state(problem).state == {"x": 0}


def test_a_stock_that_is_only_stocked_is_not_said_to_be_fished_out():
    problem = fishery({"x": ("0.3*x*(x/0.3 - 1)*(1 - x) + E", 0.1)}, "x^2 - 15*E", horizon=60, harvest=None)
    assert "letting x die out" in ho.solve_ocp(problem).notes[0]
