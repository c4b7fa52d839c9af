"""The public surface as a program can see it. Run this file at a release to pin what that release adds."""

import argparse
import contextlib
import inspect
import io
import json
import tempfile
from pathlib import Path

import harvestocp as ho
from harvestocp.cli.arguments import build_parser
from harvestocp.cli.main import main

COMMANDS = [
    "list",
    "show schaefer",
    "solve schaefer",
    "solve no_such_model",
    "compare schaefer",
    "simulate schaefer",
    "analyze prey_harvest --vary E=0:1.9",
    "scan schaefer --vary K=0,80",
    "report schaefer",
    "analyze warming --vary p=0.5:0.7",
    "derive warming",
    "solve schaefer --save saved.json",
    "verify saved.json",
    "feedback noisy_schaefer",
    "risk noisy_schaefer --runs 20 --below x=10",
    "fit simulated_stock",
]
# Between them these have every kind of check.
CERTIFIED = ["two_efforts", "stock_floor", "reef_fish", "commercial_fishery", "warming"]


def arguments(function):
    """Each argument in order, as its name, its kind and its default."""
    described = inspect.signature(function).parameters.values()
    return [
        f"{own.name} {own.kind.name} {'required' if own.default is own.empty else repr(own.default)}"
        for own in described
        if not own.name.startswith("_")
    ]


def results():
    problem = ho.load("schaefer")
    solution, diagram = ho.solve_ocp(problem), ho.bifurcations(problem, "E", (0, 1))
    equilibria, points = ho.equilibria(problem), ho.reference_points(problem)
    try:
        ho.solve_ocp(problem, ho.Sweep(max_passes=2))
    except ho.SolveError as raised:
        error = raised
    return {
        "problem": problem,
        "state": problem.states["x"],
        "control": problem.controls["E"],
        "collocation": ho.Collocation(),
        "sweep": ho.Sweep(),
        "solution": solution,
        "arc": solution.arcs["E"][0],
        "certificate": solution.certificate,
        "check": solution.certificate.checks[0],
        "comparison": ho.cross_validate(problem),
        "simulation": ho.simulate(problem),
        "equilibria": equilibria,
        "equilibrium": equilibria[0],
        "reference points": points,
        "steady state": points.msy,
        "optimal steady state": ho.optimal_steady_state(problem),
        "diagram": diagram,
        "bifurcation": diagram.points[0],
        "branch": diagram.branches[0],
        "scan": ho.scan(problem, {"c": [10]}),
        "model error": ho.ModelError(""),
        "solve error": error,
        "pass": error.history[0],
        "choice": ho.Choice(0, 1),
        "series": ho.Series([0, 1], [1, 2]),
        "curve": solution.states["x"],
        "cycle branch": ho.bifurcations(ho.load("warming"), "p", (0.66, 0.67)).cycles[0],
        "conditions": ho.conditions(problem),
        "rule": (rule := ho.feedback(noisy := ho.load("noisy_schaefer"))),
        "threshold": ho.feedback(ho.load("depensation")).thresholds[0],
        "risk": ho.risk(noisy, rule, 20),
        "risk comparison": ho.risk(noisy, {"rule": rule, "default": None}, 20),
        "fit": ho.fit(ho.load("simulated_stock")),
    }


def keys(value, path=""):
    if isinstance(value, dict):
        return {own for key, item in value.items() for own in (f"{path}{key}", *keys(item, f"{path}{key}."))}
    return {own for item in value for own in keys(item, path)} if isinstance(value, list) else set()


def surface():
    """Lists of facts by topic. Those of a call's arguments are in order."""
    found = {"names": sorted(ho.__all__)}
    for name in ho.__all__:
        if callable(public := getattr(ho, name)):
            found[f"call {name}"] = arguments(public)
        if isinstance(public, type) and issubclass(public, Exception):
            found[f"bases of {name}"] = [base.__name__ for base in public.__mro__]
    for title, result in results().items():
        found[f"members of {title}"] = members = [name for name in dir(result) if not name.startswith("_")]
        found |= {
            f"call {title}.{k}": arguments(getattr(result, k)) for k in members if inspect.ismethod(getattr(result, k))
        }
        if hasattr(result, "table"):
            found[f"columns of {title}"] = list(result.table())
    (commands,) = (own for own in build_parser()._actions if isinstance(own, argparse._SubParsersAction))
    for name, parser in {"harvestocp": build_parser(), **commands.choices}.items():
        options = [(flag, action.choices or [""]) for action in parser._actions for flag in action.option_strings]
        found[f"flags of {name}"] = [f"{flag} {choice}".strip() for flag, choices in options for choice in choices]
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for line in COMMANDS:
            with contextlib.redirect_stdout(io.StringIO()) as printed, contextlib.redirect_stderr(io.StringIO()):
                main([*line.split(), "--json"])
            found[f"JSON of {line}"] = sorted(keys(json.loads(printed.getvalue())))
    problems = [*map(ho.load, CERTIFIED), ho.load("schaefer").replace(horizon=(1, 5))]
    solutions = [*map(ho.solve_ocp, problems), ho.solve_ocp(ho.load("schaefer"), ho.Collocation(exact=False))]
    found["check names"] = sorted({check.name for own in solutions for check in own.certificate.checks})
    return found


if __name__ == "__main__":
    pinned = Path(__file__).parent / "data" / "released_surface.json"
    lines = [f" {json.dumps(topic)}: {json.dumps(facts)}" for topic, facts in surface().items()]
    pinned.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
