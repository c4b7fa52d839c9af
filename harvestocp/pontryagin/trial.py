"""Rough simulations, to find a sensible constant policy, a horizon and the first sizes with no hint from the user."""

import functools
import math
import warnings
from dataclasses import dataclass

import casadi as ca
import numpy as np
from scipy.integrate import odeint

from harvestocp.errors import SolveError
from harvestocp.model.numbers import Array, Numbers, inside_limits
from harvestocp.model.problem import Problem
from harvestocp.pontryagin.instance import Instance, start_of, system_of
from harvestocp.pontryagin.kernel import Kernel
from harvestocp.pontryagin.piecewise import Piecewise
from harvestocp.pontryagin.sizing import measure
from harvestocp.pontryagin.system import System
from harvestocp.pontryagin.trajectory import Trajectory

_MOST_EVALUATIONS = 30_000
_DECADES = 10.0 ** np.arange(-15, 16)
FIRST_WINDOW = 9.0  # in units of 1/discount: beyond it a direct solve loses the payoff in its tolerance


@dataclass(frozen=True, eq=False)
class Trial:
    """What a policy does. A run that blows up stays where it was, and `lasted` is the share of it before that."""

    trajectory: Trajectory
    lasted: float
    violation: float

    @property
    def merit(self) -> tuple[float, float, float]:
        return self.lasted, -self.violation, self.trajectory.objective


def run(system: System, numbers: Numbers, times: Array, controls: Array, start: Array | None = None) -> Trial:
    """Simulate a constant control, or one row of controls for each interval of `times`."""
    z0 = system.to_working(start_of(system, numbers)) if start is None else start
    (now, working, u, p, origin), slope, evaluate = system.once("trial", lambda: _slope(system)).bound()
    p[:], u[:] = numbers.parameters, controls if controls.ndim == 1 else controls[0]
    stopped, calls, origin[0] = math.inf, 0, times[0]

    def rates(z: Array, t: float) -> Array:
        nonlocal stopped, calls
        calls += 1
        if stopped == math.inf:
            now[0], working[:] = t, z[:-1]
            if controls.ndim == 2:
                u[:] = controls[times[1:-1].searchsorted(t)]
            evaluate()
            if slope[-1] < 1e60 and calls < _MOST_EVALUATIONS:
                return slope[:-1]
            stopped = t
        return np.zeros(system.n + 1)

    accuracy = np.where(system.logs, 1e-4, 1e-5 * np.where(z0 == 0, 1e-6, np.abs(z0)))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        # The payoff rides along on the steps that the states need.
        rtol, atol = np.append(np.where(system.logs, 1e-9, 1e-4), 1e-4), np.append(accuracy, 1e100)
        z = odeint(
            rates, np.append(z0, 0.0), times, rtol=rtol, atol=atol, hmax=np.ptp(times) / 30, mxstep=_MOST_EVALUATIONS
        )
    good = max(1, int(np.searchsorted(times, stopped))) if stopped < times[-1] else len(times)
    z[good:] = z[good - 1]
    z, earned = z[:, :-1], z[-1, -1]
    per_interval = np.broadcast_to(controls, (len(times) - 1, system.m))
    kernel = system.once("outcome", lambda: _outcome(system))
    found = kernel(times[:, None], system.to_states(z), np.vstack([per_interval, per_interval[-1]]), numbers.parameters)
    with np.errstate(all="ignore"):
        objective = float(earned + np.exp(-numbers.discount * np.ptp(times)) * found["terminal"][-1, 0])
        path = found["path"][:, ~system.path_equal]
        violation = float(np.sum(np.maximum(path.max(axis=0), 0) / (np.abs(path).max(axis=0) + 1e-300)))
    coefficients = np.zeros((len(times) - 1, 2, 2 * system.n + system.m + len(system.path)))
    coefficients[:, 0, : system.n], coefficients[:, 1, : system.n] = (z[1:] + z[:-1]) / 2, (z[1:] - z[:-1]) / 2
    coefficients[:, 0, 2 * system.n : 2 * system.n + system.m] = per_interval
    usable = math.isfinite(objective + violation + found["payoff"].sum())
    trajectory = Trajectory(system, Piecewise(times, coefficients), objective if usable else -math.inf)
    return Trial(trajectory, good / len(times) if usable else 0.0, violation if usable else math.inf)


def sample_times(horizon: float, start: float = 0.0) -> Array:
    return start + horizon * np.linspace(0, 1, 61) ** 2


