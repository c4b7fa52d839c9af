"""From the words on the command line to a problem."""

import argparse
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from harvestocp.errors import ModelError, suggest
from harvestocp.model.files.model_file import locate
from harvestocp.model.formulas.parser import canonical, names_in, parse
from harvestocp.model.formulas.tape import Tape
from harvestocp.model.problem import Problem, require_within_limits, revised
from harvestocp.model.series import origin_of
from harvestocp.output.files import check_writable
from harvestocp.settings import TIME_LIMIT

_OPTIMIZING = ("solve", "compare", "scan", "feedback")
_HOLDING = ("simulate", "analyze", "risk")


def assignment(text: str, flag: str, form: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not (equals and name.strip() and value.strip()):
        raise ModelError(f"{flag} {text}: expected NAME={form}.")
    return name.strip(), value.strip()


def number(text: str, flag: str) -> float:
    """A number, or arithmetic on numbers."""
    if text.strip() == "inf":
        return math.inf
    try:
        formula = parse(text)
        if names_in(formula):
            raise ModelError("expected a number.")
        tape = Tape()
        (node,) = tape.push(formula, tape.name)
        return float(tape.evaluate({})[node])
    except ModelError as error:
        raise ModelError(f"{flag} {text}: {error}") from None


def _settings(problem: Problem, arguments: argparse.Namespace) -> Iterator[tuple[str, str, str]]:
    """For each --set: the table, the name and the value."""
    tables = ("parameters", "states", "controls", "choices")
    spelling = {canonical(name): (table, name) for table in tables for name in getattr(problem, table)}
    hints = {"horizon": "Use --horizon."} | dict.fromkeys(
        problem.definitions, "It is a definition; set what it is made of."
    )
    hints |= dict.fromkeys(problem.series, "It is a series; multiply it by a parameter, and set that.")
    for text in arguments.set:
        given, value = assignment(text, "--set", "VALUE, such as delta=0.1")
        if canonical(given) not in spelling and given not in ("discount", "start"):
            hint = hints.get(given) or suggest(given, spelling)
            raise ModelError(f"--set {text}: '{given}' is not a parameter of {arguments.model}. {hint}")
        table, name = spelling.get(canonical(given), ("objective", given))
        if table == "controls" and arguments.command in _OPTIMIZING:
            raise ModelError(
                f"--set {text}: '{name}' is a control, which the solver chooses. To hold it, use `harvestocp simulate`."
            )
        yield table, name, value


def require_settings(problem: Problem, arguments: argparse.Namespace) -> None:
    """Refuse a bad name now, not after a fit."""
    list(_settings(problem, arguments))


def changed(problem: Problem, arguments: argparse.Namespace) -> Problem:
    """By --set and --horizon."""
    given: dict[str, dict[str, Any]] = {own: {} for own in ("parameters", "states", "controls", "choices", "objective")}
    for table, name, value in _settings(problem, arguments):
        given[table][name] = value
    if (horizon := arguments.horizon) is not None:
        given["objective"]["horizon"] = horizon.split(":") if ":" in horizon else horizon
        if arguments.command == "simulate" and ":" not in horizon and not (problem.controls or problem.choices):
            del given["objective"]["horizon"]  # with nothing left to choose it would be no problem; `simulate` takes it
    defaults = None if arguments.command in _HOLDING else given["controls"]
    choices = (
        {} if arguments.command in _HOLDING else {name: number(own, "--set") for name, own in given["choices"].items()}
    )
    require_within_limits(problem, choices)
    return revised(
        problem,
        parameters=given["parameters"],
        starts=given["states"],
        defaults=defaults,
        choices=choices,
        **given["objective"],
    )


def with_choices(problem: Problem, given: dict[str, str]) -> Problem:
    choices = {name: number(own, "--set") for name, own in given.items()}
    require_within_limits(problem, choices)
    return revised(problem, choices=choices)


def held_controls(problem: Problem, arguments: argparse.Namespace) -> dict[str, str]:
    """They are not made defaults, since an analysis may hold a control outside its limits."""
    return {name: value for table, name, value in _settings(problem, arguments) if table in ("controls", "choices")}


def interval(text: str) -> tuple[str, tuple[float, float]]:
    name, value = assignment(text, "--vary", form := "LOW:HIGH, such as p=0.4:0.9")
    if len(ends := value.split(":")) != 2:
        raise ModelError(f"--vary {text}: expected NAME={form}.")
    return name, (number(ends[0], "--vary"), number(ends[1], "--vary"))


def grid(texts: list[str]) -> dict[str, list[float]]:
    from harvestocp.studies.scan import require_scan_size

    axes = {}
    for text in texts:
        name, value = assignment(text, "--vary", form := "LOW:HIGH:COUNT or NAME=A,B,C, such as delta=0.01:0.2:20")
        if name in axes:
            raise ModelError(f"--vary {text}: '{name}' is varied twice. Keep one.")
        parts = [number(part, "--vary") for part in value.split(":" if ":" in value else ",")]
        if ":" in value:
            if len(parts) != 3 or math.inf in parts or parts[2] < 1 or parts[2] % 1:
                raise ModelError(f"--vary {text}: expected NAME={form}.")
            require_scan_size(int(parts[2]))
            parts = [float(f"{own:.14g}") for own in np.linspace(parts[0], parts[1], int(parts[2]))]
        axes[name] = parts
    return axes


def time_limit(arguments: argparse.Namespace) -> float:
    if getattr(arguments, "time_limit", None) is None:
        return TIME_LIMIT
    return number(arguments.time_limit, "--time-limit")


def check_outputs(problem: Problem, arguments: argparse.Namespace) -> None:
    """Refuse a bad output path now, not after the work is done."""
    taken: dict[Path | int, str] = {locate(arguments.model).resolve(): "the model file"}
    taken |= {
        path.expanduser().resolve(): f"the data of {name}"
        for name, own in problem.series.items()
        if (path := origin_of(own))
    }
    taken |= {
        Path(own).expanduser().resolve(): "a policy" for own in getattr(arguments, "policy", ()) if "\0" not in own
    }
    files = [*(problem.fit or {}).get("data", ()), *(getattr(arguments, "data", None) or ())]
    taken |= {Path(own).expanduser().resolve(): "the data" for own in files if isinstance(own, str) and "\0" not in own}
    for flag in ("plot", "csv", "save", "output"):
        if (path := getattr(arguments, flag, None)) is not None:
            target = check_writable(path)
            if target in taken:
                raise ModelError(f"--{flag} {path} would overwrite {taken[target]}. Choose another name.")
            taken[target] = f"the file of --{flag}"
            if flag == "plot":
                from harvestocp.output.plots.style import image_format

                image_format(path)
