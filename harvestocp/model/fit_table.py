"""The table [fit], checked and frozen: what to estimate, from which data, and what the data record."""

import math
import os
from collections.abc import Callable, Mapping
from typing import Any

from harvestocp.errors import ModelError, brief, error_at, suggest
from harvestocp.model.formulas.parser import canonical
from harvestocp.model.specification import Specification
from harvestocp.model.tables.columns import MissingColumn, columns_in_memory, is_table

FIT_KEYS = ("data", "time", "estimate", "totals", "observed", "bounds")
FORMULA_TABLES = ("totals", "observed")
Reader = Callable[[Any, tuple[str, ...]], float | str]  # of a number or a formula, at its key


def validated_fit(given: Any, parameters: Mapping[str, Any], read: Reader) -> dict[str, Any]:
    """With tuples for lists. Files are only named here: they are read when a fit is made."""
    if not isinstance(given, Mapping):
        raise error_at(("fit",), f"expected a table with the keys {', '.join(FIT_KEYS)}, but got {brief(given)}.")
    for key in given.keys() - set(FIT_KEYS):
        raise error_at(("fit", str(key)[:80]), f"unknown key {brief(key)}. {suggest(str(key), FIT_KEYS)}")
    if not isinstance(time := given.get("time"), str) or not time.strip():
        raise error_at(("fit", "time"), 'name the column of times in quotes, as in time = "year".')
    fit: dict[str, Any] = {"time": time, "estimate": _estimated(given.get("estimate"), parameters)}
    fit |= {kind: _formulas(given.get(kind, {}), kind, read) for kind in FORMULA_TABLES}
    if not fit["observed"]:
        raise error_at(("fit",), 'nothing is observed. Add [fit.observed], with a line such as cpue = "q*x".')
    columns = [time, *fit["totals"], *fit["observed"]]
    for name in {own for own in columns if columns.count(own) > 1}:
        raise error_at(("fit",), f"the column '{name}' is used twice. It is the time, or a total, or observed.")
    fit["bounds"] = _bounds(given.get("bounds", {}), fit["estimate"], read)
    if given.get("data") is not None:
        fit["data"] = tuple(_kept(own, columns) for own in sources_in(given["data"], ("fit", "data")))
    return fit


def sources_in(data: Any, key: tuple[str, ...]) -> list[Any]:
    sources = list(data) if isinstance(data, list | tuple) else [data]
    if not sources or not all(isinstance(own, str | os.PathLike) or is_table(own) for own in sources):
        raise error_at(
            key, f"expected a path, a DataFrame or a dict of columns, or a list of those; not {brief(data)}."
        )
    return sources


def _estimated(given: Any, parameters: Mapping[str, Any]) -> tuple[str, ...]:
    key, spelling = ("fit", "estimate"), {canonical(name): name for name in parameters}
    names = given.replace(",", " ").split() if isinstance(given, str) else given
    if not isinstance(names, list | tuple) or not names or not all(isinstance(own, str) for own in names):
        raise error_at(key, 'list the parameters to estimate, as in estimate = ["r", "K", "q"].')
    found: list[str] = []
    for own in names:
        if (name := spelling.get(canonical(own.strip()))) is None:
            hint = 'To estimate where a state begins, write initial = "x0", and add x0 to the parameters.'
            raise error_at(key, f"{brief(own)} is not a parameter. {suggest(own, parameters)} {hint}")
        if name in found:
            raise error_at(key, f"'{name}' is listed twice. Remove one.")
        found.append(name)
    return tuple(found)


def _formulas(given: Any, kind: str, read: Reader) -> dict[str, str]:
    if not isinstance(given, Mapping) or not all(isinstance(name, str) and name.strip() for name in given):
        raise error_at(("fit", kind), f'expected a table of column = "formula", but got {brief(given)}.')
    return {name: str(read(formula, ("fit", kind, name))) for name, formula in given.items()}


def _bounds(given: Any, estimated: tuple[str, ...], read: Reader) -> dict[str, tuple[float, float]]:
    if not isinstance(given, Mapping):
        raise error_at(("fit", "bounds"), f"expected a table of name = [low, high], but got {brief(given)}.")
    spelling, found = {canonical(name): name for name in estimated}, {}
    for name, pair in given.items():
        key = ("fit", "bounds", str(name))
        if canonical(str(name)) not in spelling:
            raise error_at(key, f"{brief(name)} is not estimated. {suggest(str(name), estimated)}")
        low, high = (read(own, key) for own in pair) if isinstance(pair, list | tuple) and len(pair) == 2 else ("", "")
        if isinstance(low, str) or isinstance(high, str) or not low < high:
            raise error_at(key, f"expected two numbers [low, high], the lower first, but got {brief(pair)}.")
        found[spelling[canonical(name)]] = (low, high)
    return found


def _kept(source: Any, columns: list[str]) -> str | dict[str, tuple[float | None, ...]]:
    """A table in memory is copied, since a problem never changes. A gap is None, which equals itself."""
    if not is_table(source):
        return str(os.fspath(source))
    kept = {}
    for name in columns[1:]:
        try:
            times, (values,) = columns_in_memory(source, columns[0], [name])
        except ModelError as error:
            if isinstance(error, MissingColumn) and error.name == name:  # another source may have it
                continue
            raise error_at(("fit", "data"), str(error)) from None
        kept[columns[0]] = tuple(times.tolist())
        kept[name] = tuple(None if math.isnan(own) else own for own in values.tolist())
    if not kept:
        raise error_at(("fit", "data"), f"a table has none of the columns {', '.join(columns[1:])}. Check the names.")
    return kept


def provisos(problem: Specification) -> list[str]:
    """On the model itself, for every result that rests on it."""
    guesses = ", ".join(problem.fit["estimate"]) if problem.fit else ""
    unfitted = f"This uses the first guesses of {guesses}, and not a fit to the data."
    return [*filter(None, [problem.caution]), *[unfitted] * bool(guesses)]
