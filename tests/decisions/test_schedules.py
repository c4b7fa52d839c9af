"""Schedules that must be searched for, and those that constraints tie together.

They are held against enumeration or simulation, or else against values recorded from this solver.
"""

import dataclasses
import math

import numpy as np
import pytest
from support import COST, DELTA, K, R, schaefer, switches

import harvestocp as ho

NODES, WEIGHTS = np.polynomial.legendre.leggauss(12)


def logistic(x, effort, width):
    """By stock: its values at Gauss's nodes of a period, and at the end of that."""
    times, level = width * np.append((NODES + 1) / 2, 1), K * (1 - effort / R)
    return level / (1 + (level / x[:, None] - 1) * np.exp((effort - R) * times))


def best_on_quarters(prices, levels, least):
    """What the best of all schedules earns that switch only between quarters, and last `least` of those."""
    paths = {(level, 0): (np.array([60.0]), np.zeros(1)) for level in levels}
    for quarter, price in enumerate(prices):
        weights, later = WEIGHTS / 8 * np.exp(-DELTA * (quarter + (NODES + 1) / 2) / 4), {}
        for (before, age), (x, earned) in paths.items():
            for level in levels if age == least else [before]:
                path = logistic(x, level, 0.25)
                gain = (price * path[:, :-1] - COST) @ weights * level
                key = level, min(age + 1, least) if level == before else 1
                later.setdefault(key, []).append((path[:, -1], earned + gain))
        paths = {key: tuple(map(np.concatenate, zip(*own))) for key, own in later.items()}
    left = 0.6 * np.exp(-DELTA * len(prices) / 4)
    return max((earned + left * x).max() for (_, age), (x, earned) in paths.items() if age == least)


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "levels", "least"), [(0, (0, 0.6), 2), (1, (0, 0.3, 0.8), 4), (2, (0, 1), 2)])
def test_no_schedule_on_the_quarters_earns_more(seed, levels, least):
    times, random = np.arange(24) / 4, np.random.default_rng(seed)
    prices = 1 + 0.3 * np.sin(2 * np.pi * times + random.uniform(0, 6)) + 0.15 * random.normal(size=24)
    problem = ho.Problem(
        states={"x": ho.State(f"{R}*x*(1 - x/{K}) - E*x", 60)},
        controls={"E": ho.Control(levels=levels, min_duration=least / 4)},
        series={"p": ho.Series(2025 + times, prices, between="steps")},
        maximize=f"(p*x - {COST})*E",
        terminal="0.6*x",
        discount=DELTA,
        start=2025,
        horizon=6,
    )
    solution = ho.solve_ocp(problem)
    assert solution.certificate.verified and "cost at most" in " ".join(solution.notes)
    assert solution.objective > best_on_quarters(prices, levels, least) * (1 - 1e-7)


def two_areas(constraint, **control):
    return ho.Problem(
        states={"x": ho.State("0.6*x*(1 - x/100) - 0.6*A*x", 80), "y": ho.State("0.5*y*(1 - y/90) - 0.6*B*y", 60)},
        controls={name: ho.Control(levels=(0, 1), **control) for name in "AB"},
        maximize="0.6*A*(x - 15) + 0.6*B*(y - 15)",
        constraints={"path": [constraint]},
        discount=0.05,
        start=2025,
        horizon=6,
    )


@pytest.mark.slow
@pytest.mark.parametrize("constraint", ["A + B <= 1", "A + B == 1"])
def test_two_areas_take_turns(constraint):
    solution = ho.solve_ocp(two_areas(constraint, min_duration=1))
    assert solution.certificate.verified and solution.objective == pytest.approx(123.93053, rel=1e-7)
    for name in "AB":
        assert switches(solution, name) == pytest.approx([2026.011951, 2027.11252, 2028.459131, 2029.884475], abs=1e-4)
        for arc in solution.arcs[name]:
            assert solution.controls[name]((arc.start + arc.end) / 2) == (arc.kind == "upper")
    assert ho.simulate(solution.problem, solution).objective == pytest.approx(solution.objective, rel=1e-7)


@pytest.mark.slow
def test_two_areas_take_turns_by_the_year():
    assert ho.solve_ocp(two_areas("A + B == 1", step=1)).objective == pytest.approx(122.202775, rel=1e-8)


@pytest.mark.parametrize(
    ("control", "constraint", "year", "effort", "objective"),
    [
        ({"max_change": 0.1}, "(t < 2026)*(E - 0.1) == 0", 2025, 0.1, 56.8000238),
        pytest.param({}, "(t > 2027)*(t < 2028)*E == 0", 2027, 0, 66.4012167, marks=pytest.mark.slow),
    ],
)
def test_an_equality_settles_one_year(control, constraint, year, effort, objective):
    problem = schaefer(None, {"step": 1} | control, constraints={"path": [constraint]}, start=2025, horizon=6)
    solution = ho.solve_ocp(problem)
    assert solution.certificate.verified and solution.objective == pytest.approx(objective, rel=1e-8)
    assert solution.controls["E"](year) == pytest.approx(effort, abs=1e-9)
    assert ho.simulate(problem, solution).feasible


@pytest.mark.slow
def test_the_open_months_add_up_to_a_given_season():
    problem = schaefer(
        None,
        {"levels": (0, 1), "step": 1 / 12, "default": None},
        maximize="((1 + 0.3*sin(2*pi*t))*x - c)*E",
        constraints={"integral": ["E == 0.5"]},
        horizon=1,
    )
    solution = ho.solve_ocp(problem)
    assert solution.controls["E"]((np.arange(12) + 0.5) / 12).tolist() == [0, 1, 1, 1, 1, 1, 0, 0, 0, 0, 0, 1]
    assert solution.objective == pytest.approx(25.127557, rel=1e-7)


