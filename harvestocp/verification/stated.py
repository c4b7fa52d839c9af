"""The model as the user stated it, evaluated with NumPy alone. The solvers' CasADi expressions play no part."""

from typing import Any, NamedTuple

import numpy as np

from harvestocp.model.equations import Constraint
from harvestocp.model.formulas.last_moment import evaluate_at_last_moment
from harvestocp.numerics.arrays import Array
from harvestocp.pontryagin.compiled_model import CompiledModel
from harvestocp.pontryagin.trajectory import Points


class Stated(NamedTuple):
    """A row for each point, in the sense of a maximization. Constraints read g <= 0 or g = 0."""

    rates: Array
    payoff: Array
    terminal: Array
    path: Array
    end_conditions: Array


def stated(model: CompiledModel, points: Points, parameters: Array) -> Stated:
    equations, count = model.equations, len(points.t)
    values = dict(zip(equations.parameters, parameters)) | {"t": points.t[:, 0]}
    values |= dict(zip(equations.states, points.x.T)) | dict(zip(equations.controls, points.u.T))
    nodes = equations.tape.evaluate(values, equations.stated)
    last = evaluate_at_last_moment(equations.tape, equations.at_the_end, equations.varying, values)

    def columns(entries: list[Array]) -> Array:
        return np.array([own + np.zeros(count) for own in entries]).reshape(-1, count).T

    def excess(constraint: Constraint, left: Array, among: Any = nodes) -> Array:
        return np.asarray((left - among[constraint.right]) * (-1 if constraint.relation == ">=" else 1))

    path = [excess(own, nodes[own.left]) for own in equations.path]
    ends = [excess(own, last[own.left], last) for own in equations.final]
    ends += map(excess, equations.integral, points.x.T[len(equations.states) :])
    return Stated(
        rates=columns([*(nodes[own] for own in equations.rates), *(nodes[own.left] for own in equations.integral)]),
        payoff=equations.sense * nodes[equations.payoff] + np.zeros(count),
        terminal=equations.sense * last[equations.terminal] + np.zeros(count),
        path=columns(path),
        end_conditions=columns([*ends, *(path[index] for index in model.system.state_only)]),
    )
