"""Whether a finite horizon is long enough to stand for an infinite one."""

import math

import numpy as np

from harvestocp.pontryagin import hamiltonian
from harvestocp.pontryagin.remainder import remainder
from harvestocp.pontryagin.scaled_model import ScaledModel
from harvestocp.pontryagin.trajectory import Trajectory
from harvestocp.pontryagin.transversality import last_point
from harvestocp.results.certificate import Check
from harvestocp.verification.optimum import Optimum

SHORT = 1e-3  # of the whole payoff: ten times what the earliest cut leaves of a steady one


def at_stake(model: ScaledModel, path: Trajectory) -> tuple[float, float]:
    """By how much the cut may change the objective; and that as a share of the whole payoff.

    Constraints are not discounted. One that a state is still running into shows in that state's price at the end.
    """
    left, last = remainder(model, path), last_point(model, path)
    pressure = np.nan_to_num(np.abs(last.costate * hamiltonian.evaluate(model, last)["rates"])).sum() / model.discount
    amount = left.beyond + left.end_effect + math.exp(-model.discount * path.edges[-1]) * float(pressure)
    return amount, amount / left.whole


def with_cut_checked(optimum: Optimum) -> Optimum:
    share = at_stake(optimum.model, optimum.trajectory)[1]
    return optimum if share <= SHORT else optimum.with_checks(Check.of("horizon", share, SHORT))
