"""A sensible constant policy, a first horizon and the first scales, with no hint from the user."""

import math
from collections.abc import Callable

import numpy as np

from harvestocp.errors import SolveError
from harvestocp.model.numbers import inside_limits
from harvestocp.numerics.arrays import Array
from harvestocp.pontryagin.compiled_model import CompiledModel
from harvestocp.pontryagin.scaled_model import ScaledModel
from harvestocp.pontryagin.scaling import measure
from harvestocp.pontryagin.trajectory import Trajectory
from harvestocp.simulation.rough import rough_run, sample_times, violation

FIRST_WINDOW = 9.0  # in units of 1/discount: beyond it a direct solve loses the payoff in its tolerance
_FIRM, _GENTLE = 0.5, 0.15  # the shares of each control's range that are always tried
_FIRMER, _FIRMER_IF_UNLIMITED = [0.85], [1.5, 5.0, 15.0, 50.0]  # tried in turn while the firmest does best
_GENTLER = _GENTLE / 4.0 ** np.arange(1, 14)  # likewise, for a range that is far wider than any sensible policy
_NOTICEABLE = 0.2  # a change in the states, as a share of their size, that makes a run a different one
_DECADES = 10.0 ** np.arange(-15, 16)  # where the size of an unlimited control is looked for
_SETTLING = 30  # the natural times that an undiscounted path is given to settle
_ROOM = 100  # times the best constant: the most of a control's range that counts as its scale


def initial_guess(model: CompiledModel) -> tuple[ScaledModel, Trajectory]:
    """The best of a few constant policies, and the scales that it shows."""
    numbers = model.numbers
    span = numbers.upper - numbers.lower
    rest = np.clip(0.0, numbers.lower, numbers.upper)
    horizon = _first_horizon(model, rest)
    reach = np.array([s if math.isfinite(s) else _reach(model, horizon, rest, i) for i, s in enumerate(span)])
    base = np.where(np.isfinite(span), numbers.lower, rest)
    toward = np.where(np.isfinite(numbers.upper) & ~np.isfinite(span) & (numbers.upper <= 0), -1.0, 1.0)

    def run_at(share: float) -> tuple[Trajectory, float]:
        policy = np.clip(base + toward * share * reach, numbers.lower, numbers.upper)
        return rough_run(model, sample_times(horizon), policy)

    share, guess = _best_constant(model, run_at)
    if not math.isfinite(guess.objective):
        raise SolveError(
            "no constant policy keeps the rates and the payoff finite, so there is nowhere to start from. "
            "Look for a log, root or division whose argument can reach zero, and give the controls tighter limits."
        )
    control = np.where(np.isfinite(span), span * min(1.0, _ROOM * abs(share)), reach)
    return ScaledModel.of(model, measure(model, guess.at(np.array([0.5])), np.diff(guess.edges), control)), guess


def _best_constant(
    model: CompiledModel, run_at: Callable[[float], tuple[Trajectory, float]]
) -> tuple[float, Trajectory]:
    """The share of the controls' ranges whose run lasts longest, then breaks least, then earns most; and that run."""
    runs: dict[float, Trajectory] = {}
    merits: dict[float, tuple[float, float, float]] = {}

    def attempt(share: float) -> None:
        runs[share], lasted = run_at(share)
        merits[share] = lasted, -violation(model, runs[share]), runs[share].objective

    def best() -> float:
        return max(merits, key=merits.__getitem__)

    attempt(_FIRM)
    attempt(_GENTLE)
    limited = np.isfinite(model.numbers.upper - model.numbers.lower).all()
    for ladder, last in ((_FIRMER if limited else _FIRMER_IF_UNLIMITED, _FIRM), (_GENTLER, _GENTLE)):
        for share in ladder:
            if merits[best()][0] == 1 and best() != last:
                break
            attempt(share)
            if share < last and merits[last][0] == 1 and _change(model, runs[last], runs[share]) < _NOTICEABLE:
                del merits[share]  # doing less and less leads nowhere new
                break
            last = share
    if (model.numbers.lower == -np.inf).any():
        attempt(-_FIRM)
    return best(), runs[best()]


def _known_scales(model: CompiledModel) -> Array:
    """The size that the model itself gives each state, by its start or its target; zero if neither does."""
    targets = [model.numbers.constants.get(("states", name, "final"), 0.0) for name in model.system.states]
    return np.asarray(np.maximum(np.abs(model.start), np.abs(targets)))


def _change(model: CompiledModel, one: Trajectory, other: Trajectory) -> float:
    """The largest difference between the states of two runs, as a share of their size."""
    first, second = (run.working.at(np.array([1.0]))[:, 0] for run in (one, other))
    known = _known_scales(model)
    size = np.where(model.system.logs, 1.0, np.maximum(known, np.abs(first).max(axis=0)))
    return float((np.abs(first - second)[:, known > 0] / size[known > 0]).max(initial=0.0))


def _reach(model: CompiledModel, horizon: float, rest: Array, index: int) -> float:
    """The smallest value of an unlimited control that makes a difference to the states."""
    numbers, times = model.numbers, sample_times(horizon)[::6]
    direction = np.eye(model.system.m)[index] * (1 if numbers.upper[index] > 0 else -1)
    span = numbers.upper - numbers.lower
    others = np.where(np.isfinite(span), inside_limits(numbers.lower, numbers.upper, np.array(_GENTLE)), rest)
    calm, calm_lasted = rough_run(model, times, others + 1e-20 * direction)  # not quite zero, which may be singular
    low, high = 0, len(_DECADES) - 1
    while high - low > 1:
        middle = (low + high) // 2
        run, lasted = rough_run(model, times, others + _DECADES[middle] * direction)
        low, high = (low, middle) if lasted < calm_lasted or _change(model, calm, run) > _NOTICEABLE else (middle, high)
    return float(_DECADES[high]) if high < len(_DECADES) - 1 else 1.0


def _first_horizon(model: CompiledModel, rest: Array) -> float:
    shortest, longest, discount = model.numbers.shortest, model.numbers.longest, model.discount
    if shortest == longest < math.inf:
        return min(longest, FIRST_WINDOW / discount) if discount > 0 else longest
    if math.isinf(shortest) and discount > 0:
        return FIRST_WINDOW / discount
    if longest < math.inf:
        return math.sqrt(shortest * longest) if shortest > longest / 100 else longest / 3
    natural = _natural_time(model, rest)
    return _SETTLING * natural if math.isinf(shortest) else max(2 * natural, 1.5 * shortest)


def _natural_time(model: CompiledModel, rest: Array) -> float:
    """The time in which a state that is not zero changes by half, under a firm push."""
    push = np.where(np.isfinite(model.numbers.upper), model.numbers.upper, rest + 1)
    times = np.concatenate([[0.0], np.geomspace(1e-9, 1e9, 73)])
    x, size = rough_run(model, times, push)[0].at(np.array([1.0])).x, _known_scales(model)
    moved = (np.abs(x - model.start) > 0.5 * size)[:, size > 0].any(axis=1)
    return float(times[1:][moved.argmax()]) if moved.any() else 1.0
