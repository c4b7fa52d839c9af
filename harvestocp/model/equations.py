"""A problem's formulas with every name resolved: its structure, apart from the values of its parameters."""

import functools
import graphlib
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

from harvestocp.errors import ModelError, error_at, suggest
from harvestocp.model.fit_table import FORMULA_TABLES
from harvestocp.model.formulas.calendar import CalendarTape
from harvestocp.model.formulas.parser import COMPARISONS, FUNCTIONS, Formula, Step, canonical, names_in, parse, plain
from harvestocp.model.series import series_node
from harvestocp.model.specification import Control, Specification

Key = tuple[str, ...]
HORIZON = "horizon"
_HORIZON_KEY = ("objective", HORIZON)
_FOR_THE_HORIZON = ("T", "tf", "t_f", "T_f", "Tf", "T_end", "t_end", "Tmax", "T_max", "t_max", "tmax")
_LIMITS = {"min": ">=", "max": "<=", "final": "==", "final_min": ">=", "final_max": "<="}


class Constraint(NamedTuple):
    """`left` compared with `right`, both nodes of the tape. `state` is set for a plain limit on that state."""

    label: str
    left: int
    relation: str
    right: int
    key: Key
    state: int | None = None


class Equations:
    """Nodes of one tape for everything a problem states. `slots` holds each under its key in the model file.

    On the tape t is the time since the start. `parameters` has the choices after the user's own, and last the horizon
    if that is free and a formula names it.
    """

    def __init__(self, problem: Specification) -> None:
        self.states, self.controls = list(problem.states), list(problem.controls)
        self.choices, self.start = list(problem.choices), problem.start
        self.parameters = [*problem.parameters, *problem.choices]
        self.own_parameters = len(problem.parameters)
        self.varying = frozenset(["t", *self.states, *self.controls])
        self.tape = tape = CalendarTape(self.varying)
        self.sense = 1.0 if problem.minimize is None else -1.0
        self.slots: dict[Key, int] = {}
        self.built: dict[Any, Any] = {}  # the solvers' functions; they take the parameters as inputs
        self.scope = {"pi": tape.number(math.pi), "π": tape.number(math.pi), "t": tape.name("t")}
        if self.start:
            self.scope["t"] = tape.shifted(tape.name("t"), tape.number(self.start))
        self.scope |= {canonical(name): tape.name(name) for name in (*self.states, *self.controls, *self.parameters)}
        self.scope |= {canonical(name): series_node(tape, own, self.start) for name, own in problem.series.items()}
        self._moving = {canonical(own) for own in (*self.states, *self.controls, *problem.series, *problem.definitions)}
        self._horizon, self.uses_horizon, self._built_in = (
            problem.horizon,
            False,
            HORIZON not in (*self.scope, *self._moving),
        )
        self.free_horizon = problem.horizon == "free" or isinstance(problem.horizon, tuple)
        self._series = list(problem.series)
        self._outset: set[int] = set()
        self._define(problem)
        self.path: list[Constraint] = []
        self.final: list[Constraint] = []
        self.integral: list[Constraint] = []
        self.on_choices: list[Constraint] = []  # which name nothing else that can move
        self.texts: dict[str, list[str]] = {"final": [], "integral": []}  # of those in the table of constraints
        self._read_states_and_controls(problem)
        self._read_objective(problem)
        self._read_choices(problem)
        for kind, texts in problem.constraints.items():
            for text in texts:
                self._add(self._constraint(kind, str(text)), str(text))
        self._check_use()
        self._read_fit(problem)
        self.per_capita = [self.tape.divided(rate, name) for rate, name in zip(self.rates, self.states)]
        self.noise_per_capita = {name: self.tape.divided(node, name) for name, node in self.noise.items()}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"built": {}}

    def same_as(self, other: "Equations") -> bool:
        """But for the numbers at which the states start and the horizon ends, which no solver's function holds."""

        def form(equations: Equations) -> tuple[Any, ...]:
            nodes = [None if index in equations._outset else node for index, node in enumerate(equations.tape.nodes)]
            constraints = (equations.path, equations.final, equations.integral)
            horizon = (equations.free_horizon, equations.shortest, equations.longest)
            tables = [(own.dates.tobytes(), own.values.tobytes()) for own in equations.tape.tables.values()]
            return nodes, tables, equations.slots, equations.sense, equations.parameters, constraints, horizon

        return self is other or form(self) == form(other)

    @property
    def names_horizon(self) -> bool:
        """Whether a formula names a horizon that is free."""
        return self.uses_horizon and self.free_horizon

    @property
    def stated(self) -> list[int]:
        """The nodes that say what the problem is."""
        sides = [side for c in (*self.path, *self.final, *self.integral) for side in (c.left, c.right)]
        return [*self.rates, self.payoff, self.terminal, *sides]

    @property
    def at_the_end(self) -> list[int]:
        """Those of them that count at the horizon alone."""
        return [self.terminal, *(side for own in self.final for side in (own.left, own.right))]

    def parameters_in(self, nodes: Iterable[int]) -> list[bool]:
        """For each parameter, whether any of these nodes depends on it."""
        names = frozenset().union(*(self.tape.names[node] for node in nodes))
        return [name in names for name in self.parameters]

    def affected_by(self, controls: Iterable[str]) -> set[str]:
        """These controls, and each state that they act on, directly or through others."""
        moved = set(controls)
        while more := {name for name, rate in zip(self.states, self.rates) if self.tape.names[rate] & moved} - moved:
            moved |= more
        return moved

    def _define(self, problem: Specification) -> None:
        entries = {("definitions", name): value for name, value in problem.definitions.items()}
        entries |= {("parameters", name): value for name, value in problem.parameters.items() if isinstance(value, str)}
        keys = {canonical(key[1]): key for key in entries}
        if isinstance(problem.horizon, str) and not self.free_horizon and HORIZON not in (*keys, *self.scope):
            keys[HORIZON], entries[_HORIZON_KEY] = _HORIZON_KEY, problem.horizon
        formulas = {name: self._parse(entries[key], key) for name, key in keys.items()}
        self._named = dict.fromkeys(keys)
        needs = {name: [other for other in names_in(formula) if other in keys] for name, formula in formulas.items()}
        try:
            order = list(graphlib.TopologicalSorter(needs).static_order())
        except graphlib.CycleError as error:
            cycle = error.args[1][::-1]
            raise error_at(keys[cycle[0]], f"it is defined in a cycle: {' -> '.join(cycle[:20])}. Break it.") from None
        for name in order:
            key = keys[name]
            del self._named[name]  # no hint may offer a formula its own name
            (node,) = self._push(formulas[name], key)
            if key[0] == "parameters":
                self._forbid(
                    node, self.varying, key, "a parameter may only use other parameters. Make it a definition."
                )
                rule = "a parameter cannot be chosen. Make it a definition."
                self._forbid(node, frozenset(self.choices), key, rule)
                self.slots[key] = node
                # Its own symbol, held at zero, gives it a sensitivity while it keeps following its formula.
                node = self.tape.apply("+", node, self.tape.name(key[1]))
            self.scope[name] = node

    def _read_states_and_controls(self, problem: Specification) -> None:
        self.rates = []
        self.noise: dict[str, int] = {}  # of the states that have any
        for index, (name, state) in enumerate(problem.states.items()):
            self.rates.append(self._slot(state.rate, ("states", name, "rate")))
            if state.noise is not None:
                self.noise[name] = self._slot(state.noise, ("states", name, "noise"))
            self._of_the_outset(state.initial, ("states", name, "initial"))
            for limit, relation in _LIMITS.items():
                if (value := getattr(state, limit)) is not None:
                    key, final = ("states", name, limit), limit.startswith("final")
                    shown = value if isinstance(value, str) else f"{value:.10g}"
                    label = f"{name} {relation} {shown}" + (f" at the end ({limit})" if final else "")
                    constraint = Constraint(
                        label, self.tape.name(name), relation, self._constant(value, key), key, index
                    )
                    (self.final if final else self.path).append(constraint)
        for name, control in problem.controls.items():
            for limit in ("min", "max", "default", "step", "max_change", "min_duration"):
                if (value := getattr(control, limit)) is not None:
                    self._constant(value, ("controls", name, limit))
            self._read_restrictions(name, control)

    def _read_restrictions(self, name: str, control: Control) -> None:
        if control.step is not None:
            key, rule = ("controls", name, "step"), "the length of a period cannot be chosen. Scan it instead."
            self._forbid(self.slots[key], frozenset([*self.parameters[self.own_parameters :]]), key, rule)
        levels = [
            self._constant(own, ("controls", name, "levels", str(k))) for k, own in enumerate(control.levels or ())
        ]
        for limit in ("min", "max") if levels else ():  # a limit that is given too must only hold them all
            if (key := ("controls", name, limit)) in self.slots:
                self.slots["controls", name, f"given {limit}"] = self.slots[key]
            self.slots[key] = functools.reduce(functools.partial(self.tape.apply, limit), levels)

    def _read_choices(self, problem: Specification) -> None:
        chosen = frozenset(self.parameters[self.own_parameters :])
        for name, choice in problem.choices.items():
            for limit in ("min", "max", "default"):
                # A default that is a number stays off the tape, so that other values share all that is built.
                if isinstance(value := getattr(choice, limit), str) or (limit != "default" and math.isfinite(value)):
                    key, rule = ("choices", name, limit), "only numbers and parameters may stand here."
                    self._forbid(self._constant(value, key), chosen, key, f"{rule} Use a final constraint.")

    def _read_objective(self, problem: Specification) -> None:
        self.payoff_key = ("objective", "maximize" if self.sense > 0 else "minimize")
        self.payoff = self._slot(getattr(problem, self.payoff_key[1]), self.payoff_key)
        self.discount = self._constant(problem.discount, ("objective", "discount"))
        key = ("objective", "terminal")
        self.terminal = self._slot(problem.terminal or 0.0, key)
        self._forbid(self.terminal, frozenset(self.controls), key, "a terminal payoff may not use a control.")
        self.harvest = None if problem.harvest is None else self._slot(problem.harvest, ("objective", "harvest"))
        horizon = (0.0, math.inf) if problem.horizon == "free" else problem.horizon
        ends = horizon if isinstance(horizon, tuple) else (horizon, horizon)
        self.shortest, self.longest = (self._of_the_outset(end, _HORIZON_KEY) for end in ends)
        for node in (self.shortest, self.longest) if self.names_horizon else ():
            self._forbid(node, frozenset([HORIZON]), _HORIZON_KEY, "it cannot be defined by itself.")

    def _read_fit(self, problem: Specification) -> None:
        for kind in FORMULA_TABLES if problem.fit else ():
            for column, formula in (problem.fit or {})[kind].items():
                if not self.tape.names[self._slot(formula, key := ("fit", kind, column))] & self.varying - {"t"}:
                    raise error_at(key, 'its formula has no state or control. Write what the column is, such as "q*x".')

    def _add(self, constraint: Constraint, text: str) -> None:
        kind, sides = constraint.key[1], {"left": constraint.left, "right": constraint.right}
        if kind == "integral" or any(self.tape.names[side] & self.varying for side in sides.values()):
            getattr(self, kind).append(constraint)
            self.texts.get(kind, []).append(text)
            return
        key = (*constraint.key, str(len(self.on_choices)))
        self.slots |= {(*key, side): node for side, node in sides.items()}
        self.on_choices.append(constraint._replace(label=plain(text), key=key))

    def _constraint(self, kind: str, text: str) -> Constraint:
        key = ("constraints", kind)
        formula = self._parse(text, key)
        if formula[-1].op not in COMPARISONS:
            raise error_at(key, f"'{text[:80]}' compares nothing. Write it as a <= b, a >= b or a == b.")
        left, right = self._push(formula[:-1], key)
        relation = formula[-1].op[0] + "="
        used = self.tape.names[left] | self.tape.names[right]
        if not used & (self.varying | set(self.parameters[self.own_parameters :])):
            raise error_at(key, f"'{text[:80]}' has no state or control in it, so no policy can affect it. Remove it.")
        if kind == "final":
            for side in (left, right):
                self._forbid(side, frozenset(self.controls), key, "a final constraint may not use a control.")
        if kind == "integral":
            self._forbid(right, self.varying, key, "only the left side is integrated; the right must be constant.")
        text = plain(text)
        label = {"path": text, "final": f"{text} at the end", "integral": f"the integral of {text}"}[kind]
        return Constraint(label, left, relation, right, key)

    def _check_use(self) -> None:
        used = frozenset().union(*(self.tape.names[node] for node in self.stated))
        for name in self.controls:
            if name not in used:
                raise error_at(
                    ("controls", name),
                    f"the control '{name}' appears in no rate, payoff or constraint. Use or remove it.",
                )
        used = used.union(*(self.tape.names[node] for key, node in self.slots.items() if key[-1] != "default"))
        for name in self.choices:
            if name not in used | self.tape.names[self.shortest]:
                raise error_at(("choices", name), f"nothing uses the choice '{name}'. Use or remove it.")

    def _parse(self, value: Any, key: Key) -> Formula:
        try:
            return parse(value, self._moving) if isinstance(value, str) else (Step("number", float(value)),)
        except ModelError as error:
            raise error_at(key, str(error)) from None

    def _push(self, formula: Formula, key: Key) -> list[int]:
        try:
            nodes = self.tape.push(formula, self._resolve)
        except ModelError as error:
            raise error_at(key, str(error)) from None
        return nodes

    def _resolve(self, name: str) -> int:
        self.uses_horizon |= name == HORIZON and self._built_in
        if name in self.scope:
            return self.scope[name]
        if name == HORIZON:
            return self.scope.setdefault(name, self._length())
        known = [other for other in dict.fromkeys([*self.scope, *self._named, HORIZON]) if other != "π"]
        products = [(name[:i], name[i:]) for i in range(1, min(len(name), 40)) if {name[:i], name[i:]} <= set(known)]
        if name in FUNCTIONS:
            hint = f"As a function it needs parentheses: {name}(...)."
        elif name in _FOR_THE_HORIZON:
            hint = f"For the length of the plan, write horizon. For anything else, add {name} to the parameters."
        elif name == "e":
            hint = "Write e^x as exp(x), or add e to the parameters."
        elif products:
            hint = f"Did you mean the product {'*'.join(products[0])}?"
        else:
            hint = suggest(name, known)
        raise ModelError(f"unknown name '{name[:80]}'. {hint}")

    def _length(self) -> int:
        if self.free_horizon:
            self.parameters.append(HORIZON)
            return self.tape.name(HORIZON)
        assert isinstance(self._horizon, float)
        if math.isinf(self._horizon):
            raise ModelError("the horizon is infinite, so no formula can use its length. Give a finite one.")
        return self.tape.number(self._horizon)

    def _slot(self, value: Any, key: Key) -> int:
        (self.slots[key],) = self._push(self._parse(value, key), key)
        return self.slots[key]

    def _constant(self, value: Any, key: Key) -> int:
        node = self._slot(value, key)
        hint = " For a limit that varies, use a path constraint." if key[-1] in ("min", "max") else ""
        self._forbid(node, self.varying, key, f"only numbers and parameters may stand here.{hint}")
        return node

    def _of_the_outset(self, value: Any, key: Key) -> int:
        if isinstance(value, str):
            return self._constant(value, key)
        self.slots[key] = self.tape.own_number(value)
        self._outset.add(self.slots[key])
        return self.slots[key]

    def _forbid(self, node: int, names: frozenset[str], key: Key, rule: str) -> None:
        if found := self.tape.names[node] & names:
            series = [name for name in self._series if self.scope[canonical(name)] in self.tape.needed_by(node)]
            raise error_at(key, f"it depends on '{series[0] if series and 't' in found else min(found)}', but {rule}")


def runs_on_horizon(equations: Equations) -> bool:
    """Whether a free horizon is needed before the end, as in a mean yield."""
    sides = [side for own in (*equations.path, *equations.integral) for side in (own.left, own.right)]
    constants = [
        node for key, node in equations.slots.items() if key[0] in ("states", "controls", "parameters", "constraints")
    ]
    nodes = [*sides, *constants, equations.payoff, equations.discount]
    return equations.names_horizon and any(HORIZON in equations.tape.names[node] for node in nodes)
