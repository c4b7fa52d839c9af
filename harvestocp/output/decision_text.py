"""Choices, periods and levels in words and tables, and what it costs to keep to them."""

import math
from typing import Any

import numpy as np

from harvestocp.model.problem import Problem, equations_of, numbers_of, range_of
from harvestocp.numerics.arrays import Array, runs_of
from harvestocp.numerics.piecewise import SAME_MOMENT, times_in
from harvestocp.numerics.polynomials import gauss
from harvestocp.output.evidence_text import LOCAL, evidence
from harvestocp.output.layout.families import FEW, grouped, in_short
from harvestocp.output.page import Page, Table, shown
from harvestocp.results.certificate import Certificate
from harvestocp.results.curves import flows, free_heading
from harvestocp.results.search import Search, Shortfall
from harvestocp.results.solution_data import SolutionData

_MOST_PERIODS = 40  # listed for one control
_BEFORE_THE_CUT = 0.5  # of an endless horizon that was cut: later periods count for little, and may feel the end
_ROUNDING = 1e-9  # of the objective, or of a control's size
_ROUGHLY = 1e-4  # of the objective: by how much one that is not exact, or whose horizon was cut, may be off


def evidence_for_plan(problem: Problem, certificate: Certificate, search: Search) -> str:
    return evidence(certificate, search, None if certificate.verified else Shortfall(None, False), verdict_on(problem))


def verdict_on(problem: Problem) -> str:
    """What "verified" means for it."""
    controls = problem.controls.values()
    continuous = any(own.step is None and not own.levels for own in controls)
    kinds = {
        "the continuous controls": continuous,
        "the choices": bool(problem.choices),
        "the periodic starts": any(own.periodic for own in problem.states.values()),
        "the periods' values": any(own.step is not None for own in controls),
        "the switch times": any(own.levels for own in controls),
        "the horizon": equations_of(problem).free_horizon,
    }
    if continuous and not any(list(kinds.values())[1:-1]):
        return LOCAL
    *others, last = [kind for kind, present in kinds.items() if present]
    listed = " or ".join(filter(None, [", ".join(others), last]))
    return f"Shown to be a local optimum: no small change of {listed} gains."


def cost_of_restrictions(
    problem: Problem, names: list[str], solution: SolutionData, free: SolutionData | None, trouble: str
) -> tuple[float | None, str]:
    """The objective of the unrestricted optimum, if that is known, and a note."""
    whose = f"the restrictions on {in_short(names) if len(names) > FEW else ' and '.join(names)}"
    sense = equations_of(problem).sense
    # Another plan may earn more, and so may a schedule of levels that the search has missed.
    sure = solution.certificate.verified and not any(own.levels for own in problem.controls.values())
    objective, bound = solution.objective, "at most " * (not sure)
    cost = sense * (free.objective - objective) if free else 0.0
    if not free or cost < -_ROUGHLY * abs(objective):
        reason = trouble or "no policy was found that does as well as this one."
        return None, f"What {whose} cost cannot be told. Without them, {reason}"
    best = f"{'earns' if sense > 0 else 'costs'} {shown(free.objective)}" + " (not verified)" * (
        not free.certificate.verified
    )
    if cost <= _ROUNDING * abs(objective):
        return free.objective, f"T{whose[1:]} cost nothing that shows: without them the optimum {best}."
    share = f", or {shown(100 * cost / abs(free.objective), 3)}%" if free.objective else ""
    return free.objective, f"T{whose[1:]} cost {bound}{shown(cost, 4)}{share}: without them the optimum {best}."


def decided_names(problem: Problem) -> list[str]:
    """Of the numbers that a solve chooses."""
    periodic = [name for name, own in problem.states.items() if own.periodic]
    names = [*problem.choices, *(f"initial_{name}" for name in periodic)]
    return names + [free_heading("horizon", names)] * equations_of(problem).free_horizon


def decided(solution: SolutionData) -> dict[str, float]:
    problem = solution.problem
    starts = [solution.states[name](problem.start) for name, own in problem.states.items() if own.periodic]
    return dict(zip(decided_names(problem), [*solution.choices.values(), *starts, solution.horizon]))


