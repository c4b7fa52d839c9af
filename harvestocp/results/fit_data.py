"""The members of a fit, which is all that text and plots need of it."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from harvestocp.model.problem import Problem
from harvestocp.numerics.arrays import Array
from harvestocp.results.certificate import Certificate

Interval = tuple[float, float]
_YEAR = 1.02  # one unit of time, and a little for dates that were rounded


@dataclass(frozen=True, eq=False)
class Records:
    """The data, with a value for each period between the `edges`. An observation that is missing is NaN."""

    edges: Array
    totals: Mapping[str, Array]
    observed: Mapping[str, Array]
    files: tuple[Path, ...] = ()
    notes: tuple[str, ...] = ()

    @property
    def recent(self) -> Array:
        """The weight of each period in "now": the last, or the whole last year, since months differ by season."""
        within = self.edges[:-1] >= self.edges[-1] - _YEAR * (self.edges[-1] - self.edges[0] > 2 * _YEAR)
        weights = np.append(within[:-1], True) * np.diff(self.edges)
        return np.asarray(weights / weights.sum())


class Course(NamedTuple):
    """What the model does over the data. The last axis is the period; for `states`, the time in `t`."""

    t: Array
    states: Array
    means: Array  # of the states
    controls: Array
    mortality: Array  # by fishing, of each state
    predicted: Array  # of each observed column


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FitData:
    """`Fit` documents the members."""

    parameters: Mapping[str, float]
    intervals: Mapping[str, Interval]
    msy: float | None
    status: Mapping[str, float]
    status_intervals: Mapping[str, Interval]
    deviations: Mapping[str, float]
    log_likelihood: float
    certificate: Certificate
    notes: tuple[str, ...]
    _doubts: tuple[str, ...]  # the notes on how the data were read, which all that rests on the fit repeats
    _stated: Problem
    _records: Records
    _course: Course
    _steered: tuple[str, ...]  # the controls that the totals set
    _at_msy: Mapping[str, tuple[float, float]]  # each stock there, and its fishing mortality
    _msy_point: Mapping[str, float]  # the states and the efforts there

    @property
    def _ends(self) -> dict[str, float]:
        """The states where the data end."""
        return dict(zip(self._stated.states, self._course.states[:, -1].tolist()))

    @property
    def _caution(self) -> str:
        doubt = f"The fit of this model is not verified, so do not rely on these figures: {self.certificate.reason}."
        return doubt * (not self.certificate.verified)

    @property
    def _title(self) -> str:
        """With the warning, since a figure shows no notes."""
        return self._stated.title if self.certificate.verified else f"[Fit not verified] {self._stated.title}".strip()
