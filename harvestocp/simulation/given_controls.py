"""The controls that a user gives to an analysis: constants, formulas of time or functions of time."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np

from harvestocp.errors import ModelError, brief, suggest
from harvestocp.model import limits
from harvestocp.model.equations import HORIZON, runs_on_horizon
from harvestocp.model.formulas.calendar import CalendarTape
from harvestocp.model.formulas.parser import canonical, names_in, parse
from harvestocp.model.numbers import finite_number, is_settled
from harvestocp.model.problem import Problem, equations_of, revised
from harvestocp.model.series import series_node
from harvestocp.model.specification import Control, State
from harvestocp.numerics.arrays import TINY, Array
from harvestocp.numerics.discontinuities import find_jumps
from harvestocp.numerics.piecewise import SAME_MOMENT, Piecewise, split, times_in
from harvestocp.numerics.polynomials import CHEBYSHEV, gauss, to_coefficients
from harvestocp.pontryagin.compiled_model import CompiledModel, compile_model
from harvestocp.pontryagin.events import with_events
from harvestocp.results.curves import Curve

Schedule = Callable[[Array], Array]
_NODES = gauss(8)[0]
_LEAST_JUMP = 1e-7  # of a control's size, in the highest coefficients of a fit: less is taken for smooth
_JUMP_RESOLUTION = 1e-12  # of the horizon: below the integrator's tolerance
_FIRST_LOOK = 256  # intervals in which a function is searched for jumps
_SLIVER = 1e-11  # of the horizon: a jump and an edge this close are one
_WELL_FITTED = 1e-9  # the highest coefficients of a control's polynomial, over its size
_MOST_LOOKS = 5  # each three times as fine as the last


def with_given_choices(problem: Problem, controls: Any, free: Collection[str] = ()) -> tuple[Problem, Any]:
    """With each choice settled, as `controls` has it or else at its default; and the rest of the controls."""
    if runs_on_horizon(equations_of(problem)):
        raise ModelError(
            "a formula needs the length of the horizon, which is free. Give one: horizon=..., or --horizon."
        )
    if not problem.choices or not isinstance(controls, Mapping | None):
        return problem, controls
    rest, values = dict(controls or {}), dict[str, Any]()
    for name, choice in problem.choices.items():
        value = rest.pop(name, choice.min if is_settled(problem, name) else choice.default)
        if value is None and name not in free:
            raise ModelError(
                f"the choice '{name}' has no default. Add one to the model, or give a value: "
                f"controls={{'{name}': ...}} in Python, --set {name}=... on the command line."
            )
        values |= {} if value is None else {name: value}
    return revised(problem, choices=values), rest


def _with_defaults(model: CompiledModel, controls: Mapping[str, Any] | None, free: Collection[str]) -> dict[str, Any]:
    name = next(iter(model.equations.controls), "E")
    example = f"{{'{name}': 0.5}}"
    if not isinstance(controls, Mapping | None):
        raise ModelError(f"controls must be a dict such as {example}, not {brief(controls)}.")
    given = dict(controls or {})
    for name in given:
        if name not in model.equations.controls:
            hint = (
                "Use with_parameters."
                if name in model.equations.parameters
                else suggest(str(name), model.equations.controls)
            )
            raise ModelError(f"{brief(name)} is not a control. {hint}")
        if name in free:
            raise ModelError(f"'{name}' is free here, so it cannot also be held. Leave it out of controls.")
    for name, default in zip(model.equations.controls, model.numbers.default):
        if name not in given and name not in free and math.isnan(given.setdefault(name, float(default))):
            raise ModelError(
                f"the control '{name}' has no default. Add one to the model, or give a value: "
                f"controls={{'{name}': ...}} in Python, --set {name}=... on the command line."
            )
    return {name: given[name] for name in model.equations.controls if name in given}


def constant_controls(
    model: CompiledModel, controls: Mapping[str, Any] | None, free: Collection[str]
) -> dict[str, float]:
    """The value of each control that is not `free`. It may lie outside the limits, which bind only the optimum."""
    given = _with_defaults(model, controls, free)
    for name, value in given.items():
        if isinstance(value, str):
            given[name] = _formula_of_time(model, f"the control '{name}'", value)(np.zeros(1))
            if _is_timed(model, value):
                raise ModelError(f"at a steady state, the control '{name}' cannot depend on the time. Use simulate.")
    return {name: finite_number(value, f"at a steady state, the control '{name}'") for name, value in given.items()}


def scheduled_controls(model: CompiledModel, controls: Mapping[str, Any] | None, edges: Array) -> Piecewise:
    """All controls as polynomials, on a mesh that has the given edges and one at each jump."""
    schedules, end = [], edges[-1]
    for name, value in _with_defaults(model, controls, ()).items():
        schedules.append(schedule := _schedule(model, name, value))
        if isinstance(value, Curve):
            value(model.equations.start + edges[[0, -1]])  # for its error, on the calendar, if it does not last
            later = value._start - model.equations.start
            own = value._pieces.reaching(end - later).edges + later
            edges = np.union1d(edges, own[(own > 0) & (own < end * (1 - SAME_MOMENT))])
        elif callable(value) or isinstance(value, str):
            known = _events_of(model, value, end) if isinstance(value, str) else None
            jumps = _jumps(name, schedule, end) if known is None else known
            edges = np.union1d(edges, [*np.linspace(0, end, _FIRST_LOOK + 1), *jumps])
    edges = np.append(edges[:-1][np.diff(edges) > _SLIVER * end], end)
    edges[0] = 0.0
    while True:
        values = np.stack([schedule(times_in(edges, _NODES)) for schedule in schedules], axis=2)
        fitted = Piecewise.through(edges, _NODES, values)
        errors = np.abs(fitted.coefficients[:, -2:]).max(axis=1) / (np.abs(values).max(axis=(0, 1)) + TINY)
        rough = (errors.max(axis=1) > _WELL_FITTED) & (np.diff(edges) > SAME_MOMENT * end)
        if not rough.any():
            return fitted
        _require_few(int(rough.sum()), "a control")
        edges = split(edges, 1 + rough)


def _schedule(model: CompiledModel, name: str, value: Any) -> Schedule:
    """From an array of times since the start to the control's values."""
    what, start = f"the control '{name}'", model.equations.start
    if isinstance(value, Curve):
        return dataclasses.replace(value, _start=0.0) if value._start == start else lambda times: value(times + start)
    if isinstance(value, str):
        function = _formula_of_time(model, what, value)
    elif callable(value):
        function = _function_of_time(what, value, start)
    else:
        constant = finite_number(value, what)
        return lambda times: np.full(times.shape, constant)

    def checked(times: Array) -> Array:
        values = np.broadcast_to(function(times), times.shape)
        if (bad := ~np.isfinite(values)).any():
            raise ModelError(f"{what} is {values[bad][0]} at {model.date(times[bad][0])}. It must be finite.")
        return values

    return checked


