"""Long horizons, window by window.

Past about nine discounting times a direct solve loses the payoff in its tolerance. By Bellman's principle the rest of
an optimal path is optimal from where it stands, so each window starts afresh in current value, and its last part,
which feels the window's end, is thrown away.
"""

import dataclasses
import math

import numpy as np

from harvestocp.collocation.direct import Direct, DirectSolver, Effort, Window
from harvestocp.collocation.mesh import aligned, graded
from harvestocp.collocation.refine import COLD, ROUGH, resolve
from harvestocp.collocation.turnpike import calmest, restlessness
from harvestocp.model.numbers import Array
from harvestocp.pontryagin import hamiltonian, replay, trial
from harvestocp.pontryagin.piecewise import Piecewise, gauss, split
from harvestocp.pontryagin.trajectory import Trajectory

_KEPT = 0.55


@dataclasses.dataclass(frozen=True, eq=False)
class March:
    """Windows of length `reach` up to `end`. With `replayed`, each starts where the controls so far really lead."""

    solver: DirectSolver
    reach: float
    end: float
    replayed: bool = False

    @property
    def single(self) -> bool:
        return self.reach >= self.end or self.solver.instance.system.equations.free_horizon

    def window(self, start: Array | None, stop: float) -> DirectSolver:
        last = stop >= self.end or self.single
        reaches_end = last and self.solver.window.reaches_end
        return self.solver.but(window=Window(start, reaches_end, fades=self.replayed and not reaches_end))

    def solve(
        self, edges: Array, guess: Trajectory, effort: Effort, tolerance: float = ROUGH, first: Direct | None = None
    ) -> Direct:
        """`edges` may cover only the beginning. `first` is the first window's solution, if that is known."""
        if self.single:
            return first or resolve(self.solver, edges, guess, effort, tolerance, most=max(6000, 2 * len(edges)))
        instance, parts = self.solver.instance, list[Piecewise]()
        now, start, previous = 0.0, None, None
        while True:
            self.solver.clock.check(f"solving from t = {now:.4g} of {self.end:.4g}")
            whole = instance.system.equations.integral or now + self.reach >= self.end
            stop = self.end if whole else now + self.reach
            own_edges, own_guess = edges, guess
            if previous and stop > edges[-1] * 1.001:
                own_edges, own_guess = self._repeated(previous, now, stop, start)
            if first and not parts:
                direct = first
            else:
                direct = self._solve_window(start, self.mesh(own_edges, now, stop), own_guess, effort, tolerance)
            if not direct.solved:
                return direct
            if now + 1.01 * _KEPT * self.reach >= self.end:
                return dataclasses.replace(direct, trajectory=self._joined([*parts, direct.trajectory.curves], direct))
            cut = max(
                1,
                int(
                    np.searchsorted(
                        direct.edges, min(now + _KEPT * self.reach, self.end - 0.4 * self.reach), side="right"
                    )
                )
                - 1,
            )
            kept = Piecewise(direct.edges[: cut + 1], direct.trajectory.curves.coefficients[:cut])
            parts.append(kept)
            if rest := self._resting(direct.trajectory, cut):
                parts.append(rest)
            now, previous = float(parts[-1].edges[-1]), direct.trajectory
            if self.replayed and not rest:
                plan = dataclasses.replace(direct.trajectory, curves=kept)
                start = replay.forward(instance, plan, self.solver.clock, start)(np.array([now]))[0, :-1]
            else:
                start = parts[-1](np.array([now]))[0, : instance.system.n]

    def _solve_window(
        self, start: Array | None, edges: Array, guess: Trajectory, effort: Effort, tolerance: float
    ) -> Direct:
        window, instance = self.window(start, float(edges[-1])), self.solver.instance
        if self.replayed:  # the replay makes up for errors, and late windows count for little
            tolerance = min(tolerance * math.exp(min(instance.discount * edges[0] / 2, 50)), 5 * ROUGH)
            effort = dataclasses.replace(effort, barrier=min(effort.barrier, 1e-2), tolerance=1e-6)
        direct = resolve(window, edges, guess, effort, tolerance, 6000, rounds=4 if self.replayed else 10)
        if not direct.solved:
            usual = np.clip(guess.controls(edges).mean(axis=0), *instance.limits)
            edges = split(edges, np.full(len(edges) - 1, 2))
            direct = resolve(
                window,
                edges,
                trial.run(instance.system, instance.numbers, edges, usual, start).trajectory,
                COLD,
                tolerance,
                6000,
            )
        return direct

    def mesh(self, edges: Array, start: float, stop: float) -> Array:
        """The given edges where they reach, and graded ones toward a window's own end."""
        instance, hair = self.solver.instance, 1e-9 * (stop - start)
        own = graded(instance, start, stop, 16)
        given = edges[(edges > start + hair) & (edges < stop - hair)]
        if len(given) < 8:
            return own
        if abs(edges[-1] - stop) > hair:
            middle = min(given[-1], start + 0.8 * (stop - start))
            spacing = np.quantile(np.diff(given), 0.7)
            even = np.linspace(middle, stop, int((stop - middle) / spacing) + 2)[1:-1]
            tail = own[(own > middle + hair) & (own < stop)]
            given = np.concatenate([given[given <= middle], even if len(even) > 2 * len(tail) else tail])
        return aligned(instance, np.concatenate([[start], given, [stop]]))

    def _repeated(self, previous: Trajectory, now: float, stop: float, start: Array | None) -> tuple[Array, Trajectory]:
        """The last window again, moved on so that it joins up: as well as can be, in state and in season."""
        instance, edges = self.solver.instance, previous.edges
        early = np.linspace(edges[0], edges[0] + 0.4 * np.ptp(edges), 400)
        x = instance.system.to_states(start if start is not None else instance.start)
        then = previous(early)
        rates = hamiltonian.evaluate(instance, then._replace(x=then.x * 0 + x))["rates"]
        wanted = hamiltonian.evaluate(instance, then._replace(t=then.t * 0 + now, x=then.x * 0 + x))["rates"]
        apart = ((np.abs(then.x - x) + np.abs(rates - wanted) / instance.sizes.rate) / instance.sizes.state).max(axis=1)
        moved = edges + now - early[apart.argmin()]
        if stop > moved[-1] and calmest(instance, previous)[1] < 1e-2:
            moved = edges + stop - edges[-1]
        return moved[:: 1 + (len(moved) > 300)], dataclasses.replace(
            previous, curves=Piecewise(moved, previous.curves.coefficients)
        )

    def _resting(self, trajectory: Trajectory, cut: int) -> Piecewise | None:
        """A steady state, held until the last window begins: the windows between would all be the same."""
        instance, now = self.solver.instance, trajectory.edges[cut : cut + 1]
        until, point = self.end - _KEPT * self.reach, trajectory(now)
        if (
            not instance.system.autonomous
            or until - now[0] < 0.1 * self.reach
            or restlessness(instance, trajectory)[cut - 1] > 1e-4
        ):
            return None
        growth = hamiltonian.evaluate(instance, point)["working_rates"][0]
        dying = instance.system.logs & (growth < -1e-3 * instance.sizes.rate)
        edges = np.linspace(now[0], until, 9)
        coefficients = np.zeros((8, *trajectory.curves.coefficients.shape[1:]))
        coefficients[:, 0] = trajectory.curves(now)
        coefficients[:, 0, : len(growth)] += np.outer((edges[1:] + edges[:-1]) / 2 - now[0], growth * dying)
        coefficients[:, 1, : len(growth)] = np.outer(np.diff(edges) / 2, growth * dying)
        return Piecewise(edges, coefficients)

    def _joined(self, parts: list[Piecewise], last: Direct) -> Trajectory:
        instance, (nodes, weights) = self.solver.instance, gauss(6)
        edges = np.concatenate([[0.0], *(part.edges[1:] for part in parts)])
        whole = Trajectory(
            instance.system, Piecewise(edges, np.concatenate([part.coefficients for part in parts])), 0.0
        )
        points, count = whole.at(nodes), len(edges) - len(last.edges)
        payoff = hamiltonian.evaluate(instance, points)["payoff"][:, 0] * np.exp(-instance.discount * points.t[:, 0])
        before = np.diff(edges)[:count] @ (payoff.reshape(-1, len(nodes))[:count] @ weights)
        return dataclasses.replace(
            whole, objective=float(before) + math.exp(-instance.discount * last.edges[0]) * last.objective
        )
