"""The certificate of a solution that has decisions, from its problem and its functions of time."""

import dataclasses
import math

import numpy as np

from harvestocp.decisions.direct import conditions
from harvestocp.decisions.nested.envelope import Envelope, Point
from harvestocp.decisions.nested.inner import Inner
from harvestocp.decisions.plan import Plan
from harvestocp.decisions.reduction import Reduction
from harvestocp.decisions.restoration import as_solution_of, plan_of
from harvestocp.errors import ModelError, SolveError
from harvestocp.model.problem import at_choices
from harvestocp.numerics.clock import Clock, OutOfTime
from harvestocp.numerics.piecewise import Piecewise
from harvestocp.ordinary.verifying import NOT_FINITE, reworked, stray_arcs, wrong_horizon
from harvestocp.pontryagin import hamiltonian
from harvestocp.pontryagin.transversality import last_point, terminal_conditions
from harvestocp.results.certificate import Certificate, Check
from harvestocp.settings import TIME_LIMIT, Collocation
from harvestocp.simulation.restrictions import rules_of
from harvestocp.simulation.rough import rough_run, sample_times
from harvestocp.solution import Solution
from harvestocp.verification.certify import TOLERANCE
from harvestocp.verification.endless import SHORT, Cut, judge_cut
from harvestocp.verification.optimum import Optimum
from harvestocp.verification.restoration import columns_of
from harvestocp.verification.second_order import CURVATURE_TOLERANCE, SECOND_ORDER

_LATER = 10  # times the cut horizon: for how much longer a path is followed
_JUMPS = "a rate or the payoff jumps with a state or control, where the conditions for an optimum differ"
_ON_A_GRID = "a control with both levels and a step has no small changes to check; this is the best schedule met"
_NO_MOMENTS = (
    "a control with levels and no min_duration could change for a moment, which is not checked beside a continuous one"
)


def certificate_of(solution: Solution) -> Certificate:
    try:
        reduction = Reduction(solution.problem, solution.horizon if math.isfinite(solution.horizon) else None)
    except SolveError:
        return NOT_FINITE
    return certified(reduction, solution, Clock(TIME_LIMIT))


def certified(reduction: Reduction, solution: Solution, clock: Clock) -> Certificate:
    with np.errstate(all="ignore"):
        try:
            plan = plan_of(reduction, solution)
        except ModelError:
            return Certificate((Check.of(conditions.RESTRICTIONS, math.inf, TOLERANCE),))
        except (ArithmeticError, ValueError, SolveError):  # its numbers are not finite
            return NOT_FINITE
        checks, reason = _times(reduction, plan, solution), _beyond_checking(reduction, plan)
        try:
            if not checks:
                checks = (
                    _with_controls(reduction, plan, solution, clock)
                    if reduction.continuous
                    else _alone(reduction, plan, solution)
                )
        except (ArithmeticError, ValueError):
            return NOT_FINITE
    return Certificate((*checks, *[Check.of("exact arcs", 1.0, 0.0)] * bool(reason)), reason)


def cut_of(plan: Plan) -> Cut:
    return judge_cut(Optimum(plan.model, plan.path, [], Certificate(())), plan.model)


def _times(reduction: Reduction, plan: Plan, solution: Solution) -> list[Check]:
    """Those that fail, of the checks on the horizon, the arcs and the clipping of controls."""
    problems = [at_choices(reduction.problem, reduction.named(plan.choices)), *[reduction.stated] * reduction.endless]
    miss = max(wrong_horizon(dataclasses.replace(solution, problem=own)) for own in problems)
    checks = [Check.of("horizon", miss, TOLERANCE), Check.of("arcs", stray_arcs(solution), TOLERANCE)]
    if reduction.endless and reduction.problem is reduction.finite and checks[0].passed:
        checks.append(Check.of("horizon", cut_of(plan).error, SHORT))
    checks.append(Check.of("bang arcs", _off_named_limits(plan, solution), TOLERANCE))
    for curve, scale in zip(solution.controls.values(), plan.model.scales.control):
        means = curve._pieces.coefficients[:, 0, 0]  # a saved curve has limits of its own, which it is clipped to
        checks.append(
            Check.of(
                "control limits", np.abs(means - np.clip(means, curve._lower, curve._upper)).max() / scale, TOLERANCE
            )
        )
    return [check for check in checks if not check.passed]


def _off_named_limits(plan: Plan, solution: Solution) -> float:
    """How far a held control is from the limit that its arc names."""
    model, middles, gaps = plan.model, (solution.t[1:] + solution.t[:-1]) / 2, [0.0]
    for control in plan.schedules:
        name, limits = model.equations.controls[control], model.numbers
        values, named = (
            solution.controls[name](middles),
            {"lower": limits.lower[control], "upper": limits.upper[control]},
        )
        for arc in solution.arcs[name]:
            own = values[slice(*middles.searchsorted([arc.start, arc.end]))]
            gaps.append(np.abs(own - named.get(arc.kind, own)).max(initial=0.0) / model.scales.control[control])
    return float(np.max(gaps))


def _beyond_checking(reduction: Reduction, plan: Plan) -> str:
    if gone := reduction.extinct(plan.choices):
        return f"the best cycle seems to be one without {gone[0]}. Give it a min, or take it out of the model"
    if plan.end >= reduction.runaway * (1 - TOLERANCE):
        return "the horizon is the longest that was tried, and a longer one is better still"
    if reduction.endless and not (reduction.held or reduction.continuous) and _breaks_later(plan):
        return "these choices keep the constraints up to where the infinite horizon was cut, but not for ever"
    for rules in (rules_of(plan.model, control) for control in reduction.held):
        if len(rules.levels) and rules.step:
            return _ON_A_GRID
        if len(rules.levels) and not rules.min_duration and reduction.continuous:
            return _NO_MOMENTS
    return _JUMPS * plan.model.system.has_jumps


