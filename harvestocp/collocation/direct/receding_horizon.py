"""Long horizons, window by window.

Past about nine discounting times a direct solve loses the payoff in its tolerance. By Bellman's principle the rest of
an optimal path is optimal from where it stands, so each window starts afresh in current value, and its last part,
which feels the window's end, is thrown away. Where discounting may not hide what comes after a window, that window
is paid for the states that it leaves, at the shadow prices of a guide: a policy for the whole horizon.
"""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from harvestocp.collocation.direct.mesh import following, graded
from harvestocp.collocation.direct.mesh_refinement import COLD, MOST_INTERVALS, NEAR, ROUGH, solve_adaptively
from harvestocp.collocation.direct.solver import DirectSolution, DirectSolver, SolveOptions, Window
from harvestocp.collocation.direct.turnpike import calmest, restlessness
from harvestocp.numerics.arrays import Array
from harvestocp.numerics.clock import Clock
from harvestocp.numerics.piecewise import Piecewise, split
from harvestocp.numerics.polynomials import gauss
from harvestocp.pontryagin import hamiltonian
from harvestocp.pontryagin.events import with_events
from harvestocp.pontryagin.scaling import rescaled
from harvestocp.pontryagin.trajectory import Trajectory
from harvestocp.simulation.integration import integrate_states
from harvestocp.simulation.rough import rough_run

_KEPT = 0.55  # of each window: the rest, four discounting times, is enough for its end not to be felt
_LAST_WINDOW = 0.4  # the least share of a full window that the last one gets
_ROUGHEST = 5  # times the usual error, for a late window that is discounted away
_FEWEST_GIVEN = 8  # edges in a window; fewer say nothing of where it needs them
_BEFORE_THE_END = 0.8  # of a window: from here on its own end shapes the mesh
_CALM = 1e-2  # a window that comes this near to rest can be stretched, and need not be repeated
_THINNED = 300  # a mesh with more edges is thinned when repeated, or it would grow with each window
_WORTH_SKIPPING = 0.1  # of a window: a shorter rest saves no solve
_AT_REST = 1e-4  # the restlessness below which the windows that follow would all be alike
_ON_GUIDE = 0.15  # of each state's scale: a window that starts this near the guide can start from it
_DYING = 1e-3  # of the rate: a stock that declines faster goes on declining


