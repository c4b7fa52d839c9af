"""The states without noise, under a policy that looks at them."""

import itertools
import warnings
from typing import Any

import numpy as np

from harvestocp.errors import SolveError
from harvestocp.numerics.arrays import Array, least_squares
from harvestocp.numerics.clock import Clock, OutOfTime
from harvestocp.numerics.forks import importing
from harvestocp.numerics.integrators.ode import BlowUp
from harvestocp.numerics.piecewise import SAME_MOMENT, Piecewise, times_in
from harvestocp.numerics.polynomials import gauss
from harvestocp.pontryagin.events import with_events
from harvestocp.settings import TIME_LIMIT
from harvestocp.simulation.depletion import StatePath
from harvestocp.simulation.dynamics import Dynamics
from harvestocp.simulation.policies import Policy

NODES = gauss(6)[0]
_TOLERANCE, _OF_A_RULE = 1e-10, 1e-3  # the integrator's: at best; and as a share of a rule's own error
_NUDGE = 1e-9  # of a state's size, for the Jacobian: far less than the ramp over which a control jumps
_LAST_MOMENT = 1e-8  # of the horizon: a stock that would be gone within this is empty
_ASTRAY = 100  # tolerances: a step that a fresh Jacobian would correct by more is taken again
_LAST_OF_A_STEP = 1e-6  # the share over which the slope at its end is read
_FEWEST_STEPS = 64


def follow_feedback(policy: Policy) -> StatePath:
    try:
        return _Loop(policy).path()
    except OutOfTime:
        raise SolveError(
            f"the simulation did not finish in {TIME_LIMIT:g} s. Try a shorter horizon, or a smoother rule."
        ) from None


def _inside(t: float, begin: float, end: float) -> float:
    hair = SAME_MOMENT * (end - begin)
    return min(max(t, begin + hair), end - hair)


