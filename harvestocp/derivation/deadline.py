"""A time limit on SymPy, which has none of its own."""

import ctypes
import math
import threading
import time
from collections.abc import Callable
from typing import TypeVar

Result = TypeVar("Result")

_AGAIN = 1.0  # seconds until work that has swallowed the interruption gets another


class _Late(BaseException):
    """Not an Exception, so that SymPy's handlers let it pass."""


class Deadline:
    """`missed` says whether any work was cut short."""

    def __init__(self, seconds: float, whole: "Deadline | None" = None) -> None:
        self._end, self.missed, self.whole = time.monotonic() + seconds, False, whole or self

    def part(self, share: float) -> "Deadline":
        """An earlier one, after this share of the time that is left."""
        return Deadline(share * self.left, self.whole)

    @property
    def left(self) -> float:
        return self._end - time.monotonic()

    def attempt(self, work: Callable[[], Result], most: float = math.inf) -> Result | None:
        """What `work` returns, or None if it takes too long. Unlike an alarm signal, this works in any thread."""
        seconds, worker = min(most, self.left, threading.TIMEOUT_MAX), ctypes.c_ulong(threading.get_ident())
        done, firing = threading.Event(), threading.Lock()

        def watch(wait: float) -> None:
            while not done.wait(wait):
                with firing:
                    if not done.is_set():
                        ctypes.pythonapi.PyThreadState_SetAsyncExc(worker, ctypes.py_object(_Late))
                wait = _AGAIN

        try:
            try:
                if seconds > 0:
                    threading.Thread(target=watch, args=(seconds,), daemon=True).start()
                    return work()
            finally:
                with firing:
                    done.set()
        except _Late:
            done.set()
        self.whole.missed = True
        return None
