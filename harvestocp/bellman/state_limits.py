"""The box in which the states must stay, from their own limits and from constraints that name no control."""

from typing import Any

import numpy as np

from harvestocp.errors import error_at
from harvestocp.model.equations import Constraint
from harvestocp.numerics.arrays import Array
from harvestocp.pontryagin.scaled_model import ScaledModel

_SEARCHED = 10.0 ** np.linspace(-9, 9, 361)  # times a state's scale: where a constraint on it may begin to bind
_HALVINGS = 60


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

    x = np.union1d(model.scales.state[state] * np.append(-_SEARCHED, _SEARCHED), model.start[state])
    x = x[x > 0] if stock else x
    if not (held := np.flatnonzero(holds(x))).size or np.ptp(held) >= len(held):
        return None
    ends = [-np.inf, np.inf]
    for side, (last, beyond) in enumerate([(held[0], held[0] - 1), (held[-1], held[-1] + 1)]):
        if 0 <= beyond < len(x):
            ends[side], outside = x[last], x[beyond]
            for _ in range(_HALVINGS):
                middle = (ends[side] + outside) / 2
                ends[side], outside = (middle, outside) if holds(middle) else (ends[side], middle)
    return ends
