"""Quick, rough runs of simple policies, for starting points and for diagnosis."""

import math

import casadi as ca
import numpy as np

from harvestocp.numerics.arrays import TINY, Array
from harvestocp.numerics.integrators.explicit import ExplicitFlow
from harvestocp.numerics.integrators.lsoda import Stalled
from harvestocp.numerics.integrators.ode import solve_ode
from harvestocp.numerics.kernel import Kernel
from harvestocp.numerics.piecewise import Piecewise
from harvestocp.pontryagin.compiled_model import CompiledModel
from harvestocp.pontryagin.control_system import ControlSystem
from harvestocp.pontryagin.trajectory import Trajectory

_TOLERANCE = 1e-4  # relative, in each state: a start needs no more
_MOST_STEPS = 15_000  # a run that takes more is chattering, or close to a blow-up
_FEWEST_STEPS = 30  # so that a calm stretch does not step over a season
_AT_ONCE = 30  # intervals in one call of the explicit integrator
_UNKNOWN_SIZE = 1e-6  # of a state that starts at zero
_NO_CONTROL = 1e100  # the scale of the payoff, which rides along on the steps that the states need
_BLOWN_UP = 1e60  # a sum of rates that no model means, and that still leaves room below overflow


def rough_run(
    model: CompiledModel, times: Array, controls: Array, start: Array | None = None
) -> tuple[Trajectory, float]:
    """Follow a constant control, or one row of controls for each interval of `times`.

    A run that blows up stays where it was, and the number returned is the share of the times that it lasted.
    """
    system = model.system
    z0, u = (
        system.to_working(model.start) if start is None else start,
        np.broadcast_to(controls, (len(times) - 1, system.m)),
    )
    if (y := _explicitly(model, times, u, z0)) is None:
        y = _as_far_as_possible(model, times, controls, z0)
    z = np.pad(y[:, :-1], ((0, len(times) - len(y)), (0, 0)), mode="edge")
    found = _outcome(model, times, z, u)
    objective = float(y[-1, -1] + np.exp(-model.discount * np.ptp(times)) * found["terminal"][-1, 0])
    usable = math.isfinite(objective + _violation(system, found["path"]) + found["payoff"].sum())
    parts = Piecewise.linear(times, z), Piecewise(times, u[:, None])
    return Trajectory.of(system, *parts, objective if usable else -math.inf), len(y) / len(times) if usable else 0.0


def violation(model: CompiledModel, run: Trajectory) -> float:
    """By how much a rough run breaks its path constraints, each as a share of the constraint's own size."""
    if not math.isfinite(run.objective):
        return math.inf
    found = _outcome(model, run.edges, run.working(run.edges), run.controls.coefficients[:, 0])
    return _violation(model.system, found["path"])


def sample_times(horizon: float, start: float = 0.0) -> Array:
    return start + horizon * np.linspace(0, 1, 61) ** 2


def _explicitly(model: CompiledModel, times: Array, u: Array, z0: Array) -> Array | None:
    """As `_as_far_as_possible`, and quicker, for a run that is not stiff and gets to the end."""
    system = model.system
    flow, rows = system.once("rough flow", lambda: _flow(system)), [np.append(z0, 0.0)[None]]
    scales = np.append(np.where(system.logs, 1.0, np.where(z0 == 0, _UNKNOWN_SIZE, np.abs(z0))), _NO_CONTROL)
    # Each interval takes one unit of the flow's time, and those that fill up its last call have no length.
    steps = np.column_stack([times[:-1], np.diff(times), u])
    for first in range(0, len(steps), _AT_ONCE):
        own = steps[np.minimum(first + np.arange(_AT_ONCE), len(steps) - 1)]
        own[len(steps) - first :, 1] = 0.0
        own[:, 0] -= own[:, 1] * np.arange(_AT_ONCE)
        if (found := flow(rows[-1][-1], scales, np.append(model.p, times[0]), own)) is None:
            return None
        rows.append(found[1:])
    y = np.vstack(rows)[: len(times)]
    return y if np.abs(y[:, :-1]).max() < _BLOWN_UP else None


def _flow(system: ControlSystem) -> ExplicitFlow:
    count, origin, line = ca.SX.sym("count"), ca.SX.sym("origin"), ca.SX.sym("line", 2)
    time, y = line[0] + count * line[1], ca.vertcat(system.z, ca.SX.sym("earned"))
    slope = line[1] * system.rates_and_payoff(time, system.z, system.u, time - origin)
    outputs = np.arange(1.0, _AT_ONCE + 1)
    return ExplicitFlow(count, y, slope, [system.p, origin], [line, system.u], outputs, _TOLERANCE / 10)


def _as_far_as_possible(model: CompiledModel, times: Array, controls: Array, z0: Array) -> Array:
    """The working states, and last the discounted payoff so far, at as many of the times as are reached."""
    system = model.system
    (now, z, u, p, origin), result, evaluate = system.once("rough slope", lambda: _slope(system)).bound()
    p[:], u[:], origin[0], end = model.p, controls if controls.ndim == 1 else controls[0], times[0], times[-1]

    def slope(y: Array, t: float) -> Array:
        now[0], z[:] = t, y[:-1]
        if controls.ndim == 2:
            u[:] = controls[times[1:-1].searchsorted(t)]
        evaluate()
        if result[-1] < _BLOWN_UP:
            return result[:-1]
        if t < end:
            raise Stalled
        return np.zeros(len(y))  # the last step overshoots, to where the model need not be finite

    # A logarithm's absolute error is its stock's relative one.
    rtol = np.append(np.where(system.logs, 1e-9, _TOLERANCE), _TOLERANCE)
    atol = np.append(
        np.where(system.logs, _TOLERANCE, 1e-5 * np.where(z0 == 0, _UNKNOWN_SIZE, np.abs(z0))), _NO_CONTROL
    )
    start, count = np.append(z0, 0.0), len(times)
    while count > 1:
        try:
            return solve_ode(slope, start, times[:count], rtol, atol, _MOST_STEPS, np.ptp(times) / _FEWEST_STEPS)
        except Stalled as stalled:
            count = min(count - 1, int(times.searchsorted(stalled.reached)))
    return start[None]


def _slope(system: ControlSystem) -> Kernel:
    origin = ca.SX.sym("origin")
    rates, payoff = ca.vertsplit(system.rates_and_payoff(system.t, system.z, system.u, system.t - origin), system.n)
    payoff = ca.if_else(ca.fabs(payoff) < 1e300, payoff, 0)
    return Kernel([system.t, system.z, system.u, system.p, origin], rates=rates, payoff=payoff, speed=ca.norm_1(rates))


def _outcome(model: CompiledModel, times: Array, z: Array, u: Array) -> dict[str, Array]:
    """At each time, under the control that starts there."""
    system, terms = model.system, model.system.terms()
    inputs = [system.t, system.x, system.u, system.p]
    kernel = system.once(
        "outcome", lambda: Kernel(inputs, payoff=terms.payoff, terminal=terms.terminal, path=terms.path)
    )
    return kernel(times[:, None], system.to_states(z), np.vstack([u, u[-1]]), model.p)


def _violation(system: ControlSystem, path: Array) -> float:
    path = path[:, ~system.path_equal]
    return float(np.sum(np.maximum(path.max(axis=0), 0) / (np.abs(path).max(axis=0) + TINY)))
