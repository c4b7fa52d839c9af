"""Which trial policies are worth a direct solve: good ones that go where no start or optimum has gone."""

from collections.abc import Iterator

import numpy as np

from harvestocp.collocation.search.optima import Optima, states_at
from harvestocp.numerics.arrays import Array
from harvestocp.pontryagin.trajectory import Trajectory
from harvestocp.trials.survey import Survey, Trial

LONG_RUN = np.linspace(0.3, 0.75, 10)  # of the span: where a path is past its start, and does not yet feel its end
_THINNING = 5  # of the times at which optima are compared, since there are hundreds of trials
# Mean gaps between paths, in the states' scales:
_OWN_STEPS = 0.03  # what coarse steps and few levels leave between a trial and the optimum that it stands for
_ELSEWHERE = 0.12  # a trial that may lie in another basin
_OTHER_END = 0.3  # between long runs, as between keeping a stock and fishing it out
_CANDIDATES = 400  # the best trials, among which starts are sought


class Selection:
    def __init__(self, survey: Survey, optima: Optima) -> None:
        self.survey, self.optima, self.tried = survey, optima, list[Array]()
        self.shares = np.append(optima.shares[::_THINNING], LONG_RUN)

    def picks(self) -> Iterator[Trajectory]:
        """The best trial, the best that goes elsewhere, and the best with another long run; more among rival optima.

        Each is chosen after the last was solved, since that may have found its optimum.
        """
        trials = self.survey.trials[:_CANDIDATES]
        if not trials:
            return
        paths = np.array([self._path(trial) for trial in trials])
        scale = np.maximum(self.optima.model.scales.state, np.median(np.abs(paths).max(axis=1), axis=0))
        early, late = slice(-len(LONG_RUN)), slice(-len(LONG_RUN), None)
        # Dynamic programming is right to within its steps, and a trial that beats the optimum is no mere start.
        merits = np.array([trial.merit for trial in trials])
        strong = np.array([trial.by_rule for trial in trials]) & (merits == merits.max())
        wanted = [(early, _OWN_STEPS, True), (early, _ELSEWHERE, False), (late, _OTHER_END, False)]
        for number, (part, apart, only_strong) in enumerate(wanted * 2):
            if number >= len(wanted) and len(self.optima) == 1:
                return
            known = [*self.tried, *(states_at(own.trajectory, self.shares) for own in self.optima)]
            gaps = np.min([(np.abs(paths - own)[:, part] / scale).mean(axis=1).max(axis=1) for own in known], axis=0)
            worthy = strong | (merits > self.optima[0].objective) if only_strong else True
            for index in np.flatnonzero((gaps > apart) & worthy)[:1]:
                self.tried.append(paths[index])
                yield self.survey.path_of(trials[index])

    def _path(self, trial: Trial) -> Array:
        runs = trial.runs
        times = runs.times[0] + self.shares * (runs.times[runs.stops[trial.run]] - runs.times[0])
        return self.survey.model.system.to_states(runs.z[runs.times.searchsorted(times), trial.run])
