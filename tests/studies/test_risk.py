"""Noisy runs against closed forms, and against the value of the optimal rule."""

import math
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from scipy.stats import norm
from support import fishery, rule_of, schaefer

import harvestocp as ho

SIGMA, GROWTH, EFFORT, YEARS = 0.3, 0.25, 0.2, 10
DRIFT = GROWTH - EFFORT - SIGMA**2 / 2
STICK = {"E": "min(1, x/40)*0.3"}


def geometric(rate=f"{GROWTH}*x - E*x", **changes):
    return fishery({"x": ho.State(rate, 10, noise=f"{SIGMA}*x")}, "E*x", **{"horizon": YEARS} | changes)


def noisy(**changes):
    return ho.load("noisy_schaefer").replace(**{"horizon": 5} | changes)


# With the second rate the stock is not followed in its logarithm.
@pytest.mark.parametrize("rate", [f"{GROWTH}*x - E*x", f"{GROWTH}*x - E*x + 1e-7"])
def test_geometric_brownian_motion_has_its_mean_its_bands_and_its_first_passage(rate):
    found, net = ho.risk(geometric(rate, terminal="x"), runs=4000), GROWTH - EFFORT - 0.05
    assert net == pytest.approx(0)
    assert abs(found.objective - (EFFORT * 10 * YEARS + 10)) < 3 * found.standard_error
    assert found.standard_error == pytest.approx(found.objectives.std() / math.sqrt(4000), rel=1e-3)
    spread, shares = SIGMA * np.sqrt(found.t), np.array([0.05, 0.5, 0.95])
    wanted = DRIFT * found.t + norm.ppf(shares)[:, None] * spread
    assert np.abs(np.log(found.quantiles("x", shares) / 10) - wanted).max() < 0.11  # 3.5 standard errors at the end
    for t, level in [(YEARS, 5), (1, 8), (4, 4)]:
        depth, width = math.log(level / 10), SIGMA * math.sqrt(t)
        chance = norm.cdf((depth - DRIFT * t) / width)
        chance += math.exp(2 * DRIFT * depth / SIGMA**2) * norm.cdf((depth + DRIFT * t) / width)
        assert found.chance_below(x=level, t=t) == pytest.approx(
            chance, abs=3.5 * math.sqrt(chance * (1 - chance) / 4000)
        )


def test_a_signed_state_goes_below_zero_with_the_right_variance():
    states = {"x": ho.State("-0.5*x + E", 1, noise=0.4)}
    found = ho.risk(fishery(states, "x^2", horizon=20, discount=0), {"E": 0}, runs=2000)
    assert found.quantiles("x", norm.cdf([-1, 1]))[:, 50:].mean(axis=1) == pytest.approx([-0.4, 0.4], abs=0.015)
    assert abs(found.objective - (0.16 * 20 + 0.84)) < 3 * found.standard_error


def test_the_harvest_is_summed_by_year_and_so_is_its_variation():
    states = {"x": ho.State("0*E", 10, noise="1e-9*x")}
    found = ho.risk(fishery(states, "E", horizon=6, start=2030), {"E": "1 + (mod(t, 2) < 1)*(mod(t, 1) < 0.5)"}, runs=2)
    assert found.quantiles("harvest", 0.5)[found.t.searchsorted([2030.7, 2031.2])] == pytest.approx([15, 10], rel=1e-5)
    assert (found.harvest, found.variation) == pytest.approx((12.5, 5 / 12), rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["noisy_schaefer", "pindyck", "noisy_pair"])
def test_the_optimal_rule_earns_its_value(name):
    rule = rule_of(name)
    found = ho.risk(rule.problem, rule, runs=4000)
    assert abs(found.objective - rule.objective) < 3 * found.standard_error < 0.01 * abs(rule.objective)
    assert found.feasible and not found.notes


