"""From a plan to an answer: the exact arcs if they can be had, or else the direct solution, refined and replayed."""

import contextlib
import dataclasses
from collections.abc import Callable

import numpy as np

from harvestocp.clock import Clock, OutOfTime
from harvestocp.collocation import diagnosis
from harvestocp.collocation.direct import Direct, Effort
from harvestocp.collocation.exact import Attempt, ExactSearch
from harvestocp.collocation.mesh import control_gaps, pieces_for, state_errors
from harvestocp.collocation.plan import Plan
from harvestocp.collocation.refine import WARM, sharper
from harvestocp.collocation.repair import with_ending
from harvestocp.errors import SolveError
from harvestocp.model.numbers import Array
from harvestocp.pontryagin import hamiltonian
from harvestocp.pontryagin.answer import Answer
from harvestocp.pontryagin.arcs import approximate_arcs
from harvestocp.pontryagin.certificate import certify
from harvestocp.pontryagin.detection import Cells, read_cells, read_structure
from harvestocp.pontryagin.instance import Instance
from harvestocp.pontryagin.piecewise import split
from harvestocp.pontryagin.replay import BlowUp, replay
from harvestocp.pontryagin.sizing import resized
from harvestocp.pontryagin.structure import FREE
from harvestocp.pontryagin.trajectory import Trajectory

_ROUNDS = 5
_MOST_PHASES = 400
_WORK = 1_200_000
_MOST_INTERVALS = 2500
_GAIN = 2e-7  # refinement stops once it adds less than this share to the objective

Cut = Callable[[Trajectory], Trajectory]


