"""Problems that turn or jump with their choices: each case is solved, and held against those at its edge."""

import dataclasses
import math
from collections.abc import Callable

from harvestocp.decisions.certificate import certificate_of
from harvestocp.errors import InfeasibleError, ModelError, SolveError, UnboundedError
from harvestocp.model.cases import Cases
from harvestocp.model.problem import Problem, equations_of
from harvestocp.numerics.arrays import TINY
from harvestocp.numerics.clock import Clock, OutOfTime
from harvestocp.results.certificate import Certificate, Check
from harvestocp.settings import TIME_LIMIT
from harvestocp.solution import Solution
from harvestocp.verification.certify import TOLERANCE

Solve = Callable[[Problem, Clock, Solution | None], Solution]

OTHER_CASES = "choices across a kink or jump"
_SHARES = 2.0  # times an equal share of the time that is left: the most that one case may take


def best_case(cases: Cases, solve: Solve, clock: Clock, guess: Solution | None) -> Solution:
    """With the check that no other case earns more. One that could not be solved fails it."""
    sense, found, errors, every = equations_of(cases.problem).sense, list[Solution](), list[Exception](), list(cases)
    for index, case in enumerate(every):
        try:
            found.append(solve(cases.smooth(case), clock.within(_SHARES * clock.left / (len(every) - index)), guess))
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


def certificate_in_cases(cases: Cases, solution: Solution, solve: Solve) -> Certificate:
    own, *others = cases.at(solution.choices)
    certificate, gain = certificate_of(dataclasses.replace(solution, problem=cases.smooth(own))), 0.0
    for case in others if certificate.verified else ():
        try:
            rival = solve(cases.smooth(case), Clock(TIME_LIMIT), solution)
            gain = max(gain, equations_of(cases.problem).sense * (rival.objective - solution.objective))
        except InfeasibleError:
            continue
        except (SolveError, ModelError, OutOfTime):
            gain = math.inf
    check = Check.of(OTHER_CASES, gain and gain / max(abs(solution.objective), TINY), TOLERANCE)
    return Certificate((*certificate.checks, check), certificate._inexact)
