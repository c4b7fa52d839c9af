"""The ordinary problem that is left once the decisions are made. They are its parameters, and so get sensitivities."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from harvestocp.decisions.plan import Decisions, Plan
from harvestocp.decisions.reduction import Reduction
from harvestocp.errors import ModelError
from harvestocp.model.formulas.parser import ARITY, Step, parse
from harvestocp.model.formulas.typesetting import as_text
from harvestocp.model.problem import Problem, at_choices, equations_of, numbers_of
from harvestocp.model.reformulation import unused_name, with_a_control
from harvestocp.model.specification import Choice, State
from harvestocp.numerics.arrays import Array

_PENALTY = 10.0  # times what the stocks are worth, for missing a priced constraint by its whole scale
_FINAL_KEYS = {"final": "==", "final_min": ">=", "final_max": "<="}


class _Parts(NamedTuple):
    """The tables of a problem, open to change."""

    parameters: dict[str, Any]
    definitions: dict[str, Any]
    states: dict[str, State]
    controls: dict[str, Any]
    constraints: dict[str, Any]


class Inner:
    """`names` has the parameter for each decision, by its place in the vector.

    Some final and integral constraints may be `priced`: the terminal payoff is charged for missing them, at a price
    and with a square (Hestenes 1969). Decisions that can only just meet one then still have a solution on both sides.
    The prices are parameters too, and their sensitivities are the misses. `totals` names each priced integral.
    """

    def __init__(
        self, reduction: Reduction, plan: Plan, priced: Array | None = None, unconstrained: bool = False
    ) -> None:
        self.reduction, problem, decisions = reduction, reduction.problem, Decisions(reduction, plan)
        self.priced = np.flatnonzero([] if priced is None else priced)
        self.names = dict(zip(decisions.choices.tolist(), problem.choices))
        self.stem, self.prices, self.totals = unused_name(problem, "plan"), list[str](), dict[int, str]()
        self._parts = parts = _Parts(*(dict(getattr(problem, own)) for own in _Parts._fields))
        for control in plan.schedules:
            self._hold(decisions, control)
        # A choice that only a held control's limits name must still be used.
        terminal = f"({problem.terminal or 0})" + "".join(f" + 0*{name}" for name in problem.choices)
        if len(self.priced):
            terminal += self._charges(plan)
        if unconstrained:
            parts.constraints.clear()
            parts.states.update({name: State(own.rate, own.initial) for name, own in parts.states.items()})
        choices = {
            name: Choice(-math.inf, math.inf, default=own) for name, own in reduction.named(plan.choices).items()
        }
        self.problem = with_a_control(problem, choices=choices, terminal=terminal, **parts._asdict())

    def _hold(self, decisions: Decisions, control: int) -> None:
        """The control becomes a definition, which halves its stretches until it comes to one."""
        plan, problem, name = decisions.plan, self.reduction.problem, self.reduction.equations.controls[control]
        levels, parts = self._parts.controls.pop(name).levels, self._parts

        def spelt(place: int) -> str:
            if not decisions.free[place]:
                return f"({float(decisions.vector[place])!r})"
            self.names[place] = f"{self.stem}{place}"
            parts.parameters[self.names[place]] = float(decisions.vector[place])
            return self.names[place]

        times = [spelt(place) for place in decisions.times[control].tolist()]
        if levels:
            values = [f"({levels[int(own)]})" for own in plan.schedules[control].values]
        else:
            values = [spelt(place) for place in decisions.values[control].tolist()]

        def between(first: int, stop: int) -> str:
            if stop - first == 1:
                return values[first]
            own, middle = f"{self.stem}_{control}_{first}_{stop}", (first + stop) // 2
            before = f"t - ({problem.start!r}) < {times[middle - 1]}"
            parts.definitions[own] = f"where({before}, {between(first, middle)}, {between(middle, stop)})"
            return own

        parts.definitions[name] = between(0, len(values))

    def _charges(self, plan: Plan) -> str:
        parts, scales, charges = self._parts, plan.model.scales, []
        finals = [
            f"{name} {relation} ({value})"
            for name, state in parts.states.items()
            for key, relation in _FINAL_KEYS.items()
            if (value := getattr(state, key)) is not None
        ]
        open_ended: dict[str, Any] = dict.fromkeys(_FINAL_KEYS)
        parts.states.update({name: dataclasses.replace(own, **open_ended) for name, own in parts.states.items()})
        stated = equations_of(self.reduction.problem).texts
        finals += stated["final"]
        texts = [*finals, *stated["integral"]]
        for index in self.priced.tolist():
            *sides, relation = parse(texts[index])
            miss = f"({as_text((*sides, Step('-')))})"
            if index >= len(finals):
                left, right = _sides(tuple(sides))
                self.totals[index - len(finals)] = total = f"{self.stem}_total{index}"
                parts.states[total], miss = State(left, 0.0), f"({total} - ({right}))"
            self.prices.append(price := f"{self.stem}_price{index}")
            parts.parameters[price], sign = 0.0, "-" if relation.op[0] == ">" else "+"
            penalty = float(_PENALTY * (scales.costate @ scales.state) / scales.final[index] ** 2)
            charges.append(f"{sign} {price}*{miss} + {penalty / 2!r}*{miss}^2")
        kept = [(index >= len(finals), text) for index, text in enumerate(texts) if index not in self.priced]
        for kind, wanted in (("final", False), ("integral", True)):
            parts.constraints[kind] = [text for integral, text in kept if integral == wanted]
        return f" {'-' if self.reduction.equations.sense > 0 else '+'} (0 {' '.join(charges)})"

    def at(self, vector: Array, prices: Array) -> Problem:
        values = {name: float(vector[place]) for place, name in self.names.items()}
        choices = {name: values.pop(name) for name in self.problem.choices}
        problem = at_choices(self.problem.with_parameters(**values, **dict(zip(self.prices, prices.tolist()))), choices)
        if (numbers_of(problem).lower > numbers_of(problem).upper).any():
            raise ModelError("at these choices a control's min is above its max.")
        return problem

    def gradient(self, sensitivities: Any, size: int) -> Array:
        """Of the maximization, in each entry of the vector."""
        gradient = np.zeros(size)
        gradient[list(self.names)] = [sensitivities[name] for name in self.names.values()]
        return equations_of(self.problem).sense * gradient


def _sides(steps: tuple[Step, ...]) -> tuple[str, str]:
    """The two formulas that these steps leave."""
    depths = np.cumsum([1 - ARITY[step.op] for step in steps])
    cut = int(np.flatnonzero(depths == 1)[-1]) + 1
    return as_text(steps[:cut]), as_text(steps[cut:])
