"""The members of a feedback rule, which is all that simulation, text, plots and files need of it."""

import functools
import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from harvestocp.errors import ModelError, brief, in_digits, suggest
from harvestocp.model.formulas.parser import canonical
from harvestocp.model.problem import Problem, equations_of, numbers_of
from harvestocp.numerics.arrays import Array
from harvestocp.results.coordinates import from_grid, to_grid
from harvestocp.results.curves import Named
from harvestocp.results.surface import Surface

_LEEWAY = 1e-9  # of a range: a number computed by the user may be off by rounding
_SINGLE_PRECISION = 1e-6  # in which errors are kept
UNKEPT = 1e30  # the error at a node from which the constraints cannot be kept; finite, so that it can be interpolated
_INFEASIBLE = 1e20  # an error that has some of that in it


@dataclass(frozen=True)
class Threshold:
    """A level of the single state at which a rule's controls jump.

    Attributes
    ----------
    value : float
        The level.
    kind : {"switch", "skiba"}
        It is "skiba" where the rule leads away on both sides, so that the long run changes.
    error : float
        An estimate of how far off the level may be.
    below, above : dict of str to float
        The controls on either side.
    holding : dict of str to float, or None
        The controls that keep the state at this level, if the rule does so.
    chatters : bool
        Whether it keeps the state here by switching between both sides' controls ever faster, as no steady ones earn
        as much. Short pulses come close.

    Examples
    --------
    >>> import harvestocp as ho
    >>> (threshold,) = ho.feedback(ho.load("noisy_schaefer")).thresholds
    >>> round(threshold.value, 2), threshold.kind, threshold.above
    (49.77, 'switch', {'E': 1.0})
    """

    value: float
    kind: Literal["switch", "skiba"]
    error: float
    below: Mapping[str, float]
    above: Mapping[str, float]
    holding: Mapping[str, float] | None = None
    chatters: bool = False


