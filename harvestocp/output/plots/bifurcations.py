"""Bifurcation diagrams."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from harvestocp.model.problem import Problem
from harvestocp.output.page import assignments
from harvestocp.output.plots.style import GREY, colour, label, legend_below, literal, panels, title_of
from harvestocp.results.equilibrium import Bifurcation, Branch, CycleBranch

_MARKS = {
    "hopf": ("o", colour(1), "Hopf"),
    "fold": ("s", colour(2), "fold"),
    "transcritical": ("D", colour(3), "transcritical"),
}
_UNSTABLE: dict[str, Any] = {"linestyle": (0, (4, 2)), "linewidth": 1.0}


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


def plot_diagram(
    problem: Problem,
    parameter: str,
    interval: tuple[float, float],
    controls: Mapping[str, float],
    states: list[str],
    branches: list[Branch],
    points: list[Bifurcation],
    cycles: list[CycleBranch],
) -> Figure:
    names = states[:8]
    figure, axes = panels(
        len(names), 1, title_of(problem), height=3.2 if len(names) == 1 else 2.1, width=7, sharex=True
    )
    marks = {}
    for axis, name in zip(axes[:, 0], names):
        for branch in branches:
            draw_branch(axis, branch.values, branch.states[name], branch.stable, colour(0), GREY)
        for point in points:
            marker, ink, words = _MARKS[point.kind]
            (marks[words],) = axis.plot(point.value, point.state[name], marker, color=ink, label=words, zorder=4, ms=6)
        axis.set_ylabel(label(problem, name), fontsize=9)
        _clip_runaway(axis, branches, points, name)
    axes[-1, 0].set_xlabel(label(problem, parameter).replace("\n", " "))
    axes[-1, 0].set_xlim(*interval)
    figure.align_ylabels()
    legend_below(figure, [*stability_key(colour(0), GREY), *marks.values()], literal(assignments(controls, 5)))
    return figure


def _clip_runaway(axis: Any, branches: list[Branch], points: list[Bifurcation], name: str) -> None:
    """A branch that runs off to infinity must not flatten the others."""
    if not branches:
        return
    heights = np.concatenate([own.states[name][1:] for own in branches])
    widths = np.concatenate([np.abs(np.diff(own.values)) for own in branches]) * (heights != 0)
    order = np.argsort(heights)
    usual = heights[order][np.searchsorted(np.cumsum(widths[order]), 0.9 * widths.sum())]
    top = 1.5 * max([usual, *(own.state[name] for own in points)])
    if 0 < 2 * top < heights.max():
        axis.set_ylim(-0.05 * top, top)
