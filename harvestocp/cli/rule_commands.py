"""The commands feedback and risk."""

import argparse
import math
import warnings
from pathlib import Path
from typing import Any

import harvestocp as ho
from harvestocp.cli import inputs
from harvestocp.cli.outputs import Result, emit
from harvestocp.cli.pool import process_pool, stop_workers, worker_count
from harvestocp.errors import ModelError
from harvestocp.model.formulas.parser import canonical
from harvestocp.model.problem import numbers_of
from harvestocp.output.progress import narrating
from harvestocp.output.risk_text import risk_as_json
from harvestocp.output.rule_text import rule_as_json
from harvestocp.output.saved import kind_of


def feedback(problem: "ho.Problem", arguments: argparse.Namespace) -> None:
    rule = _optimal_rule(problem, arguments)
    if arguments.save:
        rule.save(arguments.save)
    emit(arguments, Result(rule, rule_as_json(rule), rule.table, rule.plot))


def _optimal_rule(problem: "ho.Problem", arguments: argparse.Namespace) -> "ho.Rule":
    tolerance = getattr(arguments, "tolerance", None)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "This rule is rough")  # which is printed as a note
        return ho.feedback(
            problem,
            tolerance=tolerance and inputs.number(tolerance, "--tolerance"),
            time_limit=inputs.time_limit(arguments),
        )


def risk(problem: "ho.Problem", arguments: argparse.Namespace) -> None:
    levels = dict(inputs.assignment(text, "--below", "LEVEL, such as x=20") for text in arguments.below)
    if len(levels) < len(arguments.below):
        raise ModelError("--below names a state twice. Give one level for each; in Python, chance_below takes any.")
    options: dict[str, Any] = {"below": {name: inputs.number(own, "--below") for name, own in levels.items()}}
    options |= {key: inputs.number(own, f"--{key}") for key in ("until", "period") if (own := getattr(arguments, key))}
    workers, held = worker_count(arguments.jobs), inputs.held_controls(problem, arguments)
    chosen = {name: own for name, own in held.items() if name in problem.choices}
    settled = inputs.with_choices(problem, chosen)
    given = {name: own for name, own in held.items() if name not in chosen}
    has_default = all(
        name in given or not math.isnan(own) for name, own in zip(problem.controls, numbers_of(problem).default)
    )
    texts = arguments.policy or (["default"] if given else ["optimal", *["default"] * has_default])
    if given and arguments.policy and not any(own == "default" or "=" in own for own in texts):
        raise ModelError(
            f"--set {min(given)}=... changes the default policy, which is not asked for. Add --policy default."
        )
    with narrating():
        policies = {text: _policy(settled, text, given, arguments) for text in texts}
        with process_pool(workers) as executor:
            try:
                model = arguments.fit._for(settled) if arguments.fit else settled
                found = ho.risk(model, policies, arguments.runs, arguments.seed, executor=executor, **options)
            except KeyboardInterrupt:
                stop_workers()
                raise
    data = {"title": problem.title, "policies": {name: risk_as_json(own) for name, own in found.items()}}
    table = found.table if len(found) > 1 else found[texts[0]].table
    emit(arguments, Result(found, data | {"table": found.table()}, table, found.plot))


def _policy(problem: "ho.Problem", text: str, given: dict[str, str], arguments: argparse.Namespace) -> Any:
    if text == "default":
        return given
    if text == "optimal":
        return _optimal_rule(problem, arguments)
    if text == "schedule":
        return ho.solve_ocp(problem, ho.Collocation(time_limit=inputs.time_limit(arguments)))
    if "=" not in text or Path(text).is_file():
        if not Path(text).expanduser().exists():
            raise ModelError(
                f"--policy {text}: expected optimal, schedule, default, a saved rule or solution, or NAME=FORMULA. "
                "There is no file of that name."
            )
        return (ho.load_solution if kind_of(text) == "solution" else ho.load_rule)(text)
    spelling = {canonical(name): name for name in (*problem.controls, *problem.choices)}
    parts = (inputs.assignment(own, "--policy", "FORMULA, such as E=0.3") for own in text.split(";") if own.strip())
    return given | {spelling.get(canonical(name), name): value for name, value in parts}
