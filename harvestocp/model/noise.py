"""Which states are noisy, and what is said where that is left out."""

import numpy as np

from harvestocp.model.numbers import inside_limits
from harvestocp.model.problem import Problem, equations_of, numbers_of

_TRIALS = 64  # random points, at all of which a noise must vanish to count as none
_DECADES = 3  # on either side of the start, over which they are spread


def noisy_states(problem: Problem) -> list[str]:
    """Those whose noise is not zero, as it is where a parameter turns it off."""
    equations, numbers, random = equations_of(problem), numbers_of(problem), np.random.default_rng(0)
    if not equations.noise:
        return []
    sizes = 10 ** random.uniform(-_DECADES, _DECADES, (len(equations.states), _TRIALS))
    shares = random.random((_TRIALS, len(equations.controls)))
    values = dict(zip(equations.parameters, numbers.parameters))
    values |= dict(zip(equations.states, np.where(numbers.initial == 0, 1.0, numbers.initial)[:, None] * sizes))
    values |= dict(zip(equations.controls, inside_limits(numbers.lower, numbers.upper, shares).T))
    tape, timed = equations.tape, {name for name, node in equations.noise.items() if "t" in equations.tape.names[node]}
    found = tape.evaluate(values | {"t": 0.0}, equations.noise.values())
    return [name for name, node in equations.noise.items() if name in timed or np.nan_to_num(found[node]).any()]


def noise_left_out(problem: Problem) -> list[str]:
    """A note, if there is any noise."""
    names = " and ".join(noisy_states(problem))
    return [f"This leaves out the noise of {names}. Use feedback for the best rule under noise, and risk."] * bool(
        names
    )
