"""From rows of cells to columns of numbers in order of time.

A message quotes a file only once that has shown itself a table: a row of headings, and numbers under them.
"""

import functools
import itertools
import os
import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from harvestocp.errors import ModelError, brief, suggest
from harvestocp.model import limits
from harvestocp.model.tables.cells import UNSAVED, Row, Sheet, sheets_in
from harvestocp.model.tables.numerals import is_missing, marks_shown, readings, text_of
from harvestocp.numerics.arrays import Array

_QUOTED = 30  # characters of a cell or a heading, at most
_DATE = re.compile(r"\d{4}-\d\d(-\d\d)?([ T].*)?|\d\d?[./-]\d\d?[./-]\d{2,4}")
_COMMENT = re.compile(r"#(?!\d+$|N/A$|[A-Z/0]+[!?]$)")  # and not a rank, nor a spreadsheet's error
_MEANT_AS_NUMBER = re.compile(r"[^\w\s]{0,2} ?(\d+(?:\.\d+)?)")  # as are 3*, $3 and 3 (est)
_NEAR = 3  # times the widest step in time: a later row this near may belong to the table


class Columns(NamedTuple):
    """The times rise. A value that is missing is NaN."""

    times: Array
    values: list[Array]


def is_table(given: Any) -> bool:
    """Like a DataFrame, or a dict of columns."""
    return isinstance(given, Mapping) or (hasattr(given, "columns") and hasattr(given, "keys"))


def columns_in_file(path: str | os.PathLike[str], time: str, names: Sequence[str]) -> Columns:
    wanted, sheets, faults, found = [time, *names], list[Sheet](), list[ModelError](), list[tuple[str, Columns]]()
    for sheet in sheets_in(path):
        sheets.append(sheet)
        try:
            if table := _Table.within(sheet, wanted):
                found.append((sheet.place, table.columns()))
        except ModelError as error:
            faults.append(error)
        if found and sheet.separator:
            return found[0][1]
    if faults:
        raise faults[0]
    if len(found) > 1:
        raise ModelError(f"{found[0][0]} has these columns, and so has {found[1][0]}. Keep one, or rename a column.")
    if not found:
        raise _missing_column(str(path), sheets, wanted)
    return found[0][1]


def columns_in_memory(table: Any, time: str, names: Sequence[str]) -> Columns:
    """Of a DataFrame, whose index counts as a column if it has a name, or of a dict of columns."""
    given = [*table.items(), *([(table.index.name, table.index)] if getattr(table, "index", None) is not None else [])]
    headings, wanted, columns = [name for name, _ in given], [time, *names], []
    for name in wanted:
        if not (places := _places(headings, name)):
            raise ModelError(f"there is no column '{name}'. {suggest(name, [str(own) for own in headings if own])}")
        if len(places) > 1 and places[1] < len(table.keys()):
            raise ModelError(f"two columns are called '{name}'. Rename one.")
        column = given[places[0]][1]
        if isinstance(column, str | Mapping | set) or not hasattr(column, "__len__") or getattr(column, "ndim", 1) != 1:
            raise ModelError(f"{name} must be a list of numbers, not {brief(column)}.")
        if len(column) > limits.TABLE_ROWS:
            raise ModelError(f"{name} is over the limit of {limits.TABLE_ROWS:,} rows. Keep those that are needed.")
        columns.append([None if own is np.ma.masked else own for own in column])
    if len(set(map(len, columns))) > 1:
        lengths = " and ".join(f"{name} has {len(own)}" for name, own in zip(wanted, columns))
        raise ModelError(f"{lengths} entries. Give one value for each time.")
    rows = [Row(number, list(cells)) for number, cells in enumerate(zip(*columns), 1)]
    table = _Table(Sheet("", "", ()), Row(0, wanted), list(range(len(wanted))), wanted, rows)
    return table.ordered([row for row in rows if not _is_blank(row)])


