"""Any policy that a user can give: a rule, a solution, or constants, functions of time and formulas."""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from harvestocp.errors import ModelError, brief, in_digits
from harvestocp.model.fit_table import provisos
from harvestocp.model.formulas.parser import canonical, names_in, parse
from harvestocp.model.numbers import is_settled
from harvestocp.model.problem import Problem, equations_of, numbers_of, revised
from harvestocp.model.reformulation import unused_name, with_a_control
from harvestocp.numerics.arrays import TINY, Array
from harvestocp.numerics.piecewise import SAME_MOMENT, Piecewise
from harvestocp.pontryagin.compiled_model import CompiledModel
from harvestocp.pontryagin.events import with_events
from harvestocp.results.rule_data import ControlFunction, RuleData
from harvestocp.results.solution_data import SolutionData
from harvestocp.results.surface import Surface
from harvestocp.simulation.given_controls import scheduled_controls, with_given_choices
from harvestocp.simulation.state_space import with_noise_in_view

Start = Mapping[str, float] | Sequence[float]
Given = Mapping[str, Any] | SolutionData | RuleData | None
Blend = Callable[[Array], Array] | None  # takes each share by which a jump has turned, and may give another
Feedback = Callable[[float, Array, Blend], Any]  # from the time since the start, and a row for each state

_RAMP = 1e-6  # of a condition's range: over so much it turns, so that a state can slide along it


def prepared(
    problem: Problem, policy: Given, horizon: float | None = None, initial: Start | None = None
) -> tuple[Problem, Mapping[str, Any] | None]:
    """The problem with the horizon, starts and choices that a policy is to be followed with; and its controls."""
    starts = _by_name(problem, initial) or {}
    if isinstance(policy, RuleData):
        policy = dict(policy.controls)
    elif isinstance(solution := policy, SolutionData):
        chosen = {name: solution.states[name](solution.t[0]) for name, own in problem.states.items() if own.periodic}
        starts, policy = {**chosen, **starts}, {**solution.controls, **solution.choices}
        cut = solution.horizon < numbers_of(problem).shortest == math.inf
        horizon = solution.horizon if horizon is None and (equations_of(problem).free_horizon or cut) else horizon
    objective: dict[str, Any] = {} if horizon is None else {"horizon": horizon}
    problem = revised(problem if horizon is None else with_a_control(problem), starts=starts, **objective)
    problem, controls = with_given_choices(problem, policy)
    if equations_of(problem).free_horizon:
        raise ModelError("this problem's horizon is free. Give one to simulate: horizon=..., or --horizon.")
    return problem, controls


def has_default(problem: Problem) -> bool:
    """Whether the defaults make a whole policy, with a time to stop."""
    chosen = all(own.default is not None or is_settled(problem, name) for name, own in problem.choices.items())
    return chosen and not (np.isnan(numbers_of(problem).default).any() or equations_of(problem).free_horizon)


def doubts_on(problem: Problem, policy: Given) -> list[str]:
    """A policy may come from another model, which had a warning of its own."""
    source = policy.problem if isinstance(policy, RuleData | SolutionData) else problem
    return [
        f"On the model that this policy comes from: {own}" for own in provisos(source) if own not in provisos(problem)
    ]


def _by_name(problem: Problem, initial: Start | None) -> Mapping[str, float] | None:
    if initial is None or isinstance(initial, Mapping):
        return initial
    if np.shape(initial) != (len(problem.states),):
        raise ModelError(
            f"initial must be a dict, or one value for each of {', '.join(problem.states)}; not {brief(initial)}."
        )
    return dict(zip(problem.states, initial))


def feedback_in(model: CompiledModel, controls: Any) -> dict[str, str | ControlFunction]:
    """The controls that are given as functions of the states, or by the model's own definitions."""
    beyond = {canonical(name) for name in (*model.problem.states, *model.problem.definitions)}

    def looks(value: Any) -> bool:
        try:
            return isinstance(value, ControlFunction) or bool(
                isinstance(value, str) and beyond & set(names_in(parse(value)))
            )
        except ModelError:  # which is told when it is read as a schedule
            return False

    given = controls.items() if isinstance(controls, Mapping) else ()
    return {name: value for name, value in given if name in model.equations.controls and looks(value)}


