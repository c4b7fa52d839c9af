"""Cubics between the computed cycles of a branch, and points on them that straight lines can join."""

import numpy as np

from harvestocp.numerics.arrays import TINY, Array
from harvestocp.steady_state.cycles.corrector import Cycle
from harvestocp.steady_state.cycles.field import CycleField

_CUBIC_ERROR = 2e-5  # relative, in the middle of a step; the two halves that are kept have a sixteenth of it
_LINE_ERROR = 5e-5  # relative, of a straight line in the parameter between two points
_RESOLVED = 1e-8  # of its scale: the parameter is known no better, so a branch that moves less is vertical
_DEEP = 15.0  # below this logarithm, the errors allowed grow with it, or a crash would take a million points
_NEAR_ZERO = 0.05  # of its range: an extreme nearer to zero than this has no relative error
_MOST_HALVINGS = 12  # of one step; at a fold, where the slope is infinite, the last ones gain nothing


class Arc:
    """The summaries from one cycle to the next, as cubics in the share of the chord."""

    def __init__(self, field: CycleField, before: Cycle, after: Cycle) -> None:
        self._start, self._end, self._chord = before.summary, after.summary, after.summary - before.summary
        self._logs = np.concatenate([field.logs, field.logs, [True]])
        middle = np.abs(self._start + self._chord / 2)[:-1]
        ranges = np.maximum(before.highest - before.lowest, after.highest - after.lowest)
        floors = _NEAR_ZERO * np.concatenate([ranges, ranges, [0.0]]) + _RESOLVED
        sizes = np.where(self._logs, np.maximum(middle / _DEEP, 1.0), np.maximum(middle, floors))
        self._sizes = np.append(sizes, field.parameter_scale(before.value))
        # Shares are measured with no state's weight blown up by a passage through zero.
        units = np.append(np.where(self._logs, sizes, np.maximum(sizes, ranges.max())), self._sizes[-1])
        self.length = float(np.linalg.norm(self._chord / units))
        self._along = self._chord / units**2 / (self.length**2 + TINY)
        self._leaving, self._arriving = (self._slopes(own.slopes, units) for own in (before, after))

    def _slopes(self, slopes: Array, units: Array) -> Array:
        """By the share. The parameter must not overshoot, since it turns only at a fold, which ends an arc."""
        rate = max(slopes @ self._along, np.linalg.norm(slopes / units) / (2 * self.length + TINY), TINY)
        own = slopes / rate
        own[-1] = np.median([0.0, own[-1], 3 * self._chord[-1]])
        return np.asarray(own)

    def at(self, shares: Array) -> Array:
        s = shares[:, None]
        bow = (1 - s) * (self._leaving - self._chord) - s * (self._arriving - self._chord)
        return np.asarray(np.where(s == 1, self._end, self._start + s * self._chord + s * (1 - s) * bow))

    def passes(self, cycle: Cycle) -> bool:
        """Whether it comes near enough to a cycle between its ends, also when read at that value of the parameter."""
        share = np.array([(cycle.summary - self._start) @ self._along])
        errors, moves = np.abs(self.at(share)[0] - cycle.summary) / self._sizes, np.abs(self._chord) / self._sizes
        flatness = min(1.0, moves[-1] / (moves[:-1].max() + TINY))
        return bool(errors[:-1].max() < _CUBIC_ERROR and errors[-1] < max(_CUBIC_ERROR * flatness, _RESOLVED))

    def sampled(self) -> Array:
        """Summaries after the start and up to the end."""
        shares = np.array([0.0, 1.0])
        for _ in range(_MOST_HALVINGS):
            halves = (shares[:-1] + shares[1:]) / 2
            ends, middles = self.at(shares), self.at(halves)
            moves = np.diff(ends[:, -1])
            early, late = (np.where(self._logs, np.expm1(own), own) for own in self._offsets(ends, middles))
            line = early + (late - early) * ((middles[:, -1] - ends[:-1, -1]) / moves)[:, None]
            line[self._logs & (middles[:, :-1] < np.log(TINY))] = 0.0  # such a stock is given as zero anyway
            errors = (np.abs(line) / self._sizes[:-1] ** np.where(self._logs, 2, 1)).max(axis=1)
            if not (coarse := (errors > _LINE_ERROR) & (np.abs(moves) > _RESOLVED * self._sizes[-1])).any():
                break
            shares = np.sort(np.append(shares, halves[coarse]))
        return self.at(shares[1:])

    @staticmethod
    def _offsets(ends: Array, middles: Array) -> tuple[Array, Array]:
        return (ends[:-1] - middles)[:, :-1], (ends[1:] - middles)[:, :-1]
