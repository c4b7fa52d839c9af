"""What each command does."""

import argparse
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import harvestocp as ho
from harvestocp.cli import inputs
from harvestocp.errors import ModelError
from harvestocp.model.modelfile import catalog, locate, read_text
from harvestocp.output import solution_text
from harvestocp.output.files import to_json, write_csv
from harvestocp.output.page import Table
from harvestocp.output.progress import narrating


@dataclass(frozen=True)
class Result:
    """What a command has to show, in each form that can be asked for."""

    text: object
    data: Mapping[str, Any]
    table: Callable[[], Mapping[str, Any]] | None = None
    figure: Callable[[], Any] | None = None


def run(arguments: argparse.Namespace) -> None:
    os.environ["MPLBACKEND"] = "agg"  # figures go to files, never to a window
    if arguments.command == "list":
        emit(arguments, _list())
        return
    problem = inputs.problem_of(arguments)
    inputs.check_outputs(arguments)
    _COMMANDS[arguments.command](problem, arguments)


def emit(arguments: argparse.Namespace, result: Result) -> None:
    """Files come first, so that a closed pipe cannot cost them."""
    if getattr(arguments, "csv", None) and result.table:
        write_csv(arguments.csv, result.table())
    if getattr(arguments, "plot", None) and result.figure:
        from harvestocp.output.style import save_figure

        save_figure(result.figure(), arguments.plot)
    if arguments.json:
        print(to_json(result.data, indent=2))
        return
    print(result.text)
    if written := [path for flag in ("plot", "csv", "save") if (path := getattr(arguments, flag, None))]:
        print(f"\nWrote {', '.join(written)}")


def _list() -> Result:
    problems = {name: ho.load(name) for name in catalog()}
    table = Table(("name", "title"), [(name, problem.title) for name, problem in problems.items()])
    entries = [{"name": name, "title": problem.title, "source": problem.source} for name, problem in problems.items()]
    return Result(table.as_text(), {"problems": entries})


def _show(problem: "ho.Problem", arguments: argparse.Namespace) -> None:
    if arguments.toml and (arguments.set or arguments.horizon):
        raise ModelError("--toml prints the file as it is, so --set and --horizon cannot go with it. Edit the copy.")
    emit(
        arguments,
        Result(read_text(locate(arguments.model)).rstrip() if arguments.toml else problem, problem._as_tables()),
    )


def _solve(problem: "ho.Problem", arguments: argparse.Namespace) -> None:
    settings = (ho.Sweep if arguments.method == "sweep" else ho.Collocation)(time_limit=inputs.time_limit(arguments))
    with narrating():
        solution = ho.solve_ocp(problem, settings)
    if arguments.save:
        solution.save(arguments.save)
    emit(arguments, Result(solution, solution_text.as_json(solution), solution.table, solution.plot))


def _compare(problem: "ho.Problem", arguments: argparse.Namespace) -> None:
    limit = inputs.time_limit(arguments)
    with narrating():
        comparison = ho.cross_validate(problem, ho.Collocation(time_limit=limit), ho.Sweep(time_limit=limit))
    data = vars(comparison) | {name: solution_text.as_json(getattr(comparison, name)) for name in ("collocation", "sweep")}
    emit(arguments, Result(comparison, data, figure=comparison.plot))


_COMMANDS = {"show": _show, "solve": _solve, "compare": _compare}
