"""Automatic scaling: the typical size of everything, measured along a trajectory."""

import casadi as ca
import numpy as np

from harvestocp.numerics.arrays import Array
from harvestocp.numerics.kernel import Kernel
from harvestocp.pontryagin.compiled_model import CompiledModel
from harvestocp.pontryagin.control_system import ControlSystem
from harvestocp.pontryagin.scaled_model import ScaledModel, Scales
from harvestocp.pontryagin.trajectory import Points, Trajectory

_FAR_TARGET = 1e3  # a final limit this far beyond a state is no guide to its size
_ROUNDING = 1e-9  # a share of an earlier size, or of the payoff's level, that is as good as none
_ROOM = 10  # times the usual value: the most of a range or a margin that counts as its size
_FLOOR = 1e-3  # of the natural size: no scale falls below it where its quantity happens to vanish
_ABOVE_A_FLOOR = 100  # times a floor: the most that counts as its size
_LEAST_WORTH = 1e-2  # of the most valuable stock's, since errors in that spill into the other costates


def rescaled(model: ScaledModel, trajectory: Trajectory) -> ScaledModel:
    """The model with the scales that the trajectory shows."""
    points = model.admissible(trajectory.at(np.array([0.5])))
    scales = measure(
        model,
        points,
        np.diff(trajectory.edges),
        model.scales.control,
        model.scales.state,
    )
    return ScaledModel.of(model, scales)


def measure(
    model: CompiledModel,
    points: Points,
    widths: Array,
    control: Array,
    earlier: Array | None = None,
    noise: float = _ROUNDING,
) -> Scales:
    """`widths` is the time that each point stands for; `control` and `earlier` (of states) are the sizes so far."""
    system, numbers = model.system, model.numbers
    state = np.maximum(np.abs(points.x).max(axis=0), np.abs(model.start))
    for (table, name, *limit), value in numbers.constants.items():
        if (
            table == "states"
            and limit[0].startswith("final")
            and abs(value) < _FAR_TARGET * (state[system.states.index(name)] or np.inf)
        ):
            state[system.states.index(name)] = max(state[system.states.index(name)], abs(value))
    # A state that starts at zero and shows nothing but noise has no size of its own.
    if earlier is not None:
        state = np.where((model.start == 0) & (state < noise * earlier), earlier, state)
    state = _positive(state)
    span = numbers.upper - numbers.lower
    used = np.abs(points.u - np.clip(0.0, numbers.lower, numbers.upper))
    # A range counts in full unless the policy stays in a tiny part of it.
    control = np.where(np.isfinite(span), np.minimum(span, np.maximum(control, _ROOM * _middle(used))), control)
    control = _positive(np.where(np.isfinite(span), control, np.maximum(_mean(used, widths), _FLOOR * control)))

    kernel = system.once("sizing", lambda: _kernel(system))
    found = {k: _finite(v) for k, v in kernel(points.t, points.x, points.u, numbers.parameters, state, control).items()}
    duration = float(widths.sum())
    weights = widths * np.exp(-max(numbers.discount, 0.0) * (points.t[:, 0] - points.t[0, 0]))
    sample = slice(None, None, max(1, len(widths) // 9))
    relaxation = np.abs(np.linalg.eigvals(found["jacobian"][sample])).max(axis=1)
    speed = (np.abs(found["working_rates"][sample]) / np.where(system.logs, 1.0, state)).max(axis=1)
    rate = max(float(_middle(np.maximum(relaxation, speed))), 1 / duration, abs(numbers.discount))

    def response_beside(share: float) -> float:
        u = np.clip(points.u + share * control, numbers.lower, numbers.upper)
        moved = kernel(points.t, points.x * (1 + share), u, numbers.parameters, state, control)
        return float(_mean(_finite(moved["payoff"][:, 0]), weights))

    payoff = float(_mean(found["payoff"][:, 0], weights))
    gross = float(_mean(np.abs(found["level"][:, 0]), weights))
    if system.equations.free_horizon or payoff <= _ROUNDING * gross:
        payoff += gross
    # On a target that is met exactly the payoff has no slope, but it has one on either side.
    payoff = max(payoff, min(map(response_beside, (-_FLOOR, _FLOOR))))
    value = payoff * weights.sum() + found["terminal"][-1, 0] or 1.0
    # Only what a costate is worth counts, so that that of a vanishing stock does not swamp the others.
    worth = _mean(np.abs(points.costate) * np.where(system.logs, points.x, state), widths)
    potential = payoff / rate + found["terminal"][-1, 0] or value
    worth = np.maximum(worth, _FLOOR * potential) if worth.any() else np.full(system.n, potential)
    moving = float(_mean(np.abs(points.costate * found["rates"]).sum(axis=1), weights))
    margins = np.abs(found["margins"])
    extinct = kernel(points.t, points.x * ~system.logs, points.u, numbers.parameters, state, control)["excess"]
    return Scales(
        state=state,
        control=control,
        costate=np.maximum(worth, _LEAST_WORTH * worth.max()) / state,
        path=np.minimum(_positive(_mean(found["path"], widths)), floor_sizes(system, found["excess"], extinct)),
        final=_positive(found["final"][-1]),
        margin=_positive(_mean(np.minimum(margins, _ROOM * _middle(margins, 0.9)), widths)),
        flow=max(gross + moving, _FLOOR * value / weights.sum()),
        value=float(value),
        rate=rate,
    )


def floor_sizes(system: ControlSystem, excess: Array, extinct: Array) -> Array:
    """The size of each path constraint that keeps a stock alive, and inf for the others.

    Beside the stock's own size a low floor would pass for rounding. `extinct` is the `excess` with no stocks left.
    """
    floors = np.where(extinct > excess, _finite(extinct), 0.0).max(axis=0)
    return np.where((floors > 0) & ~system.path_controls.any(axis=1), _ABOVE_A_FLOOR * floors, np.inf)


def _mean(values: Array, weights: Array) -> Array:
    return np.asarray(weights @ values / weights.sum())


def _middle(values: Array, share: float = 0.5) -> Array:
    return np.asarray(np.sort(values, axis=0)[int(share * len(values))])


def _finite(values: Array) -> Array:
    return np.where(np.isfinite(values), values, 0.0)


def _positive(scales: Array) -> Array:
    return np.where(scales > 0, scales, 1.0)


def _kernel(system: ControlSystem) -> Kernel:
    terms = system.terms()
    state, control = ca.SX.sym("state", system.n), ca.SX.sym("control", system.m)
    logs = ca.DM(system.logs.astype(float))

    def response(expression: ca.SX, own_size: bool) -> ca.SX:
        """How much it changes when every variable changes by its size."""
        x = logs * system.x + (1 - logs) * state if own_size else state
        # A steep control has an infinite slope at its limit, but not once multiplied by the distance to zero.
        u = (
            ca.DM(system.linear.astype(float)) * (control - ca.fabs(system.u)) + ca.fabs(system.u)
            if own_size
            else control
        )
        return ca.mtimes(ca.fabs(ca.jacobian(expression, ca.vertcat(system.x, system.u))), ca.vertcat(x, u))

    return Kernel(
        [system.t, system.x, system.u, system.p, state, control],
        jacobian=[ca.mtimes(ca.jacobian(terms.working_rates, system.x), ca.diag(logs * system.x + 1 - logs))],
        rates=terms.rates,
        working_rates=terms.working_rates,
        level=terms.payoff,
        payoff=response(terms.payoff, True),
        terminal=response(terms.terminal, False),
        path=response(terms.path, False),
        excess=terms.path,
        final=response(terms.final, False),
        margins=terms.margins,
    )
