"""Feedback rules: what they cost, whether their `error` is honest, and QuantEcon's DiscreteDP beside them.

python benchmarks/rules.py [cost] [honesty] [peer]
"""

import dataclasses
import math
import multiprocessing
import resource
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from random_models import random_model
from timing import print_machine, print_table, timed

import harvestocp as ho

MODELS, STARTS = 48, 5  # random fisheries without noise, and the states of each at which `solve_ocp` is asked
NOISY_SCHAEFER = 198.526078  # by central differences on 160,001 points


def variant(name: str, horizon: float | None = None, parameters: dict | None = None, **noise: str) -> ho.Problem:
    problem = ho.load(name).with_parameters(**parameters or {})
    states = {own: dataclasses.replace(state, noise=noise.get(own)) for own, state in problem.states.items()}
    return problem.replace(states=states, horizon=horizon or problem.horizon)


CASES = {
    "`schaefer` for ever": ("schaefer", math.inf, {}, {}),
    "the same with noise": ("schaefer", math.inf, {}, {"x": "0.3*x"}),
    "`lake`, with a Skiba point": ("lake", None, {"b": 0.65, "c": 0.5}, {}),
    "`depensation`": ("depensation", None, {}, {}),
    "`reef_fish` with noise": ("reef_fish", None, {}, {"x": "0.2*x"}),
    "`schaefer`, 20 years": ("schaefer", None, {}, {}),
    "the same with noise ": ("schaefer", None, {}, {"x": "0.3*x"}),
    "`seasonal_growth`": ("seasonal_growth", None, {}, {}),
    "the same with noise  ": ("seasonal_growth", None, {}, {"x": "0.3*x"}),
    "`landing_tax`": ("landing_tax", None, {}, {}),
    "`two_efforts` for ever": ("two_efforts", math.inf, {}, {}),
    "the same with noise   ": ("two_efforts", math.inf, {}, {"x": "0.2*x", "y": "0.3*y"}),
    "`two_efforts`, 20 years": ("two_efforts", None, {}, {}),
    "the same with noise    ": ("two_efforts", None, {}, {"x": "0.2*x", "y": "0.3*y"}),
}


def cost(title: str) -> list[str]:
    """Each solve is of a problem that was just loaded, in a process that has imported all."""
    name, horizon, parameters, noise = CASES[title]
    warnings.simplefilter("ignore")
    ho.solve_ocp(ho.load("schaefer")), ho.feedback(ho.load("noisy_schaefer"))
    seconds, rule = timed(lambda: ho.feedback(variant(name, horizon, parameters, **noise)))
    if seconds < 2:
        seconds, _ = timed(lambda: ho.feedback(variant(name, horizon, parameters, **noise)), 5)
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    solve, _ = timed(lambda: ho.solve_ocp(variant(name, horizon, parameters)), 3)
    figures = (
        f"{rule.error:.0e}",
        f"{seconds:.2g}",
        f"{seconds / solve:.{1 if seconds < 10 * solve else 0}f}",
        f"{memory:.1f}",
    )
    return [title.strip(), str(len(rule.domain)), *figures]


def honesty(seed: int) -> tuple[int, bool, float, list[float]] | None:
    """The states, whether time matters, the rule's error, and the true errors where it gives no warning."""
    problem, random, errors = random_model(seed)[1], np.random.default_rng(seed), []
    if len(problem.states) > 2:
        return None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        rule = ho.feedback(problem)
        for _ in range(STARTS):
            start = {name: random.uniform(*ends) for name, ends in rule.domain.items()}
            caught.clear()
            value, warned = rule.value(**start), bool(caught)
            states = {name: dataclasses.replace(own, initial=start[name]) for name, own in problem.states.items()}
            solution = ho.solve_ocp(problem.replace(states=states))
            if solution.certificate.verified and solution.objective and not warned:
                errors.append(abs(value / solution.objective - 1))
    return len(problem.states), "t" in rule.table([problem.start]), rule.error, errors


def honesty_rows(found: list) -> list[list[str]]:
    rows = []
    for kind in sorted({own[:2] for own in found}):
        own = [each for each in found if each[:2] == kind]
        ratios = np.array([error / each[2] for each in own for error in each[3]])
        stated, worst = [each[2] for each in own], max(error for each in own for error in each[3])
        counts = str(kind[0]), "yes" if kind[1] else "no", str(len(own)), str(len(ratios))
        rows.append([*counts, f"{np.median(stated):.0e}", f"{max(stated):.0e}", f"{worst:.0e}", f"{ratios.max():.2f}"])
    return rows


def peer(nodes: int) -> float:
    """`noisy_schaefer` as its user would give it to DiscreteDP: a chain in log x, central wherever that is one."""
    import scipy.sparse
    from quantecon.markov import DiscreteDP

    z, width = np.linspace(math.log(70) - 6, math.log(70) + 2, nodes + 1, retstep=True)
    place, effort = np.repeat(np.arange(nodes + 1), 2), np.tile([0.0, 1.0], nodes + 1)
    x = np.exp(z[place])
    drift, spread = 0.71 * (1 - x / 80.5) - effort - 0.045, 0.045 / width**2
    spread = np.maximum(spread, np.abs(drift) / (2 * width))
    up, down = spread + drift / (2 * width), spread - drift / (2 * width)
    pace, rows = (up + down).max(), np.tile(np.arange(len(place)), 3)
    columns = np.concatenate([np.minimum(place + 1, nodes), np.maximum(place - 1, 0), place])
    moves = scipy.sparse.csr_matrix((np.concatenate([up, down, pace - up - down]) / pace, (rows, columns)))
    problem = DiscreteDP((x - 17.5) * effort / (pace + 0.05), moves, pace / (pace + 0.05), place, effort.astype(int))
    return float(problem.solve("policy_iteration").v[nodes * 3 // 4])


def peer_rows() -> list[list[str]]:
    ho.feedback(ho.load("noisy_schaefer")), peer(16)  # imports, and Numba's compilation
    seconds, rule = timed(lambda: ho.feedback(ho.load("noisy_schaefer")), 5)
    rows = [["harvestocp", "its own", f"{(error := abs(rule.objective / NOISY_SCHAEFER - 1)):.0e}", f"{seconds:.2g}"]]
    for wanted in (1e-5, max(error, 1e-7)):
        nodes = next(own for own in 2 ** np.arange(6, 20) if abs(peer(own) / NOISY_SCHAEFER - 1) <= wanted)
        seconds, value = timed(lambda nodes=nodes: peer(nodes), 5)
        rows.append(["DiscreteDP", f"{nodes + 1:,}", f"{abs(value / NOISY_SCHAEFER - 1):.0e}", f"{seconds:.2g}"])
    return rows


def main(parts: list[str]) -> None:
    print_machine()
    if "cost" in parts:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
            print_table(["problem", "states", "`error`", "seconds", "cold solves", "GB"], pool.map(cost, CASES))
    if "honesty" in parts:
        with ProcessPoolExecutor(2) as pool:
            rows = honesty_rows([*filter(None, pool.map(honesty, range(MODELS)))])
        headings = ["states", "time matters", "models", "starts", "median `error`", "largest", "largest true error"]
        print_table([*headings, "most of `error` used"], rows)
    if "peer" in parts:
        print_table(["method", "nodes", "error at the start", "seconds"], peer_rows())


if __name__ == "__main__":
    main(sys.argv[1:] or ["cost", "honesty", "peer"])
