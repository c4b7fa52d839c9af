"""Optima on a kink, in the corner of a shared cap, or where a control barely matters."""

import math

import pytest
from support import earned, fishery, kinds, switches

import harvestocp as ho

STOCK = {"x": ("x*(1 - x/10) - E*x", 8)}


@pytest.mark.parametrize("horizon", [10, math.inf])
def test_a_stock_is_held_at_the_corner_of_hockey_stick_recruitment(horizon):
    solution = ho.solve_ocp(fishery({"x": ("min(2*x, 6) - x - E*x", 1)}, horizon=horizon))
    assert solution.certificate.verified
    assert (list(solution.controls), kinds(solution)[:2]) == (["E"], ["lower", "singular"])
    assert switches(solution)[0] == pytest.approx(math.log(3), abs=1e-7)
    assert (solution.states["x"](5), solution.costates["x"](5)) == pytest.approx((3, 2 / 3))


def test_a_penalty_steep_enough_acts_as_a_floor():
    soft = ho.solve_ocp(fishery(STOCK, "(x - 1)*E - 2*max(0, 7 - x)"))
    assert soft.certificate.verified
    assert soft.states["x"](10) == pytest.approx(7)
    assert soft.objective == pytest.approx(earned(soft.problem, soft), rel=1e-8)


def test_a_control_rests_on_the_kink_of_its_cost():
    solution = ho.solve_ocp(fishery(STOCK, "(x - 2)*E - 3*max(E - 0.3, 0)"))
    assert (solution.certificate.verified, kinds(solution)) == (True, ["upper", "interior", "upper"])
    assert (solution.controls["E"](10), solution.switching["E"](10)) == pytest.approx((0.3, 0), abs=1e-7)


def test_a_kink_that_is_better_left_slack_is_not_lifted():
    problem = fishery({"x": ("x*(1 - x/10) - min(x/2, 2.4) - E*x", 8)}, horizon=8)
    solution = ho.solve_ocp(problem)
    assert solution.objective == pytest.approx(earned(problem, solution), rel=1e-7)


@pytest.mark.parametrize("cap", [0.55, 1])
@pytest.mark.slow
def test_two_fleets_share_a_cap_and_end_in_its_corner(cap):
    rates = {"x": ("x*(1 - x/10) - E*x", 9), "y": ("0.6*y*(1 - y/10) - F*y", 9)}
    controls = {"E": ho.Control(0), "F": ho.Control(0)}
    problem = fishery(
        rates, "(x - 2)*E + (1.3*y - 2)*F", controls, horizon=15, constraints={"path": [f"E + F <= {cap}"]}
    )
    solution = ho.solve_ocp(problem)
    assert solution.certificate.verified
    assert (kinds(solution, "E")[0], kinds(solution, "F")[-1]) == ("lower", "lower")


def test_a_small_control_that_meets_its_limit_only_at_the_end_is_interior():
    problem = fishery({"x": ("-E", 1)}, None, minimize="x + 10000*E^2", discount=0)
    solution = ho.solve_ocp(problem)
    assert (solution.certificate.verified, kinds(solution)) == (True, ["interior"])
    assert solution.controls["E"](5) == pytest.approx(15 / 20000)


def test_a_stock_that_grows_slower_than_the_discount_is_fished_out():
    solution = ho.solve_ocp(fishery({"x": ("0.04*x*(1 - x/10) - E*x", 8)}, "E*x", discount=0.1, horizon=math.inf))
    assert (solution.certificate.verified, kinds(solution)) == (True, ["upper", "indifferent"])


def test_a_closed_season_is_the_same_as_a_limit_or_in_the_catch():
    season = {"definitions": {"open": "mod(t, 1) >= 0.25"}, "horizon": 4}
    as_limit = fishery({"x": ("x*(1 - x/10) - E*x", 2)}, constraints={"path": ["E <= 2*open"]}, **season)
    in_catch = fishery({"x": ("x*(1 - x/10) - open*E*x", 2)}, "(x - 1)*open*E", **season)
    one, other = ho.solve_ocp(as_limit), ho.solve_ocp(in_catch)
    assert one.certificate.verified and other.certificate.verified
    assert one.objective == pytest.approx(other.objective, rel=1e-9)
    assert other.controls["E"]([3.1, 3.3]).tolist() == pytest.approx([0, one.controls["E"](3.3)])


