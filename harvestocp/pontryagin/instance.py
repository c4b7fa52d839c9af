"""A system together with its numbers, and the sizes that make every tolerance free of units."""

import dataclasses
import functools
from dataclasses import dataclass

import casadi as ca
import numpy as np

from harvestocp.model.equations import Equations
from harvestocp.model.numbers import Array, Numbers, inside_limits
from harvestocp.model.problem import Problem
from harvestocp.pontryagin.kernel import Kernel
from harvestocp.pontryagin.system import System
from harvestocp.pontryagin.trajectory import Points


@dataclass(frozen=True, eq=False)
class Sizes:
    """Typical magnitudes along a trajectory."""

    state: Array
    control: Array
    costate: Array
    path: Array
    final: Array
    margin: Array
    flow: float  # of the Hamiltonian's terms: value per unit time
    value: float  # of the changes in the objective that a policy can bring
    rate: float  # of the dynamics: one over their time scale


@dataclass(frozen=True, eq=False)
class Instance:
    system: System
    numbers: Numbers
    sizes: Sizes

    @property
    def p(self) -> Array:
        return self.numbers.parameters

    @property
    def discount(self) -> float:
        return self.numbers.discount

    @functools.cached_property
    def start(self) -> Array:
        return start_of(self.system, self.numbers)

    @functools.cached_property
    def absent(self) -> Array:
        """The states that start at zero and can never leave it, as a species that is not there."""
        return np.flatnonzero((self.numbers.initial == 0) & vanishing_rates(self.system.equations, self.numbers))

    @functools.cached_property
    def working_size(self) -> Array:
        return np.where(self.system.logs, 1.0, self.sizes.state)

    @functools.cached_property
    def steep(self) -> Array:
        """For each limit (lower, upper) of each control: whether a derivative is infinite there, as that of E^0.5."""
        limits = np.array([self.numbers.lower, self.numbers.upper])
        if self.system.linear.all():
            return np.zeros(limits.shape, dtype=bool)
        return np.asarray(~np.isfinite(self._curvatures(limits)) & np.isfinite(limits))

    @functools.cached_property
    def powers(self) -> Array:
        """For each control, the power of a variable that it must be to lose an infinite slope at its lower limit."""
        if not self.steep[0].any():
            return np.ones(self.system.m)
        near, nearer = self._curvatures(self.numbers.lower + np.outer([1e-9, 1e-12], self.sizes.control))
        exponent = np.nan_to_num(2 - np.log(np.abs(nearer / near)) / np.log(1e3)).round(4)
        return np.where(self.steep[0], np.where((exponent > 0.2) & (exponent < 1), 1 / exponent, 2.0), 1.0)

    def _curvatures(self, places: Array) -> Array:
        """Of the model in each control, at each row of places for it, with the other controls inside their limits."""
        middle, m = inside_limits(self.numbers.lower, self.numbers.upper, np.array(0.37)), self.system.m
        u = np.where(np.eye(m, dtype=bool) & np.isfinite(places)[:, None, :], places[:, None, :], middle)
        x = np.where(self.start == 0, self.sizes.state / 2, self.start)
        found = _curvature(self.system)(0.0, x, u.reshape(-1, m), self.p)["curvature"]
        return np.diagonal(found.reshape(-1, m, m), axis1=1, axis2=2)

    @functools.cached_property
    def limits(self) -> tuple[Array, Array]:
        """The controls' limits, each moved in by a hair where it is steep."""
        exact = np.array([self.numbers.lower, self.numbers.upper])
        hair = np.where(self.steep, np.maximum(1e-40 * self.sizes.control, 4e-16 * np.abs(exact)), 0.0)
        return exact[0] + hair[0], exact[1] - hair[1]

    def admissible(self, points: Points) -> Points:
        return Points(*points[:3], np.minimum(np.maximum(points.u, self.limits[0]), self.limits[1]), points.multiplier)

    def with_sizes(self, sizes: Sizes) -> "Instance":
        return dataclasses.replace(self, sizes=sizes)


