"""Meshes for the direct solve, and the error estimates that refine them."""

import numpy as np

from harvestocp.numerics.arrays import Array
from harvestocp.numerics.polynomials import gauss, radau, slopes
from harvestocp.pontryagin import hamiltonian
from harvestocp.pontryagin.events import with_events
from harvestocp.pontryagin.periods import cycles
from harvestocp.pontryagin.scaled_model import ScaledModel
from harvestocp.pontryagin.seasons import with_breakpoints
from harvestocp.pontryagin.trajectory import Trajectory

_GROWTH = 0.3  # of each interval over the last; more would let errors jump from one to the next
_FIRST_WIDTH = 0.08  # time scales, at each end: short enough to show a brief first or last bang
_LEAST_WIDTH = 1e-7  # of the span, which bounds the number of intervals on a stiff model
_MOST_MOVE = 0.2  # of a state's scale, in one interval of a mesh that follows a path
_SWITCH = 0.5  # of a control's swing: a step between two intervals that is a switch
_MOST_FOLLOWING = 1000  # intervals of such a mesh; refinement adds what else is needed
_IN_A_CYCLE = 4  # intervals, with fewer of which a season is lost in aliasing
_MARGIN = 1.2  # a little finer than the estimate asks for, to save a further round


def graded(model: ScaledModel, start: float, end: float, intervals: int) -> Array:
    """Fine at both ends and coarse between, since an optimal path does most of its turning at the ends.

    No interval is longer than the span over `intervals`; where the dynamics are fast, down to a quarter of that.
    """
    span = end - start
    widest = min(span / intervals, max(3 / model.scales.rate, span / (4 * intervals)))
    if lengths := cycles(model):
        widest = min(widest, max(lengths[0] / _IN_A_CYCLE, span / _MOST_FOLLOWING))
    width, steps = max(min(_FIRST_WIDTH / model.scales.rate, widest / 2), _LEAST_WIDTH * span), [0.0]
    while steps[-1] < span / 2:
        steps.append(steps[-1] + width)
        width = min(width * (1 + _GROWTH), widest)
    half = np.array(steps) * span / 2 / steps[-1]
    return with_events(model, np.concatenate([start + half, end - half[-2::-1]]))


def following(
    model: ScaledModel, path: Trajectory, start: float, end: float, intervals: int, most: int = _MOST_FOLLOWING
) -> Array:
    """A graded mesh, with at `most` so many more edges wherever the path moves fast."""
    edges = graded(model, start, end, intervals)
    times = np.union1d(edges, path.edges[(path.edges > start) & (path.edges < end)])
    x = path(times).x
    moves = (np.abs(np.diff(x, axis=0)) / np.maximum(model.scales.state, np.abs(x).max(axis=0))).max(axis=1)
    # Both are counted in intervals, so that no interval of the graded mesh grows.
    counts = np.append(0.0, np.cumsum(moves)) / max(_MOST_MOVE, moves.sum() / most)
    counts += np.interp(times, edges, np.arange(len(edges)))
    edges = np.interp(np.linspace(0, counts[-1], round(counts[-1]) + 1), counts, times)
    # Without its own switches among the edges, a policy that only just gets over a threshold would fall back.
    jumps = np.abs(np.diff(path.controls.coefficients[:, 0], axis=0)) > _SWITCH * np.ptp(
        path.controls.coefficients[:, 0], axis=0
    )
    switches = path.edges[1:-1][
        jumps.any(axis=1)
        & (path.edges[1:-1] > start + _LEAST_WIDTH * end)
        & (path.edges[1:-1] < end * (1 - _LEAST_WIDTH))
    ]
    return with_events(model, with_breakpoints(edges, switches if len(switches) < most / 2 else switches[:0]))


def state_errors(model: ScaledModel, trajectory: Trajectory) -> Array:
    """How far, in each interval, the polynomials stray from the dynamics and the quadrature from the payoff."""
    curves, widths = trajectory.working, np.diff(trajectory.edges)
    shares, weights = gauss(curves.size)
    found = hamiltonian.evaluate(model, trajectory.at(shares))
    rates = found["working_rates"].reshape(len(widths), curves.size, -1)
    nodes, node_weights = radau(curves.size - 1)
    at_nodes = hamiltonian.evaluate(model, trajectory.at(nodes))["payoff"].reshape(len(widths), -1) @ node_weights
    with np.errstate(all="ignore"):
        defects = slopes(shares, curves.size) @ curves.coefficients - widths[:, None, None] * rates
        scale = model.working_scale + np.abs(curves.coefficients[:, 0]) * ~model.system.logs
        # A defect is forgotten within the system's own time scale.
        memory = 1 + 0.25 * widths * model.scales.rate
        errors = (weights @ np.abs(defects) / scale).max(axis=1) / (curves.size * memory)
        quadrature = np.abs(found["payoff"].reshape(len(widths), -1) @ weights - at_nodes) / (
            model.scales.flow + np.abs(at_nodes)
        )
    return np.asarray(
        np.nan_to_num(np.maximum(errors, quadrature * np.minimum(1, widths * model.scales.rate)), nan=1.0, posinf=1.0)
    )


def control_gaps(model: ScaledModel, trajectory: Trajectory, discounted: bool = True) -> Array:
    """An estimate, for each interval, of the objective that a finer control could still gain."""
    scales, widths, degree = model.scales, np.diff(trajectory.edges), trajectory.curves.size - 1
    nodes, weights = radau(degree)
    points = model.admissible(trajectory.at(nodes))
    found = hamiltonian.evaluate(model, points)
    switching, (lower, upper) = found["switching"], model.limits
    with np.errstate(all="ignore"):
        room = np.minimum(np.where(switching > 0, upper - points.u, points.u - lower), scales.control)
        linear = np.abs(switching) * room * model.system.linear
        wiggle = np.repeat(trajectory.controls.coefficients[:, degree - 1], degree, axis=0)
        curved = np.minimum(np.abs(found["curvature"]) * wiggle**2, found["switching_terms"] * np.abs(wiggle)) / 10
        # On a kink the switching function says nothing, so go by the steps between intervals.
        steps = np.abs(np.diff(trajectory.controls.coefficients[:, 0], axis=0))
        steps = np.repeat(np.pad(steps, ((1, 0), (0, 0))) + np.pad(steps, ((0, 1), (0, 0))), degree, axis=0)
        linear += (
            found["switching_terms"]
            * steps**2
            / (10 * scales.control)
            * (model.system.piecewise_linear & ~model.system.linear)
        )
        slack = np.abs(points.multiplier * found["path"]).sum(axis=1)
        gains = np.nan_to_num(linear + curved, posinf=0.0).sum(axis=1) + np.nan_to_num(slack)
    discounts = np.exp(-discounted * model.discount * (points.t[:, 0] - trajectory.edges[0]))
    return np.asarray(widths * ((discounts * gains).reshape(len(widths), degree) @ weights))


def pieces_for(errors: Array, tolerance: float, order: int, most: int = 4) -> Array:
    """Into how many pieces to cut each interval to bring its error, which falls with this order, below tolerance."""
    wanted = np.ceil(_MARGIN * (errors / tolerance) ** (1 / order))
    return np.asarray(np.where(errors > tolerance, np.clip(wanted, 2, most), 1), dtype=int)
