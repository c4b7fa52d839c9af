"""Problems whose arcs a direct solution does not show: jumps in the costates, leaps, and thin layers."""

import math

import numpy as np
import pytest
from scipy.optimize import brentq, minimize_scalar
from support import COST, DELTA, K, R, earned, fishery, kinds, logistic_time, schaefer, solved, switches

import harvestocp as ho


def verified(problem):
    solution = ho.solve_ocp(problem)
    assert solution.certificate.verified, solution.certificate.reason
    assert ho.verify(solution).verified, ho.verify(solution).reason
    return solution


def test_the_costate_jumps_at_both_ends_of_a_limit_of_order_two():
    solution = solved("bryson_denham")
    assert solution.costates["x1"]([0.1, 0.5, 0.9]) == pytest.approx([18, 0, -18], abs=1e-6)
    assert ho.verify(solution).verified


def test_a_limit_of_order_two_may_be_touched_at_one_moment():
    states = {"x": ho.State("v", 0, max="top", final=0), "v": ho.State("u", 1, final=-1)}
    solution = verified(
        ho.Problem(parameters={"top": 0.2}, states=states, controls={"u": ho.Control()}, minimize="u^2/2", horizon=1)
    )
    # Bryson & Ho 1975, section 3.11
    assert solution.objective == pytest.approx(2 + 6 * (1 - 4 * 0.2) ** 2, rel=1e-10)
    assert solution.costates["x"]([0.499, 0.501]) == pytest.approx([4.8, -4.8], rel=1e-8)
    assert solution.sensitivities["top"] == pytest.approx(-9.6, rel=1e-7)


def test_a_floor_for_some_years_makes_the_price_jump_at_its_dates():
    solution = verified(schaefer(constraints={"path": ["x >= 60*(t > 5)*(t < 10)"]}))
    assert kinds(solution) == ["upper", "singular", "lower", "boundary", "upper", "singular", "upper"]
    golden = solution.states["x"](2)
    wanted = [5 - logistic_time(golden, 60, 0), 5, 10, 10 + logistic_time(60, golden, 1)]
    assert switches(solution)[1:5] == pytest.approx(wanted, abs=1e-8)
    assert solution.costates["x"](7) == pytest.approx(1 - COST / 60, rel=1e-8)


@pytest.mark.slow
def test_a_cap_is_held_until_the_control_that_holds_it_has_faded_to_nothing():
    states = {"S": ho.State("-2*(1 - u)*S*I", 0.99), "I": ho.State("2*(1 - u)*S*I - I/2", 0.01, max=0.03)}
    solution = verified(ho.Problem(states=states, controls={"u": ho.Control(0, 0.9)}, minimize="u", horizon=80))
    assert kinds(solution, "u") == ["lower", "boundary", "lower"]
    entry, leaving = switches(solution, "u")
    first = brentq(lambda s: s + 0.03 - math.log(s / 0.99) / 4 - 1, 0.5, 0.99, xtol=1e-14)
    assert leaving - entry == pytest.approx((first - 0.25) / 0.015, rel=1e-8)


def test_a_control_in_which_the_hamiltonian_is_convex_leaps_at_the_best_time():
    solution = verified(schaefer(x={"initial": 15}, E={"max": 0.2, "default": 0.1}, maximize="(x - c)*E + 20*E^2"))
    assert kinds(solution) == ["lower", "upper"]

    def loss(opening):
        nodes, weights = np.polynomial.legendre.leggauss(40)
        t, start = (20 - opening) * (nodes + 1) / 2, K / (1 + (K / 15 - 1) * math.exp(-R * opening))
        level = K * (R - 0.2) / R
        x = level / (1 + (level / start - 1) * np.exp((0.2 - R) * t))
        return -(20 - opening) / 2 * weights @ (((x - COST) * 0.2 + 0.8) * np.exp(-DELTA * (opening + t)))

    best = minimize_scalar(loss, bounds=(0, 5), options={"xatol": 1e-9})
    assert (switches(solution)[0], solution.objective) == pytest.approx((best.x, -best.fun), rel=1e-6)


def test_effort_may_grow_without_limit_at_the_last_instant():
    # Eating a cake evenly takes an effort of 1/(1 - t).
    cake = fishery({"x": ("-E*x", 2)}, "log(E*x)", {"E": ho.Control(0)}, horizon=1, discount=0)
    solution = verified(cake)
    assert (kinds(solution), solution.objective) == (["interior"], pytest.approx(math.log(2), rel=1e-8))
    assert solution.controls["E"]([0, 0.5, 0.9999]) == pytest.approx([1, 2, 1e4], rel=1e-4)
    assert "without limit at the last instant" in solution.notes[0]


def test_a_singular_arc_ends_in_no_fishing_as_the_profit_vanishes():
    solution = verified(schaefer(maximize="((1 - t/25)*x - c)*E", horizon=30))
    assert kinds(solution) == ["upper", "singular", "lower"]
    leaving = switches(solution)[1]
    assert (1 - leaving / 25) * solution.states["x"](leaving) == pytest.approx(COST, rel=1e-8)


def test_a_very_long_horizon_has_its_thin_layers():
    states = {"x": ho.State("u - x", 1.5, final=1)}
    solution = verified(ho.Problem(states=states, controls={"u": ho.Control()}, minimize="(x^2 + u^2)/2", horizon=1e5))
    root = math.sqrt(2)
    assert solution.objective == pytest.approx((root - 1) * 1.5**2 / 2 + (root + 1) / 2, rel=1e-9)
    assert solution.states["x"]([1, 1e5 - 1]) == pytest.approx(np.array([1.5, 1]) * math.exp(-root), rel=1e-7)


@pytest.mark.slow
def test_a_predator_prey_cycle_has_its_short_singular_arcs():
    rates = {"x": ("x*(1 - x/5) - x*y/(1 + x) - E*x", 2), "y": ("y*(x/(1 + x) - 0.5)", 1)}
    solution = verified(problem := fishery(rates, controls={"E": ho.Control(0, 0.3)}, horizon=60))
    assert kinds(solution).count("singular") == 3
    assert earned(problem, solution) == pytest.approx(solution.objective, rel=1e-8)


@pytest.mark.slow
def test_a_short_singular_arc_in_every_year_is_not_taken_for_a_short_bang():
    rates = {
        "x": ("0.411*(1 + 0.437*sin(2*pi*t + 1.64))*x*(1 - (x/137)^2) - E*x - 0.146316*x*y/106.038", 103.983),
        "y": ("0.367*y*(1 - y/106.038 - 0.314*x/137) - 0.139*E*y", 36.305),
    }
    profit, effort = "(0.787*x + 0.045314*y - 31.375329)*E", {"E": ho.Control(0, 0.62883)}
    solution = verified(problem := fishery(rates, profit, effort, discount=0.12, horizon=10.7))
    assert solution.objective > 54.05054  # what a direct solve on 800 intervals earns
    assert earned(problem, solution) == pytest.approx(solution.objective, rel=1e-8)
