"""Start seeded models on both sides of their tipping points, and count the answers that a fine dynamic programme beats.

python benchmarks/tipping.py [--models 100] [--first 0] [--wider 1]
"""

import argparse
import collections
import time

import numpy as np
from tipping_models import Model, Programme, draw

import harvestocp as ho

NEAREST, FARTHEST = 0.002, 0.15  # of the tipping point: how far from it a start lies, evenly in the logarithm
BEATEN_BY = 1e-6  # of the objective: above the error of the programme's own integration


def problem_of(model: Model, start: float, wider: float = 1.0) -> ho.Problem:
    states = {name: ho.State(rate, float(own)) for name, rate, own in zip("xy", model.rates, [start, *model.others])}
    controls = {"u": ho.Control(model.limits[0], wider * model.limits[1])}
    return ho.Problem(
        states=states, controls=controls, maximize=model.payoff, discount=model.discount, horizon=model.horizon
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=100)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--wider", type=float, default=1.0, help="times the upper limit that the programme has")
    arguments = parser.parse_args()
    tally, seconds, margins = collections.Counter(), [], []
    for seed in range(arguments.first, arguments.first + arguments.models):
        programme = Programme(model := draw(seed))
        distances = np.exp(np.random.default_rng([1, seed]).uniform(np.log(NEAREST), np.log(FARTHEST), 2))
        starts = programme.tipping_point() * (1 + distances * [-1, 1])
        for start, rival in zip(starts, programme.follow(starts)[0]):
            began = time.perf_counter()
            try:
                solution = ho.solve_ocp(problem_of(model, start, arguments.wider))
            except ho.SolveError as error:
                tally["no answer"] += 1
                print(f"seed {seed} ({model.family}) from {start:.8g}: {error}", flush=True)
                continue
            seconds.append(time.perf_counter() - began)
            margins.append((solution.objective - rival) / max(abs(solution.objective), 1e-3))
            beaten, verified = margins[-1] < -BEATEN_BY, solution.certificate.verified
            tally.update(
                {"beaten": int(beaten), "verified": int(verified), "with rivals": int(len(solution.local_optima) > 1)}
            )
            if beaten or not verified:
                verdict = f"BEATEN by {rival:.8g}" if beaten else f"not verified: {solution.certificate.reason}"
                print(f"seed {seed} ({model.family}) from {start:.8g}: {solution.objective:.8g}, {verdict}", flush=True)
    print(f"{2 * arguments.models} starts: {dict(tally)}")
    print(f"the programme falls short by a median of {np.median(margins):.1e}, and at most {max(margins):.1e}")
    print(f"a solve takes a median of {np.median(seconds):.2f} s, and at most {max(seconds):.1f} s")


if __name__ == "__main__":
    main()
