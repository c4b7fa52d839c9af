"""One pass of the sweep: states forward by Runge-Kutta, then current-value costates backward.

The backward step is the exact adjoint of the forward one, derived by CasADi. It is a Runge-Kutta step of the costate
equation, and it makes the switching function the true gradient of what the forward pass computes.
"""

import functools
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from harvestocp.numerics.arrays import Array
from harvestocp.numerics.kernel import BufferedCall, Kernel
from harvestocp.pontryagin.control_system import ControlSystem
from harvestocp.pontryagin.scaled_model import NEGLIGIBLE_VALUE, ScaledModel
from harvestocp.pontryagin.trajectory import INSIDE
from harvestocp.sweep.anchor import Anchor
from harvestocp.sweep.multipliers import Multipliers
from harvestocp.sweep.steps import SHARED, Scheme, Step, step_of

_RESOLVED = 1e-3  # of the objective: the most that halving the Runge-Kutta step may change it
_FIRST_PENALTY = 3  # times what the states are worth: firm, yet no stiffer than the problem itself


@dataclass(frozen=True, eq=False)
class ForwardPass:
    """`merit` is the objective with the anchor's value, less the fines for missing the constraints."""

    u: Array
    z: Array
    objective: float
    merit: float
    final_excess: Array
    path_excess: Array
    final_costate: Array  # of x


class Passes:
    """The control is constant on each step. Constraints enter by the method of multipliers.

    Kinks such as `min` are rounded, over this share of their size: Newton's step does not see a sharp one.
    """

    def __init__(self, model: ScaledModel, edges: Array, substeps: int, anchor: Anchor, rounding: float) -> None:
        self.model, self.edges, self.substeps, self.anchor = model, edges, substeps, anchor
        self.rounding, self.scheme = rounding, Scheme(substeps, "smoothed" if rounding else "exact")
        system, count, widths = model.system, len(edges) - 1, np.diff(edges)
        step = step_of(system, self.scheme)
        ahead, back = system.once(("sweep open loop", self.scheme), lambda: _open_loop(system, step))
        steered = system.once(("sweep closed loop", self.scheme), lambda: _closed_loop(system, ahead, step))
        self._forward, self._backward, self._steered = (
            BufferedCall(own.mapaccum(count)) for own in (ahead, back, steered)
        )
        self._start = system.to_working(model.start)
        self._ending = system.once("sweep ending", lambda: _ending(system))
        next_starts = edges[1:] + INSIDE * np.append(widths[1:], -widths[-1])
        numbers = np.append(model.p, rounding * model.scales.margin)
        self._fixed = np.column_stack([edges[:-1], widths, next_starts, np.tile(numbers, (count, 1))])
        self.reversed = np.ascontiguousarray(self._fixed[::-1])
        self.discounts = np.exp(-model.discount * edges)
        self.weights = widths * self.discounts[:-1]
        penalty = _FIRST_PENALTY * float(np.mean(model.scales.costate * model.scales.state))
        self.final = Multipliers.zero(system.final, self.discounts[-1:], penalty)
        self.path = Multipliers.zero(system.path, self.weights, penalty * model.scales.rate)

    def steps_of(self, finer: Array) -> Array:
        """The step in which each step of a finer grid lies."""
        return np.asarray(self.edges.searchsorted((finer[1:] + finer[:-1]) / 2) - 1)

    def on(self, edges: Array, substeps: int, rounding: float | None = None) -> "Passes":
        """With the same prices, on this grid or a finer one."""
        other = Passes(self.model, edges, substeps, self.anchor, rounding or self.rounding)
        other.final.values, other.final.penalty = self.final.values, self.final.penalty
        other.path.values, other.path.penalty = self.path.values[self.steps_of(edges)], self.path.penalty
        return other

    def forward(self, u: Array) -> ForwardPass:
        return self._run(u, *self._forward(self._start, u, self._fixed))

    def steered(self, z: Array, u: Array, gains: Array, limits: tuple[Array, Array]) -> ForwardPass:
        """The control u, corrected by the gains times the states' distance from z, and clipped."""
        lower, upper = (np.broadcast_to(own, u.shape) for own in limits)
        *found, used = self._steered(self._start, z[:-1], u, gains, lower, upper, self._fixed)
        return self._run(used.reshape(u.shape).copy(), *found)

    def resolves(self, run: ForwardPass, gains: Array) -> bool:
        """Whether halving the Runge-Kutta step leaves the objective where it is."""
        finer = self._halved.steered(run.z, run.u, gains, self.model.limits)
        return abs(finer.objective - run.objective) <= _RESOLVED * self.scale(run)

    @functools.cached_property
    def _halved(self) -> "Passes":
        return Passes(self.model, self.edges, 2 * self.substeps, self.anchor, self.rounding)

    def _run(self, u: Array, later: Array, payoffs: Array, path: Array) -> ForwardPass:
        model, system = self.model, self.model.system
        z = np.vstack([self._start, later.reshape(len(u), -1)])
        x = system.to_states(z[-1])
        end = {k: v[0] for k, v in self._ending(self.edges[-1], x, model.p).items()}
        final, path = end["final"][None] / model.scales.final, path.reshape(len(u), -1) / model.scales.path
        objective = float(self.discounts[:-1] @ payoffs + self.discounts[-1] * end["terminal"][0])
        merit = objective + self.discounts[-1] * self.anchor.value(x) - self.final.fine(final) - self.path.fine(path)
        prices = self.final.prices(final)[0] / model.scales.final
        costate = end["terminal_x"] + self.anchor.slope(x) - prices @ end["final_x"]
        return ForwardPass(u, z, objective, merit if np.isfinite(merit + z.sum()) else -np.inf, final, path, costate)

    def scale(self, run: ForwardPass) -> float:
        """What a change in the objective is measured against, even if the objective is zero."""
        return max(abs(run.objective), NEGLIGIBLE_VALUE * self.model.scales.value)

    def path_prices(self, run: ForwardPass) -> Array:
        """The multiplier of each path constraint on each step, in the constraint's own units."""
        return np.asarray(self.path.prices(run.path_excess) / self.model.scales.path)

    def backward(self, run: ForwardPass) -> tuple[Array, Array]:
        """The mean switching function of the Lagrangian on each step, and the costates of z at the edges."""
        system = self.model.system
        last = run.final_costate * np.where(system.logs, system.to_states(run.z[-1]), 1.0)
        prices = self.path_prices(run)[::-1]
        earlier, switching = self._backward(last, run.z[-2::-1], run.u[::-1], prices, self.reversed)
        return switching.reshape(run.u.shape)[::-1].copy(), np.vstack([earlier.reshape(len(run.u), -1)[::-1], last])