@dataclass(frozen=True, eq=False)
class Tables:
    """The axes are the time since the start, if that matters, and each state in the coordinate of its knee.

    After `lead` all repeats with the `period`, or stays as it is. `limits` has the states' floors and ceilings.
    """

    values: Surface
    controls: Surface
    errors: Surface
    knees: Array
    limits: Array
    lead: float
    period: float
    covered: float
    least: float  # an error is relative to the value, or to this if that is more

    @property
    def timed(self) -> bool:
        return len(self.values.axes) > len(self.knees)

    def coordinates(self, elapsed: Any, x: Sequence[Array] | Array) -> list[Array]:
        z = [to_grid(own, knee) for own, knee in zip(x, self.knees)]
        if self.period:
            hair = _LEEWAY * self.period
            elapsed = np.where(
                elapsed > self.lead, self.lead + (elapsed - self.lead + hair) % self.period - hair, elapsed
            )
        return [elapsed, *z] if self.timed else z

    @functools.cached_property
    def reach(self) -> Array:
        """The lowest and highest of each state on the grid."""
        return np.array(
            [from_grid(axis[[0, -1]], knee) for axis, knee in zip(self.values.axes[self.timed :], self.knees)]
        ).T


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RuleData:
    """`Rule` documents the members, and adds the methods."""

    problem: Problem
    error: float
    domain: Mapping[str, tuple[float, float]]
    thresholds: list[Threshold]
    tipping_points: list[float]
    resting_points: list[float]
    evidence: str
    notes: tuple[str, ...]
    _tables: Tables

    @property
    def controls(self) -> Mapping[str, "ControlFunction"]:
        return Named({name: ControlFunction(self, name) for name in self.problem.controls})

    @property
    def objective(self) -> float:
        return float(self._at(0.0, numbers_of(self.problem).initial[:, None])[0][0])

    def _at(self, elapsed: Any, x: Array) -> tuple[Array, Array]:
        """The value in the user's sense, or NaN; and its relative error. `x` has a row for each state."""
        tables = self._tables
        points = np.broadcast_arrays(*tables.coordinates(elapsed, x))
        values, errors = equations_of(self.problem).sense * tables.values(*points) + 0.0, tables.errors.linear(*points)
        low, high = _eased(tables.reach)
        known = (errors < _INFEASIBLE) & ((x >= low) & (x <= high)).all(axis=0)
        return np.where(known, values, np.nan), errors

    def _controls_at(self, elapsed: Any, x: Array) -> Array:
        numbers, points = numbers_of(self.problem), np.broadcast_arrays(*self._tables.coordinates(elapsed, x))
        return np.asarray(np.clip(self._tables.controls(*points), numbers.lower[:, None], numbers.upper[:, None]))

    def _asked(self, t: Any, states: Mapping[str, Any], control: int | None) -> Any:
        """The value or a control, for a user, who is told where the rule's error does not hold."""
        names, given = list(self.problem.states), {canonical(name): own for name, own in states.items()}
        for name in states:
            if canonical(name) not in map(canonical, names):
                raise ModelError(f"'{name}' is not a state. {suggest(name, names)}")
        if missing := [name for name in names if canonical(name) not in given]:
            raise ModelError(
                f"the rule needs every state, as in ({', '.join(f'{own}=...' for own in names)}); '{missing[0]}' is "
                "missing."
            )
        arrays = [
            _numbers("t", self.problem.start if t is None else t),
            *(_numbers(own, given[canonical(own)]) for own in names),
        ]
        try:
            dates, *columns = np.broadcast_arrays(*arrays)
        except ValueError:
            raise ModelError(
                f"arrays of the shapes {[own.shape for own in arrays if own.ndim]} do not fit together."
            ) from None
        elapsed, x = self._elapsed(dates.ravel()), np.reshape(columns, (len(names), -1))
        for name, own, low, high in zip(names, x, *_eased(self._tables.limits)[:, :, 0]):
            if (outside := (own < low) | (own > high)).any():
                side = f"below {low:.7g}" if own[outside][0] < low else f"above {high:.7g}"
                raise ModelError(
                    f"{name} = {in_digits(own[outside][0])} is outside the model, in which it is never {side}."
                )
        values, errors = self._at(elapsed, x)
        if doubt := self._doubt(elapsed, x, values, errors):
            warnings.warn(doubt, stacklevel=3)
        found = values if control is None else self._controls_at(elapsed, x)[control]
        return found.reshape(dates.shape) if dates.ndim else float(found[0])

    def _elapsed(self, dates: Array) -> Array:
        start, length = self.problem.start, numbers_of(self.problem).longest
        hair = _LEEWAY * (abs(start) + self._tables.lead)
        if self._tables.timed and (outside := (dates < start - hair) | (dates > start + length + hair)).any():
            raise ModelError(
                f"t = {dates[outside][0]:.10g} is outside the horizon, which runs from {start:.10g} to "
                f"{start + length:.10g}."
            )
        return dates - start

    def _doubt(self, elapsed: Array, x: Array, values: Array, errors: Array) -> str | None:
        def where(which: Array) -> str:
            place = [f"{name} = {in_digits(own)}" for name, own in zip(self.domain, x[:, which.argmax()])]
            place += [f"t = {self.problem.start + elapsed[which.argmax()]:.8g}"] * self._tables.timed
            return f"At {', '.join(place)}" + f" and {which.sum() - 1} more" * bool(which.sum() > 1)

        low, high = _eased(np.array(list(self.domain.values())).T)
        if (outside := ((x < low) | (x > high)).any(axis=0)).any():
            ranges = " and ".join(
                f"{name} from {in_digits(own[0], 4)} to {in_digits(own[1], 4)}" for name, own in self.domain.items()
            )
            beyond = " So far out the value is NaN, and the controls keep their last value." * bool(
                np.isnan(values[outside]).any()
            )
            return (
                f"{where(outside)} the rule extrapolates: it covers {ranges}.{beyond} To cover more, start the model "
                "there."
            )
        if (late := elapsed > self._tables.covered * (1 + _LEEWAY)).any() and self._tables.timed:
            return (
                f"{where(late)} the rule extrapolates: it holds until t = "
                f"{self.problem.start + self._tables.covered:.6g}."
            )
        if (infeasible := np.isnan(values)).any():
            return f"{where(infeasible)} no policy is known that keeps the constraints, so the value is NaN."
        if (unsure := errors > self.error * (1 + _SINGLE_PRECISION)).any():
            return (
                f"{where(unsure)} the value is less sure than elsewhere: its relative error may be {errors.max():.0e}."
            )
        return None


@dataclass(frozen=True, eq=False, repr=False)
class ControlFunction:
    """One control of a rule. Call it as the rule's `value` is called."""

    _rule: RuleData
    _name: str

    def __call__(self, /, *unnamed: Any, t: Any = None, **states: Any) -> Any:
        return self._rule._asked(
            t, named(self._rule, unnamed, states), list(self._rule.problem.controls).index(self._name)
        )

    def __repr__(self) -> str:
        return f"<function of {', '.join([*self._rule.problem.states, *['t'] * self._rule._tables.timed])}>"


def named(rule: RuleData, unnamed: Sequence[Any], states: Mapping[str, Any]) -> Mapping[str, Any]:
    if unnamed:
        raise ModelError(f"give the states by name, as in ({', '.join(f'{own}=...' for own in rule.problem.states)}).")
    return states


def _numbers(name: str, given: Any) -> Array:
    try:
        found = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        found = np.array(math.nan)
    if isinstance(given, str) or not np.isfinite(found).all():
        raise ModelError(f"{name} must be a finite number, or an array of them; not {brief(given)}.")
    return found


def _eased(ends: Array) -> Array:
    """Lowest and highest, as columns, with room for rounding."""
    return np.asarray((ends + np.array([[-1], [1]]) * _LEEWAY * np.abs(ends))[:, :, None])
