"""The unknowns of the arc-wise solve, as a guess has them: mended where Newton's method could not start from that."""

import contextlib

import numpy as np

from harvestocp.collocation.extremals.junctions import Junctions
from harvestocp.collocation.extremals.unknowns import DEGREE, NODES, VariableLayout
from harvestocp.numerics.arrays import Array, runs_of
from harvestocp.numerics.piecewise import times_in
from harvestocp.pontryagin.trajectory import Trajectory
from harvestocp.pontryagin.transversality import terminal_conditions
from harvestocp.structure.arc_structure import FREE, ArcStructure

_OFF_STEEP_LIMIT = 1e-9  # of a control's scale: a guess starts this far in, where its slopes are finite
_UNSEEN = 1e-9  # of its scale: a guess this near a limit was read from another arc
_INWARD = np.array([[1], [-1]])


def first_iterate(layout: VariableLayout, guess: Trajectory) -> Array:
    junctions, model, ny, m = layout.junctions, layout.model, layout.ny, layout.system.m
    structure, unknowns = junctions.structure, np.zeros(layout.size)
    times = layout.node_times(structure.times)
    values = guess.curves(wanted := np.concatenate([times.ravel(), layout.edges(structure.times)]))
    if junctions.barrier and guess.curves.size > DEGREE:  # between its nodes, a polynomial through a jump is wild
        known = times_in(guess.edges, NODES).ravel()
        values[:, ny:] = guess.curves(known[((known[1:] + known[:-1]) / 2).searchsorted(wanted)])[:, ny:]
    elif not junctions.barrier:
        _unsmear(structure, guess, wanted, values[:, ny : ny + m])
    limits = np.array(model.limits) + _OFF_STEEP_LIMIT * model.scales.control * model.steep * _INWARD
    values[:, ny : ny + m] = np.clip(values[:, ny : ny + m], *limits)
    nodes, edges = values[: times.size].reshape(layout.at_node.shape), values[times.size :]
    for phase, own in enumerate(map(slice, layout.first, layout.first[1:])):
        junctions.held(nodes[own], phase)
        if not junctions.barrier and own.stop - own.start == 1:
            _onto_singular_arc(junctions, phase, times[own.start], nodes[own.start])
    unknowns[layout.at_node], unknowns[layout.at_edge], unknowns[layout.at_time] = nodes, edges[:, :ny], structure.times
    for condition, place in zip(junctions.conditions, layout.at_junction):
        edge, at_start = layout.first[condition.junction], condition.junction == condition.phase
        unknowns[place] = nodes[edge - (not at_start), 0 if at_start else -1, ny:]
        smooth = np.flatnonzero(~layout.system.linear & (structure.modes[condition.phase, :m] == FREE))
        unknowns[place[smooth]] = edges[edge, ny + smooth]
    if junctions.barrier and not junctions.endless:  # it needs a guess of how hard each one presses
        unknowns[layout.at_multiplier] = terminal_conditions(model, guess.last, np.inf).multipliers
    return unknowns


def _unsmear(structure: ArcStructure, guess: Trajectory, times: Array, u: Array) -> None:
    """A stepwise control is a blend of both arcs on the step that holds a switch, and would all but hide its jump.

    So a free arc takes its values from the steps that lie wholly within it.
    """
    steps, edges = guess.controls.coefficients, guess.edges
    stepwise = np.abs(steps[:, 1:]).max(axis=(0, 1), initial=0.0) < _UNSEEN * np.abs(steps).max(axis=(0, 1))
    for control in np.flatnonzero(stepwise & guess.system.linear).tolist():
        for first, stop in runs_of(free := structure.modes[:, control] == FREE):
            start, end = structure.times[[first, stop]]
            earliest, latest = edges.searchsorted(start), edges.searchsorted(end, "right") - 2
            if free[first] and earliest <= latest:
                own = (times >= start) & (times <= end)
                u[own, control] = steps[np.clip(edges.searchsorted(times[own]) - 1, earliest, latest), 0, control]


def _onto_singular_arc(junctions: Junctions, phase: int, times: Array, nodes: Array) -> None:
    """One too short for the guess to show is set by its law. Left at a limit, the control would hide its junctions."""
    model, nw, m = junctions.model, junctions.nw, junctions.system.m
    u, law = nodes[:, -nw:][:, :m], junctions.laws[phase].equations
    unseen = np.abs(u[:, None] - model.limits).min(axis=(0, 1)) < _UNSEEN * model.scales.control
    if law and (unseen & junctions.opened[phase, :m] & model.system.linear).any():
        for node, own, time in zip(nodes, u, times):
            values, jacobian = law.dense(np.append(time, node), junctions.settings[phase])
            with contextlib.suppress(np.linalg.LinAlgError):
                step = np.linalg.solve(jacobian[:nw, -nw:], values[:nw])[:m]
                own[:] = np.clip(own - np.nan_to_num(step, posinf=0.0, neginf=0.0), *model.limits)
