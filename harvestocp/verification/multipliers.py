"""The multipliers of path constraints, and the prices of integral ones, which a saved solution does not hold.

Pontryagin's conditions are linear in them, so those that fit best are found by least squares.
"""

import numpy as np

from harvestocp.numerics.arrays import Array, least_squares
from harvestocp.numerics.piecewise import Piecewise, times_in
from harvestocp.numerics.polynomials import gauss, slopes
from harvestocp.pontryagin import hamiltonian
from harvestocp.pontryagin.scaled_model import ScaledModel
from harvestocp.pontryagin.trajectory import Points, Trajectory
from harvestocp.results.arc import Arc
from harvestocp.verification.differences import Claims
from harvestocp.verification.kinds import claimed_kinds
from harvestocp.verification.restoration import NODES, ON_IT

_WRONG_SIGN = 1e-9  # a scaled switching function that is more than rounding
_RANK = 1e-9  # of the largest singular value: less is rounding


def priced(model: ScaledModel, path: Trajectory, arcs: list[list[Arc]], claims: Claims) -> Trajectory:
    system, scales, edges = model.system, model.scales, path.edges
    totals, constraints, count = slice(len(model.equations.states), system.n), len(system.path), len(edges) - 1
    if not constraints and not model.equations.integral:
        return path
    points, units = path.at(NODES), scales.flow / scales.path
    moved = [points._replace(multiplier=points.multiplier + row) for row in np.diag(units)]
    # An integral constraint's price is constant in present value.
    growth = np.exp(model.discount * points.t)
    moved += [points._replace(costate=points.costate + growth * row) for row in np.diag(scales.costate)[totals]]
    # The costates' own slopes stay out of the differences: at a jump they would swamp them.
    rates = (slopes(NODES, path.curves.size) @ path.costates.coefficients / np.diff(edges)[:, None, None]).reshape(
        points.costate.shape
    )
    errors = _errors(model, claims, points, rates)
    plain, *changed = (_errors(model, claims, own, 0 * rates) for own in (points, *moved))
    effects = np.stack(changed, axis=2) - plain[:, :, None]
    slack = np.abs(hamiltonian.evaluate(model, points)["path"] / scales.path).reshape(count, len(NODES), constraints)
    effects[:, :, :constraints] *= (system.path_equal | (slack.max(axis=1) < ON_IT)).repeat(len(NODES), axis=0)[:, None]

    kinds, room = claimed_kinds(model, path, arcs, points.t[:, 0]), model.numbers.upper > model.numbers.lower
    sides = (1 * (kinds == "upper") - (kinds == "lower")) * room
    unknowns = _best_fit(model, effects, errors, (sides == 0) & room, sides)

    coefficients, nodes = path.curves.coefficients.copy(), gauss(path.curves.size)[0]
    multipliers = (unknowns[:, :constraints] * units).reshape(count, len(NODES), constraints)
    coefficients[:, : len(NODES), 2 * system.n + system.m :] = Piecewise.through(edges, NODES, multipliers).coefficients
    prices = unknowns[0, constraints:] * scales.costate[totals]
    current = np.exp(model.discount * times_in(edges, nodes))[:, :, None] * prices
    coefficients[:, :, system.n + totals.start : 2 * system.n] = Piecewise.through(edges, nodes, current).coefficients
    return Trajectory(system, Piecewise(edges, coefficients, path.curves.drift, path.period), path.objective)


def _errors(model: ScaledModel, claims: Claims, points: Points, rates: Array) -> Array:
    """At each point, as pure numbers: the switching functions, their gaps from those reported, and costate drift."""
    scales, states = model.scales, slice(len(model.equations.states))
    found, lifted = hamiltonian.evaluate(model, points), np.arange(len(model.system.path)) >= claims.own_constraints
    plain = hamiltonian.evaluate(model, points._replace(multiplier=points.multiplier * lifted))["switching"]
    reported, per_control = claims.switching(points.t[:, 0]), scales.control / scales.flow
    gaps = (plain[:, : reported.shape[1]] - reported) * per_control[: reported.shape[1]]
    drift = (found["costate_rates"] - rates) / (scales.costate * scales.rate)
    return np.nan_to_num(np.hstack([found["switching"] * per_control, gaps, drift[:, states]]), posinf=0.0, neginf=0.0)


def _best_fit(model: ScaledModel, effects: Array, errors: Array, free: Array, sides: Array) -> Array:
    """The unknowns at each point, with the switching functions of the `free` controls at zero.

    In a corner, where a constraint and a control's limit both bind, a whole range of multipliers will do. It ends
    where the switching function of one such control is zero, so each is tried, and each interval takes its best.
    """
    system, constraints = model.system, len(model.system.path)
    cornered = np.eye(system.m, dtype=bool)[system.path_controls.any(axis=0)]
    fits, faults = [], []
    for also in (np.zeros(system.m, dtype=bool), *cornered, *[cornered.any(axis=0)] * (len(cornered) > 1)):
        counted = np.ones(errors.shape, dtype=bool)
        counted[:, : system.m] = free | (also & (sides != 0) & effects[:, : system.m, :constraints].any(axis=2))
        fits.append(unknowns := _fitted(effects, errors, counted, constraints))
        left = errors + (effects @ unknowns[:, :, None])[:, :, 0]
        wrong = [np.abs(left) * counted, -sides * left[:, : system.m], -unknowns[:, :constraints] * ~system.path_equal]
        faults.append(np.hstack(wrong).reshape(len(errors) // len(NODES), -1).max(axis=1))
    best = np.maximum(faults, _WRONG_SIGN).argmin(axis=0).repeat(len(NODES))
    return np.asarray(np.array(fits)[best, np.arange(len(errors))])


def _fitted(effects: Array, errors: Array, counted: Array, local: int) -> Array:
    """A row of unknowns for each point. The first `local` of them are its own, and the rest are shared by all."""
    effects, wanted = effects * counted[:, :, None], -(errors * counted)[:, :, None]
    own, shared = effects[:, :, :local], effects[:, :, local:]
    inverse = np.linalg.pinv(own, _RANK) if local else own.swapaxes(1, 2)
    matrix, rest = (part - own @ (inverse @ part) for part in (shared, wanted))
    common = least_squares(matrix.reshape(errors.size, shared.shape[2]), rest.ravel())
    return np.hstack([(inverse @ (wanted - shared @ common[:, None]))[:, :, 0], np.tile(common, (len(errors), 1))])
