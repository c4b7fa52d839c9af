"""What all figures share."""

import io
import math
import os
import textwrap
import unicodedata
from collections.abc import Callable
from contextvars import ContextVar
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import font_manager
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.text import Text
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import Bbox

from harvestocp.errors import ModelError
from harvestocp.model.printing import printable
from harvestocp.model.problem import Problem
from harvestocp.numerics.forks import no_fork
from harvestocp.numerics.signals import InterruptGuard
from harvestocp.output.files import write_bytes
from harvestocp.output.page import shown

# Okabe and Ito's palette, which readers with colour blindness can tell apart.
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"]
INK, GREY = "#222222", "#888888"
INSET, BESIDE = 1.55, 2.15  # inches of an enlarged view: alone, and with its ticks
VIEW_TITLE: dict[str, Any] = {"fontsize": 9, "color": "#444444", "pad": 12}


_for_a_file = ContextVar("for_a_file", default=False)


def _new_figure(size: tuple[float, float]) -> Figure:
    """A user's figure is pyplot's, so that it shows. One for a file is not, since a GUI forbids that in a thread."""
    if _for_a_file.get():
        return Figure(figsize=size, layout="constrained")
    import matplotlib.pyplot as plt

    return plt.figure(figsize=size, layout="constrained")


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def literal(text: str) -> str:
    """A user's text, safe from being read as Matplotlib's mathematics."""
    return printable(text).replace("$", r"\$")


def label(problem: Problem, name: str) -> str:
    """A state's or control's description, name and unit, wrapped for an axis."""
    item = (
        problem.states.get(name) or problem.controls.get(name) or problem.series.get(name) or problem.choices.get(name)
    )
    if item is None:
        return name
    text = f"{textwrap.shorten(item.description, 48)}, {name}" if item.description else name
    return "\n".join(map(literal, textwrap.wrap(text + (f" [{item.unit[:20]}]" if item.unit else ""), 24)))


def title_of(problem: Problem) -> str:
    """A figure shows no notes."""
    return f"[First guesses, not fitted] {problem.title}".strip() if problem.fit else problem.title


def panels(
    rows: int, columns: int, title: str, height: float = 1.9, width: float = 4.8, **options: Any
) -> tuple[Figure, Any]:
    size = (max(width * columns, 6.4), height * rows + 1.0)
    figure = _new_figure(size)
    axes = figure.subplots(rows, columns, squeeze=False, **options)
    for axis in axes.flat:
        _dress(axis)
    if title:
        figure.suptitle("\n".join(map(literal, textwrap.wrap(title, int(11 * size[0]), max_lines=3))), fontsize=11)
    return figure, axes


def _dress(axis: Any) -> None:
    axis.tick_params(labelsize=9)
    if not hasattr(axis, "zaxis"):
        axis.spines[["top", "right"]].set_visible(False)
        axis.ticklabel_format(useOffset=False)


def insets_beside(panel: Any, count: int, inches: float = 0.0) -> list[Any]:
    """Panels to its right, from so many inches on. As insets they leave the order of `figure.axes` alone."""
    insets, total = [panel.inset_axes([1, 0, 1, 1]) for _ in range(count)], panel.figure.get_figwidth()
    for place, inset in enumerate(insets, 1):
        inset.set_axes_locator(partial(_right_of, panel, (inches + place * BESIDE - INSET) / total, INSET / total))
        _dress(inset)
        inset.tick_params(labelsize=8)
    return insets


def _right_of(panel: Any, gap: float, width: float, *_: Any) -> Bbox:
    """In shares of the figure's width, not of the panel's, which the layout has yet to find."""
    box = panel.get_position()
    return Bbox.from_bounds(box.x1 + gap, box.y0, width, box.height)


def legend_below(figure: Figure, handles: list[Any], remark: str = "") -> None:
    handles = [*handles, *([Patch(visible=False, label=remark)] if remark else [])]
    room = (
        13
        * figure.get_figwidth()
        / (6 + sum(max(map(len, own.get_label().split("\n"))) for own in handles) / len(handles))
    )
    columns = math.ceil(len(handles) / math.ceil(len(handles) / max(int(room), 1)))
    figure.legend(handles=handles, loc="outside lower center", ncols=columns, frameon=False, fontsize=9)


