"""From the sweep's last control to an answer: what it really earns, with its shadow prices and its arcs."""

import casadi as ca
import numpy as np

from harvestocp.numerics.arrays import TINY, Array, runs_of
from harvestocp.numerics.clock import Clock, OutOfTime
from harvestocp.numerics.integrators.ode import BlowUp
from harvestocp.numerics.kernel import Kernel
from harvestocp.numerics.piecewise import SAME_MOMENT, Piecewise
from harvestocp.pontryagin import hamiltonian
from harvestocp.pontryagin.scaled_model import ScaledModel
from harvestocp.pontryagin.scaling import rescaled
from harvestocp.pontryagin.trajectory import INSIDE, JUST_BEFORE, Points, Trajectory
from harvestocp.results.arc import Arc
from harvestocp.simulation.integration import integrate_policy
from harvestocp.structure.active_sets import ActiveSets, read_active_sets
from harvestocp.structure.classification import approximate_arcs
from harvestocp.sweep.grid import RESOLVED_STEPS, even_grid
from harvestocp.sweep.newton import affordable, cautious_plan
from harvestocp.sweep.updates import Iteration
from harvestocp.verification.certify import certify
from harvestocp.verification.optimum import Optimum

_AT_LIMIT = 1e-9  # the sweep clips, so a control is at its limit exactly or not at all
_SHARE_OF_TIME = 0.7  # of what is left, for integrating the last control; the certificate takes the rest
_STEPS_WHEN_LATE = 500  # a last iterate is averaged down to these, so that handing it over takes well under a second
_STRAY = 1e-2  # of a curve's size, on average: far more than the steps' own error, unless the path magnifies it
_KINK_SAMPLES = 9  # in each step: between them a kink's margin is as good as straight
_FAR_OFF, _LATE_STRAY = 1e-3, 0.1  # past this discount factor the steps may be long, and their own error large
_GRAZING = 1e-3  # of a constraint: the slack that steps of constant control may leave along a limit
_NOISE = 1e-3  # of its scale: a curve that stays smaller has no size of its own
# From the value and the slope at a step's start, and then at its end, to the Legendre coefficients of a cubic.
_HERMITE = np.array([[30, 5, 30, -5], [-36, -3, 36, -3], [0, -5, 0, 5], [6, 3, -6, 3]]) / 60
_OWN_STEPS = (
    "Integrating the control alone does not reproduce this solution, as happens where errors grow along a path or it "
    "rests on a kink. The states, shadow prices and objective are those of the sweep's own steps, with any kinks "
    "slightly rounded."
)


def optimum_of(state: Iteration) -> Optimum:
    """The last control, with what it really earns. If there is no time for that, the sweep is in trouble."""
    own = path_of(state)
    notes: tuple[str, ...] = ()
    try:
        edges, trajectory = _replayed(state)
    except BlowUp:
        if not _held_by_feedback(state):
            raise
        trajectory = None
    if not trajectory or (_held_by_feedback(state) and _strays(state.passes.model, trajectory, own)):
        edges, trajectory, notes = own.edges, _cut_at_kinks(state.passes.model, own), (_OWN_STEPS,)
    model, on_grid = rescaled(state.passes.model, trajectory), trajectory.on(edges)
    arcs = [_without_lulls(own, edges) for own in approximate_arcs(model, on_grid, _active_sets(model, on_grid))]
    reason = (
        "the sweep did not converge"
        if state.trouble
        else f"the sweep knows the control only to within its {len(edges) - 1} steps"
    )
    return Optimum(model, trajectory, arcs, certify(model, trajectory, arcs, inexact=reason), notes=notes)


def path_of(state: Iteration) -> Trajectory:
    """The last pass as it stands. Between its edges the states and costates are cubics with the right slopes."""
    passes, run, system = state.passes, state.run, state.passes.model.system
    x, multipliers, widths = system.to_states(run.z), _multipliers(state), np.diff(passes.edges)[:, None]
    of_z = plan.costates if (plan := cautious_plan(passes, run)) else passes.backward(run)[1]
    costates = of_z / np.where(system.logs, np.maximum(x, TINY), 1.0)
    jumps = _costate_jumps(state)
    costates[1:] -= np.vstack([jumps[:-1] / 2, jumps[-1:]])  # as the multipliers are shared
    values, knots = np.hstack([run.z, costates]), []
    for side, share in ((slice(-1), INSIDE), (slice(1, None), 1 - INSIDE)):
        points = Points(passes.edges[:-1, None] + share * widths, x[side], costates[side], run.u, multipliers)
        found = hamiltonian.evaluate(passes.model, points)
        knots += [values[side], widths * np.hstack([found["working_rates"], found["costate_rates"]])]
    cubics = Piecewise(passes.edges, _HERMITE @ np.stack(knots, axis=1))
    steps = Piecewise(passes.edges, np.hstack([run.u, multipliers])[:, None])
    return Trajectory(system, Piecewise.beside(cubics, steps), run.objective)


def _active_sets(model: ScaledModel, path: Trajectory) -> ActiveSets:
    """A state limit of second order may be priced only where it is reached and left. It is active in between too."""
    sets = read_active_sets(model, path, 3, at_limit=_AT_LIMIT)
    slack = -hamiltonian.evaluate(model, path.at(np.array([0.5])))["path"] / model.scales.path
    for index in model.system.state_only:
        active = sets.modes[:, model.system.m + index]
        for first, last in runs_of(active)[1:-1]:
            active[first:last] |= slack[first:last, index].max() < _GRAZING
    return sets