@dataclasses.dataclass(frozen=True, eq=False)
class RecedingHorizon:
    """Windows of length `reach` up to `end`. With `resimulated`, each starts where the controls so far really lead."""

    solver: DirectSolver
    reach: float
    end: float
    resimulated: bool = False
    guide: Trajectory | None = None
    prices: Piecewise | None = None
    challenge: Callable[[DirectSolver, DirectSolution], DirectSolution] | None = None  # the search in a later window

    @property
    def single(self) -> bool:
        return self.reach >= self.end or self.solver.model.equations.free_horizon

    @property
    def first_stop(self) -> float:
        """Where the first window ends. An integral constraint ties the whole horizon together."""
        return self.end if self.single or self.solver.model.equations.integral else self.reach

    @property
    def first_window(self) -> DirectSolver:
        return self.window(None, self.first_stop)

    def scaled_to(self, direct: DirectSolution) -> "RecedingHorizon":
        return dataclasses.replace(self, solver=self.solver.but(model=rescaled(self.solver.model, direct.trajectory)))

    def on_clock(self, clock: Clock) -> "RecedingHorizon":
        return dataclasses.replace(self, solver=self.solver.but(clock=clock))

    def window(self, start: Array | None, stop: float) -> DirectSolver:
        last = stop >= self.end or self.single
        reaches_end = last and self.solver.window.reaches_end
        fades, prices = self.resimulated and not reaches_end, None if last else self.prices
        return self.solver.but(window=Window(start, reaches_end, fades, prices))

    def solve(
        self,
        edges: Array,
        guess: Trajectory,
        options: SolveOptions,
        tolerance: float = ROUGH,
        first: DirectSolution | None = None,
    ) -> DirectSolution:
        """`edges` may cover only the beginning. `first` is the first window's solution, if that is known."""
        if self.single:
            return first or solve_adaptively(
                self.solver, edges, guess, options, tolerance, most=max(MOST_INTERVALS, 2 * len(edges))
            )
        model, parts = self.solver.model, list[Piecewise]()
        now, start, previous = 0.0, None, None
        while True:
            self.solver.clock.check(f"solving from {model.date(now, 4)} to {model.date(self.end, 4)}")
            whole = model.equations.integral or now + self.reach >= self.end
            stop = self.end if whole else now + self.reach
            own_edges, own_guess, own_options = edges, guess, options
            if previous and stop > edges[-1] * 1.001:
                if self.guide and self._on_guide(now, stop, start):
                    own_edges, own_guess, own_options = following(model, self.guide, now, stop, 16), self.guide, NEAR
                else:
                    own_edges, own_guess = self._repeated(previous, now, stop, start)
            if first and not parts:
                direct = first
            else:
                direct = self._solve_window(start, self.mesh(own_edges, now, stop), own_guess, own_options, tolerance)
                if first and self.challenge and direct.solved:
                    direct = self.challenge(self.window(start, stop), direct)
            if not direct.solved:
                return direct
            if now + 1.01 * _KEPT * self.reach >= self.end:
                return dataclasses.replace(direct, trajectory=self._joined([*parts, direct.trajectory.curves], direct))
            cut = max(
                1,
                int(
                    np.searchsorted(
                        direct.edges, min(now + _KEPT * self.reach, self.end - _LAST_WINDOW * self.reach), side="right"
                    )
                )
                - 1,
            )
            kept = Piecewise(direct.edges[: cut + 1], direct.trajectory.curves.coefficients[:cut])
            parts.append(kept)
            if rest := self._resting(direct.trajectory, cut):
                parts.append(rest)
            now, previous = float(parts[-1].edges[-1]), direct.trajectory
            if self.resimulated and not rest:
                plan = dataclasses.replace(direct.trajectory, curves=kept)
                start = integrate_states(model, plan, self.solver.clock, start)(np.array([now]))[0, :-1]
            else:
                start = parts[-1](np.array([now]))[0, : model.system.n]

    def _on_guide(self, now: float, stop: float, start: Array | None) -> bool:
        assert self.guide and start is not None
        gaps = np.abs(self.guide(np.array([now])).x - self.solver.model.system.to_states(start))
        return bool(stop <= 1.001 * self.guide.edges[-1] and (gaps < _ON_GUIDE * self.solver.model.scales.state).all())

    def _solve_window(
        self, start: Array | None, edges: Array, guess: Trajectory, options: SolveOptions, tolerance: float
    ) -> DirectSolution:
        window, model = self.window(start, float(edges[-1])), self.solver.model
        if self.resimulated:  # the replay makes up for errors, and late windows count for little
            tolerance = min(tolerance * math.exp(min(model.discount * edges[0] / 2, 50)), _ROUGHEST * ROUGH)
            options = dataclasses.replace(options, barrier=min(options.barrier, 1e-2), tolerance=1e-6)
        direct = solve_adaptively(
            window, edges, guess, options, tolerance, MOST_INTERVALS, rounds=4 if self.resimulated else 10
        )
        if not direct.solved:
            usual = np.clip(guess.controls(edges).mean(axis=0), *model.limits)
            edges = split(edges, np.full(len(edges) - 1, 2))
            direct = solve_adaptively(
                window,
                edges,
                rough_run(model, edges, usual, start)[0],
                COLD,
                tolerance,
                MOST_INTERVALS,
            )
        return direct

    def mesh(self, edges: Array, start: float, stop: float) -> Array:
        """The given edges where they reach, and graded ones toward a window's own end."""
        model, hair = self.solver.model, 1e-9 * (stop - start)
        own = graded(model, start, stop, 16)
        given = edges[(edges > start + hair) & (edges < stop - hair)]
        if len(given) < _FEWEST_GIVEN:
            return own
        if abs(edges[-1] - stop) > hair:
            middle = min(given[-1], start + _BEFORE_THE_END * (stop - start))
            spacing = np.quantile(np.diff(given), 0.7)
            even = np.linspace(middle, stop, int((stop - middle) / spacing) + 2)[1:-1]
            tail = own[(own > middle + hair) & (own < stop)]
            given = np.concatenate([given[given <= middle], even if len(even) > 2 * len(tail) else tail])
        return with_events(model, np.concatenate([[start], given, [stop]]))

    def _repeated(self, previous: Trajectory, now: float, stop: float, start: Array | None) -> tuple[Array, Trajectory]:
        """The last window again, moved on so that it joins up: as well as can be, in state and in season."""
        model, edges = self.solver.model, previous.edges
        early = np.linspace(edges[0], edges[0] + 0.4 * np.ptp(edges), 400)
        x = model.system.to_states(start if start is not None else model.start)
        then = previous(early)
        rates = hamiltonian.evaluate(model, then._replace(x=then.x * 0 + x))["rates"]
        wanted = hamiltonian.evaluate(model, then._replace(t=then.t * 0 + now, x=then.x * 0 + x))["rates"]
        apart = ((np.abs(then.x - x) + np.abs(rates - wanted) / model.scales.rate) / model.scales.state).max(axis=1)
        moved = edges + now - early[apart.argmin()]
        if stop > moved[-1] and calmest(model, previous)[1] < _CALM:
            moved = edges + stop - edges[-1]
        return moved[:: 1 + (len(moved) > _THINNED)], dataclasses.replace(
            previous, curves=Piecewise(moved, previous.curves.coefficients)
        )

    def _resting(self, trajectory: Trajectory, cut: int) -> Piecewise | None:
        """A steady state, held until the last window begins: the windows between would all be the same."""
        model, now = self.solver.model, trajectory.edges[cut : cut + 1]
        until, point = self.end - _KEPT * self.reach, trajectory(now)
        if (
            not model.system.autonomous
            or until - now[0] < _WORTH_SKIPPING * self.reach
            or restlessness(model, trajectory)[cut - 1] > _AT_REST
        ):
            return None
        growth = hamiltonian.evaluate(model, point)["working_rates"][0]
        dying = model.system.logs & (growth < -_DYING * model.scales.rate)
        edges = np.linspace(now[0], until, 9)
        coefficients = np.zeros((8, *trajectory.curves.coefficients.shape[1:]))
        coefficients[:, 0] = trajectory.curves(now)
        coefficients[:, 0, : len(growth)] += np.outer((edges[1:] + edges[:-1]) / 2 - now[0], growth * dying)
        coefficients[:, 1, : len(growth)] = np.outer(np.diff(edges) / 2, growth * dying)
        return Piecewise(edges, coefficients)

    def _joined(self, parts: list[Piecewise], last: DirectSolution) -> Trajectory:
        model, (nodes, weights) = self.solver.model, gauss(6)
        edges = np.concatenate([[0.0], *(part.edges[1:] for part in parts)])
        whole = Trajectory(model.system, Piecewise(edges, np.concatenate([part.coefficients for part in parts])), 0.0)
        points, count = whole.at(nodes), len(edges) - len(last.edges)
        payoff = hamiltonian.evaluate(model, points)["payoff"][:, 0] * np.exp(-model.discount * points.t[:, 0])
        before = np.diff(edges)[:count] @ (payoff.reshape(-1, len(nodes))[:count] @ weights)
        return dataclasses.replace(
            whole, objective=float(before) + math.exp(-model.discount * last.edges[0]) * last.objective
        )
