"""What each command does."""

import argparse
import importlib
import io
import os
import re
import sys
import warnings

import harvestocp as ho
from harvestocp.cli import inputs
from harvestocp.cli.analysis_commands import analyze, scan, simulate
from harvestocp.cli.arguments import SYMBOLIC
from harvestocp.cli.fit_commands import fit, settled_on
from harvestocp.cli.outputs import Result, emit
from harvestocp.cli.rule_commands import feedback, risk
from harvestocp.errors import ModelError, NotVerified, SolveError
from harvestocp.model.files.model_file import catalog, locate, read_file
from harvestocp.model.fit_table import provisos
from harvestocp.model.likely_mistakes import mistaken_horizon
from harvestocp.numerics.signals import InterruptGuard
from harvestocp.output import solution_text
from harvestocp.output.decision_text import verdict_on
from harvestocp.output.files import write_bytes
from harvestocp.output.page import Page, Table
from harvestocp.output.progress import narrating

_SOLVING = ("solve", "compare", "scan", "report", "feedback", "risk")


def run(arguments: argparse.Namespace) -> None:
    os.environ["MPLBACKEND"] = "agg"  # figures go to files, never to a window
    if arguments.command == "list":
        emit(arguments, _list())
        return
    if arguments.command == "verify":
        _verify(arguments)
        return
    stated = ho.load(arguments.model)
    if arguments.command == "report" and arguments.output is None:
        arguments.output = f"{locate(arguments.model).stem}.html"
    with InterruptGuard(held=True):
        inputs.check_outputs(stated, arguments)
        if arguments.command not in SYMBOLIC:
            importlib.import_module(f"harvestocp.{'studies.report' if arguments.command == 'report' else 'solving'}")
    with warnings.catch_warnings():
        problem = settled_on(stated, arguments)
        arguments.caution = " ".join(provisos(problem))
        if arguments.command in _SOLVING and (doubt := mistaken_horizon(problem)):
            print(f"harvestocp: warning: {doubt}", file=sys.stderr)
            warnings.filterwarnings("ignore", re.escape(doubt))
        _COMMANDS[arguments.command](problem, arguments)


def _list() -> Result:
    problems = {name: ho.load(name) for name in catalog()}
    table = Table(("name", "title"), [(name, problem.title) for name, problem in problems.items()])
    entries = [{"name": name, "title": problem.title, "source": problem.source} for name, problem in problems.items()]
    return Result(table.as_text(), {"problems": entries})


def _verify(arguments: argparse.Namespace) -> None:
    with InterruptGuard(held=True):
        importlib.import_module("harvestocp.verifying")
    solution = ho.load_solution(arguments.file)
    certificate = ho.verify(solution)
    verdict = f"{verdict_on(solution.problem)} This command seeks no other." if certificate.verified else None
    data = {"title": solution.problem.title, "objective": solution.objective, "verified": certificate.verified}
    data |= {"reason": certificate.reason, "checks": [vars(check) for check in certificate.checks]}
    lines = [
        Page(solution.problem.title).as_text(),
        str(certificate),
        Page(verdict, *provisos(solution.problem)).as_text(),
    ]
    emit(arguments, Result("\n\n".join(filter(None, lines)), data))
    if not certificate.verified:
        raise NotVerified


def _show(problem: "ho.Problem", arguments: argparse.Namespace) -> None:
    if arguments.toml and (arguments.set or arguments.horizon):
        raise ModelError("--toml prints the file as it is, so --set and --horizon cannot go with it. Edit the copy.")
    if arguments.toml and isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():
        sys.stdout.reconfigure(encoding="utf-8")  # a TOML file is UTF-8, whatever the locale
    emit(
        arguments,
        Result(read_file(locate(arguments.model))[1].rstrip() if arguments.toml else problem, problem._as_tables()),
    )


def _derive(problem: "ho.Problem", arguments: argparse.Namespace) -> None:
    limit = [] if arguments.time_limit is None else [inputs.time_limit(arguments)]
    found = ho.conditions(problem, *limit)
    if arguments.output:
        write_bytes(arguments.output, found.latex().encode())
    emit(arguments, Result(found.latex().rstrip() if arguments.latex else found, found._as_json()))


def _solve(problem: "ho.Problem", arguments: argparse.Namespace) -> None:
    settings = (ho.Sweep if arguments.method == "sweep" else ho.Collocation)(time_limit=inputs.time_limit(arguments))
    solution = ho.solve_ocp(problem, settings)
    if arguments.save:
        solution.save(arguments.save)
    emit(arguments, Result(solution, solution_text.as_json(solution), solution.table, solution.plot))


def _compare(problem: "ho.Problem", arguments: argparse.Namespace) -> None:
    limit = inputs.time_limit(arguments)
    with narrating():
        comparison = ho.cross_validate(problem, ho.Collocation(time_limit=limit), ho.Sweep(time_limit=limit))
    data = vars(comparison) | {
        name: solution_text.as_json(getattr(comparison, name)) for name in ("collocation", "sweep")
    }
    emit(arguments, Result(comparison, data, figure=comparison.plot))


def _report(problem: "ho.Problem", arguments: argparse.Namespace) -> None:
    from harvestocp.studies.report import solved, write_report

    settings = ho.Collocation(time_limit=(limit := inputs.time_limit(arguments)))
    with narrating():
        solution = solved(arguments.fit, settings) if arguments.fit else ho.solve_ocp(problem, settings)
        write_report(
            arguments.output, solution, arguments.fit, ho.Sweep(time_limit=limit) if arguments.time_limit else None
        )
    if not isinstance(solution, ho.Solution):
        raise SolveError(f"{solution} {arguments.output} has the fit alone.")
    emit(arguments, Result(solution, solution_text.as_json(solution) | {"report": arguments.output}))


_COMMANDS = {
    "show": _show,
    "derive": _derive,
    "solve": _solve,
    "compare": _compare,
    "simulate": simulate,
    "analyze": analyze,
    "scan": scan,
    "feedback": feedback,
    "risk": risk,
    "fit": fit,
    "report": _report,
}
