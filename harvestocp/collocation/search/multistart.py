"""The search over starts: a few challengers if they agree with the first optimum, and many if they do not."""

import contextlib
import itertools
from collections.abc import Callable

import numpy as np

from harvestocp.collocation.direct.mesh import following
from harvestocp.collocation.direct.mesh_refinement import solve_adaptively
from harvestocp.collocation.direct.solver import DirectSolution, DirectSolver, SolveOptions
from harvestocp.collocation.search import starts
from harvestocp.collocation.search.optima import Optima, states_at
from harvestocp.collocation.search.selection import LONG_RUN, Selection
from harvestocp.numerics.arrays import Array
from harvestocp.numerics.clock import OutOfTime
from harvestocp.pontryagin.events import with_events
from harvestocp.pontryagin.periods import cycles
from harvestocp.pontryagin.trajectory import Trajectory
from harvestocp.settings import Collocation
from harvestocp.trials.survey import Survey

# From states and controls near steady states to those that meet Pontryagin's conditions, a row for each.
SteadyStates = Callable[[Array, Array], tuple[Array, Array]]

_WORK = 1_200_000  # IPOPT's variables times iterations: a budget that gives the same answer on every machine
_SECONDS = 60.0  # a stop for slow models, on which the budget of work would take minutes
_PATIENCE, _PATIENCE_WITHOUT_PULSES = 30, 4  # random starts without a better optimum; pulses make many optima
_SCREENING = 3e-3  # the error in the states at which optima are told apart
_LOOSE = SolveOptions(barrier=1e-2, tolerance=1e-6, iterations=120)  # for a random start
_TRUSTING = SolveOptions(barrier=1e-3, tolerance=1e-6, iterations=120)  # a larger barrier pushes over a tipping point
_FRUGAL = SolveOptions(barrier=1e-5, tolerance=1e-6, iterations=120)  # and even that one would spend a tight budget
_SHARE_OF_TIME = 0.4  # of what is left, so that the exact solve has its turn
_HORIZONS = (0.4, 2.5)  # of a free horizon: the optimum is also tried this much shorter and longer
_FEWEST_INTERVALS, _MOST_INTERVALS = 40, 400  # of an even mesh: enough to show a pulse, and few enough for many tries
_PICKS_IF_PULSED = 3  # of trials in one round: each leads to some schedule, and changing the best one does better
_MOST_STEADY_STATES = 12  # that are steered to, those with the best payoff first
_BEFORE_THE_END, _DISCOUNTED_AWAY = 0.8, 7.0  # of a window; and discounting times, after which little is at stake
_SAME_LONG_RUN = 0.05  # of each state's scale: an optimum that comes this near has been to that steady state


class _Enough(Exception):
    """The user's number of starts is reached."""


