"""A nonlinear program, and what a solver makes of it."""

from typing import Any, NamedTuple

from harvestocp.numerics.arrays import Array

SOLVED, ACCEPTABLE, TOO_MANY_ITERATIONS = "Solve_Succeeded", "Solved_To_Acceptable_Level", "Maximum_Iterations_Exceeded"
ACCEPTABLE_ERROR, ACCEPTABLE_ITERATIONS = 100, 8  # times the tolerance; and how often in a row it must be met
STRAYING = 1e4  # IPOPT's default for the most infeasibility that a step may lead to; times the start's, if over 1


class Program(NamedTuple):
    """Minimize f(x, p) with limits on x and on g(x, p). Each member is a CasADi function of x and p.

    `values` gives f and g. `gradient` and `jacobian` give a blank, and then the derivative of f and of g. `hessian`
    also takes a weight of f and multipliers of g, and gives the upper triangle for their weighted sum.
    """

    values: Any
    gradient: Any
    jacobian: Any
    hessian: Any


class Outcome(NamedTuple):
    """`found` has x, f, lam_x and lam_g, as CasADi names them. The statuses are IPOPT's."""

    found: dict[str, Array]
    status: str
    iterations: int
    saddle: bool  # the Hessian still had to be corrected at the end


def first_gap(barrier: float) -> float:
    """How far a start is moved in from its limits. A light barrier trusts it more."""
    return min(1e-2, 10 * barrier)
