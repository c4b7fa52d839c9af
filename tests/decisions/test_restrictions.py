"""Controls with steps or levels, against closed forms and enumeration."""

import dataclasses
import itertools
import json
import math

import numpy as np
import pytest
from scipy.optimize import minimize
from support import COST, DELTA, K, R, kinds, reference_problem, schaefer, solved, switches

import harvestocp as ho

OPEN_OR_CLOSED = {"min": None, "max": None, "default": None, "levels": (0, 1)}


def decaying(payoff, **control):
    """Whatever the policy, the price of x is 1 - exp(t - 4)."""
    return ho.Problem(
        states={"x": ho.State("u - x", 1)}, controls={"u": ho.Control(**control)}, maximize=payoff, horizon=4
    )


def by_years(efforts, x=70.0):
    """What the Schaefer stock earns under an effort for each year, in closed form and by Gauss's rule."""
    nodes, weights = np.polynomial.legendre.leggauss(20)
    total = 0.0
    for year, effort in enumerate(efforts):
        times, level = np.append((nodes + 1) / 2, 1), K * (1 - effort / R)
        path = level / (1 + (level / x - 1) * np.exp((effort - R) * times))
        total, x = total + weights @ (np.exp(-DELTA * (year + times)) * (path - COST) * effort)[:-1] / 2, path[-1]
    return total


def failures(solution, problem):
    return {
        check.name for check in ho.verify(dataclasses.replace(solution, problem=problem)).checks if not check.passed
    }


def test_each_period_takes_the_mean_of_the_price():
    solution = ho.solve_ocp(decaying("x - u^2/2", step=1.5))
    edges = np.array([0, 1.5, 3, 4])
    assert solution.controls["u"](edges[:-1]) == pytest.approx(
        1 - np.diff(np.exp(edges - 4)) / np.diff(edges), rel=1e-9
    )
    assert solution.costates["x"]([0, 2]) == pytest.approx(1 - np.exp([-4, -2]), rel=1e-8)
    assert solution.certificate.verified and "periods" in {check.name for check in solution.certificate.checks}


def test_the_cost_of_a_step_is_printed():
    solution = solved("yearly_effort")
    assert solution.unrestricted_objective == pytest.approx(solved("schaefer").objective, rel=1e-9)
    assert solution.objective == pytest.approx(by_years(solution.controls["E"](np.arange(20))), rel=1e-10)
    assert "The restrictions on E cost 0.3531, or 0.274%" in str(solution)


@pytest.mark.slow
def test_the_cost_is_not_made_up_where_there_is_no_free_optimum():
    solution = ho.solve_ocp(schaefer({"rate": "r*x*(1 - x/K) - E"}, {"max": None, "step": 1}, maximize="(p - c/x)*E"))
    assert solution.certificate.verified and solution.unrestricted_objective is None
    assert "cannot be told" in solution.notes[0] and "impulse" in solution.notes[0]


def test_a_cap_on_the_change_has_a_price():
    problem = reference_problem("gradual_rebuilding")
    capped = dataclasses.replace(problem.controls["E"], max_change="cap", step="length")
    problem = problem.replace(controls={"E": capped}, parameters={**problem.parameters, "cap": 0.1, "length": 1})
    solution = ho.solve_ocp(problem)
    up, down = (
        ho.solve_ocp(problem.with_parameters(cap=0.1 + step), guess=solution).objective for step in (1e-5, -1e-5)
    )
    assert solution.sensitivities["cap"] == pytest.approx((up - down) / 2e-5, rel=1e-6)
    assert math.isnan(solution.sensitivities["length"])


def test_a_floor_holds_between_the_ends_of_periods():
    solution = ho.solve_ocp(
        schaefer({"min": 48, "rate": "r*(1 + 0.5*sin(2*pi*t))*x*(1 - x/K) - E*x"}, {"step": 1}, horizon=4)
    )
    assert solution.certificate.verified
    assert solution.states["x"](np.linspace(1.1, 2.9, 20001)).min() == pytest.approx(48, rel=1e-7)


def test_a_total_and_a_cap_on_the_catch_are_kept():
    problem = schaefer(None, {"step": 2}, constraints={"integral": ["E*x <= 100"], "path": ["E*x <= 16"]}, horizon=8)
    solution = ho.solve_ocp(problem)
    assert solution.certificate.verified and ho.simulate(problem, solution).feasible
    assert solution.table([0])["harvest"] == pytest.approx(16)


def test_steps_for_ever_settle_on_the_golden_rule():
    solution = ho.solve_ocp(schaefer(None, {"step": 1}, horizon=math.inf))
    assert solution.certificate.verified and "discounted away" in solution.notes[1]
    assert solution.controls["E"](50) == pytest.approx(0.2935602, rel=1e-3)


def test_a_step_beside_a_continuous_control():
    problem = ho.Problem(
        states={"x": ho.State("u + v - x", 1)},
        controls={"u": ho.Control(step=2), "v": ho.Control(0, 1)},
        maximize="x - u^2/2 - v/2",
        horizon=4,
    )
    solution = ho.solve_ocp(problem)
    assert solution.certificate.verified and switches(solution, "v") == pytest.approx([4 - math.log(2)], abs=1e-7)
    assert solution.controls["u"]([0, 2]) == pytest.approx(1 - np.diff(np.exp([-4, -2, 0])) / 2, rel=1e-7)
    swapped = dataclasses.replace(solution, switching=dict.fromkeys("uv", solution.switching["v"]))
    assert failures(swapped, problem) == {"switching functions of held controls"}
    assert solution.switching["u"](0) == pytest.approx(1 - math.exp(-4) - solution.controls["u"](0), rel=1e-6)


