"""Pseudo-arclength continuation of one branch of cycles, from its Hopf point to wherever it ends."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from harvestocp.steady_state.continuation import StabilityChange
from harvestocp.steady_state.cycles.budget import OutOfWork, StepFailed
from harvestocp.steady_state.cycles.corrector import NO_CONVERGENCE, Corrector, Cycle
from harvestocp.steady_state.cycles.hopf import Hopf
from harvestocp.steady_state.cycles.landmarks import Landmarks
from harvestocp.steady_state.cycles.orbit import Orbit

_FIRST_STEP, _LONGEST_STEP, _SHORTEST_STEP = 2e-3, 0.5, 1e-7  # in scaled arclength
_MOST_TRIALS = 1000  # steps along one branch, good and bad
# The shares of a step by which the tangent should miss the branch, and at most may, unless the branch has a corner.
_AIMED_MISS, _MOST_MISS, _AT_A_CORNER = 0.1, 0.3, 1e-4
_STEP_GROWTH = 2.0
_APPROACH = 0.7  # of the way to a cycle of no size: a longer step would pass through it, and retrace the branch
_VANISHED = 0.03  # of the greatest swing so far, and
_NO_SWING = 4e-3  # in working coordinates: a cycle that shrinks below both is at a Hopf point
_SAME_HOPF = 0.02  # how far from such a cycle that point may lie, in each scale
_POINT = 1e-5  # the swing down to which one is looked for
_SETTLED = 1e-8  # of its scale: the parameter has reached its limit if it moves less
_SAME_SHAPE = 1e-3  # of each state's range: so have the extremes, as they have not in a canard explosion
_LONGER = 1.3  # while the period grows by this factor
_LONGEST_PERIOD = 1e5  # times that at the Hopf point
_DYING = 1e-7  # the share of its value at the Hopf point below which a stock that still falls is gone
_STILL = 1e-5  # the slope of the parameter along the branch by then
_RUNAWAY = 1e4  # times its unit, for a state that is not a logarithm; the parameter must be as still
_WHOLE_FAMILY = 3.0  # the swing up to which a family of orbits at one value of the parameter is followed
_AT_A_JUMP = "no further cycle was found; the model has a jump, and a cycle cannot be followed across one"


class Ending(NamedTuple):
    """`kind` is as in `CycleBranch.ending`. `detail` is a state's name, or why the branch stopped."""

    kind: str
    detail: str = ""
    hopf: StabilityChange | None = None


