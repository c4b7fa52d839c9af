"""From a rough optimum of the search to a solution with its certificate."""

import contextlib
import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass
from operator import itemgetter

import numpy as np

from harvestocp.collocation.approximation import UNSTABLE
from harvestocp.collocation.exact_solve import TURNED_OFF
from harvestocp.decisions import answer
from harvestocp.decisions.certificate import certified
from harvestocp.decisions.direct.conditions import RESTRICTIONS, feasibility
from harvestocp.decisions.direct.optimizer import WARM, Optimizer, Solved
from harvestocp.decisions.direct.refinement import EXACT
from harvestocp.decisions.nested.envelope import Envelope, Point
from harvestocp.decisions.nested.inner import Inner
from harvestocp.decisions.plan import Plan
from harvestocp.decisions.reduction import Reduction
from harvestocp.decisions.restoration import plan_of
from harvestocp.numerics.arrays import Array
from harvestocp.numerics.clock import Clock, OutOfTime
from harvestocp.numerics.integrators.ode import BlowUp
from harvestocp.results.certificate import Certificate, Check
from harvestocp.settings import Collocation
from harvestocp.simulation.integration import integrate_policy
from harvestocp.solution import Solution
from harvestocp.trials.earnings import BEATEN
from harvestocp.verification.certify import FINAL

SAME = 1e-7  # of the value: exact objectives that differ by less are one optimum
_BEATEN = 1e-5  # of the value: more than a rough plan gains by the errors of its integration
_GRACE = 5.0  # seconds past the time limit, for a certificate or for what a plan really earns
_SHARE_FOR_A_TRY = 0.5  # of the time left, so that the certificate and another try have their turn
_PRICED = 1e-5  # a scaled multiplier that is more than the barrier's own
_MET = 1e-6  # a scaled miss of a priced constraint, or error in the states, with which a plan may still be given
_GAIN_BY_BREACH = 30  # values for each scale of a constraint: more than a small breach could earn
_FEASIBLE = RESTRICTIONS, "path constraints", FINAL
_DRIFT = 0.02  # of a state's scale: controls that lead further from their own path need feedback


