"""LSODA, watched so that a failure is raised before LSODA itself reports it."""

import contextlib
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from harvestocp.numerics.arrays import Array
from harvestocp.numerics.forks import importing

Slope = Callable[[Array, float], Array]

_MOST_REJECTIONS = 8  # of one step; LSODA itself gives up at 10
_LOST_IN_ROUNDING = 1e-15  # a step below this share of the time is a few bits long
_SHORTEST_STEP = 1e-60  # of the span: LSODA multiplies steps together, and they must not underflow
_BRIEF, _BRIEF_STEP = 1e-6, 1e-13  # of the time: a span and a step that LSODA's own allowance for rounding upsets


class Stalled(Exception):
    """The integration gets no further than the time `reached`. A slope may raise this too, to give up."""

    def __init__(self, reached: float = math.nan) -> None:
        self.reached = reached


class Stuck(Stalled):
    """The slope is finite, but the steps are too many or keep being rejected."""


class _Watched:
    """A slope that follows LSODA's steps by the times that it is asked for, and stops it before it fails.

    Left to fail by itself, LSODA warns, and before SciPy 1.17 its Fortran writes to the standard output.
    """

    def __init__(self, slope: Slope, times: Array, origin: float, most_steps: int) -> None:
        self.slope, self.origin, self.most_steps = slope, origin, most_steps
        self.shortest = _SHORTEST_STEP * abs(times[-1] - times[0])
        self.accepted = self.latest = float(times[0])
        self.steps = self.rejections = self.restarts = 0

    @property
    def stuck(self) -> bool:
        return self.steps > self.most_steps or self.rejections > _MOST_REJECTIONS

    def __call__(self, y: Array, t: float) -> Array:
        if t == self.accepted:
            # It starts with one call here, and restarts with one. A second in a row is a step of no length.
            self.restarts += 1
            if self.restarts > 1:
                raise Stalled
        elif t != self.latest:
            if t > self.latest:
                self.accepted, self.rejections = self.latest, 0
            else:
                self.rejections += 1
            self.latest, self.steps, self.restarts = t, self.steps + 1, 0
            vanishing = not abs(t - self.accepted) > _LOST_IN_ROUNDING * abs(t) + self.shortest
            if vanishing or self.stuck:
                raise Stalled
        return finite(self.slope(y, self.origin + t))


def finite(values: Array) -> Array:
    if not math.isfinite(sum(values.ravel().tolist())):  # for a few values, several times faster than NumPy's
        raise Stalled
    return values


def lsoda(
    slope: Slope, start: Array, times: Array, rtol: Any, atol: Any, most_steps: int, longest_step: float
) -> Array:
    with importing():
        from scipy.integrate import ODEintWarning, odeint

    begin, span = float(times[0]), abs(times[-1] - times[0])
    if times[-1] < begin:  # LSODA's allowance for rounding has the wrong sign backward, and it then refuses a time
        try:
            return lsoda(lambda y, t: -slope(y, begin - t), start, begin - times, rtol, atol, most_steps, longest_step)
        except Stalled as stalled:
            raise type(stalled)(begin - stalled.reached) from None
    # LSODA's first step is about one over this, unless the span is shorter.
    pace = math.sqrt(np.max(rtol)) * np.max(np.abs(slope(start, begin)) / (rtol * np.abs(start) + atol))
    if not (pace * _SHORTEST_STEP * span < 1 and times[1] != begin and np.isfinite(start).all()):
        raise Stalled(begin)
    # What is too short to show well in the time itself can be any length if counted from the start.
    origin = begin if span < _BRIEF * abs(begin) or pace * _BRIEF_STEP * abs(begin) > 1 else 0.0
    watched = _Watched(slope, times - origin, origin, most_steps)
    options = {"rtol": rtol, "atol": atol, "hmax": longest_step, "mxstep": 2 * most_steps, "full_output": True}
    with contextlib.suppress(Stalled, ODEintWarning):  # a user may have made the warning an error
        values, report = odeint(watched, start, times - origin, **options)
        if (report["tcur"] >= times[1:] - origin).all():
            return np.asarray(values)
    raise (Stuck if watched.stuck else Stalled)(origin + watched.accepted)
