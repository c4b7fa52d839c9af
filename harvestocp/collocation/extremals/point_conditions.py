"""The conditions of the arc-wise solve that hold at single times: at junctions, and at the end of the path."""

from collections.abc import Iterator
from typing import NamedTuple

import casadi as ca
import numpy as np
import scipy.linalg

from harvestocp.collocation.extremals.junctions import JunctionCondition, NoExactSolve
from harvestocp.collocation.extremals.unknowns import VariableLayout
from harvestocp.numerics.arrays import Array
from harvestocp.pontryagin.canonical.equations import CanonicalSystem, Linearized, variable_scales
from harvestocp.pontryagin.hamiltonian import hamiltonian
from harvestocp.pontryagin.trajectory import JUST_BEFORE
from harvestocp.pontryagin.transversality import end_conditions

_ON_THE_AXIS = 1e-8  # of the rate: a mode this near to half the discount rate only turns, and does not grow


class PointCondition(NamedTuple):
    """Some `rows` of `equations` in the unknowns at `columns`, or else a `mixing` of all of them.

    With no equations it is the unknowns themselves that are mixed. Only the `loose` rows may take slack.
    """

    equations: Linearized | None
    rows: Array
    loose: Array
    columns: Array
    nudge: float = 0.0  # of the time, onto the phase's own side of a date
    settings: Array = np.zeros(0)
    mixing: Array | None = None

    def at(self, unknowns: Array, jacobian: bool = False) -> Array:
        point = unknowns[self.columns]
        point[0] += self.nudge
        if self.equations is None:
            found = np.eye(len(point)) if jacobian else point
        elif jacobian:
            found = self.equations.dense(point, self.settings)[1]
        else:
            found = self.equations.values(point, self.settings)[0]
        return np.asarray(found[self.rows] if self.mixing is None else self.mixing @ found)


def point_conditions(layout: VariableLayout, guess: Array) -> Iterator[PointCondition]:
    """Those of the end come last."""
    junctions, structure = layout.junctions, layout.junctions.structure
    last = _columns(layout, len(junctions.laws), layout.at_node[-1, -1, layout.ny :])
    for index, condition in enumerate(junctions.conditions):
        yield from _at_junction(layout, condition, index)
        if condition.junction == len(junctions.laws):
            last = _columns(layout, condition.junction, layout.at_junction[index])
    where = -JUST_BEFORE * structure.end, junctions.settings[-1]
    if structure.cycle_start is not None:
        yield from _repeating(layout, guess, last)
    elif junctions.endless:
        growing = _growing_modes(layout, guess[last])
        loose = np.zeros(len(growing), dtype=bool)
        yield PointCondition(junctions.form.linear_flow, np.arange(layout.ny), loose, last, *where, growing)
    else:
        binding = np.isin(np.arange(len(layout.at_multiplier)), structure.binding)
        rows = np.flatnonzero([*[True] * layout.system.n, *binding, not structure.end_pinned])
        yield PointCondition(_ending(junctions.form), rows, rows >= 0, np.append(last, layout.at_multiplier), *where)


def costate_jumps(layout: VariableLayout) -> Iterator[PointCondition]:
    """For each jump, what it adds to y: its size times the gradient of its constraint."""
    junctions, system, rows = layout.junctions, layout.system, np.arange(layout.ny)

    def build(constraint: int) -> Linearized:
        size, gradient = ca.SX.sym("size"), ca.gradient(system.terms().path[constraint], system.x)
        (added,) = system.in_working(ca.vertcat(ca.SX(system.n, 1), size * gradient))
        return Linearized(junctions.form, added, size)

    for (junction, constraint), place in zip(junctions.jumps, layout.at_jump):
        equations = system.once(("jump", constraint), lambda own=constraint: build(own))  # type: ignore[misc]
        columns = np.append(_columns(layout, junction, layout.at_node[0, 0, layout.ny :]), place)
        yield PointCondition(equations, rows, rows < 0, columns, 0.0, junctions.settings[junction])


def _columns(layout: VariableLayout, junction: int, w: Array) -> Array:
    return np.concatenate([[layout.at_time[junction]], layout.at_edge[layout.first[junction]], w])


def _equal(one: Array, other: Array, loose: bool = False) -> PointCondition:
    rows = np.arange(len(one))
    mixing = np.hstack([np.eye(len(one)), -np.eye(len(one))])
    return PointCondition(None, rows, np.full(len(one), loose), np.append(one, other), mixing=mixing)


