"""One model through one peer, as its own examples do it. Prints JSON; peers.py calls this.

python benchmarks/peer_runs.py {yapss,rockit,handwritten} MODEL INTERVALS
"""

import json
import sys

import numpy as np
from models import MODELS, Model
from timing import timed


def with_yapss(model: Model, segments: int):
    """One phase, since the arcs are not known beforehand; its default mesh has 10 segments of 10 points."""
    import yapss
    from yapss.math import exp

    problem = yapss.Problem(name="harvest", nx=[len(model.start)], nu=[len(model.lower)], nq=[1])

    def objective(arg):
        arg.objective = arg.phase[0].integral[0]

    def continuous(arg):
        phase = arg.phase[0]
        rates, profit = model.equations(phase.state, phase.control)
        phase.dynamics[:] = rates
        phase.integrand[:] = [exp(-model.discount * phase.time) * profit]

    problem.functions.objective, problem.functions.continuous, problem.sense = objective, continuous, "maximize"
    bounds, guess, scale = problem.bounds.phase[0], problem.guess.phase[0], problem.scale.phase[0]
    bounds.initial_time.lower = bounds.initial_time.upper = 0
    bounds.final_time.lower = bounds.final_time.upper = model.horizon
    bounds.initial_state.lower[:] = bounds.initial_state.upper[:] = model.start
    bounds.state.lower[:] = 0
    bounds.final_state.lower[:] = [model.final_min.get(i, 0) for i in range(len(model.start))]
    bounds.control.lower[:], bounds.control.upper[:] = model.lower, model.upper
    guess.time = (0, model.horizon)
    guess.state = [(x, x) for x in model.start]
    guess.control = [((low + high) / 2,) * 2 for low, high in zip(model.lower, model.upper)]
    scale.state = scale.dynamics = [float(x) for x in model.start]
    scale.time = float(model.horizon)
    problem.mesh.phase[0].collocation_points = [10] * segments
    problem.mesh.phase[0].fraction = [1 / segments] * segments
    problem.derivatives.method, problem.derivatives.order = "auto", "second"
    problem.ipopt_options.print_level, problem.ipopt_options.sb = 0, "yes"
    solution = problem.solve()
    if solution.nlp_info.ipopt_status not in (0, 1):
        raise RuntimeError(solution.nlp_info.ipopt_status_message)
    return solution.objective, solution.phase[0].time_c, np.array(solution.phase[0].control).T


def with_rockit(model: Model, intervals: int):
    import casadi as ca
    import rockit

    ocp = rockit.Ocp(t0=0, T=model.horizon)
    x, u = ocp.state(len(model.start)), ocp.control(len(model.lower))
    rates, profit = model.equations(x, u)
    ocp.set_der(x, ca.vertcat(*rates))
    ocp.add_objective(-ocp.integral(ca.exp(-model.discount * ocp.t) * profit))
    ocp.subject_to(ocp.at_t0(x) == ca.DM(model.start))
    ocp.subject_to(x >= 0)
    ocp.subject_to(ca.DM(model.lower) <= (u <= ca.DM(model.upper)))
    for index, floor in model.final_min.items():
        ocp.subject_to(ocp.at_tf(x[index]) >= floor)
    ocp.set_initial(x, ca.DM(model.start))
    ocp.set_initial(u, (ca.DM(model.lower) + ca.DM(model.upper)) / 2)
    ocp.solver("ipopt", {"expand": True, "print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}})
    ocp.method(rockit.DirectCollocation(N=intervals))
    solution = ocp.solve()
    times, controls = solution.sample(u, grid="control")
    return -float(solution.value(ocp.objective)), (times[1:] + times[:-1]) / 2, controls.reshape(len(times), -1)[:-1]


def with_handwritten(model: Model, intervals: int):
    import handwritten

    return handwritten.solve(model, intervals)


if __name__ == "__main__":
    peer, name, size = globals()[f"with_{sys.argv[1]}"], sys.argv[2], int(sys.argv[3])
    peer(MODELS["schaefer"], 4)  # imports are not timed
    seconds, (value, times, controls) = timed(lambda: peer(MODELS[name], size))
    print(json.dumps({"seconds": seconds, "objective": value, "t": times.tolist(), "u": controls.tolist()}))
