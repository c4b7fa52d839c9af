"""A fork waits until no other thread is in the midst of our work.

The child has none of the other threads, but inherits every lock that they hold: in CasADi, IPOPT, LSODA, Matplotlib,
the import system and `cached_property`. Long work offers a safe moment whenever it looks at its clock.
"""

# These take locks of their own at a fork. Loaded first, they take them after our wait, and so cannot deadlock it.
import concurrent.futures.thread  # noqa: F401
import logging  # noqa: F401
import os
import threading
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

from harvestocp.numerics.signals import InterruptGuard

_POLL = 0.001  # seconds between a waiting fork's looks at the other threads

_busy: set[int] = set()  # threads in the midst of work
_door = threading.RLock()  # a fork holds it, so that no thread becomes busy
_forking = False


@contextmanager
def _as(busy: bool) -> Iterator[None]:
    before = threading.get_ident() in _busy
    try:
        _become(busy)
        yield
    finally:
        _become(before)


def _become(busy: bool) -> None:
    if not busy:
        _busy.discard(threading.get_ident())
    elif threading.get_ident() not in _busy:
        with _door:
            _busy.add(threading.get_ident())


def no_fork() -> AbstractContextManager[None]:
    """Any number of threads can be in such a block at once."""
    return _as(busy=True)


def fork_allowed() -> AbstractContextManager[None]:
    """For a stretch inside `no_fork` that may wait for another thread, which may be waiting for the fork."""
    return _as(busy=False)


def offer_fork() -> None:
    if _forking and threading.get_ident() in _busy:
        _become(False)
        _become(True)


@contextmanager
def importing() -> Iterator[None]:
    """For an import on first use. Neither a fork nor an interrupt leaves a library half loaded."""
    with no_fork(), InterruptGuard(held=True):
        yield


def _before_fork() -> None:
    global _forking
    _become(False)
    _door.acquire()
    _forking = True
    while _busy:
        time.sleep(_POLL)


def _after_fork() -> None:
    global _forking
    _forking = False
    _door.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_parent=_after_fork, after_in_child=_after_fork)
