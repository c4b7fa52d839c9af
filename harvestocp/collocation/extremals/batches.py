"""One set of equations at many points of the arc-wise solve, so that a single call evaluates them all."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from harvestocp.numerics.arrays import Array
from harvestocp.numerics.elimination.jacobians import Triplets
from harvestocp.pontryagin.canonical.equations import Linearized


@dataclass(frozen=True, eq=False)
class Batch:
    """Each array has a row for each point. `targets` has the row of the system that each equation is there, or -1.

    A point's time is its share of the way between the two unknowns at its `ends`, and a nudge more. `places` are those
    of its other variables.
    """

    equations: Linearized
    targets: Array
    ends: Array
    shares: Array
    nudges: Array | float
    places: Array
    settings: Array

    def variables(self, unknowns: Array) -> Array:
        variables, (start, end) = np.empty((len(self.places), 1 + self.places.shape[1])), unknowns[self.ends.T]
        variables[:, 0], variables[:, 1:] = start + self.shares * (end - start) + self.nudges, unknowns[self.places]
        return variables

    @functools.cached_property
    def _used(self) -> tuple[Array, Array]:
        return self.targets >= 0, self.targets[self.targets >= 0]

    def fill(self, residual: Array, unknowns: Array) -> None:
        used, rows = self._used
        residual[rows] = self.equations.values(self.variables(unknowns), self.settings)[used]

    def jacobian(self, unknowns: Array) -> Iterator[Triplets]:
        return self.scattered(self.equations(self.variables(unknowns), self.settings)[1])

    def scattered(self, entries: Array) -> Iterator[Triplets]:
        """The entries of each point's Jacobian, put in their places."""
        (others, rows, columns), timed = self._pattern, self.equations.columns == 0
        yield entries[others], rows, columns
        if timed.any():
            rows = self.targets[:, self.equations.rows[timed]]
            point, entry = np.nonzero(rows >= 0)
            for ends, shares in zip(self.ends.T, (1 - self.shares, self.shares)):
                yield entries[:, timed][point, entry] * shares[point], rows[point, entry], ends[point]

    @functools.cached_property
    def _pattern(self) -> tuple[Array, Array, Array]:
        """Which entries are used and are no slopes in time, with their rows and their columns."""
        rows, columns = self.targets.astype(np.int32)[:, self.equations.rows], self.equations.columns
        others = (rows >= 0) & (columns > 0)
        return others, rows[others], self.places.astype(np.int32)[:, columns - 1][others]
