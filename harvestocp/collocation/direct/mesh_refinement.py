"""Direct solves on ever finer meshes: first until the dynamics are resolved, then where the control needs it."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from harvestocp.collocation.direct.mesh import control_gaps, pieces_for, state_errors
from harvestocp.collocation.direct.solver import DirectSolution, DirectSolver, SolveOptions
from harvestocp.numerics.arrays import TINY, Array
from harvestocp.numerics.nlp.program import TOO_MANY_ITERATIONS
from harvestocp.numerics.piecewise import split
from harvestocp.pontryagin.trajectory import Trajectory

ROUGH = 1e-3  # an error in the states at which the arcs can already be told
MOST_INTERVALS = 6000  # of one program; IPOPT would take minutes over more
SHARP_ENOUGH = 1e-3  # while a mesh is still changing, a kink smoothed less than this makes IPOPT stall
_WORK = 1_500_000  # IPOPT's variables times iterations, after which a mesh that is still unresolved is given up
COLD = SolveOptions(barrier=1e-1, iterations=150)  # from a rough start; if it takes longer, a finer mesh is the cure
NEAR = dataclasses.replace(COLD, barrier=1e-3)  # from a guess that should not be forgotten
WARM = SolveOptions(barrier=1e-4, iterations=300)  # from the solution on a coarser mesh
_IPOPT_ALONE = 60  # iterations. As a rule it takes under 30; past these the banded method takes fewer, and quicker ones
_MOST_BY_DEFAULT = 1500  # intervals, for a solve that is only one try among several
_WILD_END, _WILD_END_WEIGHT = 0.1, 0.01  # the share of a window that is thrown away unseen, and what its errors count
_USABLE = 10  # times the tolerance: an error with which a solution still shows the optimum
_SPURIOUS = 0.3  # an error at which the solution is no path of the model, and no guide
_BADLY_RESOLVED = 0.1  # intervals with such errors show how wide is too wide
_WORTHWHILE = 1e-11  # of the value: a smaller gain is below IPOPT's tolerance
_HALVED = 0.97  # the intervals that hold this share of the possible gain are cut in two
_CUT_IN_THREE = 0.7  # and, when arcs are sought, those that hold this share in three
_JUMP = 0.05  # of a control's scale, between neighbours: a switch may hide there
_MOST_RATIO = 4.1  # of neighbouring widths: two halvings, and rounding
_LEAST_WIDTH = 1e-9  # of the span; a narrower interval is lost in rounding


def solve_adaptively(
    solver: DirectSolver,
    edges: Array,
    guess: Trajectory,
    options: SolveOptions,
    tolerance: float = ROUGH,
    most: int = _MOST_BY_DEFAULT,
    known: Callable[[DirectSolution], bool] = lambda _: False,
    rounds: int = 10,
) -> DirectSolution:
    """Solve, and refine until the states' error is below `tolerance` or the mesh would have over `most` intervals.

    A solution that is already `known` is not refined. One that never comes near has the status "Unresolved".
    """
    failures, best, spent = 0, None, solver.work[0]
    for attempt in range(rounds + solver.ipopt_first):
        hurried = solver.ipopt_first and options.iterations > _IPOPT_ALONE
        direct = solver.solve(
            edges, guess, dataclasses.replace(options, iterations=_IPOPT_ALONE) if hurried else options
        )
        if direct.solved and known(direct):
            return direct
        errors = state_errors(solver.model, direct.trajectory)
        if not solver.window.reaches_end:  # the last of such a window is thrown away, and may be wild
            kept = (1 - _WILD_END) * np.ptp(direct.edges)
            weight = min(_WILD_END_WEIGHT, math.exp(-max(solver.model.discount, 0.0) * kept))
            errors[direct.edges[:-1] > direct.edges[0] + kept] *= weight * min(1, tolerance / ROUGH)
        if handed_over := hurried and direct.status == TOO_MANY_ITERATIONS:
            solver = solver.but(banded=True)
        resolved, failures = errors.max() < tolerance, failures + (not direct.solved and not handed_over)
        if direct.solved and errors.max() < _USABLE * max(tolerance, ROUGH):
            best = direct
        if resolved and (direct.solved or failures > 1 or direct.status != TOO_MANY_ITERATIONS):
            return best or direct
        pieces = pieces_for(errors, tolerance / 2, solver.degree + 1)
        if attempt > 1:  # a pulse is sliding off the fine intervals onto its neighbours' errors
            pieces = np.maximum(pieces, _as_fine_as_neighbours(direct.edges, pieces, 2))
        if errors.max() < _SPURIOUS:
            options = dataclasses.replace(
                options, barrier=min(options.barrier, NEAR.barrier), iterations=max(options.iterations, WARM.iterations)
            )
            guess, edges = direct.trajectory, direct.edges
        else:
            # The optimizer has found profit in the discretization's errors, and would find more next door.
            # A smaller barrier keeps the next try nearer the guess, which is at least real.
            widths, options = (
                np.diff(edges),
                dataclasses.replace(options, barrier=min(options.barrier, max(options.barrier / 30, WARM.barrier))),
            )
            pieces = np.maximum(np.minimum(pieces, 3), 1 + (widths > np.median(widths[errors > _BADLY_RESOLVED]) / 3))
        if failures > 3 or solver.work[0] - spent > _WORK or pieces.sum() > most:
            break
        edges = split(edges, pieces)
    return best or dataclasses.replace(direct, status="Unresolved" if errors.max() > _USABLE * ROUGH else direct.status)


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
    share = np.cumsum(gaps[order]) / (gaps.sum() + TINY)
    pieces = np.ones(len(gaps), dtype=int)
    worthwhile = gaps > _WORTHWHILE * model.scales.value
    pieces[order[: 1 + np.searchsorted(share, _HALVED)]] = 2
    pieces[order[: 1 + np.searchsorted(share, _CUT_IN_THREE)]] = 3 if current_value else 2
    pieces[~worthwhile] = 1
    if current_value:
        jumps = (np.abs(np.diff(direct.trajectory.controls.coefficients[:, 0], axis=0)) / model.scales.control).max(
            axis=1
        ) > _JUMP
        jumps &= edges[1:-1] < until
        pieces = np.maximum(pieces, 1 + (np.append(jumps, False) | np.append(False, jumps)))
    pieces = np.maximum(pieces, pieces_for(state_errors(model, direct.trajectory), tolerance, solver.degree + 1))
    # A switch may move into a neighbour, which must not be much coarser.
    widths = np.diff(edges)
    for _ in range(2):
        finest = np.pad(widths / pieces, 1, constant_values=np.inf)
        pieces = np.maximum(
            pieces, np.minimum(2, np.ceil(widths / (_MOST_RATIO * np.minimum(finest[:-2], finest[2:]))))
        )
    return split(edges, np.where(widths > _LEAST_WIDTH * (edges[-1] - edges[0]), pieces, 1))
