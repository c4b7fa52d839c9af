"""Families of simple policies. Each schedule has a row of controls for each step."""

import itertools
from collections.abc import Iterator

import numpy as np

from harvestocp.numerics.arrays import Array, runs_of
from harvestocp.pontryagin.scaled_model import ScaledModel

_SHARES = np.array([0.01, 0.03, 0.07, 0.13, 0.22, 0.35, 0.5, 0.7, 1.0])  # a wide range hides its useful part low down
REACH = 4.0  # of its scale: how far a control is tried where its limit is further, or missing
HOLDS = np.array([0.015, 0.04, 0.08, 0.15, 0.25, 0.4, 0.6, 0.8])  # of the span: how long a policy holds off at first
MOST_ALONE = 4  # controls that are each tried with all others at rest
_FINE_LEVELS = 101
_PUSHES = np.geomspace(0.01, 0.5, 24)  # of the span
_DECADES = 10.0 ** np.arange(1, 13)  # times that reach, where nothing nearer keeps the constraints
_PERIODS = 8  # of pulses, from about the model's time scale to half the span
_DUTIES = (0.07, 0.15, 0.3, 0.5)  # the share of its period that a pulse lasts
_FULL_SWING = 0.5  # of a control's scale: a smaller rise and fall is no pulse


def levels(model: ScaledModel) -> Array:
    """Rows of controls, rising from the lowest worth trying to the highest."""
    lower, upper = model.limits
    rest, reach = np.clip(0.0, lower, upper), REACH * model.scales.control
    rows = np.vstack(
        [
            np.where(np.isfinite(lower), lower, rest - reach),
            rest - _SHARES[::-2, None] * np.minimum(rest - lower, reach),
            rest,
            rest + _SHARES[:, None] * np.minimum(upper - rest, reach),
            np.where(np.isfinite(upper), upper, rest + reach),
        ]
    )
    return np.asarray(rows[[first for first, _ in runs_of(rows)]])


def extremes(rows: Array) -> Array:
    """All controls low, all high, and each one alone against the others."""
    alone = np.eye(rows.shape[1], dtype=bool)
    corners = np.vstack([rows[[0, -1]], np.where(alone, rows[0], rows[-1]), np.where(alone, rows[-1], rows[0])])
    return np.asarray(corners[np.sort(np.unique(corners, axis=0, return_index=True)[1])])


def held_then(times: Array, firsts: Array, thens: Array, holds: Array = HOLDS) -> Iterator[Array]:
    """Such as resting, and then fishing at a constant effort."""
    early = (times[:-1] - times[0] < holds[:, None] * np.ptp(times))[:, :, None]
    for hold, first, then in itertools.product(early, firsts, thens):
        yield np.where(hold, first, then)


def plain(model: ScaledModel, times: Array) -> Iterator[Array]:
    """Constants, a limit and then a constant, and regular pulses."""
    rows, elapsed = levels(model), (times[:-1] - times[0])[:, None]
    rest, alone = np.clip(0.0, *model.limits), np.eye(model.system.m, dtype=bool)[: MOST_ALONE * (model.system.m > 1)]
    for row in (*rows, *extremes(rows)[2:], *(np.where(own, level, rest) for own in alone for level in rows[1::2])):
        yield row + 0 * elapsed
    yield from held_then(times, rows[[0, -1]], rows[::-1][::2])
    shortest = max(1.5 / model.scales.rate, 4 * np.diff(times).max())
    for length in np.geomspace(shortest, np.ptp(times) / 2, _PERIODS) if shortest < np.ptp(times) / 2 else ():
        for duty in _DUTIES:
            yield np.where(elapsed % length < duty * length, rows[-1], rows[0])


def thorough(model: ScaledModel, times: Array) -> Iterator[Array]:
    """If no plain policy is feasible: constants in small steps, and ever larger ones where a limit is missing."""
    rows = levels(model)
    constants = list(np.linspace(rows[0], rows[-1], _FINE_LEVELS))
    for limits, usual in zip(model.limits, rows[[0, -1]]):
        if np.isinf(limits).any():
            others = rows[[0, len(rows) // 2, -1]]
            constants += [np.where(np.isinf(limits), factor * usual, own) for factor in _DECADES for own in others]
    yield from (np.tile(own, (len(times) - 1, 1)) for own in constants)
    # A short, hard push, as to get over a threshold on a budget.
    yield from held_then(times, rows[len(rows) // 2 :], np.clip(0.0, *model.limits)[None], _PUSHES)


def pulses_in(control: Array, scale: float) -> list[tuple[int, int]]:
    """The first step, and the one past the last, of each stretch on which a control is in the top half of its swing."""
    high = control > (control.min() + control.max()) / 2
    return [(first, last) for first, last in runs_of(high) if high[first] and np.ptp(control) > _FULL_SWING * scale]


def variations(model: ScaledModel, times: Array, policy: Array) -> Iterator[Array]:
    """The policy with one control changed: a pulse dropped or added, or held at a limit and then constant."""
    rows = levels(model)
    for index, (control, scale) in enumerate(zip(policy.T, model.scales.control)):
        changed = []
        pulses = pulses_in(control, scale)
        for (first, last), (following, _) in itertools.pairwise(pulses):
            middle, half = (last + following) // 2, (last - first + 1) // 2
            for part, value in (
                (slice(first, last), control.min()),
                (slice(max(middle - half, 0), middle + half), control.max()),
            ):
                changed.append(control.copy())
                changed[-1][part] = value
        if model.system.m > 1:  # a single control has had these among the plain policies
            own = rows[:, [index]]
            changed += [schedule[:, 0] for schedule in held_then(times, own[[0, -1]], own[::-1][::3], HOLDS[::2])]
        for schedule in changed:
            yield np.where(np.arange(model.system.m) == index, schedule[:, None], policy)
