"""What the states are worth where an infinite horizon is cut."""

from typing import NamedTuple

import numpy as np

from harvestocp.numerics.arrays import Array
from harvestocp.pontryagin.scaled_model import ScaledModel
from harvestocp.pontryagin.trajectory import Trajectory

_FIRMNESS = (
    10  # times what a state is worth: its price may be quite wrong, and it still ends within a tenth of its size
)


class Anchor(NamedTuple):
    """A value that is quadratic about the states x. It keeps the policy from cashing in before the cut."""

    x: Array
    prices: Array
    stiffness: Array

    @classmethod
    def none(cls, model: ScaledModel) -> "Anchor":
        return cls(*np.zeros((3, model.system.n)))

    @classmethod
    def at_end_of(cls, model: ScaledModel, path: Trajectory) -> "Anchor":
        stated = np.arange(model.system.n) < len(model.equations.states)  # an integral has its own final condition
        stiffness = _FIRMNESS * model.scales.costate / model.scales.state
        return cls(path.last.x[0], stated * path.last.costate[0], stated * stiffness)

    def value(self, x: Array) -> float:
        return float((x - self.x) @ (self.prices + self.slope(x)) / 2)

    def slope(self, x: Array) -> Array:
        return np.asarray(self.prices - self.stiffness * (x - self.x))
