"""The certificate's own integration of the dynamics and the payoff, under the reported controls or changed ones."""

import dataclasses
import math
from dataclasses import dataclass

import casadi as ca
import numpy as np

from harvestocp.numerics.arrays import Array
from harvestocp.numerics.integrators.dormand_prince import dormand_prince
from harvestocp.numerics.kernel import Kernel
from harvestocp.numerics.piecewise import split
from harvestocp.numerics.polynomials import basis
from harvestocp.pontryagin.control_system import ControlSystem
from harvestocp.pontryagin.events import with_events, with_peaks
from harvestocp.pontryagin.objective import value_beyond
from harvestocp.pontryagin.scaled_model import ScaledModel
from harvestocp.pontryagin.trajectory import Points, Trajectory, inside
from harvestocp.verification.kinds import impulses
from harvestocp.verification.stated import stated

_MOST_PIECES = 3000  # on a very long horizon the pieces grow instead
_USUAL_EVALUATIONS, _MOST_EVALUATIONS = 26, 20_000  # short pieces take two steps or so; with the most the check fails
_LEAST_GROSS = 1e-3  # of the value at stake, so that an objective of zero can be checked too
_LONGEST_PIECE = 3.0  # time scales: an unstable mode grows at most twentyfold in one
_STRAIGHT = 1e-13  # a highest coefficient with which the integrator needs one step
_RTOL, _ATOL = 1e-11, 1e-12  # a hundredth of what the objective's check allows
_CAUTIOUS_STEP = 1e-4  # of a piece, where a step across all of it left the model's domain


@dataclass(frozen=True, eq=False)
class Pieces:
    """Short stretches of a policy, each from a start of its own. Arrays have a row for each.

    They are integrated side by side. In one piece from t = 0, rounding would swamp any right answer that is unstable
    without feedback, such as a quota on a stock below its MSY level.
    """

    begin: Array
    end: Array
    start: Array  # in working coordinates
    controls: Array  # Legendre coefficients
    lower: Array  # the controls are clipped to these
    upper: Array
    multipliers: Array  # Legendre coefficients of the prices at which the path constraints are charged to the payoff
    parameters: Array
    margins: Array  # if it has columns, each kink keeps to the branch of its sign here

    @classmethod
    def of(cls, model: ScaledModel, path: Trajectory) -> "Pieces":
        system, rows = model.system, np.ones((len(path.edges) - 1, 1))
        return cls(
            path.edges[:-1],
            path.edges[1:],
            path.working.at(np.zeros(1))[:, 0],
            path.controls.coefficients,
            rows * model.limits[0],
            rows * model.limits[1],
            path.curves.coefficients[:, :, 2 * system.n + system.m :],
            rows * model.p,
            rows[:, :0],
        )


def in_pieces(model: ScaledModel, trajectory: Trajectory) -> Trajectory:
    """All pieces share the integrator's steps, so those where the path bends are cut finer."""
    spans = np.diff(trajectory.edges) * model.scales.rate
    bending = (np.abs(trajectory.working.coefficients[:, -1]) / model.working_scale).max(axis=1)
    counts = np.maximum(
        spans / max(_LONGEST_PIECE, spans.sum() / _MOST_PIECES), np.clip((bending / _STRAIGHT) ** (1 / 7), 1, 6)
    )
    edges = split(trajectory.edges, np.ceil(np.nan_to_num(counts, nan=1.0)))
    edges, jumps = with_peaks(model, trajectory, with_events(model, edges, keep=True)), impulses(model, trajectory)
    return trajectory.on(np.unique([*edges, *trajectory.edges[:-1][jumps], *trajectory.edges[1:][jumps]]))


def working_prices(system: ControlSystem, points: Points) -> Array:
    """The shadow prices of the working coordinates."""
    return np.asarray(points.costate * np.where(system.logs, points.x, 1.0))


def reintegrate(model: ScaledModel, trajectory: Trajectory) -> tuple[float, float]:
    """The largest gap in the states, and the gap in the objective, as pure numbers.

    Each gap between pieces is charged to the objective at its shadow price.
    """
    system, n, path = model.system, model.system.n, in_pieces(model, trajectory)
    pieces, ends = Pieces.of(model, path), path.working.at(np.array([0.0, 1.0]))
    (changes,) = changes_over(model, dataclasses.replace(pieces, multipliers=0 * pieces.multipliers))
    reached = np.vstack([system.to_working(model.start), ends[:, 0] + changes[:, :n]])
    gaps = reached - np.vstack([ends[:, 0], ends[-1:, 1]])
    discounts = np.exp(-model.discount * path.edges)
    worth = (working_prices(system, path(path.edges)) * gaps).sum(axis=1)
    beyond = value_beyond(model, trajectory)
    earned = discounts[:-1] @ changes[:, n] + discounts @ worth + beyond
    gross = discounts[:-1] @ np.abs(changes[:, n]) + abs(beyond) + _LEAST_GROSS * model.scales.value
    gap = np.max([np.max(np.abs(gaps) / model.working_scale), _mistranslation(model, trajectory)])
    return float(gap), abs(earned - trajectory.objective) / gross


