"""Where the exact solve does not apply: the direct solution, refined, with what its controls really earn."""

import contextlib
import dataclasses

import numpy as np

from harvestocp.collocation.direct import diagnosis
from harvestocp.collocation.direct.mesh import control_gaps, pieces_for, state_errors
from harvestocp.collocation.direct.mesh_refinement import ROUGH, SHARP_ENOUGH, refined_mesh
from harvestocp.collocation.direct.receding_horizon import RecedingHorizon
from harvestocp.collocation.direct.solver import DirectSolution, SolveOptions
from harvestocp.errors import SolveError
from harvestocp.numerics.arrays import Array
from harvestocp.numerics.clock import Clock, OutOfTime
from harvestocp.numerics.integrators.ode import BlowUp
from harvestocp.numerics.piecewise import split
from harvestocp.pontryagin import hamiltonian
from harvestocp.pontryagin.scaled_model import NEGLIGIBLE_VALUE, ScaledModel
from harvestocp.pontryagin.scaling import rescaled
from harvestocp.pontryagin.seasons import breakpoints
from harvestocp.pontryagin.trajectory import Trajectory
from harvestocp.simulation.integration import integrate_policy
from harvestocp.structure.active_sets import ActiveSets, read_active_sets
from harvestocp.structure.arc_structure import FREE
from harvestocp.structure.classification import approximate_arcs
from harvestocp.verification.certify import certify
from harvestocp.verification.optimum import Optimum

UNSTABLE = (
    "This path is unstable: carried out blindly, the controls drift away from it. The states and the objective "
    "are those of the plan, which takes feedback on the states to follow."
)
_WORK = 1_200_000  # IPOPT's variables times iterations for finer meshes, and as much again for sharper kinks
_MOST_INTERVALS = 2500  # beyond these a solve takes seconds and gains less than _GAIN
_FOR_A_DATE = 3  # more intervals: its own, and enough to halve it, and half of those again
_GAIN = 2e-7  # refinement stops once it adds less than this share to the objective
_SHARE_OF_TIME = 0.6  # of what is left; the rest is for integrating and certifying the answer
_STATE_ERROR_IF_KINKED, _STATE_ERROR = 2e-5, 2e-6  # aimed at; a smoothed kink is a larger error anyway
_BARRIERS = (1e-5, 1e-3)  # the first keeps near the last solution, and the second gets out of a stall
_TOLERANCE = 1e-10  # IPOPT's, well below the gains that are looked for
_IPOPT_NOISE = 1e-6  # of the value: a finer mesh may seem to lose this much, and still be right
_SHARPEST = 1e-7  # a kink smoothed less changes the objective by less than _GAIN
_SHARPENING = 2.5  # IPOPT loses a kink that narrows any faster
# Seconds for the integration: at least, and at most where it may chatter on a jump.
_GRACE, _SECONDS_IF_JUMPING = 2.0, 15.0
_DRIFT = 0.02  # of a state's scale: controls that lead further from their own path need feedback
_SPIKE = 1e3  # a state that peaks this far above its mean is on its way to a blow-up
_NO_EFFECT = 1e-7  # so little that moving the control cannot change what the policy earns


def polish(windows: RecedingHorizon, direct: DirectSolution, until: float = np.inf) -> DirectSolution:
    """Refine the mesh, then shrink the smoothing of kinks, while the objective rises and the budget lasts."""
    solver, kinked = windows.solver, bool(windows.solver.model.system.kinks)
    windows = windows.on_clock(solver.clock.within(_SHARE_OF_TIME * solver.clock.left))
    tolerance = _STATE_ERROR_IF_KINKED if kinked else _STATE_ERROR
    # Each date of a series takes an interval, and leaves none to refine with, unless the budgets grow with them.
    dates = breakpoints(solver.model.system, solver.model.numbers, *direct.edges[[0, -1]])
    most = _MOST_INTERVALS + _FOR_A_DATE * len(dates)
    work = _WORK * most / _MOST_INTERVALS

    def finer_mesh() -> Array | None:
        edges = refined_mesh(solver, direct, tolerance, not windows.single, until)
        if len(edges) > most:
            edges = split(
                direct.edges, pieces_for(state_errors(solver.model, direct.trajectory), tolerance, solver.degree + 1)
            )
        return edges if len(direct.edges) < len(edges) <= most else None

    def improve(edges: Array, smoothing: float) -> bool | None:
        """Whether the objective moved by enough to matter; None if the solve failed."""
        nonlocal direct
        windows.solver.clock.check(f"refining on {len(edges) - 1} intervals")
        for barrier in _BARRIERS:
            if (
                found := windows.solve(edges, direct.trajectory, SolveOptions(barrier, _TOLERANCE, 300, smoothing))
            ).solved:
                diagnosis.refuse_runaway(solver, found)
                doubt = (
                    _IPOPT_NOISE + 10 * state_errors(solver.model, direct.trajectory).max() + kinked * direct.smoothing
                )
                if found.objective < direct.objective - doubt * solver.model.scales.value:
                    continue  # a finer mesh can only do better, so IPOPT stopped short
                change, direct = abs(found.objective - direct.objective), found
                return change > _GAIN * max(abs(found.objective), NEGLIGIBLE_VALUE * solver.model.scales.value)
        return None

    with contextlib.suppress(OutOfTime):
        spent, quiet, smoothing = solver.work[0], 0, direct.smoothing
        while quiet < 2 and solver.work[0] - spent < work and (edges := finer_mesh()) is not None:
            smoothing = min(smoothing, max(smoothing / 2, SHARP_ENOUGH))
            moved = improve(edges, smoothing)
            quiet = 2 if moved is None else 0 if moved else quiet + 1
        while (
            kinked
            and windows.single
            and smoothing > _SHARPEST
            and solver.work[0] - spent < 2 * work
            and improve(direct.edges, smoothing := smoothing / _SHARPENING)
        ):
            pass
    return direct


