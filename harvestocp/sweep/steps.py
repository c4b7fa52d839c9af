"""One time step of the sweep, and the end, as expressions in the working states."""

from typing import NamedTuple

import casadi as ca

from harvestocp.numerics.kernel import SX
from harvestocp.pontryagin.control_system import ControlSystem, Kinks
from harvestocp.pontryagin.trajectory import INSIDE

SHARED = {"cse": True}  # the stages of a step have many terms in common


class Step(NamedTuple):
    """Runge-Kutta from z under a constant control. Values are discounted to the step's start.

    A path constraint is imposed once in each step: on its mean if it names a control, and otherwise at the step's
    end, since a state could zigzag about its limit with no change in the means.
    """

    fixed: SX  # the step's start, its width, a moment just inside the next step, the parameters, the kinks' widths
    width: SX
    discount: SX
    z: SX
    payoff: SX
    imposed: SX

    def value(self, later: SX, multipliers: SX) -> SX:
        """The step's Lagrangian, where `later` has the costates of z at its end."""
        return self.payoff + self.discount * ca.dot(later, self.z) - self.width * ca.dot(multipliers, self.imposed)


class Scheme(NamedTuple):
    substeps: int
    kinks: Kinks


def step_of(system: ControlSystem, scheme: Scheme) -> Step:
    return system.once(("sweep step", scheme), lambda: _step(system, *scheme))


def _step(system: ControlSystem, substeps: int, kinks: Kinks) -> Step:
    terms, n = system.terms(kinks), system.n
    start, width, next_start = ca.SX.sym("start"), ca.SX.sym("width"), ca.SX.sym("next_start")
    given = [system.t, system.z, system.u, system.p, system.k]
    parts = ca.Function("parts", given, system.in_working(terms.working_rates, terms.payoff, terms.path))

    def path(t: SX, z: SX) -> SX:
        return parts(t, z, *given[2:])[-1]

    def slope(share: float, y: SX) -> SX:
        """Of z, of the discounted payoff, and of the constraints' discounted means."""
        elapsed = width * min(max(share / substeps, INSIDE), 1 - INSIDE)
        rates, payoff, excess = parts(start + elapsed, y[:n], *given[2:])
        return (
            ca.vertcat(width * rates, ca.exp(-terms.discount * elapsed) * ca.vertcat(width * payoff, excess)) / substeps
        )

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
    return Step(ca.vertcat(start, width, next_start, system.p, system.k), width, discount, *ca.cse([z, y[n], imposed]))
