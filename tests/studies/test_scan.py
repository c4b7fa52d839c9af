import itertools
import math
import multiprocessing
from concurrent.futures import BrokenExecutor, Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from distributed import Client
from support import fishery, kinds, schaefer, switches

import harvestocp as ho
from harvestocp.collocation import driver
from harvestocp.pontryagin.control_system import ControlSystem
from harvestocp.studies import warm_starts

GRID = {"c": [10, 25], "delta": [0.1, 0.02, 0.05]}


def assert_like_cold_solves(found):
    for point, solution in zip(found.points, found.solutions, strict=True):
        cold = ho.solve_ocp(warm_starts.varied(found.problem, point))
        assert solution.certificate.verified
        assert solution.objective == pytest.approx(cold.objective, rel=1e-9)
        assert switches(solution) == pytest.approx(switches(cold), abs=1e-6)


def test_solutions_come_in_grid_order():
    found = ho.scan(schaefer(), GRID)
    solved_at = [(own.problem.parameters["c"], own.problem.parameters["delta"]) for own in found.solutions]
    assert solved_at == list(itertools.product(*GRID.values()))
    assert_like_cold_solves(found)
    table = pd.DataFrame(found.table())
    assert table["switch_E_2"].tolist() == [switches(own)[1] for own in found.solutions]


def test_a_change_of_arc_structure_is_followed():
    found = ho.scan(schaefer(), {"K": np.linspace(80, 200, 7)})
    assert [kinds(own)[0] for own in found.solutions[::6]] == ["upper", "lower"]
    assert_like_cold_solves(found)


def test_a_start_the_horizon_and_the_discount_can_be_scanned():
    found = ho.scan(schaefer(), {"x": [30], "horizon": [5, 9], "discount": [0.2]})
    assert [(round(own.states["x"](0), 9), own.horizon) for own in found.solutions] == [(30, 5), (30, 9)]
    assert_like_cold_solves(found)


@pytest.mark.slow
def test_an_optimum_that_overtakes_the_one_being_followed_is_found():
    hills = fishery({"x": ("E", -0.0)}, "-E^2/100", {"E": ho.Control(-3, 3)}, parameters={"tilt": 0}, harvest=None)
    hills = hills.replace(terminal="tilt*x - (x^2 - 1)^2", horizon=1, discount=0)
    found = ho.scan(hills, {"tilt": [-0.3, -0.1, 0.1, 0.2, 0.3]})
    assert [round(own.states["x"](1)) for own in found.solutions] == [-1, -1, 1, 1, 1]


def test_failed_points_hold_their_error_and_the_scan_goes_on():
    problem = schaefer(x={"final_min": "target"}, parameters={**schaefer().parameters, "target": 0})
    found = ho.scan(problem, {"K": [0, 80.5], "target": [50, 95]})
    assert [type(own).__name__ for own in found.solutions] == [
        "ModelError",
        "ModelError",
        "Solution",
        "InfeasibleError",
    ]
    assert math.isnan(found.table()["objective"][3])
    assert "failed" in str(found)
    assert found.plot().axes


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        lambda: ProcessPoolExecutor(2, multiprocessing.get_context("spawn")),
        lambda: ThreadPoolExecutor(2),
        lambda: Client(n_workers=2, threads_per_worker=1, dashboard_address=None, host="127.0.0.1"),
    ],
    ids=["processes", "threads", "dask"],
)
def test_an_executor_gives_the_same_solutions(make):
    problem = schaefer(x={"rate": lambda x, r, K, E: r * x * (1 - x / K) - E * x})
    with make() as pool:
        found = ho.scan(problem, GRID, pool.get_executor() if isinstance(pool, Client) else pool)
    assert_like_cold_solves(found)


def test_ctrl_c_keeps_the_finished_points(monkeypatch):
    def solve(problem, *arguments, **keywords):
        if problem.parameters["delta"] > 0.025:
            raise KeyboardInterrupt
        return ho.solve_ocp(problem, *arguments, **keywords)

    monkeypatch.setattr(warm_starts, "solve_ocp", solve)
    with pytest.warns(UserWarning, match="2 of 4 points"):
        found = ho.scan(schaefer(), {"delta": [0.01, 0.02, 0.03, 0.04]})
    assert found.interrupted
    assert found.table()["verified"] == [True, True, False, False]


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ({"detla": [1]}, "Did you mean 'delta'"),
        ({"E": [1]}, "chooses a control"),
        ({"delta": []}, "list of numbers"),
        ({"delta": 0.1}, "list of numbers"),
        ({"delta": [math.nan]}, "finite number"),
        ({}, "must be a dict"),
        ({"delta": range(1000), "c": range(1000)}, "limit of 100,000"),
        ({"delta": itertools.count()}, "limit of 100,000"),
    ],
)
def test_a_bad_grid_is_refused_before_any_work(grid, message):
    with pytest.raises(ho.ModelError, match=message):
        ho.scan(schaefer(), grid)


def test_a_parameter_that_nothing_uses_is_refused():
    with pytest.raises(ho.ModelError, match="nothing in the model uses 'delta'"):
        ho.scan(schaefer(discount=0), {"delta": [0.1, 0.2]})


class Breaking(Executor):
    """Has nothing but `submit`, and breaks after two tasks."""

    submitted = 0

    def submit(self, task, *arguments):
        self.submitted += 1
        if self.submitted > 3:
            raise BrokenExecutor("it takes no more")
        future = Future()
        if self.submitted == 3:
            future.set_exception(BrokenExecutor("a worker died"))
        else:
            future.set_result(task(*arguments))
        return future


def test_a_pool_that_breaks_costs_only_its_unfinished_points():
    found = ho.scan(schaefer(), {"c": np.linspace(10, 20, 8)}, Breaking())
    assert found.table()["verified"] == [True] * 4 + [False] * 4
    assert "a worker died" in str(found.solutions[4]) and "it takes no more" in str(found.solutions[7])
    assert not found.interrupted


@pytest.mark.parametrize(("name", "values"), [("x", np.linspace(60, 75, 21)), ("horizon", np.linspace(15, 25, 21))])
def test_a_scan_of_a_start_or_a_horizon_builds_the_model_once_and_follows_the_arcs(name, values, monkeypatch):
    built, first_windows = [], []
    build, solve = ControlSystem.__init__, driver.solve_first_window
    monkeypatch.setattr(ControlSystem, "__init__", lambda *given: built.append(build(*given)))
    monkeypatch.setattr(driver, "solve_first_window", lambda *given: first_windows.append(1) or solve(*given))
    warm = ho.scan(schaefer(), {name: values}).solutions[10]
    assert len(built) == 1 and len(first_windows) <= 8
    cold = ho.solve_ocp(warm.problem.replace())
    assert warm.certificate.verified and warm.horizon == cold.horizon
    assert switches(warm) == pytest.approx(switches(cold), abs=1e-8)
    assert dict(warm.sensitivities) == pytest.approx(dict(cold.sensitivities), rel=1e-7)
