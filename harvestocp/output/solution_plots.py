"""The figure of a solution: states beside their shadow prices, and controls beside their switching functions."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from harvestocp.output.page import shown
from harvestocp.output.solution_text import objective_name
from harvestocp.output.style import GREY, INK, calm_axis, colour, label, panels, plot_times
from harvestocp.pontryagin.arc import Arc
from harvestocp.solution import Solution

SHADES = {
    "lower": "#d3e6f5",
    "upper": "#fbdcc0",
    "singular": "#d9f0dc",
    "interior": "#f7f4d2",
    "boundary": "#e6d9f0",
    "chattering": "#f5b8c4",
    "indifferent": "#e8e8e8",
}
_MOST_PANELS = 5  # of states, and likewise of controls; more share one panel


def groups_of(names: Sequence[str]) -> list[list[str]]:
    return [[name] for name in names] if len(names) <= _MOST_PANELS else [list(names)]


def shown_horizon(solution: Solution) -> float:
    """For an endless policy, a little past the time by which it has visibly settled."""
    if math.isfinite(solution.horizon):
        return solution.horizon
    times = plot_times(solution.t, float(solution.t[-1]))
    settled = max(arcs[-1].start for arcs in solution.arcs.values())
    for curve in (*solution.states.values(), *solution.costates.values()):
        away = np.abs(curve(times) - curve(times[-1]))
        if away.max() > 1e-6 * abs(curve(times[-1])):
            settled = max(settled, float(times[away > 0.01 * away.max()].max()))
    return 2.5 * settled or float(solution.t[-1])


def plot_solution(solution: Solution) -> Figure:
    problem, end = solution.problem, shown_horizon(solution)
    states, controls = groups_of(list(solution.states)), groups_of(list(solution.controls))
    figure, axes = panels(len(states) + len(controls), 2, problem.title, sharex=True)
    times = plot_times(solution.t, end)
    for (left, right), names in zip(axes, states):
        draw(left, times, solution.states, names, label(problem, names[0]) if len(names) == 1 else "states")
        draw(
            right,
            times,
            solution.costates,
            names,
            f"shadow price\nof {names[0]}" if len(names) == 1 else "shadow prices",
        )
    kinds: dict[str, None] = {}
    for (left, right), names in zip(axes[len(states) :], controls):
        single = len(names) == 1
        draw(left, times, solution.controls, names, label(problem, names[0]) if single else "controls", INK)
        draw(
            right,
            times,
            solution.switching,
            names,
            f"switching\nfunction of {names[0]}" if single else "switching functions",
            INK,
        )
        right.axhline(0, color=GREY, linewidth=0.6, zorder=1.5)
        if single:
            arcs = [arc for arc in solution.arcs[names[0]] if arc.start < end]
            kinds |= dict.fromkeys(arc.kind for arc in arcs)
            _clip_steep(right, solution, names[0], times)
            shade(right, arcs, end)
            shade(left, arcs, end, named=True)
    for axis in axes[-1]:
        axis.set(xlabel="time", xlim=(-0.015 * end, 1.015 * end))
    figure.align_ylabels()
    verdict = "verified" if solution.certificate.verified else "not verified"
    summary = f"{objective_name(problem)} {shown(solution.objective)}, {verdict}"
    handles = [Patch(facecolor=SHADES[kind], edgecolor=GREY, linewidth=0.4, label=kind) for kind in kinds]
    figure.legend(
        handles=[*handles, Patch(visible=False, label=summary)],
        loc="outside lower center",
        ncols=8,
        frameon=False,
        fontsize=9,
    )
    return figure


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


def shade(axis: Any, arcs: Sequence[Arc], end: float, named: bool = False) -> None:
    low, high = axis.get_ylim()
    for arc in arcs:
        stop = min(arc.end, end)
        axis.axvspan(arc.start, stop, color=SHADES[arc.kind], linewidth=0, zorder=0)
        if named and stop - arc.start > 0.018 * len(arc.kind) * end:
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


def _clip_steep(axis: Any, solution: Solution, name: str, times: np.ndarray) -> None:
    """At a steep limit the switching function is infinite, and on an interior arc it is rounding: show neither."""
    values = np.abs(solution.switching[name](times))
    control = float(np.abs(solution.controls[name](times)).max()) or 1.0
    usual = abs(solution.objective) / float(times[-1]) / control or 1.0
    largest = values[values < 1e5 * usual].max(initial=0.0)
    if largest < values.max() or largest < 1e-5 * usual:
        reach = largest if largest > 1e-2 * usual else usual
        axis.set_ylim(-reach, reach)
