"""What a trial policy really earns over the whole horizon, and whether that beats an answer."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from harvestocp.numerics.arrays import Array, runs_of
from harvestocp.numerics.clock import Clock
from harvestocp.numerics.integrators.ode import BlowUp
from harvestocp.numerics.piecewise import SAME_MOMENT, Piecewise, split
from harvestocp.numerics.polynomials import CHEBYSHEV
from harvestocp.pontryagin import hamiltonian
from harvestocp.pontryagin.events import with_events
from harvestocp.pontryagin.objective import value_beyond
from harvestocp.pontryagin.periods import period
from harvestocp.pontryagin.scaled_model import ScaledModel
from harvestocp.pontryagin.scaling import rescaled
from harvestocp.pontryagin.trajectory import Trajectory
from harvestocp.pontryagin.transversality import end_equalities, last_point, terminal_conditions
from harvestocp.simulation.batch import run_all, step_times
from harvestocp.simulation.integration import integrate_policy, integrate_states
from harvestocp.structure.active_sets import read_active_sets
from harvestocp.structure.classification import approximate_arcs
from harvestocp.verification.certify import TOLERANCE, certify
from harvestocp.verification.optimum import Optimum

CLEARLY_MORE = 1e-7  # of the value at stake: far above the error of either objective
BEATEN = "a trial policy does better than any optimum that the solver reached, and is given in their place"
_GAIN_BY_BREACH = 100  # values for each scale of a constraint: more than a breach within the tolerance could earn
_REPEATED = (0.4, 0.8)  # of a policy that is too short: the stretch, clear of its start and its end, that is repeated
_MOST_PIECES = 20_000  # past these, where all is long discounted away, the repeated stretch gives way to its mean
_FINER = 3  # steps for each of the survey's: the error falls ninefold, so an eighth of the difference is left
_SURE_BREACH = 10  # times that difference: a penalty that finer steps will not take away
_FAR_OUTSIDE = 0.01  # of the value: and one that is far more than a breach within the tolerance would bring
_WORTH_REFINING = 1000  # steps: three times as many more would cost as much as the accurate integration
_DOUBT = 0.25  # of that difference: twice what is left


class Earned(NamedTuple):
    """A policy with the states that it leads to, and its worst breach of a constraint, in that constraint's scale."""

    policy: Trajectory
    breach: float

    @property
    def feasible(self) -> bool:
        return self.breach <= TOLERANCE


