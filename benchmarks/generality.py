"""Solve seeded random fisheries, and try to beat each verified answer with a fine direct solve.

python benchmarks/generality.py [--count 400] [--first 0]
"""

import argparse
import collections
import math
import time
from typing import NamedTuple

import numpy as np
from random_models import random_model

import harvestocp as ho
from harvestocp.collocation.direct.solver import DirectSolver, SolveOptions
from harvestocp.numerics.clock import Clock
from harvestocp.pontryagin.compiled_model import compile_model
from harvestocp.simulation.initial_guess import initial_guess
from harvestocp.simulation.integration import integrate_policy
from harvestocp.trials.record import Record

FINE_INTERVALS = 800
BEATEN_BY = 1e-7  # the certificate's tolerance
CUT = 21  # discount times; what follows is worth 1e-9 of the whole, far less than BEATEN_BY
GRADING = 4  # discount times over which the rival's intervals grow by a factor of e


class Outcome(NamedTuple):
    seed: int
    family: str
    verdict: str
    seconds: float
    rival_gain: float = math.nan


def fine_direct(problem: ho.Problem) -> float:
    """What the controls of a direct solve on a fine mesh really earn. It starts cold and knows no arcs."""
    shares = np.linspace(0, 1, FINE_INTERVALS + 1)
    if problem.horizon == math.inf:
        delta = problem.parameters["delta"]
        problem = problem.replace(horizon=CUT / delta)
        shares = np.log1p(shares * math.expm1(-CUT / GRADING))
        shares /= shares[-1]
    model, seed = initial_guess(compile_model(problem))
    solver = DirectSolver(model, 3, Clock(), Record(model, seed))
    direct = solver.solve(np.abs(shares) * problem.horizon, seed, SolveOptions(0.1, 1e-9, 300))
    if not direct.solved:
        return math.nan
    return integrate_policy(model, direct.trajectory, direct.final_costate, Clock()).objective


def outcome(seed: int) -> Outcome:
    family, problem = random_model(seed)
    start = time.perf_counter()
    try:
        solution = ho.solve_ocp(problem)
    except ho.SolveError as error:
        return Outcome(seed, family, type(error).__name__, time.perf_counter() - start)
    seconds = time.perf_counter() - start
    if not solution.certificate.verified:
        return Outcome(seed, family, "unverified", seconds)
    gain = (fine_direct(problem) - solution.objective) / max(abs(solution.objective), 1e-2)
    return Outcome(seed, family, "BEATEN" if gain > BEATEN_BY else "verified", seconds, gain)


def row(label: str, outcomes: list[Outcome]) -> str:
    verified = sum(o.verdict == "verified" for o in outcomes)
    seconds = [o.seconds for o in outcomes]
    return f"| {label} | {verified} of {len(outcomes)} | {np.median(seconds):.1f} s | {max(seconds):.0f} s |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=400)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    arguments = parser.parse_args()
    outcomes, families = [], collections.defaultdict(list)
    for seed in range(arguments.first, arguments.first + arguments.count):
        result = outcome(seed)
        print(
            f"{seed} ({result.family}): {result.verdict}, {result.seconds:.1f} s, rival {result.rival_gain:+.0e}",
            flush=True,
        )
        outcomes.append(result)
        families[result.family].append(result)
    print("\n| family | verified and not beaten | median | longest |\n|---|---|---|---|")
    for label, group in {**families, "all": outcomes}.items():
        print(row(label, group))
    gains = [o.rival_gain for o in outcomes if not math.isnan(o.rival_gain)]
    print(f"\nThe rival converged {len(gains)} times.")
    print(f"It gains a median of {np.median(gains):.0e} of the objective, and at most {max(gains):.0e}.")


if __name__ == "__main__":
    main()
