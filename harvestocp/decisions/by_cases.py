"""Problems that turn or jump with their choices or horizon: each case is solved, and held against those beside it."""

import dataclasses
import math
from collections.abc import Callable, Iterator

from harvestocp.decisions.certificate import certificate_of
from harvestocp.errors import InfeasibleError, ModelError, SolveError, UnboundedError
from harvestocp.model.cases import Cases
from harvestocp.model.problem import Problem, equations_of
from harvestocp.model.spans import Spans
from harvestocp.numerics.arrays import TINY
from harvestocp.numerics.clock import Clock, OutOfTime
from harvestocp.results.certificate import Certificate, Check
from harvestocp.settings import TIME_LIMIT
from harvestocp.solution import Solution
from harvestocp.verification.certify import TOLERANCE

Solve = Callable[[Problem, Clock, Solution | None], Solution]

OTHER_CASES = "choices across a kink or jump"
_SHARES = 2.0  # times an equal share of the time that is left: the most that one case may take


def has_cases(problem: Problem) -> bool:
    return bool(Spans(problem).spans or Cases(problem).switches)


def _smooth_problems(problem: Problem, near: Solution | None = None) -> Iterator[Problem]:
    """All of them; or that of a solution, and then those that it is at the edge of."""
    spans = Spans(problem)
    for span in [*map(spans.within, spans.at(near.horizon) if near else spans.spans)] or [problem]:
        if not (cases := Cases(span)).switches:
            yield span
        elif near:
            yield from map(cases.smooth, cases.at(dict.fromkeys(span.choices, near.horizon) | dict(near.choices)))
        else:
            yield from map(cases.smooth, cases)


def best_case(problem: Problem, solve: Solve, clock: Clock, guess: Solution | None) -> Solution:
    """With the check that no other case earns more. One that could not be solved fails it."""
    sense, found, errors = equations_of(problem).sense, list[Solution](), list[Exception]()
    every = list(_smooth_problems(problem))
    for index, case in enumerate(every):
        try:
            found.append(solve(case, clock.within(_SHARES * clock.left / (len(every) - index)), guess))
        except UnboundedError:
            raise
        except (SolveError, ModelError, OutOfTime) as error:
            errors.append(error)
    if not found:
        raise errors[0]
    best = max(found, key=lambda own: sense * own.objective + TOLERANCE * abs(own.objective) * own.certificate.verified)
    open_ = any(not isinstance(own, InfeasibleError) for own in errors)
    checks = (*best.certificate.checks, Check.of(OTHER_CASES, math.inf if open_ else 0.0, TOLERANCE))
    return dataclasses.replace(best, certificate=Certificate(checks, best.certificate._inexact))


def certificate_in_cases(solution: Solution, solve: Solve) -> Certificate:
    own, *others = _smooth_problems(solution.problem, solution)
    certificate, gain = certificate_of(dataclasses.replace(solution, problem=own)), 0.0
    for case in others if certificate.verified else ():
        try:
            rival = solve(case, Clock(TIME_LIMIT), solution)
            gain = max(gain, equations_of(case).sense * (rival.objective - solution.objective))
        except InfeasibleError:
            continue
        except (SolveError, ModelError, OutOfTime):
            gain = math.inf
    check = Check.of(OTHER_CASES, gain and gain / max(abs(solution.objective), TINY), TOLERANCE)
    return Certificate((*certificate.checks, check), certificate._inexact)
