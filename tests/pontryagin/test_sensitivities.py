import math

import pytest
from support import reference_problem, schaefer

import harvestocp as ho


def everywhere(**changes):
    """A problem with a parameter in every place that takes one."""
    extra = {
        "x0": 70,
        "top": 1,
        "low": 0.05,
        "T": 20,
        "worth": 0.3,
        "floor": 40,
        "cap": 25,
        "budget": 4,
        "twice": "2*c",
    }
    return schaefer(parameters={**schaefer().parameters, **extra}, **changes)


PROBLEMS = {
    "limits": everywhere(x={"initial": "x0"}, E={"min": "low", "max": "top"}, terminal="worth*x", horizon="T"),
    "floor": everywhere(x={"min": "floor"}, maximize="(x - twice/2)*E"),
    "quota and target": everywhere(x={"final_min": "floor"}, constraints={"path": ["q*E*x <= cap"]}),
    "budget": everywhere(minimize="(c - x)*E + 9*E^2", constraints={"integral": ["q*E <= budget"]}),
    "date": everywhere(maximize="(where(t < budget, 1, 1.2)*x - c)*E", horizon=8),
    "endless": everywhere(horizon=math.inf),
    "free horizon": reference_problem("goddard"),
    "steep": ho.load("reef_fish"),
    "two controls": ho.load("two_efforts"),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBLEMS)
def test_sensitivities_match_finite_differences(name):
    problem = PROBLEMS[name]
    solution = ho.solve_ocp(problem)
    for parameter, value in problem.parameters.items():
        if isinstance(value, str):
            continue
        up, down = (
            ho.solve_ocp(problem.with_parameters(**{parameter: value * (1 + h)}), guess=solution).objective
            for h in (1e-4, -1e-4)
        )
        elasticity = (up - down) / 2e-4 / solution.objective
        assert solution.sensitivities[parameter] * value / solution.objective == pytest.approx(
            elasticity, rel=1e-5, abs=2e-6
        ), parameter
