"""The optimal steady state, or discounted golden rule."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from harvestocp.collocation.driver import long_run
from harvestocp.errors import SolveError
from harvestocp.model.problem import Problem, require_problem
from harvestocp.numerics.arrays import TINY, Array
from harvestocp.numerics.clock import Clock, OutOfTime
from harvestocp.numerics.threads import exclusive
from harvestocp.output.page import Page, Table, assignments
from harvestocp.pontryagin.compiled_model import CompiledModel, compile_model
from harvestocp.results.curves import Named
from harvestocp.steady_state.candidates import as_targets
from harvestocp.steady_state.golden_rule_conditions import GoldenRuleConditions
from harvestocp.steady_state.vector_field import VectorField
from harvestocp.steady_state.yields import SteadyState

_SECONDS = 60  # for the optimal path; after that the best payoff decides


@dataclass(frozen=True, eq=False, repr=False)
class OptimalSteadyState(SteadyState):
    """A `SteadyState` that meets Pontryagin's conditions, with its shadow prices.

    Attributes
    ----------
    state, controls : dict of str to float
        The value of each.
    harvest : float or None
        Per unit time; None if the model does not say what the catch is.
    profit : float
        The payoff per unit time, and so for `minimize` the cost.
    notes : tuple of str
        What else the reader must know.
    costates : dict of str to float
        Each state's shadow price, in current value.

    Examples
    --------
    >>> import harvestocp as ho
    >>> golden = ho.optimal_steady_state(ho.load("schaefer"))
    >>> round(golden.costates["x"], 4)
    0.6294
    """

    costates: Mapping[str, float] = field(default_factory=dict)

    def _page(self) -> Page:
        rows = [(name, value, self.costates.get(name, "")) for name, value in self._rows()]
        return Page("Optimal steady state:", Table(("", "value", "shadow price"), rows), *self.notes)


@exclusive
def optimal_steady_state(problem: Problem) -> OptimalSteadyState:
    """Find the discounted golden rule. Of several, it is the one that the optimal path nears.

    Parameters
    ----------
    problem : Problem
        The model and its objective.

    Returns
    -------
    OptimalSteadyState
        A note lists any others that meet the conditions.

    Raises
    ------
    ModelError
        If the model depends on the time.
    SolveError
        If no steady state meets Pontryagin's conditions.

    Examples
    --------
    >>> import harvestocp as ho
    >>> golden = ho.optimal_steady_state(ho.load("schaefer"))
    >>> round(golden.state["x"], 2)
    47.22
    """
    require_problem(problem)
    model = compile_model(problem)
    conditions = GoldenRuleConditions(VectorField(model, None, problem.controls))
    if not len(found := conditions.solutions()):
        raise SolveError(
            "no steady state meets Pontryagin's conditions. It may pay to use the stock up, or to grow without end: "
            "give each stock a min and each control a max, or see what solve_ocp does over a long horizon."
        )
    yields, n, count = conditions.yields, conditions.n, len(conditions.yields.names)
    chosen, notes = 0, []
    if len(found) > 1:
        chosen, why = _approached(model, conditions, found)
        others = (assignments(dict(zip(conditions.rest.states, own)), 5) for own in np.delete(found, chosen, 0)[:3])
        notes.append(f"This is the one {why}. Others that meet the conditions: {'; '.join(others)}.")
    point = found[chosen]
    notes = [*conditions.remarks(point), *notes]
    if model.equations.integral:
        notes.append("Integral constraints play no part in a steady state.")
    costates = model.equations.sense * point[-n:] + 0.0
    # The first few of a species that is absent, but would grow faster than the discount, have no finite price.
    growth = conditions.rest.at(point[None, :n], point[n:count])["residual"][0]
    invading = (point[:n] == 0) & conditions.rest.optional & (growth > model.numbers.discount) & (costates != 0)
    costates[invading] *= -math.inf
    plain = yields.steady_state(point[:count], notes)
    return OptimalSteadyState(**vars(plain), costates=Named(zip(conditions.rest.states, costates.tolist())))


def _approached(model: CompiledModel, conditions: GoldenRuleConditions, found: Array) -> tuple[int, str]:
    problem = model.problem
    if model.discount > 0:
        try:
            endless = problem.replace(horizon=math.inf, constraints={"path": problem.constraints.get("path", ())})
            rest = long_run(compile_model(endless), Clock(_SECONDS), lambda own, *_: as_targets(own, conditions, found))
            ending = dict(zip(problem.states, rest))
        except (SolveError, OutOfTime):
            return 0, "with the best payoff, as the optimal path could not be found"
        x, states = np.array([ending[name] for name in conditions.rest.states]), found[:, : conditions.n]
        distances = (np.abs(states - x) / (np.abs(states).max(axis=0) + TINY + np.abs(x))).sum(axis=1)
        return int(distances.argmin()), "nearest to where the optimal path from the start goes"
    return 0, "with the best payoff"
