"""The method of multipliers, for final and path constraints alike."""

from dataclasses import dataclass

import numpy as np

from harvestocp.model.equations import Constraint
from harvestocp.numerics.arrays import Array


@dataclass(eq=False)
class Multipliers:
    """For constraints g <= 0 or g = 0, with a column for each and a row for each time at which they are imposed.

    An *excess* is g over its scale. Multipliers and prices are in current value, for each unit of excess.
    """

    constraints: list[Constraint]
    weights: Array  # of each row in the objective: its discount factor, times the time that it stands for
    penalty: float
    values: Array

    def __post_init__(self) -> None:
        self.equal = np.array([own.relation == "==" for own in self.constraints], dtype=bool)

    @classmethod
    def zero(cls, constraints: list[Constraint], weights: Array, penalty: float) -> "Multipliers":
        return cls(constraints, weights, penalty, np.zeros((len(weights), len(constraints))))

    def prices(self, excess: Array) -> Array:
        """The slope of the fine, and so the next estimate of the multipliers."""
        prices = self.values + self.penalty * excess
        return np.where(self.equal, prices, np.maximum(prices, 0.0))

    def stiffness(self, excess: Array) -> Array:
        """The curvature of the fine."""
        return np.asarray(self.penalty * (self.equal | (self.prices(excess) > 0)))

    def fine(self, excess: Array) -> float:
        """What the augmented Lagrangian takes off the objective."""
        counted = self._counted(excess)
        return float((self.weights @ (counted * (self.values + self.penalty * counted / 2))).sum())

    def miss(self, excess: Array) -> float:
        """How far the constraints are from being met, or from being paid for only where they bind."""
        return float(np.abs(self._counted(excess)).max(initial=0.0))

    def worth(self, excess: Array) -> float:
        """The most by which the misses, at their prices, move the objective."""
        return float((self.weights @ np.abs(self.prices(excess) * self._counted(excess))).sum())

    def most_missed(self, excess: Array) -> str:
        return self.constraints[int(np.abs(self._counted(excess)).max(axis=0).argmax())].label

    def _counted(self, excess: Array) -> Array:
        """Slack counts only until it has brought the price down to zero."""
        return np.where(self.equal, excess, np.maximum(excess, -self.values / self.penalty))
