"""Time and memory against the patches, the seasons, the data and the horizon. Each solve has a process of its own.

python benchmarks/scaling.py
"""

import functools
import multiprocessing
import resource
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from models import MODELS
from timing import print_machine, print_table, timed

import harvestocp as ho


def chain(count: int) -> ho.Problem:
    """Schaefer patches in a row, each with its own growth rate, capacity, start and effort. Fish move between them."""

    def patch(i: int) -> ho.State:
        moving = " + ".join(f"x{j} - x{i}" for j in (i - 1, i + 1) if 0 <= j < count) or "0"
        return ho.State(f"r{i}*x{i}*(1 - x{i}/K{i}) - E{i}*x{i} + m*({moving})", 30 + 4.5 * (7 * i % 10))

    return ho.Problem(
        parameters={"m": 0.05, "c": 17.5}
        | {f"r{i}": 0.5 + 0.4 * i / count for i in range(count)}
        | {f"K{i}": 70 + 2.5 * (3 * i % 11) for i in range(count)},
        states={f"x{i}": patch(i) for i in range(count)},
        controls={f"E{i}": ho.Control(0, 1) for i in range(count)},
        maximize=" + ".join(f"(x{i} - c)*E{i}" for i in range(count)),
        discount=0.05,
        horizon=20,
    )


def monthly_prices(count: int) -> ho.Problem:
    """The Schaefer stock under a price that is written as a sum, with a step for each month."""
    prices = 1 + 0.2 * np.sin(np.arange(count) * np.pi / 6) + 0.05 * np.random.default_rng(0).random(count)
    steps = [f"{step:.6f}*(12*t >= {month})" for month, step in enumerate(np.diff(prices, prepend=0.0))]
    sums = {f"sum{first}": " + ".join(steps[first : first + 500]) for first in range(0, count, 500)}
    return ho.load("schaefer").replace(definitions=sums, maximize=f"(({' + '.join(sums)})*x - c)*E", horizon=count / 12)


def daily_prices(days: int) -> ho.Problem:
    """The same under a series, with a value for each day."""
    times = np.arange(days) / 365
    prices = 1 + 0.2 * np.sin(2 * np.pi * times) + 0.01 * np.random.default_rng(0).random(days)
    series = {"price": ho.Series(times, prices, between="steps")}
    return ho.load("schaefer").replace(series=series, maximize="(price*x - c)*E", horizon=days / 365)


def daily_growth(days: int, noise: float = 0.0) -> ho.Problem:
    """With a growth rate for each day, which a singular arc follows unless there is `noise` in it."""
    times = np.arange(days + 1) / 365
    rates = 0.71 * np.exp(0.2 * np.sin(2 * np.pi * times) + noise * np.random.default_rng(0).normal(size=days + 1))
    states = {"x": ho.State("growth*x*(1 - x/K) - E*x", 70)}
    return ho.load("schaefer").replace(series={"growth": ho.Series(times, rates)}, states=states, horizon=days / 365)


def monthly_efforts(count: int) -> ho.Problem:
    """Under a seasonal price, with effort set once a month."""
    controls = {"E": ho.Control(0, 1, step=1 / 12, max_change=0.2)}
    return ho.load("schaefer").replace(
        controls=controls, maximize="((1 + 0.2*sin(2*pi*t))*x - c)*E", horizon=count / 12
    )


def measure(problem: ho.Problem, repeats: int) -> tuple[float, float, bool]:
    """Seconds, the peak of the whole process in MB, and whether the answer is verified."""
    ho.solve_ocp(chain(1))
    seconds, solution = timed(lambda: ho.solve_ocp(problem.replace()), repeats)
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024, solution.certificate.verified


def apart(problem: ho.Problem, repeats: int = 1) -> tuple[float, float, bool]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measure, problem, repeats).result()


def growing(problem_of, counts):
    for count in counts:
        seconds, memory, verified = apart(problem_of(count), 3 if count <= 20 else 1)
        yield str(count), f"{seconds:.2f} s", f"{memory:.0f} MB", "yes" if verified else "no"


def records():
    noisy = functools.partial(daily_growth, noise=0.05)
    for name, problem_of in {"price": daily_prices, "growth rate": daily_growth, "noisy growth rate": noisy}.items():
        for index, row in enumerate(growing(problem_of, (730, 1825, 3650))):
            yield "" if index else name, *row


def horizons():
    for name in MODELS:
        problem = ho.load(name)
        usual, longer = (apart(problem.replace(horizon=factor * problem.horizon), 3) for factor in (1, 10))
        assert usual[2] and longer[2]
        yield (
            name,
            f"{usual[0]:.2f} s",
            f"{longer[0]:.2f} s",
            f"{longer[0] / usual[0]:.1f}×",
            f"{usual[1]:.0f} MB",
            f"{longer[1]:.0f} MB",
        )


if __name__ == "__main__":
    print_machine()
    print_table(("patches", "time", "peak memory", "verified"), growing(chain, (1, 2, 5, 10, 20, 50, 100)))
    print_table(("months", "time", "peak memory", "verified"), growing(monthly_prices, (84, 168, 336, 672, 1344)))
    print_table(("series", "days", "time", "peak memory", "verified"), records())
    print_table(("periods", "time", "peak memory", "verified"), growing(monthly_efforts, (60, 240, 960)))
    print_table(("problem", "usual horizon", "ten times", "ratio", "memory", "at ten times"), horizons())