def mistaken_functions(problem: Problem, controls: Any) -> list[str]:
    """A note for each Python function whose argument is named as a state."""
    notes = []
    for name, value in controls.items() if isinstance(controls, Mapping) else ():
        if inspect.isfunction(value) and (states := inspect.signature(value).parameters.keys() & problem.states.keys()):
            notes.append(
                f"A Python function for {name} is called with the time, not with {min(states)}. For a rule in the "
                f'states, write a formula, such as "min(1, {min(states)}/40)*0.3".'
            )
    return notes


@dataclass(frozen=True, eq=False)
class Policy:
    """Until `end`. The `schedule` has every control, of which those with `feedback` are then replaced."""

    model: CompiledModel
    schedule: Piecewise
    feedback: Mapping[int, str | ControlFunction]
    dates: Array  # at which it may jump

    @classmethod
    def of(cls, model: CompiledModel, controls: Mapping[str, Any] | None, end: float) -> "Policy":
        looking, names = feedback_in(model, controls), model.equations.controls
        fixed = {**controls, **dict.fromkeys(looking, 0.0)} if controls and looking else controls
        schedule = scheduled_controls(model, fixed, np.array([0.0, end]))
        ends = schedule.at(np.array([0.0, 1.0]))
        jumps = (np.abs(ends[1:, 0] - ends[:-1, 1]) > _RAMP * np.abs(ends).max(axis=(0, 1))).any(axis=1)
        found = cls(
            model, schedule, {names.index(name): own for name, own in looking.items()}, schedule.edges[1:-1][jumps]
        )
        found.functions()  # for their errors
        for own in looking.values():
            if isinstance(own, ControlFunction):
                _require_fit(model, own._rule, end)
        timed = [own for own in looking.values() if isinstance(own, str) and "t" in _names_in(model, own)]
        dates: Any = with_events(with_noise_in_view(model, *timed), np.array([0.0, end]))[1:-1] if timed else []
        return cls(model, schedule, found.feedback, np.union1d(found.dates, dates))

    @property
    def rules(self) -> list[RuleData]:
        return list({own._rule: None for own in self.feedback.values() if isinstance(own, ControlFunction)})

    def functions(self, exact: bool = False) -> Callable[..., list[Any]]:
        """From the time, the states and the scheduled controls to all controls. `exact` rules are slower."""
        formulas = {
            index: _formula(self.model, index, own) for index, own in self.feedback.items() if isinstance(own, str)
        }
        lookups = {rule: _lookup(self.model, rule, exact) for rule in self.rules}
        ruled = [
            (index, own._rule, list(own._rule.problem.controls).index(own._name))
            for index, own in self.feedback.items()
            if isinstance(own, ControlFunction)
        ]

        def controls(t: float, x: Array, scheduled: Array, blend: Blend = None) -> list[Any]:
            u, found = list(scheduled), {rule: lookup(t, x, blend) for rule, lookup in lookups.items()}
            for index, rule, row in ruled:
                u[index] = found[rule][row]
            for index, formula in formulas.items():
                u[index] = formula(t, x, blend)
            return u

        return controls

    def outside(self, x: Array) -> Array:
        """For states in rows: where a rule is beyond its grid."""
        found, names = np.zeros(x.shape[1:], dtype=bool), self.model.equations.states
        for rule in self.rules:
            for name, low, high, log in zip(rule.problem.states, *rule._tables.reach, rule._tables.knees > 0):
                # A stock that is all but gone leaves the controls nothing to do.
                found |= (x[names.index(name)] > high + SAME_MOMENT * abs(high)) | (
                    (x[names.index(name)] < low - SAME_MOMENT * abs(low)) & ~log
                )
        return found


def _require_fit(model: CompiledModel, rule: RuleData, end: float) -> None:
    for name in rule.problem.states:
        if name not in model.equations.states:
            raise ModelError(f"the rule looks at '{name}', which is not a state of this problem.")
    rule._elapsed(model.equations.start + np.array([0.0, end]))


