"""A scan in chunks, on an executor."""

import concurrent.futures
import math
import signal
import threading
from collections.abc import Callable, Sequence
from typing import Any

from harvestocp.errors import ModelError, SolveError, brief
from harvestocp.model.problem import Problem
from harvestocp.numerics.signals import InterruptGuard, block_ctrl_c
from harvestocp.studies.warm_starts import Outcome, Point, Settings, solve_chain

Chunk = dict[int, Outcome]

_LARGEST_CHUNK = 25  # each costs two cold solves; with more points the workers finish unevenly, and progress stalls
_POLL = 0.2  # seconds between looks at the futures, which is how long an interrupt can wait
_LAST_CALL = 0.7  # seconds that the workers get, after an interrupt, to hand in what they have


def executor_of(given: Any) -> concurrent.futures.Executor:
    executor = given.get_executor() if hasattr(given, "get_executor") else given  # a Dask client
    if not isinstance(executor, concurrent.futures.Executor):
        raise ModelError(f"executor must be a concurrent.futures.Executor, not {brief(executor)}.")
    return executor


def solve_in_chunks(
    problem: Problem,
    points: Sequence[Point],
    settings: Settings,
    stride: int,
    done: Chunk,
    tick: Callable[[int], object],
    executor: Any,
    workers: int | None = None,
) -> None:
    """Fill `done` by place. If the executor breaks, the points that it had not finished hold an error."""
    executor, size, stop = executor_of(executor), _chunk_size(len(points), workers), _Stop()
    waiting: dict[concurrent.futures.Future[Chunk], int] = {}

    def record(first: int, found: Chunk | Exception) -> None:
        if isinstance(found, Exception):
            found = {} if stop.is_set() else _lost(found, min(size, len(points) - first))
        done.update({first + place: outcome for place, outcome in found.items()})
        tick(len(found))

    def collect(timeout: float, until: str) -> None:
        concurrent.futures.wait(waiting, timeout, until)
        for future in [own for own in waiting if own.done()]:
            try:
                found: Chunk | Exception = future.result()
            except Exception as error:  # a worker died, or the work was cancelled
                found = error
            record(waiting.pop(future), found)

    try:
        for first in range(0, len(points), size):
            with InterruptGuard(held=True):
                try:
                    chunk = points[first : first + size]
                    waiting[executor.submit(_solve_chunk, problem, chunk, settings, stride, stop)] = first
                except Exception as error:
                    if not first and not isinstance(error, concurrent.futures.BrokenExecutor):
                        raise  # it was never fit for use, and nothing is lost
                    record(first, error)
        while waiting:
            with InterruptGuard(held=True):
                collect(_POLL, concurrent.futures.FIRST_COMPLETED)
        if len(done) < len(points):
            raise KeyboardInterrupt  # it reached the workers alone
    except BaseException:
        stop.set()
        waiting = {future: first for future, first in waiting.items() if not future.cancel()}
        collect(_LAST_CALL, concurrent.futures.ALL_COMPLETED)
        raise


def _chunk_size(points: int, workers: int | None) -> int:
    """Two chunks for each worker. An executor does not say how many it has; then there are as many as points in one."""
    return min(_LARGEST_CHUNK, math.ceil(points / (2 * workers)) if workers else math.isqrt(points))


def _lost(cause: Exception, count: int) -> Chunk:
    return dict.fromkeys(range(count), SolveError(f"the executor lost this point: {cause!r}"))


class _Stop(threading.Event):
    """Tells threads, which get no signals, to give up. Another process gets a fresh one."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _Stop, ()


def start_worker() -> None:
    """For a process of the command line's pool: Ctrl-C ends its solves, but never its writing to the pool's pipes."""
    signal.signal(signal.SIGINT, signal.default_int_handler)
    InterruptGuard(held=True).__enter__()  # for the rest of its life
    block_ctrl_c(False)


def _solve_chunk(problem: Problem, points: Sequence[Point], settings: Settings, stride: int, stop: _Stop) -> Chunk:
    def tick(_: int) -> None:
        if stop.is_set():
            raise KeyboardInterrupt

    done: Chunk = {}
    try:
        tick(0)
        solve_chain(problem, points, settings, stride, done, tick)
    except KeyboardInterrupt:
        pass
    except MemoryError as error:
        return _lost(error, len(points)) | done
    return done
