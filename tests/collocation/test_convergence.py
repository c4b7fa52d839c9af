"""The direct transcription's observed order, and the costates as derivatives of the objective."""

import dataclasses
import math

import numpy as np
import pytest
from support import schaefer

import harvestocp as ho
from harvestocp.collocation.direct.solver import DirectSolver, SolveOptions
from harvestocp.numerics.clock import Clock
from harvestocp.pontryagin.compiled_model import compile_model
from harvestocp.simulation.initial_guess import initial_guess
from harvestocp.trials.record import Record


def observed_order(problem, exact, degree, meshes):
    model, seed = initial_guess(compile_model(problem))
    solver = DirectSolver(model, degree, Clock(), Record(model, seed))
    errors = [
        abs(solver.solve(np.linspace(0, problem.horizon, n + 1), seed, SolveOptions(0.1, 1e-13)).objective - exact)
        for n in meshes
    ]
    return math.log2(errors[0] / errors[1])


@pytest.mark.parametrize(("degree", "meshes"), [(2, (16, 32)), (3, (8, 16)), (4, (4, 8))])
def test_radau_has_order_twice_its_degree_less_one(degree, meshes):
    regulator = ho.Problem(
        states={"x": ho.State("u", 1)}, controls={"u": ho.Control()}, minimize="x^2 + u^2", horizon=2
    )
    assert observed_order(regulator, -math.tanh(2), degree, meshes) == pytest.approx(2 * degree - 1, abs=0.25)


def test_a_linear_control_is_constant_on_each_interval_and_still_converges_on_a_singular_arc():
    # The optimum is x = sin t, which earns nothing; a constant control misses it by h² and so the objective by h⁴.
    tracking = ho.Problem(
        states={"x": ho.State("u", 0)}, controls={"u": ho.Control(-2, 2)}, minimize="(x - sin(t))^2", horizon=3
    )
    assert observed_order(tracking, 0, 3, (16, 32)) == pytest.approx(4, abs=0.25)


@pytest.mark.parametrize("discount", [0, 0.1])
@pytest.mark.parametrize("goal", [{"maximize": "(x - c)*E"}, {"minimize": "(c - x)*E + 5*E^2", "terminal": "-x/2"}])
@pytest.mark.parametrize("exact", [True, False])
def test_the_first_costate_is_the_derivative_in_the_start(goal, discount, exact):
    problem, step = schaefer(discount=discount, **goal), 0.05

    def objective(start):
        return ho.solve_ocp(
            problem.replace(states={"x": dataclasses.replace(problem.states["x"], initial=start)})
        ).objective

    slope = (objective(70 + step) - objective(70 - step)) / (2 * step)
    assert ho.solve_ocp(problem, ho.Collocation(exact=exact)).costates["x"](0) == pytest.approx(
        slope, rel=1e-6 if exact else 1e-3
    )
