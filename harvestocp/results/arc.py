"""An arc, as plain data."""

from dataclasses import dataclass
from typing import Literal, get_args

ArcKind = Literal["lower", "upper", "singular", "interior", "boundary", "chattering", "indifferent"]
KINDS: tuple[ArcKind, ...] = get_args(ArcKind)


@dataclass(frozen=True)
class Arc:
    """A stretch of time on which a control is of one kind. The last arc of an endless policy ends at infinity."""

    kind: ArcKind
    start: float
    end: float
