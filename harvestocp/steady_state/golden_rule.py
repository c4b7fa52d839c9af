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
from harvestocp.numerics.arrays import Array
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
_HEADING_THERE = 0.05  # and a rough one that comes this near is on its way there
_LATE = np.linspace(0.5, 0.8, 50)  # of a rough path's span: past the approach, and before the end is felt
_NONE = 1e-7  # of its scale: what is left of a dying stock, or of the effort on it, where an endless path is cut
_TRIAL_SECONDS = 30  # for the trial policies, which as a rule need a few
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
    minimized : bool
        Whether `profit` is such a cost.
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
        If no steady state meets Pontryagin's conditions; or if a stock may be lost in the long run, and the optimal
        path cannot be found to tell.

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
    """The steady state that the best path from the start goes to, and notes on the others and on any doubt."""
    names, chosen, why, notes = conditions.rest.states, 0, "with the best payoff", list[str]()
    if model.discount > 0:
        long_run = _LongRun(model, conditions)
        try:
            if reached := long_run.among(found):
                (found, chosen, notes), why = reached, "nearest to where the optimal path from the start goes"
        except (SolveError, OutOfTime) as error:
            if len(found) and long_run.extinction_in_question(found[0]):
                cause = f"{error}" if isinstance(error, SolveError) else f"It took over {_SECONDS} s."
                raise SolveError(
                    "only the optimal path can tell whether a stock is lost in the long run, and that path "
                    f"could not be found. {cause[0].upper()}{cause[1:]} See what solve_ocp does."
                ) from None
            notes = ["The optimal path from the start could not be found, so it is not known to come here."]
    if not len(found):
        raise SolveError(
            "no steady state meets Pontryagin's conditions. It may pay to use the stock up, or to grow without end: "
            "give each stock a min and each control a max, or see what solve_ocp does over a long horizon."
        )
    if conditions.on_a_line(found[chosen]):
        notes.append("A whole line of steady states meets the conditions, so another start may lead to another.")
    if others := [assignments(dict(zip(names, own)), 5) for own in np.delete(found, chosen, 0)[:3]]:
        notes.append(f"This is the one {why}. Others that meet the conditions: {'; or '.join(others)}.")
    return found[chosen], notes


class _LongRun:
    """Where the best path from the start goes, if it has for ever."""

    def __init__(self, model: CompiledModel, conditions: GoldenRuleConditions) -> None:
        path = model.problem.constraints.get("path", ())
        self.model = compile_model(model.problem.replace(horizon=math.inf, constraints={"path": path}))
        self.conditions, self.clock = conditions, Clock(_SECONDS)
        self.places = [model.system.states.index(name) for name in conditions.rest.states]

    def among(self, found: Array) -> tuple[Array, int, list[str]] | None:
        """The steady states, with any that the path shows the search to have missed; the place of the nearest; notes.

        None if there is only one, and no reason to doubt it.
        """
        line = any(map(self.conditions.on_a_line, found))
        if len(found) == 1 and self.conditions.thorough and not line and not self.extinction_in_question(found[0]):
            return None
        for exact in (False, True)[line or len(found) == 0 :]:
            path = self._path(found, exact)
            if line and path.endless and not path.period:  # a point of the line that is merely near will not do
                found = found[[not self.conditions.on_a_line(own) for own in found]]
            if (self._distances(found, path) > _SAME_STATE).all():
                found = self._with_its_end(found, path)
            if len(found) and (path.endless or self._distances(found, path).min() < _HEADING_THERE):
                break
        if not len(found):
            return None
        distances = self._distances(found, path)
        astray = distances.min() > _HEADING_THERE or bool(path.period)
        notes = ["The optimal path from the start does not come to rest here. solve_ocp shows what it does."] * astray
        return found, int(distances.argmin()), notes

    def _path(self, found: Array, exact: bool) -> Trajectory:
        return best_path(self.model, self.clock, lambda own, *_: as_targets(own, self.conditions, found), exact)

    def extinction_in_question(self, point: Array) -> bool:
        """Whether a stock is lost here, or is kept here and lost by a leading trial policy."""
        if self.conditions.rest.lost(point[self.conditions.x]):
            return True
        try:
            survey = Record(*initial_guess(self.model)).survey(Clock(_TRIAL_SECONDS))
            survey.try_rule()
        except (SolveError, OutOfTime):
            return True
        leaders, x = survey.trials[:1] + [own for own in survey.trials if own.by_rule], point[self.conditions.x]
        return any((np.abs(survey.path_of(own).long_run[0, self.places]) < GONE * x).any() for own in leaders)

    def _distances(self, found: Array, path: Trajectory) -> Array:
        """The mean gap of each one's states from those of the path's long run, over their size."""
        x, states = path.long_run[0, self.places], found[:, self.conditions.x]
        sizes = np.abs(states).max(axis=0, initial=0.0) + np.abs(x) + _NONE * self.conditions.rest.scale
        return np.asarray((np.abs(states - x) / sizes).mean(axis=1))

    def _with_its_end(self, found: Array, path: Trajectory) -> Array:
        conditions = self.conditions
        if not path.endless or path.period:
            late = path(path.edges[-1] * _LATE)
            return conditions.joined(found, np.append(late.x[:, self.places].mean(axis=0), late.u.mean(axis=0)))
        # An exact path meets the conditions where it rests, even with a stock gone, where Newton's method may fail.
        last, x = path.last, path.long_run[0, self.places]
        x = np.where(np.abs(x) < _NONE * conditions.rest.scale, 0.0, x)
        u = np.where(np.abs(last.u[0]) < _NONE * conditions.yields.scale[conditions.u], 0.0, last.u[0])
        u = np.clip(u, conditions.lower, conditions.upper)
        point = np.concatenate([x, u, last.multiplier[0, conditions.yields.kept], last.costate[0, self.places]])
        return np.vstack([found, point])
