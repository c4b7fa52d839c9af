"""A problem with decisions from end to end: relax, search, solve exactly, and certify."""

import contextlib
import dataclasses
import functools

import numpy as np

from harvestocp.collocation.horizon_cut import cut_note
from harvestocp.decisions.by_cases import best_case, certificate_in_cases, has_cases
from harvestocp.decisions.certificate import certificate_of, cut_of
from harvestocp.decisions.direct.optimizer import Optimizer
from harvestocp.decisions.failure import refuse_runaway, why_no_plan
from harvestocp.decisions.finishing import SAME, Finisher
from harvestocp.decisions.reduction import Reduction, has_decisions, ordinary, relaxed, restricted
from harvestocp.decisions.restoration import plan_of
from harvestocp.decisions.search import PlanSearch, near, plan_from
from harvestocp.errors import InfeasibleError, ModelError, SolveError, in_digits
from harvestocp.model.problem import Problem, equations_of
from harvestocp.numerics.clock import Clock, OutOfTime
from harvestocp.numerics.forks import importing
from harvestocp.ordinary.solving import solve_ordinary
from harvestocp.output.cautions import comebacks
from harvestocp.output.decision_text import cost_of_restrictions, evidence_for_plan
from harvestocp.results.certificate import Certificate
from harvestocp.results.search import Search
from harvestocp.settings import Collocation, Sweep
from harvestocp.simulation.restrictions import rules_of
from harvestocp.solution import Solution
from harvestocp.verification.optimum import Optimum

_SHARE_FOR_RELAXED, _SHARE_FOR_SEARCH, _SHARE_FOR_A_RIVAL = 0.4, 0.5, 0.3  # of the time that is left
_FINER = 4  # times the intervals, for continuous controls, which have only one value on each
_MOST_RIVALS = 3  # rough optima beside the best that are solved exactly too


def solve_with_decisions(
    problem: Problem, settings: Collocation | Sweep, clock: Clock, guess: Solution | None
) -> Solution:
    solve = functools.partial(_solve_smooth, settings)
    if not has_cases(problem):
        return solve(problem, clock, guess)
    solution = best_case(problem, solve, clock, guess)
    return _with_cost(problem, solution, settings, clock) if restricted(problem) else solution


def verify_with_decisions(solution: Solution) -> Certificate:
    if has_cases(solution.problem):
        return certificate_in_cases(solution, functools.partial(_solve_smooth, Collocation()))
    return certificate_of(solution)


def _solve_smooth(settings: Collocation | Sweep, problem: Problem, clock: Clock, guess: Solution | None) -> Solution:
    reduction = Reduction(problem)
    if isinstance(settings, Sweep):
        with importing():
            from harvestocp.decisions.by_sweep import require_sweepable, solve_by_sweep
        require_sweepable(reduction)
    free, trouble = _unrestricted(problem, settings, clock.within(_SHARE_FOR_RELAXED * clock.left), None)
    if isinstance(settings, Sweep):
        solution = solve_by_sweep(reduction, settings, clock, guess or free)
        solution = _described(reduction, solution, [], Search(followed=bool(guess)))
    else:
        solution = _by_collocation(reduction, settings, clock, free, guess)
    return _with_cost(problem, solution, settings, clock, (free, trouble)) if restricted(problem) else solution


def _with_cost(
    problem: Problem,
    solution: Solution,
    settings: Collocation | Sweep,
    clock: Clock,
    known: tuple[Solution | None, str] | None = None,
) -> Solution:
    """Of the restrictions, in the first note. Unless the free optimum is `known`, the note of one case is replaced."""
    free, trouble = known or _unrestricted(problem, settings, clock, None)
    if free and equations_of(problem).sense * (solution.objective - free.objective) > SAME * abs(free.objective):
        free = _unrestricted(problem, settings, clock, solution)[0] or free
    value, note = cost_of_restrictions(problem, restricted(problem), solution, free, trouble)
    return dataclasses.replace(solution, unrestricted_objective=value, notes=(note, *solution.notes[not known :]))


