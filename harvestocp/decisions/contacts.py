"""Knots that meet, where a path constraint may allow only one order of them, as when two areas take turns."""

from collections.abc import Mapping

import numpy as np

from harvestocp.numerics.arrays import Array
from harvestocp.numerics.piecewise import SAME_MOMENT
from harvestocp.pontryagin import hamiltonian
from harvestocp.pontryagin.scaled_model import ScaledModel
from harvestocp.pontryagin.trajectory import Trajectory

GAP = 3 * SAME_MOMENT  # of the horizon: the least time between a knot that moves and the next
CONTACT = 30 * GAP  # of the horizon: knots so close have met
_FORBIDDEN = 1e-4  # of its scale: a breach that comes from the order of two knots, and not from moving one by a hair


def are_allowed(
    model: ScaledModel, path: Trajectory, times: Array, held: Mapping[int, Array], named: list[int]
) -> Array:
    """Whether the `held` controls may have these values at these times, by the constraints on those that are `named`.

    A constraint that a continuous control could keep is no bar.
    """
    system = model.system
    barring = system.path_controls[:, named].any(axis=1) & ~np.delete(system.path_controls, list(held), axis=1).any(
        axis=1
    )
    if not (barring.any() and len(times)):
        return np.ones(len(times), dtype=bool)
    points = model.admissible(path(times))
    u = points.u.copy()
    u[:, list(held)] = np.column_stack(list(held.values()))
    excess = hamiltonian.evaluate(model, points._replace(u=u))["path"] / model.scales.path
    return np.asarray(~(np.where(system.path_equal, np.abs(excess), excess)[:, barring] > _FORBIDDEN).any(axis=1))
