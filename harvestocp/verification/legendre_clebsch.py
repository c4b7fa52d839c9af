"""The conditions that tell a maximum of the Hamiltonian from a minimum or a saddle."""

import casadi as ca
import numpy as np

from harvestocp.numerics.arrays import Array
from harvestocp.numerics.kernel import SX, Kernel
from harvestocp.pontryagin import hamiltonian
from harvestocp.pontryagin.control_system import ControlSystem
from harvestocp.pontryagin.scaled_model import ScaledModel
from harvestocp.pontryagin.trajectory import Points

_TRIALS = 24  # of other controls, at each point
_ACTIVE = 1e-7  # a constraint with less slack, which is the certificate's tolerance, limits the directions
_ROUNDING = 1e-12  # a scaled curvature, or excess of a constraint, that is none
_SOME_DIRECTION = 0.1  # the entries of a projection are either rounding or of order 1
_FLAT = 1e-6  # a scaled Kelley matrix below this is noise, as on an arc of higher order
_PROJECTIONS = 12  # Newton steps onto the constraints; a trial that is not there by then is dropped
_SAME_CONTROL = 1e-6  # of its scale: a trial that ends this near the policy's own control tests nothing
_MAXIMUM = "Hamiltonian maximum"
_FAR = 10  # scales on each side within which a control without a limit is tried


def legendre_clebsch(model: ScaledModel, points: Points, free: Array) -> dict[str, float]:
    """Legendre-Clebsch, its generalisation to singular arcs, and Goh's condition, along the active constraints.

    `free` says, for each point, which controls are between their limits.
    """
    system, scales = model.system, model.scales
    some = free.any(axis=1)
    if not some.any():
        return {}
    points, free = points.take(np.flatnonzero(some)), free[some]
    found = system.once("second order", lambda: _kernel(system))(*points, model.p)
    both = free[:, :, None] & free[:, None, :]
    sizes = np.where(system.linear, scales.control, np.maximum(scales.control, np.abs(points.u)))
    hessian, coupling, kelley = (
        np.where(both, found[name] * sizes[:, :, None] * sizes[:, None, :] / (scales.flow * scales.rate**order), 0.0)
        for order, name in enumerate(("hessian", "coupling", "kelley"))
    )
    if not np.isfinite(hessian + coupling + kelley).all():
        return {"Legendre-Clebsch": np.inf}
    allowed = np.eye(system.m) * free[:, :, None]
    if system.path:
        active = system.path_equal | (hamiltonian.evaluate(model, points)["path"] > -_ACTIVE * scales.path)
        grip = hamiltonian.influence(model, points)[1] * active[:, :, None] * free[:, None, :]
        grip *= (sizes / scales.control)[:, None, :]
        allowed = allowed - np.linalg.pinv(grip, hamiltonian.NO_GRIP) @ grip
    hessian = allowed @ hessian @ allowed
    inverse = np.linalg.pinv(hessian * (np.abs(hessian) > _ROUNDING), _ROUNDING) if hessian.any() else hessian
    values = {"Legendre-Clebsch": float(np.linalg.eigvalsh(hessian).max(initial=0.0))} if hessian.any() else {}
    flat = allowed - inverse @ hessian  # the directions in which H is linear
    if np.abs(flat).max() > _SOME_DIRECTION:
        kelley = flat @ (kelley + coupling @ inverse @ coupling.swapaxes(1, 2)) @ flat
        if (deeper := np.flatnonzero(np.abs(kelley).max(axis=(1, 2)) < _FLAT)).size:
            alone = np.isclose(flat[deeper], np.eye(system.m) * free[deeper, None]).all(axis=(1, 2))
            kelley[deeper] = _at_order_two(model, points.take(deeper), flat[deeper], kelley[deeper], np.asarray(alone))
        least = np.linalg.eigvalsh(kelley + kelley.swapaxes(1, 2)).min(axis=1) / 2
        # Against its own size: on an arc that minimizes, however flatly, this comes to 1.
        values["generalised Legendre-Clebsch"] = float(
            np.max(-least / (np.abs(kelley).max(axis=(1, 2)) + _FLAT), initial=0.0)
        )
        if system.m > 1:
            values["Goh"] = float(np.abs(flat @ coupling @ flat).max())
    return values


