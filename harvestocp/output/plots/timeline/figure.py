"""Rows of panels against time: each quantity, its enlargements beside it, and then what is derived from it."""

from collections.abc import Sequence
from typing import Any, cast

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch, Rectangle
from matplotlib.ticker import MaxNLocator

from harvestocp.model.problem import Problem
from harvestocp.numerics.arrays import Array
from harvestocp.output.plots.style import BESIDE, GREY, INSET, VIEW_TITLE, insets_beside, panels, time_axis, title_of
from harvestocp.output.plots.timeline.heat_map import colours_of, draw_map
from harvestocp.output.plots.timeline.lines import BAND, draw_line
from harvestocp.output.plots.timeline.tracks import Track
from harvestocp.output.plots.timeline.views import View

_COLOUR_BAR = 0.55  # inches more, beside a map
_APART = 0.04  # of the width: so that the second column's heading is not read with what stands before it
_LABELS = 0.8  # inches of a panel that its ticks and heading take
_MAP = 1.3  # times the height of a line's panel
_NAMED_ROW = 0.14  # inches for each row of a map that names them all


def draw_timeline(
    problem: Problem, rows: Sequence[Sequence[Track]], views: Sequence[View], grid: Array, size: tuple[float, float]
) -> tuple[Figure, list[Patch]]:
    """A row has one track or two, and `size` is that of an ordinary panel. Also gives what the legend must explain.

    Enlargements and colour bars are insets, so that `figure.axes` has the same order with or without them.
    """
    (whole, *enlarged), (width, height), count = views, size, max(map(len, rows))
    heights = [max(_height(track, height) for track in row) for row in rows]
    bar = _COLOUR_BAR * any(row[0].is_map for row in rows)
    figure, axes = panels(
        len(rows),
        count,
        title_of(problem),
        height=sum(heights) / len(rows),
        width=width + bar + len(enlarged) * BESIDE / count,
        sharex=True,
        height_ratios=heights,
    )
    if enlarged or bar:
        cast(Any, figure.get_layout_engine()).set(wspace=_APART)
    columns: list[list[Any]] = [[] for _ in range(len(views) + count - 1)]
    for (first, *second), own in zip(rows, axes):
        insets = insets_beside(own[0], len(enlarged), bar)
        _draw_track([own[0], *insets], first, views, grid, width - _LABELS)
        if second:
            _draw_track([own[1]], second[0], [whole], grid, width - _LABELS)
        elif count > 1:
            own[1].remove()
        for column, axis in zip(columns, [own[0], *insets, *own[1 : 1 + len(second)]]):
            column.append(axis)
    margin = 0.0 if bar else 0.015  # beside a map, white would read as a value
    for column, view in zip(columns, [*views, whole]):
        for axis in column:
            axis.set_xlim(view.start - margin * view.length, view.end + margin * view.length)
            axis.tick_params(labelbottom=axis is column[-1])
            if view is not whole:
                axis.xaxis.set_major_locator(MaxNLocator(nbins=3, steps=[1, 2, 2.5, 5, 10]))
        time_axis(column[-1], problem.start if view is whole else 0.0)
        if enlarged:
            column[0].set_title(view.title, **VIEW_TITLE)
    _mark_enlargements(axes[0, 0], enlarged)
    figure.align_ylabels()
    banded = any(own.get_label() == BAND["label"] for axis in figure.axes for own in axis.collections)
    return figure, [Patch(color=GREY, **BAND)] * banded


def _height(track: Track, usual: float) -> float:
    return max(_MAP * usual, _NAMED_ROW * len(track.curves) * track.mixed) if track.is_map else usual


def _draw_track(axes: Sequence[Any], track: Track, views: Sequence[View], grid: Array, inches: float) -> None:
    colours = colours_of(track, views[0].times(grid)) if track.is_map else None
    for axis, view in zip(axes, views):
        if colours:
            draw_map(axis, track, view, grid, colours, labelled=axis is axes[0])
        else:
            draw_line(axis, track, view, grid, inches if axis is axes[0] else INSET)
    for inset in axes[1:] if track.role == "control" and not colours else ():
        (bottom, top), values = axes[0].get_ylim(), inset.lines[0].get_ydata()
        if bottom < values[0] < top and np.allclose(values, values[0], atol=0):  # a constant has no scale of its own
            inset.set_ylim(bottom, top)
    axes[0].set_ylabel(track.heading, fontsize=9)


def _mark_enlargements(axis: Any, views: Sequence[View]) -> None:
    """A bar along the top of the whole shows where each lies."""
    for view in views:
        style: dict[str, Any] = {"color": GREY, "linewidth": 2, "snap": False, "clip_on": False, "in_layout": False}
        axis.add_artist(
            Rectangle((view.start, 1.03), view.length, 0.005, transform=axis.get_xaxis_transform(), **style)
        )
