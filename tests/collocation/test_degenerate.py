"""Limits and constraints that leave no room. They once crashed IPOPT, so they run in a process of their own."""

import math
import random
from pathlib import Path

import pytest
from support import run_python

import harvestocp as ho

LIMITS = [(0, 0), (0.5, 0.5), (0.5, 0.5 + 1e-12), (0, 1), (0, 1), (0.5, 1)]
STATES = [
    {},
    {},
    {"final": 0.5},
    {"final": 0.7},
    {"final_min": 0.5, "final_max": 0.5},
    {"min": 0.5},
    {"min": 0.5, "max": 0.5},
]
CONSTRAINTS = [
    {},
    {},
    {"path": ["E == 0.5"]},
    {"path": ["E <= 0.5", "E >= 0.5"]},
    {"path": ["x == 0.5", "2*x == 1"]},
    {"path": ["E*x <= 0"]},
    {"final": ["x == 0.5", "x^2 == 0.25"]},
    {"integral": ["E == 2"]},
    {"integral": ["E <= 0"]},
]


def drawn(seed):
    """A stock that E = 0.5 holds at its start, with a second stock and effort half of the time."""
    draw = random.Random(seed)
    states = {"x": ho.State("x*(1 - x) - E*x", 0.5, **draw.choice(STATES))}
    controls, payoff = {"E": ho.Control(*draw.choice(LIMITS))}, draw.choice(["E*x", "E*x - E^2"])
    if draw.random() < 0.5:
        states["y"] = ho.State("y*(1 - y) - F*y", 0.5, **draw.choice(STATES))
        controls["F"], payoff = ho.Control(*draw.choice(LIMITS)), f"{payoff} + F*y - F^2"
    return ho.Problem(
        states=states,
        controls=controls,
        maximize=payoff,
        constraints=draw.choice(CONSTRAINTS),
        discount=0.1,
        horizon=draw.choice([4, 4, 4, (1, 5), math.inf]),
    )


def judge(seed):
    """No answer may be beaten by a feasible constant, and nothing may be called infeasible if there is one."""
    problem = drawn(seed)
    runs = [
        ho.simulate(problem, dict(zip(problem.controls, (e, f))), horizon=None if problem.horizon == math.inf else 4)
        for e in (0, 0.5)
        for f in (0, 0.5)
    ]
    feasible = [run.objective for run in runs if run.feasible]
    try:
        solution = ho.solve_ocp(problem, ho.Collocation(time_limit=10))
    except ho.SolveError as error:
        assert not feasible, (seed, error)
        return
    assert solution.objective > max(feasible, default=-math.inf) - 1e-4, (seed, solution)
    assert ho.verify(solution).verified or not solution.certificate.verified, (seed, solution)


@pytest.mark.parametrize("seeds", [range(12), pytest.param(range(12, 60), marks=pytest.mark.slow)], ids=str)
def test_no_accepted_problem_crashes_or_gets_a_false_diagnosis(seeds):
    script = f"""
        import sys
        sys.path[:0] = {[str(Path(__file__).parent), str(Path(__file__).parent.parent)]}
        from test_degenerate import judge
        for seed in {seeds}:
            judge(seed)
    """
    done = run_python(script, timeout=900)
    assert (done.returncode, done.stderr) == (0, "")


def test_a_scan_of_an_effort_cap_may_start_at_zero():
    problem = ho.Problem(
        parameters={"cap": 1},
        states={"x": ho.State("x*(1 - x) - E*x", 0.5, final_min=0.5)},
        controls={"E": ho.Control(0, "cap")},
        maximize="E*x",
        horizon=10,
    )
    closed, half = ho.scan(problem, {"cap": [0, 0.5]}).solutions
    assert (closed.objective, half.objective) == pytest.approx((0, 2.5))
    assert closed.certificate.verified
