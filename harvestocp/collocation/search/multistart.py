"""The search over starts: three challengers if they agree with the first optimum, and many if they do not."""

import contextlib
import dataclasses

import numpy as np

from harvestocp.collocation.direct.mesh import control_gaps
from harvestocp.collocation.direct.mesh_refinement import WARM, refined_mesh, solve_adaptively
from harvestocp.collocation.direct.solver import DirectSolution, DirectSolver, SolveOptions
from harvestocp.collocation.search.starts import pulses, simulated_start
from harvestocp.numerics.arrays import Array
from harvestocp.numerics.clock import OutOfTime
from harvestocp.numerics.piecewise import Piecewise
from harvestocp.pontryagin.events import with_events
from harvestocp.pontryagin.trajectory import Trajectory
from harvestocp.settings import Collocation

_CHALLENGERS = 3  # pulses, a high constant and a low one
_WORK = 1_200_000  # IPOPT's variables times iterations: a budget that gives the same answer on every machine
_SECONDS = 60.0  # a stop for slow models, on which the budget of work would take minutes
_PATIENCE = 40  # starts without a better optimum
_SCREENING = 3e-3  # the error in the states at which optima are told apart
_LOCAL = SolveOptions(barrier=1e-2, tolerance=1e-6, iterations=120)
_SHARE_OF_TIME = 0.4  # of what is left, so that the exact solve has its turn
_HORIZONS = (1.0, 0.4, 2.5)  # each challenger's free horizon, over that of the first optimum
_CONSTANTS = (0.95, 0.03)  # shares of the controls' ranges: one mines a stock, and one rebuilds it
_NOISE = 1e-5  # of the value: what the screening's tolerance leaves open
_SAME_OBJECTIVE = 1e-7  # of the value: nothing is to be gained by telling such optima apart
_SAME_HORIZON = 0.05  # free horizons that differ by less may be one optimum on two meshes
_SAME_PATH = 0.01  # likewise the mean gap between states, in their scales
_FEWEST_INTERVALS, _MOST_INTERVALS = 40, 400  # of an even mesh: enough to show a pulse, and few enough for many tries
_RANKING = 2e-4  # the error in the states at which the leaders are compared
_LEADERS = 4  # optima that are refined before one is chosen


