"""The certificate: Pontryagin's conditions, checked on the functions of time that the user is given.

It knows nothing of how they were found. It integrates the dynamics anew, and looks between the solver's nodes.
Every value is a pure number: an error over the size of what it is an error in.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np

from harvestocp.model.numbers import Array
from harvestocp.pontryagin import hamiltonian
from harvestocp.pontryagin.arc import KINDS, Arc
from harvestocp.pontryagin.checks import Certificate, Check
from harvestocp.pontryagin.curvature import hamiltonian_gain, second_order
from harvestocp.pontryagin.ending import end_equalities, last_point, read_ending
from harvestocp.pontryagin.instance import Instance
from harvestocp.pontryagin.piecewise import gauss
from harvestocp.pontryagin.reintegration import reintegrate
from harvestocp.pontryagin.seasons import breaks
from harvestocp.pontryagin.trajectory import Points, Trajectory

FINAL = "final and integral constraints"
TOLERANCE = 1e-7
OBJECTIVE_TOLERANCE = 1e-9
_NODES = gauss(8)[0]
_SHARES = np.concatenate([[0.0], _NODES, [1.0]])


@dataclass(frozen=True, eq=False)
class _Sample:
    """The trajectory at `_SHARES` of each interval, with the Hamiltonian's parts and each control's kind of arc."""

    points: Points
    found: dict[str, Array]
    kinds: Array

    def of_kind(self, *kinds: str) -> Array:
        return np.array([kind in kinds for kind in KINDS])[self.kinds]


def certify(instance: Instance, trajectory: Trajectory, arcs: list[list[Arc]], inexact: str = "") -> Certificate:
    """`inexact` is the reason, if there is one, why the arcs were not solved exactly."""
    points = trajectory.at(_SHARES)
    middles = np.repeat((trajectory.edges[1:] + trajectory.edges[:-1]) / 2, len(_SHARES))
    kinds = [
        np.array([KINDS.index(arc.kind) for arc in own])[np.searchsorted([arc.start for arc in own[1:]], middles)]
        for own in arcs
    ]
    sample = _Sample(points, hamiltonian.evaluate(instance, points), np.column_stack(kinds))
    with np.errstate(all="ignore"):
        dynamics, objective = reintegrate(instance, trajectory)
        values = {"dynamics": dynamics, "objective": objective}
        values |= _feasibility(instance, sample)
        values |= _first_order(instance, trajectory, sample)
        values |= _at_the_end(instance, trajectory)
        inner = slice(len(_SHARES) // 2, None, len(_SHARES))
        free = sample.of_kind("singular", "interior", "boundary")
        values |= second_order(instance, instance.admissible(points.take(inner)), free[inner])
        if instance.system.m > 1 or not instance.system.linear.all():
            values["Hamiltonian maximum"] = hamiltonian_gain(instance, instance.admissible(points.take(inner)))
    checks = [
        Check.of(name, value, OBJECTIVE_TOLERANCE if name == "objective" else TOLERANCE)
        for name, value in values.items()
    ]
    if instance.system.has_jumps:
        inexact = inexact or "a rate or the payoff jumps with a state or control, where Pontryagin's conditions differ"
    if inexact:
        checks.append(Check.of("exact arcs", 1.0, 0.0))
    return Certificate(tuple(checks), inexact)


def _worst(values: Array) -> float:
    return float(np.max(values, initial=0.0))


def _feasibility(instance: Instance, sample: _Sample) -> dict[str, float]:
    system, sizes, u = instance.system, instance.sizes, sample.points.u
    lower, upper = instance.limits
    beyond = np.maximum(lower - u, u - upper)
    off_limit = np.where(sample.of_kind("lower"), u - lower, np.where(sample.of_kind("upper"), upper - u, 0.0))
    values = {"control limits": _worst(np.maximum(beyond, off_limit) / sizes.control)}
    if system.path:
        excess = sample.found["path"] / sizes.path
        force = sample.points.multiplier * sizes.path / sizes.flow
        values["path constraints"] = _worst(np.where(system.path_equal, np.abs(excess), excess))
        values["constraint multipliers"] = _worst(np.maximum(-force, np.minimum(force, -excess))[:, ~system.path_equal])
    return values


def _first_order(instance: Instance, trajectory: Trajectory, sample: _Sample) -> dict[str, float]:
    sizes, found, count = instance.sizes, sample.found, len(trajectory.edges) - 1
    widths = np.diff(trajectory.edges)[:, None]

    def by_interval(values: Array) -> Array:
        return values.reshape(count, len(_SHARES), -1)

    costates, rates = by_interval(sample.points.costate), by_interval(found["costate_rates"])[:, 1:-1]
    scale = sizes.costate + np.abs(costates).max(axis=1)
    # The change up to each node, not only across the interval, where errors of opposite sign could cancel.
    expected = widths[:, :, None] * (_partial_integrals() @ rates)
    drift = np.abs(costates[:, 1:] - costates[:, :1] - expected).max(axis=1) / (scale * (1 + widths * sizes.rate))
    jumps = np.abs(costates[1:, 0] - costates[:-1, -1]) / scale[1:]

    pull = found["pull"]
    # Beside a steep limit a tiny error in the control is a large one in its switching function.
    room = np.abs(np.where(pull > 0, *instance.limits[::-1]) - sample.points.u)
    distance = np.fmin(np.abs(found["switching"] / found["curvature"]), room) / sizes.control
    stationary = np.where(instance.steep.any(axis=0), np.minimum(np.abs(pull), distance), np.abs(pull))
    wrong = np.where(sample.of_kind("lower"), pull, np.where(sample.of_kind("upper"), -pull, stationary))

    levels = by_interval(found["hamiltonian"])[:, :, 0]
    dates = breaks(instance.system, instance.numbers, 0.0, float(trajectory.edges[-1]))
    dated = (np.abs(trajectory.edges[1:-1, None] - dates) < 1e-9 * trajectory.edges[-1]).any(axis=1)
    terms = by_interval(np.abs(sample.points.costate * found["rates"]).sum(axis=1) + np.abs(found["payoff"][:, 0]))[
        :, :, 0
    ]
    steps = np.abs(levels[1:, 0] - levels[:-1, -1]) / (sizes.flow + terms[1:, 0] + terms[:-1, -1])
    return {
        "costate equations": max(_worst(drift), _worst(jumps)) if np.isfinite(drift).all() else math.inf,
        "switching functions": _worst(wrong),
        "Hamiltonian continuity": _worst(steps[~dated]),
    }


@functools.cache
def _partial_integrals() -> Array:
    """From values at the nodes to their integral from the interval's start to each later share."""
    powers = np.arange(len(_NODES))
    centred = (_SHARES[1:, None] - 0.5) ** (powers + 1) - (-0.5) ** (powers + 1)
    return np.asarray(centred / (powers + 1) @ np.linalg.inv((_NODES[:, None] - 0.5) ** powers))


def _at_the_end(instance: Instance, trajectory: Trajectory) -> dict[str, float]:
    system, sizes, numbers = instance.system, instance.sizes, instance.numbers
    last = last_point(instance, trajectory)
    ending, values = read_ending(instance, last), {}
    if system.final:
        values[FINAL] = _worst(np.where(end_equalities(system), np.abs(ending.excess), ending.excess))
    if trajectory.endless:
        return values | {"steady state": hamiltonian.unrest(instance, last)[0]}
    values["transversality"] = ending.transversality
    if system.equations.free_horizon:
        horizon, gain = trajectory.edges[-1], ending.horizon_value / sizes.flow
        longer = gain if horizon < numbers.longest * (1 - 1e-12) else horizon / numbers.longest - 1
        shorter = -gain if horizon > numbers.shortest * (1 + 1e-12) else numbers.shortest / horizon - 1
        values["free horizon"] = max(longer, shorter, 0.0)
    return values