@dataclass(frozen=True)
class Finisher:
    reduction: Reduction
    settings: Collocation
    intervals: int
    value: float  # at stake

    def merit(self, solution: Solution) -> float:
        """What is verified gives way only to what earns clearly more, after paying for any breach."""
        checks = solution.certificate.checks
        breach = sum(own.value for own in checks if not own.passed and own.name in _FEASIBLE)
        bonus = SAME * solution.certificate.verified - _GAIN_BY_BREACH * breach
        return self.reduction.equations.sense * solution.objective + bonus * self.value

    def finished(self, rough: Solved, clock: Clock, challenged: bool) -> Solution:
        """Solved exactly and certified; or with what it really earns, if that fails or earns less.

        If `challenged`, the continuous controls get a search of their own at the decisions that were found.
        """
        solution, reduction = self._solved(rough, clock, challenged), self.reduction
        needed = self.merit(solution) + _BEATEN * self.value
        if rough.objective > needed and reduction.problem is reduction.finite:
            other = self._as_it_stands(
                rough.plan, rough.sensitivities, "the exact solve led away from it, to a plan that does worse"
            )
            if UNSTABLE not in other.notes and self.merit(other) > needed:
                return other
        return solution

    def unsolved(self, plans: list[tuple[float, Plan]], needed: float = -math.inf) -> list[Solution]:
        """The best of some plans as it stands, if it is feasible and earns more than any solve has reached."""
        earned, plan = max(plans, key=itemgetter(0), default=(-math.inf, None))
        if not (plan and earned > needed):
            return []
        solution = self._as_it_stands(plan, np.full(plan.model.equations.own_parameters, np.nan), BEATEN)
        kept = all(own.passed for own in solution.certificate.checks if own.name in _FEASIBLE)
        return [solution] if kept and UNSTABLE not in solution.notes else []

    def _solved(self, rough: Solved, clock: Clock, challenged: bool) -> Solution:
        found, reason = list[Solution](), "the decisions could not be solved exactly"
        reason += ", as when the optimum lies on a kink or a jump" * bool(rough.plan.model.system.kinks)
        accurate = ["dynamics"] if self.reduction.continuous else ["dynamics", "objective"]
        try:
            for solution in self._exact(rough, clock, challenged) if self.settings.exact else ():
                certificate = solution.certificate  # that of the inner problem, which may say why it is not exact
                if not certificate._inexact:
                    certificate = certified(self.reduction, solution, Clock(max(clock.left, _GRACE)))
                if certificate.verified:
                    return max([*found, dataclasses.replace(solution, certificate=certificate)], key=self.merit)
                if all(own.value < _MET for own in certificate.checks if own.name in accurate):
                    found.append(dataclasses.replace(solution, certificate=certificate))
                elif not self.reduction.continuous:
                    rough = dataclasses.replace(rough, plan=plan_of(self.reduction, solution))
        except OutOfTime:
            reason = "the time limit ended the exact solve"
        if found:
            return max(found, key=self.merit)
        return self._as_it_stands(rough.plan, rough.sensitivities, reason if self.settings.exact else TURNED_OFF)

    def _exact(self, rough: Solved, clock: Clock, challenged: bool) -> Iterator[Solution]:
        """Constraints at the end are first priced. Where that is degenerate, they may do better as they are stated."""
        reduction, model = self.reduction, rough.plan.model
        if not reduction.continuous:
            if found := Optimizer(reduction, clock, self.intervals).optimum(rough.plan, EXACT, WARM, rough.objective):
                yield answer.of_plan(reduction, found.plan, found.sensitivities)
            return
        pressed = rough.prices * model.scales.final > _PRICED * (model.scales.costate @ model.scales.state)
        priced = (model.system.final_equal | pressed) & (reduction.problem is reduction.finite)
        for own in [priced, np.zeros_like(priced)][: 1 + priced.any()]:
            if solution := self._nested(rough, own, clock.within(_SHARE_FOR_A_TRY * clock.left), challenged):
                yield solution
        clock.check()

    def _nested(self, rough: Solved, priced: Array, clock: Clock, challenged: bool) -> Solution | None:
        reduction, plan, reached = self.reduction, rough.plan, list[Point]()
        envelope = Envelope(reduction, plan, Inner(reduction, plan, priced), self.settings, clock)
        start, best = envelope.place_of(rough.prices), None

        def usable(point: Point) -> bool:
            return bool(np.abs(point.gradient / envelope.weights)[envelope.count :].max(initial=0.0) < _MET)

        def beats(point: Point) -> bool:
            return not (best and usable(best)) or point.value > best.value + SAME

        with contextlib.suppress(OutOfTime):
            if point := envelope.solved(start, answer.of_plan(reduction, plan, rough.sensitivities)):
                best = envelope.optimum(point, reached)
            if challenged and (point := envelope.solved(best.place if best else start, None)) and beats(point):
                point = envelope.optimum(point, reached)
                best = point if usable(point) and beats(point) else best
            best = best and envelope.without_slivers(best)
        if not (best and usable(best)):
            best = max(filter(usable, reached), key=lambda own: own.value, default=None)
        return answer.of_point(envelope, best) if best else None

    def _as_it_stands(self, plan: Plan, sensitivities: Array, reason: str) -> Solution:
        notes = [UNSTABLE]
        with contextlib.suppress(BlowUp, OutOfTime):
            earned = integrate_policy(plan.model, plan.path, plan.path.last.costate[0], Clock(_GRACE))
            if (
                np.abs(earned(plan.path.edges).x - plan.path(plan.path.edges).x) < _DRIFT * plan.model.scales.state
            ).all():
                plan, notes = dataclasses.replace(plan, path=earned), []
        certificate = Certificate((*feasibility(self.reduction, plan), Check.of("exact arcs", 1.0, 0.0)), reason)
        solution = answer.of_plan(self.reduction, plan, sensitivities)
        return dataclasses.replace(solution, certificate=certificate, notes=tuple(notes))
