"""Problems that a solver puts in the place of the user's."""

import dataclasses
import math
from collections.abc import Collection, Mapping
from typing import Any

from harvestocp.model.formulas.last_moment import HAIR, evaluate_at_last_moment, jumps_in_time
from harvestocp.model.formulas.parser import ARITY, Formula, Step, canonical, parse
from harvestocp.model.formulas.typesetting import as_text
from harvestocp.model.problem import Problem
from harvestocp.model.specification import Control, State

LIFTABLE = ("min", "max", "abs")
# Discount factors at which an infinite horizon is cut: as a rule, and where every year is costly to solve.
LATE_CUT, EARLY_CUT = 1e-8, 1e-4


def unused_name(problem: Problem, stem: str) -> str:
    """No name of the problem begins with it, so it may take a number."""
    while any(name.startswith(canonical(stem)) for name in problem._equations.scope):
        stem += "_"
    return stem


def with_a_control(problem: Problem, **changes: Any) -> Problem:
    """With these changes; and if that leaves it no control, with one that cannot move, as solvers need one."""
    if changes.get("controls", problem.controls):
        return problem.replace(**changes) if changes else problem
    name, sense = unused_name(problem, "idle"), problem._equations.payoff_key[1]
    idle = {"controls": {name: Control(0.0, 0.0, default=0.0)}, sense: f"({getattr(problem, sense)}) + 0*{name}"}
    return problem.replace(**changes | idle)


def with_limits_at_the_end(problem: Problem) -> Problem:
    """A path constraint on the states that steps on the last date holds there too, as a final one."""
    equations, numbers, final = problem._equations, problem._numbers, list(problem.constraints.get("final", ()))
    tape, values, more = equations.tape, dict(zip(equations.parameters, numbers.parameters)), []
    for text in map(str, problem.constraints.get("path", ())) if numbers.shortest == numbers.longest < math.inf else ():
        sides = tape.push(parse(text)[:-1], equations.scope.__getitem__)
        names, jumps = tape.names[sides[0]] | tape.names[sides[1]], jumps_in_time(tape, sides, equations.varying)
        if jumps and not names & set(problem.controls) and text not in final:
            before = tape.evaluate(values | {"t": numbers.longest * (1 - 2 * HAIR)}, jumps)
            last = evaluate_at_last_moment(tape, jumps, equations.varying, values | {"t": numbers.longest})
            more += [text] * any(before[own] != last[own] for own in jumps)
    return problem.replace(constraints={**problem.constraints, "final": final + more}) if more else problem


def lifted(problem: Problem, bounds: Mapping[int, float]) -> Problem:
    """Kinks rewritten as controls: min(a, b) becomes a new control v, with the path constraints v <= a and v <= b.

    That relaxes the problem. Where its optimum presses each v against one of the two, it is the original's optimum too.

    `bounds` has, for the tape node of each kink to lift, a value that the kink never goes beyond.
    The new controls come last and in that order, and so do their pairs of constraints.
    """
    equations, stem = problem._equations, unused_name(problem, "kink")
    names = {node: f"{stem}{index}" for index, node in enumerate(bounds, 1)}
    controls: dict[int, Control] = {}
    constraints: dict[int, list[str]] = {}

    def rewritten(text: Any) -> Any:
        if not isinstance(text, str):
            return text
        stack: list[tuple[Formula, Formula]] = []  # each operand as it was, and as it becomes
        for step in parse(text):
            operands = [stack.pop() for _ in range(ARITY[step.op])][::-1]
            old, new = ((*(own for operand in operands for own in operand[side]), step) for side in (0, 1))
            if step.op in LIFTABLE and (node := equations.tape.push(old, equations.scope.__getitem__)[0]) in bounds:
                sides = [f"({as_text(operand[1])})" for operand in operands]
                sides += [f"-{sides[0]}"] * (step.op == "abs")
                constraints[node] = [f"{names[node]} {'<=' if step.op == 'min' else '>='} {own}" for own in sides]
                controls[node] = Control(min=bounds[node]) if step.op == "min" else Control(max=bounds[node])
                new = (Step("name", names[node]),)
            stack.append((old, new))
        return as_text(stack[0][1])

    changes: dict[str, Any] = {equations.payoff_key[1]: rewritten(getattr(problem, equations.payoff_key[1]))}
    changes["definitions"] = {name: rewritten(own) for name, own in problem.definitions.items()}
    changes["states"] = {
        name: dataclasses.replace(own, rate=rewritten(own.rate)) for name, own in problem.states.items()
    }
    found = [node for node in bounds if node in controls]
    changes["controls"] = {**problem.controls, **{names[node]: controls[node] for node in found}}
    path = [*problem.constraints.get("path", ()), *(own for node in found for own in constraints[node])]
    return problem.replace(constraints={**problem.constraints, "path": path}, **changes)


def cut_horizon(discount: float, factor: float) -> float:
    """When the discount factor has fallen to this: rounded, and never down."""
    return float(f"{1.01 * math.log(1 / factor) / discount:.3g}")


def truncated(problem: Problem, horizon: float, positive: Collection[str]) -> Problem:
    """An infinite horizon cut short. The `positive` states may not end below zero, which the cut would invite."""
    states = {
        name: dataclasses.replace(state, final_min=0.0)
        if name in positive and (state.min, state.final, state.final_min) == (None,) * 3
        else state
        for name, state in problem.states.items()
    }
    return problem.replace(horizon=horizon, states=states)


def started_within_limits(problem: Problem, parameters: Mapping[str, float], starts: Mapping[str, float]) -> Problem:
    """With other parameters and starts. A start that breaks a limit is taken at that limit, wherever it may move."""

    def within(state: State, initial: Any) -> State:
        initial = initial if state.min is None else f"max({initial}, {state.min})"
        return dataclasses.replace(state, initial=initial if state.max is None else f"min({initial}, {state.max})")

    states = {name: within(own, starts.get(name, own.initial)) for name, own in problem.states.items()}
    return problem.replace(states=states, parameters={**problem.parameters, **parameters})
