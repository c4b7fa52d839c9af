"""State limits, path constraints and kinks, against closed forms."""

import math

import numpy as np
import pytest
from support import COST, DELTA, REFERENCES, K, R, fishery, kinds, logistic_time, reference_problem, solved, switches

import harvestocp as ho
from harvestocp.numerics.clock import Clock
from harvestocp.pontryagin.compiled_model import compile_model
from harvestocp.sweep.driver import solve_by_sweep

FLOOR = 55
EFFORT, PRICE = R * (1 - FLOOR / K), 1 - COST / FLOOR  # on the floor
ALONG = np.array([2.0, 10.0, 18.0])


def test_a_stock_is_fished_down_to_its_floor_and_held_there():
    sweep = solved("stock_floor", "sweep")
    assert kinds(sweep) == ["upper", "boundary"]
    assert switches(sweep) == pytest.approx([logistic_time(70, FLOOR, 1)], abs=0.02)
    assert sweep.states["x"](np.linspace(0, 20, 2001)).min() == pytest.approx(FLOOR, rel=1e-3)
    assert sweep.controls["E"](ALONG) == pytest.approx(EFFORT, rel=1e-3)
    assert sweep.costates["x"](ALONG) == pytest.approx(PRICE, rel=1e-3)


def test_the_multiplier_of_the_floor_is_in_the_trajectory():
    with np.errstate(all="ignore"):
        path = solve_by_sweep(compile_model(ho.load("stock_floor")), ho.Sweep(), Clock(), None).trajectory
    multiplier = DELTA * PRICE - EFFORT - PRICE * (R - 2 * R * FLOOR / K - EFFORT)
    assert path(ALONG).multiplier[:, 0] == pytest.approx(multiplier, rel=2e-2)
    assert path(np.array([0.1])).multiplier[0, 0] == 0


@pytest.mark.slow
def test_a_limit_of_second_order_makes_the_costate_jump():
    sweep = solved("bryson_denham", "sweep")
    assert sweep.objective == pytest.approx(4, rel=1e-4)
    assert kinds(sweep, "u") == ["interior", "boundary", "interior"]
    assert switches(sweep, "u") == pytest.approx([1 / 3, 2 / 3], abs=0.02)
    assert sweep.costates["x1"](np.array([0.2, 0.5, 0.8])) == pytest.approx([18, 0, -18], abs=0.05)


def test_a_constraint_on_the_control_and_the_state_enters_the_costate():
    states, controls = {"x": ho.State("u", 1)}, {"u": ho.Control(0, 10)}
    problem = ho.Problem(states=states, controls=controls, maximize="x", horizon=1, constraints={"path": ["u <= x"]})
    sweep, t = ho.solve_ocp(problem, "sweep"), np.array([0.1, 0.5, 0.9])
    assert sweep.objective == pytest.approx(math.e - 1, rel=1e-4)
    assert sweep.costates["x"](t) == pytest.approx(np.exp(1 - t) - 1, abs=1e-3)
    assert kinds(sweep, "u")[0] == "boundary"


@pytest.mark.slow
def test_a_path_equality_is_kept():
    sweep = solved("lotka_gears", "sweep")
    assert sweep.objective == pytest.approx(REFERENCES["lotka_gears"]["objective"], rel=1e-4)
    assert sum(own(np.linspace(0, 12, 50)) for own in sweep.controls.values()) == pytest.approx(1, abs=1e-2)


@pytest.mark.slow
def test_a_model_too_large_for_newtons_step_keeps_its_floor_too(monkeypatch):
    monkeypatch.setattr("harvestocp.sweep.newton._MOST_VARIABLES", 0)
    monkeypatch.delattr("harvestocp.sweep.newton.Riccati")
    sweep = ho.solve_ocp(ho.load("stock_floor"), "sweep")
    assert sweep.objective == pytest.approx(REFERENCES["stock_floor"]["objective"], rel=1e-4)
    assert sweep.costates["x"](ALONG) == pytest.approx(PRICE, rel=1e-2)


def test_a_floor_that_cannot_be_kept_is_named():
    problem = fishery({"x": ho.State("-0.1*x - E*x", 8, min=4)})
    with pytest.raises(ho.SolveError, match="still missed 'x >= 4"):
        ho.solve_ocp(problem, "sweep")


@pytest.mark.parametrize(("name", "what"), [("stock_floor", "'x >= 55'"), ("lotka_gears", r"'w1 \+ w2 \+ w3 == 1'")])
def test_the_textbook_update_refuses_them_by_name(name, what):
    with pytest.raises(ho.SolveError, match=f'the sweep cannot handle.*{what}.*update="projected"'):
        ho.solve_ocp(reference_problem(name), ho.Sweep(update="textbook", max_passes=20))


@pytest.mark.slow
def test_a_stock_rests_on_the_corner_of_its_growth():
    sweep = ho.solve_ocp(fishery({"x": ("min(2*x, 6) - x - E*x", 1)}), "sweep")
    assert sweep.states["x"](ALONG) == pytest.approx(3, rel=1e-3)
    assert sweep.costates["x"](ALONG) == pytest.approx(2 / 3, rel=1e-2)
    assert switches(sweep)[0] == pytest.approx(math.log(3), abs=0.02)
