"""Every feature in one model, through every tool."""

import json

import pytest
from support import DATA, reference_problem, solved

import harvestocp as ho
from harvestocp.cli.main import main

MODEL = """
[parameters]
c = 17.5
[series.price]
times = [2025, 2027, 2031]
values = [1, 1.3, 1.1]
[choices.boats]
min = 0
max = 3
default = 0.4
[states.x]
rate = "0.71*x*(1 - x/80.5) - E*x"
initial = 70
[controls.E]
min = 0
max = "boats"
default = 0.5
step = 1
max_change = 0.2
[objective]
maximize = "(price*x - c)*E - 12*boats/horizon"
harvest = "E*x"
discount = 0.05
start = 2025
horizon = 6
"""


@pytest.fixture
def run(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.toml").write_text(MODEL)

    def command(line):
        assert main(line.split()) == 0
        out = capfd.readouterr().out
        return json.loads(out) if "--json" in line else out

    return command


@pytest.mark.slow
def test_solve_save_verify_and_simulate(run):
    found = run("solve model.toml --json --save saved.json --plot policy.png --csv policy.csv")
    loaded = ho.load_solution("saved.json")
    assert found["verified"] and run("verify saved.json --json")["verified"]
    assert (found["start"], found["arcs"]["E"][0]["start"], loaded.choices) == (2025, 2025, found["choices"])
    assert loaded.unrestricted_objective == found["unrestricted_objective"] > found["objective"]
    replayed = ho.simulate(loaded.problem, loaded)
    assert replayed.feasible and replayed.objective == pytest.approx(found["objective"], rel=1e-8)
    assert run("simulate model.toml --json --plot run.png")["table"]["E"][0] == pytest.approx(0.4)
    assert not run("simulate model.toml --json --set boats=0.2 --set E=0.3")["feasible"]
    assert main(["solve", "model.toml", "--set", "boats=9"]) == 2
    assert "x(2025) = 70" in run("show model.toml")


@pytest.mark.slow
def test_a_scan_tabulates_a_choice_or_holds_it(run):
    cheap, dear = run("scan model.toml --vary c=10,20 --json --plot scan.png")["points"]
    assert cheap["verified"] and dear["verified"] and cheap["choices"]["boats"] > dear["choices"]["boats"]
    (held,) = run("scan model.toml --vary boats=0.25 --json")["points"]
    assert held["verified"] and held["choices"] == {"boats": 0.25}


@pytest.mark.slow
def test_the_report_gives_the_choice_the_years_and_the_cross_check(run, tmp_path):
    run("report model.toml --horizon 7")
    page = (tmp_path / "model.html").read_text(encoding="utf-8")
    for words in ("Choose boats =", "From t = 2025 to 2026, set E to", "The restrictions on E cost", "methods agree"):
        assert words in page
    assert "left out, because the payoff depends on the time" in page
    assert page.count("holds its end value") == 1


@pytest.mark.slow
@pytest.mark.parametrize("name", ["price_forecast", "gradual_rebuilding", "fleet_size", "yearly_cycle"])
def test_the_methods_agree(name):
    comparison = ho.cross_validate(reference_problem(name))
    assert comparison.agree, comparison
    assert comparison.sweep.choices == pytest.approx(comparison.collocation.choices, rel=1e-2)


def test_the_sweep_says_why_it_takes_no_levels():
    with pytest.raises(ho.ModelError, match="the sweep cannot handle the control 'w', which has levels"):
        ho.solve_ocp(reference_problem("open_or_closed"), "sweep")


def test_steady_states_hold_a_choice_or_ask_for_it():
    problem = ho.load("schaefer").replace(controls={}, choices={"E": ho.Choice(0, 1)})
    assert ho.equilibria(problem, {"E": 0.355})[1].state["x"] == pytest.approx(40.25)
    assert ho.bifurcations(problem, "E", (0, 1)).points[0].value == pytest.approx(0.71)
    with pytest.raises(ho.ModelError, match="the choice 'E' has no default"):
        ho.equilibria(problem)
    with pytest.raises(ho.ModelError, match="depends on the whole path"):
        ho.optimal_steady_state(reference_problem("fleet_size"))


@pytest.mark.slow
def test_a_model_without_a_control_is_simulated_and_reported(run, tmp_path):
    best, path = solved("rotation"), DATA / "models" / "rotation.toml"
    assert run(f"simulate {path} --horizon {best.horizon} --json")["objective"] == pytest.approx(best.objective)
    assert ho.scan(best.problem, {"c": [150]}).table()["horizon"] == pytest.approx([best.horizon])
    ho.report(best, tmp_path / "page.html")
    assert "End the plan at t = 25.86" in (tmp_path / "page.html").read_text(encoding="utf-8")