@pytest.mark.slow
@pytest.mark.parametrize("noise", ["4*sqrt(x)", 20])
def test_a_stock_that_the_noise_can_wipe_out_stays_gone_in_both(noise):
    problem = schaefer(x={"noise": noise, "initial": 15}, horizon=math.inf, discount=0.2)
    rule = ho.feedback(problem)
    found = ho.risk(problem, rule)
    assert abs(found.objective - rule.objective) < 3 * found.standard_error
    assert found.quantiles("x", 0).min() == 0 and rule.value(x=0) == pytest.approx(0)


def test_a_quota_is_cut_to_what_is_left():
    stock = ho.State("0.01*x*(1 - x/100) - E", 10, noise="0.1*x")
    found = ho.risk(fishery({"x": stock}, "E", {"E": ho.Control(0, 9)}, discount=0, harvest="E"), {"E": 5}, runs=200)
    assert found.objective == pytest.approx(10.1, abs=0.2) and found.quantiles("x", 0).min() == 0
    assert not found.feasible and "runs out in 100%" in found.notes[0]


def test_policies_meet_the_same_shocks_alone_or_together():
    problem = noisy()
    policies = {"stick": STICK, "schedule": ho.solve_ocp(problem), "rule": rule_of("noisy_schaefer"), "default": None}
    together = ho.risk(problem, policies, runs=200, below={"x": 30})
    assert (together["stick"].objectives == ho.risk(problem, STICK, runs=200).objectives).all()
    assert (together["stick"].objectives != ho.risk(problem, STICK, runs=200, seed=1).objectives).all()
    table = together.table()
    assert table["policy"] == list(policies) and table["difference_error"][-1] < 0.1 * table["standard_error"][-1]
    assert table["chance_x_below_30"] == [own.chance_below(x=30) for _, own in together.items()]
    assert len(together.plot().axes) == 12 and "same shocks" in str(together)


@pytest.mark.parametrize("pool", [ThreadPoolExecutor, pytest.param(ProcessPoolExecutor, marks=pytest.mark.slow)])
def test_an_executor_gives_the_same_numbers(pool):
    policies = {"rule": rule_of("noisy_schaefer"), "function": {"E": lambda t: 0.1 * t}}
    with pool(2) as executor:
        shared = ho.risk(noisy(horizon=2), policies, runs=2100, executor=executor)
    for name, alone in ho.risk(noisy(horizon=2), policies, runs=2100).items():
        assert (alone.objectives == shared[name].objectives).all()
        assert (alone.quantiles("x") == shared[name].quantiles("x")).all()


def test_broken_constraints_are_named_with_their_share_of_the_runs():
    problem = noisy(constraints={"path": ["x >= 30"], "final": ["x >= 1"], "integral": ["E <= 1"]})
    found = ho.risk(problem, {"E": "0.3 + (t > 4.5)"}, runs=200)
    assert not found.feasible and "x >= 1 " not in found.notes[0]
    assert "the integral of E <= 1 in 100% of the runs; the controls' limits in 100%" in found.notes[0]


def test_without_noise_every_run_is_the_simulation():
    found = ho.risk(schaefer(), STICK)
    assert (found.objective, found.standard_error) == (pytest.approx(ho.simulate(schaefer(), STICK).objective), 0)
    assert "no noise" in found.notes[0]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"policy": 0.3}, "policy must be"),
        ({"policy": {"E": "y/2"}}, "only t and parameters|unknown name 'y'"),
        ({"policy": {"E": "x*E"}}, "depends on 'E'"),
        ({"policy": {"E": "log(x - 60)"}}, "not finite at x = "),
        ({"policy": {"E": lambda x: x / 100}}, "write a formula"),
        ({"policy": {"a": {"F": 1}, "b": None}}, "a: 'F' is not a control"),
        ({"policy": {"a": STICK, "E": 0.3}}, "give each a name"),
        ({"runs": 1}, "at least 2"),
        ({"runs": 10**8}, "over the limit"),
        ({"seed": -1}, "at least 0"),
        ({"below": {"y": 3}}, "not a state"),
        ({"until": 6}, "past the horizon"),
        ({"executor": 2}, "must be a concurrent"),
    ],
)
def test_a_wrong_argument_names_the_mistake(arguments, words):
    with pytest.raises(ho.ModelError, match=words):
        ho.risk(noisy(), **arguments)


