"""The optimal policy over a grid of parameters."""

import itertools
import math
import warnings
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from harvestocp.errors import ModelError, SolveError, brief, suggest
from harvestocp.model import limits
from harvestocp.model.fit_table import provisos
from harvestocp.model.likely_mistakes import unused_parameters
from harvestocp.model.noise import noise_left_out
from harvestocp.model.numbers import finite_number
from harvestocp.model.problem import Problem, require_problem
from harvestocp.model.series import beyond_ends
from harvestocp.output.decision_text import decided, decided_names
from harvestocp.output.layout.families import FEW, grouped, in_short
from harvestocp.output.page import Page, Table, Tabulated, assignments, date
from harvestocp.output.progress import counting
from harvestocp.output.solution_text import steady_state_of
from harvestocp.results.curves import free_heading
from harvestocp.settings import Collocation, Sweep, settings_of
from harvestocp.solution import Solution
from harvestocp.studies.parallel import solve_in_chunks
from harvestocp.studies.warm_starts import Outcome, solve_chain, stride_for

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_SWITCHES = 30  # columns of the table, for one control


@dataclass(frozen=True, eq=False, repr=False)
class Scan(Tabulated):
    """The optimal policy at each point of a grid, as `scan` finds it.

    Attributes
    ----------
    problem : Problem
        The model before any change.
    grid : dict of str to list of float
        The values of each name.
    points : list of dict
        Every combination, with the last name varying fastest.
    solutions : list of Solution
        In the same order. A point that failed holds its error.
    interrupted : bool
        Whether Ctrl-C stopped the scan.

    Examples
    --------
    >>> import harvestocp as ho
    >>> found = ho.scan(ho.load("schaefer"), {"c": [10, 20]})
    >>> found.points
    [{'c': 10.0}, {'c': 20.0}]
    """

    problem: Problem
    grid: Mapping[str, list[float]]
    points: list[dict[str, float]]
    solutions: list[Outcome]
    interrupted: bool

    def table(self) -> dict[str, list[Any]]:
        """A row for each point: its values, objective, verdict, choices, arcs, first 30 switch times, and any error.

        If any endless policy comes to rest, `long_run_NAME` follows for each state and control.

        Returns
        -------
        dict of str to list
            Columns, as `pandas.DataFrame` takes them.

        Examples
        --------
        >>> import harvestocp as ho
        >>> found = ho.scan(ho.load("schaefer"), {"c": [10, 20]})
        >>> found.table()["verified"]
        [True, True]
        """
        columns: dict[str, list[Any]] = {name: [point[name] for point in self.points] for name in self.grid}
        solved = [own if isinstance(own, Solution) else None for own in self.solutions]

        def add(heading: str, values: Iterable[Any]) -> None:
            columns[free_heading(heading, columns)] = list(values)

        add("objective", (own.objective if own else math.nan for own in solved))
        add("verified", (bool(own and own.certificate.verified) for own in solved))
        for name in self._chosen:
            add(name, (decided(own)[name] if own else math.nan for own in solved))
        if any(own and own.unrestricted_objective is not None for own in solved):
            free = (own and own.unrestricted_objective for own in solved)
            add("unrestricted_objective", (math.nan if own is None else own for own in free))
        for name in self.problem.controls:
            arcs = [own.arcs[name] if own else [] for own in solved]
            add(f"arcs_{name}", ("-".join(arc.kind for arc in own) for own in arcs))
            for index in range(1, min(max(map(len, arcs)), _MOST_SWITCHES + 1)):
                add(f"switch_{name}_{index}", (own[index].start if index < len(own) else math.nan for own in arcs))
        add("error", ("" if isinstance(own, Solution) else str(own) for own in self.solutions))
        for name, values in self._long_run().items():
            add(f"long_run_{name}", values)
        return columns

    def plot(self) -> "Figure":
        """Draw the objective and the switch times against the name that takes the most values.

        Returns
        -------
        matplotlib.figure.Figure
            One of pyplot's, so that `plt.show()` and notebooks show it.

        Examples
        --------
        >>> import harvestocp as ho
        >>> found = ho.scan(ho.load("schaefer"), {"c": [10, 20]})
        >>> found.plot().savefig("scan.png")
        """
        from harvestocp.output.plots.scan import plot_scan

        return plot_scan(self.problem, self.grid, self.points, self.solutions)

    @property
    def _chosen(self) -> list[str]:
        return [name for name in decided_names(self.problem) if name not in self.grid]

    def _long_run(self) -> dict[str, list[float]]:
        """Each state and control at each point, if any point ends in a steady state."""
        levels = [steady_state_of(own) if isinstance(own, Solution) else {} for own in self.solutions]
        names = [*self.problem.states, *self.problem.controls] if any(levels) else []
        return {name: [own.get(name, math.nan) for own in levels] for name in names}

    def _long_run_page(self) -> Page:
        columns = self._long_run()
        rows = [
            (*point.values(), *levels)
            for point, *levels in zip(self.points, *columns.values())
            if not all(map(math.isnan, levels))
        ]
        headings = (*(f"initial {name}" if name in columns else name for name in self.grid), *columns)
        heading = "The steady state in the long run" + ", where there is one" * (len(rows) < len(self.points))
        return Page(f"{heading}:", Table(headings, rows, len(self.grid))) if rows else Page()

    def _notes(self) -> list[str]:
        solved = [own for own in self.solutions if isinstance(own, Solution)]
        notes = [note for own in solved for note in (*provisos(own.problem), *noise_left_out(own.problem))]
        notes += [note for own in solved for note in beyond_ends(own.problem.series, own.problem.start, own._end)]
        return list(dict.fromkeys(notes))

    def _controls_alike(self) -> list[list[str]]:
        """Of many controls, those whose arcs read the same at every point share a column."""
        controls, solved = self.problem.controls, [own for own in self.solutions if isinstance(own, Solution)]
        if len(controls) <= FEW:
            return [[name] for name in controls]
        return list(grouped(controls, lambda name: tuple(_sequence(own, name) for own in solved)).values())

    def _page(self) -> Page:
        rows, errors, controls = [], [], self._controls_alike()
        for point, own in zip(self.points, self.solutions):
            if isinstance(own, Solution):
                arcs = (_sequence(own, names[0]) for names in controls)
                choices = (decided(own)[name] for name in self._chosen)
                rows.append((*point.values(), own.objective, own.certificate.verified, *choices, *arcs))
            elif not isinstance(own, NotReached):
                rows.append((*point.values(), None, "failed", *[""] * len([*self._chosen, *controls])))
                errors.append(f"At {assignments(point)}: {own}")
        headings = (*self.grid, "objective", "verified", *self._chosen)
        table = Table((*headings, *(f"arcs of {in_short(names)}" for names in controls)), rows, len(self.grid))
        stopped = f"Stopped early: {len(rows)} of {len(self.points)} points are done." if self.interrupted else None
        more = f"{len(errors) - 5} more points failed." if len(errors) > 5 else None
        return Page(self.problem.title, table, self._long_run_page(), *errors[:5], more, *self._notes()[:5], stopped)


