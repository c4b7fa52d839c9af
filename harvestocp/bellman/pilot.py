"""Coarse solves, which show how far the grid must reach, and where it and the steps in time must be fine."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from harvestocp.bellman.calendar import Calendar
from harvestocp.bellman.domain import Domain
from harvestocp.bellman.linear_systems import factored
from harvestocp.bellman.markov_chain import Rates
from harvestocp.bellman.solver import Solver, payoff_size
from harvestocp.numerics.arrays import TINY, Array
from harvestocp.numerics.clock import Clock
from harvestocp.pontryagin.scaled_model import ScaledModel

_CELLS = {1: 48, 2: 20, 3: 8}  # inside the domain on each axis, by the number of states
_USUAL, _FAR_OFF = 0.8, 100.0  # the quantile of a control that is its size; and the factor by which a size may be off
_STILL, _FAR_REST = (
    1e-4,
    10.0,
)  # a drift that is rounding, beside the jumps; and the state's sizes, within which it rests
_LOST = 0.25  # of the value: where penalties take more, the pilot takes a state for infeasible
_FIRST_STEP, _STEP_GROWTH, _FEWEST_STEPS = 0.1, 1.4, 12  # back from the end: in time scales; and over the whole span
_MOMENTS = 4  # at which a rule that changes in time is looked at
_OUTLASTING = 3.0  # over a finite horizon: the rate at which paths are dropped, so that few outlast it
_UNLIKELY = np.array([0.01, 0.99])  # the quantiles of the optimal path that the domain must hold
_MOST_DOMAINS, _MOST_WIDENINGS = 10, 6
_EDGE_SHARE = 0.05  # of the tolerance, that the edges of the grid may cost
_LESSER_EDGE = 0.05  # of the worst edge's effect: one with less is left as it is
_EVEN = 0.5  # of the nodes, that stay as the pilot had them, for what its error does not show
_EVEN_STEPS = 0.3  # likewise of the steps
_MARGINAL = 0.6  # of that, for a cell in a margin
_LAST_STEPS = 0.6 ** np.arange(1, 7)  # the shares of the last step at which it is cut
# Steps in time for each cell of an axis. One state can afford more for the fronts that an end sends back, which
# are sharpest without noise.
_STEPS_PER_CELL, _STEPS_FOR_FRONTS, _STEPS_FOR_NOISY_FRONTS = 0.5, 1.0, 0.7


class Pilot:
    """`edge_effect` is the relative change at each node if the margins are doubled; `worst_edge`, its most inside."""

    def __init__(self, first: Domain, calendar: Calendar, tolerance: float, clock: Clock) -> None:
        diffusion, scales = first.diffusion, first.diffusion.model.scales
        self.calendar, self.times, domain = calendar, _first_times(calendar, scales.rate), first
        self.solver = Solver(calendar, domain, tolerance, clock, scales.flow / scales.rate)
        self.level, domains, widenings = self.solver.solve(domain.axes(_CELLS[diffusion.n]), self.times, None), 1, 0
        while True:
            gridded, visited = domain, first.with_states(self._visited())
            regrid = domains < _MOST_DOMAINS and not visited.is_like(gridded)
            domain = visited if regrid else gridded
            self.solver = dataclasses.replace(self.solver, domain=domain).sized_by(self.level)
            if regrid:
                axes, domains, widenings = domain.axes(_CELLS[diffusion.n]), domains + 1, 0
            else:
                self.edge_effect = self.solver.widening(self.level)
                self.worst_edge = self._worst(self.edge_effect)
                if widenings == _MOST_WIDENINGS or self.worst_edge <= _EDGE_SHARE * tolerance:
                    return
                axes, widenings = domain.widened(self.level.chain.axes, self._guilty_edges()), widenings + 1
                if domain.is_furthest(axes):  # no wider grid could check that one
                    return
            self.level = self.solver.solve(axes, self.times, self.level)

    def _guilty_edges(self) -> Array:
        count = len(self.level.chain.axes)
        sides = np.eye(2 * count, dtype=bool).reshape(-1, 2, count)
        effects = np.array([self._worst(self.solver.widening(self.level, own)) for own in sides])
        return np.asarray(sides[effects >= _LESSER_EDGE * min(self.worst_edge, effects.max())].any(axis=0))

    def _worst(self, changes: Array) -> float:
        inside = self.solver.domain.weights(self.level.chain.axes) > 0
        return float(np.nan_to_num(changes[inside & self._feasible()], nan=np.inf).max(initial=0.0))

    def _feasible(self) -> Array:
        return np.asarray(
            self.level.loss[0] <= _LOST * np.abs(self.level.values[0] + self.level.loss[0]) + self.solver.least
        )

    def cut(self) -> tuple[float, float]:
        """If a model is only taken to stop changing: the rate at which its value fades, and the cut's error."""
        level, calendar = self.level, self.calendar
        if level.times is None or not calendar.fading:
            return 0.0, 0.0
        weights = self.solver.domain.weights(level.chain.axes) * self._feasible()
        sizes = np.log(self.solver.sizes(level.values) @ weights + TINY) - level.chain.diffusion.discount * level.times
        span = calendar.lead - calendar.covered
        fading = float(np.interp(calendar.covered, level.times, sizes) - sizes[-1]) / span
        return fading, math.exp(-max(fading, 0.0) * span) * level.chain.diffusion.discount / max(fading, TINY)

    def rescaled(self) -> ScaledModel | None:
        """The model with the sizes that this solution shows, if those of a constant policy were far off.

        That happens where the start is at rest, or on a limit.
        """
        level, domain = self.level, self.solver.domain
        model, maximizer = domain.diffusion.model, level.chain.maximizer
        inside = (domain.weights(level.chain.axes) > 0) & self._feasible()
        if not inside.any():
            return None
        scales, centres = model.scales, np.array([[own.centre] for own in maximizer.intervals])
        used = np.quantile(np.abs(level.controls[0] - centres)[:, inside], _USUAL, axis=1)
        unlimited = np.isinf(model.numbers.upper - model.numbers.lower) & maximizer.curved & (used > 0)
        earned = (level.values[0] + level.loss[0])[inside]
        found = {
            "state": np.abs(domain.ends).max(axis=0),
            "control": np.where(unlimited, used, scales.control),
            "flow": max(
                payoff_size(level.chain, inside), scales.rate * float(np.ptp(np.quantile(earned, [1 - _USUAL, _USUAL])))
            ),
        }
        if all(np.abs(np.log(own / getattr(scales, name))).max() < math.log(_FAR_OFF) for name, own in found.items()):
            return None
        return ScaledModel.of(model, dataclasses.replace(scales, **found))

    def _policies(self) -> list[tuple[Array, Rates]]:
        """The value and the optimal chain, at a few times."""
        level = self.level
        if level.times is None:
            return [(level.values[0], level.chain.rates(0.0, level.controls[0]))]
        last = len(level.times[self.calendar.rows(level.times)]) - 2
        steps = np.unique(np.linspace(0, last, _MOMENTS).round().astype(int))
        return [(level.values[k], level.chain.rates(level.times[k : k + 2].mean(), level.controls[k])) for k in steps]

    def _occupation(self, rates: Rates, starts: Array) -> Array:
        """The discounted time that the chain spends at each node."""
        dropping = 0.0 if self.calendar.endless else _OUTLASTING / self.calendar.lead
        rate = max(self.level.chain.diffusion.discount, 0.0) + dropping
        return np.asarray(np.maximum(factored(self.level.chain, rates, rate, transposed=True)(starts), 0.0))

    def _marginal(self, weights: Array, index: int) -> Array:
        chain = self.level.chain
        return np.asarray(
            np.moveaxis(weights.reshape(chain.shape), index, 0).reshape(chain.shape[index], -1).sum(axis=1)
        )

    def _visited(self) -> Array:
        """Rows of states: the range of the optimal path, and with a single state each place at which it can rest."""
        chain, rows = self.level.chain, list[Sequence[float]]()
        diffusion, start = chain.diffusion, 1.0 * (np.arange(chain.size) == chain.start)
        for _, rates in self._policies():
            time = self._occupation(rates, start)
            totals = [np.cumsum(self._marginal(time, index)) for index in range(diffusion.n)]
            rows += zip(*(axis[own.searchsorted(_UNLIKELY * own[-1])] for axis, own in zip(chain.axes, totals)))
            if diffusion.n == 1 and self.times is None:
                up, down = rates.up[0] * chain.ahead[0], rates.down[0] * chain.behind[0]
                moving = 1 + np.flatnonzero((np.abs(up - down) > _STILL * (up + down))[1:-1])
                rests = moving[1:][(up > down)[moving[:-1]] & (up < down)[moving[1:]]]
                rows += [
                    own for own in chain.z.T[rests] if own < self.solver.domain.working[1] + _FAR_REST * diffusion.sizes
                ]
        return diffusion.to_states(np.array(rows))

    def _weighted(self) -> list[tuple[Array, Rates, Array]]:
        """With the weight that an error at each node has in the relative error of the domain, and of the start."""
        domain, chain = self.solver.domain, self.level.chain
        starts = domain.weights(chain.axes) * self._feasible()
        return [
            (own, rates, self._occupation(rates, starts / self.solver.sizes(own))) for own, rates in self._policies()
        ]

    def meshes(self, cells: int) -> tuple[list[Array], Array | None]:
        """With so many cells on each axis, such that each adds as much to the error; and steps to suit."""
        chain, errors = self.level.chain, np.zeros(self.level.chain.z.shape)
        for values, rates, time in self._weighted():
            bend = chain.slopes(values).variance
            turns = np.abs(np.take_along_axis(bend, chain.above, 1) - np.take_along_axis(bend, chain.below, 1))
            drift = np.abs(rates.up * chain.ahead - rates.down * chain.behind)
            errors += time * drift * chain.across * turns * self._feasible()
        own = [self._marginal(errors[index], index)[2:-2] for index in range(len(chain.axes))]
        needs = [np.pad(np.cbrt(each[1:] + each[:-1]), 2, mode="edge") for each in own]
        inside = [
            (axis[1:] > low) & (axis[:-1] < high) for axis, (low, high) in zip(chain.axes, self.solver.domain.working.T)
        ]
        axes = [
            _spread(axis, need, cells, _EVEN * (even := np.where(own, 1.0, _MARGINAL)) / even.sum())
            for axis, need, own in zip(chain.axes, needs, inside)
        ]
        return axes, None if self.times is None else self._times(self.times, cells)

    def _times(self, times: Array, cells: int) -> Array:
        level, widths = self.level, np.diff(times)
        weights = self.solver.domain.weights(level.chain.axes) * self._feasible()
        turns = np.abs(np.diff(np.diff(level.values, axis=0) / widths[:, None], axis=0))
        turns = (turns / self.solver.sizes(level.values[1:-1])) @ weights
        turns = np.pad(turns, 1, mode="edge")
        fading = np.exp(-self.calendar.fading * np.maximum(times[:-1] - self.calendar.covered, 0.0))
        needs = np.sqrt((turns[1:] + turns[:-1]) * widths * fading)
        fronts = _STEPS_FOR_NOISY_FRONTS if level.chain.diffusion.noisy else _STEPS_FOR_FRONTS
        steps = math.ceil(cells * (fronts if len(level.chain.axes) == 1 and self.calendar.lead else _STEPS_PER_CELL))
        times = self.calendar.mesh(_spread(times, needs, steps, np.full(len(needs), _EVEN_STEPS / len(needs))))
        # The value may leave the end with a kink, or with an infinite slope.
        return times if self.calendar.endless else np.union1d(times, times[-1] - (times[-1] - times[-2]) * _LAST_STEPS)


def _spread(nodes: Array, needs: Array, cells: int, even: Array) -> Array:
    shares = even + (1 - even.sum()) * np.nan_to_num(needs / needs.sum())
    total = np.append(0.0, np.cumsum(shares))
    return np.asarray(np.interp(np.linspace(0, total[-1], cells + 1), total, nodes))


def _first_times(calendar: Calendar, rate: float) -> Array | None:
    if not calendar.end:
        return None
    before, width = [0.0], min(_FIRST_STEP / rate, calendar.lead / _FEWEST_STEPS**2)
    while before[-1] < calendar.lead:
        before.append(before[-1] + width)
        width = min(_STEP_GROWTH * width, calendar.lead / _FEWEST_STEPS)
    lead = calendar.lead * (1 - np.array(before[::-1]) / (before[-1] or 1.0))
    cycle = calendar.lead + np.linspace(0, calendar.period, _FEWEST_STEPS + 1)
    return calendar.mesh(np.union1d(lead, cycle))
