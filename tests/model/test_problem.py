import dataclasses
import math
import pickle

import casadi as ca
import numpy as np
import pytest
from support import schaefer, solved, switches

import harvestocp as ho


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"x": {"rate": "r*x*(1 - x/k)"}}, r"states\.x\.rate: unknown name 'k'\. Did you mean 'K'"),
        ({"x": {"rate": "rx - E"}}, r"product r\*x"),
        ({"definitions": {"r": "2"}}, "'r' is defined twice"),
        ({"definitions": {"a": "b", "b": "a + 1"}}, "cycle: . -> . -> ."),
        ({"definitions": {"t": "1"}}, "'t' is the time"),
        ({"definitions": {"2x": "1"}}, "cannot be a name"),
        ({"E": {"min": 2}}, "min = 2 is above max = 1"),
        ({"E": {"default": 2}}, "default = 2 is above max = 1"),
        ({"E": {"max": "x"}}, "use a path constraint"),
        ({"E": {"min": math.inf}}, "no value can meet"),
        ({"x": {"min": 75}}, "the start is outside the limits"),
        ({"x": {"max": 75, "final": 80}}, "final = 80 is above max = 75"),
        ({"x": {"initial": math.nan}}, "NaN"),
        ({"x": {"initial": True}}, "expected a number"),
        ({"x": {"initial": None}}, "the start is missing"),
        ({"x": {"rate": "log(x - 70) - E"}}, r"the rate of x is not finite at the start \(x = 70\)"),
        ({"x": {"rate": "-x"}, "maximize": "x"}, "the control 'E' appears in no"),
        ({"horizon": 0}, "must be positive"),
        ({"horizon": "-K"}, "must be positive"),
        ({"horizon": (5, 2)}, "shortest < longest"),
        ({"horizon": None}, "the horizon is missing"),
        ({"horizon": math.inf, "discount": -0.1}, "negative discount"),
        ({"maximize": "E", "minimize": "E"}, "exactly one"),
        ({"terminal": "E*x"}, "may not use a control"),
        ({"constraints": {"path": ["x"]}}, "compares nothing"),
        ({"constraints": {"paths": ["x >= 1"]}}, "Did you mean 'path'"),
        ({"constraints": {"integral": ["E <= x"]}}, "the right must be constant"),
        ({"horizn": 5}, "Did you mean 'horizon'"),
        ({"maximize": lambda x, EE: x}, "unknown name 'EE'"),
        ({"maximize": lambda x, E: math.exp(x) * E}, "NumPy's or CasADi's"),
        ({"maximize": lambda x, E: max(x, E)}, "NumPy's or CasADi's"),
    ],
)
def test_bad_input_is_refused_when_the_problem_is_made(changes, message):
    with pytest.raises(ho.ModelError, match=message):
        schaefer(**changes)


def test_new_parameters_are_checked_and_leave_the_old_problem_alone():
    problem = schaefer(E={"max": "q"})
    assert problem.with_parameters(r=0.5).parameters["r"] == 0.5
    assert problem.parameters["r"] == 0.71
    with pytest.raises(ho.ModelError, match="Did you mean 'delta'"):
        problem.with_parameters(delat=0.1)
    with pytest.raises(ho.ModelError, match="min = 0 is above max = -1"):
        problem.with_parameters(q=-1)


def test_a_problem_is_frozen():
    problem = schaefer()
    with pytest.raises(dataclasses.FrozenInstanceError):
        problem.horizon = 3
    with pytest.raises(TypeError, match="with_parameters"):
        problem.parameters["r"] = 3


def test_python_functions_mean_what_the_strings_mean_and_pickle():
    problem = schaefer(
        x={"rate": lambda x, r, K, E: r * x * (1 - x / K) - np.minimum(E, 5) * ca.exp(np.log(x))},
        maximize=lambda x, E, c: (np.sqrt(x**2) - c) * E,
        discount=lambda delta: delta,
    )
    restored = pickle.loads(pickle.dumps(problem))
    assert restored == problem
    assert hash(restored) == hash(problem)
    assert switches(ho.solve_ocp(restored)) == pytest.approx(switches(solved("schaefer")), abs=1e-8)


def test_names_may_be_greek_or_keywords_and_hide_pi():
    problem = ho.Problem(
        parameters={"δ": 0.5, "lambda": 2, "pi": 3, "µ": "2*δ"},
        definitions={"later": "earlier*pi", "earlier": "lambda*μ"},
        states={"class": ho.State(rate="0", initial="later")},
        controls={"u": ho.Control()},
        minimize="(u - class)^2 + 1",
        horizon="lambda",
    )
    assert ho.solve_ocp(problem).controls["u"](1) == pytest.approx(6)
    assert ho.solve_ocp(problem.with_parameters(δ=1)).controls["u"](1) == pytest.approx(12)


def test_a_problem_prints_as_mathematics():
    text = str(schaefer(x={"min": 10, "final_min": "K/2"}, constraints={"path": ["q*E*x <= 30"]}))
    for line in (
        "∫[0, 20] exp(-delta*t) * ((p*q*x - c)*E) dt",
        "dx/dt = r*x*(1 - x/K) - q*E*x",
        "0 ≤ E ≤ 1",
        "K/2 ≤ x(20)",
        "q*E*x ≤ 30",
        "r = 0.71",
    ):
        assert line in text
