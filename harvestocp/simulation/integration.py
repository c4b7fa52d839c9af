"""What given controls really do: states and payoff forward, then costates backward."""

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from harvestocp.numerics.arrays import Array
from harvestocp.numerics.clock import Clock
from harvestocp.numerics.integrators.lsoda import Slope
from harvestocp.numerics.integrators.ode import CompiledSlope, integrate
from harvestocp.numerics.kernel import SX
from harvestocp.numerics.piecewise import Piecewise
from harvestocp.pontryagin import hamiltonian
from harvestocp.pontryagin.compiled_model import CompiledModel
from harvestocp.pontryagin.control_system import ControlSystem
from harvestocp.pontryagin.objective import value_beyond
from harvestocp.pontryagin.scaled_model import ScaledModel
from harvestocp.pontryagin.trajectory import INSIDE, Trajectory


def state_slopes(
    model: CompiledModel, controls: Piecewise, limits: Any = (-np.inf, np.inf), floors: Any = -np.inf, moving: Any = 1.0
) -> Callable[[int], Slope]:
    """For each interval of the controls, the slope of the working states and, last, of the discounted payoff.

    The controls are clipped to `limits`, no rate sees a state below `floors`, and what is not `moving` stands still.
    """
    system = model.system
    slope = system.once(("state slopes", controls.size), lambda: _state_slope(system, controls.size))
    return _slopes(slope, controls, *limits, floors, moving, model.p)


def integrate_states(model: ScaledModel, policy: Trajectory, clock: Clock, start: Array | None = None) -> Piecewise:
    """The working states, and last the payoff so far, under the policy's controls."""
    z0 = model.system.to_working(model.start) if start is None else start
    scales = np.append(model.working_scale, model.scales.flow / model.scales.rate)
    return integrate(
        state_slopes(model, policy.controls, model.limits), policy.edges, np.append(z0, 0.0), scales, clock
    )


def integrate_policy(model: ScaledModel, policy: Trajectory, final_costate: Array, clock: Clock) -> Trajectory:
    """The policy's controls and multipliers, with the states, costates and objective of the unsmoothed model."""
    system, n = model.system, model.system.n
    states = integrate_states(model, policy, clock)
    z, given = states.columns(slice(n)), policy.curves.columns(slice(2 * n, None))
    known = Piecewise.beside(z, given.on(states.edges))
    slope = system.once(("costate slopes", known.size), lambda: _costate_slope(system, known.size))
    slopes, last = _slopes(slope, known, *model.limits, model.p), len(known.edges) - 2
    costates = integrate(lambda k: slopes(last - k), known.edges[::-1], final_costate, model.scales.costate, clock)
    edges = costates.edges
    curves = Piecewise(
        edges, Piecewise.beside(z.on(edges), costates, given.on(edges)).coefficients, policy.curves.drift
    )
    beyond = value_beyond(model, Trajectory(system, curves, 0.0))
    return Trajectory(system, curves, float(states(edges[-1:])[0, n]) + beyond)


def _slopes(slope: CompiledSlope, curves: Piecewise, *settings: Any) -> Callable[[int], Slope]:
    """The slope's settings are one interval of the curves, and then these."""

    def slope_on(interval: int) -> Slope:
        own = curves.edges[interval : interval + 2], curves.coefficients[interval].ravel()
        for place, setting in zip(slope.settings, (*own, *settings), strict=True):
            place[:] = setting
        return slope

    return slope_on


def _on_interval(columns: int, size: int) -> tuple[SX, list[SX], SX, SX]:
    """The time, and the settings of one interval; then the time and the curves' values, held past its ends."""
    now, span, coefficients = ca.SX.sym("now"), ca.SX.sym("span", 2), ca.SX.sym("c", columns, size)
    share = ca.fmin(ca.fmax((now - span[0]) / (span[1] - span[0]), INSIDE), 1 - INSIDE)
    legendre = [ca.SX(1), 2 * share - 1]  # NumPy's own does not take symbols
    for k in range(2, size):
        legendre.append((2 - 1 / k) * legendre[1] * legendre[-1] - (1 - 1 / k) * legendre[-2])
    values = ca.mtimes(coefficients, ca.vertcat(*legendre[:size]))
    return now, [span, ca.vec(coefficients)], span[0] + share * (span[1] - span[0]), values


def _state_slope(system: ControlSystem, size: int) -> CompiledSlope:
    n, m = system.n, system.m
    y, floors, moving = ca.SX.sym("y", n + 1), ca.SX.sym("floors", n), ca.SX.sym("moving", n + 1)
    lower, upper = ca.SX.sym("lower", m), ca.SX.sym("upper", m)
    now, interval, t, u = _on_interval(m, size)
    slope = system.rates_and_payoff(t, ca.fmax(y[:n], floors), ca.fmin(ca.fmax(u, lower), upper), t)
    return CompiledSlope(now, y, [*interval, lower, upper, floors, moving, system.p], ca.if_else(moving, slope, 0))


def _costate_slope(system: ControlSystem, size: int) -> CompiledSlope:
    """The curves are z, u and the multipliers."""
    n, m = system.n, system.m
    lower, upper = ca.SX.sym("lower", m), ca.SX.sym("upper", m)
    now, interval, t, values = _on_interval(n + m + len(system.path), size)
    given = ca.vertcat(t, values[:n], ca.fmin(ca.fmax(values[n : n + m], lower), upper), values[n + m :, :])
    (slope,) = system.in_working(hamiltonian.hamiltonian(system).costate_rates)
    slope = ca.substitute(slope, ca.vertcat(system.t, system.z, system.u, system.multiplier), ca.densify(given))
    return CompiledSlope(now, system.costate, [*interval, lower, upper, system.p], slope)
