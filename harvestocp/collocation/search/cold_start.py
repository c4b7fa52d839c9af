"""The first direct solution of a problem, and other starts to fall back on if it fails."""

import dataclasses

import numpy as np

from harvestocp.collocation.direct import diagnosis
from harvestocp.collocation.direct.mesh import following, graded
from harvestocp.collocation.direct.mesh_refinement import COLD, MOST_INTERVALS, NEAR, solve_adaptively
from harvestocp.collocation.direct.receding_horizon import RecedingHorizon
from harvestocp.collocation.direct.solver import DirectSolution, DirectSolver, SolveOptions
from harvestocp.collocation.search.starts import afloat, pulses
from harvestocp.pontryagin.periods import cycles
from harvestocp.pontryagin.scaling import rescaled
from harvestocp.pontryagin.trajectory import Trajectory
from harvestocp.settings import Collocation
from harvestocp.simulation.initial_guess import FIRST_WINDOW
from harvestocp.trials.survey import Survey

_WINDOW_INTERVALS = 700  # a window that needs more is cut shorter, since IPOPT slows down faster than the mesh grows
_UNDISCOUNTED_INTERVALS = 2500  # the same, where the horizon is too short to discount away what a window would miss
_MANY_SEASONS = 100  # cycles in a window, beyond which a seasonal model gets shorter ones at once
_SEASONAL_WINDOW, _FEWEST_SEASONS = 60, 4  # the time scales in each of those, and the fewest cycles
_LONG_WINDOW = 100  # time scales; a shorter window is refined as far as it needs, and never cut
_NEAREST = 3  # infeasible trials that are started from
_PATIENT = 500  # iterations, for a try after the first has failed
# A target beyond a threshold shows no slope on either side of it, so a long step would fall back for good. Hence the
# first tries stray little. Even the heavier barrier lifts a control off its limit by enough to spend a tight budget.
_FROM_A_TRIAL = (
    SolveOptions(1e-3, iterations=_PATIENT, straying=1.0),
    SolveOptions(1e-6, iterations=_PATIENT, straying=1.0),
    SolveOptions(1e-3, iterations=_PATIENT),
)
_RESCUE_BARRIERS = (10.0, 1e-2, 1.0, 1e-1)  # one for each try: a large one forgets its start, and a small one trusts it


def solve_first_window(
    solver: DirectSolver, start: Trajectory, end: float, settings: Collocation, given: bool
) -> tuple[RecedingHorizon, DirectSolution]:
    """Solve as much of the horizon as one program should hold. `given` says that the start is a guess to stay near."""
    model, rate = solver.model, solver.model.scales.rate
    reach = full = FIRST_WINDOW / model.discount if model.discount * end > 1.01 * FIRST_WINDOW else end
    # Only with nothing to meet at the end may a window be cut short just because its mesh is large.
    divisible = not (model.system.final and solver.window.reaches_end) and not model.equations.free_horizon
    if divisible and (lengths := cycles(model)) and reach > _MANY_SEASONS * lengths[0]:
        reach = float(np.clip(_SEASONAL_WINDOW / rate, _FEWEST_SEASONS * lengths[0], _MANY_SEASONS * lengths[0] / 2))
    while True:
        windows = _guided(RecedingHorizon(solver, reach, end, resimulated=reach < full), start if given else None)
        stop = windows.first_stop
        if given:
            edges = following(model, start, 0.0, stop, settings.intervals, min(len(start.edges), _WINDOW_INTERVALS))
        else:
            edges = graded(model, 0.0, stop, settings.intervals)
        limit = (
            _UNDISCOUNTED_INTERVALS if reach == end and model.discount * end < FIRST_WINDOW / 2 else _WINDOW_INTERVALS
        )
        cuttable = divisible and reach * rate > _LONG_WINDOW
        most = max(limit if cuttable else MOST_INTERVALS, 4 * len(edges))
        solver.clock.check("finding a first solution")
        first = solve_adaptively(windows.first_window, edges, start, NEAR if given else COLD, most=most)
        if windows.prices and not first.solved:  # a poor guide's prices can mislead
            windows = dataclasses.replace(windows, prices=None)
            first = solve_adaptively(windows.first_window, edges, start, NEAR if given else COLD, most=most)
        if first.solved or not cuttable or len(first.edges) < limit / 4:
            first = first if first.solved else _rescue(windows.first_window, edges, start, first, settings)
            solver.record.remember(first.trajectory)
            return windows, first
        reach /= 4


