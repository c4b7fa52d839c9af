"""Which trial policies are worth a direct solve: good ones that go where no start or optimum has gone."""

from collections.abc import Iterator

import numpy as np

from harvestocp.collocation.search.optima import Optima, states_at
from harvestocp.numerics.arrays import Array
from harvestocp.pontryagin.trajectory import Trajectory
from harvestocp.simulation.batch import Runs
from harvestocp.trials.survey import Survey, Trial

LONG_RUN = np.linspace(0.5, 0.8, 10)  # of the span: where a path is past its start, and does not yet feel its end
_EARLY, _LATE = slice(-len(LONG_RUN)), slice(-len(LONG_RUN), None)  # of the times at which paths are compared
_THINNING = 5  # of the times at which optima are compared, since there are hundreds of trials
# Mean gaps between paths, in the states' scales:
_OWN_STEPS = 0.03  # what coarse steps and few levels leave between a trial and the optimum that it stands for
_ELSEWHERE = 0.12  # a trial that may lie in another basin
_OTHER_END = 0.3  # between long runs, as between keeping a stock and fishing it out
_SEEDS = 40  # trials from whose long runs the steady states are sought
_CANDIDATES = 400  # the best trials, among which starts are sought


class Selection:
    def __init__(self, survey: Survey, optima: Optima) -> None:
        self.survey, self.optima, self.tried = survey, optima, list[Array]()
        self.shares = np.append(optima.shares[::_THINNING], LONG_RUN)
        self._known_steps: dict[tuple[Runs, int], Array] = {}

    def picks(self) -> Iterator[Trajectory]:
        """Each is chosen after the last was solved, since that may have found its optimum."""
        trials = self.survey.trials[:_CANDIDATES] + [own for own in self.survey.trials[_CANDIDATES:] if own.by_rule]
        if not trials:
            return
        paths, merits = np.array([self._path(own) for own in trials]), np.array([own.merit for own in trials])
        scale = np.maximum(self.optima.model.scales.state, np.median(np.abs(paths).max(axis=1), axis=0))
        by_rule, anyone = np.array([own.by_rule for own in trials]), np.ones(len(trials), dtype=bool)

        def best(among: Array, part: slice, apart: float) -> Iterator[Trajectory]:
            # A start that was tried may have slid into a known optimum, so it speaks only for its close neighbours.
            known = [(states_at(own.trajectory, self.shares), apart) for own in self.optima]
            for path, least in known + [(own, min(apart, _ELSEWHERE)) for own in self.tried]:
                among = among & ((np.abs(paths - path)[:, part] / scale).mean(axis=1).max(axis=1) > least)
            for index in np.flatnonzero(among)[:1]:
                self.tried.append(paths[index])
                yield self.survey.path_of(trials[index])

        for _ in range(2):
            yield from best((by_rule & (merits == merits[0])) | (merits > self.optima[0].objective), _EARLY, _OWN_STEPS)
            yield from best(by_rule, _LATE, _OTHER_END)
            # Where the rule has seen every basin, and agrees with the only optimum, weaker trials add nothing.
            if len(self.optima) > 1 or not self.survey.has_rule:
                yield from best(anyone, _EARLY, _ELSEWHERE)
            if len(self.optima) > 1 or not self.one_basin:
                yield from best(anyone, _LATE, _OTHER_END)
            if len(self.optima) == 1:
                return
        # Of several stocks, each may have a tipping point of its own.
        for state in range(paths.shape[2]) if paths.shape[2] > 1 else ():
            ours = states_at(self.optima[0].trajectory, LONG_RUN)[:, state]
            yield from best(
                np.abs(paths[:, _LATE, state] - ours).mean(axis=1) > _OTHER_END * scale[state], _LATE, _ELSEWHERE
            )

    def long_runs(self) -> tuple[Array, Array]:
        """The states and controls at which the optima, and an even sample of the trials, end up."""
        trials = self.survey.trials[:: 1 + len(self.survey.trials) // _SEEDS]
        late = [own.trajectory(own.edges[0] + LONG_RUN * np.ptp(own.edges)) for own in self.optima]
        x, u = [own.x.mean(axis=0) for own in late], [own.u.mean(axis=0) for own in late]
        for trial in trials:
            x.append(self._path(trial)[_LATE].mean(axis=0))
            u.append(trial.runs.u[self._steps(trial)[_LATE] - 1, trial.run].mean(axis=0))
        return np.array(x), np.array(u)

    @property
    def one_basin(self) -> bool:
        """Whether a single state comes back under the rule to one long run: from all over, or else when pushed far."""
        ends = [self._path(own)[_LATE].mean() for own in self.survey.trials if own.by_rule]
        model = self.optima.model
        if model.system.n != 1 or not ends:
            return False
        return self.survey.one_attractor or bool(np.ptp(ends) < _ELSEWHERE * model.scales.state[0])

    def _steps(self, trial: Trial) -> Array:
        """At which it is compared with others."""
        if (key := (trial.runs, int(trial.runs.stops[trial.run]))) not in self._known_steps:
            times = trial.runs.times
            self._known_steps[key] = times.searchsorted(times[0] + self.shares * (times[key[1]] - times[0]))
        return self._known_steps[key]

    def _path(self, trial: Trial) -> Array:
        return self.survey.model.system.to_states(trial.runs.z[self._steps(trial), trial.run])
