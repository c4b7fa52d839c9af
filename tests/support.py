"""Problems, reference answers and an independent integrator, shared by the tests."""

import dataclasses
import functools
import math
import subprocess
import sys
import textwrap
import tomllib
from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp

import harvestocp as ho

DATA = Path(__file__).parent / "data"
ROOT = Path(__file__).parent.parent
REFERENCES = tomllib.loads((DATA / "references.toml").read_text(encoding="utf-8"))

# The Schaefer problem's numbers, and its optimal stock in closed form (Clark 1976).
R, K, COST, DELTA = 0.71, 80.5, 17.5, 0.05
_B = COST / K + 1 - DELTA / R
GOLDEN_STOCK = K / 4 * (_B + math.sqrt(_B**2 + 8 * COST * DELTA / (K * R)))


def reference_problem(name):
    reference = REFERENCES.get(name, {})
    stem = reference.get("file", name)
    path = DATA / "models" / f"{stem}.toml"
    problem = ho.load(path if path.exists() else stem)
    return problem.replace(horizon=reference["horizon"]) if "horizon" in reference else problem


@functools.cache
def solved(name, method="collocation"):
    return ho.solve_ocp(reference_problem(name), method)


@functools.cache
def rule_of(name):
    return ho.feedback(reference_problem(name))


def schaefer(x=None, E=None, **changes):
    """The Schaefer problem, with changes to its stock, its effort or itself."""
    problem = ho.load("schaefer")
    states = {"x": dataclasses.replace(problem.states["x"], **(x or {}))}
    controls = {"E": dataclasses.replace(problem.controls["E"], **(E or {}))}
    return problem.replace(states=states, controls=controls, **changes)


def kinds(solution, control="E"):
    return [arc.kind for arc in solution.arcs[control]]


def switches(solution, control="E"):
    return [arc.start for arc in solution.arcs[control][1:]]


def logistic_time(start, end, effort):
    """How long the Schaefer stock takes from `start` to `end` at a constant effort."""
    rate = R - effort
    level = K * rate / R
    return math.log((level / start - 1) / (level / end - 1)) / rate


def earned(problem, solution):
    """What the controls earn, by Python's own arithmetic and SciPy. The stocks must be positive."""
    scope = vars(math) | {"min": min, "max": max} | dict(problem.parameters)

    def compiled(formula):
        return compile(str(formula).replace("^", "**"), "model", "eval")

    definitions = {name: compiled(formula) for name, formula in problem.definitions.items()}
    rates = [compiled(state.rate) for state in problem.states.values()]
    payoff, discount = compiled(problem.maximize), eval(compiled(problem.discount), scope)

    def slope(t, y, early, late):
        stocks = np.exp(y[1:])
        scope.update(zip(problem.states, stocks), t=t)
        scope.update({name: control(min(max(t, early), late)) for name, control in solution.controls.items()})
        for name, formula in definitions.items():
            scope[name] = eval(formula, scope)
        return [math.exp(-discount * t) * eval(payoff, scope), *(np.array([eval(r, scope) for r in rates]) / stocks)]

    y = [0.0, *(math.log(eval(compiled(state.initial), scope)) for state in problem.states.values())]
    for start, end in zip(solution.t, solution.t[1:]):
        inside = (start + 1e-9 * (end - start), end - 1e-9 * (end - start))
        y = solve_ivp(slope, (start, end), y, "DOP853", args=inside, rtol=1e-11, atol=1e-13).y[:, -1]
    return y[0]


def fishery(rates, maximize="(x - 1)*E", controls=None, **rest):
    """A small problem from {name: (rate, start)}, fished by an effort E."""
    states = {name: own if isinstance(own, ho.State) else ho.State(*own) for name, own in rates.items()}
    rest = {"horizon": 20, "discount": DELTA, "harvest": "E*x"} | rest
    return ho.Problem(
        states=states, controls=controls or {"E": ho.Control(0, 2, default=0.2)}, maximize=maximize, **rest
    )


@functools.cache
def coast():
    """Eight cells, of which the third and the sixth cost too much to fish."""
    cells = range(1, 9)
    rates = {
        f"x{k}": (f"x{k}*(1 - x{k}) + 0.3*(x{max(k - 1, 1)} + x{min(k + 1, 8)} - 2*x{k}) - E{k}*x{k}", 0.6)
        for k in cells
    }
    profit = " + ".join(f"E{k}*(x{k} - {0.1 if k % 3 else 2} - 0.3*E{k})" for k in cells)
    controls = {f"E{k}": ho.Control(0, 1, default=0.2) for k in cells}
    return ho.solve_ocp(fishery(rates, profit, controls, harvest=None, horizon=5))


def run_python(script, *words, **options):
    """In a process of its own, for what would upset this one. A hang fails."""
    command = [sys.executable, "-c", textwrap.dedent(script), *map(str, words)]
    return subprocess.run(command, **{"capture_output": True, "text": True, "timeout": 200} | options)
