"""The sweep from end to end."""

import contextlib
import dataclasses
import functools
import math

import numpy as np

from harvestocp.errors import ModelError, SolveError
from harvestocp.numerics.clock import Clock, OutOfTime
from harvestocp.numerics.integrators.ode import BlowUp
from harvestocp.pontryagin import hamiltonian
from harvestocp.pontryagin.compiled_model import CompiledModel
from harvestocp.pontryagin.scaled_model import ScaledModel
from harvestocp.pontryagin.trajectory import Trajectory
from harvestocp.results.search import Search
from harvestocp.settings import Sweep
from harvestocp.simulation.initial_guess import initial_guess
from harvestocp.sweep.answer import optimum_of, path_of
from harvestocp.sweep.long_horizon import Sweeps, solve_on_long_horizon
from harvestocp.sweep.search import SAME_OPTIMUM, better_start
from harvestocp.sweep.sweeper import Sweeper
from harvestocp.sweep.updates import Iteration
from harvestocp.trials.earnings import BEATEN, as_answer, beating
from harvestocp.trials.record import Record
from harvestocp.verification.optimum import Optimum

_BINDING = 1e-6  # a path constraint that is broken by more would have changed the policy
_USE_PROJECTED = 'Use update="projected".'


class Unsupported(SolveError, ModelError):
    """A problem that is sound, but not one for the sweep."""


def _refuse_unsupported(model: CompiledModel, settings: Sweep) -> None:
    system, numbers = model.system, model.numbers
    if model.equations.free_horizon:
        refuse("a free horizon")
    for constraint, equal in zip(system.path, system.path_equal):
        if equal and settings.update == "textbook":
            refuse(f"the path constraint '{constraint.label}' by the textbook update", _USE_PROJECTED)
    for name, linear, span in zip(model.equations.controls, system.linear, numbers.upper - numbers.lower):
        if linear and math.isinf(span):
            refuse(f"the control '{name}', which enters linearly and lacks a limit", "Give it a min and a max.")


def refuse(what: str, advice: str = "Use collocation.") -> None:
    raise Unsupported(f"the sweep cannot handle {what}. {advice}")


def solve_by_sweep(compiled: CompiledModel, settings: Sweep, clock: Clock, guess: Trajectory | None) -> Optimum:
    _refuse_unsupported(compiled, settings)
    endless = math.isinf(compiled.numbers.longest)
    sweeper = Sweeper(settings, clock, anchored=endless and compiled.discount > 0)
    full = functools.partial(_followed if guess else _searched, sweeper)
    if endless:
        return solve_on_long_horizon(compiled, guess, Sweeps(lambda *own: path_of(sweeper.rough(*own)), full))
    model, constant = initial_guess(compiled)
    return full(model, constant, guess or constant)


def _followed(sweeper: Sweeper, model: ScaledModel, _: Trajectory, start: Trajectory) -> Optimum:
    return dataclasses.replace(_finished(sweeper, sweeper.rough(model, start)), search=Search(followed=True))


def _searched(sweeper: Sweeper, model: ScaledModel, constant: Trajectory, start: Trajectory) -> Optimum:
    settings, clock, first = sweeper.settings, sweeper.clock, sweeper.rough(model, start)
    # With `steps` or the textbook update, it is that very scheme's answer that is wanted.
    if first.trouble or settings.steps or settings.update == "textbook":
        return _finished(sweeper, first)
    record = Record(model, constant)
    other = better_start(sweeper, first, record)
    optimum = _finished(sweeper, sweeper.rough(model, other) if other else first)
    try:
        needed = optimum.trajectory.objective + SAME_OPTIMUM * abs(optimum.trajectory.objective)
        if better := beating(model, record.trial_policies(model.numbers.longest), needed, clock):
            optimum = as_answer(model, better, BEATEN, clock)
            with contextlib.suppress(SolveError):
                swept = _finished(sweeper, sweeper.rough(model, better))
                optimum = max(optimum, swept, key=lambda own: own.trajectory.objective)
    except OutOfTime:
        record.search.cut_short = True
    return dataclasses.replace(optimum, search=record.summary())


def _finished(sweeper: Sweeper, state: Iteration) -> Optimum:
    state = sweeper.refined(state)
    try:
        optimum = optimum_of(state)
    except BlowUp as error:
        cause = BlowUp(state.passes.model.equations.start + error.time)
        raise SolveError(f"the sweep did not converge: under its last control {cause}", history=state.history) from None
    if sweeper.settings.update == "textbook":
        _refuse_binding_constraint(optimum)
    if state.trouble:
        raise SolveError(f"the sweep did not converge: {state.trouble}.", optimum, state.history)
    return optimum


def _refuse_binding_constraint(optimum: Optimum) -> None:
    model, points = optimum.model, optimum.trajectory.at(np.array([0.5, 1.0]))
    excess = (hamiltonian.evaluate(model, points)["path"] / model.scales.path).max(axis=0)
    if (excess > _BINDING).any():
        label = model.system.path[int(excess.argmax())].label
        refuse(
            f"the state limit or path constraint '{label}', which binds here, by the textbook update", _USE_PROJECTED
        )
