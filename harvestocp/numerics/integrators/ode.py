"""Initial-value problems: by an explicit pair, else by LSODA, and by Radau's method where that misses stiffness.

SciPy's integrators are imported on first use, as that takes longer than most solves do.
"""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any

import casadi as ca
import numpy as np

from harvestocp.errors import SolveError
from harvestocp.numerics.arrays import Array
from harvestocp.numerics.clock import Clock
from harvestocp.numerics.forks import importing
from harvestocp.numerics.integrators.explicit import ExplicitFlow
from harvestocp.numerics.integrators.lsoda import Slope, Stalled, Stuck, finite, lsoda
from harvestocp.numerics.kernel import SX, Kernel
from harvestocp.numerics.piecewise import Piecewise
from harvestocp.numerics.polynomials import CHEBYSHEV, to_coefficients

_STIFF = 1000  # a decay of this many time constants in the span takes an explicit method as many steps
_NUDGE = 1e-7  # of a value, for a difference quotient: about the root of the rounding error
_MOST_IMPLICIT_STEPS = 500  # they run in Python, so a span that needs more is better cut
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
    """An integration that could not go on past this `time`."""

    def __init__(self, time: float) -> None:
        super().__init__(f"the states blow up, or a rate stops being finite, near t = {time:.10g}.")
        self.time = time

    def __reduce__(self) -> tuple[Any, ...]:
        return BlowUp, (self.time,)


class CompiledSlope:
    """A slope given as an expression. The values of its `settings` are written into the arrays of that name."""

    def __init__(self, time: SX, y: SX, settings: list[SX], slope: SX) -> None:
        (self._time, self._y, *self.settings), self._result, self._evaluate = Kernel(
            [time, y, *settings], slope=slope
        ).bound()
        share, span = ca.SX.sym("share"), ca.SX.sym("span", 2)
        scaled = span[1] * ca.substitute(slope, time, span[0] + share * span[1])
        self._flow = ExplicitFlow(share, y, scaled, [span, *settings], [], CHEBYSHEV[1:], _TOLERANCE)

    def __call__(self, y: Array, t: float) -> Array:
        self._time[0], self._y[:] = t, y
        self._evaluate()
        return self._result

    def explicitly(self, start: Array, begin: float, width: float, scales: Array) -> Array | None:
        return self._flow(start, scales, np.concatenate([[begin, width], *self.settings]))


def solve_ode(
    slope: Slope, start: Array, times: Array, rtol: Any, atol: Any, most_steps: int, longest_step: float = 0.0
) -> Array:
    """The solution at the times, which may run backward. Raises Stalled if it does not get to the last."""
    try:
        return lsoda(slope, start, times, rtol, atol, most_steps, longest_step)
    except Stuck:
        # LSODA starts explicit, and stays so if the fast motion has already died down to rounding.
        with contextlib.suppress(Stalled):
            if _is_stiff(slope, start, times, atol / rtol):
                return _radau(slope, start, times, np.min(rtol), atol, longest_step)
        raise


def _is_stiff(slope: Slope, start: Array, times: Array, scales: Array) -> bool:
    with importing():
        from scipy.optimize import approx_fprime

    nudges = _NUDGE * (np.abs(start) + scales)
    jacobian = np.atleast_2d(approx_fprime(start, lambda y: finite(slope(y, times[0])).copy(), nudges))
    return bool((np.linalg.eigvals(finite(jacobian)).real * (times[-1] - times[0])).min() < -_STIFF)


def _radau(slope: Slope, start: Array, times: Array, rtol: float, atol: Any, longest_step: float) -> Array:
    with importing():
        from scipy.integrate import Radau

    def rates(t: float, y: Array) -> Array:
        return finite(slope(y, t)).copy()

    solver = Radau(rates, times[0], start, times[-1], longest_step or math.inf, rtol, atol)
    values = [start]
    for _ in range(_MOST_IMPLICIT_STEPS):
        # Its interpolant is less accurate than its steps, so each time is the end of one.
        solver.t_bound, solver.status = times[len(values)], "running"
        solver.step()
        if solver.status == "failed":
            break
        values += [solver.y] * (solver.status == "finished")
        if len(values) == len(times):
            return np.array(values)
    raise Stalled


def _at_nodes(slope: Slope, start: Array, begin: float, width: float, scales: Array) -> Array:
    if isinstance(slope, CompiledSlope) and (values := slope.explicitly(start, begin, width, scales)) is not None:
        return values
    return solve_ode(slope, start, begin + width * CHEBYSHEV, _TOLERANCE, _TOLERANCE * scales, _STEPS_PER_PIECE)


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
                values = _at_nodes(slope, y, begin, width, scales)
                fitted = _FIT @ values
                error = np.max(np.abs(fitted[-2:]) / (scales + np.abs(fitted[0])))
            except Stalled:
                error = math.nan
            if error < (_FITTED_AT_A_CORNER if abs(width) < _NARROWEST * span else _WELL_FITTED):
                begin, y, count = ends.pop(), values[-1], count + 1
                yield begin, fitted, y
            elif abs(width) < _HOPELESS * span or count > _MOST_PIECES:
                raise BlowUp(float(f"{begin:.6g}"))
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
