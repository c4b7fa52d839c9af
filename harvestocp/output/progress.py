"""Progress on a terminal, and silence anywhere else."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from harvestocp.errors import in_digits
from harvestocp.numerics import clock
from harvestocp.numerics.forks import importing

_DELAY, _TICK = 1.0, 0.25  # seconds of work before a line shows, and between its updates


def _on_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()


@contextmanager
def _reporting() -> Iterator[clock.Progress]:
    token = clock.progress.set(progress := clock.Progress())
    try:
        yield progress
    finally:
        clock.progress.reset(token)


@contextmanager
def counting(total: int, what: str, unit: str = "point") -> Iterator[Callable[[int], object]]:
    """A bar. Call what this gives with the number of steps just finished. The solves within it show nothing."""
    if not _on_terminal():
        yield lambda steps: None
        return
    from tqdm import tqdm

    with _reporting(), tqdm(total=total, desc=what, unit=unit, leave=False) as bar:
        yield bar.update


@contextmanager
def narrating() -> Iterator[None]:
    """After a second's work, one line: for how long the solver has run, what it is doing, and its best objective.

    A worker shows none, as it would write over the lines of the others.
    """
    if not _on_terminal() or clock.progress.get() or _in_worker():
        yield
        return
    with _reporting() as progress:
        done = threading.Event()
        ticker = threading.Thread(target=_tick, args=(progress, done), daemon=True)
        ticker.start()
        try:
            yield
        finally:
            done.set()
            ticker.join()


def _in_worker() -> bool:
    processes = sys.modules.get("multiprocessing")
    return threading.current_thread() is not threading.main_thread() or bool(processes and processes.parent_process())


def _tick(progress: clock.Progress, done: threading.Event) -> None:
    began = time.monotonic()
    if done.wait(_DELAY):
        return
    with importing():
        from tqdm import tqdm

    def described() -> str:
        best = "" if progress.best is None else f"; best so far about {in_digits(progress.best, 5)}"
        return f"{tqdm.format_interval(time.monotonic() - began)} {progress.doing}{best}"

    with tqdm(desc=described(), bar_format="{desc}", leave=False) as line:
        while not done.wait(_TICK):
            line.set_description_str(described())
