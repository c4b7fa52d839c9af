"""The sweep from end to end."""

import contextlib
import dataclasses
import functools
import math

import numpy as np

from harvestocp.errors import ModelError, SolveError
from harvestocp.numerics.arrays import Array
from harvestocp.numerics.clock import Clock, OutOfTime
from harvestocp.numerics.ode import BlowUp
from harvestocp.pontryagin import hamiltonian
from harvestocp.pontryagin.compiled_model import CompiledModel
from harvestocp.pontryagin.scaled_model import ScaledModel
from harvestocp.pontryagin.trajectory import Trajectory
from harvestocp.results.search import Search
from harvestocp.settings import Sweep
from harvestocp.simulation.initial_guess import initial_guess
from harvestocp.sweep.answer import optimum_of
from harvestocp.sweep.grid import finer_grid, first_grid
from harvestocp.sweep.long_horizon import solve_on_long_horizon
from harvestocp.sweep.passes import ForwardPass, Passes
from harvestocp.sweep.updates import Iteration, projected, textbook
from harvestocp.trials.earnings import BEATEN, as_answer, beating
from harvestocp.trials.record import Record
from harvestocp.verification.optimum import Optimum

_MOST_SUBSTEPS = 64  # a model that needs more is stiff
_RESOLVED = 1e-3  # of the objective: the most that halving the Runge-Kutta step may change it
_BINDING = 1e-6  # a path constraint that is broken by more would have changed the policy
_USE_PROJECTED = 'Use update="projected".'
_SAME_OPTIMUM = 1e-4  # of the objective: a trial policy that earns no more than this extra has only a finer grid


class Unsupported(SolveError, ModelError):
    """A problem that is sound, but not one for the sweep."""


def _refuse_unsupported(model: CompiledModel, settings: Sweep) -> None:
    system, numbers = model.system, model.numbers
    if model.equations.free_horizon:
        _refuse("a free horizon")
    for constraint, equal in zip(system.path, system.path_equal):
        if equal and settings.update == "textbook":
            _refuse(f"the path constraint '{constraint.label}' by the textbook update", _USE_PROJECTED)
    for name, linear, span in zip(model.equations.controls, system.linear, numbers.upper - numbers.lower):
        if linear and math.isinf(span):
            _refuse(f"the control '{name}', which enters linearly and lacks a limit", "Give it a min and a max.")


def _refuse(what: str, advice: str = "Use collocation.") -> None:
    raise Unsupported(f"the sweep cannot handle {what}. {advice}")


def solve_by_sweep(compiled: CompiledModel, settings: Sweep, clock: Clock, guess: Trajectory | None) -> Optimum:
    _refuse_unsupported(compiled, settings)
    if math.isinf(compiled.numbers.longest):
        return solve_on_long_horizon(compiled, guess, functools.partial(_searched, settings, clock, True))
    return _searched(settings, clock, False, *initial_guess(compiled), guess)


def _searched(
    settings: Sweep, clock: Clock, endless: bool, model: ScaledModel, constant: Trajectory, guess: Trajectory | None
) -> Optimum:
    """`endless` says that the model's horizon stands for an infinite one."""
    optimum = _swept(model, guess or constant, settings, clock, endless)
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
                optimum = max(
                    optimum, _swept(model, better, settings, clock, endless), key=lambda own: own.trajectory.objective
                )
    except OutOfTime:
        record.search.cut_short = True
    return dataclasses.replace(optimum, search=record.summary())


def _swept(model: ScaledModel, start: Trajectory, settings: Sweep, clock: Clock, endless: bool) -> Optimum:
    edges = first_grid(model, settings, endless)
    u = np.clip(start.controls((edges[1:] + edges[:-1]) / 2 * start.edges[-1] / edges[-1]), *model.limits)
    state = _converge(model, edges, u, settings, clock, None)
    if not settings.steps and settings.update == "projected":
        state = _refined(state, endless)
    try:
        optimum = optimum_of(state)
    except BlowUp as error:
        raise SolveError(f"the sweep did not converge: under its last control {error}", history=state.history) from None
    if settings.update == "textbook":
        _refuse_binding_constraint(optimum)
    if state.trouble:
        raise SolveError(f"the sweep did not converge: {state.trouble}.", optimum, state.history)
    return optimum


def _refined(state: Iteration, endless: bool) -> Iteration:
    """On ever finer grids, until that no longer pays."""
    model, settings = state.passes.model, state.settings
    while not state.trouble and (edges := finer_grid(model, state.passes.edges, state.run.u, endless)) is not None:
        coarse = state
        u = coarse.run.u[coarse.passes.steps_of(edges)]
        state = _converge(model, edges, u, settings, state.clock, coarse)
        if abs(state.run.objective - coarse.run.objective) < 10 * settings.tolerance * state.passes.scale(state.run):
            break
    return state


def _refuse_binding_constraint(optimum: Optimum) -> None:
    model, points = optimum.model, optimum.trajectory.at(np.array([0.5, 1.0]))
    excess = (hamiltonian.evaluate(model, points)["path"] / model.scales.path).max(axis=0)
    if (excess > _BINDING).any():
        label = model.system.path[int(excess.argmax())].label
        _refuse(
            f"the state limit or path constraint '{label}', which binds here, by the textbook update", _USE_PROJECTED
        )


def _converge(
    model: ScaledModel, edges: Array, u: Array, settings: Sweep, clock: Clock, earlier: Iteration | None
) -> Iteration:
    """Sweep on one grid, with as many Runge-Kutta steps in each of its steps as accuracy needs."""
    substeps = 1
    while substeps <= _MOST_SUBSTEPS:
        passes = Passes(model, edges, substeps)
        if earlier:
            passes.take_multipliers(earlier.passes)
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
