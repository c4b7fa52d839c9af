"""Infinite horizons: the path into a steady state or a cycle, or else a horizon past which nothing counts."""

import dataclasses
import functools
import math
from collections.abc import Iterator

import numpy as np

from harvestocp.collocation.approximation import approximate, polish
from harvestocp.collocation.cycles import into_cycle
from harvestocp.collocation.direct import diagnosis
from harvestocp.collocation.direct.receding_horizon import RecedingHorizon
from harvestocp.collocation.direct.solver import DirectSolution, Window
from harvestocp.collocation.direct.turnpike import calmest
from harvestocp.collocation.exact_solve import TURNED_OFF, solve_exactly
from harvestocp.collocation.finite_horizon import solve_finite_horizon
from harvestocp.collocation.search.cold_start import solve_from_guess, solve_later_windows
from harvestocp.errors import InfeasibleError, SolveError, UnboundedError
from harvestocp.model.reformulation import EARLY_CUT, LATE_CUT, cut_horizon, truncated
from harvestocp.numerics.clock import OutOfTime
from harvestocp.numerics.piecewise import Piecewise
from harvestocp.pontryagin import hamiltonian
from harvestocp.pontryagin.compiled_model import CompiledModel, compile_model
from harvestocp.pontryagin.long_run import held_for_ever
from harvestocp.pontryagin.periods import cycles
from harvestocp.pontryagin.remainder import remainder
from harvestocp.pontryagin.scaled_model import ScaledModel
from harvestocp.pontryagin.scaling import rescaled
from harvestocp.pontryagin.trajectory import Trajectory
from harvestocp.pontryagin.transversality import last_point
from harvestocp.settings import Collocation
from harvestocp.verification.endless import SHORT, at_stake, with_cut_checked
from harvestocp.verification.optimum import Optimum

_COSTLY = 250  # intervals in the first window, with more of which the horizon is cut early
_NEARLY_AT_REST = 0.02  # a direct solution that comes this near to a steady state is worth an exact solve
_WORTH_POLISHING, _AT_REST = 1e-3, 1e-5  # without the exact solve it must come nearer, before and after refining
_LONGER = 3  # by which the horizon grows while the path has not settled
_MOST_LENGTHENINGS = 3  # of a horizon that has proved too short
_CYCLING = 200  # intervals: a path that needs more is not slow to settle, but goes round
_ROUGHLY_NO_PAYOFF, _NO_PAYOFF = 0.05, 1e-8  # of the flow, at the steady state of a direct and of an exact solution
_MOST_STRETCH = 2.0  # of a cut horizon at one go, when the rest still counts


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
    return _with_horizon_cut(windows, first, settings)


def _can_settle(model: CompiledModel) -> bool:
    return model.system.autonomous and not model.equations.integral


def _into_long_run(windows: RecedingHorizon, first: DirectSolution, settings: Collocation) -> Optimum | None:
    """The exact path into a steady state or a cycle, or else a direct solution that comes to rest."""
    model, resting = windows.solver.model, None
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
        cycling = functools.partial(into_cycle, solver.model, degree=solver.degree)
        if may_cycle and (optimum := solve_exactly(own, direct, cycling, rounds=2)[0]):
            return optimum
        if resting:
            return resting
    return None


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


def _with_horizon_cut(windows: RecedingHorizon, first: DirectSolution, settings: Collocation) -> Optimum:
    """The optimum of a finite problem whose horizon is long enough that the rest counts for next to nothing."""
    factor = EARLY_CUT if not windows.single or len(first.edges) > _COSTLY else LATE_CUT
    optimum = _until(cut_horizon(windows.solver.model.discount, factor), windows, first, settings)
    for _ in range(_MOST_LENGTHENINGS):
        if (share := at_stake(optimum.model, optimum.trajectory)[1]) <= SHORT:
            break
        # As if it fell exponentially from the start.
        stretch = min(math.log(EARLY_CUT) / math.log(share), _MOST_STRETCH) if share < 1 else _MOST_STRETCH
        try:
            optimum = _until(float(f"{stretch * optimum.trajectory.edges[-1]:.3g}"), windows, first, settings)
        except (InfeasibleError, UnboundedError):
            raise
        except (SolveError, OutOfTime, diagnosis.Stranded):
            break
        if math.isinf(share):
            refuse_growing_payoff(optimum.model, optimum.trajectory)
    refuse_growing_payoff(optimum.model, optimum.trajectory)
    note = (
        f"No steady state or cycle was found for the policy to settle in. {cut_note(optimum)} "
        "The last stretch shows the effect of the end."
    )
    return dataclasses.replace(with_cut_checked(optimum), restart=None).with_note(note)


def _until(end: float, windows: RecedingHorizon, first: DirectSolution, settings: Collocation) -> Optimum:
    model, guess = finite_model(windows.solver.model, first.trajectory, end)
    solver = windows.solver.but(model=model, window=Window())
    if windows.single or model.system.final:
        windows, direct = solve_from_guess(solver, guess, end, settings)
    else:
        windows = dataclasses.replace(windows, solver=solver, end=end)
        windows, direct = solve_later_windows(windows, dataclasses.replace(first, trajectory=guess), settings)
    return solve_finite_horizon(windows, direct, settings)


def cut_note(optimum: Optimum) -> str:
    amount, share = at_stake(optimum.model, optimum.trajectory)
    return (
        f"This is the policy for a horizon of {optimum.trajectory.edges[-1]:g}. "
        f"The rest is {'' if share <= SHORT else 'not '}discounted away: "
        f"by the trend until then, it may change the objective by about {amount:.1g}."
    )


def finite_model(model: ScaledModel, path: Trajectory, end: float) -> tuple[ScaledModel, Trajectory]:
    """The model with its horizon cut at `end`, and the path as a guess for it."""
    lowest = path(np.linspace(0, 0.6 * path.edges[-1], 50)).x.min(axis=0)  # before the window's own end is felt
    positive = [name for name, x, log in zip(model.equations.states, lowest, model.system.logs) if x > 0 and not log]
    finite = compile_model(truncated(model.problem, end, positive))
    guess = dataclasses.replace(path, system=finite.system)
    scales = dataclasses.replace(model.scales, final=np.ones(len(finite.system.final)))
    return rescaled(ScaledModel.of(finite, scales), guess), guess


def refuse_growing_payoff(model: ScaledModel, path: Trajectory) -> None:
    """`path` stands for an endless one, and is so long that the rest ought to be discounted away."""
    if math.isinf(remainder(model, path).beyond):
        raise UnboundedError(
            "the payoff grows as fast as it is discounted, "
            "so over an infinite horizon it has no finite sum. Raise the discount rate."
        )
