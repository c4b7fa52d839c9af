import json
from pathlib import Path

import pytest
from support import DATA, GOLDEN_STOCK

import harvestocp as ho
from harvestocp.cli.main import main


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def run(capfd):
    def command(line, *more, status=0):
        assert main([*line.split(), *more]) == status
        out, err = capfd.readouterr()
        assert bool(err) == bool(status)
        return json.loads(out, parse_constant=pytest.fail) if "--json" in line else out + err

    return command


def test_list_and_show(run):
    assert {"warming", "quota", "allee", "holling_2", "holling_3"} <= {
        own["name"] for own in run("list --json")["problems"]
    }
    assert "dx/dt = r*x*(1 - x/K) - q*E*x" in run("show schaefer")
    assert run("show schaefer --set c=9 --horizon inf --json")["objective"]["horizon"] == "inf"
    Path("copy.toml").write_text(run("show warming --toml"), encoding="utf-8")
    assert ho.load("copy.toml") == ho.load("warming")


def test_solve_prints_the_profit_and_writes_its_files(run):
    assert "-0.01257974" in run("solve warming --plot w.png --csv w.csv --save w.json")
    assert Path("w.png").read_bytes().startswith(b"\x89PNG")
    assert Path("w.csv").read_text(encoding="utf-8-sig").startswith("t,u,v,m1,costate_u")
    assert ho.load_solution("w.json").certificate.verified


def test_set_changes_a_parameter_a_start_and_the_horizon(run):
    found = run("solve schaefer --set delta=0.1/2 --set x=20 --horizon 30 --json")
    assert (found["verified"], found["horizon"]) == (True, 30)
    assert [arc["kind"] for arc in found["arcs"]["E"]] == ["lower", "singular", "upper"]


def test_compare(run):
    assert run("compare schaefer --json --plot c.svg")["agree"] is True


def test_simulate(run):
    assert run("simulate prey_harvest --horizon 50 --json")["final"] == pytest.approx({"x": 6.6473104, "y": 9.8485634})
    assert run("simulate schaefer --set E=t>99 --json --csv s.csv --plot s.pdf")["objective"] == 0
    assert "breaks: the limits of E" in run("simulate prey_harvest --set E=1.9")


def test_analyze(run):
    found = run("analyze schaefer --set E=0.9 --vary E=0:1 --json --plot a.png --csv a.csv")
    assert [own["stable"] for own in found["equilibria"]] == [True]
    assert found["reference_points"]["msy"]["state"]["x"] == pytest.approx(40.25)
    assert found["optimal_steady_state"]["state"]["x"] == pytest.approx(GOLDEN_STOCK)
    assert found["bifurcations"]["points"][0]["value"] == pytest.approx(0.71)
    assert "0.4902" in run("analyze warming --set p=0.55 --effort v --show reference-points --csv r.csv")
    assert "MEY" in Path("r.csv").read_text(encoding="utf-8")


def test_analyze_gives_the_parts_that_it_can(run):
    assert "No equilibria: the control 'u' has no default" in run("analyze", str(DATA / "models" / "fuller.toml"))


def test_scan(run):
    points = run("scan schaefer --vary delta=0.01:0.05:3 --vary K=0,80.5 --json --csv s.csv --plot s.png")["points"]
    assert [own.get("verified") for own in points] == [None, True] * 3
    assert points[-1]["objective"] == pytest.approx(128.87215279)
    assert "time limit" in run("scan schaefer --vary K=9 --time-limit 1e-9 --json", status=1)["points"][0]["message"]


@pytest.mark.slow
def test_report(run):
    assert "Wrote stock_floor.html" in run("report stock_floor")
    assert "hold the stock (x) at 55" in Path("stock_floor.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("solve warmin", "Did you mean 'warming'"),
        ("solve schaefer --set detla=1", "Did you mean 'delta'"),
        ("solve schaefer --set delta", "NAME=VALUE"),
        ("solve schaefer --set delta=0,1", "0.1"),
        ("solve schaefer --set delta=nan", "NaN"),
        ("solve schaefer --set E=1", "is a control"),
        ("solve schaefer --horizon 0", "must be positive"),
        ("solve schaefer --time-limit soon", "expected a number"),
        ("solve schaefer --frobnicate", "--help"),
        ("scan schaefer --vary horizon=-1,-2", "must be positive"),
        ("scan schaefer --vary delta=0:1", "LOW:HIGH:COUNT"),
        ("scan schaefer --vary delta=0:1:1e12", "limit"),
        ("scan schaefer --vary delta=1 --jobs 0", "--jobs"),
        ("analyze seasonal_lake", "depends on the time"),
        ("analyze schaefer --vary k=0:1", "Did you mean 'K'"),
        ("analyze schaefer --effort F", "not a control or a state"),
    ],
)
def test_bad_input_ends_with_status_2_and_a_message(run, line, words):
    assert words in run(line, status=2)
    assert words in run(line + " --json", status=2)["message"]


@pytest.mark.parametrize("flags", ["--plot no/such.png", "--plot a.doc", "--csv .", "--save a --csv a"])
def test_a_bad_output_path_is_reported_before_the_solve(run, flags, monkeypatch):
    monkeypatch.setattr("harvestocp.solve_ocp", pytest.fail)
    assert flags.split()[-1] in run(f"solve schaefer {flags}", status=2)
    assert list(Path().iterdir()) == []


def test_no_answer_ends_with_status_1(run):
    assert run("solve --json", str(DATA / "models" / "unreachable_target.toml"), status=1)["error"] == "InfeasibleError"
    assert "time limit" in run("solve dynamic_effort --time-limit 0.001", status=1)
