"""The certificate: Pontryagin's conditions, checked on the functions of time that the user is given.

It knows nothing of how they were found. It integrates the dynamics anew, and looks between the solver's nodes.
Every value is a pure number: an error over the size of what it is an error in.
"""

import functools
from dataclasses import dataclass

import numpy as np

from harvestocp.numerics.arrays import Array
from harvestocp.numerics.piecewise import SAME_MOMENT
from harvestocp.numerics.polynomials import gauss
from harvestocp.pontryagin import hamiltonian
from harvestocp.pontryagin.scaled_model import ScaledModel
from harvestocp.pontryagin.seasons import breakpoints
from harvestocp.pontryagin.trajectory import Points, Trajectory
from harvestocp.pontryagin.transversality import end_equalities, last_point, terminal_conditions
from harvestocp.results.arc import Arc
from harvestocp.results.certificate import Certificate, Check
from harvestocp.verification.dynamics import reintegrate
from harvestocp.verification.endless import orbit_gap, steady_state_gap
from harvestocp.verification.kinds import claimed_kinds, impulses
from harvestocp.verification.legendre_clebsch import hamiltonian_gain, legendre_clebsch

FINAL = "final and integral constraints"
TOLERANCE = 1e-7  # of each scaled condition: a switch that is late by 1e-4 fails it, and rounding does not
OBJECTIVE_TOLERANCE = 1e-9  # tighter, as the objective is flat at an optimum and its digits are printed
_NODES = gauss(8)[0]
_SHARES = np.concatenate([[0.0], _NODES, [1.0]])
_AT_LIMIT = 1e-12  # a free horizon that differs from one of its limits by rounding alone
Values = dict[str, float | None]  # None where there is nothing to test: such a check is left out, and does not pass


@dataclass(frozen=True, eq=False)
class _Sample:
    """The trajectory at `_SHARES` of each interval, with the Hamiltonian's parts and each control's kind of arc."""

    points: Points
    found: dict[str, Array]
    kinds: Array

    def of_kind(self, *kinds: str) -> Array:
        return np.isin(self.kinds, kinds)


def certify(
    model: ScaledModel,
    trajectory: Trajectory,
    arcs: list[list[Arc]],
    inexact: str = "",
    clipped: tuple[Array, Array] | None = None,
) -> Certificate:
    """The first-order checks. `inexact` is the reason, if there is one, why the arcs were not solved exactly.

    The controls are read as `clipped` to these limits. By default only an inexact solution's are, to the model's.
    """
    points = trajectory.at(_SHARES)
    middles = np.repeat((trajectory.edges[1:] + trajectory.edges[:-1]) / 2, len(_SHARES))
    if clipped := clipped or (model.limits if inexact else None):
        points = points._replace(u=np.clip(points.u, *clipped))
    sample = _Sample(points, hamiltonian.evaluate(model, points), claimed_kinds(model, trajectory, arcs, middles))
    lasting = np.flatnonzero(~impulses(model, trajectory))
    with np.errstate(all="ignore"):
        dynamics, objective = reintegrate(model, trajectory)
        values: Values = {"dynamics": dynamics, "objective": objective}
        values |= _feasibility(model, sample)
        values |= _first_order(model, trajectory, sample, lasting)
        values |= _at_the_end(model, trajectory)
        inner = len(_SHARES) * lasting + len(_SHARES) // 2
        free = sample.of_kind("singular", "interior", "boundary")
        values |= legendre_clebsch(model, model.admissible(points.take(inner)), free[inner])
        if model.system.m > 1 or not model.system.linear.all():
            values |= hamiltonian_gain(model, model.admissible(points.take(inner)))
    checks = [
        Check.of(name, value, OBJECTIVE_TOLERANCE if name == "objective" else TOLERANCE)
        for name, value in values.items()
        if value is not None
    ]
    if model.system.has_jumps:
        inexact = inexact or "a rate or the payoff jumps with a state or control, where Pontryagin's conditions differ"
    if inexact:
        checks.append(Check.of("exact arcs", 1.0, 0.0))
    return Certificate(tuple(checks), inexact)


def _worst(values: Array) -> float | None:
    return float(np.max(values, initial=0.0)) if values.size else None


