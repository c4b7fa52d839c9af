"""Infinite horizons: the path into the optimal steady state, or else a horizon past which nothing counts."""

import dataclasses
import math

import numpy as np

from harvestocp.clock import Clock
from harvestocp.collocation import diagnosis
from harvestocp.collocation.arcwise import held_for_ever
from harvestocp.collocation.conditions import NO_SADDLE
from harvestocp.collocation.direct import DirectSolver, Window
from harvestocp.collocation.finish import approximate, finish, polish, solve_exactly, with_others
from harvestocp.collocation.march import March
from harvestocp.collocation.plan import Plan, first_window, whole
from harvestocp.collocation.turnpike import calmest
from harvestocp.errors import SolveError, UnboundedError
from harvestocp.model.numbers import Array
from harvestocp.model.problem import Problem
from harvestocp.pontryagin import hamiltonian
from harvestocp.pontryagin.answer import Answer
from harvestocp.pontryagin.ending import last_point
from harvestocp.pontryagin.instance import Instance, system_of
from harvestocp.pontryagin.piecewise import Piecewise
from harvestocp.pontryagin.sizing import resized
from harvestocp.pontryagin.trajectory import Trajectory
from harvestocp.pontryagin.trial import first_guess
from harvestocp.settings import Collocation

_NEGLIGIBLE = 1e-8  # the discount factor at which a horizon is cut
_NEGLIGIBLE_IF_COSTLY = 1e-4  # the same, where every year takes a fine mesh
_NEARLY_AT_REST = 0.02


def solve_endless(
    problem: Problem, solver: DirectSolver, seed: Trajectory, settings: Collocation, given: bool
) -> Answer:
    instance, discount = solver.instance, solver.instance.discount
    solver = solver.but(window=Window(reaches_end=False))
    end = float(seed.edges[-1])
    steady = instance.system.autonomous and not instance.system.equations.integral
    if not steady and not discount:
        raise SolveError(
            "an infinite horizon needs a discount rate here, since time or an integral constraint is in the model."
        )
    plan = first = first_window(solver, seed, end, settings, given)
    span = float(plan.direct.edges[-1])
    if not plan.march.single:
        plan = dataclasses.replace(plan, march=March(plan.march.window(None, span), span, span))
    for attempt in range(4 if steady else 0):
        if attempt:
            span *= 3
            longer = first_window(plan.solver, plan.direct.trajectory, span, settings, given=True)
            plan = dataclasses.replace(whole(longer, settings), shortfalls=plan.shortfalls)
        if answer := _settled(plan, settings):
            return _noted(with_others(answer, plan))
        if discount and (attempt or len(plan.direct.edges) > 200):
            break
    if not discount:
        raise SolveError(
            "the path does not settle to a steady state, so the undiscounted objective has no value. "
            "Give a discount rate."
        )
    return _truncated(problem, first, settings)


def long_run(problem: Problem, clock: Clock) -> Array:
    """The states at which the direct solution for an infinite horizon rests, or about which it moves."""
    instance, seed = first_guess(problem)
    settings = Collocation()
    solver = DirectSolver(instance, settings.degree, clock, Window(reaches_end=False))
    plan = first_window(solver, seed, float(seed.edges[-1]), settings, given=False)
    path = plan.direct.trajectory
    interval, unrest = calmest(plan.solver.instance, path)
    times = path.edges[[interval + 1]] if unrest < _NEARLY_AT_REST else path.edges[-1] * np.linspace(0.3, 0.7, 200)
    return np.asarray(path(times).x.mean(axis=0))


