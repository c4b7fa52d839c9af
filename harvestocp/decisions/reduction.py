"""The user's problem with all that is chosen once made a choice: periodic starts, and the horizon."""

import dataclasses
import functools
import math

import casadi as ca
import numpy as np

from harvestocp.errors import ModelError, error_at
from harvestocp.model.equations import HORIZON, Equations, Key, runs_on_horizon
from harvestocp.model.problem import Problem, at_choices, equations_of, numbers_of
from harvestocp.model.reformulation import (
    EARLY_CUT,
    LATE_CUT,
    cut_horizon,
    unused_name,
    with_a_control,
    with_limits_at_the_end,
)
from harvestocp.model.spans import Spans
from harvestocp.model.specification import Choice, Control
from harvestocp.numerics.arrays import Array
from harvestocp.numerics.clock import Clock
from harvestocp.numerics.kernel import Kernel, column
from harvestocp.pontryagin.compiled_model import CompiledModel, compile_model, system_with
from harvestocp.pontryagin.scaled_model import ScaledModel, Scales
from harvestocp.pontryagin.scaling import measure
from harvestocp.pontryagin.trajectory import Trajectory
from harvestocp.simulation.batch import run_all, step_times
from harvestocp.simulation.initial_guess import FIRST_WINDOW, initial_guess

_SHORTEST = 1e-6  # of the first guess at a free horizon: a plan needs some length
_LONGEST, _DISCOUNTED_AWAY = 1e5, 20  # times that guess, and discounting times, at which a free horizon has run away
_LAST_CUT = 1e-12  # discount factor at which an infinite horizon is cut, if nothing is decided late
_MANY_PERIODS = 1000  # with more than these before the late cut, the early one is taken
_EXTINCT = 1e-8  # of its first guess: the least start of a periodic stock, whose logarithm must be finite
_NEAR_EXTINCT = 100  # times that
_DECADES, _DECADES_SEARCHED = 15, 2  # by which that guess may be off; and by which the search makes up for it
_ROUNDING = 1e-12  # of the size of a choice
_NEXT_TO_NOTHING = 1e-5  # of a choice's range, or a state's first size: less than this is no size of its own


def restricted(problem: Problem) -> list[str]:
    """The controls that may not change at will."""
    return [name for name, own in problem.controls.items() if own.step is not None or own.levels]


def has_decisions(problem: Problem) -> bool:
    """A free horizon is one too where it is all there is, or where a series or a jump puts corners into it."""
    equations, periodic = equations_of(problem), any(own.periodic for own in problem.states.values())
    length = runs_on_horizon(equations) or (equations.free_horizon and (problem.series or not problem.controls))
    return bool(problem.choices or periodic or restricted(problem) or length or Spans(problem).spans)


def ordinary(problem: Problem) -> Problem:
    """One without decisions, as the solvers of controls take it."""
    if equations_of(problem).names_horizon:
        problem = problem.replace(definitions={**problem.definitions, HORIZON: f"t - ({problem.start!r})"})
    return with_limits_at_the_end(problem)


def relaxed(problem: Problem) -> Problem:
    """With each control free to take any value within its limits or levels, at any time."""
    controls = dict(problem.controls)
    for name in restricted(problem):
        own = controls[name]
        limits = (
            [f"{side}({', '.join(map(str, own.levels))})" for side in ("min", "max")]
            if own.levels
            else [own.min, own.max]
        )
        controls[name] = Control(*limits, default=own.default, description=own.description, unit=own.unit)
    try:
        return problem.replace(controls=controls)
    except ModelError:  # a choice that only a restriction named
        uses = "".join(f" + 0*{name}" for name in problem.choices)
        return problem.replace(controls=controls, terminal=f"({problem.terminal or 0}){uses}")


