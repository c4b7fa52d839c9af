"""Solving a row of neighbouring problems, each from the last, here or on an executor."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from harvestocp.errors import ModelError, SolveError
from harvestocp.model.problem import Problem, equations_of, require_within_limits, revised
from harvestocp.output.evidence_text import FOLLOWED, FOLLOWED_IN_SCAN
from harvestocp.settings import Collocation, Sweep
from harvestocp.solution import Solution
from harvestocp.solving import solve_ocp

Outcome = Solution | SolveError | ModelError
Point = Mapping[str, float]
Settings = Collocation | Sweep
_SEARCHES_IN_A_ROW = 10  # an optimum that exists over less than a tenth of the range, and wins there, is rare
_LONGEST_RUN = 100  # of warm starts without a search beside one
# Relative gains above the error of exact, and of approximate, objectives.
_CLEARLY_BETTER, _CLEARLY_IF_ROUGH = 1e-8, 1e-6


def varied(problem: Problem, point: Point) -> Problem:
    parameters = {name: value for name, value in point.items() if name in problem.parameters}
    starts = {name: value for name, value in point.items() if name in problem.states}
    choices = {name: value for name, value in point.items() if name in problem.choices}
    objective: dict[str, Any] = {name: point[name] for name in point.keys() - {*parameters, *starts, *choices}}
    require_within_limits(problem, choices)
    return revised(problem, parameters=parameters, starts=starts, choices=choices, **objective)


def stride_for(values: int) -> int:
    """Of the points that get a full search, in a row of this many."""
    return min(math.ceil(values / _SEARCHES_IN_A_ROW), _LONGEST_RUN)


def solve_chain(
    problem: Problem,
    points: Sequence[Point],
    settings: Settings,
    stride: int,
    done: dict[int, Outcome],
    tick: Callable[[int], object],
) -> None:
    """Fill `done` by place, so that an interruption loses nothing.

    A warm start follows one optimum, which another may overtake. So it is trusted only between two points, at most
    `stride` apart, at which the full search agrees with it and meets no other optimum.
    """

    def attempt(place: int, guess: Solution | None) -> Outcome:
        try:
            return solve_ocp(varied(problem, points[place]), settings, guess=guess)
        except (SolveError, ModelError) as error:
            return error.with_traceback(None)

    def keep(place: int, outcome: Outcome) -> None:
        done[place] = dataclasses.replace(outcome, _restart=None) if isinstance(outcome, Solution) else outcome

    def follow_back(place: int, guess: Outcome) -> None:
        for earlier in range(place - 1, -1, -1):
            if not (isinstance(guess, Solution) and _better(guess := attempt(earlier, guess), done[earlier])):
                return
            keep(earlier, guess)

    last: Solution | None = None
    rugged, searched, rows = False, 0, [list(point.values())[:-1] for point in points]
    for place, row in enumerate(rows):
        keep(place, outcome := attempt(place, last))
        at_end = place + 1 == len(points) or rows[place + 1] != row or rows[place - 1] != row
        if last is None:
            rugged, searched = _is_rugged(outcome), place
        elif at_end or rugged or place - searched >= stride or not _is_verified(outcome):
            cold = attempt(place, None)
            overtaken = _better(cold, outcome)
            rugged = _is_rugged(cold) or (_is_verified(outcome) and (overtaken or _better(outcome, cold)))
            if not _better(outcome, cold) and isinstance(cold, Solution):
                keep(place, outcome := cold)
            for between in range(searched + 1, place):
                if not rugged:
                    keep(between, _vouched_for(done[between]))
                elif not _better(done[between], again := attempt(between, None)):
                    keep(between, again)
            if overtaken:
                follow_back(place, cold)
            searched = place
        last = outcome if isinstance(outcome, Solution) else last
        tick(1)


def _vouched_for(outcome: Outcome) -> Outcome:
    assert isinstance(outcome, Solution)
    return dataclasses.replace(outcome, evidence=outcome.evidence.replace(FOLLOWED, FOLLOWED_IN_SCAN))


def _is_verified(outcome: Outcome) -> bool:
    return isinstance(outcome, Solution) and outcome.certificate.verified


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
