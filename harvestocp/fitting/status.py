"""MSY at the estimates, and where each stock stands against it."""

import math
from collections.abc import Iterator

import numpy as np

from harvestocp.errors import ModelError, SolveError, in_digits
from harvestocp.fitting.history import History, outside
from harvestocp.fitting.profiles import Quantity
from harvestocp.fitting.sustained import Sustained, limits_of
from harvestocp.model.fit_table import provisos
from harvestocp.numerics.arrays import Array
from harvestocp.output.fit_text import status_names
from harvestocp.results.curves import free_heading
from harvestocp.results.fit_data import Course
from harvestocp.steady_state.reference.reference_points import TIED

_GONE = 1e-6  # of its largest size in the data: a stock that is smaller at MSY has died out there


class Status:
    """`quantities` are those that get an interval: MSY, and each of the `ratios` that is not zero."""

    def __init__(self, history: History, v: Array, course: Course) -> None:
        names, self.notes = history.equations.states, list[str]()
        self.sustained: Sustained | None = None
        self.msy: float | None = None
        self.ratios, self.quantities = dict[str, float](), dict[str, Quantity]()
        self.at_msy, self._stocks = dict[str, tuple[float, float]](), np.zeros(len(names), dtype=bool)
        try:
            self.sustained = Sustained(history, v)
        except (ModelError, SolveError) as error:
            self.notes.append(f"There is no MSY, and so no status: {error}")
            return
        self.notes += _on_msy(history, self.sustained)
        self.msy, *levels = np.exp(self.sustained.anchor(v)).tolist()
        marks = np.eye(len(v) + len(levels))[len(v) :]
        last = [*course.states[:, -1], *course.mortality @ history.records.recent]
        self.quantities[free_heading("MSY", history.coordinates.names)] = Quantity(0 * marks[0], 0, 1.0)
        self._stocks = history.logs & (np.array(levels[: len(names)]) > _GONE * course.states.max(axis=1))
        self._stocks &= ~np.isin(names, history.fleets)
        for k in np.flatnonzero(self._stocks).tolist():
            if not levels[len(names) + k] > 0 and last[len(names) + k] > 0:
                self.notes.append(f"{names[k]} is fished now, and would not be at MSY.")
            self.at_msy[names[k]] = levels[k], levels[len(names) + k]
            for name, place in zip(status_names(names[k], int(self._stocks.sum())), (k, len(names) + k)):
                if 0 < levels[place] < math.inf and last[place] >= 0:
                    self.ratios[name] = float(last[place] / levels[place])
                    self.quantities |= {name: Quantity(marks[place], 1 + place, -1.0)} if last[place] else {}

    def stocks_at_msy(self, v: Array) -> Array:
        """For each state; NaN if it has no status."""
        levels = np.exp(self.sustained.figures(v)[1 : 1 + len(self._stocks)]) if self.sustained else np.nan
        return np.where(self._stocks, levels, np.nan)


def _on_msy(history: History, sustained: Sustained) -> Iterator[str]:
    needless = [*provisos(history.stated), *[TIED] * (len(history.fleets) < 2)]
    yield from (f"MSY: {note}" for note in sustained.point.notes if note not in needless)
    for name in sustained.unlimited:
        if outside(np.array(value := sustained.values[name]), np.array(limits_of(sustained.problem, name))):
            yield (
                f"MSY needs {name} = {in_digits(value, 4)}, which is outside its limits. The status ignores those. The "
                "reference points of the fitted model keep them, and so give a smaller MSY."
            )