class Walk:
    """`cycles` grows as it runs, so that what was found outlasts a failure."""

    def __init__(
        self, corrector: Corrector, hopf: Hopf, others: Sequence[StabilityChange], values: Sequence[float]
    ) -> None:
        self.corrector, self.field, self.others = corrector, corrector.field, others
        self.landmarks = Landmarks(corrector, [*values, *self.field.interval])
        self.cycles = [corrector.birth(hopf)]
        self._names = np.array(self.field.names)[self.field.present].tolist()

    def run(self) -> Ending:
        step, reason = _FIRST_STEP, NO_CONVERGENCE
        for _ in range(_MOST_TRIALS):
            if step < _SHORTEST_STEP:
                return Ending("stopped", _AT_A_JUMP if self.field.jumps else reason)
            try:
                there, missed = self.corrector.beyond(self.cycles[-1], step)
                if missed > _MOST_MISS and step > _AT_A_CORNER:
                    raise StepFailed(NO_CONVERGENCE)
                if ending := self._extend(there) or self._shrunk() or self._limit():
                    return ending
            except StepFailed as failure:
                step, reason = step / 3, str(failure)
                continue
            except OutOfWork:
                break
            growth = np.clip(_AIMED_MISS / missed, 1 / _STEP_GROWTH, _STEP_GROWTH) if missed else _STEP_GROWTH
            step = min(max(step * growth, min(step, _AT_A_CORNER)), _LONGEST_STEP, _APPROACH * _room(there))
        return Ending("stopped", "the work allowed for it is used up")

    def _extend(self, there: Cycle) -> Ending | None:
        """Take the step, or as much of it as lies within the range and keeps the stocks positive."""
        low, high = self.field.interval
        for cycle in self.landmarks.within(self.cycles[-1], there):
            if self._least(cycle) < 0:
                last = self.corrector.locate(self.cycles[-1], cycle, self._least, _SETTLED)
                index = int(np.where(self.field.guarded, last.lowest, np.inf).argmin())
                last.lowest[index] = 0.0
                self.cycles.append(last)
                return Ending("zero", self._names[index])
            if low <= cycle.value <= high:
                self.cycles.append(cycle)
            if not low < cycle.value < high:
                return Ending("interval")
        return None

    def _least(self, cycle: Cycle) -> float:
        return float(cycle.lowest[self.field.guarded].min(initial=np.inf))

    def _shrunk(self) -> Ending | None:
        """Whether the cycle has shrunk to a point. If that is a known Hopf point, the branch is taken to it."""
        last = self.cycles[-1]
        if last.swing > min(_NO_SWING, _VANISHED * max(own.swing for own in self.cycles)) or _room(last) == np.inf:
            return None
        distances = [self._distance(last, own) for own in self.others]
        if min(distances, default=np.inf) > _SAME_HOPF:
            return Ending("equilibrium") if last.swing < _POINT else None
        hopf = self.others[int(np.argmin(distances))]
        wave = Orbit.through(last.orbit.edges, last.orbit.z - last.orbit.mean, 0.0, 0.0)
        end = self.corrector.at_rest(self.field.to_working(hopf.y[:-1]), hopf.y[-1], hopf.frequency, wave, -1.0)
        return self._extend(end) or Ending("hopf", hopf=hopf)

    def _distance(self, cycle: Cycle, hopf: StabilityChange) -> float:
        if hopf.y[:-1][~self.field.present].any():
            return np.inf
        state = np.abs(self.field.to_working(hopf.y[:-1]) - cycle.orbit.mean).max()
        period = abs(cycle.orbit.period * hopf.frequency / (2 * np.pi) - 1)
        value = abs(hopf.y[-1] - cycle.value) / self.field.parameter_scale(cycle.value)
        return float(np.nan_to_num(state + period + value, nan=np.inf))

    def _limit(self) -> Ending | None:
        """Whether the branch runs on for ever towards a limit that it has all but reached."""
        first, last, logs = self.cycles[0], self.cycles[-1], self.field.logs
        still = abs(self.landmarks.slope(last)) < _STILL
        if last.swing > _WHOLE_FAMILY and self._settled(self.cycles):
            return Ending("neutral")
        if self._period_diverges():
            return Ending("infinite period")
        if last.orbit.period > _LONGEST_PERIOD * first.orbit.period:
            return Ending("stopped", f"the period has grown {_LONGEST_PERIOD:,.0f} times")
        if still and (gone := logs & (last.highest < np.log(_DYING))).any():
            return Ending("extinction", self._names[gone.argmax()])
        sizes = np.where(logs, np.exp(last.highest), last.highest - last.lowest)
        if still and sizes.max() > _RUNAWAY:
            return Ending("unbounded", self._names[sizes.argmax()])
        return None

    def _settled(self, cycles: list[Cycle]) -> bool:
        return bool(np.ptp([own.value for own in cycles]) < _SETTLED * self.field.parameter_scale(cycles[-1].value))

    def _period_diverges(self) -> bool:
        last = self.cycles[-1]
        shorter = [k for k, own in enumerate(self.cycles) if _LONGER * own.orbit.period < last.orbit.period]
        if not shorter:
            return False
        recent = self.cycles[shorter[-1] :]
        if not self._settled(recent):
            return False
        lowest = self.field.to_states(np.array([own.lowest for own in recent]))
        highest = self.field.to_states(np.array([own.highest for own in recent]))
        allowed = _SAME_SHAPE * (highest - lowest)[-1] + _SETTLED * np.abs(highest[-1])
        return bool((np.ptp(lowest, axis=0) + np.ptp(highest, axis=0) <= allowed).all())


def _room(cycle: Cycle) -> float:
    """The arclength in which a shrinking cycle would vanish, at its present pace."""
    orbit = cycle.orbit
    growth = orbit.overlap(cycle.tangent)
    return orbit.overlap(orbit) / -growth if growth < 0 else np.inf