class Reduction:
    """`problem` has the same optimum as the `stated` one, and a horizon that is fixed by its choices.

    `finite` is that with an infinite horizon cut, and `constants` has the keys of its limits, levels and the like.
    Of its controls the `held` are restricted, and the `continuous` ones have room to move at any time.
    """

    def __init__(self, stated: Problem, end: float | None = None) -> None:
        """`end` is where an infinite horizon has been cut, if that is known."""
        self.stated, self.starts, self.length = stated, dict[str, str](), ""
        self.endless, self.runaway = math.isinf(numbers_of(stated).shortest), math.inf
        problem = with_a_control(self._with_starts(self._with_length(with_limits_at_the_end(stated))))
        equations, numbers = equations_of(problem), numbers_of(problem)
        self.held = [equations.controls.index(name) for name in restricted(problem)]
        self.continuous = [
            index
            for index, name in enumerate(equations.controls)
            if index not in self.held
            and (numbers.lower[index] < numbers.upper[index] or _has_chosen_limit(equations, name))
        ]
        self.problem = self.finite = problem
        if self.endless:
            self.finite = problem.replace(horizon=end or self._cut(problem))
            self.problem = problem if self.continuous and not self.held else self.finite
        self.equations = equations = equations_of(self.finite)
        self.system = system_with(equations, self._logarithms())
        self.constants = [key for key in equations.slots if _is_constant(key)]
        self.chosen = np.array([self.is_chosen(equations.slots[key]) for key in self.constants])
        self.first_choices = numbers_of(self.finite).parameters[equations.own_parameters :]
        steps = [equations.slots[key] for key in self.constants if key[-1] == "step"]
        self.in_steps = np.array(equations.parameters_in(steps)[: equations.own_parameters], dtype=bool)

    def is_chosen(self, node: int) -> bool:
        return bool(self.equations.tape.names[node] & set(self.equations.choices))

    def _with_length(self, problem: Problem) -> Problem:
        equations, numbers = equations_of(problem), numbers_of(problem)
        if not equations.free_horizon:
            return problem
        if any(equations.tape.names[node] & set(problem.choices) for node in (equations.shortest, equations.longest)):
            raise error_at(("objective", HORIZON), "a choice may be the horizon, but not a limit of a free one.")
        first = float(initial_guess(compile_model(with_a_control(problem)))[1].edges[-1])
        shortest, longest = problem.horizon if isinstance(problem.horizon, tuple) else (0.0, math.inf)
        if math.isinf(numbers.longest):
            far = min(_LONGEST * first, _DISCOUNTED_AWAY / numbers.discount if numbers.discount > 0 else math.inf)
            longest = self.runaway = numbers.shortest + far
        self.length = HORIZON if equations.names_horizon else unused_name(problem, "length")
        shortest = shortest if numbers.shortest else _SHORTEST * min(first, far if longest == self.runaway else first)
        length = Choice(shortest, longest, default=min(first, self.runaway / 2 + numbers.shortest / 2))
        return problem.replace(choices={**problem.choices, self.length: length}, horizon=self.length)

    def _with_starts(self, problem: Problem) -> Problem:
        numbers = numbers_of(problem)
        states, choices, constraints = dict(problem.states), dict(problem.choices), dict(problem.constraints)
        for index, (name, state) in enumerate(problem.states.items()):
            if state.periodic:
                model = compile_model(problem)
                lowest, highest = (float(own[index]) for own in model.state_limits)
                self.starts[name] = first = unused_name(problem, f"{name}_at_start")
                hint = numbers.initial[index] * _misjudged(compile_model(with_a_control(problem)), index)
                hint = float(np.clip(hint, lowest, highest))
                choices[first] = Choice(
                    _EXTINCT * hint if model.system.logs[index] else -math.inf, math.inf, default=hint
                )
                states[name] = dataclasses.replace(state, initial=first, periodic=False)
                constraints["final"] = [*constraints.get("final", ()), f"{name} == {first}"]
        return problem.replace(states=states, choices=choices, constraints=constraints) if self.starts else problem

    def _cut(self, problem: Problem) -> float:
        equations, numbers = equations_of(problem), numbers_of(problem)
        if equations.tape.names[equations.discount] & set(problem.choices):
            raise error_at(
                ("objective", "discount"), "it cannot be chosen over an infinite horizon. Give a finite one."
            )
        if not numbers.discount:
            raise ModelError(
                "an infinite horizon needs a discount rate if there are choices, steps or levels. For the best that "
                "can be kept up for ever, make the states periodic and give one cycle as the horizon."
            )
        if equations.final and (self.held or not self.continuous):
            raise error_at(
                equations.final[0].key,
                "with steps, levels or no control, an infinite horizon is cut, and a condition at the cut would mean "
                "nothing. Give a finite horizon, or a limit that holds at all times.",
            )
        if not self.held:
            return FIRST_WINDOW / numbers.discount if self.continuous else cut_horizon(numbers.discount, _LAST_CUT)
        steps = [own for key, own in numbers.constants.items() if key[0] == "controls" and key[-1] == "step"]
        end = cut_horizon(numbers.discount, LATE_CUT)
        if self.continuous or any(own.levels for own in problem.controls.values()) or end > _MANY_PERIODS * min(steps):
            end = cut_horizon(numbers.discount, EARLY_CUT)
        return max(steps) * math.ceil(end / max(steps)) if steps else end

    def _logarithms(self) -> tuple[bool, ...]:
        """A stock whose start may be chosen as zero cannot be one."""
        equations, numbers = self.equations, numbers_of(self.finite)
        logs, values = compile_model(self.finite).system.logs[: len(equations.states)].copy(), numbers.parameters
        starts = [equations.slots["states", name, "initial"] for name in equations.states]
        for side in ("min", "max"):
            ends = {name: numbers.constants.get(("choices", name, side), np.nan) for name in self.stated.choices}
            found = equations.tape.evaluate(dict(zip(equations.parameters, values)) | ends, starts)
            logs &= [not found[node] <= 0 for node in starts]
        return tuple(logs.tolist())

    def extinct(self, choices: Array) -> list[str]:
        """The periodic stocks whose start is next to the least that is tried."""
        low = dict(zip(self.equations.choices, (self.ranges[0] > 0) & (choices < _NEAR_EXTINCT * self.ranges[0])))
        return [name for name, choice in self.starts.items() if low[choice]]

    def named(self, choices: Array) -> dict[str, float]:
        return dict(zip(self.equations.choices, choices.tolist()))

    def at(self, choices: Array, scales: Scales | None = None) -> ScaledModel:
        """The finite problem with these choices as parameters. By default its scales are those of a first guess."""
        problem = at_choices(self.finite, self.named(choices))
        model = CompiledModel(problem, self.system, numbers_of(problem))
        return ScaledModel.of(model, scales) if scales else initial_guess(model)[0]

    @functools.cached_property
    def first(self) -> ScaledModel:
        return self.at(self.first_choices)

    def rescaled(self, model: ScaledModel, path: Trajectory) -> ScaledModel:
        """With the scales that the path shows. The best plan may leave a state at zero, which then has its first."""
        points, widths = model.admissible(path.at(np.array([0.5]))), np.diff(path.edges)
        start = model.start * (model.system.logs | (np.abs(model.start) > _NEXT_TO_NOTHING * self.first.scales.state))
        numbers = dataclasses.replace(model.numbers, initial=start[: len(model.numbers.initial)])
        sized = CompiledModel(model.problem, model.system, numbers)
        return ScaledModel.of(
            model, measure(sized, points, widths, model.scales.control, self.first.scales.state, _NEXT_TO_NOTHING)
        )

    def unrounded(self, choices: Array) -> Array:
        """One that is off its limit by rounding is put on it."""
        for limit in self.ranges:
            choices = np.where(np.abs(choices - limit) < _ROUNDING * self.sizes_of(choices), limit, choices)
        return choices

    def constants_at(self, choices: Array) -> Array:
        equations, own = self.equations, numbers_of(self.finite).parameters[: self.equations.own_parameters]
        nodes = [equations.slots[key] for key in self.constants]
        found = equations.tape.evaluate(dict(zip(equations.parameters, [*own, *choices])), nodes)
        return np.array([found[node] for node in nodes])

    @property
    def symbols(self) -> ca.SX:
        """Of the constants. One that is a plain number may be that of an earlier problem with the same equations."""
        return column([self.system.terms().nodes[self.equations.slots[key]] for key in self.constants])

    def slopes_at(self, choices: Array) -> Array:
        """Of each constant, in the user's parameters and then the choices."""
        kernel = self.system.once(
            "constants", lambda: Kernel([self.system.p], slopes=[ca.jacobian(self.symbols, self.system.p)])
        )
        return np.asarray(
            kernel(np.append(numbers_of(self.finite).parameters[: self.equations.own_parameters], choices))["slopes"][0]
        )

    @functools.cached_property
    def ranges(self) -> Array:
        """The lower limits of the choices, and their upper ones."""
        constants = numbers_of(self.finite).constants
        return np.array(
            [
                [constants.get(("choices", name, side), missing) for name in self.equations.choices]
                for side, missing in (("min", -np.inf), ("max", np.inf))
            ]
        )

    def sizes_of(self, choices: Array) -> Array:
        """What counts as a large change in each: its own size, unless it is next to nothing or its range is narrow."""
        (lower, upper), first = self.ranges, np.abs(self.first_choices)
        spans = np.where(upper > lower, upper - lower, np.inf)
        usual = np.where(np.isfinite(spans) & (np.array(self.equations.choices) != self.length), spans, first)
        # A stock may be periodic at any size, but a state with a sign may pass through zero.
        sizes = np.where(np.abs(choices) > _NEXT_TO_NOTHING * usual, np.abs(choices), usual)
        sizes = np.minimum(np.where(np.isinf(lower), np.maximum(sizes, first), sizes), spans)
        return np.where(sizes > 0, sizes, 1.0)


