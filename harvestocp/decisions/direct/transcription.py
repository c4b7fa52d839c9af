"""A plan as a nonlinear program, by Gauss collocation on a mesh that has an edge at each knot and moves with them.

If every control is held, the program is the problem itself but for the error of integration. A continuous control is
constant on each interval, which is good for a start. No Gauss node lies on an edge, where a date or a kink may be.
"""

import dataclasses
from typing import Any

import casadi as ca
import numpy as np
import scipy.sparse

from harvestocp.decisions.contacts import CONTACT, GAP
from harvestocp.decisions.direct.crossings import NONE, crossings
from harvestocp.decisions.direct.knots import Knots
from harvestocp.decisions.plan import Decisions, Plan
from harvestocp.decisions.reduction import Reduction
from harvestocp.numerics.arrays import Array
from harvestocp.numerics.kernel import column
from harvestocp.numerics.nlp.blocks import Block, Part, assembled
from harvestocp.numerics.piecewise import SAME_MOMENT, Piecewise, times_in
from harvestocp.numerics.polynomials import basis, gauss, slopes, to_coefficients
from harvestocp.pontryagin.seasons import margins
from harvestocp.pontryagin.trajectory import JUST_BEFORE, Trajectory

SHARP = 1e-13  # of its margin's scale: a kink that is smoothed by nothing but rounding
_LEAST_WEIGHT = 10.0  # a short horizon's objective must still stand out from the barrier
_OFF_ZERO = 1e-60  # added to each control, so that a root of it has a finite slope at zero
_LEAST_WORTH = 1e-100  # a discount factor whose square is still a double


