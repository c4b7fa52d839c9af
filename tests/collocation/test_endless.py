import dataclasses
import math
import re

import pytest
from scipy.optimize import brentq
from support import GOLDEN_STOCK, kinds, logistic_time, reference_problem, schaefer, solved, switches

import harvestocp as ho


def test_an_endless_policy_is_defined_for_every_time():
    solution = solved("schaefer_forever")
    assert solution.horizon == solution.arcs["E"][-1].end == math.inf
    assert solution.states["x"]([3, 1e3, 1e12]) == pytest.approx([GOLDEN_STOCK] * 3, rel=1e-10)


def test_the_steady_state_may_lie_on_a_floor():
    solution = ho.solve_ocp(schaefer(x={"min": 55}, horizon=math.inf))
    assert solution.certificate.verified
    assert (solution.horizon, kinds(solution)) == (math.inf, ["upper", "boundary"])
    assert switches(solution) == pytest.approx([logistic_time(70, 55, 1)], abs=1e-9)


def test_a_stock_that_dies_slowly_keeps_its_floor_beside_one_that_dies_fast():
    def with_others(**floor):
        others = {"fast": ho.State("-5*fast", 1), "slow": ho.State("-0.01*slow", 1, **floor)}
        return schaefer(horizon=math.inf).replace(states={**schaefer().states, **others})

    solution = ho.solve_ocp(with_others(), ho.Collocation(starts=1))
    assert ho.verify(solution).verified
    assert "steady state" in ho.verify(dataclasses.replace(solution, problem=with_others(min=1e-15))).reason


def test_a_stock_may_die_out_for_ever():
    solution = ho.solve_ocp(reference_problem("two_efforts_extinction").replace(horizon=math.inf))
    assert solution.certificate.verified
    assert switches(solution, "E2") == pytest.approx([0.44443112], abs=1e-6)
    assert solution.states["y"](1e4) == 0


@pytest.mark.slow
def test_taxes_lead_into_the_steady_state_that_closes_a_fleet():
    solution = ho.solve_ocp(ho.load("reserve_taxes").replace(horizon=math.inf))
    assert solution.horizon == math.inf
    states = [solution.states[name](1e4) for name in ("x", "y", "z", "E1", "E2")]
    assert states == pytest.approx([1.3367002, 1.4899296, 5.8471904, 0, 2.9283227], rel=1e-6)
    assert solution.controls["tau2"](1e4) == pytest.approx(2.0434665, rel=1e-6)
    assert (kinds(solution, "tau1")[-1], kinds(solution, "tau2")[-1]) == ("indifferent", "singular")


def test_an_undiscounted_regulator_has_the_riccati_value():
    problem = ho.Problem(
        states={"x": ho.State("v", 1), "v": ho.State("u", 0)},
        controls={"u": ho.Control()},
        minimize="x^2 + u^2",
        horizon=math.inf,
    )
    assert ho.solve_ocp(problem).objective == pytest.approx(math.sqrt(2), rel=1e-9)


@pytest.mark.slow
def test_a_model_that_never_repeats_is_cut_where_the_rest_is_discounted_away_and_says_so():
    price = "(1 + 0.02*sin(t) + 0.001*t)"
    solution = ho.solve_ocp(schaefer(maximize=f"({price}*x - c)*E", discount=0.2, horizon=math.inf))
    assert solution.certificate.verified
    assert math.exp(-0.2 * solution.horizon) < 1e-8
    assert "No steady state or cycle was found" in solution.notes[0]
    with pytest.raises(ho.ModelError, match="outside the horizon"):
        solution.states["x"](1000)


@pytest.mark.slow
def test_a_resource_that_is_used_up_is_not_mistaken_for_a_steady_state():
    cake = ho.Problem(
        states={"x": ho.State("-c", 10, min=0)},
        controls={"c": ho.Control(0)},
        maximize="log(c)",
        discount=0.1,
        horizon=math.inf,
    )
    solution = ho.solve_ocp(cake)
    assert "No steady state or cycle was found" in solution.notes[0]
    assert solution.controls["c"](20) == pytest.approx(math.exp(-2), rel=1e-3)


