"""When the projected sweep corrects its multipliers and raises its penalties, and when its constraints are met."""

import math

from harvestocp.numerics.arrays import Array
from harvestocp.sweep.multipliers import Multipliers
from harvestocp.sweep.passes import ForwardPass, Passes

MET = 1e-6  # of a final condition
_PATH_MET = 1e-4  # of a path constraint, which is broken by as much between the steps' ends anyway
_PROGRESS = 0.7  # a miss that shrinks by less between two reviews needs a higher penalty
_PATH_PATIENCE = 5  # pricings between reviews of the path's penalty: many prices take longer to answer than one
_MISSED = 1e-3  # of a constraint: a miss that is more than slow convergence
_MOST_PENALTY = 1e4  # times the value at stake; if that does not meet the constraints, nothing will


class Pricing:
    def __init__(self, passes: Passes, tolerance: float) -> None:
        self.passes, self.tolerance, self.pricings = passes, tolerance, 0
        self.reviewed = {passes.final: math.inf, passes.path: math.inf}  # the misses at the last review
        self.hopeless = False

    def reprice(self, run: ForwardPass) -> bool:
        """Whether any price changed."""
        passes, scales = self.passes, self.passes.model.scales
        self.pricings += 1
        final = passes.final.miss(run.final_excess) > MET / 10
        path = passes.path.miss(run.path_excess) > 0
        if final:
            self._review(passes.final, run.final_excess, scales.value)
            passes.final.values = passes.final.prices(run.final_excess)
        if path:
            if self.pricings % _PATH_PATIENCE == 0:
                self._review(passes.path, run.path_excess, scales.value * scales.rate)
            passes.path.values = passes.path.prices(run.path_excess)
        return final or path

    def met(self, run: ForwardPass) -> bool:
        final, path = self.passes.final, self.passes.path
        return (
            final.miss(run.final_excess) < MET
            and path.miss(run.path_excess) < _PATH_MET
            and path.worth(run.path_excess) <= self.tolerance * self.passes.scale(run)
        )

    def missed(self, run: ForwardPass) -> str:
        """A constraint that is far from met, if there is one."""
        for multipliers, excess in ((self.passes.final, run.final_excess), (self.passes.path, run.path_excess)):
            if multipliers.miss(excess) > _MISSED:
                return multipliers.most_missed(excess)
        return ""

    def _review(self, multipliers: Multipliers, excess: Array, stakes: float) -> None:
        miss = multipliers.miss(excess)
        if miss > max(_PROGRESS * self.reviewed[multipliers], _MISSED):
            self.hopeless |= multipliers.penalty > _MOST_PENALTY * stakes
            multipliers.penalty *= 2
        self.reviewed[multipliers] = miss
