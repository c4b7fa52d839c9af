"""Whether a path stands for an infinite horizon: by its steady state, by its cycle, or by being long enough."""

import math
from typing import NamedTuple

import numpy as np

from harvestocp.numerics.arrays import Array
from harvestocp.numerics.piecewise import SAME_MOMENT
from harvestocp.pontryagin import hamiltonian
from harvestocp.pontryagin.compiled_model import CompiledModel
from harvestocp.pontryagin.long_run import distance_from_cycle
from harvestocp.pontryagin.periods import repeats_from
from harvestocp.pontryagin.remainder import later_breach, later_payoff, later_times, remainder
from harvestocp.pontryagin.scaled_model import ScaledModel
from harvestocp.pontryagin.trajectory import Points, Trajectory
from harvestocp.pontryagin.transversality import last_point
from harvestocp.results.certificate import Check
from harvestocp.verification.optimum import Optimum

_ROUND = 65  # times in a cycle, at which a dying stock must be gone
_LONG_FALL, _DEEPEST = 100.0, 300.0  # in its logarithm: below any floor; and as far as a double holds its square
_WITHIN_REACH = 0.05  # of its scale: by so much a later season may ask for more than any before it
SHORT = 1e-3  # of the whole payoff: ten times what the earliest cut leaves of a steady one


def steady_state_gap(model: ScaledModel, trajectory: Trajectory) -> float:
    """Past the end a state stays, or a dying stock goes on falling at its own rate."""
    last, drift = last_point(model, trajectory), trajectory.working.drift
    assert drift is not None
    if not model.system.autonomous:
        return math.inf
    rates = hamiltonian.evaluate(model, last)["working_rates"][0]
    wrong = np.where(drift, np.abs(drift - rates) / model.scales.rate, 0.0)
    breaches = [_breaches(model, own) for own in _fallen(last, drift)]
    return float(np.concatenate([hamiltonian.distance_from_rest(model, last), wrong, *breaches]).max())


def orbit_gap(model: ScaledModel, trajectory: Trajectory) -> float:
    """How far the last cycle is from one that the model can repeat for ever. A dying stock falls by its own drift."""
    period, end, drift = trajectory.period, trajectory.edges[-1:], trajectory.working.drift
    assert drift is not None
    start = trajectory.edges[trajectory.curves.cycle_start]
    if (
        model.discount <= 0
        or repeats_from(model, period) > start
        or abs(end[0] - start - period) > SAME_MOMENT * period
    ):
        return np.inf
    first, last = trajectory.working(np.append(start, end))
    points = trajectory.at(np.array([0.5]))
    points = points.take(np.flatnonzero(points.t[:, 0] > start))
    largest = trajectory(np.linspace(start, end[0], _ROUND)).x.max(axis=0) / model.scales.state
    dying = np.where(model.system.logs & (drift < 0), largest, np.inf)
    seam = np.abs(last - first - drift * period) / model.working_scale
    gaps = [distance_from_cycle(model, trajectory, end, period), seam, np.where(drift, dying, 0.0)]
    if model.system.path and not model.system.autonomous:  # no discounting hides a constraint, however late
        gaps.append(_breaches(model, trajectory(later_times(model, trajectory))))
    # Every later cycle is taken to earn and to grow as this one does, however far those stocks fall.
    now, weight = hamiltonian.evaluate(model, points), math.exp(-model.discount * start)
    sizes = {"payoff": model.scales.flow, "working_rates": model.working_scale * model.scales.rate}
    for fallen in _fallen(points, drift):
        later = hamiltonian.evaluate(model, fallen)
        gaps += [weight * np.abs((later[name] - now[name]) / size).max(axis=0) for name, size in sizes.items()]
        gaps.append(_breaches(model, fallen))
    return float(np.concatenate(gaps).max())


def _fallen(points: Points, drift: Array) -> list[Points]:
    """Long after, as each of the dying stocks in turn is gone."""
    waits = _LONG_FALL / np.unique(-drift[drift < 0])
    return [points._replace(x=points.x * np.exp(np.maximum(wait * drift, -_DEEPEST))) for wait in waits]


def _breaches(model: ScaledModel, points: Points) -> Array:
    return np.asarray((hamiltonian.evaluate(model, points)["path"] / model.scales.path).max(axis=0))


class Cut(NamedTuple):
    """What a finite horizon may get wrong when it stands for an infinite one."""

    amount: float  # by which the objective may change
    share: float  # that, of the whole payoff
    breach: float  # of a later constraint, in its scale; zero if the policy comes near to meeting all

    @property
    def error(self) -> float:
        return max(self.share, self.breach)


def judge_cut(optimum: Optimum, stated: CompiledModel) -> Cut:
    """`optimum` solves the `stated` problem with its horizon cut.

    Constraints are not discounted. One that a state is still running into shows in that state's price at the end, and
    so does a floor that only the cut has put under it.
    """
    model, path = optimum.model, optimum.trajectory
    left, last = remainder(model, path), last_point(model, path)
    moves = np.abs(hamiltonian.evaluate(model, last)["rates"][0]) / model.discount
    states = stated.problem.states
    floored = [index for index, name in enumerate(states) if states[name] != model.problem.states[name]]
    moves[floored] += model.scales.state[floored]
    pressure = math.exp(-model.discount * path.edges[-1]) * float(np.nan_to_num(np.abs(last.costate) * moves).sum())
    amount = max(left.beyond, later_payoff(model, path)) + left.end_effect + pressure
    breach = later_breach(model, path)
    return Cut(amount, amount / left.whole, breach if breach > _WITHIN_REACH else 0.0)


def with_cut_checked(optimum: Optimum, cut: Cut) -> Optimum:
    return optimum if cut.error <= SHORT else optimum.with_checks(Check.of("horizon", cut.error, SHORT))
