"""Paragraphs and tables that show as plain text in a terminal and as HTML in a notebook or a report."""

import cmath
import html
import math
import os
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from harvestocp.errors import in_digits
from harvestocp.model.fit_table import provisos
from harvestocp.model.printing import LINE_WIDTH, printable
from harvestocp.model.problem import Problem
from harvestocp.output.files import with_caution, write_csv
from harvestocp.output.layout.columns import Column, fit_side_by_side, in_blocks, side_by_side
from harvestocp.output.layout.families import FEW, grouped, in_short


class Date(float):
    """A time on a calendar, whose first digits say little, so that it is shown with more."""


class Numeral(str):
    """A number that is already written out, and is aligned as one."""


def shown(value: Any, digits: int = 7) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, complex) and not cmath.isfinite(value):
        return shown(value.real)
    if isinstance(value, complex):
        return in_digits(value.real, 4) + f"{'+' * (value.imag > 0)}{in_digits(value.imag, 4)}i" * bool(value.imag)
    if isinstance(value, float):
        digits += 3 * isinstance(value, Date)
        return in_digits(value + 0.0, digits).replace("inf", "∞")
    return printable(str(value))


def date(problem: Problem, time: float, digits: int) -> str:
    """A time since the start, to so many digits, on the problem's calendar."""
    return shown(problem.start + float(shown(time, digits)), 12) if problem.start else shown(time, digits)


def assignments(values: Mapping[str, float], digits: int = 7) -> str:
    """Of many names, those that share a value are given together."""
    alike = grouped(values, lambda name: shown(values[name], digits))
    if len(values) > FEW and len(alike) <= len(values) / 2:
        return "; ".join(f"{'each of ' * (len(own) > 1)}{in_short(own)} = {value}" for value, own in alike.items())
    return ", ".join(f"{name} = {shown(value, digits)}" for name, value in values.items())


@dataclass(frozen=True)
class Table:
    """One that is too wide for a terminal is turned, if that makes it narrower, and is split if need be."""

    headings: Sequence[str]
    rows: Sequence[Sequence[Any]]
    keys: int = 1  # the first columns, which tell the rows apart; without any, the rows of a split table are numbered

    def _columns(self) -> list[Column]:
        return [
            Column(list(map(shown, cells)), any(isinstance(cell, float | Numeral) for cell in cells))
            for cells in zip(self.headings, *self.rows)
        ]

    def _upright(self) -> "Table":
        if len(self.headings) <= len(self.rows) + 1 or fit_side_by_side(self._columns()):
            return self
        rows = list(zip(self.headings, *self.rows))
        return Table([""] * len(rows[0]), rows)

    def as_text(self) -> str:
        table = self._upright()
        if fit_side_by_side(columns := table._columns()):
            return side_by_side(columns)
        numbers = Column(["", *(str(index + 1) for index in range(len(table.rows)))], True)
        return in_blocks(columns[: table.keys] or [numbers], columns[table.keys :])

    def as_html(self) -> str:
        table = self._upright()
        sides = ["right" if column.numeric else "left" for column in table._columns()]

        def row(cells: Iterable[Any], tag: str) -> str:
            inner = (
                f'<{tag} style="text-align:{side}">{html.escape(shown(cell))}</{tag}>'
                for cell, side in zip(cells, sides)
            )
            return f"<tr>{''.join(inner)}</tr>"

        head = f"<thead>{row(table.headings, 'th')}</thead>" if any(table.headings) else ""
        return f"<table>{head}<tbody>{''.join(row(cells, 'td') for cells in table.rows)}</tbody></table>"


class Page:
    def __init__(self, *blocks: "str | Table | Page | None") -> None:
        self.blocks: list[str | Table] = []
        for block in blocks:
            self.blocks += block.blocks if isinstance(block, Page) else [block] if block else []

    def as_text(self) -> str:
        return "\n\n".join(
            block.as_text()
            if isinstance(block, Table)
            else textwrap.fill(printable(block), LINE_WIDTH, break_on_hyphens=False)
            for block in self.blocks
        )

    def as_html(self) -> str:
        parts = (
            block.as_html() if isinstance(block, Table) else f"<p>{html.escape(block)}</p>" for block in self.blocks
        )
        return f"<div>{''.join(parts)}</div>"


class Displayed:
    """A result that prints, and shows in a notebook, as its `_page`."""

    def _page(self) -> Page:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._page().as_text()

    def _repr_html_(self) -> str:
        return self._page().as_html()


class Tabulated(Displayed):
    """A result that also has columns of numbers."""

    def table(self) -> Mapping[str, Any]:
        raise NotImplementedError

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write `table()` for a spreadsheet, in UTF-8 with a byte-order mark.

        Parameters
        ----------
        path : str or path
            The file to write or replace.

        Raises
        ------
        ModelError
            If the file cannot be written. An earlier file of that name is then left as it was.

        Examples
        --------
        >>> import harvestocp as ho
        >>> ho.simulate(ho.load("schaefer")).to_csv("run.csv")
        """
        write_csv(path, with_caution(self.table(), self._caution))

    @property
    def _caution(self) -> str:
        return " ".join(provisos(vars(self)["problem"]))
