"""The Bellman equation of a Markov chain: at rest by Howard's method, and in time by implicit steps backward.

The chain's first-order error is taken out by deferred correction. A correction is held fixed while the policy is
improved, so that each solve is that of a true Markov decision problem, and must converge.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from harvestocp.bellman.calendar import Calendar
from harvestocp.bellman.linear_systems import factored, solver
from harvestocp.bellman.markov_chain import Chain, Corrections, Rates
from harvestocp.numerics.arrays import Array, least_squares
from harvestocp.numerics.clock import Clock
from harvestocp.results.surface import Surface

_SLACK = (10.0, 3.0, 1.0)  # times the tolerance, to which each correction at rest is solved; more of them gain little
_CORRECTIONS_IN_A_STEP = 2  # with one, a front is less sharp
_HIDDEN = 1e-2  # of the value: the most that the equation's residual may leave open, however small the change
_MOST_PASSES, _MOST_PASSES_IN_A_STEP = 400, 40  # a front may move by only one node in each
_CLOSE = 0.02  # of a step's change: after a pass that changes the value by less, what is left is of second order
_IMPATIENCE = 2.5  # by which each pass of a step may leave more: what it leaves shows in the estimate of the error
_LONGEST_RATIO = 3.0  # of a step to the one before: beyond it the two-step formula is unstable, and begins anew
_MOST_CYCLES, _REMEMBERED = 120, 12  # times that a cycle is run through, and how many of them are combined
INSIDE = 1e-6  # of a step: the model is taken this far inside it, to stay on its side of a date


@dataclass(frozen=True, eq=False)
class Level:
    """The solution on one grid. Arrays have a row for each of the `times`, or else a single one.

    `loss` is the part of the value that goes to penalties, and `unsettled` the relative error left by the iterations.
    """

    chain: Chain
    times: Array | None
    values: Array
    controls: Array
    loss: Array
    unsettled: float

    def on(self, axes: Sequence[Array], values: Array) -> Array:
        """Functions on its nodes, along the last axis, at the nodes of another grid."""
        shaped = values.reshape(*values.shape[:-1], *self.chain.shape)
        return Surface(self.chain.axes, shaped).on(axes).reshape(*values.shape[:-1], -1)


class Stop(NamedTuple):
    """A change counts against the value's size at its node, or against `least` if that is more; times its `heed`."""

    least: float
    heed: Array
    tolerance: float

    def relative(self, change: Array, values: Array) -> float:
        return float((self.heed * np.abs(change) / (np.abs(values) + self.least)).max())


