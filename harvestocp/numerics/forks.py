"""What a fork must not cut in two. The child has none of the other threads, but would inherit the locks they hold."""

# These take locks of their own at a fork. Loaded first, they take them after ours, and so cannot deadlock it.
import concurrent.futures.thread  # noqa: F401
import logging  # noqa: F401
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from harvestocp.numerics.signals import InterruptGuard

no_fork = threading.RLock()  # held in IPOPT, LSODA, Matplotlib and imports; a fork waits for it


@contextmanager
def importing() -> Iterator[None]:
    """For an import on first use. Neither a fork nor an interrupt leaves a library half loaded."""
    with no_fork, InterruptGuard(held=True):
        yield


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=no_fork.acquire, after_in_parent=no_fork.release, after_in_child=no_fork.release)
