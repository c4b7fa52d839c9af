"""One time step of the sweep, and the end, as expressions in the working states."""

from typing import NamedTuple

import casadi as ca

from harvestocp.numerics.kernel import SX
from harvestocp.pontryagin.control_system import ControlSystem
from harvestocp.pontryagin.trajectory import INSIDE

SHARED = {"cse": True}  # the stages of a step have many terms in common


class Step(NamedTuple):
    """Runge-Kutta from z under a constant control. Values are discounted to the step's start.

    A path constraint is imposed once in each step: on its mean if it names a control, and otherwise at the step's
    end, since a state could zigzag about its limit with no change in the means.
    """

    fixed: SX  # the step's start, its width, a moment just inside the next step, and the parameters
    width: SX
    discount: SX
    z: SX
    payoff: SX
    imposed: SX

    def value(self, later: SX, multipliers: SX) -> SX:
        """The step's Lagrangian, where `later` has the costates of z at its end."""
        return self.payoff + self.discount * ca.dot(later, self.z) - self.width * ca.dot(multipliers, self.imposed)


def step_of(system: ControlSystem, substeps: int) -> Step:
    return system.once(("sweep step", substeps), lambda: _step(system, substeps))


def _step(system: ControlSystem, substeps: int) -> Step:
    terms, n = system.terms(), system.n
    start, width, next_start = ca.SX.sym("start"), ca.SX.sym("width"), ca.SX.sym("next_start")
    (constraints,) = system.in_working(terms.path)

    def path(t: SX, z: SX) -> SX:
        return ca.substitute(constraints, ca.vertcat(system.t, system.z), ca.vertcat(t, z))

    def slope(share: float, y: SX) -> SX:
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
    z, imposed, discount = y[:n], y[n + 1 :, :], ca.exp(-terms.discount * width)
    # A limit that jumps on a date binds the state on both sides of it.
    at_end = discount * ca.fmax(path(start + (1 - INSIDE) * width, z), path(next_start, z))
    for index in system.state_only:
        imposed[index] = at_end[index]
    return Step(ca.vertcat(start, width, next_start, system.p), width, discount, *ca.cse([z, y[n], imposed]))
