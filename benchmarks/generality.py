"""Solve seeded variants of four catalog problems, and try to beat each verified answer with a fine direct solve.

python benchmarks/generality.py [--count 50] [NAME ...]
"""

import argparse
import collections
import dataclasses
import time

import numpy as np

import harvestocp as ho
from harvestocp.collocation.direct.solver import DirectSolver, SolveOptions
from harvestocp.numerics.clock import Clock
from harvestocp.pontryagin.compiled_model import compile_model
from harvestocp.simulation.initial_guess import initial_guess
from harvestocp.simulation.integration import integrate_policy
from harvestocp.trials.record import Record

PROBLEMS = ["schaefer", "prey_harvest", "two_efforts", "warming"]
TEMPERATURES = {"T", "T_ref"}
FINE_INTERVALS = 800


def variant(name: str, seed: int) -> ho.Problem:
    """Every parameter but the temperatures, and the start, moved by up to 30%."""
    problem, random = ho.load(name), np.random.default_rng([PROBLEMS.index(name), seed])
    parameters = {k: v if k in TEMPERATURES else v * random.uniform(0.7, 1.3) for k, v in problem.parameters.items()}
    states = {
        k: dataclasses.replace(s, initial=s.initial * random.uniform(0.7, 1.3)) for k, s in problem.states.items()
    }
    return problem.replace(parameters=parameters, states=states)


def fine_direct(problem: ho.Problem) -> float:
    """What the controls of a direct solve on a fine even mesh really earn. It starts cold and knows no arcs."""
    model, seed = initial_guess(compile_model(problem))
    edges = np.linspace(0, problem.horizon, FINE_INTERVALS + 1)
    direct = DirectSolver(model, 3, Clock(), Record(model, seed)).solve(edges, seed, SolveOptions(0.1, 1e-9, 1000))
    return (
        integrate_policy(model, direct.trajectory, direct.final_costate, Clock()).objective if direct.solved else np.nan
    )


def outcome(problem: ho.Problem) -> tuple[str, float]:
    start = time.perf_counter()
    try:
        solution = ho.solve_ocp(problem)
    except ho.SolveError as error:
        return type(error).__name__, time.perf_counter() - start
    seconds = time.perf_counter() - start
    if not solution.certificate.verified:
        return "unverified", seconds
    rival = fine_direct(problem)
    if np.isnan(rival):
        return "verified, but the direct solve failed", seconds
    return "BEATEN" if rival > solution.objective + 1e-7 * max(abs(solution.objective), 1e-2) else "verified", seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=PROBLEMS)
    parser.add_argument("--count", type=int, default=50)
    arguments = parser.parse_args()
    for name in arguments.names:
        results = [outcome(variant(name, seed)) for seed in range(arguments.count)]
        seconds = [seconds for _, seconds in results]
        tally = collections.Counter(kind for kind, _ in results)
        print(
            f"{name}: {dict(tally)}; median {np.median(seconds):.2f} s, "
            f"longest {max(seconds):.1f} s (seed {np.argmax(seconds)})"
        )
        for seed, (kind, _) in enumerate(results):
            if kind != "verified":
                print(f"  seed {seed}: {kind}", flush=True)


if __name__ == "__main__":
    main()
