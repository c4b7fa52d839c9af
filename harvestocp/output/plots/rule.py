"""A feedback rule: curves for one state, and maps for more or where time matters."""

from typing import Any

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from harvestocp.model.noise import noisy_states
from harvestocp.model.problem import numbers_of
from harvestocp.numerics.arrays import Array
from harvestocp.output.page import assignments, shown
from harvestocp.output.plots.style import (
    GREY,
    INK,
    calm_axis,
    colour,
    label,
    legend_below,
    literal,
    mark_cuts,
    panels,
    passed_ends,
    time_axis,
    title_of,
)
from harvestocp.output.rule_text import level, span_of, worth
from harvestocp.results.flow import Flow
from harvestocp.results.rule_data import RuleData

_POINTS, _PIXELS = 1200, 200  # along a curve, and along each side of a map
_OFF_LIMIT = 0.02  # of the range that a control takes: where it is this far from a limit, it has left it
_BANG_BANG = 0.1  # of a map: a control that is between its limits on less of it jumps, but for the grid's cells
_CONSTANT = 1e-5  # of its size: a map that varies by less has one value
_SHOWN = [0.02, 0.98]  # the quantiles of a map that its colours span, so that a corner does not take them all
_STEEP = 3.0  # times the range of the rest: what the first twentieth of a curve may add before it is cut off
_SWITCH: dict[str, Any] = {"color": INK, "linewidth": 1.0}
_TIP: dict[str, Any] = {"color": colour(1), "linewidth": 1.3, "linestyle": (0, (4, 2))}
_START: dict[str, Any] = {"marker": "*", "color": INK, "markerfacecolor": "white", "markersize": 11, "linestyle": ""}
_REST: dict[str, Any] = {"marker": "o", "color": INK, "markersize": 6, "linestyle": "", "clip_on": False}
_EXIT: dict[str, Any] = _REST | {"marker": "X", "markersize": 9}
_AT_THE_EDGE = 0.02  # of a map's side: a long run that lies no further out is drawn on the edge


def plot_rule(rule: RuleData, elapsed: float, flow: Flow | None) -> Figure:
    return _curves(rule, elapsed) if len(rule.domain) == 1 else _maps(rule, elapsed, flow)


def _curves(rule: RuleData, elapsed: float) -> Figure:
    problem, timed, ((name, (low, high)),) = rule.problem, rule._tables.timed, rule.domain.items()
    titles = [*(label(problem, own) for own in problem.controls), worth(rule).replace(" ", "\n", 1)]
    figure, axes = panels(len(titles), 1 + timed, title_of(problem), height=2.2, width=5 if timed else 7, sharex="col")
    beside = [own.value * (1 + side * 1e-5) for own in rule.thresholds for side in (-1, 1)]
    x = np.union1d(np.linspace(low, high, _POINTS), np.clip(beside, low, high))
    found = [*rule._controls_at(elapsed, x[None]), rule._at(elapsed, x[None])[0]]
    thresholds = [] if elapsed and timed else rule.thresholds
    for axis, title, own in zip(axes[:, 0], titles, found):
        axis.plot(x, own, color=colour(0), linewidth=1.8)
        axis.set_ylabel(title, fontsize=9)
        axis.set_xlim(0 if 0 < low < high / 20 else low, high)
        _frame(axis, own[np.isfinite(own)])
        mark_cuts(axis, x, own)
        for place in (own.value for own in thresholds if own.kind == "switch"):
            axis.axvline(place, color=GREY, linewidth=0.8, linestyle=":")
        for place in rule.tipping_points or [own.value for own in thresholds if own.kind == "skiba"]:
            axis.axvline(place, **_TIP)
    for own in thresholds:
        axes[0, 0].annotate(
            level(own),
            (own.value, 1),
            (0, 2),
            xycoords=axes[0, 0].get_xaxis_transform(),
            textcoords="offset points",
            ha="center",
            fontsize=8,
        )
    rests = np.array([rule.resting_points])
    for axis, own in zip(axes[:, 0], [*rule._controls_at(0.0, rests), rule._at(0.0, rests)[0]] if rests.size else ()):
        axis.plot(rests[0], own, **_REST)
    axes[-1, 0].set_xlabel(label(problem, name).replace("\n", " "))
    key = [Line2D([], [], **_TIP, label="tipping point")] * bool(rule.tipping_points)
    key += [Line2D([], [], **_REST, label="where it settles" + " without shocks" * bool(noisy_states(problem)))] * bool(
        rests.size
    )
    if timed:
        axes[0, 0].set_title(f"at t = {shown(problem.start + elapsed, 10)}", fontsize=10, pad=14)
        key += _over_time(figure, axes[:, 1], rule, titles)
    figure.align_ylabels()
    if key:
        legend_below(figure, key)
    return figure


