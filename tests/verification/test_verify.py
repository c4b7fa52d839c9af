"""The certificate has a derivation of its own, and can be worked out afresh from a saved file."""

import dataclasses
import json
import math

import casadi as ca
import pytest
from support import DATA, GOLDEN_STOCK, fishery, schaefer, solved

import harvestocp as ho
from harvestocp.cli.main import main
from harvestocp.collocation import driver
from harvestocp.ordinary import solving
from harvestocp.pontryagin import hamiltonian, sensitivities
from harvestocp.pontryagin.canonical import equations
from harvestocp.pontryagin.control_system import ControlSystem


def failures(certificate):
    return {check.name for check in certificate.checks if not check.passed}


def plant(monkeypatch, **errors):
    """Make every user of the Hamiltonian get these parts wrong. No trial policy comes to the rescue."""
    right = hamiltonian.hamiltonian

    def wrong(system, kinks="exact"):
        own = right(system, kinks)
        return dataclasses.replace(own, **{name: getattr(own, name) + error(system) for name, error in errors.items()})

    for module in (hamiltonian, equations):
        monkeypatch.setattr(module, "hamiltonian", wrong)
    monkeypatch.setattr(driver, "unbeaten", lambda optimum, *_: optimum)


@pytest.mark.parametrize("factor", [1.3, 1.001])
def test_a_wrong_discount_in_the_costate_equation_is_caught(factor, monkeypatch):
    plant(monkeypatch, costate_rates=lambda system: (factor - 1) * system.terms().discount * system.costate)
    solution = ho.solve_ocp(schaefer())
    assert solution.states["x"](10) < GOLDEN_STOCK - 1e-3
    assert "costates by differences" in failures(solution.certificate)


def test_a_wrong_switching_function_is_caught(monkeypatch):
    plant(monkeypatch, switching=lambda system: 0.01, value=lambda system: 0.01 * system.u)
    assert "switching by differences" in failures(ho.solve_ocp(schaefer()).certificate)


def test_a_wrong_sensitivity_is_caught(monkeypatch):
    monkeypatch.setattr(solving, "sensitivities", lambda *given: 1.001 * sensitivities.sensitivities(*given))
    assert failures(ho.solve_ocp(schaefer()).certificate) == {"sensitivities by differences"}


def test_a_formula_that_was_compiled_wrongly_is_caught(monkeypatch):
    right = ControlSystem._express

    def wrong(system, kinks):
        terms = right(system, kinks)
        return dataclasses.replace(terms, payoff=terms.payoff + 1e-3 * ca.sum1(system.x))

    monkeypatch.setattr(ControlSystem, "_express", wrong)
    assert "dynamics" in failures(ho.solve_ocp(schaefer()).certificate)


def test_other_controls_are_sampled_along_a_path_equality():
    def shared(tilt):
        return ho.Problem(
            states={"x": ho.State("u - x", 0.5)},
            controls={"u": ho.Control(0, 1), "v": ho.Control(0, 1)},
            maximize=f"{tilt}*u - (u - 0.2)^2*(v - 0.2)^2 - (u - 0.2)^2*(u - 0.8)^2",
            constraints={"path": ["u + v == 1"]},
            horizon=1,
        )

    low = ho.solve_ocp(shared(0), guess=ho.solve_ocp(shared(-0.1), ho.Collocation(starts=1)))
    assert low.certificate.verified
    assert low.controls["u"](0.5) == pytest.approx(0.2)
    # At u = 0.2 this extra term has no value, slope or curvature; it only raises the other peak.
    raised = low.problem.replace(maximize=f"{low.problem.maximize} + (u - 0.2)^4/10")
    assert failures(ho.verify(dataclasses.replace(low, problem=raised))) == {"Hamiltonian maximum"}


CONSTRAINED = {
    "an effort budget": schaefer(constraints={"integral": ["E <= 4"]}),
    "a cap on the catch": schaefer(constraints={"path": ["E*x <= 25"]}),
    "a closed season": schaefer(constraints={"path": ["E <= (mod(t, 5) < 3)"]}),
    "a floor and a budget": schaefer(x={"min": 50}, constraints={"integral": ["E*x <= 250"]}),
    "a corner": fishery({"x": ("min(2*x, 6) - x - E*x", 1)}),
    "a shared cap that one fleet fills": ho.Problem(
        states={"x": ho.State("x*(1 - x) - (u + v)*x", 0.9)},
        controls={"u": ho.Control(0, 0.5), "v": ho.Control(0, 0.5)},
        maximize="3*u*x + v*x - 0.2*(u^2 + v^2)",
        constraints={"path": ["u + v <= 0.5"]},
        discount=0.1,
        horizon=4,
    ),
    "a cut horizon": schaefer(x={"rate": "r*x*(1 - x/K)*(1 + 0.1*exp(-t)) - E*x"}, horizon=math.inf, discount=0.2),
}


