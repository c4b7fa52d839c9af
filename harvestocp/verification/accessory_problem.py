"""The second variation about an extremal, as a linear-quadratic problem in stages (Maurer, Büskens, Kim & Kaya 2005).

A stage is a short interval, on which each free control moves along a straight line, or a switch that is moved in time.
Its variables are the change in the working states where it starts, and then its own. All are in their scales.
"""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu

from harvestocp.numerics.arrays import Array
from harvestocp.numerics.kernel import Kernel
from harvestocp.numerics.piecewise import SAME_MOMENT, split
from harvestocp.numerics.polynomials import basis, radau, slopes, to_coefficients
from harvestocp.pontryagin import hamiltonian
from harvestocp.pontryagin.scaled_model import ScaledModel
from harvestocp.pontryagin.seasons import breakpoints
from harvestocp.pontryagin.trajectory import Points, Trajectory
from harvestocp.pontryagin.transversality import (
    end_equalities,
    end_scales,
    last_point,
    terminal_conditions,
)
from harvestocp.results.arc import Arc
from harvestocp.verification.dynamics import working_prices
from harvestocp.verification.kinds import claimed_kinds, impulses
from harvestocp.verification.lagrangian import at_the_horizon, first_derivatives, second_derivatives

_NODES, _WEIGHTS = radau(4)  # stiffly accurate, so that a long stage on a fast mode does no harm
_INTEGRAL = np.linalg.inv((slopes(_NODES, len(_NODES) + 1) @ to_coefficients(np.append(0.0, _NODES)))[:, 1:])
_LONGEST, _FEWEST, _MOST = 1.0, 16, 3000  # time scales in a stage, and the number of stages
_AT_REST = 20  # time scales of its steady state that are added to an endless path
_SLOW_STAGES = np.arange(1.0, 41.0)  # and after those, in discounting times
_CYCLES = 4, 40  # the fewest and the most that are added to a periodic one, as every other cycle may want to differ
_PENALTY = 1e6  # holds an active constraint to a thousandth of the change, and leaves rounding below the tolerance
_BINDS = 1e-6  # a scaled multiplier, or switching function, that is more than the first-order checks leave open
_JUMP = 1e-4  # of its scale: less, between the two sides of an edge, is no switch and no kink
_BESIDE = 1e-7  # of a stage: how far from an edge its two sides are told apart
_FEW_STATES = 40  # with up to so many, a dense solve on each interval is quicker than a sparse one
_ENTRIES = 2_000_000  # of the matrices that are worked on at once


@dataclass(frozen=True, eq=False)
class Switch:
    """The `controls` that jump at an edge. `velocity` is what each unit of delay adds to the working states."""

    controls: Array
    velocity: Array


@dataclass(frozen=True, eq=False)
class Stage:
    interval: int  # the stage is this interval, or stands at its start
    transition: Array  # from all variables to the change in the states at its end
    form: Array  # twice what it gains, in the value of its start
    weight: float  # of the squares of its variables, in the size of a change
    discount: float = 1.0
    free: Array | None = None  # of an interval: the controls whose mean, and then whose tilt, are its own variables
    switch: Switch | None = None