def approximate(
    windows: RecedingHorizon,
    direct: DirectSolution,
    reason: str,
    trajectory: Trajectory | None = None,
    final_costate: Array | None = None,
) -> Optimum:
    """The direct solution's controls with what they really earn. It is never verified."""
    solver = windows.solver
    trajectory = trajectory or direct.trajectory
    model = rescaled(solver.model, trajectory)
    sets = read_active_sets(model, trajectory, solver.degree)
    arcs, trajectory = approximate_arcs(model, trajectory, sets), _at_rest_where_idle(model, trajectory, sets)
    notes: tuple[str, ...] = ()
    try:
        earned = integrate_policy(
            model,
            trajectory,
            direct.final_costate if final_costate is None else final_costate,
            Clock(float(np.clip(solver.clock.left, _GRACE, _SECONDS_IF_JUMPING if model.system.has_jumps else np.inf))),
        )
        drift = np.abs(earned(trajectory.edges).x - trajectory(trajectory.edges).x) / model.scales.state
        followed = (windows.resimulated and not windows.single) or max(
            drift.mean(axis=0).max(), drift[-1].max()
        ) < _DRIFT
    except BlowUp:
        followed = False
    except OutOfTime:
        if not model.system.has_jumps:
            raise
        raise SolveError(
            "the best policy seems to hold a state just where a rate jumps, and the model then has no single path. "
            "Put a limit on that state, or a steep smooth function such as tanh, in place of the jump."
        ) from None
    if not followed:
        earned = trajectory
        notes = (UNSTABLE,)
    if not followed and not _resolved(solver.model, trajectory):
        raise diagnosis.failure(solver, dataclasses.replace(direct, status="Unresolved"))
    optimum = Optimum(model, earned, arcs, certify(model, earned, arcs, inexact=reason), notes=notes)
    if not windows.single or earned.endless:
        return optimum
    gain = control_gaps(solver.model, direct.trajectory).sum() + abs(direct.objective - earned.objective)
    return dataclasses.replace(optimum, mesh_gain=float(gain))


def _resolved(model: ScaledModel, trajectory: Trajectory) -> bool:
    """Whether the plan obeys the dynamics at least piece by piece, and stays clear of a blow-up."""
    x = np.abs(trajectory.at(np.array([1.0])).x)
    usual = np.diff(trajectory.edges) @ x / trajectory.edges[-1]
    return bool(state_errors(model, trajectory).max() < ROUGH and (x.max(axis=0) <= _SPIKE * usual).all())


def _at_rest_where_idle(model: ScaledModel, trajectory: Trajectory, sets: ActiveSets) -> Trajectory:
    """IPOPT lets a control without effect wander toward the middle of its range. Leave it at its last limit."""
    system, coefficients = model.system, trajectory.curves.coefficients.copy()
    modes = sets.modes[:, : system.m]
    effect = hamiltonian.influence(model, trajectory.at(np.array([0.5])))[0]
    interval, control = np.nonzero(sets.idle & (effect < _NO_EFFECT) & (modes != FREE) & system.linear)
    coefficients[interval, :, 2 * system.n + control] = 0.0
    coefficients[interval, 0, 2 * system.n + control] = np.array(model.limits)[
        (modes[interval, control] + 1) // 2, control
    ]
    return dataclasses.replace(trajectory, curves=dataclasses.replace(trajectory.curves, coefficients=coefficients))
