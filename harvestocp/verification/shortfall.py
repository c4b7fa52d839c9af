"""For a solution that is not verified: what may be left to gain near it, and so how much of it is in doubt."""

import numpy as np

from harvestocp.numerics.polynomials import gauss
from harvestocp.pontryagin import hamiltonian
from harvestocp.pontryagin.scaled_model import NEGLIGIBLE_VALUE
from harvestocp.results.search import Shortfall
from harvestocp.verification.certify import FINAL
from harvestocp.verification.optimum import Optimum
from harvestocp.verification.second_order import SECOND_ORDER

_LAST_DIGITS = 1e-3  # of the objective: a gain, or a broken constraint, below this leaves the policy as it is
_GROSS = ("dynamics", "objective", "control limits", "path constraints", FINAL, "free horizon", "horizon")
_LEAST_OBJECTIVE = 100 * NEGLIGIBLE_VALUE  # of the value at stake, for an objective that happens to be near zero


def shortfall(optimum: Optimum) -> Shortfall:
    """The gain is what the Hamiltonian could rise by at the solution's own prices, summed over time.

    That is first order, and errs on the high side on singular arcs. It knows nothing of other optima.
    """
    model, path, (nodes, weights) = optimum.model, optimum.trajectory, gauss(4)
    points = model.admissible(path.at(nodes))
    found, (lower, upper) = hamiltonian.evaluate(model, points), model.limits
    with np.errstate(all="ignore"):
        slope, bend = np.abs(found["switching"]), np.minimum(found["curvature"], 0.0)
        room = np.where(found["switching"] > 0, upper - points.u, points.u - lower)
        move = np.fmin(np.where(np.isinf(room) & (bend == 0), model.scales.control, room), slope / np.abs(bend))
        rises = np.nan_to_num(move * (slope + bend * move / 2), posinf=0.0, neginf=0.0).sum(axis=1)
        rises += np.nan_to_num(np.abs(points.multiplier * found["path"])).sum(axis=1)
    gain = float(
        np.diff(path.edges) @ ((rises * np.exp(-model.discount * points.t[:, 0])).reshape(-1, len(nodes)) @ weights)
    )
    gain = min(gain, optimum.mesh_gain)
    failed = [check for check in optimum.certificate.checks if not check.passed]
    # A saddle, or prices that are wrong, would make the estimate mean nothing.
    blind = any(check.name == SECOND_ORDER or check.name.endswith("by differences") for check in failed)
    broken = any(check.name in _GROSS and check.value > _LAST_DIGITS for check in failed)
    small = gain < _LAST_DIGITS * max(abs(path.objective), _LEAST_OBJECTIVE * model.scales.value)
    return Shortfall(None if blind or (broken and small) else gain, small and not (blind or broken))
