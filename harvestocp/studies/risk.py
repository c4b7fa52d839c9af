"""`risk`: what any policy does under noise, or with uncertain parameters."""

import concurrent.futures
import itertools
import math
from collections.abc import Mapping
from concurrent.futures import Executor
from typing import Any, overload

import numpy as np

from harvestocp.errors import ModelError, SolveError, UnboundedError, brief
from harvestocp.fitting.result import Fit
from harvestocp.model import limits
from harvestocp.model.numbers import finite_number
from harvestocp.model.problem import Problem, numbers_of, require_problem
from harvestocp.model.reformulation import with_a_control
from harvestocp.numerics.arrays import Array
from harvestocp.numerics.piecewise import split
from harvestocp.numerics.threads import exclusive
from harvestocp.output.progress import counting
from harvestocp.output.risk_text import percent
from harvestocp.pontryagin.compiled_model import compile_model
from harvestocp.results.rule_data import RuleData
from harvestocp.results.solution_data import SolutionData
from harvestocp.simulation.monte_carlo import BLOCK, Sampler, Timetable, usual_view
from harvestocp.simulation.policies import Given, Policy, doubts_on, mistaken_functions, prepared
from harvestocp.simulation.simulate import simulate
from harvestocp.simulation.stochastic import Runs
from harvestocp.studies.parallel import executor_of
from harvestocp.studies.risk_notes import notes_on
from harvestocp.studies.risks import Risk, RiskComparison, levels_of

_CUT_OFF, _LEAST_CUT_OFF = 0.1, 3e-5  # what the end of the runs may cost: of the standard error; and of the mean
_SLOWEST_FADING, _MOST_DOUBLINGS = 0.95, 3  # from one third of the runs to the next; and of their length
_SAMPLES = 8  # in each of a simulation's steps, among which its lowest point is sought
_POLL = 0.2  # seconds between looks at the futures, which is how long an interrupt can wait


@overload
def risk(
    problem: Problem | Fit,
    policy: Mapping[str, Given],
    runs: int = ...,
    seed: int = ...,
    *,
    below: Mapping[str, float] | None = ...,
    until: float | None = ...,
    period: float | None = ...,
    executor: Executor | None = ...,
) -> RiskComparison: ...


@overload
def risk(
    problem: Problem | Fit,
    policy: Given = ...,
    runs: int = ...,
    seed: int = ...,
    *,
    below: Mapping[str, float] | None = ...,
    until: float | None = ...,
    period: float | None = ...,
    executor: Executor | None = ...,
) -> Risk: ...


