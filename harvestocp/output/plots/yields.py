"""Sustained yield and profit against effort."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from harvestocp.errors import SolveError
from harvestocp.model.problem import Problem
from harvestocp.numerics.arrays import Array
from harvestocp.output.plots.bifurcations import draw_branch, stability_key
from harvestocp.output.plots.style import GREY, INK, colour, first_of, label, legend_below, mark_cuts, panels, title_of

_MOST_EFFORTS = 4  # columns that still fit a page
_COLUMN, _PAGE = 4.8, 9.6  # inches: a wider figure would be shrunk to fit a page, and its letters with it
# Each mark fits inside the one before it, so that points that coincide all show.
_MARKS: dict[str, dict[str, Any]] = {
    "open access": {"marker": "s", "color": colour(1), "ms": 14, "mfc": "none", "mew": 1.6},
    "MEY": {"marker": "o", "color": colour(2), "ms": 10.5, "mfc": "none", "mew": 1.6},
    "MSY": {"marker": "^", "color": colour(0), "ms": 6},
}


def plot_yields(
    problem: Problem,
    effort: Sequence[str],
    existing: Mapping[str, Any],
    curves_along: Callable[[str, Mapping[str, float], float], list[dict[str, Array]]],
) -> Figure:
    """With several efforts each point has a curve of its own, on which the other efforts stay as they are there.

    `existing` has the steady states by title. `curves_along` takes an effort, a point on the curve, and how far to go.
    """
    efforts = effort[:_MOST_EFFORTS]
    if not existing:
        raise SolveError("there is no reference point to draw.")
    rows = {"harvest": "sustained harvest"} if problem.harvest is not None else {}
    rows["profit"] = "sustained profit" if problem.minimize is None else "sustained cost"
    width = min(_COLUMN, _PAGE / len(efforts))
    figure, axes = panels(
        len(rows), len(efforts), title_of(problem), height=2.3, width=width, sharex="col", sharey="row"
    )
    places = {title: {**point.state, **point.controls} for title, point in existing.items()}
    single, marks = len(effort) == 1, {}
    for column, name in zip(axes.T, efforts):
        high = 1.3 * max(place[name] for place in places.values()) or 1.0
        for index, (title, place) in enumerate(places.items()):
            ink = _MARKS[title]["color"]
            curves = [] if single and index else curves_along(name, place, high)
            for axis, key in zip(column, rows):
                for curve in curves:
                    draw_branch(
                        axis, curve["effort"], curve[key], curve["stable"], *((INK, GREY) if single else (ink, ink))
                    )
                value = getattr(existing[title], key)
                (marks[title],) = axis.plot(place[name], value, linestyle="", label=title, zorder=4, **_MARKS[title])
        for axis in column:
            axis.margins(y=0.1)
        column[-1].set_xlabel(label(problem, name).replace("\n", " " if width == _COLUMN else "\n"))
        column[-1].axhline(0, color=GREY, linewidth=0.6, zorder=1)
    for axis, (key, words) in zip(axes[:, 0], rows.items()):
        axis.set_ylabel(words, fontsize=9)
        values = [getattr(point, key) for point in existing.values()]
        if (top := max(values)) > 0 and axis.get_ylim()[0] < (bottom := min(-0.5 * top, 1.2 * min(values))):
            axis.set_ylim(bottom, 1.15 * top)
    for axis in axes.flat:
        mark_cuts(axis, *np.vstack([line.get_xydata() for line in axis.lines]).T)
    figure.align_ylabels()
    keys = stability_key(INK, GREY) if single else _curve_keys(figure, list(marks))
    legend_below(figure, [*marks.values(), *keys], first_of(len(efforts), len(effort), "efforts"))
    return figure


def _curve_keys(figure: Figure, titles: list[str]) -> list[Line2D]:
    """For each point's curves, in its colour: only the kinds that are drawn."""
    drawn = {(line.get_color(), line.get_linestyle()) for axis in figure.axes for line in axis.lines}
    inks = {title: _MARKS[title]["color"] for title in titles}
    keys = [key for title, ink in inks.items() for key in stability_key(ink, ink, f", through {title}")]
    return [key for key in keys if (key.get_color(), key.get_linestyle()) in drawn]
