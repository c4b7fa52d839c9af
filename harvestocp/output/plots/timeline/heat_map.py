"""Many curves in one panel: a row of colour for each, with a colour bar."""

import math
from typing import Any, NamedTuple

import numpy as np
from matplotlib.colors import LinearSegmentedColormap, LogNorm, Normalize, TwoSlopeNorm
from matplotlib.ticker import MaxNLocator

from harvestocp.numerics.arrays import TINY, Array
from harvestocp.output.page import shown
from harvestocp.output.plots.style import passed_ends
from harvestocp.output.plots.timeline.framing import log_floor, switching_reach, without_spikes
from harvestocp.output.plots.timeline.lines import SOLID_INK
from harvestocp.output.plots.timeline.tracks import Track
from harvestocp.output.plots.timeline.views import View, cycle_edges, cycle_means

_EFFORT = LinearSegmentedColormap.from_list("effort", ["#ffffff", "#f6b26b", "#b3400a"])  # a reserve stays white
_MOST_LABELS = 12  # of the rows of a family
_MOST_COLUMNS = 1500  # more than the panel has pixels
_ROUNDING = 1e-6  # of the greatest size: a value that is less has no sign
_WEAKER_SIDE = 0.02  # of the stronger: the least that the colours of one sign span, so that rounding stays pale


class Colours(NamedTuple):
    """What all views of one map share."""

    palette: Any
    norm: Normalize
    sizes: Array  # by which the rows are divided
    beyond: str  # the ends of the bar past which there are values
    remark: str


def colours_of(track: Track, times: Array) -> Colours:
    values = np.nan_to_num(track.at(times))
    sizes = np.ones((len(values), 1))
    reach = switching_reach(track, values) if track.role == "switching" else 0.0
    if track.mixed and not reach:
        sizes = np.abs(values).max(axis=1, keepdims=True)
        values = values / (sizes + TINY)
    remarks = ["share of each row's\npeak (in brackets)"] * bool((sizes != 1).any())
    least, greatest = float(values.min()), float(values.max())
    low, high = (-reach, reach) if reach else without_spikes(track, times, values)
    size = max(-low, high) or 1.0
    palette: Any = _EFFORT if track.role == "control" else "viridis"
    if track.role in ("switching", "difference") or min(-low, high) > _ROUNDING * size:
        palette, side = "RdBu_r", _WEAKER_SIDE * max(size, float(track.role == "difference"))
        norm: Normalize = TwoSlopeNorm(0.0, min(low, -side), max(high, side))
    elif low > -_ROUNDING * size and (floor := log_floor(track, times, values)):
        norm, low, high = LogNorm(floor, greatest, clip=True), floor, greatest
    else:
        from_zero = low > 0 and (track.role == "control" or high - low <= _ROUNDING * size)
        norm = Normalize(0.0 if from_zero else low, high if from_zero or high > low else low + size)
    remarks += [f"down to {shown(least, 5)}"] * (low > least) + [f"up to {shown(greatest, 5)}"] * (high < greatest)
    beyond = passed_ends(low > least, high < greatest)
    return Colours(palette, norm, sizes, beyond, "\n".join(remarks))


def draw_map(axis: Any, track: Track, view: View, grid: Array, colours: Colours, labelled: bool) -> None:
    """A `labelled` one has the names of its rows, and the colour bar."""
    times, averaged = view.times(grid), bool(view.cycle) and view.length > SOLID_INK * view.cycle
    if averaged:
        firsts = cycle_edges(view, times)
        edges, values = np.append(times[firsts], view.end), cycle_means(times, track.at(times), firsts)
    else:
        edges = times if len(times) <= _MOST_COLUMNS else np.linspace(view.start, view.end, _MOST_COLUMNS)
        values = track.at((edges[1:] + edges[:-1]) / 2)
    rows = np.arange(len(values) + 1) - 0.5
    mesh = axis.pcolormesh(
        edges, rows, values / (colours.sizes + TINY), cmap=colours.palette, norm=colours.norm, rasterized=True
    )
    axis.spines[:].set_visible(True)
    axis.set_yticks([])
    if labelled:
        _name_rows(axis, track, colours.sizes[:, 0])
        _colour_bar(axis, mesh, colours, "\n".join(filter(None, ["mean over the swings" * averaged, colours.remark])))


def _name_rows(axis: Any, track: Track, sizes: Array) -> None:
    names = list(track.curves)
    if (sizes != 1).any():
        names = [f"{name} ({shown(float(size), 3)})" for name, size in zip(names, sizes)]
    places = range(0, len(names), 1 if track.mixed else math.ceil(len(names) / _MOST_LABELS))
    axis.set_yticks(places, [names[place] for place in places], fontsize=8)


def _colour_bar(axis: Any, mesh: Any, colours: Colours, words: str) -> None:
    bar = axis.figure.colorbar(mesh, cax=axis.inset_axes([1.02, 0, 0.035, 1]), extend=colours.beyond)
    if isinstance(colours.norm, TwoSlopeNorm):  # each sign has half of the bar, and so its own ticks
        low, high = bar.vmin, bar.vmax
        ticks = np.concatenate([MaxNLocator(3).tick_values(*side) for side in ((low, 0), (0, high))])
        ticks = np.unique(ticks[(ticks >= low) & (ticks <= high)])
        bar.set_ticks(ticks, labels=[shown(float(own), 3) for own in ticks])
    bar.ax.tick_params(labelsize=8)
    bar.set_label(words, fontsize=8)
