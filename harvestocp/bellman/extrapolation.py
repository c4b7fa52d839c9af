"""Ever finer grids, each with cells half as wide, and Richardson's extrapolation to none."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from harvestocp.bellman.pilot import Pilot
from harvestocp.bellman.policy_iteration import INSIDE, Level
from harvestocp.bellman.solver import Solver
from harvestocp.numerics.arrays import Array
from harvestocp.numerics.piecewise import split
from harvestocp.pontryagin.seasons import with_breakpoints
from harvestocp.results.coordinates import to_grid
from harvestocp.results.surface import Surface

# By the number of states: for a rule that is constant in time, and for one that is not.
_FIRST_CELLS = {1: (1024, 64), 2: (48, 24), 3: (12, 8)}
_FEWEST_CELLS = {1: (8192, 512), 2: (192, 96), 3: (48, 32)}  # which the controls need, if the value does not
_MOST_NODES = {1: (70_000, 2.5e7), 2: (160_000, 2.5e7), 3: (120_000, 2.5e7)}  # over all steps: under a gigabyte
_TRUSTED = 0.98  # of the domain, at least, in which a rule's error must hold
_INFEASIBLE = 0.01  # of the value: with more lost to penalties, no policy is known to keep the constraints
_SAFETY, _LEAST_FACTOR, _MOST_FACTOR = 2.0, 0.5, 2.5  # on the sum of the changes to come, and on the last change
_BINS, _NO_ERROR = 40, -16  # in each decade of a histogram of errors, and the decade at which it begins
_FOCUS, _GRADING = 1e-4, 0.05  # of the state's size: where the cells about a focus are even; and how they then grow
_FIRST_FACTOR = 6.0  # on the first extrapolation's own step, which is a third of the change from one grid to the next
_APART = 0.01  # of a cell: two nodes that are nearer are one
_SMOOTH = 0.02  # of its size: a control that differs by more between two grids is at a jump


@dataclass(frozen=True, eq=False)
class Extrapolated:
    """On the grid of the `coarse` level. `errors` are relative, and infinite where the constraints cannot be kept."""

    solver: Solver
    coarse: Level
    fine: Level
    values: Surface
    errors: Array
    error: float
    error_at_start: float
    edge_effect: float
    change: float  # from the extrapolation before

    def controls(self) -> Surface:
        """Beside each date there is one more time, with the controls just before it."""
        chain, times, calendar = self.coarse.chain, self.coarse.times, self.solver.calendar
        if times is None and len(chain.axes) > 1:  # a switching curve gains more from the finer grid
            return Surface(self.fine.chain.axes, self.fine.controls[0].reshape(-1, *self.fine.chain.shape))
        near, own = _thinned(self.fine, self.fine.controls), chain.maximizer
        change, scale = near - self.coarse.controls, own.scale[:, None]
        u = near + change / 3 * (np.abs(change) < _SMOOTH * (np.abs(near) + _SMOOTH * scale))
        u = np.clip(u, own.lower[:, None], own.upper[:, None])
        if times is None:
            return Surface(chain.axes, u[0].reshape(-1, *chain.shape))
        dated = np.flatnonzero(np.isin(times, [*calendar.dates, *[calendar.end] * calendar.endless]))
        hair, before = INSIDE * np.diff(times).min(), u[dated - 1]
        for row, k in enumerate(dated):
            values = self.values.values[k].ravel()
            slopes = chain.slopes(values, chain.corrections(values, chain.bends(values)))
            before[row] = chain.best(times[k] - INSIDE * (times[k] - times[k - 1]), slopes, before[row])
        times = np.insert(times - hair * np.isin(times, times[dated]), dated, times[dated] - 2 * hair)
        u = np.insert(u, dated, before, axis=0).swapaxes(0, 1)
        return Surface([times, *chain.axes], u.reshape(*u.shape[:2], *chain.shape))


def refinements(pilot: Pilot, foci: Sequence[float] = ()) -> Iterator[Extrapolated]:
    """Until one meets the tolerance, or the grid may grow no more. A single axis is made dense about the `foci`."""
    solver, n, timed = pilot.solver, pilot.level.chain.diffusion.n, pilot.times is not None
    axes, times = pilot.meshes(_FIRST_CELLS[n][timed])
    diffusion = pilot.level.chain.diffusion
    breaks = [to_grid(np.array(own), knee) for own, knee in zip(diffusion.breaks, diffusion.knees)]
    for focus in [*foci, *breaks[0]] if n == 1 and not timed else ():
        axes = [_focused(axes[0], focus, diffusion.sizes[0])]
    axes = [_through(axis, own) for axis, own in zip(axes, breaks)]
    level, earlier = solver.solve(axes, times, solver.solve(axes, times, pilot.level), True), None
    while True:
        axes, times = [_halved(own) for own in axes], None if times is None else _halved(times)
        solver.clock.check(f"solving the Bellman equation on {' × '.join(str(len(own)) for own in axes)} nodes")
        coarse, level = level, solver.solve(axes, times, level, corrected=True)
        solver = solver.sized_by(level)
        found = _extrapolated(pilot, solver, coarse, level, earlier)
        yield found
        if earlier:
            enough = found.error <= solver.tolerance and len(axes[0]) > _FEWEST_CELLS[n][timed]
            if enough or level.values.size * 2 ** (n + timed) > _MOST_NODES[n][timed]:
                return
        earlier = found


def _through(axis: Array, places: Array) -> Array:
    """With a node at each of these places, in the place of one that is near."""
    places = places[
        (places > axis[0] + _APART * (axis[1] - axis[0])) & (places < axis[-1] - _APART * (axis[-1] - axis[-2]))
    ]
    return with_breakpoints(axis, places[np.diff(places, prepend=-np.inf) > _APART * np.diff(axis).min()])


def _focused(axis: Array, focus: float, size: float) -> Array:
    width = np.diff(axis)[min(int(axis.searchsorted(focus)), len(axis) - 1) - 1]
    reach = math.asinh(width / (_GRADING * _FOCUS * size))
    near = focus + _FOCUS * size * np.sinh(np.linspace(-reach, reach, 2 + int(2 * reach / _GRADING)))
    near = near[(near > axis[0] + width) & (near < axis[-1] - width)]
    return np.union1d(near, axis[(axis < near[0] - width / 2) | (axis > near[-1] + width / 2)]) if near.size else axis


def _halved(nodes: Array) -> Array:
    return split(nodes, np.full(len(nodes) - 1, 2))


def _thinned(level: Level, values: Array) -> Array:
    """Functions on its times and nodes, at every other one."""
    shaped = values.reshape(*values.shape[:-1], *level.chain.shape)
    every_other: Any = (slice(None, None, 2), ..., *[slice(None, None, 2)] * len(level.chain.shape))
    found = shaped[every_other]
    return found.reshape(*found.shape[: values.ndim - 1], -1)


def _extrapolated(
    pilot: Pilot, solver: Solver, coarse: Level, fine: Level, earlier: Extrapolated | None
) -> Extrapolated:
    chain = coarse.chain
    axes, rows = [*([] if coarse.times is None else [coarse.times]), *chain.axes], solver.calendar.rows(coarse.times)
    shape, weights = tuple(map(len, axes)), solver.domain.weights(chain.axes)
    spans = np.ones(1) if coarse.times is None else np.gradient(coarse.times)[rows]
    measure = np.outer(spans, weights[weights > 0])
    loss, near = np.abs(_thinned(fine, fine.loss)), _thinned(fine, fine.values)
    values, sizes = near + (near - coarse.values) / 3, solver.sizes(near + loss)
    changes = np.abs(values - (earlier.values.on(axes).reshape(near.shape) if earlier else near)) / sizes
    changes = _nearby_most(changes.reshape(shape)).reshape(near.shape)
    changes[~(loss <= _INFEASIBLE * sizes)] = np.inf
    change = _quantile(changes[rows, weights > 0], measure) if earlier else math.nan
    # If each change is so many times less than the last, those to come add up to this one over that, less one.
    fall = earlier.change / change if earlier and change else math.nan
    factor = (
        _FIRST_FACTOR
        if not earlier
        else 1.0
        if math.isnan(fall)
        else max(_LEAST_FACTOR, _SAFETY / max(fall - 1, _SAFETY / _MOST_FACTOR))
    )
    edges = np.abs(pilot.level.on(chain.axes, pilot.edge_effect))
    edges *= pilot.solver.sizes(near[0]) / solver.sizes(near[0])
    errors = np.nan_to_num(factor * changes + loss / sizes + edges + fine.unsettled, nan=np.inf, posinf=np.inf)
    # A rule's error between the nodes is interpolated, so it must hold at those just outside too.
    at_start = _nearby_most(errors[0].reshape(chain.shape).copy()).ravel()[chain.start]
    at_start = errors[0, chain.start] if math.isinf(at_start) else at_start
    beside = errors[rows, _nearby_most((weights > 0).reshape(chain.shape)).ravel()]
    error = max(_quantile(errors[rows, weights > 0], measure), at_start)
    # What is over the tolerance in a small part of the domain, as beside a tipping point, is told where it is met.
    error = float(beside[beside <= solver.tolerance].max(initial=error) if error <= solver.tolerance else error)
    effect = float(edges[(weights > 0) & (errors[0] <= error)].max(initial=0.0))
    surface = Surface(axes, values.reshape(shape))
    return Extrapolated(solver, coarse, fine, surface, errors.reshape(shape), error, float(at_start), effect, change)


def _nearby_most(errors: Array) -> Array:
    """The most at each node and those beside it, since a difference of two errors may happen to vanish."""
    for axis in range(errors.ndim):
        own = np.moveaxis(errors, axis, 0)
        pairs = np.maximum(own[1:], own[:-1])
        own[:-1] = pairs
        np.maximum(own[1:], pairs, out=own[1:])
    return errors


def _quantile(errors: Array, weights: Array) -> float:
    """Of the finite ones, rounded up to the edge of a bin, which saves sorting millions."""
    if not (known := np.isfinite(errors)).any():
        return math.inf
    bins = np.ceil(_BINS * (np.log10(np.maximum(errors[known], 10.0**_NO_ERROR)) - _NO_ERROR)).astype(int)
    total = np.cumsum(np.bincount(bins, weights[known]))
    return float(10 ** (total.searchsorted(_TRUSTED * total[-1]) / _BINS + _NO_ERROR))
