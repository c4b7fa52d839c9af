"""What given controls really do: states and payoff forward, then costates backward, by an adaptive integrator."""

import math
import warnings
from collections.abc import Callable, Iterator

import casadi as ca
import numpy as np
from scipy.integrate import odeint

from harvestocp.clock import Clock
from harvestocp.errors import SolveError
from harvestocp.model.numbers import Array
from harvestocp.pontryagin import hamiltonian
from harvestocp.pontryagin.ending import last_point, read_ending
from harvestocp.pontryagin.instance import Instance
from harvestocp.pontryagin.kernel import SX, Kernel
from harvestocp.pontryagin.piecewise import CHEBYSHEV, Piecewise, to_coefficients
from harvestocp.pontryagin.system import System
from harvestocp.pontryagin.trajectory import INSIDE, Trajectory

Slope = Callable[[Array, float], Array]
_FIT = to_coefficients(CHEBYSHEV)
_MOST_PIECES = 200_000


class BlowUp(SolveError):
    """The integration cannot go on."""


def advance(
    slope_on: Callable[[int], Slope], edges: Array, start: Array, sizes: Array, clock: Clock
) -> Iterator[tuple[float, Array, Array]]:
    """Solve an ODE whose slope is smooth between the edges. Each piece comes as its end, polynomial and end value."""
    begin, y, count = edges[0], start, 0
    narrowest = 1e-9 * abs(edges[-1] - edges[0])
    for interval in range(len(edges) - 1):
        slope, ends = slope_on(interval), [edges[interval + 1]]
        while ends:
            clock.check()
            end = ends[-1]
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                times = begin + (end - begin) * CHEBYSHEV
                values, report = odeint(slope, y, times, rtol=1e-12, atol=1e-12 * sizes, mxstep=3000, full_output=True)
                fitted, worked = _FIT @ values, report["message"] == "Integration successful."
                error = np.max(np.abs(fitted[-2:]) / (sizes + np.abs(fitted[0]))) if worked else math.nan
            if error < 1e-7 or (abs(end - begin) < narrowest and error < 1e-2):
                begin, y, count = ends.pop(), values[-1], count + 1
                yield begin, fitted, y
            elif abs(end - begin) < 1e-4 * narrowest or count > _MOST_PIECES:
                raise BlowUp(f"the states blow up, or a rate stops being finite, near t = {begin:.6g}.")
            else:
                pieces = 2 if error < 1e-5 else 4
                ends.extend(begin + (end - begin) * np.arange(pieces - 1, 0, -1) / pieces)


def integrate(slope_on: Callable[[int], Slope], edges: Array, start: Array, sizes: Array, clock: Clock) -> Piecewise:
    """All the pieces of `advance`. The edges may run backward."""
    ends, coefficients, _ = zip(*advance(slope_on, edges, start, sizes, clock))
    if edges[-1] > edges[0]:
        return Piecewise(np.array([edges[0], *ends]), np.array(coefficients))
    mirrored = np.array(coefficients[::-1]) * (-1.0) ** np.arange(len(CHEBYSHEV))[:, None]
    return Piecewise(np.array([*ends[::-1], edges[0]]), mirrored)


def forward(instance: Instance, plan: Trajectory, clock: Clock, start: Array | None = None) -> Piecewise:
    """The working states, and last the payoff so far, under the plan's controls."""
    system = instance.system
    z0 = system.to_working(instance.start) if start is None else start
    sizes = np.append(instance.working_size, instance.sizes.flow / instance.sizes.rate)
    return integrate(_slopes(instance, plan.curves, backward=False), plan.edges, np.append(z0, 0.0), sizes, clock)


