"""How a noisy model is sampled under one policy: for how long, at which times, and in how fine steps."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from harvestocp.errors import ModelError, SolveError
from harvestocp.model.noise import noisy_states
from harvestocp.model.problem import Problem
from harvestocp.numerics.arrays import TINY, Array
from harvestocp.numerics.piecewise import SAME_MOMENT, Piecewise, split
from harvestocp.numerics.threads import exclusive
from harvestocp.pontryagin.compiled_model import CompiledModel, compile_model
from harvestocp.pontryagin.events import with_events
from harvestocp.pontryagin.periods import cycles
from harvestocp.results.rule_data import ControlFunction
from harvestocp.simulation.dynamics import Draws
from harvestocp.simulation.initial_guess import initial_guess
from harvestocp.simulation.policies import Policy
from harvestocp.simulation.state_space import with_noise_in_view
from harvestocp.simulation.stochastic import FADED, Block, Runs, Stream

BLOCK = 1000  # runs that share a stream of random numbers, and are one task for an executor
_CUT = 1e-5  # the discount factor at which an infinite horizon ends: far less than a mean's standard error
_WATCHED = 2.5  # discounting times for which an infinite horizon is described, by default
_PERIODS, _USUAL_PERIODS = (2, 1000), 20  # the fewest and most units of time that count as years; and else how many
_RECORDS, _MOST_RECORDS = 100, 2000  # at least, for a smooth band; and the most that seasons may call for
_STEP, _STEPS_IN_A_CYCLE = 0.4, 8  # before any halving: in time scales; and in the shortest season
_MOST_FIRST_STEPS, _MOST_STEPS = 20_000, 80_000  # of one run, before and after halving: the latter take 15 s
_PILOT_RUNS, _PILOT_BLOCK = 200, 2**31  # which choose the step; and their stream, which no run shares
_BIAS, _LEAST_BIAS, _BAND_BIAS = 0.25, 1e-4, 0.01  # allowed: of the standard error; of the mean; of a state's size
_DEEPEST = 0.05  # of the dips between records: those that decide whether a run falls below a level
_MANY_RUNS = (4 * BLOCK, 64 * BLOCK)  # from each, one more halving: the trial runs miss a bias that so many would show
_DIP_BIAS, _LEAST_DIP_BIAS = 1.0, 1e-4  # allowed: of the standard error of a run's lowest point; of the state's size


def usual_view(discount: float) -> float:
    """For how long an infinite horizon is recorded."""
    return float(f"{_WATCHED / discount:.1g}")


@dataclass(frozen=True, eq=False)
class Timetable:
    """The same for every policy, so that all meet the same shocks. `periods` are places among the `recorded` times."""

    mesh: Array
    recorded: Array
    periods: Array
    period: float
    step: float
    hides_seasons: bool  # they are too many to record each in full

    @classmethod
    def of(cls, model: CompiledModel, until: float | None, period: float | None) -> "Timetable":
        end, whole = model.numbers.longest, with_noise_in_view(model)
        if math.isinf(end) and not model.discount:
            raise ModelError("an infinite horizon without discounting has no end to simulate to. Give a finite one.")
        watched = until or (end if math.isfinite(end) else usual_view(model.discount))
        if watched > end * (1 + SAME_MOMENT):
            raise ModelError(f"until is past the horizon, which ends at {model.date(end)}.")
        watched, end = (
            min(watched, end),
            end if math.isfinite(end) else max(watched, math.log(1 / _CUT) / model.discount),
        )
        period = period or (1.0 if _PERIODS[0] <= watched <= _PERIODS[1] else watched / _USUAL_PERIODS)
        if watched / period > _MOST_FIRST_STEPS:
            raise ModelError(
                f"a period of {period:g} makes over the limit of {_MOST_FIRST_STEPS:,}. Take a longer one."
            )
        marks = np.append(period * np.arange(math.ceil(watched / period - SAME_MOMENT)), watched)
        seasonal = max((_STEPS_IN_A_CYCLE * watched / own - SAME_MOMENT for own in cycles(whole)), default=0.0)
        parts = math.ceil(np.clip(seasonal, _RECORDS, _MOST_RECORDS) / (len(marks) - 1))
        recorded = split(marks, np.full(len(marks) - 1, parts))
        step = min([_STEP / initial_guess(model)[0].scales.rate, *(own / _STEPS_IN_A_CYCLE for own in cycles(whole))])
        mesh = np.union1d(recorded, [end])
        mesh = with_events(
            whole, split(mesh, np.ceil(np.diff(mesh) / max(step, end / _MOST_FIRST_STEPS) - SAME_MOMENT)), keep=True
        )
        # A date may have taken the place of a recorded time that was a rounding away.
        recorded = mesh[np.interp(recorded, mesh, np.arange(len(mesh))).round().astype(int)]
        return cls(
            mesh,
            recorded,
            np.arange(0, len(recorded), parts),
            period,
            max(step, end / _MOST_FIRST_STEPS),
            seasonal > _MOST_RECORDS,
        )

    def longer(self, model: CompiledModel) -> "Timetable":
        """Twice as long, with the same shocks until then."""
        end = self.mesh[-1]
        more = with_events(
            with_noise_in_view(model), np.linspace(end, 2 * end, 1 + math.ceil(end / self.step)), keep=True
        )
        return dataclasses.replace(self, mesh=np.append(self.mesh, more[1:]))


@dataclass(frozen=True, eq=False)
class Sampler:
    """All that a worker needs, and nothing that cannot be sent to one. `bias` is that which the steps may leave."""

    problem: Problem
    schedule: Piecewise
    feedback: dict[int, str | ControlFunction]
    dates: Array
    timetable: Timetable
    seed: int
    draws: Draws | None
    halvings: int = 0
    bias: float = 0.0
    dip_bias: tuple[float, ...] = ()  # likewise in the lowest point of each state

    @classmethod
    def of(cls, policy: Policy, timetable: Timetable, runs: int, seed: int, draws: Draws | None) -> "Sampler":
        """With the step halved until that changes the mean and the lowest points by less than their standard errors."""
        model, mesh = policy.model, timetable.mesh
        sampler = cls(model.problem, policy.schedule, dict(policy.feedback), policy.dates, timetable, seed, draws)
        span = max(timetable.recorded[-1], FADED / model.discount if model.discount > 0 else math.inf)
        count = _PILOT_RUNS if sampler.is_random else 1
        drawn = draws and draws.of(_with_extremes(draws, runs))

        def pilot(halvings: int) -> Runs:
            return Block(policy, mesh[mesh <= span], timetable.recorded, Stream(0, _PILOT_BLOCK), count, drawn).run(
                halvings
            )

        coarse, halvings, dips, enough = pilot(0), 1, np.zeros(0), math.inf if count > 1 else 0
        while True:
            bias, allowed, bands = _difference(coarse, fine := pilot(halvings), runs)
            if math.isinf(enough) and not (dips := _dip_bias(coarse, fine, runs)).any():
                enough = halvings + sum(runs >= own for own in _MANY_RUNS)
            settled = (bias <= allowed or count == 1) and bands
            if (settled and halvings >= enough) or len(mesh) * 2 ** (halvings + 1) > _MOST_STEPS:
                break
            coarse, halvings = fine, halvings + 1
        if not np.isfinite(fine.states).all():
            raise SolveError(
                "in some runs the states blow up, or the model has no value. Look for a state that can leave its "
                "range, such as one under a root, and for a noise that is too large"
                f"{', or a parameter that the data leave open' * bool(draws)}."
            )
        return dataclasses.replace(
            sampler, halvings=halvings, bias=0.0 if settled else bias, dip_bias=tuple(dips.tolist())
        )

    @property
    def is_random(self) -> bool:
        return bool(self.draws or noisy_states(self.problem))

    @exclusive
    def longer(self, controls: Mapping[str, Any] | None) -> "Sampler":
        timetable = self.timetable.longer(model := compile_model(self.problem))
        policy = Policy.of(model, controls, float(timetable.mesh[-1]))
        return dataclasses.replace(self, schedule=policy.schedule, dates=policy.dates, timetable=timetable)

    @exclusive
    def block(self, number: int, count: int) -> Runs:
        policy = Policy(compile_model(self.problem), self.schedule, self.feedback, self.dates)
        times, draws = self.timetable, self.draws and self.draws.of(slice(number * BLOCK, number * BLOCK + count))
        return Block(policy, times.mesh, times.recorded, Stream(self.seed, number), count, draws).run(self.halvings)


def _with_extremes(draws: Draws, runs: int) -> Array:
    """The runs for the pilot. The step must suit the fastest of all the draws."""
    extremes = [find(own) for own in draws.parameters.values() for find in (np.argmin, np.argmax)]
    return np.resize([*extremes, *range(runs)], _PILOT_RUNS)


def _difference(coarse: Runs, fine: Runs, runs: int) -> tuple[float, float, bool]:
    """In the mean, with its own standard error; how much is allowed; and whether the states agree."""
    both = np.isfinite(coarse.objectives) & np.isfinite(fine.objectives)
    changes, own = (fine.objectives - coarse.objectives)[both], fine.objectives[both]
    moves = np.abs((fine.states - coarse.states).mean(axis=2)).mean(axis=0)
    bands = bool((moves <= _BAND_BIAS * np.abs(fine.states).mean(axis=(0, 2)) + TINY).all())
    if not both.any():
        return 0.0, 0.0, bands
    allowed = _BIAS * own.std() / math.sqrt(runs) + _LEAST_BIAS * np.abs(own).mean()
    return float(abs(changes.mean()) + changes.std() / math.sqrt(len(own))), float(allowed), bands


def _dip_bias(coarse: Runs, fine: Runs, runs: int) -> Array:
    """By state: how far the finer steps move the deepest dips, or 0 where that is too little to matter."""
    count = math.ceil(_DEEPEST * fine.lowest[:, 0].size)
    dips = (np.sort(own.lowest.swapaxes(0, 1).reshape(own.lowest.shape[1], -1))[:, :count] for own in (coarse, fine))
    moved = np.abs(np.subtract(*dips).mean(axis=1, dtype=float))
    spread, size = fine.lowest.min(axis=0).std(axis=1, dtype=float), np.abs(fine.states).mean(axis=(0, 2), dtype=float)
    allowed = _DIP_BIAS * spread / math.sqrt(min(runs, BLOCK))
    return np.where(moved > allowed + _LEAST_DIP_BIAS * size, moved, 0.0)
