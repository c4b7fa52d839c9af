"""An arc, as plain data."""

from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np

from harvestocp.numerics.arrays import Array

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
        Its times. The last arc of an endless policy ends at infinity.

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


def kinds_at(arcs: list[list[Arc]], times: Array) -> Array:
    """The kind of each control's arc, with a row for each time."""
    return np.column_stack(
        [np.array([arc.kind for arc in own])[np.searchsorted([arc.start for arc in own[1:]], times)] for own in arcs]
    )
