"""Where the table is in a sheet: its headings and its rows of data, among titles, notes and other blocks."""

import functools
import itertools
import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np

from harvestocp.errors import ModelError
from harvestocp.model.tables.cells import Row, Sheet
from harvestocp.model.tables.numerals import is_date, is_missing, readings, text_of

_COMMENT = re.compile(r"#(?!\d+$|N/A$|[A-Z/0]+[!?]$)")  # and not a rank, nor a spreadsheet's error
_MEANT_AS_NUMBER = re.compile(r"[^\w\s]{0,2} ?(\d+(?:\.\d+)?)")  # as are 3*, $3 and 3 (est)
_NEAR = 3  # times the widest step in time: a later row this near may belong to the table


def _folded(heading: Any) -> str:
    return unicodedata.normalize("NFKC", text_of(heading)).lstrip("# ").strip("\"'").casefold()


def places_of(headings: Sequence[Any], name: str) -> list[int]:
    """Those spelt the same, or else the same but for case."""
    alike = [place for place, own in enumerate(headings) if own is not None and _folded(own) == _folded(name)]
    return [place for place in alike if text_of(headings[place]) == text_of(name)] or alike


def is_blank(row: Row) -> bool:
    return all(map(is_missing, row.cells))


def _is_comment(row: Row) -> bool:
    return bool(row.cells and _COMMENT.match(text_of(row.cells[0])))


