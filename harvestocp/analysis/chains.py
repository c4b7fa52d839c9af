"""Solving a row of neighbouring problems, each from the last, here or on an executor."""

import concurrent.futures
import contextlib
import dataclasses
import math
import os
import signal
import threading
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from harvestocp.errors import ModelError, SolveError, brief
from harvestocp.interrupts import accept_ctrl_c, ctrl_c_deferred
from harvestocp.model.problem import Problem
from harvestocp.settings import Collocation, Sweep
from harvestocp.solution import Solution
from harvestocp.solving import solve_ocp

Outcome = Solution | SolveError | ModelError
Point = Mapping[str, float]
Settings = Collocation | Sweep
_CHUNK = 25
_LONGEST_RUN = 100  # of warm starts without a cold solve beside one


def varied(problem: Problem, point: Point) -> Problem:
    parameters = {name: value for name, value in point.items() if name in problem.parameters}
    if len(parameters) == len(point):
        return problem.with_parameters(**parameters)
    states = {k: dataclasses.replace(own, initial=point.get(k, own.initial)) for k, own in problem.states.items()}
    others = {name: value for name, value in point.items() if name not in parameters and name not in states}
    return problem.replace(parameters={**problem.parameters, **parameters}, states=states, **others)


def solve_chain(
    problem: Problem,
    points: Sequence[Point],
    settings: Settings,
    done: dict[int, Outcome],
    tick: Callable[[int], object],
) -> None:
    """Fill `done` by place, so that an interruption loses nothing.

    A warm start follows one optimum, which another may overtake. So the end of each row is also solved cold, as is
    any doubtful point, and a better optimum found there is followed back for as long as it stays better.
    """

    def attempt(place: int, guess: Solution | None) -> Outcome:
        try:
            return solve_ocp(varied(problem, points[place]), settings, guess=guess)
        except (SolveError, ModelError) as error:
            return error.with_traceback(None)

    def keep(place: int, outcome: Outcome) -> None:
        done[place] = dataclasses.replace(outcome, _restart=None) if isinstance(outcome, Solution) else outcome

    last: Solution | None = None
    rugged, row = False, [list(point.values())[:-1] for point in points]
    for place in range(len(points)):
        keep(place, outcome := attempt(place, last))
        ending = place + 1 == len(points) or row[place + 1] != row[place] or place % _LONGEST_RUN == _LONGEST_RUN - 1
        if last is None:
            rugged = _is_rugged(outcome)
        elif ending or rugged or not (isinstance(outcome, Solution) and outcome.certificate.verified):
            cold = attempt(place, None)
            rugged = _is_rugged(cold)
            if isinstance(cold, Solution) and not _better(outcome, cold):
                overtaken = _better(cold, outcome)
                keep(place, outcome := cold)
                guess: Outcome = cold
                for earlier in range(place - 1, -1, -1) if overtaken else ():
                    if not (isinstance(guess, Solution) and _better(guess := attempt(earlier, guess), done[earlier])):
                        break
                    keep(earlier, guess)
        last = outcome if isinstance(outcome, Solution) else last
        tick(1)


def _is_rugged(outcome: Outcome) -> bool:
    return isinstance(outcome, Solution) and len(outcome.local_optima) > 1


def _better(one: Outcome, other: Outcome) -> bool:
    """By a clear margin in the objective, or else by being verified."""
    if not isinstance(one, Solution) or not isinstance(other, Solution):
        return isinstance(one, Solution)
    gain = one.problem._equations.sense * (one.objective - other.objective)
    margin = (1e-8 if one.certificate.verified and other.certificate.verified else 1e-6) * abs(other.objective)
    return gain > margin or (gain > -margin and one.certificate.verified > other.certificate.verified)


def solve_in_chunks(
    problem: Problem,
    points: Sequence[Point],
    settings: Settings,
    done: dict[int, Outcome],
    tick: Callable[[int], object],
    executor: Any,
) -> None:
    executor = executor.get_executor() if hasattr(executor, "get_executor") else executor  # a Dask client
    if not isinstance(executor, concurrent.futures.Executor):
        raise ModelError(f"executor must be a concurrent.futures.Executor, not {brief(executor)}.")
    workers = getattr(executor, "_max_workers", None) or os.cpu_count() or 1
    size, stop = min(_CHUNK, math.ceil(len(points) / (2 * workers))), _Stop()
    waiting: dict[concurrent.futures.Future[dict[int, Outcome]], int] = {}

    def collect(timeout: float, until: str) -> None:
        for future in concurrent.futures.wait(waiting, timeout, until).done:
            first = waiting.pop(future)
            try:
                found = future.result()
            except Exception as error:  # a worker died, or ran out of memory
                if stop.is_set():
                    continue
                lost = SolveError(f"the executor lost this point: {error!r}")
                found = dict.fromkeys(range(min(size, len(points) - first)), lost)
            done.update({first + place: outcome for place, outcome in found.items()})
            tick(len(found))

    try:
        for first in range(0, len(points), size):
            # The first may fork the workers, which must not inherit the deferral.
            with ctrl_c_deferred() if first else contextlib.nullcontext():
                waiting[executor.submit(_solve_chunk, problem, points[first : first + size], settings, stop)] = first
        while waiting:
            with ctrl_c_deferred():
                collect(0.2, concurrent.futures.FIRST_COMPLETED)
        if len(done) < len(points):
            raise KeyboardInterrupt  # it reached the workers alone
    except KeyboardInterrupt:
        stop.set()
        waiting = {future: first for future, first in waiting.items() if not future.cancel()}
        collect(0.7, concurrent.futures.ALL_COMPLETED)
        raise


class _Stop(threading.Event):
    """Tells threads to give up. Another process gets a fresh one, and Ctrl-C from the terminal."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _Stop, ()


class _Worker:
    """A process of the command line's pool. Ctrl-C may end its solves, but never its writing to the pool's pipes."""

    solving = stopped = False

    @classmethod
    def interrupt(cls, *_: object) -> None:
        first, cls.stopped = not cls.stopped, True
        if first and cls.solving:
            raise KeyboardInterrupt


def start_worker() -> None:
    signal.signal(signal.SIGINT, _Worker.interrupt)
    accept_ctrl_c()


def _solve_chunk(problem: Problem, points: Sequence[Point], settings: Settings, stop: _Stop) -> dict[int, Outcome]:
    def tick(_: int) -> None:
        if stop.is_set() or _Worker.stopped:
            raise KeyboardInterrupt

    done: dict[int, Outcome] = {}
    with contextlib.suppress(KeyboardInterrupt):
        try:
            _Worker.solving = True
            tick(0)
            solve_chain(problem, points, settings, done, tick)
        finally:
            _Worker.solving = False
    return done
