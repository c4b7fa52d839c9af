"""The certificate of an ordinary problem's solution, worked out afresh."""

import contextlib
import math
from typing import NamedTuple

import numpy as np

from harvestocp.errors import SolveError
from harvestocp.model.problem import equations_of, numbers_of
from harvestocp.model.reformulation import EARLY_CUT
from harvestocp.numerics.arrays import Array
from harvestocp.numerics.piecewise import Piecewise
from harvestocp.pontryagin.compiled_model import CompiledModel, compile_model
from harvestocp.pontryagin.scaled_model import ScaledModel
from harvestocp.pontryagin.scaling import measure, rescaled
from harvestocp.pontryagin.sensitivities import sensitivities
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

NOT_FINITE = Certificate((Check.of("dynamics", math.inf, TOLERANCE),))
_AT_LIMIT = 1e-7  # how near a limit counts as at it


class Reworked(NamedTuple):
    """With the `optimum` come the sensitivities of the maximization, both those that were reported and the others."""

    certificate: Certificate
    optimum: Optimum | None = None
    sensitivities: Array = np.zeros(0)


def reworked(solution: Solution) -> Reworked:
    if (miss := wrong_horizon(solution)) > TOLERANCE:
        return Reworked(Certificate((Check.of("horizon", miss, TOLERANCE),)))
    tries = []
    with np.errstate(all="ignore"):
        for model in models_of(solution):
            try:
                tries.append(_reworked(model, solution))
            except (ArithmeticError, ValueError):  # its numbers are not finite
                tries.append(Reworked(NOT_FINITE))
            if tries[-1].certificate.verified:
                return tries[-1]
    return min(tries, key=lambda own: sum(not check.passed for check in own.certificate.checks))


def wrong_horizon(solution: Solution) -> float:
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


def stray_arcs(solution: Solution) -> float:
    """How far an arc begins from where the last one ends, or from any time at which the controls may turn."""
    gaps = [0.0]
    for arcs in solution.arcs.values():
        starts = np.array([arc.start for arc in arcs])
        gaps += [*np.abs(starts - [0.0, *(arc.end for arc in arcs[:-1])]), *-np.diff(starts)]
        gaps += [np.abs(solution.t - start).min() for start in starts]
    return float(np.max(gaps) / solution.t[-1])


def _reworked(compiled: CompiledModel, solution: Solution) -> Reworked:
    sense, (path, arcs) = compiled.equations.sense, unpriced(compiled, solution)
    sizes = measure(compiled, path.at(np.array([0.5])), np.diff(path.edges), np.zeros(compiled.system.m))
    model = ScaledModel.of(compiled, sizes)
    with contextlib.suppress(SolveError):  # as the solve had them, where a first guess can be made
        model = initial_guess(compiled)[0]
    reported = sense * columns_of(solution.switching.values()).coefficients
    switching = Piecewise(solution.t, reported, None, path.period)
    names = compiled.equations.parameters
    slopes = sense * np.array([solution.sensitivities.get(name, math.nan) for name in names])
    claims = Claims(switching, slopes, len(equations_of(solution.problem).path))
    path = priced(rescaled(model, path), path, arcs, claims)
    model, (lower, upper) = rescaled(model, path), (limit.copy() for limit in model.limits)
    for index, curve in enumerate(solution.controls.values()):
        lower[index], upper[index] = curve._lower, curve._upper
    optimum = Optimum(model, path, arcs, certify(model, path, arcs, clipped=(lower, upper)))
    if not (stray := stray_arcs(solution)) <= TOLERANCE:
        optimum = optimum.with_checks(Check.of("arcs", stray, TOLERANCE))
    if math.isinf(numbers_of(solution.problem).shortest) and not path.endless:
        optimum = with_cut_checked(optimum, judge_cut(optimum, compile_model(solution.problem)))
    if unreported := [index for index, name in enumerate(names) if name not in solution.sensitivities]:
        slopes[unreported] = sensitivities(model, path, _AT_LIMIT)[unreported]
    optimum = with_differences(with_second_order(optimum)[0], claims)
    return Reworked(optimum.certificate, optimum, slopes)
