"""The condition that states be at rest, and the stability of its solutions."""

import itertools
from collections.abc import Sequence

import casadi as ca
import numpy as np

from harvestocp.numerics.arrays import Array
from harvestocp.numerics.kernel import SX, Kernel, column
from harvestocp.steady_state.roots import NonlinearSystem, limit_at_zero
from harvestocp.steady_state.vector_field import VectorField

_OWN_ROUNDING, _SHARED_ROUNDING = 1e-12, 1e-15  # of an eigenvalue's own size, and of the largest
_INFINITE_SLOPE = 1e20  # such an entry stands for an infinite one, and says nothing of rounding
_NEAR_ZERO = 1e-60  # of the scale: halfway, in the logarithm, to where `limit_at_zero` looks
_DIVERGING = 1.5  # an eigenvalue that grows by this between the two has no limit; a logarithm doubles
_BY_DIRECTION = 1e-4  # eigenvalues that differ more between two ways into zero have no limit either
_INVADER = 1e-9  # of its scale: too few to change anything but their own number
_FEW_STATES = 3  # among more, random starts can miss the one steady state that matters, in a crowd of patchy ones
_RELAXATIONS, _LARGEST_CHANGE = 250, 0.2  # implicit Euler steps, and the share by which one may move a state
_SAMPLES = 45  # of each parameter's range, dense near zero, where a wide range hides its useful part


