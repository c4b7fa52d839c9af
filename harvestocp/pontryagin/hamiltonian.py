"""The current-value Hamiltonian H = L + λ·f and what follows from it, in the model's own coordinates.

With path constraints g <= 0 the Lagrangian is H - μ·g, with μ >= 0.
"""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from harvestocp.model.numbers import Array
from harvestocp.pontryagin.instance import Instance
from harvestocp.pontryagin.kernel import SX, Kernel
from harvestocp.pontryagin.system import Kinks, System
from harvestocp.pontryagin.trajectory import Points


@dataclass(frozen=True)
class Hamiltonian:
    value: SX
    lagrangian: SX
    switching: SX  # of the Lagrangian, so that it vanishes for every control between its limits
    costate_rates: SX


def hamiltonian(system: System, kinks: Kinks = "exact") -> Hamiltonian:
    def build() -> Hamiltonian:
        terms = system.terms(kinks)
        value = terms.payoff + ca.dot(system.costate, terms.rates)
        lagrangian = value - ca.dot(system.multiplier, terms.path)
        costate_rates = terms.discount * system.costate - ca.gradient(lagrangian, system.x)
        return Hamiltonian(value, lagrangian, ca.gradient(lagrangian, system.u), costate_rates)

    kinks = kinks if system.kinks else "exact"
    return system.once(("hamiltonian", kinks), build)


def point_inputs(system: System) -> list[SX]:
    """The symbols that `Points` and then the parameters stand for."""
    return [system.t, system.x, system.costate, system.u, system.multiplier, system.p]


def evaluate(instance: Instance, points: Points) -> dict[str, Array]:
    """The Hamiltonian and its parts at the points. `pull` is the switching function as a pure number in [-1, 1]."""
    system, sizes = instance.system, instance.sizes
    found = system.once("pointwise", lambda: _pointwise(system))(*instance.admissible(points), instance.p)
    with np.errstate(all="ignore"):
        found["pull"] = found["switching"] / (found["switching_terms"] + sizes.flow / sizes.control)
    return found


def unrest(instance: Instance, points: Points, prices: bool = True) -> Array:
    """How far each point is from a steady state. A stock that is all but gone may go on falling, but not rising.

    Without `prices` the costates are left out, as those of a direct solution are too rough to tell.
    """
    sizes, found = instance.sizes, evaluate(instance, points)
    with np.errstate(all="ignore"):
        rising = instance.system.logs & (found["working_rates"] > 0)
        speeds = np.where(rising, found["working_rates"], np.abs(found["rates"]) / sizes.state)
        if prices:
            speeds = np.maximum(speeds, np.abs(found["costate_rates"]) / (sizes.costate + np.abs(points.costate)))
    return np.asarray(np.nan_to_num(speeds.max(axis=1) / sizes.rate, nan=np.inf))


def influence(instance: Instance, points: Points) -> tuple[Array, Array]:
    """How much each control can move the states or the value, as a pure number; and which constraints it can move.

    The points must be in order of time: a change in a tiny stock counts for as much as that stock will yet grow.
    The second, of shape (point, constraint, control), is dg/du, or that of dg/dt where g names no control.
    """
    system, sizes = instance.system, instance.sizes
    kernel = system.once("influence", lambda: _influence(system))
    x = np.maximum(points.x, 1e-300)
    comeback = np.where(system.logs, np.maximum.accumulate(x[::-1])[::-1] / x, 1.0)
    found = kernel(*instance.admissible(points), instance.p, sizes.state / comeback)
    with np.errstate(all="ignore"):
        effect = sizes.control * (found["on_states"] / sizes.rate + found["on_value"] / sizes.flow)
        per_time = np.where(system.path_controls.any(axis=1), 1.0, sizes.rate) * sizes.path
        grip = found["on_constraints"] * sizes.control / per_time[:, None]
    return np.nan_to_num(effect + np.abs(grip).sum(axis=1), nan=1.0), np.nan_to_num(grip)


def _switching_terms(system: System) -> SX:
    terms = system.terms()
    weights = ca.fabs(ca.vertcat(1, system.costate, system.multiplier))
    return ca.mtimes(ca.fabs(ca.jacobian(ca.vertcat(terms.payoff, terms.rates, terms.path), system.u)).T, weights)


def _pointwise(system: System) -> Kernel:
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


def _influence(system: System) -> Kernel:
    terms, sizes = system.terms(), ca.SX.sym("sizes", system.n)
    pure = ca.DM((~system.path_controls.any(axis=1)).astype(float))
    moved = terms.path + pure * ca.jtimes(terms.path, system.x, terms.rates) if system.path else terms.path
    return Kernel(
        [*point_inputs(system), sizes],
        on_states=ca.mtimes(ca.fabs(ca.jacobian(terms.rates, system.u)).T, 1 / sizes),
        on_value=system.once("switching terms", lambda: _switching_terms(system)),
        on_constraints=[ca.jacobian(moved, system.u)],
    )
