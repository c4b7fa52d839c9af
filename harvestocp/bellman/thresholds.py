"""With a single state: where the best control jumps, placed between the nodes, and where the stock then goes."""

import itertools
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.polynomial import Polynomial

from harvestocp.bellman.diffusion import Diffusion
from harvestocp.bellman.maximum import Prices
from harvestocp.numerics.arrays import Array
from harvestocp.results.coordinates import to_grid
from harvestocp.results.surface import Surface

_LEAST_JUMP, _NEXT_TO_NONE = 2e-3, 1e-3  # of a control's size there; and of its scale, the least that counts as that
_ABRUPT, _WINDOW = 8, 11  # times the median change over so many cells: a steep slope is not so much steeper than itself
_ONE_JUMP = 4  # cells within which several changes are one jump, as on either side of a node where the stock rests
_GAP, _DEGREE = 2, 4  # nodes beside a jump that are left out, and the degree that is fitted to the next ones
_FITTED, _FITTED_NODES = 1 / 150, (10, 30)  # of all nodes, that are fitted on each side; but within these numbers
_UNLIKE = 1e-4  # of a payoff or a rate: more than the error of the controls makes
_STILL = 1e-5  # of a state's size in one time scale: a drift that is slower is within that error too
_SAMPLES = 2001  # between the fitted nodes of the two sides, among which the jump is looked for
_SLIVER = 2e-6  # of the state's size: within this, at a threshold, a control goes from one side's value to the other's


@dataclass(frozen=True, eq=False)
class _Side:
    """The value and the controls beside a jump, continued toward it."""

    value: Polynomial
    controls: list[Polynomial]

    def u(self, z: Array) -> Array:
        return np.array([own(z) for own in self.controls])


@dataclass(frozen=True, eq=False)
class Jump:
    """At `z`, within the nodes `first` to `last`. `u` has the controls below, at and above it; `drift`, the rates."""

    z: float
    placed: bool  # more exactly than between its nodes
    first: int
    last: int
    u: Array
    drift: Array
    holds: bool
    chatters: bool  # it is held by switching between both sides' controls, as none between will do
    share: float  # of the way from the controls below to those above, at which it is held
    sides: tuple[_Side, _Side] | None

    @property
    def repels(self) -> bool:
        return bool(self.drift[0] < 0 < self.drift[1])


