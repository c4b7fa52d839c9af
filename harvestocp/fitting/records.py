"""From the sources of a fit to one table, with a row for each period."""

import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from harvestocp.errors import ModelError
from harvestocp.model import limits
from harvestocp.model.tables.columns import MissingColumn, columns_in_file, columns_in_memory, is_table
from harvestocp.numerics.arrays import Array
from harvestocp.results.fit_data import Records

_ROUNDED, _SAME_DATE = 0.0051, 0.1  # a month's date may be rounded to two places; but by this share of a period at most
_UNEVEN = 1.25  # a period that is this many times another is no longer just a long month


class _Column(NamedTuple):
    place: str
    times: Array
    values: Array


def read_records(fit: Mapping[str, Any], sources: Sequence[Any]) -> Records:
    totals, observed = (
        {name: _column(sources, fit["time"], name) for name in fit[own]} for own in ("totals", "observed")
    )
    for name, own in observed.items():
        _require_positive(name, own)
    times = np.unique(np.concatenate([own.times for own in (totals or observed).values()]))
    if len(times) > limits.FITTED_ROWS:
        raise ModelError(f"there are {len(times):,} rows, and the limit is {limits.FITTED_ROWS:,}. Sum them by year.")
    if len(times) < 2:
        raise ModelError("the data have only one row, and that is too few for a fit. Add more years.")
    _require_true_times(fit["time"], times)
    dated = [own.times[~np.isnan(own.values)] for own in totals.values()] or [times]
    first, last = times.searchsorted([min(own[0] for own in dated), max(own[-1] for own in dated)]).tolist()
    edges = np.append(times, 2 * times[-1] - times[-2])[first : last + 2]
    notes = [*_uneven(edges, open_end=last == len(times) - 1)]
    by_period = {name: _in_periods(name, own, edges, notes) for name, own in (totals | observed).items()}
    for name, own in totals.items():
        if (gaps := np.isnan(by_period[name])).any():
            raise ModelError(
                f"{own.place}'{name}' is missing for {listed(edges[:-1][gaps])}, and the stock cannot be followed "
                "through that. Write 0 if there was none, or else your best estimate."
            )
    files = tuple(Path(own) for own in sources if not is_table(own))
    set_by, seen = ({name: by_period[name] for name in own} for own in (totals, observed))
    return Records(edges, set_by, seen, files, tuple(notes))


def listed(times: Array) -> str:
    """As a message names some rows."""
    return "t = " + ", ".join(f"{own:.10g}" for own in times[:4]) + f" and {len(times) - 4} more" * (len(times) > 4)


def _column(sources: Sequence[Any], time: str, name: str) -> _Column:
    """From each source that has it."""
    found, lacking = list[_Column](), list[str]()
    for source in sources:
        try:
            times, (values,) = (columns_in_memory if is_table(source) else columns_in_file)(source, time, [name])
            found.append(_Column("" if is_table(source) else f"{os.fspath(source)}: ", times, values))
        except MissingColumn as error:
            if error.name != name:
                raise ModelError(str(error)) from None
            lacking.append(str(error))
    if not found:
        raise ModelError("\n".join(lacking))
    times = np.unique(np.concatenate([own.times for own in found]))
    values = np.full(len(times), np.nan)
    for own in found:
        earlier = values[places := times.searchsorted(own.times)]
        if (clash := np.abs(earlier - own.values) > 0).any():
            raise ModelError(
                f"{own.place}'{name}' is in two sources, which differ at {listed(own.times[clash])}. Keep one."
            )
        values[places] = np.where(np.isnan(own.values), earlier, own.values)
    if np.isnan(values).all():
        raise ModelError(f"{found[0].place}'{name}' has no values. Add some, or leave it out of the fit.")
    return _Column(found[0].place * (len(found) == 1), times, values)


def _require_true_times(name: str, times: Array) -> None:
    """A month that is coded in digits would make each December 89 times as long as the rest."""
    for codes in (times, np.round(100 * times, 6)):
        years, months = np.divmod(codes, 100)
        if np.isin(months, range(1, 13)).all() and (np.diff(codes) == 89).any() and years.min() >= 1000:
            raise ModelError(
                f"'{name}' seems to code months in digits, as in {times[0]:.10g}. A time must be a number of years: "
                f"write year + (month - 1)/12, such as {years[0] + 0.5:g} for July."
            )


def _require_positive(name: str, column: _Column) -> None:
    if (bad := column.values <= 0).any():
        raise ModelError(
            f"{column.place}'{name}' is {column.values[bad][0]:g} at {listed(column.times[bad])}, but an observed "
            "column has log-normal errors, so it must be positive. Where nothing was measured, leave the cell empty "
            "or write NA."
        )


def _in_periods(name: str, column: _Column, edges: Array, notes: list[str]) -> Array:
    """Each value goes to the period that its time lies in."""
    known, hair = ~np.isnan(column.values), min(_ROUNDED, _SAME_DATE * np.diff(edges).min())
    times, values = column.times[known], column.values[known]
    periods = edges.searchsorted(times + hair, "right") - 1
    inside, span = (periods >= 0) & (periods < len(edges) - 1), f"from t = {edges[0]:.10g} to {edges[-1]:.10g}"
    if not inside.any():
        raise ModelError(
            f"{column.place}'{name}' has no value {span}, where the totals are. Is it on another calendar?"
        )
    if not inside.all():
        notes.append(
            f"The values of {name} at {listed(times[~inside])} are left out, since the totals run only {span}."
        )
    times, values, periods = times[inside], values[inside], periods[inside]
    if len(twice := periods[1:][np.diff(periods) == 0]):
        raise ModelError(
            f"{column.place}'{name}' has several values in the period from t = {edges[twice[0]]:.10g}. Give their "
            "mean, or give the totals for periods as short."
        )
    if (times > edges[periods] + hair).any():
        notes.append(f"A value of {name} that is dated within a period counts as the mean over that period.")
    found = np.full(len(edges) - 1, np.nan)
    found[periods] = values
    return found


def _uneven(edges: Array, open_end: bool) -> Iterator[str]:
    """A year that was left out of the table would otherwise pass unseen, as part of a long period."""
    widths = np.diff(edges)
    if widths.max() > _UNEVEN * widths.min():
        first = int(widths.argmax())
        yield (
            (
                f"The periods are uneven. Each row holds until the next: the longest from t = {edges[first]:.10g} to "
                f"{edges[first + 1]:.10g}. A total is for all of that time, and an observation is a mean for a unit of "
                "time. If a row is missing, add it."
            )
            + " The last period is taken to be as long as the one before; a last row with only a time would end it."
            * open_end
        )