@pytest.mark.parametrize("name", [*CONSTRAINED, "stock_floor", "goddard", "minimum_time", "pest_budget", "reef_fish"])
def test_a_saved_solution_is_verified_afresh_and_fails_once_edited(name, tmp_path):
    solution = ho.solve_ocp(CONSTRAINED[name]) if name in CONSTRAINED else solved(name)
    solution.save(path := tmp_path / "saved.json")
    afresh = ho.verify(ho.load_solution(path))
    assert afresh.verified
    assert [check.name for check in afresh.checks] == [check.name for check in solution.certificate.checks]
    document = json.loads(path.read_text(encoding="utf-8"))
    state = next(iter(document["problem"]["states"].values()))
    state["rate"] = f"1.0001*({state['rate']})"
    path.write_text(json.dumps(document), encoding="utf-8")
    assert ho.load_solution(path).certificate.verified
    assert not ho.verify(ho.load_solution(path)).verified


def changed(document, *keys, by):
    for key in keys[:-1]:
        document = document[key]
    document[keys[-1]] = by(document[keys[-1]])


@pytest.mark.parametrize(
    ("keys", "by", "check"),
    [
        (("problem", "parameters", "c"), lambda own: own + 1e-4, "objective"),
        (("problem", "parameters", "delta"), lambda own: own * 1.001, "costate equations"),
        (("problem", "states", "x", "initial"), lambda own: own + 0.01, "dynamics"),
        (("problem", "controls", "E", "max"), lambda own: 1.1, "bang arcs"),
        (("problem", "controls", "E", "max"), lambda own: 0.9, "control limits"),
        (("problem", "objective", "horizon"), lambda own: 21, "horizon"),
        (("problem", "objective", "horizon"), lambda own: "inf", "horizon"),
        (("problem", "objective", "discount"), lambda own: 1e308, "dynamics"),
        (("arcs", "E", 1, "start"), lambda own: 1.01 * own, "arcs"),
        (("objective",), lambda own: own + 1e-5, "objective"),
        (("sensitivities", "K"), lambda own: own * 1.001, "sensitivities by differences"),
        (("switching", "E", "legendre", 0, 0), lambda own: own + 0.1, "switching by differences"),
        (("states", "x", "legendre", 0, 0), lambda own: None, "dynamics"),
    ],
)
def test_each_edit_fails_its_check(keys, by, check, tmp_path, capsys):
    solved("schaefer").save(path := tmp_path / "saved.json")
    changed(document := json.loads(path.read_text(encoding="utf-8")), *keys, by=by)
    path.write_text(json.dumps(document), encoding="utf-8")
    assert main(["verify", str(path), "--json"]) == 1
    shown = json.loads(capsys.readouterr().out)
    assert check in {own["name"] for own in shown["checks"] if not own["passed"]}


def test_a_file_of_the_first_release_is_verified_and_claims_no_search(capsys):
    assert main(["verify", str(DATA / "solution_format_1.json")]) == 0
    assert "second order" in capsys.readouterr().out
    assert "no record of a second-order check" in str(ho.load_solution(DATA / "solution_format_1.json"))


def test_an_approximate_solution_is_not_verified_afresh():
    assert "switching functions" in failures(ho.verify(ho.solve_ocp(schaefer(), ho.Collocation(exact=False))))


def test_what_is_no_solution_is_refused(capsys):
    with pytest.raises(ho.ModelError, match=r"load_solution\('saved.json'\)"):
        ho.verify("saved.json")
    assert main(["verify", str(DATA / "models" / "mine.toml")]) == 2
    assert "not a saved solution" in capsys.readouterr().err


def test_a_seasonal_price_is_checked_accurately_while_the_fleet_is_in_port():
    problem = ho.Problem(
        states={"x": ho.State("0.3085*x*log(138/x) - E*x", 135.516)},
        controls={"E": ho.Control(0, 1.40059)},
        maximize="(0.823*(1 + 0.39*sin(2*pi*t + 1.55))*x - 21.806208)*E - 18.2601957861*E^2",
        discount=0.105,
        horizon=9.36,
    )
    assert ho.solve_ocp(problem, ho.Collocation(starts=1)).certificate.verified
