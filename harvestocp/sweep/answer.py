"""From the sweep's last control to an answer: what it really earns, with its shadow prices and its arcs."""

import casadi as ca
import numpy as np

from harvestocp.numerics.arrays import TINY, Array
from harvestocp.numerics.clock import Clock, OutOfTime
from harvestocp.numerics.kernel import Kernel
from harvestocp.numerics.piecewise import Piecewise
from harvestocp.pontryagin.scaled_model import ScaledModel
from harvestocp.pontryagin.scaling import rescaled
from harvestocp.pontryagin.trajectory import JUST_BEFORE, Trajectory
from harvestocp.simulation.integration import integrate_policy
from harvestocp.structure.active_sets import read_active_sets
from harvestocp.structure.classification import approximate_arcs
from harvestocp.sweep.grid import even_grid
from harvestocp.sweep.updates import Iteration
from harvestocp.verification.certify import certify
from harvestocp.verification.optimum import Optimum

_AT_LIMIT = 1e-9  # the sweep clips, so a control is at its limit exactly or not at all
_SHARE_OF_TIME = 0.7  # of what is left, for integrating the last control; the certificate takes the rest
_STEPS_WHEN_LATE = 500  # a last iterate is averaged down to these, so that handing it over takes well under a second


def optimum_of(state: Iteration) -> Optimum:
    """The last control, with what it really earns. If there is no time for that, the sweep is in trouble."""
    model, edges, u = state.passes.model, state.passes.edges, state.run.u
    multipliers = _multipliers(state)
    try:
        trajectory = _integrated(state, edges, u, multipliers, state.clock.within(_SHARE_OF_TIME * state.clock.left))
    except OutOfTime:
        state.trouble = state.trouble or state.out_of_time
        if len(u) > _STEPS_WHEN_LATE:
            coarse = even_grid(model, _STEPS_WHEN_LATE)
            u, multipliers = np.clip(_means(edges, u, coarse), *model.limits), _means(edges, multipliers, coarse)
            edges = coarse
        trajectory = _integrated(state, edges, u, multipliers, Clock())
    model, on_grid = rescaled(model, trajectory), trajectory.on(edges)
    arcs = approximate_arcs(model, on_grid, read_active_sets(model, on_grid, 3, at_limit=_AT_LIMIT))
    reason = (
        "the sweep did not converge"
        if state.trouble
        else f"the sweep knows the control only to within its {len(u)} steps"
    )
    return Optimum(model, trajectory, arcs, certify(model, trajectory, arcs, inexact=reason))


def path_of(state: Iteration) -> Trajectory:
    """The last pass as it stands, with straight lines between its edges."""
    passes, run, system = state.passes, state.run, state.passes.model.system
    costates = state.costates() / np.where(system.logs, np.maximum(system.to_states(run.z), TINY), 1.0)
    steps = Piecewise(passes.edges, np.hstack([run.u, _multipliers(state)])[:, None])
    curves = Piecewise.beside(Piecewise.linear(passes.edges, np.hstack([run.z, costates])), steps)
    return Trajectory(system, curves, run.objective)


def _means(edges: Array, values: Array, coarse: Array) -> Array:
    totals = np.cumsum(np.vstack([0 * values[:1], np.diff(edges)[:, None] * values]), axis=0)
    return np.asarray(np.diff(Piecewise.linear(edges, totals)(coarse), axis=0) / np.diff(coarse)[:, None])


def _multipliers(state: Iteration) -> Array:
    """Of the path constraints, on each step. One that was imposed at an edge is shared by the steps on either side."""
    passes, at_edges = state.passes, state.passes.model.system.state_only
    multipliers, widths = passes.path_prices(state.run), np.diff(passes.edges)[:, None]
    halves = multipliers[:-1, at_edges] * widths[:-1] / 2
    multipliers[:, at_edges] = (np.pad(halves, ((0, 1), (0, 0))) + np.pad(halves, ((1, 0), (0, 0)))) / widths
    return multipliers


def _final_costate(state: Iteration) -> Array:
    """A constraint on the states at the very end is one more final condition."""
    passes, run, system = state.passes, state.run, state.passes.model.system
    terms = system.terms()
    kernel = system.once(
        "path gradients",
        lambda: Kernel([system.t, system.x, system.u, system.p], slopes=[ca.jacobian(terms.path, system.x)]),
    )
    before, end = passes.edges[-2:]
    slopes = kernel(end * (1 - JUST_BEFORE), system.to_states(run.z[-1]), run.u[-1], passes.model.p)["slopes"][0]
    prices = (end - before) * passes.path_prices(run)[-1]
    return np.asarray(run.final_costate - prices[system.state_only] @ slopes[system.state_only])


def _integrated(state: Iteration, edges: Array, u: Array, multipliers: Array, clock: Clock) -> Trajectory:
    model = state.passes.model
    unknown = Piecewise(edges, np.zeros((len(u), 1, 2 * model.system.n)))
    controls = Piecewise(edges, np.stack([u, _tilts(model, u)], axis=1))
    policy = Trajectory(model.system, Piecewise.beside(unknown, controls, Piecewise(edges, multipliers[:, None])), 0.0)
    return integrate_policy(model, policy, _final_costate(state), clock)


def _tilts(model: ScaledModel, u: Array) -> Array:
    """A smooth control is drawn as a sloping line through each step's mean, not as a staircase."""
    steps = np.pad(np.diff(u, axis=0), ((1, 1), (0, 0)), mode="edge")
    agreed = steps[1:] * steps[:-1] > 0
    tilts = np.where(agreed, np.sign(steps[1:]) * np.minimum(np.abs(steps[1:]), np.abs(steps[:-1])) / 2, 0.0)
    room = np.minimum(u - model.limits[0], model.limits[1] - u)
    return np.asarray(np.clip(tilts, -room, room) * ~model.system.piecewise_linear)
