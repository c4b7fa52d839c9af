"""The commands feedback and risk, and the report of a noisy model."""

import json

import pytest

import harvestocp as ho
from harvestocp.cli.main import main
from harvestocp.model.files.model_file import catalog

SHORT = ["noisy_schaefer", "--horizon", "3", "--runs", "50"]


@pytest.fixture
def as_json(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(*words, status=0):
        assert main([*words, "--json"]) == status
        return json.loads(capsys.readouterr().out)

    return run


def test_a_rule_is_saved_and_then_followed_beside_a_formula(as_json, tmp_path):
    rule = as_json("feedback", "noisy_schaefer", "--save", "rule.json", "--csv", "rule.csv", "--plot", "rule.png")
    assert rule["thresholds"][0]["value"] == pytest.approx(49.76873) and rule["error"] < 1e-5
    assert (tmp_path / "rule.csv").read_text(encoding="utf-8-sig").startswith("x,E,value,error,harvest")
    found = as_json(
        "risk", *SHORT, "--policy", "rule.json", "--policy", "E=x/200", "--below", "x=40", "--csv", "risk.csv"
    )
    wanted = ho.risk(ho.load("noisy_schaefer").replace(horizon=3), {"E": "x/200"}, 50)
    assert found["policies"]["E=x/200"]["objective"] == wanted.objective
    assert found["table"]["chance_x_below_40"][1] == wanted.chance_below(x=40)
    assert len((tmp_path / "risk.csv").read_text(encoding="utf-8-sig").splitlines()) == 3
    assert "overwrite" in as_json("risk", *SHORT, "--policy", "rule.json", "--csv", "rule.json", status=2)["message"]


def test_risk_sets_the_rule_beside_the_default_unless_told_otherwise(as_json):
    assert as_json("risk", *SHORT)["table"]["policy"] == ["optimal", "default"]
    assert as_json("risk", *SHORT, "--set", "E=0")["table"]["objective"] == [0]
    assert "no file of that name" in as_json("risk", *SHORT, "--policy", "best", status=2)["message"]
    assert "up to 3 states" in as_json("feedback", "reserve_taxes", status=2)["message"]


@pytest.mark.slow
def test_the_report_of_a_noisy_model_has_the_rule_and_its_risk(as_json, tmp_path):
    as_json("report", "noisy_schaefer", "--set", "delta=0.2")
    page = (tmp_path / "noisy_schaefer.html").read_text(encoding="utf-8")
    risk = page[page.index("<h2>Risk") : page.index("<h2>The policy without noise")]
    assert "<h2>The rule under noise" in page and "is left out" not in risk
    assert all(own in risk for own in ("optimal rule", "current practice", "E = 0.3", "<img"))


@pytest.fixture
def yearly(tmp_path):
    text = catalog()["noisy_schaefer"].read_text(encoding="utf-8")
    (tmp_path / "yearly.toml").write_text(text.replace("[controls.E]", "[controls.E]\nstep = 1"), encoding="utf-8")
    return ["yearly.toml", "--horizon", "3"]


def test_risk_takes_the_schedule_where_no_rule_can_be_made(as_json, yearly):
    found = as_json("risk", *yearly, "--runs", "20")
    assert found["table"]["policy"] == ["schedule", "default"]
    assert "because E changes only once a period" in found["policies"]["schedule"]["notes"][0]
    assert "Leave out step" in as_json("risk", *yearly, "--policy", "optimal", status=2)["message"]


@pytest.mark.slow
def test_a_report_says_plainly_why_it_has_no_rule(as_json, yearly, tmp_path):
    as_json("report", *yearly)
    page = (tmp_path / "yearly.html").read_text(encoding="utf-8")
    assert "because E changes only once a period" in page and "controls.E.step" not in page
