"""How the equilibria, the limit cycles and their stability change with one parameter or control."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from harvestocp.errors import ModelError, brief, suggest
from harvestocp.model.fit_table import provisos
from harvestocp.model.noise import noise_left_out
from harvestocp.model.numbers import finite_number, is_settled
from harvestocp.model.problem import Problem, numbers_of, require_problem
from harvestocp.numerics.threads import exclusive
from harvestocp.output.page import Page, Table, Tabulated, assignments, shown
from harvestocp.pontryagin.compiled_model import CompiledModel, compile_model
from harvestocp.results.curves import Named, free_heading
from harvestocp.results.equilibrium import Bifurcation, Branch, CycleBranch
from harvestocp.simulation.given_controls import with_given_choices
from harvestocp.steady_state.continuation import Continuation
from harvestocp.steady_state.cycles.driver import LimitCycles
from harvestocp.steady_state.cycles.text import branch_page
from harvestocp.steady_state.equilibria import tally_note
from harvestocp.steady_state.equilibrium_equations import EquilibriumEquations
from harvestocp.steady_state.vector_field import VectorField

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class BifurcationDiagram(Tabulated):
    """The equilibria and limit cycles against one parameter or control, as `bifurcations` finds them.

    Attributes
    ----------
    problem : Problem
        The model.
    parameter : str
        What was varied.
    interval : (float, float)
        Over which range.
    controls : dict of str to float
        Those that were held.
    branches : list of Branch
        The curves of equilibria.
    points : list of Bifurcation
        In order of the parameter.
    notes : tuple of str
        What else the reader must know.
    cycles : list of CycleBranch
        The curves of limit cycles, one from each Hopf point. One that joins two Hopf points is listed once.

    Examples
    --------
    >>> import harvestocp as ho
    >>> diagram = ho.bifurcations(ho.load("schaefer"), "E", (0, 1))
    >>> len(diagram.branches), len(diagram.points)
    (2, 1)
    """

    problem: Problem
    parameter: str
    interval: tuple[float, float]
    controls: Mapping[str, float]
    branches: list[Branch]
    points: list[Bifurcation]
    notes: tuple[str, ...]
    _states: list[str]
    cycles: list[CycleBranch] = field(default_factory=list)
    _own_value: float | None = None

    def table(self) -> dict[str, list[Any]]:
        """A row for each point of each branch of equilibria. Each of the `cycles` has a table of its own.

        Returns
        -------
        dict of str to list
            Columns, as `pandas.DataFrame` takes them.

        Examples
        --------
        >>> import harvestocp as ho
        >>> diagram = ho.bifurcations(ho.load("schaefer"), "E", (0, 1))
        >>> list(diagram.table())
        ['E', 'x', 'stable', 'branch']
        """
        branches = self.branches
        columns = {self.parameter: [value for own in branches for value in own.values.tolist()]}
        columns |= {name: [x for own in branches for x in own.states[name].tolist()] for name in self._states}
        columns[free_heading("stable", columns)] = [stable for own in branches for stable in own.stable.tolist()]
        columns[free_heading("branch", columns)] = [k for k, own in enumerate(branches, 1) for _ in own.values]
        return columns

    def plot(self) -> "Figure":
        """Draw each state against the parameter: solid where stable, dashed where not.

        A limit cycle is drawn as its lowest and highest values, and its period has a panel below.

        Returns
        -------
        matplotlib.figure.Figure
            One of pyplot's, so that `plt.show()` and notebooks show it.

        Examples
        --------
        >>> import harvestocp as ho
        >>> diagram = ho.bifurcations(ho.load("schaefer"), "E", (0, 1))
        >>> diagram.plot().savefig("diagram.png")
        """
        from harvestocp.output.plots.bifurcations import plot_diagram

        found = self.branches, self.points, self.cycles
        return plot_diagram(self.problem, self.parameter, self.interval, self.controls, self._states, *found)

    def _page(self) -> Page:
        low, high = map(shown, self.interval)
        where = f"{self.parameter} from {low} to {high}" + (f", at {assignments(self.controls)}" * bool(self.controls))
        if not self.points:
            return Page(f"No bifurcation for {where}. Branches of equilibria: {len(self.branches)}.", *self.notes)
        headings = ["kind", self.parameter, *self._states, "period"]
        headings += ["criticality"] * any(own.kind == "hopf" for own in self.points)
        rows = [
            (own.kind, shown(own.value, 10), *own.state.values(), own.period, own.criticality)[: len(headings)]
            for own in self.points
        ]
        cycles = (branch_page(own, self._own_value) for own in self.cycles)
        return Page(f"Bifurcations for {where}:", Table(headings, rows), *cycles, *self.notes)


@exclusive
def bifurcations(
    problem: Problem, parameter: str, interval: tuple[float, float], controls: Mapping[str, float] | None = None
) -> BifurcationDiagram:
    """Follow every non-negative equilibrium, and the cycles from each Hopf point, as a parameter or a control varies.

    Parameters
    ----------
    problem : Problem
        The model and its objective.
    parameter : str
        The name of a parameter or a control.
    interval : (float, float)
        Its range, as (low, high).
    controls : dict of str to float, optional
        The constant value of each control. One that is left out takes its `default`.

    Returns
    -------
    BifurcationDiagram
        The branches of equilibria, the Hopf, fold and transcritical points on them, and the branches of limit cycles.

    Raises
    ------
    ModelError
        If an argument is wrong, a control has no value, or the model depends on the time.

    Examples
    --------
    >>> import harvestocp as ho
    >>> diagram = ho.bifurcations(ho.load("schaefer"), "E", (0, 1))
    >>> round(diagram.points[0].value, 6)
    0.71
    """
    require_problem(problem)
    problem, controls = with_given_choices(problem, controls, [parameter])
    if parameter not in (known := [*problem.parameters, *problem.choices, *problem.controls]):
        raise ModelError(f"{brief(parameter)} is not a parameter or a control. {suggest(str(parameter), known)}")
    if not isinstance(interval, tuple | list | np.ndarray) or len(interval) != 2:
        raise ModelError(f"the range of {parameter} must be (low, high), not {brief(interval)}.")
    low, high = (finite_number(end, f"each end of the range of {parameter}") for end in interval)
    if not low < high:
        raise ModelError(f"the range of {parameter} must be (low, high) with low < high, not ({low:g}, {high:g}).")
    if isinstance(problem.parameters.get(parameter), str):
        problem = problem.with_parameters(**{parameter: numbers_of(problem).values[parameter]})
    return _diagram(problem, parameter, low, high, controls)


def _diagram(
    problem: Problem, parameter: str, low: float, high: float, controls: Mapping[str, float] | None
) -> BifurcationDiagram:
    rates = VectorField(compile_model(problem), controls, [parameter], (low, high))
    states = rates.resting()
    found = Continuation(rest := EquilibriumEquations(rates, states, [parameter]), low, high)
    branches = [Branch(y[:, -1], Named(zip(states, y.T)), stable) for y, stable in found.branches]
    events = sorted(found.events, key=lambda event: event.y[-1])
    own_value = _own_value(rates.model, parameter)
    hopfs = [event for event in events if event.kind == "hopf"]
    cycles = LimitCycles(rates, rest, hopfs, (low, high), [] if own_value is None else [own_value])
    criticality = iter(cycles.criticality)
    points = [
        Bifurcation(
            kind,
            float(y[-1]),
            Named(zip(states, y.tolist())),
            2 * math.pi / float(frequency) if kind == "hopf" else None,
            next(criticality) if kind == "hopf" else None,
        )
        for kind, y, frequency in events
        if kind != "kink"
    ]
    notes = [
        f"Stability also changes at {parameter} = {event.y[-1]:.8g}, where a branch crosses a kink of the model."
        for event in events
        if event.kind == "kink"
    ]
    if found.lines:
        notes.append("Some equilibria are not isolated, but form lines or surfaces. Those are left out.")
    notes += [*cycles.notes, *noise_left_out(problem), *provisos(problem), *tally_note(problem, states)]
    return BifurcationDiagram(
        problem, parameter, (low, high), rates.held, branches, points, tuple(notes), states, cycles.branches, own_value
    )


def _own_value(model: CompiledModel, parameter: str) -> float | None:
    """That of a parameter, or the default of a control or a choice if it has one."""
    if parameter in model.problem.choices and not is_settled(model.problem, parameter):
        return None
    parameters = dict(zip(model.equations.parameters, model.numbers.parameters.tolist()))
    value = parameters.get(parameter, model.numbers.constants.get(("controls", parameter, "default")))
    return None if value is None else float(value)
