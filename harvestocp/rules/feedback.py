"""`feedback`: from a problem to its optimal rule."""

import dataclasses
import math
import warnings
from collections.abc import Iterator, Sequence

import numpy as np

from harvestocp.bellman.calendar import calendar_of
from harvestocp.bellman.diffusion import Diffusion
from harvestocp.bellman.domain import Domain
from harvestocp.bellman.extrapolation import Extrapolated, refinements
from harvestocp.bellman.maximum import UNLIMITED
from harvestocp.bellman.pilot import Pilot
from harvestocp.errors import InfeasibleError, ModelError, SolveError, UnboundedError, in_digits
from harvestocp.model.fit_table import provisos
from harvestocp.model.likely_mistakes import likely_mistakes
from harvestocp.model.numbers import finite_number
from harvestocp.model.problem import Problem, require_problem
from harvestocp.model.series import beyond_ends
from harvestocp.numerics.clock import Clock, OutOfTime
from harvestocp.numerics.threads import exclusive
from harvestocp.output.progress import narrating
from harvestocp.pontryagin.trajectory import Trajectory
from harvestocp.results.rule_data import UNKEPT, Tables
from harvestocp.results.surface import Surface
from harvestocp.rules.one_state import OneState
from harvestocp.rules.rule import Rule
from harvestocp.rules.scope import diffusion_of
from harvestocp.settings import TIME_LIMIT

_TOLERANCES = {1: 1e-5, 2: 1e-3, 3: 1e-2}  # by the number of states: what a grid of a few seconds can reach
_TIGHTEST = 1e-9  # below this the differences on a fine grid are rounding
_ROUGH = 10  # times the tolerance: a rule that is worse comes with a warning
_UNBOUNDED = 0.1  # of the value: if the widest grid still changes it by more, it has no limit that can be found
_AT_NO_LIMIT = 0.01  # of the most that is tried for a control without a limit
_LEAST_CLAIM = 1e-6  # unless asked: a smaller estimate is no surer than the differences that it rests on
_CUT = 0.05  # of the tolerance, that cutting short a model that never stops changing may cost
_SLOWEST_FADING = 0.08  # of the discount rate: a payoff that outgrows the rest of it would overflow before it faded
_MOST_RESCALINGS = 3
_PLACED = 0.3  # of the tolerance: a tipping point that is less sure gets a grid of its own


def feedback(problem: Problem, *, tolerance: float | None = None, time_limit: float = TIME_LIMIT) -> Rule:
    """Find the best controls as functions of the state, with or without noise, from the Bellman equation.

    Parameters
    ----------
    problem : Problem
        With one to three states, and no integral or final constraint. The domain is chosen from it.
    tolerance : float, optional
        The relative error in the value to aim for: by default 1e-5, 1e-3 and 1e-2 for one, two and three states.
    time_limit : float, default 120
        In seconds. Then it returns the best rule that it has.

    Returns
    -------
    Rule
        It may have missed the tolerance: see its `error`. If it has by far, there is a warning.

    Raises
    ------
    ModelError
        If the problem is of a kind that has no such rule, or is too large.
    InfeasibleError
        If no rule was found that keeps the constraints from the start.
    UnboundedError
        If the best control is infinite, or the value is.
    SolveError
        If the time limit ends before there is a rule.

    Examples
    --------
    >>> import harvestocp as ho
    >>> rule = ho.feedback(ho.load("noisy_schaefer"))
    >>> round(rule.value(x=70), 3), rule.controls["E"](x=[40, 60]).tolist()
    (198.526, [0.0, 1.0])
    """
    require_problem(problem)
    if tolerance is not None and not _TIGHTEST <= finite_number(tolerance, "tolerance") < 1:
        raise ModelError(f"tolerance must be from {_TIGHTEST:g} to below 1, not {tolerance:g}.")
    if time_limit != math.inf and not finite_number(time_limit, "time_limit") > 0:
        raise ModelError(f"time_limit must be positive, not {time_limit:g}.")
    rule, tolerance = _solved(problem, tolerance, Clock(time_limit))
    if rule.error > _ROUGH * tolerance:
        warnings.warn(rule.notes[0], stacklevel=2)
    return rule


