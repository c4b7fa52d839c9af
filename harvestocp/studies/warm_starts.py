"""Solving a row of neighbouring problems, each from the last, here or on an executor."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from harvestocp.errors import ModelError, SolveError
from harvestocp.model.problem import Problem, equations_of, revised
from harvestocp.settings import Collocation, Sweep
from harvestocp.solution import Solution
from harvestocp.solving import solve_ocp

Outcome = Solution | SolveError | ModelError
Point = Mapping[str, float]
Settings = Collocation | Sweep
_LONGEST_RUN = 100  # of warm starts without a cold solve beside one
# Relative gains above the error of exact, and of approximate, objectives.
_CLEARLY_BETTER, _CLEARLY_IF_ROUGH = 1e-8, 1e-6


def varied(problem: Problem, point: Point) -> Problem:
    parameters = {name: value for name, value in point.items() if name in problem.parameters}
    starts = {name: value for name, value in point.items() if name in problem.states}
    objective: dict[str, Any] = {name: point[name] for name in point.keys() - parameters.keys() - starts.keys()}
    return revised(problem, parameters=parameters, starts=starts, **objective)


def solve_chain(
    problem: Problem,
    points: Sequence[Point],
    settings: Settings,
    done: dict[int, Outcome],
    tick: Callable[[int], object],
) -> None:
    """Fill `done` by place, so that an interruption loses nothing.

    A warm start follows one optimum, which another may overtake. So the end of each row is also solved cold, as is
    any doubtful point, and a better optimum found there is followed back for as long as it stays better.
    """

    def attempt(place: int, guess: Solution | None) -> Outcome:
        try:
            return solve_ocp(varied(problem, points[place]), settings, guess=guess)
        except (SolveError, ModelError) as error:
            return error.with_traceback(None)

    def keep(place: int, outcome: Outcome) -> None:
        done[place] = dataclasses.replace(outcome, _restart=None) if isinstance(outcome, Solution) else outcome

    last: Solution | None = None
    rugged, row = False, [list(point.values())[:-1] for point in points]
    for place in range(len(points)):
        keep(place, outcome := attempt(place, last))
        ending = place + 1 == len(points) or row[place + 1] != row[place] or place % _LONGEST_RUN == _LONGEST_RUN - 1
        if last is None:
            rugged = _is_rugged(outcome)
        elif ending or rugged or not (isinstance(outcome, Solution) and outcome.certificate.verified):
            cold = attempt(place, None)
            rugged = _is_rugged(cold)
            if isinstance(cold, Solution) and not _better(outcome, cold):
                overtaken = _better(cold, outcome)
                keep(place, outcome := cold)
                guess: Outcome = cold
                for earlier in range(place - 1, -1, -1) if overtaken else ():
                    if not (isinstance(guess, Solution) and _better(guess := attempt(earlier, guess), done[earlier])):
                        break
                    keep(earlier, guess)
        last = outcome if isinstance(outcome, Solution) else last
        tick(1)


def _is_rugged(outcome: Outcome) -> bool:
    return isinstance(outcome, Solution) and len(outcome.local_optima) > 1


def _better(one: Outcome, other: Outcome) -> bool:
    """By a clear margin in the objective, or else by being verified."""
    if not isinstance(one, Solution) or not isinstance(other, Solution):
        return isinstance(one, Solution)
    gain = equations_of(one.problem).sense * (one.objective - other.objective)
    margin = (_CLEARLY_BETTER if one.certificate.verified and other.certificate.verified else _CLEARLY_IF_ROUGH) * abs(
        other.objective
    )
    return gain > margin or (gain > -margin and one.certificate.verified > other.certificate.verified)