def _frame(axis: Any, values: Array) -> None:
    """A value such as -1/x would flatten all but its first stretch."""
    if not values.size:
        return
    calm_axis(axis, values)
    rest = values[len(values) // 20 :]
    if np.ptp(values) > _STEEP * np.ptp(rest) > 0:
        room = np.ptp(rest)
        axis.set_ylim(
            max(values.min(), rest.min() - room) - room / 20, min(values.max(), rest.max() + room) + room / 20
        )


def _over_time(figure: Figure, axes: Any, rule: RuleData, titles: list[str]) -> list[Any]:
    ((name, (low, high)),), problem = rule.domain.items(), rule.problem
    times, x = np.linspace(0, span_of(rule), 2 * _PIXELS), np.linspace(low, high, _PIXELS)
    elapsed, points = (own.ravel() for own in np.meshgrid(times, x, indexing="ij"))
    key = _draw_maps(figure, axes, rule, titles, [problem.start + times, x], elapsed, points[None])
    for axis in axes:
        axis.set_ylabel(label(problem, name), fontsize=9)
    time_axis(axes[-1], problem.start)
    return key


def _draw_maps(
    figure: Figure, axes: Any, rule: RuleData, titles: list[str], sides: list[Array], elapsed: Any, x: Array
) -> list[Any]:
    """Each control, with the curves on which it leaves its limits; and last the value."""
    numbers, shape, drawn = numbers_of(rule.problem), tuple(map(len, sides)), False
    values = rule._at(elapsed, x)[0]
    for index, (axis, title, own) in enumerate(zip(axes, titles, [*rule._controls_at(elapsed, x), values])):
        own, is_value = np.where(np.isnan(values), np.nan, own).reshape(shape).T, index == len(numbers.lower)
        low, high = np.nanquantile(own, _SHOWN) if np.isfinite(own).any() else (0.0, 1.0)
        limits = (
            []
            if is_value
            else [bound for bound in (numbers.lower[index], numbers.upper[index]) if (own == bound).any()]
        )
        low, high = min([low, *limits]), max([high, *limits])
        if high - low <= _CONSTANT * abs(high):
            axis.text(0.5, 0.9, f"{shown(float(high), 5)} throughout", transform=axis.transAxes, ha="center")
            high += abs(high) / 10 or 1.0
        mesh = axis.pcolormesh(
            *sides, own, cmap="viridis" if is_value else _BLUES, vmin=low, vmax=high, rasterized=True
        )
        slack = _OFF_LIMIT * (high - low)
        beyond = passed_ends(bool((own < low - slack).any()), bool((own > high + slack).any()))
        figure.colorbar(mesh, ax=axis, pad=0.02, extend=beyond).set_label(title, fontsize=9)
        edges = sorted(bound + _OFF_LIMIT * ((low + high) - 2 * bound) for bound in limits)
        if len(edges) == 2 and ((own > edges[0]) & (own < edges[1])).mean() < _BANG_BANG:
            edges = [(low + high) / 2]
        if edges := [edge for edge in edges if np.nanmin(own) < edge < np.nanmax(own)]:
            axis.contour(*sides, own, edges, colors=INK, linewidths=1.0, linestyles="solid")
            drawn = True
    return [Line2D([], [], **_SWITCH, label="switching curve")] * drawn


_BLUES = ListedColormap(np.linspace([1, 1, 1], [0.13, 0.55, 0.80], 256))


def _maps(rule: RuleData, elapsed: float, flow: Flow | None) -> Figure:
    problem, names, start = rule.problem, list(rule.domain), numbers_of(rule.problem).initial
    titles = [*(label(problem, own).replace("\n", " ") for own in problem.controls), worth(rule)]
    count = len(titles) + bool(flow)
    columns = 2 if count in (2, 4) else 3
    figure, grid = panels(-(-count // columns), columns, title_of(problem), height=3.4, width=4.8)
    axes = list(grid.flat)
    for axis in axes[count:]:
        axis.set_visible(False)
    sides = [np.linspace(*rule.domain[name], _PIXELS) for name in names[:2]]
    x = np.array([own.ravel() for own in np.meshgrid(*sides, *start[2:], indexing="ij")])
    key = _draw_maps(figure, axes, rule, titles, sides, elapsed, x)
    if flow:
        key += _draw_flow(axes[count - 1], rule, flow)
    for axis in axes[:count]:
        axis.plot(*start[:2], **_START)
        axis.set(xlim=sides[0][[0, -1]], ylim=sides[1][[0, -1]])
        axis.set_xlabel(label(problem, names[0]).replace("\n", " "), fontsize=9)
        axis.set_ylabel(label(problem, names[1]), fontsize=9)
    held = dict(zip(names[2:], start[2:].tolist())) | ({"t": problem.start + elapsed} if rule._tables.timed else {})
    legend_below(
        figure, [*key, Line2D([], [], **_START, label="start")], literal(f"at {assignments(held)}") * bool(held)
    )
    return figure


def _draw_flow(axis: Any, rule: RuleData, flow: Flow) -> list[Any]:
    axis.set_title("where the rule leads" + " without shocks" * bool(noisy_states(rule.problem)), fontsize=10)
    key: list[Any] = []
    for index in range(len(flow.ends) if len(flow.ends) > 1 else 0):
        inside, ink = (flow.basins == index).T * 1.0, colour(2 + index)
        axis.contourf(*flow.axes, inside, [0.5, 2], colors=[ink], alpha=0.3)
        key.append(Patch(color=ink, alpha=0.3, linewidth=0, label=f"basin {index + 1}"))
    sizes = np.ptp(list(rule.domain.values()), axis=1)
    for path in np.moveaxis(flow.paths[:, :, :-1], 2, 0):
        axis.plot(*path.T, color=GREY, linewidth=0.6)
        if (far := np.flatnonzero(np.abs((path - path[0]) / sizes).max(axis=1) > 0.04)).size:
            axis.annotate(
                "",
                path[far[0]],
                path[far[0] - 1],
                arrowprops={"arrowstyle": "->", "color": GREY, "linewidth": 0.6, "shrinkA": 0, "shrinkB": 0},
            )
    axis.plot(*flow.paths[:, :, -1].T, color=INK, linewidth=1.5)
    ends = np.clip(flow.ends, *np.transpose(list(rule.domain.values())))
    beyond = (np.abs(ends - flow.ends) > _AT_THE_EDGE * sizes).any(axis=1)
    for own, style, text in (
        (~beyond, _REST, "mean place in the long run"),
        (beyond, _EXIT, "where it leaves the map"),
    ):
        if own.any():
            axis.plot(*ends[own].T, **style)
            key.append(Line2D([], [], **style, label=text))
    return key