def _lookup(model: CompiledModel, rule: RuleData, exact: bool) -> Feedback:
    rows = [model.equations.states.index(name) for name in rule.problem.states]
    later, tables = model.equations.start - rule.problem.start, rule._tables
    # Elsewhere a control between those of two nodes does at least as well as a mix of them.
    pulses = model.system.has_jumps or any(own.chatters for own in rule.thresholds)
    if exact and not pulses and len(rows) == 1 and not tables.timed:
        return lambda t, x, _: rule._controls_at(t + later, x[rows])
    surface = tables.controls
    if len(surface.axes) == 1:  # most of the time goes to finding the cell, and a flat stretch needs only one
        changes = np.pad((np.diff(surface.values) != 0).any(axis=0), 1, constant_values=True)
        surface = Surface([surface.axes[0][kept := changes[1:] | changes[:-1]]], surface.values[:, kept])
    return lambda t, x, blend: surface.linear(*tables.coordinates(t + later, x[rows]), blend=blend if pulses else None)


def _with_definition(model: CompiledModel, formula: str) -> tuple[Problem, int]:
    problem, name = model.problem, unused_name(model.problem, "policy")
    try:
        problem = problem.replace(definitions={**problem.definitions, name: formula})
    except ModelError as error:
        raise ModelError(str(error).removeprefix(f"definitions.{name}: ")) from None
    return problem, equations_of(problem).scope[name]


def _names_in(model: CompiledModel, formula: str) -> frozenset[str]:
    problem, node = _with_definition(model, formula)
    return equations_of(problem).tape.names[node]


def _formula(model: CompiledModel, index: int, formula: str) -> Feedback:
    names, what = model.equations.states, f"the control '{model.equations.controls[index]}'"
    try:
        problem, node = _with_definition(model, formula)
    except ModelError as error:
        raise ModelError(f"{what}: {error}") from None
    tape, fixed = (
        equations_of(problem).tape,
        dict(zip(equations_of(problem).parameters, numbers_of(problem).parameters)),
    )
    if used := tape.names[node] & set(problem.controls):
        raise ModelError(f"{what}: it depends on '{min(used)}', but only t, states and parameters may stand here.")
    jumps = [
        own for own in tape.needed_by(node) if tape.nodes[own].op in ("step", "sign") and tape.names[own] & set(names)
    ]
    trials = np.where(model.start == 0, 1.0, model.start)[: len(names), None] * np.array([0.5, 1.0, 1.5])
    margins = tape.evaluate(fixed | dict(zip(names, trials)) | {"t": 0.0})
    widths = {own: _RAMP * np.nanmax(np.abs(margins[tape.nodes[own].args[0]]), initial=TINY) for own in jumps}
    blended = {
        own
        for own in tape.needed_by(node)
        if tape.nodes[own].op == "where" and tape.names[tape.nodes[own].args[0]] & set(names)
    }

    blends: list[Blend] = [None]

    def ramped(own: int, args: list[Any]) -> Any:
        if own in blended:
            return np.where((args[0] > 0) & (args[0] < 1), args[2] + args[0] * (args[1] - args[2]), np.where(*args))
        if own not in widths:
            return tape.computed(own, args)
        share = np.minimum(np.maximum(args[0] / widths[own], 0.0), 1.0)
        share = blends[0](share) if blends[0] else share
        return 2 * share - 1 if tape.nodes[own].op == "sign" else share

    function = tape.function([node], fixed, ramped)

    def checked(t: float, x: Array, blend: Blend) -> Any:
        blends[0] = blend
        (found,) = function({"t": np.float64(t), **dict(zip(names, x))})
        if (bad := ~np.isfinite(found) & np.isfinite(x).all(axis=0)).any():
            place = ", ".join(f"{name} = {in_digits(own)}" for name, own in zip(names, x[:, bad.argmax()]))
            raise ModelError(
                f"{what} is not finite at {place} and {model.date(t)}. Guard it with max(...) or where(...)."
            )
        return found

    return checked
