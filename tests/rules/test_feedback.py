"""Rules against closed forms, and against `solve_ocp` from many starts. A warning fails a test."""

import dataclasses
import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import COST, DELTA, GOLDEN_STOCK, K, R, fishery, logistic_time, reference_problem, rule_of, schaefer

import harvestocp as ho

pytestmark = pytest.mark.filterwarnings("error")
GROWTH = "0.71*x*(1 - x/80.5)"


def started(problem, **starts):
    states = {name: dataclasses.replace(own, initial=starts[name]) for name, own in problem.states.items()}
    return problem.replace(states=states)


def agrees_with_solves(rule, starts):
    for start in starts:
        solution = ho.solve_ocp(started(rule.problem, **start))
        assert solution.certificate.verified
        assert rule.value(**start) == pytest.approx(solution.objective, rel=rule.error)


def schaefer_value(x):
    """Clark (1976): go to the golden stock as fast as can be, and stay."""
    held = (GOLDEN_STOCK - COST) * R * (1 - GOLDEN_STOCK / K) / DELTA
    effort = float(x > GOLDEN_STOCK)
    time = logistic_time(x, GOLDEN_STOCK, effort)

    def slope(t, y):
        return [R * y[0] * (1 - y[0] / K) - effort * y[0], math.exp(-DELTA * t) * (y[0] - COST) * effort]

    return (
        solve_ivp(slope, (0, time), [x, 0], "DOP853", rtol=1e-12, atol=1e-12).y[1, -1] + math.exp(-DELTA * time) * held
    )


def test_the_schaefer_rule_is_the_most_rapid_approach():
    rule, x = ho.feedback(schaefer(horizon=math.inf)), np.geomspace(1, 150, 25)
    assert rule.error < 1e-5
    assert rule.value(x=x) == pytest.approx([schaefer_value(own) for own in x], rel=rule.error)
    (threshold,) = rule.thresholds
    assert abs(threshold.value - GOLDEN_STOCK) < threshold.error < 1e-5 * GOLDEN_STOCK
    assert (threshold.kind, threshold.below, threshold.above) == ("switch", {"E": 0}, {"E": 1})
    assert threshold.holding["E"] == pytest.approx(R * (1 - GOLDEN_STOCK / K), rel=1e-5)
    assert rule.controls["E"](x=GOLDEN_STOCK * np.array([0.9999, 1.0001])).tolist() == [0, 1]
    assert (rule.resting_points, rule.tipping_points) == ([threshold.value], [])


def test_noise_raises_the_threshold_to_that_of_central_differences_on_160001_points():
    rule = rule_of("noisy_schaefer")
    assert rule.objective == pytest.approx(198.526078, rel=1e-7)
    assert [(own.kind, own.holding) for own in rule.thresholds] == [("switch", None)]
    assert rule.thresholds[0].value == pytest.approx(49.76873, rel=1e-6)


def test_pindyck_s_catch_is_a_fixed_share_and_the_error_is_honest():
    """Pindyck (1984): V = -phi/s - alpha*phi/delta."""
    rule, slack = rule_of("pindyck"), 0.05 + 0.5 - 0.1**2
    phi, s = (2 + 2 * math.sqrt(1 + 5 * slack**2)) / slack**2, np.geomspace(*rule.domain["s"], 300)
    assert rule.error < 1e-5
    assert rule.value(s=s) == pytest.approx(-phi / s - 0.5 * phi / 0.05, rel=rule.error)
    assert rule.controls["q"](s=s) == pytest.approx(s / math.sqrt(5 + phi), rel=1e-5)
    assert rule.thresholds == []


def test_a_skiba_point_is_where_both_saddle_paths_earn_the_same():
    rule = ho.feedback(ho.load("lake").with_parameters(b=0.65, c=0.5))
    (skiba,) = rule.thresholds
    assert (skiba.kind, skiba.value) == ("skiba", pytest.approx(0.8183589, rel=1e-6))
    assert rule.value(x=[0.5, 2]) == pytest.approx([-73.348425, -81.401751], rel=1e-7)
    assert rule.tipping_points == [skiba.value]
    for start, rest in zip(skiba.value * np.array([0.9999, 1.0001]), rule.resting_points, strict=True):
        assert ho.simulate(rule.problem, rule, 300, [start]).states["x"](300) == pytest.approx(rest, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["depensation", "lake", "reef_fish", "log_utility"])
