"""The mesh for a plan's next solve."""

from dataclasses import dataclass

import numpy as np

from harvestocp.collocation.direct.mesh import pieces_for, state_errors
from harvestocp.collocation.extremals.meshes import errors_of
from harvestocp.decisions.contacts import CONTACT
from harvestocp.decisions.direct.crossings import crossings
from harvestocp.decisions.direct.transcription import SHARP
from harvestocp.decisions.plan import Plan
from harvestocp.numerics.arrays import Array, runs_of
from harvestocp.numerics.piecewise import SAME_MOMENT, split, times_in
from harvestocp.numerics.polynomials import gauss, to_coefficients
from harvestocp.pontryagin import hamiltonian
from harvestocp.pontryagin.seasons import breakpoints
from harvestocp.simulation.restrictions import rules_of


@dataclass(frozen=True)
class Accuracy:
    degree: int
    mesh_error: float
    tolerance: float  # IPOPT's
    smoothing: float
    meshes: int  # the most that are tried


ROUGH = Accuracy(3, 1e-4, 1e-7, 3e-3, 5)  # enough to tell optima apart
EXACT = Accuracy(6, 1e-8, 1e-11, SHARP, 14)  # a tenth of what the certificate allows
MOST_INTERVALS = 4000  # beyond two for each knot
_SAMPLES = np.linspace(0, 1, 33)  # of an interval, where a constraint is looked at


def without_instants(plan: Plan) -> Plan:
    """A stretch at one level that has shrunk to nothing goes."""
    for control, (times, values) in plan.schedules.items():
        lasting = np.diff([0.0, *times, plan.end]) > CONTACT * plan.end
        if not (rules_of(plan.model, control).step or lasting.all()):
            firsts = [first for first, _ in runs_of(values[lasting])]
            plan = plan.with_schedule(control, np.append(0.0, times)[lasting][firsts][1:], values[lasting][firsts])
    return plan


def finer_mesh(plan: Plan, accuracy: Accuracy) -> Array:
    """With more edges where the path is not resolved, where it breaks a constraint between two, and at kinks."""
    model, path, edges = plan.model, plan.path, plan.path.edges
    errors = _exact_errors(plan) if accuracy is EXACT else state_errors(model, path)
    finer = split(edges, pieces_for(errors, accuracy.mesh_error, accuracy.degree + 1, 6))
    more = np.append(
        _at_peaks(plan, accuracy.mesh_error / 10), crossings(plan, edges).times if accuracy is EXACT else []
    )
    after = finer.searchsorted(more).clip(1, len(finer) - 1)
    finer = np.union1d(
        finer, more[np.minimum(finer[after] - more, more - finer[after - 1]) > 2 * SAME_MOMENT * plan.end]
    )
    knots = len(breakpoints(model.system, model.numbers, 0.0, plan.end)) + sum(
        len(own.times) for own in plan.schedules.values()
    )
    return edges if len(finer) > MOST_INTERVALS + 2 * knots else finer


def _exact_errors(plan: Plan) -> Array:
    """The payoff counts too, as a term in time alone shows in nothing else."""
    nodes, model = gauss(2 * EXACT.degree)[0], plan.model
    payoff = hamiltonian.evaluate(model, plan.path.at(nodes))["payoff"].reshape(-1, len(nodes))
    tail = np.abs(payoff @ to_coefficients(nodes)[-2:].T).max(axis=1) / (model.scales.flow + np.abs(payoff).max(axis=1))
    errors = np.nan_to_num(np.maximum(errors_of(model, plan.path.curves, None), 10 * tail), nan=1.0, posinf=1.0)
    return np.asarray(errors * (np.diff(plan.path.edges) > CONTACT * plan.end))


def _at_peaks(plan: Plan, tolerance: float) -> Array:
    model, path = plan.model, plan.path
    if not model.system.path:
        return np.zeros(0)
    excess = (hamiltonian.evaluate(model, path.at(_SAMPLES))["path"] / model.scales.path)[:, ~model.system.path_equal]
    excess = excess.reshape(len(path.edges) - 1, len(_SAMPLES), -1)
    interval, which = np.nonzero(
        excess[:, 1:-1].max(axis=1) > np.maximum(excess[:, [0, -1]].max(axis=1), 0) + tolerance
    )
    around = np.clip(1 + excess[interval, 1:-1, which].argmax(axis=1)[:, None] + [-1, 0, 1], 0, len(_SAMPLES) - 1)
    return np.asarray(times_in(path.edges, _SAMPLES)[interval[:, None], around].ravel())
