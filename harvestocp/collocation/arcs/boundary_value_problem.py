"""Pontryagin's conditions for a given arc structure, as a square system of equations with its Jacobian."""

from collections.abc import Iterator
from typing import NamedTuple

import casadi as ca
import numpy as np
import scipy.linalg

from harvestocp.collocation.arcs.junctions import NoExactSolve
from harvestocp.collocation.arcs.unknowns import DEGREE, STENCIL, VariableLayout
from harvestocp.numerics.arrays import Array
from harvestocp.numerics.linear_algebra import Triplets, sparse_jacobian
from harvestocp.numerics.newton import Jacobian, NonlinearEquations
from harvestocp.pontryagin.control_laws import Linearized, canonical, variable_scales
from harvestocp.pontryagin.control_system import ControlSystem
from harvestocp.pontryagin.hamiltonian import hamiltonian
from harvestocp.pontryagin.trajectory import JUST_BEFORE
from harvestocp.pontryagin.transversality import end_conditions
from harvestocp.structure.arc_structure import FREE

_FEW_STATES = 10  # up to here the order of time is the best for the LU; beyond, the states' own sparsity pays
NO_SADDLE = "the steady state is not a saddle point, so no optimal path leads into it"
_ON_THE_AXIS = 1e-8  # of the rate: a mode this near to half the discount rate only turns, and does not grow


class _PointCondition(NamedTuple):
    """Some rows of `equations` at one junction, perhaps mixed by a matrix. Only the `loose` ones may take slack."""

    equations: Linearized
    rows: Array
    loose: Array
    columns: Array
    nudge: float  # of the time, onto the phase's own side of a date
    settings: Array
    mixing: Array | None = None


