"""The upwind scheme, as a Markov chain that jumps between neighbouring nodes (Kushner & Dupuis 2001).

It is monotone, and so finds the right solution even at a kink; and of first order, with or without noise.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from harvestocp.bellman.diffusion import Diffusion, Terms
from harvestocp.bellman.maximum import Maximizer, Prices
from harvestocp.numerics.arrays import Array

Corrections = tuple[Array, Array]  # to the slopes up and down

_MOST_CORRECTED = 0.5  # of a slope: more would mean that the grid does not resolve it
_DETERRENT = 1e3  # times the slope of the value: the price that keeps a control from driving a state off the grid


class Rates(NamedTuple):
    """Under one policy: the model's terms, with penalties at the states' limits; and the jumps' rates, by axis."""

    terms: Terms
    up: Array
    down: Array


class Chain:
    """Functions on the nodes are flat vectors. No jump leaves the grid.

    At a state's own limit that costs a penalty. At any other edge it costs nothing, but the control must do what it
    can to stay inside, or a stock at the edge could be fished for ever. Effort alone may go on, as it catches nothing.
    """

    def __init__(self, diffusion: Diffusion, axes: Sequence[Array]) -> None:
        self.diffusion, self.axes, self.shape = diffusion, axes, tuple(map(len, axes))
        self.size = math.prod(self.shape)
        places = np.indices(self.shape).reshape(len(axes), -1)
        self.z = np.array([axis[own] for axis, own in zip(axes, places)])
        self.x = diffusion.points(self.z.T)
        self.strides = [math.prod(self.shape[index + 1 :]) for index in range(len(axes))]
        first, last, nodes = places == 0, places == np.array(self.shape)[:, None] - 1, np.arange(self.size)
        steps = np.array(self.strides)[:, None]
        self.below, self.above = nodes - steps * ~first, nodes + steps * ~last
        ahead, behind = (np.abs(np.take_along_axis(self.z, own, 1) - self.z) for own in (self.above, self.below))
        self.ahead, self.behind = np.where(last, behind, ahead), np.where(first, ahead, behind)
        self.across = self.ahead + self.behind
        self._per_ahead, self._per_behind = ~last / self.ahead, ~first / self.behind
        self._third, self._inward, rows = self.ahead / 3, 1.0 * ~first, self.size * np.arange(len(axes))[:, None]
        self._before, self._after, self._inner = (
            self.below + rows,
            self.above + rows,
            nodes + 2 * steps * first - 2 * steps * last + rows,
        )
        self._two_before, self._two_after = self._before.take(self._before), self._after.take(self._after)
        limits = diffusion.to_working(np.array([diffusion.floor, diffusion.ceiling]))[:, :, None]
        price = diffusion.price_of_leaving[:, None]
        self._floor, self._ceiling = price * (self.z <= limits[0]), price * (self.z >= limits[1])
        self._limited = bool(self._floor.any() or self._ceiling.any())
        numbers = diffusion.model.numbers
        unlimited = (diffusion.turns_with[: diffusion.n] & np.isinf(numbers.upper - numbers.lower)).any(axis=1)
        guarded = first & (self._floor == 0) & (unlimited | ~diffusion.space.per_capita)[:, None]
        self._guards = [
            (np.nonzero(own), price[np.nonzero(own)[0], 0]) for own in (guarded, last & (self._ceiling == 0))
        ]
        self.maximizer = Maximizer(diffusion, self.x, np.vstack([self.below, self.above]))

    @property
    def start(self) -> int:
        """The node nearest to the problem's start."""
        z = self.diffusion.to_working(self.diffusion.model.start)
        return int(np.dot(self.strides, [np.abs(axis - own).argmin() for axis, own in zip(self.axes, z)]))

    def slopes(self, values: Array, corrections: Corrections | None = None) -> Prices:
        """One-sided, and zero off the grid."""
        up = (values.take(self.above) - values) * self._per_ahead
        down = up.take(self._before) * self._inward
        bend = (up - down) / self.across
        return Prices(up + corrections[0], down + corrections[1], bend) if corrections else Prices(up, down, bend)

    def bends(self, values: Array) -> Array:
        """Half the second derivatives. Each is the median of five along its axis, which drops the spike at a kink."""
        here = self.slopes(values).variance.take(self._inner)
        before = here.take(self._before)
        low, high = np.minimum(here, before), np.maximum(here, before)
        low = np.maximum(low.take(self._before), low.take(self._two_after))
        high = np.minimum(high.take(self._before), high.take(self._two_after))
        return np.asarray(np.maximum(np.minimum(low, high), np.minimum(np.maximum(low, high), here)))

    def bends_near(self, values: Array, guess: Array) -> Array:
        """Likewise, but no further from a guess than that is from its neighbours, so no error can feed on itself."""
        room = np.abs(guess.take(self._two_after) - guess.take(self._two_before))
        room += room.take(self._two_after) + room.take(self._two_before)
        return np.asarray(np.minimum(np.maximum(self.bends(values), guess - room), guess + room))

    def corrections(self, values: Array, bends: Array) -> Corrections:
        """What makes the one-sided slopes of these values exact to third order, where they are smooth."""
        later = bends.take(self._after)
        most = _MOST_CORRECTED * np.abs(values.take(self.above) - values) * self._per_ahead
        both = bends + later
        ahead, behind = (np.minimum(np.maximum((both + own) * self._third, -most), most) for own in (bends, later))
        return -ahead, behind.take(self._before) * self._inward

    def best(self, t: float, slopes: Prices, u: Array) -> Array:
        up, down, bend = slopes
        if self._limited:
            bend = bend - (self._ceiling + self._floor) / self.across
        up, down, ((bottom, low_price), (top, high_price)) = up - self._ceiling, down + self._floor, self._guards
        down[bottom], up[top] = (
            low_price + _DETERRENT * np.abs(up[bottom]),
            -high_price - _DETERRENT * np.abs(down[top]),
        )
        return self.maximizer(t, Prices(up, down, bend), u)

    def rates(self, t: float, u: Array) -> Rates:
        terms, (up, down) = self.diffusion.terms(t, self.x, u), np.empty((2, *self.z.shape))
        for index, (drift, variance) in enumerate(zip(terms.drift, terms.variance)):
            spread = 0.0 if variance is None else variance / self.across[index]
            up[index], down[index] = np.maximum(drift, 0.0) + spread, spread - np.minimum(drift, 0.0)
        loss = (up * self._ceiling + down * self._floor).sum(axis=0) if self._limited else np.zeros(self.size)
        gain = terms.gain - loss
        if np.ndim(terms.loss):
            worst = self.diffusion.cost_of_no_value
            gain, loss = np.where(gain > -np.inf, gain, -worst), loss + np.minimum(terms.loss, worst)
        return Rates(terms._replace(gain=gain, loss=loss), up * self._per_ahead, down * self._per_behind)