class Table:
    """The `rows` under a `header`, which has the `wanted` names at its `places`, the time first."""

    def __init__(self, sheet: Sheet, header: Row, places: list[int], wanted: list[str], rows: list[Row]) -> None:
        self.sheet, self.header, self.places, self.wanted, self.rows = sheet, header, places, wanted, rows

    @classmethod
    def within(cls, sheet: Sheet, wanted: list[str]) -> "Table | None":
        """A title may have the same words, so the header is the last row with them before the numbers begin."""
        table, names = None, {_folded(name) for name in wanted}
        for index, row in enumerate(sheet.head):
            if sheet.separator == " " and row.cells[:1] == ["#"]:
                row = Row(row.number, row.cells[1:], row.spans and row.spans[1:])
            if names <= set(map(_folded, row.cells)) and not (table and _is_comment(sheet.head[index])):
                first, places = index + 1, [places_of(row.cells, name) for name in wanted]
                table = cls(sheet, row, [own[0] for own in places], wanted, [])
            elif table and not _is_comment(sheet.head[index]) and any(map(readings, row.cells)):
                break
        if not table:
            return None
        for name, own in zip(wanted, places):
            if len(own) > 1:
                raise table.fault(table.header, f"two columns are called '{name}'. Rename one.")
        table.rows = [
            table.aligned(row) for row in itertools.chain(sheet.head[first:], sheet.rest) if not _is_comment(row)
        ]
        # A sheet that only describes the columns has the same headings.
        return (
            table
            if sheet.separator
            or any(readings(table.cells(row)[0]) or is_date(table.cells(row)[0]) for row in table.rows)
            else None
        )

    def fault(self, row: Row, message: str) -> ModelError:
        return ModelError(f"{self.sheet.place}, row {row.number}: {message}".removeprefix(", "))

    def aligned(self, row: Row) -> Row:
        """Between spaces an empty cell shows only in that the others stand under their headings."""
        if not (row.spans and self.header.spans and len(row.cells) < len(self.header.cells)):
            return row
        under = [[k for k, (a, b) in enumerate(self.header.spans) if a < end and start < b] for start, end in row.spans]
        if any(len(own) != 1 for own in under) or len({own[0] for own in under}) < len(under):
            return row
        if len(row.cells) > 1 and not self._in_columns:
            return row
        placed = {own[0]: cell for own, cell in zip(under, row.cells)}
        return Row(row.number, [placed.get(place) for place in range(len(self.header.cells))])

    @functools.cached_property
    def _in_columns(self) -> bool:
        """Whether the full rows line up with the headings, and by padding, not by chance."""
        heads = self.header.spans or []
        full = [row.spans for row in self.sheet.head if row.spans and len(row.spans) == len(heads) and has_numbers(row)]
        padded = any(start - end > 1 for own in (heads, *full) for (_, end), (start, _) in itertools.pairwise(own))
        return padded and all(a < end and start < b for own in full for (a, b), (start, end) in zip(heads, own))

    def cells(self, row: Row) -> list[Any]:
        return [row.cells[place] if place < len(row.cells) else None for place in self.places]

    def is_data(self, row: Row) -> bool:
        time, *values = self.cells(row)
        return bool(readings(time)) and all(readings(own) or is_missing(own) for own in values)

    def is_words(self, row: Row) -> bool:
        """Units, a note or a total; and not a row of data with a fault in it."""
        time, *values = self.cells(row)
        if self.sheet.separator == " " and len(row.cells) > len(self.header.cells) and not has_numbers(row):
            return True
        if is_missing(time):
            return not any(map(readings, values))
        return not readings(time) and not (re.search(r"\d", text_of(time)) and any(map(readings, values)))

    def body(self) -> list[Row]:
        """The rows of data. None is left out without a message."""
        rows, later = self._body()
        for row in rows:
            self._require_width(row)
        times = np.unique([own for row in rows for own in readings(self.cells(row)[0]).values()])
        if not len(times):
            return rows
        reach = _NEAR * np.diff(times).max(initial=0.0) or np.inf
        low, high, known, other = times[0] - reach, times[-1] + reach, set(times.tolist()), False
        for row in later:
            cells = self.cells(row)
            if list(map(_folded, cells)) == list(map(_folded, self.wanted)):
                raise self.fault(
                    row, f"the headings of row {self.header.number} come again. Keep one table, or join them."
                )
            # Under headings of its own, a block is another table unless it goes on where this one ends.
            other |= (
                self.sheet.separator != " "
                and not any(map(readings, cells))
                and not any(map(is_missing, cells))
                and not self._times_in(row)
            )
            seen, near = self._times_in(row), [own for own in readings(cells[0]).values() if low <= own <= high]
            seen = [own for own in seen if not other or low <= own <= high] + near * (
                len(row.cells) > 1 and self.sheet.separator != " " and not all(map(is_missing, cells[1:]))
            )
            if not known.issuperset(seen):
                raise self.fault(
                    row,
                    f"this looks like data, but the table ends after row {rows[-1].number}. Remove any text between, "
                    "write plain numbers, and part the cells of all rows in one way.",
                )
        return rows

    def _times_in(self, row: Row) -> list[float]:
        """That a row outside the table would have if it were meant as data, though marred or parted in another way."""
        words = re.split(r"[\s;,]+", " ".join(map(text_of, row.cells)).strip())
        for time, *values in (self.cells(row), self.cells(Row(0, words))):
            meant = _MEANT_AS_NUMBER.match(text_of(time).removeprefix("-"))
            if meant and any(_MEANT_AS_NUMBER.match(text_of(own)) for own in values):
                return list(readings(time).values()) or [float(meant[1])]
        return []

    def _body(self) -> tuple[list[Row], list[Row]]:
        """The table's own rows, and those below. It ends at words that no data follow directly."""
        body, pending, apart, stop = list[Row](), list[Row](), False, 0
        for index, row in enumerate(self.rows):
            if is_blank(row):
                if body and pending:
                    break
                apart = bool(body)
            elif self.is_words(row) or (apart and not self.is_data(row) and not has_numbers(row)):
                if apart:
                    break
                pending.append(row)
            else:
                # Words between rows of data are a fault, which reading them will show. Before the first they are units.
                body += [
                    *(own for own in pending if body or any(map(readings, self.cells(own))) or self._times_in(own)),
                    row,
                ]
                pending, apart, stop = [], False, index + 1
        if not body and not pending:
            raise self.fault(self.header, "there are no rows under these headings. Add the data.")
        return (body, self.rows[stop:]) if body else (pending, [])

    def _require_width(self, row: Row) -> None:
        count = len(self.header.cells)
        if self.sheet.separator == " " and len(row.cells) != count and (len(row.cells) > 1 or self.places[0]):
            raise self.fault(
                row,
                f"it has {len(row.cells)} cells under {count} headings, so their columns are in doubt. Write NA in an "
                "empty cell, and give each column a heading of one word.",
            )
        if self.sheet.separator not in ("", " ") and self._may_be_shifted(row):
            raise self.fault(
                row,
                "it has more cells than there are headings, which is ambiguous: a comma may have split a number, or a "
                "column may lack its heading. Give each column a heading, and each row one cell for each.",
            )

    def _may_be_shifted(self, row: Row) -> bool:
        """Cells past the headings are harmless if they are words, and nothing could have pushed them there."""
        commas, count = self.sheet.separator == ",", len(self.header.cells)
        while commas and not text_of(self.header.cells[count - 1]):  # a spreadsheet pads all rows to the longest
            count -= 1
        surplus, early = [own for own in row.cells[count:] if text_of(own)], row.cells[: max(self.places) + 2]
        split = commas and any(
            re.fullmatch(r"[-+]?\d+,\d+(\.\d*)?", f"{a},{b}")
            for a, b in itertools.pairwise(early[(self.places[0] == 0) :])
        )
        padding = (
            commas
            and count < len(self.header.cells)
            and not text_of(row.cells[count] if count < len(row.cells) else "")
        )
        return bool(
            surplus and not padding and (any(map(readings, surplus)) or split or not all(map(text_of, early[:-1])))
        )


def has_numbers(row: Row, fewest: int = 2) -> bool:
    """In most of the cells that are not empty."""
    count = sum(bool(readings(cell)) for cell in row.cells)
    return count >= fewest and 2 * count > sum(not is_missing(cell) for cell in row.cells)
