"""What the arcs claim of each control at given times."""

import numpy as np

from harvestocp.numerics.arrays import Array
from harvestocp.pontryagin import hamiltonian
from harvestocp.pontryagin.scaled_model import ScaledModel
from harvestocp.pontryagin.trajectory import IMPULSE, Trajectory
from harvestocp.results.arc import Arc, kinds_at

_AT_LIMIT = 1e-9  # of its scale: rounding


def claimed_kinds(model: ScaledModel, path: Trajectory, arcs: list[list[Arc]], times: Array) -> Array:
    """Later cycles repeat the last one's arcs. A chattering control is at a limit, or else must be singular."""
    end, u = arcs[0][-1].end, path.controls(times)
    kinds = kinds_at(arcs, np.where(times > end, end - (end - times) % path.period, times) if path.period else times)
    at_lower, at_upper = (np.abs(u - limit) < _AT_LIMIT * model.scales.control for limit in model.limits)
    return np.where(kinds != "chattering", kinds, np.where(at_lower, "lower", np.where(at_upper, "upper", kinds)))


def impulses(model: ScaledModel, path: Trajectory) -> Array:
    """Which intervals stand for a jump in the costates. No choice of the controls within one could matter."""
    scales, brief = model.scales, np.diff(path.edges) * model.scales.rate < IMPULSE
    if not (model.system.state_only and brief.any()):
        return np.zeros(len(brief), dtype=bool)
    excess = hamiltonian.evaluate(model, path.at(np.array([0.5])))["path"] / scales.path
    return np.asarray(brief & (np.abs(excess[:, model.system.state_only]) < 1e3 * IMPULSE).any(axis=1))