class Transcription:
    """The variables are the decisions with all their constants, and the states, each over its size.

    By interval, `states` has the places of those at its left edge, its nodes and its right edge, and `controls` those
    of its controls. The rows are each interval's equations, the path constraints, the conditions at the two ends,
    the moving dates, the crossings, and the linear limits.

    Where kinks are sharp, an edge moves with each crossing of one, so that the program is smooth.
    """

    def __init__(self, reduction: Reduction, plan: Plan, edges: Array, degree: int, smoothing: float = SHARP) -> None:
        self.reduction, self.plan, self.degree, self.model = reduction, plan, degree, plan.model
        self.decisions = decisions = Decisions(reduction, plan)
        self.knots, model = Knots(decisions), plan.model
        self.smoothing, time = smoothing, min(1 / model.scales.rate, plan.end)
        self.crossings = crossings(plan, decisions.vector[self.knots.places]) if smoothing == SHARP else NONE
        self.moments = decisions.add(self.crossings.times, time, since=self.crossings.times)
        self._lay_mesh(edges)
        self.controls = np.column_stack([self._control(index) for index in range(model.system.m)])
        self.nodes, n, count = gauss(degree)[0], model.system.n, len(self.edges) - 1
        times = np.append(times_in(self.edges, np.append(0.0, self.nodes)), plan.end)
        guess = plan.path.working(times)
        places = decisions.add(guess.ravel(), np.tile(model.working_scale, len(times)), since=times.repeat(n))
        self.states = places.reshape(-1, n)[(degree + 1) * np.arange(count)[:, None] + np.arange(degree + 2)]
        self.sizes, self.free, self.start = decisions.sizes, decisions.free, decisions.vector / decisions.sizes
        lasting = min(plan.end, 1 / model.discount) if model.discount > 0 else plan.end
        self.weight = max(model.scales.rate * lasting, _LEAST_WEIGHT) / model.scales.value
        self.equal, self.row_times, self.labels = np.zeros(0, dtype=bool), np.zeros(0), list[str]()
        self.parts = [self._intervals(), self._ends(), *([self._dates()] if len(self.knots.dates) else [])]
        self.parts += [self._crossings()] if len(self.moments) else []
        self.linear = (decisions.limits @ scipy.sparse.diags(self.sizes)).tocsr()
        self.linear.resize(self.linear.shape[0], len(self.sizes))
        self.first_linear, latest = len(self.equal), np.zeros(self.linear.shape[0])
        np.maximum.at(latest, self.linear.tocoo().row, decisions.since[self.linear.tocoo().col])
        self._count_rows(False, latest, "the limits and restrictions of the controls and choices")
        self.variable_worth, self.row_worth = self.worth(decisions.since), self.worth(self.row_times)

    def worth(self, times: Array | float) -> Array:
        return np.maximum(np.exp(-self.model.discount * times), _LEAST_WORTH)

    def shared(self) -> Array:
        model = self.model
        return np.concatenate(
            [model.p[: model.equations.own_parameters], self.smoothing * model.scales.margin, [self.plan.end]]
        )

    def program(self, linear: Any) -> Any:
        return assembled(self.parts, linear, self.weight)

    def _lay_mesh(self, edges: Array) -> None:
        """Each edge keeps its share of the way from one knot to the next."""
        decisions, places, hair = self.decisions, self.knots.places, SAME_MOMENT * self.plan.end
        places = np.insert(places, decisions.vector[places].searchsorted(self.crossings.times), self.moments)
        beside = np.flatnonzero(np.isin(places[1:], self.moments) | np.isin(places[:-1], self.moments))
        decisions.require((1.0, places[beside]), (-1.0, places[beside + 1]), (GAP * self.plan.end, decisions.one))
        self._around_moments = places[beside], places[beside + 1]
        self._knot_places, knots = places, decisions.vector[places]
        edges = edges[(edges > 0) & (edges < knots[-1])]
        phase = knots[1:-1].searchsorted(edges)
        inner = np.minimum(edges - knots[phase], knots[phase + 1] - edges) > hair
        shares = (edges[inner] - knots[phase[inner]]) / np.diff(knots)[phase[inner]]
        phase, shares = np.append(np.arange(len(knots) - 1), phase[inner]), np.append(np.zeros(len(knots) - 1), shares)
        order = np.lexsort((shares, phase))
        self.phase, shares = phase[order], np.append(shares[order], 1.0)
        phase = np.append(self.phase, self.phase[-1])
        self._edge_places, self._edge_shares = (
            places[np.column_stack([phase, phase + 1])],
            np.column_stack([1 - shares, shares]),
        )
        self.edges = self.edges_at(decisions.vector)

    def is_blocked(self, w: Array) -> bool:
        """Whether a crossing has run into a knot, past which only another program can go."""
        earlier, later = ((w * self.sizes)[own] for own in self._around_moments)
        return bool((later - earlier < CONTACT * self.plan.end).any())

    def edges_at(self, vector: Array) -> Array:
        return np.asarray((vector[self._edge_places] * self._edge_shares).sum(axis=1))

    def _control(self, index: int) -> Array:
        decisions, model, middles = self.decisions, self.model, (self.edges[1:] + self.edges[:-1]) / 2
        owner = ("controls", model.equations.controls[index])
        if index in decisions.values:
            return np.asarray(decisions.values[index][self._passed(decisions.times[index])[self.phase]])
        if index not in self.reduction.continuous:
            return decisions.constant[(*owner, "min")].repeat(len(middles))
        guess = self.plan.path.controls(middles)
        places = decisions.add(guess[:, index], model.scales.control[index], since=middles)
        decisions.keep_within(places, owner)
        return places

    def _passed(self, changes: Array) -> Array:
        """How many of these lie before each phase. It goes by the order of the knots, as two may be at one time."""
        decisions, places = self.decisions, self._knot_places
        moving, still = changes[decisions.free[changes]], decisions.vector[changes[~decisions.free[changes]]]
        latest = np.maximum.accumulate(np.where(decisions.free[places], 0.0, decisions.vector[places]))
        return np.asarray(
            np.cumsum(np.isin(places, moving)) + still.searchsorted(latest + 2 * SAME_MOMENT * self.plan.end)
        )

    def _count_rows(self, equal: Any, times: Array, labels: Any) -> None:
        self.equal = np.append(self.equal, np.broadcast_to(equal, len(times)))
        self.row_times = np.append(self.row_times, times)
        self.labels += np.broadcast_to(labels, len(times)).tolist()

    def _gather(self, places: Array, *edges: Array) -> Any:
        """By row of `places`: those variables, and then the times of these edges."""
        times = [(self._edge_places[own], self._edge_shares[own]) for own in edges]
        columns = np.concatenate([places[:, :, None].repeat(2, axis=2), *(own[:, None] for own, _ in times)], axis=1)
        entries = np.concatenate([np.ones((*places.shape, 1)) * [1, 0], *(own[:, None] for _, own in times)], axis=1)
        rows, entries = np.arange(columns.size) // 2, (entries * self.sizes[columns]).ravel()
        # Times that are fixed have no derivatives worth a place in the matrices.
        used = entries != 0
        return scipy.sparse.csr_matrix(
            (entries[used], (rows[used], columns.ravel()[used])), (columns.size // 2, len(self.sizes))
        )

    def _intervals(self) -> Part:
        model, system, count, each = self.model, self.model.system, len(self.phase), np.arange(len(self.phase))
        block = system.once(("plan interval", self.degree), lambda: _interval_block(self.reduction, self.degree))
        places = np.hstack([self.states.reshape(count, -1), self.controls, np.tile(self.decisions.choices, (count, 1))])
        equations = np.arange((self.degree + 1) * system.n) + block.rows * each[:, None]
        self._count_rows(True, self.edges[:-1].repeat(equations.shape[1]), "")
        interval, side, which = np.nonzero(self._path_points())
        self.path_rows, self.path_of_row = len(self.equal) + np.arange(len(which)), which
        self._count_rows(
            system.path_equal[which], self.edges[interval + side], [system.path[own].label for own in which] or ""
        )
        rows = np.append(equations, interval * block.rows + equations.shape[1] + side * len(system.path) + which)
        scales = np.append(np.tile(model.working_scale, count * (self.degree + 1)), model.scales.path[which])
        return Part(
            block,
            np.zeros((count, 1)),
            self._gather(places, each, each + 1),
            _selection(rows, scales, count * block.rows),
        )

    def _path_points(self) -> Array:
        """By interval, side and constraint, where it is imposed: at each edge, and on both sides if it may jump."""
        system, names = self.model.system, self.model.equations.tape.names
        opens = np.diff(self.phase, prepend=-1) > 0
        loose = system.path_controls[:, self.reduction.continuous].any(axis=1)
        timed = np.array(["t" in names[own.left] | names[own.right] for own in system.path], dtype=bool)
        jumps = system.path_controls.any(axis=1) | timed
        left = (opens[:, None] & jumps) | loose | (np.arange(len(opens)) == 0)[:, None]
        return np.stack([left, np.broadcast_to(system.path_varies & ~(loose & system.path_equal), left.shape)], axis=1)

    def _ends(self) -> Part:
        model, system, decisions, chosen = self.model, self.model.system, self.decisions, self.reduction.chosen
        block = system.once("plan ends", lambda: _end_block(self.reduction))
        places = np.concatenate([self.states[0, 0], self.states[-1, -1], decisions.choices, decisions.constants])
        self._count_rows(True, np.zeros(system.n), "")
        self.final_rows = len(self.equal) + np.arange(len(system.final))
        self._count_rows(
            system.final_equal, np.full(len(system.final), self.plan.end), [own.label for own in system.final] or ""
        )
        self.row_times[self.final_rows[len(model.equations.final) :]] = 0.0  # a total is priced in present value
        self._count_rows(True, np.zeros(chosen.sum()), "")
        kept = np.append(np.ones(system.n + len(system.final), dtype=bool), chosen)
        scales = np.concatenate([model.working_scale, model.scales.final, self.sizes[decisions.constants]])
        select = _selection(np.flatnonzero(kept), scales[kept], block.rows)
        return Part(block, np.zeros((1, 1)), self._gather(places[None], np.array([-1])), select)

    def _dates(self) -> Part:
        system, (dates, turns) = self.model.system, (self.knots.dates, self.knots.turns)
        block = system.once("plan dates", lambda: _date_block(self.reduction))
        self._count_rows(True, self.decisions.vector[dates], "")
        which = np.column_stack([np.eye(len(system.moving_switches))[turns.switch], turns.level])
        places = np.column_stack([dates, np.tile(self.decisions.choices, (len(dates), 1))])
        return Part(
            block,
            which,
            self._gather(places),
            _selection(np.arange(len(dates)), turns.speed * self.sizes[dates], len(dates)),
        )

    def _crossings(self) -> Part:
        system, (times, kinks, speeds) = self.model.system, self.crossings
        block, after = (
            system.once("plan crossings", lambda: _crossing_block(self.reduction)),
            self.edges.searchsorted(times),
        )
        self._count_rows(True, times, "")
        choices = np.tile(self.decisions.choices, (len(times), 1))
        return Part(
            block,
            np.eye(len(system.kinks))[kinks],
            self._gather(np.hstack([self.states[after, 0], self.controls[after], choices]), after),
            _selection(np.arange(len(times)), speeds * self.sizes[self.moments], len(times)),
        )

    def price_weights(self, edges: Array) -> Array:
        """From each working state's current-value price, at the nodes and the right edge, to its multiplier."""
        shares, weights = np.append(self.nodes, 1.0), np.append(gauss(self.degree)[1], 1.0)
        return np.asarray(
            self.weight * (weights * self.worth(times_in(edges, shares)))[:, :, None] * self.model.working_scale
        )

    def solved(self, w: Array, multipliers: Array, cost: float) -> Plan:
        # The ends of periods keep their last bit, which scaling would round.
        system, vector = self.model.system, np.where(self.free, w * self.sizes, self.decisions.vector)
        vector[self.decisions.choices] = self.reduction.unrounded(
            np.clip(vector[self.decisions.choices], *self.reduction.ranges)
        )
        plan, edges, z = self.decisions.plan_at(vector), self.edges_at(vector), vector[self.states]
        edges[-1], weights = plan.end, self.price_weights(edges)
        costates = multipliers[: weights.size].reshape(weights.shape) / weights
        costates /= np.where(system.logs, np.maximum(system.to_states(z[:, 1:]), 1e-150), 1.0)
        curves = Piecewise.beside(
            Piecewise.through(edges, np.append(0.0, self.nodes), z[:, :-1]),
            Piecewise.through(edges, np.append(self.nodes, 1.0), costates),
            Piecewise(edges, vector[self.controls][:, None]),
            Piecewise(edges, np.zeros((len(z), 1, len(system.path)))),
        )
        return dataclasses.replace(plan, path=Trajectory(system, curves, -cost / self.weight))


def _selection(rows: Array, scales: Array, count: int) -> Any:
    return scipy.sparse.csr_matrix((1 / scales, (np.arange(len(rows)), rows)), (len(rows), count))


def _shared(reduction: Reduction) -> tuple[Any, Any, Any]:
    """What all blocks share, the choices, and the horizon as it was when the mesh was laid."""
    system, span, own = reduction.system, ca.SX.sym("span"), reduction.equations.own_parameters
    parameters = ca.vertsplit(system.p) if system.p.numel() else []
    return column([*parameters[:own], system.k, span]), column(parameters[own:]), span


def _interval_block(reduction: Reduction, degree: int) -> Block:
    system, terms, (nodes, weights) = reduction.system, reduction.system.terms("smoothed"), gauss(degree)
    shared, choices, span = _shared(reduction)
    model = ca.Function(
        "model",
        [system.t, system.z, system.u, system.p, system.k],
        system.in_working(terms.working_rates, terms.payoff, terms.path),
    )
    z, ends, u = ca.SX.sym("z", system.n, degree + 2), ca.SX.sym("ends", 2), system.u + _OFF_ZERO
    width, times = ends[1] - ends[0], ends[0] + (ends[1] - ends[0]) * ca.DM(nodes).T
    rates, payoff, _ = model.map(degree)(times, z[:, 1:-1], u, system.p, system.k)
    stencil = np.vstack([slopes(nodes, degree + 1), -basis(np.ones(1), degree + 1)]) @ to_coefficients(
        np.append(0.0, nodes)
    )
    equations = ca.mtimes(z[:, :-1], stencil.T) + ca.horzcat(-width * rates, z[:, -1])
    hair = GAP / 3 * span * bool(system.time_switches)
    path = [model(ends[k] + side * hair, z[:, -k], u, system.p, system.k)[2] for k, side in enumerate((1, -1))]
    cost = -width * ca.mtimes(ca.exp(-terms.discount * times) * payoff, weights)
    rows = column([ca.vec(equations), *map(ca.vec, path)])
    return Block(column([ca.vec(z), system.u, choices, ends]), ca.SX.sym("place"), shared, cost, rows)


def _end_block(reduction: Reduction) -> Block:
    system, terms = reduction.system, reduction.system.terms("smoothed")
    (shared, choices, span), first = _shared(reduction), ca.SX.sym("first", system.n)
    constants = ca.SX.sym("constants", len(reduction.constants))
    starts = [constants[reduction.constants.index(("states", name, "initial"))] for name in reduction.equations.states]
    starts = [ca.log(own) if log else own for own, log in zip(starts, system.logs)] + [0] * len(
        reduction.equations.integral
    )
    cost, final = system.in_working(-ca.exp(-terms.discount * system.t) * terms.terminal, terms.final)
    if system.time_switches:  # on this side of a date
        cost, final = ca.substitute([cost, final], [system.t], [system.t - JUST_BEFORE * span])
    rows = column([first - column(starts), final, constants - reduction.symbols])
    return Block(column([first, system.z, choices, constants, system.t]), ca.SX.sym("place"), shared, cost, rows)


def _date_block(reduction: Reduction) -> Block:
    """Its place picks one margin, and the level at which that turns."""
    system, (shared, choices, _) = reduction.system, _shared(reduction)
    place = ca.SX.sym("place", len(system.moving_switches) + 1)
    row = ca.dot(place[:-1], column(margins(system))) - place[-1]
    return Block(column([system.t, choices]), place, shared, ca.SX(0), row)


def _crossing_block(reduction: Reduction) -> Block:
    """Its place picks the margin of one kink."""
    system, (shared, choices, _) = reduction.system, _shared(reduction)
    place = ca.SX.sym("place", len(system.kinks))
    (row,) = system.in_working(ca.dot(place, system.terms("smoothed").margins))
    return Block(column([system.z, system.u, choices, system.t]), place, shared, ca.SX(0), row)
