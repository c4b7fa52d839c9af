"""The search over starts: two challengers if they agree with the first optimum, and many if they do not."""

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

_CHALLENGERS = 2
_WORK = 1_200_000  # IPOPT's variables times iterations: a budget that gives the same answer on every machine
_SECONDS = 60.0
_PATIENCE = 40  # starts without a better optimum
_LOCAL = Effort(barrier=1e-2, tolerance=1e-6, iterations=120)


class Search:
    """`optima` holds each distinct optimum met, best first."""

    def __init__(self, solver: DirectSolver, first: Direct, settings: Collocation) -> None:
        self.solver = solver.but(clock=solver.clock.within(min(_SECONDS, 0.4 * solver.clock.left)))
        self.instance, self.optima, self.starts = solver.instance, [first], settings.starts
        self.random = np.random.default_rng(settings.seed)

    def run(self) -> list[Direct]:
        with contextlib.suppress(OutOfTime):
            for index in range(min(_CHALLENGERS, (self.starts or 99) - 1)):
                self._challenge(self.optima[0].edges, index)
            if len(self.optima) > 1 or (self.starts or 0) > 1 + _CHALLENGERS:
                self._explore()
                self._rank()
        return self.optima

    def _challenge(self, edges: Array, index: int) -> None:
        if self.instance.system.equations.free_horizon:
            numbers = self.instance.numbers
            edges = edges * np.clip(edges[-1] * (0.4, 2.5)[index % 2], numbers.shortest, numbers.longest) / edges[-1]
        self._try(edges, pulses(self.solver, edges, self.random))

    def _try(self, edges: Array, start: Trajectory) -> bool:
        """Solve from a start, and say whether that gave a new best."""
        self.solver.clock.check(f"searching, {len(self.optima)} local optima so far" if len(self.optima) > 1 else "searching")
        found = resolve(self.solver, edges, start, _LOCAL, most=max(300, 3 * len(edges)), known=lambda direct: self._twin(direct) is not None)
        if not found.solved:
            return False
        best, twin = self.optima[0], self._twin(found)
        if twin is None:
            self.optima.append(found)
            self.optima.sort(key=lambda direct: -direct.objective)
        return self.optima[0] is not best

    def _twin(self, found: Direct) -> Direct | None:
        """The optimum already met that this one equals, in its objective or in its path."""
        sizes, times = self.instance.sizes, np.linspace(0, 1, 200)
        path = found.trajectory(found.edges[0] + times * np.ptp(found.edges)).x
        for other in self.optima:
            gap = abs(found.objective - other.objective)
            if gap < 1e-7 * sizes.value:
                return other
            apart = np.abs(path - other.trajectory(other.edges[0] + times * np.ptp(other.edges)).x) / sizes.state
            alike = apart.mean(axis=0).max() < 0.01 and abs(np.ptp(found.edges) / np.ptp(other.edges) - 1) < 0.05
            if alike and gap < 1e-5 * sizes.value + sum(control_gaps(self.instance, d.trajectory).sum() for d in (found, other)):
                return other
        return None

    def _explore(self) -> None:
        spent, since, tried = self.solver.work[0], 0, 1 + _CHALLENGERS
        while tried < self.starts if self.starts else self.solver.work[0] - spent < _WORK and since < _PATIENCE:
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
                closer = resolve(self.solver, sharper(self.solver, leaders[0], 2e-4, False), leaders[0].trajectory, WARM)
                rough = leaders.pop(0)
                if self._twin(found := closer if closer.solved else rough) is None:
                    self.optima.append(found)
        finally:
            self.optima += leaders
            self.optima.sort(key=lambda direct: -direct.objective)
            self.optima += [other for other in rest if self._twin(other) is None]


def pulses(solver: DirectSolver, edges: Array, random: np.random.Generator) -> Trajectory:
    """What a random on-and-off policy does."""
    instance = solver.instance
    sizes, (lower, upper) = instance.sizes, instance.limits
    most = np.clip(sizes.rate * np.ptp(edges) / 2, 4, max(4, len(edges) / 4))
    blocks = int(np.exp(random.uniform(np.log(3), np.log(most))) * 2)
    turns = np.cumsum(random.uniform(0.5, 1.5, blocks))
    block = np.searchsorted(turns[:-1] / turns[-1], ((edges[1:] + edges[:-1]) / 2 - edges[0]) / np.ptp(edges))
    on = (np.arange(blocks)[:, None] + random.integers(2, size=instance.system.m)) % 2
    low = np.where(np.isfinite(lower), lower, np.minimum(upper, sizes.control) - 2 * sizes.control)
    reach = np.minimum(upper - low, 2 * sizes.control)
    for strength in (1.0, 0.3, 0.1):
        levels = low + strength * reach * np.where(on, random.uniform(0.6, 0.98, on.shape), random.uniform(0.02, 0.2, on.shape))
        run = trial.run(instance.system, instance.numbers, edges, levels[block], solver.window.start)
        if run.lasted == 1:
            break
    return run.trajectory