def _feasibility(model: ScaledModel, sample: _Sample) -> Values:
    system, scales, u = model.system, model.scales, sample.points.u
    lower, upper = model.limits
    beyond = np.maximum(lower - u, u - upper)
    off_limit = np.where(sample.of_kind("lower"), u - lower, upper - u) / scales.control
    values = {
        "control limits": _worst(beyond / scales.control),
        "bang arcs": _worst(off_limit[sample.of_kind("lower", "upper")]),
    }
    if system.path:
        excess = sample.found["path"] / scales.path
        force = sample.points.multiplier * scales.path / scales.flow
        values["path constraints"] = _worst(np.where(system.path_equal, np.abs(excess), excess))
        values["constraint multipliers"] = _worst(np.maximum(-force, np.minimum(force, -excess))[:, ~system.path_equal])
    return values


def _first_order(model: ScaledModel, trajectory: Trajectory, sample: _Sample, lasting: Array) -> Values:
    scales, found, count = model.scales, sample.found, len(trajectory.edges) - 1
    widths = np.diff(trajectory.edges)[:, None]

    def by_interval(values: Array) -> Array:
        return values.reshape(count, len(_SHARES), -1)

    costates, rates = by_interval(sample.points.costate), by_interval(found["costate_rates"])[:, 1:-1]
    scale = scales.costate + np.abs(costates).max(axis=1)
    # The change up to each node, not only across the interval, where errors of opposite sign could cancel.
    expected = widths[:, :, None] * (_partial_integrals() @ rates)
    drift = np.abs(costates[:, 1:] - costates[:, :1] - expected).max(axis=1) / (scale * (1 + widths * scales.rate))
    jumps = np.abs(costates[1:, 0] - costates[:-1, -1]) / scale[1:]

    pull = found["pull"]
    # Beside a steep limit a tiny error in the control is a large one in its switching function.
    room = np.abs(np.where(pull > 0, *model.limits[::-1]) - sample.points.u)
    distance = np.fmin(np.abs(found["switching"] / found["curvature"]), room) / scales.control
    stationary = np.where(model.steep.any(axis=0), np.minimum(np.abs(pull), distance), np.abs(pull))
    wrong = np.where(sample.of_kind("lower"), pull, np.where(sample.of_kind("upper"), -pull, stationary))

    levels = by_interval(found["hamiltonian"])[:, :, 0]
    dates = breakpoints(model.system, model.numbers, 0.0, float(trajectory.edges[-1]))
    inner, hair = trajectory.edges[1:-1], SAME_MOMENT * trajectory.edges[-1]
    dated = dates.searchsorted(inner + hair) > dates.searchsorted(inner - hair, "right")
    terms = by_interval(np.abs(sample.points.costate * found["rates"]).sum(axis=1) + np.abs(found["payoff"][:, 0]))[
        :, :, 0
    ]
    steps = np.abs(levels[1:, 0] - levels[:-1, -1]) / (scales.flow + terms[1:, 0] + terms[:-1, -1])
    return {
        "costate equations": _worst(np.append(drift, jumps)),
        "switching functions": _worst(by_interval(wrong)[lasting][..., model.numbers.upper > model.numbers.lower]),
        "Hamiltonian continuity": _worst(steps[~dated]),
    }


@functools.cache
def _partial_integrals() -> Array:
    """From values at the nodes to their integral from the interval's start to each later share."""
    powers = np.arange(len(_NODES))
    centred = (_SHARES[1:, None] - 0.5) ** (powers + 1) - (-0.5) ** (powers + 1)
    return np.asarray(centred / (powers + 1) @ np.linalg.inv((_NODES[:, None] - 0.5) ** powers))


def _at_the_end(model: ScaledModel, trajectory: Trajectory) -> Values:
    system, scales, numbers = model.system, model.scales, model.numbers
    last = last_point(model, trajectory)
    ending, values = terminal_conditions(model, last), Values()
    if system.final:
        values[FINAL] = _worst(np.where(end_equalities(system), np.abs(ending.excess), ending.excess))
    if trajectory.period:
        return values | {"periodic orbit": orbit_gap(model, trajectory)}
    if trajectory.endless:
        return values | {"steady state": steady_state_gap(model, trajectory)}
    values["transversality"] = ending.transversality
    if system.equations.free_horizon:
        horizon, gain = trajectory.edges[-1], ending.horizon_value / scales.flow
        longer = gain if horizon < numbers.longest * (1 - _AT_LIMIT) else horizon / numbers.longest - 1
        shorter = -gain if horizon > numbers.shortest * (1 + _AT_LIMIT) else numbers.shortest / horizon - 1
        values["free horizon"] = max(longer, shorter, 0.0)
    return values