def test_a_payoff_that_outgrows_the_discount_has_no_mean():
    with pytest.raises(ho.UnboundedError):
        ho.risk(
            fishery({"x": ho.State("0.5*x - E*x", 1, noise="0.01*x")}, "x", horizon=math.inf, discount=0.2), runs=10
        )


@pytest.mark.slow
def test_a_policy_that_is_quicker_than_the_model_stays_stable_to_the_end():
    problem = fishery(
        {"x": ho.State("0.1*x + E", 1, noise=0.5)}, "x^2 + E^2", {"E": ho.Control()}, discount=0.1, horizon=math.inf
    )
    found = ho.risk(problem, {"E": "-1.5*x"})
    assert abs(found.objective - 3.25 * 3.5 / 2.9) < 3 * found.standard_error


@pytest.mark.slow
def test_a_payoff_that_grows_is_followed_until_it_has_faded():
    states = {"x": ho.State("0.5*x*(1 - x/100) - E*x", 50, noise="0.05*x")}
    growing, plain = (
        ho.risk(fishery(states, payoff, discount=rate, horizon=math.inf), {"E": 0.25})
        for payoff, rate in [("exp(0.035*t)*E*x", 0.05), ("E*x", 0.015)]
    )
    assert abs(growing.objective - plain.objective) < 4 * plain.standard_error < 3


def test_a_level_of_zero_asks_for_the_chance_of_extinction():
    """Feller's branching diffusion is gone by t with the chance exp(-2*a*x/(exp(a*t) - 1))."""
    found = ho.risk(fishery({"x": ho.State("-E*x", 5, noise="sqrt(x)")}, "x", horizon=10), {"E": 0.1})
    assert found.chance_below(x=0) == pytest.approx(math.exp(-1 / math.expm1(1)), abs=0.05)
    assert "dies out in 5" in found.notes[0]


def test_without_noise_no_step_takes_the_stock_through_a_floor_that_the_rule_keeps():
    problem = fishery(
        {"x": ho.State("0.5*x*(1 - x/100) - E*x", 80, min=60)}, "(x - 10)*E", discount=0.05, horizon=math.inf
    )
    found = ho.risk(problem, ho.feedback(problem), until=600)
    assert (found.feasible, found.chance_below(x=59.999), found.chance_below(x=60.001)) == (True, 0, 1)
    assert found.quantiles("x", 0.5)[1:] == pytest.approx(60, rel=1e-5)


@pytest.mark.slow
def test_the_chance_of_a_rare_dip_is_that_of_the_first_passage():
    # From the backward Kolmogorov equation, by finite differences.
    problem = fishery({"x": ho.State("20*(100 - x)", 100, noise=60)}, "E*x", horizon=10, discount=0)
    assert ho.risk(problem, {"E": 0.2}, runs=6000).chance_below(x=70) == pytest.approx(0.775, abs=0.016)


def test_a_chance_between_two_records_that_differ_is_not_passed_off_as_measured():
    found = ho.risk(noisy(horizon=50), {"E": 0.3})
    with pytest.warns(UserWarning, match="between two recorded times"):
        found.chance_below(x=60, t=0.25)
    assert found.chance_below(x=60, t=0.5) < found.chance_below(x=60, t=49.9) == 1


