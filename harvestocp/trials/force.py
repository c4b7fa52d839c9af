"""How hard to try a control that has no limit.

Its scale is what some policy uses of it. Where a little restocking is wasted, and a lot pays, that is next to none.
"""

import dataclasses
import itertools
from collections.abc import Iterator

import numpy as np

from harvestocp.numerics.arrays import Array
from harvestocp.numerics.clock import Clock
from harvestocp.numerics.piecewise import split
from harvestocp.pontryagin.scaled_model import ScaledModel
from harvestocp.simulation.batch import run_all
from harvestocp.trials import schedules

_LADDER = 2.0 ** np.arange(-4, 20, 0.5)  # times its scale; in wider steps a square cost would hide what a step gains
_PUSHES = np.array([0.02, 0.06, 0.2])  # of the span
_UPKEEP = 0.3  # of a push: what goes on after it, as a stock may not keep itself up
_NOTICEABLE = 1e-3  # of the value: a smaller gain may be the steps' error
_FINER = 3  # steps for each, to see whether a gain is real: coarse ones overrate a catch that empties the sea at once
_CONFIRMED = 0.3  # of a real gain: the most by which those change what is earned
_HEADROOM = 2.0  # times the level that pays again: as far as trials then go


def force_that_pays(
    model: ScaledModel, times: Array, start: Array, reaches_end: bool, clock: Clock, most: int
) -> Array:
    """For each control, a level at which pushing harder pays again after it had ceased to; 0 where there is none.

    Ladders beyond the first are left out where they would make over `most` runs.
    """

    def merits(steps: Array, u: Array) -> Array:
        return run_all(model, steps, start, u, reaches_end, clock).merits

    force = np.zeros(model.system.m)
    for way in _ways(model):
        ladders = list(itertools.islice(_ladders(model, times, way), max(1, most // len(_LADDER))))
        u = np.concatenate(ladders, axis=1)
        earned = merits(times, u).reshape(len(ladders), -1)
        runs, gains = _second_peaks(earned, _NOTICEABLE * model.scales.value)
        if len(runs):
            closer = merits(split(times, np.full(len(times) - 1, _FINER)), u[:, runs].repeat(_FINER, axis=0))
            if (real := np.abs(closer - earned.ravel()[runs]) < _CONFIRMED * gains).any():
                best = runs[real][closer[real].argmax()]
                force = np.maximum(force, np.abs(way) * _LADDER[best % len(_LADDER)])
    return force


def reaching(model: ScaledModel, force: Array) -> ScaledModel:
    """With scales at which the trials' levels take in that force."""
    control = np.maximum(model.scales.control, force * _HEADROOM / schedules.REACH)
    return ScaledModel.of(model, dataclasses.replace(model.scales, control=control)) if force.any() else model


def _ways(model: ScaledModel) -> Iterator[Array]:
    """Up and down, by their scales, for the controls that can go on without end: together, and a few each alone."""
    for side, limits in zip((-1, 1), model.limits):
        if (free := np.isinf(limits)).any():
            alone = np.eye(len(free), dtype=bool)[free][: schedules.MOST_ALONE * (free.sum() > 1)]
            yield from (side * model.scales.control * own for own in (free, *alone))


def _ladders(model: ScaledModel, times: Array, way: Array) -> Iterator[Array]:
    """Ever harder, by step, level and control: for good, or as a push. The other controls may set in after it."""
    rest, rows = np.clip(0.0, *model.limits), schedules.levels(model)
    pushed = _LADDER[:, None] * way
    others = [0.0] if way.all() else [0.0, (rows[len(rows) // 2] - rest) * (way == 0)]
    early = (times[:-1] - times[0] < _PUSHES[:, None] * np.ptp(times))[:, :, None, None]
    for other in others:
        yield np.tile(rest + pushed + other, (len(times) - 1, 1, 1))
        for push, upkeep in itertools.product(early, (0.0, _UPKEEP)):
            yield rest + np.where(push, pushed, upkeep * pushed + other)


def _second_peaks(earned: Array, least: float) -> tuple[Array, Array]:
    """The peaks that follow a fall in their row: their places among all the runs, and their gains on the trough."""
    beside = np.pad(earned, ((0, 0), (1, 1)), constant_values=-np.inf)
    with np.errstate(invalid="ignore"):
        fallen = np.isfinite(earned) & (earned < np.maximum.accumulate(earned, axis=1))
        gains = earned - np.minimum.accumulate(np.where(fallen, earned, np.inf), axis=1)
    places = np.flatnonzero((gains > least) & (earned >= np.maximum(beside[:, :-2], beside[:, 2:])))
    return places, gains.ravel()[places]
