"""The errors that harvestocp raises."""

import difflib
from collections.abc import Iterable
from typing import Any

_WRITTEN_OUT = 1e9  # a number of ten digits or more is easier to read with an exponent


class ModelError(ValueError):
    """The input is wrong. The message gives the cause, and what to try.

    Parameters
    ----------
    message : str
        The cause and the mend.
    key : tuple of str, optional
        The place in the model, such as ("states", "x", "rate"), where that is known. It is kept as an
        attribute.

    Examples
    --------
    >>> import harvestocp as ho
    >>> try:
    ...     ho.load("schaefer").replace(horizon=-1)
    ... except ho.ModelError as error:
    ...     print(error.key)
    ('objective', 'horizon')
    """

    def __init__(self, message: str, key: tuple[str, ...] = ()) -> None:
        super().__init__(message)
        self.key = key


class SolveError(RuntimeError):
    """There is no answer. The message gives the likeliest cause, and what to try.

    Parameters
    ----------
    message : str
        The cause and the mend.
    last_iterate : Solution, optional
        Where a sweep that did not converge had got to. It is kept as an attribute.
    history : list, optional
        The `objective` and the control's `change` after each of that sweep's passes. Likewise kept.

    Examples
    --------
    >>> import harvestocp as ho
    >>> try:
    ...     ho.solve_ocp(ho.load("schaefer"), ho.Sweep(update="textbook", max_passes=5))
    ... except ho.SolveError as error:
    ...     print(len(error.history), error.last_iterate.certificate.verified)
    5 False
    """

    def __init__(self, message: str, last_iterate: Any = None, history: Any = None) -> None:
        super().__init__(message)
        self.last_iterate = last_iterate
        self.history = history


class InfeasibleError(SolveError):
    """No policy was found that meets the constraints.

    That rests on a local search, so it is strong evidence and not a proof.

    Parameters
    ----------
    message : str
        It names the constraint.

    Examples
    --------
    >>> import harvestocp as ho
    >>> problem = ho.load("schaefer").replace(constraints={"final": ["x >= 90"]})
    >>> try:
    ...     ho.solve_ocp(problem)
    ... except ho.InfeasibleError as error:
    ...     print(str(error).split(".")[0])
    no policy meets 'x >= 90 at the end'
    """


class UnboundedError(SolveError):
    """The objective improves without end as a control, or the horizon, grows.

    Parameters
    ----------
    message : str
        It names what grows.

    Examples
    --------
    >>> import harvestocp as ho
    >>> try:
    ...     ho.solve_ocp(ho.load("schaefer").replace(horizon="free"))
    ... except ho.UnboundedError as error:
    ...     print(str(error).split(".")[0])
    a longer horizon is always better
    """


class AlreadyShown(SolveError):
    """A command found no answer, and has printed what it did find."""


class NotVerified(Exception):
    """The `verify` command has printed a certificate that fails."""


def error_at(key: tuple[str, ...], message: str) -> ModelError:
    return ModelError(f"{'.'.join(key)}: {message}", key)


def cause_of(error: Exception) -> str:
    """As a clause for a reader of results: without the place in the model, and without the mend."""
    message = str(error).removeprefix(f"{'.'.join(getattr(error, 'key', ()))}: ")
    return message.partition(". ")[0].removesuffix(".")


def brief(value: object) -> str:
    """A value as it should be quoted in a message."""
    if isinstance(value, int) and abs(value) > 10**60:
        return "a number of over 60 digits"
    text = repr(value)
    if "\n" in text:
        return f"a {type(value).__name__}"
    return text if len(text) <= 70 else text[:67] + "..."


def in_digits(value: float, digits: int = 6) -> str:
    """A number to so many significant digits, as every table and sentence writes it: 12500, and not 1.25e+04."""
    text = f"{value:.{digits}g}"
    return f"{float(text):.0f}" if "e+" in text and abs(float(text)) < _WRITTEN_OUT else text


def suggest(name: str, known: Iterable[str]) -> str:
    """The sentence that follows "unknown name": the nearest known name, or else the choices."""
    known = list(known)
    close = [other for other in known if other.lower() == name.lower()] or difflib.get_close_matches(name[:80], known)
    if close:
        return f"Did you mean '{close[0]}'?"
    if not known:
        return "There are none to choose from."
    return f"Choose from: {', '.join(known[:25])}{', ...' if len(known) > 25 else ''}."
