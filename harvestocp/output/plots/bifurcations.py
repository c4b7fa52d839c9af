"""Bifurcation diagrams."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from harvestocp.model.problem import Problem
from harvestocp.numerics.arrays import weighted_quantile
from harvestocp.output.page import assignments
from harvestocp.output.plots.style import (
    GREY,
    INK,
    calm_axis,
    colour,
    first_of,
    label,
    legend_below,
    literal,
    panels,
    title_of,
)
from harvestocp.results.equilibrium import Bifurcation, Branch, CycleBranch

_CYCLE = colour(1)
_MARKS = {  # the marker, its edge and face, and its words in the legend
    "supercritical": ("o", INK, _CYCLE, "supercritical Hopf"),
    "subcritical": ("o", INK, "white", "subcritical Hopf"),
    "hopf": ("o", INK, GREY, "Hopf"),
    "fold": ("s", colour(2), colour(2), "fold"),
    "transcritical": ("D", colour(3), colour(3), "transcritical"),
    "fold of cycles": ("s", _CYCLE, _CYCLE, "fold of cycles"),
    "period doubling": ("^", INK, colour(4), "period doubling"),
    "torus": ("*", INK, colour(4), "torus"),
    "invasion": ("D", INK, colour(4), "invasion"),
    "branch point": ("P", INK, colour(4), "branch point"),
}
_WIDE_RATIO = 100  # periods that differ more get a logarithmic axis
_UNSTABLE: dict[str, Any] = {"linestyle": (0, (4, 2)), "linewidth": 1.0}


def draw_branch(axis: Any, x: np.ndarray, y: np.ndarray, stable: np.ndarray, ink: str, faint: str) -> None:
    """Solid where stable and dashed where not. A stretch reaches up to the point at which that changes."""
    solid = stable[:-1] | stable[1:]
    cuts = [0, *(np.flatnonzero(np.diff(solid)) + 1), len(solid)]
    for start, end in itertools.pairwise(cuts):
        style = {"color": ink, "linewidth": 1.8, "zorder": 3} if solid[start] else {"color": faint, **_UNSTABLE}
        axis.plot(x[start : end + 1], y[start : end + 1], **style)


def stability_key(ink: str, faint: str, of: str = "") -> list[Line2D]:
    return [
        Line2D([], [], color=ink, linewidth=1.8, label=f"stable{of}"),
        Line2D([], [], color=faint, label=f"unstable{of}", **_UNSTABLE),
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
    rows = len(names) + bool(cycles)
    figure, axes = panels(rows, 1, title_of(problem), height=3.2 if rows == 1 else 2.1, width=7, sharex=True)
    marks: dict[str, Line2D] = {}
    for axis, name in zip(axes[:, 0], names):
        for branch in branches:
            draw_branch(axis, branch.values, branch.states[name], branch.stable, colour(0), GREY)
        for cycle in cycles:
            marks |= _draw_cycles(axis, cycle, [cycle.lowest[name], cycle.highest[name]])
        for point in points:
            marks |= _mark(axis, point.criticality or point.kind, point.value, point.state[name])
        axis.set_ylabel(label(problem, name), fontsize=9)
        _clip_runaway(axis, branches, points, cycles, name)
    if cycles:
        _draw_periods(axes[-1, 0], cycles, points)
    axes[-1, 0].set_xlabel(label(problem, parameter).replace("\n", " "))
    axes[-1, 0].set_xlim(*interval)
    figure.align_ylabels()
    key = stability_key(colour(0), GREY, " equilibrium" * bool(cycles))
    key += stability_key(_CYCLE, _CYCLE, " cycle") if cycles else []
    key += [marks[kind] for kind in _MARKS if kind in marks]
    remarks = [literal(assignments(controls, 5)), first_of(len(names), len(states), "states")]
    legend_below(figure, key, "; ".join(filter(None, remarks)))
    return figure


def _mark(axis: Any, kind: str, x: Any, y: Any) -> dict[str, Line2D]:
    marker, edge, face, words = _MARKS[kind]
    return {kind: axis.plot(x, y, marker, color=edge, markerfacecolor=face, label=words, zorder=4, ms=6)[0]}


def _draw_cycles(axis: Any, cycle: CycleBranch, curves: list[np.ndarray]) -> dict[str, Line2D]:
    """With a shade between the first curve and the last where the cycles are stable. Gives the marks that it used."""
    for curve in curves:
        draw_branch(axis, cycle.values, curve, cycle.stable, _CYCLE, _CYCLE)
    shaded = cycle.stable | np.append(cycle.stable[1:], False) | np.append(False, cycle.stable[:-1])
    axis.fill_between(cycle.values, curves[0], curves[-1], where=shaded, color=_CYCLE, alpha=0.1, linewidth=0)
    marks: dict[str, Line2D] = {}
    for kind, value, _ in cycle.changes:
        index = np.abs(cycle.values - value).argmin()
        marks |= _mark(axis, kind, [value] * len(curves), [curve[index] for curve in curves])
    return marks


def _draw_periods(axis: Any, cycles: list[CycleBranch], points: list[Bifurcation]) -> None:
    for cycle in cycles:
        _draw_cycles(axis, cycle, [cycle.periods])
    for point in points:
        if point.period:
            _mark(axis, point.criticality or point.kind, point.value, point.period)
    periods = np.concatenate([own.periods for own in cycles])
    axis.set_ylabel("period", fontsize=9)
    if periods.max() > _WIDE_RATIO * periods.min():
        axis.set_yscale("log")
    else:
        calm_axis(axis, periods)


def _clip_runaway(
    axis: Any, branches: list[Branch], points: list[Bifurcation], cycles: list[CycleBranch], name: str
) -> None:
    """A branch that runs off to infinity must not flatten the others."""
    if not branches:
        return
    endless = [own for own in cycles if own.ending == "unbounded"]
    curves = [[(own.values, own.states[name]) for own in branches], *([(c.values, c.highest[name])] for c in endless)]
    whole = [own for own in cycles if own not in endless]
    kept = [*map(_usual_height, curves), *(own.state[name] for own in points), *(c.highest[name].max() for c in whole)]
    top = 1.5 * max(kept)
    if 0 < 2 * top < max(heights.max() for own in curves for _, heights in own):
        lowest = min((own.lowest[name].min() for own in cycles), default=0.0)
        axis.set_ylim(np.clip(1.05 * lowest, -top, -0.05 * top), top)


def _usual_height(curves: list[tuple[np.ndarray, np.ndarray]]) -> float:
    """That which they stay below for nine tenths of their way along the parameter."""
    heights = np.concatenate([own[1:] for _, own in curves])
    widths = np.concatenate([np.abs(np.diff(values)) for values, _ in curves]) * (heights != 0)
    return weighted_quantile(heights, widths, 0.9)
