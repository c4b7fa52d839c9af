"""The states that a rule covers, and the wider grid on which it is worked out."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from harvestocp.bellman.diffusion import Diffusion
from harvestocp.numerics.arrays import Array
from harvestocp.numerics.clock import Clock
from harvestocp.pontryagin.trajectory import Trajectory
from harvestocp.results.coordinates import from_grid
from harvestocp.simulation.batch import run_all

_OTHER_STARTS = np.array([[5.0], [25.0]])  # times the start, to show the basins above it
_RUN, _STEPS = 60, 120  # the length of a trial in the model's time scales, and its steps
_SETTLED = 0.05  # of its size, and of how far it came: a state that moves less in a trial's last third has settled
_ABOVE = {1: 2.0, 2: 1.5, 3: 1.3}  # times the highest stock that was seen; by the number of states
_BELOW = {1: 100.0, 2: 5.0, 3: 3.0}  # likewise, by which the lowest is divided
_RARE = {1: 1e-2, 2: 3e-2, 3: 1e-1}  # of the highest: a stock that falls further is not followed, unless it starts so
_NARROWEST = 0.5  # of its size: the least range of a state that is no stock
_LOG_MARGIN = 6.0  # at first, below a logarithm
_STOCK_MARGIN, _MARGIN = 6.0, 1.5  # likewise in widths of the domain: above a stock, and beside any other state
_GROWTH = {1: 1.15, 2: 1.5, 3: 1.5}  # of the cells in a margin
_WIDEST_LOG_CELL = {1: 0.3, 2: 1.5, 3: 2.0}  # a wider one overrates how fast a payoff such as -1/x grows
_FAR_DOWN = 20.0  # in a logarithm: from there on that width grows too
_FURTHEST = 1e30  # widths of the domain: its fourth power is still a double
_DEEPEST = 230.0  # logarithm: its cube is still a double
_OUTGROWN, _OVERSIZED = 0.15, 2.0  # of a domain's width, by which another may go beyond it; and times the other's
_ROUNDING = 1e-12  # of a size
_SLIVER = 0.01  # of a cell: a last node so near to a limit, as by rounding, is moved onto it
_FINE = 400  # points on which the density of the nodes is summed


@dataclass(frozen=True, eq=False)
class Domain:
    """A box about all that was `seen`, which has rows of states. All is in the model's units."""

    diffusion: Diffusion
    seen: Array
    guessed: Array  # the size of each state, for one that is seen nowhere but at zero

    @classmethod
    def first(cls, diffusion: Diffusion, guess: Trajectory, clock: Clock) -> "Domain":
        """The start, and where the states settle under a sensible constant policy, or under none."""
        model, system = diffusion.model, diffusion.model.system
        controls = np.array([guess.controls(np.zeros(1))[0], np.clip(0.0, *model.limits)])
        # How far a state gets in one time scale. Its scale is how far it got in all, and it may have run away.
        terms, rate = (
            diffusion.terms(0.0, diffusion.points(diffusion.to_working(model.start)[None]), controls[0]),
            model.scales.rate,
        )
        moves = np.ravel(
            [
                np.abs(f) / rate + np.sqrt((0.0 if v is None else v) / rate) + np.zeros(1)
                for f, v in zip(terms.drift, terms.variance)
            ]
        )
        guessed = np.where(
            moves > _ROUNDING * np.minimum(model.scales.state, 1.0),
            np.minimum(moves, model.scales.state),
            model.scales.state,
        )
        starts = np.where(model.start == 0, guessed, model.start) * _OTHER_STARTS
        starts = np.clip(np.vstack([model.start, starts]), diffusion.floor, diffusion.ceiling).repeat(2, axis=0)
        times, u = (
            np.linspace(0, _RUN / model.scales.rate, _STEPS + 1),
            np.tile(controls, (_STEPS, len(starts) // 2, 1)),
        )
        x = system.to_states(run_all(model, times, system.to_working(starts), u, False, clock).z)
        _, earlier, last = (own.mean(axis=0) for own in np.array_split(x, 3))
        settled = np.abs(last - earlier) < _SETTLED * np.minimum(np.abs(last), np.abs(last - starts))
        return cls(diffusion, model.start[None], guessed).with_states(np.where(settled, last, model.start))

    def with_states(self, x: Array) -> "Domain":
        own = self.diffusion
        return Domain(own, np.vstack([self.seen, np.clip(x, own.floor, own.ceiling)]), self.guessed)

    @functools.cached_property
    def ends(self) -> Array:
        """The lowest and the highest of each state."""
        own, low, high, n = self.diffusion, self.seen.min(axis=0), self.seen.max(axis=0), self.diffusion.n
        size = np.maximum(-low, high)
        width = np.maximum(high - low, _NARROWEST * np.where(size > _ROUNDING * self.guessed, size, self.guessed))
        room = (_ABOVE[n] - 1) * np.where(own.space.stock, np.maximum(high, width), width)
        rare = np.minimum(np.maximum(low, _RARE[n] * high), own.model.start) / _BELOW[n]
        low = np.where(own.logs, rare, np.where(own.space.stock, 0.0, low - room))
        return np.array([np.maximum(low, own.floor), np.minimum(high + room, own.ceiling)])

    @functools.cached_property
    def working(self) -> Array:
        return self.diffusion.to_working(self.ends)

    def is_like(self, other: "Domain") -> bool:
        """Whether the other will do in its place: it holds nearly all of this one, and not much more."""
        for own, theirs in ((self.ends, other.ends), (self.working, other.working)):
            width = np.ptp(theirs, axis=0)
            beyond = np.maximum(theirs[0] - own[0], own[1] - theirs[1])
            if (beyond > _OUTGROWN * width).any() or (width > _OVERSIZED * np.ptp(own, axis=0)).any():
                return False
        return True

    def _measure(self, index: int, z: Array) -> Array:
        """Rises from 0 to 1 across the domain: evenly in the state, but for a third in its logarithm."""
        low, high = self.working[:, index]
        even = ((z := np.clip(z, low, high)) - low) / (high - low)
        if not (knee := self.diffusion.knees[index]):
            return np.asarray(even)
        least, most = self.ends[:, index]
        return np.asarray((even + 2 * (from_grid(z, knee) - least) / (most - least)) / 3)

    def weights(self, axes: Sequence[Array]) -> Array:
        """The share of the domain that each node stands for. Those outside it have none."""
        total = np.ones(())
        for index, axis in enumerate(axes):
            shares = np.diff(self._measure(index, np.concatenate([axis[:1], (axis[1:] + axis[:-1]) / 2, axis[-1:]])))
            total = np.multiply.outer(total, shares)
        return total.ravel()

    def axes(self, cells: int) -> list[Array]:
        """With so many cells inside on each axis, and margins."""
        inner = []
        for index, (low, high) in enumerate(self.working.T):
            z = np.linspace(low, high, _FINE)
            inner.append(np.interp(np.linspace(0, 1, cells + 1), self._measure(index, z), z))
        below = np.where(self.diffusion.logs, _LOG_MARGIN, _MARGIN * np.ptp(self.working, axis=0))
        top = self.ends[1] + np.where(self.diffusion.logs, _STOCK_MARGIN, _MARGIN) * np.ptp(self.ends, axis=0)
        return self._extended(inner, np.array([below, self.diffusion.to_working(top) - self.working[1]]))

    def widened(self, axes: Sequence[Array], sides: Array | bool = True) -> list[Array]:
        """The same nodes, and more that at least double the margins. `sides` has the lower ends, then the upper.

        But below a logarithm, a margin is squared, in widths of the domain, as a tail may fall only as a power.
        """
        own, ends = self.diffusion, np.array([axis[[0, -1]] for axis in axes]).T
        margins = own.to_states(ends) - self.ends
        further = own.to_working(self.ends + margins * np.maximum(np.abs(margins) / np.ptp(self.ends, axis=0), 2.0))
        lengths = np.abs(further - ends)
        lengths[0] = np.where(own.logs, self.working[0] - ends[0], lengths[0])
        return self._extended(axes, sides * lengths)

    @functools.cached_property
    def _limits(self) -> Array:
        """Of any grid."""
        own, furthest = self.diffusion, _FURTHEST * np.ptp(self.ends, axis=0)
        limits = own.to_working(np.clip([own.floor, own.ceiling], -furthest, furthest))
        limits[0] = np.where(own.logs, np.maximum(limits[0], -_DEEPEST), limits[0])
        return limits

    def is_furthest(self, axes: Sequence[Array]) -> bool:
        """Whether an axis ends for want of digits, and not at a limit of its state."""
        own, ends = self.diffusion, np.array([axis[[0, -1]] for axis in axes]).T
        open_ended = np.array([np.isinf(own.floor) | (own.logs & (own.floor == 0)), np.isinf(own.ceiling)])
        return bool((open_ended & (ends == self._limits)).any())

    def _extended(self, axes: Sequence[Array], lengths: Array) -> list[Array]:
        own, growth, widest = self.diffusion, _GROWTH[len(axes)], _WIDEST_LOG_CELL[len(axes)]
        limits = self._limits

        def margin(axis: Array, length: float, limit: float, log: bool, down: bool) -> Array:
            """From the last node on."""
            width = axis[-1] - axis[-2]
            nodes = [limit if limit - axis[-1] < _SLIVER * width else axis[-1]]
            while nodes[-1] < min(axis[-1] + length, limit):
                # Far down there is little left to get right; and above its knee a stock is no logarithm.
                room = (nodes[-1] - axis[-1]) * widest / _FAR_DOWN if down else nodes[-1] * (growth - 1)
                width = min(growth * width, max(widest, width, room) if log else math.inf)
                nodes.append(limit if nodes[-1] + 1.5 * width > limit else nodes[-1] + width)
            return np.array(nodes)

        return [
            np.concatenate(
                [
                    -margin(-axis[::-1], below, -floor, log, True)[::-1],
                    axis[1:-1],
                    margin(axis, above, ceiling, log, False),
                ]
            )
            for axis, (below, above), (floor, ceiling), log in zip(axes, lengths.T, limits.T, own.logs)
        ]
