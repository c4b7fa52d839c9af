"""A solution in words and tables."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from harvestocp.model.problem import Problem, numbers_of
from harvestocp.output.cycle_text import Routine, routine_of
from harvestocp.output.decision_text import choice_table, period_table, periods_of
from harvestocp.output.evidence_text import UNRECORDED
from harvestocp.output.layout.families import FEW, grouped, in_short
from harvestocp.output.layout.turnpikes import Turnpike, turnpike_of
from harvestocp.output.page import Date, Page, Table, shown
from harvestocp.results.arc import Arc, kinds_at
from harvestocp.results.curves import Course
from harvestocp.results.solution_data import SolutionData

_MOST_ARCS = 40  # listed for one control
_SAMPLES = 1010  # of an arc: a prime number of gaps, so that they do not fall in step with the seasons
_ROUNDING = 1e-11  # of its size: a control this small is printed as zero
_AT_AN_END = 1e-7  # of its size on an arc: by how much a polynomial may miss the limit of zero that it runs into


def objective_name(problem: Problem) -> str:
    return ("discounted " if numbers_of(problem).discount else "") + ("profit" if problem.minimize is None else "cost")


def span(problem: Problem, horizon: float) -> str:
    dates = (
        f" (from t = {shown(problem.start, 10)}{f' to {shown(problem.start + horizon, 10)}' * math.isfinite(horizon)})"
    )
    return shown(horizon, 10) + dates * bool(problem.start)


def _end_of(solution: SolutionData, arc: Arc) -> float:
    """By then an endless arc has come to rest."""
    return arc.end if math.isfinite(arc.end) else max(float(solution.t[-1]), arc.start)


def times_within(solution: SolutionData, arc: Arc) -> np.ndarray:
    """Evenly spread, and one in each interval of the grid, which is fine wherever something is brief."""
    even = arc.start + (_end_of(solution, arc) - arc.start) * np.linspace(1e-6, 1 - 1e-6, _SAMPLES)
    middles = (solution.t[1:] + solution.t[:-1]) / 2
    return np.union1d(even, middles[(middles > even[0]) & (middles < even[-1])])


def turnpike_on(solution: SolutionData, name: str, arc: Arc) -> Turnpike | None:
    course = control_on(solution, name, arc)
    if arc.kind not in ("singular", "interior", "boundary") or course.least == course.greatest:
        return None
    times = times_within(solution, arc)
    return turnpike_of(times, solution.controls[name](times), math.isinf(arc.end))


def stretches_of(solution: SolutionData, name: str) -> list[Arc]:
    """Its arcs; or for a control with a step, each run of like periods."""
    if not (periods := periods_of(solution, name)):
        return solution.arcs[name]
    kinds = kinds_at([solution.arcs[name]], np.array([(start + end) / 2 for start, end, _ in periods]))
    return [Arc(kind, start, end) for kind, (start, end, _) in zip(kinds[:, 0].tolist(), periods)]


def control_on(solution: SolutionData, name: str, arc: Arc) -> Course:
    curve = solution.controls[name]
    if (limit := {"lower": curve._lower, "upper": curve._upper}.get(arc.kind)) is not None:
        return Course(limit, limit, limit, limit)
    course = curve._course(arc.start, _end_of(solution, arc))
    size = np.abs(curve(solution.t)).max()
    zero = max(_ROUNDING * size, _AT_AN_END * max(map(abs, course)) * (0 in (curve._lower, curve._upper)))
    return Course(*(own if abs(own) > zero else 0.0 for own in course))


def steady_state_of(solution: SolutionData) -> dict[str, float]:
    """Where an endless policy comes to rest, if it does: each state, and each control that still has an effect."""
    if math.isfinite(solution.horizon) or solution.period:
        return {}
    end, levels = float(solution.t[-1]), {}
    for name, curve in solution.states.items():
        drift = 0.0 if curve._pieces.drift is None else float(curve._pieces.drift[0])
        if drift and not (curve._logarithm and drift < 0):
            return {}
        levels[name] = 0.0 if drift else curve(end)
    last = {name: arcs[-1] for name, arcs in solution.arcs.items() if arcs[-1].kind != "indifferent"}
    return levels | {name: control_on(solution, name, arc).last for name, arc in last.items()}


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


def arc_tables(solution: SolutionData) -> list[Table | Page | str]:
    if not (routine := routine_of(solution)):
        free = {name: arcs for name, arcs in solution.arcs.items() if not periods_of(solution, name)}
        return [table for table in (_arc_table(solution, free) if free else None, period_table(solution)) if table]
    return [*_routine_tables(solution, routine)]


def _routine_tables(solution: SolutionData, routine: Routine) -> list[Table | Page | str]:
    stretches = {name: stretches_of(solution, name) for name in solution.arcs}
    lead_in, cycle, ending = (
        {name: part(arcs) for name, arcs in stretches.items()}
        for part in (routine.lead_in, routine.cycle, routine.ending)
    )
    blocks: list[Table | Page | str] = [_arc_table(solution, lead_in)] if routine.has_lead_in else []
    blocks += [
        f"{routine.heading()}, with times counted from the start of each cycle:",
        _arc_table(solution, cycle, routine.origin),
    ]
    return [*blocks, "Then, to the end:", _arc_table(solution, ending)] if routine.has_ending else blocks


def _arc_table(solution: SolutionData, listed: Mapping[str, list[Arc]], origin: float = 0.0) -> Table:
    rows = {name: _arc_rows(solution, name, arcs, origin) for name, arcs in listed.items()}
    if len(rows) <= FEW:
        return Table(
            ("control", "arc", "from", "to", "value"),
            [(name * (not index), *row) for name, own in rows.items() for index, row in enumerate(own)],
        )
    alike = grouped(rows, lambda name: ", ".join(_in_passing(*row) for row in rows[name]))
    return Table(("controls", "arcs, with their values"), [(in_short(names), arcs) for arcs, names in alike.items()])


def _arc_rows(solution: SolutionData, name: str, arcs: list[Arc], origin: float) -> list[tuple[str, float, float, str]]:
    time = Date if solution.problem.start and not origin else float

    def row(arc: Arc) -> tuple[str, float, float, str]:
        return arc.kind, time(arc.start - origin), time(arc.end - origin), _value_on(solution, name, arc)

    if len(arcs) <= _MOST_ARCS + 1:
        return list(map(row, arcs))
    first, hidden, last = arcs[: _MOST_ARCS - 5], arcs[_MOST_ARCS - 5 : -5], arcs[-5:]
    gap = (f"{len(hidden)} more", time(hidden[0].start - origin), time(last[0].start - origin), "")
    return [*map(row, first), gap, *map(row, last)]


def _value_on(solution: SolutionData, name: str, arc: Arc) -> str:
    course = control_on(solution, name, arc)
    value = " to ".join(dict.fromkeys((shown(course.least, 5), shown(course.greatest, 5))))
    if not (turnpike := turnpike_on(solution, name, arc)):
        return value + ", has no effect" * (arc.kind == "indifferent")
    if math.isinf(arc.end):
        return f"{value}, settling at {shown(turnpike.level, 5)}"
    return f"{value}, mostly near {shown(turnpike.level, 3)}"


def _in_passing(kind: str, _: float, end: float, value: str) -> str:
    return f"{kind}{f' ({value})' * bool(value)} until {shown(end, 5)}"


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