def _settled(plan: Plan, settings: Collocation) -> Answer | None:
    instance = plan.solver.instance

    def cut(trajectory: Trajectory) -> Trajectory:
        count = calmest(instance, trajectory)[0] + 1
        curves = Piecewise(trajectory.edges[: count + 1], trajectory.curves.coefficients[:count])
        return held_for_ever(instance, dataclasses.replace(trajectory, curves=curves))

    if calmest(instance, plan.direct.trajectory)[1] > _NEARLY_AT_REST:
        return None
    if not instance.discount:
        payoff = hamiltonian.evaluate(instance, last_point(instance, cut(plan.direct.trajectory)))["payoff"][0, 0]
        if abs(payoff) > 0.05 * instance.sizes.flow:
            _refuse_undiscounted()
    reason = "the exact solve was turned off"
    if settings.exact:
        answer, plan, search = solve_exactly(plan, cut, rounds=4)
        if answer:
            payoff = hamiltonian.evaluate(instance, last_point(instance, answer.trajectory))["payoff"][0, 0]
            if not instance.discount and abs(payoff) > 1e-8 * instance.sizes.flow:
                _refuse_undiscounted()
            return answer
        reason = search.reason
    if plan.march.single and np.isinf(instance.limits).any():
        diagnosis.refuse_impulse(plan.solver, plan.direct, before=float(cut(plan.direct.trajectory).edges[-1]))
    if calmest(instance, plan.direct.trajectory)[1] > 1e-3:
        return None
    plan = polish(plan, until=float(cut(plan.direct.trajectory).edges[-1]))
    if calmest(instance, plan.direct.trajectory)[1] > 1e-5:
        return None
    path = cut(plan.direct.trajectory)
    answer = approximate(plan, reason, path, last_point(instance, path).costate[0])
    if reason != NO_SADDLE:
        return answer
    note = (
        "Cycles, such as pulse fishing, earn a little more than this steady state. The policy given settles on it all "
        "the same, in the far future where the difference is discounted. A finite horizon shows the cycles better."
    )
    return dataclasses.replace(answer, notes=(*answer.notes, note))


def _refuse_undiscounted() -> None:
    raise UnboundedError(
        "the payoff does not die out, so over an infinite horizon it has no finite sum. Give a discount rate."
    )


def _noted(answer: Answer) -> Answer:
    if not answer.instance.system.final:
        return answer
    note = (
        "An infinite horizon has no end, so final conditions do not shape the policy; "
        "the certificate checks them at the steady state."
    )
    return dataclasses.replace(answer, notes=(*answer.notes, note))


def _truncated(problem: Problem, plan: Plan, settings: Collocation) -> Answer:
    """The finite problem whose horizon is long enough that the rest is discounted away."""
    instance, march = plan.solver.instance, plan.march
    costly = not march.single or len(plan.direct.edges) > 250
    factor = _NEGLIGIBLE_IF_COSTLY if costly else _NEGLIGIBLE
    end = float(f"{1.01 * math.log(1 / factor) / instance.discount:.3g}")
    states = dict(problem.states)
    lowest = plan.direct.trajectory(np.linspace(0, 0.6 * plan.direct.edges[-1], 50)).x.min(axis=0)
    for index, (name, state) in enumerate(problem.states.items()):
        if (
            lowest[index] > 0
            and not instance.system.logs[index]
            and (state.min, state.final, state.final_min) == (None,) * 3
        ):
            states[name] = dataclasses.replace(state, final_min=0.0)  # or the cut itself would invite a negative stock
    finite = problem.replace(horizon=end, states=states)
    system = system_of(finite)
    sizes = dataclasses.replace(instance.sizes, final=np.ones(len(system.final)))
    solver = plan.solver.but(instance=Instance(system, finite._numbers, sizes), window=Window())
    seed = dataclasses.replace(plan.direct.trajectory, system=system)
    solver = solver.but(instance=resized(solver.instance, seed))
    if march.single or system.final:
        again = first_window(solver, seed, end, settings, given=True)
    else:
        again = Plan(dataclasses.replace(plan.direct, trajectory=seed), March(solver, march.reach, end, march.replayed))
    answer = finish(dataclasses.replace(whole(again, settings), shortfalls=plan.shortfalls), settings.exact)
    times = np.linspace(0, end, 1001)
    flow = np.abs(hamiltonian.evaluate(answer.instance, answer.trajectory(times))["payoff"][:, 0]) * np.exp(
        -instance.discount * times
    )
    if flow[600:900].sum() > 0.05 * flow.sum():
        raise UnboundedError(
            "the payoff grows as fast as it is discounted, "
            "so over an infinite horizon it has no finite sum. Raise the discount rate."
        )
    note = (
        f"The long run is not a steady state, so this is the policy for a horizon of {end:g}. "
        "The rest is discounted away: "
        f"what comes later is weighted by less than {math.exp(-instance.discount * end):.0e}. "
        "The last stretch shows the effect of the end."
    )
    return dataclasses.replace(answer, notes=(*answer.notes, note), restart=None)
