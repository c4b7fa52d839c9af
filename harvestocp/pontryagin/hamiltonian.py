"""The current-value Hamiltonian H = L + λ·f and what follows from it, in the model's own coordinates.

With path constraints g <= 0 the Lagrangian is H - μ·g, with μ >= 0.
"""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from harvestocp.numerics.arrays import TINY, Array
from harvestocp.numerics.kernel import SX, Kernel
from harvestocp.pontryagin.control_system import ControlSystem, Kinks
from harvestocp.pontryagin.scaled_model import ScaledModel
from harvestocp.pontryagin.trajectory import Points

NO_GRIP = 1e-9  # a control whose grip on a constraint is less, which is rounding, cannot hold it
BINDS_FIRST = 1e-7  # by how much a constraint must be broken at a control's limit, to be the one that binds


@dataclass(frozen=True)
class Hamiltonian:
    value: SX
    lagrangian: SX
    switching: SX  # of the Lagrangian, so that it vanishes for every control between its limits
    costate_rates: SX


def hamiltonian(system: ControlSystem, kinks: Kinks = "exact") -> Hamiltonian:
    def build() -> Hamiltonian:
        terms = system.terms(kinks)
        value = terms.payoff + ca.dot(system.costate, terms.rates)
        lagrangian = value - ca.dot(system.multiplier, terms.path)
        costate_rates = terms.discount * system.costate - ca.gradient(lagrangian, system.x)
        return Hamiltonian(value, lagrangian, ca.gradient(lagrangian, system.u), costate_rates)

    kinks = kinks if system.kinks else "exact"
    return system.once(("hamiltonian", kinks), build)


def point_inputs(system: ControlSystem) -> list[SX]:
    """The symbols that `Points` and then the parameters stand for."""
    return [system.t, system.x, system.costate, system.u, system.multiplier, system.p]


def evaluate(model: ScaledModel, points: Points) -> dict[str, Array]:
    """The Hamiltonian and its parts at the points. `pull` is the switching function as a pure number in [-1, 1]."""
    system, scales = model.system, model.scales
    found = system.once("pointwise", lambda: _pointwise(system))(*model.admissible(points), model.p)
    with np.errstate(all="ignore"):
        found["pull"] = found["switching"] / (found["switching_terms"] + scales.flow / scales.control)
    return found


def distance_from_rest(model: ScaledModel, points: Points, prices: bool = True) -> Array:
    """How far each point is from a steady state. A stock that is all but gone may go on falling, but not rising.

    Without `prices` the costates are left out, as those of a direct solution are too rough to tell.
    """
    scales, found = model.scales, evaluate(model, points)
    with np.errstate(all="ignore"):
        rising = model.system.logs & (found["working_rates"] > 0)
        speeds = np.where(rising, found["working_rates"], np.abs(found["rates"]) / scales.state)
        if prices:
            speeds = np.maximum(speeds, np.abs(found["costate_rates"]) / (scales.costate + np.abs(points.costate)))
    return np.asarray(np.nan_to_num(speeds.max(axis=1) / scales.rate, nan=np.inf))


def influence(model: ScaledModel, points: Points, lasting: bool = True) -> tuple[Array, Array]:
    """Each control's *effect* on the states and the value, and its *grip* on each constraint, as pure numbers.

    If `lasting`, a change in a tiny stock counts for as much as that stock will yet grow, and the points must be in
    order of time.
    The grip, of shape (point, constraint, control), is dg/du, or that of dg/dt where g names no control.
    """
    system, scales = model.system, model.scales
    kernel = system.once("influence", lambda: _influence(system))
    x = np.maximum(points.x, TINY)
    comeback = np.where(system.logs & lasting, np.maximum.accumulate(x[::-1])[::-1] / x, 1.0)
    found = kernel(*model.admissible(points), model.p, scales.state / comeback)
    with np.errstate(all="ignore"):
        effect = scales.control * (found["on_states"] / scales.rate + found["on_value"] / scales.flow)
        per_time = np.where(system.path_controls.any(axis=1), 1.0, scales.rate) * scales.path
        grip = found["on_constraints"] * scales.control / per_time[:, None]
    return np.nan_to_num(effect + np.abs(grip).sum(axis=1), nan=1.0), np.nan_to_num(grip)


def effect_on_rates(model: ScaledModel, points: Points) -> Array:
    """By control, point and state: how far the scaled rate moves as that control rises by its scale."""
    system = model.system

    def build() -> Kernel:
        return Kernel(point_inputs(system), slopes=[ca.jacobian(system.terms().working_rates, system.u)])

    slopes = system.once("effect on rates", build)(*model.admissible(points), model.p)["slopes"]
    return np.moveaxis(np.nan_to_num(slopes * model.scales.control / model.working_scale[:, None]), 2, 0)


def natural_sizes(model: ScaledModel, points: Points) -> Array:
    """How much of each control moves some state at the system's own rate."""
    speeds = np.abs(effect_on_rates(model, points)).max(axis=(1, 2))
    return np.asarray(model.scales.rate * model.scales.control / (speeds + TINY))


def distant_grip(model: ScaledModel, points: Points) -> Array:
    """The grip on the second derivative of each constraint, which a control has through another state."""
    system, scales = model.system, model.scales

    def build() -> Kernel:
        terms = system.terms()
        bending = ca.jtimes(ca.jtimes(terms.path, system.x, terms.rates), system.x, terms.rates)
        return Kernel(point_inputs(system), grip=[ca.jacobian(bending, system.u)])

    grip = system.once("distant grip", build)(*model.admissible(points), model.p)["grip"]
    return np.asarray(np.nan_to_num(grip * scales.control / (scales.rate**2 * scales.path[:, None])))


def _switching_terms(system: ControlSystem) -> SX:
    terms = system.terms()
    weights = ca.fabs(ca.vertcat(1, system.costate, system.multiplier))
    return ca.mtimes(ca.fabs(ca.jacobian(ca.vertcat(terms.payoff, terms.rates, terms.path), system.u)).T, weights)


def _pointwise(system: ControlSystem) -> Kernel:
    terms, derived = system.terms(), hamiltonian(system)
    return Kernel(
        point_inputs(system),
        hamiltonian=derived.value,
        payoff=terms.payoff,
        rates=terms.rates,
        working_rates=terms.working_rates,
        path=terms.path,
        margins=terms.margins,
        costate_rates=derived.costate_rates,
        switching=derived.switching,
        switching_terms=system.once("switching terms", lambda: _switching_terms(system)),
        curvature=ca.diag(ca.jacobian(derived.switching, system.u)),
    )


def _influence(system: ControlSystem) -> Kernel:
    terms, scales = system.terms(), ca.SX.sym("sizes", system.n)
    pure = ca.DM((~system.path_controls.any(axis=1)).astype(float))
    moved = terms.path + pure * ca.jtimes(terms.path, system.x, terms.rates) if system.path else terms.path
    return Kernel(
        [*point_inputs(system), scales],
        on_states=ca.mtimes(ca.fabs(ca.jacobian(terms.rates, system.u)).T, 1 / scales),
        on_value=system.once("switching terms", lambda: _switching_terms(system)),
        on_constraints=[ca.jacobian(moved, system.u)],
    )