def start_of(system: System, numbers: Numbers) -> Array:
    return np.concatenate([numbers.initial, np.zeros(system.n - len(numbers.initial))])


def system_of(problem: Problem) -> System:
    """The system in which each stock that starts positive, and cannot reach zero, is a logarithm."""
    equations, numbers = problem._equations, problem._numbers
    return system_with(equations, tuple(((numbers.initial > 0) & vanishing_rates(equations, numbers)).tolist()))


def system_with(equations: Equations, logs: tuple[bool, ...]) -> System:
    if logs not in equations.built:
        equations.built[logs] = System(equations, logs)
    system: System = equations.built[logs]
    return system


def vanishing_rates(equations: Equations, numbers: Numbers) -> tuple[bool, ...]:
    """For each state, whether its rate vanishes at least as fast as it does."""
    if "vanishing" in numbers.derived:
        return tuple(numbers.derived["vanishing"])
    factors, shares, times = _trial_points(len(equations.states), len(equations.controls))
    x = np.where(numbers.initial == 0, 1.0, numbers.initial) * factors
    u = inside_limits(numbers.lower, numbers.upper, shares)
    values = dict(zip(equations.parameters, numbers.parameters)) | dict(zip(equations.controls, u.T))
    values |= dict(zip(equations.states, np.moveaxis(x, -1, 0)))
    results = equations.tape.evaluate(values | {"t": times * min(numbers.longest, 10.0)})
    logs = []
    for index, node in enumerate(equations.per_capita):
        near, nearer = np.abs(np.broadcast_to(results[node], x.shape[:-1])[:, index])
        # A factor of 3 admits Gompertz growth, whose rate per head grows as a logarithm.
        bounded = (nearer <= 3 * near)[np.isfinite(near)]
        logs.append(bool(bounded.size and bounded.all() and not _timed(equations, index)))
    numbers.derived["vanishing"] = logs
    return tuple(logs)


@functools.lru_cache(maxsize=8)
def _trial_points(states: int, controls: int) -> tuple[Array, Array, Array]:
    """Factors on the start, by (how near zero, vanishing state, trial, state); shares of the controls; and of time."""
    random, trials = np.random.default_rng(0), 6
    vanishing = np.where(
        np.eye(states, dtype=bool)[None, :, None, :], np.array([1e-60, 1e-120])[:, None, None, None], 1.0
    )
    return (
        vanishing * random.uniform(0.5, 1.5, (trials, states)),
        random.uniform(0.05, 0.95, (trials, controls)),
        random.random(trials),
    )


def _timed(equations: Equations, index: int) -> bool:
    """Whether the rate has a term that is divided by the state and switched by time or by a condition.

    Such a term, like a quota that opens in year 20, may vanish at every trial point and still empty the stock.
    """
    switches = ("step", "sign", "floor", "where", "min", "max")
    tape, state = equations.tape, equations.tape.name(equations.states[index])
    if not any(node.op in switches for node in tape.nodes):
        return False
    divided = [
        tape.nodes[node].args[0]
        for node in set(tape.needed_by(equations.per_capita[index])) - set(tape.needed_by(equations.rates[index]))
        if tape.nodes[node].op == "/" and tape.nodes[node].args[1] == state
    ]
    return any(tape.nodes[node].op in switches for node in tape.needed_by(*divided))


def _curvature(system: System) -> Kernel:
    def build() -> Kernel:
        terms = system.terms()
        total = 1.618 * terms.payoff + ca.sum1(terms.rates)  # a catch must not cancel between the two
        total += ca.sum1(terms.path)
        hessian, gradient = ca.hessian(total, system.u)
        return Kernel([system.t, system.x, system.u, system.p], curvature=ca.diag(hessian) + gradient)

    return system.once("curvature", build)
