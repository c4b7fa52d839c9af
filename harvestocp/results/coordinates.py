"""The coordinate of a stock on a grid: its logarithm while it is small, and itself once it is well above a knee.

Wide cells then follow both a value such as log x near zero, and one that grows as x does. A knee of 0 means no change.
"""

from typing import Any

import numpy as np

from harvestocp.numerics.arrays import TINY, Array


def to_grid(x: Any, knee: float) -> Array:
    """log(exp(x/knee) - 1)"""
    if not knee:
        return np.asarray(x)
    ratio = np.maximum(x / knee, TINY)
    return np.asarray(ratio + np.log(-np.expm1(-ratio)))


def from_grid(z: Any, knee: float) -> Array:
    return np.asarray(knee * np.logaddexp(0.0, z) if knee else z)
