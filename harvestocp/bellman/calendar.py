"""The stretch of time that a rule must cover, and what comes after it."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from harvestocp.numerics.arrays import Array
from harvestocp.pontryagin.compiled_model import CompiledModel
from harvestocp.pontryagin.events import with_events
from harvestocp.pontryagin.periods import cycles, repeats_from
from harvestocp.pontryagin.seasons import breakpoints, with_breakpoints

_MOST_SEASONS = 12  # of the longest cycle, within which all must come round together
_NO_CYCLE = 0.3719  # discounting times: a model that repeats after so odd a time is constant
_COVERED, _CUT = 5.0, 21.0  # discounting times that a rule covers if the model never repeats; and that are solved
_LONGEST_STEP = 0.3  # discounting times: a payoff that never stops changing may grow nearly that fast
_STEPS_IN_A_CYCLE = 12  # on the coarsest mesh


@dataclass(frozen=True, eq=False)
class Calendar:
    """Times count from the start. After `lead` an endless model repeats with this period, or is constant if it is 0.

    A rule holds until `covered`. That is short of `lead` if the model goes on changing, and is only taken to stop.
    """

    model: CompiledModel
    lead: float
    endless: bool
    period: float = 0.0
    covered: float = math.inf
    fading: float = 0.0  # the rate at which what comes after that counts for less

    @property
    def end(self) -> float:
        return self.lead + self.period

    @functools.cached_property
    def dates(self) -> Array:
        """At which the model may jump."""
        return breakpoints(self.model.system, self.model.numbers, 0.0, self.end)

    def rows(self, times: Array | None) -> slice:
        """The times for which a rule holds."""
        return slice(None if times is None else int(times.searchsorted(self.covered)) + 1)

    def mesh(self, times: Array) -> Array:
        """With enough more for each season, date and short event."""
        longest = [own / _STEPS_IN_A_CYCLE for own in cycles(self.model)]
        if longest := longest + ([_LONGEST_STEP / self.model.discount] if self.fading else []):
            counts = np.append(0, np.cumsum(np.maximum(np.diff(times) / min(longest), 1.0)))
            times = np.interp(np.linspace(0, counts[-1], math.ceil(counts[-1] - 1e-9) + 1), counts, times)
        seam = [self.lead] if 0 < self.lead < self.end else []
        return np.union1d(with_events(self.model, with_breakpoints(times, np.array(seam))), seam)


def calendar_of(model: CompiledModel) -> Calendar:
    if math.isfinite(horizon := model.numbers.longest):
        return Calendar(model, horizon, False, covered=horizon)
    if model.system.autonomous:
        return Calendar(model, 0.0, True)
    lengths, discounting = cycles(model), 1 / model.discount
    if (since := repeats_from(model, _NO_CYCLE * discounting)) < _CUT * discounting:
        return Calendar(model, since, True)
    for period in (lengths[-1] * np.arange(1, _MOST_SEASONS + 1)).tolist() if lengths else ():
        if (since := repeats_from(model, period)) < _CUT * discounting:
            return Calendar(model, period * math.ceil(since / period), True, period)
    return Calendar(model, _CUT * discounting, True, covered=_COVERED * discounting, fading=model.discount)