def test_the_bands_show_a_season_or_say_that_they_may_not():
    problem = geometric("x*(0.1 + 1.5*cos(2*pi*t)) - E*x", horizon=50)
    found = ho.risk(problem, {"E": 0.1}, runs=50)
    swing = np.diff(np.log(found.quantiles("x", 0.5)[np.isin(found.t, [0.25, 0.75])]))
    assert swing == pytest.approx(-1.5 / math.pi, abs=0.15)
    assert not any("swings" in note for note in found.notes)
    assert any("swings" in note for note in ho.risk(noisy(horizon=50), {"E": "mod(t, 1) < 0.2"}, runs=50).notes)


def test_a_state_that_may_be_meant_as_a_stock_gets_a_note_below_zero():
    problem = fishery({"x": ho.State("sin(t) - E", 10, noise=2)}, "E", {"E": ho.Control(0, 3)}, discount=0)
    assert any("x goes below zero in 100%" in note for note in ho.risk(problem, {"E": 3}, runs=50).notes)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_an_effort_without_bound_on_a_stock_that_is_gone_has_no_mean():
    found = ho.risk(noisy(horizon=50).with_parameters(sigma=0.6), {"E": "10/x"}, runs=300)
    assert found.objective == -math.inf
    assert "not finite" in str(found)


def test_a_plan_for_ever_that_stops_once_all_is_discounted_can_be_compared_with_others():
    drifting = fishery({"x": ho.State("(0.5 + 0.01*sqrt(t + 1))*x*(1 - x/100) - E*x", 50)}, "(x - 10)*E")
    drifting = drifting.replace(horizon=math.inf, discount=0.3)
    plan = ho.solve_ocp(drifting)
    found = ho.risk(drifting, {"plan": plan, "steady": {"E": 0.2}}, runs=2)
    assert found["steady"].t[-1] == found["plan"].t[-1] < plan.horizon < math.inf
    assert found["plan"].objective == pytest.approx(plan.objective, rel=1e-6)


def quota(payoff, noise="0.1*x"):
    stock = {"x": ho.State("0.4*x*(1 - x/100) - h", 50, noise=noise)}
    return fishery(stock, payoff, {"h": ho.Control(1, 30, step=1, max_change=2)}, horizon=15, harvest="h")


def test_a_cost_without_bound_in_an_emptied_stock_is_named_with_its_mend():
    found = ho.risk(quota("h - 10*h/x"), {"h": 10}, runs=100)
    lost = found.objectives == -math.inf
    assert 0 < lost.mean() == found.chance_below(x=0) < 0.5 and np.isfinite(found.objectives[~lost]).all()
    assert all(words in " ".join(found.notes) for words in ("x is gone", "max(x, 0.5)", "The median"))
    assert f"{lost.mean():.0%} of runs come to −∞" in found.plot().axes[-1].get_title()
    assert math.isfinite(ho.risk(quota("h - 10*h/max(x, 0.5)"), {"h": 10}, runs=100).objective)
    assert ho.risk(quota("h - 10*h/x", None), {"h": 20}, runs=2).objective == -math.inf


def test_a_payoff_that_is_only_zero_over_zero_once_the_catch_has_stopped_has_a_mean():
    found, guarded = (ho.risk(quota(f"h - h/{own}^0.25"), {"h": 14}, runs=50) for own in ("x", "max(x, 1e-30)"))
    assert found.chance_below(x=0) > 0.5 and found.objective == pytest.approx(guarded.objective, rel=1e-3)


@pytest.mark.parametrize("policy", [20, "20 + 0*x"])
def test_a_catch_that_stops_with_its_stock_breaks_no_step_or_limit(policy):
    run = ho.simulate(quota("h"), {"h": policy})
    assert not run.feasible and "runs out" in str(run) and "breaks" not in str(run)


def test_an_unknown_name_in_a_policy_is_answered_with_the_users_own_names():
    with pytest.raises(ho.ModelError, match="Choose from") as caught:
        ho.risk(noisy(), {"E": "zzz*x"})
    assert "policy" not in str(caught.value)
