"""Four catalog problems written out by hand, as a user of a general solver would, and their reference objectives.

This file imports nothing from harvestocp, so that a peer can use it from an environment of its own.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Model:
    """`equations(x, u)` returns the rates and the profit. Every stock is positive."""

    equations: Callable
    start: list[float]
    lower: list[float]
    upper: list[float]
    horizon: float
    objective: float
    target: float = 1e-8  # the relative error in the objective that counts as solved
    final_min: dict[int, float] = field(default_factory=dict)
    discount: float = 0.05


def _schaefer(x, u):
    return [0.71 * x[0] * (1 - x[0] / 80.5) - u[0] * x[0]], (x[0] - 17.5) * u[0]


def _prey_harvest(x, u):
    eaten = 10 * x[0] * x[1] / (x[1] + 4)
    return [12 * x[0] * (1 - x[0] / 20) - eaten - 6 * u[0] * x[0], 1.25 * eaten - 6 * x[1]], (6 * x[0] - 6) * u[0]


def _two_efforts(x, u):
    eaten = 10 * x[0] * x[1] / (x[1] + 70)
    rates = [7 * x[0] * (1 - x[0] / 50) - eaten - 1.3 * u[0] * x[0], 1.2 * eaten - 1.5 * x[1] - 0.37 * u[1] * x[1]]
    return rates, (1.3 * x[0] - 5) * u[0] + (1.3 * 0.37 * x[1] - 2) * u[1]


_BETA = 1 - 0.3 * math.exp(-90 / 8.314 * (1 / 301.925 - 1 / 298.25))


def _warming(x, u):
    catch = u[0] * x[0] * x[1] / (x[0] + 0.3)
    profit = 2.5 * (0.775 * catch - x[1])
    return [(_BETA - x[0]) * x[0] - catch, 0.35 * profit], profit


MODELS = {
    "schaefer": Model(_schaefer, [70], [0], [1], 20, 128.87215279),
    "prey_harvest": Model(_prey_harvest, [10, 5], [0], [1.8], 10, 110.24783191),
    "two_efforts": Model(_two_efforts, [40, 10], [0, 0], [5, 10], 20, 853.11144376),
    "warming": Model(_warming, [0.63, 0.11], [1], [5], 150, -0.012579742378, 2e-6, {0: _BETA / 2}),
}
