"""From an ordinary problem to a solution, by either method. Any choices that it has count as parameters."""

import dataclasses
import functools
import math
from collections.abc import Iterator

import numpy as np

from harvestocp.collocation.driver import solve_by_collocation
from harvestocp.errors import SolveError
from harvestocp.model.problem import Problem
from harvestocp.numerics.clock import Clock
from harvestocp.numerics.forks import importing
from harvestocp.numerics.piecewise import Piecewise, times_in
from harvestocp.numerics.polynomials import gauss
from harvestocp.output.cautions import comebacks, few_switches
from harvestocp.output.evidence_text import GLOBAL, evidence, rival_notes
from harvestocp.pontryagin import hamiltonian
from harvestocp.pontryagin.compiled_model import CompiledModel, compile_model
from harvestocp.pontryagin.sensitivities import sensitivities
from harvestocp.pontryagin.trajectory import SWITCHING_NODES, Trajectory
from harvestocp.results.curves import Named, curves_of
from harvestocp.settings import Collocation, Sweep
from harvestocp.solution import Solution
from harvestocp.steady_state.candidates import candidates
from harvestocp.verification.concavity import is_concave
from harvestocp.verification.differences import Claims, with_differences
from harvestocp.verification.optimum import Optimum
from harvestocp.verification.shortfall import shortfall

# How near a limit counts as at it, on an exact and on an approximate solution.
_AT_LIMIT, _ROUGHLY_AT_LIMIT = 1e-7, 1e-4


def solve_ordinary(problem: Problem, settings: Collocation | Sweep, clock: Clock, guess: Solution | None) -> Solution:
    model = compile_model(problem, like=guess.problem if guess else None)
    start = functools.partial(as_trajectory, model, guess) if guess else None
    name = "sweep" if isinstance(settings, Sweep) else "collocation"
    try:
        if isinstance(settings, Sweep):
            optimum = _swept(model, settings, clock, start() if start else None)
        else:
            optimum = solve_by_collocation(model, settings, clock, candidates, start, _neighbour(model, guess))
    except SolveError as error:
        if isinstance(error.last_iterate, Optimum):
            error.last_iterate = as_solution(model, name, error.last_iterate)
        raise
    return as_solution(model, name, optimum)


def _swept(model: CompiledModel, settings: Sweep, clock: Clock, start: Trajectory | None) -> Optimum:
    with importing():
        from harvestocp.sweep.driver import solve_by_sweep  # which most solves need not wait for

    return solve_by_sweep(model, settings, clock, start)


def _neighbour(model: CompiledModel, guess: Solution | None) -> Optimum | None:
    """The guess as the solver left it, if it was solved exactly with the very same equations."""
    earlier: Optimum | None = guess._restart if guess else None
    return earlier if earlier and earlier.model.system is model.system else None


def as_trajectory(model: CompiledModel, guess: Solution) -> Trajectory:
    """What the guess lacks, which can only be what a reformulation has added, is zero."""
    system, nodes = model.system, gauss(4)[0]
    times = times_in(guess.t, nodes)
    x = np.zeros((*times.shape, system.n))
    for index, name in enumerate(model.equations.states):
        x[:, :, index] = guess.states[name](times) if name in guess.states else 0.0
    u = np.stack([guess.controls.get(name, np.zeros_like)(times) for name in model.equations.controls], axis=2)
    z = Piecewise.through(guess.t, nodes, system.to_working(x))
    path = Trajectory.of(system, z, Piecewise.through(guess.t, nodes, u))
    if not guess.period:
        return path
    drift = np.zeros(path.curves.coefficients.shape[2])
    return dataclasses.replace(path, curves=dataclasses.replace(path.curves, drift=drift, period=guess.period))