def test_no_effort_is_spent_in_any_closed_season():
    season = {"definitions": {"open": "mod(t, 1) >= 0.25"}, "horizon": 10}
    problem = fishery(
        {"x": ("0.6*x*(1 - x/9) - open*E*x", 2.5)}, "(x - 1.95)*open*E", {"E": ho.Control(0, 0.8)}, **season
    )
    solution = ho.solve_ocp(problem)
    assert solution.certificate.verified
    assert solution.controls["E"]([year + 0.1 for year in range(10)]) == pytest.approx(0, abs=1e-12)


def test_a_floor_that_is_met_only_at_the_end_acts_as_a_final_condition():
    def solved_with(**limit):
        stock = {"x": ho.State("0.3*x*(1 - x/25) - E", 7, **limit)}
        return ho.solve_ocp(fishery(stock, "(14 - 2.5*E)*E", {"E": ho.Control(0)}, horizon=30))

    floor, final = solved_with(min=0), solved_with(final_min=0)
    assert (floor.certificate.verified, kinds(floor)) == (True, ["interior"])
    assert floor.costates["x"](0) == pytest.approx(final.costates["x"](0))


def test_a_catch_with_falling_returns_to_effort_starts_with_a_moratorium():
    problem = fishery({"x": ("0.84*x*(1 - x^2) - E^0.6*x", 0.26)}, "E^0.6*x - 0.29*E", discount=0)
    solution = ho.solve_ocp(problem)
    assert (solution.certificate.verified, kinds(solution)[:2]) == (True, ["lower", "interior"])
    assert solution.costates["x"](switches(solution)[0]) == pytest.approx(1, abs=1e-7)


def test_a_stock_that_never_matters_has_no_shadow_price():
    solution = ho.solve_ocp(fishery({"x": ("1.4*x*(1 - x/10) - E", 4)}, "10/3*E - 1.93*E^2", discount=0))
    assert solution.certificate.verified
    assert (solution.controls["E"](5), solution.costates["x"](5)) == pytest.approx((10 / 3 / 3.86, 0), abs=1e-9)


def test_a_cap_is_held_through_another_state_while_the_control_that_grips_it_is_at_its_limit():
    solution = ho.solve_ocp(
        ho.Problem(
            states={"x": ho.State("0.5*x*(1 - x) + 0.3*J - E*x", 0.2, max=0.55), "J": ho.State("s - 0.8*J", 0)},
            controls={"E": ho.Control(0, 0.35), "s": ho.Control(0, 1)},
            maximize="E*x - 0.06*s",
            discount=0.05,
            horizon=25,
        )
    )
    assert solution.certificate.verified
    assert (kinds(solution), kinds(solution, "s")) == (["upper"], ["upper", "lower", "boundary", "lower"])
    assert solution.controls["s"](10) == pytest.approx(0.8 / 0.3 * 0.55 * (0.35 - 0.5 * 0.45), rel=1e-8)
    assert solution.costates["x"](10) == pytest.approx(0.06 * (0.05 + 0.8) / 0.3, rel=1e-8)


@pytest.mark.parametrize("method", ["collocation", "sweep"])
def test_a_control_in_no_rate_is_not_indifferent_at_its_optimum(method):
    problem = fishery({"x": ("-0.1*x", 1)}, "2*E*(0.5 + x) - E^2", horizon=5)
    solution = ho.solve_ocp(problem, method)
    assert kinds(solution) == ["interior"]
    assert solution.controls["E"](2.0) == pytest.approx(0.5 + math.exp(-0.2), rel=1e-2)


@pytest.mark.slow
def test_a_single_arc_on_which_newton_fails_at_first_is_still_solved():
    solution = ho.solve_ocp(ho.load("lake").replace(horizon=40))
    assert solution.objective == pytest.approx(earned(solution.problem, solution), rel=1e-6)
    assert solution.states["x"](20) == pytest.approx(0.48711, abs=1e-5)  # the lake is kept clear
