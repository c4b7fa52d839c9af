"""What the reader of a risk must know beside its figures."""

from collections.abc import Iterator

import numpy as np

from harvestocp.errors import in_digits
from harvestocp.model.fit_table import provisos
from harvestocp.model.noise import noisy_states
from harvestocp.model.problem import Problem, equations_of, numbers_of
from harvestocp.model.series import beyond_ends
from harvestocp.output.page import shown
from harvestocp.output.risk_text import percent, unbounded_when_empty
from harvestocp.output.solution_text import objective_name
from harvestocp.simulation.dynamics import Draws
from harvestocp.simulation.monte_carlo import BLOCK, Sampler
from harvestocp.simulation.stochastic import Runs

_HEAVY_TAIL = 0.25  # of the variance: if one run of hundreds holds more, the standard error is no guide
_EMPTY = 1e-6  # of its start: such a stock is as good as gone
_LOST = 0.005  # of the draws: fewer cannot move a quantile that is shown
_STOPPED = 0.02  # of the draws: a likelihood that is merely skewed sends fewer that far
_DATES_SHOWN = 0.25  # jumps of a policy for each recorded time: with more, the records may keep in step with them


def notes_on(stated: Problem, sampler: Sampler, found: Runs) -> Iterator[str]:
    problem, end, finite = sampler.problem, float(sampler.timetable.mesh[-1]), np.isfinite(found.objectives)
    own = found.objectives[finite]
    if found.emptied.any():
        yield f"A stock runs out in {percent(found.emptied.mean())} of the runs. No more is taken than is there."
    elif (
        gone := ((found.states[0] > 0) & (found.states >= 0).all(axis=0) & (found.states[-1] == 0)).any(axis=0)
    ).any():
        yield f"A stock dies out in {percent(gone.mean())} of the runs."
    if not finite.all():
        yield _on_no_mean(problem, found)
    elif (
        len(own) >= BLOCK / 4
        and (squares := (own - own.mean()) ** 2).max() > _HEAVY_TAIL * squares.sum() + 1e-20 * own[0] ** 2
    ):
        yield "One run makes much of the spread, so the mean is less sure than its standard error says. Take more runs."
    if found.outside.any():
        yield (
            f"In {percent(found.outside.mean())} of the runs the states leave the range of the rule, which then "
            "extrapolates."
        )
    if sampler.bias:
        yield (
            f"Even the finest steps may leave the mean off by {in_digits(sampler.bias, 2)} or more, "
            "beside its standard error."
        )
    for name, bias in zip(problem.states, sampler.dip_bias):
        if bias:
            yield f"Even the finest steps may leave the lowest points of {name} off by {in_digits(bias, 2)} or more."
    recorded = sampler.timetable.recorded
    if sampler.timetable.hides_seasons or (sampler.dates < recorded[-1]).sum() > _DATES_SHOWN * len(recorded):
        yield "The bands may miss swings that come between the recorded times. An earlier until= would show them."
    if (numbers_of(problem).lower >= 0).all():
        for name, own, lowest in zip(problem.states, found.states[0, :, 0], found.lowest.min(axis=0)):
            if own > 0 and problem.states[name].min is None and (below := lowest < 0).any():
                yield f"{name} goes below zero in {percent(below.mean())} of the runs. A stock needs min = 0."
    if draws := sampler.draws:
        yield from _on_draws(stated, draws)
    if not sampler.is_random:
        yield 'The model has no noise, so every run is the same. Give a state some, such as noise = "0.2*x".'
    if any(own.step is not None or own.levels for own in stated.controls.values()):
        yield "Whether the policy keeps to the controls' steps and levels is not checked here. simulate does that."
    yield from beyond_ends(problem.series, problem.start, problem.start + end)
    yield from provisos(stated)


def _on_no_mean(problem: Problem, found: Runs) -> str:
    """With the cause and the mend, if those runs are the ones that lose a stock; and with what can still be said."""
    lost, worth = ~np.isfinite(found.objectives), objective_name(problem)
    words = f"The payoff is not finite in {percent(lost.mean())} of the runs, and so it has no finite mean."
    equations, starts = equations_of(problem), found.states[0].mean(axis=1)
    used = equations.tape.names[equations.payoff] | equations.tape.names[equations.terminal]
    for name, start, lowest in zip(problem.states, starts, found.lowest.min(axis=0)):
        if name in used and start > 0 and (lowest[lost] <= _EMPTY * start).all():
            words += f" In those, {name} is gone. {unbounded_when_empty(name, float(start))}"
            words += f" Or try a policy that takes less as {name} falls."
            break
    else:
        words += " Look in it for a log, a root or a division that meets zero, and guard that with max(...)."
    if not np.isnan(found.objectives).any() and np.isfinite(median := np.median(found.objectives)):
        words += f" The median {worth} of all the runs is {shown(float(median), 4)}."
    return words


def _on_draws(problem: Problem, draws: Draws) -> Iterator[str]:
    drawn = ", ".join([*draws.parameters, *(f"the start of {name}" for name in draws.starts)])
    yield (
        f"Each run has its own draw from the fit, of {drawn or 'nothing that is left'}. A policy does not learn which; "
        "one that looks at the states sees their true values."
    ) + " The model has no noise, so that is the only risk counted." * (not noisy_states(problem))
    if draws.stopped > _STOPPED:
        yield (
            f"In {percent(draws.stopped)} of the draws a parameter would have run far off, and was stopped twice as "
            "far out as the end of its interval. Means depend on that, so go by the quantiles."
        )
    if draws.lost > _LOST:
        yield (
            f"For {percent(draws.lost)} of the draws no fit was found, and they were made anew. Those may have been "
            "the worst, so the risk may be understated."
        )