def test_a_rule_without_noise_earns_what_a_solve_does_from_any_start(name):
    rule = rule_of(name)
    ((state, (low, high)),) = rule.domain.items()
    beside = [own * side for own in rule.tipping_points for side in (0.99, 1.01)]
    assert rule.error < 1e-5
    agrees_with_solves(rule, [{state: own} for own in [*np.linspace(low, high, 9)[1:-1], *beside]])


def test_a_tipping_point_just_above_an_allee_threshold_gets_a_grid_of_its_own():
    (skiba,) = rule_of("depensation").thresholds
    assert skiba.kind == "skiba" and 0.2 < skiba.value < 0.201 and skiba.error < 1e-5 * skiba.value
    assert skiba.above == {"E": 0}


def test_a_tipping_point_at_which_no_control_jumps_is_no_threshold():
    stock = ho.State("0.3*x*(x/0.2 - 1)*(1 - x) - E*x", 0.6)
    rule = ho.feedback(schaefer(horizon=math.inf).replace(states={"x": stock}, maximize="(x - 0.3)*E"))
    assert rule.tipping_points == [pytest.approx(0.2, rel=1e-5)]
    assert [own.kind for own in rule.thresholds] == ["switch"]


@pytest.mark.parametrize("start", [0, 1])
def test_a_signed_state_with_additive_noise_follows_riccati(start):
    state = ho.State("0.2*x + u", start, noise=0.5)
    problem = ho.Problem(
        states={"x": state}, controls={"u": ho.Control()}, minimize="x^2 + u^2", discount=0.1, horizon=math.inf
    )
    rule, x, p = ho.feedback(problem), np.linspace(-2, 2, 20), (0.3 + math.sqrt(4.09)) / 2
    assert rule.value(x=x) == pytest.approx(p * x**2 + 2.5 * p, rel=rule.error)
    assert rule.controls["u"](x=x) == pytest.approx(-p * x, rel=1e-5)


def test_a_finite_horizon_follows_riccati_on_its_calendar():
    states, controls = {"x": ho.State("u", 1, noise=0.5)}, {"u": ho.Control()}
    rule = ho.feedback(ho.Problem(states=states, controls=controls, minimize="x^2 + u^2", horizon=2, start=2030))
    x, left = np.linspace(1, 2.5, 7), np.array([[2.0], [1.3], [0.8]])
    assert rule.error <= 1e-5
    assert rule.value(x=x, t=2032 - left) == pytest.approx(np.tanh(left) * x**2 + np.log(np.cosh(left)) / 4, rel=1e-5)
    assert rule.controls["u"](x=x, t=2032 - left) == pytest.approx(-np.tanh(left) * x, rel=1e-5)


@pytest.mark.slow
def test_a_control_that_sets_the_noise_follows_merton():
    wealth = ho.State("x*(0.02 + 0.04*w) - c", 1, noise="0.3*w*x")
    controls = {"c": ho.Control(0), "w": ho.Control(0, 5)}
    rule = ho.feedback(
        ho.Problem(states={"x": wealth}, controls=controls, maximize="2*sqrt(c)", discount=0.1, horizon=math.inf)
    )
    spent = 0.2 - 0.02 - 0.04**2 / 0.09
    assert rule.value(x=2) == pytest.approx(2 * math.sqrt(2 / spent), rel=rule.error)
    assert [rule.controls[name](x=2) for name in "cw"] == pytest.approx([2 * spent, 0.04 / 0.045], rel=1e-4)


def test_a_stock_that_dwindles_for_ever_gets_a_margin_that_is_wide_enough():
    states, controls = {"x": ho.State("0.03*x - c", 1, noise="0.2*x")}, {"c": ho.Control(0)}
    rule = ho.feedback(ho.Problem(states=states, controls=controls, maximize="log(c)", discount=0.05, horizon=math.inf))
    x = np.geomspace(*rule.domain["x"], 9)
    assert rule.error < 1e-5
    assert rule.value(x=x) == pytest.approx(20 * np.log(0.05 * x) - 16, rel=rule.error)


