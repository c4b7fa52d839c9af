"""A cold solve against the hand-written transcription, a warm solve against a cold one, and a scan.

python benchmarks/speed.py
"""

import statistics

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


def scan_in_cold_solves() -> float:
    costs = []
    for _ in range(5):
        one = timed(lambda: cold("prey_harvest"), 5)[0]
        seconds, scan = timed(lambda: ho.scan(ho.load("prey_harvest"), {"delta": np.linspace(0.01, 0.2, 100)}))
        assert all(solution.certificate.verified for solution in scan.solutions)
        costs.append(seconds / one)
    return statistics.median(costs)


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
    print(f"100 values of delta on prey_harvest cost {scan_in_cold_solves():.1f} cold solves.")


if __name__ == "__main__":
    main()
