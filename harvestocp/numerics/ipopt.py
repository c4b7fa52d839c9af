"""Calling IPOPT: quietly, alike on every machine, and so that an interrupt stops it."""

from typing import Any

import numpy as np

from harvestocp.numerics.arrays import Array
from harvestocp.numerics.kernel import BufferedCall
from harvestocp.numerics.signals import InterruptGuard

SOLVED = ("Solve_Succeeded", "Solved_To_Acceptable_Level")
QUIET = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False, "inputs_check": False}
OVERCONSTRAINED = "Not_Enough_Degrees_Of_Freedom"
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


def run(solver: Any, inputs: dict[str, Array]) -> tuple[dict[str, Array], str, int, bool]:
    """The results by CasADi's names, IPOPT's status, its number of iterations, and whether the last was on a saddle."""
    call = BufferedCall(solver)
    results = dict(zip(solver.name_out(), call.outputs))
    if np.sum(inputs["lbg"] == inputs["ubg"]) > np.sum(inputs["lbx"] < inputs["ubx"]):
        # IPOPT would try to free the fixed variables, and with unrelaxed limits that crashes the process.
        return results | {"x": inputs["x0"]}, OVERCONSTRAINED, 0, False
    with InterruptGuard(muted=True):
        call(*(inputs.get(name, place) for name, place in zip(solver.name_in(), call.inputs)))
    stats = call.stats()
    return (
        results,
        stats["return_status"],
        stats["iter_count"],
        any(stats.get("iterations", {}).get("regularization_size", [])[-1:]),
    )
