"""What stands between an optimum and the answer: the second-order check, the trial policies, and the time limit."""

import contextlib
import dataclasses
import itertools
import math
from collections.abc import Callable

from harvestocp.collocation.approximation import UNSTABLE
from harvestocp.collocation.horizon_cut import cut_note, finite_model, refuse_growing_payoff
from harvestocp.errors import SolveError
from harvestocp.model.reformulation import EARLY_CUT, LATE_CUT
from harvestocp.numerics.clock import Clock, OutOfTime
from harvestocp.pontryagin.remainder import earned_after, remainder
from harvestocp.pontryagin.trajectory import Trajectory
from harvestocp.trials.earnings import BEATEN, CLEARLY_MORE, as_answer, beating, earned_by
from harvestocp.trials.record import Record
from harvestocp.verification.endless import judge_cut
from harvestocp.verification.optimum import Optimum
from harvestocp.verification.second_order import with_second_order

Follow = Callable[[Trajectory], Optimum]  # a solve from a guess, with no search

_MOST_CLIMBS = 8  # from one saddle to the next; each breaks a symmetry, and a model has few
_ROUGH = 1e-3  # of the value: by how much a plan on a rough mesh may earn more than it promised
_COARSE = 0.05  # likewise for a trial, in its coarse steps
_GRACE = 20.0  # seconds past the time limit, for finding what the best policy met really earns
_NEARLY_FEASIBLE = 1e-3  # of a constraint's scale: what a rough mesh leaves, where no policy met does better


def climbed(optimum: Optimum, follow: Follow) -> Optimum:
    """With its second-order check. Where that finds a way up, the optimum at the end of it."""
    for _ in range(_MOST_CLIMBS):
        optimum, way_up = with_second_order(optimum)
        if not (way_up and (higher := _higher(optimum, way_up, follow))):
            return optimum
        optimum = higher
    return with_second_order(optimum)[0]


def unbeaten(optimum: Optimum, record: Record, follow: Follow, clock: Clock) -> Optimum:
    """If a trial policy beats the optimum: the optimum that it leads to, or else that policy itself."""
    path, model = optimum.trajectory, optimum.model
    if math.isinf(model.numbers.shortest) and not model.discount:
        return optimum
    end = record.horizon(LATE_CUT) if path.endless else float(path.edges[-1])
    grace = Clock(max(clock.left, _GRACE))
    least = path.objective - (0.0 if optimum.certificate.verified else _ROUGH * model.scales.value)
    policies = itertools.chain(
        record.planned_policies(end, least), record.trial_policies(end, path.objective - _COARSE * model.scales.value)
    )
    # A trial stops at the cut, and so is spared any loss that comes after it.
    spared = max(-earned_after(model, path, end), 0.0) if path.endless else 0.0
    if not (better := beating(model, policies, path.objective + spared, grace)):
        return optimum
    if math.isinf(record.model.numbers.shortest):
        refuse_growing_payoff(model, better)
    higher = _higher(optimum, better, follow)
    if higher and higher.trajectory.objective > better.objective - CLEARLY_MORE * model.scales.value:
        return climbed(higher, follow)
    if path.endless:
        return _answer(record, better, BEATEN, Clock(_GRACE))
    kept = tuple(note for note in optimum.notes if note != UNSTABLE)
    return dataclasses.replace(as_answer(model, better, BEATEN, Clock(_GRACE)), notes=kept, rivals=optimum.rivals)


def best_met(record: Record, reason: str) -> Optimum | None:
    """The best feasible policy that a solve has met, if it has met one."""
    model, clock = record.model, Clock(_GRACE)
    endless = math.isinf(model.numbers.shortest)
    if (endless and not model.discount) or not (best := _best_until(record, record.horizon(EARLY_CUT), clock)):
        return None
    growing = endless and math.isinf(remainder(model, best).beyond)
    if growing and (longer := _best_until(record, record.horizon(LATE_CUT), clock)):
        refuse_growing_payoff(model, longer)
    with contextlib.suppress(SolveError):
        return _answer(record, best, reason, Clock(_GRACE))
    return None


def _best_until(record: Record, end: float, clock: Clock) -> Trajectory | None:
    found = []
    with contextlib.suppress(OutOfTime):
        for policy in [*record.trial_policies(end), *record.planned_policies(end)]:
            found.append(earned_by(record.model, policy, clock))
    usable = [own for own in found if own and own.breach < _NEARLY_FEASIBLE]
    return max(usable, key=lambda own: (own.feasible, own.policy.objective)).policy if usable else None


def _higher(optimum: Optimum, start: Trajectory, follow: Follow) -> Optimum | None:
    with contextlib.suppress(SolveError, OutOfTime):
        found = follow(start)
        if found.trajectory.objective > optimum.trajectory.objective:
            return dataclasses.replace(found, rivals=optimum.rivals)
    return None


def _answer(record: Record, policy: Trajectory, reason: str, clock: Clock) -> Optimum:
    if math.isfinite(record.model.numbers.shortest):
        return as_answer(record.model, policy, reason, clock)
    answer = as_answer(*finite_model(record.model, policy, float(policy.edges[-1])), reason, clock)
    return answer.with_note(cut_note(answer, judge_cut(answer, record.model)))
