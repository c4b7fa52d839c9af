"""A problem with decisions from end to end: relax, search, solve exactly, and certify."""

import contextlib
import dataclasses

import numpy as np

from harvestocp.collocation.horizon_cut import cut_note
from harvestocp.decisions import answer
from harvestocp.decisions.conditions import RESTRICTIONS, feasibility
from harvestocp.decisions.envelope import Envelope, Point
from harvestocp.decisions.failure import refuse_runaway, why_no_plan
from harvestocp.decisions.inner import Inner
from harvestocp.decisions.optimizer import EXACT, WARM, Optimizer, Solved
from harvestocp.decisions.reduction import Reduction, has_decisions, ordinary, relaxed, restricted
from harvestocp.decisions.restoration import plan_of
from harvestocp.decisions.search import PlanSearch, near, plan_from
from harvestocp.decisions.verification import certified, cut_of
from harvestocp.errors import InfeasibleError, SolveError
from harvestocp.model.problem import Problem, equations_of
from harvestocp.numerics.clock import Clock, OutOfTime
from harvestocp.numerics.forks import importing
from harvestocp.numerics.integrators.ode import BlowUp
from harvestocp.ordinary.solving import solve_ordinary
from harvestocp.output.cautions import comebacks
from harvestocp.output.decision_text import cost_of_restrictions, evidence_for_plan
from harvestocp.results.certificate import Certificate, Check
from harvestocp.results.search import Search
from harvestocp.settings import Collocation, Sweep
from harvestocp.simulation.integration import integrate_policy
from harvestocp.solution import Solution
from harvestocp.verification.certify import FINAL
from harvestocp.verification.optimum import Optimum

_SHARE_FOR_RELAXED, _SHARE_FOR_SEARCH, _SHARE_FOR_ONE = 0.4, 0.5, 0.6  # of the time that is left
_GRACE = 20.0  # seconds past the time limit, for finding what the best plan met really earns
_MOST_RIVALS = 3  # rough optima beside the best that are solved exactly too
_SAME = 1e-7  # of the value: exact objectives that differ by less are one optimum
_PRICED = 1e-5  # a scaled multiplier that is more than the barrier's own
_MET = 1e-6  # a scaled miss of a priced constraint with which a plan may still be given


def solve_with_decisions(
    problem: Problem, settings: Collocation | Sweep, clock: Clock, guess: Solution | None
) -> Solution:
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
        solution = _Solve(reduction, settings, clock).best(free, guess)
    if not restricted(problem):
        return solution
    sense = equations_of(problem).sense
    if free and sense * (solution.objective - free.objective) > _SAME * abs(free.objective):
        free = _unrestricted(problem, settings, Clock(max(clock.left, _GRACE)), solution)[0] or free
    value, note = cost_of_restrictions(problem, restricted(problem), solution.objective, free, trouble)
    return dataclasses.replace(solution, unrestricted_objective=value, notes=(note, *solution.notes))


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


