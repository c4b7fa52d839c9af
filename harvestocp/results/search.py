"""How widely other optima were sought, and what was found, as plain data."""

from dataclasses import dataclass
from typing import NamedTuple

from harvestocp.numerics.arrays import Array


@dataclass
class Search:
    """It is filled in as a solve goes."""

    starts: int = 1
    trials: int = 0
    steady_states: int = 0  # that starts were steered to
    bellman: bool = False
    cut_short: bool = False  # by the time limit
    followed: bool = False  # the solve began from a guess


class Rival(NamedTuple):
    """Another local optimum: its objective as a maximization, by how much it falls short, and its long run."""

    objective: float
    shortfall: float
    long_run: Array


class Shortfall(NamedTuple):
    """Of an answer that is not verified: what may be left to gain near it, if known, and what is in doubt."""

    gain: float | None
    only_digits: bool