def risk(
    problem: Problem | Fit,
    policy: Given = None,
    runs: int = 1000,
    seed: int = 0,
    *,
    below: Mapping[str, float] | None = None,
    until: float | None = None,
    period: float | None = None,
    executor: Executor | None = None,
) -> Risk | RiskComparison:
    """Follow the noisy model many times under a policy, or under several that meet the same shocks.

    Parameters
    ----------
    problem : Problem or Fit
        The model and its objective. With a fit, each run also has its own draw of the parameters and of the start.
    policy : Rule, Solution or dict, optional
        As for `simulate`: a dict has a number, a function of time or a formula for each control, and one that is left
        out takes its `default`. To compare several, give a dict of them, by names of your own.
    runs : int, default 1000
        The standard error falls with their root.
    seed : int, default 0
        The same seed gives the same shocks, whatever the policy or the executor.
    below : dict of str to float, optional
        Levels of some states. The chance of falling below each is printed, drawn and tabulated.
    until : float, optional
        The time until which the states and the harvest are recorded: by default the end of a finite horizon, or else
        2.5 discounting times.
    period : float, optional
        Over which the harvest is summed: by default a year, which is one unit of time.
    executor : concurrent.futures.Executor, optional
        Runs blocks of 1000 in parallel. A Dask client will do too.

    Returns
    -------
    Risk or RiskComparison
        The latter for several policies.

    Raises
    ------
    ModelError
        If an argument is wrong, a control has no value, or the horizon is free.
    SolveError
        If the states blow up, or the payoff has no finite sum.

    Examples
    --------
    >>> import harvestocp as ho
    >>> problem = ho.load("noisy_schaefer")
    >>> found = ho.risk(problem, {"E": "min(1, x/40)*0.3"}, below={"x": 20})
    >>> 160 < found.objective < 175, found.chance_below(x=10) < found.chance_below(x=20)
    (True, True)
    >>> both = ho.risk(problem, {"best": ho.feedback(problem), "steady": {"E": 0.3}})
    >>> both["best"].objective > both["steady"].objective
    True
    """
    fit, problem = (problem, problem.problem) if isinstance(problem, Fit) else (None, problem)
    require_problem(problem)
    several = _is_several(problem, policy)
    policies: Mapping[str, Given] = policy if several else {"": policy}  # type: ignore[assignment]
    runs, seed = _whole_number(runs, "runs", 2), _whole_number(seed, "seed", 0)
    levels, pool = levels_of(problem, {} if below is None else below), executor and executor_of(executor)
    span = None if until is None else finite_number(until, "until") - problem.start
    if span is not None and span <= 0:
        raise ModelError(f"until is a time, and must be after the start at t = {problem.start:.10g}.")
    if period is not None and not finite_number(period, "period") > 0:
        raise ModelError(f"period must be positive, not {period:g}.")
    samplers = _samplers(problem, policies, runs, seed, span, period, fit)
    noisy, found = all(own.is_random for own in samplers.values()), {}
    counts = [min(BLOCK, runs - first) for first in range(0, runs, BLOCK)] if noisy else [1]
    with counting(len(samplers) * len(counts), "risk", "block") as tick:
        for name, sampler in samplers.items():
            for count in itertools.count():
                if _is_whole(sampler, sample := Runs.joined(_blocks(sampler, counts, pool, tick))):
                    break
                if count == _MOST_DOUBLINGS or _fading(sample) >= 1:
                    raise UnboundedError(
                        "the payoff grows about as fast as it is discounted, so no sum over an infinite horizon can "
                        "be given. Give a finite horizon."
                    )
                sampler = sampler.longer(prepared(problem, policies[name])[1])
            if not noisy:
                sample = _exact(problem, policies[name], sampler.timetable.recorded, sample, runs)
            found[name] = _as_risk(problem, sampler, sample, levels, doubts_on(problem, policies[name]))
    return RiskComparison(found) if several else found[""]


def _is_several(problem: Problem, policy: Any) -> bool:
    if not isinstance(policy, Mapping | RuleData | SolutionData | None):
        raise ModelError(
            f"policy must be a rule, a solution, or a dict such as {{'{next(iter(problem.controls), 'E')}': 0.5}}; or "
            "a "
            f"dict of those by name. It is {brief(policy)}."
        )
    if not isinstance(policy, Mapping):
        return False
    whole = [isinstance(own, Mapping | RuleData | SolutionData | None) for own in policy.values()]
    if any(whole) and not (all(whole) and all(isinstance(name, str) and name for name in policy)):
        raise ModelError(
            "to compare policies, give each a name in quotes, and write even a constant one as a dict: "
            "{'best': rule, 'steady': {'E': 0.3}}."
        )
    return any(whole)


def _whole_number(value: Any, name: str, least: int) -> int:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ModelError(f"{name} must be a whole number, at least {least}; not {brief(value)}.")
    return int(value)


@exclusive
def _samplers(
    problem: Problem,
    policies: Mapping[str, Given],
    runs: int,
    seed: int,
    span: float | None,
    period: float | None,
    fit: Fit | None,
) -> dict[str, Sampler]:
    """Every policy is checked before any is run."""
    found: dict[str, tuple[Policy, Timetable]] = {}
    if cut := _common_cut(problem, policies):
        span = span or min(usual_view(numbers_of(problem).discount), cut)
    for name, given in policies.items():
        try:
            own, controls = prepared(problem, given, cut)
            for mistake in mistaken_functions(own, controls):
                raise ModelError(mistake)
            timetable = Timetable.of(model := compile_model(with_a_control(own)), span, period)
            found[name] = Policy.of(model, controls, float(timetable.mesh[-1])), timetable
        except ModelError as error:
            raise ModelError(f"{name}: {error}" if name else str(error), error.key) from None
    # A choice may change the model's pace, and with it the mesh on which the shocks are drawn.
    finest = max((own for _, own in found.values()), key=lambda own: len(own.mesh))
    if len({float(own.mesh[-1]) for _, own in found.values()}) > 1:
        raise ModelError(
            "these policies run for different times, and cannot be compared. Give the problem one horizon."
        )
    if len(found) * runs * len(finest.recorded) * (2 * len(problem.states) + 1) > limits.RECORDS:
        raise ModelError(
            f"the records of {runs:,} runs would be over the limit of {limits.RECORDS:,} numbers. Take fewer."
        )
    draws = fit._draws(runs, seed) if fit else None
    return {name: Sampler.of(own, finest, runs, seed, draws) for name, (own, _) in found.items()}


