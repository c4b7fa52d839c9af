"""What makes a branch of cycles give up: a step that fails, or work that runs out."""

from harvestocp.numerics.signals import raise_kept_interrupt

# States' worth of work that an interval is charged whatever its size. It is about twice the true overhead, so that a
# small model, which is expected to be quick, gives up sooner on a branch that has no end.
_OVERHEAD = 20


class StepFailed(Exception):
    """A shorter step may succeed. The message says why this one did not."""


class OutOfWork(Exception):
    pass


class Budget:
    """Work is counted in the cubes of the blocks that are factored."""

    def __init__(self, allowed: float) -> None:
        self.left = allowed

    def spend(self, intervals: int, states: int) -> None:
        raise_kept_interrupt()
        if (work := intervals * (states + _OVERHEAD) ** 3) > self.left:
            raise OutOfWork
        self.left -= work