def _mistranslation(model: ScaledModel, trajectory: Trajectory) -> float:
    """How far the compiled slopes, which the solvers use too, are from the formulas that the user wrote."""
    system, scales, points = model.system, model.scales, model.admissible(trajectory.at(np.array([0.5])))
    own, weights = stated(model, points, model.p), np.where(system.logs, points.x, 1.0)
    piece = points.t, 1.0, system.to_working(points.x), 1.0, model.p, 0.0
    slopes = _slope_kernel(system, branched=False)(0.0, 0.0, points.u, 0.0, *piece)["slope"]
    rates = np.abs(slopes[:, :-1] * weights - own.rates) / (np.abs(own.rates) + scales.state * scales.rate)
    return float(np.max([rates.max(), np.max(np.abs(slopes[:, -1] - own.payoff) / (np.abs(own.payoff) + scales.flow))]))


def changes_over(model: ScaledModel, *groups: Pieces, slack: float = 1.0, steps: int = 1) -> list[Array]:
    """For each group, how each piece changes the states, and last what it earns in the value of its start.

    All take the same steps, so that differences between groups are free of the integrator's error. NaN means failure.
    `slack` multiplies the tolerances, and each piece takes at least so many `steps`.
    """
    system, pieces = model.system, Pieces(*map(np.concatenate, zip(*(vars(own).values() for own in groups))))
    count, scale = len(pieces.begin), np.append(model.working_scale, model.scales.flow / model.scales.rate)
    kernel = _slope_kernel(system, branched=bool(pieces.margins.size))
    (share, change, u, multiplier, *fixed), slopes, evaluate = kernel.bound(count, _USUAL_EVALUATIONS)
    given = pieces.begin[:, None], (pieces.end - pieces.begin)[:, None], pieces.start, scale, pieces.parameters
    for place, values in zip(fixed, [*given, pieces.margins if pieces.margins.size else 0.0]):
        place[:] = values
    size, margin, calls = pieces.controls.shape[1], inside(pieces.begin, pieces.end), 0
    controls, multipliers = (own.swapaxes(1, 2).reshape(-1, size) for own in (pieces.controls, pieces.multipliers))

    def slope(at: float, flat: Array) -> Array:
        nonlocal calls
        calls += 1
        share[:], change[:] = np.minimum(np.maximum(at, margin), 1 - margin), flat.reshape(count, -1)
        polynomials = basis(at, size)
        u[:] = np.minimum(np.maximum((controls @ polynomials).reshape(u.shape), pieces.lower), pieces.upper)
        multiplier[:] = (multipliers @ polynomials).reshape(multiplier.shape)
        evaluate()
        if calls > _MOST_EVALUATIONS or not math.isfinite(slopes.sum()):
            raise FloatingPointError
        return slopes

    found = np.full(len(slopes), np.nan)
    for first_step in (1.0, _CAUTIOUS_STEP):
        try:
            end = dormand_prince(
                slope, np.zeros(len(slopes)), slack * _RTOL, slack * _ATOL, first_step / steps, 1 / steps
            )
        except FloatingPointError:
            continue
        found = found if end is None else end
        break
    return np.split(found.reshape(count, -1) * scale, np.cumsum([len(own.begin) for own in groups[:-1]], dtype=int))


def _slope_kernel(system: ControlSystem, branched: bool) -> Kernel:
    def build() -> Kernel:
        n, terms = system.n, system.terms("branched" if branched else "exact")
        share, begin, width = ca.SX.sym("share"), ca.SX.sym("begin"), ca.SX.sym("width")
        change, start, scale = ca.SX.sym("change", n + 1), ca.SX.sym("start", n), ca.SX.sym("scale", n + 1)
        earning = ca.exp(-terms.discount * share * width) * (terms.payoff - ca.dot(system.multiplier, terms.path))
        (slope,) = system.in_working(ca.vertcat(terms.working_rates, earning))
        if branched:  # on a kink itself, half of each branch
            slope = (slope + ca.substitute(slope, system.k, system.k >= 0)) / 2
        now = ca.vertcat(begin + share * width, start + change[:n] * scale[:n])
        slope = ca.substitute(slope, ca.vertcat(system.t, system.z), now)
        inputs = [share, change, system.u, system.multiplier, begin, width, start, scale, system.p, system.k]
        return Kernel(inputs, slope=slope * width / scale)

    return system.once(("dynamics", branched), build)
