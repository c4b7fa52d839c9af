"""The certificate's own integration of the dynamics and the payoff, under the reported controls."""

import math

import casadi as ca
import numpy as np
from scipy.integrate import solve_ivp

from harvestocp.numerics.arrays import Array
from harvestocp.numerics.kernel import Kernel
from harvestocp.numerics.piecewise import split
from harvestocp.numerics.polynomials import basis
from harvestocp.pontryagin.control_system import ControlSystem
from harvestocp.pontryagin.events import event_edges
from harvestocp.pontryagin.objective import value_beyond
from harvestocp.pontryagin.scaled_model import ScaledModel
from harvestocp.pontryagin.trajectory import INSIDE, Trajectory

_MOST_PIECES = 3000  # on a very long horizon the pieces grow instead
_MOST_EVALUATIONS = 20_000  # short pieces take some dozens; with more the check fails
_LEAST_GROSS = 1e-3  # of the value at stake, so that an objective of zero can be checked too
_LONGEST_PIECE = 3.0  # time scales: an unstable mode grows at most twentyfold in one
_STRAIGHT = 1e-13  # a highest coefficient with which the integrator needs one step
_RTOL, _ATOL = 1e-11, 1e-12  # a hundredth of what the objective's check allows
_CAUTIOUS_STEP = 1e-4  # of a piece, where a step across all of it left the model's domain


def reintegrate(model: ScaledModel, trajectory: Trajectory) -> tuple[float, float]:
    """The largest gap in the states, and the gap in the objective, as pure numbers.

    Short pieces are integrated side by side, each from the reported state. In one piece from t = 0, rounding would
    swamp any right answer that is unstable without feedback, such as a quota on a stock below its MSY level. Each gap
    between pieces is charged to the objective at its shadow price.
    """
    system, n = model.system, model.system.n
    pieces = trajectory.on(_pieces(model, trajectory))
    ends = pieces.working.at(np.array([0.0, 1.0]))
    changes = _changes(model, pieces, ends[:, 0])
    if changes is None:
        return math.inf, math.inf
    reached = np.vstack([system.to_working(model.start), ends[:, 0] + changes[:, :n]])
    gaps = reached - np.vstack([ends[:, 0], ends[-1:, 1]])
    joints, discounts = pieces(pieces.edges), np.exp(-model.discount * pieces.edges)
    worth = (joints.costate * np.where(system.logs, joints.x, 1.0) * gaps).sum(axis=1)
    beyond = value_beyond(model, trajectory)
    earned = discounts[:-1] @ changes[:, n] + discounts @ worth + beyond
    gross = discounts[:-1] @ np.abs(changes[:, n]) + abs(beyond) + _LEAST_GROSS * model.scales.value
    return float(np.max(np.abs(gaps) / model.working_scale)), abs(earned - trajectory.objective) / gross


def _pieces(model: ScaledModel, trajectory: Trajectory) -> Array:
    """All pieces share the integrator's steps, so those where the path bends are cut finer."""
    spans = np.diff(trajectory.edges) * model.scales.rate
    bending = (np.abs(trajectory.working.coefficients[:, -1]) / model.working_scale).max(axis=1)
    counts = np.maximum(
        spans / max(_LONGEST_PIECE, spans.sum() / _MOST_PIECES), np.clip((bending / _STRAIGHT) ** (1 / 7), 1, 6)
    )
    edges = split(trajectory.edges, np.ceil(np.nan_to_num(counts, nan=1.0)))
    return np.union1d(edges, event_edges(model, 0.0, float(edges[-1])))


def _changes(model: ScaledModel, pieces: Trajectory, starts: Array) -> Array | None:
    """How each piece changes the states, and last what it earns in the value of its start."""
    system, count, controls = model.system, len(starts), pieces.controls
    scale = np.append(model.working_scale, model.scales.flow / model.scales.rate)
    (share, change, u, *fixed), slopes, evaluate = system.once("dynamics", lambda: _kernel(system)).bound(count)
    for place, values in zip(fixed, (pieces.edges[:-1, None], np.diff(pieces.edges)[:, None], starts, scale, model.p)):
        place[:] = values
    coefficients, (lower, upper), calls = controls.coefficients.swapaxes(1, 2), model.limits, 0

    def slope(at: float, flat: Array) -> Array:
        nonlocal calls
        calls += 1
        share[:], change[:] = min(max(at, INSIDE), 1 - INSIDE), flat.reshape(count, -1)
        u[:] = np.minimum(np.maximum(coefficients @ basis(at, controls.size), lower), upper)
        evaluate()
        if calls > _MOST_EVALUATIONS or not math.isfinite(slopes.sum()):
            raise FloatingPointError
        return slopes.copy()

    try:
        run = solve_ivp(slope, (0, 1), np.zeros(len(slopes)), "DOP853", rtol=_RTOL, atol=_ATOL, first_step=1.0)
    except FloatingPointError:
        if calls > _MOST_EVALUATIONS:
            return None
        try:  # the first step may have been too bold
            run = solve_ivp(
                slope, (0, 1), np.zeros(len(slopes)), "DOP853", rtol=_RTOL, atol=_ATOL, first_step=_CAUTIOUS_STEP
            )
        except FloatingPointError:
            return None
    return np.asarray(run.y[:, -1].reshape(count, -1) * scale) if run.success else None


def _kernel(system: ControlSystem) -> Kernel:
    n = system.n
    share, begin, width = ca.SX.sym("share"), ca.SX.sym("begin"), ca.SX.sym("width")
    change, start, scale = ca.SX.sym("change", n + 1), ca.SX.sym("start", n), ca.SX.sym("scale", n + 1)
    slope = system.rates_and_payoff(begin + share * width, start + change[:n] * scale[:n], system.u, share * width)
    return Kernel([share, change, system.u, begin, width, start, scale, system.p], slope=slope * width / scale)
