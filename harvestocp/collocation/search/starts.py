"""Simulated policies for a direct solve to start from."""

import numpy as np

from harvestocp.collocation.direct.solver import DirectSolver
from harvestocp.numerics.arrays import Array
from harvestocp.pontryagin.trajectory import Trajectory
from harvestocp.simulation.rough import rough_run

_DEPTH = 15.0  # in the logarithm: a stock below 3e-7 of its size has crashed
_STRENGTHS = (1.0, 0.4, 0.15)  # to which a start is weakened in turn, until it neither blows up nor crashes
_HOPELESS = 15  # times that depth: such a start is redone, with the fishing eased once the stock has crashed


def pulses(
    solver: DirectSolver, edges: Array, random: np.random.Generator, around: Trajectory | None = None
) -> Trajectory:
    """What a random on-and-off policy does. `around` a solution, it is kept from crashing stocks far below that."""
    most = np.clip(solver.model.scales.rate * np.ptp(edges) / 2, 4, max(4, len(edges) / 4))
    blocks = int(np.exp(random.uniform(np.log(3), np.log(most))) * 2)
    turns = np.cumsum(random.uniform(0.5, 1.5, blocks))
    block = np.searchsorted(turns[:-1] / turns[-1], ((edges[1:] + edges[:-1]) / 2 - edges[0]) / np.ptp(edges))
    on = (np.arange(blocks)[:, None] + random.integers(2, size=solver.model.system.m)) % 2
    shares = np.where(on, random.uniform(0.6, 0.98, on.shape), random.uniform(0.02, 0.2, on.shape))
    return simulated_start(solver, edges, shares[block], around)


def simulated_start(solver: DirectSolver, edges: Array, shares: Array, around: Trajectory | None = None) -> Trajectory:
    """Controls at these shares of their ranges, weakened until the run is usable."""
    model = solver.model
    size, (lower, upper), logs = model.scales.control, model.limits, model.system.logs
    low = np.where(np.isfinite(lower), lower, np.minimum(upper, size) - 2 * size)
    wanted = low + np.minimum(upper - low, 2 * size) * shares
    usual, deepest = low, np.full(logs.sum(), -np.inf)
    if around:
        usual = np.clip(np.diff(around.edges) @ around.controls.coefficients[:, 0] / np.ptp(around.edges), lower, upper)
        deepest = around.working.coefficients[:, 0, logs].min(axis=0) - 3
    for strength in _STRENGTHS:
        run, lasted = rough_run(model, edges, usual + strength * (wanted - usual), solver.window.start)
        if lasted == 1 and (run.working.coefficients[:, 0, logs] > deepest).all():
            break
    # Over a long horizon hard fishing leaves e^-500 of a stock, from where IPOPT would take ages to climb back.
    depths = np.log(model.scales.state[logs]) - run.working.coefficients[:, 0, logs]
    sunk = depths > _DEPTH
    if not around and (depths[-1] > _HOPELESS * _DEPTH).any() and shares.min() > 0.5:
        controls = np.where(
            np.maximum.accumulate(sunk.any(axis=1))[:, None], low + _STRENGTHS[-1] * (wanted - low), wanted
        )
        run, _ = rough_run(model, edges, controls, solver.window.start)
    return run
