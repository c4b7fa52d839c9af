"""Locating the jumps of a function of time, by bisection."""

from collections.abc import Callable

import numpy as np

from harvestocp.numerics.arrays import Array

APART = 1e-10  # of the span: two jumps that are closer are one, as is a jump and an end


def find_jumps(holds_jump: Callable[[Array, Array], Array], edges: Array, resolution: float) -> Array:
    """The jumps strictly inside a mesh, in order, each as the first time after it.

    `holds_jump` says which of some intervals, given by their ends, to look into. They are halved until they are
    narrower than `resolution` times the span.
    """
    before, after, span, located = edges[:-1], edges[1:], edges[-1] - edges[0], [edges[:0]]
    while len(before):
        kept = holds_jump(before, after)
        before, after = before[kept], after[kept]
        middle = (before + after) / 2
        narrow = (after - before <= resolution * span) | (middle == before) | (middle == after)
        located.append(after[narrow])
        before, middle, after = before[~narrow], middle[~narrow], after[~narrow]
        before, after = np.column_stack([before, middle]).ravel(), np.column_stack([middle, after]).ravel()
    found = np.sort(np.concatenate(located))
    return np.asarray(found[(np.diff(found, prepend=edges[0]) > APART * span) & (found < edges[-1] - APART * span)])
