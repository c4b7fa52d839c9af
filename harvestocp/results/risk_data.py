"""The members of a risk, which is all that text and plots need of it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from harvestocp.model.problem import Problem
from harvestocp.numerics.arrays import Array

SHARES = (0.05, 0.25, 0.5, 0.75, 0.95)
_LEAST = np.finfo(np.float32).tiny


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RiskData:
    """`Risk` documents the members. The private records have the run as their last axis."""

    problem: Problem
    objectives: Array
    seed: int
    t: Array
    period: float
    below: Mapping[str, float]
    feasible: bool
    notes: tuple[str, ...]
    _states: Array  # by time and state
    _lowest: Array  # likewise, until that time
    _harvest: Array | None  # per unit time, by period
    _periods: Array  # their ends

    @property
    def runs(self) -> int:
        return len(self.objectives)

    @property
    def objective(self) -> float:
        with np.errstate(all="ignore"):
            return float(self.objectives.mean())

    @property
    def standard_error(self) -> float:
        return standard_error(self.objectives)

    @property
    def harvest(self) -> float | None:
        if self._harvest is None:
            return None
        return float(np.average(self._harvest.mean(axis=1), weights=np.diff(self._periods)))

    @property
    def variation(self) -> float | None:
        if self._harvest is None:
            return None
        whole = self._harvest[np.isclose(np.diff(self._periods), self.period)]
        total = np.abs(whole[1:]).sum()
        return float(np.abs(np.diff(whole, axis=0)).sum() / total) if total else 0.0 if len(whole) > 1 else math.nan

    def _records(self, name: str) -> Array:
        """Of a state or else of the harvest, by time."""
        if name in self.problem.states or self._harvest is None:
            return np.asarray(self._states[:, list(self.problem.states).index(name)])
        return np.asarray(self._harvest[self._periods[1:-1].searchsorted(self.t, "right")])

    def _quantiles(self, name: str, shares: Array | tuple[float, ...] = SHARES) -> Array:
        return np.asarray(np.quantile(self._records(name).astype(float), shares, axis=1))

    def _chances(self, levels: Mapping[str, float]) -> Array:
        """By time: that any of these states has been below its level."""
        names = list(self.problem.states)
        # A stock never goes below zero, so that level asks whether it has died out.
        fallen = [self._lowest[:, names.index(name)] < (np.float32(level) or _LEAST) for name, level in levels.items()]
        return np.asarray(np.any(fallen, axis=0).mean(axis=1))


def standard_error(values: Array) -> float:
    with np.errstate(all="ignore"):
        return float((values - values[0]).std(ddof=1) / math.sqrt(len(values)))
