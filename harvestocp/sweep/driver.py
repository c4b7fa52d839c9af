"""The sweep from end to end."""

import contextlib
import dataclasses
import math

import numpy as np

from harvestocp.errors import ModelError, SolveError
from harvestocp.numerics.arrays import Array
from harvestocp.numerics.clock import Clock, OutOfTime
from harvestocp.numerics.ode import BlowUp
from harvestocp.numerics.piecewise import Piecewise, split
from harvestocp.pontryagin import hamiltonian
from harvestocp.pontryagin.compiled_model import CompiledModel
from harvestocp.pontryagin.events import with_events
from harvestocp.pontryagin.scaled_model import ScaledModel
from harvestocp.pontryagin.scaling import rescaled
from harvestocp.pontryagin.trajectory import Trajectory
from harvestocp.results.search import Search
from harvestocp.settings import Sweep
from harvestocp.simulation.initial_guess import initial_guess
from harvestocp.simulation.integration import integrate_policy
from harvestocp.structure.active_sets import read_active_sets
from harvestocp.structure.classification import approximate_arcs
from harvestocp.sweep.passes import ForwardPass, Passes
from harvestocp.sweep.updates import Iteration, projected, textbook
from harvestocp.trials.earnings import BEATEN, as_answer, beating
from harvestocp.trials.record import Record
from harvestocp.verification.certify import certify
from harvestocp.verification.optimum import Optimum

_TEXTBOOK_STEPS = 1000  # as in Lenhart & Workman 2007
_STEPS_PER_TIME_SCALE, _FEWEST_STEPS, _MOST_FIRST_STEPS = 5, 250, 2000  # of the projected sweep's first grid
_MOST_STEPS = 4000  # a grid this fine is not refined again
_MOST_SUBSTEPS = 64  # a model that needs more is stiff
_RESOLVED = 1e-3  # of the objective: the most that halving the Runge-Kutta step may change it
_JUMP = 0.15  # of a control's range, from one step to the next: a switch, and no mere slope
_BINDING = 1e-6  # a path constraint that is broken by more would have changed the policy
_SAME_OPTIMUM = 1e-4  # of the objective: a trial policy that earns no more than this extra has only a finer grid
_AT_LIMIT = 1e-9  # the sweep clips, so a control is at its limit exactly or not at all
_SHARE_OF_TIME = 0.7  # of what is left, for integrating the last control; the certificate takes the rest
_STEPS_WHEN_LATE = 500  # a last iterate is averaged down to these, so that handing it over takes well under a second


class Unsupported(SolveError, ModelError):
    """A problem that is sound, but not one for the sweep."""


def _refuse_unsupported(model: CompiledModel) -> None:
    system, numbers = model.system, model.numbers
    if model.equations.free_horizon:
        _refuse("a free horizon")
    if math.isinf(numbers.longest):
        _refuse("an infinite horizon", "Give a finite horizon, or use collocation.")
    for constraint, equal in zip(system.path, system.path_equal):
        if equal:
            _refuse(f"the path constraint '{constraint.label}'")
    for name, linear, span in zip(model.equations.controls, system.linear, numbers.upper - numbers.lower):
        if linear and math.isinf(span):
            _refuse(f"the control '{name}', which enters linearly and lacks a limit", "Give it a min and a max.")


def _refuse(what: str, advice: str = "Use collocation.") -> None:
    raise Unsupported(f"the sweep cannot handle {what}. {advice}")


def solve_by_sweep(compiled: CompiledModel, settings: Sweep, clock: Clock, guess: Trajectory | None) -> Optimum:
    _refuse_unsupported(compiled)
    model, constant = initial_guess(compiled)
    optimum = _swept(model, guess or constant, settings, clock)
    if guess:
        return dataclasses.replace(optimum, search=Search(followed=True))
    if settings.steps or settings.update == "textbook":  # then it is that very scheme's answer that is wanted
        return optimum
    record = Record(model, constant)
    try:
        record.survey(clock).try_rule()
        margin = _SAME_OPTIMUM * max(abs(optimum.trajectory.objective), model.scales.value)
        policies = record.trial_policies(model.numbers.longest)
        if better := beating(model, policies, optimum.trajectory.objective + margin, clock):
            optimum = as_answer(model, better, BEATEN, clock)
            with contextlib.suppress(SolveError):
                optimum = max(optimum, _swept(model, better, settings, clock), key=lambda own: own.trajectory.objective)
    except OutOfTime:
        record.search.cut_short = True
    return dataclasses.replace(optimum, search=record.summary())


def _swept(model: ScaledModel, start: Trajectory, settings: Sweep, clock: Clock) -> Optimum:
    edges = _first_grid(model, settings)
    u = np.clip(start.controls((edges[1:] + edges[:-1]) / 2 * start.edges[-1] / edges[-1]), *model.limits)
    state = _converge(model, edges, u, settings, clock, None)
    if not settings.steps and settings.update == "projected":
        state = _refined(state)
    try:
        optimum = _optimum(state)
    except BlowUp as error:
        raise SolveError(f"the sweep did not converge: under its last control {error}", history=state.history) from None
    _refuse_binding_constraint(optimum)
    if state.trouble:
        raise SolveError(f"the sweep did not converge: {state.trouble}.", optimum, state.history)
    return optimum


def _first_grid(model: ScaledModel, settings: Sweep) -> Array:
    horizon = model.numbers.longest
    fitted = int(np.clip(_STEPS_PER_TIME_SCALE * model.scales.rate * horizon, _FEWEST_STEPS, _MOST_FIRST_STEPS))
    steps = settings.steps or (_TEXTBOOK_STEPS if settings.update == "textbook" else fitted)
    return _even_grid(model, steps)


