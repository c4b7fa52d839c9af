"""The errors that harvestocp raises."""

import difflib
from collections.abc import Iterable
from typing import Any


class ModelError(ValueError):
    """The input is wrong. `key` is the place in the model, such as ("states", "x", "rate"), where that is known."""

    def __init__(self, message: str, key: tuple[str, ...] = ()) -> None:
        super().__init__(message)
        self.key = key


class SolveError(RuntimeError):
    """There is no answer. A sweep that did not converge attaches its `last_iterate` and `history`."""

    def __init__(self, message: str, last_iterate: Any = None, history: Any = None) -> None:
        super().__init__(message)
        self.last_iterate = last_iterate
        self.history = history


class InfeasibleError(SolveError):
    """No policy was found that meets the constraints."""


class UnboundedError(SolveError):
    """The objective improves without end as a control, or the horizon, grows."""


class AlreadyShown(SolveError):
    """A command found no answer, and has printed what it did find."""


def error_at(key: tuple[str, ...], message: str) -> ModelError:
    return ModelError(f"{'.'.join(key)}: {message}", key)


def brief(value: object) -> str:
    """A value as it should be quoted in a message."""
    if isinstance(value, int) and abs(value) > 10**60:
        return "a number of over 60 digits"
    text = repr(value)
    if "\n" in text:
        return f"a {type(value).__name__}"
    return text if len(text) <= 70 else text[:67] + "..."


def suggest(name: str, known: Iterable[str]) -> str:
    """The sentence that follows "unknown name": the nearest known name, or else the choices."""
    known = list(known)
    close = [other for other in known if other.lower() == name.lower()] or difflib.get_close_matches(name[:80], known)
    if close:
        return f"Did you mean '{close[0]}'?"
    if not known:
        return "There are none to choose from."
    return f"Choose from: {', '.join(known[:25])}{', ...' if len(known) > 25 else ''}."
