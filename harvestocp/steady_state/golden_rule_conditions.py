"""Pontryagin's conditions with every rate at zero, solved from many starts."""

import functools
import itertools

import casadi as ca
import numpy as np
import scipy.linalg

from harvestocp.numerics.arrays import TINY, Array
from harvestocp.numerics.kernel import column
from harvestocp.output.layout.families import subject
from harvestocp.steady_state.equilibrium_equations import EquilibriumEquations
from harvestocp.steady_state.implicit_program import ImplicitProgram
from harvestocp.steady_state.roots import ITERATIONS, NonlinearSystem
from harvestocp.steady_state.vector_field import VectorField
from harvestocp.steady_state.yields import Yields

# An absent stock is held at this share of its size, not at zero. A control that acts only through it, like the tax
# on a closed fleet, then still shows which way it should lean, and so whether the fleet ought to reopen.
_TRACE = 1e-30
_SLACK = 1e-9  # a scaled slope or excess below this is rounding, and frees nothing
_SAME = 1e-6  # relative: two solutions that differ by less are one
_FLAT = 1e-12  # a singular value of the scaled Jacobian that is only rounding
_MOST_CORRECTIONS = 6  # of a start's guess of what is held; with more it is going round
_SEEDED_ITERATIONS = 30  # from where policies end up, a root is as a rule first met within 15
_RUNAWAY = 1e9  # scales: such a start is not worth correcting
_ALGEBRAIC = 1e3  # a mode this much faster than the model is an infinite one of the pencil, in rounding
_ON_THE_AXIS = 1e-8  # the real part's distance from half the discount rate, over the frequency
_ROUNDING = 1e-14  # of the scale, in an unknown that may have either sign
_WORK, _FEWEST_STARTS, _MOST_STARTS = 2e7, 60, 2500  # each start costs the cube of the number of unknowns
_CLIMBS = 3  # of the sampled steady states with the best payoff, from which the implicit program starts too
_OFF_ZERO = 1e-3  # of its scale: where a control that is freed from zero starts, since steps are relative
_GONE = ("is gone.", "are gone.")
_IDLE = (
    "no longer matters, so long as it keeps what is gone from coming back.",
    "no longer matter, so long as they keep what is gone from coming back.",
)


