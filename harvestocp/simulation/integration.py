"""What given controls really do: states and payoff forward, then costates backward."""

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from harvestocp.numerics.arrays import Array
from harvestocp.numerics.clock import Clock
from harvestocp.numerics.kernel import SX, Kernel
from harvestocp.numerics.lsoda import Slope
from harvestocp.numerics.ode import integrate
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
    kernel = system.once(("state slopes", controls.size), lambda: _state_kernel(system, controls.size))
    return _slopes(kernel, controls, *limits, floors, moving, model.p)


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
    kernel = system.once(("costate slopes", known.size), lambda: _costate_kernel(system, known.size))
    slopes, last = _slopes(kernel, known, *model.limits, model.p), len(known.edges) - 2
    costates = integrate(lambda k: slopes(last - k), known.edges[::-1], final_costate, model.scales.costate, clock)
    edges = costates.edges
    curves = Piecewise(
        edges, Piecewise.beside(z.on(edges), costates, given.on(edges)).coefficients, policy.curves.drift
    )
    beyond = value_beyond(model, Trajectory(system, curves, 0.0))
    return Trajectory(system, curves, float(states(edges[-1:])[0, n]) + beyond)


def _slopes(kernel: Kernel, curves: Piecewise, *settings: Any) -> Callable[[int], Slope]:
    """The kernel's inputs are the time, the unknowns, one interval of the curves, and then the settings."""
    (now, y, span, coefficients, *places), result, evaluate = kernel.bound()
    for place, setting in zip(places, settings, strict=True):
        place[:] = setting

    def slope(values: Array, t: float) -> Array:
        now[0], y[:] = t, values
        evaluate()
        return result

    def slope_on(interval: int) -> Slope:
        span[:], coefficients[:] = curves.edges[interval : interval + 2], curves.coefficients[interval].ravel()
        return slope

    return slope_on


def _on_interval(y: SX, columns: int, size: int) -> tuple[list[SX], SX, SX]:
    """The first inputs of a kernel, the time, and the curves' values. Past the interval's ends both are held."""
    now, span, coefficients = ca.SX.sym("now"), ca.SX.sym("span", 2), ca.SX.sym("c", columns, size)
    share = ca.fmin(ca.fmax((now - span[0]) / (span[1] - span[0]), INSIDE), 1 - INSIDE)
    legendre = [ca.SX(1), 2 * share - 1]  # NumPy's own does not take symbols
    for k in range(2, size):
        legendre.append((2 - 1 / k) * legendre[1] * legendre[-1] - (1 - 1 / k) * legendre[-2])
    values = ca.mtimes(coefficients, ca.vertcat(*legendre[:size]))
    return [now, y, span, ca.vec(coefficients)], span[0] + share * (span[1] - span[0]), values


def _state_kernel(system: ControlSystem, size: int) -> Kernel:
    n, m = system.n, system.m
    y, floors, moving = ca.SX.sym("y", n + 1), ca.SX.sym("floors", n), ca.SX.sym("moving", n + 1)
    lower, upper = ca.SX.sym("lower", m), ca.SX.sym("upper", m)
    inputs, t, u = _on_interval(y, m, size)
    slope = system.rates_and_payoff(t, ca.fmax(y[:n], floors), ca.fmin(ca.fmax(u, lower), upper), t)
    return Kernel([*inputs, lower, upper, floors, moving, system.p], slope=ca.if_else(moving, slope, 0))


def _costate_kernel(system: ControlSystem, size: int) -> Kernel:
    """The curves are z, u and the multipliers."""
    n, m = system.n, system.m
    lower, upper = ca.SX.sym("lower", m), ca.SX.sym("upper", m)
    inputs, t, values = _on_interval(system.costate, n + m + len(system.path), size)
    given = ca.vertcat(t, values[:n], ca.fmin(ca.fmax(values[n : n + m], lower), upper), values[n + m :, :])
    (slope,) = system.in_working(hamiltonian.hamiltonian(system).costate_rates)
    slope = ca.substitute(slope, ca.vertcat(system.t, system.z, system.u, system.multiplier), ca.densify(given))
    return Kernel([*inputs, lower, upper, system.p], slope=slope)
