"""Radau collocation as a nonlinear program for IPOPT.

One interval's residual, Jacobian and Hessian are small SX functions, built once for a model with the parameters and
scales as inputs. A mesh only maps them and lays their blocks along the diagonal, which takes a few milliseconds.
Intervals are joined by a constant matrix. A free horizon is a variable of each interval, and the final state has a
copy of its own, so that no block overlaps another.
"""

from typing import Any

import casadi as ca
import numpy as np
import scipy.sparse

from harvestocp.numerics.arrays import Array
from harvestocp.numerics.kernel import SX, column
from harvestocp.numerics.nlp.blocks import ITERATIONS, Block
from harvestocp.numerics.nlp.program import Program
from harvestocp.numerics.polynomials import radau, slopes, to_coefficients
from harvestocp.pontryagin.control_system import ControlSystem
from harvestocp.pontryagin.trajectory import INSIDE


class Transcription:
    """An interval's variables are its states node by node, its controls, and last the horizon if that is free.

    A control that enters linearly is constant on each interval: with a value at each node it would chatter across a
    singular arc. The others have a value at each node, and so has one that may have to follow a moving constraint;
    its values are `tied` together by extra rows wherever it does not. A control that is steep at its lower limit,
    as in E^0.5, is a power of its variable, which takes the infinite slope away.
    """

    def __init__(self, system: ControlSystem, degree: int, powers: Array) -> None:
        self.system, self.degree, self.powers = system, degree, powers
        self.free = system.equations.free_horizon
        self.nodes, self.weights = radau(degree)
        self.support = np.concatenate([[0.0], self.nodes])
        self.derivative = slopes(self.nodes, degree + 1) @ to_coefficients(self.support)
        varying = system.path_controls & system.path_varies[:, None]
        self.nodal = ~system.piecewise_linear | varying.any(axis=0)
        self.tied = np.flatnonzero(
            system.piecewise_linear & varying.any(axis=0) & ~varying[system.path_equal].any(axis=0)
        )
        self.loosening = varying[:, self.tied]  # path constraint by tied control
        self.control_place = _places(self.nodal, degree) + degree * system.n  # node, control
        self.general = np.array([i for i, c in enumerate(system.path) if c.state is None], dtype=int)  # not a bound
        each_node = (system.path_varies | system.path_controls[:, self.nodal].any(axis=1))[self.general]
        self.path_place = _places(each_node, degree) + degree * system.n  # node, general constraint
        self.interval, self.end = self._blocks()

    def _blocks(self) -> tuple[Block, Block]:
        system, degree, n = self.system, self.degree, self.system.n
        terms = system.terms("smoothed")
        sizes = {"z0": n, "z": n, "u0": system.m, "u": system.m, "path": len(system.path), "final": len(system.final)}
        sizes |= {"aim": len(system.final), "weight": 1, "start": 1, "span": 1}
        scale = {name: ca.SX.sym(name, size) for name, size in sizes.items()}
        self.scale_names = list(scale)
        shared, place = column([system.p, system.k, *scale.values()]), ca.SX.sym("place", 3 + 2 * n)
        inputs = [system.t, system.z, system.u, system.p, system.k]
        model = ca.Function("model", inputs, system.in_working(terms.working_rates, terms.payoff, terms.path))
        ending = ca.Function("ending", inputs, system.in_working(terms.terminal, terms.final))

        w = ca.SX.sym("w", int(self.control_place.max()) + 1 + self.free)
        span = scale["span"] * (w[-1] if self.free else 1)
        z = ca.reshape(w[: degree * n], n, degree)
        u = ca.reshape(w[self.control_place.ravel().tolist()], system.m, degree)
        u = ca.vertcat(
            *(row**power if power != 1 else row for row, power in zip(ca.vertsplit(u), self.powers.tolist()))
        )
        shares = np.minimum(self.nodes, 1 - INSIDE) if system.time_switches else self.nodes
        elapsed, width = span * (place[0] + place[1] * ca.DM(shares).T), span * place[1]

        def across(vector: SX) -> SX:
            return ca.repmat(vector, 1, degree)

        z_own, u_own = across(scale["z0"]) + across(scale["z"]) * z, across(scale["u0"]) + across(scale["u"]) * u
        rates, payoff, path = model.map(degree)(scale["start"] + elapsed, z_own, u_own, system.p, system.k)
        defects = ca.mtimes(z, self.derivative[:, 1:].T) - rates * across(width / scale["z"])
        limits = {
            row: path[int(g), j] / scale["path"][int(g)]
            for j, rows in enumerate(self.path_place)
            for row, g in zip(rows, self.general)
        }
        ties = [ca.diff(u[int(control), :]).T for control in self.tied]
        rows = column(
            [ca.vec(defects), *(limits[row] for row in sorted(limits)), *ties, *([w[-1]] if self.free else [])]
        )
        cost = -scale["weight"] * place[2] * width * ca.mtimes(ca.exp(-terms.discount * elapsed) * payoff, self.weights)
        left = ca.vertcat(scale["z"] * z[:, -1], ca.substitute(system.x_of_z, system.z, z_own[:, -1]))
        cost -= scale["weight"] * ca.exp(-terms.discount * elapsed[-1]) * ca.dot(place[3:], left)
        interval = Block(w, place, shared, cost, rows)

        w = ca.SX.sym("w", n + self.free)
        span = scale["span"] * (w[-1] if self.free else 1)
        terminal, final = ending(scale["start"] + span, scale["z0"] + scale["z"] * w[:n], 0, system.p, system.k)
        final = ca.reshape(final, -1, 1) / scale["final"] if system.final else ca.SX(0, 1)
        cost = -scale["weight"] * place[2] * ca.exp(-terms.discount * span) * terminal + ca.dot(scale["aim"], final)
        return interval, Block(w, place, shared, cost, ca.vertcat(w, final))

    def program(self, count: int) -> Program:
        """For `count` intervals. Its parameters are each block's own, and then the shared ones.

        A block's own are its start, its width, the weight of its payoff, and what is paid for z and x at its end.
        """
        interval, end, own = self.interval, self.end, 3 + 2 * self.system.n
        inner, inner_rows = count * interval.variables, count * interval.rows
        w = ca.MX.sym("w", inner + end.variables)
        p = ca.MX.sym("p", own * (count + 1) + interval.functions["cost"].numel_in(2))
        weight, multipliers = ca.MX.sym("weight"), ca.MX.sym("multipliers", inner_rows + end.rows)
        places, end_place, shared = ca.vertsplit(p, [0, own * count, own * (count + 1), p.numel()])
        w_inner, w_end = ca.vertsplit(w, [0, inner, w.numel()])
        y_inner, y_end = ca.vertsplit(multipliers, [0, inner_rows, multipliers.numel()])
        along = [
            ca.reshape(w_inner, -1, count),
            ca.reshape(places, own, count),
            shared,
            weight,
            ca.reshape(y_inner, -1, count),
        ]
        last = [w_end, end_place, shared, weight, y_end]

        def stacked(name: str) -> Any:
            size = end.functions[name].n_in()
            blocks = interval.vectorized[name].applied(count, ITERATIONS, along[:size])
            return ca.vertcat(ca.vec(blocks), end.functions[name](*last[:size]))

        def diagonal(name: str) -> Any:
            pattern = ca.diagcat(ca.kron(ca.Sparsity.diag(count), interval.patterns[name]), end.patterns[name])
            return ca.sparsity_cast(stacked(name), pattern) if pattern.nnz() else ca.MX(*pattern.shape)

        links = self._links(count)
        cost, rows = ca.sum1(stacked("cost")), stacked("rows") + ca.mtimes(links, w)
        return Program(
            ca.Function("nlp", [w, p], [cost, rows], ["x", "p"], ["f", "g"]),
            ca.Function("grad_f", [w, p], [ca.MX(1, 1), stacked("gradient")]),
            ca.Function("jac_g", [w, p], [ca.MX(*rows.shape), diagonal("jacobian") + links]),
            ca.Function("hess_lag", [w, p, weight, multipliers], [diagonal("hessian")]),
        )

    def _links(self, count: int) -> Any:
        """What each block's rows take from the last node, and the horizon, of the interval before."""
        n, degree, variables, rows = self.system.n, self.degree, self.interval.variables, self.interval.rows
        last_node = np.arange(n) + (degree - 1) * n
        inner = [np.arange(degree * n), np.tile(last_node, degree), np.repeat(self.derivative[:, 0], n)]
        end = [np.arange(n), last_node, -np.ones(n)]
        if self.free:
            inner = [np.append(part, more) for part, more in zip(inner, (rows - 1, variables - 1, -1))]
            end = [np.append(part, more) for part, more in zip(end, (n, variables - 1, -1))]
        k = np.arange(1, count)[:, None]
        row = np.concatenate([(k * rows + inner[0]).ravel(), count * rows + end[0]])
        col = np.concatenate([((k - 1) * variables + inner[1]).ravel(), (count - 1) * variables + end[1]])
        shape = count * rows + self.end.rows, count * variables + self.end.variables
        matrix = scipy.sparse.csc_matrix((np.concatenate([np.tile(inner[2], count - 1), end[2]]), (row, col)), shape)
        return ca.DM(ca.Sparsity(*shape, matrix.indptr.tolist(), matrix.indices.tolist()), matrix.data.tolist())


def _places(each_node: Array, degree: int) -> Array:
    """Positions, by node and item, of items that have either one entry or an entry for each node."""
    counts = np.where(each_node, degree, 1)
    return np.asarray(np.cumsum(counts) - counts + np.arange(degree)[:, None] * each_node, dtype=int)
