"""The sweep's time steps: the first ones, and finer ones."""

import math

import numpy as np

from harvestocp.numerics.arrays import Array
from harvestocp.numerics.piecewise import split
from harvestocp.pontryagin.events import with_events
from harvestocp.pontryagin.periods import cycles
from harvestocp.pontryagin.scaled_model import ScaledModel
from harvestocp.settings import Sweep

RESOLVED_STEPS = 3  # the sweep cannot show an arc of fewer steps
_TEXTBOOK_STEPS = 1000  # as in Lenhart & Workman 2007
_STEPS_PER_TIME_SCALE, _FEWEST_STEPS, _MOST_FIRST_STEPS = 5, 250, 2000  # of the projected sweep's first grid
_MOST_STEPS = 4000  # a grid this fine is not refined again
_JUMP = 0.15  # of a control's range, from one step to the next: a switch, and no mere slope
_CALMING = 4  # averagings with the neighbours: they leave a sixteenth of a ripple four steps long
_LONGEST_STEP = 1.0  # time scales: however little a step counts, Runge-Kutta must stay stable on it
_MOST_LATE_STEPS = 6000  # past these, such a step is cut into substeps instead


def even_grid(model: ScaledModel, steps: int) -> Array:
    return with_events(model, np.linspace(0, model.numbers.longest, steps + 1))


def first_grid(model: ScaledModel, settings: Sweep, endless: bool) -> Array:
    if settings.steps or settings.update == "textbook":
        return even_grid(model, settings.steps or _TEXTBOOK_STEPS)
    horizon = model.numbers.longest
    if not (endless and model.discount):
        return even_grid(model, int(_fitted(model.scales.rate * horizon)))
    rate, times = max([model.scales.rate, *(math.tau / own for own in cycles(model))]), np.linspace(0, horizon, 1001)
    importance = _importance(model, times[1:], endless)
    counts = _fitted(rate * horizon * importance.mean()) * importance / importance.sum()
    counts = np.maximum(counts, min(rate * horizon / _LONGEST_STEP, _MOST_LATE_STEPS) / len(counts))
    totals = np.append(0.0, np.cumsum(counts))
    return with_events(model, np.interp(np.linspace(0, totals[-1], round(totals[-1]) + 1), totals, times))


def finer_grid(model: ScaledModel, edges: Array, u: Array, endless: bool) -> Array | None:
    """Halve the steps, and go finer where the control jumps: a switch within a step costs the most."""
    importance = _importance(model, edges[:-1], endless)
    if importance.sum() >= _MOST_STEPS:
        return None
    jumps = (np.abs(np.diff(u, axis=0)) / model.scales.control).max(axis=1) > _JUMP
    widths = np.diff(edges) * importance
    beside = np.append(jumps, False) | np.append(False, jumps)
    return split(edges, np.ceil(widths / (widths.max() / np.where(beside, 6, 2)) - 1e-6))


def calmed(model: ScaledModel, u: Array) -> Array:
    """Without the ripples on singular arcs, which cost too little for a finer sweep to remove them."""
    same = np.diff(u, axis=0) == 0
    held = np.pad(same, ((2, 2), (0, 0)), constant_values=True)  # a bang arc, with the step on either side
    loose = model.system.linear & ~(held[:-3] | held[1:-2] | held[2:-1] | held[3:])
    for _ in range(_CALMING):
        u = u + loose * np.pad(np.diff(u, 2, axis=0), ((1, 1), (0, 0))) / 4
    return u


def _fitted(time_scales: float) -> float:
    return float(np.clip(_STEPS_PER_TIME_SCALE * time_scales, _FEWEST_STEPS, _MOST_FIRST_STEPS))


def _importance(model: ScaledModel, times: Array, endless: bool) -> Array:
    """How dense the steps should be. A step loses its width cubed, discounted, so this makes all lose alike."""
    return np.asarray(np.exp(-model.discount * endless * times / 3))
