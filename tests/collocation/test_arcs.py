"""Arc structures that the references do not cover, against closed forms."""

import math

import numpy as np
import pytest
from support import (
    COST,
    GOLDEN_STOCK,
    K,
    R,
    earned,
    kinds,
    logistic_time,
    reference_problem,
    schaefer,
    solved,
    switches,
)

import harvestocp as ho
from harvestocp.collocation.arcs.structure_search import StructureSearch
from harvestocp.collocation.extremals.extremal import Extremal
from harvestocp.numerics.clock import Clock
from harvestocp.structure.arc_structure import FREE, LOWER, UPPER, ArcStructure, Event


def verified(problem):
    solution = ho.solve_ocp(problem)
    assert solution.certificate.verified, solution.certificate
    return solution


@pytest.mark.parametrize(
    ("start", "effort", "kind"), [(5, 0, "lower"), (47.2, 0, "lower"), (47.25, 1, "upper"), (200, 1, "upper")]
)
def test_the_stock_approaches_its_optimum_as_fast_as_it_can(start, effort, kind):
    solution = verified(schaefer(x={"initial": start}))
    assert kinds(solution) == [kind, "singular", "upper"]
    assert switches(solution)[0] == pytest.approx(logistic_time(start, GOLDEN_STOCK, effort), abs=1e-9)


def test_a_start_and_an_end_on_the_singular_arc_need_no_bang():
    assert kinds(verified(schaefer(x={"initial": GOLDEN_STOCK, "final": GOLDEN_STOCK}))) == ["singular"]


@pytest.mark.parametrize("limit", [100, 1e4, 1e6])
def test_a_huge_limit_gives_arcs_shorter_than_any_interval(limit):
    solution = verified(schaefer(E={"max": limit}))
    assert kinds(solution) == ["upper", "singular", "upper"]
    assert switches(solution)[0] == pytest.approx(logistic_time(70, GOLDEN_STOCK, limit), rel=1e-7)


def test_a_final_target_is_reached_by_resting_the_stock():
    solution = verified(schaefer(x={"final": 60}))
    assert kinds(solution) == ["upper", "singular", "lower"]
    assert switches(solution)[1] == pytest.approx(20 - logistic_time(GOLDEN_STOCK, 60, 0), abs=1e-8)


def test_a_start_on_the_floor_stays_there():
    solution = verified(schaefer(x={"initial": 55, "min": 55}))
    assert kinds(solution) == ["boundary"]
    assert solution.controls["E"](7) == pytest.approx(R * (1 - 55 / K))
    assert solution.costates["x"](7) == pytest.approx(1 - COST / 55)


def test_a_floor_is_met_smoothly_when_effort_has_a_rising_cost():
    solution = verified(schaefer(x={"min": 55}, maximize="(x - c)*E - 20*E^2"))
    assert kinds(solution) == ["interior", "boundary"]
    assert solution.controls["E"](switches(solution)[0] - 1e-7) == pytest.approx(R * (1 - 55 / K), abs=1e-6)


def test_a_quota_holds_the_catch():
    solution = verified(schaefer(constraints={"path": ["E*x <= 25"]}))
    assert kinds(solution) == ["boundary", "singular", "boundary"]
    assert solution.controls["E"](0.3) * solution.states["x"](0.3) == pytest.approx(25)
    assert solution.states["x"](10) == pytest.approx(GOLDEN_STOCK)


def test_an_integral_constraint_binds_only_if_it_must():
    loose, tight = (verified(schaefer(constraints={"integral": [f"E <= {budget}"]})) for budget in (40, 4))
    assert switches(loose) == pytest.approx(switches(solved("schaefer")), abs=1e-8)
    times = np.linspace(0, 20, 400_001)
    assert tight.controls["E"](times).mean() * 20 == pytest.approx(4, abs=1e-3)


def test_the_fastest_rebuilding_closes_the_fishery():
    solution = verified(schaefer(x={"initial": 10, "final": 60}, minimize=1, discount=0, horizon="free"))
    assert solution.horizon == pytest.approx(logistic_time(10, 60, 0), abs=1e-9)


def test_a_free_horizon_stops_at_its_limit():
    assert verified(schaefer(horizon=(5, 15))).horizon == 15


def test_hotellings_mine_runs_out_just_as_the_price_chokes_demand():
    mine = ho.Problem(
        states={"x": ho.State("-q", 100, final=0)},
        controls={"q": ho.Control(0)},
        maximize="10*q - q^2/2",
        discount=0.05,
        horizon="free",
    )
    solution = verified(mine)
    end = solution.horizon
    assert 10 * (end - (1 - math.exp(-0.05 * end)) / 0.05) == pytest.approx(100, rel=1e-6)


def test_a_closed_season_is_the_same_as_a_factor_or_as_a_constraint():
    factor = verified(
        schaefer(
            x={"rate": "r*x*(1 - x/K) - open*E*x"},
            definitions={"open": "mod(t, 1) < 0.7"},
            maximize="(open*x - c)*E",
            horizon=3,
        )
    )
    constraint = verified(schaefer(constraints={"path": ["E <= (mod(t, 1) < 0.7)"]}, horizon=3))
    assert switches(factor) == pytest.approx(switches(constraint), abs=1e-8)
    closures = [(arc.start, arc.end) for arc in factor.arcs["E"] if arc.kind == "lower"]
    assert np.array(closures) == pytest.approx(np.array([(0.7, 1), (1.7, 2), (2.7, 3)]))


