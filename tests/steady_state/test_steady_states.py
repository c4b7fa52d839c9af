import math

import pytest
from support import COST, DELTA, GOLDEN_STOCK, K, R, fishery, reference_problem, schaefer, solved

import harvestocp as ho

LOGISTIC = {"x": ("x*(1 - x/10) - E*x", 8)}
UNLIMITED = {"E": ho.Control(0, default=1)}
TWO_FLEETS = {"E": ho.Control(0, 2), "F": ho.Control(0, 2)}


def stocks(points):
    return [own and own.state["x"] for own in (points.msy, points.mey, points.open_access)]


@pytest.mark.parametrize("unit", [1, 1e9, 1e-9])
def test_the_schaefer_points_in_any_unit(unit):
    points = ho.reference_points(schaefer(x={"initial": 70 * unit}).with_parameters(K=K * unit, c=COST * unit))
    assert stocks(points) == pytest.approx([unit * K / 2, unit * (K + COST) / 2, unit * COST], rel=1e-10)
    assert (points.msy.harvest, points.msy.controls["E"]) == pytest.approx((unit * R * K / 4, R / 2), rel=1e-10)
    assert points.mey.profit == pytest.approx(unit * R * (K - COST) ** 2 / (4 * K), rel=1e-10)
    assert points.open_access.profit == 0


@pytest.mark.slow
def test_gompertz_growth_and_a_maximum_on_a_kink():
    assert ho.reference_points(fishery({"x": ("0.5*x*log(100/x) - E*x", 50)})).msy.state["x"] == pytest.approx(
        100 / math.e
    )
    hockey_stick = fishery({"x": ("min(2*x, 6) - x - E*x", 4)})
    assert stocks(ho.reference_points(hockey_stick)) == pytest.approx([3, 3, 1], rel=1e-8)
    steady = ho.optimal_steady_state(hockey_stick)
    assert (steady.state["x"], steady.controls["E"], steady.costates["x"]) == pytest.approx((3, 1, 2 / 3), rel=1e-8)


def test_open_access_takes_average_profit_not_marginal_to_zero():
    point = ho.reference_points(ho.load("reef_fish")).open_access
    assert 2.7 * point.harvest == pytest.approx(153 * point.controls["E"], rel=1e-10)


def test_only_the_cheaper_of_two_fleets_stays():
    problem = fishery(
        {"x": ("x*(1 - x/10) - E*x - 2*F*x", 8)}, "(x - 2)*E + (2*x - 5)*F", TWO_FLEETS, harvest="(E + 2*F)*x"
    )
    points = ho.reference_points(problem)
    assert points.open_access.controls == pytest.approx({"E": 0.8, "F": 0})
    assert points.mey.controls == pytest.approx({"E": 0.4, "F": 0})
    assert "Other mixes" in points.msy.notes[0]
    assert ho.reference_points(problem, "F", {"E": 0}).open_access.state["x"] == pytest.approx(2.5)


def test_fleets_that_share_a_market_each_break_even():
    profit = "(3 - 0.4*(E + F)*x)*(E + F)*x - 4*E - 2*F - 5*F^2"
    point = ho.reference_points(
        fishery({"x": ("x*(1 - x/10 - E - F)", 8)}, profit, TWO_FLEETS, harvest="(E + F)*x")
    ).open_access
    revenue = (3 - 0.4 * point.harvest) * point.state["x"]
    assert (revenue, point.controls["F"]) == pytest.approx((4, 0.4))


def test_a_predator_may_be_absent_only_if_the_efforts_keep_it_out():
    assert ho.reference_points(ho.load("prey_harvest")).msy.state["y"] > 0
    msy = ho.reference_points(ho.load("two_efforts")).msy
    assert (msy.harvest, msy.state["y"]) == pytest.approx((7 * 50 / 4, 0))
    assert msy.controls["E2"] == pytest.approx((12 * 25 / 70 - 1.5) / 0.37)
    assert ho.reference_points(ho.load("two_efforts_extinction")).msy.controls["E2"] == 0


@pytest.mark.parametrize(
    ("problem", "key", "reason"),
    [
        (fishery(LOGISTIC, "(x - 20)*E"), "mey", "pays at no steady state"),
        (fishery(LOGISTIC, "(x - 20)*E"), "open_access", "zero profit"),
        (fishery(LOGISTIC, harvest=None), "msy", "Add harvest"),
        (fishery({"x": ("0.5*x - E*x", 8)}), "msy", "keeps rising"),
        (fishery({"x": ("3 - 0.5*x - E*x", 8)}, controls=UNLIMITED), "msy", "ris"),
    ],
)
def test_a_point_that_does_not_exist_is_none_with_the_reason(problem, key, reason):
    points = ho.reference_points(problem)
    assert getattr(points, key) is None
    assert reason in points.reasons[key]
    assert points.reasons[key][:20] in " ".join(str(points).split())