def test_values_that_are_not_the_best_fail_by_their_periods():
    solution = solved("gradual_rebuilding")

    def with_control(**changes):
        return solution.problem.replace(controls={"E": dataclasses.replace(solution.problem.controls["E"], **changes)})

    assert failures(solution, with_control(max_change=None)) == {"periods"}
    assert "limits and restrictions" in failures(solution, with_control(max_change=0.09))
    assert "limits and restrictions" in failures(solution, with_control(step=2))
    assert "dynamics" in failures(solution, solution.problem.with_parameters(r=0.7))


@pytest.mark.slow
@pytest.mark.parametrize(("duration", "switch"), [(0.5, 4 - math.log(2)), (1, 3)])
def test_a_switch_falls_where_the_price_meets_the_cost_unless_too_late(duration, switch):
    solution = ho.solve_ocp(decaying("x - u/2", levels=(0, 1), min_duration=duration))
    assert kinds(solution, "u") == ["upper", "lower"] and switches(solution, "u") == pytest.approx([switch], abs=1e-8)
    assert solution.certificate.verified
    assert failures(solution, decaying("x - u/2", levels=(0, 1), min_duration=0.4)) == (
        {"switch times"} if duration == 1 else set()
    )


@pytest.mark.slow
def test_a_switch_may_stop_on_a_date():
    cost = ho.Series([0, 1, 2, 3], [0.1, 0.2, 2, 0.9], between="steps")
    problem = decaying("x", levels=(0, 1), min_duration=0.7).replace(series={"c": cost}, maximize="x - c*u")
    solution = ho.solve_ocp(problem)
    assert solution.certificate.verified and switches(solution, "u") == pytest.approx([2], abs=1e-6)


@pytest.mark.slow
def test_levels_on_periods_are_the_best_of_all():
    solution = ho.solve_ocp(schaefer(None, OPEN_OR_CLOSED | {"levels": (0, 0.6), "step": 1}, horizon=9))
    assert solution.objective == pytest.approx(max(map(by_years, itertools.product((0, 0.6), repeat=9))), rel=1e-9)
    assert not solution.certificate.verified and "no small changes" in solution.certificate.reason


@pytest.mark.slow
def test_levels_without_a_duration_cannot_stand_for_a_singular_arc():
    solution = ho.solve_ocp(schaefer(None, OPEN_OR_CLOSED, horizon=4))
    assert "Hamiltonian maximum" in solution.certificate.reason and "no min_duration" in solution.notes[-1]


@pytest.mark.slow
def test_open_or_closed_keeps_its_durations_and_gives_their_cost():
    solution = solved("open_or_closed")
    assert min(arc.end - arc.start for arc in solution.arcs["w"]) == pytest.approx(0.5, abs=1e-9)
    assert solution.unrestricted_objective == pytest.approx(1.34408, abs=1e-5)


@pytest.mark.slow
def test_a_slow_change_does_not_fish_a_stock_over_its_tipping_point():
    problem = ho.load("depensation")
    problem = problem.replace(controls={"E": dataclasses.replace(problem.controls["E"], step=1, max_change=0.1)})
    solution = ho.solve_ocp(problem)
    assert solution.certificate.verified and solution.objective > 0.9 * solved("depensation").objective


def test_the_yearly_optimum_is_that_of_a_general_optimizer():
    found = minimize(lambda efforts: -by_years(efforts), np.full(5, 0.3), bounds=[(0, 1)] * 5, tol=1e-14)
    assert ho.solve_ocp(schaefer(None, {"step": 1}, horizon=5)).controls["E"](np.arange(5)) == pytest.approx(
        found.x, abs=1e-5
    )


def test_restrictions_that_leave_no_policy_are_named():
    problem = decaying("x", levels=(0, 1), min_duration=3).replace(constraints={"final": ["x == 0.5"]})
    with pytest.raises(ho.InfeasibleError, match=r"x == 0\.5.*with the restrictions on u"):
        ho.solve_ocp(problem)


@pytest.mark.parametrize(
    ("control", "policy", "broken"),
    [
        ({"step": 1}, "0.2 + 0.01*t", "the step of E"),
        ({"step": 1}, "0.2*(t > 0.5)", "the step of E"),
        ({"step": 1, "max_change": 0.1}, "0.2*(t > 3)", "the max_change of E"),
        (OPEN_OR_CLOSED, 0.5, "the levels of E"),
        (OPEN_OR_CLOSED | {"min_duration": 2}, "t > 19", "the min_duration of E"),
        (OPEN_OR_CLOSED | {"min_duration": 2, "step": 1}, "t > 18", None),
    ],
)
def test_a_simulation_names_the_restriction_that_it_breaks(control, policy, broken):
    run = ho.simulate(schaefer(None, control), {"E": policy})
    assert run.feasible if broken is None else broken in run.notes[0]


def test_a_saved_control_that_is_clipped_to_other_values_fails(tmp_path):
    solved("yearly_effort").save(tmp_path / "saved.json")
    document = json.loads((tmp_path / "saved.json").read_text())
    document["controls"]["E"]["upper"] = 0.1
    (tmp_path / "saved.json").write_text(json.dumps(document))
    assert "control limits" in ho.verify(ho.load_solution(tmp_path / "saved.json")).reason


@pytest.mark.slow
def test_a_schedule_is_found_where_no_rounding_is_feasible():
    problem = ho.Problem(
        states={"x": ho.State("0.5*x*(1 - x/100) - E*x", 50, min=25, max=70, final=30)},
        controls={"E": ho.Control(levels=(0, 0.6), min_duration=2)},
        maximize="(x - 20)*E",
        discount=0.05,
        horizon=20,
    )
    solution = ho.solve_ocp(problem)
    assert solution.certificate.verified and ho.simulate(problem, solution).feasible
