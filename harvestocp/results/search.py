"""How widely other optima were sought, and what was found, as plain data."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from harvestocp.numerics.arrays import Array

GONE = 0.02  # of the most that a stock has been: below this it is as good as gone
_OTHER_END = 0.15  # of a state's size: long runs that differ by less are not worth telling apart


@dataclass
class Search:
    """It is filled in as a solve goes."""

    starts: int = 1
    trials: int = 0
    steady_states: int = 0  # that were considered as places to steer to
    bellman: bool = False
    cut_short: bool = False  # by the time limit
    followed: bool = False  # the solve began from a guess


class Rival(NamedTuple):
    """Another local optimum: its objective as a maximization, by how much it falls short, and its long run."""

    objective: float
    shortfall: float
    long_run: Array


def long_runs_differ(one: Array, other: Array, size: Array) -> Array:
    """For each state. They must differ by more than they swing, or two schedules of pulses would seem to."""
    gone = (np.abs(one[0]) < GONE * size) != (np.abs(other[0]) < GONE * size)
    return np.asarray(np.abs(one[0] - other[0]) > np.where(gone, GONE * size, _OTHER_END * size + one[1] + other[1]))


class Shortfall(NamedTuple):
    """Of an answer that is not verified: what may be left to gain near it, if known, and what is in doubt."""

    gain: float | None
    only_digits: bool