def _at_order_two(model: ScaledModel, points: Points, flat: Array, kelley: Array, alone: Array) -> Array:
    """Where Kelley's matrix is only rounding beside that of the fourth derivative, the latter takes its place.

    It is that of the singular controls `alone`; if other controls move with them, the second-order check must tell.
    """
    scales, kernel = model.scales, model.system.once("order two", lambda: _fourth_derivative(model.system))
    fourth = kernel(*points, model.p)["fourth"] * np.outer(scales.control, scales.control)
    fourth = flat @ np.nan_to_num(fourth / (scales.flow * scales.rate**4), posinf=0.0, neginf=0.0) @ flat
    vanishes = np.abs(kelley).max(axis=(1, 2)) < _FLAT * np.abs(fourth).max(axis=(1, 2))
    return np.where(vanishes[:, None, None], -fourth * alone[:, None, None], kelley)


def hamiltonian_gain(model: ScaledModel, points: Points) -> dict[str, float]:
    """The most by which other admissible controls, near or far, would raise the Hamiltonian.

    There is no check if the constraints leave the controls no choice, and it fails if no trial could meet them.
    """
    system, scales = model.system, model.scales
    count, random = len(points.t), np.random.default_rng(0)
    repeated = points.take(np.repeat(np.arange(count), _TRIALS))
    lower, upper = model.limits
    low = np.where(np.isfinite(lower), lower, repeated.u - _FAR * scales.control)
    high = np.where(np.isfinite(upper), upper, repeated.u + _FAR * scales.control)
    shares = np.clip(random.uniform(-0.2, 1.2, repeated.u.shape), 0, 1)
    moved = random.random(shares.shape) < 1 / system.m
    trials = repeated._replace(u=np.where(moved, low + shares * (high - low), repeated.u))
    trials, admissible = _on_constraints(model, trials)
    found = hamiltonian.evaluate(model, trials)
    admissible &= np.isfinite(found["hamiltonian"][:, 0])
    other = admissible & (np.abs(trials.u - repeated.u) > _SAME_CONTROL * scales.control).any(axis=1)
    if not other.any():
        return {} if (admissible & moved.any(axis=1)).any() else {_MAXIMUM: np.inf}
    gain = found["hamiltonian"][:, 0] - np.repeat(hamiltonian.evaluate(model, points)["hamiltonian"][:, 0], _TRIALS)
    stakes = scales.flow + np.nan_to_num(found["switching_terms"] * system.linear) @ scales.control
    return {_MAXIMUM: float(np.max((gain / stakes)[other], initial=0.0))}


def _on_constraints(model: ScaledModel, trials: Points) -> tuple[Points, Array]:
    """The trial controls, moved by Newton's method onto the constraints that they break; and which got there."""
    system, scales, (lower, upper) = model.system, model.scales, model.limits
    if not (named := system.path_controls.any(axis=1)).any():
        return trials, np.ones(len(trials.t), dtype=bool)
    for _ in range(_PROJECTIONS):
        excess = (hamiltonian.evaluate(model, trials)["path"] / scales.path)[:, named]
        excess = np.where(system.path_equal[named], excess, np.maximum(excess, 0.0))
        met = (np.abs(excess) <= _ROUNDING).all(axis=1)
        if not len(broken := np.flatnonzero(~met & np.isfinite(excess).all(axis=1))):
            break
        u, excess = trials.u[broken], excess[broken]
        grip = hamiltonian.influence(model, trials.take(broken))[1][:, named]
        grip *= (system.path_equal[named] | (excess > 0))[:, :, None]
        push = -(grip * excess[:, :, None]).sum(axis=1)
        grip *= ~np.where(push > 0, u >= upper, u <= lower)[:, None, :]  # a control at its limit cannot help
        step = (np.linalg.pinv(grip, hamiltonian.NO_GRIP) @ excess[:, :, None])[:, :, 0]
        trials.u[broken] = np.clip(u - step * scales.control, lower, upper)
    return trials, np.asarray(met)


def _in_time(system: ControlSystem, expression: SX, times: int = 1) -> SX:
    moving = ca.vertcat(system.t, system.x, system.costate)
    velocity = ca.vertcat(1, system.terms().rates, hamiltonian.hamiltonian(system).costate_rates)
    for _ in range(times):
        expression = ca.jtimes(expression, moving, velocity)
    return expression


def _kernel(system: ControlSystem) -> Kernel:
    switching = hamiltonian.hamiltonian(system).switching
    first = _in_time(system, switching)
    return Kernel(
        hamiltonian.point_inputs(system),
        hessian=[ca.jacobian(switching, system.u)],
        coupling=[ca.jacobian(first, system.u)],
        kelley=[ca.jacobian(_in_time(system, first), system.u)],
    )


def _fourth_derivative(system: ControlSystem) -> Kernel:
    fourth = _in_time(system, hamiltonian.hamiltonian(system).switching, 4)
    return Kernel(hamiltonian.point_inputs(system), fourth=[ca.jacobian(fourth, system.u)])
