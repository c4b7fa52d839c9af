import dataclasses
import math

import pytest
from support import schaefer, solved

import harvestocp as ho
from harvestocp.model.files.model_file import catalog
from harvestocp.studies.cross_validation import compare


def test_agreement_comes_with_the_differences_and_an_overlay():
    comparison = ho.cross_validate(schaefer())
    assert comparison.agree
    assert 0 < comparison.objective_difference < 1e-6
    assert 0 < comparison.costate_distance["x"] < 1e-4
    assert 0 < comparison.switching_distance["E"] < 1e-4
    assert 0 < max(map(abs, comparison.switch_differences["E"])) < 0.04
    assert "upper, singular, upper" in str(comparison)
    assert {"collocation", "sweep"} <= {text.get_text() for text in comparison.plot().legends[0].get_texts()}


def test_a_sweep_that_did_not_converge_does_not_agree():
    comparison = ho.cross_validate(schaefer(), sweep=ho.Sweep(update="textbook", max_passes=50))
    assert not comparison.agree
    assert "did not converge" in comparison.verdict


def test_a_grid_that_is_too_coarse_does_not_agree():
    comparison = ho.cross_validate(schaefer(), sweep=ho.Sweep(steps=10))
    assert not comparison.agree
    assert "objectives differ" in comparison.verdict


def test_wrong_arcs_or_costates_do_not_agree_even_at_the_same_objective():
    exact, sweep = solved("schaefer"), solved("schaefer", "sweep")
    assert (
        "arcs of E differ"
        in compare(exact, dataclasses.replace(sweep, arcs={"E": [ho.Arc("singular", 0, 20)]})).verdict
    )
    assert (
        "costate of x differs"
        in compare(exact, dataclasses.replace(sweep, costates={"x": sweep.controls["E"]})).verdict
    )


@pytest.mark.slow
def test_two_local_optima_are_reported_as_that():
    comparison = compare(solved("seasonal_lake"), solved("seasonal_lake", ho.Sweep(steps=600)))  # which does not search
    assert not comparison.agree
    assert "two different local optima" in comparison.verdict
    assert "collocation's is the better" in comparison.verdict
    unverified = dataclasses.replace(comparison.collocation, certificate=comparison.sweep.certificate)
    assert "The methods disagree" in compare(unverified, comparison.sweep).verdict


def test_an_infinite_horizon_is_compared_as_far_as_the_cut_is_not_felt():
    comparison = ho.cross_validate(ho.load("reef_fish"))
    assert comparison.agree
    assert f"compared up to t = {comparison.sweep.horizon / 2:g}" in str(comparison)
    wrong = dataclasses.replace(comparison.sweep, costates={"x": comparison.sweep.states["x"]})
    assert "costate of x differs" in compare(comparison.collocation, wrong).verdict
    assert comparison.plot().axes


@pytest.mark.slow
def test_the_price_of_an_exhausted_stock_is_not_compared():
    problem = ho.Problem(
        states={"x": ho.State("0.05*x*(1 - x/150) - h", 75, min=0)},
        controls={"h": ho.Control(0, 20)},
        maximize="12*h - 0.3*h^2",
        discount=0.1,
        horizon=math.inf,
    )
    assert ho.cross_validate(problem).agree


@pytest.mark.slow
@pytest.mark.parametrize("name", catalog())
def test_the_methods_agree_on_the_catalog(name):
    comparison = compare(solved(name), solved(name, "sweep"))
    assert comparison.agree, comparison


@pytest.mark.slow
@pytest.mark.parametrize("name", ["warming", "prey_harvest", "two_efforts", "reserve_taxes", "dynamic_effort"])
def test_the_methods_agree_on_a_papers_problem_for_ever(name):
    comparison = ho.cross_validate(ho.load(name).replace(horizon=math.inf))
    assert comparison.agree, comparison


@pytest.mark.slow
def test_the_sweep_finds_the_same_seven_year_cycle_in_the_lake():
    """The first years have several local optima, 2e-4 apart, and rounding decides which one the sweep reaches."""
    exact = solved("seasonal_lake_forever")
    comparison = compare(exact, ho.solve_ocp(exact.problem, ho.Sweep(time_limit=600)))
    assert comparison.agree or "two different local optima" in comparison.verdict
    assert comparison.objective_difference < 5e-4
    assert max(comparison.state_distance.values()) < 0.02
