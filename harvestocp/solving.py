"""`solve_ocp`: from a problem to a solution, by either method."""

import math
from collections.abc import Iterator

import numpy as np

from harvestocp.clock import Clock, OutOfTime
from harvestocp.collocation.driver import solve_by_collocation
from harvestocp.curves import Named, curves_of
from harvestocp.errors import ModelError, SolveError, brief
from harvestocp.model.doubts import doubts
from harvestocp.model.problem import Problem, require_problem
from harvestocp.pontryagin import hamiltonian
from harvestocp.pontryagin.answer import Answer
from harvestocp.pontryagin.instance import system_of
from harvestocp.pontryagin.kernel import exclusive
from harvestocp.pontryagin.piecewise import Piecewise, gauss, times_in
from harvestocp.pontryagin.sensitivities import sensitivities
from harvestocp.pontryagin.trajectory import Trajectory
from harvestocp.settings import Collocation, Sweep, settings_of
from harvestocp.solution import Solution
from harvestocp.sweep.driver import solve_by_sweep


def solve_ocp(
    problem: Problem, method: str | Collocation | Sweep = "collocation", *, guess: Solution | None = None
) -> Solution:
    """The optimal policy, with its arcs, shadow prices and certificate.

    `method` is "collocation", "sweep", or the settings of either. `guess` is an earlier solution to start from; the
    solve then follows that optimum and does not search for others.
    """
    require_problem(problem)
    settings = settings_of(method)
    with exclusive():
        clock, start = Clock(settings.time_limit), None if guess is None else _Guess(problem, guess)
        name = type(settings).__name__.lower()
        try:
            if isinstance(settings, Sweep):
                answer = solve_by_sweep(problem, settings, clock, start.trajectory() if start else None)
            else:
                answer = solve_by_collocation(
                    problem, settings, clock, start.trajectory if start else None, start.restart if start else None
                )
        except OutOfTime:
            raise clock.error() from None
        except SolveError as error:
            if isinstance(error.last_iterate, Answer):
                error.last_iterate = _present(problem, name, error.last_iterate)
            raise
        return _present(problem, name, answer)


class _Guess:
    """An earlier solution, in the terms of the problem now to be solved."""

    def __init__(self, problem: Problem, solution: Solution) -> None:
        if not isinstance(solution, Solution):
            raise ModelError(f"guess must be an earlier Solution, not {brief(solution)}.")
        if missing := (problem.states.keys() - solution.states.keys()) | (
            problem.controls.keys() - solution.controls.keys()
        ):
            raise ModelError(
                f"the guess has no '{min(missing)}'. It must solve a problem with the same states and controls."
            )
        self.problem, self.solution = problem, solution
        ours, theirs = problem._equations, solution.problem._equations
        if ours.same_as(theirs):
            ours.built.update(theirs.built)
        earlier: Answer | None = solution._restart
        self.restart = earlier if earlier and earlier.instance.system is system_of(problem) else None

    def trajectory(self) -> Trajectory:
        system, solution, nodes = system_of(self.problem), self.solution, gauss(4)[0]
        times = times_in(solution.t, nodes)
        values = np.zeros((*times.shape, 2 * system.n + system.m + len(system.path)))
        for index, name in enumerate(self.problem.states):
            values[:, :, index] = solution.states[name](times)
        values[:, :, : system.n] = system.to_working(values[:, :, : system.n])
        for index, name in enumerate(self.problem.controls, 2 * system.n):
            values[:, :, index] = solution.controls[name](times)
        return Trajectory(system, Piecewise.through(solution.t, nodes, values), 0.0)


def _cautions(problem: Problem, answer: Answer) -> Iterator[str]:
    for index in answer.instance.absent:
        yield (
            f"{answer.instance.system.states[index]} starts at zero, and so stays there. Its shadow price holds only "
            "for a vanishing amount, and over a long horizon it may have no limit."
        )
    kinds = [[arc.kind for arc in arcs] for arcs in answer.arcs]
    pulsed = any(min(own.count("lower"), own.count("upper")) > 4 and "chattering" not in own for own in kinds)
    if pulsed and answer.instance.system.autonomous and not answer.other_optima:
        yield (
            "This policy comes in pulses. Other schedules of pulses are likely to be local optima too, "
            "and one may be better."
        )


def _present(problem: Problem, method: str, answer: Answer) -> Solution:
    instance, trajectory, sense = answer.instance, answer.trajectory, problem._equations.sense
    edges, nodes, endless = trajectory.edges, gauss(12)[0], trajectory.endless
    points = trajectory.at(nodes)
    # The multipliers of lifted kinks are part of dH/du; those of the user's own constraints are not.
    own = np.arange(points.multiplier.shape[1]) < len(problem._equations.path)
    values = hamiltonian.evaluate(instance, points._replace(multiplier=points.multiplier * ~own))["switching"]
    values = values.reshape(len(edges) - 1, len(nodes), -1)
    switching = Piecewise.through(edges, nodes, sense * np.clip(np.nan_to_num(values), -1e200, 1e200))
    costates = trajectory.costates
    slopes = sense * sensitivities(instance, trajectory, 1e-7 if answer.certificate.verified else 1e-4)
    objective = float(sense * trajectory.objective) + 0.0
    return Solution(
        problem=problem,
        method=method,
        objective=objective,
        horizon=math.inf if endless else float(edges[-1]),
        t=edges.copy(),
        states=curves_of(trajectory.working, problem.states, logarithm=instance.system.logs),
        controls=curves_of(
            trajectory.controls, problem.controls, lower=instance.numbers.lower, upper=instance.numbers.upper
        ),
        costates=curves_of(Piecewise(edges, sense * costates.coefficients, costates.drift), problem.states),
        switching=curves_of(
            Piecewise(edges, switching.coefficients, np.zeros(values.shape[2]) if endless else None), problem.controls
        ),
        arcs=Named(zip(problem.controls, answer.arcs)),
        certificate=answer.certificate,
        local_optima=[objective, *(float(sense * other) for other in answer.other_optima)],
        sensitivities=Named(zip(problem.parameters, (slopes + 0.0).tolist())),
        notes=(*answer.notes, *_cautions(problem, answer), *doubts(problem)),
        _restart=answer if answer.restart else None,
    )
