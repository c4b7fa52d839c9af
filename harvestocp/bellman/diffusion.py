"""The controlled diffusion as the Bellman equation takes it: on arrays, and with positive stocks as logarithms."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from harvestocp.bellman.state_limits import breaks, state_limits
from harvestocp.model.formulas.last_moment import evaluate_at_last_moment
from harvestocp.model.noise import noisy_states
from harvestocp.numerics.arrays import Array
from harvestocp.pontryagin.scaled_model import ScaledModel
from harvestocp.results.coordinates import from_grid, to_grid
from harvestocp.simulation.state_space import state_space, with_noise_in_view

_PENALTY = 1e3  # times what is at stake, for breaking a constraint by its size: far more than any multiplier
_UNDEFINED = 1e6  # such penalties, where the model has no value
_KNEE = 10.0  # times a stock's size: above this it is gridded evenly in itself
_EMPTY = 1e-100  # of its scale: stands for an empty stock, at which a term such as x*log(x) has no value


class Terms(NamedTuple):
    """`gain` is the payoff less `loss`, the penalty for broken constraints. `corners` change sign at each kink."""

    gain: Array
    loss: Any
    drift: list[Array]
    variance: list[Any]  # None for a state without noise
    corners: list[Array]


class Diffusion:
    """`z` are the coordinates of the grid. `floor` and `ceiling` are the states' own limits, in the model's units."""

    def __init__(self, model: ScaledModel) -> None:
        equations, tape, system = model.equations, model.equations.tape, model.system
        self.model, self.space, self.noisy = model, state_space(model), noisy_states(model.problem)
        self.n, self.m, self.logs, self.discount = system.n, system.m, self.space.logarithmic, model.discount
        self.whole = with_noise_in_view(model)
        self._fixed, self._names = dict(zip(equations.parameters, model.p)), equations.states + equations.controls
        self.floor, self.ceiling = state_limits(model, self.space.stock)
        mixed = np.flatnonzero(system.path_controls.any(axis=1))
        self._path = [system.path[index] for index in mixed]
        self._weights = _PENALTY * model.scales.flow / model.scales.path[mixed]
        self.knees, self.breaks = self.logs * _KNEE * model.scales.state, breaks(model, self.space.stock)
        self.sizes = np.where(self.logs, 1.0, model.scales.state)  # of z
        self.price_of_leaving = _PENALTY * model.scales.flow / model.scales.rate / self.sizes
        noise = [(equations.noise_per_capita if log else equations.noise).get(name) for name, log in self._kinds()]
        rates = [own if log else rate for rate, own, log in zip(equations.rates, equations.per_capita, self.logs)]
        moving = frozenset(equations.controls)
        kinks = [tape.nodes[own].args for own in system.kinks[: system.stated_kinks] if tape.names[own] & moving]
        self._margins = [(own.left, own.right) for own in self._path] + kinks
        self._roots = [equations.payoff, *rates, *(own for pair in self._margins for own in pair)]
        self._roots += [own for name, own in zip(equations.states, noise) if own is not None and name in self.noisy]
        self._evaluate = tape.function(self._roots, self._fixed)
        parts = [*((own,) if other is None else (own, other) for own, other in zip(rates, noise)), *self._margins]
        self.turns_with = np.array(
            [[any(name in tape.names[node] for node in part) for name in equations.controls] for part in parts]
        )  # for each corner, the controls that move it

    def _kinds(self) -> list[tuple[str, bool]]:
        return list(zip(self.model.equations.states, self.logs))

    @functools.cached_property
    def products(self) -> bool:
        """Whether the best value of one control can depend on another's, apart from the corners."""
        system, terms = self.whole.system, self.whole.system.terms("smoothed")
        if self.m == 1:
            return False
        slopes = ca.jacobian(ca.vertcat(terms.rates, terms.payoff, terms.path), system.u)
        return bool(any((ca.jacobian_sparsity(slopes[:, j], system.u[j + 1 :]).nnz()) for j in range(self.m - 1)))

    def to_working(self, x: Array) -> Array:
        """For states along the last axis."""
        return np.stack([to_grid(x[..., index], knee) for index, knee in enumerate(self.knees)], axis=-1)

    def to_states(self, z: Array) -> Array:
        return np.stack([from_grid(z[..., index], knee) for index, knee in enumerate(self.knees)], axis=-1)

    def points(self, z: Array) -> Array:
        """What `terms` takes, a row for each state; from a row for each point."""
        x = self.to_states(z)
        return np.ascontiguousarray(np.where(self.space.stock & (x == 0), _EMPTY * self.model.scales.state, x).T)

    def terms(self, t: float, x: Array, u: Sequence[Any] | Array) -> Terms:
        """The controls may have more axes than the states, in front."""
        equations = self.model.equations
        found = iter(self._evaluate({"t": np.float64(t), **dict(zip(self._names, [*x, *u]))}))
        payoff, drift = equations.sense * next(found), [next(found) for _ in range(self.n)]
        margins = [next(found) - (next(found) if len(own) == 2 else 0.0) for own in self._margins]
        variance: list[Any] = [None] * self.n
        for index, (name, knee) in enumerate(zip(equations.states, self.knees)):
            noise = next(found) if name in self.noisy else None
            if knee:  # Itô's formula, from the rate and the noise per head
                ratio = x[index] / knee
                stretch = ratio / (rest := -np.expm1(-ratio))
                drift[index] = drift[index] * stretch
                if noise is not None:
                    variance[index] = (noise * stretch) ** 2
                    drift[index] = drift[index] - variance[index] * ((1 - rest) / 2)
            elif noise is not None:  # nothing shakes a stock that is gone
                there = x[index] > _EMPTY * self.model.scales.state[index] if self.space.stock[index] else 1.0
                variance[index] = noise**2 * there
        loss: Any = 0.0
        for own, margin, weight in zip(self._path, margins, self._weights):
            excess = np.abs(margin) if own.relation == "==" else margin if own.relation == "<=" else -margin
            loss = loss + weight * np.maximum(excess, 0.0)
        total = functools.reduce(np.add, [*drift, *(own for own in variance if own is not None), loss, payoff])
        if not (defined := np.isfinite(total)).all():
            payoff, loss = np.where(defined, payoff, 0.0), np.where(defined, loss, np.inf)
            drift = [np.where(np.isfinite(own), own, 0.0) for own in drift]
            variance = [own if own is None else np.where(defined, own, 0.0) for own in variance]
        return Terms(payoff - loss, loss, drift, variance, [*drift, *margins])

    @property
    def cost_of_no_value(self) -> float:
        """Per unit time, where the model has none under any control."""
        return _UNDEFINED * _PENALTY * self.model.scales.flow

    def terminal(self, x: Array) -> tuple[Array, Array]:
        """The value at the end, and the penalty in it where the terminal payoff has none."""
        equations, end = self.model.equations, self.model.numbers.longest
        values = self._fixed | dict(zip(equations.states, x)) | {"t": end}
        found = evaluate_at_last_moment(equations.tape, [equations.terminal], equations.varying, values)
        worth, worst = equations.sense * found[equations.terminal] + 0 * x[0], self.cost_of_no_value
        loss = ~np.isfinite(worth) * worst / self.model.scales.rate
        return np.where(np.isfinite(worth), worth, -loss), loss
