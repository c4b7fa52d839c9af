"""The processes of `scan --jobs`."""

import contextlib
import multiprocessing
import os
import signal
import sys
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from contextlib import contextmanager

from harvestocp.errors import ModelError
from harvestocp.numerics.signals import InterruptGuard, block_ctrl_c

_MOST_JOBS = 1024  # more is a slip of the hand
_MOST_ON_WINDOWS = 61  # it waits on at most 63 handles, and the pool needs two


def worker_count(jobs: int) -> int:
    if not 1 <= jobs <= _MOST_JOBS:
        raise ModelError(f"--jobs must be from 1 to {_MOST_JOBS}, not {jobs}.")
    return min(jobs, _MOST_ON_WINDOWS) if sys.platform == "win32" else jobs


@contextmanager
def process_pool(workers: int) -> Iterator[ProcessPoolExecutor | None]:
    """None for a single worker, which is this process."""
    if workers == 1:
        yield None
        return
    from harvestocp.studies.parallel import start_worker

    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), start_worker) as pool:
        with InterruptGuard(held=True), contextlib.suppress(BrokenExecutor):  # the scan reports a broken pool
            block_ctrl_c(True)
            try:
                for _ in range(workers):
                    pool.submit(int)  # each starts a worker
            finally:
                block_ctrl_c(False)
        yield pool


def stop_workers() -> None:
    """Ask, do not kill: a worker killed while it sends a result would hang the pool for ever."""
    for worker in multiprocessing.active_children() if os.name == "posix" else ():
        if worker.pid:
            os.kill(worker.pid, signal.SIGINT)
