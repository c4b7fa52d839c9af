"""Time and memory against the number of patches, and against the horizon. Each solve has a process of its own.

python benchmarks/scaling.py
"""

import multiprocessing
import resource
from concurrent.futures import ProcessPoolExecutor

from models import MODELS
from timing import print_machine, print_table, timed

import harvestocp as ho


def chain(count: int) -> ho.Problem:
    """Schaefer patches in a row, each with its own growth rate, start and effort. Fish move between neighbours."""

    def patch(i: int) -> ho.State:
        moving = " + ".join(f"x{j} - x{i}" for j in (i - 1, i + 1) if 0 <= j < count) or "0"
        return ho.State(f"r{i}*x{i}*(1 - x{i}/K) - E{i}*x{i} + m*({moving})", 30 + 4.5 * (7 * i % 10))

    return ho.Problem(
        parameters={"K": 80.5, "m": 0.05, "c": 17.5} | {f"r{i}": 0.5 + 0.4 * i / count for i in range(count)},
        states={f"x{i}": patch(i) for i in range(count)},
        controls={f"E{i}": ho.Control(0, 1) for i in range(count)},
        maximize=" + ".join(f"(x{i} - c)*E{i}" for i in range(count)),
        discount=0.05,
        horizon=20,
    )


def measure(problem: ho.Problem, repeats: int) -> tuple[float, float, bool]:
    """Seconds, the peak of the whole process in MB, and whether the answer is verified."""
    ho.solve_ocp(chain(1))
    seconds, solution = timed(lambda: ho.solve_ocp(problem.replace()), repeats)
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024, solution.certificate.verified


def apart(problem: ho.Problem, repeats: int = 1) -> tuple[float, float, bool]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measure, problem, repeats).result()


def patches():
    for count in (1, 2, 5, 10, 20, 50):
        seconds, memory, verified = apart(chain(count))
        yield str(count), f"{seconds:.2f} s", f"{memory:.0f} MB", "yes" if verified else "no"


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
    print_table(("patches", "time", "peak memory", "verified"), patches())
    print_table(("problem", "usual horizon", "ten times", "ratio", "memory", "at ten times"), horizons())
