"""The table [fit] and its data: what is read, and what is refused."""

import pickle

import numpy as np
import pandas as pd
import pytest
from simulated_data import SCHAEFER, cycle

import harvestocp as ho
from harvestocp.fitting.records import read_records

DATA, PROBLEM = SCHAEFER.data(1), SCHAEFER.problem()
CATCHES = {"year": [1, 2, 3, 4], "catch": [5, 6, 7, 8]}


def changed(column, row, value):
    return DATA | {column: np.where(np.arange(40) == row, value, DATA[column])}


def records(*sources):
    return read_records(PROBLEM.fit, sources)


def test_files_and_frames_are_joined_on_time(tmp_path):
    (tmp_path / "catch.csv").write_text("Year;Catch\n4;8\n1;5\n2;6,5\n3;7\n")
    found = records(tmp_path / "catch.csv", pd.DataFrame({"cpue": [2.0, 3.0]}, index=pd.Index([2, 4], name="year")))
    np.testing.assert_equal([found.totals["catch"], found.observed["cpue"]], [[5, 6.5, 7, 8], [np.nan, 2, np.nan, 3]])
    assert (found.edges.tolist(), found.notes) == ([1, 2, 3, 4, 5], ())


def test_a_survey_within_a_year_counts_for_it_and_one_outside_is_left_out_with_a_note():
    found = records(CATCHES, {"year": [0, 1.99, 2.999], "cpue": [9, 2, 3]})
    np.testing.assert_equal(found.observed["cpue"], [2, np.nan, 3, np.nan])
    assert "at t = 0 are left out" in found.notes[0] and "within a period" in found.notes[1]


def test_a_missing_row_is_noted_and_a_last_time_ends_the_last_period():
    found = records({"year": [1, 2, 4, 4.5], "catch": [5, 6, 7, None], "cpue": [1, 1, 1, None]})
    assert found.edges.tolist() == [1, 2, 4, 4.5]
    assert "the longest from t = 2 to 4" in found.notes[0] and "as long as" not in found.notes[0]


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (changed("cpue", 5, 0), "'cpue' is 0 at t = 1985.*must be positive"),
        (changed("cpue", 5, -99), "'cpue' is -99 at t = 1985"),
        (changed("catch", 5, np.nan), "'catch' is missing for t = 1985"),
        (changed("catch", 5, -3), "'catch' is negative at t = 1985"),
        ({name: own[:5] for name, own in DATA.items()}, "too few rows: 5 observations"),
        ({name: own[:1] for name, own in DATA.items()}, "only one row"),
        (DATA | {"year": 199001 + np.arange(40) + 88 * (np.arange(40) // 12)}, "code months in digits, as in 199001"),
        (CATCHES, "no column 'cpue'"),
        ({"yr": [1], "catch": [1], "cpue": [1]}, "no column 'year'"),
        ([DATA, CATCHES | {"year": [1980, 1981, 1982, 1983]}], "in two sources, which differ at t = 1980"),
        ([CATCHES, {"year": [1, 1.5], "cpue": [1, 2]}], "several values in the period from t = 1"),
        ([CATCHES, {"year": [1990], "cpue": [1]}], "another calendar"),
        (DATA | {"cpue": [None] * 40}, "'cpue' has no values"),
        ("nowhere.csv", "no file 'nowhere.csv'"),
        (3, "expected a path, a DataFrame"),
        (None, "there are no data"),
    ],
)
def test_bad_data_get_a_clear_message(data, words):
    with pytest.raises(ho.ModelError, match=words):
        ho.fit(PROBLEM, data)


@pytest.mark.parametrize(("estimate", "catch"), [(["q"], 3000), (["r", "q"], 1e5)])
def test_a_catch_that_no_stock_could_have_given_is_named(estimate, catch):
    with pytest.raises(ho.ModelError, match=f"no stock of this model.*t = 2000, with catch = {catch:g}"):
        ho.fit(SCHAEFER.problem(estimate=estimate), changed("catch", 20, catch))


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ({"estimate": ["r", "k"]}, "'k' is not a parameter. Did you mean 'K'"),
        ({"estimate": ["x"]}, 'initial = "x0"'),
        ({"estimate": []}, "list the parameters"),
        ({"estimate": ["r", "r"]}, "twice"),
        ({"time": None}, "name the column of times"),
        ({"observed": {}}, "nothing is observed"),
        ({"observed": {"cpue": "q*y"}}, "fit.observed.cpue: unknown name 'y'"),
        ({"observed": {"cpue": "q"}}, "no state or control"),
        ({"observed": {"catch": "q*x"}}, "used twice"),
        ({"bounds": {"r": [1, 0]}}, "the lower first"),
        ({"bounds": {"z": [0, 1]}}, "'z' is not estimated"),
        ({"estimates": ["r"]}, "Did you mean 'estimate'"),
    ],
)
def test_a_bad_table_is_refused_when_the_problem_is_made(table, words):
    with pytest.raises(ho.ModelError, match=words):
        SCHAEFER.problem(**table)


TWO_FLEETS = SCHAEFER.but(
    states={"x": ("r*x*(1 - x/K) - (F + G)*x", "K")}, efforts={"F": cycle(40, 0.2), "G": cycle(40, 0.2)}
)


@pytest.mark.parametrize(
    ("problem", "words"),
    [
        (PROBLEM.replace(fit=None), "does not say what to fit"),
        (SCHAEFER.problem(bounds={"r": [0.5, 1]}), "must lie inside its bounds"),
        (SCHAEFER.problem({"price": 1}, estimate=["r", "price"]), "nothing that the data record depends on 'price'"),
        (SCHAEFER.problem(totals={"catch": "F*x", "other": "F"}), "none is left for this one"),
        (TWO_FLEETS.problem(), "needs the value of G in the past"),
        (TWO_FLEETS.problem(totals={"catch": "(F + G)*x"}), "cannot set both F and G"),
    ],
)
def test_a_model_that_cannot_be_fitted_is_told_why(problem, words):
    with pytest.raises(ho.ModelError, match=words):
        ho.fit(problem, DATA | {"other": DATA["catch"]})


def test_the_time_limit_ends_a_fit():
    with pytest.raises(ho.SolveError, match="no fit within the time limit"):
        ho.fit(PROBLEM, DATA, time_limit=1e-3)


def test_a_problem_with_its_data_is_still_a_value_and_its_solution_says_that_it_is_not_fitted(tmp_path):
    problem = SCHAEFER.problem(data=pd.DataFrame(changed("cpue", 3, np.nan)))
    assert {problem: 1}[pickle.loads(pickle.dumps(problem))]
    ho.solve_ocp(problem).save(tmp_path / "solution.json")
    solution = ho.load_solution(tmp_path / "solution.json")
    assert solution.problem == problem
    assert "This uses the first guesses of r, K, q, and not a fit to the data." in solution.notes


def test_a_mistake_in_the_table_of_a_model_file_is_given_its_line(tmp_path):
    text = '[states.x]\nrate = "-F*x"\ninitial = "K"\n[controls.F]\n[parameters]\nK = 1\n[objective]\nmaximize = "F"\n'
    text += 'horizon = 1\n[Fit]\ntime = "t"\nestimate = "K"\n[Fit.observed]\nCPUE = "y"\n'
    (tmp_path / "model.toml").write_text(text)
    with pytest.raises(ho.ModelError, match=r"line 14: fit\.observed\.CPUE"):
        ho.load(tmp_path / "model.toml")
