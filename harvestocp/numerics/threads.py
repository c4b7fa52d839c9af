"""One thread at a time does numerical work, and a fork leaves its child free to do its own."""

import functools
import os
import threading
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import numpy as np

from harvestocp.numerics.blas import one_thread
from harvestocp.numerics.forks import fork_allowed, no_fork
from harvestocp.numerics.signals import InterruptGuard

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_working = threading.RLock()


def exclusive(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For each way into numerical work. Kernels and MUMPS are not safe in threads, and overflow is checked for."""

    @functools.wraps(function)
    def guarded(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        with InterruptGuard(), fork_allowed(), _working, no_fork(), one_thread(), np.errstate(all="ignore"):
            return function(*arguments, **keywords)

    return guarded


def _after_fork_in_child() -> None:
    global _working
    _working = threading.RLock()  # the thread that may hold the old one is not in this process


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork_in_child)
