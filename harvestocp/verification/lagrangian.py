"""The derivatives of the Lagrangian that the second variation is made of, in working coordinates."""

import casadi as ca

from harvestocp.numerics.kernel import Kernel
from harvestocp.pontryagin.control_system import ControlSystem
from harvestocp.pontryagin.transversality import end_conditions


def _lagrangian(system: ControlSystem) -> list[ca.SX]:
    """With `costate` standing for their prices; then the rates and the path constraints."""
    terms = system.terms()
    payoff, rates, path = system.in_working(terms.payoff, terms.working_rates, terms.path)
    return [payoff + ca.dot(system.costate, rates) - ca.dot(system.multiplier, path), rates, path]


def _inputs(system: ControlSystem) -> list[ca.SX]:
    return [system.t, system.z, system.costate, system.u, system.multiplier, system.p]


def first_derivatives(system: ControlSystem) -> Kernel:
    def build() -> Kernel:
        value, rates, _ = _lagrangian(system)
        slopes = {"by_state": ca.gradient(value, system.z), "by_time": ca.gradient(value, system.t)}
        return Kernel(_inputs(system), lagrangian=value, rates=rates, **slopes)

    return system.once("first variation", build)


def second_derivatives(system: ControlSystem) -> Kernel:
    def build() -> Kernel:
        (value, rates, path), variables = _lagrangian(system), ca.vertcat(system.z, system.u)
        return Kernel(
            _inputs(system),
            hessian=[ca.hessian(value, variables)[0]],
            jacobian=[ca.jacobian(rates, variables)],
            path=[ca.jacobian(path, variables)],
        )

    return system.once("second variation", build)


def at_the_horizon(system: ControlSystem) -> Kernel:
    """In the states at the horizon, and the time for which the path then goes on."""

    def build() -> Kernel:
        terms = system.terms()
        terminal, conditions = system.in_working(terms.terminal, end_conditions(system))
        multipliers, (value, rates, _) = ca.SX.sym("multipliers", conditions.numel()), _lagrangian(system)
        moving, velocity = ca.vertcat(system.t, system.z), ca.vertcat(1, rates)
        worth = terminal - ca.dot(multipliers, conditions)
        gain = value - ca.dot(system.costate, rates) + ca.jtimes(worth, moving, velocity) - terms.discount * worth
        by_state, by_time = ca.gradient(gain, system.z), ca.jtimes(gain, moving, velocity)
        hessian = ca.blockcat(ca.hessian(worth, system.z)[0], by_state, by_state.T, by_time)
        held = ca.horzcat(ca.jacobian(conditions, system.z), ca.mtimes(ca.jacobian(conditions, moving), velocity))
        return Kernel([*_inputs(system), multipliers], hessian=[hessian], conditions=[held])

    return system.once("second variation at the end", build)
