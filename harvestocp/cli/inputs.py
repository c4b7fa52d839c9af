"""From the words on the command line to a problem."""

import argparse
import dataclasses
from pathlib import Path

from harvestocp.errors import ModelError, suggest
from harvestocp.model.formula import canonical, names_in, parse
from harvestocp.model.modelfile import load, locate
from harvestocp.model.problem import Problem
from harvestocp.model.tape import Tape
from harvestocp.output.files import check_writable
from harvestocp.settings import TIME_LIMIT

_OPTIMIZING = ("solve", "compare", "scan")


def assignment(text: str, flag: str, form: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not (equals and name.strip() and value.strip()):
        raise ModelError(f"{flag} {text}: expected NAME={form}.")
    return name.strip(), value.strip()


def number(text: str, flag: str) -> float:
    """A number, or arithmetic on numbers."""
    try:
        formula = parse(text)
        if names_in(formula):
            raise ModelError("expected a number.")
        tape = Tape()
        (node,) = tape.push(formula, tape.name)
        return float(tape.evaluate({})[node])
    except ModelError as error:
        raise ModelError(f"{flag} {text}: {error}") from None


def problem_of(arguments: argparse.Namespace) -> Problem:
    problem = load(arguments.model)
    tables = {table: dict(getattr(problem, table)) for table in ("parameters", "states", "controls")}
    spelling = {canonical(name): (table, name) for table, entries in tables.items() for name in entries}
    for text in arguments.set:
        given, value = assignment(text, "--set", "VALUE, such as delta=0.1")
        if canonical(given) not in spelling:
            hints = {
                "horizon": "Use --horizon.",
                **dict.fromkeys(problem.definitions, "It is a definition; set what it is made of."),
            }
            raise ModelError(
                f"--set {text}: '{given}' is not a parameter of this model. {hints.get(given) or suggest(given, spelling)}"
            )
        table, name = spelling[canonical(given)]
        if table == "controls" and arguments.command in _OPTIMIZING:
            raise ModelError(
                f"--set {text}: '{name}' is a control, which the solver chooses. To hold it, use `harvestocp simulate`."
            )
        key = {"states": "initial", "controls": "default"}.get(table)
        tables[table][name] = dataclasses.replace(tables[table][name], **{key: value}) if key else value
    changes: dict[str, object] = dict(tables) if arguments.set else {}
    if (horizon := arguments.horizon) is not None:
        changes["horizon"] = horizon.split(":") if ":" in horizon else horizon
    return problem.replace(**changes) if changes else problem


def time_limit(arguments: argparse.Namespace) -> float:
    if arguments.time_limit is None:
        return TIME_LIMIT
    return float("inf") if arguments.time_limit == "inf" else number(arguments.time_limit, "--time-limit")


def check_outputs(arguments: argparse.Namespace) -> None:
    """Refuse a bad output path now, not after the work is done."""
    taken: dict[Path, str] = {locate(arguments.model).resolve(): "the model file"}
    for flag in ("plot", "csv", "save", "output"):
        if (path := getattr(arguments, flag, None)) is not None:
            target = check_writable(path)
            if target in taken:
                raise ModelError(f"--{flag} {path} would overwrite {taken[target]}. Choose another name.")
            taken[target] = f"the file of --{flag}"
            if flag == "plot":
                from harvestocp.output.style import image_format

                image_format(path)
