"""The model over the data as equations: Radau collocation, with the states and the controls as unknowns.

No trial of the parameters has to be simulated, so one that would crash the stock does the optimizer no harm.
"""

import math
from typing import Any

import casadi as ca
import numpy as np

from harvestocp.fitting.history import History
from harvestocp.numerics.arrays import Array
from harvestocp.numerics.kernel import SX, BufferedCall, column
from harvestocp.numerics.polynomials import radau, slopes, to_coefficients
from harvestocp.results.fit_data import Course

DEGREE = 4  # of order 7, so that one interval is enough for most years; and L-stable, for a growth rate that runs off
INSIDE = 1e-10  # of an interval: the model is taken this far inside, to stay on its side of a date


class Transcription:
    """The unknowns are v; the `spread` of each column; w for each control that a total sets; `leaps` of z; and z.

    `records` are the totals, which are inputs so that some can be left out.
    """

    def __init__(self, history: History, mesh: Array) -> None:
        self.history, self.mesh = history, mesh
        self.nodes = mesh[:-1, None] + np.diff(mesh)[:, None] * radau(DEGREE)[0]
        self.period_of = history.edges.searchsorted((mesh[:-1] + mesh[1:]) / 2) - 1
        n, (m, periods), columns = len(history.logs), history.recorded.shape, len(history.observed)
        shapes = {"v": (len(history.coordinates.names), 1), "spread": (columns, 1), "w": (m, periods)}
        shapes |= {"leaps": (n, periods), "z": (n, self.nodes.size)}
        ends = np.cumsum([0, *map(math.prod, shapes.values())])
        blocks = zip(shapes.items(), map(np.arange, ends, ends[1:]))
        self.places = {name: own.reshape(shape, order="F") for (name, shape), own in blocks}
        self.symbols = {name: ca.SX.sym(name, *shape) for name, shape in shapes.items()}
        self.unknowns = column([ca.vec(own) for own in self.symbols.values()])
        self._targets, self._active = ca.SX.sym("targets", m, periods), ca.SX.sym("active", m, periods)
        self.records = column([ca.vec(self._targets), ca.vec(self._active)])
        self._express()

    def _express(self) -> None:
        history, (v, _, w, leaps, z) = self.history, self.symbols.values()
        n, (m, periods), columns = len(history.logs), history.recorded.shape, len(history.observed)
        rows = [self._active[k, :] * ca.exp(w[k, :]) if log else w[k, :] for k, log in enumerate(history.proportional)]
        u = ca.vcat([ca.SX(0, periods), *(own * size for own, size in zip(rows, history.control_scales))])
        starts = ca.horzcat(history.first(v), z[:, DEGREE - 1 : -1 : DEGREE])
        starts[:, np.flatnonzero(np.diff(self.period_of, prepend=-1)).tolist()] += leaps
        count, period_of, widths = len(self.nodes), self.period_of.tolist(), np.diff(self.mesh)[None]
        defects, parts = self._interval().map(count)(self.mesh[None, :-1], widths, starts, z, u[:, period_of], v)
        sums = ca.mtimes(parts, ca.DM(ca.Sparsity.triplet(count, periods, list(range(count)), period_of), 1.0))
        means = sums[m:, :] / np.tile(np.diff(history.edges), (columns + 2 * n, 1))
        self.predicted, states, removals = ca.vertsplit(means, [0, columns, columns + n, columns + 2 * n])
        self.mortality = removals / ca.if_else(states == 0, 1, states)
        self.recent_mortality = ca.mtimes(self.mortality, ca.sparsify(ca.DM(history.records.recent)))
        self.equations = column([ca.vec(defects), *(ca.vec(self._miss(k, sums[k, :])) for k in range(m))])
        details = {"starts": starts, "parts": parts, "steered": u, "controls": history.controls.map(periods)(u, v)}
        details |= {"means": states, "mortality": self.mortality, "predicted": self.predicted}
        self._shapes = {name: own.shape for name, own in details.items()}
        outputs = list(map(ca.densify, details.values()))
        self._details = BufferedCall(ca.Function("details", [self.unknowns, self.records], outputs))

    def _miss(self, k: int, total: SX) -> SX:
        if not self.history.proportional[k]:
            return (total - self._targets[k, :]) / (np.abs(self.history.recorded[k]).max() or 1.0)
        idle = 1 - self._active[k, :]  # there the control is zero, and its w is pinned
        return ca.log(total + idle) - self._targets[k, :] + idle * self.symbols["w"][k, :]

    def _interval(self) -> Any:
        """From its start, its width and its unknowns to its defects and its integrals."""
        moment, n, (shares, weights) = self.history.moment, len(self.history.logs), radau(DEGREE)
        begin, width, first, z = ca.SX.sym("t"), ca.SX.sym("width"), ca.SX.sym("first", n), ca.SX.sym("z", n, DEGREE)
        u, v = moment.sx_in()[2:]
        found = moment.map(DEGREE)(begin + width * ca.DM(np.minimum(shares, 1 - INSIDE)).T, z, u, v)
        derivative = slopes(shares, DEGREE + 1) @ to_coefficients(np.append(0.0, shares))
        # In the integral form, so that each defect is an error in z.
        defects = z - ca.repmat(first, 1, DEGREE) - width * ca.mtimes(found[:n, :], np.linalg.inv(derivative[:, 1:]).T)
        integrals = width * ca.mtimes(found[n:, :], weights)
        return ca.Function("interval", [begin, width, first, z, u, v], [defects, integrals])

    def totals(self, periods: int | None = None) -> Array:
        """The values of `records`. After so many periods there is no catch, which could crash the stock."""
        recorded, logs = self.history.recorded, self.history.proportional[:, None]
        active = (recorded > 0) & (np.arange(recorded.shape[1]) < (periods or math.inf))
        targets = np.where(logs, np.log(np.where(active, recorded, 1.0)), recorded)
        return np.concatenate([targets.ravel(order="F"), active.ravel(order="F")])

    def at_rest(self, v: Array) -> Array:
        """Unknowns to begin with: the states stay where they start, and the controls are about right for that."""
        history, unknowns, places = self.history, np.zeros(self.unknowns.numel()), self.places
        first, widths = history.first(v).full(), np.diff(history.edges)
        unknowns[places["v"][:, 0]], unknowns[places["z"]], unknowns[places["w"]] = v, first, 1.0
        middles = history.edges[None, :-1] + widths / 2
        rates = history.moment.map(len(widths))(middles, first, history.control_scales, v).full()
        needed = np.log(history.recorded / (rates[len(first) :][: len(history.totals)] * widths))
        unknowns[places["w"][history.proportional]] = np.nan_to_num(needed, posinf=0.0, neginf=0.0)[
            history.proportional
        ]
        return unknowns

    def taken_from(self, other: "Transcription", theirs: Array) -> Array:
        """Unknowns on another mesh, brought to this one."""
        unknowns, shared = np.zeros(self.unknowns.numel()), self.places["z"].min()
        unknowns[:shared] = theirs[:shared]
        for mine, places in zip(self.places["z"], other.places["z"]):
            unknowns[mine] = np.interp(self.nodes.ravel(), other.nodes.ravel(), theirs[places])
        return unknowns

    def details(self, unknowns: Array, periods: int | None = None) -> dict[str, Array]:
        """With a column for each interval or period."""
        found = zip(self._shapes.items(), self._details(unknowns, self.totals(periods)))
        ends = unknowns[self.places["z"][:, DEGREE - 1 :: DEGREE]]
        return {name: own.reshape(shape, order="F").copy() for (name, shape), own in found} | {"ends": ends}

    def course(self, unknowns: Array) -> Course:
        history, found = self.history, self.details(unknowns)
        z = np.hstack([found["starts"][:, :1], unknowns[self.places["z"]]])
        t = history.records.edges[0] + np.append(0.0, self.nodes)
        return Course(t, history.to_states(z), *(found[name] for name in Course._fields[2:]))

    def at_edges(self, unknowns: Array) -> Array:
        """The states at the edges of the periods."""
        found, lasts = self.details(unknowns), np.diff(self.period_of, append=-1) != 0
        return self.history.to_states(np.hstack([found["starts"][:, :1], found["ends"][:, lasts]]))
