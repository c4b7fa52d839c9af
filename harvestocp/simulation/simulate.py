"""What a given policy does and earns."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import casadi as ca
import numpy as np

from harvestocp.errors import ModelError, UnboundedError
from harvestocp.model.fit_table import provisos
from harvestocp.model.noise import noise_left_out
from harvestocp.model.problem import Problem, range_of, require_problem
from harvestocp.model.reformulation import with_a_control
from harvestocp.model.series import beyond_ends
from harvestocp.numerics.arrays import Array
from harvestocp.numerics.kernel import Kernel, column
from harvestocp.numerics.piecewise import split, times_in
from harvestocp.numerics.threads import exclusive
from harvestocp.output.page import Page, Table, Tabulated, shown
from harvestocp.output.solution_text import objective_name, span
from harvestocp.pontryagin.compiled_model import CompiledModel, compile_model
from harvestocp.pontryagin.events import with_events
from harvestocp.pontryagin.scaling import floor_sizes
from harvestocp.results.curves import Curve, courses_of, curves_of, table_of
from harvestocp.simulation.closed_loop import NODES, follow_feedback
from harvestocp.simulation.depletion import StatePath, follow
from harvestocp.simulation.given_controls import scheduled_controls
from harvestocp.simulation.policies import Given, Policy, Start, doubts_on, feedback_in, mistaken_functions, prepared
from harvestocp.simulation.restrictions import broken_restrictions

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FIRST_INTERVALS = 32  # the integrator cuts them further as it needs
_NEGLIGIBLE = 1e-12  # the discount factor at which an infinite horizon is cut
_ROWS = 200  # the fewest in a table, enough for a smooth line
_STRETCHES = (1, 4, 16)  # of that horizon, for a payoff that grows almost as fast as it is discounted
_FADED = 1e-6  # the share of the payoff that the last third of such a run may hold
_NOT_FADING = 0.25  # with more than this a longer run will not help
_BROKEN = 1e-6  # of a constraint's size: an optimal policy, simulated, keeps within it
_OUTSIDE = 1e-7  # likewise of a control's size
_LOOKING = 10  # times that, or a rule's own error: a policy that looks at the states reacts with some slack
_FITTED = 1e-9  # of a control's size: the error of its polynomials


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Simulation(Tabulated):
    """What a given policy does and earns, as `simulate` finds it.

    Attributes
    ----------
    problem : Problem
        The model, with the horizon and the start that were used.
    objective, horizon : float
        What the policy earns, and for how long it ran.
    t : numpy.ndarray
        A grid of times that is fine enough to draw.
    states, controls : dict of str to Curve
        Each as a function of time; the controls as they were carried out.
    feasible : bool
        Whether the policy kept every limit and constraint.
    notes : tuple of str
        They name those that it broke, and any stock that ran out.

    Examples
    --------
    >>> import harvestocp as ho
    >>> run = ho.simulate(ho.load("schaefer"), {"E": 0.355}, horizon=100)
    >>> round(run.states["x"](100), 2), run.feasible
    (40.25, True)
    """

    problem: Problem
    objective: float
    horizon: float
    t: Array
    states: Mapping[str, Curve]
    controls: Mapping[str, Curve]
    feasible: bool
    notes: tuple[str, ...]

    def table(self, times: Any = None) -> dict[str, Array]:
        """The run as columns, as `pandas.DataFrame` takes them.

        Parameters
        ----------
        times : array_like, optional
            By default the grid `t`.

        Returns
        -------
        dict of str to numpy.ndarray
            t, each state, control and series, and any harvest.

        Raises
        ------
        ModelError
            If a time is outside the horizon.

        Examples
        --------
        >>> import harvestocp as ho
        >>> run = ho.simulate(ho.load("schaefer"), {"E": 0.355}, horizon=100)
        >>> list(run.table())
        ['t', 'x', 'E', 'harvest']
        """
        return table_of(self.problem, self.t if times is None else times, states=self.states, controls=self.controls)

    def plot(self) -> "Figure":
        """Draw the states and the controls against time.

        Returns
        -------
        matplotlib.figure.Figure
            One of pyplot's, so that `plt.show()` and notebooks show it.

        Examples
        --------
        >>> import harvestocp as ho
        >>> run = ho.simulate(ho.load("schaefer"), {"E": 0.355}, horizon=100)
        >>> run.plot().savefig("run.png")
        """
        from harvestocp.output.plots.simulation import plot_simulation

        return plot_simulation(self.problem, self.t, self.states, self.controls, self.objective)

    def _page(self) -> Page:
        facts = [("objective", f"{shown(self.objective, 11)} ({objective_name(self.problem)})")]
        facts.append(("horizon", span(self.problem, self.horizon)))
        rows = [(name, *own) for name, own in courses_of(self.problem, self.t, self.states, self.controls).items()]
        summary = Table(("", "start", "end", "lowest", "highest"), rows)
        return Page(self.problem.title, Table(("", ""), facts), summary, *self.notes)


@exclusive
def simulate(
    problem: Problem,
    controls: Given = None,
    horizon: float | None = None,
    initial: Start | None = None,
) -> Simulation:
    """Follow the model without noise under a given policy, and add up what they earn.

    Parameters
    ----------
    problem : Problem
        The model and its objective.
    controls : dict, Solution or Rule, optional
        For each control a number, a function of time, or a formula, which may use t and the states; and for
        each choice a number. One that is left out takes its `default`. A solution gives its controls and choices,
        and its periodic starts and free horizon.
    horizon : float, optional
        In place of the problem's own.
    initial : dict or sequence of float, optional
        Other starts for some states, or one for each.

    Returns
    -------
    Simulation
        A policy that breaks a limit is followed all the same, and is not `feasible`.

    Raises
    ------
    ModelError
        If an argument is wrong, a control has no value, or the horizon is free.
    SolveError
        If the states blow up, or the payoff has no finite sum.

    Examples
    --------
    >>> import harvestocp as ho
    >>> run = ho.simulate(ho.load("schaefer"), {"E": "0.5*(t > 5)"}, initial={"x": 20})
    >>> round(run.controls["E"](10), 6)
    0.5
    """
    require_problem(problem)
    stated, (problem, given) = problem, prepared(problem, controls, horizon, initial)
    model = compile_model(with_a_control(problem))
    numbers, system, notes = model.numbers, model.system, mistaken_functions(problem, given)
    end, looking = numbers.longest, feedback_in(model, given)

    def until(end: float) -> StatePath:
        if looking:
            return follow_feedback(Policy.of(model, given, end))
        edges = with_events(model, np.linspace(0, end, _FIRST_INTERVALS + 1))
        return follow(model, scheduled_controls(model, given, edges))

    path = until(end) if math.isfinite(end) else _for_ever(until, numbers.discount)
    if math.isinf(end):
        end = float(path.working.edges[-1])
        notes.insert(
            0, f"The horizon is infinite. The run ends at {model.date(end)}, past which all is discounted away."
        )
    errors = [own._rule.error for own in looking.values() if not isinstance(own, str)]
    terminal, broken = _terminal_and_broken(
        model,
        path,
        max([_BROKEN, *(_LOOKING * min(own, _LOOKING * _BROKEN) for own in errors)])
        + _LOOKING * _BROKEN * bool(looking),
        bool(looking),
    )
    broken += [*broken_restrictions(model, path.planned, path.working), *_broken_choices(stated, model)]
    t, start = path.working.edges, problem.start
    earned = path.earned(t[-1:]).item() + (
        math.exp(-numbers.discount * end) * terminal if math.isfinite(numbers.longest) else 0
    )
    return Simulation(
        problem=problem,
        objective=model.equations.sense * earned + 0.0,
        horizon=end,
        t=start + split(t, np.ceil(np.diff(t) / end * _ROWS - 1e-6)),
        states=curves_of(path.working, problem.states, start, logarithm=system.logs, lower=path.floors),
        controls=curves_of(path.controls, stated.controls, start, **(_ranges(path) if looking else {})),
        feasible=not (broken or path.notes),
        notes=(
            *notes,
            *path.notes,
            *noise_left_out(problem),
            *provisos(problem),
            *doubts_on(problem, controls),
            *beyond_ends(problem.series, start, start + end),
            *([f"This policy breaks: {'; '.join(broken)}."] if broken else []),
        ),
    )


def _ranges(path: StatePath) -> dict[str, Array]:
    """Those of the controls at their samples. Where a rule jumps, a polynomial through them would overshoot."""
    samples = path.controls.at(NODES)
    return {"lower": samples.min(axis=(0, 1)), "upper": samples.max(axis=(0, 1))}


def _for_ever(until: Callable[[float], StatePath], discount: float) -> StatePath:
    """A run so long that its last third adds next to nothing."""
    if not discount:
        raise ModelError("an infinite horizon without discounting has no end to simulate to. Give a finite one.")
    for stretch in _STRETCHES:
        path = until(end := float(f"{stretch * math.log(1 / _NEGLIGIBLE) / discount:.3g}"))
        flows = np.abs(np.diff(path.earned(np.linspace(0, end, 301))[:, 0]))
        if flows[200:].sum() <= _FADED * flows.sum():
            return path
        if flows[200:].sum() > _NOT_FADING * flows.sum():
            break
    raise UnboundedError(
        "the payoff grows about as fast as it is discounted, so no sum over an infinite horizon can be given. "
        "Give a finite horizon."
    )


def _broken_choices(stated: Problem, model: CompiledModel) -> Iterator[str]:
    for name in stated.choices:
        low, high = range_of(stated, name)
        if not low <= model.numbers.values[name] <= high:
            yield f"the limits of {name}"
    for own in model.equations.on_choices:
        left, right = (model.numbers.constants[(*own.key, side)] for side in ("left", "right"))
        excess = {"<=": left - right, ">=": right - left, "==": abs(left - right)}[own.relation]
        if excess > _BROKEN * (abs(left) + abs(right)):
            yield own.label


def _terminal_and_broken(
    model: CompiledModel, path: StatePath, allowed: float, sampled: bool
) -> tuple[float, list[str]]:
    """The terminal payoff, and each limit or constraint that the path breaks."""
    system, numbers = model.system, model.numbers
    terms, edges = system.terms(), path.working.edges
    times = np.append(times_in(edges, NODES).ravel(), edges[-1])
    x, u = np.maximum(system.to_states(path.working(times)), path.floors), path.controls(times)
    u[-1] = u[-2] if sampled else u[-1]  # between its samples a control that follows a rule is only interpolated

    kernel = Kernel(
        [system.t, system.x, system.u, system.p],
        terminal=terms.terminal,
        excess=column([terms.path, terms.final]),
        bound=column([terms.nodes[own.right] for own in (*system.path, *system.final)]),
        by_control=[ca.jacobian(column([terms.path, terms.final]), system.u)],
    )
    found, count = kernel(times[:, None], x, u, numbers.parameters), len(system.path)
    excess = np.where([*system.path_equal, *system.final_equal], np.abs(found["excess"]), found["excess"])
    sizes = np.abs(found["bound"]) + np.abs(excess).max(axis=0)
    # The controls are fitted to rounding, which shows where both sides are zero, as in (t < 1)*(E - 0.1) == 0.
    rounding = _FITTED * np.nan_to_num(np.abs(found["by_control"]), posinf=0.0) @ np.abs(u).max(axis=0)
    extinct = kernel(times[:, None], x * ~system.logs, u, numbers.parameters)["excess"]
    sizes[:, :count] = np.minimum(sizes[:, :count], floor_sizes(system, excess[:, :count], extinct[:, :count]))
    over = excess > allowed * sizes + rounding
    over[-1, :count] &= ~system.path_controls.any(axis=1)  # a limit that begins as time ends binds no control
    broken = [f"{own.label} at {model.date(times[at.argmax()], 4)}" for own, at in zip(system.path, over.T) if at.any()]
    broken += [own.label for own, missed in zip(system.final, over[-1, count:]) if missed]
    u = path.planned(times[:-1] if sampled else times)  # a catch that stops with its stock breaks no limit
    slack = _OUTSIDE * np.abs(u).max(axis=0)
    outside = ((u < numbers.lower - slack) | (u > numbers.upper + slack)).any(axis=0)
    broken += [f"the limits of {name}" for name, own in zip(model.equations.controls, outside) if own]
    return float(found["terminal"][-1, 0]), broken
