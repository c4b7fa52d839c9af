"""From a file to rows of cells, in each way that it might be split."""

import csv
import io
import itertools
import os
import re
import stat
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from harvestocp.errors import ModelError
from harvestocp.model import limits
from harvestocp.model.encoding import decode
from harvestocp.model.tables.numerals import readings
from harvestocp.numerics.forks import importing

_REMOTE = re.compile(r"[a-z][a-z0-9+.-]+://|[\\/]{2}[^\\/]", re.IGNORECASE)
_WORDS = re.compile(r'"[^"]*"|\S+')
_PHRASES = re.compile(r'"[^"]*"|\S+(?: \S+)*')  # single spaces stay within a cell
_WORKBOOK, _OLD_WORKBOOK = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_HEAD = 500  # rows
_LINES_IN_A_CELL = 20
UNSAVED = "a formula with no saved value"
_NOT_A_TABLE = "Save the table as CSV or as .xlsx."


class Row(NamedTuple):
    """Where spaces part the cells, `spans` has the columns of text that each takes up."""

    number: int
    cells: list[Any]
    spans: list[tuple[int, int]] | None = None


class Sheet:
    """One reading of a file. `place` names it in messages. Its headings are in the `head`; the `rest` is read once."""

    def __init__(self, place: str, separator: str, rows: Iterable[Row]) -> None:
        self.place, self.separator, self.rest = place, separator, iter(rows)
        self.head = list(itertools.islice(self.rest, _HEAD))


def is_remote(path: str | os.PathLike[str]) -> bool:
    return bool(_REMOTE.match(os.fspath(path).strip()))


def sheets_in(path: str | os.PathLike[str]) -> Iterator[Sheet]:
    data = _bytes_of(path)
    if data.startswith(_WORKBOOK):
        yield from _worksheets(str(path), data)
        return
    try:
        lines = decode(data).split("\n")
    except ModelError:
        kind = "an old Excel workbook" if data.startswith(_OLD_WORKBOOK) else "no text in UTF-8, UTF-16 or Windows-1252"
        raise ModelError(f"{path} is {kind}. {_NOT_A_TABLE}") from None
    if len(lines) > limits.TABLE_ROWS:
        raise _too_many(str(path))
    for separator in "\t;,":
        if any(separator in line for line in lines):
            yield Sheet(str(path), separator, _split(lines, separator))
    for cell in (_PHRASES, _WORDS):
        yield Sheet(str(path), " ", map(_spaced, itertools.count(1), lines, itertools.repeat(cell)))


def _bytes_of(path: str | os.PathLike[str]) -> bytes:
    if is_remote(path):
        raise ModelError("only local files are read, and this is an address. Download it, and give its path.")
    try:
        target = Path(path).expanduser()
        # To open a device or a pipe may block, or do something, so the kind is asked before as well as after.
        if stat.S_ISREG(target.stat().st_mode):
            with open(
                target, "rb", opener=lambda own, flags: os.open(own, flags | getattr(os, "O_NONBLOCK", 0))
            ) as file:
                if stat.S_ISREG((status := os.fstat(file.fileno())).st_mode):
                    if status.st_size > limits.TABLE_BYTES:
                        raise ModelError(
                            f"{path} is over the limit of {limits.TABLE_BYTES:,} bytes. Keep the rows and columns "
                            "that are needed."
                        )
                    return file.read(status.st_size) or b""
    except FileNotFoundError:
        raise ModelError(
            f"there is no file '{path}'. In a model file, a path counts from the folder that it is in."
        ) from None
    except ModelError:
        raise
    except (OSError, ValueError, RuntimeError) as error:
        raise ModelError(f"cannot read '{path}': {getattr(error, 'strerror', error)}. Check the path.") from None
    raise ModelError(f"'{path}' is not a regular file. Give the path of a table.")


def _too_many(place: str) -> ModelError:
    return ModelError(f"{place} is over the limit of {limits.TABLE_ROWS:,} rows. Keep those that are needed.")


def _split(lines: list[str], separator: str) -> Iterator[Row]:
    """A quoted cell may run over a few lines of words. A quote that would swallow numbers is a ditto mark or a slip."""

    def cells_of(line: str) -> list[str]:
        return next(csv.reader([line[: csv.field_size_limit()]], delimiter=separator, skipinitialspace=True), [])

    first = 0
    while first < len(lines):
        rest = (line + "\n" for line in lines[first : first + (_LINES_IN_A_CELL if '"' in lines[first] else 1)])
        reader = csv.reader(rest, delimiter=separator, skipinitialspace=True, strict=True)
        try:
            cells, count = next(reader, []), reader.line_num
        except csv.Error:
            cells, count = cells_of(lines[first]), 1
        swallowed = (
            cell for line in lines[first + 1 : first + count] for cell in line.partition('"')[0].split(separator)[:-1]
        )
        if any(map(readings, swallowed)):
            cells, count = cells_of(lines[first]), 1
        yield Row(first + 1, cells)
        first += count


def _spaced(number: int, line: str, cell: re.Pattern[str]) -> Row:
    found = list(cell.finditer(line.replace("\t", "\t\t").expandtabs(4)))
    return Row(number, [own[0].strip('"') for own in found], None if "\t" in line else [own.span() for own in found])


def _worksheets(place: str, data: bytes) -> Iterator[Sheet]:
    try:
        with importing():
            import openpyxl
    except ImportError:
        raise ModelError(
            f"{place} looks like a workbook, and reading one needs openpyxl. Run pip install openpyxl, or "
            'pip install ".[excel]" in the folder of harvestocp; or save it as CSV.'
        ) from None
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(own.file_size for own in archive.infolist()) > limits.UNPACKED_BYTES:
                raise ModelError(
                    f"unpacked, {place} is over the limit of {limits.UNPACKED_BYTES:,} bytes. Save it as CSV."
                )
        with warnings.catch_warnings(action="ignore"):  # of styles and extensions, which play no part
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=own, keep_links=False).worksheets
                for own in (True, False)
            )
            sheets = [_worksheet(f"{place}, sheet {own.title!r}", own, other) for own, other in zip(values, formulas)]
    except ModelError:
        raise
    except Exception:  # a damaged archive can fail in any way, and the message might quote it
        raise ModelError(f"{place} is not a workbook that can be read. {_NOT_A_TABLE}") from None
    yield from sheets


def _worksheet(place: str, values: Any, formulas: Any) -> Sheet:
    rows, count = [], 0
    for sheet in (values, formulas):
        sheet.reset_dimensions()  # some programs state them wrongly
    for number, (row, written) in enumerate(zip(values.iter_rows(), formulas.iter_rows()), 1):
        if number > limits.TABLE_ROWS or (count := count + len(row)) > limits.TABLE_BYTES:
            raise _too_many(place)
        unsaved = (
            own.value is None and (own.data_type, other.data_type) == ("n", "f") for own, other in zip(row, written)
        )
        rows.append(Row(number, [UNSAVED if lacking else own.value for own, lacking in zip(row, unsaved)]))
    return Sheet(place, "", rows)