def _common_cut(problem: Problem, policies: Mapping[str, Given]) -> float | None:
    """A solution for ever may stop where discounting has left nothing. All policies are then followed that far."""
    if math.isfinite(numbers_of(problem).shortest) or not numbers_of(problem).discount > 0:
        return None
    plans = [own for own in policies.values() if isinstance(own, SolutionData)]
    return min(
        (own.horizon for own in plans if own.horizon < numbers_of(own.problem).shortest == math.inf), default=None
    )


def _exact(problem: Problem, policy: Given, recorded: Array, one: Runs, runs: int) -> Runs:
    """Without noise one run stands for all. It has no standard error, so its objective and states must be exact."""
    run = simulate(problem, policy)
    if not (np.isinf(one.objectives).any() and one.emptied.any()):  # simulate stops just short of such a sum
        one.objectives[:] = run.objective
    if run.horizon < recorded[-1]:
        run = simulate(problem, policy, horizon=float(recorded[-1]))
    times = np.union1d(recorded, split(run.t - problem.start, np.full(len(run.t) - 1, _SAMPLES)))
    x, places = np.array([own(problem.start + times) for own in run.states.values()]).T, times.searchsorted(recorded)
    one.states[..., 0], one.lowest[..., 0] = x[places], np.minimum.accumulate(x)[places]
    return Runs(*(np.broadcast_to(own, (*own.shape[:-1], runs)) for own in vars(one).values()))


def _fading(found: Runs) -> float:
    """The payoff in the last third of the time, over that in the third before."""
    middle, last = np.abs(found.late[:, np.isfinite(found.objectives)]).sum(axis=1)
    return float(last / middle) if middle else math.inf if last else 0.0


def _is_whole(sampler: Sampler, found: Runs) -> bool:
    """Whether what the payoff would add after the runs have ended is far less than their standard error."""
    finite = np.isfinite(found.objectives)
    if sampler.timetable.mesh[-1] == numbers_of(sampler.problem).longest or not finite.any():
        return True
    own, fading = found.objectives[finite], min(_fading(found), _SLOWEST_FADING)
    rest = abs(found.late[1, finite].mean()) * fading / (1 - fading)
    return bool(rest <= _CUT_OFF * own.std() / math.sqrt(len(own)) + _LEAST_CUT_OFF * np.abs(own).mean())


def _blocks(sampler: Sampler, counts: list[int], pool: Executor | None, tick: Any) -> list[Runs]:
    if not pool:
        return [(sampler.block(*own), tick(1))[0] for own in enumerate(counts)]
    futures = [pool.submit(sampler.block, *own) for own in enumerate(counts)]
    try:
        for future in futures:
            while not concurrent.futures.wait([future], _POLL).done:
                pass
            future.result()
            tick(1)
        return [future.result() for future in futures]
    except concurrent.futures.BrokenExecutor as error:
        raise SolveError(f"the executor lost some runs: {error!r}") from None
    finally:
        for future in futures:
            future.cancel()


def _as_risk(stated: Problem, sampler: Sampler, found: Runs, levels: Mapping[str, float], doubts: list[str]) -> Risk:
    problem, times = sampler.problem, sampler.timetable
    if not np.isfinite(found.states).all():
        raise SolveError("in some runs the states blow up, or the model has no value. Is the noise too large?")
    equations, periods = compile_model(problem).equations, times.recorded[times.periods]
    harvest = np.add.reduceat(found.caught, times.periods[:-1], dtype=float) / np.diff(periods)[:, None]
    labels = [own.label for own in (*equations.path, *equations.final, *equations.integral)] + ["the controls' limits"]
    broken = [f"{label} in {percent(own.mean())} of the runs" for label, own in zip(labels, found.broken) if own.any()]
    return Risk(
        problem=problem,
        objectives=np.array(found.objectives),
        seed=sampler.seed,
        t=problem.start + times.recorded,
        period=times.period,
        below=levels,
        feasible=not (broken or found.emptied.any()),
        notes=(
            *[f"This policy breaks: {'; '.join(broken)}."] * bool(broken),
            *notes_on(stated, sampler, found),
            *doubts,
        ),
        _states=found.states,
        _lowest=np.minimum.accumulate(found.lowest),
        _harvest=None if problem.harvest is None else harvest,
        _periods=problem.start + periods,
    )