class Howard:
    """It corrects if it has a `coarser` solution, on every other time and node or on the same; else it is monotone.

    Penalties are never corrected, as the grid does not resolve their cliffs.
    """

    def __init__(self, chain: Chain, calendar: Calendar, stop: Stop, clock: Clock, coarser: Level | None) -> None:
        self.chain, self.calendar, self.stop, self.clock, self.coarser = chain, calendar, stop, clock, coarser
        self.discount, self.unsettled, numbers = chain.diffusion.discount, stop.tolerance, chain.diffusion.model.numbers
        self._unlimited = bool(np.isinf(numbers.upper - numbers.lower).any())
        if coarser:
            self._spacing, shape = 1 + (coarser.chain.size < chain.size), coarser.chain.shape
            places = np.indices(chain.shape).reshape(len(shape), -1) + np.array([[[0]], [[self._spacing - 1]]])
            self._about = [np.ravel_multi_index(tuple(own // self._spacing), shape) for own in places]
            self._bends = functools.lru_cache(2)(lambda k: coarser.chain.bends(coarser.values[k] + coarser.loss[k]))

    def _first_bends(self, row: int) -> Array:
        """From the coarser solution. Those of the step before would feed on their own errors."""
        early, late = row // self._spacing, -(-row // self._spacing)
        return np.asarray((self._bends(late).take(self._about[0], 1) + self._bends(early).take(self._about[1], 1)) / 2)

    def solve(self, times: Array | None, values: Array, u: Array, loss: Array) -> Level:
        """From guesses at the last time."""
        chain, calendar, rows = self.chain, self.calendar, 1 if times is None else len(times)
        if not calendar.endless:
            values, loss = chain.diffusion.terminal(chain.x)
        elif not calendar.period and not self.coarser:
            values, u, loss = self._at_rest(values, u, None, 1.0)
        elif not calendar.period:
            for count, slack in enumerate(_SLACK):
                bends = chain.bends(values + loss) if count else self._first_bends(rows - 1)
                values, u, loss = self._at_rest(values, u, chain.corrections(values + loss, bends), slack)
        found = [np.zeros((rows, *own.shape)) for own in (values, u, loss)]
        found[0][-1], found[1][-1], found[2][-1] = values, u, loss
        if times is not None:
            seam = int(times.searchsorted(calendar.lead))
            if calendar.period:
                self._periodic(seam, times[seam:], *(own[seam:] for own in found))
            if seam:
                self._march(0, times[: seam + 1], *(own[: seam + 1] for own in found))
            if not calendar.endless:
                found[1][-1] = found[1][-2]
        return Level(chain, times, found[0], found[1], found[2], self.unsettled)

    def _improved(self, t: float, values: Array, u: Array, fixed: Corrections | None) -> tuple[Array, Rates, Array]:
        """The best controls for this value; their chain; and by how much the equation fails, apart from time."""
        slopes = self.chain.slopes(values, fixed)
        rates = self.chain.rates(t, u := self.chain.best(t, slopes, u))
        return u, rates, slopes.hamiltonian(rates.terms) - self.discount * values

    def _hides(self, bound: Array, values: Array) -> bool:
        """A node whose control is far too large is left at once. Its value hardly shows that, but its residual does."""
        return self._unlimited and self.stop.relative(bound, values) > _HIDDEN

    def _at_rest(self, values: Array, u: Array, fixed: Corrections | None, slack: float) -> tuple[Array, Array, Array]:
        t, stop = self.calendar.lead * (1 + INSIDE), self.stop
        for _ in range(_MOST_PASSES):
            self.clock.check()
            u, rates, residual = self._improved(t, values, u, fixed)
            solve = solver(self.chain, rates, self.discount, np.abs(values) + stop.least)
            values = values + (change := solve(residual))
            left = stop.relative(change, values)
            if not (left > slack * stop.tolerance or self._hides(residual / self.discount, values)):
                break
        else:
            self.unsettled = max(self.unsettled, _MOST_PASSES * left)
        loss = solve(rates.terms.loss) if rates.terms.loss.any() else rates.terms.loss
        return values, self.chain.best(t, self.chain.slopes(values, fixed), u), loss

    def _march(self, first: int, times: Array, values: Array, controls: Array, loss: Array) -> Rates:
        """Fill in all rows but the last, by the two-step backward formula. It gives the mean rates."""
        chain, widths, u, stop = self.chain, np.diff(times), controls[-1], self.stop
        total, losing, trend = np.zeros((2, *chain.z.shape)), bool(loss[-1].any()), np.zeros(chain.size)
        corrected, bends = _CORRECTIONS_IN_A_STEP if self.coarser else 0, np.zeros(0)
        ratios = np.append(widths[:-1] / widths[1:], 0.0) * ~np.isin(times[1:], self.calendar.dates)
        ratios *= (ratios <= _LONGEST_RATIO) & (corrected > 0)
        # A pilot's solves are compared with each other, and must be exact.
        close, impatience, allowed = (_CLOSE, _IMPATIENCE, 1.0) if corrected else (_CLOSE**3, 1.0, _CLOSE)
        for k in range(len(widths) - 1, -1, -1):
            self.clock.check()
            width, ratio, later, fixed = float(widths[k]), float(ratios[k]), values[k + 1], None
            t, pace = float(times[k]) + INSIDE * width, (1 + 2 * ratio) / (1 + ratio) / width
            anchor, now = later + (ratio / (1 + ratio) / pace) * trend, later + width * trend
            tolerance = allowed * stop.tolerance * math.sqrt(width / times[-1])
            for count in range(_MOST_PASSES_IN_A_STEP):
                if count < corrected:
                    earned = now + loss[k + 1] if losing else now
                    bends = chain.bends_near(earned, bends) if count else self._first_bends(first + k)
                    fixed = chain.corrections(earned, bends)
                u, rates, residual = self._improved(t, now, u, fixed)
                solve = solver(chain, rates, pace + self.discount, np.abs(later) + stop.least)
                now = now + (change := solve(residual := residual - pace * (now - anchor)))
                if count + 1 >= corrected:
                    enough = close * stop.relative(now - later, now) + tolerance * impatience**count
                    if not (stop.relative(change, now) > enough or self._hides(residual * times[-1], now)):
                        break
            values[k], controls[k], trend = now, u, (now - later) / width
            if losing := losing or bool(rates.terms.loss.any()):
                before = (loss[k + 1] - loss[k + 2]) / widths[k + 1] * ratio / (1 + ratio) if ratio else 0.0
                loss[k] = solve(rates.terms.loss + pace * loss[k + 1] + before)
            if self.calendar.period:
                total += width * np.array([rates.up, rates.down])
        return Rates(rates.terms, *(total / widths.sum()))

    def _periodic(self, first: int, times: Array, values: Array, controls: Array, loss: Array) -> None:
        """Until the value at the start of a cycle is that at its end, with the acceleration of Anderson (1965).

        What fades too slowly for that is taken out first, with the cycle's mean rates.
        """
        period, tried, aims = float(times[-1] - times[0]), list[Array](), list[Array]()
        weights, least_miss = 1 / (np.abs(values[-1]) + self.stop.least), math.inf
        for _ in range(_MOST_CYCLES):
            mean = self._march(first, times, values, controls, loss)
            slow, quick = (factored(self.chain, mean, self.discount + own) for own in (0.0, 2 / period))
            aim, loss[-1] = (own[0] + slow(quick(own[0] - own[-1])) * 2 / period**2 for own in (values, loss))
            controls[-1], miss = controls[0], self.stop.relative(aim - values[-1], values[0])
            if not miss > self.stop.tolerance:
                return
            kept = _REMEMBERED if miss < 2 * least_miss else 1
            tried, aims = [*tried, values[-1].copy()][-kept:], [*aims, aim][-kept:]
            misses, least_miss = (np.array(aims) - tried) * weights, min(miss, 2 * least_miss)
            shares = least_squares(np.diff(misses, axis=0).T, misses[-1])
            values[-1] = aim - shares @ np.diff(aims, axis=0)
        self.unsettled = max(self.unsettled, miss / -math.expm1(-self.discount * period))
