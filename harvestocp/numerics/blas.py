"""Linear algebra on one thread. On more, its rounding depends on their number, and small matrices gain nothing."""

import functools
import sys
from contextlib import AbstractContextManager
from typing import Any

import threadpoolctl


class _CasadiOpenBlas(threadpoolctl.OpenBLASController):
    filename_prefixes = ("libcasadi-tp-openblas",)


threadpoolctl.register(_CasadiOpenBlas)


def one_thread(ipopt: bool = False) -> AbstractContextManager[Any]:
    """NumPy, SciPy and IPOPT each bring a BLAS of their own. Say `ipopt` once that has been loaded."""
    limiter: AbstractContextManager[Any] = _libraries("scipy.linalg" in sys.modules, ipopt).limit(limits=1)
    return limiter


@functools.cache
def _libraries(*loaded: bool) -> Any:
    """Finding them takes milliseconds, so it is done again only when there may be more."""
    return threadpoolctl.ThreadpoolController().select(user_api="blas")