def replay(instance: Instance, plan: Trajectory, final_costate: Array, clock: Clock) -> Trajectory:
    """The plan's controls and multipliers, with the states, costates and objective of the unsmoothed model."""
    system, n = instance.system, instance.system.n
    states = forward(instance, plan, clock)
    rest = plan.curves.columns(slice(n, None))
    known = Piecewise.beside(states.columns(slice(n)), rest.on(states.edges))
    slopes = _slopes(instance, known, backward=True)
    last = len(known.edges) - 2
    costates = integrate(lambda k: slopes(last - k), known.edges[::-1], final_costate, instance.sizes.costate, clock)
    edges = costates.edges
    parts = Piecewise.beside(
        states.columns(slice(n)).on(edges), costates, plan.curves.columns(slice(2 * n, None)).on(edges)
    )
    trajectory = Trajectory(system, Piecewise(edges, parts.coefficients, plan.curves.drift), 0.0)
    return Trajectory(system, trajectory.curves, float(states(edges[-1:])[0, n]) + value_beyond(instance, trajectory))


def value_beyond(instance: Instance, trajectory: Trajectory) -> float:
    """The present value of the terminal payoff, or of an endless trajectory's steady state."""
    if not trajectory.endless and instance.system.terms().terminal.is_zero():
        return 0.0
    last, discount = last_point(instance, trajectory), instance.discount
    if not trajectory.endless:
        value = read_ending(instance, last).terminal
    else:
        value = float(hamiltonian.evaluate(instance, last)["payoff"][0, 0]) / discount if discount else 0.0
    return math.exp(-discount * trajectory.edges[-1]) * value


def _slopes(instance: Instance, curves: Piecewise, backward: bool) -> Callable[[int], Slope]:
    system = instance.system
    kernel = system.once(("replay", curves.size, backward), lambda: _kernel(system, curves.size, backward))
    (now, y, span, coefficients, lower, upper, p), result, evaluate = kernel.bound()
    (lower[:], upper[:]), p[:] = instance.limits, instance.p

    def slope(values: Array, t: float) -> Array:
        now[0], y[:] = t, values
        evaluate()
        return result

    def slope_on(interval: int) -> Slope:
        span[:], coefficients[:] = curves.edges[interval : interval + 2], curves.coefficients[interval].ravel()
        return slope

    return slope_on


def polynomial_at(now: SX, span: SX, coefficients: SX) -> tuple[SX, SX]:
    """The time and the values of Legendre series on one interval. Past its ends both are held, not extrapolated."""
    share = ca.fmin(ca.fmax((now - span[0]) / (span[1] - span[0]), INSIDE), 1 - INSIDE)
    legendre, size = [ca.SX(1), 2 * share - 1], coefficients.shape[1]
    for k in range(2, size):
        legendre.append((2 - 1 / k) * legendre[1] * legendre[-1] - (1 - 1 / k) * legendre[-2])
    return span[0] + share * (span[1] - span[0]), ca.mtimes(coefficients, ca.vertcat(*legendre[:size]))


def _kernel(system: System, size: int, backward: bool) -> Kernel:
    """The slope on one interval, whose polynomials are inputs."""
    n, m, terms = system.n, system.m, system.terms()
    now, span, lower, upper = ca.SX.sym("now"), ca.SX.sym("span", 2), ca.SX.sym("lower", m), ca.SX.sym("upper", m)
    coefficients, y = ca.SX.sym("c", 2 * n + m + len(system.path), size), ca.SX.sym("y", n + (not backward))
    t, values = polynomial_at(now, span, coefficients)
    u = ca.fmin(ca.fmax(values[2 * n : 2 * n + m], lower), upper)
    if backward:
        slope, z, costate = hamiltonian.hamiltonian(system).costate_rates, values[:n], y
    else:
        slope, z, costate = (
            ca.vertcat(terms.working_rates, ca.exp(-terms.discount * system.t) * terms.payoff),
            y[:n],
            ca.SX(n, 1),
        )
    symbols = ca.vertcat(system.t, system.z, system.costate, system.u, system.multiplier)
    given = ca.densify(ca.vertcat(t, z, costate, u, values[2 * n + m :, :]))
    slope = ca.substitute(system.in_working(slope)[0], symbols, given)
    return Kernel([now, y, span, ca.vec(coefficients), lower, upper, system.p], slope=slope)
