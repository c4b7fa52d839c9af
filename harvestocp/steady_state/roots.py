"""Every non-negative root of a small system, by Newton's method from many starts at once."""

import functools
import itertools
from typing import NamedTuple

import casadi as ca
import numpy as np

from harvestocp.errors import ModelError
from harvestocp.model import limits
from harvestocp.numerics.arrays import TINY, Array
from harvestocp.numerics.kernel import SX, Kernel
from harvestocp.numerics.newton import Jacobian, NonlinearEquations, newton

ITERATIONS = 70  # enough to cross many decades at tenfold a step, and then converge on a double root
_TOLERANCE = 1e-11  # of a residual, against the terms that make it up
_SETTLED = 1e-12  # a relative step after which a start is left alone
_ROUNDING = 3e-16  # a relative residual that no step can improve
_MOST_RISE, _MOST_FALL = 9.0, 0.9  # a step changes an unknown by at most tenfold, so a positive one stays positive
_FALLING = 0.3  # a relative step down that shows an unknown to be heading for zero
_TREMOR = 1e-14  # added at random: it picks a step where the Jacobian is singular, and is too small to matter elsewhere
_GONE = 1e-13  # an unknown that is still falling at this share of its scale is zero
_BATCH = 4_000_000  # entries of the Jacobians held at once
_NEAR_ZERO = 1e-120  # of the scale: its square is still a number
_VANISHING = 1e-45  # a value there that is on its way to zero, if only as a root of the state
_STARTS, _ROUNDS = 48, 6  # on each face, and the most rounds of them; two rounds are the rule
_SINGULAR = 1e-6  # the least singular value at a double root is about the root of _TOLERANCE
_SAME_IF_SINGULAR, _SAME = 1e-4, 1e-7  # relative gaps within which two roots are one


class Root(NamedTuple):
    """A `degenerate` root has a singular Jacobian; one that is not `isolated` stands for a whole line of roots."""

    values: Array
    degenerate: bool = False
    isolated: bool = True


def limit_at_zero(kernel: Kernel, values: Array, parameters: Array, scale: Array) -> dict[str, Array]:
    """The kernel's outputs, with the limit from above in place of 0/0 or 0*log(0)."""
    found = kernel(values, parameters)
    if (values == 0).any() and not all(np.isfinite(output).all() for output in found.values()):
        near = kernel(np.where(values == 0, _NEAR_ZERO * scale, values), parameters)
        for name, output in found.items():
            found[name] = np.where(
                np.isfinite(output), output, np.where(np.abs(near[name]) < _VANISHING, 0.0, near[name])
            )
    return found