class _Loop:
    """The unknowns are the working states, the integrals that constraints name, and the discounted payoff."""

    def __init__(self, policy: Policy) -> None:
        model, rules = policy.model, policy.rules
        self.policy, self.model, self.end, self.clock = (
            policy,
            model,
            float(policy.schedule.edges[-1]),
            Clock(TIME_LIMIT),
        )
        self.mixes = not model.system.linear.all()
        self.dynamics = Dynamics(policy, exact=True)
        self.n = len(model.equations.states)
        self.tolerance = max([_TOLERANCE, *(_OF_A_RULE * min(own.error, _OF_A_RULE) for own in rules)])
        self.sizes = np.where(self.dynamics.logs | (model.numbers.initial == 0), 1.0, np.abs(model.numbers.initial))

    def _slopes(self, t: float, y: Array) -> tuple[Array, Array]:
        """Of the unknowns, which are in columns; and the controls."""
        self.clock.check()
        dynamics, scheduled, count = self.dynamics, self.policy.schedule(np.array([t]))[0], len(y)
        y, weights, shares = y[: self.n], np.ones((1, y.shape[1])), list[Array]()
        u = dynamics.controls(t, dynamics.to_states(y), scheduled, lambda own: shares.append(own) or own)  # type: ignore[func-returns-value]
        if self.mixes and shares:
            # On a jump the policy takes each side's controls for a share of the time (Filippov), not those between.
            cuts = np.sort(np.broadcast_arrays(0 * weights[0], *shares, weights[0]), axis=0)
            weights, y, levels = np.diff(cuts, axis=0), np.tile(y, len(shares) + 1), (cuts[1:] + cuts[:-1]).ravel() / 2
            u = dynamics.controls(t, dynamics.to_states(y), scheduled, lambda own: 1.0 * (own > levels))
        flows = dynamics.under(t, y, u, _LAST_MOMENT * self.end)
        earned = self.model.equations.sense * flows.payoff * np.exp(-self.model.discount * t)
        rows = np.reshape(
            np.broadcast_arrays(*flows.rates, *flows.integrands, earned, *flows.u, flows.short), (-1, *weights.shape)
        )
        rows = (np.where(weights > 0, rows, 0.0) * weights).sum(axis=1)
        return rows[:count], rows[count:]

    def path(self) -> StatePath:
        model, dynamics = self.model, self.dynamics
        y = np.append(dynamics.start, np.zeros(1 + len(model.equations.integral)))
        stops = with_events(model, np.union1d([0.0, self.end], self.policy.dates), keep=True)
        edges, values, controls = [0.0], [], []
        for begin, end in itertools.pairwise(stops):
            solver = self._solver(begin, end, y)
            while solver.status == "running":
                with warnings.catch_warnings(action="ignore"):  # its failure is raised below
                    solver.step()
                if solver.status == "failed" or not np.isfinite(solver.y).all():
                    raise BlowUp(model.equations.start + solver.t)
                if solver.njev and self._has_strayed(solver, begin, end):
                    solver = self._solver(edges[-1], end, y)
                elif solver.t > edges[-1]:
                    times = times_in(np.array([edges[-1], solver.t]), NODES)[0]
                    values.append(found := solver.dense_output()(times).T)
                    controls.append([self._slopes(t, own[:, None])[1][:, 0] for t, own in zip(times, found)])
                    edges.append(solver.t)
                    y = solver.y.copy()
        return self._as_path(np.array(edges), np.array(values), np.array(controls))

    def _linearized(self, t: float, y: Array, begin: float, end: float) -> tuple[Array, Array]:
        """The slopes and their Jacobian, on this side of the dates."""
        nudges = np.eye(len(y), self.n + 1, 1) * np.append(0.0, _NUDGE * self.sizes)
        found = self._slopes(_inside(t, begin, end), y[:, None] + nudges)[0]
        jacobian = (found[:, 1:] - found[:, :1]) / (_NUDGE * self.sizes)
        return found[:, 0], np.pad(jacobian, ((0, 0), (0, len(y) - self.n)))

    def _has_strayed(self, solver: Any, begin: float, end: float) -> bool:
        """LSODA keeps a Jacobian for many steps. One from the ramp of a jump makes any step beside it seem right."""
        if not (width := solver.step_size):
            return False
        slopes, jacobian = self._linearized(solver.t, solver.y, begin, end)
        moved = (solver.y - solver.dense_output()(solver.t - _LAST_OF_A_STEP * width)) / _LAST_OF_A_STEP
        missed = np.nan_to_num(width * slopes - moved)[: self.n]
        error = least_squares(np.eye(self.n) - width * np.nan_to_num(jacobian[: self.n, : self.n]), missed)
        return bool((np.abs(error) > _ASTRAY * self.tolerance * (self.sizes + np.abs(solver.y[: self.n]))).any())

    def _solver(self, begin: float, end: float, y: Array) -> Any:
        with importing():
            from scipy.integrate import LSODA

        def slopes(t: float, y: Array) -> Array:
            return self._slopes(_inside(t, begin, end), y)[0]

        def jacobian(t: float, y: Array) -> Array:
            return self._linearized(t, y, begin, end)[1]

        shifted = y[:, None] + np.eye(len(y), self.n + 1, 1) * np.append(0.0, self.sizes / 2)
        totals = (
            np.nan_to_num(np.abs(slopes(begin, shifted)[self.n :]), posinf=0.0).max(axis=1) * self.end / _FEWEST_STEPS
        )
        sizes = np.append(self.sizes, np.where(totals + np.abs(y[self.n :]) > 0, totals + np.abs(y[self.n :]), 1.0))
        options = {"rtol": self.tolerance, "atol": self.tolerance * sizes, "max_step": self.end / _FEWEST_STEPS}
        return LSODA(lambda t, y: slopes(t, y[:, None])[:, 0], begin, y, end, jac=jacobian, **options)

    def _as_path(self, edges: Array, values: Array, controls: Array) -> StatePath:
        model, system, n = self.model, self.model.system, self.n
        own = values[:, :, :n].reshape(-1, n).T
        x = self.dynamics.to_states(own)
        working = np.where(
            system.logs[:n, None], np.where(self.dynamics.logs[:, None], own, np.log(np.maximum(x, 1e-300))), x
        )
        values[:, :, :n] = working.T.reshape(len(values), -1, n)
        path, notes, times = Piecewise.through(edges, NODES, values), [], times_in(edges, NODES).ravel()
        if (short := controls[:, :, -1].ravel() > 0).any():
            empty = np.where(self.dynamics.space.stock, x[:, short.argmax()] / self.sizes, np.inf).argmin()
            notes.append(
                f"{system.states[empty]} runs out at {model.date(times[short.argmax()], 6)}. No more is taken than is "
                "there."
            )
        if (outside := self.policy.outside(x)).any():
            notes.append(
                f"At {model.date(times[outside.argmax()], 4)} the states leave the range of the rule, which then "
                "extrapolates."
            )
        floors = np.append(np.where(self.dynamics.space.stock, 0.0, -np.inf), np.full(system.n - n, -np.inf))
        carried_out = Piecewise.through(edges, NODES, controls[:, :, :-1])
        planned = carried_out
        if short.any():
            u = [
                self.dynamics.controls(t, own[:, None], scheduled)
                for t, own, scheduled in zip(times, x.T, self.policy.schedule(times))
            ]
            samples = np.reshape([np.hstack(own) for own in u], (len(values), len(NODES), -1))
            planned = Piecewise.through(edges, NODES, samples)
        working_path, earned = path.columns(slice(system.n)), path.columns(slice(system.n, None))
        return StatePath(working_path, carried_out, floors, earned, notes, planned)
