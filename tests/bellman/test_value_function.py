import math

import numpy as np
import pytest
from support import DELTA, GOLDEN_STOCK, REFERENCES, K, R, reference_problem, schaefer

import harvestocp as ho
from harvestocp.bellman.grid import Grid
from harvestocp.bellman.value_function import GreedyPolicy, kinds_of_step, solve_bellman
from harvestocp.numerics.clock import Clock
from harvestocp.pontryagin.compiled_model import compile_model
from harvestocp.simulation.batch import step_times
from harvestocp.simulation.initial_guess import initial_guess
from harvestocp.trials.earnings import earned_by
from harvestocp.trials.record import Record


def test_the_schaefer_rule_and_value_have_their_closed_form():
    model, _ = initial_guess(compile_model(schaefer(horizon=math.inf)))
    grid, times = Grid([np.linspace(5, 85, 401)]), np.linspace(0, 250, 2501)
    function = solve_bellman(model, grid, times, np.linspace(0, 1, 21)[:, None], False, Clock())
    rent = (GOLDEN_STOCK - 17.5) * R * (1 - GOLDEN_STOCK / K) / DELTA
    values = np.interp([GOLDEN_STOCK, 70], grid.axes[0], function.values[0])
    assert values == pytest.approx([rent, REFERENCES["schaefer_forever"]["objective"]], rel=1e-3)
    assert GreedyPolicy(function, 2)(0, np.log([[40], [55]])).tolist() == [[0], [1]]


@pytest.mark.parametrize(
    ("name", "optimum"),
    [("depensation", 0.35167), ("rivals", 0.63262), ("seasonal_lake", 170.914)],
)
def test_the_policy_of_a_coarse_grid_really_earns_nearly_the_optimum(name, optimum):
    record = Record(*initial_guess(compile_model(reference_problem(name))))
    record.survey(Clock()).try_rule()
    _, policy, *_ = record.trial_policies(record.horizon(1e-6))
    assert 0.96 * optimum < earned_by(record.model, policy, Clock()).policy.objective < optimum


def test_steps_share_their_transitions_only_if_the_model_repeats_itself():
    def kinds(problem):
        model, _ = initial_guess(compile_model(problem))
        found = kinds_of_step(model, step_times(model, 0.0, 20.0))
        return len(found) / len(set(found))

    assert kinds(schaefer(maximize="(x*(2 + cos(2*pi*t)) - c)*E")) == 20
    assert kinds(schaefer(maximize="(x*(2 + cos(2*pi*t) + t/1000) - c)*E")) == 1
    assert kinds(ho.load("schaefer")) > 20


@pytest.mark.parametrize(
    ("name", "single"), [("schaefer", True), ("depensation", False), ("allee", False), ("lake", False)]
)
def test_the_rule_shows_one_attractor_only_where_there_is_no_tipping_point(name, single):
    survey = Record(*initial_guess(compile_model(reference_problem(name)))).survey(Clock())
    with np.errstate(all="ignore"):
        survey.try_rule()
    assert survey.has_rule and survey.one_attractor == single
