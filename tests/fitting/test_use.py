"""From a fit to a policy, its risk and a report, in Python and on the command line."""

import dataclasses
import functools
import json
import pickle
import re
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from simulated_data import SCHAEFER

import harvestocp as ho
from harvestocp.cli.main import main
from harvestocp.model.files.model_file import catalog
from harvestocp.results.certificate import Certificate, Check


@functools.cache
def example():
    return ho.fit(ho.load("simulated_stock"))


def run(capsys, *words):
    status = main([*map(str, words)])
    return status, " ".join("".join(capsys.readouterr()).split())


def test_the_example_covers_the_truth_that_it_states():
    fit, truth = example(), {"r": 0.4, "K": 1000, "q1": 0.002, "q2": 0.6, "MSY": 100}
    assert all(fit.intervals[name][0] < own < fit.intervals[name][1] for name, own in truth.items())
    assert "simulated" in fit.problem.title and fit.certificate.verified


def test_the_fitted_model_starts_where_and_when_the_data_end(tmp_path):
    fit, table = example(), pd.DataFrame(example().table())
    last = {"x": ho.State(fit.problem.states["x"].rate, table["x"].iloc[-1])}
    assert ho.simulate(fit.problem.replace(states=last, start=2024), horizon=1).states["x"](2025) == pytest.approx(
        fit.problem.states["x"].initial, rel=1e-7
    )
    assert (fit.problem.start, fit.problem.fit) == (2025, None)
    fit.save(tmp_path / "fitted.toml")
    assert ho.load(tmp_path / "fitted.toml") == fit.problem
    assert "takes them as exact" in (tmp_path / "fitted.toml").read_text(encoding="utf-8")
    assert "to 2024; the last one's period ends at t = 2025" in fit.problem.source


def test_a_stock_that_ends_below_its_floor_still_has_a_fit():
    problem = SCHAEFER.problem()
    problem = problem.replace(states={"x": dataclasses.replace(problem.states["x"], min=800)})
    fit = ho.fit(problem, SCHAEFER.data(1))
    assert fit.msy == pytest.approx(100, rel=0.05)
    with pytest.raises(ho.ModelError, match=r"where the data end.*outside the limits"):
        ho.solve_ocp(fit.problem)


def test_the_draws_spread_as_the_profile_does():
    draws = example()._draws(600, 0)
    for name, (low, high) in example().intervals.items():
        own = draws.parameters[name] if name != "MSY" else draws.parameters["r"] * draws.parameters["K"] / 4
        assert np.quantile(own, [0.025, 0.975]) == pytest.approx([low, high], abs=0.12 * (high - low))


def test_each_run_of_a_risk_earns_what_its_own_draw_would():
    fit, policy = example(), {"F": "r/2"}
    found, draws = ho.risk(fit, policy, runs=200), fit._draws(200, 0)
    for k in (0, 199):
        own = fit.problem.with_parameters(**{name: values[k] for name, values in draws.parameters.items()})
        exact = ho.simulate(own, {"F": fit.parameters["r"] / 2}, initial={"x": draws.starts["x"][k]}).objective
        assert found.objectives[k] == pytest.approx(exact, rel=1e-3)
    assert found.objectives.std() > 0.01 * found.objective
    assert "own draw from the fit" in str(found) and "every run is the same" not in str(found)


def test_a_fit_survives_pickling_and_gives_the_same_risk_from_an_executor():
    with ThreadPoolExecutor(1) as executor:
        found = ho.risk(pickle.loads(pickle.dumps(example())), runs=20, seed=3, executor=executor)
    np.testing.assert_allclose(found.objectives, ho.risk(example(), runs=20, seed=3).objectives, rtol=1e-9)


def test_the_figure_has_what_an_assessor_expects():
    axes = example().plot().axes
    labels = [" ".join(own.get_ylabel().split()) for own in axes]
    assert labels[::2] == ["cpue", "survey", "stock, x [t]"]
    assert [own.split()[0] for own in labels[1::2]] == ["residual", "residual", "fishing"]
    band, stock = axes[4].collections[0].get_paths()[0], example().table()
    assert band.contains_points(np.column_stack([stock["t"], stock["x"]])[1:]).all()


def test_the_command_writes_a_model_that_needs_no_data(tmp_path, capsys):
    status, printed = run(capsys, "fit", "simulated_stock", "--json", "--save", tmp_path / "fitted.toml")
    found = json.loads(printed)
    assert (status, found["verified"], found["parameters"]) == (0, True, pytest.approx(example().parameters))
    status, printed = run(capsys, "analyze", tmp_path / "fitted.toml", "--json")
    assert json.loads(printed)["reference_points"]["msy"]["harvest"] == pytest.approx(found["msy"])


def test_other_commands_say_whether_they_used_the_fit(capsys):
    assert "This uses the fit to the data, which is verified" in run(capsys, "solve", "simulated_stock")[1]
    for words in (["show"], ["solve", "--no-fit"], ["analyze", "--no-fit"]):
        assert "This uses the first guesses of r, K, q1, q2" in run(capsys, *words, "simulated_stock")[1]
    found = json.loads(run(capsys, "solve", "simulated_stock", "--json", "--set", "x=100")[1])
    assert (found["basis"]["fitted"], found["start"], found["arcs"]["F"][0]["kind"]) == (True, 2025, "lower")
    assert json.loads(run(capsys, "simulate", "simulated_stock", "--no-fit", "--set", "F=0", "--json")[1])["basis"] == {
        "note": "This uses the first guesses of r, K, q1, q2, and not a fit to the data.",
        "fitted": False,
    }


