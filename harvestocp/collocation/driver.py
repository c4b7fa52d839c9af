"""The collocation method from end to end. The numbered steps are those of docs/method.md."""

import contextlib
import dataclasses
import math
from collections.abc import Callable

import numpy as np

from harvestocp.collocation.arcs.warm_start import solve_from_neighbour
from harvestocp.collocation.direct.receding_horizon import RecedingHorizon
from harvestocp.collocation.direct.solver import DirectSolution, DirectSolver, Window
from harvestocp.collocation.finite_horizon import solve_finite_horizon
from harvestocp.collocation.infinite_horizon import long_run_of, require_finite_sum, solve_infinite_horizon
from harvestocp.collocation.search.cold_start import solve_first_window, solve_later_windows
from harvestocp.collocation.search.multistart import Multistart
from harvestocp.collocation.sliding import is_tight, lifted_where_sliding, without_lifted_controls
from harvestocp.errors import InfeasibleError, SolveError, UnboundedError
from harvestocp.model.numbers import Numbers
from harvestocp.numerics.arrays import Array
from harvestocp.numerics.clock import Clock, OutOfTime
from harvestocp.numerics.piecewise import Piecewise
from harvestocp.pontryagin.compiled_model import CompiledModel
from harvestocp.pontryagin.scaled_model import ScaledModel
from harvestocp.pontryagin.trajectory import Trajectory
from harvestocp.settings import Collocation
from harvestocp.simulation.initial_guess import initial_guess
from harvestocp.verification.optimum import Optimum

_SHARE_FOR_LIFTING = 0.3  # of the time left; the problem as it was stated must still have its turn


def solve_by_collocation(
    model: CompiledModel,
    settings: Collocation,
    clock: Clock,
    guess: Callable[[], Trajectory] | None = None,
    neighbour: Optimum | None = None,
) -> Optimum:
    """`neighbour` is the exact optimum of a problem with the same equations; `guess` makes a path to start from."""
    if neighbour and settings.exact and (optimum := solve_from_neighbour(model, neighbour, clock)):
        return optimum
    scaled, start = initial_guess(model)  # 1. Start
    if optimum := _solve_lifted(scaled, start, settings, clock):
        return optimum
    solver = _direct_solver(scaled, settings, clock)
    if guess:
        try:
            return _solve(solver, _fitted(guess(), model.numbers, start), settings, given=True)
        except (InfeasibleError, UnboundedError):
            raise
        except SolveError:
            pass  # a guess that misleads is no reason to give up
    return _solve(solver, start, settings, given=False)


def long_run(model: CompiledModel, clock: Clock) -> Array:
    """The states at which the optimal path of an infinite horizon rests, or about which it moves. It is rough."""
    settings = Collocation()
    scaled, start = initial_guess(model)
    windows, (best, *_) = _direct_optima(_direct_solver(scaled, settings, clock), start, settings, given=False)
    return long_run_of(windows.solver.model, best.trajectory)


def _solve(solver: DirectSolver, start: Trajectory, settings: Collocation, given: bool) -> Optimum:
    """`given` says that the start is the user's guess, whose optimum is to be followed with no search."""
    if endless := math.isinf(solver.model.numbers.shortest):
        require_finite_sum(solver.model)
    windows, (best, *others) = _direct_optima(solver, start, settings, given)
    # 4. Arcs, 5. Exact solve and 6. Repair: both of these come to them in `solve_exactly`.
    if endless:
        optimum = solve_infinite_horizon(windows, best, settings)
    else:
        optimum = solve_finite_horizon(*solve_later_windows(windows, best, settings), settings)
    # The others are rough, so each is known only by how far it fell short of the best, when that was as rough.
    rivals = (optimum.trajectory.objective - abs(best.objective - other.objective) for other in others)
    return dataclasses.replace(optimum, other_optima=tuple(sorted(rivals, reverse=True)))


def _direct_optima(
    solver: DirectSolver, start: Trajectory, settings: Collocation, given: bool
) -> tuple[RecedingHorizon, list[DirectSolution]]:
    """The windows that cover the horizon, and each optimum met in the first of them, best first."""
    model = solver.model
    end = (
        float(start.edges[-1])
        if model.equations.free_horizon or math.isinf(model.numbers.longest)
        else model.numbers.longest
    )
    windows, first = solve_first_window(solver, start, end, settings, given)  # 2. Direct solve
    optima = [first] if given else Multistart(windows.scaled_to(first).first_window, first, settings).run()  # 3. Search
    return windows.scaled_to(optima[0]), optima


def _direct_solver(model: ScaledModel, settings: Collocation, clock: Clock) -> DirectSolver:
    return DirectSolver(model, settings.degree, clock, Window(reaches_end=math.isfinite(model.numbers.shortest)))


def _solve_lifted(model: ScaledModel, start: Trajectory, settings: Collocation, clock: Clock) -> Optimum | None:
    """The optimum, if it slides along kinks and the problem with those lifted to controls has the same one."""
    if relaxed := lifted_where_sliding(model, start, settings, clock):
        with contextlib.suppress(SolveError, OutOfTime):
            scaled, start = initial_guess(relaxed)
            solver = _direct_solver(scaled, settings, clock.within(_SHARE_FOR_LIFTING * clock.left))
            if is_tight(optimum := _solve(solver, start, settings, given=False), model):
                return without_lifted_controls(optimum, model)
    return None


def _fitted(guess: Trajectory, numbers: Numbers, start: Trajectory) -> Trajectory:
    """A guess that spans what the cold start would, or its own horizon where that is free."""
    end = guess.edges[-1]
    if math.isinf(numbers.shortest):
        edges = guess.edges[guess.edges < 0.999 * start.edges[-1]]
        return guess.on(np.append(edges, start.edges[-1]))
    stretch = np.clip(end, numbers.shortest, numbers.longest) / end
    return dataclasses.replace(guess, curves=Piecewise(guess.edges * stretch, guess.curves.coefficients))
