"""From rows of cells to columns of numbers in order of time.

A message quotes a file only once that has shown itself a table: a row of headings, and numbers under them.
"""

import itertools
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from harvestocp.errors import ModelError, brief, suggest
from harvestocp.model import limits
from harvestocp.model.tables.cells import UNSAVED, Row, Sheet, sheets_in
from harvestocp.model.tables.layout import Table, has_numbers, is_blank, places_of
from harvestocp.model.tables.numerals import is_date, is_missing, marks_shown, readings, text_of
from harvestocp.numerics.arrays import Array

_QUOTED = 30  # characters of a cell or a heading, at most


class MissingColumn(ModelError):
    """The table lacks the column of this `name`; or there is no table, and that is None."""

    name: str | None = None


def _lacking(name: str | None, message: str) -> MissingColumn:
    error = MissingColumn(message)
    error.name = name
    return error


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
            if table := Table.within(sheet, wanted):
                found.append((sheet.place, _ordered(table, table.body())))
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
        if not (places := places_of(headings, name)):
            hint = suggest(name, [str(own) for own in headings if own])
            raise _lacking(name, f"there is no column '{name}'. {hint}")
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
    table = Table(Sheet("", "", ()), Row(0, wanted), list(range(len(wanted))), wanted, rows)
    return _ordered(table, [row for row in rows if not is_blank(row)])


def _ordered(table: Table, rows: list[Row]) -> Columns:
    times, *values = (np.array(list(_numbers(table, rows, own))) for own in range(len(table.places)))
    order = np.argsort(times, kind="stable")
    for one, other in itertools.pairwise(order):
        if times[one] == times[other]:
            raise table.fault(
                rows[other],
                f"the time {times[one]:.12g} is repeated: row {rows[one].number} has it too. Keep one of the two.",
            )
    return Columns(times[order], [own[order] for own in values])


def _numbers(table: Table, rows: list[Row], column: int) -> Iterator[float]:
    name, cells = table.wanted[column], [table.cells(row)[column] for row in rows]
    marks = None
    for row, cell in zip(rows, cells):
        found = readings(cell)
        if not found and not is_missing(cell):
            raise table.fault(row, _text(table, name, cell, rows))
        if not found and not column:
            raise table.fault(row, f"the time is missing in '{name}'. Fill it in, or remove the row.")
        if len(values := set(found.values())) > 1:
            marks = _marks(table, cells, rows) if marks is None else marks
            if len(marks) != 1:
                raise table.fault(
                    row,
                    f"{text_of(cell)} in '{name}' is ambiguous: it may be {min(values):.15g} or "
                    f"{max(values):.15g}. Write the numbers without thousands separators, and with a decimal "
                    "point between commas or a decimal comma between semicolons.",
                )
            values = {found[mark] for mark in marks}
        yield values.pop() if values else np.nan


def _marks(table: Table, cells: list[Any], rows: list[Row]) -> set[str]:
    """The column's decimal mark: as its own cells show, or the others, or as is usual beside this separator."""
    usual = "," if table.sheet.separator == ";" else "."
    unsettled = {sign for cell in cells if len(set(readings(cell).values())) > 1 for sign in ",." if sign in cell}
    if shown := marks_shown(cells):
        # Among decimal points 1,234 may be a slip as well as a thousand, unless it is the only way of the column.
        return shown if unsettled <= shown or _has_groups(cells) else set()
    shown = marks_shown(cell for row in rows for cell in row.cells) or {usual}
    return shown if unsettled == shown and (table.sheet.separator != "," or shown == {"."}) else set()


def _text(table: Table, name: str, cell: Any, rows: list[Row]) -> str:
    if cell is UNSAVED:
        return f"'{name}' has {UNSAVED}. Open the workbook in a spreadsheet, and save it again."
    if is_date(cell):
        return f"'{name}' holds a date. Give each time as a number in the model's own unit, such as 2025.5."
    quoted = not table.sheet.place or 2 * sum(map(table.is_data, rows)) >= len(rows)
    shown = f" {text_of(cell)[:_QUOTED]!r}" * quoted
    mend = (
        "Write the time as a number alone, or remove the row"
        if name == table.wanted[0]
        else "Write a finite number, or NA if there is none"
    )
    return f"the text{shown} in '{name}' is not a number. {mend}."


def _has_groups(cells: list[Any]) -> bool:
    """Whether some cell is sure to have thousands separators, as 1,234.5 is."""
    return any(len(readings(cell)) == 1 and len(re.findall("[,.]", cell)) > 1 for cell in cells)


def _missing_column(place: str, sheets: list[Sheet], wanted: list[str]) -> ModelError:
    headers = [
        (sum(bool(places_of(row.cells, name)) for name in wanted), sheet.place, row)
        for sheet in sheets
        for row, *below in zip(sheet.head, sheet.head[1:], sheet.head[2:])
        if all(len(own.cells) == len(row.cells) > 1 and has_numbers(own, 1) for own in below)
        and (sheet.separator != " " or all(readings(cell) or is_missing(cell) for own in below for cell in own.cells))
        and not any(map(readings, row.cells))
        and not is_blank(row)
    ]
    if not headers:
        return _lacking(
            None,
            f"{place} has no table with the columns {' and '.join(map(repr, wanted))}. It needs a row with those "
            "headings, and numbers under it.",
        )
    _, place, row = max(headers, key=lambda own: own[0])
    name = next(own for own in wanted if not places_of(row.cells, own))
    headings = [repr(text_of(own)[:_QUOTED])[1:-1] for own in row.cells if text_of(own)]
    return _lacking(name, f"{place}, row {row.number}: there is no column '{name}'. {suggest(name, headings)}")
