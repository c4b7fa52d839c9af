"""The constructor's arguments, checked for type and brought to one form: floats, formula strings and frozen tables."""

import dataclasses
import functools
import math
import re
from collections.abc import Collection, Mapping
from decimal import Decimal
from numbers import Real
from typing import Any, NoReturn

import numpy as np

from harvestocp.errors import ModelError, brief, error_at, suggest
from harvestocp.model import limits
from harvestocp.model.equations import Key
from harvestocp.model.fit_table import validated_fit
from harvestocp.model.formulas.parser import canonical, is_name, plain
from harvestocp.model.series import validated_series
from harvestocp.model.specification import CONSTRAINT_KINDS, Choice, Control, Series, State
from harvestocp.numerics.forks import importing

_INFINITY = re.compile(r"([-+]?) ?(inf|infinite|infinity|∞)", re.IGNORECASE)
_NUMBER = re.compile(r"[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]{1,2})?|nan", re.IGNORECASE)
_MOST = {
    "parameters": limits.NAMED_VALUES,
    "definitions": limits.NAMED_VALUES,
    "states": limits.STATES,
    "controls": limits.CONTROLS,
    "series": limits.SERIES,
    "choices": limits.CHOICES,
}
_LATEST_START = 1e9  # beyond this a double cannot hold the times of a plan to seven places


class FrozenDict(dict[str, Any]):
    def _refuse(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise TypeError("a problem cannot be changed. Make a new one with replace() or with_parameters().")

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(frozenset(self.items()))

    def __reduce__(self) -> tuple[Any, ...]:
        return FrozenDict, (dict(self),)


def validated_fields(given: dict[str, Any]) -> dict[str, Any]:
    known = [*_declared_names(given), "t", "pi", "horizon"]
    fields: dict[str, Any] = {key: _text(given[key], (key,)) for key in ("title", "source", "caution")}
    fields["parameters"] = FrozenDict(validated_parameters(given["parameters"], known))
    fields["definitions"] = FrozenDict(
        {name: _expression(value, ("definitions", name), known) for name, value in given["definitions"].items()}
    )
    for table, kind in (("states", State), ("controls", Control), ("choices", Choice)):
        fields[table] = FrozenDict(
            {name: _record(item, kind, (table, name), known) for name, item in given[table].items()}
        )
    fields["series"] = FrozenDict({name: _series(item, ("series", name)) for name, item in given["series"].items()})
    if not given["states"]:
        raise error_at(("states",), "there are none. Add at least one, as [states.NAME] or State(...).")
    free = isinstance(horizon := given["horizon"], list | tuple) or plain(str(horizon)).lower() == "free"
    if not (given["controls"] or given["choices"] or free):
        raise error_at(
            ("controls",),
            "there are none. Add at least one, as [controls.NAME] or Control(...); or a choice, or a free horizon.",
        )
    if given["maximize"] is None and given["minimize"] is None and given["terminal"] is not None:
        given = given | {"maximize": 0.0}
    if (given["maximize"] is None) == (given["minimize"] is None):
        raise error_at(("objective",), "give exactly one of maximize and minimize: the payoff per unit time.")
    fields["start"] = _start(given["start"])
    for key in ("maximize", "minimize", "discount", "terminal", "harvest"):
        fields[key] = None if given[key] is None else _expression(given[key], ("objective", key), known)
    fields["discount"] = fields["discount"] or 0.0
    fields["horizon"] = _horizon(given["horizon"], known)
    fields["constraints"] = _constraints(given["constraints"], known)
    fields["fit"] = None
    if given["fit"] is not None:
        read = functools.partial(_expression, known=known, infinite=True)
        fields["fit"] = _frozen(validated_fit(given["fit"], fields["parameters"], read))
    return fields


def _frozen(value: Any) -> Any:
    if isinstance(value, dict):
        return FrozenDict({key: _frozen(own) for key, own in value.items()})
    return tuple(map(_frozen, value)) if isinstance(value, tuple) else value


def validated_parameters(parameters: Mapping[str, Any], known: Collection[str]) -> dict[str, float | str]:
    return {name: _expression(value, ("parameters", name), known) for name, value in parameters.items()}


def _declared_names(given: dict[str, Any]) -> list[str]:
    tables: dict[str, str] = {}
    for table, most in _MOST.items():
        if not isinstance(given[table], Mapping):
            raise error_at((table,), f"expected a table of names, but got {brief(given[table])}.")
        if len(given[table]) > most:
            raise error_at(
                (table,), f"there are {len(given[table]):,}, and the limit is {most:,}. Group some together."
            )
        for name in given[table]:
            if not isinstance(name, str) or name != name.strip() or not is_name(name):
                raise error_at((table,), f"{brief(name)} cannot be a name. Use letters, digits and _, letter first.")
            if canonical(name) == "t":
                raise error_at((table, name), "'t' is the time. Choose another name.")
            if canonical(name) in tables:
                raise error_at(
                    (table, name), f"'{name}' is defined twice: also in {tables[canonical(name)]}. Rename one."
                )
            tables[canonical(name)] = table
    return list(tables)


def _text(value: Any, key: Key) -> str:
    if not isinstance(value, str):
        raise error_at(key, f"expected text in quotes, but got {brief(value)}.")
    return value


def _expression(value: Any, key: Key, known: Collection[str], infinite: bool = False) -> float | str:
    if callable(value):
        with importing():
            from harvestocp.model.formulas.tracing import trace  # loads CasADi

        try:
            value = trace(value, known)
        except ModelError as error:
            raise error_at(key, str(error)) from error.__cause__
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, str):
        text = plain(value)
        if text in known or not (_NUMBER.fullmatch(text) or (endless := _INFINITY.fullmatch(text))):
            return value.strip()
        value = float(text if _NUMBER.fullmatch(text) else f"{endless[1] if endless else ''}inf")
    if isinstance(value, bool | np.timedelta64) or not isinstance(value, Real | Decimal):
        raise error_at(key, f"expected a number or a formula, but got {brief(value)}.")
    try:
        number = float(value)
    except OverflowError:
        raise error_at(key, "this number is too large. The largest is about 1e308.") from None
    if math.isnan(number):
        raise error_at(key, "the value is NaN (not a number). Give a number.")
    if math.isinf(number) and not infinite:
        raise error_at(key, f"the value is {number}. Give a finite number.")
    return number