class Slice:
    """A rule at one time. `u` is by control and node."""

    def __init__(self, diffusion: Diffusion, t: float, z: Array, values: Array, u: Array) -> None:
        self.diffusion, self.t, self.z, self.values, self.u = diffusion, t, z, values, u

    def _clipped(self, u: Array) -> Array:
        numbers = self.diffusion.model.numbers
        return np.asarray(np.clip(u, numbers.lower[:, None], numbers.upper[:, None]))

    def drift(self, z: Array, u: Array) -> Array:
        """Of the state itself, without the part that noise adds to that of its logarithm."""
        terms = self.diffusion.terms(self.t, self.diffusion.points(z[:, None]), u)
        ito = (
            terms.variance[0] / (2 + 2 * np.exp(z)) if terms.variance[0] is not None and self.diffusion.logs[0] else 0.0
        )
        return np.asarray(terms.drift[0] + ito + 0 * z)

    def _is_large(self, one: Array, other: Array) -> Array:
        least = _NEXT_TO_NONE * self.diffusion.model.scales.control[:, None]
        return np.asarray(np.abs(other - one) > _LEAST_JUMP * (np.maximum(np.abs(one), np.abs(other)) + least))

    def jumps(self, low: float, high: float) -> list[Jump]:
        """Those between two levels, in order."""
        z, u, changes = self.z, self.u, np.abs(np.diff(self.u))
        cells = np.flatnonzero(self._is_large(u[:, :-1], u[:, 1:]).any(axis=0))
        windows = sliding_window_view(np.pad(changes, ((0, 0), (_WINDOW // 2,) * 2), "reflect"), _WINDOW, axis=1)
        abrupt = changes[:, cells] > _ABRUPT * np.median(windows[:, cells], axis=2)
        cells = cells[(abrupt & self._is_large(u[:, cells], u[:, cells + 1])).any(axis=0)]
        groups = np.split(cells, np.flatnonzero(np.diff(cells) > _ONE_JUMP) + 1) if cells.size else []
        spans = [(int(own[0]), int(own[-1]) + 1) for own in groups]
        walls = [0, *itertools.chain(*spans), len(z) - 1]
        found = (
            self._located(*walls[2 * k : 2 * k + 4])
            for k, (first, last) in enumerate(spans)
            if z[last] >= low and z[first] <= high and self._is_large(u[:, [first]], u[:, [last]]).any()
        )
        return [own for own in found if self.diffusion.logs[0] or own.z or not self.diffusion.space.stock[0]]

    def _located(self, start: int, first: int, last: int, end: int) -> Jump:
        """`start` and `end` are as far as the rule is smooth on either side."""
        z, ends, fitted = self.z, [first, last], int(np.clip(len(self.z) * _FITTED, *_FITTED_NODES))
        below = np.arange(max(start + _GAP, first - _GAP - fitted), first - _GAP) + 1
        above = np.arange(last + _GAP, min(end - _GAP, last + _GAP + fitted))
        drift, sides, u = self.drift(z[ends], self.u[:, ends]), None, self.u[:, ends]
        attracts = bool(drift[0] >= 0 > drift[1] or drift[0] > 0 >= drift[1])
        holds = attracts and not self.diffusion.noisy
        rough = float(z[first] if first == 0 else z[last] if last == len(z) - 1 else z[ends].mean())
        place = rough if rough in z[[0, -1]] else None
        breaks = to_grid(np.array(self.diffusion.breaks[0]), self.diffusion.knees[0])
        if (within := breaks[(breaks >= z[first]) & (breaks <= z[last])]).size and not self.diffusion.noisy:
            place = float(within[0])
        elif min(len(below), len(above)) > _DEGREE:
            fits, between = (self._side(below), self._side(above)), np.linspace(z[below[-1]], z[above[0]], _SAMPLES)
            if (place := self._place(fits, between, holds, rough)) is not None:
                sides, first, last = fits, int(below[-1]), int(above[0])
                u = self._clipped(np.hstack([own.u(np.array([place])) for own in sides]))
        rates = self.drift(np.full(2, at := rough if place is None else place), u)
        share = float(np.clip(np.nan_to_num(rates[0] / (rates[0] - rates[1])), 0, 1)) if attracts else 0.5
        u = np.column_stack([u[:, 0], u @ [1 - share, share], u[:, 1]])
        chatters = holds and self._needs_both(at, u, share)
        return Jump(at, place is not None, first, last, u, drift, holds, chatters, share, sides)

    def _needs_both(self, z: float, u: Array, share: float) -> bool:
        """Whether the controls between two others do not do what a mix of those two does."""
        terms = self.diffusion.terms(self.t, self.diffusion.points(np.full((3, 1), z)), u)
        found = np.array(np.broadcast_arrays(terms.gain + terms.loss, terms.drift[0]))
        gaps = np.abs(found @ [share - 1, 1, -share])
        return bool((gaps > _UNLIKE * np.abs(found).max(axis=1)).any())

    def _side(self, nodes: Array) -> _Side:
        z = self.z[nodes]
        controls = [Polynomial.fit(z, own, 2) if np.ptp(own) else Polynomial(own[:1]) for own in self.u[:, nodes]]
        return _Side(Polynomial.fit(z, self.values[nodes], _DEGREE), controls)

    def _place(self, sides: tuple[_Side, _Side], z: Array, holds: bool, rough: float) -> float | None:
        """At a kink, where the two sides are worth the same. Else where their controls are.

        If the stock is held there, that advantage only touches zero, and it is its slope that changes sign.
        """
        (left, right), x = sides, self.diffusion.points(z[:, None])
        kink = (right.value - left.value.convert(domain=right.value.domain)).deriv()(rough)
        bends = sum(abs(own.value.deriv(2)(rough)) for own in sides)
        if not (holds or self.diffusion.noisy) and kink > bends * np.ptp(z) / _GAP**2:
            return _root(z, right.value(z) - left.value(z), rough)
        terms, advantages = [self.diffusion.terms(self.t, x, self._clipped(own.u(z))) for own in sides], []
        for own in sides:
            slope = own.value.deriv()(z)[None]
            prices = Prices(slope, slope, own.value.deriv(2)(z)[None] / 2)
            advantages.append(prices.hamiltonian(terms[1]) - prices.hamiltonian(terms[0]))
        # Taken together, the side with the steeper advantage, and so the surer root, counts for more.
        return _root(
            z, np.gradient(advantages[1] - advantages[0], edge_order=2) if holds else np.add(*advantages), rough
        )

    def sharpened(self, jumps: list[Jump]) -> tuple[Surface, Surface]:
        """The value and the controls, with nodes at each jump, and each side's own up to there.

        Where the stock is held, the controls go through their holding values in a straight line, even at a limit of
        the state, since an integrator would stall on a corner there.
        """
        z, values, u = self.z, self.values, self.u
        for jump in reversed(jumps):
            ramp = jump.z + _SLIVER * self.diffusion.sizes[0] * (np.array([0.0, jump.share, 1.0]) - jump.share)
            old = z[jump.first : jump.last + 1]
            below, above, distinct = old[old < ramp[0]], old[old > ramp[2]], np.diff(ramp, prepend=-np.inf) > 0
            distinct[1] &= not jump.chatters
            new = np.concatenate([below, ramp[distinct], above])
            if jump.sides:
                left, right = jump.sides
                worth = np.where(new < jump.z, left.value(new), right.value(new))
                sides = [self._clipped(left.u(below)), self._clipped(right.u(above))]
            else:
                worth = np.interp(new, z, values)
                sides = [jump.u[:, [side]].repeat(len(own), axis=1) for side, own in ((0, below), (2, above))]
            parts = [(z, new), (values, worth), (u, np.hstack([sides[0], jump.u[:, distinct], sides[1]]))]
            z, values, u = (np.hstack([own[..., : jump.first], part, own[..., jump.last + 1 :]]) for own, part in parts)
        return Surface([z], values), Surface([z], u)

    def rests(self, jumps: list[Jump]) -> tuple[Array, Array]:
        """Where the state comes to rest without noise, and the points that part those basins."""
        drift = self.drift(self.z, self.u)
        moving = np.flatnonzero(np.abs(drift) > _STILL * self.diffusion.model.scales.rate * self.diffusion.sizes[0])
        z, drift = self.z[moving], drift[moving]
        turns = np.flatnonzero(np.diff(drift > 0))
        places = z[turns] + (z[turns + 1] - z[turns]) * drift[turns] / (drift[turns] - drift[turns + 1])
        for jump in jumps:
            places[(z[turns] <= jump.z) & (jump.z <= z[turns + 1])] = jump.z
        # It may also rest at a limit of its own, toward which it moves.
        limits = self.diffusion.to_working(np.array([self.diffusion.floor, self.diffusion.ceiling]))[:, 0]
        reached = (self.z[[0, -1]] == limits) & (drift[[0, -1]] * [-1, 1] > 0) if drift.size else [False] * 2
        return np.union1d(places[drift[turns] > 0], limits[reached]), places[drift[turns] < 0]


def _root(z: Array, values: Array, rough: float) -> float | None:
    """The one that is nearest to a rough place."""
    cells = np.flatnonzero(np.diff(values > 0))
    found = z[cells] + (z[1] - z[0]) * values[cells] / (values[cells] - values[cells + 1])
    return float(found[np.abs(found - rough).argmin()]) if cells.size else None
