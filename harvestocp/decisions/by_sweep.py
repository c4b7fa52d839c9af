"""The sweep's way with decisions: it gives their gradient, and sequential quadratic programming follows that."""

import dataclasses

import numpy as np
from scipy.optimize import minimize

from harvestocp.decisions.answer import of_point
from harvestocp.decisions.direct import conditions
from harvestocp.decisions.nested.envelope import Envelope, Point
from harvestocp.decisions.nested.inner import Inner
from harvestocp.decisions.reduction import Reduction
from harvestocp.decisions.restoration import plan_of
from harvestocp.decisions.search import near, plan_from
from harvestocp.errors import SolveError
from harvestocp.numerics.arrays import Array
from harvestocp.numerics.clock import Clock, OutOfTime
from harvestocp.ordinary.solving import solve_ordinary
from harvestocp.results.certificate import Certificate, Check
from harvestocp.settings import Sweep
from harvestocp.simulation.initial_guess import initial_guess
from harvestocp.solution import Solution
from harvestocp.sweep.driver import refuse
from harvestocp.verification.certify import FINAL

_MOST_DECISIONS = 200  # each is a parameter of the inner problem, whose cost grows as their square
_ITERATIONS = 200
_SHARPER = 1e-3  # of the sweep's tolerance: the gain at which a step ends the search, where no control is swept
_BINDING = 1e-6  # a constraint that is broken by more would have changed the plan
_INEXACT = "the sweep's decisions are only as exact as its tolerance"


def require_sweepable(reduction: Reduction) -> None:
    for name, control in reduction.stated.controls.items():
        if control.levels:
            refuse(f"the control '{name}', which has levels: it follows a gradient, and none shows a switch to add")


def solve_by_sweep(reduction: Reduction, settings: Sweep, clock: Clock, guess: Solution | None) -> Solution:
    plan = plan_from(reduction, *(near(reduction, guess) if guess else initial_guess(reduction.first)))
    inner = Inner(reduction, plan, unconstrained=not reduction.continuous)
    if len(inner.names) > _MOST_DECISIONS:
        refuse(f"{len(inner.names):,} decisions; it takes up to {_MOST_DECISIONS}")
    if reduction.length and reduction.held:
        refuse("a free horizon beside a control with a step")
    envelope = Envelope(reduction, plan, inner, settings, clock)
    place, roots = envelope.place_of(np.zeros(0)), np.sqrt(envelope.weights)
    try:
        first = solve_ordinary(inner.at(envelope.vector_at(place), np.zeros(0)), settings, clock, guess)
    except SolveError as error:
        if error.last_iterate:
            error.last_iterate = of_point(envelope, envelope.point(place, error.last_iterate))
        raise
    best = envelope.point(place, first)
    met: dict[bytes, Point] = {(place * roots).tobytes(): best}

    def cost(scaled: Array) -> tuple[float, Array]:
        nonlocal best
        if not (point := met.get(scaled.tobytes()) or envelope.solved(scaled / roots, best.solution)):
            return 1.0 - best.value, np.zeros(len(scaled))  # worse than any, so that the step is cut
        if point.value > best.value and envelope.limits_at(point.place)[0].max(initial=0.0) < _BINDING**2:
            best = point
        return -point.value, -np.nan_to_num(point.gradient) / roots

    limits = {
        "type": "ineq",
        "fun": lambda scaled: -envelope.limits_at(scaled / roots)[0],
        "jac": lambda scaled: -envelope.limits_at(scaled / roots)[1] / roots,
    }
    options = {
        "maxiter": _ITERATIONS,
        "ftol": settings.tolerance * (_SHARPER**0.5 if reduction.continuous else _SHARPER),
    }
    try:
        trouble = (
            minimize(cost, place * roots, jac=True, method="SLSQP", constraints=[limits], options=options).nit
            >= _ITERATIONS
        )
    except OutOfTime:
        trouble = True
    solution = of_point(envelope, best)
    checks = conditions.feasibility(reduction, plan_of(reduction, solution)) if not reduction.continuous else []
    if any(check.name in ("path constraints", FINAL) and check.value > _BINDING for check in checks):
        refuse("a constraint that binds, or a periodic state, with no continuous control to hold it")
    checks = checks or [own for own in solution.certificate.checks if own.tolerance]
    solution = dataclasses.replace(
        solution, certificate=Certificate((*checks, Check.of("exact arcs", 1.0, 0.0)), _INEXACT)
    )
    if trouble:
        raise SolveError(
            "the sweep did not converge: its decisions were still moving when its limits ended it.", solution
        )
    return solution