def _open_loop(system: ControlSystem, step: Step) -> tuple[Any, Any]:
    later, n = ca.SX.sym("later", system.n), system.n
    gradient = ca.densify(ca.gradient(step.value(later, system.multiplier), ca.vertcat(system.z, system.u)))
    ahead = [ca.densify(own) for own in (step.z, step.payoff, step.imposed)]
    back = [gradient[:n], gradient[n:] / step.width]
    return (
        ca.Function("forward", [system.z, system.u, step.fixed], ahead),
        ca.Function("backward", [later, system.z, system.u, system.multiplier, step.fixed], back, SHARED),
    )


def _closed_loop(system: ControlSystem, forward: Any, step: Step) -> Any:
    planned, gains = ca.SX.sym("planned", system.n), ca.SX.sym("gains", system.n, system.m)
    lower, upper = ca.SX.sym("lower", system.m), ca.SX.sym("upper", system.m)
    u = ca.fmin(ca.fmax(system.u + gains.T @ (system.z - planned), lower), upper)
    inputs = [system.z, planned, system.u, ca.vec(gains), lower, upper, step.fixed]
    return ca.Function("steered", inputs, [*forward(system.z, u, step.fixed), u])


def _ending(system: ControlSystem) -> Kernel:
    terms = system.terms()
    return Kernel(
        [system.t, system.x, system.p],
        terminal=terms.terminal,
        terminal_x=ca.gradient(terms.terminal, system.x),
        final=terms.final,
        final_x=[ca.jacobian(terms.final, system.x)],
    )
