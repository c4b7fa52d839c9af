"""The level at which a control spends most of an arc, which its range alone would hide."""

import math
from typing import NamedTuple

import numpy as np

from harvestocp.numerics.arrays import Array, weighted_quantile

_NEAR = 0.02  # of the level: about what can be seen in a figure
_NARROWER = 0.05  # of the range: the band is never wider, or a gentle ramp would pass for a rest
_AT_ZERO = 1e-5  # of the range: a lower level is zero, of which no share can be taken, and this is its band
_CONSTANT = 1e-3  # of its size: a range that is narrower gives the level by itself


class Turnpike(NamedTuple):
    level: float
    start: float  # of the longest unbroken stay near it
    end: float


def turnpike_of(times: Array, values: Array, endless: bool) -> Turnpike | None:
    """Of samples in the order of time. An endless arc stays for ever where these end."""
    if (spread := float(np.ptp(values))) <= _CONSTANT * np.abs(values).max() or len(times) < 2:
        return None
    weights = np.gradient(times)
    level = float(values[-1]) if endless else weighted_quantile(values, weights)
    if abs(level) < _AT_ZERO * spread:
        level = 0.0
    near = np.abs(values - level) <= (min(_NEAR * abs(level), _NARROWER * spread) or _AT_ZERO * spread)
    firsts, stops = np.flatnonzero(np.diff(near, prepend=False, append=False)).reshape(-1, 2).T
    if endless:
        return Turnpike(level, float(times[firsts[-1]]), math.inf)
    if weights[near].sum() <= weights.sum() / 2:
        return None
    longest = (times[stops - 1] - times[firsts]).argmax()
    return Turnpike(level, float(times[firsts[longest]]), float(times[stops[longest] - 1]))
