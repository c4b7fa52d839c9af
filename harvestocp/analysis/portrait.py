"""Phase portraits."""

import contextlib
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from harvestocp.analysis.equilibria import Equilibria, equilibria
from harvestocp.analysis.field import Field, Rest
from harvestocp.analysis.simulation import Start, simulate
from harvestocp.errors import ModelError, SolveError, brief, suggest
from harvestocp.model.fields import State
from harvestocp.model.numbers import Array
from harvestocp.model.problem import Problem
from harvestocp.output.page import assignments
from harvestocp.output.portrait_plots import draw_nullclines, draw_paths, draw_rate
from harvestocp.output.style import INK, label, legend_below, literal, panels
from harvestocp.pontryagin.kernel import exclusive
from harvestocp.pontryagin.piecewise import times_in


@exclusive()
def phase_portrait(
    problem: Problem,
    controls: Mapping[str, float] | None = None,
    starts: Sequence[Start] | None = None,
    horizon: float | None = None,
    states: Sequence[str] | None = None,
) -> Figure:
    """Paths from several starts, with the equilibria marked by stability, and the nullclines of a model of two states.

    `states` names the two or three to draw; by default the first ones. One state is drawn against its own rate.
    """
    found = equilibria(problem, controls)
    rest = Rest(Field(problem, controls), found._states)
    names = rest.states[:3] if states is None else list(states)
    for name in names:
        if name not in rest.states:
            raise ModelError(f"{brief(name)} is not a state. {suggest(str(name), rest.states)}")
    if not min(2, len(rest.states)) <= len(names) <= 3:
        raise ModelError(f"a phase portrait shows two or three states, not {len(names)}.")
    places = np.reshape([list(own.state.values()) for own in found], (-1, len(rest.states)))
    reach = np.vstack([np.abs(places), rest.scale]).max(axis=0)
    options: dict[str, Any] = {"subplot_kw": {"projection": "3d"}} if len(names) == 3 else {}
    figure, ((axis,),) = panels(1, 1, problem.title, height=3.2 if len(names) == 1 else 4.8, **options)
    shown, handles = [rest.states.index(name) for name in names], []
    if len(names) == 1:
        draw_rate(axis, rest, 1.15 * reach[0])
        places, shown = np.hstack([places, 0 * places]), [0, 1]
    else:
        paths = _paths(problem, found, _spread(found, rest, reach) if starts is None else starts, horizon)
        near = np.abs(np.vstack([*paths, 1e-300 * reach])).max(axis=0) * (4 if len(names) == 2 else 1.5)
        framed = [own.stable or not paths or (place <= near)[shown].all() for own, place in zip(found, places)]
        draw_paths(axis, [path[:, shown] for path in paths], places[framed][:, shown], reach[shown])
        places[np.logical_not(framed)] = np.nan  # a far saddle would squeeze the paths into a corner
        if len(rest.states) == 2:
            handles = draw_nullclines(axis, rest, shown)
    for stable, words, face in ((True, "stable", INK), (False, "not stable", "white")):
        if len(marked := places[[own.stable == stable for own in found]]):
            style = {"mfc": face, "mec": INK, "ms": 8, "zorder": 5, "clip_on": False, "in_layout": False}
            handles += axis.plot(*marked[:, shown].T, "o", label=f"{words} equilibrium", **style)
    for name, side in zip(names, "xyz"):
        getattr(axis, f"set_{side}label")(label(problem, name).replace("\n", " "))
    hidden = f"; showing {len(names)} of {len(rest.states)} states" * (len(rest.states) > len(names))
    legend_below(figure, handles, literal(assignments(found.controls, 5)) + hidden)
    return figure


def _spread(found: Equilibria, rest: Rest, reach: Array) -> list[Start]:
    """The model's own start, and others around the fullest equilibrium."""
    fullest = np.array(list(found[-1].state.values())) if found else reach
    centre = np.where(fullest == 0, reach / 2, fullest)
    angles = 2 * np.pi * (np.arange(5)[:, None] + 0.3) / 5 + np.pi / 2 * np.arange(len(reach))
    around = centre * np.exp(np.linspace(0.4, 1.2, 5)[:, None] * np.cos(angles))
    return [{}, *(dict(zip(rest.states, own)) for own in np.clip(around, -reach, 1.1 * reach).tolist())]


def _paths(problem: Problem, found: Equilibria, starts: Sequence[Start], horizon: float | None) -> list[Array]:
    if isinstance(starts, Mapping) or not isinstance(starts, Sequence | np.ndarray):
        raise ModelError(f"starts must be a list, each a dict or one value for each state; not {brief(starts)}.")
    signed = [name for name in problem.states if problem._numbers.constants.get(("states", name, "min"), 0) < 0]
    unlimited = {
        name: State(own.rate, own.initial, min=-1e300 if name in signed else None)
        for name, own in problem.states.items()
    }
    problem = problem.replace(
        states=unlimited, constraints={}, horizon=_settling_time(found) if horizon is None else horizon
    )
    paths = []
    for start in starts:
        with contextlib.suppress(SolveError):  # a path that blows up is left out
            path = simulate(problem, found.controls, initial=start)
            times = times_in(path.t, np.linspace(0, 1, 16, endpoint=False)).ravel()
            paths.append(np.column_stack([path.states[name](times) for name in found._states]))
    return paths


def _settling_time(found: Equilibria) -> float:
    """Long enough to near an attractor, but no more than some turns of a spiral."""
    leading = max(reversed(found), key=lambda own: own.stable, default=None)
    if leading is None or not (np.isfinite(rates := np.abs(leading.eigenvalues)) & (rates > 0)).all():
        longest = found.problem._numbers.longest
        return longest if math.isfinite(longest) else 100.0
    slowest = leading.eigenvalues[0]
    return float(min(7 / max(abs(slowest.real), 1e-300), 70 / rates.min()) if leading.stable else 70 / rates.min())
