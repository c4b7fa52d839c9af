"""Numbered names, such as u1 to u30, which stand for one quantity in several cells or classes."""

import re
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import TypeVar

FEW = 5  # states or controls: so many are shown one by one, and more together
_LAST_NUMBER = re.compile(r"[0-9]+(?=[^0-9]*$)")

Key = TypeVar("Key", bound=Hashable)


def stem_of(name: str) -> str:
    """What the names of one family share."""
    return re.sub("[0-9]+", "#", name)


def grouped(names: Iterable[str], key: Callable[[str], Key]) -> dict[Key, list[str]]:
    groups: dict[Key, list[str]] = {}
    for name in names:
        groups.setdefault(key(name), []).append(name)
    return groups


def in_short(names: Sequence[str]) -> str:
    """Every name, with three or more in a row as "E1 to E7"."""
    return ", ".join(_items(names))


def in_words(names: Iterable[str]) -> str:
    """The same, as "a, b and c"."""
    *first, last = _items(names)
    return f"{', '.join(first)} and {last}" if first else last


def subject(names: Sequence[str], singular: str, plural: str) -> str:
    """The names, and the verb that agrees with them."""
    return f"{in_words(names)} {singular if len(names) == 1 else plural}"


def _items(names: Iterable[str]) -> list[str]:
    runs: list[list[str]] = []
    for name in (name for family in grouped(names, stem_of).values() for name in family):
        if runs and name == _next_after(runs[-1][-1]):
            runs[-1].append(name)
        else:
            runs.append([name])
    return [item for run in runs for item in ([f"{run[0]} to {run[-1]}"] if len(run) > 2 else run)]


def _next_after(name: str) -> str:
    return _LAST_NUMBER.sub(lambda number: str(int(number[0]) + 1).zfill(len(number[0])), name)