def _folded(heading: Any) -> str:
    return unicodedata.normalize("NFKC", text_of(heading)).lstrip("# ").strip("\"'").casefold()


def _places(headings: Sequence[Any], name: str) -> list[int]:
    """Those spelt the same, or else the same but for case."""
    alike = [place for place, own in enumerate(headings) if own is not None and _folded(own) == _folded(name)]
    return [place for place in alike if text_of(headings[place]) == text_of(name)] or alike


def _is_blank(row: Row) -> bool:
    return all(map(is_missing, row.cells))


def _is_comment(row: Row) -> bool:
    return bool(row.cells and _COMMENT.match(text_of(row.cells[0])))


class _Table:
    """The `rows` under a `header`, which has the `wanted` names at its `places`, the time first."""

    def __init__(self, sheet: Sheet, header: Row, places: list[int], wanted: list[str], rows: list[Row]) -> None:
        self.sheet, self.header, self.places, self.wanted, self.rows = sheet, header, places, wanted, rows

    @classmethod
    def within(cls, sheet: Sheet, wanted: list[str]) -> "_Table | None":
        """A title may have the same words, so the header is the last row with them before the numbers begin."""
        table, names = None, {_folded(name) for name in wanted}
        for index, row in enumerate(sheet.head):
            if sheet.separator == " " and row.cells[:1] == ["#"]:
                row = Row(row.number, row.cells[1:], row.spans and row.spans[1:])
            if names <= set(map(_folded, row.cells)) and not (table and _is_comment(sheet.head[index])):
                first, places = index + 1, [_places(row.cells, name) for name in wanted]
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
            or any(readings(table.cells(row)[0]) or _is_date(table.cells(row)[0]) for row in table.rows)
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
        full = [
            row.spans for row in self.sheet.head if row.spans and len(row.spans) == len(heads) and _has_numbers(row)
        ]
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
        if self.sheet.separator == " " and len(row.cells) > len(self.header.cells) and not _has_numbers(row):
            return True
        if is_missing(time):
            return not any(map(readings, values))
        return not readings(time) and not (re.search(r"\d", text_of(time)) and any(map(readings, values)))

    def columns(self) -> Columns:
        rows, later = self._body()
        for row in rows:
            self._require_width(row)
        found = self.ordered(rows)
        reach = _NEAR * np.diff(found.times).max(initial=0.0) or np.inf
        low, high, known, other = found.times[0] - reach, found.times[-1] + reach, set(found.times.tolist()), False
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
            times, near = self._times_in(row), [own for own in readings(cells[0]).values() if low <= own <= high]
            times = [own for own in times if not other or low <= own <= high] + near * (
                len(row.cells) > 1 and self.sheet.separator != " " and not all(map(is_missing, cells[1:]))
            )
            if not known.issuperset(times):
                raise self.fault(
                    row,
                    f"this looks like data, but the table ends after row {rows[-1].number}. Remove any text between, "
                    "write plain numbers, and part the cells of all rows in one way.",
                )
        return found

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
            if _is_blank(row):
                if body and pending:
                    break
                apart = bool(body)
            elif self.is_words(row) or (apart and not self.is_data(row) and not _has_numbers(row)):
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

    def ordered(self, rows: list[Row]) -> Columns:
        times, *values = (np.array(list(self._numbers(rows, own))) for own in range(len(self.places)))
        order = np.argsort(times, kind="stable")
        for one, other in itertools.pairwise(order):
            if times[one] == times[other]:
                raise self.fault(
                    rows[other],
                    f"the time {times[one]:.12g} is repeated: row {rows[one].number} has it too. Keep one of the two.",
                )
        return Columns(times[order], [own[order] for own in values])

    def _numbers(self, rows: list[Row], column: int) -> Iterator[float]:
        name, cells = self.wanted[column], [self.cells(row)[column] for row in rows]
        marks = None
        for row, cell in zip(rows, cells):
            found = readings(cell)
            if not found and not is_missing(cell):
                raise self.fault(row, self._text(name, cell, rows))
            if not found and not column:
                raise self.fault(row, f"the time is missing in '{name}'. Fill it in, or remove the row.")
            if len(values := set(found.values())) > 1:
                marks = self._marks(cells, rows) if marks is None else marks
                if len(marks) != 1:
                    raise self.fault(
                        row,
                        f"{text_of(cell)} in '{name}' is ambiguous: it may be {min(values):.15g} or "
                        f"{max(values):.15g}. Write the numbers without thousands separators, and with a decimal "
                        "point between commas or a decimal comma between semicolons.",
                    )
                values = {found[mark] for mark in marks}
            yield values.pop() if values else np.nan

    def _marks(self, cells: list[Any], rows: list[Row]) -> set[str]:
        """The column's decimal mark: as its own cells show, or the others, or as is usual beside this separator."""
        usual = "," if self.sheet.separator == ";" else "."
        unsettled = {sign for cell in cells if len(set(readings(cell).values())) > 1 for sign in ",." if sign in cell}
        if shown := marks_shown(cells):
            # Among decimal points 1,234 may be a slip as well as a thousand, unless it is the only way of the column.
            return shown if unsettled <= shown or _has_groups(cells) else set()
        shown = marks_shown(cell for row in rows for cell in row.cells) or {usual}
        return shown if unsettled == shown and (self.sheet.separator != "," or shown == {"."}) else set()

    def _text(self, name: str, cell: Any, rows: list[Row]) -> str:
        if cell is UNSAVED:
            return f"'{name}' has {UNSAVED}. Open the workbook in a spreadsheet, and save it again."
        if _is_date(cell):
            return f"'{name}' holds a date. Give each time as a number in the model's own unit, such as 2025.5."
        quoted = not self.sheet.place or 2 * sum(map(self.is_data, rows)) >= len(rows)
        shown = f" {text_of(cell)[:_QUOTED]!r}" * quoted
        return f"the text{shown} in '{name}' is not a number. Write a finite number, or NA if there is none."


