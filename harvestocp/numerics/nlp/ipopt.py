"""Calling IPOPT: quietly, alike on every machine, and so that an interrupt stops it."""

from typing import Any

import casadi as ca
import numpy as np

from harvestocp.numerics.arrays import Array
from harvestocp.numerics.blas import one_thread
from harvestocp.numerics.kernel import BufferedCall
from harvestocp.numerics.nlp import program as nlp
from harvestocp.numerics.signals import InterruptGuard

SOLVED = (nlp.SOLVED, nlp.ACCEPTABLE)
QUIET = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False, "inputs_check": False}
OVERCONSTRAINED = "Not_Enough_Degrees_Of_Freedom"
INFEASIBLE, DIVERGING = "Infeasible_Problem_Detected", "Diverging_Iterates"
HOPELESS = (OVERCONSTRAINED, INFEASIBLE, DIVERGING, "Invalid_Number_Detected")
OPTIONS = {
    "print_level": 0,
    "sb": "yes",
    "linear_solver": "mumps",
    "bound_relax_factor": 0.0,  # a relaxed limit lets a log or root see a negative number
    "nlp_scaling_method": "none",
    "mumps_pivot_order": 0,
    "mumps_permuting_scaling": 0,
    "mumps_scaling": 0,
    "mumps_mem_percent": 100,
    "min_refinement_steps": 0,
    "diverging_iterates_tol": 1e12,
    "option_file_name": "",  # an ipopt.opt in the working folder must not change the answer
}


def stopping_after(seconds: float) -> dict[str, float]:
    """The option for it. IPOPT takes only a time that is positive and finite."""
    return {"max_wall_time": float(np.clip(seconds, 1e-3, 1e9))}


def solver_of(
    program: nlp.Program,
    barrier: float,
    tolerance: float,
    iterations: int,
    seconds: float,
    straying: float = nlp.STRAYING,
) -> Any:
    options = {
        "tol": tolerance,
        "acceptable_tol": nlp.ACCEPTABLE_ERROR * tolerance,
        "acceptable_iter": nlp.ACCEPTABLE_ITERATIONS,
        "max_iter": iterations,
        **stopping_after(seconds),
        "mu_init": barrier,
        "bound_push": nlp.first_gap(barrier),
        "bound_frac": nlp.first_gap(barrier),
        "theta_max_fact": straying,
        "bound_mult_init_method": "mu-based",
    }
    given = {"grad_f": program.gradient, "jac_g": program.jacobian, "hess_lag": program.hessian, "no_nlp_grad": True}
    return ca.nlpsol("collocation", "ipopt", program.values, given | QUIET | {"ipopt": OPTIONS | options})


def run(solver: Any, inputs: dict[str, Array]) -> nlp.Outcome:
    call = BufferedCall(solver)
    results = dict(zip(solver.name_out(), call.outputs))
    if np.sum(inputs["lbg"] == inputs["ubg"]) > np.sum(inputs["lbx"] < inputs["ubx"]):
        # IPOPT would try to free the fixed variables, and with unrelaxed limits that crashes the process.
        return nlp.Outcome(results | {"x": inputs["x0"]}, OVERCONSTRAINED, 0, False)
    with InterruptGuard(muted=True), one_thread(ipopt=True):
        call(*(inputs.get(name, place) for name, place in zip(solver.name_in(), call.inputs)))
    stats = call.stats()
    return nlp.Outcome(
        results,
        stats["return_status"],
        stats["iter_count"],
        any(stats.get("iterations", {}).get("regularization_size", [])[-1:]),
    )
