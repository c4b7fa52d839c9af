"""A solution in words and tables."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from harvestocp.model.problem import Problem, numbers_of
from harvestocp.output.cycle_text import routine_of
from harvestocp.output.decision_text import choice_table, period_table, periods_of
from harvestocp.output.evidence_text import UNRECORDED
from harvestocp.output.page import Date, Page, Table, shown
from harvestocp.results.arc import Arc
from harvestocp.results.solution_data import SolutionData

_MOST_ARCS = 40  # listed for one control
_ROUNDING = 1e-11  # of its size: a control this small is printed as zero


def objective_name(problem: Problem) -> str:
    return ("discounted " if numbers_of(problem).discount else "") + ("profit" if problem.minimize is None else "cost")


def span(problem: Problem, horizon: float) -> str:
    dates = (
        f" (from t = {shown(problem.start, 10)}{f' to {shown(problem.start + horizon, 10)}' * math.isfinite(horizon)})"
    )
    return shown(horizon, 10) + dates * bool(problem.start)


def times_within(solution: SolutionData, arc: Arc) -> np.ndarray:
    end = arc.end if math.isfinite(arc.end) else max(float(solution.t[-1]), arc.start)
    return np.asarray(arc.start + (end - arc.start) * np.linspace(1e-6, 1 - 1e-6, 41))


def control_on(solution: SolutionData, name: str, arc: Arc) -> np.ndarray:
    curve = solution.controls[name]
    limit = {"lower": curve._lower, "upper": curve._upper}.get(arc.kind)
    return np.asarray(curve(times_within(solution, arc)) if limit is None else [limit])


def describe(solution: SolutionData) -> Page:
    problem, certificate = solution.problem, solution.certificate
    sense = "maximized" if problem.minimize is None else "minimized"
    facts = [
        ("objective", f"{shown(solution.objective, 11)} ({objective_name(problem)}, {sense})"),
        ("horizon", span(problem, solution.horizon)),
        ("method", solution.method),
        (
            "certificate",
            f"verified: all {len(certificate.checks)} checks pass" if certificate.verified else "not verified",
        ),
    ]
    return Page(
        problem.title, Table(("", ""), facts), choice_table(solution), *arc_tables(solution), *remarks(solution)
    )


def remarks(solution: SolutionData) -> list[str]:
    """What the reader must know beside the numbers."""
    lines, optima = [solution.evidence or UNRECORDED, *solution.notes], solution.local_optima
    if not solution.certificate.verified:
        lines.insert(0, f"Not verified, because {solution.certificate.reason}.")
    if len(optima) > 1:
        others = ", ".join(shown(value, 5) for value in optima[1:6]) + (", ..." if len(optima) > 6 else "")
        lines.append(
            f"{len(optima)} local optima were met, and this is the best of them. The others, roughly: {others}."
        )
    return lines


def arc_tables(solution: SolutionData) -> list[Table | str]:
    if not (routine := routine_of(solution)):
        free = {name: arcs for name, arcs in solution.arcs.items() if not periods_of(solution, name)}
        return [table for table in (_arc_table(solution, free) if free else None, period_table(solution)) if table]
    lead_in = {name: routine.lead_in(arcs) for name, arcs in solution.arcs.items()}
    cycle = {name: routine.cycle(arcs) for name, arcs in solution.arcs.items()}
    return [
        *([_arc_table(solution, lead_in)] if routine.has_lead_in else []),
        f"{routine.heading()}, with times counted from the start of each cycle:",
        _arc_table(solution, cycle, routine.origin),
    ]


def _arc_table(solution: SolutionData, listed: Mapping[str, list[Arc]], origin: float = 0.0) -> Table:
    rows: list[tuple[Any, ...]] = []
    time = Date if solution.problem.start and not origin else float
    for name, arcs in listed.items():
        hidden = range(_MOST_ARCS - 5, len(arcs) - 5) if len(arcs) > _MOST_ARCS + 1 else range(0)
        size = np.abs(solution.controls[name](solution.t)).max()
        for index, arc in enumerate(arcs):
            if index not in hidden:
                values = control_on(solution, name, arc)
                values = values * (len(values) == 1 or np.abs(values) > _ROUNDING * size)
                low, high = shown(float(values.min()), 5), shown(float(values.max()), 5)
                value = low if low == high else f"{low} to {high}"
                rows.append((name * (not index), arc.kind, time(arc.start - origin), time(arc.end - origin), value))
            elif index == hidden.start:
                rows.append(
                    ("", f"{len(hidden)} more", time(arc.start - origin), time(arcs[hidden.stop].start - origin), "")
                )
    return Table(("control", "arc", "from", "to", "value"), rows)


def as_json(solution: SolutionData) -> dict[str, Any]:
    return {
        "title": solution.problem.title,
        "method": solution.method,
        "objective": solution.objective,
        "horizon": solution.horizon,
        "start": solution.problem.start,
        "choices": dict(solution.choices),
        "unrestricted_objective": solution.unrestricted_objective,
        "period": solution.period,
        "verified": solution.certificate.verified,
        "reason": solution.certificate.reason,
        "evidence": solution.evidence,
        "arcs": {name: [vars(arc) for arc in arcs] for name, arcs in solution.arcs.items()},
        "initial_costates": {name: costate(solution.problem.start) for name, costate in solution.costates.items()},
        "checks": [vars(check) for check in solution.certificate.checks],
        "local_optima": solution.local_optima,
        "sensitivities": dict(solution.sensitivities),
        "notes": list(solution.notes),
    }
