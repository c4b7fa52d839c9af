"""The highest point of a piecewise smooth function of one variable, for many such functions at once."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from harvestocp.numerics.arrays import Array

Function = Callable[[Array, Array | slice], Array]  # from arguments, and which functions their columns are for

_ROOT_STEPS, _ROOT = 40, 1e-13  # of the Illinois method; and the relative step at which it is done
_SPACING = 3e-4  # of the differences: their error is its square, and their rounding 1e-16 over that
_STENCIL = _SPACING * np.array([[-2.0], [-1.0], [1.0], [2.0]])
_SETTLED = 3e-4  # after a Newton step this short, the error is that of the differences
_LONGEST_STEP, _MOST_STEPS = 2.0, 30


def roots(function: Function, samples: Array, values: Array) -> list[Array]:
    """Each function's first root, and any other last one, among rising samples. Where it has none: the first sample."""
    changes, found = (values[1:] > 0) != (values[:-1] > 0), []
    first, last = changes.argmax(axis=0), len(changes) - 1 - changes[::-1].argmax(axis=0)
    for cells, wanted in ((first, changes.any(axis=0)), (last, changes.any(axis=0) & (last != first))):
        if (which := np.flatnonzero(wanted)).size:
            rows, root = cells[which], samples[0].copy()
            ends = [own[rows + side, which] for side in (0, 1) for own in (samples, values)]
            root[which] = _illinois(function, which, *ends)
            found.append(root)
    return found


def _illinois(function: Function, which: Array, a: Array, at_a: Array, b: Array, at_b: Array) -> Array:
    found, left = np.empty(len(a)), np.arange(len(a))
    for _ in range(_ROOT_STEPS):
        # From the nearer end, so that a root beside it is not lost in the rounding of the other.
        run = (b - a) / (at_b - at_a)
        found[left] = c = np.where(np.abs(at_a) < np.abs(at_b), a - at_a * run, b - at_b * run)
        at_c = function(c, which[left])
        if not (going := np.abs(at_c * run) > _ROOT * np.abs(c)).any():
            break
        crossed = (at_c > 0) != (at_b > 0)
        a, at_a = np.where(crossed, b, a)[going], np.where(crossed, at_b, at_a / 2)[going]
        b, at_b, left = c[going], at_c[going], left[going]
    return found


@dataclass(frozen=True)
class Interval:
    """Steps are taken in asinh((s - centre)/width): they are relative, unless they are that near to the centre."""

    low: float
    high: float
    centre: float
    width: float


def climbed(function: Function, interval: Interval, s: Array, height: Array) -> tuple[Array, Array]:
    """By Newton's method, with differences on each side apart, so that it can leave a kink or a limit, or stay."""
    s, height, radius = s.copy(), height.copy(), np.full(len(s), _LONGEST_STEP)
    left, which = np.arange(len(s)), slice(None)
    for count in range(_MOST_STEPS):
        among: Array | slice = left if count else which
        w, here = np.arcsinh((s[among] - interval.centre) / interval.width), height[among]
        beside = interval.centre + interval.width * np.sinh(w + _STENCIL)
        inside = np.minimum(np.maximum(beside, interval.low), interval.high)
        rises = np.where(inside == beside, function(inside, among) - here, np.nan)
        near, far = rises[1:3], rises[::3]
        slopes, bends = np.fmax(2 * near - far / 2, 0.0), 2 * near - far
        steps = np.fmin(_SPACING * slopes / np.maximum(bends, 0.0), radius[among]) * (slopes > 0)
        step = np.where(slopes[1] >= slopes[0], steps[1], -steps[0])
        trial = np.minimum(
            np.maximum(interval.centre + interval.width * np.sinh(w + step), interval.low), interval.high
        )
        better = ((reached := function(trial, among)) > here) & (step != 0)
        s[among], height[among] = np.where(better, trial, s[among]), np.where(better, reached, here)
        radius[among] = np.where(better, radius[among], np.abs(step) / 4)
        if not (left := left[np.abs(step) > _SETTLED]).size:
            break
    return s, height
