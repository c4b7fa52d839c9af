"""A problem as solvers take it: its CasADi expressions, and the numbers to put into them."""

import dataclasses
import functools
import itertools
import math
from dataclasses import dataclass

import numpy as np

from harvestocp.model.equations import Equations
from harvestocp.model.numbers import Numbers, inside_limits
from harvestocp.model.problem import Problem, equations_of, numbers_of
from harvestocp.numerics.arrays import Array
from harvestocp.pontryagin.control_system import ControlSystem

_NEAR_ZERO = [1e-60, 1e-120]  # shares of a state's start, so small that only the leading power of its rate is left
_BOUNDED = 3  # between the two, Gompertz growth per head doubles, and a constant catch soars


@dataclass(frozen=True, eq=False)
class CompiledModel:
    """`system` is built once and shared by problems that differ only in `numbers`.

    `problem` is the source, for its names and for reformulations of it.
    """

    problem: Problem
    system: ControlSystem
    numbers: Numbers

    @property
    def equations(self) -> Equations:
        return equations_of(self.problem)  # the system's may have another start or horizon

    @property
    def p(self) -> Array:
        return self.numbers.parameters

    @property
    def discount(self) -> float:
        return self.numbers.discount

    def with_limits(self, lower: Array, upper: Array) -> "CompiledModel":
        return CompiledModel(self.problem, self.system, dataclasses.replace(self.numbers, lower=lower, upper=upper))

    def date(self, time: float, digits: int = 6) -> str:
        """A time since the start, to so many digits, as a message gives it: on the calendar."""
        return f"t = {self.equations.start + float(f'{time:.{digits}g}'):.12g}"

    @functools.cached_property
    def start(self) -> Array:
        return np.concatenate([self.numbers.initial, np.zeros(self.system.n - len(self.numbers.initial))])

    @functools.cached_property
    def state_limits(self) -> tuple[Array, Array]:
        """The lowest and highest that each state can be: as stated, and for a logarithm not below zero."""
        lowest, highest = (
            np.array([self.numbers.constants.get(("states", name, limit), missing) for name in self.system.states])
            for limit, missing in (("min", -np.inf), ("max", np.inf))
        )
        return np.where(self.system.logs, np.maximum(lowest, 0.0), lowest), highest

    @functools.cached_property
    def uncontrolled(self) -> tuple[int, ...]:
        """The constraints, numbered path first and final after, that every policy meets or none does."""
        equations, names = self.equations, self.equations.tape.names
        if equations.free_horizon or math.isinf(self.numbers.longest):
            return ()
        moved = equations.affected_by(itertools.compress(equations.controls, self.numbers.upper > self.numbers.lower))
        constraints = enumerate([*self.system.path, *self.system.final])
        return tuple(index for index, own in constraints if not (names[own.left] | names[own.right]) & moved)

    @functools.cached_property
    def absent(self) -> Array:
        """The states that start at zero and can never leave it, as a species that is not there."""
        return np.flatnonzero((self.numbers.initial == 0) & vanishing_rates(self.system.equations, self.numbers))


def compile_model(problem: Problem, like: Problem | None = None) -> CompiledModel:
    """Each stock that starts positive, and cannot reach zero, becomes a logarithm.

    If `like` has the same equations, what was built for it is used again.
    """
    equations, numbers = equations_of(problem), numbers_of(problem)
    if like and equations.same_as(theirs := equations_of(like)):
        equations.built.update(theirs.built)
    logs = tuple(((numbers.initial > 0) & vanishing_rates(equations, numbers)).tolist())
    return CompiledModel(problem, system_with(equations, logs), numbers)


def system_with(equations: Equations, logs: tuple[bool, ...]) -> ControlSystem:
    if logs not in equations.built:
        equations.built[logs] = ControlSystem(equations, logs)
    system: ControlSystem = equations.built[logs]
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
    results = equations.tape.evaluate(values | {"t": times * min(numbers.longest, 10.0)}, equations.per_capita)
    logs = []
    for index, node in enumerate(equations.per_capita):
        near, nearer = np.abs(np.broadcast_to(results[node], x.shape[:-1])[:, index])
        bounded = (nearer <= _BOUNDED * near)[np.isfinite(near)]
        logs.append(bool(bounded.size and bounded.all() and not _timed(equations, index)))
    numbers.derived["vanishing"] = logs
    return tuple(logs)


@functools.lru_cache(maxsize=8)
def _trial_points(states: int, controls: int) -> tuple[Array, Array, Array]:
    """Factors on the start, by (how near zero, vanishing state, trial, state); shares of the controls; and of time."""
    random, trials = np.random.default_rng(0), 6
    vanishing = np.where(np.eye(states, dtype=bool)[None, :, None, :], np.array(_NEAR_ZERO)[:, None, None, None], 1.0)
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