def test_a_mine_is_emptied_by_hotellings_rule_and_then_stays_empty():
    mine = ho.Problem(
        states={"x": ho.State("-q", 100, min=0)},
        controls={"q": ho.Control(0, 20)},
        maximize="10*q - q^2/2",
        discount=0.05,
        horizon=math.inf,
    )
    solution = ho.solve_ocp(mine)
    empty = brentq(lambda end: 10 * end - 200 * (1 - math.exp(-0.05 * end)) - 100, 1, 100)
    assert (solution.certificate.verified, solution.horizon, solution.notes) == (True, math.inf, ())
    assert switches(solution, "q") == pytest.approx([empty], abs=1e-7)
    assert solution.costates["x"](5) == pytest.approx(10 * math.exp(-0.05 * (empty - 5)), rel=1e-8)
    assert (solution.states["x"](1e6), solution.controls["q"](1e6)) == pytest.approx((0, 0), abs=1e-9)


def test_extinction_comes_with_no_note_of_cycles():
    solution = solved("blue_whale")
    assert (kinds(solution, "h"), solution.notes) == (["interior", "lower"], ())
    assert switches(solution, "h") == pytest.approx([13.96], abs=0.005)


def test_a_fleet_that_is_built_up_settles_for_ever():
    solution = ho.solve_ocp(reference_problem("fleet_investment").replace(horizon=math.inf))
    assert (solution.certificate.verified, solution.horizon) == (True, math.inf)
    # Capital at its rental rate is a cost of effort, so the stock is Clark's golden rule for that cost.
    cost = 0.15 + 0.8 * (0.1 + 0.05)
    b = cost + 1 - 0.05
    assert solution.states["x"](1e4) == pytest.approx((b + math.sqrt(b**2 + 8 * cost * 0.05)) / 4, rel=1e-9)


def test_a_final_condition_that_the_steady_state_misses_is_not_passed_over():
    solution = ho.solve_ocp(schaefer(x={"final_min": 60}, horizon=math.inf))
    assert [check.name for check in solution.certificate.checks if not check.passed] == [
        "final and integral constraints"
    ]
    assert "has no end" in str(solution)


def test_a_profit_that_is_never_discounted_has_no_sum():
    with pytest.raises(ho.UnboundedError, match="discount rate"):
        ho.solve_ocp(schaefer(discount=0, horizon=math.inf))


def growing(price, discount=0.05):
    return ho.Problem(
        states={"x": ho.State("x*(1 - x) - E*x", 0.5)},
        controls={"E": ho.Control(0, 1)},
        maximize=f"{price}*(E*x - E^2)",
        discount=discount,
        horizon=math.inf,
    )


@pytest.mark.slow
@pytest.mark.parametrize("growth", [0.02, 0.04])
def test_a_cut_says_how_much_it_leaves_out_of_a_payoff_that_grows(growth):
    solution = ho.solve_ocp(growing(f"exp({growth}*t)"), ho.Collocation(starts=1))
    left_out = ho.solve_ocp(growing(1, 0.05 - growth)).objective - solution.objective
    said = float(re.search(r"objective by about (\S+)\. ", solution.notes[0])[1])
    assert left_out == pytest.approx(said, rel=0.5)
    assert left_out < 1e-3 * solution.objective


@pytest.mark.slow
def test_a_payoff_that_grows_as_fast_as_it_is_discounted_has_no_sum():
    with pytest.raises(ho.UnboundedError):
        ho.solve_ocp(growing("exp(0.05*t)"), ho.Collocation(starts=1))


@pytest.mark.slow
def test_a_floor_that_must_be_broken_after_the_cut_is_not_discounted_away():
    problem = ho.Problem(
        states={"x": ho.State("-0.004*x - E*x", 1, min=0.2)},
        controls={"E": ho.Control(0, 1)},
        maximize="E*x",
        discount=0.1,
        horizon=math.inf,
    )
    cut = ho.solve_ocp(problem.replace(horizon=186), ho.Collocation(starts=1))
    assert cut.certificate.verified
    assert ho.verify(dataclasses.replace(cut, problem=problem)).reason.startswith("these checks fail: horizon")
    assert not ho.solve_ocp(problem, ho.Collocation(starts=1)).certificate.verified