def solve_exactly(plan: Plan, cut: Cut | None = None, rounds: int = _ROUNDS) -> tuple[Answer | None, Plan, ExactSearch]:
    """`cut` ends an endless problem's trajectory where it has settled. The plan comes back as it was refined."""
    solver = plan.solver
    search = ExactSearch(solver.instance, solver.clock.within(0.5 * solver.clock.left), endless=cut is not None)
    spent = solver.work[0]
    try:
        for attempt in range(rounds):
            instance, direct = plan.solver.instance, plan.direct
            guess = cut(direct.trajectory) if cut else direct.trajectory
            cells = read_cells(instance, guess, solver.degree)
            structures = [read_structure(instance, cells, doubt) for doubt in (2, 1, 0)]
            if cells.idle.any():  # a control wanders well before it has lost all effect
                structures.append(
                    read_structure(instance, read_cells(instance, guess, solver.degree, no_effect=1e-3), 2)
                )
            if len(structures[0].events) > (most := _MOST_PHASES // (5 if plan.march.replayed else 1)):
                search.reason = (
                    f"the policy has over {most} arcs, too many for the exact solve. A shorter horizon has fewer"
                )
                break
            structures = [own if cut else with_ending(instance, own, guess) for own in structures]
            if not cut and plan.march.single and _dips(instance, guess):
                with contextlib.suppress(BlowUp):
                    guess = replay(instance, guess, direct.final_costate, search.clock)
            attempts = [Attempt(own, guess) for own in structures]
            if answer := search.run(attempts):
                # An extremal that earns less than the direct solution is another stationary point, not this optimum.
                noise = 3 * control_gaps(instance, direct.trajectory).sum() + instance.sizes.value * (
                    state_errors(instance, direct.trajectory).max() + 1e-6 + 1e-3 * bool(instance.system.kinks)
                )
                if cut or answer.trajectory.objective > direct.objective - noise:
                    return answer, plan, search
                search.reason = "the exact arcs that were found earn less than the direct solution"
            if attempt == 0 and plan.march.single and not cut:
                diagnosis.refuse_impulse(plan.solver, direct)
            if (
                (search.hopeless and attempt)
                or solver.work[0] - spent > _WORK / 3
                or len(direct.edges) > _MOST_INTERVALS / 2
            ):
                break
            effort = dataclasses.replace(WARM, tolerance=1e-9, smoothing=max(1e-2 / 3 ** (attempt + 1), 1e-3))
            march = dataclasses.replace(plan.march, solver=plan.solver.but(clock=search.clock))
            finer = march.solve(sharper(plan.solver, direct, 1e-4, True, guess.edges[-1]), direct.trajectory, effort)
            if not finer.solved:
                break
            diagnosis.refuse_runaway(plan.solver, finer)
            plan = dataclasses.replace(plan, direct=finer)
    except OutOfTime:
        search.reason = "the time limit ended the search for the exact arcs"
    return None, plan, search


def _dips(instance: Instance, trajectory: Trajectory) -> bool:
    """Whether a stock all but vanishes and comes back. Its shadow price then soars faster than the mesh can show."""
    z = trajectory.working.coefficients[:, 0, instance.system.logs]
    return bool((z - np.minimum.accumulate(z) > 8).any())


def polish(plan: Plan, until: float = np.inf) -> Plan:
    """Refine the mesh, then shrink the smoothing of kinks, while the objective rises and the budget lasts."""
    solver, direct, kinked = plan.solver, plan.direct, bool(plan.solver.instance.system.kinks)
    march = dataclasses.replace(plan.march, solver=solver.but(clock=solver.clock.within(0.6 * solver.clock.left)))
    tolerance = 2e-5 if kinked else 2e-6

    def finer_mesh() -> Array | None:
        edges = sharper(solver, direct, tolerance, not march.single, until)
        if len(edges) > _MOST_INTERVALS:
            edges = split(
                direct.edges, pieces_for(state_errors(solver.instance, direct.trajectory), tolerance, solver.degree + 1)
            )
        return edges if len(direct.edges) < len(edges) <= _MOST_INTERVALS else None

    def improve(edges: Array, smoothing: float) -> bool | None:
        """Whether the objective moved by enough to matter; None if the solve failed."""
        nonlocal direct
        march.solver.clock.check(f"refining on {len(edges) - 1} intervals")
        for barrier in (1e-5, 1e-3):
            if (found := march.solve(edges, direct.trajectory, Effort(barrier, 1e-10, 300, smoothing))).solved:
                diagnosis.refuse_runaway(solver, found)
                doubt = 1e-6 + 10 * state_errors(solver.instance, direct.trajectory).max() + kinked * direct.smoothing
                if found.objective < direct.objective - doubt * solver.instance.sizes.value:
                    continue  # a finer mesh can only do better, so IPOPT stopped short
                change, direct = abs(found.objective - direct.objective), found
                return change > _GAIN * max(abs(found.objective), 1e-4 * solver.instance.sizes.value)
        return None

    with contextlib.suppress(OutOfTime):
        spent, quiet, smoothing = solver.work[0], 0, direct.smoothing
        while quiet < 2 and solver.work[0] - spent < _WORK and (edges := finer_mesh()) is not None:
            smoothing = min(smoothing, max(smoothing / 2, 1e-3))
            moved = improve(edges, smoothing)
            quiet = 2 if moved is None else 0 if moved else quiet + 1
        while (
            kinked
            and march.single
            and smoothing > 1e-7
            and solver.work[0] - spent < 2 * _WORK
            and improve(direct.edges, smoothing := smoothing / 2.5)
        ):
            pass
    return dataclasses.replace(plan, direct=direct)


def approximate(
    plan: Plan, reason: str, trajectory: Trajectory | None = None, final_costate: Array | None = None
) -> Answer:
    """The direct solution's controls with what they really earn. It is never verified."""
    direct: Direct = plan.direct
    trajectory = trajectory or direct.trajectory
    instance = resized(plan.solver.instance, trajectory)
    cells = read_cells(instance, trajectory, plan.solver.degree)
    arcs, trajectory = approximate_arcs(instance, trajectory, cells), _at_rest_where_idle(instance, trajectory, cells)
    notes: tuple[str, ...] = ()
    try:
        earned = replay(
            instance,
            trajectory,
            direct.final_costate if final_costate is None else final_costate,
            Clock(float(np.clip(plan.solver.clock.left, 2.0, 15.0 if instance.system.has_jumps else np.inf))),
        )
        drift = np.abs(earned(trajectory.edges).x - trajectory(trajectory.edges).x) / instance.sizes.state
        followed = (plan.march.replayed and not plan.march.single) or max(
            drift.mean(axis=0).max(), drift[-1].max()
        ) < 0.02
    except BlowUp:
        followed = False
    except OutOfTime:
        if not instance.system.has_jumps:
            raise
        raise SolveError(
            "the best policy seems to hold a state just where a rate jumps, and the model then has no single path. "
            "Put a limit on that state, or a steep smooth function such as tanh, in place of the jump."
        ) from None
    if not followed:
        earned = trajectory
        notes = (
            "This path is unstable: carried out blindly, the controls drift away from it. The states and the objective "
            "are those of the plan, which takes feedback on the states to follow.",
        )
    if not followed and not _resolved(plan.solver.instance, trajectory):
        raise diagnosis.failure(plan.solver, dataclasses.replace(direct, status="Unresolved"))
    return Answer(instance, earned, arcs, certify(instance, earned, arcs, inexact=reason), notes=notes)


def _resolved(instance: Instance, trajectory: Trajectory) -> bool:
    """Whether the plan obeys the dynamics at least piece by piece, and stays clear of a blow-up."""
    x = np.abs(trajectory.at(np.array([1.0])).x)
    usual = np.diff(trajectory.edges) @ x / trajectory.edges[-1]
    return bool(state_errors(instance, trajectory).max() < 1e-3 and (x.max(axis=0) <= 1e3 * usual).all())


def _at_rest_where_idle(instance: Instance, trajectory: Trajectory, cells: Cells) -> Trajectory:
    """IPOPT lets a control without effect wander toward the middle of its range. Leave it at its last limit."""
    system, coefficients = instance.system, trajectory.curves.coefficients.copy()
    modes = cells.modes[:, : system.m]
    effect = hamiltonian.influence(instance, trajectory.at(np.array([0.5])))[0]
    cell, control = np.nonzero(cells.idle & (effect < 1e-7) & (modes != FREE) & system.linear)
    coefficients[cell, :, 2 * system.n + control] = 0.0
    coefficients[cell, 0, 2 * system.n + control] = np.array(instance.limits)[(modes[cell, control] + 1) // 2, control]
    return dataclasses.replace(trajectory, curves=dataclasses.replace(trajectory.curves, coefficients=coefficients))


def finish(plan: Plan, exact: bool) -> Answer:
    diagnosis.refuse_runaway(plan.solver, plan.direct)
    reason = "the exact solve was turned off"
    if exact:
        answer, plan, search = solve_exactly(plan)
        if answer:
            return with_others(answer, plan)
        reason = search.reason
    if plan.march.single:
        if not exact:
            diagnosis.refuse_impulse(plan.solver, plan.direct)
    else:
        first = plan.march.window(None, plan.march.reach)
        edges = plan.march.mesh(plan.direct.edges, 0.0, plan.march.reach)
        if (
            np.isinf(plan.solver.instance.limits).any()
            and (head := first.solve(edges, plan.direct.trajectory, WARM)).solved
        ):
            diagnosis.refuse_impulse(first, head, before=plan.march.reach / 2)
    return with_others(approximate(polish(plan), reason), plan)


def with_others(answer: Answer, plan: Plan) -> Answer:
    others = sorted((answer.trajectory.objective - abs(shortfall) for shortfall in plan.shortfalls), reverse=True)
    return dataclasses.replace(answer, other_optima=tuple(others))
