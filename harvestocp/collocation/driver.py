"""The collocation method from end to end. The numbered steps are those of docs/method.md."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable

import numpy as np

from harvestocp.collocation.arcs.warm_start import solve_from_neighbour
from harvestocp.collocation.best_policy import best_met, climbed, unbeaten
from harvestocp.collocation.direct.diagnosis import Stranded, refuse_uncontrolled
from harvestocp.collocation.direct.receding_horizon import RecedingHorizon
from harvestocp.collocation.direct.solver import DirectSolution, DirectSolver, Window
from harvestocp.collocation.finite_horizon import solve_finite_horizon
from harvestocp.collocation.infinite_horizon import require_finite_sum, solve_infinite_horizon
from harvestocp.collocation.last_instant import capped, uncapped
from harvestocp.collocation.rivals import best_of
from harvestocp.collocation.search.cold_start import solve_first_window, solve_later_windows
from harvestocp.collocation.search.starts import stretched, until
from harvestocp.collocation.search.windows import search_first_window, searching
from harvestocp.collocation.sliding import is_tight, lifted_where_sliding, with_arcs_as_stated
from harvestocp.errors import InfeasibleError, SolveError, UnboundedError
from harvestocp.numerics.arrays import Array
from harvestocp.numerics.clock import Clock, OutOfTime, progress
from harvestocp.pontryagin.compiled_model import CompiledModel
from harvestocp.pontryagin.trajectory import Trajectory
from harvestocp.results.search import Search
from harvestocp.settings import Collocation
from harvestocp.simulation.initial_guess import initial_guess
from harvestocp.trials.record import Record
from harvestocp.verification.optimum import Optimum
from harvestocp.verification.second_order import with_second_order

Candidates = Callable[[CompiledModel, Array, Array], tuple[Array, Array]]  # `SteadyStates`, for any model

_SHARE_FOR_A_STAND_IN = 0.3  # of the time left; the problem as it was stated must still have its turn


def solve_by_collocation(
    model: CompiledModel,
    settings: Collocation,
    clock: Clock,
    candidates: Candidates,
    guess: Callable[[], Trajectory] | None = None,
    neighbour: Optimum | None = None,
) -> Optimum:
    """`neighbour` is the exact optimum of a problem with the same equations; `guess` makes a path to start from."""
    way_up = None
    if shown := progress.get():
        shown.best = None  # that of an earlier solve
    if neighbour and settings.exact and (optimum := solve_from_neighbour(model, neighbour, clock)):
        optimum, way_up = with_second_order(optimum)
        if optimum.certificate.verified:
            return dataclasses.replace(optimum, search=Search(followed=True))
    solve = _Solve(model, settings, clock, candidates)  # 1. Start
    try:
        return (
            solve.lifted()
            or solve.under_caps()
            or (guess and solve.from_guess(way_up or guess()))
            or solve.from_scratch()
        )
    except (OutOfTime, Stranded) as stop:
        late, record = isinstance(stop, OutOfTime), solve.record
        reason = f"the time limit of {clock.limit:g} s ended the solve" if late else str(stop)
        if not (record.surveys or record.plans) or not (
            met := best_met(record, f"{reason}; this is the best policy met")
        ):
            raise stop if late else SolveError(f"{stop}. Try a shorter horizon, tighter limits, or guess=.") from None
        record.search.cut_short |= late
        return dataclasses.replace(met, search=record.summary())


def best_path(model: CompiledModel, clock: Clock, candidates: Candidates, exact: bool) -> Trajectory:
    """For a caller that wants only its long run. It is rough, unless it has rivals or must be `exact`."""
    solve = _Solve(model, Collocation(), clock, candidates)
    windows, optima = solve.direct_optima()
    if exact or len(optima) > 1:  # near a tipping point only the exact objectives tell which is the best
        return solve.best(windows, optima).trajectory
    return optima[0].trajectory


class _Solve:
    def __init__(self, model: CompiledModel, settings: Collocation, clock: Clock, candidates: Candidates) -> None:
        self.model, self.constant = initial_guess(model)
        self.settings, self.clock, self.candidates = settings, clock, candidates
        self.endless, self.record = math.isinf(model.numbers.shortest), Record(self.model, self.constant)
        self.solver = DirectSolver(
            self.model, settings.degree, clock, self.record, Window(reaches_end=not self.endless)
        )
        if self.endless:
            require_finite_sum(model)
        refuse_uncontrolled(self.solver)

    def from_scratch(self) -> Optimum:
        return self.best(*self.direct_optima())

    def best(self, windows: RecedingHorizon, optima: list[DirectSolution]) -> Optimum:
        optimum = best_of(windows, optima, self.finish)
        optimum = climbed(optimum, self.follow)  # 7. Second order
        optimum = unbeaten(optimum, self.record, self.follow, self.clock)  # 8. Trial policies
        return dataclasses.replace(optimum, search=self.record.summary())

    def from_guess(self, guess: Trajectory) -> Optimum | None:
        """The optimum that the guess leads to, with no search."""
        try:
            return dataclasses.replace(climbed(self.follow(guess), self.follow), search=Search(followed=True))
        except (InfeasibleError, UnboundedError):
            raise
        except SolveError:
            return None  # a guess that misleads is no reason to give up

    def lifted(self) -> Optimum | None:
        """The optimum, if it slides along kinks and the problem with those lifted to controls has the same one."""
        if relaxed := lifted_where_sliding(self.solver, self.constant, self.settings):
            with contextlib.suppress(SolveError, OutOfTime):
                clock = self.clock.within(_SHARE_FOR_A_STAND_IN * self.clock.left)
                if is_tight(
                    optimum := _Solve(relaxed, self.settings, clock, self.candidates).from_scratch(), self.model
                ):
                    return with_arcs_as_stated(optimum, self.model)
        return None

    def under_caps(self) -> Optimum | None:
        """The optimum, if some control grows without limit at the last instant, and that only."""
        if self.settings.exact and (limited := capped(self.model, self.constant)):
            with contextlib.suppress(SolveError, OutOfTime):
                clock = self.clock.within(_SHARE_FOR_A_STAND_IN * self.clock.left)
                found = _Solve(limited, self.settings, clock, self.candidates).from_scratch()
                if optimum := uncapped(found, self.model, clock):
                    return with_second_order(optimum)[0]
        return None

    def direct_optima(self) -> tuple[RecedingHorizon, list[DirectSolution]]:
        """The windows that cover the horizon, and each optimum met in the first of them, best first."""
        if self.settings.starts != 1:
            self.record.survey(self.clock)  # first of all, so that there is a policy to give if time runs out
        windows, first = self._first_window(self.constant, given=False)  # 2. Direct solve
        steady_states = functools.partial(self.candidates, self.model)
        optima = search_first_window(windows.scaled_to(first), first, self.settings, steady_states)  # 3. Search
        return searching(windows.scaled_to(optima[0]), self.settings), optima

    def follow(self, guess: Trajectory) -> Optimum:
        numbers = self.model.numbers
        if self.endless:
            guess = until(guess, self.constant.edges[-1])
        else:
            guess = stretched(guess, float(np.clip(guess.edges[-1], numbers.shortest, numbers.longest)))
        windows, first = self._first_window(guess, given=True)
        return self.finish(windows.scaled_to(first), first)

    def finish(self, windows: RecedingHorizon, first: DirectSolution) -> Optimum:
        """4. Arcs, 5. Exact solve and 6. Repair: both kinds of horizon come to them in `solve_exactly`."""
        if self.endless:
            return solve_infinite_horizon(windows, first, self.settings)
        return solve_finite_horizon(*solve_later_windows(windows, first, self.settings), self.settings)

    def _first_window(self, start: Trajectory, given: bool) -> tuple[RecedingHorizon, DirectSolution]:
        fixed = not (self.model.equations.free_horizon or self.endless)
        end = self.model.numbers.longest if fixed else float(start.edges[-1])
        return solve_first_window(self.solver, start, end, self.settings, given)