def first_guess(problem: Problem) -> tuple[Instance, Trajectory]:
    """The best of a few constant policies, and the sizes that it shows."""
    system, numbers = system_of(problem), problem._numbers
    span = numbers.upper - numbers.lower
    rest = np.clip(0.0, numbers.lower, numbers.upper)
    horizon = _first_horizon(system, numbers, rest)
    attempt = functools.partial(run, system, numbers, sample_times(horizon))
    reach = np.array([s if math.isfinite(s) else _reach(system, numbers, horizon, rest, i) for i, s in enumerate(span)])
    base = np.where(np.isfinite(span), numbers.lower, rest)
    toward = np.where(np.isfinite(numbers.upper) & ~np.isfinite(span) & (numbers.upper <= 0), -1.0, 1.0)

    def policy(share: float) -> Array:
        return np.clip(base + toward * share * reach, numbers.lower, numbers.upper)

    trials = {share: attempt(policy(share)) for share in (0.5, 0.15)}
    further = [0.85] if np.isfinite(span).all() else [1.5, 5.0, 15.0, 50.0]
    for ladder, last in ((further, 0.5), (0.15 / 4.0 ** np.arange(1, 14), 0.15)):
        for share in ladder:
            best = max(trials.values(), key=lambda trial: trial.merit)
            if best.lasted == 1 and trials[last] is not best:
                break
            trials[share] = attempt(policy(share))
            if share < last and trials[last].lasted == 1 and _change(numbers, trials[last], trials[share]) < 0.2:
                del trials[share]  # doing less and less leads nowhere new
                break
            last = share
    if (numbers.lower == -np.inf).any():
        trials[-0.5] = attempt(policy(-0.5))
    share = max(trials, key=lambda share: trials[share].merit)
    guess = trials[share].trajectory
    if not math.isfinite(guess.objective):
        raise SolveError(
            "no constant policy keeps the rates and the payoff finite, so there is nowhere to start from. "
            "Look for a log, root or division whose argument can reach zero, and give the controls tighter limits."
        )
    control = np.where(np.isfinite(span), span * min(1.0, 100 * abs(share)), reach)
    sizes = measure(system, numbers, guess.at(np.array([0.5])), np.diff(guess.edges), control)
    return Instance(system, numbers, sizes), guess


def _known_sizes(system: System, numbers: Numbers) -> Array:
    """The size that the model itself gives each state, by its start or its target; zero if neither does."""
    targets = [numbers.constants.get(("states", name, "final"), 0.0) for name in system.states]
    return np.asarray(np.maximum(np.abs(start_of(system, numbers)), np.abs(targets)))


def _change(numbers: Numbers, one: Trial, other: Trial) -> float:
    """The largest difference between the states of two runs, as a share of their size."""
    system = one.trajectory.system
    first, second = (trial.trajectory.working.at(np.array([1.0]))[:, 0] for trial in (one, other))
    known = _known_sizes(system, numbers)
    size = np.where(system.logs, 1.0, np.maximum(known, np.abs(first).max(axis=0)))
    return float((np.abs(first - second)[:, known > 0] / size[known > 0]).max(initial=0.0))


def _reach(system: System, numbers: Numbers, horizon: float, rest: Array, index: int) -> float:
    """The smallest value of an unlimited control that makes a difference to the states."""
    times, direction = sample_times(horizon)[::6], np.eye(system.m)[index] * (1 if numbers.upper[index] > 0 else -1)
    span = numbers.upper - numbers.lower
    others = np.where(np.isfinite(span), inside_limits(numbers.lower, numbers.upper, np.array(0.15)), rest)
    calm = run(system, numbers, times, others + 1e-20 * direction)
    low, high = 0, len(_DECADES) - 1
    while high - low > 1:
        middle = (low + high) // 2
        trial = run(system, numbers, times, others + _DECADES[middle] * direction)
        low, high = (
            (low, middle) if trial.lasted < calm.lasted or _change(numbers, calm, trial) > 0.2 else (middle, high)
        )
    return float(_DECADES[high]) if high < len(_DECADES) - 1 else 1.0


def _first_horizon(system: System, numbers: Numbers, rest: Array) -> float:
    if numbers.shortest == numbers.longest < math.inf:
        return min(numbers.longest, FIRST_WINDOW / numbers.discount) if numbers.discount > 0 else numbers.longest
    if math.isinf(numbers.shortest) and numbers.discount > 0:
        return FIRST_WINDOW / numbers.discount
    if numbers.longest < math.inf:
        return (
            math.sqrt(numbers.shortest * numbers.longest)
            if numbers.shortest > numbers.longest / 100
            else numbers.longest / 3
        )
    # The time in which a state that is not zero changes by half, under a firm push.
    push = np.where(np.isfinite(numbers.upper), numbers.upper, rest + 1)
    x0 = start_of(system, numbers)
    times = np.concatenate([[0.0], np.geomspace(1e-9, 1e9, 73)])
    x = run(system, numbers, times, push).trajectory.at(np.array([1.0])).x
    size = _known_sizes(system, numbers)
    moved = (np.abs(x - x0) > 0.5 * size)[:, size > 0].any(axis=1)
    natural = float(times[1:][moved.argmax()]) if moved.any() else 1.0
    return 30 * natural if math.isinf(numbers.shortest) else max(2 * natural, 1.5 * numbers.shortest)


def _slope(system: System) -> Kernel:
    terms, origin = system.terms(), ca.SX.sym("origin")
    rates, payoff = system.in_working(terms.working_rates, ca.exp(terms.discount * (origin - system.t)) * terms.payoff)
    payoff = ca.if_else(ca.fabs(payoff) < 1e300, payoff, 0)
    return Kernel([system.t, system.z, system.u, system.p, origin], rates=rates, payoff=payoff, speed=ca.norm_1(rates))


def _outcome(system: System) -> Kernel:
    terms = system.terms()
    return Kernel(
        [system.t, system.x, system.u, system.p], payoff=terms.payoff, terminal=terms.terminal, path=terms.path
    )
