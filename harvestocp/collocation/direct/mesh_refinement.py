"""Direct solves on ever finer meshes: first until the dynamics are resolved, then where the control needs it."""

import dataclasses
from collections.abc import Callable

import numpy as np

from harvestocp.collocation.direct.mesh import control_gaps, pieces_for, state_errors
from harvestocp.collocation.direct.solver import DirectSolution, DirectSolver, SolveOptions
from harvestocp.numerics.arrays import Array
from harvestocp.numerics.piecewise import split
from harvestocp.pontryagin.trajectory import Trajectory

ROUGH = 1e-3  # an error in the states at which the arcs can already be told
MOST_INTERVALS = 6000  # of one program; IPOPT would take minutes over more
SHARP_ENOUGH = 1e-3  # while a mesh is still changing, a kink smoothed less than this makes IPOPT stall
_WORK = 1_500_000
COLD = SolveOptions(barrier=1e-1, iterations=150)
WARM = SolveOptions(barrier=1e-4, iterations=300)


def solve_adaptively(
    solver: DirectSolver,
    edges: Array,
    guess: Trajectory,
    options: SolveOptions,
    tolerance: float = ROUGH,
    most: int = 1500,
    known: Callable[[DirectSolution], bool] = lambda _: False,
    rounds: int = 10,
) -> DirectSolution:
    """Solve, and refine until the states' error is below `tolerance` or the mesh would have over `most` intervals.

    A solution that is already `known` is not refined. One that never comes near has the status "Unresolved".
    """
    failures, best, spent = 0, None, solver.work[0]
    for attempt in range(rounds):
        direct = solver.solve(edges, guess, options)
        if direct.solved and known(direct):
            return direct
        errors = state_errors(solver.model, direct.trajectory)
        if not solver.window.reaches_end:  # the last of such a window is thrown away, and may be wild
            errors[direct.edges[:-1] > direct.edges[-1] - 0.1 * np.ptp(direct.edges)] *= 0.01 * min(
                1, tolerance / ROUGH
            )
        resolved, failures = errors.max() < tolerance, failures + (not direct.solved)
        if direct.solved and errors.max() < 10 * max(tolerance, ROUGH):
            best = direct
        if resolved and (direct.solved or failures > 1 or direct.status != "Maximum_Iterations_Exceeded"):
            return best or direct
        pieces = pieces_for(errors, tolerance / 2, solver.degree + 1)
        if attempt > 1:  # a pulse is sliding off the fine intervals onto its neighbours' errors
            pieces = np.maximum(pieces, _as_fine_as_neighbours(direct.edges, pieces, 2))
        if errors.max() < 0.3:
            options = dataclasses.replace(
                options, barrier=min(options.barrier, 1e-3), iterations=max(options.iterations, 300)
            )
            guess, edges = direct.trajectory, direct.edges
        else:
            # The optimizer has found profit in the discretization's errors, and would find more next door.
            # A smaller barrier keeps the next try nearer the guess, which is at least real.
            widths, options = (
                np.diff(edges),
                dataclasses.replace(options, barrier=min(options.barrier, max(options.barrier / 30, 1e-4))),
            )
            pieces = np.maximum(np.minimum(pieces, 3), 1 + (widths > np.median(widths[errors > 0.1]) / 3))
        if failures > 3 or solver.work[0] - spent > _WORK or pieces.sum() > most:
            break
        edges = split(edges, pieces)
    return best or dataclasses.replace(direct, status="Unresolved" if errors.max() > 10 * ROUGH else direct.status)


def _as_fine_as_neighbours(edges: Array, pieces: Array, reach: int) -> Array:
    widths = np.diff(edges)
    wanted = np.pad(np.where(pieces > 1, widths / pieces, np.inf), reach, constant_values=np.inf)
    finest = np.lib.stride_tricks.sliding_window_view(wanted, 2 * reach + 1).min(axis=1)
    return np.asarray(np.clip(np.round(widths / finest), 1, 3), dtype=int)


def refined_mesh(
    solver: DirectSolver, direct: DirectSolution, tolerance: float, current_value: bool, until: float = np.inf
) -> Array:
    """A mesh that is finer where a finer control has the most to gain, and where the states are unresolved.

    The control is of no interest past `until`. In current value a late switch counts as much as an early one, as it
    must when it is the arcs that are sought.
    """
    model, edges = solver.model, direct.edges
    gaps = control_gaps(model, direct.trajectory, discounted=not current_value) * (edges[:-1] < until)
    order = np.argsort(-gaps)
    share = np.cumsum(gaps[order]) / (gaps.sum() + 1e-300)
    pieces = np.ones(len(gaps), dtype=int)
    worthwhile = gaps > 1e-11 * model.scales.value
    pieces[order[: 1 + np.searchsorted(share, 0.97)]] = 2
    pieces[order[: 1 + np.searchsorted(share, 0.7)]] = 3 if current_value else 2
    pieces[~worthwhile] = 1
    if current_value:
        jumps = (np.abs(np.diff(direct.trajectory.controls.coefficients[:, 0], axis=0)) / model.scales.control).max(
            axis=1
        ) > 0.05
        jumps &= edges[1:-1] < until
        pieces = np.maximum(pieces, 1 + (np.append(jumps, False) | np.append(False, jumps)))
    pieces = np.maximum(pieces, pieces_for(state_errors(model, direct.trajectory), tolerance, solver.degree + 1))
    # A switch may move into a neighbour, which must not be much coarser.
    widths = np.diff(edges)
    for _ in range(2):
        finest = np.pad(widths / pieces, 1, constant_values=np.inf)
        pieces = np.maximum(pieces, np.minimum(2, np.ceil(widths / (4.1 * np.minimum(finest[:-2], finest[2:])))))
    return split(edges, np.where(widths > 1e-9 * (edges[-1] - edges[0]), pieces, 1))