def _misjudged(model: CompiledModel, state: int) -> float:
    """The factor from a periodic stock's first guess to the size that it keeps when left alone, if that is far off."""
    if not model.system.logs[state] or math.isinf(model.numbers.longest):
        return 1.0
    scaled, factors = initial_guess(model)[0], 10.0 ** np.arange(-_DECADES, _DECADES + 1)
    starts = np.tile(model.system.to_working(model.start), (len(factors), 1))
    starts[:, state] += np.log(factors)
    times = step_times(scaled, 0.0, model.numbers.longest)
    u = np.tile(np.clip(0.0, *scaled.limits), (len(times) - 1, len(factors), 1))
    grows = run_all(scaled, times, starts, u, False, Clock(math.inf)).z[-1, :, state] > starts[:, state]
    kept = factors[:-1][grows[:-1] & ~grows[1:]]
    return float(kept[-1]) if len(kept) and np.abs(np.log10(kept)).min() > _DECADES_SEARCHED else 1.0


def _is_constant(key: Key) -> bool:
    """Whether it is a slot that bears on the decisions directly."""
    if key[0] == "states":
        return key[2] in ("initial", "min", "max")
    return key == ("objective", HORIZON) or (key[0] in ("controls", "choices", "constraints") and key[-1] != "default")


def _has_chosen_limit(equations: Equations, control: str) -> bool:
    nodes = [equations.slots.get(("controls", control, side)) for side in ("min", "max")]
    return nodes[0] != nodes[1] and any(
        own is not None and equations.tape.names[own] & set(equations.choices) for own in nodes
    )
