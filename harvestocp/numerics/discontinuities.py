"""Locating the jumps of a function of time, by bisection."""

import math
from collections.abc import Callable

import numpy as np

from harvestocp.numerics.arrays import Array

_APART = 1e-10  # of the span: two jumps that are closer are one, as is a jump and an end


def find_jumps(holds_jump: Callable[[Array, Array], Array], edges: Array, resolution: float) -> Array:
    """The jumps strictly inside a mesh, in order, each as the first time after it.

    `holds_jump` says which of some intervals, given by their ends, to look into. They are halved until they are
    narrower than `resolution` times the span.
    """
    before, after, span = edges[:-1], edges[1:], edges[-1] - edges[0]
    for _ in range(math.ceil(math.log2((after - before).max() / (resolution * span)))):
        if not (kept := holds_jump(before, after)).any():
            return np.zeros(0)
        before, after = before[kept], after[kept]
        middle = (before + after) / 2
        before, after = np.column_stack([before, middle]).ravel(), np.column_stack([middle, after]).ravel()
    found = after[holds_jump(before, after)]
    return np.asarray(found[(np.diff(found, prepend=edges[0]) > _APART * span) & (found < edges[-1] - _APART * span)])