def _sequence(solution: Solution, name: str) -> str:
    first, *others = solution.arcs[name]
    words = [
        first.kind,
        *(f"{date(solution.problem, arc.start - solution.problem.start, 4)} {arc.kind}" for arc in others[:4]),
    ]
    return " | ".join(words) + (f" | {len(others) - 4} more" if len(others) > 4 else "")


class NotReached(SolveError):
    """Stands for a point that Ctrl-C kept the scan from."""


def scan(
    problem: Problem,
    grid: Mapping[str, Iterable[float]],
    executor: Executor | None = None,
    *,
    method: str | Collocation | Sweep = "collocation",
) -> Scan:
    """Solve at every combination of some values, each point starting from its neighbour's solution.

    Ctrl-C returns the points done so far, with a warning.

    Parameters
    ----------
    problem : Problem
        The model and its objective.
    grid : dict of str to iterable of float
        A name is a parameter, a state (for its start), a choice (which is then held), "horizon", "start" or "discount".
    executor : concurrent.futures.Executor, optional
        To solve on. Use processes, as solves in one process run one at a time.
    method : {"collocation", "sweep"}, Collocation or Sweep, default "collocation"
        As for `solve_ocp`.

    Returns
    -------
    Scan
        A point that fails, or that the executor loses, holds its error, and the scan goes on.

    Raises
    ------
    ModelError
        If the grid, the executor or the method is wrong.

    Examples
    --------
    >>> import harvestocp as ho
    >>> found = ho.scan(ho.load("schaefer"), {"c": [10, 20]})
    >>> cheap, dear = found.solutions
    >>> cheap.objective > dear.objective
    True
    """
    found, finished = run_scan(problem, grid, executor, method)
    if found.interrupted:
        warnings.warn(f"The scan was stopped, with {finished} of {len(found.points)} points done.", stacklevel=2)
    return found


