"""The commands feedback and risk."""

import argparse
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import harvestocp as ho
from harvestocp.cli import inputs
from harvestocp.cli.outputs import Result, emit
from harvestocp.cli.pool import process_pool, stop_workers, worker_count
from harvestocp.errors import ModelError, SolveError
from harvestocp.model.formulas.parser import canonical
from harvestocp.output.progress import narrating
from harvestocp.output.risk_text import risk_as_json
from harvestocp.output.rule_text import rule_as_json, why_no_rule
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
    if given and arguments.policy and not any(own == "default" or "=" in own for own in arguments.policy):
        raise ModelError(
            f"--set {min(given)}=... changes the default policy, which is not asked for. Add --policy default."
        )
    with narrating():
        texts, said = arguments.policy or ["default"] * bool(given), ""
        policies = {text: _policy(settled, text, given, arguments) for text in texts}
        if not policies:
            policies, said = _usual_policies(settled, arguments)
        with process_pool(workers) as executor:
            try:
                model = arguments.fit._for(settled) if arguments.fit else settled
                found = ho.risk(model, policies, arguments.runs, arguments.seed, executor=executor, **options)
            except KeyboardInterrupt:
                stop_workers()
                raise
    if said:
        found = ho.RiskComparison({name: replace(own, notes=(said, *own.notes)) for name, own in found.items()})
    data = {"title": problem.title, "policies": {name: risk_as_json(own) for name, own in found.items()}}
    table = found.table if len(found) > 1 else found[next(iter(found))].table
    emit(arguments, Result(found, data | {"table": found.table()}, table, found.plot))


def _usual_policies(problem: "ho.Problem", arguments: argparse.Namespace) -> tuple[dict[str, Any], str]:
    """The best policy that can be found, and the default if there is one; and a note, if the best is no rule."""
    from harvestocp.simulation.policies import has_default

    default: dict[str, Any] = {"default": {}} if has_default(problem) else {}
    try:
        return {"optimal": _optimal_rule(problem, arguments)} | default, ""
    except (ModelError, SolveError) as error:
        why = why_no_rule(error)
    instead = "In its place is the schedule: the optimum without noise, followed whatever happens."
    return {"schedule": _policy(problem, "schedule", {}, arguments)} | default, f"{why} {instead}"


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
