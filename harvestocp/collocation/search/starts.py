"""Paths for a direct solve to start from."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from harvestocp.collocation.direct.solver import DirectSolver
from harvestocp.numerics.arrays import Array
from harvestocp.numerics.piecewise import Piecewise, split
from harvestocp.pontryagin.scaled_model import ScaledModel
from harvestocp.pontryagin.trajectory import Trajectory
from harvestocp.simulation.rough import rough_run
from harvestocp.trials.schedules import pulses_in

_DEPTH = 15.0  # in the logarithm: a stock below 3e-7 of its size has crashed
_STRENGTHS = (1.0, 0.4, 0.15)  # to which a start is weakened in turn, until it neither blows up nor crashes
_APPROACH, _SLOWEST_APPROACH = 3.0, 0.1  # time scales in which a start nears its steady state; at most this of the span
_STEERED_STEPS = 200
_FEWEST_PULSES = 3  # an opening and a closing burst are two, and make no cycle


def pulses(
    solver: DirectSolver, edges: Array, random: np.random.Generator, around: Trajectory | None = None
) -> Trajectory:
    """What a random on-and-off policy does. `around` a solution, it is kept from crashing stocks far below that."""
    model = solver.model
    most = np.clip(model.scales.rate * np.ptp(edges) / 2, 4, max(4, len(edges) / 4))
    blocks = int(np.exp(random.uniform(np.log(3), np.log(most))) * 2)
    turns = np.cumsum(random.uniform(0.5, 1.5, blocks))
    block = np.searchsorted(turns[:-1] / turns[-1], ((edges[1:] + edges[:-1]) / 2 - edges[0]) / np.ptp(edges))
    on = (np.arange(blocks)[:, None] + random.integers(2, size=model.system.m)) % 2
    shares = np.where(on, random.uniform(0.6, 0.98, on.shape), random.uniform(0.02, 0.2, on.shape))
    size, (lower, upper), logs = model.scales.control, model.limits, model.system.logs
    low = np.where(np.isfinite(lower), lower, np.minimum(upper, size) - 2 * size)
    wanted = low + np.minimum(upper - low, 2 * size) * shares[block]
    usual, deepest = low, np.full(logs.sum(), -np.inf)
    if around:
        usual = np.clip(np.diff(around.edges) @ around.controls.coefficients[:, 0] / np.ptp(around.edges), lower, upper)
        deepest = around.working.coefficients[:, 0, logs].min(axis=0) - 3
    for strength in _STRENGTHS:
        run, lasted = rough_run(model, edges, usual + strength * (wanted - usual), solver.window.start)
        if lasted == 1 and (run.working.coefficients[:, 0, logs] > deepest).all():
            break
    return run


def afloat(model: ScaledModel, path: Trajectory) -> Trajectory:
    """With no stock far below a crash. From the e^-500 that hard fishing leaves, IPOPT takes ages to climb back."""
    floor = np.where(model.system.logs, np.log(model.scales.state) - _DEPTH, -np.inf)
    z = path.working(path.edges)
    floor = np.minimum(floor, z[0])
    u, equations = path.controls.coefficients[:, :1].copy(), model.equations
    for sunk, rate in zip((z[:-1] < floor).T, equations.rates):  # the fishing on it stops meanwhile
        acting = np.array([name in equations.tape.names[rate] for name in equations.controls])
        u[sunk] = np.where(acting, np.clip(0.0, *model.limits), u[sunk])
    return Trajectory.of(model.system, Piecewise.linear(path.edges, np.maximum(z, floor)), Piecewise(path.edges, u))


def stretched(path: Trajectory, end: float) -> Trajectory:
    """Slowed or hurried, so as to end then."""
    return dataclasses.replace(path, curves=Piecewise(path.edges * (end / path.edges[-1]), path.curves.coefficients))


def until(path: Trajectory, end: float) -> Trajectory:
    """Cut off or carried on, so as to end then, with no sliver of a last interval."""
    edges = path.curves.reaching(end).edges
    curves = path.curves.on(np.append(edges[edges < 0.999 * end], end))
    return dataclasses.replace(path, curves=Piecewise(curves.edges, curves.coefficients))


def steered(model: ScaledModel, like: Trajectory, states: Array, controls: Array) -> Trajectory:
    """A glide to a steady state, whether or not the dynamics allow it. A state that is NaN goes as in `like`."""
    span, system = np.ptp(like.edges), model.system
    times = like.edges[0] + span * np.linspace(0, 1, _STEERED_STEPS + 1) ** 2
    x = like(times).x
    left = np.exp((times[0] - times) / min(_APPROACH / model.scales.rate, _SLOWEST_APPROACH * span))[:, None]
    z = system.to_working(np.where(np.isnan(states), x, states + left * (x[0] - states)))
    u = Piecewise(times, np.tile(controls, (_STEERED_STEPS, 1, 1)))
    return afloat(model, Trajectory.of(system, Piecewise.linear(times, z), u))


def spliced(path: Trajectory, where: float, length: float, edges: Array) -> Trajectory:
    """With a stretch cut out, or if its length is negative played twice, and the rest slowed or hurried to fit.

    Both numbers are shares of the span.
    """
    span = np.ptp(edges)
    shares = (edges - edges[0]) / span * (1 - length)
    source = np.clip(np.where(shares < where, shares, shares + length), 0, 1)
    return dataclasses.replace(path, curves=Piecewise.linear(edges, path.curves(edges[0] + span * source)))


def cycles_of(model: ScaledModel, path: Trajectory) -> list[tuple[float, float]]:
    """For each control that comes in pulses: where a middle one begins, and how long until the next, as shares."""
    shares, cycles = (path.edges - path.edges[0]) / np.ptp(path.edges), []
    for control, scale in zip(path.controls.coefficients[:, 0].T, model.scales.control):
        if len(found := pulses_in(control, scale)) >= _FEWEST_PULSES:
            one, other = (float(shares[first]) for first, _ in found[(len(found) - 1) // 2 :][:2])
            cycles.append((one, other - one))
    return cycles


def one_pulse_more_or_less(model: ScaledModel, path: Trajectory) -> Iterator[Trajectory]:
    edges = split(path.edges[[0, -1]], np.array([8 * len(path.edges)]))
    for where, length in cycles_of(model, path):
        yield spliced(path, where, length, edges)
        yield spliced(path, where + length, -length, edges)