def run_scan(
    problem: Problem,
    grid: Mapping[str, Iterable[float]],
    executor: Executor | None,
    method: str | Collocation | Sweep,
    workers: int | None = None,
) -> tuple[Scan, int]:
    """The scan, and how many of its points were finished. `workers` is the executor's number of them, if known."""
    require_problem(problem)
    axes, settings = _axes(problem, grid), settings_of(method)
    points = [dict(zip(axes, values)) for values in itertools.product(*axes.values())]
    order, stride = _serpentine(list(axes.values())), stride_for(len([*axes.values()][-1]))
    chain, done, interrupted = [points[index] for index in order], dict[int, Outcome](), False
    try:
        with counting(len(points), "scan") as tick:
            if executor is None:
                solve_chain(problem, chain, settings, stride, done, tick)
            else:
                solve_in_chunks(problem, chain, settings, stride, done, tick, executor, workers)
    except KeyboardInterrupt:
        interrupted = True
    found = {order[place]: outcome for place, outcome in done.items()}
    missing = NotReached("the scan was stopped before this point.")
    outcomes = [found.get(index, missing) for index in range(len(points))]
    return Scan(problem, axes, points, outcomes, interrupted), len(done)


def _axes(problem: Problem, grid: Mapping[str, Iterable[float]]) -> dict[str, list[float]]:
    if not isinstance(grid, Mapping) or not grid:
        raise ModelError(f"the grid must be a dict such as {{'delta': [0.01, 0.05, 0.1]}}, not {brief(grid)}.")
    known, axes, size = [*problem.parameters, *problem.states, *problem.choices, "horizon", "start", "discount"], {}, 1
    for name, values in grid.items():
        if name not in known:
            hint = "The solver chooses a control." if name in problem.controls else suggest(str(name), known)
            hint = "For a series, multiply it by a parameter, and scan that." if name in problem.series else hint
            raise ModelError(f"cannot scan {brief(name)}: it is not a parameter. {hint}")
        if name in problem.states and problem.states[name].periodic:
            raise ModelError(f"cannot scan '{name}': it is periodic, so the solver chooses its start.")
        if name in unused_parameters(problem):
            raise ModelError(f"nothing in the model uses '{name}', so every point would be the same. Is it missing?")
        try:
            own = list(itertools.islice([] if isinstance(values, str) else values, limits.SCAN_POINTS + 1))
        except TypeError:
            own = []
        if not own:
            raise ModelError(f"the values of {name} must be a list of numbers, not {brief(values)}.")
        require_scan_size(size := size * len(own))
        axes[name] = [
            math.inf if name == "horizon" and value == math.inf else finite_number(value, f"each value of {name}")
            for value in own
        ]
    return axes


def require_scan_size(points: int) -> None:
    if points > limits.SCAN_POINTS:
        raise ModelError(f"the scan is over the limit of {limits.SCAN_POINTS:,} points. Use fewer values.")


def _serpentine(axes: list[list[float]]) -> list[int]:
    """The places in grid order, so arranged that each point is next to the one before it."""
    order = [0]
    for values in axes:
        rising = sorted(range(len(values)), key=values.__getitem__)
        order = [place * len(values) + own for k, place in enumerate(order) for own in rising[:: (-1) ** k]]
    return order
