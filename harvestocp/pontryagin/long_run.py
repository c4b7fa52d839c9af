"""How an endless path goes on past its mesh: at rest, or round a cycle. Stocks that are dying out go on falling."""

import dataclasses

import numpy as np

from harvestocp.numerics.arrays import Array
from harvestocp.pontryagin import hamiltonian
from harvestocp.pontryagin.scaled_model import ScaledModel
from harvestocp.pontryagin.trajectory import Trajectory
from harvestocp.pontryagin.transversality import last_point

_DYING = 10  # a stock that is below this many times its rate of decline is dying out, not settling
_GONE = 1e-6  # of its scale: in a cycle, only so small a stock is told from one that is nearing its orbit
_ROUND = np.linspace(0, 1, 17)


def held_for_ever(model: ScaledModel, trajectory: Trajectory) -> Trajectory:
    last = last_point(model, trajectory)
    growth = hamiltonian.evaluate(model, last)["working_rates"][0]
    dying = model.system.logs & (growth < 0) & (last.x[0] / model.scales.state < -_DYING * growth / model.scales.rate)
    return _continued(trajectory, np.where(dying, growth, 0.0), 0.0)


def repeated_for_ever(model: ScaledModel, trajectory: Trajectory, period: float) -> Trajectory:
    """Its last stretch of this length must begin at an edge."""
    z = trajectory.working(trajectory.edges[-1] - period * _ROUND)
    gone = model.system.to_states(z).max(axis=0) < _GONE * model.scales.state
    return _continued(trajectory, np.where(model.system.logs & gone, np.minimum(z[0] - z[-1], 0) / period, 0.0), period)


def _continued(trajectory: Trajectory, growth: Array, period: float) -> Trajectory:
    drift = np.append(growth, np.zeros(trajectory.curves.coefficients.shape[2] - len(growth)))
    return dataclasses.replace(trajectory, curves=dataclasses.replace(trajectory.curves, drift=drift, period=period))


def distance_from_cycle(
    model: ScaledModel, path: Trajectory, times: Array, period: Array | float, prices: bool = True
) -> Array:
    """How far the path is at each time from where it was a period before. A stock that is all but gone may fall."""
    n, scales, logs = model.system.n, model.scales, model.system.logs
    now, then = path.curves(times), path.curves(times - period)
    change = now[:, :n] - then[:, :n]
    # A fall is as large as what is lost; a rise counts in full, as a stock may come back from next to nothing.
    sizes = np.where(logs & (change < 0), np.minimum(model.system.to_states(then[:, :n]) / scales.state, 1.0), 1.0)
    gaps = np.abs(change) * sizes / model.working_scale
    if prices:
        costates = slice(n, 2 * n)
        gaps = np.maximum(gaps, np.abs(now - then)[:, costates] / (scales.costate + np.abs(now[:, costates])))
    return np.asarray(np.nan_to_num(gaps.max(axis=1), nan=np.inf))
