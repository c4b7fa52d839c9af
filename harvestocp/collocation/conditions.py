"""Pontryagin's conditions for a given arc structure, as a square system of equations with its Jacobian.

States and costates are collocated at Gauss points on each phase. Gauss, not Radau: the costates grow forward in time,
and only a symmetric scheme keeps growing and decaying modes apart on the long intervals of a steady state.
"""

from dataclasses import dataclass

import casadi as ca
import numpy as np
import scipy.linalg
import scipy.sparse

from harvestocp.model.numbers import Array
from harvestocp.pontryagin.ending import end_conditions, end_sizes
from harvestocp.pontryagin.hamiltonian import hamiltonian
from harvestocp.pontryagin.instance import Instance
from harvestocp.pontryagin.laws import Law, Linearized, canonical, law_for, settings_for, variable_sizes, variables_at
from harvestocp.pontryagin.piecewise import Piecewise, basis, gauss, slopes, times_in, to_coefficients
from harvestocp.pontryagin.structure import FREE, Structure
from harvestocp.pontryagin.system import System
from harvestocp.pontryagin.trajectory import Trajectory

DEGREE = 7
NODES = gauss(DEGREE)[0]
SUPPORT = np.concatenate([[0.0], NODES])
_FIT = to_coefficients(SUPPORT)
# From the values at an interval's start and nodes: the slope at each node, and last the value at its end.
_STENCIL = np.vstack([slopes(NODES, DEGREE + 1), -basis(np.ones(1), DEGREE + 1)]) @ _FIT


class NoExactSolve(Exception):
    """The structure has no square system, and the message says why."""


@dataclass(frozen=True)
class _Probe:
    """The controls and multipliers of a phase at one of its ends, as extra unknowns, and what must vanish there."""

    phase: int
    junction: int
    invariants: tuple[int, ...] = ()
    signal: int | None = None


