"""Infinite horizons: the path into a steady state or a cycle, or else a horizon past which nothing counts."""

import dataclasses
import functools
from collections.abc import Iterator

import numpy as np

from harvestocp.collocation.approximation import approximate, polish
from harvestocp.collocation.arcs.lengthening import SlowApproach
from harvestocp.collocation.cycles import into_cycle
from harvestocp.collocation.direct import diagnosis
from harvestocp.collocation.direct.receding_horizon import RecedingHorizon
from harvestocp.collocation.direct.solver import DirectSolution, DirectSolver
from harvestocp.collocation.direct.turnpike import calmest
from harvestocp.collocation.exact_solve import TURNED_OFF, solve_exactly
from harvestocp.collocation.horizon_cut import with_horizon_cut
from harvestocp.collocation.search.cold_start import solve_from_guess, solve_later_windows
from harvestocp.errors import SolveError, UnboundedError
from harvestocp.numerics.piecewise import Piecewise
from harvestocp.pontryagin import hamiltonian
from harvestocp.pontryagin.compiled_model import CompiledModel
from harvestocp.pontryagin.long_run import held_for_ever
from harvestocp.pontryagin.periods import cycles
from harvestocp.pontryagin.scaled_model import ScaledModel
from harvestocp.pontryagin.trajectory import Trajectory
from harvestocp.pontryagin.transversality import last_point
from harvestocp.settings import Collocation
from harvestocp.verification.optimum import Optimum

_NEARLY_AT_REST = 0.02  # a direct solution that comes this near to a steady state is worth an exact solve
_WORTH_POLISHING, _AT_REST = 1e-3, 1e-5  # without the exact solve it must come nearer, before and after refining
_LONGER = 3  # by which the horizon grows while the path has not settled
_MOST_LENGTHENINGS = 3  # of a horizon that has proved too short
_CYCLING = 200  # intervals: a path that needs more is not slow to settle, but goes round
_ROUGHLY_NO_PAYOFF, _NO_PAYOFF = 0.05, 1e-8  # of the flow, at the steady state of a direct and of an exact solution


def require_finite_sum(model: CompiledModel) -> None:
    if not _can_settle(model) and not model.discount:
        raise SolveError(
            "an infinite horizon needs a discount rate here, since time or an integral constraint is in the model."
        )


def solve_infinite_horizon(windows: RecedingHorizon, first: DirectSolution, settings: Collocation) -> Optimum:
    """`first` is the solution of the first window."""
    model = windows.solver.model
    if not model.equations.integral and (optimum := _into_long_run(windows, first, settings)):
        return _noted(optimum)
    if not model.discount:
        raise SolveError(
            "the path does not settle to a steady state, so the undiscounted objective has no value. "
            "Give a discount rate."
        )
    return with_horizon_cut(windows, first, settings)


def _can_settle(model: CompiledModel) -> bool:
    return model.system.autonomous and not model.equations.integral


def _into_long_run(windows: RecedingHorizon, first: DirectSolution, settings: Collocation) -> Optimum | None:
    """The exact path into a steady state or a cycle, or else a direct solution that comes to rest."""
    model, resting, tried = windows.solver.model, None, set[bytes]()
    may_cycle = settings.exact and model.discount > 0 and (model.system.autonomous or bool(cycles(model)))
    for own, direct in _ever_longer(windows, first, settings) if _can_settle(model) or may_cycle else ():
        solver, reason = own.solver, TURNED_OFF
        if _can_settle(model) and calmest(solver.model, direct.trajectory)[1] < _NEARLY_AT_REST:
            _refuse_undiscounted_payoff(
                solver.model, _until_at_rest(solver.model, direct.trajectory), _ROUGHLY_NO_PAYOFF
            )
            if settings.exact:
                optimum, direct, reason = solve_exactly(own, direct, functools.partial(_into_rest, solver.model))
                if optimum:
                    _refuse_undiscounted_payoff(solver.model, optimum.trajectory, _NO_PAYOFF)
                    return optimum
            resting = _roughly_at_rest(own, direct, reason)
        cycling = functools.partial(_into_new_cycle, solver, tried)
        try:
            if may_cycle and (optimum := solve_exactly(own, direct, cycling, rounds=2)[0]):
                return optimum
        except SlowApproach:
            return resting
        if resting:
            return resting
    return None


def _into_new_cycle(solver: DirectSolver, tried: set[bytes], trajectory: Trajectory) -> list[Trajectory]:
    """A longer horizon often begins just as the shorter did, and would fail in the same way."""
    paths = {own.curves.coefficients.tobytes(): own for own in into_cycle(solver.model, trajectory, solver.degree)}
    new = [own for key, own in paths.items() if key not in tried]
    tried.update(paths)
    return new


def _ever_longer(
    windows: RecedingHorizon, first: DirectSolution, settings: Collocation
) -> Iterator[tuple[RecedingHorizon, DirectSolution]]:
    """The first window, and then longer horizons for as long as they may show a long run that it did not."""
    span, model = float(first.edges[-1]), windows.solver.model
    longer = windows if windows.single else RecedingHorizon(windows.window(None, span), span, span), first
    yield longer
    for _ in range(1 if model.discount else _MOST_LENGTHENINGS):  # with discounting there is the cut to fall back on
        span *= _LONGER
        if windows.resimulated or not model.system.autonomous:
            longer = solve_later_windows(dataclasses.replace(windows, end=span), first, settings)
        elif model.discount and len(first.edges) > _CYCLING:
            return
        else:
            longer = solve_from_guess(longer[0].solver, longer[1].trajectory, span, settings)
        yield longer


def _into_rest(model: ScaledModel, trajectory: Trajectory) -> list[Trajectory]:
    return [_until_at_rest(model, trajectory)]


def _until_at_rest(model: ScaledModel, trajectory: Trajectory) -> Trajectory:
    """The path up to where it is calmest, held there for ever."""
    count = calmest(model, trajectory)[0] + 1
    curves = Piecewise(trajectory.edges[: count + 1], trajectory.curves.coefficients[:count])
    return held_for_ever(model, dataclasses.replace(trajectory, curves=curves))


def _roughly_at_rest(windows: RecedingHorizon, direct: DirectSolution, reason: str) -> Optimum | None:
    model = windows.solver.model
    settling = float(_until_at_rest(model, direct.trajectory).edges[-1])
    if windows.single and np.isinf(model.limits).any():
        diagnosis.refuse_impulse(windows.solver, direct, before=settling)
    if calmest(model, direct.trajectory)[1] > _WORTH_POLISHING:
        return None
    direct = polish(windows, direct, until=settling)
    if calmest(model, direct.trajectory)[1] > _AT_REST:
        return None
    path = _until_at_rest(model, direct.trajectory)
    return approximate(windows, direct, reason, path, last_point(model, path).costate[0])


def _refuse_undiscounted_payoff(model: ScaledModel, path: Trajectory, tolerance: float) -> None:
    if model.discount:
        return
    if abs(hamiltonian.evaluate(model, last_point(model, path))["payoff"][0, 0]) > tolerance * model.scales.flow:
        raise UnboundedError(
            "the payoff does not die out, so over an infinite horizon it has no finite sum. Give a discount rate."
        )


def _noted(optimum: Optimum) -> Optimum:
    if not optimum.model.system.final:
        return optimum
    return optimum.with_note(
        "An infinite horizon has no end, so final conditions do not shape the policy; "
        "the certificate checks them in the long run."
    )
