"""The projected update with Newton's step, which long horizons and state limits need to converge at all."""

import dataclasses
import math
from typing import Literal

import numpy as np

from harvestocp.numerics.arrays import Array
from harvestocp.sweep.passes import ForwardPass, Passes
from harvestocp.sweep.pricing import FIRM, Pricing
from harvestocp.sweep.riccati import Plan, Riccati
from harvestocp.sweep.updates import PROJECTED_PASSES, ROUNDING, Iteration, leverage

_MOST_VARIABLES = 16  # states and controls: the work of a pass grows as their cube
_FIRST_DAMPING = 3.0  # times the leverage: about the plain update's first step
_LEAST_DAMPING, _MOST_DAMPING = 1e-9, 1e12
_UNDAMPED = 1e-3  # with no more damping, what a step promises is most of what is left to gain
# For each share of the step, in the order tried: the factor on the damping if that share is the first to gain.
_SHARES = {1.0: 1 / 3, 0.5: 1.0, 0.25: 1.5, 0.1: 2.0, 0.03: 3.0}
_REJECTED = 8.0  # the factor if none does
_KEPT_PROMISE = 0.1  # the least share of its promise that a step must gain
_NOTHING_LEFT = 1e-4  # of the tolerance: late years count for little, and must converge too
_STALL_PASSES, _STALL_GAIN = 20, 1e-2  # so many passes that gain this share of the tolerance have stalled
_STUCK = 10.0  # a stall at more damping is that of a kink, which Newton's step does not see
_REPRICE = 10  # passes in which the control can answer the last prices
_MOST_UNRESOLVED = 5  # steps refused as too fast for Runge-Kutta: fewer may be mere overshoots

Outcome = Literal["ended", "stuck", "unresolved"]


def affordable(passes: Passes) -> bool:
    return passes.model.system.n + passes.model.system.m <= _MOST_VARIABLES


def following(passes: Passes, z: Array, u: Array) -> tuple[ForwardPass, Array]:
    """A pass that keeps near the states z, which u alone may not if they are unstable; and its gains."""
    alone, none = passes.forward(u), np.zeros((len(u), u.shape[1] * z.shape[1]))
    met = {name: np.zeros_like(getattr(alone, name)) for name in ("final_excess", "path_excess")}
    if not (plan := cautious_plan(passes, dataclasses.replace(alone, z=z, **met))):
        return alone, none
    steered = passes.steered(z, u, plan.gains, passes.model.limits)
    return (steered, plan.gains) if steered.merit > alone.merit else (alone, none)


def cautious_plan(passes: Passes, run: ForwardPass) -> Plan | None:
    """Its feedback holds an unstable path, and keeps the errors in its costates from growing."""
    if not affordable(passes):
        return None
    plan = Riccati(passes).plan(run, passes.model.limits, _FIRST_DAMPING * leverage(passes, run, 0 * run.z))
    return plan if plan.usable else None


def newton(state: Iteration) -> Outcome:
    """Damped as by Levenberg and Marquardt. It takes no step that Runge-Kutta does not resolve."""
    passes, tolerance = state.passes, state.settings.tolerance
    riccati, pricing = Riccati(passes), Pricing(passes, tolerance, FIRM)
    damping, costates, unresolved = _FIRST_DAMPING, np.zeros_like(state.run.z), 0
    merits: list[float] = []  # since the prices last changed
    while state.may_go_on(PROJECTED_PASSES):
        run, limits = state.run, state.limits(state.run.u)
        plan = riccati.plan(run, limits, damping * leverage(passes, run, costates))
        trial, factor = _searched(passes, run, plan, limits)
        if trial is not run and not passes.resolves(trial, plan.gains):
            trial, factor, unresolved = run, _REJECTED, unresolved + 1
            if unresolved > _MOST_UNRESOLVED:
                return "unresolved"
        if trial is not run:
            costates, state.gains = plan.costates, plan.gains
        state.accept(trial)
        merits.append(trial.merit)
        enough = tolerance * passes.scale(trial)
        solved = damping <= _UNDAMPED and abs(plan.promise) <= _NOTHING_LEFT * enough
        stalled = len(merits) > _STALL_PASSES and merits[-1] - merits[-1 - _STALL_PASSES] <= _STALL_GAIN * enough
        damping = min(max(damping * factor, _LEAST_DAMPING), _MOST_DAMPING)
        if pricing.met(trial):
            if solved or stalled:
                return "ended" if solved or damping <= _STUCK else "stuck"
        elif solved or len(merits) >= _REPRICE:
            pricing.reprice(trial)
            state.run, merits, state.trouble = passes.forward(trial.u), [], pricing.trouble
    state.trouble += pricing.missed(state.run)
    return "ended"


def _searched(passes: Passes, run: ForwardPass, plan: Plan, limits: tuple[Array, Array]) -> tuple[ForwardPass, float]:
    """The longest share of the step that keeps its promise, and the factor on the damping."""
    rounding = ROUNDING * (passes.model.scales.value + abs(run.merit)) * math.sqrt(len(run.u))
    for share, factor in _SHARES.items() if plan.usable else ():
        trial = passes.steered(run.z, run.u + share * plan.change, plan.gains, limits)
        if trial.merit >= run.merit + _KEPT_PROMISE * share * max(plan.promise, 0.0) - rounding:
            return trial, factor
    return run, _REJECTED