def _is_date(cell: Any) -> bool:
    return bool(_DATE.fullmatch(text_of(cell)) or hasattr(cell, "year") or isinstance(cell, np.datetime64))


def _has_groups(cells: list[Any]) -> bool:
    """Whether some cell is sure to have thousands separators, as 1,234.5 is."""
    return any(len(readings(cell)) == 1 and len(re.findall("[,.]", cell)) > 1 for cell in cells)


def _has_numbers(row: Row, fewest: int = 2) -> bool:
    """In most of the cells that are not empty."""
    count = sum(bool(readings(cell)) for cell in row.cells)
    return count >= fewest and 2 * count > sum(not is_missing(cell) for cell in row.cells)


def _missing_column(place: str, sheets: list[Sheet], wanted: list[str]) -> ModelError:
    headers = [
        (sum(bool(_places(row.cells, name)) for name in wanted), sheet.place, row)
        for sheet in sheets
        for row, *below in zip(sheet.head, sheet.head[1:], sheet.head[2:])
        if all(len(own.cells) == len(row.cells) > 1 and _has_numbers(own, 1) for own in below)
        and (sheet.separator != " " or all(readings(cell) or is_missing(cell) for own in below for cell in own.cells))
        and not any(map(readings, row.cells))
        and not _is_blank(row)
    ]
    if not headers:
        return ModelError(
            f"{place} has no table with the columns {' and '.join(map(repr, wanted))}. It needs a row with those "
            "headings, and numbers under it."
        )
    _, place, row = max(headers, key=lambda own: own[0])
    name = next(own for own in wanted if not _places(row.cells, own))
    headings = [repr(text_of(own)[:_QUOTED])[1:-1] for own in row.cells if text_of(own)]
    return ModelError(f"{place}, row {row.number}: there is no column '{name}'. {suggest(name, headings)}")
