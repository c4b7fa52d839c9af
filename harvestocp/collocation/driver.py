"""The collocation method from end to end."""

import contextlib
import dataclasses
import math
from collections.abc import Callable

import numpy as np

from harvestocp.clock import Clock, OutOfTime
from harvestocp.collocation.direct import DirectSolver
from harvestocp.collocation.endless import solve_endless
from harvestocp.collocation.exact import Attempt, ExactSearch
from harvestocp.collocation.finish import finish
from harvestocp.collocation.plan import first_window, whole
from harvestocp.collocation.sliding import is_tight, lifted_where_sliding
from harvestocp.errors import InfeasibleError, SolveError, UnboundedError
from harvestocp.model.problem import Problem
from harvestocp.pontryagin.answer import Answer
from harvestocp.pontryagin.arc import Arc
from harvestocp.pontryagin.instance import Instance
from harvestocp.pontryagin.piecewise import Piecewise
from harvestocp.pontryagin.seasons import breaks
from harvestocp.pontryagin.trajectory import Trajectory
from harvestocp.pontryagin.trial import first_guess
from harvestocp.settings import Collocation


def solve_by_collocation(
    problem: Problem,
    settings: Collocation,
    clock: Clock,
    guess: Callable[[], Trajectory] | None = None,
    restart: Answer | None = None,
) -> Answer:
    """`restart` is the exact answer to a problem with the same equations; `guess` makes a trajectory to start from."""
    if restart and settings.exact and (answer := _follow(problem, restart, clock)):
        return answer
    if relaxed := lifted_where_sliding(problem, settings, clock):
        with contextlib.suppress(SolveError, OutOfTime):
            if is_tight(answer := _from_scratch(relaxed, settings, clock.within(0.3 * clock.left)), problem):
                return dataclasses.replace(answer, arcs=_without_lifted(problem, answer.arcs), restart=None)
    return _from_scratch(problem, settings, clock, guess)


def _without_lifted(problem: Problem, arcs: list[list[Arc]]) -> list[list[Arc]]:
    """A control that a kink holds is not on a boundary of the user's problem."""
    kinds = {} if problem._equations.path else {"boundary": "interior"}
    return [
        [dataclasses.replace(arc, kind=kinds.get(arc.kind, arc.kind)) for arc in own]
        for own in arcs[: len(problem.controls)]
    ]


def _from_scratch(
    problem: Problem, settings: Collocation, clock: Clock, guess: Callable[[], Trajectory] | None = None
) -> Answer:
    instance, seed = first_guess(problem)
    solver = DirectSolver(instance, settings.degree, clock)
    if guess:
        try:
            return _solve(problem, solver, _fitted(guess(), instance, seed), settings, given=True)
        except (InfeasibleError, UnboundedError):
            raise
        except SolveError:
            pass  # a guess that misleads is no reason to give up
    return _solve(problem, solver, seed, settings, given=False)


def _solve(problem: Problem, solver: DirectSolver, seed: Trajectory, settings: Collocation, given: bool) -> Answer:
    numbers = problem._numbers
    if math.isinf(numbers.shortest):
        return solve_endless(problem, solver, seed, settings, given)
    end = float(seed.edges[-1]) if problem._equations.free_horizon else numbers.longest
    return finish(whole(first_window(solver, seed, end, settings, given), settings), settings.exact)


def _fitted(guess: Trajectory, instance: Instance, seed: Trajectory) -> Trajectory:
    """A guess that spans what the cold seed would, or its own horizon where that is free."""
    numbers, end = instance.numbers, guess.edges[-1]
    if math.isinf(numbers.shortest):
        edges = guess.edges[guess.edges < 0.999 * seed.edges[-1]]
        return guess.on(np.append(edges, seed.edges[-1]))
    stretch = np.clip(end, numbers.shortest, numbers.longest) / end
    return dataclasses.replace(guess, curves=Piecewise(guess.edges * stretch, guess.curves.coefficients))


def _follow(problem: Problem, restart: Answer, clock: Clock) -> Answer | None:
    """Solve the neighbour's arcs for this problem, with no direct solve."""
    attempt: Attempt = restart.restart
    numbers, structure, endless = problem._numbers, attempt.structure, attempt.guess.endless
    if endless != math.isinf(numbers.shortest):
        return None
    sizes = restart.instance.sizes
    instance = Instance(restart.instance.system, numbers, dataclasses.replace(sizes, rate=attempt.rate or sizes.rate))
    end = structure.end
    if structure.end_pinned and not endless:
        end = min((numbers.shortest, numbers.longest), key=lambda limit: abs(limit - structure.end))
    dates = breaks(instance.system, numbers, 0.0, end)
    times, dated = structure.times.copy(), np.flatnonzero(structure.pinned[1:-1]) + 1
    if len(dates) != len(dated) or not 0.5 < end / structure.end < 2:
        return None
    guess = attempt.guess
    if end != structure.end:
        # The opening stays where it is, the ending moves with the horizon, and the longest phase takes up the change.
        longest = int(np.diff(times).argmax())
        times[longest + 1 :] += end - structure.end
        if times[longest + 1] <= times[longest]:
            return None
        guess = dataclasses.replace(
            guess, curves=Piecewise(np.interp(guess.edges, structure.times, times), guess.curves.coefficients)
        )
    times[dated], times[-1] = dates, end
    if np.diff(times).min() < -1e-9 * end:
        return None
    answer = ExactSearch(instance, clock, endless).run(
        [dataclasses.replace(attempt, structure=structure.retimed(times), guess=guess)], most=6
    )
    return answer and dataclasses.replace(answer, notes=restart.notes)
