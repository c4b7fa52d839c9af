"""Pontryagin's conditions for a given arc structure, as a square system of equations with its Jacobian."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from harvestocp.collocation.extremals.junctions import NoExactSolve
from harvestocp.collocation.extremals.point_conditions import costate_jumps, point_conditions
from harvestocp.collocation.extremals.unknowns import DEGREE, STENCIL, VariableLayout
from harvestocp.numerics.arrays import Array
from harvestocp.numerics.linear_algebra import Triplets, sparse_jacobian
from harvestocp.numerics.newton import Jacobian, NonlinearEquations
from harvestocp.pontryagin.control_laws import Linearized, variable_scales
from harvestocp.pontryagin.transversality import end_equalities, end_scales
from harvestocp.structure.arc_structure import FREE

_FEW_STATES = 10  # up to here the order of time is the best for the LU; beyond, the states' own sparsity pays
_FEW_PHASES = 30  # the junctions come last, so that in the order of time each would fill a row and a column


class Pairs(NamedTuple):
    """The equations on which a barrier acts, and for each its unknown, with that one's limits and its size.

    `worth` is the size of the two's product.
    """

    rows: Array
    columns: Array
    limits: Array
    worth: Array
    sizes: Array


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
        self.points = list(point_conditions(layout, guess))
        # A jump belongs to the equation that carries y on to the start of the next interval.
        carrying = [self.stencil_rows[layout.first[junction] - 1, -1] for junction, _ in self.junctions.jumps]
        self.jumps = list(zip(carrying, costate_jumps(layout)))
        self.count = self.inner + len(self.given) + sum(len(point.loose) for point in self.points)
        if self.count < layout.size:
            raise NoExactSolve("the arcs that were found leave a switch time undetermined")
        self.start = np.append(guess, np.zeros(self.count - layout.size))
        self.slack = self._slack() if self.count > layout.size else None

    def pairs(self) -> Pairs:
        model, layout, scales, paths = self.model, self.layout, self.model.scales, len(self.system.path)
        node, item = np.nonzero(self.junctions.barred[self.phase])
        limits = np.hstack([model.limits, np.tile([[0.0], [np.inf]], paths)])[:, item]
        places, sizes = self.places[node, layout.ny + item], variable_scales(model)[1 + layout.ny + item]
        along = Pairs(places - layout.ny, places, limits, np.full(len(node), scales.flow), sizes)
        if self.junctions.endless:
            return along
        ends = np.flatnonzero(self.binding & ~end_equalities(self.system))
        rows = self.count - len(self.points[-1].rows) + self.points[-1].rows.searchsorted(self.system.n + ends)
        worth, positive = np.full(len(ends), scales.costate @ scales.state), np.tile([[0.0], [np.inf]], len(ends))
        at_end = Pairs(rows, layout.at_multiplier[ends], positive, worth, worth / end_scales(model)[ends])
        return Pairs(*(np.concatenate(both, axis=-1) for both in zip(along, at_end)))

    def _slack(self) -> Array:
        """Random directions are, but for bad luck, the ones that the equations lack."""
        scales = self.layout.scales(self.start)
        lengths = [np.abs(p.at(self.start, True)) @ scales[p.columns] * p.loose for p in self.points]
        length = np.concatenate(lengths)[:, None]
        return np.asarray(length * np.random.default_rng(0).normal(size=(len(length), self.count - self.layout.size)))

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
        for rows, jump in self.jumps:
            inner[rows] -= jump.at(unknowns)
        at_points = np.concatenate([point.at(unknowns) for point in self.points])
        if self.slack is not None:
            at_points += self.slack @ unknowns[layout.size :]
        return np.concatenate([inner, unknowns[self.given] - self.values, at_points])

    def restrain(self, trial: Array, previous: Array) -> Array:
        return self.layout.restrain(self.layout.stepped(previous, trial - previous), previous)

    def jacobian(self, unknowns: Array, *more: Triplets) -> Jacobian:
        entries = self._entries(unknowns, more)
        reordered = self.system.n > _FEW_STATES or len(self.junctions.laws) > _FEW_PHASES
        return sparse_jacobian(entries, self.layout.scales(unknowns), reordered)

    def _entries(self, unknowns: Array, more: tuple[Triplets, ...]) -> Triplets:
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
            *more,
        ]
        parts += [(-jump.at(unknowns, True), own[:, None], jump.columns) for own, jump in self.jumps]
        for equations, part in self.laws:
            entries = equations(variables[part], self.settings[part.start])[1]
            parts += self._scattered(equations, entries, self.node_rows[part, ny:], part)
        first = row = self.inner + len(self.given)
        for point in self.points:
            dense = point.at(unknowns, True)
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
