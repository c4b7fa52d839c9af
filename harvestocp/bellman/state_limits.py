"""The box in which the states must stay, from their own limits and constraints; and where the model breaks."""

from collections.abc import Callable
from typing import Any

import numpy as np

from harvestocp.errors import error_at
from harvestocp.model.equations import Constraint
from harvestocp.numerics.arrays import Array
from harvestocp.pontryagin.control_system import KINK_OPERATIONS
from harvestocp.pontryagin.scaled_model import ScaledModel

_SEARCHED = 10.0 ** np.linspace(-9, 9, 3601)  # times a state's scale: where a constraint on it may begin to bind
_HALVINGS = 60
_MOST_BREAKS = 20  # of one condition: with more it is a ripple, whose errors average out
_BESIDE = 1e-11  # of a level: enough to stay on one side of it through the rounding of a logarithm


def state_limits(model: ScaledModel, stock: Array) -> tuple[Array, Array]:
    """The floors and the ceilings. A line that the grid does not follow is refused: it would be kept too roughly."""
    equations, system = model.equations, model.system
    floor, ceiling = (
        np.array([model.numbers.constants.get(("states", name, limit), missing) for name in equations.states])
        for limit, missing in (("min", -np.inf), ("max", np.inf))
    )
    floor[stock] = np.maximum(floor[stock], 0.0)
    for own in (system.path[index] for index in system.state_only if system.path[index].state is None):
        names = (equations.tape.names[own.left] | equations.tape.names[own.right]) & equations.varying
        state = equations.states.index(min(names)) if len(names) == 1 and names <= set(equations.states) else None
        if state is None or own.relation == "==" or not (ends := _interval(model, own, state, stock[state])):
            raise error_at(
                own.key,
                f"feedback cannot keep '{own.label}'. It keeps constraints that name a control, and those that hold "
                "one "
                "state within fixed limits. Put a penalty for breaking this one into the payoff, or use solve_ocp.",
            )
        floor[state], ceiling[state] = max(floor[state], ends[0]), min(ceiling[state], ends[1])
    for name, start, low, high in zip(equations.states, model.start, floor, ceiling):
        if not (low <= start <= high or np.isclose(start, [low, high], 1e-12, 0).any()) or not low < high:
            raise error_at(
                ("states", name),
                f"the constraints keep it from {low:.7g} to {high:.7g}, and it starts at {start:.7g}. For a rule it "
                "must start inside, and have room to move.",
            )
    return floor, ceiling


def _interval(model: ScaledModel, constraint: Constraint, state: int, stock: bool) -> list[float] | None:
    """The levels of a state between which a constraint on it holds, if it holds nowhere else."""
    equations = model.equations
    sides = equations.tape.function([constraint.left, constraint.right], dict(zip(equations.parameters, model.p)))

    def holds(x: Any) -> Any:
        left, right = sides({equations.states[state]: x})
        return left <= right if constraint.relation == "<=" else left >= right

    x = _searched(model, state, stock)
    if not (held := np.flatnonzero(holds(x))).size or np.ptp(held) >= len(held):
        return None
    ends = [(held[0], held[0] - 1, -np.inf), (held[-1], held[-1] + 1, np.inf)]
    return [_last(holds, x[last], x[beyond]) if 0 <= beyond < len(x) else none for last, beyond, none in ends]


def _searched(model: ScaledModel, state: int, stock: bool) -> Array:
    x = np.union1d(model.scales.state[state] * np.append(-_SEARCHED, _SEARCHED), model.start[state])
    return x[x > 0] if stock else x


def _last(holds: Callable[[Any], Any], inside: float, outside: float) -> float:
    for _ in range(_HALVINGS):
        middle = (inside + outside) / 2
        inside, outside = (middle, outside) if holds(middle) else (inside, middle)
    return float(inside)


def breaks(model: ScaledModel, stock: Array) -> list[list[float]]:
    """For each state, the levels at which the model jumps or has a kink in it alone; at a jump, on the better side.

    Every grid must have a node there. Else all would miss it by the same gap, and agree with each other.
    """
    equations, tape, found = model.equations, model.equations.tape, [list[float]() for _ in stock]
    fixed, controls = dict(zip(equations.parameters, model.p)), np.clip(model.scales.control / 2, *model.limits)
    usual = fixed | dict(zip(equations.states + equations.controls, [*model.start, *controls])) | {"t": 0.0}
    for node in tape.needed_by(*equations.stated, *equations.noise.values()):
        names = tape.names[node] & equations.varying
        if tape.nodes[node].op not in KINK_OPERATIONS or len(names) != 1 or not names <= set(equations.states):
            continue
        (name,), sides = names, tape.function(list(tape.nodes[node].args), fixed)
        state = equations.states.index(name)

        def above(x: Any, name: str = name, sides: Any = sides) -> Any:
            first, *second = sides({name: x})
            return first > sum(second)

        x = _searched(model, state, stock[state])
        for cell in np.flatnonzero(np.diff(above(x)))[:_MOST_BREAKS]:
            level = _last(above, *x[cell : cell + 2][:: 1 if above(x[cell]) else -1])
            beside = level + _BESIDE * (abs(level) or model.scales.state[state]) * np.array([-1.0, 1.0])
            payoffs = equations.sense * tape.evaluate(usual | {name: beside}, [equations.payoff])[equations.payoff]
            found[state].append(float(beside[np.argmax(payoffs + 0 * beside)]))
    return [sorted(set(own)) for own in found]
