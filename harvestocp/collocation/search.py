"""The search over starts: three challengers if they agree with the first optimum, and many if they do not."""

import contextlib
import dataclasses

import numpy as np

from harvestocp.clock import OutOfTime
from harvestocp.collocation.direct import Direct, DirectSolver, Effort
from harvestocp.collocation.mesh import aligned, control_gaps
from harvestocp.collocation.refine import WARM, resolve, sharper
from harvestocp.model.numbers import Array
from harvestocp.pontryagin import trial
from harvestocp.pontryagin.piecewise import Piecewise
from harvestocp.pontryagin.trajectory import Trajectory
from harvestocp.settings import Collocation

_CHALLENGERS = 3
_WORK = 1_200_000  # IPOPT's variables times iterations: a budget that gives the same answer on every machine
_SECONDS = 60.0
_PATIENCE = 40  # starts without a better optimum
_SCREENING = 3e-3  # the error in the states at which optima are told apart
_DEPTH = 15.0
_LOCAL = Effort(barrier=1e-2, tolerance=1e-6, iterations=120)


class Search:
    """`optima` holds each distinct optimum met, best first."""

    def __init__(self, solver: DirectSolver, first: Direct, settings: Collocation) -> None:
        self.solver = solver.but(clock=solver.clock.within(min(_SECONDS, 0.4 * solver.clock.left)))
        self.instance, self.optima, self.starts = solver.instance, [first], settings.starts
        self.first, self.spent = first, solver.work[0]
        self.random = np.random.default_rng(settings.seed)

    def run(self) -> list[Direct]:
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
        if self.instance.system.equations.free_horizon:
            numbers = self.instance.numbers
            edges = edges * np.clip(edges[-1] * (1.0, 0.4, 2.5)[index], numbers.shortest, numbers.longest) / edges[-1]
        if index == 0:
            self._try(edges, pulses(self.solver, edges, self.random, self.optima[0].trajectory))
        else:
            self._try(edges, _simulated(self.solver, edges, np.full(self.instance.system.m, (0.95, 0.03)[index - 1])))

    def _try(self, edges: Array, start: Trajectory) -> bool:
        """Solve from a start, and say whether that gave a new best."""
        self.solver.clock.check(
            f"searching, {len(self.optima)} local optima so far" if len(self.optima) > 1 else "searching"
        )
        found = resolve(self.solver, edges, start, _LOCAL, _SCREENING, 3 * len(edges) + 60, self._is_known, rounds=4)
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

    def _is_known(self, direct: Direct) -> bool:
        return self._twin(direct) is not None

    def _noise(self, direct: Direct) -> float:
        return 1e-5 * self.instance.sizes.value + float(control_gaps(self.instance, direct.trajectory).sum())

    def _twin(self, found: Direct) -> Direct | None:
        """The optimum already met that this one equals, in its objective or in its path."""
        sizes, shares = self.instance.sizes, np.linspace(0, 1, 200)

        def path(direct: Direct) -> Array:
            return direct.trajectory(direct.edges[0] + shares * np.ptp(direct.edges)).x / sizes.state

        for other in self.optima:
            if abs(found.objective - other.objective) < 1e-7 * sizes.value:
                return other
            as_long = abs(np.ptp(found.edges) / np.ptp(other.edges) - 1) < 0.05
            if as_long and np.abs(path(found) - path(other)).mean(axis=0).max() < 0.01:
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

    def _even_mesh(self, parent: Direct) -> Array:
        """Pulses may land anywhere, so no stretch may be coarse."""
        count = np.clip(np.ptp(parent.edges) / np.quantile(np.diff(parent.edges), 0.5), 40, 400)
        count = min(count, 1.5 * len(self.optima[-1].edges) + 40)
        return aligned(self.instance, np.linspace(parent.edges[0], parent.edges[-1], int(count) + 1))

    def _varied(self, parent: Direct, edges: Array) -> Trajectory:
        """The parent with a stretch cut out or played twice, and the rest slowed or hurried to fit."""
        span, curves = np.ptp(edges), parent.trajectory.curves
        where, length = self.random.uniform(0.05, 0.95), self.random.uniform(0.03, 0.25) * self.random.choice([-1, 1])
        shares = (edges - edges[0]) / span * (1 - length)
        source = np.clip(np.where(shares < where, shares, shares + length), 0, 1)
        values = curves(edges[0] + span * source)
        coefficients = np.stack([values[1:] + values[:-1], values[1:] - values[:-1]], axis=1) / 2
        return dataclasses.replace(parent.trajectory, curves=Piecewise(edges, coefficients))

    def _rank(self) -> None:
        """The leaders differ by less than their meshes' errors, so look closer before choosing."""
        leaders, self.optima = self.optima[:4], self.optima[4:]
        rest, self.optima = self.optima, []
        try:
            while leaders:
                closer = resolve(
                    self.solver, sharper(self.solver, leaders[0], 2e-4, False), leaders[0].trajectory, WARM, rounds=4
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


def pulses(
    solver: DirectSolver, edges: Array, random: np.random.Generator, around: Trajectory | None = None
) -> Trajectory:
    """What a random on-and-off policy does. `around` a solution, it is kept from crashing stocks far below that."""
    most = np.clip(solver.instance.sizes.rate * np.ptp(edges) / 2, 4, max(4, len(edges) / 4))
    blocks = int(np.exp(random.uniform(np.log(3), np.log(most))) * 2)
    turns = np.cumsum(random.uniform(0.5, 1.5, blocks))
    block = np.searchsorted(turns[:-1] / turns[-1], ((edges[1:] + edges[:-1]) / 2 - edges[0]) / np.ptp(edges))
    on = (np.arange(blocks)[:, None] + random.integers(2, size=solver.instance.system.m)) % 2
    shares = np.where(on, random.uniform(0.6, 0.98, on.shape), random.uniform(0.02, 0.2, on.shape))
    return _simulated(solver, edges, shares[block], around)


def _simulated(solver: DirectSolver, edges: Array, shares: Array, around: Trajectory | None = None) -> Trajectory:
    """Controls at these shares of their ranges, weakened until the run is usable."""
    instance = solver.instance
    size, (lower, upper), logs = instance.sizes.control, instance.limits, instance.system.logs
    low = np.where(np.isfinite(lower), lower, np.minimum(upper, size) - 2 * size)
    wanted = low + np.minimum(upper - low, 2 * size) * shares
    usual, deepest = low, np.full(logs.sum(), -np.inf)
    if around:
        usual = np.clip(np.diff(around.edges) @ around.controls.coefficients[:, 0] / np.ptp(around.edges), lower, upper)
        deepest = around.working.coefficients[:, 0, logs].min(axis=0) - 3
    for strength in (1.0, 0.4, 0.15):
        run = trial.run(
            instance.system, instance.numbers, edges, usual + strength * (wanted - usual), solver.window.start
        )
        if run.lasted == 1 and (run.trajectory.working.coefficients[:, 0, logs] > deepest).all():
            break
    # Over a long horizon hard fishing leaves e^-500 of a stock, from where IPOPT would take ages to climb back.
    depths = np.log(instance.sizes.state[logs]) - run.trajectory.working.coefficients[:, 0, logs]
    sunk = depths > _DEPTH
    if not around and (depths[-1] > 15 * _DEPTH).any() and shares.min() > 0.5:
        controls = np.where(np.maximum.accumulate(sunk.any(axis=1))[:, None], low + 0.15 * (wanted - low), wanted)
        run = trial.run(instance.system, instance.numbers, edges, controls, solver.window.start)
    return run.trajectory