def test_a_kink_in_the_control_reports_the_unsmoothed_objective():
    fuel = ho.Problem(
        states={"x": ho.State("v", 1, final=0), "v": ho.State("u", 0, final=0)},
        controls={"u": ho.Control(-1, 1)},
        minimize="abs(u)",
        horizon=3,
    )
    assert ho.solve_ocp(fuel).objective == pytest.approx(3 - math.sqrt(5), rel=2e-5)


def test_doing_nothing_is_verified_when_fishing_never_pays():
    solution = verified(schaefer().with_parameters(c=100))
    assert (kinds(solution), solution.objective) == (["lower"], 0)


def test_a_stock_that_dies_out_keeps_a_true_shadow_price():
    # With no fishing on it, one more of the vanishing predator eats prey at b x/D until it and its young are gone.
    solution = solved("two_efforts_extinction")
    x, price = solution.states["x"](6), solution.costates["x"](6)
    assert solution.states["y"](6) < 1e-4
    assert solution.costates["y"](6) == pytest.approx(-price * 10 * x / 70 / (0.05 + 7.5 - 12 * x / 70), rel=1e-3)


def test_a_long_horizon_keeps_its_late_arcs_although_they_are_discounted_away():
    solution = verified(schaefer(horizon=2000))
    assert 2000 - switches(solution)[1] == pytest.approx(20 - 18.98657331, abs=1e-7)


def test_the_direct_solution_is_returned_unverified_when_the_exact_solve_is_off():
    solution = ho.solve_ocp(schaefer(), ho.Collocation(exact=False))
    assert "turned off" in solution.certificate.reason
    assert kinds(solution) == ["upper", "singular", "upper"]
    assert solution.objective == pytest.approx(128.87215279, rel=1e-6)
    assert earned(solution.problem, solution) == pytest.approx(solution.objective, rel=1e-9)


@pytest.mark.parametrize(
    "events",
    [
        # The arc that is put in first shrinks to nothing, and rounding decides on which side of zero.
        *(
            pytest.param([(time, FREE), (143.5, LOWER), (147.9, UPPER)], id=f"missing arc at {time}")
            for time in (0.68, 0.7)
        ),
        pytest.param(
            [(0.69, LOWER), (0.92, FREE), (143.5, LOWER), (147.9, UPPER), (149, LOWER), (149.02, UPPER)],
            id="spurious arc",
        ),
    ],
)
def test_a_wrong_structure_is_repaired(events):
    optimum = ho.solve_ocp(reference_problem("warming"), ho.Collocation(starts=1))._restart
    wrong = ArcStructure.of(np.array([UPPER]), [Event(time, {0: mode}) for time, mode in events], 150.0).but(
        binding=(0,)
    )
    repaired = StructureSearch(optimum.model, Clock()).run([Extremal(wrong, optimum.trajectory)])
    assert [arc.start for arc in repaired.arcs[0][1:]] == pytest.approx(
        [0.68973014, 0.92041573, 143.5149475, 147.93116699], abs=1e-6
    )


def test_a_stock_that_is_mined_quickly_and_then_left_has_an_exact_switch():
    problem = ho.Problem(
        states={"x": ho.State("0.181*x*(x/0.265 - 1)*(1 - x) - u*x", 0.4114)},
        controls={"u": ho.Control(0, 2)},
        maximize="u*x - 1.477*(u*x)^2 - 0.024*u",
        discount=0.126,
        horizon=46,
    )
    solution = ho.solve_ocp(problem)
    assert solution.certificate.verified
    fishing, _ = solution.arcs["u"]
    # What is left is worth nothing, so fishing stops where a catch just covers its cost.
    assert solution.states["x"](fishing.end) == pytest.approx(0.024, rel=1e-7)


@pytest.mark.parametrize("price", [1.3727, 1.3818])
def test_a_singular_effort_that_would_dip_below_zero_rests_until_just_after_the_other_fleet_starts(price):
    solution = ho.solve_ocp(ho.load("two_efforts").with_parameters(p2=price), ho.Collocation(starts=1))
    prey, predator = solution.controls
    assert solution.certificate.verified
    assert kinds(solution, prey) == ["upper", "singular", "lower", "singular", "upper"]
    assert switches(solution, prey)[1] < switches(solution, predator)[0] < switches(solution, prey)[2]


@pytest.mark.parametrize("gap", [-1e-2, -1e-5, 1e-5, 1e-2])
def test_a_start_a_hair_from_the_golden_stock_gets_its_short_bang(gap):
    solution = ho.solve_ocp(schaefer(x={"initial": GOLDEN_STOCK + gap}), ho.Collocation(starts=1))
    assert kinds(solution) == ["upper" if gap > 0 else "lower", "singular", "upper"]
    assert switches(solution)[0] == pytest.approx(logistic_time(GOLDEN_STOCK + gap, GOLDEN_STOCK, gap > 0), rel=1e-3)
