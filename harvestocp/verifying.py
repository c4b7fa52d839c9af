"""`verify`: a solution's certificate, worked out afresh."""

import contextlib
import math

import numpy as np

from harvestocp.errors import ModelError, SolveError, brief
from harvestocp.model.problem import equations_of, numbers_of
from harvestocp.model.reformulation import EARLY_CUT
from harvestocp.numerics.piecewise import Piecewise
from harvestocp.numerics.threads import exclusive
from harvestocp.pontryagin.compiled_model import CompiledModel, compile_model
from harvestocp.pontryagin.scaled_model import ScaledModel
from harvestocp.pontryagin.scaling import measure, rescaled
from harvestocp.results.certificate import Certificate, Check
from harvestocp.simulation.initial_guess import initial_guess
from harvestocp.solution import Solution
from harvestocp.verification.certify import TOLERANCE, certify
from harvestocp.verification.differences import Claims, with_differences
from harvestocp.verification.endless import judge_cut, with_cut_checked
from harvestocp.verification.multipliers import priced
from harvestocp.verification.optimum import Optimum
from harvestocp.verification.restoration import columns_of, models_of, unpriced
from harvestocp.verification.second_order import with_second_order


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
    if (list(problem.states), list(problem.controls)) != (list(solution.states), list(solution.controls)):
        raise ModelError("this solution's states and controls are not those of its problem. Solve the problem again.")
    if (miss := _wrong_horizon(solution)) > TOLERANCE:
        return Certificate((Check.of("horizon", miss, TOLERANCE),))
    certificates = []
    with np.errstate(all="ignore"):
        for model in models_of(solution):
            try:
                certificates.append(_certificate(model, solution))
            except (ArithmeticError, ValueError):  # its numbers are not finite
                certificates.append(Certificate((Check.of("dynamics", math.inf, TOLERANCE),)))
            if certificates[-1].verified:
                return certificates[-1]
    return min(certificates, key=lambda own: sum(not check.passed for check in own.checks))


def _wrong_horizon(solution: Solution) -> float:
    """How far the solution's horizon is from its own grid's, or from one that the problem allows, as a share."""
    numbers, end = numbers_of(solution.problem), float(solution.t[-1])
    curves = [*solution.states.values(), *solution.controls.values(), *solution.costates.values()]
    endings = {(curve._pieces.drift is not None, curve._pieces.period) for curve in curves}
    if solution.t[0] or endings != {(math.isinf(solution.horizon), solution.period or 0.0)}:
        return math.inf
    if solution.period and any(arcs[-1].end != end for arcs in solution.arcs.values()):
        return math.inf
    if math.isinf(solution.horizon):
        drifts = [curve._pieces.drift for own in (solution.controls, solution.costates) for curve in own.values()]
        return 0.0 if math.isinf(numbers.shortest) and not np.any(np.array(drifts)) else math.inf
    misses = [abs(solution.horizon / end - 1), *(abs(arcs[-1].end / end - 1) for arcs in solution.arcs.values())]
    if math.isinf(numbers.shortest):
        misses.append(math.exp(-numbers.discount * end) / EARLY_CUT - 1)
    else:
        misses += [numbers.shortest / end - 1, 1 - numbers.longest / end]
    return float(np.nan_to_num(np.max(misses), nan=math.inf))


def _stray_arcs(solution: Solution) -> float:
    """How far an arc begins from where the last one ends, or from any time at which the controls may turn."""
    gaps = [0.0]
    for arcs in solution.arcs.values():
        starts = np.array([arc.start for arc in arcs])
        gaps += [*np.abs(starts - [0.0, *(arc.end for arc in arcs[:-1])]), *-np.diff(starts)]
        gaps += [np.abs(solution.t - start).min() for start in starts]
    return float(np.max(gaps) / solution.t[-1])


def _certificate(compiled: CompiledModel, solution: Solution) -> Certificate:
    sense, (path, arcs) = compiled.equations.sense, unpriced(compiled, solution)
    sizes = measure(compiled, path.at(np.array([0.5])), np.diff(path.edges), np.zeros(compiled.system.m))
    model = ScaledModel.of(compiled, sizes)
    with contextlib.suppress(SolveError):  # as the solve had them, where a first guess can be made
        model = initial_guess(compiled)[0]
    reported = sense * columns_of(solution.switching.values()).coefficients
    switching = Piecewise(solution.t, reported, None, path.period)
    slopes = sense * np.array([solution.sensitivities.get(name, math.nan) for name in solution.problem.parameters])
    claims = Claims(switching, slopes, len(equations_of(solution.problem).path))
    path = priced(rescaled(model, path), path, arcs, claims)
    model, (lower, upper) = rescaled(model, path), (limit.copy() for limit in model.limits)
    for index, curve in enumerate(solution.controls.values()):
        lower[index], upper[index] = curve._lower, curve._upper
    optimum = Optimum(model, path, arcs, certify(model, path, arcs, clipped=(lower, upper)))
    if not (stray := _stray_arcs(solution)) <= TOLERANCE:
        optimum = optimum.with_checks(Check.of("arcs", stray, TOLERANCE))
    if math.isinf(numbers_of(solution.problem).shortest) and not path.endless:
        optimum = with_cut_checked(optimum, judge_cut(optimum, compile_model(solution.problem)))
    return with_differences(with_second_order(optimum)[0], claims).certificate
