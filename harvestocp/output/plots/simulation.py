"""The time series of a simulation."""

from collections.abc import Mapping

from matplotlib.figure import Figure

from harvestocp.model.problem import Problem
from harvestocp.numerics.arrays import Array
from harvestocp.output.page import shown
from harvestocp.output.plots.solution import draw, draw_flow, draw_series, groups_of
from harvestocp.output.plots.style import INK, colour, label, legend_below, panels, plot_times, time_axis, title_of
from harvestocp.output.solution_text import objective_name
from harvestocp.results.curves import Curve, flows


def plot_simulation(
    problem: Problem, grid: Array, states: Mapping[str, Curve], controls: Mapping[str, Curve], objective: float
) -> Figure:
    times, curves = plot_times(grid, float(grid[-1])), {**states, **controls}
    rows = [(names, "states", colour(0)) for names in groups_of(list(states))]
    rows += [(names, "controls", INK) for names in groups_of(list(controls))]
    count = len(rows) + len(groups_of(list(problem.series))) + (problem.harvest is not None)
    figure, axes = panels(count, 1, title_of(problem), height=1.6, width=7, sharex=True)
    for axis, (names, series, ink) in zip(axes[:, 0], rows):
        draw(axis, times, curves, names, label(problem, names[0]) if len(names) == 1 else series, ink)
    draw_series(axes[len(rows) :, 0], problem, times, states)
    if problem.harvest is not None:
        draw_flow(axes[-1, 0], times, flows(problem, times, states, controls)[0], "harvest")
    time_axis(axes[-1, 0], problem.start)
    figure.align_ylabels()
    legend_below(figure, [], f"{objective_name(problem)} {shown(objective)}")
    return figure
