"""The bands of one policy under noise, or of several side by side."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from harvestocp.errors import in_digits
from harvestocp.output.page import shown
from harvestocp.output.plots.style import (
    GREY,
    INK,
    colour,
    first_of,
    label,
    legend_below,
    literal,
    panels,
    time_axis,
    title_of,
)
from harvestocp.output.risk_text import harvest_heading, percent
from harvestocp.output.solution_text import objective_name
from harvestocp.results.risk_data import RiskData

_MOST_STATES = 6  # rows that still fit a page
_OUTER, _INNER = 0.18, 0.38  # how dark the two bands are
_SHOWN = [0.005, 0.995]  # the quantiles of what the runs earn that the histogram spans
_BINS = 40
_WARNING = "#B00020"  # no policy has this colour


def plot_risks(risks: Mapping[str, RiskData]) -> Figure:
    first = next(iter(risks.values()))
    problem = first.problem
    states = list(dict.fromkeys([*first.below, *problem.states]))[:_MOST_STATES]
    names = [
        *(name for name in problem.states if name in states),
        *[harvest_heading(first)] * (first._harvest is not None),
    ]
    width = 7.0 if len(risks) == 1 else 3.4
    figure, axes = panels(
        len(names) + 1, len(risks), title_of(problem), height=1.9, width=width, sharey="row", sharex="row"
    )
    earned = np.concatenate([own.objectives[np.isfinite(own.objectives)] for own in risks.values()])
    for index, ((title, risk), column) in enumerate(zip(risks.items(), axes.T)):
        column[0].set_title(literal(title[:40]), fontsize=10)
        for axis, name in zip(column, names):
            _draw_band(axis, risk, name, colour(index))
        time_axis(column[-2], problem.start)
        _draw_earnings(column[-1], risk, earned, colour(index))
    for axis, name in zip(axes[:, 0], names):
        axis.set_ylabel(
            label(problem, name)
            if name in problem.states
            else "harvest\n" + ("each year" if first.period == 1 else "(mean of a period)"),
            fontsize=9,
        )
        if min(risk._records(name).min() for risk in risks.values()) >= 0:
            axis.set_ylim(bottom=0)
    axes[-1, 0].set_ylabel("share of runs", fontsize=9)
    figure.align_ylabels()
    ink = colour(0) if len(risks) == 1 else GREY
    key: list[Any] = [
        Line2D([], [], color=ink, label="median"),
        Line2D([], [], color=INK, linewidth=0.6, label="the first run"),
    ]
    key += [
        Patch(color=ink, alpha=own, linewidth=0, label=text)
        for own, text in ((_OUTER + _INNER, "half of the runs"), (_OUTER, "9 in 10"))
    ]
    legend_below(figure, key, first_of(len(states), len(problem.states), "states"))
    return figure


def _draw_band(axis: Any, risk: RiskData, name: str, ink: str) -> None:
    bands, step = risk._quantiles(name), None if name in risk.problem.states else "post"
    style = {"drawstyle": "steps-post"} if step else {}
    for low, high, alpha in ((0, 4, _OUTER), (1, 3, _INNER)):
        axis.fill_between(risk.t, bands[low], bands[high], color=ink, alpha=alpha, linewidth=0, step=step)
    axis.plot(risk.t, risk._records(name)[:, 0], color=INK, linewidth=0.6, **style)
    axis.plot(risk.t, bands[2], color=ink, linewidth=1.8, **style)
    axis.set_xlim(risk.t[0], risk.t[-1])
    if (level := risk.below.get(name)) is not None:
        axis.axhline(level, color=INK, linewidth=0.9, linestyle=(0, (4, 3)))
        chance = f"{percent(float(risk._chances({name: level})[-1]))} of runs fall below {in_digits(level)}"
        box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.75, "pad": 1}
        axis.annotate(
            chance,
            (0.99, level),
            (0, -3),
            xycoords=axis.get_yaxis_transform(),
            textcoords="offset points",
            ha="right",
            va="top",
            fontsize=8,
            bbox=box,
        )


def _draw_earnings(axis: Any, risk: RiskData, all_earned: Any, ink: str) -> None:
    own = risk.objectives[np.isfinite(risk.objectives)]
    axis.set_xlabel(objective_name(risk.problem))
    axis.locator_params(axis="x", nbins=4)  # sums of money have many digits
    if len(own) < risk.runs:  # the rest would pass for the whole, and they are the lucky ones
        values = {shown(float(lost)) for lost in risk.objectives[~np.isfinite(risk.objectives)]}
        what = "have no value" if len(values) > 1 or "-" in values else f"come to {values.pop().replace('-', '−')}"
        words = f"{percent(1 - len(own) / risk.runs)} of runs {what}, and are not drawn"
        axis.set_title(words, fontsize=8.5, color=_WARNING, fontweight="bold")
    if not own.size:
        return
    low, high = np.quantile(all_earned, _SHOWN)
    room = 0.05 * (high - low if high - low > 1e-6 * abs(high) else abs(high) or 1.0)
    bars = {"color": ink, "alpha": 0.6} if len(own) == risk.runs else {"color": ink, "histtype": "step"}
    axis.hist(own, _BINS, range=(low - room, high + room), weights=np.full(len(own), 1 / risk.runs), **bars)
    outside = np.sum((own < low - room) | (own > high + room))
    if outside:
        words = f"{percent(outside / risk.runs)}{' more' * (len(own) < risk.runs)} off the axis"
        axis.annotate(words, (1, 0.9), xycoords="axes fraction", ha="right", va="top", fontsize=8, color=GREY)
    axis.margins(y=0.3)  # for those words
    if len(own) == risk.runs:
        axis.axvline(risk.objective, color=INK, linewidth=1)
        axis.annotate(
            f"mean {in_digits(risk.objective, 4)}", (1, 1), xycoords="axes fraction", ha="right", va="top", fontsize=8
        )