class AccessoryProblem:
    """`sides` is +1 or -1 where a control at a limit is held there by no first-order loss, and so may move inward."""

    def __init__(self, model: ScaledModel, trajectory: Trajectory, arcs: list[list[Arc]]) -> None:
        self.model, scales, resting = model, model.scales, trajectory.endless and not trajectory.period
        self.settled = float(trajectory.edges[-1])  # after which an endless path is only drawn out
        if trajectory.period:
            trajectory = trajectory.unrolled(int(np.clip(_AT_REST / (scales.rate * trajectory.period), *_CYCLES)))
        edges = trajectory.edges
        if resting:
            edges = np.append(edges, edges[-1] + _AT_REST / scales.rate)
        longest = max(min(_LONGEST / scales.rate, edges[-1] / _FEWEST), edges[-1] / _MOST)
        edges = split(edges, np.ceil(np.diff(edges) / longest))
        if resting:  # a slow drift away from the steady state may pay too
            edges = np.append(edges, edges[-1] + _SLOW_STAGES / (model.discount or scales.rate / _AT_REST))
        self.path = path = trajectory.on(edges)
        self.widths, self.scale = np.diff(path.edges), np.append(model.working_scale, scales.control)
        self.last = last_point(model, trajectory)
        self.ending = terminal_conditions(model, self.last)
        self.points = model.admissible(path.at(_NODES * (1 - _BESIDE)))
        kinds = claimed_kinds(model, path, arcs, path.edges[:-1] + self.widths / 2)
        pull = np.abs(hamiltonian.evaluate(model, self.points)["pull"]).reshape(len(kinds), len(_NODES), -1).max(axis=1)
        at_limit, room = 1 * (kinds == "lower") - (kinds == "upper"), model.numbers.upper > model.numbers.lower
        self.free = (at_limit == 0) & room
        self.sides = at_limit * ((pull < _BINDS) & room & ~model.steep.any(axis=0))
        force = self.points.multiplier * scales.path / scales.flow
        self.active = model.system.path_equal | (force.reshape(len(kinds), len(_NODES), -1).max(axis=1) > _BINDS)
        self.impulses = impulses(model, path)
        horizon, numbers = path.edges[-1], model.numbers
        self.free_horizon = numbers.shortest * (1 + SAME_MOMENT) < horizon < numbers.longest * (1 - SAME_MOMENT)

    def stages(self, free: Array) -> list[Stage]:
        """In order, with these controls free on each interval. The last stage is the end."""
        at_edges: dict[int, list[Stage]] = {}
        for stage in self._at_edges():
            at_edges.setdefault(stage.interval, []).append(stage)
        block = max(1, _ENTRIES // (2 * len(_NODES) * len(self.scale) ** 2))
        stages = []
        for first in range(0, len(free), block):
            for stage in self._intervals(first, free[first : first + block]):
                stages += [*at_edges.get(stage.interval, ()), stage]
        return [*stages, self._end()]

    def _arguments(self, points: Points) -> tuple[Array, ...]:
        system = self.model.system
        z, prices = system.to_working(points.x), working_prices(system, points)
        return points.t, z, prices, points.u, points.multiplier, self.model.p

    def _evaluate(self, points: Points, kernel: Kernel, *more: Array) -> dict[str, Array]:
        return kernel(*self._arguments(points), *more)

    def _intervals(self, first: int, free: Array) -> Iterator[Stage]:
        model, scales, (n, m) = self.model, self.model.scales, (self.model.system.n, self.model.system.m)
        count, nodes, widths = len(free), len(_NODES), self.widths[first : first + len(free)]
        kernel, points = (
            second_derivatives(model.system),
            self.points.take(slice(first * nodes, (first + count) * nodes)),
        )
        found = kernel.entries(*self._arguments(points))
        moving = np.hstack([np.ones((count, n), dtype=bool), free])

        def scaled(name: str, by_row: Array) -> Any:
            """Each node's matrix, along a diagonal. The slopes of controls that stay at a limit may be infinite."""
            rows, columns = kernel.pattern(name)
            kept = (moving[:, columns] & (moving[:, rows] if name == "hessian" else True)).repeat(nodes, axis=0)
            entries = np.where(kept, found[name] * self.scale[columns] * by_row[rows], 0.0)
            node = np.arange(count * nodes)[:, None]
            places = (node * len(by_row) + rows).ravel(), (node * (n + m) + columns).ravel()
            return scipy.sparse.csr_array((entries.ravel(), places), (len(node) * len(by_row), len(node) * (n + m)))

        def times_spread(matrix: Any) -> Array:
            return np.asarray(matrix @ spread.reshape(-1, n + 2 * m)).reshape(count, nodes, -1, n + 2 * m)

        # From a stage's variables to the changes in the states and controls at each node.
        spread = np.zeros((count, nodes, n + m, n + 2 * m))
        spread[:, :, n:, n:] = np.kron(basis(_NODES, 2)[:, None, :], np.eye(m))
        rates = scaled("jacobian", 1 / model.working_scale)
        spread[:, :, :n] = _integrated(rates, widths, times_spread(rates))
        weights = scales.rate * widths[:, None] * _WEIGHTS * np.exp(-model.discount * np.outer(widths, _NODES))
        bent = weights[:, :, None, None] * times_spread(scaled("hessian", self.scale / scales.flow))
        forms = spread.reshape(count, -1, n + 2 * m).swapaxes(1, 2) @ bent.reshape(count, -1, n + 2 * m)
        if self.active.any():
            # A straight line can hold a constraint at two nodes; a third would lock the states too.
            held = (
                times_spread(scaled("path", 1 / scales.path))[:, 1::2]
                * self.active[first : first + count, None, :, None]
            )
            lasting = np.where(self.impulses[first : first + count], 1.0, weights.sum(axis=1))
            forms -= _PENALTY * (held.swapaxes(2, 3) @ held).sum(axis=1) * lasting[:, None, None]
        for k, own in enumerate(free):
            kept = np.flatnonzero(np.concatenate([moving[k], own]))
            discount = float(np.exp(-model.discount * widths[k]))
            form = forms[k].take(kept, 0).take(kept, 1)
            yield Stage(first + k, spread[k, -1, :n].take(kept, 1), form, float(weights[k].sum()), discount, free=own)

    def _at_edges(self) -> Iterator[Stage]:
        """The switches that are not on a date, and the kinks that the path crosses."""
        model, system, edges = self.model, self.model.system, self.path.edges
        before = model.admissible(self.path.at(np.array([1 - _BESIDE]))).take(slice(-1))
        after = model.admissible(self.path.at(np.array([_BESIDE]))).take(slice(1, None))
        dates = breakpoints(system, model.numbers, 0.0, float(edges[-1]))
        undated = np.ones(len(edges), dtype=bool)
        undated[edges.searchsorted(dates - SAME_MOMENT * edges[-1])] = False
        jumps: Array = np.abs(after.u - before.u) > _JUMP * model.scales.control
        active = self.active[1:] | self.active[:-1]
        # Where constraints start or stop holding a state, the states set the time.
        held = self._states_held()
        movable = np.asarray(jumps.any(axis=1) & undated[1:-1] & (held[1:] == held[:-1]))
        for edge in np.flatnonzero(movable).tolist():
            apart = system.linear[jumps[edge]].all() and not active[edge].any()
            groups = np.eye(system.m, dtype=bool)[jumps[edge]] if apart else jumps[[edge]]
            yield from self._switches(edge + 1, before.take(np.array([edge])), after.take(np.array([edge])), groups)
        if system.kinks:
            one, other = (self._evaluate(side, first_derivatives(system)) for side in (before, after))
            bend = (other["by_state"] - one["by_state"]) * model.working_scale / model.scales.flow
            crossing = (other["by_state"] - one["by_state"]) * one["rates"], other["by_time"] - one["by_time"]
            speed = np.hstack(crossing).sum(axis=1) / (model.scales.flow * model.scales.rate)
            crossed: Array = (np.abs(bend).max(axis=1) > _JUMP) & ~jumps.any(axis=1) & undated[1:-1] & (speed != 0)
            for edge in np.flatnonzero(crossed & ~active.any(axis=1)).tolist():
                yield Stage(edge + 1, np.eye(system.n), np.outer(bend[edge], bend[edge]) / speed[edge], 0.0)

    def _states_held(self) -> Array:
        """On each interval: how many of the active constraints cannot be met by the free controls at once."""
        if not self.active.any():
            return np.zeros(len(self.widths))
        grip = hamiltonian.influence(self.model, self.points.take(slice(1, None, len(_NODES))))[1]
        grip *= (self.active & self.model.system.path_controls.any(axis=1))[:, :, None] * self.free[:, None, :]
        return np.asarray(self.active.sum(axis=1) - np.linalg.matrix_rank(grip, hamiltonian.NO_GRIP))

    def _switches(self, interval: int, before: Points, after: Points, groups: Array) -> Iterator[Stage]:
        """Controls that jump at one moment are moved one by one, since treating them alike may be a saddle."""
        model, scales, n = self.model, self.model.scales, self.model.system.n
        done = np.vstack([np.zeros(model.system.m), np.cumsum(groups, axis=0)]) > 0
        multipliers = np.vstack([before.multiplier, after.multiplier.repeat(len(groups), axis=0)])
        between = after.take(np.zeros(len(done), dtype=int))._replace(u=np.where(done, after.u, before.u))
        found = self._evaluate(between._replace(multiplier=multipliers), first_derivatives(model.system))
        lost = {name: values[:-1] - values[1:] for name, values in found.items()}
        if len(groups) > 1 and np.abs(lost["lagrangian"]).max() > _JUMP * scales.flow:
            yield from self._switches(interval, before, after, groups.max(axis=0, keepdims=True))
            return
        price_rates = model.discount * working_prices(model.system, after) - found["by_state"][1:]
        turning = lost["by_time"][:, 0] + (lost["by_state"] * found["rates"][:-1] + lost["rates"] * price_rates).sum(
            axis=1
        )
        for group, velocity, cross, own in zip(groups, lost["rates"], lost["by_state"], turning):
            form = np.zeros((n + 1, n + 1))
            form[n, :n] = form[:n, n] = cross * model.working_scale / scales.flow
            form[n, n] = own / (scales.flow * scales.rate)
            transition = np.column_stack([np.eye(n), velocity / (model.working_scale * scales.rate)])
            yield Stage(interval, transition, form, 1.0, switch=Switch(group, velocity))

    def _end(self) -> Stage:
        """Its own variable, if the horizon is free, lengthens that. An endless path must return to its long run."""
        model, scales, n = self.model, self.model.scales, self.model.system.n
        size = n + self.free_horizon
        if self.path.endless:
            form = -_PENALTY * np.diag(np.where(model.system.logs, self.last.x[0] / scales.state, 1.0) ** 2)
            return Stage(len(self.widths), np.zeros((n, n)), form, 0.0)
        found = self._evaluate(self.last, at_the_horizon(model.system), self.ending.multipliers)
        scale, worth = np.append(model.working_scale, 1 / scales.rate)[:size], scales.flow / scales.rate
        binding = end_equalities(model.system) | (self.ending.multipliers * end_scales(model) > _BINDS * worth)
        held = (found["conditions"][0, :, :size] * scale / end_scales(model)[:, None])[binding]
        form = found["hessian"][0, :size, :size] * np.outer(scale, scale) / worth - _PENALTY * held.T @ held
        return Stage(len(self.widths), np.zeros((n, size)), form, float(self.free_horizon))


def _integrated(rates: Any, widths: Array, driving: Array) -> Array:
    """The changes in the states, by interval, node, state and variable of the stage, by Radau's method.

    `rates` has each node's Jacobian in the states and controls, and `driving` what the controls add to the rates.
    """
    (count, nodes, n, size), rates = driving.shape, rates.tocoo()
    (node, row), column = np.divmod(rates.row, n), rates.col % (rates.shape[1] // (count * nodes))
    node, row, column, entries = (own[column < n] for own in (node, row, column, rates.data))
    steps = widths[:, None, None] * _INTEGRAL
    driven = (steps @ driving.reshape(count, nodes, -1)).reshape(driving.shape) + np.eye(n, size)
    entries = -steps[node // nodes, :, node % nodes] * entries[:, None]
    rows = (node // nodes * nodes * n + row)[:, None] + n * np.arange(nodes)
    columns = np.broadcast_to((node * n + column)[:, None], rows.shape)
    with contextlib.suppress(RuntimeError, np.linalg.LinAlgError):
        if n <= _FEW_STATES:
            blocks = np.tile(np.eye(nodes * n), (count, 1))
            blocks[rows, columns % (nodes * n)] += entries
            found = np.linalg.solve(blocks.reshape(count, nodes * n, -1), driven.reshape(count, nodes * n, -1))
            return found.reshape(driving.shape)
        if np.isfinite(entries).all():
            implicit = scipy.sparse.csc_matrix(
                (entries.ravel(), (rows.ravel(), columns.ravel())), (count * nodes * n,) * 2
            )
            factors = splu(implicit + scipy.sparse.identity(count * nodes * n, format="csc"))
            return np.asarray(factors.solve(driven.reshape(-1, size))).reshape(driving.shape)
    return np.full(driving.shape, np.nan)
