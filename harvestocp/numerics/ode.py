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
            vanishing = not abs(t - self.accepted) > _LOST_IN_ROUNDING * abs(t)
            if vanishing or self.steps > self.most_steps or self.rejections > _MOST_REJECTIONS:
                raise Stalled
        return self.slope(y, self.origin + t)


def lsoda(
    slope: Slope, start: Array, times: Array, rtol: Any, atol: Any, most_steps: int, longest_step: float = 0.0
) -> Array:
    """The solution at the times, which may run backward. Raises Stalled if it does not get to the last."""
    if not (np.isfinite(start).all() and np.isfinite(slope(start, times[0])).all()):
        raise Stalled(times[0])
    options = {"rtol": rtol, "atol": atol, "hmax": longest_step, "mxstep": 2 * most_steps, "full_output": True}
    # The first steps may be too short to show in the time itself. Counted from the start, they can be any length.
    for origin in dict.fromkeys((0.0, float(times[0]))):
        own = times - origin
        watched = _Watched(slope, own, origin, most_steps)
        if abs(own[1] - own[0]) > _LOST_IN_ROUNDING * abs(own[1]):
            # The warning is an exception where the user has made it one.
            with contextlib.suppress(Stalled, ODEintWarning), no_fork:
                values, report = odeint(watched, start, own, **options)
                if (watched.direction * (report["tcur"] - own[1:]) >= 0).all():
                    return np.asarray(values)
        if watched.steps > 1:
            break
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
