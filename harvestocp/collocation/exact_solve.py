"""From a direct solution to the exact one: read its arcs, solve on them, and refine it if that fails."""

import contextlib
import dataclasses
from collections.abc import Callable

import numpy as np

from harvestocp.collocation.arcs.extremal import Extremal
from harvestocp.collocation.arcs.repair import with_ending
from harvestocp.collocation.arcs.structure_search import StructureSearch
from harvestocp.collocation.direct import diagnosis
from harvestocp.collocation.direct.mesh import control_gaps, state_errors
from harvestocp.collocation.direct.mesh_refinement import SHARP_ENOUGH, WARM, refined_mesh
from harvestocp.collocation.direct.receding_horizon import RecedingHorizon
from harvestocp.collocation.direct.solver import DirectSolution, DirectSolver
from harvestocp.numerics.clock import Clock, OutOfTime
from harvestocp.numerics.ode import BlowUp
from harvestocp.pontryagin.scaled_model import ScaledModel
from harvestocp.pontryagin.trajectory import Trajectory
from harvestocp.simulation.integration import integrate_policy
from harvestocp.structure.active_sets import read_active_sets
from harvestocp.structure.arc_structure import ArcStructure
from harvestocp.structure.detection import detect_structure
from harvestocp.verification.optimum import Optimum

Cut = Callable[[Trajectory], Trajectory]

TURNED_OFF = "the exact solve was turned off"
_SHARE_OF_TIME = 0.5  # of what is left; the rest is for the approximate answer, should this fail
_MOST_ARCS = 400  # with more, one wrong arc is all but certain, and each repair solves them all
_MOST_ARCS_IF_RESIMULATED = 80  # short windows leave the arcs rougher
_WORK = 400_000  # IPOPT's variables times iterations, for the finer direct solves
_MOST_INTERVALS = 1250  # a finer mesh than this would show no new arc
_STATE_ERROR = 1e-4  # of each finer direct solution
_NEXT_TO_NO_EFFECT = 1e-3  # a control wanders well before it has lost all effect
_IPOPT_NOISE, _SMOOTHING_NOISE = 1e-6, 1e-3  # by how much of the value each can flatter the direct objective
_DEEP_DIP = 8  # in the logarithm: a stock that comes back from 1/3000
_ROUNDS = 5  # of ever finer direct solutions; each doubles the work


def solve_exactly(
    windows: RecedingHorizon, direct: DirectSolution, cut: Cut | None = None, rounds: int = _ROUNDS
) -> tuple[Optimum | None, DirectSolution, str]:
    """The exact optimum if it can be had, the direct solution as it was refined, and otherwise the reason.

    `cut` ends an endless problem's trajectory where it has settled.
    """
    solver, spent = windows.solver, windows.solver.work[0]
    search = StructureSearch(solver.model, solver.clock.within(_SHARE_OF_TIME * solver.clock.left), cut is not None)
    most = _MOST_ARCS_IF_RESIMULATED if windows.resimulated else _MOST_ARCS
    try:
        for attempt in range(rounds):
            path = cut(direct.trajectory) if cut else direct.trajectory
            structures = _likely_structures(solver, path)
            if len(structures[0].events) > most:
                return None, direct, _too_many_arcs(most)
            if optimum := search.run(_guesses(windows, direct, path, structures, search.clock)):
                if cut or not _earns_less(optimum, direct, solver.model):
                    return optimum, direct, ""
                search.reason = "the exact arcs that were found earn less than the direct solution"
            if attempt == 0 and windows.single and not cut:
                diagnosis.refuse_impulse(solver, direct)
            if (search.hopeless and attempt) or solver.work[0] - spent > _WORK or len(direct.edges) > _MOST_INTERVALS:
                break
            if not (finer := _refined(windows.on_clock(search.clock), direct, path.edges[-1], attempt)).solved:
                break
            diagnosis.refuse_runaway(solver, finer)
            direct = finer
    except OutOfTime:
        return None, direct, "the time limit ended the search for the exact arcs"
    return None, direct, search.reason


def _too_many_arcs(most: int) -> str:
    return f"the policy has over {most} arcs, too many for the exact solve. A shorter horizon has fewer"


def _likely_structures(solver: DirectSolver, path: Trajectory) -> list[ArcStructure]:
    """Several readings of the arcs, from the one that doubts short runs most to the one that believes them all."""
    model = solver.model
    sets = read_active_sets(model, path, solver.degree)
    structures = [detect_structure(model, sets, doubt) for doubt in (2, 1, 0)]
    if sets.idle.any():
        lenient = read_active_sets(model, path, solver.degree, no_effect=_NEXT_TO_NO_EFFECT)
        structures.append(detect_structure(model, lenient, 2))
    return structures


def _guesses(
    windows: RecedingHorizon, direct: DirectSolution, path: Trajectory, structures: list[ArcStructure], clock: Clock
) -> list[Extremal]:
    model = windows.solver.model
    if not path.endless:
        structures = [with_ending(model, own, path) for own in structures]
        if windows.single and _dips(model, path):
            with contextlib.suppress(BlowUp):
                path = integrate_policy(model, path, direct.final_costate, clock)
    return [Extremal(own, path) for own in structures]


def _dips(model: ScaledModel, trajectory: Trajectory) -> bool:
    """Whether a stock all but vanishes and comes back. Its shadow price then soars faster than the mesh can show."""
    z = trajectory.working.coefficients[:, 0, model.system.logs]
    return bool((z - np.minimum.accumulate(z) > _DEEP_DIP).any())


def _earns_less(optimum: Optimum, direct: DirectSolution, model: ScaledModel) -> bool:
    """An extremal that earns less than the direct solution is another stationary point, not this optimum."""
    errors = state_errors(model, direct.trajectory).max() + _IPOPT_NOISE + _SMOOTHING_NOISE * bool(model.system.kinks)
    noise = 3 * control_gaps(model, direct.trajectory).sum() + model.scales.value * errors
    return not optimum.trajectory.objective > direct.objective - noise


def _refined(windows: RecedingHorizon, direct: DirectSolution, until: float, attempt: int) -> DirectSolution:
    """Solved again on a mesh that shows the switches better, with the kinks sharper each time."""
    smoothing = max(WARM.smoothing / 3 ** (attempt + 1), SHARP_ENOUGH)
    edges = refined_mesh(windows.solver, direct, _STATE_ERROR, True, until)
    return windows.solve(edges, direct.trajectory, dataclasses.replace(WARM, tolerance=1e-9, smoothing=smoothing))
