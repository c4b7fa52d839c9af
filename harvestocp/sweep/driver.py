"""The sweep from end to end."""

import math

import numpy as np

from harvestocp.errors import ModelError, SolveError
from harvestocp.numerics.arrays import Array
from harvestocp.numerics.clock import Clock
from harvestocp.numerics.ode import BlowUp
from harvestocp.numerics.piecewise import Piecewise, split
from harvestocp.pontryagin import hamiltonian
from harvestocp.pontryagin.compiled_model import CompiledModel
from harvestocp.pontryagin.scaled_model import ScaledModel
from harvestocp.pontryagin.scaling import rescaled
from harvestocp.pontryagin.seasons import breakpoints, with_breakpoints
from harvestocp.pontryagin.trajectory import Trajectory
from harvestocp.settings import Sweep
from harvestocp.simulation.initial_guess import initial_guess
from harvestocp.simulation.integration import integrate_policy
from harvestocp.structure.active_sets import read_active_sets
from harvestocp.structure.classification import approximate_arcs
from harvestocp.sweep.passes import ForwardPass, Passes
from harvestocp.sweep.updates import Iteration, projected, textbook
from harvestocp.verification.certify import certify
from harvestocp.verification.optimum import Optimum

_MOST_STEPS = 8000
_MOST_SUBSTEPS = 64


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
    model, seed = initial_guess(compiled)
    horizon = model.numbers.longest
    steps = settings.steps or (
        1000 if settings.update == "textbook" else int(np.clip(5 * model.scales.rate * horizon, 250, 2000))
    )
    edges = with_breakpoints(np.linspace(0, horizon, steps + 1), breakpoints(model.system, model.numbers, 0.0, horizon))
    start = guess or seed
    u = np.clip(start.controls((edges[1:] + edges[:-1]) / 2 * start.edges[-1] / horizon), *model.limits)
    state = _converge(model, edges, u, settings, clock, None)
    # The grid is refined until that no longer pays.
    while not (settings.steps or settings.update == "textbook" or state.trouble) and len(edges) < _MOST_STEPS / 2:
        coarse, pieces = state, _pieces(model, edges, state.run.u)
        edges = split(edges, pieces)
        state = _converge(model, edges, np.repeat(coarse.run.u, pieces, axis=0), settings, clock, coarse)
        if abs(state.run.objective - coarse.run.objective) < 10 * settings.tolerance * state.passes.scale(state.run):
            break
    history = state.history
    try:
        optimum = _answer(state)
    except BlowUp as error:
        raise SolveError(f"the sweep did not converge: under its last control {error}", history=history) from None
    system, points = model.system, optimum.trajectory.at(np.array([0.5, 1.0]))
    excess = (hamiltonian.evaluate(optimum.model, points)["path"] / optimum.model.scales.path).max(axis=0)
    if (excess > 1e-6).any():
        _refuse(f"the state limit or path constraint '{system.path[int(excess.argmax())].label}', which binds here")
    if state.trouble:
        raise SolveError(f"the sweep did not converge: {state.trouble}.", optimum, history)
    return optimum


def _pieces(model: ScaledModel, edges: Array, u: Array) -> Array:
    """Halve every step, and go finer where the control jumps: a switch within a step costs the most."""
    jumps = (np.abs(np.diff(u, axis=0)) / model.scales.control).max(axis=1) > 0.15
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
    raise SolveError(
        "the sweep's explicit steps cannot follow this model: it is stiff, or it blows up. Use more steps, "
        "or collocation."
    )


def _accurate(passes: Passes, run: ForwardPass) -> bool:
    """Whether halving the Runge-Kutta step leaves the objective where it is."""
    finer = Passes(passes.model, passes.edges, 2 * passes.substeps).forward(run.u)
    return abs(finer.objective - run.objective) <= 1e-3 * passes.scale(run)


def _answer(state: Iteration) -> Optimum:
    model, run, edges = state.passes.model, state.run, state.passes.edges
    system = model.system
    coefficients = np.zeros((len(run.u), 2, 2 * system.n + system.m + len(system.path)))
    coefficients[:, :, 2 * system.n : 2 * system.n + system.m] = np.stack([run.u, _tilts(model, run.u)], axis=1)
    trajectory = integrate_policy(
        model, Trajectory(system, Piecewise(edges, coefficients), 0.0), run.final_costate, Clock()
    )
    model = rescaled(model, trajectory)
    on_grid = trajectory.on(edges)
    arcs = approximate_arcs(model, on_grid, read_active_sets(model, on_grid, 3, at_limit=1e-9))
    reason = (
        "the sweep did not converge"
        if state.trouble
        else f"the sweep knows the control only to within its {len(run.u)} steps"
    )
    return Optimum(model, trajectory, arcs, certify(model, trajectory, arcs, inexact=reason))


def _tilts(model: ScaledModel, u: Array) -> Array:
    """A smooth control is drawn as a sloping line through each step's mean, not as a staircase."""
    steps = np.pad(np.diff(u, axis=0), ((1, 1), (0, 0)), mode="edge")
    agreed = steps[1:] * steps[:-1] > 0
    tilts = np.where(agreed, np.sign(steps[1:]) * np.minimum(np.abs(steps[1:]), np.abs(steps[:-1])) / 2, 0.0)
    room = np.minimum(u - model.limits[0], model.limits[1] - u)
    return np.asarray(np.clip(tilts, -room, room) * ~model.system.piecewise_linear)
