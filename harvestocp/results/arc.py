"""An arc, as plain data."""

from dataclasses import dataclass
from typing import Literal, get_args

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
