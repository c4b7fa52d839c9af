"""An arc, as plain data."""

from dataclasses import dataclass

KINDS = ("lower", "upper", "singular", "interior", "boundary", "chattering", "indifferent")


@dataclass(frozen=True)
class Arc:
    """A stretch of time on which a control is of one kind. The last arc of an endless policy ends at infinity."""

    kind: str
    start: float
    end: float
