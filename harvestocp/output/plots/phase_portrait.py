"""Phase portraits."""

import textwrap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from harvestocp.model.noise import noisy_states
from harvestocp.model.problem import Problem
from harvestocp.numerics.arrays import TINY, Array
from harvestocp.output.page import assignments
from harvestocp.output.plots.style import GREY, INK, colour, label, legend_below, literal, panels, title_of
from harvestocp.results.equilibrium import Equilibrium

_PATH: dict[str, Any] = {"color": "#555555", "linewidth": 0.8}


@dataclass(frozen=True, eq=False)
class PhaseSpace:
    """The states of a portrait, in the order of every array. `growth` gives their rates at rows of points."""

    states: list[str]
    growth: Callable[[Array], Array]
    per_head: Array  # whether that rate is divided by the state
    signed: Array  # whether the state may be negative
    reach: Array  # how large it gets


def plot_portrait(
    problem: Problem,
    controls: Mapping[str, float],
    space: PhaseSpace,
    names: list[str],
    equilibria: Sequence[Equilibrium],
    paths: list[Array],
) -> Figure:
    """`names` are the one, two or three states to draw."""
    places = np.reshape([list(own.state.values()) for own in equilibria], (-1, len(space.states)))
    options: dict[str, Any] = {"subplot_kw": {"projection": "3d"}} if len(names) == 3 else {}
    figure, ((axis,),) = panels(1, 1, title_of(problem), height=3.2 if len(names) == 1 else 4.8, **options)
    shown, handles, far = [space.states.index(name) for name in names], [], 0
    if len(names) == 1:
        _draw_rate(axis, space, 1.15 * space.reach[0])
        places, shown = np.hstack([places, 0 * places]), [0, 1]
    else:
        near = np.abs(np.vstack([*paths, TINY * space.reach])).max(axis=0) * (4 if len(names) == 2 else 1.5)
        framed = [own.stable or not paths or (place <= near)[shown].all() for own, place in zip(equilibria, places)]
        _draw_paths(axis, [path[:, shown] for path in paths], places[framed][:, shown], space.reach[shown])
        places[np.logical_not(framed)] = np.nan  # a far saddle would squeeze the paths into a corner
        far = len(framed) - sum(framed)
        if len(space.states) == 2:
            handles = _draw_nullclines(axis, space, shown)
    for stable, words, face in ((True, "stable", INK), (False, "not stable", "white")):
        if len(marked := places[[own.stable == stable for own in equilibria]]):
            style = {"mfc": face, "mec": INK, "ms": 8, "zorder": 5, "clip_on": False, "in_layout": False}
            handles += axis.plot(*marked[:, shown].T, "o", label=f"{words} equilibrium", **style)
    for name, side in zip(names, "xyz"):
        getattr(axis, f"set_{side}label")(label(problem, name).replace("\n", " "))
    hidden = f"; showing {len(names)} of {len(space.states)} states" * (len(space.states) > len(names))
    beyond = f"\n{far} far-off {'equilibria' if far > 1 else 'equilibrium'}, not stable, not shown" * bool(far)
    if len(names) == 3:
        axis.locator_params(nbins=5)  # the slanted axes have room for few
    held = "\n".join(textwrap.wrap(literal(assignments(controls, 5)), 45, max_lines=3))
    legend_below(figure, handles, held + hidden + beyond + "\nwithout noise" * bool(noisy_states(problem)))
    return figure


def _draw_paths(axis: Any, paths: list[Array], marks: Array, reach: Array) -> None:
    everything = np.vstack([*paths, marks, 1e-3 * reach, 0 * reach])
    reach = np.vstack([reach, *(np.abs(path[0]) for path in paths)]).max(axis=0)
    high = np.minimum(everything.max(axis=0), 6 * reach)
    low = np.maximum(everything.min(axis=0), -6 * reach)
    for path in paths:
        axis.plot(*path.T, **_PATH)
        axis.plot(*path[:1].T, ".", color=_PATH["color"])
        lengths = np.cumsum(np.linalg.norm(np.diff(path, axis=0) / (high - low), axis=1))
        if len(reach) == 2 and lengths[-1] > 0:
            place = int(lengths.searchsorted(min(0.12, lengths[-1] / 2)))
            arrow = {"arrowstyle": "-|>", "shrinkA": 0, "shrinkB": 0, **_PATH}
            axis.annotate("", path[place + 1], path[place], arrowprops=arrow).set_in_layout(False)
    for side, start, end in zip("xyz", low, high):
        getattr(axis, f"set_{side}lim")(start - 0.03 * (end - start), end + 0.06 * (end - start))


def _draw_nullclines(axis: Any, space: PhaseSpace, shown: list[int]) -> list[Line2D]:
    """Of the rates per head, so that the axes themselves, on which a species is absent, are not drawn over."""
    sides = [
        np.linspace(low if space.signed[k] else 1e-6 * high, high, 300)
        for k, (low, high) in zip(shown, (axis.get_xlim(), axis.get_ylim()))
    ]
    grid = np.stack(np.meshgrid(*sides), axis=2)[:, :, np.argsort(shown)]
    growth = space.growth(grid.reshape(-1, 2)).reshape(grid.shape)
    handles = []
    for index, name in enumerate(space.states):
        if (growth[:, :, index] > 0).any() and (growth[:, :, index] < 0).any():
            axis.contour(*sides, growth[:, :, index], [0], colors=colour(index), linewidths=1.5)
            handles.append(Line2D([], [], color=colour(index), label=f"d{name}/dt = 0"))
    return handles


def _draw_rate(axis: Any, space: PhaseSpace, reach: float) -> None:
    x = np.linspace(-reach if space.signed[0] else 0.0, reach, 400)
    rate = space.growth(x[:, None])[:, 0] * (x if space.per_head[0] else 1.0)
    axis.axhline(0, color=GREY, linewidth=0.6)
    axis.plot(x, rate, color=colour(0))
    for sign, marker in ((1, ">"), (-1, "<")):
        heading = x[15::30][sign * rate[15::30] > 0]
        axis.plot(heading, 0 * heading, marker, color=GREY, ms=4)
    axis.set_ylabel(f"d{space.states[0]}/dt")
