"""An arc, as plain data."""

from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np

from harvestocp.numerics.arrays import Array
from harvestocp.numerics.piecewise import SAME_MOMENT

ArcKind = Literal["lower", "upper", "singular", "interior", "boundary", "chattering", "indifferent"]
KINDS: tuple[ArcKind, ...] = get_args(ArcKind)


@dataclass(frozen=True)
class Arc:
    """A stretch of time on which a control is of one kind.

    Parameters
    ----------
    kind : {"lower", "upper", "singular", "interior", "boundary", "chattering", "indifferent"}
        At a limit; between the limits, entering linearly or not; held by a constraint; switching ever
        faster; or without effect.
    start, end : float
        Its times. The last arc of a policy that comes to rest ends at infinity.

    Examples
    --------
    >>> import harvestocp as ho
    >>> first = ho.solve_ocp(ho.load("schaefer")).arcs["E"][0]
    >>> first.kind, round(first.end, 5)
    ('upper', 0.49457)
    """

    kind: ArcKind
    start: float
    end: float


def arcs_between(arcs: list[Arc], period: float | None, start: float, end: float) -> list[Arc]:
    """Cut to these times. With a period, the last stretch of that length is repeated as far as they need."""
    repeated, last = list(arcs), arcs[-1].end
    cycle = arcs_between(arcs, None, last - period, last) if period else []
    while period and repeated[-1].end < end:
        shift = period * round((repeated[-1].end - last) / period + 1)
        for arc in cycle:
            begins = repeated.pop().start if repeated[-1].kind == arc.kind else repeated[-1].end
            repeated.append(Arc(arc.kind, begins, arc.end + shift))
    hair = SAME_MOMENT * (period or 0.0)
    inside = (arc for arc in repeated if min(arc.end, end) - max(arc.start, start) > hair)
    return [Arc(arc.kind, max(arc.start, start), min(arc.end, end)) for arc in inside]


def kinds_at(arcs: list[list[Arc]], times: Array) -> Array:
    """The kind of each control's arc, with a row for each time."""
    return np.column_stack(
        [np.array([arc.kind for arc in own])[np.searchsorted([arc.start for arc in own[1:]], times)] for own in arcs]
    )
