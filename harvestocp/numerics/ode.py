"""Initial-value problems, by LSODA, which is safe on stiff models."""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.integrate import ODEintWarning, odeint

from harvestocp.errors import SolveError
from harvestocp.numerics.arrays import Array
from harvestocp.numerics.clock import Clock
from harvestocp.numerics.piecewise import Piecewise
from harvestocp.numerics.polynomials import CHEBYSHEV, to_coefficients
from harvestocp.numerics.threads import no_fork

Slope = Callable[[Array, float], Array]

_MOST_REJECTIONS = 8  # of one step; LSODA itself gives up at 10
_LOST_IN_ROUNDING = 1e-15  # a step below this share of the time is a few bits long
_SHORTEST_STEP = 1e-60  # of the span: LSODA multiplies steps together, and they must not underflow
_BRIEF, _BRIEF_STEP = 1e-6, 1e-13  # of the time: a span and a step that LSODA's own allowance for rounding upsets
_TOLERANCE = 1e-12  # of an accurate integration: a thousandth of what the certificate allows the objective
_STEPS_PER_PIECE = 4000  # a piece that takes more is cut, or is chattering on a jump
_FIT = to_coefficients(CHEBYSHEV)
_WELL_FITTED = 1e-7  # the highest coefficients of a piece, as a share of the solution's size
_NEARLY_FITTED = 1e-5  # then halving the piece is enough
_FITTED_AT_A_CORNER = 1e-2  # no polynomial fits a corner, so the narrowest pieces pass with this
_NARROWEST = 1e-9  # of the span
_HOPELESS = 1e-13  # of the span: a piece this narrow that still fails has met a singularity
_MOST_PIECES = 200_000  # against a solution that chatters for ever


class BlowUp(SolveError):
    """The integration cannot go on."""


class Stalled(Exception):
    """LSODA can get no further than the time `reached`. A slope may raise this too, to give up."""

    def __init__(self, reached: float = math.nan) -> None:
        self.reached = reached


class _Watched:
    """A slope that follows LSODA's steps by the times that it is asked for, and stops it before it fails.

    Left to fail by itself, LSODA warns, and before SciPy 1.17 its Fortran writes to the standard output.
    """

    def __init__(self, slope: Slope, times: Array, origin: float, most_steps: int) -> None:
        self.slope, self.origin, self.most_steps = slope, origin, most_steps
        self.direction = math.copysign(1.0, times[-1] - times[0])
        self.shortest = _SHORTEST_STEP * abs(times[-1] - times[0])
        self.accepted = self.latest = float(times[0])
        self.steps = self.rejections = self.restarts = 0

    def __call__(self, y: Array, t: float) -> Array:
        if t == self.accepted:
            # It starts with one call here, and restarts with one. A second in a row is a step of no length.
            self.restarts += 1
            if self.restarts > 1:
                raise Stalled
        elif t != self.latest:
            if self.direction * (t - self.latest) > 0:
                self.accepted, self.rejections = self.latest, 0
            else:
                self.rejections += 1
            self.latest, self.steps, self.restarts = t, self.steps + 1, 0
            vanishing = not abs(t - self.accepted) > _LOST_IN_ROUNDING * abs(t) + self.shortest
            if vanishing or self.steps > self.most_steps or self.rejections > _MOST_REJECTIONS:
                raise Stalled
        rates = self.slope(y, self.origin + t)
        if not math.isfinite(rates.sum()):
            raise Stalled
        return rates


def lsoda(
    slope: Slope, start: Array, times: Array, rtol: Any, atol: Any, most_steps: int, longest_step: float = 0.0
) -> Array:
    """The solution at the times, which may run backward. Raises Stalled if it does not get to the last."""
    begin, span = float(times[0]), abs(times[-1] - times[0])
    # LSODA's first step is about one over this, unless the span is shorter.
    pace = math.sqrt(np.max(rtol)) * np.max(np.abs(slope(start, begin)) / (rtol * np.abs(start) + atol))
    if not (pace * _SHORTEST_STEP * span < 1 and times[1] != begin and np.isfinite(start).all()):
        raise Stalled(begin)
    # What is too short to show well in the time itself can be any length if counted from the start.
    origin = begin if span < _BRIEF * abs(begin) or pace * _BRIEF_STEP * abs(begin) > 1 else 0.0
    watched = _Watched(slope, times - origin, origin, most_steps)
    options = {"rtol": rtol, "atol": atol, "hmax": longest_step, "mxstep": 2 * most_steps, "full_output": True}
    with contextlib.suppress(Stalled, ODEintWarning), no_fork:  # a user may have made the warning an error
        values, report = odeint(watched, start, times - origin, **options)
        if (watched.direction * (report["tcur"] - (times[1:] - origin)) >= 0).all():
            return np.asarray(values)
    raise Stalled(origin + watched.accepted)


def advance(
    slope_on: Callable[[int], Slope], edges: Array, start: Array, scales: Array, clock: Clock
) -> Iterator[tuple[float, Array, Array]]:
    """Solve an ODE whose slope is smooth between the edges. Each piece comes as its end, polynomial and end value."""
    begin, y, count, span = edges[0], start, 0, abs(edges[-1] - edges[0])
    for interval in range(len(edges) - 1):
        slope, ends = slope_on(interval), [edges[interval + 1]]
        while ends:
            clock.check()
            width = ends[-1] - begin
            try:
                values = lsoda(slope, y, begin + width * CHEBYSHEV, _TOLERANCE, _TOLERANCE * scales, _STEPS_PER_PIECE)
                fitted = _FIT @ values
                error = np.max(np.abs(fitted[-2:]) / (scales + np.abs(fitted[0])))
            except Stalled:
                error = math.nan
            if error < (_FITTED_AT_A_CORNER if abs(width) < _NARROWEST * span else _WELL_FITTED):
                begin, y, count = ends.pop(), values[-1], count + 1
                yield begin, fitted, y
            elif abs(width) < _HOPELESS * span or count > _MOST_PIECES:
                raise BlowUp(f"the states blow up, or a rate stops being finite, near t = {begin:.6g}.")
            else:
                pieces = 2 if error < _NEARLY_FITTED else 4
                ends.extend(begin + width * np.arange(pieces - 1, 0, -1) / pieces)


def integrate(slope_on: Callable[[int], Slope], edges: Array, start: Array, scales: Array, clock: Clock) -> Piecewise:
    """All the pieces of `advance`. The edges may run backward."""
    ends, coefficients, _ = zip(*advance(slope_on, edges, start, scales, clock))
    if edges[-1] > edges[0]:
        return Piecewise(np.array([edges[0], *ends]), np.array(coefficients))
    mirrored = np.array(coefficients[::-1]) * (-1.0) ** np.arange(len(CHEBYSHEV))[:, None]
    return Piecewise(np.array([*ends[::-1], edges[0]]), mirrored)