class _Solve:
    def __init__(self, reduction: Reduction, settings: Collocation, clock: Clock) -> None:
        self.reduction, self.settings, self.clock = reduction, settings, clock
        # A continuous control has only one value on each interval.
        self.intervals = settings.intervals * (4 if reduction.continuous else 1)
        self.search = PlanSearch(
            Optimizer(reduction, clock.within(_SHARE_FOR_SEARCH * clock.left), self.intervals), settings
        )

    def best(self, free: Solution | None, guess: Solution | None) -> Solution:
        reduction, search = self.reduction, self.search
        with contextlib.suppress(SolveError, OutOfTime):
            if guess:
                search.attempt(plan_from(reduction, *near(reduction, guess)))
        search.record.followed = bool(search.optima)
        if not search.optima:
            search.run(free)
        if not search.optima:
            raise OutOfTime if search.record.cut_short else why_no_plan(reduction, search.optimizer.failed)
        refuse_runaway(reduction, search.optima[0])
        first, *others = search.optima
        found, value = (
            [self._finished(first, Clock(max(_SHARE_FOR_ONE * self.clock.left, _GRACE)))],
            first.plan.model.scales.value,
        )
        for other in others[:_MOST_RIVALS]:
            if self.clock.left > 0 and (found[0].certificate.verified or other is others[0]):
                found.append(self._finished(other, self.clock.within(_SHARE_FOR_SEARCH * self.clock.left), False))
        sense = reduction.equations.sense
        # What is verified gives way only to what is feasible and earns clearly more.
        found.sort(
            key=lambda own: (not _is_feasible(own), -sense * own.objective - _SAME * value * own.certificate.verified)
        )
        listed = [found[0].objective]
        for own in found[1:]:
            listed += [own.objective] * (
                own.certificate.verified and sense * (listed[-1] - own.objective) > _SAME * value
            )
        return _described(reduction, found[0], listed[1:], search.record)

    def _finished(self, rough: Solved, clock: Clock, challenged: bool = True) -> Solution:
        """Solved exactly and certified; or failing that, with what it really earns."""
        reduction, reason, solution = self.reduction, "the exact solve was turned off", None
        if self.settings.exact:
            reason = "the decisions could not be solved exactly"
            try:
                solution = (
                    self._with_controls(rough, clock, challenged) if reduction.continuous else self._alone(rough, clock)
                )
            except OutOfTime:
                reason = "the time limit ended the exact solve"
        if solution:
            solution = dataclasses.replace(
                solution, certificate=certified(reduction, solution, Clock(max(clock.left, _GRACE)))
            )
            if reduction.continuous or _is_accurate(solution):
                return solution
        return self._approximate(rough, solution.certificate.reason if solution else reason)

    def _alone(self, rough: Solved, clock: Clock) -> Solution | None:
        found = Optimizer(self.reduction, clock, self.intervals).optimum(rough.plan, EXACT, WARM)
        return answer.of_plan(self.reduction, found.plan, found.sensitivities) if found else None

    def _with_controls(self, rough: Solved, clock: Clock, challenged: bool) -> Solution | None:
        reduction, plan, scales = self.reduction, rough.plan, rough.plan.model.scales
        priced = plan.model.system.final_equal | (
            rough.prices * scales.final > _PRICED * (scales.costate @ scales.state)
        )
        inner = Inner(reduction, plan, priced & (reduction.problem is reduction.finite))
        envelope, reached = Envelope(reduction, plan, inner, self.settings, clock), list[Point]()
        guess = answer.of_plan(reduction, plan, rough.sensitivities)

        def met(point: Point) -> bool:
            return bool(np.abs(point.gradient / envelope.weights)[envelope.count :].max(initial=0.0) < _MET)

        best = None
        with contextlib.suppress(OutOfTime):
            if point := envelope.solved(envelope.place_of(rough.prices), guess):
                best = envelope.optimum(point, reached)
            if challenged and self.settings.starts != 1 and not self.search.record.followed:
                other = envelope.solved(best.place if best else envelope.place_of(rough.prices), None)
                if other and not (best and met(best) and other.value < best.value + _SAME):
                    other = envelope.optimum(other, reached)
                    best = (
                        other if met(other) and not (best and met(best) and other.value < best.value + _SAME) else best
                    )
        best = best if best and met(best) else max(filter(met, reached), key=lambda own: own.value, default=None)
        if not best:
            clock.check()
        return answer.of_point(envelope, best) if best else None

    def _approximate(self, rough: Solved, reason: str) -> Solution:
        reduction, plan = self.reduction, rough.plan
        with contextlib.suppress(BlowUp, OutOfTime):
            earned = integrate_policy(plan.model, plan.path, plan.path.last.costate[0], Clock(_GRACE))
            plan = dataclasses.replace(plan, path=earned)
        solution = answer.of_plan(reduction, plan, rough.sensitivities)
        with np.errstate(all="ignore"):
            checks = feasibility(reduction, plan)
        return dataclasses.replace(
            solution, certificate=Certificate((*checks, Check.of("exact arcs", 1.0, 0.0)), reason)
        )


def _is_accurate(solution: Solution) -> bool:
    return all(own.value < _MET for own in solution.certificate.checks if own.name in ("dynamics", "objective"))


def _is_feasible(solution: Solution) -> bool:
    return all(
        own.value < _MET for own in solution.certificate.checks if own.name in (RESTRICTIONS, "path constraints", FINAL)
    )


def _described(reduction: Reduction, solution: Solution, rivals: list[float], search: Search) -> Solution:
    notes, plan = list(solution.notes), plan_of(reduction, solution)
    if not reduction.continuous:
        logs = np.flatnonzero(plan.model.system.logs)
        names = [plan.model.system.states[own] for own in logs]
        notes += comebacks(reduction.stated, names, solution.t, plan.path.working(solution.t)[:, logs])
    if reduction.endless and reduction.problem is reduction.finite:
        notes.append(cut_note(Optimum(plan.model, plan.path, [], solution.certificate), cut_of(plan)))
    evidence = evidence_for_plan(reduction.stated, solution.certificate, search, bool(reduction.continuous))
    return dataclasses.replace(
        solution, evidence=evidence, local_optima=[solution.objective, *rivals], notes=tuple(notes)
    )
