"""Optima that stay on a kink, as at the corner of a hockey-stick recruitment curve.

Smoothing suits a path that crosses a kink. One that slides along it is a boundary arc of the lifted problem.
"""

import dataclasses

import numpy as np

from harvestocp.collocation.direct.mesh import graded
from harvestocp.collocation.direct.mesh_refinement import COLD
from harvestocp.collocation.direct.solver import DirectSolver, Window
from harvestocp.errors import ModelError
from harvestocp.model.reformulation import LIFTABLE, lifted
from harvestocp.numerics.polynomials import gauss
from harvestocp.pontryagin import hamiltonian
from harvestocp.pontryagin.compiled_model import CompiledModel, compile_model
from harvestocp.pontryagin.trajectory import Trajectory
from harvestocp.results.arc import ArcKind
from harvestocp.settings import Collocation
from harvestocp.verification.optimum import Optimum

_SMOOTHINGS = (1.0, 0.3, 0.1, 0.03)
_LASTING = 0.1  # the share of the time on a kink that counts as sliding
_TIGHT = 1e-7  # a lifted control's gap from its kink, as the certificate would allow it
_ROUGHLY_TIGHT = 1e-4  # the mean gap, where the solution is only as good as its mesh


def lifted_where_sliding(solver: DirectSolver, path: Trajectory, settings: Collocation) -> CompiledModel | None:
    """The model with those kinks lifted on which a rough solution from `path` stays, if there are any."""
    model = solver.model
    system, equations, tape = model.system, model.equations, model.equations.tape
    kinks = system.kinks[: system.stated_kinks]
    if not any(tape.nodes[node].op in LIFTABLE for node in kinks):
        return None
    window = Window(reaches_end=bool(path.edges[-1] <= model.numbers.longest <= 3 * path.edges[-1]))
    edges, options = graded(model, 0.0, float(path.edges[-1]), 2 * settings.intervals), COLD
    solver, widths = solver.but(window=window, banded=True), None
    for smoothing in _SMOOTHINGS:
        if not (direct := solver.solve(edges, path, dataclasses.replace(options, smoothing=smoothing))).solved:
            break
        path, edges, options = direct.trajectory, direct.edges, dataclasses.replace(COLD, barrier=1e-5)
        widths = smoothing * model.scales.margin
    if widths is None:
        return None
    points = model.admissible(path.at(np.array([0.5])))
    beside = np.abs(hamiltonian.evaluate(model, points)["margins"]) < 2 * widths
    sliding = np.diff(edges) @ beside > _LASTING * edges[-1]
    known = dict(zip(equations.parameters, model.p)) | {"t": points.t[:, 0]}
    values = tape.evaluate(known | dict(zip(equations.states, points.x.T)) | dict(zip(equations.controls, points.u.T)))
    bounds = {}
    for node, slides, size in zip(kinks, sliding, model.scales.margin):
        if slides and tape.nodes[node].op in LIFTABLE:
            room = 2 * np.ptp(values[node]) + 3 * size
            bounds[node] = values[node].min() - room if tape.nodes[node].op == "min" else values[node].max() + room
    try:
        return compile_model(lifted(model.problem, bounds)) if bounds else None
    except ModelError:  # the kink is also in a terminal payoff, which may not use a control
        return None


def is_tight(optimum: Optimum, original: CompiledModel) -> bool:
    """Whether, in an answer to the lifted problem, each new control equals its kink at all times."""
    model, first = optimum.model, len(original.system.path)
    excess = hamiltonian.evaluate(model, optimum.trajectory.at(gauss(4)[0]))["path"] / model.scales.path
    gaps = np.abs(excess[:, first:].reshape(len(excess), -1, 2).max(axis=2)).max(axis=1)
    if optimum.certificate.verified:
        return bool(gaps.max() < _TIGHT)
    edges = optimum.trajectory.edges
    weights = np.diff(edges) * np.exp(-model.discount * edges[:-1])
    return bool(weights @ gaps.reshape(len(weights), -1).mean(axis=1) < _ROUGHLY_TIGHT * weights.sum())


def with_arcs_as_stated(optimum: Optimum, original: CompiledModel) -> Optimum:
    """A control that a kink holds is not on a boundary of the user's problem."""
    kinds: dict[ArcKind, ArcKind] = {} if original.system.path else {"boundary": "interior"}
    arcs = [[dataclasses.replace(arc, kind=kinds.get(arc.kind, arc.kind)) for arc in own] for own in optimum.arcs]
    return dataclasses.replace(optimum, arcs=arcs, restart=None)