def _start(value: Any) -> float:
    key = ("objective", "start")
    if hasattr(value, "year") or isinstance(start := _expression(0.0 if value is None else value, key, ()), str):
        raise error_at(key, f"expected a number, such as 2025, but got {brief(value)}.")
    if abs(start) > _LATEST_START:
        raise error_at(key, f"it is over the limit of {_LATEST_START:,.0f}. Count time in a larger unit.")
    return start


def _made(item: Any, kind: type, key: Key) -> Any:
    """A dict with the keys of a model file will do too."""
    if not isinstance(item, Mapping):
        return item
    known = [own.name for own in dataclasses.fields(kind)]
    for name in item.keys() - set(known):
        raise error_at((*key, str(name)[:80]), f"unknown key {brief(name)}. {suggest(str(name), known)}")
    return kind(**item)


def _series(item: Any, key: Key) -> Series:
    series = validated_series(_made(item, Series, key), key)
    for name in ("description", "unit"):
        _text(getattr(series, name), (*key, name))
    return series


def _record(item: Any, kind: type, key: Key, known: Collection[str]) -> Any:
    item = _made(item, kind, key) if kind is Choice else item
    if not isinstance(item, State | Control | Choice) or not isinstance(item, kind):
        raise error_at(key, f"expected a {kind.__name__}(...), but got {brief(item)}.")
    _require_parts(item, key)
    changes: dict[str, Any] = {}
    for name, value in vars(item).items():
        if name in ("description", "unit"):
            changes[name] = _text(value, (*key, name))
        elif name == "periodic":
            if not isinstance(value, bool | np.bool_):
                raise error_at((*key, name), f"expected true or false, without quotes, but got {brief(value)}.")
            changes[name] = bool(value)
        elif name == "levels" and value is not None:
            changes[name] = _levels(value, (*key, name), known)
        elif value is not None:
            is_limit = name.endswith(("min", "max"))
            changes[name] = _expression(value, (*key, name), known, infinite=is_limit)
            if changes[name] in (math.inf, -math.inf):
                if (changes[name] == math.inf) != name.endswith("max"):
                    raise error_at((*key, name), f"no value can meet a limit of {changes[name]}. Change its sign.")
                changes[name] = changes[name] if kind is Choice else None
    return dataclasses.replace(item, **changes)


