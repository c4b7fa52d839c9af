import csv
import json
import math
import os

import numpy as np
import pytest
from support import DATA, GOLDEN_STOCK, fishery, kinds, schaefer, solved

import harvestocp as ho
from harvestocp.output.files import write_csv


@pytest.mark.parametrize("name", ["warming", "reef_fish", "minimum_time", "pest_budget", "fuller"])
def test_a_saved_solution_comes_back_whole(name, tmp_path):
    solution = solved(name)
    solution.save(tmp_path / "saved.json")
    again = ho.load_solution(tmp_path / "saved.json")
    times = np.linspace(0, min(solution.horizon, 1e5), 301)
    for column, values in solution.table(times).items():
        assert (again.table(times)[column] == values).all()
    for member in ("problem", "method", "objective", "horizon", "arcs", "certificate", "local_optima", "notes"):
        assert getattr(again, member) == getattr(solution, member)
    assert again.sensitivities == pytest.approx(solution.sensitivities, nan_ok=True, rel=0, abs=0)
    assert str(again) == str(solution)


def test_a_problem_of_python_functions_is_saved_as_strict_json(tmp_path):
    solution = ho.solve_ocp(schaefer(x={"rate": lambda x, r, K, E: r * x * np.log(K / x) - E * x}))
    solution.save(tmp_path / "saved.json")
    document = json.loads((tmp_path / "saved.json").read_text(), parse_constant=pytest.fail)
    assert (document["format"], document["version"]) == (1, ho.__version__)
    assert ho.solve_ocp(ho.load_solution(tmp_path / "saved.json").problem).objective == solution.objective


def test_a_file_of_format_1_opens():
    solution = ho.load_solution(DATA / "solution_format_1.json")
    assert (solution.objective, solution.states["x"](10)) == pytest.approx((128.87215279, GOLDEN_STOCK), rel=1e-9)
    assert solution.costates["x"](10) == pytest.approx(1 - 17.5 / GOLDEN_STOCK)
    assert (kinds(solution), solution.certificate.verified) == (["upper", "singular", "upper"], True)
    assert ho.solve_ocp(solution.problem, guess=solution).objective == pytest.approx(solution.objective)


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda text: text[:500], "cut short"),
        (lambda text: "[]", "not a saved solution"),
        (lambda text: text.replace('"format": 1', '"format": 4'), "Upgrade"),
        (lambda text: text.replace('"costates"', '"other"'), "damaged: 'costates' is missing"),
        (lambda text: text.replace('"singular"', '"odd"'), "damaged"),
    ],
)
def test_a_damaged_file_is_named(damage, words, tmp_path):
    (tmp_path / "saved.json").write_text(damage((DATA / "solution_format_1.json").read_text()))
    with pytest.raises(ho.ModelError, match=words):
        ho.load_solution(tmp_path / "saved.json")


@pytest.mark.parametrize("fault", [KeyboardInterrupt(), OSError(28, "No space left on device")])
def test_a_failed_write_leaves_the_old_file(fault, tmp_path, monkeypatch):
    def fail(_):
        raise fault

    (path := tmp_path / "saved.json").write_text("old")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises((KeyboardInterrupt, ho.ModelError)):
        solved("schaefer").save(path)
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "old")


def rows_of(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.reader(file))


def test_csv_has_a_byte_order_mark_and_every_digit(tmp_path):
    run = ho.simulate(fishery({"x": ("x*(1 - x - E)", 1), "δ": ("-δ", 1 / 3)}))
    run.to_csv(path := tmp_path / "run.csv")
    assert path.read_bytes().startswith("\ufefft,x,δ,E,harvest\r\n".encode())
    assert np.array(rows_of(path)[1:], dtype=float).T.tolist() == [own.tolist() for own in run.table().values()]


def test_text_in_csv_is_not_a_formula(tmp_path):
    write_csv(path := tmp_path / "table.csv", {"text": ["=1+1", '@a,"b"', "plain"], "number": [-1.5, math.nan, 2.0]})
    assert rows_of(path)[1:] == [["'=1+1", "-1.5"], ['\'@a,"b"', ""], ["plain", "2.0"]]
