"""`solve_ocp`: from a problem to a solution, by either method."""

import dataclasses
import warnings
from typing import Any

from harvestocp.decisions.reduction import has_decisions, ordinary
from harvestocp.errors import ModelError, SolveError, brief
from harvestocp.model.fit_table import provisos
from harvestocp.model.likely_mistakes import likely_mistakes, mistaken_horizon
from harvestocp.model.noise import noise_left_out
from harvestocp.model.problem import Problem, require_problem
from harvestocp.model.series import beyond_ends
from harvestocp.numerics.clock import Clock, OutOfTime
from harvestocp.numerics.forks import importing
from harvestocp.numerics.integrators.ode import BlowUp
from harvestocp.numerics.threads import exclusive
from harvestocp.ordinary.solving import solve_ordinary
from harvestocp.output.progress import narrating
from harvestocp.results.calendar import on_calendar, since_start
from harvestocp.results.curves import Named
from harvestocp.settings import Collocation, Sweep, settings_of
from harvestocp.solution import Solution


@exclusive
def solve_ocp(
    problem: Problem, method: str | Collocation | Sweep = "collocation", *, guess: Solution | None = None
) -> Solution:
    """Find the optimal policy, with its arcs, shadow prices and certificate.

    Parameters
    ----------
    problem : Problem
        The model and its objective.
    method : {"collocation", "sweep"}, Collocation or Sweep, default "collocation"
        The method, or its settings.
    guess : Solution, optional
        An earlier solution to start from. The solve then follows that optimum, and leaves it only if it
        has become a saddle. It searches for no other.

    Returns
    -------
    Solution
        It may not be verified: see its `certificate`.

    Raises
    ------
    ModelError
        If an argument is wrong, or the sweep cannot handle the problem.
    InfeasibleError
        If no policy was found that meets the constraints.
    UnboundedError
        If the objective improves without end.
    SolveError
        If there is no answer for another reason, such as a time limit that ends before any feasible policy is met.

    Examples
    --------
    >>> import harvestocp as ho
    >>> solution = ho.solve_ocp(ho.load("schaefer"))
    >>> round(solution.objective, 4), solution.certificate.verified
    (128.8722, True)
    >>> dearer = ho.solve_ocp(solution.problem.with_parameters(c=20), guess=solution)
    >>> dearer.objective < solution.objective
    True
    """
    require_problem(problem)
    settings = settings_of(method)
    if guess is not None:
        _require_guess(problem, guess)
    if doubt := mistaken_horizon(problem):
        warnings.warn(doubt, stacklevel=3)
    clock, guess = Clock(settings.time_limit), guess and since_start(guess)
    try:
        with narrating():
            return _as_stated(problem, _solved(problem, settings, clock, guess))
    except OutOfTime:
        raise clock.error() from None
    except BlowUp as error:
        raise BlowUp(problem.start + error.time) from None
    except SolveError as error:
        if isinstance(error.last_iterate, Solution):
            error.last_iterate = _as_stated(problem, error.last_iterate)
        raise


def _solved(problem: Problem, settings: Collocation | Sweep, clock: Clock, guess: Solution | None) -> Solution:
    if not has_decisions(problem):
        return solve_ordinary(ordinary(problem), settings, clock, guess)
    with importing():
        from harvestocp.decisions.driver import solve_with_decisions  # which most solves need not wait for

    return solve_with_decisions(problem, settings, clock, guess)


def _as_stated(problem: Problem, found: Solution) -> Solution:
    """Without what a reformulation has added, and on the problem's calendar."""
    names = dict.fromkeys(("states", "costates"), problem.states) | dict.fromkeys(
        ("controls", "switching", "arcs"), problem.controls
    )
    own: dict[str, Any] = {
        group: Named({name: getattr(found, group)[name] for name in kept}) for group, kept in names.items()
    }
    own["choices"] = Named({name: found.choices[name] for name in problem.choices})
    own["sensitivities"] = Named({name: found.sensitivities[name] for name in problem.parameters})
    notes = [*found.notes, *noise_left_out(problem), *provisos(problem)]
    notes += beyond_ends(problem.series, problem.start, problem.start + found.horizon)
    return on_calendar(dataclasses.replace(found, problem=problem, notes=(*notes, *likely_mistakes(problem)), **own))


def _require_guess(problem: Problem, guess: object) -> None:
    if not isinstance(guess, Solution):
        raise ModelError(f"guess must be an earlier Solution, not {brief(guess)}.")
    if missing := (problem.states.keys() - guess.states.keys()) | (problem.controls.keys() - guess.controls.keys()):
        raise ModelError(
            f"the guess has no '{min(missing)}'. It must solve a problem with the same states and controls."
        )