TWO = {"A": ho.Control(0, 1), "B": ho.Control(0, 1)}
SHARED = {
    "the cheaper fleet first": ("(A + B)*x", "(x - 17.5)*A + (1.1*x - 25)*B", {"A": ho.Control(0, 0.2)}, {}),
    "one market": ("(A + B)*x", "(A + B)*x*(2 - 0.05*(A + B)*x) - 10*A - 5*B - 8*B^2", {}, {}),
    "a cap on both": (
        "(A + B)*x",
        "(x - 17.5)*A - 60*A^2 + (1.1*x - 25)*B - 40*B^2",
        {},
        {"path": ["(A + B)*x <= 11"]},
    ),
    "a floor": ("0.3*(A^0.5 + B^0.5)*x", "0.3*(A^0.5 + B^0.5)*x - 10*A - 20*B", {}, {"path": ["2*x >= 110"]}),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", SHARED)
def test_two_fleets_share_one_stock_as_a_solve_has_them(case):
    catch, payoff, limits, constraints = SHARED[case]
    parts = {"states": {"x": ho.State(f"{GROWTH} - {catch}", 70)}, "controls": TWO | limits, "constraints": constraints}
    rule = ho.feedback(ho.Problem(**parts, maximize=payoff, discount=0.05, horizon=math.inf))
    agrees_with_solves(rule, [{"x": 56}, {"x": 100}])
    solution = ho.solve_ocp(rule.problem)
    for name in TWO:
        assert rule.controls[name](x=70) == pytest.approx(solution.controls[name](0), abs=1e-5)


def test_a_floor_is_a_threshold_at_which_the_stock_is_held():
    rule = ho.feedback(schaefer(x={"min": 55}, horizon=math.inf))
    assert [(own.value, own.holding) for own in rule.thresholds] == [(55, {"E": pytest.approx(R * (1 - 55 / K))})]
    assert rule.controls["E"](x=[55, 55.001]) == pytest.approx([R * (1 - 55 / K), 1])
    run = ho.simulate(rule.problem, rule)
    assert run.feasible and run.objective == pytest.approx(rule.objective, rel=1e-7)


def test_a_large_limit_on_effort_leaves_the_threshold_where_it_is():
    (threshold,) = ho.feedback(schaefer(E={"max": 1000}, horizon=math.inf)).thresholds
    assert threshold.value == pytest.approx(GOLDEN_STOCK, rel=1e-5)


def test_a_fishery_that_never_pays_is_worth_nothing():
    rule = ho.feedback(schaefer(horizon=math.inf).with_parameters(c=500))
    assert (rule.objective, rule.controls["E"](x=70)) == (pytest.approx(0, abs=1e-12), 0)


def test_units_do_not_matter():
    stock = ho.State("71*x*(1 - x/80.5e-9) - E*x", 70e-9, noise="3*x")
    parts = {"controls": {"E": ho.Control(0, 100)}, "maximize": "(1e12*x - 17.5e3)*E", "discount": 5}
    rule = ho.feedback(ho.Problem(states={"x": stock}, **parts, horizon=math.inf))
    assert rule.objective == pytest.approx(198.526078e3, rel=1e-6)
    assert rule.thresholds[0].value == pytest.approx(49.76873e-9, rel=1e-5)


@pytest.mark.slow
def test_near_the_end_of_a_horizon_the_stock_is_fished_down():
    rule = ho.feedback(schaefer())
    assert rule.error <= 1e-5
    for x, t in [(70, 0), (10, 0), (120, 8), (30, 15)]:
        left = ho.solve_ocp(schaefer(x={"initial": x}, horizon=20 - t)).objective
        assert rule.value(x=x, t=t) == pytest.approx(left, rel=rule.error)
    assert rule.thresholds[0].value == pytest.approx(GOLDEN_STOCK, rel=1e-4)
    (last,) = rule.thresholds_at(20)
    assert abs(last.value - COST) < last.error < 0.1


@pytest.mark.slow
def test_seasons_repeat_and_match_a_solve():
    rule = ho.feedback(ho.load("seasonal_growth"), tolerance=1e-4)
    agrees_with_solves(rule, [{"x": 60}, {"x": 15}])
    assert rule.value(x=60, t=[7.3, 100.3]) == pytest.approx([rule.value(x=60, t=0.3)] * 2, rel=1e-9)
    assert abs(rule.value(x=60, t=0.3) / rule.objective - 1) > 1e-3


@pytest.mark.slow
def test_a_closed_season_is_kept_to_the_day_and_a_series_is_followed():
    price = {"price": ho.Series([2025, 2027, 2028], [1, 1.5, 1.2])}
    changes = {"maximize": "(price*x - c)*E", "constraints": {"path": ["E <= (mod(t, 1) < 0.4)"]}, "start": 2025}
    rule = ho.feedback(schaefer(horizon=3, series=price, **changes), tolerance=1e-4)
    agrees_with_solves(rule, [{"x": 70}])
    assert rule.controls["E"](x=120, t=[2026.399, 2026.4, 2026.999, 2027]).tolist() == [1, 0, 0, 1]


@pytest.mark.slow
def test_an_endless_model_is_constant_after_its_last_date():
    price = {"price": ho.Series([0, 5], [1.5, 1])}
    rule = ho.feedback(schaefer(horizon=math.inf, series=price, maximize="(price*x - c)*E"), tolerance=1e-4)
    agrees_with_solves(rule, [{"x": 70}])
    assert rule.value(x=30, t=[6, 500]) == pytest.approx([schaefer_value(30)] * 2, rel=rule.error)


@pytest.mark.slow
def test_a_noisy_pair_has_a_value_that_is_linear_in_the_logarithms():
    rule = rule_of("noisy_pair")
    slopes = np.linalg.solve([[0.65, -0.15], [0.2, 0.45]], [1, 1])
    x, y = np.meshgrid(*(np.linspace(*rule.domain[name], 7) for name in "xy"))
    wanted = 115.946613 + slopes[0] * np.log(x / 60) + slopes[1] * np.log(y / 30)
    assert rule.error < 1e-3
    assert rule.value(x=x, y=y) == pytest.approx(wanted, rel=rule.error)
    assert [rule.controls[name](x=40, y=15) for name in "EF"] == pytest.approx(1 / slopes, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["two_efforts", "landing_tax", "slow_fleet"])
def test_two_states_without_noise_match_solves_from_many_starts(name):
    rule, random = ho.feedback(reference_problem(name).replace(horizon=math.inf)), np.random.default_rng(0)
    assert rule.error <= 1e-3
    shares = random.uniform(0.1, 0.7, (4, 2))
    agrees_with_solves(
        rule,
        [{k: low + own * (high - low) for own, (k, (low, high)) in zip(row, rule.domain.items())} for row in shares],
    )


@pytest.mark.slow
def test_states_that_start_at_zero_get_a_domain_of_the_right_size():
    states = {"x": ho.State("v", 1), "v": ho.State("u", 0)}
    rule = ho.feedback(
        ho.Problem(states=states, controls={"u": ho.Control()}, minimize="x^2 + u^2", discount=0.1, horizon=math.inf)
    )
    assert rule.error <= 1e-3
    agrees_with_solves(rule, [{"x": 1, "v": 0}])


@pytest.mark.slow
def test_two_states_over_a_finite_horizon_stay_stable_on_a_singular_arc():
    rule = ho.feedback(reference_problem("two_efforts"), tolerance=5e-3)
    agrees_with_solves(rule, [{"x": 40, "y": 10}])


@pytest.mark.slow
def test_three_noisy_states_have_a_value_that_is_linear_in_the_logarithms():
    growth, levels, sigma = np.array([[-0.5, -0.1, 0], [0.1, -0.4, -0.1], [0, 0.1, -0.3]]), [2, 1, 0.5], 0.1
    rates = [
        f"{level} + " + " + ".join(f"{a}*log({k})" for a, k in zip(row, "xyz")) for level, row in zip(levels, growth)
    ]
    states = {
        k: ho.State(f"{k}*({rate}{' - E' * (k == 'x')})", 8, noise=f"{sigma}*{k}") for k, rate in zip("xyz", rates)
    }
    parts = {"controls": {"E": ho.Control(0, 3)}, "maximize": "log(E*x) + 0.3*log(z)", "discount": 0.05}
    rule = ho.feedback(ho.Problem(states=states, **parts, horizon=math.inf))
    slopes = np.linalg.solve(0.05 * np.eye(3) - growth.T, [1, 0, 0.3])
    constant = (slopes @ (np.array(levels) - sigma**2 / 2) - math.log(slopes[0]) - 1) / 0.05
    assert rule.value(x=10, y=6, z=4) == pytest.approx(constant + slopes @ np.log([10, 6, 4]), rel=rule.error)
    assert rule.controls["E"](x=10, y=6, z=4) == pytest.approx(1 / slopes[0], rel=1e-3)
    rule.plot()


def logistic(payoff, **stock):
    states = {"x": ho.State("0.5*x*(1 - x/100) - E*x", 80, **stock)}
    return ho.Problem(states=states, controls={"E": ho.Control(0, 1)}, maximize=payoff, discount=0.05, horizon=math.inf)


@pytest.mark.parametrize("penalty", ["10*(x < 70)", "1000*(x <= 70)"])
def test_a_penalty_that_steps_acts_as_the_floor_that_it_stands_for(penalty):
    rule, floored = ho.feedback(logistic(f"E*x - {penalty}")), ho.solve_ocp(logistic("E*x", min=70))
    assert rule.objective == pytest.approx(floored.objective, rel=rule.error)
    assert [own.value for own in rule.thresholds] == [pytest.approx(70, rel=1e-9)]


def test_a_fixed_cost_is_met_by_pulses_and_not_by_a_steady_effort():
    rule, relaxed = ho.feedback(logistic("E*x - 5*E - 3*(E > 0)")), ho.solve_ocp(logistic("E*x - 8*E"))
    assert [(own.chatters, own.holding) for own in rule.thresholds] == [(True, None)] and "pulses" in str(rule)
    assert rule.objective == pytest.approx(relaxed.objective, rel=rule.error)
    assert ho.simulate(rule.problem, rule).objective == pytest.approx(relaxed.objective, rel=1e-5)


@pytest.mark.parametrize(("drift", "sigma"), [(0, 0.25), (0.02, 0), (0.02, 0.3)])
def test_a_geometric_brownian_price_has_a_finite_value_and_no_tipping_point(drift, sigma):
    states, controls = {"p": ho.State(f"{drift}*p", 4, noise=f"{sigma}*p")}, {"u": ho.Control(0, 2)}
    rule = ho.feedback(
        ho.Problem(states=states, controls=controls, maximize="p*(2*u - u^2)", discount=0.05, horizon=math.inf)
    )
    assert rule.objective == pytest.approx(4 / (0.05 - drift), rel=rule.error) and rule.error < 1e-5
    assert rule.tipping_points == [] and rule.domain["p"][1] < 1e3


@pytest.mark.slow
def test_a_price_that_grows_for_ever_is_a_lower_discount_rate():
    rule = ho.feedback(logistic("exp(0.035*t)*E*x", noise="0.2*x"), tolerance=1e-4)
    same = ho.feedback(logistic("E*x", noise="0.2*x").replace(discount=0.015)).objective
    assert rule.value(x=80, t=[0, 90]) == pytest.approx(same * np.exp([0, 0.035 * 90]), rel=rule.error)
    with pytest.warns(UserWarning, match="holds until t = 100"):
        rule.value(x=80, t=150)


@pytest.mark.parametrize("ceiling", range(35, 45))
def test_a_ceiling_is_kept_however_its_logarithm_is_rounded(ceiling):
    stock = ho.State("0.5*x*(1 - x/100) - E*x", ceiling, max=ceiling)
    rule = ho.feedback(fishery({"x": stock}, "(x - 10)*E", {"E": ho.Control(0, 1)}, discount=0.05, horizon=math.inf))
    assert rule.objective == pytest.approx((ceiling - 10) * 0.5 * (1 - ceiling / 100) / 0.05, rel=rule.error)