def _guided(windows: RecedingHorizon, guess: Trajectory | None) -> RecedingHorizon:
    """With a guide and its prices, if the windows are short or the model changes with time. A guess guides too."""
    solver = windows.solver
    if windows.single or (solver.model.system.autonomous and not windows.resimulated):
        return dataclasses.replace(windows, guide=guess)
    guide, prices = solver.record.guide(solver.clock)
    return dataclasses.replace(windows, guide=guess or guide, prices=prices)


def solve_later_windows(
    windows: RecedingHorizon, first: DirectSolution, settings: Collocation
) -> tuple[RecedingHorizon, DirectSolution]:
    """The first window's solution, carried on to the end."""
    direct = windows.solve(first.edges, first.trajectory, COLD, first=first)
    if not direct.solved and windows.resimulated:
        raise diagnosis.failure(windows.solver, direct)
    if not direct.solved:
        # A window may have walked into a corner that a view of the whole horizon avoids.
        windows = RecedingHorizon(windows.solver, windows.end, windows.end)
        edges = graded(windows.solver.model, 0.0, windows.end, settings.intervals)
        direct = windows.solve(edges, first.trajectory, COLD)
        if not direct.solved:
            direct = _rescue(windows.solver, edges, first.trajectory, direct, settings)
    windows.solver.record.remember(direct.trajectory)
    return windows, direct


def solve_from_guess(
    solver: DirectSolver, guess: Trajectory, end: float, settings: Collocation
) -> tuple[RecedingHorizon, DirectSolution]:
    """All the windows up to `end`, with no search."""
    windows, first = solve_first_window(solver, guess, end, settings, given=True)
    return solve_later_windows(windows.scaled_to(first), first, settings)


def _nearly_feasible(survey: Survey) -> list[Trajectory]:
    """The best feasible trial, or else those that come nearest."""
    if not any(own.feasible for own in survey.trials):
        survey.try_harder()
        survey.try_rule()
    trials = [own for own in survey.trials if own.feasible][:1] or sorted(survey.trials, key=lambda own: own.penalty)
    return [afloat(survey.model, survey.path_of(own)) for own in trials[:_NEAREST]]


def _rescue(
    solver: DirectSolver, edges: np.ndarray, start: Trajectory, failed: DirectSolution, settings: Collocation
) -> DirectSolution:
    """Try other starts, and if none works, raise the error that names the likeliest cause."""
    diagnosis.refuse_runaway(solver, failed)
    for path in _nearly_feasible(solver.record.survey(solver.clock)):
        end = float(path.edges[-1] if solver.model.equations.free_horizon else edges[-1])
        mesh, fitting = (
            following(solver.model, path, 0.0, end, settings.intervals),
            solver.but(model=rescaled(solver.model, path)),
        )
        for options in _FROM_A_TRIAL:
            if (found := solve_adaptively(fitting, mesh, path, options)).solved:
                return found
    random = np.random.default_rng(settings.seed)
    for attempt in range(len(_RESCUE_BARRIERS)):
        solver.clock.check("trying other starts")
        start = start if attempt == 0 else pulses(solver, edges, random)
        options = dataclasses.replace(COLD, barrier=_RESCUE_BARRIERS[attempt], iterations=_PATIENT, smoothing=0.1)
        if (found := solve_adaptively(solver, edges, start, options)).solved:
            return found
        diagnosis.refuse_runaway(solver, found)
    feasible = diagnosis.feasible_start(solver, edges, start)
    if feasible and (found := solve_adaptively(solver, feasible.edges, feasible.trajectory, NEAR)).solved:
        return found
    raise diagnosis.failure(solver, failed)
