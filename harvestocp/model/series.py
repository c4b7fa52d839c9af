"""Data as a function of time: a series checked, read from its file or table, and put on the tape."""

import dataclasses
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from harvestocp.errors import ModelError, brief, error_at, in_digits, suggest
from harvestocp.model.formulas.tape import Tape
from harvestocp.model.specification import Series
from harvestocp.model.tables.columns import Columns, columns_in_file, columns_in_memory, is_table

_BETWEEN = ("linear", "steps")
_FORMS = "Give file, time and column; or times and values."


def validated_series(given: Any, key: tuple[str, ...]) -> Series:
    """With its times in order and its values, as tuples. It then needs no file."""
    if isinstance(given, Series) and "_origin" in vars(given):
        return given
    if not isinstance(given, Series):
        if not is_table(given) and not _is_indexed(given):
            raise error_at(key, f"expected a Series(...), but got {brief(given)}.")
        given = Series(data=given)
    between = given.between.strip().lower() if isinstance(given.between, str) else given.between
    if between not in _BETWEEN:
        raise error_at((*key, "between"), f"unknown value {brief(between)}. {suggest(str(between), _BETWEEN)}")
    source = given.data if given.file is None else given.file
    origin = Path(source) if isinstance(source, str | os.PathLike) else None
    try:
        times, (values,) = _columns(given, source)
    except ModelError as error:
        raise error_at(key, str(error)) from None
    if not (known := ~np.isnan(values)).any():
        raise error_at(
            key, f"{origin or 'it'} has no values{f' in {given.column!r}' if given.column else ''}. Add some."
        )
    series = dataclasses.replace(
        given,
        times=tuple(times[known].tolist()),
        values=tuple(values[known].tolist()),
        between=between,
        **dict.fromkeys(("file", "data", "time", "column")),
    )
    vars(series)["_origin"] = origin
    return series


def origin_of(series: Series) -> Path | None:
    """The file that it was read from."""
    origin: Path | None = vars(series)["_origin"]
    return origin


def _is_indexed(column: Any) -> bool:
    """Like a pandas Series."""
    return hasattr(column, "to_numpy") and hasattr(column, "index") and np.ndim(column) == 1


def _columns(given: Series, source: Any) -> Columns:
    inline, named = (given.times is not None or given.values is not None), [given.time, given.column]
    if (source is not None) + inline + (given.file is not None and given.data is not None) != 1:
        raise ModelError(f"{'it has two sources' if inline or source is not None else 'it has no data'}. {_FORMS}")
    if inline and named != [None, None]:
        raise ModelError(f"time and column name the columns of a file. {_FORMS}")
    if inline or _is_indexed(source):
        values = given.values if inline else source
        times = values.index if given.times is None and _is_indexed(values) else given.times
        if times is None or values is None:
            raise ModelError(f"the {'times' if times is None else 'values'} are missing. {_FORMS}")
        return columns_in_memory({"times": times, "values": values}, "times", ["values"])
    if is_table(source) and named == [None, None] and len(headings := list(source.keys())) == 2:
        named = [str(own) for own in headings]
    if not isinstance(named[0], str) or not isinstance(named[1], str):
        raise ModelError('name its columns in quotes, as in time = "year" and column = "price".')
    if isinstance(source, str | os.PathLike):
        return columns_in_file(source, named[0], [named[1]])
    if not is_table(source):
        raise ModelError(f"expected the path of a file, or a DataFrame, but got {brief(source)}.")
    return columns_in_memory(source, named[0], [named[1]])


def series_node(tape: Tape, series: Series, start: float) -> int:
    """In the time since the start. Between two times a line is one step function, plus another times t."""
    times, values = np.array(series.times) - start, np.array(series.values)
    if series.between == "steps":
        return tape.table(times[1:], values)
    slopes = np.concatenate([[0.0], np.diff(values) / np.diff(times), [0.0]])
    intercepts = np.append(values[0], values - slopes[1:] * times)
    if not slopes.any():
        return tape.number(values[0])
    return tape.apply("+", tape.table(times, intercepts), tape.apply("*", tape.table(times, slopes), tape.name("t")))


def beyond_ends(series: Mapping[str, Series], start: float, end: float) -> list[str]:
    """A note for each series that the plan outlasts."""
    notes = []
    for name, own in series.items():
        (first, *_), (*_, last) = own.times, own.times
        held = [f"{in_digits(own.values[0])} before t = {first:.10g}"] * (start < first)
        held += [f"{in_digits(own.values[-1])} after t = {last:.10g}"] * (end > last)
        if held:
            apart = f" None of it lies in the plan, which starts at t = {start:.10g}. Is start missing or wrong?"
            note = f"Beyond its ends the series {name} holds its end value: {' and '.join(held)}."
            notes.append(note + apart * (first < last and (end <= first or start >= last)))
    return notes
