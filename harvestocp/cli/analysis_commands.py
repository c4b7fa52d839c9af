"""The commands simulate, analyze and scan."""

import argparse
from collections.abc import Callable
from typing import Any

import harvestocp as ho
from harvestocp.cli import inputs
from harvestocp.cli.outputs import Result, emit
from harvestocp.cli.pool import process_pool, stop_workers, worker_count
from harvestocp.errors import AlreadyShown, ModelError, SolveError
from harvestocp.model.fit_table import provisos
from harvestocp.model.problem import revised
from harvestocp.output import solution_text
from harvestocp.output.page import Page
from harvestocp.output.progress import narrating
from harvestocp.results.curves import free_heading


def simulate(problem: "ho.Problem", arguments: argparse.Namespace) -> None:
    with narrating():
        run = ho.simulate(
            problem,
            inputs.held_controls(problem, arguments),
            None if problem.controls or problem.choices else arguments.horizon,
        )
    data = {key: getattr(run, key) for key in ("objective", "horizon", "feasible", "notes")}
    data["final"] = {name: curve(run.t[-1]) for name, curve in run.states.items()}
    emit(arguments, Result(run, data | {"table": run.table()}, run.table, run.plot))


def analyze(problem: "ho.Problem", arguments: argparse.Namespace) -> None:
    shown = arguments.show or ("bifurcations" if arguments.vary else "equilibria")
    wanted = "bifurcations" if shown == "cycles" else shown.replace("-", "_")
    if wanted == "bifurcations" and not arguments.vary:
        raise ModelError(f"--show {shown} needs --vary NAME=LOW:HIGH.")
    efforts = arguments.effort and [name.strip() for names in arguments.effort for name in names.split(",")]
    held: dict[str, Any] = inputs.held_controls(problem, arguments)

    def reference_points() -> Any:
        from harvestocp.simulation.given_controls import with_given_choices
        from harvestocp.steady_state.reference.efforts import default_efforts

        free = efforts or default_efforts(with_given_choices(problem, held)[0], held)
        return ho.reference_points(problem, free, {name: value for name, value in held.items() if name not in free})

    parts: dict[str, Callable[[], Any]] = {
        "equilibria": lambda: ho.equilibria(problem, held),
        "reference_points": reference_points,
        "optimal_steady_state": lambda: ho.optimal_steady_state(
            revised(problem, choices={k: v for k, v in held.items() if k in problem.choices})
        ),
    }
    asked = {wanted} if arguments.plot or arguments.csv or arguments.vary else set()
    asked |= {"reference_points"} if efforts else set()
    if arguments.vary:
        name, interval = inputs.interval(arguments.vary)
        parts["bifurcations"] = lambda: ho.bifurcations(
            problem, name, interval, {k: v for k, v in held.items() if k != name}
        )
    found: dict[str, Any] = {}
    errors: dict[str, Exception] = {}
    with narrating():
        for key in sorted(parts, key=lambda key: key not in asked):
            try:
                found[key] = parts[key]()
            except (ModelError, SolveError) as error:
                if key in asked:
                    raise
                errors[key] = error
    if not found:
        raise errors["equilibria"]
    pages = (found[key]._page() if key in found else f"No {key.replace('_', ' ')}: {errors[key]}" for key in parts)
    data = {key: _AS_JSON[key](found[key]) if key in found else None for key in parts}
    result = found.get(wanted)
    blocks = [own for own in Page(*pages).blocks if own not in provisos(problem)]  # each part would repeat them
    text = Page(problem.title, *provisos(problem), *blocks).as_text()
    reasons = {key: str(error) for key, error in errors.items()}
    table = (lambda: _cycles_table(found[wanted])) if shown == "cycles" else getattr(result, "table", None)
    if arguments.csv and shown == "bifurcations" and found[wanted].cycles:
        text += "\n\nThe table has the equilibria. With --show cycles it has the limit cycles instead."
    emit(arguments, Result(text, data | {"reasons": reasons}, table, getattr(result, "plot", None)))


def _cycles_table(diagram: "ho.BifurcationDiagram") -> dict[str, list[Any]]:
    if not (tables := [own.table() for own in diagram.cycles]):
        raise SolveError("no limit cycle was found, so there is no table of them. Widen the range of --vary.")
    columns = {heading: [value for own in tables for value in own[heading]] for heading in tables[0]}
    branches = [index for index, own in enumerate(diagram.cycles, 1) for _ in own.values]
    return columns | {free_heading("branch", columns): branches}


_AS_JSON: dict[str, Callable[[Any], Any]] = {
    "equilibria": lambda found: [vars(own) for own in found],
    "reference_points": lambda found: (
        {"effort": found.effort, "reasons": found.reasons}
        | {key: (own := getattr(found, key)) and vars(own) for key in ("msy", "mey", "open_access")}
    ),
    "optimal_steady_state": vars,
    "bifurcations": lambda found: (
        {"parameter": found.parameter, "notes": found.notes}
        | {key: [vars(own) for own in getattr(found, key)] for key in ("points", "branches", "cycles")}
    ),
}


def scan(problem: "ho.Problem", arguments: argparse.Namespace) -> None:
    from harvestocp.studies.scan import run_scan

    grid, settings = inputs.grid(arguments.vary), ho.Collocation(time_limit=inputs.time_limit(arguments))
    workers = worker_count(arguments.jobs)
    with process_pool(workers) as executor:
        found, _ = run_scan(problem, grid, executor, settings, workers)
        if found.interrupted and executor:
            stop_workers()
    points = [
        {"values": point}
        | (
            solution_text.as_json(own)
            if isinstance(own, ho.Solution)
            else {"error": type(own).__name__, "message": str(own)}
        )
        for point, own in zip(found.points, found.solutions)
    ]
    if not found.interrupted and all(isinstance(own, ModelError) for own in found.solutions):
        raise ModelError(f"no point of the scan is a valid problem. At the first: {found.solutions[0]}")
    answered = any(isinstance(own, ho.Solution) for own in found.solutions)
    if answered or not found.interrupted:  # an empty table must not replace an earlier one
        emit(
            arguments,
            Result(found, {"grid": grid, "interrupted": found.interrupted, "points": points}, found.table, found.plot),
        )
    if found.interrupted:
        raise KeyboardInterrupt
    if not answered:
        raise AlreadyShown("no point of the scan could be solved.")
