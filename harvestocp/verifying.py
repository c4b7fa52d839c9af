"""`verify`: a solution's certificate, worked out afresh."""

import dataclasses

from harvestocp.decisions.reduction import has_decisions, ordinary
from harvestocp.errors import ModelError, brief
from harvestocp.numerics.forks import importing
from harvestocp.numerics.threads import exclusive
from harvestocp.ordinary.verifying import reworked
from harvestocp.results.calendar import since_start
from harvestocp.results.certificate import Certificate, Check
from harvestocp.solution import Solution
from harvestocp.verification.certify import TOLERANCE


@exclusive
def verify(solution: Solution) -> Certificate:
    """Work a solution's certificate out afresh, from its problem and its functions of time.

    The certificate that it carries plays no part, so a saved file with an edited parameter fails. "Verified" means a
    local optimum; this does not search for a better one.

    Parameters
    ----------
    solution : Solution
        From `solve_ocp` or `load_solution`.

    Returns
    -------
    Certificate
        With each check.

    Raises
    ------
    ModelError
        If `solution` is not one.

    Examples
    --------
    >>> import dataclasses
    >>> import harvestocp as ho
    >>> solution = ho.solve_ocp(ho.load("schaefer"))
    >>> ho.verify(solution).verified
    True
    >>> ho.verify(dataclasses.replace(solution, problem=solution.problem.with_parameters(r=0.7))).verified
    False
    """
    if not isinstance(solution, Solution):
        hint = f"Read it first: load_solution({solution!r})." if isinstance(solution, str) else "Call solve_ocp first."
        raise ModelError(f"verify takes a Solution, not {brief(solution)}. {hint}")
    problem = solution.problem
    if any(list(getattr(problem, own)) != list(getattr(solution, own)) for own in ("states", "controls", "choices")):
        raise ModelError("this solution's states and controls are not those of its problem. Solve the problem again.")
    if solution.t[0] != problem.start:
        return Certificate((Check.of("horizon", float("inf"), TOLERANCE),))
    if not has_decisions(problem):
        return reworked(dataclasses.replace(since_start(solution), problem=ordinary(problem))).certificate
    with importing():
        from harvestocp.decisions.driver import verify_with_decisions  # which most solutions need not wait for

    return verify_with_decisions(since_start(solution))
