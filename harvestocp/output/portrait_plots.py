"""The parts of a phase portrait."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.lines import Line2D

from harvestocp.model.numbers import Array
from harvestocp.output.style import GREY, colour

if TYPE_CHECKING:
    from harvestocp.analysis.field import Rest

_PATH: dict[str, Any] = {"color": "#555555", "linewidth": 0.8}


def draw_paths(axis: Any, paths: list[Array], marks: Array, reach: Array) -> None:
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


def draw_nullclines(axis: Any, rest: "Rest", shown: list[int]) -> list[Line2D]:
    """Of the rates per head, so that the axes themselves, on which a species is absent, are not drawn over."""
    sides = [
        np.linspace(low if rest.signed[k] else 1e-6 * high, high, 300)
        for k, (low, high) in zip(shown, (axis.get_xlim(), axis.get_ylim()))
    ]
    grid = np.stack(np.meshgrid(*sides), axis=2)[:, :, np.argsort(shown)]
    growth = rest.at(grid.reshape(-1, 2), np.zeros(0))["residual"].reshape(grid.shape)
    handles = []
    for index, name in enumerate(rest.states):
        if (growth[:, :, index] > 0).any() and (growth[:, :, index] < 0).any():
            axis.contour(*sides, growth[:, :, index], [0], colors=colour(index), linewidths=1.5)
            handles.append(Line2D([], [], color=colour(index), label=f"d{name}/dt = 0"))
    return handles


def draw_rate(axis: Any, rest: "Rest", reach: float) -> None:
    x = np.linspace(-reach if rest.signed[0] else 0.0, reach, 400)
    rate = rest.at(x[:, None], np.zeros(0))["residual"][:, 0] * (x if rest.optional[0] else 1.0)
    axis.axhline(0, color=GREY, linewidth=0.6)
    axis.plot(x, rate, color=colour(0))
    for sign, marker in ((1, ">"), (-1, "<")):
        heading = x[15::30][sign * rate[15::30] > 0]
        axis.plot(heading, 0 * heading, marker, color=GREY, ms=4)
    axis.set_ylabel(f"d{rest.states[0]}/dt")
