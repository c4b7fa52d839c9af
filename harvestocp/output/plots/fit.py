"""The figures of a stock assessment: indices against the fit, residuals, stocks with their bands, and Kobe plots."""

import textwrap
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, Rectangle

from harvestocp.errors import in_digits
from harvestocp.numerics.arrays import Array
from harvestocp.output.fit_text import status_names
from harvestocp.output.plots.style import GREY, INK, colour, label, legend_below, literal, panels, time_axis
from harvestocp.results.fit_data import FitData

_MOST_ROWS = 8  # of indices, and likewise of states: more would not fit a page
_BAND, _HEADROOM = 0.22, 3.0  # how dark it is; and how many times the estimate it may take the axis to
_DASHED = (0, (4, 3))
_KOBE = {(0, 1): "#f2b8b0", (1, 1): "#fbd9a5", (0, 0): "#fbf3b5", (1, 0): "#bfe3c5"}  # by (large stock, hard fishing)
_WIDEST_KOBE = 6.0  # times MSY


def plot_fit(fit: FitData, bands: Array) -> Figure:
    """`bands` has the lower and the upper edge of each state, at the edges of the periods."""
    rows: list[list[Callable[[Any], None]]] = [
        [partial(draw, fit=fit, index=index) for draw in (_draw_index, _draw_residuals)]
        for index in range(min(len(fit._records.observed), _MOST_ROWS))
    ]
    heights = [1.0] * len(rows)
    for index, name in list(enumerate(fit._stated.states))[:_MOST_ROWS]:
        heights.append(1.5)
        has_kobe = name in fit._at_msy and status_names(name, len(fit._at_msy))[1] in fit.status
        rows.append([partial(_draw_state, fit=fit, index=index, band=bands[:, index])])
        rows[-1] += [partial(_draw_kobe, fit=fit, index=index)] * has_kobe
    figure, axes = panels(len(rows), 2, fit._title, height=2.0 * sum(heights) / len(rows), height_ratios=heights)
    for row, pair in zip(rows, axes):
        for draw, axis in zip(row, pair):
            draw(axis)
        pair[1].set_visible(len(row) > 1)
    if not fit.certificate.verified:
        words = textwrap.fill(literal(fit._caution), 125, max_lines=3)
        axes[0, 0].annotate(
            words,
            (0, 1),
            (0, 8),
            xycoords="axes fraction",
            textcoords="offset points",
            color=colour(1),
            fontsize=9,
            va="bottom",
            in_layout=False,
        )
        axes[0, 0].set_title("\n" * words.count("\n") + " ", fontsize=9, pad=10)
    key: list[Any] = [
        Line2D([], [], color=INK, marker="o", markersize=3.5, linestyle="", label="observed"),
        Line2D([], [], color=colour(0), label="fitted"),
        Patch(color=colour(0), alpha=_BAND, linewidth=0, label="95% band of a state"),
    ]
    key += [Line2D([], [], color=GREY, linestyle=_DASHED, label="at MSY")] * bool(fit._at_msy)
    figure.align_ylabels()
    legend_below(figure, key)
    return figure


def _over_time(axis: Any, fit: FitData, heading: str) -> None:
    time_axis(axis, fit._records.edges[0])
    axis.set_xlim(fit._records.edges[[0, -1]])
    axis.set_ylabel(heading, fontsize=9)


def _middles(fit: FitData) -> Array:
    return np.asarray((fit._records.edges[:-1] + fit._records.edges[1:]) / 2)


def _draw_index(axis: Any, fit: FitData, index: int) -> None:
    name, observed = list(fit._records.observed.items())[index]
    axis.plot(_middles(fit), fit._course.predicted[index], color=colour(0), linewidth=1.8)
    axis.plot(_middles(fit), observed, "o", color=INK, markersize=3.5)
    axis.set_ylim(bottom=0)
    _over_time(axis, fit, literal(textwrap.fill(name, 24, max_lines=2)))


def _draw_residuals(axis: Any, fit: FitData, index: int) -> None:
    name, observed = list(fit._records.observed.items())[index]
    seen = ~np.isnan(observed)
    times, residuals = _middles(fit)[seen], np.log(observed[seen] / fit._course.predicted[index, seen])
    axis.axhline(0, color=colour(0), linewidth=1)
    axis.vlines(times, 0, residuals, color=GREY, linewidth=0.8)
    axis.plot(times, residuals, "o", color=INK, markersize=3.5)
    reach = 1.15 * max(np.abs(residuals).max(), fit.deviations[name])
    axis.set_ylim(-reach, reach)
    _over_time(axis, fit, "residual\nlog(observed/fitted)")


def _draw_state(axis: Any, fit: FitData, index: int, band: Array) -> None:
    name, course = list(fit._stated.states)[index], fit._course.states[index]
    axis.fill_between(fit._records.edges, *band, color=colour(0), alpha=_BAND, linewidth=0)
    axis.plot(fit._course.t, course, color=colour(0), linewidth=1.8)
    level = fit._at_msy.get(name, (0.0,))[0]
    if level:
        axis.axhline(level, color=GREY, linewidth=1, linestyle=_DASHED)
    if band.min() >= 0 < course.max():
        axis.set_ylim(0, 1.05 * min(max(band.max(), course.max(), level), _HEADROOM * course.max()))
    if band.max() > axis.get_ylim()[1]:
        axis.annotate(
            f"the band goes up to {in_digits(band.max(), 2)}",
            (0.98, 0.97),
            xycoords="axes fraction",
            ha="right",
            va="top",
            fontsize=8,
        )
    _over_time(axis, fit, label(fit._stated, name))


def _draw_kobe(axis: Any, fit: FitData, index: int) -> None:
    """The path goes through the mean of each period, and ends at the status, with its intervals."""
    stock, course = list(fit._stated.states)[index], fit._course
    names, (level, mortality) = status_names(stock, len(fit._at_msy)), fit._at_msy[stock]
    now, spans = [fit.status[own] for own in names], np.array([fit.status_intervals[own] for own in names])
    path = np.column_stack([[course.means[index] / level, course.mortality[index] / mortality], now])
    tops = 1.08 * np.max([path.max(axis=1), np.minimum(spans[:, 1], _WIDEST_KOBE), [1.8, 1.8]], axis=0)
    for (right, high), shade in _KOBE.items():
        size = (tops[0] - 1 if right else 1, tops[1] - 1 if high else 1)
        axis.add_patch(Rectangle((right, high), *size, color=shade, linewidth=0))
    axis.plot(*path[:, :-1], "o-", color=INK, linewidth=0.7, markersize=2.2)
    axis.plot(*path[:, -2:], color=INK, linewidth=0.7)
    spans = np.minimum(spans, tops[:, None])
    axis.plot(spans[0], [now[1]] * 2, [now[0]] * 2, spans[1], color=colour(0), linewidth=1.6)
    axis.plot(*now, "o", color=colour(0), markersize=7, markeredgecolor="white")
    for point, time in ((path[:, 0], fit._records.edges[0]), (now, fit._records.edges[-1])):
        leftward = point[0] > 0.85 * tops[0]
        axis.annotate(
            f"{time:.6g}",
            point,
            (-7 if leftward else 7, 7),
            textcoords="offset points",
            ha="right" if leftward else "left",
            fontsize=8,
            bbox={"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 1},
        )
    axis.set(xlim=(0, tops[0]), ylim=(0, tops[1]))
    axis.set_xlabel(f"stock, {names[0]}", fontsize=9)
    axis.set_ylabel(f"fishing mortality,\n{names[1]}", fontsize=9)
