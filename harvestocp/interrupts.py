"""Holding Ctrl-C back over the moments in which it would be lost, or do harm."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def ctrl_c_deferred(in_children: bool = False) -> Iterator[None]:
    """Compiled libraries swallow it while they load, and it breaks an executor that it catches at its bookkeeping.

    With `in_children`, a process that is started meanwhile holds it back too, until `accept_ctrl_c`.
    """
    usual, pressed = signal.getsignal(signal.SIGINT), list[int]()
    if threading.current_thread() is not threading.main_thread() or not callable(usual):
        yield
        return
    signal.signal(signal.SIGINT, lambda number, _: pressed.append(number))
    if in_children and hasattr(signal, "pthread_sigmask"):
        signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        if in_children:
            accept_ctrl_c()
        signal.signal(signal.SIGINT, usual)
    if pressed:
        usual(signal.SIGINT, None)


def accept_ctrl_c() -> None:
    if hasattr(signal, "pthread_sigmask"):
        signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGINT})
