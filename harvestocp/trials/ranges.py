"""The useful part of a control's range, where its limits are so wide that trials across them may step over it."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from harvestocp.numerics.arrays import Array, weighted_quantile
from harvestocp.pontryagin import hamiltonian
from harvestocp.pontryagin.scaled_model import ScaledModel
from harvestocp.pontryagin.trajectory import Trajectory
from harvestocp.trials import schedules

_RESOLVED = 0.07  # of the highest level tried: below it lie too few others to steer a state with
_IN_USE = 1e-3  # of a control's natural size: less may be what the barrier left of none


def narrower(model: ScaledModel, optimum: Trajectory) -> Iterator[ScaledModel]:
    """The model with its limits drawn in: to what the dynamics respond to, and then to what the optimum uses."""
    rest, points = np.clip(0.0, *model.limits), model.admissible(optimum.at(np.array([0.5])))
    highest = np.abs(schedules.levels(model) - rest).max(axis=0)
    natural = np.minimum(hamiltonian.natural_sizes(model, points), highest)
    levels, widths = np.abs(points.u - rest).T, np.diff(optimum.edges)
    usual = np.array([_usual(own, widths, size) for own, size in zip(levels, natural)])
    for size in (natural, usual):
        if (wide := size < _RESOLVED * highest).any():
            highest = np.where(wide, schedules.REACH * size, highest)
            limits = np.where(wide, np.clip(model.limits, rest - highest, rest + highest), model.limits)
            scales = dataclasses.replace(model.scales, control=np.where(wide, size, model.scales.control))
            yield (model := ScaledModel.of(model.with_limits(*limits), scales))


def _usual(levels: Array, widths: Array, natural: float) -> float:
    """The median over the time in which the control is used, so that neither a spike nor a pause counts."""
    used = levels > _IN_USE * natural
    return weighted_quantile(levels[used], widths[used]) if used.any() else natural
