"""The figure of a solution: states beside their shadow prices, and controls beside their switching functions."""

import math
import textwrap
from dataclasses import replace
from functools import partial

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from harvestocp.numerics.arrays import Array
from harvestocp.output.cycle_text import routine_of
from harvestocp.output.page import assignments, shown
from harvestocp.output.plots.style import INK, colour, legend_below, literal, plot_times
from harvestocp.output.plots.timeline.figure import draw_timeline
from harvestocp.output.plots.timeline.framing import log_floor
from harvestocp.output.plots.timeline.lines import OVERLAY, kind_key
from harvestocp.output.plots.timeline.tracks import Function, Group, Track, flow_tracks, groups_of, series_tracks
from harvestocp.output.plots.timeline.views import views_of
from harvestocp.output.solution_text import objective_name
from harvestocp.results.arc import arcs_between
from harvestocp.results.curves import with_records
from harvestocp.results.solution_data import SolutionData

_CYCLES_SHOWN = 3
_NO_WORTH = 1e-15  # of the objective: a state that is never worth more has no price
_CURVES = {"state": "states", "price": "costates", "control": "controls", "switching": "switching"}


def shown_horizon(solution: SolutionData) -> float:
    """On the calendar. For an endless policy, a little past the time by which it has visibly settled."""
    if math.isfinite(solution.horizon):
        return solution._end
    if routine := routine_of(solution):
        return routine.start + max(_CYCLES_SHOWN * routine.period, (routine.start - routine.first) / 3)
    times = plot_times(solution.t, float(solution.t[-1]))
    start = solution.problem.start
    settled = max((arcs[-1].start for arcs in solution.arcs.values()), default=start)
    for curve in (*solution.states.values(), *solution.costates.values()):
        away = np.abs(curve(times) - curve(times[-1]))
        if away.max() > 1e-6 * abs(curve(times[-1])):
            settled = max(settled, float(times[away > 0.01 * away.max()].max()))
    return start + 2.5 * (settled - start) if settled > start else float(solution.t[-1])


def _grid_until(solution: SolutionData, end: float) -> Array:
    """Its grid, with its cycle repeated as far as need be."""
    start, end = solution.problem.start, min(end, solution._end)
    edges = start + next(iter(solution.states.values()))._pieces.reaching(end - start).edges
    return np.append(edges[edges < end], end)


def plot_solution(solution: SolutionData, overlay: SolutionData | None = None) -> Figure:
    problem = solution._settled
    grid = with_records(problem, _grid_until(solution, shown_horizon(solution)))
    rows = [_state_row(solution, group, grid) for group in groups_of(solution.problem, "states")]
    rows += [_control_row(solution, group, grid) for group in groups_of(solution.problem, "controls")]
    series, flows = series_tracks(problem, solution.states), flow_tracks(problem, solution.states, solution.controls)
    views = views_of([*(row[0] for row in rows), *series], grid, solution.period, math.isinf(solution.horizon))
    kinds = dict.fromkeys(arc.kind for row in rows for arc in row[0].arcs)
    if overlay:
        rows = [own for row in rows for own in _compared(row, overlay, _grid_until(overlay, grid[-1]))]
    rows += [series[first : first + 2] for first in range(0, len(series), 2)] + [flows] * bool(flows)
    figure, key = draw_timeline(problem, rows, views, grid, (4.8 if len(views) == 1 else 4.0, 1.9))
    if overlay:
        methods = [Line2D([], [], color=INK, label=solution.method), Line2D([], [], label=overlay.method, **OVERLAY)]
        keys = [*kind_key(kinds), *key, *methods * any(row[0].overlay for row in rows)]
        legend_below(figure, keys, "" if keys else f"by {solution.method}")
    else:
        verdict = "verified" if solution.certificate.verified else "not verified"
        remark = f"{objective_name(problem)} {shown(solution.objective)}, {verdict}"
        chosen = textwrap.wrap(literal(assignments(solution.choices, 6)), 60, max_lines=3)
        legend_below(figure, [*kind_key(kinds), *key], "\n".join([*chosen, remark]))
    return figure


def _state_row(solution: SolutionData, group: Group, grid: Array) -> list[Track]:
    def price(name: str) -> Function:
        """Rounding must not be blown up to look like a price."""
        prices, sizes = (np.abs(curves[name](solution.t)).max() for curves in (solution.costates, solution.states))
        return (
            np.zeros_like if sizes and prices * sizes < _NO_WORTH * abs(solution.objective) else solution.costates[name]
        )

    states, times = group.track("state", solution.states, colour(0)), plot_times(grid, grid[-1])
    prices = group.track("price", {name: price(name) for name in group.names}, colour(0), "shadow price")
    # The price of a scarce stock is as vast as that is small. Any other that is small is just on its way to zero.
    return [states, replace(prices, may_be_logarithmic=bool(log_floor(states, times, states.at(times))))]


def _control_row(solution: SolutionData, group: Group, grid: Array) -> list[Track]:
    control = group.track("control", solution.controls, INK)
    switching = group.track("switching", solution.switching, INK, "switching function")
    start, end = grid[[0, -1]].tolist()
    arcs = [] if control.is_map else arcs_between(solution.arcs[group.names[0]], solution.period, start, end)
    size = float(np.nanmax(np.abs(control.at(plot_times(grid, end))), axis=1).sum()) or 1.0
    natural = abs(solution.objective) / (end - start) / size or 1.0
    return [replace(control, arcs=arcs), replace(switching, arcs=arcs, natural_size=natural)]


def _compared(row: list[Track], other: SolutionData, grid: Array) -> list[list[Track]]:
    """A line is drawn over a line. No map can be drawn over a map, so their difference goes below."""
    if not row[0].is_map:
        return [[replace(own, overlay=getattr(other, _CURVES[own.role]), overlay_grid=grid) for own in row]]

    def gap(track: Track, name: str, unit: float, times: Array) -> Array:
        theirs = getattr(other, _CURVES[track.role])[name](np.minimum(times, grid[-1]))
        return np.where(times <= grid[-1], (theirs - track.curves[name](times)) / unit, np.nan)

    def difference(track: Track) -> Track:
        peaks = np.abs(np.nan_to_num(track.at(grid))).max(axis=1)
        units = (
            peaks if track.mixed and track.role != "switching" else [max(peaks.max(), track.natural_size)] * len(peaks)
        )
        gaps = {name: partial(gap, track, name, unit or 1.0) for name, unit in zip(track.curves, units)}
        return Track("difference", f"{other.method} minus the above,\nas a share of its size", gaps)

    return [row, [difference(own) for own in row]]