class Multistart:
    def __init__(
        self,
        solver: DirectSolver,
        first: DirectSolution,
        settings: Collocation,
        survey: Survey,
        steady_states: SteadyStates | None = None,
    ) -> None:
        clock = solver.clock.within(min(_SECONDS, _SHARE_OF_TIME * solver.clock.left))
        self.solver = solver.but(clock=clock, banded=True)
        self.model, self.settings, self.search = solver.model, settings, solver.record.search
        self.optima, self.spent, self.tried = Optima(self.solver, first), solver.work[0], 1
        self.survey, self.selection, self.steady_states = survey, Selection(survey, self.optima), steady_states
        self.random = np.random.default_rng(settings.seed)

    def run(self, *hints: Trajectory) -> list[DirectSolution]:
        """Each distinct optimum met, best first. The hints are starts that must be tried."""
        try:
            with contextlib.suppress(_Enough):
                self._challenge(hints)
                self._other_horizons()
                if self._rugged() or not self.selection.one_basin:
                    self._steer()
                self._add_or_drop_pulses()
                if self._rugged() or self.settings.starts:
                    self._explore()
            self._rugged()
        except OutOfTime:
            self.search.cut_short = True
        return self.optima

    def _rugged(self) -> bool:
        if len(self.optima) > 1:
            self.optima.rank()  # a rough mesh can make one optimum look like two
        return len(self.optima) > 1

    @property
    def _in_budget(self) -> bool:
        return self.solver.work[0] - self.spent < _WORK

    @property
    def _pulsed(self) -> bool:
        return self.model.system.autonomous and self._has_cycles(self.optima[0].trajectory)

    def _has_cycles(self, path: Trajectory) -> bool:
        """The pulses with which a window cashes in at its end, where that is discounted away, make none."""
        start, span = float(path.edges[0]), float(np.ptp(path.edges))
        if not self.solver.window.reaches_end and self.model.discount * span * _BEFORE_THE_END > _DISCOUNTED_AWAY:
            path = starts.until(path, start + _BEFORE_THE_END * span)
        return bool(starts.cycles_of(self.model, path))

    def _try(self, start: Trajectory, edges: Array | None = None, options: SolveOptions | None = None) -> bool:
        """Solve from a start, and say whether that gave a new best."""
        if self.tried == self.settings.starts:
            raise _Enough
        count = len(self.optima)
        self.solver.clock.check(f"searching, {count} local optima so far" if count > 1 else "searching")
        self.tried, self.search.starts = self.tried + 1, self.search.starts + 1
        if edges is None:
            begin, end = start.edges[[0, -1]].tolist()
            edges = following(self.model, start, begin, end, self.settings.intervals, len(self.optima.first.edges) + 40)
        options = options or (_FRUGAL if self.model.equations.integral else _TRUSTING)
        most = 3 * max(len(edges), len(self.optima.first.edges)) + 60
        found = solve_adaptively(self.solver, edges, start, options, _SCREENING, most, self.optima.knows, rounds=4)
        if better := found.solved and self.optima.add(found):
            self.solver.record.remember(found.trajectory)
        return better

    def _try_picks(self) -> bool:
        best = self.optima[0]
        for count, start in enumerate(self.selection.picks(), 1):
            self._try(starts.afloat(self.model, start))
            if not self._in_budget or (count >= _PICKS_IF_PULSED and self._pulsed):
                break
        return self.optima[0] is not best

    def _challenge(self, hints: tuple[Trajectory, ...]) -> None:
        """The most promising trial policies, then changes to the best optimum for as long as they lead higher."""
        first = self.optima.first
        for hint in hints:
            self._try(hint)
        for _ in range(1 + self.model.system.m):
            self.survey.try_around(self.optima[0].trajectory)
            if not self._try_picks() or not self._in_budget or self._pulsed:
                break
        self._try(starts.pulses(self.solver, first.edges, self.random, first.trajectory), first.edges, _LOOSE)

    def _other_horizons(self) -> None:
        """Far shorter and longer, and a season more or less, for as long as that leads higher."""
        numbers, improved = self.model.numbers, self.model.equations.free_horizon
        far = [self.optima[0].edges[-1] * share for share in _HORIZONS]
        while improved and self._in_budget:
            best = self.optima[0].trajectory
            near = [best.edges[-1] + side * length for length in cycles(self.model) for side in (1, -1)]
            ends = {float(np.clip(end, numbers.shortest, numbers.longest)) for end in far + near if end > 0}
            far = []
            for end in sorted(ends - {best.edges[-1]}):
                self._try(starts.stretched(best, end))
            improved = self.optima[0].trajectory is not best

    def _steer(self) -> None:
        """Toward each steady state that meets Pontryagin's conditions, and that no optimum has come near."""
        if not self.steady_states:
            return
        states, controls = self.steady_states(*self.selection.long_runs())
        for x, u in itertools.islice(zip(states, controls), _MOST_STEADY_STATES):
            self.search.steady_states += 1
            paths = np.array([states_at(own.trajectory, LONG_RUN) for own in self.optima])
            gaps = np.nan_to_num(np.abs(paths - x) / np.fmax(self.model.scales.state, np.abs(x)))
            if gaps.max(axis=2).min() > _SAME_LONG_RUN and self._in_budget:
                self._try(starts.steered(self.model, self.optima[0].trajectory, x, u))
        if len(states) > 1:
            self.survey.try_ending_with(controls[:_MOST_STEADY_STATES])
            self._try_picks()

    def _add_or_drop_pulses(self) -> None:
        """From the best optimum, for as long as that leads higher. It has a budget of its own, as it pays most."""
        began, tried = self.solver.work[0], None
        while self.optima[0] is not tried and self.solver.work[0] - began < _WORK:
            if not self._has_cycles((tried := self.optima[0]).trajectory):
                return
            for start in starts.one_pulse_more_or_less(self.model, tried.trajectory):
                self._try(start)

    def _explore(self) -> None:
        pulsed = any(self._has_cycles(own.trajectory) for own in self.optima)
        since, patience = 0, _PATIENCE if pulsed else _PATIENCE_WITHOUT_PULSES
        while self.settings.starts or (self._in_budget and since < patience):
            parent = self.optima[min(int(self.random.exponential(1.0)), len(self.optima) - 1)]
            edges = self._even_mesh(parent)
            if self.tried % 4 == 3:
                start = starts.pulses(self.solver, edges, self.random)
            else:
                length = self.random.uniform(0.03, 0.25) * self.random.choice([-1, 1])
                start = starts.spliced(parent.trajectory, self.random.uniform(0.05, 0.95), length, edges)
            since = 0 if self._try(start, edges, _LOOSE) else since + 1

    def _even_mesh(self, parent: DirectSolution) -> Array:
        """Pulses may land anywhere, so no stretch may be coarse."""
        count = np.clip(
            np.ptp(parent.edges) / np.quantile(np.diff(parent.edges), 0.5), _FEWEST_INTERVALS, _MOST_INTERVALS
        )
        count = min(count, 1.5 * len(self.optima[-1].edges) + 40)
        return with_events(self.model, np.linspace(parent.edges[0], parent.edges[-1], int(count) + 1))