@exclusive
def _solved(problem: Problem, tolerance: float | None, clock: Clock) -> tuple[Rule, float]:
    with narrating():
        diffusion, guess = diffusion_of(problem)
        tolerance = tolerance or _TOLERANCES[diffusion.n]
        try:
            clock.check("choosing the domain")
            pilot = _pilot(diffusion, guess, tolerance, clock)
            found, line = _refined(pilot)
            if line and (foci := line.unsure(_PLACED * tolerance, found.error > tolerance)):
                other, sharper = _refined(pilot, foci)
                if sharper and (max(other.error, tolerance), sharper.doubt) < (max(found.error, tolerance), line.doubt):
                    found, line = other, sharper
        except OutOfTime:
            raise SolveError(
                f"no rule within the time limit of {clock.limit:g} s. Raise it (time_limit=, or --time-limit), or try "
                "fewer states or a shorter horizon."
            ) from None
        return _as_rule(problem, found, line), tolerance


def _pilot(diffusion: Diffusion, guess: Trajectory, tolerance: float, clock: Clock) -> Pilot:
    calendar = calendar_of(diffusion.whole)
    pilot = Pilot(Domain.first(diffusion, guess, clock), calendar, tolerance, clock)
    for _ in range(_MOST_RESCALINGS):
        if not (model := pilot.rescaled()):
            break
        pilot = Pilot(dataclasses.replace(pilot.solver.domain, diffusion=Diffusion(model)), calendar, tolerance, clock)
    for _ in range(_MOST_RESCALINGS):
        fading, error = pilot.cut()
        if error <= _CUT * tolerance or fading < _SLOWEST_FADING * diffusion.discount:
            break
        lead = calendar.covered + math.log(diffusion.discount / fading / (_CUT**2 * tolerance)) / fading
        pilot = Pilot(pilot.solver.domain, dataclasses.replace(calendar, lead=lead, fading=fading), tolerance, clock)
    pilot.edge_effect += (error := pilot.cut()[1])
    _require_bounded(max(pilot.worst_edge, error))
    return pilot


def _refined(pilot: Pilot, foci: Sequence[float] = ()) -> tuple[Extrapolated, OneState | None]:
    last: list[Extrapolated] = []
    try:
        for found in refinements(pilot, foci):
            _require_limited(found)
            last = [*last[-1:], found]
    except OutOfTime:
        if not last:
            raise
    _require_feasible(last[-1])
    return last[-1], OneState.of(last) if pilot.level.chain.diffusion.n == 1 else None


def _require_bounded(change: float) -> None:
    if change > _UNBOUNDED:
        raise UnboundedError(
            "the value keeps changing as states or times further off are taken in, so it may be infinite. Does the "
            "payoff "
            "grow faster than it is discounted, or gain from a stock below zero? Give the states a min or a max, or "
            "the problem a finite horizon."
        )


def _require_limited(found: Extrapolated) -> None:
    level = found.fine
    model, inside = level.chain.diffusion.model, found.solver.domain.weights(level.chain.axes) > 0
    u = level.controls[0][:, inside & (level.loss[0] <= 0)]
    for name, own, scale, *limits in zip(model.equations.controls, u, model.scales.control, *model.limits):
        for sign, limit, side in zip((-1, 1), limits, ("min", "max")):
            if math.isinf(limit) and (sign * own > _AT_NO_LIMIT * UNLIMITED * scale).any():
                raise UnboundedError(
                    f"at some states the best {name} is infinite: an impulse, which no rule for a rate can give. "
                    f"Give {name} a {side}; a large one comes close to the impulse."
                )


def _require_feasible(found: Extrapolated) -> None:
    if math.isinf(found.error_at_start):
        noisy = (
            " Under noise, a limit on a state can seldom be kept for certain. Put a penalty for crossing it into the "
            "payoff, and let risk give the chance."
        )
        raise InfeasibleError(
            "no rule was found that, from the start, keeps every limit and constraint and keeps the payoff finite."
            + (noisy if found.fine.chain.diffusion.noisy else " Try solve_ocp, which names the constraint.")
        )


