"""The search in each window of the horizon."""

import dataclasses
import math

from harvestocp.collocation.direct.receding_horizon import RecedingHorizon
from harvestocp.collocation.direct.solver import DirectSolution, DirectSolver
from harvestocp.collocation.search.multistart import Multistart, SteadyStates
from harvestocp.collocation.search.starts import until
from harvestocp.settings import Collocation
from harvestocp.trials.force import reaching
from harvestocp.trials.survey import Survey

_DISCOUNTED_AWAY = 16  # discounting times: a window that starts later cannot change the seventh digit
_OTHER_SCALE = 3  # by which a control's size must differ from its first guess to need new trials
_MOST_LENGTHENINGS = 4  # a horizon that is still worth lengthening then has run away
_LONGER = 3  # times the first optimum's free horizon: as far as the trials go


def search_first_window(
    windows: RecedingHorizon, first: DirectSolution, settings: Collocation, steady_states: SteadyStates
) -> list[DirectSolution]:
    """Each optimum met, best first."""
    if settings.starts == 1:
        return [first]
    solver, end = windows.first_window, float(first.edges[-1])
    model, record = solver.model, solver.record
    survey = record.survey(solver.clock)
    ratios = reaching(model, survey.force).scales.control / survey.model.scales.control
    if model.equations.free_horizon:
        end = min(_LONGER * end, model.numbers.longest)
    if not math.isclose(end, survey.times[-1]) or max(ratios.max(), 1 / ratios.min()) > _OTHER_SCALE:
        survey = Survey(model, 0.0, end, survey.start, solver.window.reaches_end, solver.clock, survey.force)
        survey.try_plain()
        record.surveys += [] if windows.guide else [survey]
    # A free horizon is surveyed until the best trial stops well before the end.
    for _ in range(_MOST_LENGTHENINGS if model.equations.free_horizon else 0):
        if end == model.numbers.longest or not survey.trials or survey.path_of(survey.trials[0]).edges[-1] < end / 2:
            break
        end = min(_LONGER * end, model.numbers.longest)
        record.surveys.append(survey := Survey(model, 0.0, end, survey.start, True, solver.clock, survey.force))
        survey.try_plain()
    if not windows.guide:  # which has had the rule's advice
        survey.try_rule()
    survey.try_gentler(first.trajectory)
    hints = [until(windows.guide, end)] if windows.guide else []
    return Multistart(solver, first, settings, survey, steady_states).run(*hints)


def searching(windows: RecedingHorizon, settings: Collocation) -> RecedingHorizon:
    """With a search in each later window that holds something new: another time, or the end."""

    def challenge(solver: DirectSolver, direct: DirectSolution) -> DirectSolution:
        model, window, (begin, end) = solver.model, solver.window, direct.edges[[0, -1]].tolist()
        if model.discount * begin > _DISCOUNTED_AWAY or (model.system.autonomous and not window.reaches_end):
            return direct
        assert window.start is not None
        force = solver.record.survey(solver.clock).force
        survey = Survey(model, begin, end, window.start, window.reaches_end, solver.clock, force)
        survey.try_plain()
        survey.try_rule()
        survey.try_gentler(direct.trajectory)
        return Multistart(solver, direct, settings, survey).run()[0]

    return windows if settings.starts == 1 or windows.resimulated else dataclasses.replace(windows, challenge=challenge)