def _unrestricted(
    problem: Problem, settings: Collocation | Sweep, clock: Clock, guess: Solution | None
) -> tuple[Solution | None, str]:
    """The optimum without steps and levels, or why there is none."""
    if not restricted(problem):
        return None, ""
    try:
        if has_decisions(loose := relaxed(problem)):
            return solve_with_decisions(loose, settings, clock, guess), ""
        return solve_ordinary(ordinary(loose), settings, clock, guess), ""
    except InfeasibleError:
        raise
    except SolveError as error:
        return None, str(error)
    except OutOfTime:
        return None, "its share of the time limit ran out."


def _by_collocation(
    reduction: Reduction, settings: Collocation, clock: Clock, free: Solution | None, guess: Solution | None
) -> Solution:
    intervals = settings.intervals * (_FINER if reduction.continuous else 1)
    search = PlanSearch(Optimizer(reduction, clock, intervals), settings, clock.within(_SHARE_FOR_SEARCH * clock.left))
    with contextlib.suppress(SolveError, ModelError, OutOfTime):  # a guess that misleads is no reason to give up
        if guess:
            search.attempt(plan_from(reduction, *near(reduction, guess)))
    search.record.followed = bool(search.optima)
    if not search.optima:
        search.run(free)
    if not search.optima:
        if found := Finisher(reduction, settings, intervals, reduction.first.scales.value).unsolved(search.programmed):
            return _described(reduction, found[0], [], search.record)
        raise OutOfTime if search.record.cut_short else why_no_plan(reduction, search.optimizer.failed)
    first, *others = search.optima
    refuse_runaway(reduction, first)
    finisher = Finisher(reduction, settings, intervals, first.plan.model.scales.value)
    found = [finisher.finished(first, clock, settings.starts != 1 and not search.record.followed)]
    for other in others[: _MOST_RIVALS if found[0].certificate.verified else 1]:
        if clock.left > 0:
            found.append(finisher.finished(other, clock.within(_SHARE_FOR_A_RIVAL * clock.left), False))
    found += finisher.unsolved(search.programmed, max(map(finisher.merit, found)))
    best, *rivals = sorted(found, key=finisher.merit, reverse=True)
    listed, sense = [best.objective], reduction.equations.sense
    for own in rivals:
        if own.certificate.verified and sense * (listed[-1] - own.objective) > SAME * finisher.value:
            listed.append(own.objective)
    return _described(reduction, best, listed[1:], search.record)


def _described(reduction: Reduction, solution: Solution, rivals: list[float], search: Search) -> Solution:
    notes, plan = list(solution.notes), plan_of(reduction, solution)
    if not reduction.continuous:
        logs = np.flatnonzero(plan.model.system.logs)
        names = [plan.model.system.states[own] for own in logs]
        notes += comebacks(reduction.stated, names, solution.t, plan.path.working(solution.t)[:, logs])
    if reduction.endless and reduction.problem is reduction.finite:
        notes.append(cut_note(Optimum(plan.model, plan.path, [], solution.certificate), cut_of(plan)))
    hasty = [
        name for name, own in reduction.stated.controls.items() if own.levels and not (own.step or own.min_duration)
    ]
    if hasty and not solution.certificate.verified:
        notes.append(f"{hasty[0]} has no min_duration, so more switches may always do better. Give it one.")
    for control in plan.schedules if reduction.starts else ():
        if (jump := abs(np.diff(plan.values_of(control)[[0, -1]]).item())) > rules_of(
            plan.model, control
        ).max_change * (1 + SAME):
            name = reduction.equations.controls[control]
            notes.append(
                f"max_change holds within the cycle. To begin the next one, {name} would change by "
                f"{in_digits(jump, 4)}."
            )
    evidence = evidence_for_plan(reduction.stated, solution.certificate, search)
    return dataclasses.replace(
        solution, evidence=evidence, local_optima=[solution.objective, *rivals], notes=tuple(notes)
    )
