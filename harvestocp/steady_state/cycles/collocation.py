"""The collocation equations of a periodic orbit, and their solution by condensation."""

from typing import NamedTuple

import numpy as np

from harvestocp.numerics.arrays import Array
from harvestocp.numerics.elimination.jacobians import sparse_jacobian
from harvestocp.numerics.newton import Jacobian, NonlinearEquations, Solve
from harvestocp.steady_state.cycles.budget import Budget
from harvestocp.steady_state.cycles.field import CycleField
from harvestocp.steady_state.cycles.orbit import DEGREE, DIFFERENCES, Orbit


class Linearization(NamedTuple):
    """The rates and their Jacobian at each node, and the map from a change at each interval's start to its end."""

    rates: Array
    jacobians: Array
    transitions: Array


def variational_blocks(jacobians: Array, durations: Array) -> tuple[Array, Array]:
    """For v' = J v: each interval's equations in v at its nodes, and what v at its start adds to them."""
    count, _, size, _ = jacobians.shape
    both = (DIFFERENCES[1:, None, :, None] * np.eye(size)[:, None, :]).reshape(DEGREE * size, -1)
    blocks = np.tile(both[:, size:], (count, 1, 1))
    by_node = blocks.reshape(count, DEGREE, size, DEGREE, size)
    for node in range(DEGREE):
        by_node[:, node, :, node] -= durations[:, None, None] * jacobians[:, node]
    return blocks, both[:, :size]


class PeriodicOrbit(NonlinearEquations):
    """Near a `guess`, with its phase, and with no movement from it along the row `across`.

    `linearization` is that of the last Jacobian that was factored.
    """

    def __init__(self, field: CycleField, budget: Budget, guess: Orbit, scales: Array, across: Array) -> None:
        self.field, self.budget, self.guess, self.scales = field, budget, guess, scales
        velocity = DIFFERENCES[1:] @ guess.knots / guess.widths[:, None, None]
        self.border = np.array([np.append(guess.weights * velocity, [0.0, 0.0]) / scales**2, across])

    def residual(self, unknowns: Array) -> Array:
        orbit = Orbit(self.guess.edges, unknowns)
        rates = self.field.values(orbit.z.reshape(-1, self.field.size), orbit.value)["rates"].reshape(orbit.z.shape)
        # Differences from the start keep the rounding to the size of the swing, not that of the state.
        moves = DIFFERENCES[1:, 1:] @ (orbit.z - orbit.knots[:, :1])
        defects = moves - orbit.period * orbit.widths[:, None, None] * rates
        return np.append(defects, self.border @ (unknowns - self.guess.unknowns))

    def jacobian(self, unknowns: Array) -> Jacobian:
        return Jacobian(lambda: self._factor(Orbit(self.guess.edges, unknowns)), self.scales)

    def _factor(self, orbit: Orbit) -> Solve | None:
        count, _, size = shape = orbit.z.shape
        self.budget.spend(count, size)
        found, durations = self.field.slopes(orbit.z.reshape(-1, size), orbit.value), orbit.period * orbit.widths
        jacobians = found["jacobian"].reshape(*shape, size)
        blocks, from_start = variational_blocks(jacobians, durations)
        try:
            inverses = np.linalg.inv(blocks)
        except np.linalg.LinAlgError:
            return None
        pushes = np.stack([found["rates"], found["by_parameter"]], axis=2).reshape(count, -1, 2)
        # How the nodes of an interval move with its start, the period and the parameter.
        responses = np.concatenate([-inverses @ from_start, durations[:, None, None] * inverses @ pushes], axis=2)
        self.linearization = Linearization(found["rates"].reshape(shape), jacobians, responses[:, -size:, :size])
        border = self.border[:, :-2].reshape(2, count, -1)
        outer, columns = self._condensed(responses, border)
        if outer is None:
            return None

        def solve(residual: Array) -> Array:
            inner = (inverses @ residual[:-2].reshape(count, -1, 1))[:, :, 0]
            starts = outer(np.append(inner[:, -size:], residual[-2:] - (border * inner).sum(axis=(1, 2))))
            step = np.append(inner + (responses @ starts[columns, None])[:, :, 0], starts[-2:])
            return np.asarray(step / self.scales)

        return solve

    def _condensed(self, responses: Array, border: Array) -> tuple[Solve | None, Array]:
        """The system in the starts of the intervals, period and parameter; and which of those each interval feels."""
        count, size = len(responses), self.field.size
        total = count * size
        own = np.arange(total).reshape(count, size)
        columns = np.hstack([own, np.broadcast_to([total, total + 1], (count, 2))])
        felt = np.einsum("rjk,jkc->rjc", border, responses)
        last = np.hstack([felt[:, :, :size].reshape(2, -1), felt[:, :, size:].sum(axis=1) + self.border[:, -2:]])
        entries = np.concatenate([-responses[:, -size:], np.ones(total), last], axis=None)
        rows = np.concatenate([own.repeat(size + 2), own, np.repeat([total, total + 1], total + 2)], axis=None)
        following, every = (own + size) % total, np.arange(total + 2)
        places = np.concatenate([columns.repeat(size, axis=0), following, every, every], axis=None)
        scales = self.scales[-total - 2 :]
        solve = sparse_jacobian((entries, rows, places), scales).factor()
        return (None if solve is None else lambda right: solve(right) * scales), columns
