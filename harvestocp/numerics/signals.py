"""Interrupts: Ctrl-C, and whatever else a signal's handler raises, such as a timeout or `sys.exit`.

Python runs a handler wherever the main thread happens to be. Inside a compiled library the exception is then swallowed
or turned into another, and inside an executor's bookkeeping it does harm. So the handlers are wrapped for the length of
a block, and what they raise is kept until it has come out of that block as itself.
"""

import functools
import io
import os
import signal
import sys
import threading
from collections.abc import Callable
from types import FrameType
from typing import Any

_SIGNALS = sorted(signal.valid_signals())
_guards: list["InterruptGuard"] = []  # of the main thread, innermost last
_raised: list[BaseException] = []


class InterruptGuard:
    """A block that ends with any interrupt that comes during it. Blocks nest, and the innermost decides.

    With `held`, the block runs to its end first. With `muted`, what a library prints on being interrupted is dropped.
    """

    def __init__(self, *, held: bool = False, muted: bool = False) -> None:
        self.held, self.muted = held, muted
        self._wrapped: dict[int, functools.partial[None]] = {}
        self._stderr: Any = None

    def __enter__(self) -> None:
        if threading.current_thread() is not threading.main_thread():
            return
        if not self.held:
            raise_kept_interrupt()
        try:
            for number in () if _guards else _SIGNALS:
                if callable(usual := signal.getsignal(number)):
                    self._wrapped[number] = functools.partial(_handle, usual)
                    signal.signal(number, self._wrapped[number])
        except BaseException:
            self._unwrap()
            raise
        _guards.append(self)

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if self not in _guards:
            return
        if self._stderr:
            sys.stderr = self._stderr
        try:
            self._unwrap()
        except BaseException:  # from a handler that is already back in place
            self._unwrap()
            raise
        finally:
            kept = _raised[:1]
            if len(_guards) == 1:
                _raised.clear()
            _guards.remove(self)
        still_held = self.held and _guards and _guards[-1].held
        if kept and kept[0] is not error and not still_held:
            raise kept[0] from None

    def _unwrap(self) -> None:
        for number, wrapper in self._wrapped.items():
            usual = wrapper.args[0]
            if signal.getsignal(number) is wrapper:  # or else a handler has put another in its place
                signal.signal(number, usual)


def raise_kept_interrupt() -> None:
    """For a long loop to call, in case a library has swallowed one."""
    if _raised and threading.current_thread() is threading.main_thread():
        raise _raised[0]


def _handle(usual: Callable[[int, FrameType | None], Any], number: int, frame: FrameType | None) -> None:
    try:
        usual(number, frame)
    except BaseException as error:
        if not _guards:
            raise
        _raised.append(error)
        guard = _guards[-1]
        if guard.held or _in_guard_itself(frame):
            return
        if guard.muted and not guard._stderr:
            guard._stderr, sys.stderr = sys.stderr, io.StringIO()
        raise


def _in_guard_itself(frame: FrameType | None) -> bool:
    while frame and frame.f_code not in (InterruptGuard.__enter__.__code__, InterruptGuard.__exit__.__code__):
        frame = frame.f_back
    return frame is not None


def block_ctrl_c(blocked: bool) -> None:
    """At the level of the system. A new process inherits this, and so is safe until it has a guard of its own."""
    if hasattr(signal, "pthread_sigmask"):
        signal.pthread_sigmask(signal.SIG_BLOCK if blocked else signal.SIG_UNBLOCK, {signal.SIGINT})


def _forget() -> None:
    _guards.clear()
    _raised.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget)