class BoundaryValueProblem(NonlinearEquations):
    """The rows are each interval's equations, then the unknowns that are given, then the conditions at points.

    Some structures state a condition twice, as a singular arc does that runs into a free end. Each surplus equation
    gets a slack unknown, after all the others, which comes out zero if the structure is right.
    """

    def __init__(self, layout: VariableLayout, guess: Array) -> None:
        self.layout, self.junctions, ny = layout, layout.junctions, layout.ny
        self.model, self.system, self.structure = layout.model, layout.system, layout.junctions.structure
        self.places = layout.at_node.reshape(-1, ny + layout.nw)
        self.phase = np.repeat(layout.phase, DEGREE)  # of each node
        self.widths, self.settings = np.repeat(layout.widths, DEGREE)[:, None], self.junctions.settings[self.phase]
        # An interval's equations take the numbers of its nodes' unknowns and of the next interval's start.
        self.stencil_rows = np.concatenate([layout.at_node[:, :, :ny], layout.at_edge[1:, None]], axis=1) - ny
        self.node_rows, self.inner = self.places - ny, int(layout.at_edge[-1, 0])
        self.laws = [
            (law.equations, slice(DEGREE * first, DEGREE * last))
            for law, first, last in zip(self.junctions.laws, layout.first, layout.first[1:])
            if law.equations
        ]
        self.binding = np.zeros(len(layout.at_multiplier), dtype=bool)
        self.binding[list(self.structure.binding)] = True
        pinned, idle = self.structure.pinned, layout.at_multiplier[~self.binding]
        self.given = np.concatenate([layout.at_edge[0, : self.system.n], layout.at_time[pinned], idle])
        self.values = np.concatenate(
            [self.system.to_working(self.model.start), self.structure.times[pinned], 0.0 * idle]
        )
        self.points = list(self._point_conditions(guess))
        self.count = self.inner + len(self.given) + sum(len(point.loose) for point in self.points)
        if self.count < layout.size:
            raise NoExactSolve("the arcs that were found leave a switch time undetermined")
        self.start = np.append(guess, np.zeros(self.count - layout.size))
        self.slack = self._slack() if self.count > layout.size else None

    def _point_conditions(self, guess: Array) -> Iterator[_PointCondition]:
        layout, junctions, nw = self.layout, self.junctions, self.layout.nw
        hair = JUST_BEFORE * self.structure.end
        last = np.concatenate([layout.at_time[-1:], layout.at_edge[-1], layout.at_node[-1, -1, layout.ny :]])
        for condition, place in zip(junctions.conditions, layout.at_junction):
            columns = np.concatenate(
                [[layout.at_time[condition.junction]], layout.at_edge[layout.first[condition.junction]], place]
            )
            where = (
                columns,
                hair if condition.junction == condition.phase else -hair,
                junctions.settings[condition.phase],
            )
            rows = np.array([*range(nw), *(nw + index for index in condition.invariants)])
            yield _PointCondition(self.laws[condition.phase][0], rows, rows >= nw, *where)
            if condition.signal is not None:
                yield _PointCondition(
                    junctions.form.linear_signals, np.array([condition.signal]), np.array([False]), *where
                )
            if condition.junction == len(self.laws):
                last = columns
        if junctions.endless:
            growing = self._growing_modes(guess[last])
            rows, loose = np.arange(layout.ny), np.zeros(len(growing), dtype=bool)
            yield _PointCondition(junctions.form.linear_flow, rows, loose, last, -hair, junctions.settings[-1], growing)
        else:
            rows = np.flatnonzero([*[True] * self.system.n, *self.binding, not self.structure.end_pinned])
            ending = self.system.once("arcwise ending", lambda: _ending(self.system))
            yield _PointCondition(
                ending, rows, rows >= 0, np.append(last, layout.at_multiplier), -hair, junctions.settings[-1]
            )

    def _growing_modes(self, point: Array) -> Array:
        """At the end of an endless path nothing may move along these.

        The modes come in pairs about half the discount rate; those above it grow too fast to be paid for.
        """
        y, w = slice(1, 1 + self.layout.ny), slice(1 + self.layout.ny, None)
        flow = self.junctions.form.linear_flow.dense(point, self.junctions.settings[-1])[1]
        law = self.laws[-1][0].dense(point, self.junctions.settings[-1])[1][: self.layout.nw]
        scales, threshold = (
            variable_scales(self.model)[y],
            self.model.discount / 2 + _ON_THE_AXIS * self.model.scales.rate,
        )
        try:
            reduced = (flow[:, y] - flow[:, w] @ np.linalg.solve(law[:, w], law[:, y])) * scales / scales[:, None]
            _, vectors, count = scipy.linalg.schur(reduced.T, sort=lambda real, _: real > threshold)
        except (np.linalg.LinAlgError, ValueError):
            raise NoExactSolve("the path does not settle") from None
        if count != self.system.n - len(self.junctions.laws[-1].tags) // 2:
            raise NoExactSolve(NO_SADDLE)
        return np.asarray(vectors[:, :count].T / scales)

    def _slack(self) -> Array:
        """Random directions are, but for bad luck, the ones that the equations lack."""
        scales = self.layout.scales(self.start)
        lengths = [np.abs(self._at_point(p, self.start, True)) @ scales[p.columns] * p.loose for p in self.points]
        length = np.concatenate(lengths)[:, None]
        return np.asarray(length * np.random.default_rng(0).normal(size=(len(length), self.count - self.layout.size)))

    def _at_point(self, condition: _PointCondition, unknowns: Array, jacobian: bool) -> Array:
        point = unknowns[condition.columns]
        point[0] += condition.nudge
        equations = condition.equations
        found = (
            equations.dense(point, condition.settings)[1]
            if jacobian
            else equations.values(point, condition.settings)[0]
        )
        return np.asarray(found[condition.rows] if condition.mixing is None else condition.mixing @ found)

    def _at_nodes(self, unknowns: Array) -> tuple[Array, Array]:
        """The variables at each node, and the length of its interval."""
        times, variables = unknowns[self.layout.at_time], np.empty((len(self.places), 1 + self.places.shape[1]))
        variables[:, 0], variables[:, 1:] = self.layout.node_times(times).ravel(), unknowns[self.places]
        return variables, self.widths * (times[1:] - times[:-1])[self.phase, None]

    def residual(self, unknowns: Array) -> Array:
        layout, ny = self.layout, self.layout.ny
        variables, steps = self._at_nodes(unknowns)
        stencil = STENCIL @ unknowns[layout.at_support]
        stencil[:, -1] += unknowns[layout.at_edge[1:]]
        stencil[:, :-1] -= (steps * self.junctions.form.linear_flow.values(variables, self.settings)).reshape(
            -1, DEGREE, ny
        )
        inner = np.empty(self.inner)
        inner[self.stencil_rows] = stencil
        for equations, part in self.laws:
            inner[self.node_rows[part, ny:]] = equations.values(variables[part], self.settings[part.start])[
                :, : layout.nw
            ]
        at_points = np.concatenate([self._at_point(point, unknowns, False) for point in self.points])
        if self.slack is not None:
            at_points += self.slack @ unknowns[layout.size :]
        return np.concatenate([inner, unknowns[self.given] - self.values, at_points])

    def restrain(self, trial: Array, previous: Array) -> Array:
        return self.layout.restrain(trial, previous)

    def jacobian(self, unknowns: Array) -> Jacobian:
        return sparse_jacobian(self._entries(unknowns), self.layout.scales(unknowns), self.system.n > _FEW_STATES)

    def _entries(self, unknowns: Array) -> Triplets:
        layout, ny, linear_flow = self.layout, self.layout.ny, self.junctions.form.linear_flow
        variables, steps = self._at_nodes(unknowns)
        flow, entries = linear_flow(variables, self.settings)
        everywhere, rows = slice(None), self.node_rows[:, :ny]
        parts = [
            (STENCIL[:, :, None], self.stencil_rows[:, :, None], layout.at_support[:, None]),
            (np.ones(1), self.stencil_rows[:, -1], layout.at_edge[1:]),
            (np.ones(1), self.inner + np.arange(len(self.given)), self.given),
            *self._at_phase_ends(self.widths * flow, -self.widths * flow, rows, everywhere),
            *self._scattered(linear_flow, -steps * entries, rows, everywhere),
        ]
        for equations, part in self.laws:
            entries = equations(variables[part], self.settings[part.start])[1]
            parts += self._scattered(equations, entries, self.node_rows[part, ny:], part)
        first = row = self.inner + len(self.given)
        for point in self.points:
            dense = self._at_point(point, unknowns, True)
            i, j = np.nonzero(dense)
            parts.append((dense[i, j], row + i, point.columns[j]))
            row += len(dense)
        if self.slack is not None:
            i, j = np.nonzero(self.slack)
            parts.append((self.slack[i, j], first + i, layout.size + j))
        entries, rows, columns = _flattened(parts)
        if self.model.steep.any():
            # A control held at a steep limit does not move, and its huge slopes would swamp the rest of their rows.
            held, m = np.zeros(len(unknowns), dtype=bool), self.system.m
            at_limit = (self.structure.modes[:, :m] != FREE) & self.model.steep.any(axis=0)
            held[self.places[:, ny : ny + m]] = at_limit[self.phase]
            held[layout.at_junction[:, :m]] = at_limit[[condition.phase for condition in self.junctions.conditions]]
            entries = np.where(held[columns], entries == 1, entries)
        return entries, rows, columns

    def _scattered(self, equations: Linearized, entries: Array, rows: Array, part: slice) -> Iterator[Triplets]:
        """A Jacobian at some nodes, put in its place. A node's time moves with both ends of its phase."""
        kept = equations.rows < rows.shape[1]
        by_time, by_rest = kept & (equations.columns == 0), kept & (equations.columns > 0)
        yield (
            entries[:, by_rest],
            rows[:, equations.rows[by_rest]],
            self.places[part][:, equations.columns[by_rest] - 1],
        )
        if by_time.any():
            shares, timed = self.layout.shares.reshape(-1, 1)[part], entries[:, by_time]
            yield from self._at_phase_ends(timed * (1 - shares), timed * shares, rows[:, equations.rows[by_time]], part)

    def _at_phase_ends(self, by_start: Array, by_end: Array, rows: Array, part: slice) -> Iterator[Triplets]:
        for side, entries in enumerate((by_start, by_end)):
            yield entries, rows, self.layout.at_time[self.phase[part] + side, None]


def _flattened(parts: list[Triplets]) -> Triplets:
    shapes = [np.broadcast(*part) for part in parts]
    total, start = sum(shape.size for shape in shapes), 0
    flat: Triplets = np.empty(total), np.empty(total, dtype=np.int32), np.empty(total, dtype=np.int32)
    for part, shape in zip(parts, shapes):
        for target, values in zip(flat, part):
            target[start : start + shape.size].reshape(shape.shape)[...] = values
        start += shape.size
    return flat


def _ending(system: ControlSystem) -> Linearized:
    """Transversality, the end conditions, and the gain from a longer horizon."""
    terms, conditions = system.terms(), end_conditions(system)
    multipliers = ca.SX.sym("multipliers", conditions.numel())
    worth = terms.terminal - ca.dot(multipliers, conditions)
    lengthening = hamiltonian(system, "branched").value + ca.jacobian(worth, system.t) - terms.discount * terms.terminal
    (rows,) = system.in_working(ca.vertcat(system.costate - ca.gradient(worth, system.x), conditions, lengthening))
    return Linearized(canonical(system), rows, multipliers)
