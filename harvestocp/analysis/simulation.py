"""What a given policy does and earns."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from harvestocp.analysis.course import Course, follow
from harvestocp.analysis.policy import scheduled_controls
from harvestocp.curves import Curve, curves_of, table_of
from harvestocp.errors import ModelError, UnboundedError, brief, suggest
from harvestocp.model.numbers import Array
from harvestocp.model.problem import Problem, require_problem
from harvestocp.output.page import Page, Table, Tabulated, shown
from harvestocp.output.solution_text import objective_name
from harvestocp.pontryagin.instance import system_of
from harvestocp.pontryagin.kernel import Kernel, column, exclusive
from harvestocp.pontryagin.piecewise import gauss, split, times_in
from harvestocp.pontryagin.seasons import breaks, with_breaks

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Start = Mapping[str, float] | Sequence[float]
_NEGLIGIBLE = 1e-12  # the discount factor at which an infinite horizon is cut


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Simulation(Tabulated):
    """`feasible` says whether the policy kept every limit and constraint; `notes` names those that it broke."""

    problem: Problem
    objective: float
    horizon: float
    t: Array
    states: Mapping[str, Curve]
    controls: Mapping[str, Curve]
    feasible: bool
    notes: tuple[str, ...]

    def table(self, times: Any = None) -> dict[str, Array]:
        """Columns t, each state and control, and any harvest, at `times` or else on the grid."""
        return table_of(self.problem, self.t if times is None else times, states=self.states, controls=self.controls)

    def plot(self) -> "Figure":
        """The states and controls against time."""
        from harvestocp.output.analysis_plots import plot_simulation

        return plot_simulation(self)

    def _page(self) -> Page:
        facts = [("objective", f"{shown(self.objective, 11)} ({objective_name(self.problem)})")]
        facts.append(("horizon", shown(self.horizon, 10)))
        columns = self.table(times_in(self.t, np.linspace(0, 1, 9)).ravel())
        rows = [
            (name, *map(float, (own[0], own[-1], own.min(), own.max()))) for name, own in columns.items() if name != "t"
        ]
        summary = Table(("", "start", "end", "lowest", "highest"), rows)
        return Page(self.problem.title, Table(("", ""), facts), summary, *self.notes)


@exclusive()
def simulate(
    problem: Problem,
    controls: Mapping[str, Any] | None = None,
    horizon: float | None = None,
    initial: Start | None = None,
) -> Simulation:
    """Follow the model under the given controls, and add up what they earn.

    A control is a number, a function of time, or a formula in t and the parameters; one left out takes its default.
    """
    require_problem(problem)
    problem = _restarted(problem, horizon, initial)
    numbers, system, notes = problem._numbers, system_of(problem), []
    end = numbers.longest
    if problem._equations.free_horizon:
        raise ModelError("this problem's horizon is free. Give one to simulate: horizon=..., or --horizon.")

    def until(end: float) -> Course:
        edges = with_breaks(np.linspace(0, end, 33), breaks(system, numbers, 0.0, end))
        return follow(system, numbers, scheduled_controls(problem, controls, edges))

    course = until(end) if math.isfinite(end) else _for_ever(until, numbers.discount)
    if math.isinf(end):
        end = float(course.working.edges[-1])
        notes.append(f"The horizon is infinite. The run ends at t = {end:g}, past which all is discounted away.")
    terminal, broken = _reckoning(problem, course)
    t = course.working.edges
    earned = course.earned(t[-1:]).item() + (
        math.exp(-numbers.discount * end) * terminal if math.isfinite(numbers.longest) else 0
    )
    return Simulation(
        problem=problem,
        objective=problem._equations.sense * earned + 0.0,
        horizon=end,
        t=split(t, np.ceil(np.diff(t) / end * 200 - 1e-6)),
        states=curves_of(course.working, problem.states, logarithm=system.logs, lower=course.floors),
        controls=curves_of(course.controls, problem.controls),
        feasible=not (broken or course.notes),
        notes=(*notes, *course.notes, *([f"This policy breaks: {'; '.join(broken)}."] if broken else [])),
    )


def _for_ever(until: Callable[[float], Course], discount: float) -> Course:
    """A run so long that its last third adds next to nothing."""
    if not discount:
        raise ModelError("an infinite horizon without discounting has no end to simulate to. Give a finite one.")
    for stretch in (1, 4, 16):
        course = until(end := float(f"{stretch * math.log(1 / _NEGLIGIBLE) / discount:.3g}"))
        flows = np.abs(np.diff(course.earned(np.linspace(0, end, 301))[:, 0]))
        if flows[200:].sum() <= 1e-6 * flows.sum():
            return course
        if flows[200:].sum() > 0.25 * flows.sum():
            break
    raise UnboundedError(
        "the payoff grows about as fast as it is discounted, so no sum over an infinite horizon can be given. "
        "Give a finite horizon."
    )


def _restarted(problem: Problem, horizon: float | None, initial: Start | None) -> Problem:
    changes: dict[str, Any] = {} if horizon is None else {"horizon": horizon}
    if initial is not None:
        if not isinstance(initial, Mapping):
            if np.shape(initial) != (len(problem.states),):
                raise ModelError(
                    f"initial must be a dict, or one value for each of {', '.join(problem.states)}; "
                    f"not {brief(initial)}."
                )
            initial = dict(zip(problem.states, initial))
        changes["states"] = states = dict(problem.states)
        for name, value in initial.items():
            if name not in states:
                raise ModelError(f"{brief(name)} is not a state. {suggest(str(name), states)}")
            states[name] = dataclasses.replace(states[name], initial=value)
    return problem.replace(**changes) if changes else problem


def _reckoning(problem: Problem, course: Course) -> tuple[float, list[str]]:
    """The terminal payoff, and each limit or constraint that the course breaks."""
    system, numbers = system_of(problem), problem._numbers
    terms, edges = system.terms(), course.working.edges
    times = np.append(times_in(edges, gauss(6)[0]).ravel(), edges[-1])
    x, u = np.maximum(system.to_states(course.working(times)), course.floors), course.controls(times)

    kernel = Kernel(
        [system.t, system.x, system.u, system.p],
        terminal=terms.terminal,
        excess=column([terms.path, terms.final]),
        bound=column([terms.nodes[own.right] for own in (*system.path, *system.final)]),
    )
    found, count = kernel(times[:, None], x, u, numbers.parameters), len(system.path)
    excess = np.where([*system.path_equal, *system.final_equal], np.abs(found["excess"]), found["excess"])
    over = excess > 1e-6 * (np.abs(found["bound"]) + np.abs(excess).max(axis=0))
    broken = [f"{own.label} at t = {times[at.argmax()]:.4g}" for own, at in zip(system.path, over.T) if at.any()]
    broken += [own.label for own, missed in zip(system.final, over[-1, count:]) if missed]
    slack = 1e-7 * np.abs(u).max(axis=0)
    outside = ((u < numbers.lower - slack) | (u > numbers.upper + slack)).any(axis=0)
    broken += [f"the limits of {name}" for name, own in zip(problem.controls, outside) if own]
    return float(found["terminal"][-1, 0]), broken
