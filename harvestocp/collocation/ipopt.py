"""Calling IPOPT: quietly, alike on every machine, and so that Ctrl-C stops it."""

import io
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from harvestocp.model.numbers import Array

SOLVED = ("Solve_Succeeded", "Solved_To_Acceptable_Level")
QUIET = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False}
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


def run(solver: Any, inputs: dict[str, Array]) -> tuple[dict[str, Array], str, int]:
    """Call IPOPT through CasADi's raw buffers."""
    buffer, call = solver.buffer()
    arguments = {
        name: np.ascontiguousarray(inputs.get(name, np.zeros(solver.nnz_in(name))), dtype=float)
        for name in solver.name_in()
    }
    results = {name: np.zeros(solver.nnz_out(name)) for name in ("x", "f", "lam_x", "lam_g")}
    for name, values in arguments.items():
        buffer.set_arg(solver.index_in(name), values.data)
    for name, values in results.items():
        buffer.set_res(solver.index_out(name), values.data)
    with _interruptible():
        call()
    stats = buffer.stats()
    return results, stats["return_status"], stats["iter_count"]


@contextmanager
def _interruptible() -> Iterator[None]:
    """CasADi swallows Ctrl-C and reports a failed solve; raise it again, or the search would carry on."""
    usual = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(usual):
        yield
        return
    pressed, stderr = [], sys.stderr

    def handler(number: int, frame: Any) -> None:
        try:
            usual(number, frame)
        except KeyboardInterrupt:
            pressed.append(True)
            sys.stderr = io.StringIO()  # for its warning about that
            raise

    signal.signal(signal.SIGINT, handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, usual)
        if pressed:
            sys.stderr = stderr
            raise KeyboardInterrupt from None