def _breaks_later(plan: Plan) -> bool:
    """Nothing is left to decide after the cut, so the path can be followed on."""
    model, path = plan.model, plan.path
    if not model.system.path:
        return False
    later, lasted = rough_run(
        model, sample_times(_LATER * plan.end, plan.end), path.last.u[0], path.working(path.edges[-1:])[0]
    )
    return lasted < 1 or bool(
        (hamiltonian.evaluate(model, later.at(np.ones(1)))["path"] > SHORT * model.scales.path).any()
    )


def _alone(reduction: Reduction, plan: Plan, solution: Solution) -> list[Check]:
    reported = columns_of(as_solution_of(reduction.finite, solution).switching.values()).coefficients
    switching = Piecewise(solution.t, reduction.equations.sense * reported)
    return [*conditions.feasibility(reduction, plan), *conditions.optimality(reduction, plan, switching)]


def _with_controls(reduction: Reduction, plan: Plan, solution: Solution, clock: Clock) -> list[Check]:
    """The inner problem's own checks, and then those on its value as a function of the decisions."""
    envelope = Envelope(reduction, plan, inner := Inner(reduction, plan), Collocation(), clock)
    place = envelope.place_of(np.zeros(0))
    # What a parameter does through the decisions' limits is no part of the inner problem's sensitivities.
    outer = envelope.limits_at(place)[2].any(axis=0) | reduction.in_steps
    reported = {
        name: solution.sensitivities.get(name, math.nan)
        for name, own in zip(reduction.stated.parameters, outer)
        if not own
    }
    stated, solution = solution, as_solution_of(inner.at(envelope.vector_at(place), np.zeros(0)), solution)
    certificate, optimum, slopes = reworked(dataclasses.replace(solution, sensitivities=reported))
    checks = [*certificate.checks, conditions.restrictions(reduction, plan)]
    if not optimum:
        return checks
    sensitivities = dict(zip(optimum.model.equations.parameters, reduction.equations.sense * slopes))
    point = envelope.point(place, dataclasses.replace(solution, sensitivities=sensitivities))
    multipliers, left = envelope.multipliers(point, TOLERANCE, envelope.stated_rows)
    checks += [
        Check.of(str(kind), np.abs(left[envelope.kinds == kind]).max(), TOLERANCE)
        for kind in dict.fromkeys(envelope.kinds)
    ]
    checks += _held_switching(plan, optimum, stated)
    if all(check.passed for check in checks):
        checks += _dates_at_the_ends(envelope, point)
    if all(check.passed for check in checks) and envelope.directions(point, multipliers).size:
        model = optimum.model
        ending = terminal_conditions(model, last_point(model, optimum.trajectory))
        prices = ending.multipliers[: len(model.system.final)]
        priced = (
            (model.system.final_equal | (prices > 0))
            & math.isfinite(solution.horizon)
            & (reduction.problem is reduction.finite)
        )
        envelope = Envelope(reduction, plan, Inner(reduction, plan, priced), Collocation(), clock)
        try:
            rise = _curvature(envelope, envelope.solved(envelope.place_of(prices), solution), point.value, multipliers)
        except OutOfTime:
            rise = math.inf
        checks.append(Check.of(f"{SECOND_ORDER} in the decisions", rise, CURVATURE_TOLERANCE))
    return checks


def _held_switching(plan: Plan, optimum: Optimum, solution: Solution) -> list[Check]:
    """The inner problem knows nothing of those of the held controls."""
    model, inner = plan.model, optimum.trajectory.at(np.array([0.5]))
    found = hamiltonian.evaluate(model, plan.path(inner.t[:, 0])._replace(costate=inner.costate))
    errors = [
        np.abs(
            model.equations.sense * solution.switching[model.equations.controls[own]](inner.t[:, 0])
            - found["switching"][:, own]
        )
        / (found["switching_terms"][:, own] + model.scales.flow / model.scales.control[own])
        for own in plan.schedules
        if not model.steep[:, own].any()
    ]
    return [Check.of("switching functions of held controls", np.max(errors), SHORT)] if errors else []


def _dates_at_the_ends(envelope: Envelope, point: Point) -> list[Check]:
    """A date that a choice has moved onto an end of the horizon has no slope there, though it has one just inside."""
    gains = []
    for place in envelope.with_other_dates(point):
        try:
            other = envelope.solved(place, point.solution)
        except OutOfTime:
            other = None
        gains.append(other.value - point.value if other else math.inf)
    return [Check.of("dates at the ends", max(0.0, *gains), TOLERANCE)] if gains else []


def _curvature(envelope: Envelope, point: Point | None, value: float, multipliers: np.ndarray) -> float:
    """One-sided differences are enough unless they show a rise, which may be their own error."""
    if not point or abs(point.value - value) > TOLERANCE:
        return math.inf
    directions, rise = envelope.directions(point, multipliers), math.inf
    for central in (False, True):
        if (
            rise > CURVATURE_TOLERANCE
            and (hessian := envelope.hessian(point, multipliers, directions, central)) is not None
        ):
            rise = float(envelope.curvatures(hessian)[0].max(initial=0.0))
    return rise
