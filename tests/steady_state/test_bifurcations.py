import math

import numpy as np
import pytest
from support import K, R, fishery, schaefer

import harvestocp as ho


def points(problem, *arguments):
    return [(own.kind, pytest.approx(own.value, abs=1e-9)) for own in ho.bifurcations(problem, *arguments).points]


def test_the_branches_of_the_logistic_stock():
    diagram = ho.bifurcations(schaefer(), "E", (0, 1))
    empty, full = sorted(diagram.branches, key=lambda own: own.states["x"].max())
    assert [(own.kind, own.value) for own in diagram.points] == [("transcritical", pytest.approx(R, abs=1e-10))]
    assert full.states["x"] == pytest.approx(K * (1 - full.values / R), abs=1e-8)
    assert (full.values[0], full.values[-1]) == (0, pytest.approx(R))
    assert (empty.stable == (empty.values > R + 1e-9)).all()


def test_the_paradox_of_enrichment():
    prey = 4 * 0.65 / 0.35
    diagram = ho.bifurcations(ho.load("holling_2"), "K", (1, 1000))
    wanted = [("transcritical", pytest.approx(prey / 0.8)), ("hopf", pytest.approx((2 * prey + 4) / 0.8, abs=1e-9))]
    assert [(own.kind, own.value) for own in diagram.points] == wanted
    turning = ho.equilibria(ho.load("holling_2").with_parameters(K=diagram.points[1].value))[-1].eigenvalues[0].imag
    assert diagram.points[1].period == pytest.approx(2 * math.pi / turning)


def test_both_folds_of_a_hysteresis_loop():
    reach = 2 / 27**0.5
    assert points(fishery({"x": ("E - 1 + (x - 3) - (x - 3)^3", 3)}), "E", (0, 2)) == [
        ("fold", 1 - reach),
        ("fold", 1 + reach),
    ]


def test_a_closed_branch():
    diagram = ho.bifurcations(fishery({"x": ("0.25 - (x - 2)^2 - (E - 1)^2", 2)}), "E", (0, 2))
    assert [(own.kind, round(own.value, 9)) for own in diagram.points] == [("fold", 0.5), ("fold", 1.5)]
    assert len(diagram.branches) == 1


def test_two_hopf_points_close_together():
    growth = "(1e-5 - (E - 0.77)^2)"
    rates = {"x": (f"{growth}*(x - 2) - (y - 2)", 1), "y": (f"(x - 2) + {growth}*(y - 2)", 1)}
    assert points(fishery(rates), "E", (0, 2)) == [("hopf", 0.77 - 1e-5**0.5), ("hopf", 0.77 + 1e-5**0.5)]


def test_a_neutral_saddle_and_a_centre_are_no_hopf_points():
    assert points(fishery({"x": ("E*(x - 1)", 2), "y": ("1 - y", 2)}, "x*y*E"), "E", (0.5, 2)) == []
    assert points(ho.load("lotka_fishing"), "w", (0, 2)) == []


def test_age_classes_that_collapse_together():
    rates = {"j": ("3*x/(1 + x) - j", 1), "x": ("0.5*j - 0.2*x - E*x", 1)}
    assert points(fishery(rates), "E", (0, 2)) == [("transcritical", 1.3)]


def test_a_short_branch_is_found_from_the_one_it_leaves():
    rates = {"x": ("E - x", 1), "y": ("y*(1e-4 - (x - 0.7)^2 - y)", 1)}
    diagram = ho.bifurcations(fishery(rates, "E*y"), "E", (0, 5))
    assert [own.value for own in diagram.points] == pytest.approx([0.69, 0.71], abs=1e-9)
    assert max(own.states["y"].max() for own in diagram.branches) == pytest.approx(1e-4, rel=1e-2)


@pytest.mark.slow
def test_a_parameter_that_is_zero_or_a_formula_can_be_varied():
    problem = fishery({"x": ("x*(1 - x) - E*x - H", 1)}, parameters={"H": 0, "G": 1})
    assert points(problem, "H", (0, 1)) == [("fold", 0.16)]
    assert points(problem.with_parameters(H="G/10"), "H", (0, 1)) == [("fold", 0.16)]
    assert points(problem.with_parameters(H="G/10"), "G", (0, 3)) == [("fold", 1.6)]


def test_the_table_has_every_point_of_every_branch():
    diagram = ho.bifurcations(ho.load("quota"), "H", (0, 2))
    table = {name: np.array(column) for name, column in diagram.table().items()}
    assert table["H"] == pytest.approx(0.5 * table["N"] * (1 - table["N"] / 10), abs=1e-9)
    assert (table["stable"] == (table["N"] > 5 + 1e-6)).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("k", (0, 1)), "Did you mean 'K'"),
        (("K", (2, 1)), "low < high"),
        (("K", 3), r"\(low, high\)"),
        (("K", (0, math.inf)), "finite"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ho.ModelError, match=message):
        ho.bifurcations(schaefer(), *arguments)


def test_an_origin_without_a_slope_has_no_bifurcation():
    leslie = fishery({"x": ("x*(1 - x) - x*y/(0.1 + x)", 0.5), "y": ("0.2*y*(1 - y/x) - E*y", 0.2)})
    assert [own.kind for own in ho.bifurcations(leslie, "E", (0, 0.5)).points] == ["hopf", "transcritical"]


@pytest.mark.parametrize("power", [0.5, 0.6, 0.85, 0.9])
def test_a_branch_that_fades_into_zero_leaves_no_false_points(power):
    diagram = ho.bifurcations(fishery({"x": (f"x*(1 - x) - E*x^{power}", 0.6)}), "E", (0, 1))
    stock = (1 - power) / (2 - power)
    assert [(own.kind, own.value) for own in diagram.points] == [
        ("fold", pytest.approx(stock ** (1 - power) * (1 - stock), abs=1e-8))
    ]
    assert not diagram.notes


def test_gompertz_growth_never_collapses_however_small_the_stock_gets():
    assert not ho.bifurcations(fishery({"x": ("x*log(1/x) - E*x", 0.5)}), "E", (0, 100)).points
