"""An infinite horizon, as a finite one so long that what follows it does not count."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from harvestocp.errors import SolveError, UnboundedError, in_digits
from harvestocp.model.reformulation import cut_horizon
from harvestocp.numerics.piecewise import Piecewise
from harvestocp.pontryagin.compiled_model import CompiledModel, compile_model
from harvestocp.pontryagin.periods import period
from harvestocp.pontryagin.remainder import Remainder, remainder
from harvestocp.pontryagin.scaled_model import NEGLIGIBLE_VALUE, ScaledModel
from harvestocp.pontryagin.trajectory import Trajectory
from harvestocp.simulation.initial_guess import initial_guess
from harvestocp.verification.optimum import Optimum

# Of the horizon. The end's effect fades backward at least as fast as the discount factor, so here it is below 1e-3.
UNDISTURBED = 0.5
_CUT = 1e-6  # the discount factor at the first cut: enough, unless the payoff grows or the objective nearly cancels
_REHEARSAL = 0.25  # of the horizon: a first sweep this long shows the long run, at a fraction of the work
_LONG_RUN = (0.3, 0.7)  # of a path: past its approach, and before its end is felt
_SHORTEST_REPEAT, _CANDIDATES = 0.05, 200  # of a path; and the times in its long run at which a repeat may start or end
_NEGLIGIBLE = 1e-5  # of the objective: a tenth of what the cross-check allows
_LONGER, _MOST_LENGTHENINGS = 2, 3  # a payoff that still counts after eight times as long dies out too slowly


class Sweeps(NamedTuple):
    """Of a finite horizon: a rough sweep from a start, and a full one from a constant policy and a start."""

    rough: Callable[[ScaledModel, Trajectory], Trajectory]
    full: Callable[[ScaledModel, Trajectory, Trajectory], Optimum]


def solve_on_long_horizon(compiled: CompiledModel, guess: Trajectory | None, sweeps: Sweeps) -> Optimum:
    if compiled.discount > 0:
        end = cut_horizon(compiled.discount, _CUT)
        guess = guess or sweeps.rough(*_cut(compiled, _REHEARSAL * end))
    else:
        end = float(f"{initial_guess(compiled)[1].edges[-1]:.3g}")
    earlier = Remainder(0.0, 0.0, 0.0)
    for _ in range(1 + _MOST_LENGTHENINGS):
        model, constant = _cut(compiled, end)
        try:
            optimum = sweeps.full(model, constant, prolonged(model, guess) if guess else constant)
        except SolveError as error:
            if isinstance(error.last_iterate, Optimum):
                error.last_iterate = error.last_iterate.with_note(_cut_note(compiled, end))
            raise
        size = max(abs(optimum.trajectory.objective), NEGLIGIBLE_VALUE * optimum.model.scales.value)
        tail = remainder(optimum.model, optimum.trajectory)
        if tail.beyond + tail.end_effect <= _NEGLIGIBLE * size:
            return optimum.with_note(
                f"{_cut_note(compiled, end)} The payoff after it is left out: by its decay so far, about "
                f"{in_digits(tail.beyond, 1)} in present value. After {compiled.date(UNDISTURBED * end)} "
                "the policy may show the "
                "effect of the end."
            )
        if math.isinf(tail.beyond) and math.isinf(earlier.beyond):
            raise UnboundedError(
                f"the discounted payoff does not die out by {compiled.date(end)}, so over an infinite horizon it "
                f"seems to have no finite sum. {'Raise the' if model.discount else 'Give a'} discount rate."
            )
        earlier, guess, end = tail, optimum.trajectory, _LONGER * end
    raise SolveError(
        f"the sweep found no horizon long enough to stand for an infinite one: at {compiled.date(end / _LONGER)} the "
        "end still changes the objective. Raise the discount rate, or use collocation."
    )


def _cut(compiled: CompiledModel, end: float) -> tuple[ScaledModel, Trajectory]:
    return initial_guess(compile_model(compiled.problem.replace(horizon=end), like=compiled.problem))


def _cut_note(compiled: CompiledModel, end: float) -> str:
    when = compiled.date(end)
    return f"The sweep cut the infinite horizon at {when}, and the objective counts only the time until then."


def prolonged(model: ScaledModel, path: Trajectory) -> Trajectory:
    """The path up to the model's horizon, by repeating a stretch of its long run."""
    end, (first, last) = model.numbers.longest, _recurrence(model, path)
    early = np.union1d(path.edges[path.edges < last], [first, last])
    own, start = path.curves.on(early), int(early.searchsorted(first))
    rounds = max(math.ceil((end - last) / (last - first)), 0)
    edges = np.append(early, early[start + 1 :] + (last - first) * np.arange(1, rounds + 1)[:, None])
    curves = Piecewise(edges, np.concatenate([own.coefficients, *[own.coefficients[start:]] * rounds]))
    return Trajectory(model.system, curves.on(np.append(edges[edges < end], end)), 0.0)


def _recurrence(model: ScaledModel, path: Trajectory) -> tuple[float, float]:
    """The two times of the long run, in the same season, at which the states are most alike."""
    span = float(path.edges[-1])
    begin, end = (share * span for share in _LONG_RUN)
    spacing = (end - begin) / _CANDIDATES
    if (length := period(model, end - begin)) is not None:
        spacing = length * math.ceil(spacing / length)
    times = np.arange(begin, end + spacing / _CANDIDATES, spacing)
    x = path(times).x[:, : len(model.equations.states)] / model.scales.state[: len(model.equations.states)]
    gaps = np.abs(x[:, None] - x).max(axis=2)
    gaps[times - times[:, None] < _SHORTEST_REPEAT * span] = math.inf
    first, last = np.unravel_index(gaps.argmin(), gaps.shape)
    return float(times[first]), float(times[last])