def _even_grid(model: ScaledModel, steps: int) -> Array:
    return with_events(model, np.linspace(0, model.numbers.longest, steps + 1))


def _refined(state: Iteration) -> Iteration:
    """On ever finer grids, until that no longer pays."""
    model, settings = state.passes.model, state.settings
    while not state.trouble and len(edges := state.passes.edges) < _MOST_STEPS:
        coarse, pieces = state, _pieces(model, edges, state.run.u)
        u = np.repeat(coarse.run.u, pieces, axis=0)
        state = _converge(model, split(edges, pieces), u, settings, state.clock, coarse)
        if abs(state.run.objective - coarse.run.objective) < 10 * settings.tolerance * state.passes.scale(state.run):
            break
    return state


def _refuse_binding_constraint(optimum: Optimum) -> None:
    model, points = optimum.model, optimum.trajectory.at(np.array([0.5, 1.0]))
    excess = (hamiltonian.evaluate(model, points)["path"] / model.scales.path).max(axis=0)
    if (excess > _BINDING).any():
        label = model.system.path[int(excess.argmax())].label
        _refuse(f"the state limit or path constraint '{label}', which binds here")


def _pieces(model: ScaledModel, edges: Array, u: Array) -> Array:
    """Halve every step, and go finer where the control jumps: a switch within a step costs the most."""
    jumps = (np.abs(np.diff(u, axis=0)) / model.scales.control).max(axis=1) > _JUMP
    widths = np.diff(edges)
    beside = np.append(jumps, False) | np.append(False, jumps)
    return np.asarray(np.ceil(widths / (widths.max() / np.where(beside, 6, 2)) - 1e-6), dtype=int)


def _converge(
    model: ScaledModel, edges: Array, u: Array, settings: Sweep, clock: Clock, earlier: Iteration | None
) -> Iteration:
    """Sweep on one grid, with as many Runge-Kutta steps in each of its steps as accuracy needs."""
    substeps = 1
    while substeps <= _MOST_SUBSTEPS:
        passes = Passes(model, edges, substeps)
        if earlier:
            passes.multipliers, passes.penalty = earlier.passes.multipliers, earlier.passes.penalty
        state = Iteration(passes, passes.forward(u), settings, clock, earlier.history if earlier else [])
        if _accurate(passes, state.run):
            (textbook if settings.update == "textbook" else projected)(state)
            if state.trouble or _accurate(passes, state.run):
                return state
            earlier, u = state, state.run.u
        substeps *= 2
        clock.check()
    raise SolveError(
        "the sweep's explicit steps cannot follow this model: it is stiff, or it blows up. Use more steps, "
        "or collocation."
    )


def _accurate(passes: Passes, run: ForwardPass) -> bool:
    """Whether halving the Runge-Kutta step leaves the objective where it is."""
    finer = Passes(passes.model, passes.edges, 2 * passes.substeps).forward(run.u)
    return abs(finer.objective - run.objective) <= _RESOLVED * passes.scale(run)


def _optimum(state: Iteration) -> Optimum:
    """The last control, with what it really earns. If there is no time for that, the sweep is in trouble."""
    model, edges, u = state.passes.model, state.passes.edges, state.run.u
    try:
        trajectory = _integrated(state, edges, u, state.clock.within(_SHARE_OF_TIME * state.clock.left))
    except OutOfTime:
        state.trouble = state.trouble or state.out_of_time
        if len(u) > _STEPS_WHEN_LATE:
            coarse = _even_grid(model, _STEPS_WHEN_LATE)
            totals = np.cumsum(np.vstack([0 * u[:1], np.diff(edges)[:, None] * u]), axis=0)
            means = np.diff(Piecewise.linear(edges, totals)(coarse), axis=0) / np.diff(coarse)[:, None]
            edges, u = coarse, np.clip(means, *model.limits)
        trajectory = _integrated(state, edges, u, Clock())
    model, on_grid = rescaled(model, trajectory), trajectory.on(edges)
    arcs = approximate_arcs(model, on_grid, read_active_sets(model, on_grid, 3, at_limit=_AT_LIMIT))
    reason = (
        "the sweep did not converge"
        if state.trouble
        else f"the sweep knows the control only to within its {len(u)} steps"
    )
    return Optimum(model, trajectory, arcs, certify(model, trajectory, arcs, inexact=reason))


def _integrated(state: Iteration, edges: Array, u: Array, clock: Clock) -> Trajectory:
    model = state.passes.model
    unknown = Piecewise(edges, np.zeros((len(u), 1, model.system.n)))
    policy = Trajectory.of(model.system, unknown, Piecewise(edges, np.stack([u, _tilts(model, u)], axis=1)))
    return integrate_policy(model, policy, state.run.final_costate, clock)


def _tilts(model: ScaledModel, u: Array) -> Array:
    """A smooth control is drawn as a sloping line through each step's mean, not as a staircase."""
    steps = np.pad(np.diff(u, axis=0), ((1, 1), (0, 0)), mode="edge")
    agreed = steps[1:] * steps[:-1] > 0
    tilts = np.where(agreed, np.sign(steps[1:]) * np.minimum(np.abs(steps[1:]), np.abs(steps[:-1])) / 2, 0.0)
    room = np.minimum(u - model.limits[0], model.limits[1] - u)
    return np.asarray(np.clip(tilts, -room, room) * ~model.system.piecewise_linear)