class EquilibriumEquations(NonlinearSystem):
    """The condition that some states be at rest, in which other states and controls may count as parameters."""

    def __init__(self, field: VectorField, states: Sequence[str], parameters: Sequence[str] = ()) -> None:
        self.states, self.parameters = list(states), list(parameters)
        x, varied = field.vector(states), field.vector(parameters)
        signed = field.limits(states)[0] < 0
        optional = np.array([field.vanishing[name] for name in states]) & ~signed
        self.optional, rates = optional, column([field.rates[name] for name in states])
        super().__init__(x, varied, self.residual(field), field.scales(states), signed, optional)
        self.started = np.array([field.model.numbers.constants["states", name, "initial"] != 0 for name in states])
        self._linear = Kernel([x, varied], rates=rates, jacobian=[ca.jacobian(rates, x)])

    def residual(self, field: VectorField) -> SX:
        return column([(field.growth if own else field.rates)[name] for name, own in zip(self.states, self.optional)])

    def eigenvalues(self, values: Array, parameters: Array) -> Array:
        """Of the rates' Jacobian at one point, largest real part first. A real part lost in rounding is zero."""
        jacobian = limit_at_zero(self._linear, values[None], parameters, self.scale)["jacobian"][0]
        eigenvalues = np.linalg.eigvals(np.clip(np.nan_to_num(jacobian), -1e100, 1e100)).astype(complex)
        rounding = _OWN_ROUNDING * np.abs(eigenvalues) + _SHARED_ROUNDING * np.abs(eigenvalues).max() * (
            np.abs(jacobian).max() < _INFINITE_SLOPE
        )
        eigenvalues.real[np.abs(eigenvalues.real) <= rounding] = 0.0
        return np.asarray(np.sort_complex(eigenvalues)[::-1])

    def checked(self, values: Array, parameters: Array, eigenvalues: Array) -> Array:
        """At zero, Gompertz growth has an infinite slope, and ratio-dependent predation none: NaN stands for that."""
        if values.all():
            return eigenvalues
        ways = _NEAR_ZERO * self.scale * np.array([np.ones(len(values)), 7.0 ** (np.arange(len(values)) % 5)])
        near, aside = (self.eigenvalues(np.where(values == 0, way, values), parameters) for way in ways)
        infinite = np.abs(eigenvalues) > _DIVERGING * np.abs(near) + 1e-6 * np.abs(near).max() + 1e-20
        if not infinite.any() and (np.abs(near - aside) > _BY_DIRECTION * np.abs(near).max() + 1e-20).any():
            return eigenvalues * np.nan
        return np.where(infinite, np.copysign(np.inf, eigenvalues.real), eigenvalues)

    def lost(self, values: Array) -> list[str]:
        """The stocks and fleets that the model starts with, and that are absent here."""
        return list(itertools.compress(self.states, self.started & ~self.signed & (values == 0)))

    def invadable(self, values: Array, parameters: Array) -> Array:
        """For each point: whether a stock that the model starts with, and that is absent here, would come back."""
        nudged = np.where(self.optional & (values == 0), _INVADER * self.scale, values)
        found = self.at(nudged, parameters)
        alone = ((found["residual"] > 0) & (nudged != values) & self.started).any(axis=1)
        # Age classes and patches come back only together.
        linked = (values == 0) & ~self.optional & ~self.signed
        some = (linked & self.started).any(axis=1)
        blocks = (
            np.nan_to_num(found["jacobian"][some]).clip(-1e100, 1e100) * linked[some, :, None] * linked[some, None, :]
        )
        alone[some] |= np.linalg.eigvals(blocks).real.max(axis=1) > _OWN_ROUNDING * np.abs(blocks).max(
            axis=(1, 2), initial=0.0
        )
        return np.asarray(alone)

    def sample(self, lower: Array, upper: Array, scale: Array) -> tuple[Array, Array]:
        """Steady states, and their parameters, from all over the parameters' ranges."""
        random, size = np.random.default_rng(0), len(scale)
        bounded, base = np.isfinite(upper - lower), np.clip(0.0, lower, upper)
        along = np.linspace(0, 1, _SAMPLES)[:, None] + np.zeros(size)
        if size > 1:
            uneven = np.where(bounded, random.random(along.shape), along + random.normal(0, 0.04, along.shape))
            along = np.vstack([along[::2], np.clip(uneven, 0, 1) * (random.random(along.shape) > 0.2)])
        within = np.where(along < 0.25, 0.05 * (4 * along) ** 6, 0.05 + 0.95 * (along - 0.25) / 0.75)
        signs = np.where(lower < base, np.where(upper > base, (-1.0) ** np.arange(len(along))[:, None], -1.0), 1.0)
        open_ended = base + signs * scale * 10 ** (9 * np.sign(along - 0.5) * (2 * along - 1) ** 2) * (along > 0)
        parameters = np.clip(np.where(bounded, lower + within * (upper - lower), open_ended), lower, upper)
        found = [(root.values, own) for own, roots in zip(parameters, self.roots(parameters, 8, 2)) for root in roots]
        if found and len(self.scale) > _FEW_STATES:
            fullest = np.max([self.scale, *(values for values, _ in found)], axis=0)
            reached = zip(*self.reached_from(fullest, parameters))
            known = np.array([np.append(*own) for own in found])
            found += [own for own in reached if not np.isclose(known, np.append(*own), 1e-6, 0).all(axis=1).any()]
        values, varied = zip(*found) if found else ((), ())
        return np.reshape(values, (-1, len(self.scale))), np.reshape(varied, (-1, size))

    def reached_from(self, start: Array, parameters: Array) -> tuple[Array, Array]:
        """Where the states come to rest, by pseudo-transient continuation; and under which rows of parameters."""
        x, speed = np.tile(start, (len(parameters), 1)), np.ones(len(parameters))
        for _ in range(_RELAXATIONS):
            found = self._linear(x, parameters)
            matrices = speed[:, None, None] * np.eye(len(start)) - np.nan_to_num(found["jacobian"]).clip(-1e100, 1e100)
            try:
                steps = np.linalg.solve(matrices, np.nan_to_num(found["rates"])[:, :, None])[:, :, 0]
            except np.linalg.LinAlgError:
                break
            short = (np.abs(steps) <= _LARGEST_CHANGE * (np.abs(x) + _INVADER * self.scale)).all(axis=1)
            x, speed = x + np.where(short[:, None], steps, 0.0), speed * np.where(short, 0.7, 3.0)
        x = np.where(self.signed | (x > _INVADER * self.scale), x, 0.0)
        x, solved = self.solve(x, (x != 0) | ~self.optional, parameters)
        return x[solved], parameters[solved]