class Conditions:
    """The unknowns are, in order: for each interval y at its start, then y and w at each node; y at the end; each
    probe's w; the times of the junctions; the end conditions' multipliers; and slack.

    Some structures state a condition twice, as a singular arc does that runs into a free end. Each surplus equation
    gets a slack unknown, which comes out zero if the structure is right.
    """

    def __init__(
        self, instance: Instance, structure: Structure, meshes: list[Array], guess: Trajectory, endless: bool
    ) -> None:
        self.instance, self.structure, self.meshes, self.endless = instance, structure, meshes, endless
        system = self.system = instance.system
        self.form = canonical(system)
        self.ny, self.nw = 2 * system.n, system.m + len(system.path)
        self.settings = np.array([settings_for(instance, mode) for mode in structure.modes])
        self.laws = self._laws(guess)
        self.probes = self._probes(guess)
        self._lay_out()
        self.start = self._pack(guess)
        self.unstable: Array | None = None
        self.slack: Array = np.zeros((0, 0))

    def _laws(self, guess: Trajectory) -> list[Law]:
        times = self.structure.times
        near = variables_at(self.instance, guess((times[1:] + times[:-1]) / 2))
        laws = [law_for(self.instance, mode, point) for mode, point in zip(self.structure.modes, near)]
        if not np.isfinite(self.settings).all():
            raise NoExactSolve("a control would have to sit at a limit that it does not have")
        for law in laws:
            if not law.first_order:
                rows = {row for row, level in law.tags if level >= 2}
                if rows and max(rows) >= self.system.m:
                    label = self.system.path[max(rows) - self.system.m].label
                    raise HigherOrder(
                        f"the controls act on the constraint '{label}' only through other states (its order is above 1)"
                    )
                name = self.system.equations.controls[min(rows)]
                if law.equations is None:
                    raise HigherOrder(f"Pontryagin's conditions leave {name} undetermined over a stretch of time")
                raise HigherOrder(
                    f"{name} has a singular arc of order 2, at whose junctions the optimal control chatters"
                )
        return laws

    def _probes(self, guess: Trajectory) -> list[_Probe]:
        probes, pinned = [], self.structure.pinned
        for phase, law in enumerate(self.laws):
            inherited = () if pinned[phase] else self.laws[phase - 1].tags
            if fresh := tuple(index for index, tag in enumerate(law.tags) if tag not in inherited):
                probes.append(_Probe(phase, phase, invariants=fresh))
            elif not pinned[phase] and len(law.tags) == len(inherited):
                probes.append(self._switch(phase, guess))
        if self.endless or not self.structure.end_pinned:
            probes.append(_Probe(len(self.laws) - 1, len(self.laws)))
        return probes

    def _switch(self, junction: int, guess: Trajectory) -> _Probe:
        """The signal that crosses zero at a plain switch: of those that could, the one that comes nearest in the guess."""
        modes, times, m = self.structure.modes, self.structure.times, self.system.m
        options = []
        for item in np.flatnonzero(modes[junction] != modes[junction - 1]).tolist():
            before = modes[junction - 1, item]
            watched = before != FREE if item < m else before == 0 or item >= self.nw
            options.append(_Probe(junction - 1 if watched else junction, junction, signal=item))

        def distance(probe: _Probe) -> float:
            ends = times[junction], (times[probe.phase] + times[probe.phase + 1]) / 2
            variables = self._held(variables_at(self.instance, guess(np.array(ends))), probe.phase)
            values, entries = self.form.linear_signals(variables, self.settings[probe.phase])
            own = self.form.linear_signals.rows == probe.signal
            length = np.abs(entries[0, own]) @ variable_sizes(self.instance)[self.form.linear_signals.columns[own]]
            return float(abs(values[0, probe.signal]) / (length + 1e-300))

        return min(options, key=distance) if len(options) > 1 else options[0]

    def _held(self, variables: Array, phase: int) -> Array:
        """With the controls at a limit, and the multipliers of idle constraints, set as the phase has them."""
        mode, m = self.structure.modes[phase], self.system.m
        w = variables[..., -self.nw :]
        w[..., :m] = np.where(mode[:m] == FREE, w[..., :m], self.settings[phase, -m - 1 : -1])
        w[..., m:] *= mode[m : self.nw]
        return variables

    def _lay_out(self) -> None:
        ny, nw = self.ny, self.nw
        counts = [len(mesh) - 1 for mesh in self.meshes]
        self.first = np.concatenate([[0], np.cumsum(counts)])  # each phase's first interval
        self.phase = np.repeat(np.arange(len(counts)), counts)
        self.widths = np.concatenate([np.diff(mesh) for mesh in self.meshes])
        self.shares = np.concatenate([times_in(mesh, NODES) for mesh in self.meshes])
        block = ny + DEGREE * (ny + nw)
        corners = np.arange(len(self.phase) + 1) * block
        self.at_edge = corners[:, None] + np.arange(ny)
        self.at_node = corners[:-1, None, None] + ny + np.arange(DEGREE * (ny + nw)).reshape(DEGREE, -1)
        sizes = np.cumsum([corners[-1] + ny, len(self.probes) * nw, len(counts) + 1, len(end_sizes(self.instance))])
        self.at_probe = np.arange(sizes[0], sizes[1]).reshape(-1, nw)
        self.at_time, self.at_multiplier = np.arange(sizes[1], sizes[2]), np.arange(sizes[2], sizes[3])
        self.size = int(sizes[3])
        self.at_support = np.concatenate([self.at_edge[:-1, None], self.at_node[:, :, :ny]], axis=1)
        # An interval's equations take the numbers of its nodes' unknowns and of the next interval's start.
        self.stencil_rows = np.concatenate([self.at_node[:, :, :ny], self.at_edge[1:, None]], axis=1) - ny
        shape = (len(self.phase), DEGREE + 1, DEGREE + 1, ny)
        self.constant = (
            np.append(np.broadcast_to(_STENCIL[:, :, None], shape), np.ones(len(self.phase) * ny)),
            np.append(np.broadcast_to(self.stencil_rows[:, :, None], shape), self.stencil_rows[:, -1]),
            np.append(np.broadcast_to(self.at_support[:, None], shape), self.at_edge[1:]),
        )

    def edges(self, times: Array) -> Array:
        inner = [times[k] + mesh[:-1] * (times[k + 1] - times[k]) for k, mesh in enumerate(self.meshes)]
        return np.concatenate([*inner, times[-1:]])

    def _node_times(self, times: Array) -> Array:
        return np.asarray(times[self.phase, None] + self.shares * np.diff(times)[self.phase, None])

    def _pack(self, guess: Trajectory) -> Array:
        times, m, ny = self.structure.times, self.system.m, self.ny
        unknowns = np.zeros(self.size)
        nodes = guess.curves(self._node_times(times).ravel()).reshape(self.at_node.shape)
        nodes[:, :, ny : ny + m] = np.clip(nodes[:, :, ny : ny + m], *self._inner_limits())
        for phase in range(len(self.meshes)):
            self._held(nodes[self.first[phase] : self.first[phase + 1]], phase)
        unknowns[self.at_node], unknowns[self.at_time] = nodes, times
        unknowns[self.at_edge] = guess.curves(self.edges(times))[:, :ny]
        for probe, place in zip(self.probes, self.at_probe):
            at_start = probe.junction == probe.phase
            unknowns[place] = nodes[self.first[probe.junction] - (not at_start), 0 if at_start else -1, ny:]
            smooth = np.flatnonzero(~self.system.linear & (self.structure.modes[probe.phase, :m] == FREE))
            unknowns[place[smooth]] = np.clip(guess(times[[probe.junction]]).u[0], *self._inner_limits())[smooth]
        return unknowns

    def _inner_limits(self) -> Array:
        margin = 1e-9 * self.instance.sizes.control * self.instance.steep
        return np.asarray(np.array(self.instance.limits) + margin * [[1], [-1]])

    def sizes(self, unknowns: Array) -> Array:
        """What counts as a large change in each unknown."""
        instance, n = self.instance, self.system.n
        typical, sizes = variable_sizes(instance), np.ones(len(unknowns))
        own = np.ones(len(typical) - 1)
        own[:n] = ~self.system.logs
        for places, part in (
            (self.at_edge, slice(self.ny)),
            (self.at_node, slice(None)),
            (self.at_probe, slice(self.ny, None)),
        ):
            sizes[places] = typical[1:][part] + own[part] * np.abs(unknowns[places])
        sizes[self.at_time] = typical[0]
        sizes[self.at_multiplier] = (instance.sizes.costate @ instance.sizes.state) / end_sizes(instance) + np.abs(
            unknowns[self.at_multiplier]
        )
        return sizes

    def restrain(self, trial: Array, previous: Array) -> Array:
        """Keep a step from crossing a steep limit, beyond which the model is undefined."""
        if self.instance.steep.any():
            m = self.system.m
            places = np.vstack([self.at_node[:, :, self.ny : self.ny + m].reshape(-1, m), self.at_probe[:, :m]])
            lower, upper = np.where(self.instance.steep, self.instance.limits, 0.0)
            floor = np.where(self.instance.steep[0], lower + 0.05 * (previous[places] - lower), -np.inf)
            ceiling = np.where(self.instance.steep[1], upper - 0.05 * (upper - previous[places]), np.inf)
            trial[places] = np.clip(trial[places], floor, ceiling)
        return trial

    def evaluate(self, unknowns: Array, with_jacobian: bool) -> tuple[Array, scipy.sparse.coo_matrix | None]:
        residual, triplets = self._collocation(unknowns, with_jacobian)
        rows = self._boundary(unknowns)
        values = np.concatenate([row[0] for row in rows])
        if not with_jacobian:
            return np.concatenate([residual, values + self.slack @ unknowns[self.size :]]), None
        start, lengths = len(residual), []
        sizes = self.sizes(unknowns)
        for own, jacobian, columns, loose in rows:
            i, j = np.nonzero(jacobian)
            triplets.append((jacobian[i, j], start + i, columns[j]))
            lengths.append(np.abs(jacobian) @ sizes[columns] * loose)
            start += len(own)
        if start < self.size:
            raise NoExactSolve("the arcs that were found leave a switch time undetermined")
        if not self.slack.size:
            self.slack = (
                np.random.default_rng(0).normal(size=(len(values), start - self.size))
                * np.concatenate(lengths)[:, None]
            )
        i, j = np.nonzero(self.slack)
        triplets.append((self.slack[i, j], len(residual) + i, self.size + j))
        data, row, col = (np.concatenate([part[k].ravel() for part in triplets]) for k in range(3))
        values = values + self.slack[:, : len(unknowns) - self.size] @ unknowns[self.size :]
        return np.concatenate([residual, values]), scipy.sparse.coo_matrix((data, (row, col)), (start, start))

    def _collocation(self, unknowns: Array, with_jacobian: bool) -> tuple[Array, list[tuple[Array, Array, Array]]]:
        ny, nw, times = self.ny, self.nw, unknowns[self.at_time]
        places = self.at_node.reshape(-1, ny + nw)
        variables = np.column_stack([self._node_times(times).ravel(), unknowns[places]])
        phase, shares = np.repeat(self.phase, DEGREE), self.shares.reshape(-1, 1)
        widths = np.repeat(self.widths, DEGREE)[:, None]
        steps = widths * np.diff(times)[phase, None]
        flow, entries = self.form.linear_flow(variables, self.settings[phase])
        residual = np.zeros(self.at_edge[-1, 0])
        residual[self.stencil_rows] = _STENCIL @ unknowns[self.at_support]
        residual[self.stencil_rows[:, -1]] += unknowns[self.at_edge[1:]]
        residual[places[:, :ny] - ny] -= steps * flow
        triplets = [self.constant]

        def add(equations: Linearized, entries: Array, rows: Array, part: slice) -> None:
            """Entries of a Jacobian at some nodes. A node's time moves with both ends of its phase."""
            kept = equations.rows < rows.shape[1]
            by_time, by_rest = kept & (equations.columns == 0), kept & (equations.columns > 0)
            triplets.append(
                (entries[:, by_rest], rows[:, equations.rows[by_rest]], places[part][:, equations.columns[by_rest] - 1])
            )
            if by_time.any():
                add_times(
                    entries[:, by_time] * (1 - shares[part]),
                    entries[:, by_time] * shares[part],
                    rows[:, equations.rows[by_time]],
                    part,
                )

        def add_times(by_start: Array, by_end: Array, rows: Array, part: slice) -> None:
            for side, entries in enumerate((by_start, by_end)):
                triplets.append((entries, rows, np.broadcast_to(self.at_time[phase[part] + side, None], rows.shape)))

        if with_jacobian:
            add(self.form.linear_flow, -steps * entries, places[:, :ny] - ny, slice(None))
            add_times(widths * flow, -widths * flow, places[:, :ny] - ny, slice(None))
        for index, law in enumerate(self.laws):
            assert law.equations is not None
            part = slice(DEGREE * self.first[index], DEGREE * self.first[index + 1])
            values, entries = law.equations(variables[part], self.settings[index])
            residual[places[part, ny:] - ny] = values[:, :nw]
            if with_jacobian:
                add(law.equations, entries, places[part, ny:] - ny, part)
        return residual, triplets

    def _boundary(self, unknowns: Array) -> list[tuple[Array, Array, Array, bool]]:
        """The other equations, in groups: values, dense Jacobian, its columns, and whether slack may be added."""
        n, nw, structure = self.system.n, self.nw, self.structure

        def fixed(places: Array, values: Array) -> tuple[Array, Array, Array, bool]:
            return unknowns[places] - values, np.eye(len(places)), places, False

        rows = [
            fixed(self.at_edge[0, :n], self.system.to_working(self.instance.start)),
            fixed(self.at_time[structure.pinned], structure.times[structure.pinned]),
        ]
        columns = np.concatenate([self.at_time[-1:], self.at_edge[-1], self.at_node[-1, -1, self.ny :]])
        for probe, place in zip(self.probes, self.at_probe):
            own = np.concatenate([[self.at_time[probe.junction]], self.at_edge[self.first[probe.junction]], place])
            point, equations = unknowns[own], self.laws[probe.phase].equations
            point[0] += (1 if probe.junction == probe.phase else -1) * 1e-13 * structure.end  # its own side of a date
            assert equations is not None
            values, jacobian = equations.dense(point, self.settings[probe.phase])
            fresh = nw + np.array(probe.invariants, dtype=int)
            rows += [(values[:nw], jacobian[:nw], own, False), (values[fresh], jacobian[fresh], own, True)]
            if probe.signal is not None:
                values, jacobian = self.form.linear_signals.dense(point, self.settings[probe.phase])
                rows.append((values[[probe.signal]], jacobian[[probe.signal]], own, False))
            if probe.junction == len(self.laws):
                columns = own
        point, binding = unknowns[columns], np.isin(np.arange(len(self.at_multiplier)), structure.binding)
        point[0] *= 1 - 1e-13
        rows.append(fixed(self.at_multiplier[~binding], np.zeros((~binding).sum())))
        if self.endless:
            return [*rows, (*self._settling(point), columns, False)]
        ending = self.system.once("arcwise ending", lambda: _ending(self.system))
        values, jacobian = ending.dense(point, unknowns[self.at_multiplier], self.settings[-1])
        used = np.concatenate([np.ones(n, dtype=bool), binding, [not structure.end_pinned]])
        return [*rows, (values[used], jacobian[used], np.concatenate([columns, self.at_multiplier]), True)]

    def _settling(self, point: Array) -> tuple[Array, Array]:
        """At the end of an endless path nothing may move along a growing mode.

        The modes come in pairs about half the discount rate; those above it grow too fast to be paid for.
        """
        flow, jacobian = self.form.linear_flow.dense(point, self.settings[-1])
        if self.unstable is None:
            ny, equations = self.ny, self.laws[-1].equations
            assert equations is not None
            law, sizes = (
                equations.dense(point, self.settings[-1])[1][: self.nw],
                variable_sizes(self.instance)[1 : 1 + ny],
            )
            try:
                reduced = jacobian[:, 1 : 1 + ny] - jacobian[:, 1 + ny :] @ np.linalg.solve(
                    law[:, 1 + ny :], law[:, 1 : 1 + ny]
                )
                threshold = self.instance.discount / 2 + 1e-8 * self.instance.sizes.rate
                form, vectors, count = scipy.linalg.schur(
                    (reduced * sizes / sizes[:, None]).T, sort=lambda re, im: re > threshold
                )
            except (np.linalg.LinAlgError, ValueError):
                raise NoExactSolve("the path does not settle") from None
            if count != self.system.n - len(self.laws[-1].tags) // 2:
                raise NoExactSolve("the steady state is not a saddle point, so no optimal path leads into it")
            self.unstable = vectors[:, :count].T / sizes
        return self.unstable @ flow, self.unstable @ jacobian

    def curves(self, unknowns: Array) -> Piecewise:
        """The solution on every interval, including any of no length."""
        edges = self.edges(unknowns[self.at_time])
        return Piecewise.beside(
            Piecewise(edges, _FIT @ unknowns[self.at_support]),
            Piecewise.through(edges, NODES, unknowns[self.at_node[:, :, self.ny :]]),
        )


class HigherOrder(NoExactSolve):
    """An arc of a kind that the exact solve does not cover."""


def _ending(system: System) -> Linearized:
    """Transversality, the end conditions, and the gain from a longer horizon."""
    terms, conditions = system.terms(), end_conditions(system)
    multipliers = ca.SX.sym("multipliers", conditions.numel())
    worth = terms.terminal - ca.dot(multipliers, conditions)
    lengthening = hamiltonian(system, "branched").value + ca.jacobian(worth, system.t) - terms.discount * terms.terminal
    (rows,) = system.in_working(ca.vertcat(system.costate - ca.gradient(worth, system.x), conditions, lengthening))
    return Linearized(canonical(system), rows, multipliers)
