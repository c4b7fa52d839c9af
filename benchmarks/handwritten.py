"""The baseline: a plain CasADi transcription. Radau, degree 3, one control value an interval, expanded to SX."""

import time

import casadi as ca
import numpy as np
from models import Model

DEGREE = 3


def solve(model: Model, intervals: int) -> tuple[float, np.ndarray, np.ndarray]:
    """The objective, the middle of each interval, and the controls there."""
    n, m, step = len(model.start), len(model.lower), model.horizon / intervals
    nodes = ca.collocation_points(DEGREE, "radau")
    slopes, _, weights = ca.collocation_coeff(nodes)
    t0, x0, xs, u = ca.SX.sym("t0"), ca.SX.sym("x0", n), ca.SX.sym("x", n, DEGREE), ca.SX.sym("u", m)
    rates, profits = zip(*(model.equations(xs[:, j], u) for j in range(DEGREE)))
    defects = ca.horzcat(x0, xs) @ slopes - step * ca.horzcat(*(ca.vertcat(*rate) for rate in rates))
    gain = step * sum(
        w * ca.exp(-model.discount * (t0 + step * node)) * profit
        for w, node, profit in zip(weights.full().ravel(), nodes, profits)
    )
    interval = ca.Function("interval", [t0, x0, xs, u], [defects, gain]).map(intervals)

    states, controls = ca.MX.sym("x", n, DEGREE * intervals), ca.MX.sym("u", m, intervals)
    starts = ca.horzcat(ca.DM(model.start), states[:, DEGREE - 1 : -1 : DEGREE])
    defects, gains = interval(step * np.arange(intervals)[None], starts, states, controls)
    program = {"x": ca.veccat(states, controls), "f": -ca.sum2(gains), "g": ca.vec(defects)}
    ipopt = {"print_level": 0, "sb": "yes", "tol": 1e-12, "bound_relax_factor": 0}
    solver = ca.nlpsol("handwritten", "ipopt", program, {"expand": True, "print_time": False, "ipopt": ipopt})
    floors = np.zeros((DEGREE * intervals, n))
    floors[-1, list(model.final_min)] = list(model.final_min.values())
    middle = (np.array(model.lower) + model.upper) / 2
    found = solver(
        x0=np.concatenate([np.tile(model.start, DEGREE * intervals), np.tile(middle, intervals)]),
        lbx=np.concatenate([floors.ravel(), np.tile(model.lower, intervals)]),
        ubx=np.concatenate([np.full(floors.size, np.inf), np.tile(model.upper, intervals)]),
        lbg=0,
        ubg=0,
    )
    return (
        -float(found["f"]),
        step * (np.arange(intervals) + 0.5),
        found["x"].full()[floors.size :].reshape(intervals, m),
    )


def coarsest_mesh(model: Model, most: int = 25_600) -> tuple[int, float, float]:
    """The first of 100, 200, 400... intervals that meets the model's target: its size, seconds and error."""
    intervals = 100
    while True:
        start = time.perf_counter()
        error = abs(solve(model, intervals)[0] / model.objective - 1)
        if error <= model.target or intervals >= most:
            return intervals, time.perf_counter() - start, error
        intervals *= 2