def first_of(drawn: int, count: int, things: str) -> str:
    """For the legend of a figure that has no room for all."""
    return f"showing {drawn} of {count} {things}" * (drawn < count)


def plot_times(grid: np.ndarray, end: float) -> np.ndarray:
    """Times that draw curves smoothly and jumps upright."""
    grid = grid[grid <= end]
    within = grid[:-1, None] + np.diff(grid)[:, None] * np.linspace(0, 1 - 1e-7, 9 if len(grid) < 2000 else 4)
    return np.unique(np.concatenate([within.ravel(), np.linspace(grid[0], end, 500)]))


def time_axis(axis: Any, start: float) -> None:
    """Years are long labels, so they get fewer and rounder ticks."""
    axis.set_xlabel("time")
    if start:
        axis.xaxis.set_major_locator(MaxNLocator(nbins=6, steps=[1, 2, 5, 10]))
        axis.ticklabel_format(axis="x", style="plain")


def calm_axis(axis: Any, values: np.ndarray) -> None:
    """Keep a constant from being blown up until its rounding shows."""
    low, high = float(np.min(values)), float(np.max(values))
    if high - low < 1e-4 * abs(high):
        axis.set_ylim(low - 0.05 * abs(low), high + 0.05 * abs(high))


def mark_cuts(axis: Any, x: np.ndarray, y: np.ndarray) -> None:
    """Say how far a curve goes where it leaves the panel, on the left and on the right."""
    (bottom, top), on_the_right = axis.get_ylim(), x > (x.min() + x.max()) / 2
    for right in (False, True):
        own = y[(on_the_right == right) & np.isfinite(y)]
        for above, edge, furthest in ((True, top, own.max(initial=top)), (False, bottom, own.min(initial=bottom))):
            if furthest != edge:
                axis.annotate(
                    f"{'up' if above else 'down'} to {shown(float(furthest), 5)}",
                    (float(right), float(above)),
                    (-8 if right else 8, 1 if above else 3),
                    xycoords="axes fraction",
                    textcoords="offset points",
                    ha="right" if right else "left",
                    va="bottom",
                    fontsize=8,
                    bbox={"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 0.5},
                )


def passed_ends(below: bool, above: bool) -> Any:
    """The ends of a colour bar that get an arrow, since there are values beyond them."""
    return ("neither", "min", "max", "both")[below + 2 * above]


def image_format(path: str | os.PathLike[str]) -> str:
    suffix = Path(path).suffix[1:].lower() or "png"
    if suffix not in FigureCanvasBase.get_supported_filetypes() or suffix == "pgf":
        raise ModelError(f"cannot write '{path}': '.{suffix}' is not an image format. Use .png, .pdf or .svg.")
    return suffix


def render(draw: Callable[[], Figure], kind: str, titled: bool = True) -> tuple[bytes, float]:
    """The image of what `draw` draws, and its width in inches. Pyplot knows nothing of it."""
    with InterruptGuard(), no_fork():
        token = _for_a_file.set(True)
        try:
            figure = draw()
        finally:
            _for_a_file.reset(token)
        if not titled:
            figure.suptitle("")
        for text in figure.findobj(Text):
            if not text.get_text().isascii():
                _replace_missing_glyphs(text)
        image = io.BytesIO()
        figure.savefig(image, format=kind, dpi=150)
    return image.getvalue(), figure.get_figwidth()


def _replace_missing_glyphs(text: Text) -> None:
    """Matplotlib would draw a box too, but with a warning for each."""
    fonts = []
    for family in text.get_fontfamily():
        (wanted := text.get_fontproperties().copy()).set_family(family)
        fonts.append(font_manager.get_font(font_manager.findfont(wanted)))

    def drawn(sign: str) -> str:
        if sign == "\n" or any(font.get_char_index(ord(sign)) for font in fonts):
            return sign
        return "" if unicodedata.category(sign) in ("Cf", "Mn") else "□"

    text.set_text("".join(map(drawn, text.get_text())))


def save_figure(draw: Callable[[], Figure], path: str | os.PathLike[str]) -> None:
    write_bytes(path, render(draw, image_format(path))[0])
