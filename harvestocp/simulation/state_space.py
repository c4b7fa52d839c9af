"""Where each state can be, under noise and any policy, and in which coordinate it is best followed."""

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from harvestocp.model.numbers import inside_limits
from harvestocp.numerics.arrays import Array
from harvestocp.pontryagin.compiled_model import CompiledModel, compile_model

_TRIALS = 96  # random points, at half of which the controls are at their limits
_NEAR_ZERO, _NEARER = 1e-60, 1e-120  # shares of a state's size at which only the leading power of a term is left
_BOUNDED = 3  # between the two a logarithm doubles, and a negative power soars
_NONE = 1e-9  # of its usual size: a rate or a noise that is smaller near zero vanishes there
_BELOW_ZERO = -1e-3  # share of a state's size at which a logarithm or a root shows that it must be positive


@dataclass(frozen=True, eq=False)
class StateSpace:
    """Each member has an entry for each state."""

    stock: Array  # it is never below zero
    assumed: Array  # a stock that only this program keeps from going below zero, and not its equations or limits
    proportional: Array  # a stock whose noise, if any, vanishes as fast as it does
    per_capita: Array  # and whose rate does too, so that it never reaches zero
    logarithmic: Array  # its value has no finite slope at zero, since so little of it can grow, or is so dear


def state_space(model: CompiledModel) -> StateSpace:
    """A stock is what cannot go below zero, or could do so only by being fished or shaken when nothing is left."""
    names, numbers = model.equations.states, model.numbers
    stated = np.array([numbers.constants.get(("states", name, "min"), np.nan) for name in names])
    stock, rates = (numbers.initial >= 0) & ~(stated < 0), model.system.terms().rates
    curved = [ca.depends_on(ca.jacobian(rates[i], x), x) for i, x in enumerate(model.system.x.elements()[: len(names)])]
    while True:
        near = [_NearZero(model, index, stock) for index in range(len(names))]
        kept = np.array([own.quiet and own.lowest >= 0 for own in near]) | (stated >= 0)
        drained = [own.highest <= 0 and (bent or (own.quiet and own.highest == 0)) for own, bent in zip(near, curved)]
        found = stock & (kept | (np.array([own.undefined_below for own in near]) | drained) & (numbers.initial > 0))
        if (found == stock).all():
            break
        stock = found  # a state that may be negative can take others with it
    proportional = stock & [own.proportional for own in near]
    singular = np.array([own.highest == 0 or (own.undefined and own.highest > 0) for own in near])
    per_capita = proportional & model.system.logs[: len(names)]
    return StateSpace(stock, stock & ~kept, proportional, per_capita, proportional & singular & (numbers.initial > 0))


class _NearZero:
    """What the model does as one state vanishes. `lowest` and `highest` are the signs of its rate's extremes."""

    def __init__(self, model: CompiledModel, index: int, stock: Array) -> None:
        equations, numbers, random = model.equations, model.numbers, np.random.default_rng(0)
        name, shape = equations.states[index], (_TRIALS, len(stock))
        sizes = np.where(numbers.initial == 0, 1.0, np.abs(numbers.initial))
        x = sizes * random.uniform(0.5, 1.5, shape) * np.where(stock, 1, random.choice([-1, 1], shape))
        shares = random.random((_TRIALS, len(equations.controls)))
        shares[::2], shares[0], shares[2] = shares[::2].round(), 0.0, 1.0
        values: dict[str, Any] = dict(zip(equations.parameters, numbers.parameters)) | dict(zip(equations.states, x.T))
        values |= dict(zip(equations.controls, inside_limits(numbers.lower, numbers.upper, shares).T))
        values["t"] = random.random(_TRIALS) * min(numbers.longest, 1 / numbers.discount if numbers.discount else 10.0)
        values[name] = sizes[index] * np.array([[1.0], [_NEAR_ZERO], [_NEARER], [0.0], [_BELOW_ZERO]])
        nodes = [equations.rates[index], equations.noise.get(name), equations.payoff, *equations.rates]
        found = equations.tape.evaluate(values, [node for node in nodes if node is not None])
        rate, noise, *terms = (np.broadcast_to(found.get(node, 0.0), (5, _TRIALS)) for node in nodes)  # type: ignore[arg-type]

        def at_zero(term: Array) -> Array:
            usual, own = np.abs(term[0][np.isfinite(term[0])]).max(initial=0.0), np.nan_to_num(term[2])
            return np.asarray(np.sign(own) * (np.abs(own) > _NONE * usual))

        self.lowest, self.highest, self.quiet = at_zero(rate).min(), at_zero(rate).max(), not at_zero(noise).any()
        self.proportional = not (np.abs(noise[2]) / _NEARER > _BOUNDED * np.abs(noise[1]) / _NEAR_ZERO).any()
        defined = [own.any() for own in np.asarray(np.isfinite([noise, *terms]).all(axis=0))]
        self.undefined, self.undefined_below = not defined[3], not all(defined[3:])


def with_noise_in_view(model: CompiledModel, *formulas: str) -> CompiledModel:
    """A model whose seasons, dates and linear controls are those of this one with its noise, and of these formulas.

    What finds those reads only the rates, the payoff and the constraints.
    """
    problem, equations, sense = model.problem, model.equations, model.equations.payoff_key[1]
    moving = {"t", *equations.controls}
    noise = [
        problem.states[name].noise for name, node in equations.noise.items() if equations.tape.names[node] & moving
    ]
    if not (terms := [*(f"({own})^2" for own in noise), *formulas]):
        return model
    return compile_model(problem.replace(**{sense: " + ".join([f"({getattr(problem, sense)})", *terms])}))
