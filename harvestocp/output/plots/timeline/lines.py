"""One curve against time, with its arcs; or the band that it sweeps, where its cycles would run together."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib.patches import Patch

from harvestocp.numerics.arrays import Array
from harvestocp.numerics.piecewise import extreme_times
from harvestocp.output.plots.style import GREY, colour
from harvestocp.output.plots.timeline.framing import frame
from harvestocp.output.plots.timeline.tracks import Track
from harvestocp.output.plots.timeline.views import View, cycle_edges, cycle_means, peaks_of, whole_cycles
from harvestocp.results.arc import Arc, arcs_between

SHADES = {
    "lower": "#d3e6f5",
    "upper": "#fbdcc0",
    "singular": "#d9f0dc",
    "interior": "#f7f4d2",
    "boundary": "#e6d9f0",
    "chattering": "#f5b8c4",
    "indifferent": "#e8e8e8",
}
OVERLAY: dict[str, Any] = {"color": colour(1), "linewidth": 1.1, "linestyle": (0, (3, 2))}
BAND: dict[str, Any] = {"alpha": 0.22, "linewidth": 0, "label": "range and mean"}
SOLID_INK = 30  # peaks in one panel: with more, the lines leave little white between them
_LETTER = 0.072  # inches that one letter of an arc's name needs


def kind_key(kinds: Iterable[str]) -> list[Patch]:
    return [Patch(facecolor=SHADES[kind], edgecolor=GREY, linewidth=0.4, label=kind) for kind in kinds]


def draw_line(axis: Any, track: Track, view: View, grid: Array, inches: float) -> None:
    ((name, curve),) = track.curves.items()
    times = view.times(grid)
    edges = np.union1d(grid[(grid > view.start) & (grid < view.end)], times[[0, -1]])
    times = np.union1d(times, extreme_times(curve, edges))
    (values,) = track.at(times)
    banded = bool(view.cycle) and len(peaks_of(values)) > SOLID_INK
    if banded:
        _draw_band(axis, view, times, values, track.ink)
    else:
        axis.plot(times, values, color=track.ink, linewidth=1.4)
    if track.overlay_grid is not None and view.start < (end := min(view.end, track.overlay_grid[-1])):
        own = (part := view._replace(end=end)).times(track.overlay_grid)
        other = track.overlay[name](own)
        axis.plot(*(_means(part, own, other) if banded else (own, other)), **OVERLAY)
    frame(axis, track, times, values)
    if track.role == "switching":
        axis.axhline(0, color=GREY, linewidth=0.6, zorder=1.5)
    arcs = arcs_between(list(track.arcs), None, view.start, view.end) if track.arcs and not banded else []
    if len(arcs) > 2 * SOLID_INK:  # their colours would blend into one that stands for nothing
        arcs = [arc for arc in arcs if arc.end - arc.start > max(view.cycle, view.length / (2 * SOLID_INK))]
    for arc in arcs:
        axis.axvspan(arc.start, arc.end, color=SHADES[arc.kind], linewidth=0, zorder=0)
    if track.role == "control" and arcs:
        _name_arcs(axis, arcs, inches / view.length)


def _means(view: View, times: Array, values: Array) -> tuple[Array, Array]:
    """Of whole cycles only, since a part of one would bend the line at its end."""
    view = view._replace(end=view.start + view.cycle * whole_cycles(view))
    times, values = times[kept := times <= view.end], values[kept]
    firsts = cycle_edges(view, times)
    return cycle_means(times, times, firsts), cycle_means(times, values, firsts)


def _draw_band(axis: Any, view: View, times: Array, values: Array, ink: str) -> None:
    firsts = cycle_edges(view, times)
    low, high = (np.append(own := pick.reduceat(values, firsts), own[-1]) for pick in (np.fmin, np.fmax))
    axis.fill_between(np.append(times[firsts], view.end), low, high, step="post", color=ink, **BAND)
    axis.plot(*_means(view, times, values), color=ink, linewidth=1.4)


def _name_arcs(axis: Any, arcs: Sequence[Arc], inches_per_time: float) -> None:
    for arc in arcs:
        if (arc.end - arc.start) * inches_per_time > _LETTER * len(arc.kind):
            axis.text(
                (arc.start + arc.end) / 2,
                0.97,
                arc.kind,
                transform=axis.get_xaxis_transform(),
                ha="center",
                va="top",
                fontsize=8,
                color="#444444",
            )
