"""Progress on a terminal, and silence anywhere else."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from harvestocp.numerics import clock


def _on_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()


@contextmanager
def counting(total: int, what: str) -> Iterator[Callable[[int], object]]:
    """A bar. Call what this gives with the number of steps just finished."""
    if not _on_terminal():
        yield lambda steps: None
        return
    from tqdm import tqdm

    with tqdm(total=total, desc=what, unit="point", leave=False) as bar:
        yield bar.update


@contextmanager
def narrating() -> Iterator[None]:
    """After a second's work, one line that says what the solver is doing and for how long it has run."""
    if not _on_terminal():
        yield
        return
    from tqdm import tqdm

    done = threading.Event()
    with tqdm(desc="working", bar_format="{elapsed} {desc}", delay=1, leave=False, miniters=0) as line:

        def tick() -> None:
            while not done.wait(0.25):
                line.update(0)

        def tell(doing: str) -> None:
            line.set_description_str(doing, refresh=False)
            line.update(0)

        ticker = threading.Thread(target=tick, daemon=True)
        ticker.start()
        token = clock.listener.set(tell)
        try:
            yield
        finally:
            clock.listener.reset(token)
            done.set()
            ticker.join()
