"""The time series of a simulation."""

from collections.abc import Mapping

from matplotlib.figure import Figure

from harvestocp.model.problem import Problem
from harvestocp.numerics.arrays import Array
from harvestocp.output.page import shown
from harvestocp.output.plots.style import INK, colour, legend_below
from harvestocp.output.plots.timeline.figure import draw_timeline
from harvestocp.output.plots.timeline.tracks import flow_tracks, groups_of, series_tracks
from harvestocp.output.plots.timeline.views import views_of
from harvestocp.output.solution_text import objective_name
from harvestocp.results.curves import Curve, with_records


def plot_simulation(
    problem: Problem, grid: Array, states: Mapping[str, Curve], controls: Mapping[str, Curve], objective: float
) -> Figure:
    tracks = [group.track("state", states, colour(0)) for group in groups_of(problem, "states")]
    tracks += [group.track("control", controls, INK) for group in groups_of(problem, "controls")] if controls else []
    tracks += [*series_tracks(problem, states), *flow_tracks(problem, states, controls)[:1]]
    grid = with_records(problem, grid)
    views = views_of(tracks, grid, None, endless=False)
    figure, key = draw_timeline(problem, [[own] for own in tracks], views, grid, (7 if len(views) == 1 else 5.5, 1.6))
    legend_below(figure, key, f"{objective_name(problem)} {shown(objective)}")
    return figure
