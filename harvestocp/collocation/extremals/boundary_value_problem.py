"""Pontryagin's conditions for a given arc structure, as a square system of equations with its Jacobian."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from harvestocp.collocation.extremals.batches import Batch
from harvestocp.collocation.extremals.elimination_order import elimination_order
from harvestocp.collocation.extremals.junctions import MOST_ENTRIES, NoExactSolve
from harvestocp.collocation.extremals.point_conditions import PointCondition, costate_jumps, point_conditions
from harvestocp.collocation.extremals.unknowns import DEGREE, STENCIL, VariableLayout
from harvestocp.numerics.arrays import Array
from harvestocp.numerics.elimination.condensation import Partition
from harvestocp.numerics.elimination.jacobians import Triplets, sparse_jacobian
from harvestocp.numerics.newton import Jacobian, NonlinearEquations
from harvestocp.pontryagin.canonical.equations import Linearized, variable_scales
from harvestocp.pontryagin.transversality import end_equalities, end_scales
from harvestocp.structure.arc_structure import FREE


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
        self.widths = np.repeat(layout.widths, DEGREE)[:, None]
        # An interval's equations take the numbers of its nodes' unknowns and of the next interval's start.
        self.stencil_rows = np.concatenate([layout.at_node[:, :, :ny], layout.at_edge[1:, None]], axis=1) - ny
        self.inner = int(layout.at_edge[-1, 0])
        self.flow = self._at_nodes(self.junctions.form.linear_flow, slice(None), self.places[:, :ny] - ny)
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
        rows = self.inner + len(self.given) + np.cumsum([0, *(len(point.loose) for point in self.points)])
        self.count, numbered = (
            int(rows[-1]),
            list[tuple[PointCondition, Array]](zip(self.points, map(np.arange, rows, rows[1:]))),
        )
        if self.count < layout.size:
            raise NoExactSolve("the arcs that were found leave a switch time undetermined")
        if self.count * (self.count - layout.size) > MOST_ENTRIES / 4:  # each slack unknown fills a whole column
            raise NoExactSolve("the arcs that were found ask far more than their switches can meet")
        self.laws, self.conditions = list(self._laws()), list(_batched(numbered))
        self.mixed = [(point, own) for point, own in numbered if point.mixing is not None]
        self.start = np.append(guess, np.zeros(self.count - layout.size))
        self.loose = np.concatenate([own[point.loose] for point, own in numbered])
        self.slack = self._slack() if self.count > layout.size else None

    def _at_nodes(self, equations: Linearized, nodes: Array | slice, targets: Array) -> Batch:
        layout, phase = self.layout, self.phase[nodes]
        ends, shares = layout.at_time[np.column_stack([phase, phase + 1])], layout.shares.ravel()[nodes]
        return Batch(equations, targets, ends, shares, 0.0, self.places[nodes], self.junctions.settings[phase])

    def _laws(self) -> Iterator[Batch]:
        laws, nw = [law.equations for law in self.junctions.laws if law.equations], self.layout.nw
        chosen = np.array([law.which[:nw] for law in laws])
        for source in dict.fromkeys(law.source for law in laws):
            nodes = np.flatnonzero(np.array([law.source is source for law in laws])[self.phase])
            targets = np.full((len(nodes), source.shape[0]), -1)
            np.put_along_axis(targets, chosen[self.phase[nodes]], self.places[nodes, -nw:] - self.layout.ny, axis=1)
            yield self._at_nodes(source, nodes, targets)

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
        """On the loose rows. Random directions are, but for bad luck, the ones that the equations lack."""
        entries, rows, columns = _flattened(list(self._at_points(self.start)))
        lengths = np.bincount(rows, np.abs(entries) * self.layout.scales(self.start)[columns], self.count)
        shape = len(self.loose), self.count - self.layout.size
        return np.asarray(lengths[self.loose, None] * np.random.default_rng(0).normal(size=shape))

    def _steps(self, unknowns: Array) -> Array:
        """The length of each node's interval."""
        times = unknowns[self.layout.at_time]
        return np.asarray(self.widths * (times[1:] - times[:-1])[self.phase, None])

    def residual(self, unknowns: Array) -> Array:
        layout, flow, residual = self.layout, self.flow, np.empty(self.count)
        slopes = self._steps(unknowns) * flow.equations.values(flow.variables(unknowns), flow.settings)
        stencil = STENCIL @ unknowns[layout.at_support]
        stencil[:, -1] += unknowns[layout.at_edge[1:]]
        stencil[:, :-1] -= slopes.reshape(-1, DEGREE, layout.ny)
        residual[self.stencil_rows] = stencil
        residual[self.inner : self.inner + len(self.given)] = unknowns[self.given] - self.values
        for batch in self.laws + self.conditions:
            batch.fill(residual, unknowns)
        for point, rows in self.mixed:
            residual[rows] = point.at(unknowns)
        for rows, jump in self.jumps:
            residual[rows] -= jump.at(unknowns)
        if self.slack is not None:
            residual[self.loose] += self.slack @ unknowns[layout.size :]
        return residual

    def restrain(self, trial: Array, previous: Array) -> Array:
        return self.layout.restrain(self.layout.stepped(previous, trial - previous), previous)

    def jacobian(self, unknowns: Array, *more: Triplets) -> Jacobian:
        return sparse_jacobian(self._entries(unknowns, more), self.layout.scales(unknowns), self._order)

    @property
    def entries_per_interval(self) -> int:
        """About how many the factors have. A sparse LU is counted as if it filled each interval's block."""
        ny, nw = self.layout.ny, self.layout.nw
        if not isinstance(self._order, Partition):
            return (DEGREE * (ny + nw)) ** 2
        blocks, _, size = self._order.rows.shape
        return int(blocks * size**2 + 2 * (ny + nw) ** 2)

    @functools.cached_property
    def _order(self) -> Partition | Array | None:
        def items(batch: Batch) -> Array:
            firsts = batch.places[:, -self.layout.nw, None] - self.layout.ny
            return np.asarray(np.where(batch.targets < 0, -1, batch.targets - firsts).max(axis=0))

        return elimination_order(self.layout, ((batch.equations, items(batch)) for batch in self.laws), self.count)

    def _at_points(self, unknowns: Array) -> Iterator[Triplets]:
        for batch in self.conditions:
            yield from batch.jacobian(unknowns)
        for point, rows in self.mixed:
            i, j = np.nonzero(dense := point.at(unknowns, True))
            yield dense[i, j], rows[i], point.columns[j]

    def _entries(self, unknowns: Array, more: tuple[Triplets, ...]) -> Triplets:
        layout, ny, flow = self.layout, self.layout.ny, self.flow
        slopes, entries = flow.equations(flow.variables(unknowns), flow.settings)
        parts = [
            (STENCIL[:, :, None], self.stencil_rows[:, :, None], layout.at_support[:, None]),
            (np.ones(1), self.stencil_rows[:, -1], layout.at_edge[1:]),
            (np.ones(1), self.inner + np.arange(len(self.given)), self.given),
            (self.widths * slopes, flow.targets, flow.ends[:, :1]),
            (-self.widths * slopes, flow.targets, flow.ends[:, 1:]),
            *flow.scattered(-self._steps(unknowns) * entries),
            *(part for batch in self.laws for part in batch.jacobian(unknowns)),
            *self._at_points(unknowns),
            *more,
        ]
        for own, jump in self.jumps:
            i, j = np.nonzero(dense := jump.at(unknowns, True))
            parts.append((-dense[i, j], own[i], jump.columns[j]))
        if self.slack is not None:
            parts.append((self.slack, self.loose[:, None], np.arange(layout.size, self.count)))
        entries, rows, columns = _flattened(parts)
        if self.model.steep.any():
            # A control held at a steep limit does not move, and its huge slopes would swamp the rest of their rows.
            held, m = np.zeros(len(unknowns), dtype=bool), self.system.m
            at_limit = (self.structure.modes[:, :m] != FREE) & self.model.steep.any(axis=0)
            held[self.places[:, ny : ny + m]] = at_limit[self.phase]
            held[layout.at_junction[:, :m]] = at_limit[[condition.phase for condition in self.junctions.conditions]]
            entries = np.where(held[columns], entries == 1, entries)
        return entries, rows, columns


def _batched(numbered: list[tuple[PointCondition, Array]]) -> Iterator[Batch]:
    """The conditions that are rows of some equations, each given with its rows of the system."""
    for source in dict.fromkeys(point.equations for point, _ in numbered if point.equations and point.mixing is None):
        own = [(point, rows) for point, rows in numbered if point.equations is source and point.mixing is None]
        targets = np.full((len(own), source.shape[0]), -1)
        for target, (point, rows) in zip(targets, own):
            target[point.rows] = rows
        columns, nudges, settings = map(np.array, zip(*((p.columns, p.nudge, p.settings) for p, _ in own)))
        yield Batch(source, targets, columns[:, [0, 0]], np.zeros(len(own)), nudges, columns[:, 1:], settings)


def _flattened(parts: list[Triplets]) -> Triplets:
    shapes = [np.broadcast(*part) for part in parts]
    total, start = sum(shape.size for shape in shapes), 0
    flat: Triplets = np.empty(total), np.empty(total, dtype=np.int32), np.empty(total, dtype=np.int32)
    for part, shape in zip(parts, shapes):
        for target, values in zip(flat, part):
            target[start : start + shape.size].reshape(shape.shape)[...] = values
        start += shape.size
    return flat
