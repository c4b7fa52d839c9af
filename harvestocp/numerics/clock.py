"""The time limit of a solve, and its word to whoever shows progress."""

import math
import time
from contextvars import ContextVar
from dataclasses import dataclass

from harvestocp.errors import SolveError
from harvestocp.numerics.forks import offer_fork
from harvestocp.numerics.signals import raise_kept_interrupt


@dataclass
class Progress:
    """What a solve is doing, and the best objective that it has met, in the user's sense."""

    doing: str = "working"
    best: float | None = None


progress: ContextVar[Progress | None] = ContextVar("progress", default=None)


class OutOfTime(Exception):
    """Raised inside a solve; the solver returns the best it has, or turns this into a SolveError."""


class Clock:
    def __init__(self, limit: float = math.inf) -> None:
        self.limit = limit
        self._end = time.monotonic() + limit

    @property
    def left(self) -> float:
        return self._end - time.monotonic()

    def check(self, doing: str | None = None) -> None:
        raise_kept_interrupt()
        offer_fork()
        if self.left <= 0:
            raise OutOfTime
        if doing and (shown := progress.get()):
            shown.doing = doing

    def within(self, seconds: float) -> "Clock":
        return Clock(min(seconds, self.left))

    def error(self) -> SolveError:
        return SolveError(
            f"no answer within the time limit of {self.limit:g} s. Try a shorter horizon or tighter limits on the "
            "controls, or raise the limit: time_limit= in the method's settings, --time-limit on the command line."
        )