class Multistart:
    """`optima` holds each distinct optimum met, best first."""

    def __init__(self, solver: DirectSolver, first: DirectSolution, settings: Collocation) -> None:
        self.solver = solver.but(clock=solver.clock.within(min(_SECONDS, _SHARE_OF_TIME * solver.clock.left)))
        self.model, self.optima, self.starts = solver.model, [first], settings.starts
        self.first, self.spent = first, solver.work[0]
        self.random = np.random.default_rng(settings.seed)

    def run(self) -> list[DirectSolution]:
        with contextlib.suppress(OutOfTime):
            for index in range(min(_CHALLENGERS, (self.starts or 99) - 1)):
                self._challenge(self.optima[0].edges, index)
            if len(self.optima) > 1 and not self.starts:
                self._rank()  # a rough mesh can make one optimum look like two
            if len(self.optima) > 1 or (self.starts or 0) > 1 + _CHALLENGERS:
                self._explore()
                self._rank()
        return self.optima

    def _challenge(self, edges: Array, index: int) -> None:
        """Pulses find the optima that cycle; a high and a low constant, those that mine a stock or rebuild it."""
        if self.model.equations.free_horizon:
            numbers = self.model.numbers
            edges = edges * np.clip(edges[-1] * _HORIZONS[index], numbers.shortest, numbers.longest) / edges[-1]
        if index == 0:
            self._try(edges, pulses(self.solver, edges, self.random, self.optima[0].trajectory))
        else:
            self._try(edges, simulated_start(self.solver, edges, np.full(self.model.system.m, _CONSTANTS[index - 1])))

    def _try(self, edges: Array, start: Trajectory) -> bool:
        """Solve from a start, and say whether that gave a new best."""
        self.solver.clock.check(
            f"searching, {len(self.optima)} local optima so far" if len(self.optima) > 1 else "searching"
        )
        found = solve_adaptively(
            self.solver, edges, start, _LOCAL, _SCREENING, 3 * len(edges) + 60, self._is_known, rounds=4
        )
        if not found.solved:
            return False
        best, twin = self.optima[0], self._twin(found)
        if twin is not None and found.objective > twin.objective + self._noise(twin):
            self.optima.remove(twin)
            twin = None
        if twin is None:
            self.optima.append(found)
            self.optima.sort(key=lambda direct: -direct.objective)
        return self.optima[0] is not best

    def _is_known(self, direct: DirectSolution) -> bool:
        return self._twin(direct) is not None

    def _noise(self, direct: DirectSolution) -> float:
        return _NOISE * self.model.scales.value + float(control_gaps(self.model, direct.trajectory).sum())

    def _twin(self, found: DirectSolution) -> DirectSolution | None:
        """The optimum already met that this one equals, in its objective or in its path."""
        scales, shares = self.model.scales, np.linspace(0, 1, 200)

        def path(direct: DirectSolution) -> Array:
            return direct.trajectory(direct.edges[0] + shares * np.ptp(direct.edges)).x / scales.state

        for other in self.optima:
            if abs(found.objective - other.objective) < _SAME_OBJECTIVE * scales.value:
                return other
            as_long = abs(np.ptp(found.edges) / np.ptp(other.edges) - 1) < _SAME_HORIZON
            if as_long and np.abs(path(found) - path(other)).mean(axis=0).max() < _SAME_PATH:
                return other
        return None

    def _explore(self) -> None:
        since, tried = 0, 1 + _CHALLENGERS
        while tried < self.starts if self.starts else self.solver.work[0] - self.spent < _WORK and since < _PATIENCE:
            parent = self.optima[min(int(self.random.exponential(1.0)), len(self.optima) - 1)]
            edges = self._even_mesh(parent)
            start = pulses(self.solver, edges, self.random) if tried % 4 == 3 else self._varied(parent, edges)
            since = 0 if self._try(edges, start) else since + 1
            tried += 1

    def _even_mesh(self, parent: DirectSolution) -> Array:
        """Pulses may land anywhere, so no stretch may be coarse."""
        count = np.clip(
            np.ptp(parent.edges) / np.quantile(np.diff(parent.edges), 0.5), _FEWEST_INTERVALS, _MOST_INTERVALS
        )
        count = min(count, 1.5 * len(self.optima[-1].edges) + 40)
        return with_events(self.model, np.linspace(parent.edges[0], parent.edges[-1], int(count) + 1))

    def _varied(self, parent: DirectSolution, edges: Array) -> Trajectory:
        """The parent with a stretch cut out or played twice, and the rest slowed or hurried to fit."""
        span, curves = np.ptp(edges), parent.trajectory.curves
        where, length = self.random.uniform(0.05, 0.95), self.random.uniform(0.03, 0.25) * self.random.choice([-1, 1])
        shares = (edges - edges[0]) / span * (1 - length)
        source = np.clip(np.where(shares < where, shares, shares + length), 0, 1)
        return dataclasses.replace(parent.trajectory, curves=Piecewise.linear(edges, curves(edges[0] + span * source)))

    def _rank(self) -> None:
        """The leaders differ by less than their meshes' errors, so look closer before choosing."""
        leaders, self.optima = self.optima[:_LEADERS], self.optima[_LEADERS:]
        rest, self.optima = self.optima, []
        try:
            while leaders:
                closer = solve_adaptively(
                    self.solver,
                    refined_mesh(self.solver, leaders[0], _RANKING, False),
                    leaders[0].trajectory,
                    WARM,
                    rounds=4,
                )
                rough = leaders.pop(0)
                found = closer if closer.solved else rough
                if (closer.solved or rough is self.first) and not self._is_known(found):
                    self.optima.append(found)
        finally:
            self.optima += leaders
            self.optima.sort(key=lambda direct: -direct.objective)
            best = self.optima[0].objective if self.optima else self.first.objective
            self.optima = (self.optima or [self.first]) + [
                other for other in rest if other.objective < best and not self._is_known(other)
            ]
