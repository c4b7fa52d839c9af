"""Columns of text within the width of a terminal: long cells wrap, and what still does not fit goes on below."""

import itertools
import textwrap
from collections.abc import Sequence
from typing import NamedTuple

from harvestocp.model.printing import LINE_WIDTH

_GAP = "  "
_NARROWEST = 24  # to which a column is wrapped: any number still fits, and a few words


class Column(NamedTuple):
    cells: Sequence[str]  # the heading first
    numeric: bool

    @property
    def width(self) -> int:
        return max(map(len, self.cells))


def fit_side_by_side(columns: Sequence[Column]) -> bool:
    return _length(columns, _NARROWEST) <= LINE_WIDTH


def in_blocks(keys: Sequence[Column], others: Sequence[Column]) -> str:
    """As many blocks as it takes, each of which begins with the `keys`."""
    blocks: list[list[Column]] = [[]]
    for column in others:
        if blocks[-1] and not fit_side_by_side([*keys, *blocks[-1], column]):
            blocks.append([])
        blocks[-1].append(column)
    return "\n\n".join(side_by_side([*keys, *block]) for block in blocks)


def side_by_side(columns: Sequence[Column]) -> str:
    """The widest columns give way first."""
    most = next((own for own in range(LINE_WIDTH, 1, -1) if _length(columns, own) <= LINE_WIDTH), 1)
    wrapped = [[_lines_of(cell, most) for cell in column.cells] for column in columns]
    widths = [max(len(line) for cell in cells for line in cell) for cells in wrapped]
    pads = [str.rjust if column.numeric else str.ljust for column in columns]
    lines = (
        "".join(_GAP + pad(part, width) for part, width, pad in zip(parts, widths, pads)).rstrip()
        for row in zip(*wrapped)
        for parts in itertools.zip_longest(*row, fillvalue="")
    )
    return "\n".join(filter(None, lines))


def _length(columns: Sequence[Column], most: int) -> int:
    return sum(len(_GAP) + min(column.width, most) for column in columns)


def _lines_of(cell: str, width: int) -> list[str]:
    return [cell] if len(cell) <= width else textwrap.wrap(cell, width, break_on_hyphens=False) or [""]
