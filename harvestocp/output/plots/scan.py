"""The objective and the arcs of a scan, against the parameter that takes the most values."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from harvestocp.model.problem import Problem
from harvestocp.output.decision_text import decided, decided_names
from harvestocp.output.page import assignments
from harvestocp.output.plots.solution import shown_horizon
from harvestocp.output.plots.style import (
    BESIDE,
    GREY,
    INK,
    VIEW_TITLE,
    colour,
    first_of,
    insets_beside,
    label,
    legend_below,
    literal,
    panels,
    title_of,
)
from harvestocp.output.plots.timeline.lines import SHADES, kind_key
from harvestocp.output.plots.timeline.views import View, enlargements
from harvestocp.output.solution_text import objective_name
from harvestocp.results.arc import Arc, arcs_between
from harvestocp.results.solution_data import SolutionData

_MOST_PANELS = 4  # of controls, and likewise of choices: more do not fit a page
_LEAST_ZOOM = 2.0  # times: a view that magnifies the main panel by less shows nothing new
_SHAPES = "os^Dv<>"  # of several series, and hollow, so that those that coincide all show


def plot_scan(
    problem: Problem, grid: Mapping[str, list[float]], points: list[dict[str, float]], solutions: Sequence[object]
) -> Figure:
    name = max(reversed(list(grid)), key=lambda own: len(grid[own]))
    series: dict[str, list[tuple[float, SolutionData | None]]] = {}
    for point, outcome in zip(points, solutions):
        others = assignments({key: value for key, value in point.items() if key != name}, 4)
        series.setdefault(others, []).append((point[name], outcome if isinstance(outcome, SolutionData) else None))
    controls, single = _most_telling(problem, solutions), len(series) == 1
    chosen = [own for own in decided_names(problem) if own not in grid]
    choices = chosen[:_MOST_PANELS]
    views, rows = _enlarged(solutions, controls, single), 1 + len(controls) + len(choices)
    figure, axes = panels(rows, 1, title_of(problem), height=2.4, width=7 + BESIDE * len(views), sharex=True)
    timed = [[axis, *insets_beside(axis, len(views))] for axis in axes[1 : 1 + len(controls), 0]]
    top, handles, kinds = axes[0, 0], dict[str, Any](), dict[str, None]()
    for index, (others, row) in enumerate(series.items()):
        row.sort(key=lambda entry: entry[0])
        ink, values = colour(index), np.array([value for value, _ in row])
        objectives = np.array([own.objective if own else math.nan for _, own in row])
        mark = {"marker": ".", "ms": 4} if single else {"marker": _SHAPES[index % len(_SHAPES)], "ms": 5, "mfc": "none"}
        (line,) = top.plot(values, objectives, color=ink, label=literal(others), **mark)
        handles |= {others: line} if others and len(series) <= 7 else {}
        if (doubtful := np.array([bool(own and not own.certificate.verified) for _, own in row])).any():
            (handles["doubt"],) = top.plot(
                values[doubtful], objectives[doubtful], "o", mfc="white", mec=INK, ms=5, label="not verified"
            )
        for value in values[np.isnan(objectives)]:
            handles["failed"] = top.axvline(value, color=GREY, linestyle=":", label="no answer")
        for beside, control in zip(timed, controls):
            for axis in beside:
                kinds |= _draw_arcs(axis, row, control, INK if single else ink, mark, shaded=single)
            beside[0].set_ylabel(f"switch times of {control}", fontsize=9)
        for axis, choice in zip(axes[1 + len(controls) :, 0], choices):
            axis.plot(values, [decided(own)[choice] if own else math.nan for _, own in row], color=ink, **mark)
            axis.set_ylabel(label(problem, choice), fontsize=9)
    for view, column in zip(views, list(zip(*timed))[1:]):
        column[0].set_title(view.title, **VIEW_TITLE)
        column[-1].set_xlabel(name)
        for axis in column:
            axis.set(xlim=top.get_xlim(), ylim=(view.start, view.end))
            axis.locator_params(axis="x", nbins=3)
    top.set_ylabel(objective_name(problem), fontsize=9)
    axes[-1, 0].set_xlabel(name)
    figure.align_ylabels()
    switch = Line2D([], [], color=INK, marker=".", linestyle="", label="switch")
    left_out = (
        first_of(len(controls), len(problem.controls), "controls"),
        first_of(len(choices), len(chosen), "choices"),
    )
    if (keys := [*handles.values(), *[switch] * bool(controls and single), *kind_key(kinds)]) or any(left_out):
        legend_below(figure, keys, "\n".join(filter(None, left_out)))
    return figure


def _most_telling(problem: Problem, solutions: Sequence[object]) -> list[str]:
    """The controls to draw. Of too many, those that switch are spread over the panels."""
    names, solved = list(problem.controls), [own for own in solutions if isinstance(own, SolutionData)]
    if len(names) > _MOST_PANELS:
        names = [name for name in names if any(len(own.arcs[name]) > 1 for own in solved)] or names
    return names[:: math.ceil(len(names) / _MOST_PANELS) or 1]


def _enlarged(solutions: Sequence[object], controls: list[str], shaded: bool) -> list[View]:
    """The ends of the horizon, if arcs there are too brief to be seen. Those between move with the parameter."""
    solved = [own for own in solutions if isinstance(own, SolutionData) and not own.period]
    if not solved:
        return []
    whole = View("", min(own.problem.start for own in solved), max(map(shown_horizon, solved)))
    arcs = [arc for own in solved for name in controls for arc in own.arcs[name]]
    endless, seen = any(math.isinf(own.horizon) for own in solved), whole.length
    if not shaded:  # the panels then reach only from the first switch to the last
        switches = [arc.start for own in solved for name in controls for arc in own.arcs[name][1:]]
        if not (seen := float(np.ptp(switches or [0.0]))):
            return []
        whole = whole._replace(end=max(switches)) if endless else whole
    views = enlargements(whole, arcs, endless, np.empty(0), [])
    ends = [view for view in views if view.start == whole.start or view.end == whole.end]
    return [view for view in ends if _LEAST_ZOOM * view.length <= seen]


def _draw_arcs(
    axis: Any,
    row: list[tuple[float, SolutionData | None]],
    control: str,
    ink: str,
    mark: Mapping[str, Any],
    shaded: bool,
) -> dict[str, None]:
    values = np.array([value for value, _ in row])
    padded = (
        np.pad(values, 1, mode="edge")
        if len(values) > 1
        else values + np.array([-1.0, 0, 1]) * (0.1 * abs(values[0]) or 1)
    )
    sides, bars, dots, columns = (padded[1:] + padded[:-1]) / 2, [], [], []
    end = max((shown_horizon(own) for _, own in row if own and math.isinf(own.horizon)), default=math.inf)
    for (value, solution), left, width in zip(row, sides, np.diff(sides)):
        arcs = solution.arcs[control] if solution else []
        arcs = (
            arcs_between(arcs, solution.period, solution.problem.start, end) if solution and solution.period else arcs
        )
        columns.append((value, arcs))
        dots += [(value, arc.start) for arc in arcs[1:]]
        bars += [
            (left, (arc.end if math.isfinite(arc.end) else end) - arc.start, width, arc.start, arc.kind)
            for arc in arcs
            if shaded
        ]
    if bars:
        *sizes, kinds = zip(*bars)
        axis.bar(*sizes, align="edge", color=[SHADES[kind] for kind in kinds], linewidth=0, antialiased=False)
        axis.use_sticky_edges = False
    axis.plot(*np.reshape(dots, (-1, 2)).T, linestyle="", color=ink, **mark)
    links = [
        [(left, one.start), (right, other.start)]
        for (left, before), (right, after) in itertools.pairwise(columns)
        for one, other in _same_switches(before, after)
    ]
    axis.add_collection(LineCollection(links, colors=ink, linewidths=0.8), autolim=False)
    return dict.fromkeys(bar[-1] for bar in bars)


def _same_switches(one: list[Arc], other: list[Arc]) -> list[tuple[Arc, Arc]]:
    """The arcs that they begin, as far from either end as two neighbours have the same kinds."""

    def alike(left: list[Arc], right: list[Arc]) -> list[tuple[Arc, Arc]]:
        return list(itertools.takewhile(lambda pair: pair[0].kind == pair[1].kind, zip(left, right)))

    opening = alike(one, other)
    shared = max(len(opening) - 1, 0)
    return opening[1:] + alike(one[shared:][::-1], other[shared:][::-1])[:-1]
