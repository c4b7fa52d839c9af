"""The optimal steady state, or discounted golden rule."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from harvestocp.collocation.driver import best_path
from harvestocp.errors import ModelError, SolveError
from harvestocp.model.fit_table import provisos
from harvestocp.model.noise import noise_left_out
from harvestocp.model.numbers import is_settled
from harvestocp.model.problem import Problem, require_problem
from harvestocp.numerics.arrays import TINY, Array
from harvestocp.numerics.clock import Clock, OutOfTime
from harvestocp.numerics.threads import exclusive
from harvestocp.output.page import Page, Table, assignments
from harvestocp.pontryagin.compiled_model import CompiledModel, compile_model
from harvestocp.pontryagin.trajectory import Trajectory
from harvestocp.results.curves import Named
from harvestocp.results.search import GONE
from harvestocp.simulation.given_controls import with_given_choices
from harvestocp.simulation.initial_guess import initial_guess
from harvestocp.steady_state.candidates import as_targets
from harvestocp.steady_state.golden_rule_conditions import GoldenRuleConditions
from harvestocp.steady_state.vector_field import VectorField
from harvestocp.steady_state.yields import SteadyState
from harvestocp.trials.record import Record

_SAME_STATE = 1e-3  # relative: an exact path that rests this near a known steady state rests at it
_NONE = 1e-7  # of its scale: what is left of a dying stock, or of the effort on it, where an endless path is cut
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
    if unsettled := [name for name in problem.choices if not is_settled(problem, name)]:
        raise ModelError(
            f"the best {unsettled[0]} depends on the whole path, and not on its steady state alone. Solve first, and "
            f"then give {unsettled[0]} that value: as its min and max, or with --set {unsettled[0]}=..."
        )
    if not problem.controls:
        raise ModelError("the model has no control, so there is no steady state to choose. Use equilibria.")
    model = compile_model(problem := with_given_choices(problem, None)[0])
    conditions = GoldenRuleConditions(VectorField(model, None, problem.controls))
    yields, n, count = conditions.yields, conditions.n, len(conditions.yields.names)
    point, notes = _approached(model, conditions, conditions.solutions())
    notes = [*conditions.remarks(point), *notes, *noise_left_out(problem), *provisos(problem)]
    if model.equations.integral:
        notes.append("Integral constraints play no part in a steady state.")
    if any(own.levels for own in problem.controls.values()):
        notes.append("A control with levels is taken to be free between them, as it is on average if it switches.")
    costates = model.equations.sense * point[-n:] + 0.0
    # The first few of a species that is absent, but would grow faster than the discount, have no finite price.
    growth = conditions.rest.at(point[None, :n], point[n:count])["residual"][0]
    invading = (point[:n] == 0) & conditions.rest.optional & (growth > model.numbers.discount) & (costates != 0)
    costates[invading] *= -math.inf
    plain = yields.steady_state(point[:count], notes)
    return OptimalSteadyState(**vars(plain), costates=Named(zip(conditions.rest.states, costates.tolist())))


def _approached(model: CompiledModel, conditions: GoldenRuleConditions, found: Array) -> tuple[Array, list[str]]:
    """The steady state that the best path from the start goes to, and a note on the others."""
    names, chosen, why = conditions.rest.states, 0, "with the best payoff"
    if model.discount > 0:
        problem = model.problem
        endless = compile_model(
            problem.replace(horizon=math.inf, constraints={"path": problem.constraints.get("path", ())})
        )
        places, clock = [model.system.states.index(name) for name in names], Clock(_SECONDS)
        try:
            if len(found) != 1 or _may_end_elsewhere(endless, found[0, conditions.x], places, clock):
                path = best_path(endless, clock, lambda own, *_: as_targets(own, conditions, found), len(found) <= 1)
                found, chosen = _nearest(conditions, found, path, places)
                why = "nearest to where the optimal path from the start goes"
        except (SolveError, OutOfTime):
            why += ", as the optimal path could not be found"
    if not len(found):
        raise SolveError(
            "no steady state meets Pontryagin's conditions. It may pay to use the stock up, or to grow without end: "
            "give each stock a min and each control a max, or see what solve_ocp does over a long horizon."
        )
    others = [assignments(dict(zip(names, own)), 5) for own in np.delete(found, chosen, 0)[:3]]
    return found[chosen], [f"This is the one {why}. Others that meet the conditions: {'; '.join(others)}."] * bool(
        others
    )


def _may_end_elsewhere(model: CompiledModel, x: Array, places: list[int], clock: Clock) -> bool:
    """Whether the best trial policy, or any run of dynamic programming, loses a stock that is kept at `x`."""
    survey = Record(*initial_guess(model)).survey(clock)
    survey.try_rule()
    leaders = survey.trials[:1] + [own for own in survey.trials if own.by_rule]
    return any((np.abs(survey.path_of(own).long_run[0, places]) < GONE * x).any() for own in leaders)


def _nearest(conditions: GoldenRuleConditions, found: Array, path: Trajectory, places: list[int]) -> tuple[Array, int]:
    """The steady states, and the place of the one nearest to the path's long run.

    One at which a stock is gone is easily missed by the search, so where an endless path rests is added if it is new.
    """
    x, states = path.long_run[0, places], found[:, conditions.x]
    distances = (np.abs(states - x) / (np.abs(states).max(axis=0, initial=0.0) + TINY + np.abs(x))).sum(axis=1)
    if not path.endless or path.period or (distances < _SAME_STATE).any():
        return found, int(distances.argmin()) if len(found) else 0
    last, (lower, upper) = path.last, (conditions.lower, conditions.upper)
    x = np.where(np.abs(x) < _NONE * conditions.rest.scale, 0.0, x)
    u = np.clip(
        np.where(np.abs(last.u[0]) < _NONE * conditions.yields.scale[conditions.u], 0.0, last.u[0]), lower, upper
    )
    point = np.concatenate([x, u, last.multiplier[0, conditions.yields.kept], last.costate[0, places]])
    return np.vstack([found, point]), len(found)
