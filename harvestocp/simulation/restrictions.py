"""When a control may change and to what, as numbers; and whether a given policy keeps to that."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from harvestocp.errors import error_at
from harvestocp.model import limits
from harvestocp.numerics.arrays import TINY, Array, runs_of
from harvestocp.numerics.piecewise import SAME_MOMENT, Piecewise
from harvestocp.numerics.polynomials import CHEBYSHEV
from harvestocp.pontryagin.compiled_model import CompiledModel

_ALIKE = 1e-6  # of a control's or a state's size, or of the horizon: an optimal policy, simulated, keeps within it


class Rules(NamedTuple):
    """The restrictions on a control, as numbers. One that is absent restricts nothing, and `step` is then zero."""

    step: float
    max_change: float
    levels: Array
    min_duration: float


def rules_of(model: CompiledModel, control: int) -> Rules:
    name, constants = model.equations.controls[control], model.numbers.constants
    levels = [
        constants["controls", name, "levels", str(k)] for k in range(len(model.problem.controls[name].levels or ()))
    ]
    step, change, duration = (
        constants.get(("controls", name, key), missing)
        for key, missing in (("step", 0.0), ("max_change", math.inf), ("min_duration", 0.0))
    )
    return Rules(step, change, np.array(levels), duration)


def period_ends(model: CompiledModel, control: int) -> Array:
    """Those before the horizon, which may cut the last period short."""
    step, end = rules_of(model, control).step, model.numbers.longest
    if (count := math.ceil(end * (1 - SAME_MOMENT) / step)) > limits.PERIODS:
        key = ("controls", model.equations.controls[control], "step")
        raise error_at(key, f"it makes over the limit of {limits.PERIODS:,} periods. Take longer steps.")
    return step * np.arange(1.0, count)


def broken_restrictions(model: CompiledModel, controls: Piecewise, working: Piecewise) -> Iterator[str]:
    end = float(controls.edges[-1])
    lasting = np.diff(controls.edges) > 10 * SAME_MOMENT * end
    starts, ends, values = controls.edges[:-1][lasting], controls.edges[1:][lasting], controls.at(CHEBYSHEV)[lasting]
    for index, name in enumerate(model.equations.controls):
        rules, u = rules_of(model, index), values[:, :, index]
        slack, means = _ALIKE * np.abs(u).max() + TINY, u.mean(axis=1)
        if rules.step:
            first, last = ((own + side * SAME_MOMENT * end) // rules.step for own, side in ((starts, 1), (ends, -1)))
            jumps = np.abs(np.diff(means))
            if np.ptp(u, axis=1).max() > slack or (jumps[first[1:] == last[:-1]] > slack).any():
                yield f"the step of {name}, as it changes within a period"
            if jumps.max(initial=0.0) > rules.max_change + slack:
                yield f"the max_change of {name}"
        if len(rules.levels):
            nearest = np.abs(means[:, None] - rules.levels).argmin(axis=1)
            if np.abs(u - rules.levels[nearest, None]).max() > slack:
                yield f"the levels of {name}"
            elif min(ends[b - 1] - starts[a] for a, b in runs_of(nearest)) < rules.min_duration - _ALIKE * end:
                yield f"the min_duration of {name}"
    x = model.system.to_states(working(working.edges))
    for path, (name, state) in zip(x.T, model.problem.states.items()):
        if state.periodic and abs(path[-1] - path[0]) > _ALIKE * np.abs(path).max():
            yield f"that {name} ends where it began"
