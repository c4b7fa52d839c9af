"""An infinite horizon with no long run to join, solved on a finite one past which next to nothing counts."""

import dataclasses
import math

import numpy as np

from harvestocp.collocation.direct import diagnosis
from harvestocp.collocation.direct.receding_horizon import RecedingHorizon
from harvestocp.collocation.direct.solver import DirectSolution, Window
from harvestocp.collocation.finite_horizon import solve_finite_horizon
from harvestocp.collocation.search.cold_start import solve_from_guess, solve_later_windows
from harvestocp.errors import InfeasibleError, SolveError, UnboundedError, in_digits
from harvestocp.model.reformulation import EARLY_CUT, LATE_CUT, cut_horizon, truncated
from harvestocp.numerics.clock import OutOfTime
from harvestocp.pontryagin import hamiltonian
from harvestocp.pontryagin.compiled_model import compile_model
from harvestocp.pontryagin.remainder import remainder
from harvestocp.pontryagin.scaled_model import ScaledModel
from harvestocp.pontryagin.scaling import rescaled
from harvestocp.pontryagin.trajectory import Points, Trajectory
from harvestocp.settings import Collocation
from harvestocp.verification.endless import SHORT, Cut, judge_cut, with_cut_checked
from harvestocp.verification.optimum import Optimum

_COSTLY = 250  # intervals in the first window, with more of which the horizon is cut early
_CHEAP = 2e4  # intervals times variables of an exact solution: seconds to solve on twice the horizon
_SHARE_FOR_DIGITS = 0.5  # of the time left, for a later cut; the checks that follow need the rest
_BELOW_ZERO = 0.1  # of its scale: where a state is tried, to see whether it could come back
_MOST_STRETCH = 2.0  # of a cut horizon at one go, when the rest still counts
_MOST_LENGTHENINGS = 3  # of a cut horizon; a payoff that still counts after those grows about as fast as money


def with_horizon_cut(windows: RecedingHorizon, first: DirectSolution, settings: Collocation) -> Optimum:
    """The optimum of a finite problem whose horizon is long enough that the rest counts for next to nothing."""
    factor = EARLY_CUT if not windows.single or len(first.edges) > _COSTLY else LATE_CUT
    optimum = _until(cut_horizon(windows.solver.model.discount, factor), windows, first, settings)
    stated = windows.solver.model
    for _ in range(_MOST_LENGTHENINGS):
        if (cut := judge_cut(optimum, stated)).error <= SHORT:
            break
        # As if it fell exponentially from the start.
        fading = math.log(EARLY_CUT) / math.log(cut.share) if cut.share < 1 and not cut.breach else math.inf
        stretch = min(fading, _MOST_STRETCH)
        if not (later := _if_solved(float(f"{stretch * optimum.trajectory.edges[-1]:.3g}"), windows, first, settings)):
            break
        optimum = later
        if math.isinf(cut.share):
            refuse_growing_payoff(optimum.model, optimum.trajectory)
    refuse_growing_payoff(optimum.model, optimum.trajectory)
    optimum = _cut_late(optimum, windows, first, settings)
    cut = judge_cut(optimum, stated)
    note = (
        f"No steady state or cycle was found for the policy to settle in. {cut_note(optimum, cut)} "
        "The last stretch shows the effect of the end."
    )
    return dataclasses.replace(with_cut_checked(optimum, cut), restart=None).with_note(note)


def _cut_late(early: Optimum, windows: RecedingHorizon, first: DirectSolution, settings: Collocation) -> Optimum:
    """In place of an early cut that proved cheap to solve exactly, if the late one is verified too."""
    path, end = early.trajectory, cut_horizon(early.model.discount, LATE_CUT)
    if early.certificate.verified and path.edges[-1] < end and path.curves.coefficients[:, 0].size < _CHEAP:
        clock = windows.solver.clock.within(_SHARE_FOR_DIGITS * windows.solver.clock.left)
        if (late := _if_solved(end, windows.on_clock(clock), first, settings)) and late.certificate.verified:
            return late
    return early


def _if_solved(end: float, windows: RecedingHorizon, first: DirectSolution, settings: Collocation) -> Optimum | None:
    """On a longer horizon than one that was solved. What has no answer there has none for ever."""
    try:
        return _until(end, windows, first, settings)
    except (InfeasibleError, UnboundedError):
        raise
    except (SolveError, OutOfTime, diagnosis.Stranded):
        return None


def _until(end: float, windows: RecedingHorizon, first: DirectSolution, settings: Collocation) -> Optimum:
    model, guess = finite_model(windows.solver.model, first.trajectory, end)
    solver = windows.solver.but(model=model, window=Window())
    if windows.single or model.system.final:
        windows, direct = solve_from_guess(solver, guess, end, settings)
    else:
        windows = dataclasses.replace(windows, solver=solver, end=end)
        windows, direct = solve_later_windows(windows, dataclasses.replace(first, trajectory=guess), settings)
    return solve_finite_horizon(windows, direct, settings)


def cut_note(optimum: Optimum, cut: Cut) -> str:
    note = f"This is the policy for a horizon of {optimum.trajectory.edges[-1]:g}. "
    if cut.breach:
        return note + "It ignores a later constraint, which the states that it leads to do not meet."
    change = f"by about {in_digits(cut.amount, 1)}" if math.isfinite(cut.amount) else "without limit"
    note += f"The rest is {'' if cut.share <= SHORT else 'not '}discounted away: "
    note += f"by the trend until then, it may change the objective {change}."
    if optimum.model.system.path:
        note += " Whether the constraints can be kept for ever is not known."
    return note


def finite_model(model: ScaledModel, path: Trajectory, end: float) -> tuple[ScaledModel, Trajectory]:
    """The model with its horizon cut at `end`, and the path as a guess for it."""
    points = path(np.linspace(0, 0.6 * path.edges[-1], 50))  # before the window's own end is felt
    positive = [
        name
        for index, name in enumerate(model.equations.states)
        if points.x[:, index].min() > 0 and not model.system.logs[index] and _lost_below_zero(model, points, index)
    ]
    finite = compile_model(truncated(model.problem, end, positive))
    guess = dataclasses.replace(path, system=finite.system)
    scales = dataclasses.replace(model.scales, final=np.ones(len(finite.system.final)))
    return rescaled(ScaledModel.of(finite, scales), guess), guess


def _lost_below_zero(model: ScaledModel, points: Points, state: int) -> bool:
    """Whether it would fall ever faster there, as a stock under a fixed catch does, or the model has no value."""
    own = np.arange(model.system.n) == state
    at_zero, below = (
        hamiltonian.evaluate(model, points._replace(x=np.where(own, level, points.x)))
        for level in (0.0, -_BELOW_ZERO * model.scales.state[state])
    )
    defined = all(np.isfinite(found[name]).all() for found in (at_zero, below) for name in ("rates", "payoff"))
    return not defined or bool((below["rates"] < at_zero["rates"])[:, state].any())


def refuse_growing_payoff(model: ScaledModel, path: Trajectory) -> None:
    """`path` stands for an endless one. Up to an early cut, a payoff that is only slow to start can look the same."""
    end = float(path.edges[-1])
    if math.exp(-model.discount * end) <= LATE_CUT and math.isinf(remainder(model, path).beyond):
        raise UnboundedError(
            f"up to {model.date(end)} the payoff grows as fast as it is discounted, "
            "so over an infinite horizon it seems to have no finite sum. Raise the discount rate."
        )