@pytest.mark.slow
def test_a_fixed_cost_closes_whole_years():
    solution = ho.solve_ocp(schaefer(None, {"step": 1}, maximize="(x - c)*E - 6*(E > 0)", horizon=6))
    assert solution.objective == pytest.approx(49.89624, rel=1e-6) and not solution.certificate.verified
    assert 0 in solution.controls["E"](np.arange(6))


@pytest.mark.slow
def test_switches_may_rest_on_a_closed_season():
    control = {"levels": (0, 1), "min_duration": 0.2, "default": None}
    problem = schaefer(None, control, constraints={"path": ["E <= (mod(t, 1) >= 0.25)"]}, start=2025, horizon=3)
    solution = ho.solve_ocp(problem)
    assert solution.certificate.verified and solution.objective == pytest.approx(45.7863927, rel=1e-7)
    assert ho.simulate(problem, solution).feasible


@pytest.mark.slow
def test_a_monthly_cycle_that_only_touches_its_floor_is_verified():
    problem = ho.Problem(
        states={"x": ho.State("1.2*(1 + 0.8*sin(2*pi*t))*x*(1 - x/100) - E*x", 60, min=55, periodic=True)},
        controls={"E": ho.Control(0, 2, step=1 / 12)},
        maximize="((1 + 0.3*cos(2*pi*t))*x - 15)*E",
        horizon=1,
    )
    solution = ho.solve_ocp(problem)
    assert solution.certificate.verified and solution.objective == pytest.approx(28.2831392, rel=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("season", [0.5, 0.75])
def test_stretches_may_fit_their_seasons_exactly(season, tmp_path):
    problem = schaefer(
        None,
        {"levels": (0, 0.6), "min_duration": "least", "default": None},
        parameters={**schaefer().parameters, "least": 0.5, "season": season},
        constraints={"path": ["E <= (mod(t, 1) < season)"]},
        start=2025,
        horizon=4,
    )
    solution = ho.solve_ocp(problem)
    assert switches(solution) == pytest.approx(2025 + np.arange(1, 8) / 2, abs=1e-12)
    assert solution.objective == pytest.approx(ho.simulate(problem, {"E": "0.6*(mod(t, 1) < 0.5)"}).objective, rel=1e-9)
    assert solution.certificate.verified and math.isnan(solution.sensitivities["least"])
    solution.save(tmp_path / "saved.json")
    assert ho.verify(ho.load_solution(tmp_path / "saved.json")).verified


@pytest.mark.slow
def test_a_free_switch_may_be_tied_to_the_end_of_a_period():
    controls = {"A": ho.Control(levels=(0, 1), min_duration=0.5), "B": ho.Control(0, 1, step=1)}
    solution = ho.solve_ocp(two_areas("A + B == 1").replace(controls=controls))
    assert solution.certificate.verified and solution.objective == pytest.approx(122.202775, rel=1e-8)


@pytest.mark.slow
def test_a_total_that_binds_together_with_a_duration_is_verified():
    control = {"levels": (0, 0.6), "min_duration": 1, "default": None}
    solution = ho.solve_ocp(schaefer(None, control, constraints={"integral": ["E <= 0.6"]}, horizon=4))
    (open_,) = (arc for arc in solution.arcs["E"] if arc.kind != "lower")
    assert solution.certificate.verified and open_.end - open_.start == pytest.approx(1, abs=1e-8)


def half_years(least=0.5, season=0.5, **changes):
    control = {"levels": (0, 0.3), "min_duration": least, "default": None}
    problem = schaefer(None, control | {"min_duration": 0.5}, horizon=3)
    controls = {"E": dataclasses.replace(problem.controls["E"], **control)} | changes.pop("controls", {})
    return problem.replace(controls=controls, constraints={"path": [f"E <= (mod(t, 1) < {season})"]}, **changes)


@pytest.mark.slow
@pytest.mark.parametrize(("key", "most", "verified"), [("least", 1, True), ("season", 0.5, False)])
def test_a_choice_does_not_hide_the_schedule_that_only_just_fits(key, most, verified):
    problem = half_years(**{key: "b"}, choices={"b": ho.Choice(0.2, most)}, maximize="(x - c)*E + b")
    solution = ho.solve_ocp(problem)
    by_hand = ho.simulate(problem, {"E": "0.3*(mod(t, 1) < 0.5)", "b": 0.5})
    assert solution.objective == pytest.approx(by_hand.objective, rel=1e-6)
    assert solution.certificate.verified == verified and ho.simulate(problem, solution).feasible


@pytest.mark.slow
def test_a_continuous_control_is_solved_beside_switches_that_cannot_move():
    solution = ho.solve_ocp(half_years(controls={"v": ho.Control()}, maximize="(x - c)*E + t*v - v^2/2"))
    assert solution.certificate.verified and switches(solution) == pytest.approx(np.arange(1, 6) / 2, abs=1e-12)
    assert solution.controls["v"]([0.2, 2.7]) == pytest.approx([0.2, 2.7])


def test_an_arc_that_names_a_limit_which_the_control_is_not_on_fails():
    solution = ho.solve_ocp(schaefer(None, {"step": 1}, horizon=3))
    arcs = tuple(dataclasses.replace(arc, kind="lower") for arc in solution.arcs["E"])
    assert "bang arcs" in ho.verify(dataclasses.replace(solution, arcs={"E": arcs})).reason
