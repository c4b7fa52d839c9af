"""A cold solve against the hand-written transcription, a warm solve and scans against cold ones, and the command.

python benchmarks/speed.py
"""

import functools
import os
import statistics
import subprocess
import sys
import tempfile

import handwritten
import numpy as np
from models import MODELS
from timing import print_machine, print_table, timed

import harvestocp as ho


def cold(name: str) -> ho.Solution:
    """From the file to the certificate. A newly loaded problem shares no built function with an earlier one."""
    return ho.solve_ocp(ho.load(name))


def against_handwritten(ratios: list[float]):
    for name, model in MODELS.items():
        intervals, theirs, their_error = handwritten.coarsest_mesh(model)
        ours, solution = timed(lambda name=name: cold(name), 5)
        error = abs(solution.objective / model.objective - 1)
        assert solution.certificate.verified and error <= model.target
        ratios.append(theirs / ours)
        yield (
            name,
            f"{ours:.2f} s",
            f"{error:.0e}",
            f"{theirs:.1f} s",
            f"{intervals}",
            f"{their_error:.0e}",
            f"{ratios[-1]:.0f}×",
        )


def warm_against_cold():
    for name in MODELS:
        colds, warms = [], []
        for _ in range(7):  # in turns, so that a busy moment hits both alike
            seconds, solution = timed(lambda name=name: cold(name))
            colds.append(seconds)
            problem = solution.problem
            for key in ("delta", "K"):
                for factor in (0.99, 1.01):
                    change = {key: problem.parameters[key] * factor}
                    seconds, warm = timed(
                        lambda p=problem, c=change, s=solution: ho.solve_ocp(p.with_parameters(**c), guess=s)
                    )
                    assert warm.certificate.verified
                    warms.append(seconds)
        slow, quick = statistics.median(colds), statistics.median(warms)
        yield name, f"{1e3 * slow:.0f} ms", f"{1e3 * quick:.1f} ms", f"{quick / slow:.3f}"


def scans():
    for name, (lowest, highest) in {"p2": (1.1, 2), "x": (20, 45), "horizon": (10, 30)}.items():
        costs, values = [], {name: np.linspace(lowest, highest, 100)}
        for _ in range(3):
            before = timed(lambda: cold("two_efforts"), 5)[0]
            seconds, scan = timed(lambda values=values: ho.scan(ho.load("two_efforts"), values))
            costs.append(2 * seconds / (before + timed(lambda: cold("two_efforts"), 5)[0]))
        verified = sum(solution.certificate.verified for solution in scan.solutions)
        yield f"{name} from {lowest} to {highest}", f"{verified} of 100", f"{statistics.median(costs):.0f}"


def command_against_imports() -> tuple[float, float]:
    """Both as whole processes, with their byte code kept as an installed package has it."""
    commands = ["-m", "harvestocp", "solve", "schaefer"], ["-c", "import casadi, numpy, scipy.sparse.linalg"]
    with tempfile.TemporaryDirectory() as cache:
        settings = os.environ | {"PYTHONPYCACHEPREFIX": cache, "PYTHONDONTWRITEBYTECODE": ""}
        runs = [
            functools.partial(subprocess.run, [sys.executable, *words], env=settings, capture_output=True, check=True)
            for words in commands
        ]
        ours, theirs = np.median([[timed(run)[0] for run in runs] for _ in range(16)][1:], axis=0)
    return ours, theirs


def main() -> None:
    print_machine()
    cold("schaefer")  # imports are not timed, for either side
    handwritten.solve(MODELS["schaefer"], 10)
    ratios: list[float] = []
    print_table(
        ("problem", "harvestocp", "error", "hand-written", "intervals", "error", "faster by"),
        against_handwritten(ratios),
    )
    print(f"Geometric mean: {statistics.geometric_mean(ratios):.0f} times faster.\n")
    print_table(("problem", "cold", "warm", "warm / cold"), warm_against_cold())
    print_table(("scan of two_efforts", "verified", "cold solves"), scans())
    ours, theirs = command_against_imports()
    print(
        f"The command takes {ours:.2f} s, or {ours / theirs:.2f} times the {theirs:.2f} s of importing its libraries."
    )


if __name__ == "__main__":
    main()
