"""The cycles that belong within one step: its bifurcations, given values of the parameter, and enough for accuracy."""

import itertools
from collections.abc import Callable, Sequence

from harvestocp.steady_state.cycles.corrector import Corrector, Cycle
from harvestocp.steady_state.cycles.interpolation import Arc

FOLD = "fold of cycles"
NEUTRAL = 1e-7  # an exponent that is within the error of the orbit has no sign
FLAT = 1e-7  # nor has such a slope of the parameter along the branch

_SHORTEST_ARC = 5e-4  # halving ends here at a corner, where one peak of the orbit overtakes another
_AT_CROSSING = 1e-9  # the exponent or slope at which a bifurcation counts as located
_AT_VALUE, _NOISE = 1e-12, 1e-9  # of its scale: likewise for the parameter, and the error that it may have


def exponent_sign(cycle: Cycle) -> int:
    return _sign(cycle.multiplier.exponent, NEUTRAL)


def _sign(number: float, noise: float) -> int:
    return int(number > noise) - int(number < -noise)


class Landmarks:
    """`values` are those of the parameter at which the branch must have a point."""

    def __init__(self, corrector: Corrector, values: Sequence[float]) -> None:
        self.corrector, self.field, self.values = corrector, corrector.field, values

    def within(self, before: Cycle, after: Cycle) -> list[Cycle]:
        """In order, with `after` as the last."""
        cycles = [before, after]
        searches: list[Callable[[Cycle, Cycle], list[Cycle]]]
        searches = [self._halves, self._change_of_stability, self._fold, self._given_values]
        for search in searches:
            cycles = [before, *(own for pair in itertools.pairwise(cycles) for own in (*search(*pair), pair[1]))]
        return cycles[1:]

    def slope(self, cycle: Cycle) -> float:
        """Of the parameter along the branch, in its scale."""
        return float(cycle.slopes[-1] / self.field.parameter_scale(cycle.value))

    def _halves(self, before: Cycle, after: Cycle) -> list[Cycle]:
        if (arc := Arc(self.field, before, after)).length < _SHORTEST_ARC:
            return []
        middle = self.corrector.between(before, after, 0.5)
        return [middle] if arc.passes(middle) else [*self._halves(before, middle), middle, *self._halves(middle, after)]

    def _change_of_stability(self, before: Cycle, after: Cycle) -> list[Cycle]:
        if exponent_sign(before) * exponent_sign(after) >= 0:
            return []
        found = self.corrector.locate(before, after, lambda own: own.multiplier.exponent, _AT_CROSSING)
        kind = max(before, after, key=exponent_sign).multiplier.crossing
        kind = found.multiplier.crossing if abs(found.multiplier.exponent) < NEUTRAL else kind
        if kind == "branch point" and (self.field.size == 2 or self._turning(before, after) <= 0):
            kind = FOLD
        return [found._replace(mark=kind)]

    def _fold(self, before: Cycle, after: Cycle) -> list[Cycle]:
        """One at which the cycle is unstable on both sides."""
        if FOLD in (before.mark, after.mark) or self._turning(before, after) >= 0:
            return []
        return [self.corrector.locate(before, after, self.slope, _AT_CROSSING)._replace(mark=FOLD)]

    def _turning(self, before: Cycle, after: Cycle) -> int:
        return _sign(self.slope(before), FLAT) * _sign(self.slope(after), FLAT)

    def _given_values(self, before: Cycle, after: Cycle) -> list[Cycle]:
        values = sorted(set(self.values), reverse=after.value < before.value)
        return [self._at(before, after, value) for value in values if self._passes(before, after, value)]

    def _passes(self, before: Cycle, after: Cycle, value: float) -> bool:
        """Not by noise along a vertical branch, nor within the error of a Hopf point, where no cycle can be found."""
        near = [abs(own.value - value) < _NOISE * self.field.parameter_scale(value) for own in (before, after)]
        at_hopf = any(close and not own.swing for close, own in zip(near, (before, after)))
        return (before.value - value) * (after.value - value) < 0 and not (all(near) or at_hopf)

    def _at(self, before: Cycle, after: Cycle, value: float) -> Cycle:
        close = _AT_VALUE * self.field.parameter_scale(value)
        found = self.corrector.locate(before, after, lambda own: own.value - value, close)
        return found.at_value(value)._replace(mark="")
