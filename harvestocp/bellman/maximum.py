"""The controls that maximize the upwind Hamiltonian, at every node at once.

It has a corner wherever a drift changes sign or a constraint begins to bind. So each search is along a line, through
its ends, its corners and a ladder of points between, and then uphill from the best of those.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from harvestocp.bellman.diffusion import Diffusion, Terms
from harvestocp.bellman.line_search import Interval, climbed, roots
from harvestocp.numerics.arrays import Array

Which = Array | slice
Path = Callable[[Array, Which], list[Array]]  # from a parameter, at some of the nodes, to all controls there

UNLIMITED = 1e8  # times its scale: the most that is tried for a control without a limit
_RUNGS = np.array([1e-9, 1e-5, 1e-3, 0.02, 0.1, 0.25, 0.5, 1.0, 2.0, 5.0, 20.0, 200.0, 1e4])  # of a control's scale
_EVEN_RUNGS = np.linspace(0, 1, 7)  # of its range
_SMOOTH, _STEEP = 0.05, 1e-40  # of its scale: how near to a limit the steps stop being relative
_MOST_ROUNDS = 12  # over controls that are tied to each other
_NO_GAIN = 1e-11  # of the Hamiltonian's size
_MOST_JOINT = 6  # controls, of whose limits every combination is tried
_NUDGE = 1e-7  # of a control's size: for differences, and the distance within which it is on a corner
_FOLLOWING_STEPS, _FOLLOWED = 12, 1e-12  # of Newton's method, and the relative step at which it is done
_PATTERN = np.array([0.0, 0.25, 1.0, 4.0, 16.0, 100.0, 1e4])  # multiples of the last round's move


class Prices(NamedTuple):
    """What a unit of drift up, of drift down and of variance is worth; by state and node."""

    up: Array
    down: Array
    variance: Array

    def at(self, which: Which) -> "Prices":
        return Prices(self.up[:, which], self.down[:, which], self.variance[:, which])

    def hamiltonian(self, terms: Terms) -> Array:
        total = terms.gain
        for up, down, bend, drift, variance in zip(*self, terms.drift, terms.variance):
            total = total + drift * np.where(drift > 0, up, down)
            total = total if variance is None else total + variance * bend
        return total


class Maximizer:
    """For the nodes `x`, a row for each state. `neighbours` has a row of nodes for each direction."""

    def __init__(self, diffusion: Diffusion, x: Array, neighbours: Array) -> None:
        self.diffusion, self.x, self.neighbours, model = diffusion, x, neighbours, diffusion.model
        self.scale, (lower, upper) = model.scales.control, (model.numbers.lower, model.numbers.upper)
        centre = np.where(np.isfinite(lower), lower, np.where(np.isfinite(upper), upper, 0.0))
        self.lower = np.where(np.isfinite(lower), lower, centre - UNLIMITED * self.scale)
        self.upper = np.where(np.isfinite(upper), upper, centre + UNLIMITED * self.scale)
        self.usual = np.minimum(np.clip(0.0, lower, upper) + self.scale / 2, (self.lower + 3 * self.upper) / 4)
        self.usual = np.where(upper <= 0, upper - self.scale / 2, self.usual)
        self.curved = ~diffusion.whole.system.linear
        widths = np.where(model.steep[0], _STEEP, _SMOOTH) * self.scale
        self.intervals = [Interval(*own) for own in zip(self.lower, self.upper, centre, widths)]
        self.ladders = [self._ladder(index, bool(np.isfinite(upper - lower)[index])) for index in range(diffusion.m)]
        self.tied = diffusion.products or bool((diffusion.turns_with.sum(axis=1) > 1).any())
        self._kept: tuple[Array, Terms] | None = None  # with one control the candidates do not depend on the value
        self._kept_time = 0.0

    def _ladder(self, index: int, limited: bool) -> Array:
        own = self.intervals[index]
        rungs = own.centre + np.outer([-1, 1], self.scale[index] * _RUNGS).ravel()
        rungs = np.append(rungs, own.low + (own.high - own.low) * _EVEN_RUNGS if limited else own.centre)
        inside = rungs[(rungs > own.low) & (rungs < own.high) & self.curved[index]]
        return np.union1d(inside, [own.low, own.high])

    def __call__(self, t: float, prices: Prices, u: Array) -> Array:
        """Controls, by control and node, that are nowhere worse than `u`."""
        if self.diffusion.m == 1 and (self._kept is None or (t != self._kept_time and not self._timeless)):
            self._kept, self._kept_time = None, t
        search = _Search(self, t, self.x, prices, u.copy())
        if self.curved.any() or self.tied:
            # A neighbour may be on the other side of a jump, at a peak that no rung is near enough to show.
            search.consider(list(u[:, self.neighbours]))
        if self.diffusion.m > 1 and np.isinf(search.height).any():  # no control alone may give the payoff a value
            search.consider(list(self.usual[:, None, None]))
        if self.diffusion.products and self.diffusion.m <= _MOST_JOINT:
            search.consider(list(np.array(list(itertools.product(*zip(self.lower, self.upper)))).T[:, :, None]))
        self._kept = search.each_alone(self._kept)
        if self.tied:
            search.together()
        return search.u

    @property
    def _timeless(self) -> bool:
        return self.diffusion.whole.system.autonomous


class _Search:
    """`u` is improved in place, and `height` is the Hamiltonian there."""

    def __init__(self, owner: Maximizer, t: float, x: Array, prices: Prices, u: Array) -> None:
        self.owner, self.t, self.x, self.prices, self.u = owner, t, x, prices, u
        self.height = np.full(u.shape[1], -np.inf)
        if owner.curved.any() or owner.diffusion.m > 1:
            self.height = self._height(list(u), slice(None)) + 0 * u[0]

    def _terms(self, u: Sequence[Any], which: Which) -> Terms:
        return self.owner.diffusion.terms(self.t, self.x[:, which], u)

    def _height(self, u: Sequence[Any], which: Which) -> Array:
        return self.prices.at(which).hamiltonian(self._terms(u, which))

    def _within(self, which: Array, work: Callable[["_Search"], object]) -> None:
        part = _Search(self.owner, self.t, self.x[:, which], self.prices.at(which), self.u[:, which])
        work(part)
        self.u[:, which], self.height[which] = part.u, part.height

    def _take(self, u: Sequence[Array], height: Array) -> None:
        better = height > self.height
        for own, new in zip(self.u, u):
            np.copyto(own, new, where=better)
        np.copyto(self.height, height, where=better)

    def consider(self, u: list[Array]) -> None:
        """Several candidates for each node, along the first axis of each control."""
        heights = self._height(u, slice(None)) + 0 * self.u[0] + 0 * u[0]
        best = heights.argmax(axis=0)[None]
        *controls, height = (
            np.take_along_axis(np.broadcast_to(own, heights.shape), best, 0)[0] for own in (*u, heights)
        )
        self._take(controls, height)

    def each_alone(self, kept: tuple[Array, Terms] | None = None) -> tuple[Array, Terms] | None:
        owner = self.owner
        for index, ladder in enumerate(owner.ladders):

            def path(s: Array, which: Which, index: int = index) -> list[Array]:
                return [s if j == index else own[which] for j, own in enumerate(self.u)]

            found = kept or self._candidates(path, ladder, np.flatnonzero(owner.diffusion.turns_with[:, index]))
            self._along(path, found, self.u[index], owner.intervals[index] if owner.curved[index] else None)
        return found if len(owner.ladders) == 1 else None

    def _candidates(self, path: Path, ladder: Array, corners: Sequence[int] | Array) -> tuple[Array, Terms]:
        samples = ladder[:, None] + np.zeros(self.u.shape[1])
        terms, rows = self._terms(path(samples, slice(None)), slice(None)), [samples]
        for corner in corners:

            def margin(s: Array, which: Which, corner: int = corner) -> Array:
                return np.asarray(self._terms(path(s, which), which).corners[corner] + 0 * s)

            rows += [own[None] for own in roots(margin, samples, terms.corners[corner] + 0 * samples)]
        if len(rows) == 1:
            return samples, terms
        return (samples := np.concatenate(rows)), self._terms(path(samples, slice(None)), slice(None))

    def _along(self, path: Path, candidates: tuple[Array, Terms], now: Array, curved: Interval | None) -> None:
        samples, terms = candidates
        heights = np.broadcast_to(self.prices.hamiltonian(terms), samples.shape)
        s, height = samples[0], heights[0]
        for other, higher in zip(samples[1:], heights[1:]):
            s, height = np.where(higher > height, other, s), np.fmax(height, higher)
        if curved:
            s, height = np.where(height > self.height, s, now), np.fmax(height, self.height)
            s, height = climbed(lambda s, which: self._height(path(s, which), which), curved, s, height)
        self._take(path(s, slice(None)), height)

    def together(self, rounds: int = _MOST_ROUNDS) -> None:
        """Moves of several controls at once, which a ridge or a shared corner calls for."""
        before, height = self.u.copy(), self.height.copy()
        for corners, leader, followers in self._slides():
            if (which := self._on_corners(corners)).size:
                self._within(which, lambda part: part._slide(corners, leader, followers))  # noqa: B023
        self.each_alone()
        size = np.abs(self.height) + self.owner.diffusion.model.scales.flow
        if (which := np.flatnonzero(self.height - height > _NO_GAIN * size)).size and rounds:

            def again(part: _Search) -> None:
                part._onward(part.u - before[:, which])
                part.each_alone()
                part.together(rounds - 1)

            self._within(which, again)

    def _onward(self, move: Array) -> None:
        """Between two maxima in the last control, a move is conjugate to that control's direction (Powell 1964)."""
        owner, origin = self.owner, self.u.copy()

        def path(s: Array, which: Which) -> list[Array]:
            return [
                np.clip(a[which] + s * b[which], *own) for a, b, *own in zip(origin, move, owner.lower, owner.upper)
            ]

        if owner.curved.any():
            self._along(
                path, self._candidates(path, _PATTERN, []), 0 * origin[0], Interval(-1.0, _PATTERN[-1], 0.0, 1.0)
            )

    def _slides(self) -> Iterator[tuple[tuple[int, ...], int, tuple[int, ...]]]:
        """Some corners; a control that moves them; and as many others, which can undo that."""
        turns = self.owner.diffusion.turns_with
        shared = np.flatnonzero(turns.sum(axis=1) > 1).tolist()
        for count in range(1, min(len(shared), turns.shape[1] - 1) + 1):
            for corners in itertools.combinations(shared, count):
                acting = np.flatnonzero(turns[list(corners)].any(axis=0)).tolist()
                for leader in acting:
                    for followers in itertools.combinations([own for own in acting if own != leader], count):
                        if turns[np.ix_(corners, followers)].any(axis=1).all():
                            yield corners, leader, followers

    def _nudges(self, u: Array, index: int) -> Array:
        """Toward the middle of the range."""
        owner = self.owner
        size = _NUDGE * (np.abs(u - owner.intervals[index].centre) + _SMOOTH * owner.scale[index])
        return np.where(u + size > owner.upper[index], -size, size)

    def _slopes(self, u: list[Array], which: Which, corners: Sequence[int], controls: Sequence[int]) -> list[Array]:
        """The margins, with the corner as the last axis; their changes as each control is nudged; and the nudges."""

        def margins(u: list[Array]) -> Array:
            found = self._terms(u, which).corners
            return np.stack(np.broadcast_arrays(*(found[corner] for corner in corners), *u)[: len(corners)], axis=-1)

        here, nudges = margins(u), [self._nudges(u[j], j) for j in controls]
        moved = [margins([*u[:j], u[j] + nudge, *u[j + 1 :]]) - here for j, nudge in zip(controls, nudges)]
        return [here, np.stack(moved, axis=-1), np.stack(np.broadcast_arrays(*nudges), axis=-1)]

    def _on_corners(self, corners: Sequence[int]) -> Array:
        here, changes, _ = self._slopes(list(self.u), slice(None), corners, range(len(self.u)))
        return np.flatnonzero((np.abs(here) <= np.abs(changes).sum(axis=-1)).all(axis=-1))

    def _slide(self, corners: Sequence[int], leader: int, followers: Sequence[int]) -> None:
        owner, origin = self.owner, self.u.copy()

        def path(s: Array, which: Which) -> list[Array]:
            u = [s if j == leader else own[which] + 0 * s for j, own in enumerate(origin)]
            for _ in range(_FOLLOWING_STEPS):
                here, changes, nudges = self._slopes(u, which, corners, followers)
                steps, before = _solved(changes, here) * nudges, list(u)
                for j, step in zip(followers, np.moveaxis(steps, -1, 0)):
                    u[j] = np.clip(u[j] - step, owner.lower[j], owner.upper[j])
                if all(
                    (np.abs(u[j] - before[j]) <= _FOLLOWED * (np.abs(u[j]) + owner.scale[j])).all() for j in followers
                ):
                    break
            return u

        moving = [leader, *followers]
        others = np.setdiff1d(np.flatnonzero(owner.diffusion.turns_with[:, moving].any(axis=1)), corners)
        curved = owner.curved[moving].any() or owner.diffusion.products
        ladder = owner.ladders[leader]
        self._along(
            path, self._candidates(path, ladder, others), origin[leader], owner.intervals[leader] if curved else None
        )


def _solved(matrices: Array, sides: Array) -> Array:
    """Zero where a matrix is singular."""
    if sides.shape[-1] == 1:
        return np.asarray(np.nan_to_num(sides / matrices[..., 0], posinf=0.0, neginf=0.0))
    regular = (np.abs(np.linalg.det(matrices)) > 0)[..., None]
    matrices = np.where(regular[..., None], matrices, np.eye(sides.shape[-1]))
    return np.asarray(np.linalg.solve(matrices, (sides * regular)[..., None])[..., 0])
