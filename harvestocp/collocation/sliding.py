"""Optima that stay on a kink, as at the corner of a hockey-stick recruitment curve.

Smoothing suits a path that crosses a kink. One that slides along it is a boundary arc of the lifted problem.
"""

import dataclasses

import numpy as np

from harvestocp.clock import Clock
from harvestocp.collocation.direct import DirectSolver, Window
from harvestocp.collocation.mesh import graded
from harvestocp.collocation.refine import COLD
from harvestocp.errors import ModelError
from harvestocp.model.lifting import LIFTABLE, lifted
from harvestocp.model.problem import Problem
from harvestocp.pontryagin import hamiltonian
from harvestocp.pontryagin.answer import Answer
from harvestocp.pontryagin.instance import system_of
from harvestocp.pontryagin.piecewise import gauss
from harvestocp.pontryagin.trial import first_guess
from harvestocp.settings import Collocation

_SMOOTHINGS = (1.0, 0.3, 0.1, 0.03)
_LASTING = 0.1  # the share of the time on a kink that counts as sliding


def lifted_where_sliding(problem: Problem, settings: Collocation, clock: Clock) -> Problem | None:
    """The problem with those kinks lifted on which a rough solution stays, if there are any."""
    system, tape = system_of(problem), problem._equations.tape
    kinks = system.kinks[: system.stated_kinks]
    if not any(tape.nodes[node].op in LIFTABLE for node in kinks):
        return None
    instance, path = first_guess(problem)
    window = Window(reaches_end=bool(path.edges[-1] <= problem._numbers.longest <= 3 * path.edges[-1]))
    edges, effort = graded(instance, 0.0, float(path.edges[-1]), 2 * settings.intervals), COLD
    solver, widths = DirectSolver(instance, settings.degree, clock, window), None
    for smoothing in _SMOOTHINGS:
        if not (direct := solver.solve(edges, path, dataclasses.replace(effort, smoothing=smoothing))).solved:
            break
        path, edges, effort = direct.trajectory, direct.edges, dataclasses.replace(COLD, barrier=1e-5)
        widths = smoothing * instance.sizes.margin
    if widths is None:
        return None
    points = instance.admissible(path.at(np.array([0.5])))
    beside = np.abs(hamiltonian.evaluate(instance, points)["margins"]) < 2 * widths
    sliding = np.diff(edges) @ beside > _LASTING * edges[-1]
    known = dict(zip(problem.parameters, instance.p)) | {"t": points.t[:, 0]}
    values = tape.evaluate(known | dict(zip(problem.states, points.x.T)) | dict(zip(problem.controls, points.u.T)))
    bounds = {}
    for node, slides, size in zip(kinks, sliding, instance.sizes.margin):
        if slides and tape.nodes[node].op in LIFTABLE:
            room = 2 * np.ptp(values[node]) + 3 * size
            bounds[node] = values[node].min() - room if tape.nodes[node].op == "min" else values[node].max() + room
    try:
        return lifted(problem, bounds) if bounds else None
    except ModelError:  # the kink is also in a terminal payoff, which may not use a control
        return None


def is_tight(answer: Answer, problem: Problem) -> bool:
    """Whether, in an answer to the lifted problem, each new control equals its kink at all times."""
    instance, first = answer.instance, len(problem._equations.path)
    excess = hamiltonian.evaluate(instance, answer.trajectory.at(gauss(4)[0]))["path"] / instance.sizes.path
    gaps = np.abs(excess[:, first:].reshape(len(excess), -1, 2).max(axis=2)).max(axis=1)
    if answer.certificate.verified:
        return bool(gaps.max() < 1e-7)
    edges = answer.trajectory.edges
    weights = np.diff(edges) * np.exp(-instance.discount * edges[:-1])
    return bool(weights @ gaps.reshape(len(weights), -1).mean(axis=1) < 1e-4 * weights.sum())