def _without_lulls(arcs: list[Arc], edges: Array) -> list[Arc]:
    """Chatter that pauses for less than the sweep can resolve is one arc."""
    kept: list[Arc] = []
    for arc in arcs:
        if arc.kind == "chattering" and len(kept) > 1 and kept[-2].kind == "chattering":
            lull = kept[-1]
            if lull.end - lull.start < RESOLVED_STEPS * np.diff(edges)[edges[:-1] < lull.end].max():
                kept[-2:] = [Arc(arc.kind, kept[-2].start, arc.end)]
                continue
        kept.append(arc)
    return kept


def _cut_at_kinks(model: ScaledModel, path: Trajectory) -> Trajectory:
    """Kinks inside the steps would take the certificate minutes to integrate."""
    points = path.at(np.linspace(0, 1, _KINK_SAMPLES))
    margins, t = hamiltonian.evaluate(model, points)["margins"], points.t[:, 0]
    sample, kink = np.nonzero(margins[:-1] * margins[1:] < 0)
    before, after = margins[sample, kink], margins[sample + 1, kink]
    crossings = t[sample] + (t[sample + 1] - t[sample]) * before / (before - after)
    apart = np.abs(
        crossings - path.edges[np.rint(np.interp(crossings, path.edges, range(len(path.edges)))).astype(int)]
    )
    return path.on(np.union1d(path.edges, crossings[apart > SAME_MOMENT * path.edges[-1]]))


def _held_by_feedback(state: Iteration) -> bool:
    return state.settings.update == "projected" and affordable(state.passes) and not state.trouble


def _strays(model: ScaledModel, replayed: Trajectory, own: Trajectory) -> bool:
    """A costate of a logarithm is judged by its worth, since that of a stock that is gone may be anything."""

    def compared(points: Points) -> Array:
        return np.hstack([points.x, points.costate * np.where(own.system.logs, points.x, 1.0)])

    ours, theirs = (compared(path(own.edges[:-1])) for path in (own, replayed))
    allowed = np.where(np.exp(-model.discount * own.edges[:-1, None]) > _FAR_OFF, _STRAY, _LATE_STRAY)
    gaps = np.average(np.abs(ours - theirs) / allowed, axis=0, weights=np.diff(own.edges))
    scales = model.scales
    least = _NOISE * np.append(scales.state, scales.costate * np.where(own.system.logs, scales.state, 1.0))
    return not (gaps <= np.maximum(np.abs(ours).max(axis=0), least)).all()


def _replayed(state: Iteration) -> tuple[Array, Trajectory]:
    """The control's steps, and an accurate integration of it."""
    model, edges, u, multipliers = state.passes.model, state.passes.edges, state.run.u, _multipliers(state)
    try:
        return edges, _integrated(state, edges, u, multipliers, state.clock.within(_SHARE_OF_TIME * state.clock.left))
    except OutOfTime:
        state.trouble = state.trouble or state.out_of_time
    if len(u) > _STEPS_WHEN_LATE:
        coarse = even_grid(model, _STEPS_WHEN_LATE)
        u, multipliers = np.clip(_means(edges, u, coarse), *model.limits), _means(edges, multipliers, coarse)
        edges = coarse
    return edges, _integrated(state, edges, u, multipliers, Clock())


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


def _costate_jumps(state: Iteration) -> Array:
    """By how much the costates of x rise at each step's end, for the constraints on the states imposed there."""
    passes, run, system = state.passes, state.run, state.passes.model.system
    terms = system.terms()
    kernel = system.once(
        "path gradients",
        lambda: Kernel([system.t, system.x, system.u, system.p], slopes=[ca.jacobian(terms.path, system.x)]),
    )
    ends = passes.edges[1:, None] * (1 - JUST_BEFORE)
    slopes = kernel(ends, system.to_states(run.z[1:]), run.u, passes.model.p)["slopes"][:, system.state_only]
    prices = np.diff(passes.edges)[:, None] * passes.path_prices(run)[:, system.state_only]
    return np.asarray((prices[:, :, None] * slopes).sum(axis=1))


def _integrated(state: Iteration, edges: Array, u: Array, multipliers: Array, clock: Clock) -> Trajectory:
    model = state.passes.model
    unknown = Piecewise(edges, np.zeros((len(u), 1, 2 * model.system.n)))
    controls = Piecewise(edges, np.stack([u, _tilts(model, u)], axis=1))
    policy = Trajectory(model.system, Piecewise.beside(unknown, controls, Piecewise(edges, multipliers[:, None])), 0.0)
    # A constraint on the states at the very end is one more final condition.
    return integrate_policy(model, policy, state.run.final_costate - _costate_jumps(state)[-1], clock)


def _tilts(model: ScaledModel, u: Array) -> Array:
    """A smooth control is drawn as a sloping line through each step's mean, not as a staircase."""
    steps = np.pad(np.diff(u, axis=0), ((1, 1), (0, 0)), mode="edge")
    agreed = steps[1:] * steps[:-1] > 0
    tilts = np.where(agreed, np.sign(steps[1:]) * np.minimum(np.abs(steps[1:]), np.abs(steps[:-1])) / 2, 0.0)
    room = np.minimum(u - model.limits[0], model.limits[1] - u)
    return np.asarray(np.clip(tilts, -room, room) * ~model.system.piecewise_linear)