def test_limits_that_hold_a_point_back_or_that_it_breaks_are_noted():
    points = ho.reference_points(schaefer(x={"min": 20}, E={"max": 0.3}))
    assert points.msy.controls["E"] == 0.3
    assert points.msy.notes == ("E is at its limit of 0.3, which holds this point back.",)
    assert "outside the limits" in points.open_access.notes[0]
    assert points.open_access.notes[1] == "It breaks x >= 20."


@pytest.mark.parametrize("floor", [{"x": {"min": 55}}, {"constraints": {"path": ["x >= 55"]}}])
def test_msy_and_mey_keep_to_a_floor_however_it_is_stated(floor):
    points = ho.reference_points(schaefer(**floor))
    assert stocks(points) == pytest.approx([55, 55, COST])
    assert points.msy.notes == points.mey.notes == ("x >= 55 binds.",)


def test_under_a_cap_on_the_catch_the_larger_stock_is_the_cheaper():
    points = ho.reference_points(schaefer(constraints={"path": ["E*x <= 10"]}))
    assert stocks(points)[:2] == pytest.approx([K / 2 * (1 + math.sqrt(1 - 40 / (R * K)))] * 2)


def test_constraints_that_no_steady_state_meets():
    points = ho.reference_points(schaefer(constraints={"path": ["E*x >= 20"]}))
    assert points.msy is points.mey is None
    assert "keeps to the limits and constraints" in points.reasons["mey"]


@pytest.mark.parametrize("most", [2, None])
def test_effort_needs_a_fleet_that_is_paid_for(most):
    rates = {"x": ("x*(1 - x) - E*x", 1), "K": ("I - 0.1*K", 0.05)}
    controls = {"E": ho.Control(0, most), "I": ho.Control(0, most)}
    points = ho.reference_points(fishery(rates, "(x - 0.15)*E - 0.8*I", controls, constraints={"path": ["E <= K"]}))
    fleet = (1 - 0.15 - 0.8 * 0.1) / 2
    assert {**points.mey.state, **points.mey.controls} == pytest.approx(
        {"x": 1 - fleet, "K": fleet, "E": fleet, "I": fleet / 10}
    )
    assert points.msy.state == pytest.approx({"x": 0.5, "K": 0.5})
    assert "not free to enter" in points.reasons["open_access"]


@pytest.mark.parametrize(
    ("rate", "controls", "still"),
    [
        ("v", {"v": ho.Control(-0.1, 0.1)}, {"v": 0}),
        ("(v - 0.03)*E", {"v": ho.Control(0, 0.1, default=0.1)}, {"v": 0.03}),
        ("v - w", {"v": ho.Control(0, 0.1), "w": ho.Control(0, 0.1)}, {"v": 0, "w": 0}),
    ],
)
def test_a_fleet_that_is_only_steered_is_the_effort(rate, controls, still):
    points = ho.reference_points(
        fishery({"x": ("0.6*x*(1 - x/100) - E*x", 25), "E": (rate, 0.5)}, "(x - 15)*E", controls)
    )
    assert (points.effort, points.msy.controls) == (("E",), pytest.approx(still))
    assert (points.msy.harvest, *stocks(points)) == pytest.approx((15, 50, 57.5, 15))


def test_msy_is_found_where_no_sampled_effort_has_a_steady_state():
    points = ho.reference_points(reference_problem("slow_fleet"), "v")
    assert (points.msy.harvest, points.mey.state["x"]) == pytest.approx((15, 57.5))
    assert "make that the effort" in points.reasons["open_access"]


def test_a_cost_is_called_one_and_verbs_agree():
    points = ho.reference_points(reference_problem("vaccination"))
    assert points.mey.notes == ("Here S, E and I have died out.",)
    assert "  cost " in str(points) and "profit" in points.table()


def test_an_unknown_effort_is_named():
    with pytest.raises(ho.ModelError, match="Did you mean 'E'"):
        ho.reference_points(schaefer(), "e")


def test_the_golden_rule_and_its_shadow_price():
    steady = ho.optimal_steady_state(schaefer())
    assert (steady.state["x"], steady.costates["x"]) == pytest.approx(
        (GOLDEN_STOCK, 1 - COST / GOLDEN_STOCK), rel=1e-12
    )
    assert ho.optimal_steady_state(schaefer(discount=0)).state["x"] == pytest.approx((K + COST) / 2)
    as_cost = ho.optimal_steady_state(schaefer(minimize="(c - x)*E"))
    assert (as_cost.profit, as_cost.costates["x"]) == pytest.approx((-steady.profit, -steady.costates["x"]))


