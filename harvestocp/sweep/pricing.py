"""When the projected sweep corrects its multipliers and raises its penalties, and when its constraints are met."""

import math
from typing import NamedTuple

from harvestocp.numerics.arrays import Array
from harvestocp.sweep.multipliers import Multipliers
from harvestocp.sweep.passes import ForwardPass, Passes

MET = 1e-6  # of a final condition
_PROGRESS = 0.7  # a miss that shrinks by less between two reviews needs a higher penalty
_MISSED = 1e-3  # of a constraint: a miss that is more than slow convergence
_MOST_PENALTY = 1e6  # times the value at stake; if that does not meet the constraints, nothing will


class Regime(NamedTuple):
    """By how much a penalty rises, and the misses below which it does not."""

    growth: float
    final_miss: float
    path_miss: float  # a path constraint is then met: between the steps' ends it is broken by as much anyway


GENTLE = Regime(2, _MISSED, 1e-4)  # a stiff penalty slows gradient steps
FIRM = Regime(4, MET, 1e-5)  # Newton's step does not mind it


class Pricing:
    def __init__(self, passes: Passes, tolerance: float, regime: Regime) -> None:
        self.passes, self.tolerance, self.regime = passes, tolerance, regime
        self.reviewed = {passes.final: math.inf, passes.path: math.inf}  # the misses at the last review
        self.trouble = ""

    def reprice(self, run: ForwardPass) -> bool:
        """Whether any price changed."""
        passes, scales = self.passes, self.passes.model.scales
        stakes = max(scales.value, abs(run.objective))
        final = passes.final.miss(run.final_excess) > MET / 10
        path = passes.path.miss(run.path_excess) > 0
        if final:
            passes.final.values = passes.final.prices(run.final_excess)
            self._review(passes.final, run.final_excess, stakes / passes.discounts[-1], self.regime.final_miss)
        if path:
            passes.path.values = passes.path.prices(run.path_excess)
            self._review(passes.path, run.path_excess, stakes * scales.rate, self.regime.path_miss)
        return final or path

    def met(self, run: ForwardPass) -> bool:
        final, path = self.passes.final, self.passes.path
        return (
            final.miss(run.final_excess) < MET
            and path.miss(run.path_excess) < self.regime.path_miss
            and path.worth(run.path_excess) <= self.tolerance * self.passes.scale(run)
        )

    def missed(self, run: ForwardPass) -> str:
        """The end of a sentence on a constraint that is far from met, if there is one."""
        for multipliers, excess in ((self.passes.final, run.final_excess), (self.passes.path, run.path_excess)):
            if multipliers.miss(excess) > _MISSED:
                return f", and it still missed '{multipliers.most_missed(excess)}'"
        return ""

    def _review(self, multipliers: Multipliers, excess: Array, stakes: float, least: float) -> None:
        miss = multipliers.miss(excess)
        if miss > max(_PROGRESS * self.reviewed[multipliers], least):
            if multipliers.penalty <= _MOST_PENALTY * stakes:
                multipliers.penalty *= self.regime.growth
            elif miss > _MISSED:
                self.trouble = "no penalty brought the path within its constraints"
        self.reviewed[multipliers] = miss