def completed(model: ScaledModel, policy: Trajectory, end: float) -> Trajectory:
    """The policy's controls up to `end`, on as few intervals as will do. Its states are left out."""
    controls, span = policy.controls, float(policy.edges[-1])
    edges, coefficients = controls.edges, controls.coefficients
    if span < end * (1 - SAME_MOMENT):
        first, last = (share * span for share in _REPEATED)
        if (length := period(model, end) or math.inf) < last - first:
            first = last - length * ((last - first) // length)
        own = controls.on(np.union1d(edges[edges < last * (1 - SAME_MOMENT)], [first, last]))
        start = int(own.edges.searchsorted(first))
        rounds = min(math.ceil((end - last) / (last - first)), 1 + _MOST_PIECES // (len(own.edges) - start))
        later = (own.edges[start + 1 :] + (last - first) * np.arange(1, rounds + 1)[:, None]).ravel()
        mean = np.average(own.coefficients[start:], 0, np.diff(own.edges[start:])) * np.eye(own.size, 1)
        edges = np.concatenate([own.edges, later, [max(end, later[-1]) + span]])
        coefficients = np.concatenate([own.coefficients, *[own.coefficients[start:]] * rounds, [mean]])
    steady: Array = np.asarray(~coefficients[:, 1:].any(axis=(1, 2)))
    rows = np.column_stack([coefficients[:, 0], np.where(steady, -1, np.arange(len(steady)))])
    kept = edges[[first for first, _ in runs_of(rows)]]
    kept = with_events(model, np.append(kept[kept < end * (1 - SAME_MOMENT)], end), keep=True)
    unknown = Piecewise(kept, np.zeros((len(kept) - 1, 1, model.system.n)))
    return Trajectory.of(model.system, unknown, Piecewise(edges, coefficients).on(kept))


def earned_by(model: ScaledModel, policy: Trajectory, clock: Clock) -> Earned | None:
    """By an accurate integration; None if the states blow up."""
    system, endless = model.system, math.isinf(model.numbers.shortest)
    try:
        states = integrate_states(model, policy, clock)
    except BlowUp:
        return None
    path = Trajectory.of(system, states.columns(slice(system.n)), policy.controls.on(states.edges))
    excess = hamiltonian.evaluate(model, path.at(CHEBYSHEV))["path"] / model.scales.path
    missed = terminal_conditions(model, last_point(model, path)).excess
    breaches = np.append(
        np.where(system.path_equal, np.abs(excess), excess),
        [] if endless else np.where(end_equalities(system), np.abs(missed), missed),
    )
    objective = float(states(path.edges[-1:])[0, -1]) + (0.0 if endless else value_beyond(model, path))
    found = Earned(Trajectory(system, path.curves, objective), float(breaches.max(initial=0.0)))
    return found if math.isfinite(objective + found.breach) else None


def beating(model: ScaledModel, policies: Iterable[Trajectory], objective: float, clock: Clock) -> Trajectory | None:
    """The best of some complete policies that keep the constraints and earn clearly more than the objective."""
    best, needed = None, objective + CLEARLY_MORE * model.scales.value
    for policy in policies:
        if _may_earn(model, policy, needed, clock):
            earned = earned_by(model, policy, clock)
            gained = _GAIN_BY_BREACH * model.scales.value * earned.breach if earned else 0.0
            if earned and earned.feasible and earned.policy.objective - gained > needed:
                best, needed = earned.policy, earned.policy.objective
    return best


def _may_earn(model: ScaledModel, policy: Trajectory, needed: float, clock: Clock) -> bool:
    """By fixed steps, ever finer, which save most policies the accurate integration."""
    if model.equations.free_horizon:
        return True
    steps = np.union1d(policy.edges, step_times(model, 0.0, float(policy.edges[-1])))
    start, ends = model.system.to_working(model.start), math.isfinite(model.numbers.shortest)

    def earned() -> tuple[float, float]:
        controls = np.clip(policy.controls((steps[1:] + steps[:-1]) / 2), *model.limits)[:, None]
        runs = run_all(model, steps, start, controls, ends, clock)
        return float(runs.objectives[0]), float(runs.objectives[0] - runs.merits[0])

    fine, penalty = earned()
    while True:
        rough, rough_penalty, steps = fine, penalty, split(steps, np.full(len(steps) - 1, _FINER))
        fine, penalty = earned()
        if penalty > _SURE_BREACH * abs(penalty - rough_penalty) + _FAR_OUTSIDE * model.scales.value:
            return False
        likely = fine + (fine - rough) / (_FINER**2 - 1)
        if likely + _DOUBT * abs(fine - rough) <= needed:
            return False
        if not likely < needed or len(steps) > _WORTH_REFINING:
            return True


def as_answer(model: ScaledModel, policy: Trajectory, reason: str, clock: Clock) -> Optimum:
    """A policy from `earned_by`, with its shadow prices, its arcs and a certificate that gives the reason."""
    final_costate = terminal_conditions(model, last_point(model, policy)).terminal_slope
    path = integrate_policy(model, policy, final_costate, clock)
    model = rescaled(model, path)
    # Every switch of a given policy is real, so no arc may look as brief as the noise of a mesh.
    cut = path.on(split(path.edges, np.full(len(path.edges) - 1, 3)))
    arcs = approximate_arcs(model, cut, read_active_sets(model, cut, 3))
    return Optimum(model, path, arcs, certify(model, path, arcs, inexact=reason))