def choice_table(solution: SolutionData) -> Table | None:
    rows = []
    for name, value in solution.choices.items():
        choice, limits = solution.problem.choices[name], range_of(solution.problem, name)
        ends = [side for side, own in zip(("min", "max"), limits) if np.isclose(value, own, _ROUNDING, 0)]
        remarks = [
            choice.description,
            f"[{choice.unit}]" * bool(choice.unit),
            f"(at its {''.join(ends)})" * (len(ends) == 1),
        ]
        rows.append((name, value, " ".join(filter(None, remarks))))
    return Table(("choice", "value", ""), rows) if rows else None


def periods_of(solution: SolutionData, name: str) -> list[tuple[float, float, float]]:
    """For a control with a step and no levels: the start, the end and the value of each run of like periods."""
    if not len(edges := _edges(solution, name)):
        return []
    values = _values(solution, name, edges)
    runs = runs_of(np.array(_written(values)))
    return [(float(edges[first]), float(edges[stop]), float(values[first:stop].mean())) for first, stop in runs]


def _is_cut(solution: SolutionData) -> bool:
    return solution.horizon < numbers_of(solution.problem).shortest == math.inf


def _edges(solution: SolutionData, name: str) -> Array:
    """Of the periods that are listed; none, unless the control has a step and no levels."""
    problem, control = solution.problem, solution.problem.controls[name]
    if control.step is None or control.levels:
        return np.zeros(0)
    starts = np.arange(0, solution.horizon * (1 - SAME_MOMENT), numbers_of(problem).constants["controls", name, "step"])
    listed = int((starts < _BEFORE_THE_CUT * solution.horizon).sum()) if _is_cut(solution) else len(starts)
    return problem.start + np.append(starts, solution.horizon)[: listed + 1]


def _values(solution: SolutionData, name: str, edges: Array) -> Array:
    return solution.controls[name]((edges[1:] + edges[:-1]) / 2)


def _harvests(solution: SolutionData, edges: Array) -> Array:
    """The total of each period."""
    fine, (nodes, weights) = np.union1d(edges, np.clip(solution.t, edges[0], edges[-1])), gauss(3)
    rates, _ = flows(solution.problem, times_in(fine, nodes).ravel(), solution.states, solution.controls)
    totals = np.broadcast_to(rates, (len(fine) - 1) * len(nodes)).reshape(-1, len(nodes)) @ weights * np.diff(fine)
    return np.add.reduceat(totals, fine.searchsorted(edges[:-1]))


def _written(values: Array) -> list[str]:
    """A fifth digit costs no room where it stands before the point, and keeps 8258 + 2000 from reading 10260."""
    values = values * (np.abs(values) > _ROUNDING * np.abs(values).max())
    return [shown(own, 4 + (abs(own) >= 1e4)) for own in values.tolist()]


def period_table(solution: SolutionData) -> Page | None:
    if not (edges := {name: own for name in solution.controls if len(own := _edges(solution, name))}):
        return None
    harvest = solution.problem.harvest is not None and len(edges) <= FEW
    rows = {name: _period_rows(solution, name, own, harvest) for name, own in edges.items()}
    if len(rows) > FEW:
        alike = grouped(rows, lambda name: ", ".join(f"{value} until {shown(end)}" for _, end, value in rows[name]))
        table = Table(("controls", "value in each period"), [(in_short(names), own) for own, names in alike.items()])
    else:
        headings = ("control", "from", "to", "value in each period", *["harvest in each period"] * harvest)
        table = Table(headings, [(name * (not k), *row) for name, own in rows.items() for k, row in enumerate(own)])
    last = min(float(own[-1]) for own in edges.values())
    left_out = (
        f"The periods after t = {shown(last)} are left out. The last of them show only that the endless horizon was "
        f"cut at t = {shown(solution._end)}."
    )
    return Page(table, left_out if _is_cut(solution) and last < solution._end else None)


def _period_rows(solution: SolutionData, name: str, edges: Array, harvest: bool) -> list[tuple[Any, ...]]:
    """Periods that read alike share a row."""
    columns = [_written(_values(solution, name, edges)), *([_written(_harvests(solution, edges))] if harvest else [])]
    runs = runs_of(np.array([" ".join(own) for own in zip(*columns)]))
    periods = [(float(edges[first]), float(edges[stop]), *(own[first] for own in columns)) for first, stop in runs]
    if len(periods) > _MOST_PERIODS + 1:
        hidden = periods[_MOST_PERIODS - 5 : -5]
        periods[_MOST_PERIODS - 5 : -5] = [(hidden[0][0], hidden[-1][1], f"{len(hidden)} more", *[""] * harvest)]
    return periods
