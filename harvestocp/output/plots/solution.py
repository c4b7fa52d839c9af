"""The figure of a solution: states beside their shadow prices, and controls beside their switching functions."""

import math
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from harvestocp.model.problem import Problem
from harvestocp.output.cycle_text import routine_of
from harvestocp.output.page import assignments, shown
from harvestocp.output.plots.style import (
    GREY,
    INK,
    calm_axis,
    colour,
    label,
    legend_below,
    literal,
    panels,
    plot_times,
    time_axis,
    title_of,
)
from harvestocp.output.solution_text import objective_name
from harvestocp.results.arc import Arc, arcs_between
from harvestocp.results.curves import Curve, flows, series_at
from harvestocp.results.solution_data import SolutionData

SHADES = {
    "lower": "#d3e6f5",
    "upper": "#fbdcc0",
    "singular": "#d9f0dc",
    "interior": "#f7f4d2",
    "boundary": "#e6d9f0",
    "chattering": "#f5b8c4",
    "indifferent": "#e8e8e8",
}
_OVERLAY: dict[str, Any] = {"color": colour(1), "linewidth": 1.1, "linestyle": (0, (3, 2))}
_CYCLES_SHOWN = 3
_MOST_PANELS = 5  # of states, and likewise of controls; more share one panel


def groups_of(names: Sequence[str]) -> list[list[str]]:
    return [[name] for name in names] if len(names) <= _MOST_PANELS else [list(names)]


def shown_horizon(solution: SolutionData) -> float:
    """On the calendar. For an endless policy, a little past the time by which it has visibly settled."""
    if math.isfinite(solution.horizon):
        return solution._end
    if routine := routine_of(solution):
        return routine.start + max(_CYCLES_SHOWN * routine.period, (routine.start - routine.first) / 3)
    times = plot_times(solution.t, float(solution.t[-1]))
    start = solution.problem.start
    settled = max((arcs[-1].start for arcs in solution.arcs.values()), default=start)
    for curve in (*solution.states.values(), *solution.costates.values()):
        away = np.abs(curve(times) - curve(times[-1]))
        if away.max() > 1e-6 * abs(curve(times[-1])):
            settled = max(settled, float(times[away > 0.01 * away.max()].max()))
    return start + 2.5 * (settled - start) if settled > start else float(solution.t[-1])


def _grid_until(solution: SolutionData, end: float) -> np.ndarray:
    """Its grid, with its cycle repeated as far as need be."""
    start = solution.problem.start
    return start + next(iter(solution.states.values()))._pieces.reaching(end - start).edges


def plot_solution(solution: SolutionData, overlay: SolutionData | None = None) -> Figure:
    problem, start, end = solution._settled, solution.problem.start, shown_horizon(solution)
    rows = [(names, "states", "costates", "shadow price") for names in groups_of(list(solution.states))]
    rows += [(names, "controls", "switching", "switching function") for names in groups_of(list(solution.controls))]
    data_rows = math.ceil(len(groups_of(list(problem.series))) / 2)
    figure, axes = panels(len(rows) + data_rows + (problem.harvest is not None), 2, title_of(problem), sharex=True)
    times, kinds = plot_times(_grid_until(solution, end), end), dict[str, None]()
    for (left, right), (names, series, derived, meaning) in zip(axes, rows):
        single, ink = len(names) == 1, INK if series == "controls" else colour(0)
        draw(left, times, getattr(solution, series), names, label(problem, names[0]) if single else series, ink)
        draw(
            right,
            times,
            getattr(solution, derived),
            names,
            f"{meaning}\nof {names[0]}" if single else f"{meaning}s",
            ink,
        )
        if overlay:
            own = plot_times(overlay.t, min(end, overlay._end))
            for axis, curves in ((left, getattr(overlay, series)), (right, getattr(overlay, derived))):
                axis.plot(own, np.array([curves[name](own) for name in names]).T, **_OVERLAY)
        if series == "controls":
            right.axhline(0, color=GREY, linewidth=0.6, zorder=1.5)
        if series == "controls" and single:
            arcs = arcs_between(solution.arcs[names[0]], solution.period, start, end)
            kinds |= dict.fromkeys(arc.kind for arc in arcs)
            _clip_steep(right, solution, names[0], times)
            shade(right, arcs, start, end)
            shade(left, arcs, start, end, named=True)
    spare = axes[len(rows) : len(rows) + data_rows].ravel()
    for axis in spare[draw_series(spare, problem, times, solution.states) :]:
        axis.remove()
        if problem.harvest is None:  # the panel above is then the last of its column
            axes[-1, 1] = axes[-2, 1]
            axes[-1, 1].tick_params(labelbottom=True)
    if problem.harvest is not None:
        headings = ("harvest", f"{'profit' if problem.minimize is None else 'cost'} per unit time")
        for axis, heading, values in zip(axes[-1], headings, flows(problem, times, solution.states, solution.controls)):
            draw_flow(axis, times, values, heading)
    for axis in axes[-1]:
        axis.set_xlim(start - 0.015 * (end - start), end + 0.015 * (end - start))
        time_axis(axis, start)
    figure.align_ylabels()
    if overlay:
        methods = [Line2D([], [], color=INK, label=solution.method), Line2D([], [], label=overlay.method, **_OVERLAY)]
        legend_below(figure, [*kind_key(kinds), *methods])
    else:
        verdict = "verified" if solution.certificate.verified else "not verified"
        remark = f"{objective_name(problem)} {shown(solution.objective)}, {verdict}"
        chosen = textwrap.wrap(literal(assignments(solution.choices, 6)), 60, max_lines=3)
        legend_below(figure, kind_key(kinds), "\n".join([*chosen, remark]))
    return figure


