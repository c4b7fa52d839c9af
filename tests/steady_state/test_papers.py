"""Every computed figure of docs/papers.md."""

import math

import pytest
from figures import LEMNAOUAR
from support import solved

import harvestocp as ho

WARMING = ho.load("warming")


def values(mapping):
    return list(mapping.values())


def the_stable_one(problem, controls=None):
    (stable,) = [own for own in ho.equilibria(problem, controls) if own.stable]
    return values(stable.state)


def limit(problem, controls=None, horizon=3000, initial=None):
    run = ho.simulate(problem, controls, horizon, initial)
    return [curve(horizon) for curve in run.states.values()]


def only_point(diagram, kind):
    (point,) = [own for own in diagram.points if own.kind == kind]
    return point


def test_oulai_hopf_point():
    hopf = only_point(ho.bifurcations(WARMING, "p", (0.5, 0.9)), "hopf")
    beta = 1 - 0.3 * math.exp(-90 / 8.314 * (1 / 301.925 - 1 / 298.25))
    assert hopf.value == pytest.approx(0.66458400, abs=1e-8)
    assert hopf.value == pytest.approx((beta + 0.3) / (beta - 0.3) / 3.7625, abs=1e-10)


@pytest.mark.slow
def test_oulai_equilibria_on_either_side_of_it():
    assert the_stable_one(WARMING.with_parameters(p=0.55)) == pytest.approx([0.2805, 0.0647], abs=5e-5)
    interior = ho.equilibria(WARMING)[-1]
    assert values(interior.state) == pytest.approx([0.157, 0.066], abs=5e-4)
    assert interior.kind == "unstable focus"
    stock = ho.simulate(WARMING, horizon=1000).states["u"]
    early, late = ([stock(start + k / 50) for k in range(1000)] for start in (800, 980))
    assert max(late) == pytest.approx(max(early), rel=1e-3)
    assert max(late) - min(late) > 0.3


@pytest.mark.parametrize("effort", ["v", ["v"], None])
def test_oulai_reference_points(effort):
    points = ho.reference_points(WARMING.with_parameters(p=0.55), effort)
    assert [*values(points.msy.state), points.msy.harvest] == pytest.approx([0.3499, 0.0604, 0.1225], abs=5e-5)
    assert [*values(points.mey.state), points.mey.profit] == pytest.approx([0.4902, 0.0440, 0.0312], abs=5e-5)
    assert values(points.open_access.state) == pytest.approx([0.2805, 0.0647], abs=5e-5)


def test_oulai_optimum():
    steady = ho.optimal_steady_state(WARMING)
    assert [steady.controls["m1"], *values(steady.state)] == pytest.approx(
        [2.48163254, 0.32493372, 0.09441717], abs=1e-8
    )
    assert solved("warming").objective == pytest.approx(-0.01257974, abs=1e-8)
    assert ho.simulate(WARMING, {"m1": 2.3539}).objective == pytest.approx(-0.025, abs=5e-4)


@pytest.mark.slow
def test_oulai_sweep_as_described_does_not_converge():
    with pytest.raises(ho.SolveError, match="did not converge"):
        ho.solve_ocp(WARMING, ho.Sweep(relaxation=0.5, steps=1000, tolerance=1e-10, max_passes=300))


@pytest.mark.slow
def test_zambelongo():
    problem = ho.load("dynamic_effort")
    for m, wanted in ((0.4, [0.3685897, 5.8119658, 2.4901582]), (0.88, [0.1675408, 0, 2.2632079])):
        assert the_stable_one(problem, {"m": m}) == pytest.approx(wanted, abs=1e-7)
        assert limit(problem, {"m": m}, 2500) == pytest.approx(wanted, abs=1e-6)
    threshold = only_point(ho.bifurcations(problem, "m", (0.1, 0.95)), "transcritical")
    assert threshold.value == pytest.approx(11 * 1.15 * 1.2 / (0.45 * 1.3 * 6 * 5), abs=1e-10)
    assert threshold.value == pytest.approx(0.8649573, abs=1e-7)


@pytest.mark.slow
def test_belkhodja_prey_harvest():
    problem = ho.load("prey_harvest")
    assert the_stable_one(problem) == pytest.approx([6.6473104, 9.8485634], abs=1e-7)
    assert only_point(ho.bifurcations(problem, "E", (0, 1.9)), "transcritical").value == pytest.approx(1.808, abs=1e-10)
    bionomic = ho.reference_points(problem.with_parameters(c=18)).open_access
    assert [*values(bionomic.state), bionomic.controls["E"]] == pytest.approx([3, 2.25, 1.1], abs=1e-10)
    steady = ho.optimal_steady_state(problem)
    assert values(steady.state | steady.controls) == pytest.approx([3.50124290, 3.29425604, 0.89717020], abs=1e-8)


@pytest.mark.slow
def test_belkhodja_two_efforts():
    assert the_stable_one(ho.load("two_efforts_extinction")) == pytest.approx([47.3082157, 1.296526], abs=1e-6)
    steady = ho.optimal_steady_state(ho.load("two_efforts"))
    wanted = [28.30719505, 18.38142914, 0.73631430, 6.33354886]
    assert values(steady.state | steady.controls) == pytest.approx(wanted, abs=1e-8)


def test_belkhodja_textbook_models():
    assert only_point(ho.bifurcations(ho.load("quota"), "H", (0, 2)), "fold").value == pytest.approx(1.25, abs=1e-10)
    allee = [(own.state["N"], own.stable) for own in ho.equilibria(ho.load("allee"), {"E": 0})]
    assert allee == [(0, True), (pytest.approx(5), False), (pytest.approx(10), True)]
    assert ho.equilibria(ho.load("holling_2"), {"E": 0})[-1].state["x"] == pytest.approx(4)
    assert ho.equilibria(ho.load("holling_3"), {"E": 0})[-1].state["x"] == pytest.approx(4)


@pytest.mark.parametrize(
    ("figure", "wanted"),
    [
        (1, [3.066284, 13.9629916, 0, 0, 0]),
        (2, [3.15, 13.7804255, 7.4842155, 0, 0]),
        (3, [3.2746214, 13.898764, 0, 0, 0]),
        (4, [5.0739053, 3.4815077, 9.569378, 0, 1.0200692]),
        (5, [2, 1.710158, 1.3761468, 10.2069704, 3.3243685]),
    ],
)
@pytest.mark.slow
def test_lemnaouar_limits(figure, wanted):
    problem = ho.load("reserve_taxes").with_parameters(**LEMNAOUAR[figure])
    assert limit(problem, initial=[10] * 5) == pytest.approx(wanted, abs=1e-6)
    assert pytest.approx(wanted, abs=1e-6) in [values(own.state) for own in ho.equilibria(problem) if own.stable]


def test_lemnaouar_optimum_closes_the_prey_fleet():
    steady = ho.optimal_steady_state(ho.load("reserve_taxes"))
    assert values(steady.state) == pytest.approx([1.3367002, 1.4899296, 5.8471904, 0, 2.9283227], abs=1e-7)
    assert steady.controls["tau2"] == pytest.approx(2.0434665, abs=1e-7)
    assert "tau1 no longer matters" in str(steady)
