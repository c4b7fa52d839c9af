"""When a control may change, and to what, as numbers."""

import math
from typing import NamedTuple

import numpy as np

from harvestocp.errors import error_at
from harvestocp.model import limits
from harvestocp.numerics.arrays import Array
from harvestocp.numerics.piecewise import SAME_MOMENT
from harvestocp.pontryagin.compiled_model import CompiledModel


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