def _as_rule(problem: Problem, found: Extrapolated, line: OneState | None) -> Rule:
    diffusion, calendar = found.fine.chain.diffusion, found.solver.calendar
    values, controls = (line.values, line.controls) if line else (found.values, found.controls())
    errors = Surface(found.values.axes, np.minimum(line.errors if line else found.errors, UNKEPT).astype(np.float32))
    tolerance = found.solver.tolerance
    beside_thresholds = line.errors[line.errors != found.errors] if line else np.zeros(0)
    limits = np.array([diffusion.floor, diffusion.ceiling])
    grid = " × ".join(f"{count:,}" for count in found.fine.chain.shape)
    steps = f" and {len(found.fine.values) - 1:,} steps in time" * (found.fine.times is not None)
    return Rule(
        problem=problem,
        error=max(
            found.error, min(tolerance, _LEAST_CLAIM), *beside_thresholds[beside_thresholds <= tolerance].tolist()
        ),
        domain={name: (low, high) for name, (low, high) in zip(problem.states, found.solver.domain.ends.T.tolist())},
        thresholds=line.thresholds if line else [],
        tipping_points=line.tipping_points if line else [],
        resting_points=line.resting_points if line else [],
        evidence=(
            f"The error is a share of the value, or of {in_digits(found.solver.least, 2)} where the "
            "value is nearer zero. It is "
            f"estimated from ever finer grids, the last of {grid} nodes{steps}. The grid reaches beyond "
            f"the domain, and widening that margin again changed the value by {max(found.edge_effect, 1e-16):.0e} at "
            "most."
        ),
        notes=(
            *_notes(found),
            *beyond_ends(problem.series, problem.start, problem.start + calendar.covered),
            *likely_mistakes(problem),
            *provisos(problem),
        ),
        _tables=Tables(
            values,
            controls,
            errors,
            diffusion.knees,
            limits,
            calendar.lead,
            calendar.period,
            calendar.covered,
            found.solver.least,
        ),
    )


def _notes(found: Extrapolated) -> Iterator[str]:
    solver, diffusion = found.solver, found.fine.chain.diffusion
    weights, first = (
        solver.domain.weights(found.coarse.chain.axes),
        found.errors.reshape(-1, found.coarse.chain.size)[0],
    )
    if found.error > solver.tolerance:
        cause = "the time limit" if solver.clock.left <= 0 else "the finest grid"
        yield (
            f"This rule is rough: at {cause} its value may still be off by {found.error:.0e} of itself, where "
            f"{solver.tolerance:g} was sought. At the start it may be off by {found.error_at_start:.0e}, and it is as "
            f"good as was sought in {math.floor(100 * weights @ (first <= solver.tolerance))}% of the "
            f"domain{' at first' * (found.fine.times is not None)}."
        )
    if solver.calendar.endless and math.isfinite(solver.calendar.covered):
        yield (
            "The model never stops changing, so the rule holds only until "
            f"{diffusion.model.date(solver.calendar.covered, 3)}. "
            "What changes much later is discounted away."
        )
    if np.isinf(first[weights > 0]).any():
        yield "From some states in the domain no policy is known that keeps the constraints. The value there is NaN."
    for index, name in enumerate(diffusion.model.equations.states):
        if diffusion.space.assumed[index]:
            yield f"{name} is taken for a stock, and kept from going below zero. If it may, give it a negative min."
        unlimited = diffusion.model.start[index] >= 0 > solver.domain.ends[0, index] and math.isinf(
            diffusion.floor[index]
        )
        if unlimited and (diffusion.model.numbers.lower >= 0).all():
            yield f"{name} may go below zero here. If it is a stock, give it min = 0."
        if diffusion.space.stock[index] and not diffusion.space.proportional[index] and not diffusion.floor[index]:
            yield f"The noise can take {name} to zero. There it has none."
