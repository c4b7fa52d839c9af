"""From a direct solution to the exact one: solve on the arcs that it shows, or else on those that a barrier finds."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator

from harvestocp.collocation.arcs.chattering import cascades, completed
from harvestocp.collocation.arcs.completion import with_corners, with_ending
from harvestocp.collocation.arcs.continuation import LIGHTEST, central_path
from harvestocp.collocation.arcs.short_bangs import with_short_bangs
from harvestocp.collocation.arcs.structure_search import StructureSearch
from harvestocp.collocation.arcs.warm_start import solve_from_neighbour
from harvestocp.collocation.arcs.wide_limits import narrowed, widened
from harvestocp.collocation.direct import diagnosis
from harvestocp.collocation.direct.mesh import control_gaps, state_errors
from harvestocp.collocation.direct.mesh_refinement import NEAR, SHARP_ENOUGH, WARM, refined_mesh
from harvestocp.collocation.direct.receding_horizon import RecedingHorizon
from harvestocp.collocation.direct.solver import DirectSolution
from harvestocp.collocation.extremals.extremal import Extremal
from harvestocp.collocation.extremals.junctions import NoExactSolve, TooLarge
from harvestocp.collocation.extremals.meshes import meshes_on
from harvestocp.errors import SolveError
from harvestocp.numerics.clock import OutOfTime
from harvestocp.pontryagin.compiled_model import CompiledModel
from harvestocp.pontryagin.scaled_model import ScaledModel
from harvestocp.pontryagin.trajectory import Trajectory
from harvestocp.structure.active_sets import read_active_sets, read_barrier
from harvestocp.structure.arc_structure import ArcStructure
from harvestocp.structure.detection import detect_structure
from harvestocp.verification.optimum import Optimum

Cut = Callable[[Trajectory], list[Trajectory]]

TURNED_OFF = "the exact solve was turned off"
_SHARE_OF_TIME = 0.7  # of what is left; the rest is for the approximate answer, should this fail
_SHARE_IF_ROUGH = 0.3  # a row of short windows has much to gain from that
_WORK = 400_000  # IPOPT's variables times iterations, for the finer direct solves
_MOST_INTERVALS = 1250  # a finer mesh than this would show no new arc
_STATE_ERROR = 1e-4  # of each finer direct solution
_IPOPT_NOISE, _SMOOTHING_NOISE = 1e-6, 1e-3  # by how much of the value each can flatter the direct objective
_ROUNDS = 3  # of ever finer direct solutions; each doubles the work


def solve_exactly(
    windows: RecedingHorizon, direct: DirectSolution, cut: Cut | None = None, rounds: int = _ROUNDS
) -> tuple[Optimum | None, DirectSolution, str]:
    """The exact optimum if it can be had, the direct solution as it was refined, and otherwise the reason.

    `cut` ends an endless problem's trajectory where it has come to its long run, in each way worth trying.
    """
    solver, model, spent = windows.solver, windows.solver.model, windows.solver.work[0]
    share = _SHARE_IF_ROUGH if windows.resimulated and not cut else _SHARE_OF_TIME
    search, weights = StructureSearch(model, solver.clock.within(share * solver.clock.left), bool(cut)), list[float]()

    def solved(readings: Iterator[list[Extremal]]) -> Optimum | None:
        for guesses in readings:
            if optimum := search.run(guesses):
                if cut or not _earns_less(optimum, direct, model):
                    return optimum
                search.reason = "the exact arcs that were found do worse than the direct solution"
        return None

    try:
        for attempt in range(rounds):
            if not (paths := cut(direct.trajectory) if cut else [direct.trajectory]):
                break
            if optimum := solved(guesses for own in paths for guesses in _as_shown(model, own, solver.degree)):
                return optimum, direct, ""
            path = paths[0]
            if attempt == 0 and windows.single and not cut:
                diagnosis.refuse_impulse(solver, direct)
            if attempt == 0 and (optimum := _by_widening(windows.on_clock(search.clock), direct, cut)):
                return optimum, direct, ""
            if LIGHTEST not in weights and (optimum := solved(_under_barriers(search, path, weights))):
                return optimum, direct, ""
            if attempt == rounds - 1 or solver.work[0] - spent > _WORK or len(direct.edges) > _MOST_INTERVALS:
                break
            if not (finer := _refined(windows.on_clock(search.clock), direct, path.edges[-1], attempt)).solved:
                break
            diagnosis.refuse_runaway(solver, finer)
            direct = finer
    except OutOfTime:
        return None, direct, "the time limit ended the search for the exact arcs"
    except TooLarge as obstacle:
        return None, direct, str(obstacle)
    return None, direct, search.reason


def _by_widening(windows: RecedingHorizon, direct: DirectSolution, cut: Cut | None) -> Optimum | None:
    """Solved within narrower limits, which are then widened."""
    model = windows.solver.model
    if not (narrow := narrowed(model, direct.trajectory)):
        return None
    clock = windows.solver.clock.within(_SHARE_IF_ROUGH * windows.solver.clock.left)
    windows = dataclasses.replace(windows, solver=windows.solver.but(model=narrow, clock=clock))

    def step(wider: CompiledModel, last: Optimum) -> Optimum | None:
        if found := solve_from_neighbour(wider, last, clock):
            return found
        search = StructureSearch(ScaledModel.of(wider, last.model.scales), clock, bool(cut))
        return next(filter(None, map(search.run, _under_barriers(search, last.trajectory, []))), None)

    with contextlib.suppress(SolveError, OutOfTime):
        if (gentle := windows.solve(direct.edges, direct.trajectory, NEAR)).solved:
            optimum = widened(solve_exactly(windows, gentle, cut, rounds=1)[0], model, step)
            return optimum if optimum and (cut or not _earns_less(optimum, direct, model)) else None
    return None


def _as_shown(model: ScaledModel, path: Trajectory, degree: int) -> Iterator[list[Extremal]]:
    """The direct solution's arcs, from the reading that doubts short runs most to the one that believes them all."""
    sets = read_active_sets(model, path, degree)
    structures = [_ended(model, detect_structure(model, sets, doubt), path, path.period) for doubt in (2, 1, 0)]
    try:
        if cascades(model, structures[0], path):
            return  # no mesh shows enough of one
    except TooLarge:
        raise
    except NoExactSolve:
        pass  # the search will meet it again, and report it
    yield with_short_bangs(model, structures[0], path, opening=True)  # a start is on a singular arc only by design
    yield [Extremal(own, path) for own in (*structures, with_corners(model, structures[0], path))]
    yield with_short_bangs(model, structures[0], path)


def _under_barriers(search: StructureSearch, direct: Trajectory, weights: list[float]) -> Iterator[list[Extremal]]:
    """Ever sharper readings. The weight of each is added to `weights`."""
    model = search.model
    if model.system.has_jumps:
        return
    with contextlib.suppress(NoExactSolve):
        for weight, centre in central_path(model, direct, search.clock):
            assert centre.closing is not None
            weights.append(weight)
            path = centre.trajectory
            structure = detect_structure(model, read_barrier(model, path, weight, centre.closing), doubt=0)
            structure = _ended(model, structure, path, path.period if direct.period else 0.0)
            with contextlib.suppress(NoExactSolve):  # which the search will meet again, and report
                structure = completed(model, structure, path)
            both = structure, with_corners(model, structure, path)
            yield [Extremal(own, path, meshes_on(own, path.edges)) for own in both]


def _ended(model: ScaledModel, structure: ArcStructure, path: Trajectory, period: float) -> ArcStructure:
    if period:
        return structure.with_cycle(structure.end - period, free=model.system.autonomous)
    return structure if path.endless else with_ending(model, structure, path)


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
