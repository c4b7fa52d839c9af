"""A model as CasADi expressions.

Inside the package every problem is a maximization, and each integral constraint is one more state with a final
condition. A stock that cannot reach zero is integrated as its logarithm; `z` names these working coordinates.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, TypeVar

import casadi as ca
import numpy as np

from harvestocp.errors import ModelError, error_at
from harvestocp.model import limits
from harvestocp.model.equations import Constraint, Equations
from harvestocp.model.formulas.last_moment import at_last_moment
from harvestocp.model.formulas.tape import ARITHMETIC
from harvestocp.numerics.arrays import TINY, Array
from harvestocp.numerics.kernel import SX, column
from harvestocp.numerics.lookup import Lookup
from harvestocp.pontryagin.staircases import Staircases

Built = TypeVar("Built")
Kinks = Literal["exact", "smoothed", "branched"]
KINK_OPERATIONS = ("min", "max", "abs", "step", "sign")
_CASADI_NAMES = {"min": "fmin", "max": "fmax", "abs": "fabs", "where": "if_else"}
_LARGEST_LOGARITHM = 700.0  # exp overflows at 710


@dataclass(frozen=True)
class Terms:
    """The model in terms of t, x, u and p. Constraints read g <= 0 or g = 0."""

    rates: SX
    working_rates: SX
    payoff: SX
    terminal: SX
    discount: SX
    path: SX
    final: SX
    margins: SX  # a kink turns where its margin changes sign
    nodes: list[SX]


class ControlSystem:
    def __init__(self, equations: Equations, logs: tuple[bool, ...]) -> None:
        self.equations = equations
        self.states = [*equations.states, *(constraint.label for constraint in equations.integral)]
        self.logs = np.array([*logs, *[False] * len(equations.integral)])
        self._all_logs = bool(self.logs.all())
        self.n, self.m = len(self.states), len(equations.controls)
        self.path, self.final = equations.path, [*equations.final, *equations.integral]
        self.path_equal = np.array([c.relation == "==" for c in self.path], dtype=bool)
        self.final_equal = np.array([c.relation == "==" for c in self.final], dtype=bool)
        self.t, self.x, self.z = ca.SX.sym("t"), ca.SX.sym("x", self.n), ca.SX.sym("z", self.n)
        self.u, self.p = ca.SX.sym("u", self.m), ca.SX.sym("p", len(equations.parameters))
        self.costate, self.multiplier = ca.SX.sym("costate", self.n), ca.SX.sym("multiplier", len(self.path))
        self.x_of_z = column([ca.exp(z) if log else z for z, log in zip(ca.vertsplit(self.z), self.logs)])
        self._built: dict[Any, Any] = {}
        self._find_kinks()
        self.k = ca.SX.sym("k", len(self.kinks))  # a smoothing width, or the sign of a branch, for each kink
        self._classify()

    def once(self, key: Any, build: Callable[[], Built]) -> Built:
        if key not in self._built:
            self._built[key] = build()
        return self._built[key]

    def terms(self, kinks: Kinks = "exact") -> Terms:
        kinks = kinks if self.kinks else "exact"
        return self.once(("terms", kinks), lambda: self._express(kinks))

    def in_working(self, *expressions: SX) -> list[SX]:
        if len(expressions) == 1:
            return [ca.substitute(expressions[0], self.x, self.x_of_z)]
        return list(ca.substitute(list(expressions), [self.x], [self.x_of_z]))

    def rates_and_payoff(self, t: SX, z: SX, u: SX, elapsed: SX) -> SX:
        """What every integrator follows: the rates of z, and last the payoff, discounted over the time `elapsed`."""

        def build() -> Any:
            terms, since = self.terms(), ca.SX.sym("elapsed")
            slope = self.in_working(ca.vertcat(terms.working_rates, ca.exp(-terms.discount * since) * terms.payoff))
            return ca.Function("rates_and_payoff", [self.t, self.z, self.u, since, self.p], slope)

        return self.once("rates and payoff", build)(t, z, u, elapsed, self.p)

    def to_states(self, z: Array) -> Array:
        x = np.exp(np.minimum(z, _LARGEST_LOGARITHM))
        return np.asarray(x) if self._all_logs else np.where(self.logs, x, z)

    def to_working(self, x: Array) -> Array:
        return np.where(self.logs, np.log(np.maximum(x, TINY)), x)

    def _find_kinks(self) -> None:
        equations, tape = self.equations, self.equations.tape
        self._rate_nodes = [
            own if log else rate for rate, own, log in zip(equations.rates, equations.per_capita, self.logs)
        ]
        stated = tape.needed_by(*equations.stated)
        self._needed = tape.needed_by(*stated, *self._rate_nodes, *equations.slots.values(), equations.shortest)
        moving = frozenset([*equations.states, *equations.controls])
        turning = [i for i in stated if tape.nodes[i].op in (*KINK_OPERATIONS, "floor", "table")]
        self.time_switches = [i for i in turning if "t" in tape.names[i] and not tape.names[i] & moving]
        self.kinks = [i for i in turning if tape.names[i] & moving]
        if any(tape.nodes[i].op == "floor" for i in self.kinks):
            raise error_at(("states",), "floor and mod may depend on time and parameters, not on a state or control.")
        self.has_jumps = any(tape.nodes[i].op in ("step", "sign") for i in self.kinks)
        self.stated_kinks = len(self.kinks)
        self.kinks += [i for i in tape.needed_by(*self._rate_nodes) if i in tape.twins and i not in self.kinks]
        self.staircases = Staircases(tape, [*equations.stated, *self._rate_nodes] if self.time_switches else [])
        self.moving_switches = [
            i for i in self.time_switches if i not in self.staircases.dates and i not in tape.tables
        ]
        if (count := len(self.staircases.evaluated.intersection(self.time_switches))) > limits.WRITTEN_OUT_CONDITIONS:
            raise ModelError(
                f"{count:,} conditions on t would have to be evaluated one by one, and the limit is "
                f"{limits.WRITTEN_OUT_CONDITIONS:,}. Many more are allowed in a sum whose dates and levels are plain "
                "numbers, such as p*(1 + 0.1*(t > 1) - 0.2*(t > 2) + ...). Or write seasons that repeat with mod(t, 1)."
            )
        self.autonomous = not any("t" in tape.names[i] for i in stated)

    def _classify(self) -> None:
        def linear(terms: Terms) -> Array:
            slopes = ca.horzsplit(ca.jacobian(ca.vertcat(terms.rates, terms.payoff, terms.path), self.u))
            return np.array([not ca.depends_on(slope, u) for slope, u in zip(slopes, self.u.elements())])

        terms = self.terms("smoothed")
        self.linear = linear(terms)
        self.piecewise_linear = linear(self.terms("branched")) if self.kinks else self.linear
        self.path_controls = np.zeros((len(self.path), self.m), dtype=bool)  # which constraint names which control
        self.path_controls[ca.jacobian_sparsity(terms.path, self.u).get_triplet()] = True
        # Constraints that name no control hold at the end too, and may bind there alone.
        self.state_only: list[int] = np.flatnonzero(~self.path_controls.any(axis=1)).tolist()
        self.path_varies = np.array(
            [ca.depends_on(g, ca.vertcat(self.t, self.x)) for g in ca.vertsplit(terms.path)][: len(self.path)],
            dtype=bool,
        )

    def _table(self, node: int, at: SX) -> SX:
        dates, values = self.equations.tape.tables[node]
        lookup = self.once(("lookup", node), lambda: Lookup(dates, values, values[1:]))
        return self.once(("table", node), lambda: lookup(at)) if at is self.t else lookup(at)

    def _express(self, kinks: Kinks) -> Terms:
        equations, tape = self.equations, self.equations.tape
        symbols = {"t": self.t}
        for names, vector in ((self.states, self.x), (equations.controls, self.u), (equations.parameters, self.p)):
            symbols.update(zip(names, vector.elements()))
        settings = dict(zip(self.kinks, self.k.elements()))
        nodes: list[SX] = [None] * len(tape.nodes)
        margins: dict[int, SX] = {}

        def apply(index: int, args: list[SX]) -> SX:
            op, places, _ = tape.nodes[index]
            if index in settings:
                margins.setdefault(index, margin := args[0] - args[1] if len(args) == 2 else args[0])
                if kinks == "smoothed":
                    return _smoothed(op, args, margin, settings[index])
                if kinks == "branched":
                    return _branched(op, args, settings.get(tape.twins.get(index, index), margin))
            if op == "where" and kinks == "smoothed" and tape.names[places[0]] & equations.varying - {"t"}:
                return args[0] * args[1] + (1 - args[0]) * args[2]
            return self._table(index, args[0]) if index in tape.tables else _exact(op, args)

        for index in self._needed:
            _, places, value = tape.nodes[index]
            if not places:
                nodes[index] = symbols[value] if isinstance(value, str) else ca.SX(value)
            elif index not in tape.tables and (terms := self.staircases.sums.get(index)):
                nodes[index] = sum(term.value(self.t, nodes) for term in terms)
            else:
                nodes[index] = apply(index, [nodes[place] for place in places])
        last = at_last_moment(tape, equations.at_the_end, equations.varying, nodes, apply)

        def excess(constraint: Constraint, left: SX, among: Any = nodes) -> SX:
            return among[constraint.right] - left if constraint.relation == ">=" else left - among[constraint.right]

        integrands = [nodes[constraint.left] for constraint in equations.integral]
        ends = [excess(constraint, last[constraint.left], last) for constraint in equations.final]
        ends += map(excess, equations.integral, self.x.elements()[len(equations.states) :])
        return Terms(
            rates=column([*(nodes[i] for i in equations.rates), *integrands]),
            working_rates=column([*(nodes[i] for i in self._rate_nodes), *integrands]),
            payoff=equations.sense * nodes[equations.payoff],
            terminal=equations.sense * last[equations.terminal],
            discount=nodes[equations.discount],
            path=column([excess(constraint, nodes[constraint.left]) for constraint in self.path]),
            final=column(ends),
            margins=column([margins[i] for i in self.kinks]),
            nodes=nodes,
        )


def _exact(op: str, args: list[SX]) -> SX:
    if op == "step":
        return args[0] > 0
    return (ARITHMETIC.get(op) or getattr(ca, _CASADI_NAMES.get(op, op)))(*args)


def _smoothed(op: str, args: list[SX], margin: SX, width: SX) -> SX:
    rounded = ca.sqrt(margin**2 + width**2)
    if op in ("step", "sign"):
        return margin / rounded if op == "sign" else (1 + margin / rounded) / 2
    if op == "abs":
        return rounded
    gap = width**2 / (rounded + ca.fabs(margin)) / 2  # (rounded - |margin|)/2 without the cancellation
    return ca.fmax(*args) + gap if op == "max" else ca.fmin(*args) - gap


def _branched(op: str, args: list[SX], side: SX) -> SX:
    branches = {"max": args, "min": args[::-1], "abs": [args[0], -args[0]], "step": [1, 0], "sign": [1, -1]}
    return ca.if_else(side > 0, *branches[op])
