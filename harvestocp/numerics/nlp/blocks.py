"""A nonlinear program put together from small blocks, each applied to many linear images of its variables."""

import functools
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
import scipy.sparse

from harvestocp.numerics.arrays import Array
from harvestocp.numerics.kernel import SX, Kernel, entries_of
from harvestocp.numerics.nlp.program import Program
from harvestocp.numerics.vectorization import Vectorized

ITERATIONS = 20  # that IPOPT is expected to take


class Block:
    """A cost and constraints in a few variables, with their derivatives."""

    def __init__(self, variables: SX, place: SX, shared: SX, cost: SX, rows: SX) -> None:
        self.variables, self.rows = variables.numel(), rows.numel()
        weight, multipliers = ca.SX.sym("weight"), ca.SX.sym("multipliers", self.rows)
        inputs = [variables, place, shared]
        self._inputs, self._lagrangian = [*inputs, weight, multipliers], weight * cost + ca.dot(multipliers, rows)
        hessian, _ = ca.hessian(self._lagrangian, variables)
        outputs = {
            "cost": ca.densify(cost),
            "rows": ca.densify(rows),
            "gradient": ca.densify(ca.gradient(cost, variables)),
            "jacobian": ca.jacobian(rows, variables),
            "hessian": ca.triu(hessian),
        }
        self.patterns = {name: output.sparsity() for name, output in outputs.items()}
        self.functions = {
            name: ca.Function(name, inputs + [weight, multipliers] * (name == "hessian"), [entries_of(output)])
            for name, output in outputs.items()
        }
        self.vectorized = {name: Vectorized(own, shared=(2, 3)) for name, own in self.functions.items()}

    @functools.cached_property
    def by_shared(self) -> Kernel:
        """The slope of its Lagrangian in what is shared."""
        return Kernel(self._inputs, slope=ca.gradient(self._lagrangian, self._inputs[2]))


class Part(NamedTuple):
    """A block at each row of `places`. `gather` gives all their variables, and `select` the rows that count."""

    block: Block
    places: Array
    gather: Any
    select: Any

    def by_shared(self, w: Array, shared: Array, weight: float, multipliers: Array) -> Array:
        own, prices = (
            np.reshape(each, (len(self.places), -1)) for each in (self.gather @ w, multipliers @ self.select)
        )
        return np.asarray(self.block.by_shared(own, self.places, shared, weight, prices)["slope"].sum(axis=0))


def assembled(parts: list[Part], linear: Any, weight: float) -> Program:
    """The cost is `weight` times the sum of all. The rows are those of each part, and then `linear` times w."""
    w, shared = ca.MX.sym("w", linear.shape[1]), ca.MX.sym("p", parts[0].block.functions["cost"].numel_in(2))
    firsts = np.cumsum([0, *(part.select.shape[0] for part in parts)])
    factor, multipliers = ca.MX.sym("factor"), ca.MX.sym("multipliers", int(firsts[-1]) + linear.shape[0])
    cost, gradient, hessian, rows, jacobians = 0, 0, ca.MX(w.numel(), w.numel()), [], []
    for part, first, last in zip(parts, firsts.tolist(), firsts[1:].tolist()):
        block, count, gather, select = part.block, len(part.places), _constant(part.gather), _constant(part.select)
        prices = ca.mtimes(select.T, multipliers[first:last, :])
        own = [ca.reshape(ca.densify(each), -1, count) for each in (ca.mtimes(gather, w), prices)]
        arguments, found = [own[0], ca.MX(ca.DM(part.places.T)), shared, weight * factor, own[1]], {}
        for name, function in block.functions.items():
            found[name] = ca.vec(block.vectorized[name].applied(count, ITERATIONS, arguments[: function.n_in()]))
        for name in ("jacobian", "hessian"):
            pattern = ca.kron(ca.Sparsity.diag(count), block.patterns[name])
            found[name] = ca.sparsity_cast(found[name], pattern) if pattern.nnz() else ca.MX(*pattern.shape)
        whole = found["hessian"] + ca.triu(found["hessian"], False).T
        cost += weight * ca.sum1(found["cost"])
        gradient += weight * ca.mtimes(gather.T, found["gradient"])
        hessian += ca.mtimes(gather.T, ca.mtimes(whole, gather))
        rows.append(ca.mtimes(select, found["rows"]))
        jacobians.append(ca.mtimes(select, ca.mtimes(found["jacobian"], gather)))
    values = ca.densify(ca.vertcat(*rows, ca.mtimes(_constant(linear), w)))
    return Program(
        ca.Function("nlp", [w, shared], [ca.densify(cost), values], ["x", "p"], ["f", "g"]),
        ca.Function("grad_f", [w, shared], [ca.MX(1, 1), ca.densify(gradient)]),
        ca.Function("jac_g", [w, shared], [ca.MX(*values.shape), ca.vertcat(*jacobians, _constant(linear))]),
        ca.Function("hess_lag", [w, shared, factor, multipliers], [ca.triu(hessian)]),
    )


def _constant(matrix: Any) -> Any:
    own = scipy.sparse.csc_matrix(matrix)
    own.sum_duplicates()
    return ca.DM(ca.Sparsity(*own.shape, own.indptr.tolist(), own.indices.tolist()), own.data.tolist())
