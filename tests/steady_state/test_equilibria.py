import itertools
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import K, R, fishery, schaefer

import harvestocp as ho


def summary(problem, controls=None):
    return [(pytest.approx(list(own.state.values()), abs=1e-7), own.kind) for own in ho.equilibria(problem, controls)]


def test_the_logistic_stock_has_its_closed_forms():
    empty, full = ho.equilibria(schaefer(), {"E": 0.2})
    assert (empty.state, empty.stable, empty.eigenvalues) == ({"x": 0}, False, pytest.approx([R - 0.2]))
    assert full.state["x"] == pytest.approx(K * (1 - 0.2 / R), rel=1e-13)
    assert (full.stable, full.eigenvalues) == (True, pytest.approx([0.2 - R]))


@pytest.mark.slow
@settings(max_examples=15)
@given(st.integers(0, 10**6))
def test_every_equilibrium_of_a_random_food_web_is_found_in_any_units(seed):
    random = np.random.default_rng(seed)
    growth, effects, units = (
        random.normal(0.7, 1, 4),
        random.normal(0, 0.6, (4, 4)) - np.eye(4),
        10 ** random.uniform(-6, 6, 4),
    )
    rates = {
        f"x{i}": (
            f"x{i}*({growth[i]} - E + {' + '.join(f'{effects[i, j]}*x{j}/{units[j]}' for j in range(4))})",
            units[i],
        )
        for i in range(4)
    }
    wanted = []
    for face in map(np.array, itertools.product([False, True], repeat=4)):
        x = np.zeros(4)
        x[face] = np.linalg.solve(effects[np.ix_(face, face)], -growth[face])
        wanted += [x] * bool((x[face] > 0).all())
    found = [list(own.state.values()) / units for own in ho.equilibria(fishery(rates, "E*x0", harvest=None), {"E": 0})]
    assert np.array(sorted(map(tuple, found))) == pytest.approx(np.array(sorted(map(tuple, wanted))), rel=1e-8)


def test_roots_that_lie_close_together_or_far_from_the_start():
    problem = fishery({"x": ("-x*(x - 1e-3)*(x - 5)*(x - 5.001)*(x - 2e4) - E*x", 1)})
    assert [own.state["x"] for own in ho.equilibria(problem, {"E": 0})] == pytest.approx([0, 1e-3, 5, 5.001, 2e4])


def test_a_quota_has_two_equilibria_then_one_then_none():
    quota = ho.load("quota")
    assert [own.kind for own in ho.equilibria(quota)] == ["unstable node", "stable node"]
    assert summary(quota, {"H": 0}) == [([0], "unstable node"), ([10], "stable node")]
    (fold,) = ho.equilibria(quota, {"H": 1.25})
    assert (fold.state["N"], fold.kind, fold.stable) == (pytest.approx(5), "degenerate", False)
    assert ho.equilibria(quota, {"H": 1.3}) == []


def test_a_centre_is_not_called_stable():
    assert summary(ho.load("lotka_fishing")) == [([0, 0], "saddle"), ([1, 1], "centre")]


def test_patches_that_vanish_only_together_and_mix_very_fast():
    rates = {"x": ("x*(1 - x/10) - E*x + 1e7*(y - x)", 8), "y": ("y*(1 - y/10) + 1e7*(x - y)", 2)}
    assert summary(fishery(rates)) == [([0, 0], "saddle"), ([9, 9], "stable node")]


def test_rates_without_a_slope_at_zero():
    empty, full = ho.equilibria(fishery({"x": ("0.5*x*log(100/x) - E*x", 50)}))
    assert (empty.eigenvalues[0], full.state["x"]) == (math.inf, pytest.approx(100 * math.exp(-0.4)))
    ratio = {"x": ("x*(1 - x) - 1.3*x*y/(x + y) - E*x", 0.5), "y": ("0.8*x*y/(x + y) - 0.4*y", 0.2)}
    assert ho.equilibria(fishery(ratio))[0].kind == "not differentiable"


def test_a_line_of_equilibria_is_named_and_a_tally_is_left_out():
    epidemic = fishery({"x": ("-x*i - E*x", 0.9), "i": ("x*i - 0.3*i", 0.1)})
    assert "non-isolated" in [own.kind for own in ho.equilibria(epidemic, {"E": 0})]
    counted = fishery({"x": ("x*(1 - x) - E*x", 0.5), "landed": ("E*x", 0)})
    assert summary(counted) == [([0], "unstable node"), ([0.8], "stable node")]
    assert "landed only keeps a tally" in str(ho.equilibria(counted))


@pytest.mark.parametrize("analysis", [ho.equilibria, ho.reference_points, ho.optimal_steady_state, ho.phase_portrait])
def test_a_time_dependent_model_is_refused(analysis):
    with pytest.raises(ho.ModelError, match="rate of x depends on the time"):
        analysis(ho.load("seasonal_lake"))


@pytest.mark.parametrize(
    ("controls", "message"),
    [
        ({"e": 0.1}, "Did you mean 'E'"),
        ({"r": 0.1}, "with_parameters"),
        ({"E": math.nan}, "finite number"),
        ({"E": lambda t: 0.1}, "finite number"),
        (0.3, "must be a dict"),
        (None, "'E' has no default"),
    ],
)
def test_bad_controls_are_named(controls, message):
    with pytest.raises(ho.ModelError, match=message):
        ho.equilibria(schaefer(E={"default": None}), controls)


def test_too_many_ways_to_die_out_are_refused():
    rates = {f"x{i}": (f"x{i}*(1 - x{i} - E)", 1) for i in range(13)}
    with pytest.raises(ho.ModelError, match="limit is 12"):
        ho.equilibria(fishery(rates, "E*x0", harvest=None))
