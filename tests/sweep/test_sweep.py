import dataclasses
import math
import pickle

import numpy as np
import pytest
from support import REFERENCES, kinds, reference_problem, schaefer, solved, switches

import harvestocp as ho
from harvestocp.studies.cross_validation import compare

PAPERS = ["schaefer", "prey_harvest", "two_efforts", "warming", "reserve_taxes", "lotka_fishing", "commercial_fishery"]
REGULATOR = ho.Problem(states={"x": ho.State("u", 1)}, controls={"u": ho.Control()}, minimize="x^2 + u^2", horizon=1)


@pytest.mark.parametrize("name", [*PAPERS, "catalyst", "pest_budget", "mine"])
@pytest.mark.slow
def test_the_sweep_reaches_the_reference_and_agrees_with_collocation(name):
    sweep, exact = solved(name, "sweep"), solved(name)
    reference = REFERENCES[name]
    assert sweep.objective == pytest.approx(reference.get("objective") or reference["at_least"], rel=1e-4)
    assert not sweep.certificate.verified
    comparison = compare(exact, sweep)
    assert comparison.agree, comparison
    for control in exact.controls:
        if not {"chattering", "indifferent"} & {*kinds(exact, control)}:  # whose ends no grid shows
            assert kinds(sweep, control) == kinds(exact, control)
            assert switches(sweep, control) == pytest.approx(switches(exact, control), abs=2 * np.diff(sweep.t).max())


def test_the_sweep_meets_a_final_equality_and_prices_it():
    problem = schaefer(x={"final": 60}, terminal="x/10")
    sweep = ho.solve_ocp(problem, "sweep")
    assert sweep.states["x"](20) == pytest.approx(60, rel=1e-5)
    assert sweep.costates["x"](20) == pytest.approx(ho.solve_ocp(problem).costates["x"](20), rel=1e-2)


def test_the_sweep_calls_no_nonlinear_programming_solver(monkeypatch):
    monkeypatch.delattr("casadi.nlpsol")
    assert ho.solve_ocp(schaefer(), "sweep").objective == pytest.approx(128.87215279, rel=1e-5)


def test_the_textbook_update_converges_on_a_quadratic_cost():
    solution = ho.solve_ocp(REGULATOR, ho.Sweep(relaxation=0.5, steps=400, tolerance=1e-9))
    t = np.linspace(0, 1, 11)
    assert solution.objective == pytest.approx(math.tanh(1), rel=1e-8)
    assert solution.controls["u"](t) == pytest.approx(-np.sinh(1 - t) / math.cosh(1), abs=1e-5)
    assert solution.costates["x"](0) == pytest.approx(2 * math.tanh(1), rel=1e-6)
    assert len(solution.t) == 401


@pytest.mark.slow
def test_the_textbook_update_meets_an_integral_constraint():
    solution = ho.solve_ocp(reference_problem("pest_budget"), ho.Sweep(update="textbook", relaxation=0.1))
    assert solution.objective == pytest.approx(1.497270005, rel=1e-4)


def test_the_textbook_update_fails_on_a_singular_arc_and_says_why():
    with pytest.raises(ho.SolveError, match=r"'E' enters the Hamiltonian linearly.*singular") as caught:
        ho.solve_ocp(schaefer(), ho.Sweep(update="textbook", max_passes=200))
    assert len(caught.value.history) == 200
    assert caught.value.history[-1].change > 0.1
    assert caught.value.last_iterate.certificate.reason == "the sweep did not converge"


@pytest.mark.parametrize(
    ("name", "what"),
    [
        ("minimum_time", "a free horizon"),
        ("unlimited_catch", "the control 'f'"),
    ],
)
def test_what_the_sweep_cannot_handle_it_refuses_by_name(name, what):
    with pytest.raises(ho.SolveError, match=f"the sweep cannot handle.*{what}"):
        ho.solve_ocp(reference_problem(name), "sweep")


def test_an_unreachable_target_is_not_returned_as_a_solution():
    with pytest.raises(ho.SolveError, match="still missed 'x >= 90"):
        ho.solve_ocp(reference_problem("unreachable_target"), "sweep")


def test_settings_can_be_replaced_as_if_they_were_given():
    assert dataclasses.replace(ho.Sweep(), relaxation=0.3) == ho.Sweep(relaxation=0.3)
    assert dataclasses.replace(pickle.loads(pickle.dumps(ho.Sweep())), relaxation=0.3).update == "textbook"
    assert type(ho.Sweep().update) is str
    assert dataclasses.replace(ho.Sweep(), steps=50).update == "projected"
    with pytest.raises(ho.ModelError, match="a relaxation belongs"):
        dataclasses.replace(ho.Sweep(update="projected"), relaxation=0.3)


@pytest.mark.slow
def test_a_fine_sweep_that_is_out_of_time_hands_over_a_coarse_last_iterate():
    with pytest.raises(ho.SolveError, match="time limit") as caught:
        ho.solve_ocp(reference_problem("warming"), ho.Sweep(steps=20_000, time_limit=4, tolerance=1e-15))
    assert len(caught.value.last_iterate.t) < 5000