def _require_parts(item: State | Control | Choice, key: Key) -> None:
    if isinstance(item, State):
        if item.rate is None:
            raise error_at(key, f'the rate is missing. Add rate = "...", the formula for d{key[1]}/dt.')
        if item.initial is None:
            what = "a first guess at" if item.periodic is True else "the value of"
            raise error_at(key, f"the start is missing. Add initial = ..., {what} {key[1]} when the plan begins.")
    elif isinstance(item, Choice):
        if item.min is None or item.max is None:
            raise error_at(key, "a choice needs a min and a max. Give the range in which to look for it.")
    elif item.max_change is not None and item.step is None:
        raise error_at(
            (*key, "max_change"), "it limits the change from one period to the next. Add step = ..., their length."
        )
    elif item.min_duration is not None and item.levels is None:
        raise error_at(
            (*key, "min_duration"),
            "it is the least time at one level. Add levels = [0, 1]; or for a value of any size, use step.",
        )


def _levels(value: Any, key: Key, known: Collection[str]) -> tuple[float | str, ...]:
    if not isinstance(value, list | tuple | range | np.ndarray) or getattr(value, "ndim", 1) != 1:
        raise error_at(key, f"expected a list such as [0, 1], but got {brief(value)}.")
    if len(value) > limits.LEVELS:
        raise error_at(key, f"there are {len(value):,}, and the limit is {limits.LEVELS}. Use min and max instead.")
    levels = tuple(dict.fromkeys(_expression(own, key, known) for own in value))
    if len(levels) < 2:
        raise error_at(key, "give two different levels at least, such as [0, 1].")
    return levels


def _horizon(value: Any, known: Collection[str]) -> float | str | tuple[float | str, ...]:
    key = ("objective", "horizon")
    forms = 'Give a number, inf, "free" or [shortest, longest].'
    if value is None:
        raise error_at(key, f"the horizon is missing. {forms}")
    if isinstance(value, str) and plain(value).lower() == "free":
        return "free"
    if isinstance(value, list | tuple):
        if len(value) != 2:
            raise error_at(key, f"got a list of {len(value)}. {forms}")
        return tuple(_expression(end, key, known, infinite=True) for end in value)
    return _expression(value, key, known, infinite=True)


def _constraints(tables: Any, known: Collection[str]) -> FrozenDict:
    if not isinstance(tables, Mapping):
        raise error_at(("constraints",), f"expected a table such as {{'path': ['x >= 1']}}, but got {brief(tables)}.")
    result = {}
    for kind, entries in tables.items():
        key = ("constraints", str(kind))
        if kind not in CONSTRAINT_KINDS:
            raise error_at(key, f"unknown kind of constraint. {suggest(str(kind), CONSTRAINT_KINDS)}")
        entries = entries if isinstance(entries, list | tuple) else [entries]
        if len(entries) > limits.CONSTRAINTS:
            raise error_at(key, f"there are {len(entries):,}, and the limit is {limits.CONSTRAINTS:,}.")
        if entries:
            result[kind] = tuple(str(_expression(entry, key, known)) for entry in entries)
    return FrozenDict(result)