class GoldenRuleConditions:
    """The unknowns are states, controls, multipliers and costates; their equations are, in that order, rest, a zero
    switching function, an active constraint and a resting costate. Each start guesses which of them are held."""

    def __init__(self, field: VectorField) -> None:
        controls, width = list(field.model.equations.controls), ca.SX.sym("width")
        self.rest = rest = EquilibriumEquations(field, field.resting(capacities=True), controls)
        self.yields = yields = Yields(field, [*rest.states, *controls])
        self.lower, self.upper = field.limits(controls)
        self.n, m, c = len(rest.states), len(controls), len(yields.constraints)
        self.x, self.u, self.mu, self.prices = itertools.starmap(
            slice, itertools.pairwise(np.cumsum([0, self.n, m, c, self.n]))
        )
        self.equal = yields.equal
        self.widths, self.width, field = field.widths, np.array(field.widths[:1]), field.smoothed(width)
        path = column([field.path[index] for index in yields.kept])
        x, u = field.vector(rest.states), field.vector(controls)
        multipliers, costates = ca.SX.sym("multiplier", c), ca.SX.sym("costate", self.n)
        rates = column([field.rates[name] for name in rest.states])
        lagrangian = field.payoff + ca.dot(costates, rates) - ca.dot(multipliers, path)
        resting = field.model.numbers.discount * costates - ca.gradient(lagrangian, x)
        self.balance = NonlinearSystem(
            ca.vertcat(x, u, multipliers, costates),
            width,
            ca.vertcat(rest.residual(field), ca.gradient(lagrangian, u), path, resting),
            np.append(yields.scale, np.ones(c + self.n)),
            np.concatenate([rest.signed, self.lower < 0, np.ones(c + self.n, dtype=bool)]),
            np.append(rest.optional, np.zeros(m + c + self.n, dtype=bool)),
        )

    @property
    def thorough(self) -> bool:
        """Whether the model is small enough for the search to take all the starts that it would like."""
        return _WORK / len(self.balance.scale) ** 3 >= _MOST_STARTS

    def solutions(self, seeds: Array | None = None) -> Array:
        """The distinct ones, with absent stocks at zero, best payoff first.

        `seeds` are rows of states and controls to start from. Without them the search is wider, and far slower.
        """
        if seeds is not None:
            return self._solved(*self._starts(seeds, seeded=True), _SEEDED_ITERATIONS)
        sampled = np.hstack(self.rest.sample(self.lower, self.upper, self.yields.scale[self.n :]))
        best = sampled[np.argsort(-self.yields(sampled)["payoff"][:, 0], kind="stable")[:_CLIMBS]]
        guessed, climbed = self._starts(sampled, seeded=False), self._climbed(np.vstack([self.yields.scale, best]))
        points, free = map(np.vstack, zip(guessed, climbed))
        return self._solved(points, free, ITERATIONS)

    def joined(self, known: Array, near: Array) -> Array:
        """The `known` solutions, and any that these states and controls lead to."""
        return self._distinct(np.vstack([known, self._solved(*self._climbed(near[None]), ITERATIONS)]))

    @functools.cached_property
    def _program(self) -> ImplicitProgram:
        return ImplicitProgram(self.yields, self.n)

    def _climbed(self, starts: Array) -> tuple[Array, Array]:
        """Starts for which the implicit program has told what is held."""
        arriving = np.append(self.rest.started | ~self.rest.optional, np.ones(len(self.lower)))
        reached = [own for start in starts if (own := self._program.settled(start, arriving))]
        w, free = (np.zeros((len(reached), len(self.balance.scale)), dtype=kind) for kind in (float, bool))
        for row, (point, binding) in enumerate(reached):
            x, u = point[self.x], point[self.u]
            present = (x != 0) | ~self.rest.optional
            w[row, : self.mu.start] = np.append(np.where(present, x, _TRACE * self.rest.scale), u)
            free[row] = np.concatenate([present, (u > self.lower) & (u < self.upper), binding, np.ones(self.n)])
        return w, free

    def _solved(self, points: Array, free: Array, iterations: int) -> Array:
        self.width[0] = self.widths[0]
        points = self._priced(points, free) if len(points) else points
        for width in self.widths:
            self.width[0] = width
            points, free = self._settled(points, free, iterations)
        if not len(points):
            return points
        emptied = points[:, self.mu].any(axis=1) & (self._bare(points)[:, self.x] == 0)[:, ~self.rest.optional].any(
            axis=1
        )
        lasting = emptied | ~self.rest.invadable(self._bare(points)[:, self.x], points[:, self.u])
        return self._distinct(self._bare(points[lasting]))

    def _distinct(self, points: Array) -> Array:
        distinct, left = list[Array](), points
        while len(left):
            distinct.append(left[0])
            left = left[1:][~np.isclose(left[1:, self.x], left[0, self.x], _SAME, 1e-12 * self.rest.scale).all(axis=1)]
        found = np.reshape(distinct, (-1, points.shape[1]))
        return found[np.argsort(-self.yields(found[:, : self.mu.start])["payoff"][:, 0], kind="stable")]

    def _settled(self, w: Array, free: Array, iterations: int) -> tuple[Array, Array]:
        """The solutions that the starts lead to, with wrong guesses of what is held mended on the way."""
        found, tried = [(w[:0], free[:0])], set[bytes]()
        for correction in range(_MOST_CORRECTIONS):
            w, free = self._untried(w, free, tried)
            if not len(w):
                break
            w, solved = self.balance.solve(self._priced(w, free) if correction else w, free, self.width, iterations)
            errors, slopes = self.balance.relative(w, self.width)
            w, changed = self._corrected(w, free, solved, errors)
            good = solved & ~changed & self._is_maximum(free, slopes)
            found.append((w[good], free[good]))
            again = changed & (np.abs(w) < _RUNAWAY * self.balance.scale).all(axis=1)
            w, free = w[again], free[again]
        points, frees = map(np.vstack, zip(*found))
        return points, frees

    def _untried(self, w: Array, free: Array, tried: set[bytes]) -> tuple[Array, Array]:
        """Each start once. Its prices follow from the rest."""
        keys = np.hstack([self._bare(w)[:, : self.mu.start], free]).astype(np.float32)
        places = {key.tobytes(): place for place, key in reversed(list(enumerate(keys)))}
        fresh = sorted(place for key, place in places.items() if key not in tried)
        tried.update(places)
        return w[fresh], free[fresh]

    def remarks(self, point: Array) -> list[str]:
        x, u = point[self.x], point[self.u]
        said = {_GONE: self.rest.lost(x)}
        slopes = self.balance.at(point[None], self.width)
        for index, name in enumerate(self.rest.parameters):
            place = self.u.start + index
            if (
                not slopes["jacobian"][0, self.x, place][x != 0].any()
                and not slopes["residual"][0, place]
                and not x.all()
            ):
                said.setdefault(_IDLE, []).append(name)
            elif u[index] in (self.lower[index], self.upper[index]):
                side = "lower" if u[index] == self.lower[index] else "upper"
                said.setdefault((f"is at its {side} limit.", f"are at their {side} limits."), []).append(name)
        notes = [subject(names, *words) for words, names in said.items() if names]
        if self._cycles_pay(point):
            notes.append("Cycles about this steady state, such as pulse fishing, do better than holding it.")
        return notes + [f"{own.label} binds." for own, price in zip(self.yields.constraints, point[self.mu]) if price]

    def on_a_line(self, w: Array) -> bool:
        """Whether states next to it meet the conditions too, as when capital never wears out."""
        present, u = w[self.x] != 0, w[self.u]
        kept = np.concatenate([present, (u > self.lower) & (u < self.upper), w[self.mu] != 0, present])
        if not present.any():
            return False
        _, sizes, directions = np.linalg.svd(self.balance.relative(w[None], self.width)[1][0][np.ix_(kept, kept)])
        return bool((np.abs(directions[sizes < _FLAT, : present.sum()]) > _SAME).any())

    def _cycles_pay(self, w: Array) -> bool:
        """Whether the conditions, linearized, have a mode that turns at just half the discount rate (the π-test)."""
        present, u = w[self.x] != 0, w[self.u]
        kept = np.concatenate([present, (u > self.lower) & (u < self.upper), w[self.mu] != 0, present])
        moving, jacobian = np.zeros(len(w)), self.balance.at(w[None], self.width)["jacobian"][0]
        moving[self.x], moving[self.prices] = np.where(self.rest.optional, 1 / w[self.x], 1.0), 1.0
        sizes = np.where(self.balance.signed, self.balance.scale + np.abs(w), w)
        left, right = (own[np.ix_(kept, kept)] * sizes[kept] for own in (jacobian, np.diag(moving)))
        if not present.any() or not np.isfinite(left).all() or self.width[0]:
            return False
        rows, discount = np.abs(left).sum(axis=1, keepdims=True) + TINY, self.yields.field.model.numbers.discount
        modes = scipy.linalg.eigvals(left / rows, right / rows)
        fastest = _ALGEBRAIC * (np.abs(self.rest.eigenvalues(w[self.x], u)).max() + discount)
        modes = modes[np.abs(modes) < fastest]
        return bool((np.abs(modes.real - discount / 2) < _ON_THE_AXIS * np.abs(modes.imag)).any())

    def _bare(self, w: Array) -> Array:
        """Without the traces, and without what is only rounding."""
        return np.where(np.abs(w) < np.where(self.balance.signed, _ROUNDING, 1e5 * _TRACE) * self.balance.scale, 0.0, w)

    def _starts(self, sampled: Array, seeded: bool) -> tuple[Array, Array]:
        """Steady states under sampled controls, and points at random, each with several guesses of what is held."""
        random, scale, count = np.random.default_rng(0), self.yields.scale, len(self.yields.scale)
        scattered = self.balance.scattered(random, self.balance.scale[None], 60)[:, :count]
        points = np.vstack([sampled, scattered])
        points[:, self.x] *= self.rest.started | ~self.rest.optional  # a species that is not there never arrives
        most = int(np.clip(_WORK / len(self.balance.scale) ** 3, _FEWEST_STARTS, _MOST_STARTS))
        order = np.resize(random.permutation(len(points)), min(most, (2 if seeded else 6) * len(points)))
        w = np.pad(points[order], ((0, 0), (0, len(self.balance.scale) - count)))
        free = np.ones(w.shape, dtype=bool)
        free[:, self.x] = (w[:, self.x] != 0) | ~self.rest.optional
        limits = np.where(random.random(w[:, self.u].shape) < 0.5, self.lower, self.upper)
        held = (random.random(limits.shape) < 0.6) & (random.random((len(w), 1)) < 0.6) & np.isfinite(limits)
        if seeded:  # with few starts, do not leave to chance that the effort on an absent stock rests
            acting = self.balance.at(w, self.width)["jacobian"][:, self.x, self.u] * free[:, self.x, None]
            idle = ~acting.any(axis=1) & np.isfinite(self.lower)
            limits, held = np.where(idle, self.lower, limits), held | idle
        inside = np.clip(w[:, self.u], self.lower, self.upper)
        w[:, self.u], free[:, self.u] = (
            np.where(held, limits, np.where(inside == 0, 0.1 * scale[self.n :], inside)),
            ~held,
        )
        free[:, self.mu] = self.equal | (random.random(w[:, self.mu].shape) < 0.3)
        w[:, self.x] = np.where(free[:, self.x], w[:, self.x], _TRACE * self.rest.scale)
        worth = np.abs(self._priced(w, free)[:, count:])
        worth[:, -self.n :] *= free[:, self.x]  # a trace can have any price at all
        typical = [np.quantile(own[own > 0], 0.25) if (own > 0).any() else 1.0 for own in worth.T]
        self.balance.scale = np.append(scale, typical)
        return w, free

    def _priced(self, w: Array, free: Array) -> Array:
        """With the costates and multipliers that fit best. The conditions are linear in them."""
        count, w = self.mu.start, w.copy()
        w[:, count:] = 0.0
        found = self.balance.at(w, self.width)
        matrix = found["jacobian"][:, :, count:] * free[:, :, None] * free[:, None, count:] * self.balance.scale[count:]
        matrix = np.nan_to_num(matrix, posinf=0.0, neginf=0.0)
        rows = np.abs(matrix).sum(axis=2, keepdims=True)
        rows[rows == 0] = np.inf
        fitted = np.linalg.pinv(matrix / rows, rcond=1e-12) @ np.nan_to_num(-found["residual"][:, :, None] / rows)
        w[:, count:] = fitted[:, :, 0] * self.balance.scale[count:] * free[:, count:]
        return w

    def _corrected(self, w: Array, free: Array, solved: Array, errors: Array) -> tuple[Array, Array]:
        """Hold what left its range, and free what pulls away from its limit. `free` is changed in place."""
        before, scale = free.copy(), self.balance.scale
        gone = self.rest.optional & (w[:, self.x] == 0)
        w[:, self.x] = np.where(gone, _TRACE * self.rest.scale, w[:, self.x])
        free[:, self.x] &= ~gone
        u, pull = self._bare(w)[:, self.u], errors[:, self.u]
        drawn_in = ((pull > _SLACK) & (u < self.upper)) | ((pull < -_SLACK) & (u > self.lower))
        inside = (u >= self.lower) & (u <= self.upper) & (solved[:, None] | (u > self.lower))
        free[:, self.u] = np.where(before[:, self.u], inside, drawn_in)
        u = np.clip(u, self.lower, self.upper)
        w[:, self.u] = np.where((u == 0) & drawn_in & ~before[:, self.u], _OFF_ZERO * np.sign(pull) * scale[self.u], u)
        wanted = np.where(before[:, self.mu], w[:, self.mu] >= 0, errors[:, self.mu] > _SLACK)
        free[:, self.mu] = self.equal | wanted
        return w, (free != before).any(axis=1)

    def _is_maximum(self, free: Array, slopes: Array) -> Array:
        """A zero switching function may also mark a minimum of the Hamiltonian."""
        curvature = np.diagonal(slopes, axis1=1, axis2=2)[:, self.u]
        return np.asarray(((curvature <= _SLACK) | ~free[:, self.u]).all(axis=1) | free[:, self.mu].any(axis=1))
