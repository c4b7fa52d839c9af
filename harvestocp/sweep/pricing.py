"""When the projected sweep corrects its multipliers and raises its penalties, and when its constraints are met."""

import math

from harvestocp.numerics.arrays import Array
from harvestocp.sweep.multipliers import Multipliers
from harvestocp.sweep.passes import ForwardPass, Passes

MET = 1e-6  # of a final condition
_PATH_MET = 1e-5  # of a path constraint, which is broken by as much between the steps' ends anyway
_PROGRESS = 0.7  # a miss that shrinks by less between two reviews needs a higher penalty
_MISSED = 1e-3  # of a constraint: a miss that is more than slow convergence
_MOST_PENALTY = 1e6  # times the value at stake; if that does not meet the constraints, nothing will


class Pricing:
    """`patience` is the pricings between reviews of the path's penalty: many prices take longer to answer than one."""

    def __init__(self, passes: Passes, tolerance: float, patience: int) -> None:
        self.passes, self.tolerance, self.patience, self.pricings = passes, tolerance, patience, 0
        self.reviewed = {passes.final: math.inf, passes.path: math.inf}  # the misses at the last review
        self.trouble = ""

    def reprice(self, run: ForwardPass) -> bool:
        """Whether any price changed."""
        passes, scales = self.passes, self.passes.model.scales
        self.pricings += 1
        stakes = max(scales.value, abs(run.objective))
        final = passes.final.miss(run.final_excess) > MET / 10
        path = passes.path.miss(run.path_excess) > 0
        if final:
            passes.final.values = passes.final.prices(run.final_excess)
            self._review(passes.final, run.final_excess, stakes / passes.discounts[-1], MET)
        if path:
            passes.path.values = passes.path.prices(run.path_excess)
            if self.pricings % self.patience == 0:
                self._review(passes.path, run.path_excess, stakes * scales.rate, _PATH_MET)
        return final or path

    def met(self, run: ForwardPass) -> bool:
        final, path = self.passes.final, self.passes.path
        return (
            final.miss(run.final_excess) < MET
            and path.miss(run.path_excess) < _PATH_MET
            and path.worth(run.path_excess) <= self.tolerance * self.passes.scale(run)
        )

    def missed(self, run: ForwardPass) -> str:
        """The end of a sentence on a constraint that is far from met, if there is one."""
        for multipliers, excess in ((self.passes.final, run.final_excess), (self.passes.path, run.path_excess)):
            if multipliers.miss(excess) > _MISSED:
                return f", and it still missed '{multipliers.most_missed(excess)}'"
        return ""

    def _review(self, multipliers: Multipliers, excess: Array, stakes: float, met: float) -> None:
        miss = multipliers.miss(excess)
        if miss > max(_PROGRESS * self.reviewed[multipliers], _MISSED if self.patience > 1 else met):
            if multipliers.penalty <= _MOST_PENALTY * stakes:
                multipliers.penalty *= 2 if self.patience > 1 else 4
            elif miss > _MISSED:
                self.trouble = "no penalty brought the path within its constraints"
        self.reviewed[multipliers] = miss