def _function_of_time(what: str, function: Callable[[float], Any], start: float) -> Schedule:
    def at(t: float) -> float:
        try:
            return float(np.asarray(function(t), dtype=float).item())
        except (TypeError, ValueError, ArithmeticError) as error:
            raise ModelError(f"{what} must be a function from one time to one number. At t = {t:g}: {error}") from error

    return lambda times: np.reshape([at(t) for t in (start + times).ravel().tolist()], times.shape)


def _is_timed(model: CompiledModel, formula: str) -> bool:
    return bool({"t", *map(canonical, model.problem.series)} & set(names_in(parse(formula))))


def _formula_of_time(model: CompiledModel, what: str, formula: str) -> Schedule:
    problem, tape = model.problem, CalendarTape(frozenset("t"))
    length = {HORIZON: model.numbers.longest} if model.numbers.shortest == model.numbers.longest < math.inf else {}
    known = (
        {"pi": math.pi, "π": math.pi} | length | {canonical(name): own for name, own in model.numbers.values.items()}
    )
    series = {canonical(name): own for name, own in problem.series.items()}

    def resolve(name: str) -> int:
        if name in series:
            return series_node(tape, series[name], problem.start)
        if name != "t" and name not in known:
            raise ModelError(f"only t and parameters may stand here, and series; not '{name[:80]}'.")
        return tape.shifted(tape.name("t"), tape.number(problem.start)) if name == "t" else tape.name(name)

    try:
        (node,) = tape.push(parse(formula), resolve)
    except ModelError as error:
        raise ModelError(f"{what}: {error}") from None
    return lambda times: np.asarray(tape.evaluate(known | {"t": times}, [node])[node])


def _events_of(model: CompiledModel, formula: str, end: float) -> Array | None:
    """The edges that a formula's own dates and short events need. They are found as those of a model that has it."""
    if not _is_timed(model, formula):
        return np.zeros(0)
    state, control, problem = model.equations.states[0], model.equations.controls[0], model.problem
    parts: dict[str, Any] = {"states": {state: State(rate=formula, initial=0)}, "controls": {control: Control()}}
    parts |= {"parameters": model.numbers.values, "series": problem.series, "start": problem.start}
    with contextlib.suppress(ModelError):  # it is not finite at the very start, where no schedule is asked for it
        return with_events(compile_model(Problem(**parts, maximize=control, horizon=float(end))), np.array([0.0, end]))
    return None


def _jumps(name: str, schedule: Schedule, end: float) -> Array:
    """The search is made finer until it finds no more, since short seasons can fall between its samples."""

    def is_rough(size: float, before: Array, after: Array) -> Array:
        _require_few(len(before), f"the control '{name}'")
        values = schedule(np.minimum(before[:, None] + (after - before)[:, None] * CHEBYSHEV, after[:, None]))
        sizes = np.maximum(size, np.abs(values).max(axis=1))  # the first look may have missed a pulse altogether
        return np.asarray(np.abs(values @ to_coefficients(CHEBYSHEV)[-2:].T).max(axis=1) > _LEAST_JUMP * sizes)

    found = np.zeros(0)
    for count in _FIRST_LOOK * 3 ** np.arange(_MOST_LOOKS):
        edges = np.linspace(0, end, count + 1)
        size = np.abs(schedule((edges[1:] + edges[:-1]) / 2)).max()
        found, known = find_jumps(functools.partial(is_rough, size), edges, _JUMP_RESOLUTION), len(found)
        if len(found) <= known and count > _FIRST_LOOK:
            break
    return found


def _require_few(intervals: int, what: str) -> None:
    if intervals > limits.MESH_INTERVALS:
        raise ModelError(
            f"{what} is too rough to follow in the limit of {limits.MESH_INTERVALS:,} intervals. "
            "Is it random? It must give the same value each time that it is asked for one t."
        )