def test_data_are_found_beside_the_model_and_are_never_overwritten(tmp_path, capsys, monkeypatch):
    text = catalog()["simulated_stock"].read_text(encoding="utf-8").partition("# For your own")[0]
    (tmp_path / "model.toml").write_text(text.replace("[fit]", '[fit]\ndata = "data.csv"'))
    example().to_csv(tmp_path / "data.csv")
    (tmp_path / "data.csv").write_text((tmp_path / "data.csv").read_text("utf-8-sig").replace("t,", "year,", 1))
    monkeypatch.chdir(tmp_path)
    problem = ho.load("model.toml")
    monkeypatch.chdir(tmp_path.parent)
    fit = ho.fit(problem)
    assert fit.parameters == pytest.approx(example().parameters)
    with pytest.raises(ho.ModelError, match="holds the data"):
        fit.save(tmp_path / "data.csv")
    status, printed = run(capsys, "fit", tmp_path / "model.toml", "--csv", tmp_path / "data.csv")
    assert status == 2 and "would overwrite the data" in printed
    assert "the model has no [fit]" in run(capsys, "solve", "schaefer", "--data", tmp_path / "data.csv")[1]


@pytest.fixture
def floored(tmp_path):
    """The example, whose stock ends below this floor."""
    text = catalog()["simulated_stock"].read_text(encoding="utf-8").replace("[parameters]", "[parameters]\nfloor = 700")
    (tmp_path / "model.toml").write_text(text.replace('initial = "K"', 'initial = "K"\nmin = "floor"'))
    return tmp_path / "model.toml"


@pytest.mark.slow
def test_a_stock_below_its_floor_costs_only_the_policy(floored, capsys):
    status, printed = run(capsys, "fit", floored, "--save", floored.with_name("fitted.toml"))
    assert status == 2 and "The fit is verified" in printed and "outside the limits" in printed
    assert "Wrote" not in printed
    for setting, start in (("x=750", 750), ("floor=100", example().problem.states["x"].initial)):
        found = json.loads(run(capsys, "simulate", floored, "--set", setting, "--json")[1])
        assert found["table"]["x"][0] == pytest.approx(start)
    assert run(capsys, "report", floored, "-o", page := floored.with_name("page.html"))[0] == 1
    assert "<h2>The status of the stock</h2>" in page.read_text(encoding="utf-8")


def test_files_made_from_the_first_guesses_say_so(tmp_path, capsys):
    printed = run(capsys, "analyze", "simulated_stock", "--no-fit", "--set", "F=0.05", "--csv", tmp_path / "a.csv")[1]
    assert printed.count("first guesses") == 1 and "first guesses" in (tmp_path / "a.csv").read_text("utf-8-sig")
    assert "First guesses" in ho.simulate(ho.load("simulated_stock"), {"F": 0.1}).plot().get_suptitle()


@pytest.mark.slow
def test_one_command_goes_from_the_data_to_a_report(tmp_path, capsys):
    assert run(capsys, "report", "simulated_stock", "--set", "c=150", "-o", tmp_path / "page.html")[0] == 0
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    sections = re.findall("<h2>(.*?)</h2>", page)
    assert sections[:3] == ["The fit", "The status of the stock", "The policy"] and "Risk" in sections
    assert "own draw from the fit" in page and "part is left out" not in page
    lead = page[: page.index("The fit is verified")]
    assert re.search(r"Status.*t = 2025.*at MSY.*Advice.*set F = .* now.*Risk.*chance that x falls below", lead)
    assert "not for the model as it was fitted: c is set to 150" in page


@pytest.mark.slow
def test_a_fit_whose_model_has_no_policy_is_still_reported(tmp_path):
    ho.report(ho.fit(SCHAEFER.problem().replace(discount=0), SCHAEFER.data(1)), tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert "No policy was found" in page and "<h2>The status of the stock</h2>" in page


def test_a_command_that_fits_first_repeats_the_doubts_on_the_data(tmp_path, capsys):
    table = pd.DataFrame(example().table()).rename(columns={"t": "year"})
    table[table["year"] != 2009].to_csv(tmp_path / "gap.csv", index=False)
    assert (
        "longest from t = 2008 to 2010" in run(capsys, "simulate", "simulated_stock", "--data", tmp_path / "gap.csv")[1]
    )


@pytest.mark.parametrize(("initial", "advised"), [("K", True), (900, True), ("q1*K", False)])
def test_a_failed_fit_advises_estimating_a_start_that_is_assumed(initial, advised):
    fit, failed = example(), Certificate((Check.of("determined", 2.0, 1.0),), "it is open")
    stated = fit._stated.replace(states={"x": dataclasses.replace(fit._stated.states["x"], initial=initial)})
    printed = " ".join(str(dataclasses.replace(fit, certificate=failed, _stated=stated)).split())
    assert ('initial = "x0"' in printed) == advised
