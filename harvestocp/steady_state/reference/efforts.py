"""Which controls and states are the efforts that a reference point leaves free."""

from collections.abc import Collection, Mapping
from typing import Any

import casadi as ca
import numpy as np

from harvestocp.errors import ModelError, brief, suggest
from harvestocp.model.numbers import inside_limits
from harvestocp.model.problem import Problem
from harvestocp.numerics.kernel import Kernel, column
from harvestocp.numerics.threads import exclusive
from harvestocp.pontryagin.compiled_model import compile_model
from harvestocp.steady_state.roots import NonlinearSystem
from harvestocp.steady_state.vector_field import VectorField

# Factors on the other states; a model may start overfished, so several are abundant.
_SCARCE_TO_ABUNDANT = (1e-9, 1.0, 30.0, 1e4)


def efforts_and_held(problem: Problem, effort: Any, controls: Any) -> tuple[tuple[str, ...], Any]:
    """The efforts, as named or by default; and `controls`, with those that steer an effort set to keep it still."""
    given = controls if isinstance(controls, Mapping) else {}
    if effort is None and not problem.controls:
        raise ModelError("the model has no control to take as the effort. To see what a choice does, use bifurcations.")
    if effort is None and not (effort := [name for name in default_efforts(problem, given) if name not in given]):
        raise ModelError("every control is held, so none is left as the effort. Leave one out of controls.")
    names, known = [effort] if isinstance(effort, str) else effort, [*problem.controls, *problem.states]
    if not isinstance(names, list | tuple | set) or not names:
        raise ModelError(f"effort must name one or more controls or fleet states, not {brief(effort)}.")
    for name in names:
        if name not in known:
            raise ModelError(f"the effort {brief(name)} is not a control or a state. {suggest(str(name), known)}")
    if set(names) & set(problem.states) and isinstance(controls, Mapping | None):
        steered = _steered(VectorField(compile_model(problem), None, problem.controls))
        still = {k: value for name in names for k, value in steered.get(name, {}).items() if k not in names}
        controls = still | dict(given)
    return tuple(name for name in known if name in names), controls


@exclusive
def default_efforts(problem: Problem, given: Collection[str]) -> list[str]:
    """The controls; or, where there are fleet states, those and any control that is a fleet too or has no value.

    A fleet loses money when the other states are scarce, and makes money when they abound. A state that is only
    steered takes the place of the controls that steer it.
    """
    model = compile_model(problem)
    field, numbers = VectorField(model, None, problem.controls), model.numbers
    names, n = [*problem.states, *problem.controls], len(problem.states)
    variables, own = field.vector(names), np.eye(len(names), dtype=bool)
    kernel = Kernel([variables, field.system.t], slopes=ca.gradient(field.payoff, variables))
    u = np.where(np.isnan(numbers.default), inside_limits(numbers.lower, numbers.upper, np.array(0.6)), numbers.default)
    usual, is_state = np.append(field.scales(names[:n]), u), np.arange(len(names)) < n
    scarce, *abundant = (
        np.diagonal(kernel(usual * np.where(is_state & ~own, factor, 1.0), 0.0)["slopes"])
        for factor in _SCARCE_TO_ABUNDANT
    )
    costly, steered = dict(zip(names, (scarce < 0) & (np.max(abundant, axis=0) > 0))), _steered(field)
    fleets = [
        name
        for name in problem.states
        if costly[name] and field.vanishing[name] and name not in steered
        and ca.depends_on(column([rate for other, rate in field.rates.items() if other != name]), field.symbols[name])
    ]  # fmt: skip
    unset = [name for name, own in problem.controls.items() if own.default is None and name not in given]
    controls = [name for name in problem.controls if not any(name in still for still in steered.values())]
    return [*(name for name in controls if costly[name] or name in unset or not fleets), *fleets, *steered]


def _steered(field: VectorField) -> dict[str, dict[str, float]]:
    """Each state that rests at any level once its own controls are set right, as in dE/dt = v; and those settings."""
    found, states = {}, field.vector(field.rates)
    for name in (resting := field.resting()):
        rate, others = field.growth[name], column([field.rates[own] for own in resting if own != name])
        controls = [own for own in field.model.equations.controls if ca.depends_on(rate, field.symbols[own])]
        if not controls or ca.depends_on(rate, states) or ca.depends_on(others, field.vector(controls)):
            continue
        if not ca.depends_on(others, field.symbols[name]):
            continue  # it acts on no stock: it is one, such as a mine
        (lower, upper), count = field.limits(controls), len(controls)
        signed, none = np.ones(count, dtype=bool), np.zeros(count, dtype=bool)
        rest = NonlinearSystem(
            field.vector(controls), ca.SX(0, 1), ca.repmat(rate, count), field.scales(controls), signed, none
        )
        # One control at a time moves from idle.
        starts = np.tile(np.clip(0.0, lower, upper), (count, 1))
        values, solved = rest.solve(starts, np.eye(count, dtype=bool), np.zeros(0))
        if len(allowed := values[solved & ((values >= lower) & (values <= upper)).all(axis=1)]):
            found[name] = dict(zip(controls, allowed[0].tolist()))
    return found
