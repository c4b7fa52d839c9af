"""Every reference problem, against its closed form or published value."""

import math

import pytest
from support import REFERENCES, earned, kinds, reference_problem, solved, switches

import harvestocp as ho

SOLVABLE = [
    pytest.param(name, marks=[pytest.mark.slow] * reference.get("slow", False))
    for name, reference in REFERENCES.items()
    if "raises" not in reference
]


@pytest.mark.parametrize("name", SOLVABLE)
def test_reference_answer(name):
    reference, solution = REFERENCES[name], solved(name)
    if "objective" in reference:
        assert solution.objective == pytest.approx(reference["objective"], rel=reference.get("tol", 1e-8), abs=0)
    else:
        assert reference["at_least"] <= solution.objective <= reference.get("at_most", math.inf)
        assert solution.local_optima == sorted(solution.local_optima, reverse=True)
    if "at_least" in reference and "at_most" not in reference and not solution.period:
        assert "local optima" in str(solution)
    for control, wanted in reference.get("arcs", {}).items():
        assert kinds(solution, control) == wanted
    for control, wanted in reference.get("starts_with", {}).items():
        assert kinds(solution, control)[: len(wanted)] == wanted
    for control, wanted in reference.get("has", {}).items():
        assert set(wanted) <= set(kinds(solution, control))
    for control, unwanted in reference.get("lacks", {}).items():
        assert set(unwanted).isdisjoint(kinds(solution, control))
    for control, wanted in reference.get("switches", {}).items():
        assert switches(solution, control) == pytest.approx(wanted, abs=1e-6, rel=0)
    for control, wanted in reference.get("first_switches", {}).items():
        found = switches(solution, control)[: len(wanted)]
        assert found == pytest.approx(wanted, abs=reference.get("time_tol", 1e-6), rel=0)
    for series, variable, t, wanted in reference.get("values", []):
        assert getattr(solution, series)[variable](t) == pytest.approx(wanted, rel=1e-6)
    assert solution.certificate.verified, solution.certificate.reason
    if reference.get("replay"):
        assert earned(solution.problem, solution) == pytest.approx(solution.objective, rel=1e-6)


def test_an_impulse_names_its_control():
    with pytest.raises(ho.UnboundedError, match=r"'f' has no max.*near t = 5"):
        ho.solve_ocp(reference_problem("unlimited_catch"))


def test_an_unreachable_target_is_named_with_its_shortfall():
    # Unfished, the stock reaches 80.5/(1 + (80.5/30 - 1) exp(-7.1)) = 80.388, which is 9.612 short.
    with pytest.raises(ho.InfeasibleError, match=r"x >= 90.*misses by 9\.612"):
        ho.solve_ocp(reference_problem("unreachable_target"))


def test_a_tax_on_a_fleet_that_has_died_out_stays_where_it_was():
    solution = solved("reserve_taxes")
    assert kinds(solution, "tau1") == ["lower", "upper", "indifferent"]
    assert solution.controls["tau1"](40) == pytest.approx(3.5, rel=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "wanted"),
    [
        ("quota", ["upper", "singular", "upper"]),
        ("allee", ["upper", "singular", "upper"]),
        ("holling_2", ["upper", "singular", "upper"]),
        ("holling_3", ["upper", "lower", "singular", "upper"]),
    ],
)
def test_a_textbook_model_has_its_arcs_and_the_sweep_agrees(name, wanted):
    comparison = ho.cross_validate(ho.load(name))
    (arcs,) = comparison.collocation.arcs.values()
    assert ([arc.kind for arc in arcs], comparison.agree) == (wanted, True)
    assert comparison.collocation.certificate.verified
