"""Singular arcs of order 2, and stretches on which a control is undetermined."""

import dataclasses
import itertools
import re

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import COST, DELTA, GOLDEN_STOCK, K, R, fishery, kinds, solved, switches

import harvestocp as ho
from harvestocp.results.arc import Arc


def test_the_leading_switches_shrink_by_fullers_ratio():
    solution = solved("fuller")
    first, second, third = switches(solution, "u")[:3]
    assert (third - second) / (second - first) == pytest.approx(0.2421214, abs=2e-4)  # Fuller 1960
    assert kinds(solution, "u")[-2:] == ["chattering", "singular"]


def test_a_singular_tax_is_entered_and_left_and_holds_the_golden_rule():
    solution = ho.solve_ocp(ho.load("landing_tax").replace(horizon=30))
    assert solution.certificate.verified
    assert ho.verify(solution).verified
    order = kinds(solution, "tau")
    assert order[order.index("singular") - 1 :][:3] == ["chattering", "singular", "chattering"]
    assert solution.states["x"](15) == pytest.approx(GOLDEN_STOCK, rel=1e-9)
    assert solution.controls["tau"](15) == pytest.approx(1 - COST / GOLDEN_STOCK, rel=1e-7)
    assert solution.costates["E"](15) == pytest.approx(0, abs=1e-7)


def test_the_policy_with_few_switches_loses_what_the_note_says():
    solution = solved("landing_tax")
    (note,) = solution.notes
    assert "loses 2e-08 of the profit" in note
    times = [0.0, *map(float, re.findall(r"until ([\d.]+)", note))]

    def slope(t, y, tax):
        x, effort, _ = y
        profit = (x - COST) * effort * np.exp(-DELTA * t)
        return [R * x * (1 - x / K) - effort * x, 0.05 * ((1 - tax) * x - COST) * effort, profit]

    y = [70, 0.1, 0.0]
    for tax, span in zip((0, 1, 0), itertools.pairwise(times), strict=True):
        y = solve_ivp(slope, span, y, "DOP853", args=(tax,), rtol=1e-13, atol=1e-13).y[:, -1]
    golden = np.array([GOLDEN_STOCK, R * (1 - GOLDEN_STOCK / K)])
    assert y[:2] == pytest.approx(golden, rel=1e-4)
    # What the six printed digits miss the steady state by is worth its shadow price.
    rest = (golden[0] - COST) * golden[1] / DELTA + (1 - COST / golden[0]) * (y[0] - golden[0])
    loss = 1 - (y[2] + np.exp(-DELTA * times[-1]) * rest) / solution.objective
    assert 1.5e-8 < loss < 2.5e-8


def test_calling_an_arc_chattering_does_not_excuse_it():
    solution = solved("schaefer")
    dearer = dataclasses.replace(solution, problem=solution.problem.with_parameters(c=18))
    relabelled = dataclasses.replace(dearer, arcs={"E": [Arc("chattering", 0.0, 20.0)]})
    assert "switching functions" in ho.verify(relabelled).reason


def test_a_singular_arc_of_order_two_that_minimizes_fails_the_generalised_condition():
    rest = {"x": ho.State("v", 0), "v": ho.State("u", 0)}
    problem = ho.Problem(
        parameters={"a": 1}, states=rest, controls={"u": ho.Control(-1, 1)}, minimize="a*x^2", horizon=1
    )
    solution = ho.solve_ocp(problem)
    assert solution.certificate.verified
    upside_down = dataclasses.replace(solution, problem=problem.with_parameters(a=-1))
    assert "generalised Legendre-Clebsch" in ho.verify(upside_down).reason


@pytest.mark.slow
def test_an_undetermined_stretch_gets_one_pulse_and_a_warning():
    solution = solved("dynamic_effort")
    assert [arc.kind for arc in solution.arcs["m"] if arc.start < 9] == ["upper", "lower", "upper"]
    (warning,) = (note for note in solution.notes if "millionth" in note)
    lowest = solution.states["x"](np.linspace(0, 10, 100_001)).min() / 7
    assert f"x coming back from under a millionth of its start: it falls to {lowest:.0e}" in warning


@pytest.mark.slow
def test_a_stock_that_dies_out_for_good_gets_no_such_warning():
    solution = solved("reserve_taxes")
    assert solution.states["E1"](60) < 1e-6 * 5
    assert "millionth" not in " ".join(solution.notes)


def test_fullers_problem_has_the_same_cost_for_ever_without_discounting():
    finite = solved("fuller")
    endless = ho.solve_ocp(finite.problem.replace(horizon=float("inf")), ho.Collocation(starts=1))
    assert endless.certificate.verified
    assert endless.objective == pytest.approx(finite.objective, rel=1e-9)


@pytest.mark.slow
def test_the_policy_with_few_switches_calls_a_boundary_arc_by_its_name():
    solution = ho.solve_ocp(
        ho.Problem(
            states={"x": ho.State("0.8*x*(1 - x) - E*x", 0.3), "E": ho.State("a", 0.6, min=0)},
            controls={"a": ho.Control(-0.9, 0.25)},
            maximize="(x - 0.15)*E",
            discount=0.06,
            horizon=float("inf"),
        )
    )
    assert "a lower until 0.666667, boundary until" in " ".join(solution.notes)


@pytest.mark.slow
def test_a_tax_may_chatter_onto_a_singular_arc_and_off_it_for_good():
    rates = {
        "x": ("0.329*x*log(61.5/x) - E*x - 0.230958*x*y/68.265", 24.723),
        "y": ("0.793*y*(1 - y/68.265 - 0.41*x/61.5) - 0.229*E*y", 15.5595),
        "E": ("3.15/65.19*((1.06 - tau)*x - 13.95066)*E", 0.314524),
    }
    profit, tax = "(1.06*x + 0.23358*y - 13.95066)*E", {"tau": ho.Control(0, 1.06)}
    solution = ho.solve_ocp(fishery(rates, profit, tax, discount=0.0522, horizon=np.inf))
    assert solution.certificate.verified
    assert ("singular" in kinds(solution, "tau"), kinds(solution, "tau")[-1]) == (True, "lower")
    assert solution.objective > 86.04316  # what a direct solve on 800 intervals earns


@pytest.mark.slow
def test_one_singular_arc_may_be_left_through_the_very_bang_arcs_that_enter_the_next():
    rates = {"x": ("0.43*x*(1 - x) - E*x", 0.31), "E": ("2.14*E*((1 - tau)*x - 0.35)", 0.11)}
    profit, tax = "(x*(1 + 0.05*sin(2*pi*t/5)) - 0.35)*E", {"tau": ho.Control(-0.4, 1.08)}
    solution = ho.solve_ocp(problem := fishery(rates, profit, tax, discount=0.16, horizon=np.inf))
    assert (solution.certificate.verified, solution.period) == (True, pytest.approx(5))
    assert ho.simulate(problem, solution.controls).objective == pytest.approx(solution.objective, rel=1e-6)