class NonlinearSystem:
    """Equations in unknowns and parameters. An unknown that is held takes the equation at its own place out with it.

    Unknowns stay non-negative unless `signed`. Those that are `optional` may be zero without their equation holding,
    as a species may be absent whatever its growth per head.
    """

    def __init__(
        self, unknowns: SX, parameters: SX, residual: SX, scale: Array, signed: Array, optional: Array
    ) -> None:
        self.scale, self.signed, self.optional = scale, signed, optional
        self._kernel = Kernel(
            [unknowns, parameters],
            residual=residual,
            jacobian=[ca.jacobian(residual, unknowns)],
            by_parameter=[ca.jacobian(residual, parameters)],
        )

    def at(self, values: Array, parameters: Array) -> dict[str, Array]:
        return limit_at_zero(self._kernel, values, parameters, self.scale)

    def relative(self, values: Array, parameters: Array) -> tuple[Array, Array]:
        """The residuals and their Jacobian as pure numbers."""
        found, width = self.at(values, parameters), self.width(values)
        # A finite change gives a size even at a fold, where the slope is zero.
        change = np.nan_to_num(np.abs(self.at(1.1 * values, parameters)["residual"] - found["residual"]), posinf=0.0)
        reach = np.maximum(width, np.minimum(1e-3 * self.scale, 1e5 * width))
        size = np.nan_to_num(np.abs(found["jacobian"]) * reach[:, None, :]).sum(axis=2) + change + TINY
        return found["residual"] / size, np.nan_to_num(found["jacobian"] * reach[:, None, :] / size[:, :, None])

    def solve(self, starts: Array, free: Array, parameters: Array, iterations: int = ITERATIONS) -> tuple[Array, Array]:
        """Where Newton's method ends from each start, and whether that is a root."""
        values, solved = starts.copy(), np.zeros(len(starts), dtype=bool)
        parameters = np.broadcast_to(parameters, (len(starts), parameters.shape[-1]))
        count = max(1, _BATCH // len(self.scale) ** 2)
        for first in range(0, len(starts), count):
            part = slice(first, first + count)
            batch = _ManyStarts(self, free[part].copy(), parameters[part])
            values[part] = newton(batch, values[part], iterations=iterations, tolerance=_SETTLED, damped=False).unknowns
            errors = np.abs(self.relative(values[part], parameters[part])[0])
            solved[part] = ((errors <= _TOLERANCE) | ~free[part]).all(axis=1)
        return values, solved & (np.abs(values) < self.scale / _GONE).all(axis=1)

    def roots(
        self, parameters: Array, starts: int = _STARTS, rounds: int = _ROUNDS, seeds: Array | None = None
    ) -> list[list[Root]]:
        """For each row of parameters. Rounds of starts on every face go on until one finds nothing new.

        Any `seeds` are further starts.
        """
        random, faces, size = np.random.default_rng(0), self._faces(), len(self.scale)
        starts = int(np.clip(50 * _BATCH / (len(parameters) * len(faces) * (size + 8) ** 3), 3, starts))
        found: list[list[Root]] = [[] for _ in parameters]
        for index, own in enumerate(parameters if seeds is not None and len(seeds) else ()):
            assert seeds is not None
            values, solved = self.solve(seeds, (seeds != 0) | ~self.optional, own)
            found[index] = self._distinct(values[solved], own, [])
        owner = np.repeat(np.arange(len(parameters)), len(faces) * starts)
        free = np.tile(np.repeat(faces, starts, axis=0), (len(parameters), 1))
        for _ in range(rounds):
            known = np.array([self.scale, *(root.values for own in found for root in own)])
            values, solved = self.solve(self.scattered(random, known, len(free)) * free, free, parameters[owner])
            before = sum(map(len, found))
            for index, own in enumerate(found):
                fresh = values[solved & (owner == index)]
                lines = [root for root in own if not root.isolated]
                found[index] = self._distinct(
                    np.vstack([*(root.values for root in own), fresh]), parameters[index], lines
                )
            if sum(map(len, found)) == before and before:
                break
        return found

    def scattered(self, random: np.random.Generator, known: Array, count: int) -> Array:
        """Starts near and far from the known points, and between them, where the unstable roots lie."""
        size = len(self.scale)
        logs = np.log10(np.where(known == 0, self.scale, np.abs(known)))
        first, second = logs[random.integers(len(logs), size=(2, count))]
        spread = random.choice([0.05, 0.3, 1.0, 3.0], (count, 1))
        noise = random.normal(size=(count, size)) * random.random((count, 1)) + random.normal(size=(count, 1))
        signs = np.where(self.signed, random.choice([-1.0, 1.0], (count, size)), 1.0)
        return np.asarray(signs * 10 ** (first + random.random((count, 1)) * (second - first) + spread * noise))

    def _faces(self) -> Array:
        if (count := int(self.optional.sum())) > limits.VANISHING_STATES:
            raise ModelError(
                f"{count} stocks and fleets can each die out, which makes 2^{count} cases to search. "
                f"The limit is {limits.VANISHING_STATES}. Group some together, or use simulate."
            )
        return np.array(list(itertools.product(*([True, False] if own else [True] for own in self.optional))))

    def width(self, values: Array) -> Array:
        return np.where(self.signed, np.maximum(np.abs(values), self.scale), values)

    def _distinct(self, values: Array, parameters: Array, lines: list[Root]) -> list[Root]:
        if not len(values):
            return []
        values = np.where(self.signed & (np.abs(values) < _GONE * self.scale), 0.0, values)
        values = values[np.unique((values / self.scale).astype(np.float32), axis=0, return_index=True)[1]]
        values = values[np.argsort(np.abs(np.log(np.abs(values) / self.scale + 1e-9)).sum(axis=1), kind="stable")]
        present = (values != 0) | self.signed
        jacobians = self.relative(values, parameters)[1] * present[:, None, :] * present[:, :, None]
        jacobians = jacobians + np.eye(len(self.scale)) * ~present[:, None, :]
        degenerate = np.linalg.svd(jacobians, compute_uv=False)[:, -1] < _SINGULAR
        by_face: dict[bytes, list[Root]] = {}
        for own, face, singular in zip(values, present, degenerate):
            others = by_face.setdefault(face.tobytes(), [])
            gap = (_SAME_IF_SINGULAR if singular else _SAME) * self.width(own)
            if not any((np.abs(own - other.values) <= gap).all() for other in others):
                others.append(Root(own, bool(singular)))
        on_a_line = {((root.values != 0) | self.signed).tobytes() for root in lines}
        roots = []
        for face, own_roots in by_face.items():
            flat = [root for root in own_roots if root.degenerate]
            if len(flat) > 2 or (flat and face in on_a_line):
                flat = [flat[0]._replace(isolated=False)]
            roots += [root for root in own_roots if not root.degenerate] + flat
        return roots


class _ManyStarts(NonlinearEquations):
    """Copies of a system as one block-diagonal system, a row of unknowns for each. Only the `live` ones still move."""

    def __init__(self, system: NonlinearSystem, free: Array, parameters: Array) -> None:
        self.system, self.free, self.parameters = system, free, parameters
        self.live = np.flatnonzero(free.any(axis=1))
        self.tremor = _TREMOR * np.random.default_rng(0).normal(size=(free.shape[1],) * 2)

    def residual(self, unknowns: Array) -> Array:
        # Steps are taken in full, so the Jacobian that comes with it is the next one asked for.
        self.found = self.system.at(unknowns[self.live], self.parameters[self.live])
        return np.where(self.free[self.live], self.found["residual"], 0.0)

    def jacobian(self, unknowns: Array) -> Jacobian:
        width = self.system.width(unknowns)
        return Jacobian(lambda: functools.partial(self._steps, width[self.live]), width)

    def _steps(self, width: Array, residual: Array) -> Array:
        moving, diagonal = self.free[self.live], np.arange(self.free.shape[1])
        matrix = self.found["jacobian"] * width[:, None, :]
        matrix[~(moving[:, None, :] & moving[:, :, None])] = 0.0
        rows = np.abs(matrix) @ np.ones(len(diagonal))
        rows[rows == 0] = 1.0
        residual = residual / rows
        matrix /= rows[:, :, None]
        matrix += self.tremor
        matrix[:, diagonal, diagonal] += ~moving
        size = np.abs(residual).max(axis=1)
        if not (usable := np.isfinite(size + rows.sum(axis=1)) & (size > _ROUNDING)).all():
            matrix[~usable], residual[~usable] = np.eye(len(diagonal)), 0.0
        try:
            falls = np.linalg.solve(matrix, residual[:, :, None])
        except np.linalg.LinAlgError:
            falls = np.linalg.pinv(matrix) @ residual[:, :, None]
        falls = np.where(moving & ~np.isnan(falls[:, :, 0]), falls[:, :, 0], 0.0)
        self.falls = np.minimum(np.maximum(falls, -_MOST_RISE), np.where(self.system.signed, _MOST_RISE, _MOST_FALL))
        steps = np.zeros(self.free.shape)
        steps[self.live] = self.falls
        return steps

    def restrain(self, trial: Array, previous: Array) -> Array:
        """Hold at zero what is gone, and retire the starts that have settled, run away or left their face."""
        system, live = self.system, self.live
        now, moving = trial[live], self.free[live]
        gone = ~system.signed & moving & (now < _GONE * system.scale) & (self.falls > _FALLING)
        trial[live], self.free[live] = np.where(gone, 0.0, now), moving & ~gone
        going = (np.abs(self.falls).max(axis=1) > _SETTLED) & (np.abs(now) < system.scale / _GONE).all(axis=1)
        self.live = live[going & ~(gone & system.optional).any(axis=1)]
        return trial
