"""Time series and bifurcation diagrams."""

import itertools
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from harvestocp.curves import flows
from harvestocp.output.page import assignments, shown
from harvestocp.output.solution_plots import draw, draw_flow, groups_of
from harvestocp.output.solution_text import objective_name
from harvestocp.output.style import GREY, INK, colour, label, legend_below, literal, panels, plot_times

if TYPE_CHECKING:
    from harvestocp.analysis.bifurcations import Diagram
    from harvestocp.analysis.simulation import Simulation

_MARKS = {
    "hopf": ("o", colour(1), "Hopf"),
    "fold": ("s", colour(2), "fold"),
    "transcritical": ("D", colour(3), "transcritical"),
}
_UNSTABLE: dict[str, Any] = {"linestyle": (0, (4, 2)), "linewidth": 1.0}


def plot_simulation(run: "Simulation") -> Figure:
    problem, times = run.problem, plot_times(run.t, run.horizon)
    rows = [(names, "states", colour(0)) for names in groups_of(list(run.states))]
    rows += [(names, "controls", INK) for names in groups_of(list(run.controls))]
    figure, axes = panels(len(rows) + (problem.harvest is not None), 1, problem.title, height=1.6, width=7, sharex=True)
    for axis, (names, series, ink) in zip(axes[:, 0], rows):
        draw(axis, times, getattr(run, series), names, label(problem, names[0]) if len(names) == 1 else series, ink)
    if problem.harvest is not None:
        draw_flow(axes[-1, 0], times, flows(problem, times, run.states, run.controls)[0], "harvest")
    axes[-1, 0].set_xlabel("time")
    figure.align_ylabels()
    legend_below(figure, [], f"{objective_name(problem)} {shown(run.objective)}")
    return figure


def draw_branch(axis: Any, x: np.ndarray, y: np.ndarray, stable: np.ndarray, ink: str, faint: str) -> None:
    """Solid where stable and dashed where not. A stretch reaches up to the point at which that changes."""
    solid = stable[:-1] | stable[1:]
    cuts = [0, *(np.flatnonzero(np.diff(solid)) + 1), len(solid)]
    for start, end in itertools.pairwise(cuts):
        style = {"color": ink, "linewidth": 1.8, "zorder": 3} if solid[start] else {"color": faint, **_UNSTABLE}
        axis.plot(x[start : end + 1], y[start : end + 1], **style)


def stability_key(ink: str, faint: str) -> list[Line2D]:
    return [
        Line2D([], [], color=ink, linewidth=1.8, label="stable"),
        Line2D([], [], color=faint, label="unstable", **_UNSTABLE),
    ]


def plot_diagram(diagram: "Diagram") -> Figure:
    problem, names = diagram.problem, diagram._states[:8]
    figure, axes = panels(len(names), 1, problem.title, height=3.2 if len(names) == 1 else 2.1, width=7, sharex=True)
    marks = {}
    for axis, name in zip(axes[:, 0], names):
        for branch in diagram.branches:
            draw_branch(axis, branch.values, branch.states[name], branch.stable, colour(0), GREY)
        for point in diagram.points:
            marker, ink, words = _MARKS[point.kind]
            (marks[words],) = axis.plot(point.value, point.state[name], marker, color=ink, label=words, zorder=4, ms=6)
        axis.set_ylabel(label(problem, name), fontsize=9)
        _clip_runaway(axis, diagram, name)
    axes[-1, 0].set_xlabel(label(problem, diagram.parameter).replace("\n", " "))
    axes[-1, 0].set_xlim(*diagram.interval)
    figure.align_ylabels()
    legend_below(figure, [*stability_key(colour(0), GREY), *marks.values()], literal(assignments(diagram.controls, 5)))
    return figure


def _clip_runaway(axis: Any, diagram: "Diagram", name: str) -> None:
    """A branch that runs off to infinity must not flatten the others."""
    if not diagram.branches:
        return
    heights = np.concatenate([own.states[name][1:] for own in diagram.branches])
    widths = np.concatenate([np.abs(np.diff(own.values)) for own in diagram.branches]) * (heights != 0)
    order = np.argsort(heights)
    usual = heights[order][np.searchsorted(np.cumsum(widths[order]), 0.9 * widths.sum())]
    top = 1.5 * max([usual, *(own.state[name] for own in diagram.points)])
    if 0 < 2 * top < heights.max():
        axis.set_ylim(-0.05 * top, top)
