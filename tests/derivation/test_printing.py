"""The conditions as text, JSON and LaTeX, and the limits on the work."""

import json
import pickle
import shutil
import subprocess
import threading

import numpy as np
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from support import reference_problem, run_python, schaefer

import harvestocp as ho
from harvestocp.cli.main import main
from harvestocp.derivation.deadline import Deadline
from harvestocp.model.formulas.parser import parse
from harvestocp.model.formulas.tape import Tape

AWKWARD = ho.Problem(
    title="50% of Ré & δ_1 {#} 魚 \\input ~ ^ $",
    caution="Costs in € -- not <checked>",
    parameters={"I": 1, "S": 2, "gamma": 0.3, "lambda": 1, "lambda_x": 2, "tau1": 1, "tau_1": 2, "é": 1, "H": 1e-7},
    definitions={"魚": "I*S*gamma*lambda", "__import__": "lambda_x*tau1*tau_1*é + H", "a_b_c_2": "log10(δ + 1)^2^x"},
    states={"x": ho.State("魚*x*(1 - x) - E*x*(t > 1)", 0.5), "δ": ho.State("-δ*a_b_c_2*erf(x)/sqrt(1 + x)", 1, max=4)},
    controls={"E": ho.Control(0, 1)},
    maximize="__import__*E*x - -δ*sign(t - 2) + floor(t)*2e-8",
    horizon=3,
)


def value_of(text, values):
    tape = Tape()
    (node,) = tape.push(parse(text), lambda name: tape.number(np.pi) if name == "pi" else tape.name(name))
    return tape.evaluate(values, [node])[node]


def formulas():
    leaves = st.sampled_from(["x", "y", "a", "d", "t", "2", "0.3", "0.5", "12", "pi"])
    forms = ["({} + {})", "({} - {})", "{}*{}", "{}/(1 + ({})^2)", "(2 + sin({}))^({}/9)", "exp(-({})^2)*{}"]
    forms += ["min({}, {})", "max({}, -{})", "abs({})*{}", "where(x > y, {}, {})", "sqrt(1 + ({})^2)*atan({})"]
    return st.recursive(leaves, lambda own: st.builds(str.format, st.sampled_from(forms), own, own), max_leaves=6)


@settings(max_examples=20)
@given(formulas(), formulas())
def test_printed_and_symbolic_costate_equations_are_the_slopes_of_the_hamiltonian(rate, definition):
    definition = definition.replace("d", "a")
    problem = ho.Problem(
        parameters={"a": 0.7},
        definitions={"d": definition},
        states={"x": ho.State(f"{rate} - u", 1), "y": ho.State("d*x", 2)},
        controls={"u": ho.Control(0, 1)},
        maximize="u*d - u^2",
        horizon=1,
    )
    found = ho.conditions(problem)
    texts, point = (
        found._as_json(),
        {"a": 0.7, "x": 0.83, "y": 1.27, "t": 0.41, "u": 0.6, "lambda_x": 1.9, "lambda_y": -0.8},
    )

    def at(text, **moved):
        return value_of(text, point | moved | {"d": value_of(definition, point | moved)})

    for name in "xy":
        ahead, behind = (at(texts["hamiltonian"], **{name: point[name] + step}) for step in (1e-6, -1e-6))
        slope = pytest.approx((behind - ahead) / 2e-6, rel=1e-5, abs=1e-5)
        assert at(texts["costates"][name]) == slope
        assert float(found.written_out(found.costates[name]).subs({sp.Symbol(k): v for k, v in point.items()})) == slope


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
@pytest.mark.parametrize("name", ["awkward", "warming", "rotation", "price_forecast", "pest_budget", "seasonal_lake"])
def test_the_latex_compiles_and_stays_on_the_page(name, tmp_path):
    found = ho.conditions(AWKWARD if name == "awkward" else reference_problem(name), 3)
    (tmp_path / "page.tex").write_text(found.latex(), encoding="utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "page.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert run.returncode == 0, run.stdout
    assert "Overfull" not in run.stdout
    assert max(map(len, str(found).splitlines())) <= 110


def test_names_are_the_users_own_and_never_evaluated(monkeypatch):
    def refuse(*_, **__):
        raise AssertionError("SymPy was given text")

    monkeypatch.setattr("sympy.parsing.sympy_parser.parse_expr", refuse)
    found = ho.conditions(AWKWARD, 2)
    names = {own.name for own in found.written_out(found.hamiltonian).free_symbols}
    assert {"I", "S", "gamma", "lambda", "lambda_x", "lambda_x_", "lambda_δ"} <= names
    assert "H_c = __import__*E*x" in str(found)
    assert r"\tau_{1}" in found.latex() and r"\mathit{tau\_1}" in found.latex()
    assert "&lt;checked&gt;" in found._repr_html_()


def test_out_of_time_the_formulas_are_longer_but_the_same():
    hurried, full = ho.conditions(schaefer(), time_limit=1e-9), ho.conditions(schaefer())
    assert "time limit" in hurried.notes[0] and not full.notes
    assert hurried.singular == {"E": None} and "the time ran out" in str(hurried)
    assert sp.expand(hurried.costates["x"] - full.costates["x"]) == 0


def test_a_deadline_stops_endless_work_in_any_thread():
    def endless():
        while True:
            sp.expand((sp.Symbol("x") + 1) ** 3)

    deadline, results = Deadline(0.05), []
    thread = threading.Thread(target=lambda: results.append(deadline.attempt(endless)), daemon=True)
    thread.start()
    thread.join(60)
    assert results == [None] and deadline.missed


def test_powers_of_powers_and_repeating_definitions_do_not_run_away():
    found = ho.conditions(schaefer(maximize="E*x - (((((((x/99/2)^9)^9)^9)^9)^9)^9)^9 + (x/100)^1e9"), 5)
    assert found.costates["x"].has(sp.Symbol("x"))
    chain = {"d0": "x/K", "d1": "x"} | {f"d{k + 2}": f"sin(d{k})*d{k + 1}" for k in range(21)}
    with pytest.raises(ho.ModelError, match="too long to write out"):
        ho.conditions(schaefer(definitions=chain, maximize="E*d22"), 1)


@pytest.mark.parametrize("limit", [0, -1, float("nan"), "soon", None])
def test_a_bad_time_limit_is_refused(limit):
    with pytest.raises(ho.ModelError, match="time_limit"):
        ho.conditions(schaefer(), limit)


def test_the_command_prints_text_json_or_latex(tmp_path, capsys):
    assert main(["derive", "schaefer", "--horizon", "inf", "-o", str(tmp_path / "a.tex")]) == 0
    assert "E = r*(1 - x/K)/q" in capsys.readouterr().out
    assert main(["derive", "schaefer", "--horizon", "inf", "--latex"]) == 0
    assert capsys.readouterr().out == (tmp_path / "a.tex").read_text()
    assert main(["derive", "simulated_stock", "--json"]) == 0
    assert set(json.loads(capsys.readouterr().out)) >= {"hamiltonian", "costates", "switching", "singular", "latex"}
    assert main(["derive", "schaefer", "--time-limit", "0"]) == main(["derive", "no_such_model"]) == 2


def test_a_solve_does_not_load_sympy():
    script = "import sys, harvestocp as ho; ho.solve_ocp(ho.load('schaefer')); print('sympy' in sys.modules)"
    assert run_python(script).stdout.strip() == "False"


def test_conditions_can_be_pickled():
    found = ho.conditions(schaefer(maximize="(min(x, 90) - c)*E"))
    assert str(pickle.loads(pickle.dumps(found))) == str(found)