def _at_junction(layout: VariableLayout, condition: JunctionCondition, index: int) -> Iterator[PointCondition]:
    junctions, place, nw = layout.junctions, layout.at_junction[index], layout.nw
    at_start, barred = condition.junction == condition.phase, junctions.barred[condition.phase]
    columns, firm = _columns(layout, condition.junction, place), np.array([False])
    where = JUST_BEFORE * junctions.structure.end * (1 if at_start else -1), junctions.settings[condition.phase]
    if equations := junctions.laws[condition.phase].equations:
        rows = np.array([*np.flatnonzero(~barred), *(nw + own for own in condition.invariants)], dtype=int)
        yield PointCondition(equations.source, equations.which[rows], rows >= nw, columns, *where)
    if barred.any():  # at one moment a barrier fixes them only to rounding over its weight
        beside = layout.at_node[layout.first[condition.junction] - (not at_start), 0 if at_start else -1, layout.ny :]
        yield _equal(place[barred], beside[barred])
    if condition.signal is not None:
        yield PointCondition(junctions.form.linear_signals, np.array([condition.signal]), firm, columns, *where)
    if condition.touches is not None:
        held = junctions.opened[condition.junction - 1 : condition.junction + 1, layout.system.m + condition.touches]
        rows = np.flatnonzero([not held.any(), not junctions.structure.pinned[condition.junction]])
        yield PointCondition(_tangency(junctions.form, condition.touches), rows, rows < 0, columns, *where)
    if condition.level:
        both = np.append(columns, layout.at_junction[index - 1])
        yield PointCondition(_leap(junctions.form), np.arange(1), firm, both, *where)


def _repeating(layout: VariableLayout, guess: Array, last: Array) -> Iterator[PointCondition]:
    """The costates end a cycle as they began it. After a lead-in that is long enough, the states then do so too.

    A cycle of free length ends where the states pass their start.
    """
    junctions, model, n = layout.junctions, layout.model, layout.system.n
    structure = junctions.structure
    begun, ended = layout.at_edge[layout.first[np.flatnonzero(structure.times == structure.cycle_start)[0]]], last[1:]
    yield _equal(ended[n : 2 * n], begun[n:], loose=True)
    if not structure.end_pinned:
        sizes = np.where(model.system.logs, model.system.to_states(guess[ended[:n]]), 1.0) / model.scales.state
        heading = junctions.form.linear_flow.values(guess[last], junctions.settings[-1])[0, :n] * sizes**2
        columns = np.append(ended[:n], begun[:n])
        yield PointCondition(None, np.arange(1), np.array([False]), columns, mixing=np.append(heading, -heading)[None])


def _growing_modes(layout: VariableLayout, point: Array) -> Array:
    """At the end of an endless path nothing may move along these.

    The modes come in pairs about half the discount rate; those above it grow too fast to be paid for.
    """
    junctions, model, last = layout.junctions, layout.model, layout.junctions.laws[-1]
    assert last.equations
    y, w = slice(1, 1 + layout.ny), slice(1 + layout.ny, None)
    flow = junctions.form.linear_flow.dense(point, junctions.settings[-1])[1]
    law = last.equations.dense(point, junctions.settings[-1])[1][: layout.nw]
    scales, threshold = variable_scales(model)[y], model.discount / 2 + _ON_THE_AXIS * model.scales.rate
    try:
        reduced = (flow[:, y] - flow[:, w] @ np.linalg.solve(law[:, w], law[:, y])) * scales / scales[:, None]
        _, vectors, count = scipy.linalg.schur(reduced.T, sort=lambda real, _: real > threshold)
    except (np.linalg.LinAlgError, ValueError):
        raise NoExactSolve("the path does not settle") from None
    if count != model.system.n - len(last.tags) // 2:
        raise NoExactSolve("the steady state that these arcs lead to is not a saddle point")
    return np.asarray(vectors[:, :count].T / scales)


def _tangency(form: CanonicalSystem, constraint: int) -> Linearized:
    def build() -> Linearized:
        excess = form.signals[form.system.m + constraint]
        return Linearized(form, ca.vertcat(excess, form.in_time(excess)))

    return form.system.once(("tangency", constraint), build)


def _leap(form: CanonicalSystem) -> Linearized:
    """The Hamiltonian, less what it would be with other controls."""

    def build() -> Linearized:
        other, (value,) = ca.SX.sym("w", form.w.numel()), system.in_working(hamiltonian(system).value)
        return Linearized(form, value - ca.substitute(value, form.w, other), other)

    system = form.system
    return system.once("leap", build)


def _ending(form: CanonicalSystem) -> Linearized:
    """Transversality, the end conditions, and the gain from a longer horizon."""

    def build() -> Linearized:
        terms, conditions = system.terms(), end_conditions(system)
        multipliers = ca.SX.sym("multipliers", conditions.numel())
        worth = terms.terminal - ca.dot(multipliers, conditions)
        gain = hamiltonian(system, form.kinks).value + ca.jacobian(worth, system.t) - terms.discount * terms.terminal
        (rows,) = system.in_working(ca.vertcat(system.costate - ca.gradient(worth, system.x), conditions, gain))
        return Linearized(form, rows, multipliers)

    system = form.system
    return system.once(("arcwise ending", form.kinks), build)
