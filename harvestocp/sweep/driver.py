"""The sweep from end to end."""

import math

import numpy as np

from harvestocp.clock import Clock
from harvestocp.errors import ModelError, SolveError
from harvestocp.model.numbers import Array
from harvestocp.model.problem import Problem
from harvestocp.pontryagin import hamiltonian
from harvestocp.pontryagin.answer import Answer
from harvestocp.pontryagin.arcs import approximate_arcs
from harvestocp.pontryagin.certificate import certify
from harvestocp.pontryagin.detection import read_cells
from harvestocp.pontryagin.instance import Instance, system_of
from harvestocp.pontryagin.piecewise import Piecewise, split
from harvestocp.pontryagin.replay import BlowUp, replay
from harvestocp.pontryagin.seasons import breaks, with_breaks
from harvestocp.pontryagin.sizing import resized
from harvestocp.pontryagin.trajectory import Trajectory
from harvestocp.pontryagin.trial import first_guess
from harvestocp.settings import Sweep
from harvestocp.sweep.passes import Forward, Passes
from harvestocp.sweep.updates import Iteration, projected, textbook

_MOST_STEPS = 8000
_MOST_SUBSTEPS = 64


class Unsupported(SolveError, ModelError):
    """A problem that is sound, but not one for the sweep."""


def refuse_unsupported(problem: Problem) -> None:
    system, numbers = system_of(problem), problem._numbers
    if problem._equations.free_horizon:
        _refuse("a free horizon")
    if math.isinf(numbers.longest):
        _refuse("an infinite horizon", "Give a finite horizon, or use collocation.")
    for constraint, equal in zip(system.path, system.path_equal):
        if equal:
            _refuse(f"the path constraint '{constraint.label}'")
    for name, linear, span in zip(problem.controls, system.linear, numbers.upper - numbers.lower):
        if linear and math.isinf(span):
            _refuse(f"the control '{name}', which enters linearly and lacks a limit", "Give it a min and a max.")


def _refuse(what: str, advice: str = "Use collocation.") -> None:
    raise Unsupported(f"the sweep cannot handle {what}. {advice}")


def solve_by_sweep(problem: Problem, settings: Sweep, clock: Clock, guess: Trajectory | None) -> Answer:
    refuse_unsupported(problem)
    instance, seed = first_guess(problem)
    horizon = problem._numbers.longest
    steps = settings.steps or (
        1000 if settings.update == "textbook" else int(np.clip(5 * instance.sizes.rate * horizon, 250, 2000))
    )
    edges = with_breaks(np.linspace(0, horizon, steps + 1), breaks(instance.system, instance.numbers, 0.0, horizon))
    start = guess or seed
    u = np.clip(start.controls((edges[1:] + edges[:-1]) / 2 * start.edges[-1] / horizon), *instance.limits)
    state = _converge(instance, edges, u, settings, clock, None)
    # The grid is refined until that no longer pays.
    while not (settings.steps or settings.update == "textbook" or state.trouble) and len(edges) < _MOST_STEPS / 2:
        coarse, pieces = state, _pieces(instance, edges, state.run.u)
        edges = split(edges, pieces)
        state = _converge(instance, edges, np.repeat(coarse.run.u, pieces, axis=0), settings, clock, coarse)
        if abs(state.run.objective - coarse.run.objective) < 10 * settings.tolerance * state.passes.scale(state.run):
            break
    history = state.history
    try:
        answer = _answer(state)
    except BlowUp as error:
        raise SolveError(f"the sweep did not converge: under its last control {error}", history=history) from None
    system, points = instance.system, answer.trajectory.at(np.array([0.5, 1.0]))
    excess = (hamiltonian.evaluate(answer.instance, points)["path"] / answer.instance.sizes.path).max(axis=0)
    if (excess > 1e-6).any():
        _refuse(f"the state limit or path constraint '{system.path[int(excess.argmax())].label}', which binds here")
    if state.trouble:
        raise SolveError(f"the sweep did not converge: {state.trouble}.", answer, history)
    return answer


def _pieces(instance: Instance, edges: Array, u: Array) -> Array:
    """Halve every step, and go finer where the control jumps: a switch within a step costs the most."""
    jumps = (np.abs(np.diff(u, axis=0)) / instance.sizes.control).max(axis=1) > 0.15
    widths = np.diff(edges)
    beside = np.append(jumps, False) | np.append(False, jumps)
    return np.asarray(np.ceil(widths / (widths.max() / np.where(beside, 6, 2)) - 1e-6), dtype=int)


def _converge(
    instance: Instance, edges: Array, u: Array, settings: Sweep, clock: Clock, earlier: Iteration | None
) -> Iteration:
    """Sweep on one grid, with as many Runge-Kutta steps in each of its steps as accuracy needs."""
    substeps = 1
    while substeps <= _MOST_SUBSTEPS:
        passes = Passes(instance, edges, substeps)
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


def _accurate(passes: Passes, run: Forward) -> bool:
    """Whether halving the Runge-Kutta step leaves the objective where it is."""
    finer = Passes(passes.instance, passes.edges, 2 * passes.substeps).forward(run.u)
    return abs(finer.objective - run.objective) <= 1e-3 * passes.scale(run)


def _answer(state: Iteration) -> Answer:
    instance, run, edges = state.passes.instance, state.run, state.passes.edges
    system = instance.system
    coefficients = np.zeros((len(run.u), 2, 2 * system.n + system.m + len(system.path)))
    coefficients[:, :, 2 * system.n : 2 * system.n + system.m] = np.stack([run.u, _tilts(instance, run.u)], axis=1)
    trajectory = replay(instance, Trajectory(system, Piecewise(edges, coefficients), 0.0), run.final_costate, Clock())
    instance = resized(instance, trajectory)
    on_grid = trajectory.on(edges)
    arcs = approximate_arcs(instance, on_grid, read_cells(instance, on_grid, 3, at_limit=1e-9))
    reason = (
        "the sweep did not converge"
        if state.trouble
        else f"the sweep knows the control only to within its {len(run.u)} steps"
    )
    return Answer(instance, trajectory, arcs, certify(instance, trajectory, arcs, inexact=reason))


def _tilts(instance: Instance, u: Array) -> Array:
    """A smooth control is drawn as a sloping line through each step's mean, not as a staircase."""
    steps = np.pad(np.diff(u, axis=0), ((1, 1), (0, 0)), mode="edge")
    agreed = steps[1:] * steps[:-1] > 0
    tilts = np.where(agreed, np.sign(steps[1:]) * np.minimum(np.abs(steps[1:]), np.abs(steps[:-1])) / 2, 0.0)
    room = np.minimum(u - instance.limits[0], instance.limits[1] - u)
    return np.asarray(np.clip(tilts, -room, room) * ~instance.system.piecewise_linear)