def test_the_golden_rule_at_a_limit():
    capped = ho.optimal_steady_state(schaefer(E={"max": 0.2, "default": 0}))
    assert (capped.controls["E"], capped.costates["x"]) == pytest.approx((0.2, 0.2 / (DELTA + R - 0.2)))
    assert ho.optimal_steady_state(ho.load("stock_floor")).state["x"] == pytest.approx(55)
    assert ho.optimal_steady_state(fishery(LOGISTIC, "(x - 20)*E")).controls["E"] == 0


@pytest.mark.slow
def test_a_stock_that_grows_slower_than_the_discount_is_used_up():
    slow = fishery({"x": ho.State("0.03*x*(1 - x/10) - E", 8, min=0)}, "E")
    assert ho.optimal_steady_state(slow).state["x"] == 0
    with pytest.raises(ho.SolveError, match="no steady state meets"):
        ho.optimal_steady_state(fishery({"x": ("0.5*x - E*x", 8)}))


@pytest.mark.parametrize(("start", "survives"), [(0.8, True), (0.1, False)])
def test_of_several_golden_rules_the_start_picks_one(start, survives):
    steady = ho.optimal_steady_state(fishery({"x": ("x*(1 - x)*(x - 0.3) - E*x", start)}, "(x - 0.2)*E"))
    assert (steady.state["x"] > 0.5) == survives
    assert "Others that meet the conditions" in steady.notes[-1]


def test_the_golden_rule_is_where_an_endless_solution_comes_to_rest():
    steady, solution = ho.optimal_steady_state(ho.load("reef_fish")), solved("reef_fish")
    assert steady.state["x"] == pytest.approx(solution.states["x"](1e4), rel=1e-8)
    assert steady.costates["x"] == pytest.approx(solution.costates["x"](1e4), rel=1e-8)


@pytest.mark.parametrize("most", [1, 5, None])
def test_the_golden_rule_of_a_fished_predator_does_not_depend_on_an_idle_limit(most):
    rates = {"x": ("x*(1 - x - y)", 0.8), "y": ("y*(x - 0.2 - E)", 0.2)}
    steady = ho.optimal_steady_state(fishery(rates, "(y - 0.1)*E", {"E": ho.Control(0, most)}))
    assert steady.state == pytest.approx({"x": 0.5551328, "y": 0.4448672})
    assert steady.costates == pytest.approx({"x": 0.5699034, "y": 1 - 0.1 / 0.4448672})


@pytest.mark.slow
def test_a_species_that_starts_at_zero_never_arrives():
    problem = fishery({"x": ("x*(1 - x - y - E)", 0.9), "y": ("y*(x - 0.2)", 0)}, "(x - 0.1)*E", horizon=100)
    steady, stock = ho.optimal_steady_state(problem), (1.05 + math.sqrt(1.05**2 + 0.04)) / 4
    assert (steady.state, steady.costates["y"]) == ({"x": pytest.approx(stock), "y": 0}, -math.inf)
    assert ho.solve_ocp(problem).states["x"](50) == pytest.approx(stock)


def test_a_fixed_cost_is_no_part_of_open_access():
    point = ho.reference_points(schaefer(maximize="(x - c)*E - 3")).open_access
    assert (point.state["x"], point.profit) == pytest.approx((COST, -3))
    assert "does not depend on effort" in point.notes[0]


def test_a_steady_state_that_cycles_would_beat_says_so():
    rates = {"a": ("1 - (1.8 + 0.05*E)*a", 1), "b": ("a - (1.2 + 0.5*E)*b", 1), "c": ("b - (1.2 + E)*c", 1)}
    rates["x"] = ("c - (0.2 + E)*x", 1)
    aged = fishery(rates, "(0.55*b + 2.8*c + 6.5*x - 0.5)*E", {"E": ho.Control(0, 3)})
    assert "Cycles" in " ".join(ho.optimal_steady_state(aged).notes)
    assert ho.optimal_steady_state(ho.load("prey_harvest")).notes == ()


def test_open_access_says_when_a_taxed_fleet_would_not_rest_there():
    problem = ho.load("landing_tax")
    taxed, untaxed = (ho.reference_points(problem, controls={"tau": own}).open_access for own in (0.5, 0))
    assert taxed.state == pytest.approx(untaxed.state)
    assert "E does not rest here" in taxed.notes[-1] and not untaxed.notes


def test_msy_keeps_no_idle_fleet():
    states = {"x": ("0.8*x*(1 - x/100) - E*x", 70), "F": ho.State("I", 0.1, min=0)}
    controls = {"E": ho.Control(0, 2), "I": ho.Control(-1, 1)}
    problem = fishery(states, "(x - 20)*E - 10*F - I^2", controls, constraints={"path": ["E <= F"]})
    assert ho.reference_points(problem).msy.state == pytest.approx({"x": 50, "F": 0.4}, rel=1e-4)
