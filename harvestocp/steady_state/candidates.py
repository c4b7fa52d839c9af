"""The steady states that meet Pontryagin's conditions, as places for a search to steer to."""

import numpy as np

from harvestocp.errors import ModelError, SolveError
from harvestocp.numerics.arrays import Array
from harvestocp.pontryagin.compiled_model import CompiledModel
from harvestocp.steady_state.golden_rule_conditions import GoldenRuleConditions
from harvestocp.steady_state.vector_field import VectorField

_MOST_VARIABLES = 40  # states and controls: with more, finding the steady states takes longer than the whole solve
_GONE = 1e-4  # of its scale: a seed with less of a stock that can die out starts without it


def candidates(model: CompiledModel, x: Array, u: Array) -> tuple[Array, Array]:
    """Their states and their controls, best payoff first. A state that only keeps a tally is NaN.

    They are sought from the states `x` at which trial policies end up, under their controls `u`.
    """
    system = model.system
    none = np.zeros((0, system.n)), np.zeros((0, system.m))
    if not system.autonomous or system.n + system.m > _MOST_VARIABLES:
        return none
    try:
        with np.errstate(all="ignore"):
            conditions = GoldenRuleConditions(VectorField(model, None, model.equations.controls))
            rest = conditions.rest
            x = x[:, [system.states.index(name) for name in rest.states]]
            found = conditions.solutions(np.hstack([np.where(rest.optional & (x < _GONE * rest.scale), 0.0, x), u]))
    except (ModelError, SolveError, np.linalg.LinAlgError):
        return none
    return as_targets(model, conditions, found) if len(found) else none


def as_targets(model: CompiledModel, conditions: GoldenRuleConditions, found: Array) -> tuple[Array, Array]:
    states = np.full((len(found), model.system.n), np.nan)
    states[:, [model.system.states.index(name) for name in conditions.rest.states]] = found[:, conditions.x]
    return states, found[:, conditions.u]