def _cautions(problem: Problem, optimum: Optimum) -> Iterator[str]:
    path, logs = optimum.trajectory.unrolled(1), np.flatnonzero(optimum.model.system.logs)
    times = times_in(path.edges, np.linspace(0, 1, 5)).ravel()
    names = [optimum.model.system.states[index] for index in logs]
    yield from comebacks(problem, names, times, path.working(times)[:, logs])
    if optimum.abridged:
        yield few_switches(problem, optimum.abridged, path.objective)
    if tied := [name for index, name in enumerate(problem.controls) if index in optimum.tied]:
        yield (
            f"Pontryagin's conditions leave {' and '.join(tied)} undetermined for a time, so other policies may do "
            "as well. This one keeps to the limits there."
        )
    for index in optimum.model.absent:
        yield (
            f"{optimum.model.system.states[index]} starts at zero, and so stays there. Its shadow price holds only "
            "for a vanishing amount, and over a long horizon it may have no limit."
        )
    kinds = [[arc.kind for arc in arcs] for arcs in optimum.arcs]
    pulsed = any(min(own.count("lower"), own.count("upper")) > 4 and "chattering" not in own for own in kinds)
    if pulsed and optimum.model.system.autonomous and not optimum.rivals:
        yield (
            "This policy comes in pulses. Other schedules of pulses are likely to be local optima too, "
            "and one may be better."
        )


def claims_of(stated: CompiledModel, optimum: Optimum) -> Claims:
    model, trajectory, nodes = optimum.model, optimum.trajectory, gauss(SWITCHING_NODES)[0]
    points, own = trajectory.at(nodes), len(stated.system.path)
    # The multipliers of lifted kinks are part of dH/du; those of the user's own constraints are not.
    points = points._replace(multiplier=points.multiplier * (np.arange(points.multiplier.shape[1]) >= own))
    values = hamiltonian.evaluate(model, points)["switching"][:, : stated.system.m]
    values = np.clip(np.nan_to_num(values), -1e200, 1e200).reshape(len(trajectory.edges) - 1, len(nodes), -1)
    switching = Piecewise.through(trajectory.edges, nodes, values)
    slopes = sensitivities(model, trajectory, _AT_LIMIT if optimum.certificate.verified else _ROUGHLY_AT_LIMIT)
    return Claims(dataclasses.replace(switching, period=trajectory.period), slopes, own)


def as_solution(stated: CompiledModel, method: str, optimum: Optimum) -> Solution:
    """In the user's names and sense. The optimum may be that of a reformulation of the `stated` model."""
    optimum = with_differences(optimum, claims := claims_of(stated, optimum))
    model, trajectory, problem, sense = optimum.model, optimum.trajectory, stated.problem, stated.equations.sense
    edges, endless, verified = trajectory.edges, trajectory.endless, optimum.certificate.verified
    is_global = verified and endless == math.isinf(stated.numbers.shortest) and is_concave(model, trajectory)
    rivals = () if is_global else optimum.rivals
    objective, doubt = float(sense * trajectory.objective) + 0.0, None if verified else shortfall(optimum)

    def in_sense(pieces: Piecewise) -> Piecewise:
        drift = np.zeros(pieces.coefficients.shape[2]) if endless else None
        return Piecewise(edges, sense * pieces.coefficients, drift, trajectory.period)

    return Solution(
        problem=problem,
        method=method,
        objective=objective,
        horizon=math.inf if endless else float(edges[-1]),
        t=edges.copy(),
        states=curves_of(trajectory.working, problem.states, logarithm=model.system.logs),
        controls=curves_of(trajectory.controls, problem.controls, lower=model.numbers.lower, upper=model.numbers.upper),
        costates=curves_of(in_sense(trajectory.costates), problem.states),
        switching=curves_of(in_sense(claims.switching), problem.controls),
        arcs=Named(zip(problem.controls, optimum.arcs)),
        certificate=optimum.certificate,
        evidence=GLOBAL if is_global else evidence(optimum.certificate, optimum.search, doubt),
        local_optima=[objective, *(float(sense * rival.objective) for rival in rivals)],
        sensitivities=Named(zip(stated.equations.parameters, (sense * claims.sensitivities + 0.0).tolist())),
        notes=(
            *optimum.notes,
            *(rival_notes(problem, trajectory.long_run, model.scales.state, rivals) if rivals else ()),
            *_cautions(problem, optimum),
        ),
        _restart=optimum if optimum.restart else None,
    )
