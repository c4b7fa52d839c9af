"""One pass of the sweep: states forward by Runge-Kutta, then current-value costates backward.

The backward step is the exact adjoint of the forward one, derived by CasADi. It is a Runge-Kutta step of the costate
equation, and it makes the switching function the true gradient of what the forward pass computes.
"""

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from harvestocp.numerics.arrays import Array
from harvestocp.numerics.kernel import BufferedCall, Kernel
from harvestocp.pontryagin.control_system import ControlSystem
from harvestocp.pontryagin.scaled_model import NEGLIGIBLE_VALUE, ScaledModel
from harvestocp.pontryagin.trajectory import INSIDE
from harvestocp.sweep.multipliers import Multipliers

_SHARED = {"cse": True}  # the stages of a step have many terms in common
_FIRST_PENALTY = 3  # times what the states are worth: firm, yet no stiffer than the problem itself


@dataclass(frozen=True, eq=False)
class ForwardPass:
    """`merit` is the objective less the fines for missing the constraints."""

    u: Array
    z: Array
    objective: float
    merit: float
    final_excess: Array
    path_excess: Array
    final_costate: Array  # of x


class Passes:
    """The control is constant on each step. Constraints enter by the method of multipliers.

    A path constraint is imposed once in each step: on its mean if it names a control, and otherwise at the step's
    end, since a state could zigzag about its limit with no change in the means.
    """

    def __init__(self, model: ScaledModel, edges: Array, substeps: int) -> None:
        self.model, self.edges, self.substeps = model, edges, substeps
        system, count, widths = model.system, len(edges) - 1, np.diff(edges)
        step, back = system.once(("sweep steps", substeps), lambda: _steps(system, substeps))
        self._forward, self._backward = BufferedCall(step.mapaccum(count)), BufferedCall(back.mapaccum(count))
        self._ending = system.once("sweep ending", lambda: _ending(system))
        next_starts = edges[1:] + INSIDE * np.append(widths[1:], -widths[-1])
        self._fixed = np.column_stack([edges[:-1], widths, next_starts, np.tile(model.p, (count, 1))])
        self._reversed = np.ascontiguousarray(self._fixed[::-1])
        self.discounts = np.exp(-model.discount * edges)
        self.weights = widths * self.discounts[:-1]
        penalty = _FIRST_PENALTY * float(np.mean(model.scales.costate * model.scales.state))
        self.final = Multipliers.zero(system.final, self.discounts[-1:], penalty)
        self.path = Multipliers.zero(system.path, self.weights, penalty * model.scales.rate)

    def steps_of(self, finer: Array) -> Array:
        """The step in which each step of a finer grid lies."""
        return np.asarray(self.edges.searchsorted((finer[1:] + finer[:-1]) / 2) - 1)

    def take_multipliers(self, earlier: "Passes") -> None:
        """From passes on the same grid, or a coarser one."""
        self.final.values, self.final.penalty = earlier.final.values, earlier.final.penalty
        self.path.values, self.path.penalty = earlier.path.values[earlier.steps_of(self.edges)], earlier.path.penalty

    def forward(self, u: Array) -> ForwardPass:
        model, system = self.model, self.model.system
        start = system.to_working(model.start)
        later, payoffs, path = self._forward(start, u, self._fixed)
        z = np.vstack([start, later.reshape(len(u), -1)])
        end = {k: v[0] for k, v in self._ending(self.edges[-1], system.to_states(z[-1]), model.p).items()}
        final, path = end["final"][None] / model.scales.final, path.reshape(len(u), -1) / model.scales.path
        objective = float(self.discounts[:-1] @ payoffs + self.discounts[-1] * end["terminal"][0])
        merit = objective - self.final.fine(final) - self.path.fine(path)
        costate = end["terminal_x"] - (self.final.prices(final)[0] / model.scales.final) @ end["final_x"]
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
        earlier, switching = self._backward(last, run.z[-2::-1], run.u[::-1], prices, self._reversed)
        return switching.reshape(run.u.shape)[::-1].copy(), np.vstack([earlier.reshape(len(run.u), -1)[::-1], last])


def _steps(system: ControlSystem, substeps: int) -> tuple[Any, Any]:
    terms, n = system.terms(), system.n
    start, width, next_start = ca.SX.sym("start"), ca.SX.sym("width"), ca.SX.sym("next_start")
    later, constraints = ca.SX.sym("later", n), system.in_working(terms.path)[0]

    def path(t: Any, z: Any) -> Any:
        return ca.substitute(constraints, ca.vertcat(system.t, system.z), ca.vertcat(t, z))

    def slope(share: float, y: Any) -> Any:
        """Of z, of the discounted payoff, and of the constraints' discounted means."""
        elapsed = width * min(max(share / substeps, INSIDE), 1 - INSIDE)
        rates = width * system.rates_and_payoff(start + elapsed, y[:n], system.u, elapsed)
        return ca.vertcat(rates, ca.exp(-terms.discount * elapsed) * path(start + elapsed, y[:n])) / substeps

    y = ca.vertcat(system.z, ca.SX.zeros(1 + len(system.path)))
    for index in range(substeps):
        first = slope(index, y)
        second = slope(index + 0.5, y + first / 2)
        third = slope(index + 0.5, y + second / 2)
        y = y + (first + 2 * second + 2 * third + slope(index + 1, y + third)) / 6
    z, payoff, imposed = y[:n], y[n], y[n + 1 :, :]
    discount = ca.exp(-terms.discount * width)
    # A limit that jumps on a date binds the state on both sides of it.
    at_end = discount * ca.fmax(path(start + (1 - INSIDE) * width, z), path(next_start, z))
    for index in system.state_only:
        imposed[index] = at_end[index]
    fixed = ca.vertcat(start, width, next_start, system.p)
    value = payoff + discount * ca.dot(later, z) - width * ca.dot(system.multiplier, imposed)
    gradient = ca.densify(ca.gradient(value, ca.vertcat(system.z, system.u)))
    return (
        ca.Function("forward", [system.z, system.u, fixed], [ca.densify(own) for own in (z, payoff, imposed)], _SHARED),
        ca.Function(
            "backward",
            [later, system.z, system.u, system.multiplier, fixed],
            [gradient[:n], gradient[n:] / width],
            _SHARED,
        ),
    )


def _ending(system: ControlSystem) -> Kernel:
    terms = system.terms()
    return Kernel(
        [system.t, system.x, system.p],
        terminal=terms.terminal,
        terminal_x=ca.gradient(terms.terminal, system.x),
        final=terms.final,
        final_x=[ca.jacobian(terms.final, system.x)],
    )
