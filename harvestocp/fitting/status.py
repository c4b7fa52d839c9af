"""MSY at the estimates, and where each stock stands against it."""

import math
from collections.abc import Iterator

import numpy as np

from harvestocp.errors import ModelError, SolveError
from harvestocp.fitting.history import History, outside
from harvestocp.fitting.profiles import Quantity
from harvestocp.fitting.sustained import Sustained
from harvestocp.model.fit_table import provisos
from harvestocp.numerics.arrays import Array
from harvestocp.output.fit_text import status_names
from harvestocp.results.curves import free_heading
from harvestocp.results.fit_data import Course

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
        self.notes += _on_msy(history, v, self.sustained)
        self.msy, *levels = np.exp(self.sustained.anchor(v)).tolist()
        marks, last = np.eye(len(v) + len(levels))[len(v) :], [*course.states[:, -1], *course.mortality[:, -1]]
        self.quantities[free_heading("MSY", history.coordinates.names)] = Quantity(0 * marks[0], 0, 1.0)
        self._stocks = history.logs & (np.array(levels[: len(names)]) > _GONE * course.states.max(axis=1))
        for k in np.flatnonzero(self._stocks).tolist():
            self.at_msy[names[k]] = levels[k], levels[len(names) + k]
            for name, place in zip(status_names(names[k], int(self._stocks.sum())), (k, len(names) + k)):
                if 0 < levels[place] < math.inf and last[place] >= 0:
                    self.ratios[name] = float(last[place] / levels[place])
                    self.quantities |= {name: Quantity(marks[place], 1 + place, -1.0)} if last[place] else {}

    def stocks_at_msy(self, v: Array) -> Array:
        """For each state; NaN if it has no status."""
        levels = np.exp(self.sustained.figures(v)[1 : 1 + len(self._stocks)]) if self.sustained else np.nan
        return np.where(self._stocks, levels, np.nan)


def _on_msy(history: History, v: Array, sustained: Sustained) -> Iterator[str]:
    point = sustained.point
    yield from (f"MSY: {note}" for note in point.notes if note not in provisos(history.stated))
    for name, limits in zip(history.stated.controls, history.limits_at(v).T):
        if name in sustained.unlimited and outside(np.array(point.controls[name]), limits):
            yield (
                f"MSY needs {name} = {point.controls[name]:.4g}, which is outside its limits. The status ignores "
                "those. The reference points of the fitted model keep them, and so give a smaller MSY."
            )
