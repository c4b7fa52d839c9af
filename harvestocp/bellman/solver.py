"""One problem's Bellman equation, on any grid."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from harvestocp.bellman.calendar import Calendar
from harvestocp.bellman.domain import Domain
from harvestocp.bellman.markov_chain import Chain
from harvestocp.bellman.policy_iteration import Howard, Level, Stop
from harvestocp.numerics.arrays import TINY, Array
from harvestocp.numerics.clock import Clock

_SOLVED, _SOLVED_AT_REST = 0.03, 0.003  # of the tolerance, that the iterations may leave; at rest a pass is cheap
_MARGINAL = 0.03  # what a change in a margin counts for, once the policy there is roughly known
_EMPTY = 1e-50  # a payoff that is less is that of an empty stock
_ROWS = 50  # times at which the value's size is looked at
_SMALL = 0.25  # of the value's mean size: one that is larger is measured against itself
_TINY_START = 0.005  # of what is at stake at the start: so is the value there, down to this
_NOTHING = 1e-6  # of the payoff of one time scale: the least size of any value


@dataclass(frozen=True, eq=False)
class Solver:
    """`least` is the size below which a value counts as small, and is not the measure of its own error."""

    calendar: Calendar
    domain: Domain
    tolerance: float
    clock: Clock
    least: float

    def solve(self, axes: Sequence[Array], times: Array | None, guess: Level | None, corrected: bool = False) -> Level:
        chain = Chain(self.domain.diffusion, axes)
        lower, upper = chain.maximizer.lower[:, None], chain.maximizer.upper[:, None]
        values, u, loss = np.zeros(chain.size), np.zeros((len(lower), chain.size)), np.zeros(chain.size)
        if guess:
            values, u, loss = (guess.on(axes, own[-1]) for own in (guess.values, guess.controls, guess.loss))
        heed = np.where(self.domain.weights(axes) > 0, 1.0, _MARGINAL if corrected else 1.0)
        stop = Stop(self.least, heed, self.tolerance * (_SOLVED_AT_REST if times is None else _SOLVED))
        howard = Howard(chain, self.calendar, stop, self.clock, guess if corrected else None)
        return howard.solve(times, values, np.clip(u, lower, upper), loss)

    def sized_by(self, level: Level) -> "Solver":
        """With the `least` that this solution shows. One from a rougher solution could make any error look small."""
        chain, diffusion, inside = level.chain, self.domain.diffusion, self.domain.weights(level.chain.axes)
        rows = self.calendar.rows(level.times)
        loss = level.loss[rows][:: 1 + len(level.loss) // _ROWS]
        sizes = np.abs(level.values[rows][:: 1 + len(level.loss) // _ROWS] + loss)
        weights = inside * (loss <= sizes)
        mean = ((weights * sizes).sum(axis=1) / (weights.sum(axis=1) + TINY)).max()
        # In a wide domain the mean may dwarf all that happens near the start.
        near, far = payoff_size(chain, np.array([chain.start])), payoff_size(chain, inside > 0)
        stake = min(mean, near / max(diffusion.discount, 1 / diffusion.model.numbers.longest))
        least = np.clip(sizes[0, chain.start], _TINY_START * stake, _SMALL * mean)
        return dataclasses.replace(
            self, least=float(max(least, _NOTHING * min(near, far) / diffusion.model.scales.rate))
        )

    def sizes(self, values: Array) -> Array:
        return np.maximum(np.abs(values), self.least)

    def widening(self, level: Level, sides: Array | bool = True) -> Array:
        """The most by which the value at each node changes, relatively, if the margins are doubled."""
        axes = level.chain.axes
        if sum(map(len, wider := self.domain.widened(axes, sides))) == sum(map(len, axes)):
            return np.zeros(level.chain.size)
        other = self.solve(wider, level.times, level)
        changes = np.abs(other.on(axes, other.values) - level.values) / self.sizes(level.values)
        return np.asarray(changes[self.calendar.rows(level.times)].max(axis=0))


def payoff_size(chain: Chain, nodes: Array) -> float:
    """At some nodes, under middling controls."""
    terms = chain.diffusion.terms(0.0, chain.x[:, nodes], chain.maximizer.usual)
    payoffs = np.abs(np.ravel(terms.gain + terms.loss))
    sizes = payoffs[np.isfinite(payoffs) & (payoffs > _EMPTY)]
    return float(np.median(sizes)) if sizes.size else chain.diffusion.model.scales.flow