def kind_key(kinds: Iterable[str]) -> list[Patch]:
    return [Patch(facecolor=SHADES[kind], edgecolor=GREY, linewidth=0.4, label=kind) for kind in kinds]


def draw(axis: Any, times: np.ndarray, curves: Any, names: Sequence[str], heading: str, alone: str = colour(0)) -> None:
    values = np.array([curves[name](times) for name in names])
    lines = [
        axis.plot(times, own, color=colour(k) if len(names) > 1 else alone, linewidth=1.4)[0]
        for k, own in enumerate(values)
    ]
    axis.set_ylabel(heading, fontsize=9)
    calm_axis(axis, values)
    if 1 < len(names) <= 7:
        axis.legend(lines, names, fontsize=7, ncols=4, frameon=False)


def draw_series(axes: Any, problem: Problem, times: np.ndarray, states: Mapping[str, Curve]) -> int:
    """Gives the number of panels that it has used."""
    curves = {name: lambda _, own=values: own for name, values in series_at(problem, times, states).items()}
    for axis, names in zip(axes, groups := groups_of(list(curves))):
        draw(axis, times, curves, names, label(problem, names[0]) if len(names) == 1 else "series", colour(3))
    return len(groups)


def draw_flow(axis: Any, times: np.ndarray, values: np.ndarray, heading: str) -> None:
    draw(axis, times, {heading: lambda _: np.where(np.isfinite(values), values, 0.0)}, [heading], heading, colour(2))


def shade(axis: Any, arcs: Sequence[Arc], start: float, end: float, named: bool = False) -> None:
    low, high = axis.get_ylim()
    for arc in arcs:
        stop = min(arc.end, end)
        axis.axvspan(arc.start, stop, color=SHADES[arc.kind], linewidth=0, zorder=0)
        if named and stop - arc.start > 0.018 * len(arc.kind) * (end - start):
            middle = (arc.start + stop) / 2
            axis.text(
                middle,
                0.97,
                arc.kind,
                transform=axis.get_xaxis_transform(),
                ha="center",
                va="top",
                fontsize=8,
                color="#444444",
            )
    if named:
        axis.set_ylim(low, high + 0.15 * (high - low))


def _clip_steep(axis: Any, solution: SolutionData, name: str, times: np.ndarray) -> None:
    """At a steep limit the switching function is infinite, and on an interior arc it is rounding: show neither."""
    values = np.abs(solution.switching[name](times))
    control = float(np.abs(solution.controls[name](times)).max()) or 1.0
    usual = abs(solution.objective) / float(np.ptp(times)) / control or 1.0
    largest = values[values < 1e5 * usual].max(initial=0.0)
    if largest < values.max() or largest < 1e-5 * usual:
        reach = largest if largest > 1e-2 * usual else usual
        axis.set_ylim(-reach, reach)
