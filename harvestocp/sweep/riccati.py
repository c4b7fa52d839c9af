"""A backward pass that carries the value's curvature too, and so gives a Newton step with a feedback.

This is differential dynamic programming (Jacobson & Mayne 1970), with the control's limits.
"""

from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from harvestocp.numerics.arrays import Array
from harvestocp.numerics.kernel import SX, BufferedCall, Kernel
from harvestocp.pontryagin.control_system import ControlSystem
from harvestocp.sweep.anchor import Anchor
from harvestocp.sweep.passes import ForwardPass, Passes
from harvestocp.sweep.steps import SHARED, Step, step_of

_MOST_CLIPPINGS = 3  # of one step's controls: each may push another to its limit, but seldom a third


class Plan(NamedTuple):
    """For each step, the change in the control and its gains on z. `costates` are those of z, at the edges."""

    change: Array
    gains: Array
    costates: Array
    promise: float  # the rise in the merit, to second order

    @property
    def usable(self) -> bool:
        return bool(np.isfinite(self.promise + self.gains.sum()))


class Riccati:
    def __init__(self, passes: Passes) -> None:
        self.passes, system, scheme = passes, passes.model.system, passes.scheme
        back = system.once(("sweep Riccati", scheme), lambda: _backward(system, step_of(system, scheme)))
        self._backward = BufferedCall(back.mapaccum(len(passes.edges) - 1))
        self._ending = system.once("sweep Riccati ending", lambda: _ending(system))

    def plan(self, run: ForwardPass, limits: tuple[Array, Array], resistance: Array) -> Plan:
        """`resistance` damps the step: it is a curvature of the Hamiltonian, added for each control on each step."""
        passes, model, n = self.passes, self.passes.model, self.passes.model.system.n
        final, path, scales = passes.final, passes.path, model.scales
        prices, stiffness = final.prices(run.final_excess)[0], final.stiffness(run.final_excess)[0]
        fines = prices / scales.final, stiffness / scales.final**2
        last = self._ending(passes.edges[-1], run.z[-1], *fines, *passes.anchor, model.p)
        room = (own - run.u for own in limits)
        fines = passes.path_prices(run), path.stiffness(run.path_excess) / scales.path**2
        given = (own[::-1] for own in (run.z[:-1], run.u, *room, resistance, *fines))
        found = self._backward(last["value"][0], *given, passes.reversed)
        value, change, gains, promise = (own.reshape(len(run.u), -1)[::-1].copy() for own in found)
        costates = np.vstack([value, last["value"]])[:, :n]
        return Plan(change, gains, costates, float(passes.discounts[:-1] @ promise[:, 0]))


def _ending(system: ControlSystem) -> Kernel:
    terminal, final = system.in_working(system.terms().terminal, system.terms().final)
    prices, stiffness = (ca.SX.sym(name, len(system.final)) for name in ("prices", "stiffness"))
    x, worth, firmness = anchor = [ca.SX.sym(name, system.n) for name in Anchor._fields]
    terminal += ca.dot(system.x_of_z - x, worth - firmness * (system.x_of_z - x) / 2)
    curvature, slope = ca.hessian(terminal - ca.dot(prices, final), system.z)
    curvature -= _fine_curvature(final, stiffness, system.z)
    inputs = [system.t, system.z, prices, stiffness, *anchor, system.p]
    return Kernel(inputs, value=ca.vertcat(slope, ca.vec(curvature)))


def _fine_curvature(excess: SX, stiffness: SX, variables: SX) -> SX:
    slopes = ca.jacobian(excess, variables)
    return slopes.T @ ca.diag(stiffness) @ slopes if excess.numel() else 0


def _backward(system: ControlSystem, step: Step) -> Any:
    """From the slope and curvature of the value at a step's end to those at its start."""
    n, m, both = system.n, system.m, ca.vertcat(system.z, system.u)
    later, bent, stiffness = ca.SX.sym("later", n), ca.SX.sym("bent", n, n), ca.SX.sym("stiffness", len(system.path))
    down, up, resistance = (ca.SX.sym(name, m) for name in ("down", "up", "resistance"))
    curvature, slope = ca.hessian(step.value(later, system.multiplier), both)
    moves = ca.jacobian(step.z, both)
    curvature += step.discount * moves.T @ bent @ moves - step.width * _fine_curvature(step.imposed, stiffness, both)
    own, cross = -curvature[n:, n:], curvature[n:, :n]
    change, gains = _newton_step(own, slope[n:], cross, step.width * resistance, down, up)
    earlier = curvature[:n, :n] + cross.T @ gains
    value = ca.vertcat(slope[:n] + cross.T @ change, ca.vec(earlier + earlier.T) / 2)
    promise = ca.dot(change, slope[n:] - (own @ change + step.width * resistance * change) / 2)
    given = [system.z, system.u, down, up, resistance, system.multiplier, stiffness, step.fixed]
    outputs = [ca.densify(own) for own in (value, change, ca.vec(gains.T), promise)]
    return ca.Function("riccati", [ca.vertcat(later, ca.vec(bent)), *given], outputs, SHARED)


def _newton_step(matrix: SX, slope: SX, cross: SX, damping: SX, down: SX, up: SX) -> tuple[SX, SX]:
    """The best change between `down` and `up`, and its slope in z. A control held at a limit has no such slope."""
    m = slope.numel()
    free = ca.logic_not(ca.logic_or(ca.logic_and(down >= 0, slope <= 0), ca.logic_and(up <= 0, slope >= 0)))
    change = ca.SX.zeros(m)
    for _ in range(min(m, _MOST_CLIPPINGS)):
        held = (1 - free) * change
        wanted = held + _solved(matrix, damping, free, slope - matrix @ held)
        change = ca.fmin(ca.fmax(wanted, down), up)
        free = ca.logic_and(free, change == wanted)
    return change, _solved(matrix, damping, free, cross)


def _solved(matrix: SX, damping: SX, free: SX, right: SX) -> SX:
    """For the free rows, by elimination. A pivot of the wrong sign is turned round, so that the step is uphill."""
    m = free.numel()
    matrix, right = ca.densify(matrix * (free @ free.T)), ca.densify(ca.diag(free) @ right)
    for i in range(m):
        matrix[i, i] = ca.fabs(matrix[i, i]) + damping[i]
        for j in range(i + 1, m):
            factor = matrix[j, i] / matrix[i, i]
            matrix[j, i + 1 :] -= factor * matrix[i, i + 1 :]
            right[j, :] -= factor * right[i, :]
    for i in reversed(range(m)):
        for j in range(i + 1, m):
            right[i, :] -= matrix[i, j] * right[j, :]
        right[i, :] /= matrix[i, i]
    return right
