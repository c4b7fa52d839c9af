"""Other starts for the sweep: the leading trial policies, since one that earns less may still lead higher."""

import contextlib
import dataclasses
import itertools
import math
from collections.abc import Iterator

import numpy as np

from harvestocp.errors import SolveError
from harvestocp.numerics.arrays import Array
from harvestocp.numerics.clock import OutOfTime
from harvestocp.pontryagin.trajectory import Trajectory
from harvestocp.sweep.answer import path_of
from harvestocp.sweep.long_horizon import prolonged
from harvestocp.sweep.newton import affordable
from harvestocp.sweep.sweeper import Sweeper
from harvestocp.sweep.updates import Iteration
from harvestocp.trials.record import Record
from harvestocp.trials.survey import Survey

SAME_OPTIMUM = 1e-4  # of the objective: a start that earns no more than this extra has only a finer grid
_MOST_STARTS = 5  # trials further down seldom lead anywhere new
_SCREENING = 40  # passes, by which a start shows where it leads
_WORK = 5e6  # Runge-Kutta steps times variables squared: a few seconds, and the same on every machine
_SHARE_OF_TIME = 0.4  # of what is left, so that the finer grids have their turn
_ALIKE = 0.02  # of the states' sizes, on average: two trials this near are one start


def better_start(sweeper: Sweeper, first: Iteration, record: Record) -> Trajectory | None:
    """Where the best of a few brief sweeps got to, if that beats the first sweep on the same grid."""
    passes, model, clock = first.passes, first.passes.model, sweeper.clock.within(_SHARE_OF_TIME * sweeper.clock.left)
    settings = dataclasses.replace(sweeper.settings, max_passes=_SCREENING)
    brief = Sweeper(settings, clock, sweeper.anchored, 2 * passes.substeps)
    work = _SCREENING * len(first.run.u) * passes.substeps * (model.system.n + model.system.m) ** 2
    best, needed = None, first.run.objective + SAME_OPTIMUM * passes.scale(first.run)
    try:
        (survey := record.survey(clock)).try_rule()
        count = min(math.ceil(_WORK / work), _MOST_STARTS) if affordable(passes) else 0
        for start in itertools.islice(_distinct(survey), count):
            record.search.starts += 1
            with contextlib.suppress(SolveError):
                state = brief.rough(model, start)
                # A start that has yet to meet its constraints is charged for that.
                if (worth := min(state.run.objective, state.run.merit)) > needed:
                    best, needed = path_of(state), worth
            clock.check()
    except OutOfTime:
        record.search.cut_short = True
    return best


def _distinct(survey: Survey) -> Iterator[Trajectory]:
    """The trials, best first, up to the model's horizon."""
    model, seen = survey.model, list[Array]()
    for trial in survey.trials:
        x = model.system.to_states(trial.runs.z[:, trial.run]) / model.scales.state
        if all(np.abs(x - other).mean() > _ALIKE for other in seen):
            seen.append(x)
            path = survey.path_of(trial)
            yield path if survey.reaches_end else prolonged(model, path)
