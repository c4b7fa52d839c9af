"""A problem's constants at its parameter values, and the checks that need them."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from harvestocp.errors import ModelError, brief, error_at
from harvestocp.model import limits
from harvestocp.model.equations import HORIZON, Equations, Key
from harvestocp.model.formulas.parser import canonical
from harvestocp.model.specification import Specification
from harvestocp.numerics.arrays import Array

# Of each control's range: its ends, beside the lower one, and odd places between.
_TRIAL_SHARES = [[0.55], [0.0], [1.0], [1e-3], [1e-9], [0.27], [0.8]]


@dataclass(frozen=True, eq=False)
class Numbers:
    parameters: Array  # zero for a parameter that is given by a formula; a choice is at its default, or mid-range
    values: dict[str, float]  # of every parameter, with its formula worked out
    constants: dict[Key, float]
    initial: Array
    lower: Array
    upper: Array
    default: Array  # NaN where there is none
    discount: float
    shortest: float
    longest: float
    derived: dict[str, Any] = field(default_factory=dict)  # what a solver has worked out from these numbers


def evaluate_numbers(equations: Equations, problem: Specification) -> Numbers:
    values: dict[str, Any] = {name: 0.0 if isinstance(own, str) else own for name, own in problem.parameters.items()}
    if len(values) < len(equations.parameters):
        values |= _stand_ins(equations, problem, values)
    results = equations.tape.evaluate(values)
    constants = {}
    for key, node in equations.slots.items():
        if not equations.tape.names[node] & equations.varying:
            constants[key] = value = float(results[node])
            if not math.isfinite(value) and equations.tape.nodes[node].op != "number":
                raise error_at(key, f"it comes to {value} at these parameter values. Look for a division by zero.")

    def of_controls(limit: str, missing: float) -> Array:
        return np.array([constants.get(("controls", name, limit), missing) for name in equations.controls])

    numbers = Numbers(
        parameters=np.array(list(values.values()), dtype=float),
        values={name: constants.get(("parameters", name), value) for name, value in values.items()},
        constants=constants,
        initial=np.array([constants["states", name, "initial"] for name in equations.states]),
        lower=of_controls("min", -math.inf),
        upper=of_controls("max", math.inf),
        default=of_controls("default", math.nan),
        discount=constants["objective", "discount"],
        shortest=float(results[equations.shortest]),
        longest=float(results[equations.longest]),
    )
    unsettled = {name for name in equations.parameters[equations.own_parameters :] if not is_settled(problem, name)}
    settled = {key: own for key, own in constants.items() if not equations.tape.names[equations.slots[key]] & unsettled}
    for name, state in problem.states.items():
        if state.periodic:
            settled.pop(("states", name, "initial"), None)
    _check_order(equations, settled)
    _check_horizon(equations, numbers)
    _check_restrictions(problem, settled, numbers)
    _check_series(equations, problem, numbers)
    _check_start(equations, numbers, values)
    return numbers


def is_settled(problem: Specification, name: str) -> bool:
    """Whether it is a choice that has been given one value."""
    return name in problem.choices and problem.choices[name].min == problem.choices[name].max


def _stand_ins(equations: Equations, problem: Specification, given: dict[str, float]) -> dict[str, float]:
    """For the choices and a free horizon, until they are chosen."""
    values, results = {}, equations.tape.evaluate(given)
    for name, choice in problem.choices.items():
        stated: dict[str, Any] = {"min": choice.min, "max": choice.max, "default": choice.default}
        low, high, default = (
            float(results[equations.slots["choices", name, key]]) if isinstance(own, str) else own
            for key, own in stated.items()
        )
        if default is None and not math.isfinite(high - low):
            raise error_at(("choices", name), "without a finite min and max it needs a default, as a first guess.")
        values[name] = (low + high) / 2 if default is None else default
        if low <= high and not low <= values[name] <= high:
            raise error_at(
                ("choices", name), f"its default of {default:.10g} is outside its limits. Change one of them."
            )
    if equations.names_horizon:
        results = equations.tape.evaluate(given | values)
        shortest, longest = float(results[equations.shortest]), float(results[equations.longest])
        values[HORIZON] = (shortest + longest) / 2 if longest < math.inf else max(2 * shortest, 1.0)
    return values


def _check_restrictions(problem: Specification, constants: dict[Key, float], numbers: Numbers) -> None:
    for name, state in problem.states.items():
        if state.periodic and math.isinf(numbers.shortest):
            raise error_at(
                ("states", name, "periodic"), "an infinite horizon has no end to match. Give one cycle as the horizon."
            )
    for (table, name, *key), value in constants.items():
        if table != "controls" or key[0] not in ("step", "max_change", "min_duration"):
            continue
        place = (table, name, *key)
        if value < 0 or (key == ["step"] and not value):
            raise error_at(place, f"it must be positive, but is {value:g}.")
        if key == ["step"] and limits.PERIODS < numbers.shortest / value < math.inf:
            raise error_at(place, f"it makes over the limit of {limits.PERIODS:,} periods. Take longer steps.")
        if key == ["min_duration"] and value > numbers.longest:
            raise error_at(place, f"it is longer than the horizon of {numbers.longest:g}. Shorten it.")


def _check_series(equations: Equations, problem: Specification, numbers: Numbers) -> None:
    for name in problem.series:
        nodes = equations.tape.needed_by(equations.scope[canonical(name)])
        for dates, _ in filter(None, map(equations.tape.tables.get, nodes)):
            if (count := int(np.ptp(dates.searchsorted([0.0, numbers.longest])))) > limits.DATES:
                raise error_at(
                    ("series", name),
                    f"it changes {count:,} times within the horizon, and the limit is {limits.DATES:,}. Take means "
                    "over longer steps, or a shorter horizon.",
                )


def _check_order(equations: Equations, constants: dict[Key, float]) -> None:
    ascending = {
        "states": [
            ("min", "max"),
            ("min", "initial"),
            ("initial", "max"),
            ("final_min", "final_max"),
            *((low, end) for low in ("min", "final_min") for end in ("final", "final_max")),
            *((end, high) for high in ("max", "final_max") for end in ("final", "final_min")),
        ],
        "controls": [
            ("min", "max"),
            ("min", "default"),
            ("default", "max"),
            ("given min", "min"),
            ("max", "given max"),
        ],
        "choices": [("min", "max")],
    }
    for table, pairs in ascending.items():
        for name in getattr(equations, table):
            for first, second in pairs:
                low, high = constants.get((table, name, first)), constants.get((table, name, second))
                if low is not None and high is not None and low > high:
                    if "given" in first + second:
                        raise error_at((table, name), "a level lies outside min and max. With levels, leave those out.")
                    outside = "the start is outside the limits: " if "initial" in (first, second) else ""
                    raise error_at(
                        (table, name),
                        f"{outside}{first} = {low:.10g} is above {second} = {high:.10g}. Change one of them.",
                    )


def _check_horizon(equations: Equations, numbers: Numbers) -> None:
    key = ("objective", "horizon")
    if not equations.free_horizon and not numbers.longest > 0:
        raise error_at(key, f"the horizon must be positive, but is {numbers.longest:g}.")
    if equations.free_horizon and not 0 <= numbers.shortest < numbers.longest:
        raise error_at(
            key, f"[shortest, longest] needs 0 <= shortest < longest, not [{numbers.shortest:g}, {numbers.longest:g}]."
        )
    if numbers.discount < 0 and math.isinf(numbers.shortest):
        raise error_at(("objective", "discount"), "an infinite horizon cannot have a negative discount rate.")


def finite_number(value: Any, what: str) -> float:
    value = value.item() if isinstance(value, np.ndarray) and value.size == 1 else value
    if (
        isinstance(value, bool)
        or not isinstance(value, int | float | np.integer | np.floating)
        or not -1e308 < value < 1e308
    ):
        raise ModelError(f"{what} must be a finite number, not {brief(value)}.")
    return float(value)


def inside_limits(lower: Array, upper: Array, shares: Array) -> Array:
    """Controls at the given shares of their ranges; a missing limit is taken to lie near the other one."""
    low = np.where(np.isfinite(lower), lower, np.minimum(upper, 1.0) - 2)
    high = np.where(np.isfinite(upper), upper, low + 2)
    return np.asarray(low + shares * (high - low))


def _check_start(equations: Equations, numbers: Numbers, values: dict[str, float]) -> None:
    """Every formula must be finite at the start for some admissible control."""
    shares = np.array(_TRIAL_SHARES)
    trials = inside_limits(numbers.lower, numbers.upper, shares)
    start = dict(zip(equations.states, numbers.initial))
    results = equations.tape.evaluate(values | start | dict(zip(equations.controls, trials.T)) | {"t": 0.0})
    formulas: list[tuple[Key, str, int]] = [
        (("states", name, "rate"), f"the rate of {name}", node) for name, node in zip(start, equations.rates)
    ]
    formulas += [(("states", name, "noise"), f"the noise of {name}", node) for name, node in equations.noise.items()]
    formulas.append((equations.payoff_key, "the payoff", equations.payoff))
    for constraint in (*equations.path, *equations.integral):
        formulas += [(constraint.key, constraint.label, side) for side in (constraint.left, constraint.right)]
    for key, what, node in formulas:
        if not np.isfinite(results[node]).any():
            used = ", ".join(
                f"{name} = {value:g}" for name, value in start.items() if name in equations.tape.names[node]
            )
            used = used or f"t = {equations.start:g}"
            raise error_at(
                key,
                f"{what} is not finite at the start ({used}): it is {np.ravel(results[node])[0]}. "
                "Look for a division by zero, or the log or root of a number that is not positive.",
            )
