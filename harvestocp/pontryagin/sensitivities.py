"""The derivative of the optimal objective in each parameter, by the envelope theorem: no further solve is needed."""

import casadi as ca
import numpy as np

from harvestocp.numerics.arrays import Array
from harvestocp.numerics.kernel import Kernel, column
from harvestocp.numerics.piecewise import SAME_MOMENT
from harvestocp.numerics.polynomials import gauss
from harvestocp.pontryagin import hamiltonian
from harvestocp.pontryagin.control_system import ControlSystem
from harvestocp.pontryagin.objective import for_quadrature, repeats
from harvestocp.pontryagin.scaled_model import ScaledModel
from harvestocp.pontryagin.seasons import breakpoints, turns_at
from harvestocp.pontryagin.trajectory import Points, Trajectory
from harvestocp.pontryagin.transversality import end_conditions, last_point, terminal_conditions


def sensitivities(model: ScaledModel, trajectory: Trajectory, touching: float) -> Array:
    """Of the maximization. `touching` is how near a limit, as a share of its size, counts as being at it."""
    trajectory = trajectory.unrolled(1)
    system, discount, end = model.system, model.discount, float(trajectory.edges[-1])
    nodes, weights = gauss(8)
    resolved = for_quadrature(model, trajectory)
    points = model.admissible(resolved.at(nodes))
    last = last_point(model, trajectory)
    ending = terminal_conditions(model, last, touching)
    kernel = system.once("fixed sensitivities", lambda: _fixed(system))
    fixed = {name: value[0] for name, value in kernel(*last, model.p, ending.multipliers).items()}

    def density(at: Points) -> tuple[Array, Array]:
        """The current value that a parameter adds per unit time, directly and through the limits; and the payoff."""
        found = hamiltonian.evaluate(model, at)
        direct = system.once("sensitivities", lambda: _running(system))(*at, model.p)["lagrangian"]
        for side, limit in zip(("lower", "upper"), model.limits):
            # Of two limits that coincide, the one that the control presses on holds it.
            pressed = (found["switching"] > 0) == (side == "upper")
            held = (np.abs(at.u - limit) <= touching * model.scales.control) & pressed
            direct = direct + np.where(held, found["switching"], 0.0) @ fixed[side]
        return direct, found["payoff"]

    with np.errstate(all="ignore"):
        direct, payoff = density(points)
        discounted = (np.diff(resolved.edges)[:, None] * weights).ravel() * np.exp(-discount * points.t[:, 0])
        discounted *= repeats(model, trajectory, points.t[:, 0])
        total = discounted @ (direct - points.t * payoff * fixed["discount"])
        total += trajectory(np.zeros(1)).costate[0, : len(fixed["initial"])] @ fixed["initial"]
        total += _moving_dates(model, trajectory)
        if not trajectory.endless:
            horizon = fixed["longest"] * (end >= model.numbers.longest * (1 - touching))
            horizon = horizon if horizon.any() else fixed["shortest"] * (end <= model.numbers.shortest * (1 + touching))
            at_end = fixed["terminal"] - end * ending.terminal * fixed["discount"] + ending.horizon_value * horizon
            total += np.exp(-discount * end) * at_end
        elif discount and not trajectory.period:
            direct, payoff = density(last)
            total += (
                np.exp(-discount * end) * (direct[0] - (end + 1 / discount) * payoff[0] * fixed["discount"]) / discount
            )
    return np.asarray(total)


def _moving_dates(model: ScaledModel, trajectory: Trajectory) -> Array:
    """Moving a date, such as the opening of a season, trades the Hamiltonian after it for that before."""
    system = model.system
    dates = breakpoints(system, model.numbers, 0.0, float(trajectory.edges[-1]))
    if not (len(dates) and system.moving_switches):
        return np.zeros(len(model.p))
    hair = SAME_MOMENT * trajectory.edges[-1]
    before, after = (hamiltonian.evaluate(model, trajectory(dates + side * hair))["hamiltonian"] for side in (-1, 1))
    shifts = turns_at(system, model.numbers, dates, hair).slopes
    # Where a date meets a fixed one, the two jumps cannot be told apart, and the objective has a corner as a rule.
    fixed = system.staircases.calendar
    shifts[(fixed.searchsorted(dates + hair) > fixed.searchsorted(dates - hair))[:, None] & (shifts != 0)] = np.nan
    return np.asarray(np.exp(-model.discount * dates) * repeats(model, trajectory, dates) @ ((before - after) * shifts))


def _running(system: ControlSystem) -> Kernel:
    return Kernel(
        hamiltonian.point_inputs(system), lagrangian=ca.gradient(hamiltonian.hamiltonian(system).lagrangian, system.p)
    )


def _fixed(system: ControlSystem) -> Kernel:
    equations, terms, conditions = system.equations, system.terms(), end_conditions(system)
    multipliers = ca.SX.sym("multipliers", conditions.numel())

    def of_slots(table: str, names: list[str], key: str) -> list[ca.SX]:
        places = [equations.slots.get((table, name, key)) for name in names]
        return [ca.jacobian(column([0 if place is None else terms.nodes[place] for place in places]), system.p)]

    return Kernel(
        [*hamiltonian.point_inputs(system), multipliers],
        initial=of_slots("states", equations.states, "initial"),
        lower=of_slots("controls", equations.controls, "min"),
        upper=of_slots("controls", equations.controls, "max"),
        discount=ca.gradient(terms.discount, system.p),
        shortest=ca.gradient(terms.nodes[equations.shortest], system.p),
        longest=ca.gradient(terms.nodes[equations.longest], system.p),
        terminal=ca.gradient(terms.terminal - ca.dot(multipliers, conditions), system.p),
    )
