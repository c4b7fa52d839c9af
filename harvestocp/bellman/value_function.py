"""The Bellman equation, solved backward in time by semi-Lagrangian steps, and the policy that is greedy for it.

On a coarse grid the value may be off by tens of percent, and is no bound. Its policy, followed on the true dynamics,
loses far less.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from harvestocp.bellman.grid import Grid
from harvestocp.numerics.arrays import Array
from harvestocp.numerics.clock import Clock
from harvestocp.pontryagin.periods import period
from harvestocp.pontryagin.scaled_model import ScaledModel
from harvestocp.simulation.batch import Stepper, cost_of_leaving, ending

_FORBIDDEN = 1e6  # values lost by a step out of the model's domain; finite, so that it can be interpolated
_SAME_STEP = 7  # digits to which two steps must agree, in length and season, to share their transitions
_KEPT_ENTRIES = 2e7  # of the transitions that are kept for later steps: about 250 MB


@dataclass(frozen=True, eq=False)
class ValueFunction:
    """`values` is by time and node, in current value. Each row of `choices` has a value for every control."""

    model: ScaledModel
    grid: Grid
    times: Array
    choices: Array
    values: Array


def kinds_of_step(model: ScaledModel, times: Array) -> Array:
    """A number for each step, which is the same for steps that see the same model: all, if it has no time in it."""
    length = period(model, float(times[-1])) or math.inf
    phases = 0 * times[:-1] if model.system.autonomous else (times[:-1] + np.diff(times) / 2) % length
    keys = np.round(np.column_stack([phases, np.diff(times)]) / np.median(np.diff(times)), _SAME_STEP)
    return np.unique(keys, axis=0, return_inverse=True)[1].ravel()


def solve_bellman(
    model: ScaledModel, grid: Grid, times: Array, choices: Array, reaches_end: bool, clock: Clock
) -> ValueFunction:
    """Without `reaches_end` nothing counts after the last time, which suits a horizon that is discounted away."""
    z, steps = model.system.to_working(grid.nodes), _Steps(model, grid, choices.repeat(grid.size, axis=0), 1)
    steps.stepper.z[:] = np.tile(z, (len(choices), 1))
    kinds, kept = kinds_of_step(model, times), dict[int, tuple[Array, scipy.sparse.csr_array]]()
    repeated, worst = np.bincount(kinds) > 1, -_FORBIDDEN * model.scales.value

    def stopping(time: float) -> Array:
        worth, penalty = ending(model, np.full(grid.size, time), z)
        return np.asarray(np.nan_to_num(worth - penalty, nan=worst, posinf=worst, neginf=worst))

    def transition(k: int) -> tuple[Array, scipy.sparse.csr_array]:
        clock.check()
        gains, corners, weights = steps(times[k], times[k + 1])
        rows = np.arange(0, corners.size + 1, len(corners))
        return gains, scipy.sparse.csr_array((weights.T.ravel(), corners.T.ravel(), rows), (len(gains), grid.size))

    values = np.zeros((len(times), grid.size))
    with np.errstate(all="ignore"):
        values[-1] = stopping(times[-1]) if reaches_end else 0.0
        for k in range(len(times) - 2, -1, -1):
            gains, moves = found = kept.get(kinds[k]) or transition(k)
            if repeated[kinds[k]] and len(kept) * moves.nnz < _KEPT_ENTRIES:
                kept[kinds[k]] = found
            values[k] = (gains + moves @ values[k + 1]).reshape(len(choices), -1).max(axis=0)
            if model.equations.free_horizon and times[k] >= model.numbers.shortest:
                values[k] = np.maximum(values[k], stopping(times[k]))
    return ValueFunction(model, grid, times, choices, values)


class GreedyPolicy:
    """For `count` runs at once: the choice that earns most in one true step, with the value of where that leads."""

    def __init__(self, function: ValueFunction, count: int) -> None:
        choices, self.function = function.choices, function
        self.steps = _Steps(function.model, function.grid, np.tile(choices, (count, 1)), len(function.times))

    def __call__(self, step: int, z: Array) -> Array:
        return np.asarray(self.function.choices[self._best(step, z)])

    def landing(self, step: int, z: Array) -> Array:
        """Where its choices lead."""
        best = self._best(step, z)
        return np.asarray(self.steps.stepper.after[np.arange(len(z)) * len(self.function.choices) + best])

    def _best(self, step: int, z: Array) -> Array:
        own = self.function
        self.steps.stepper.z[:] = z.repeat(len(own.choices), axis=0)
        gains, corners, weights = self.steps(own.times[step], own.times[step + 1])
        totals = gains + (weights * own.values[step + 1][corners]).sum(axis=0)
        return np.asarray(totals.reshape(len(z), -1).argmax(axis=1))


def has_one_attractor(function: ValueFunction) -> bool:
    """For a single state: whether the greedy policy raises it from every node below some level, and from none above."""
    z = function.model.system.to_working(function.grid.nodes)
    rising = (GreedyPolicy(function, len(z)).landing(0, z) > z)[:, 0]
    return bool(rising[0] and np.count_nonzero(np.diff(rising)) == 1)


class _Steps:
    """Under each row of controls, from the points that are put into the `stepper`."""

    def __init__(self, model: ScaledModel, grid: Grid, u: Array, calls: int) -> None:
        self.model, self.grid, self.stepper = model, grid, Stepper(model, len(u), calls)
        self.stepper.u[:], self.cost, self.ones = u, cost_of_leaving(model), np.ones(model.system.n + 2)

    def __call__(self, begin: float, end: float) -> tuple[Array, Array, Array]:
        """What each step gains; and the nodes where it lands, with discounted weights."""
        model, stepper, (lowest, highest) = self.model, self.stepper, self.grid.ends
        stepper(begin, end - begin)
        x = model.system.to_states(stepper.after)
        # Beyond the grid the value is flat, so that a stock at its edge could be fished for ever at no loss.
        gains = stepper.payoff - stepper.penalty - np.maximum(np.maximum(lowest - x, x - highest), 0.0) @ self.cost
        gains[~np.isfinite(gains + stepper.results @ self.ones)] = -_FORBIDDEN * model.scales.value
        return gains, *self.grid.interpolation(x, math.exp(-model.discount * (end - begin)))
