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


@dataclass(frozen=True, eq=False)
class ForwardPass:
    """`merit` is the objective less the price of missing the final conditions."""

    u: Array
    z: Array
    objective: float
    merit: float
    excess: Array
    final_costate: Array  # of x


class Passes:
    """The control is constant on each step. Final conditions enter by the method of multipliers."""

    def __init__(self, model: ScaledModel, edges: Array, substeps: int) -> None:
        self.model, self.edges, self.substeps = model, edges, substeps
        system, count = model.system, len(edges) - 1
        step, back = system.once(("sweep steps", substeps), lambda: _steps(system, substeps))
        self._forward, self._backward = BufferedCall(step.mapaccum(count)), BufferedCall(back.mapaccum(count))
        self._ending = system.once("sweep ending", lambda: _ending(system))
        self._fixed = np.column_stack([edges[:-1], np.diff(edges), np.tile(model.p, (count, 1))])
        self._reversed = np.ascontiguousarray(self._fixed[::-1])
        self.discounts = np.exp(-model.discount * edges)
        self.multipliers = np.zeros(len(system.final))
        self.penalty = 3 * float(np.mean(model.scales.costate * model.scales.state))

    def forward(self, u: Array) -> ForwardPass:
        model, system = self.model, self.model.system
        start = system.to_working(model.start)
        later, payoffs = self._forward(start, u, self._fixed)
        z = np.vstack([start, later.reshape(len(u), -1)])
        end = {k: v[0] for k, v in self._ending(self.edges[-1], system.to_states(z[-1]), model.p).items()}
        excess = end["final"] / model.scales.final
        prices = self.prices(excess)
        objective = float(self.discounts[:-1] @ payoffs + self.discounts[-1] * end["terminal"][0])
        fine = float(prices @ prices - self.multipliers @ self.multipliers) / (2 * self.penalty)
        merit = objective - self.discounts[-1] * fine
        costate = end["terminal_x"] - (prices / model.scales.final) @ end["final_x"]
        return ForwardPass(u, z, objective, merit if np.isfinite(merit + z.sum()) else -np.inf, excess, costate)

    def scale(self, run: ForwardPass) -> float:
        """What a change in the objective is measured against, even if the objective is zero."""
        return max(abs(run.objective), NEGLIGIBLE_VALUE * self.model.scales.value)

    def prices(self, excess: Array) -> Array:
        prices = self.multipliers + self.penalty * excess
        return np.where(self.model.system.final_equal, prices, np.maximum(prices, 0.0))

    def miss(self, run: ForwardPass) -> float:
        """How far the final conditions are from being met, or from being paid for only where they bind."""
        return float(self.misses(run).max(initial=0.0))

    def misses(self, run: ForwardPass) -> Array:
        slack_allowed = np.where(self.model.system.final_equal, -np.inf, -self.multipliers / self.penalty)
        return np.asarray(np.abs(np.maximum(run.excess, slack_allowed)))

    def backward(self, run: ForwardPass) -> tuple[Array, Array]:
        """The mean switching function on each step, and the costates of z at the edges."""
        system = self.model.system
        last = run.final_costate * np.where(system.logs, system.to_states(run.z[-1]), 1.0)
        earlier, switching = self._backward(last, run.z[-2::-1], run.u[::-1], self._reversed)
        return switching.reshape(run.u.shape)[::-1].copy(), np.vstack([earlier.reshape(len(run.u), -1)[::-1], last])


def _steps(system: ControlSystem, substeps: int) -> tuple[Any, Any]:
    terms = system.terms()
    start, width, later = ca.SX.sym("start"), ca.SX.sym("width"), ca.SX.sym("later", system.n)

    def slope(share: float, y: Any) -> Any:
        elapsed = width * min(max(share / substeps, INSIDE), 1 - INSIDE)
        return width / substeps * system.rates_and_payoff(start + elapsed, y[:-1], system.u, elapsed)

    y = ca.vertcat(system.z, 0)
    for index in range(substeps):
        first = slope(index, y)
        second = slope(index + 0.5, y + first / 2)
        third = slope(index + 0.5, y + second / 2)
        y = y + (first + 2 * second + 2 * third + slope(index + 1, y + third)) / 6
    fixed = ca.vertcat(start, width, system.p)
    value = y[-1] + ca.exp(-terms.discount * width) * ca.dot(later, y[:-1])
    gradient = ca.densify(ca.gradient(value, ca.vertcat(system.z, system.u)))
    return (
        ca.Function("forward", [system.z, system.u, fixed], [ca.densify(y[:-1]), ca.densify(y[-1])]),
        ca.Function(
            "backward", [later, system.z, system.u, fixed], [gradient[: system.n], gradient[system.n :] / width]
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
