"""Fits to simulated data: what they cost, and how often their intervals cover the truth.

python benchmarks/fits.py [cost] [coverage] [DRAWS]
"""

import sys
import warnings
from pathlib import Path

import numpy as np
from timing import print_machine, print_table, timed

import harvestocp as ho

sys.path.append(str(Path(__file__).parent.parent / "examples"))
from simulated_data import FOX, PREY_AND_PREDATOR, RECORDED_EFFORT, SCHAEFER, Fishery, cycle

DRAWS = 200
FISHERIES = {
    "Schaefer": SCHAEFER,
    "Fox, with its start": FOX,
    "recorded effort": RECORDED_EFFORT,
    "prey and predator": PREY_AND_PREDATOR,
}
COSTLY = {
    "Schaefer, 360 months": SCHAEFER.but(efforts={"F": cycle(360, 0.4)}, widths=np.full(360, 1 / 12)),
    "Schaefer, hardly fished: open ends": SCHAEFER.but(efforts={"F": cycle(40, 0.01)}),
}


def far_off(fishery: Fishery, seed: int) -> ho.Problem:
    """With each guess ten times too large or too small."""
    random = np.random.default_rng([seed, 1])
    return fishery.problem({name: own * 10.0 ** random.choice([-1, 1]) for name, own in fishery.truth.items()})


def cost(title: str, fishery: Fishery, solve: float) -> list[str]:
    data = fishery.data()
    seconds, fit = timed(lambda: ho.fit(far_off(fishery, 0), data), 3)
    row = [title, str(len(fishery.truth)), f"{seconds:.1f} s", f"{seconds / solve:.0f}"]
    if not all(0 < end < np.inf for pair in fit.intervals.values() for end in pair):
        return [*row, ""]  # the risk of such a fit means nothing
    drawing, _ = timed(lambda: ho.risk(fit, until=fit.problem.start + 20))
    return [*row, f"{drawing:.0f} s"]


def coverage(title: str, fishery: Fishery, draws: int) -> list[str]:
    truth = {**fishery.truth, "MSY": fishery.msy or ho.reference_points(fishery.problem()).msy.harvest}
    covered, verified = dict.fromkeys(truth, 0), 0
    for seed in range(draws):
        fit = ho.fit(far_off(fishery, seed), fishery.data(seed))
        verified += fit.certificate.verified
        for name, (low, high) in fit.intervals.items():
            covered[name] += low <= truth[name] <= high
    shares = ", ".join(f"{name} {100 * own / draws:.1f}" for name, own in covered.items())
    return [title, shares, f"{100 * verified / draws:.1f}"]


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    wanted = [own for own in sys.argv[1:] if not own.isdigit()] or ["cost", "coverage"]
    draws = int(next(filter(str.isdigit, sys.argv[1:]), DRAWS))
    print_machine()
    if "cost" in wanted:
        solve, _ = timed(lambda: ho.solve_ocp(ho.load("schaefer")), 9)
        rows = (cost(title, own, solve) for title, own in (FISHERIES | COSTLY).items())
        print_table(["model", "parameters", "fit", "in solves", "`risk`, 1000 runs"], rows)
    if "coverage" in wanted:
        print_table(["model", "covered, %", "verified, %"], (coverage(*own, draws) for own in FISHERIES.items()))
