"""Collocation against the sweep: two methods that share only the model."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from harvestocp.errors import ModelError, SolveError
from harvestocp.model.fit_table import provisos
from harvestocp.model.noise import noise_left_out
from harvestocp.model.problem import Problem, numbers_of, range_of, require_problem
from harvestocp.model.series import beyond_ends
from harvestocp.output.layout.families import FEW, grouped, in_short
from harvestocp.output.page import Displayed, Page, Table, date, shown
from harvestocp.results.arc import Arc, arcs_between, kinds_at
from harvestocp.results.calendar import since_start
from harvestocp.results.curves import Curve
from harvestocp.settings import Collocation, Sweep
from harvestocp.solution import Solution
from harvestocp.solving import solve_ocp
from harvestocp.sweep.grid import RESOLVED_STEPS
from harvestocp.sweep.long_horizon import UNDISTURBED

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_OBJECTIVE = 1e-4  # relative: ten times the sweep's own tolerance, as its grid costs it that much
_DISTANCE = 0.02  # of a curve's size: what a control that is constant on each step leaves in the costates
_FAINT = 1e-5  # of the objective: the most that any control could change it by, if so weak a pull lasted throughout
_ALONG_AN_ARC = (np.arange(100) + 0.5) / 100
_UNCLEAR = ("chattering", "indifferent")
_FLOOR = 1e-3  # of the natural size, for an objective or a costate that happens to be zero
_GONE = 1e-5  # of its peak: a stock below this is gone
_SAME_OPTIMUM = 1e-6  # two exact solves of one optimum agree far better


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Displayed):
    """The two methods' solutions and how they differ, as `cross_validate` finds them.

    Attributes
    ----------
    collocation, sweep : Solution
        The sweep's is its last iterate if it did not converge.
    objective_difference : float
        Relative.
    switch_differences : dict of str to list of float
        For each control, the sweep's switch times less the collocation's; None if their arcs differ.
    state_distance, costate_distance, switching_distance : dict of str to float
        The mean gap between the two curves over time, as a share of their largest size.
    agree : bool
        Whether objectives, arcs, costates and switching functions all do.
    verdict : str
        The same in words.

    Examples
    --------
    >>> import harvestocp as ho
    >>> comparison = ho.cross_validate(ho.load("schaefer"))
    >>> comparison.verdict
    'The two methods agree.'
    """

    collocation: Solution
    sweep: Solution
    objective_difference: float
    switch_differences: Mapping[str, list[float] | None]
    state_distance: Mapping[str, float]
    costate_distance: Mapping[str, float]
    switching_distance: Mapping[str, float]
    agree: bool
    verdict: str

    def plot(self) -> "Figure":
        """Draw the sweep over the collocation.

        Returns
        -------
        matplotlib.figure.Figure
            One of pyplot's, so that `plt.show()` and notebooks show it.

        Examples
        --------
        >>> import harvestocp as ho
        >>> comparison = ho.cross_validate(ho.load("schaefer"))
        >>> comparison.plot().savefig("both.png")
        """
        from harvestocp.output.plots.solution import plot_solution

        return plot_solution(self.collocation, overlay=self.sweep)

    def _arc_rows(self, name: str, end: float) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """The kinds of a control's arcs, and their times: by each method, and how those differ."""
        problem, gaps = self.sweep.problem, self.switch_differences[name]
        both = [_arcs_until(solution, name, end) for solution in (self.collocation, self.sweep)]
        kinds = (_listed([arc.kind for arc in arcs]) for arcs in both)
        times = (_listed([date(problem, arc.start - problem.start, 6) for arc in arcs[1:]]) for arcs in both)
        return (*kinds, ""), (*times, f"{max(map(abs, gaps)):.1e} at most" if gaps else "")

    def _page(self) -> Page:
        pair, problem = (self.collocation, self.sweep), self.sweep.problem
        end = problem.start + _compared_until(*pair)
        rows: list[tuple[Any, ...]] = [
            ("objective", *(shown(s.objective, 11) for s in pair), f"{self.objective_difference:.1e} (relative)")
        ]
        for name, value in self.collocation.choices.items():
            rows.append((name, shown(value), shown(other := self.sweep.choices[name]), f"{abs(other - value):.1e}"))
        arcs = {name: self._arc_rows(name, end) for name in self.switch_differences}
        for names in grouped(arcs, lambda name: arcs[name] if len(arcs) > FEW else name).values():
            kinds, times = arcs[names[0]]
            rows.append((f"arcs of {in_short(names)}", *kinds))
            rows += [(f"switches of {in_short(names)}", *times)] * any(times)
        groups = {
            "state": self.state_distance,
            "costate": self.costate_distance,
            "switching function": self.switching_distance,
        }
        distances = [row for kind, group in groups.items() for row in _distance_rows(kind, group)]
        return Page(
            Table(("", "collocation", "sweep", "difference"), rows),
            Table(("curve", "distance"), distances),
            self.verdict,
            *beyond_ends(problem.series, problem.start, self.collocation._end),
            *noise_left_out(problem),
            *provisos(problem),
        )


def _distance_rows(kind: str, distances: Mapping[str, float]) -> list[tuple[str, str]]:
    if len(distances) <= FEW:
        return [(f"{kind} {name}", f"{value:.1e}") for name, value in distances.items()]
    worst = max(distances, key=distances.__getitem__)
    return [(f"{kind}s {in_short(list(distances))}", f"{distances[worst]:.1e} at most, for {worst}")]


def _listed(words: list[str]) -> str:
    return ", ".join(words if len(words) <= 6 else [*words[:3], f"({len(words) - 4} more)", words[-1]])


def cross_validate(problem: Problem, collocation: Collocation | None = None, sweep: Sweep | None = None) -> Comparison:
    """Solve by both methods, and compare. A sweep that does not converge is compared by its last iterate.

    Parameters
    ----------
    problem : Problem
        The model and its objective.
    collocation : Collocation, optional
        The settings of one method.
    sweep : Sweep, optional
        The settings of the other.

    Returns
    -------
    Comparison
        With a verdict.

    Raises
    ------
    ModelError
        If an argument is wrong, or the sweep cannot handle the problem.
    SolveError
        If either method has nothing to compare.

    Examples
    --------
    >>> import harvestocp as ho
    >>> comparison = ho.cross_validate(ho.load("schaefer"))
    >>> comparison.agree, comparison.objective_difference < 1e-4
    (True, True)
    """
    require_problem(problem)
    if not isinstance(collocation, Collocation | None) or not isinstance(sweep, Sweep | None):
        raise ModelError("cross_validate takes collocation=Collocation(...) and sweep=Sweep(...), or neither.")
    return compare_with_sweep(solve_ocp(problem, collocation or "collocation"), sweep or Sweep())


def compare_with_sweep(solution: Solution, settings: Sweep) -> Comparison:
    try:
        return compare(solution, solve_ocp(solution.problem, settings))
    except SolveError as error:
        if error.last_iterate is None:
            raise
        return compare(solution, error.last_iterate, str(error))


def compare(collocation: Solution, sweep: Solution, trouble: str = "") -> Comparison:
    given, (collocation, sweep) = (collocation, sweep), map(since_start, (collocation, sweep))
    end, start = _compared_until(collocation, sweep), sweep.problem.start
    times = _sample_times(end)
    # An objective near zero is judged by the size of what goes into it.
    stakes = max(abs(costate(0.0) * collocation.states[name](0.0)) for name, costate in collocation.costates.items())
    size = max(abs(collocation.objective), abs(sweep.objective), _FLOOR * stakes) or 1.0
    difference = abs(collocation.objective - sweep.objective) / size

    def peak(curve: Curve) -> float:
        return float(np.abs(curve(times)).max()) or 1.0

    states, costates, switching, exhausted = {}, {}, {}, np.full(len(times), False)
    for name, x in collocation.states.items():
        states[name] = _distance(x(times), sweep.states[name](times), 0.0)
        # The price of a stock that is gone may hang on a control that no longer matters.
        floored = sweep.problem.states[name].min == 0
        present = np.abs(x(times)) > _GONE * peak(x) if x._logarithm or floored else np.full(len(times), True)
        exhausted |= floored & ~present
        ours, theirs = (present * solution.costates[name](times) for solution in (collocation, sweep))
        costates[name] = _distance(ours, theirs, _FLOOR * size / peak(x))
    for name, u in collocation.controls.items():
        # With a stock on its floor of zero and no harvest, any price that is high enough will do.
        priced = ~exhausted | (np.abs(u(times)) > _GONE * peak(u))
        ours, theirs = (priced * solution.switching[name](times) for solution in (collocation, sweep))
        switching[name] = _distance(ours, theirs, size / end / peak(u))
    arcs = {name: (_arcs_until(collocation, name, end), _arcs_until(sweep, name, end)) for name in sweep.arcs}
    step = float(np.diff(sweep.t)[sweep.t[:-1] < end].max())
    faults = [f"the objectives differ by {difference:.1e}"] if difference > _OBJECTIVE else []
    for name, value in collocation.choices.items():
        if abs(sweep.choices[name] - value) > _DISTANCE * max(
            abs(value), _FLOOR * np.nan_to_num(np.ptp(range_of(sweep.problem, name)), posinf=0.0)
        ):
            faults.append(f"the choices of {name} differ")
    for name, u in collocation.controls.items():
        if sweep.problem.controls[name].step is not None:
            if (apart := _distance(u(times), sweep.controls[name](times), 0.0)) > _DISTANCE:
                faults.append(f"the values of {name} differ by {apart:.1e}")
        elif not _same_arcs(*arcs[name], step, collocation.switching[name], _FAINT * size / end / peak(u)):
            faults.append(f"the arcs of {name} differ")
    for kind, group in (("costate", costates), ("switching function", switching)):
        faults += [f"the {kind} of {name} differs by {value:.1e}" for name, value in group.items() if value > _DISTANCE]
    better = "collocation" if (collocation.objective > sweep.objective) == (sweep.problem.minimize is None) else "sweep"
    if trouble:
        verdict = f"No cross-check: {trouble}"
    elif not faults:
        verdict = "The two methods agree." + f" Their paths were compared up to t = {start + end:g}." * (
            end < min(sweep.horizon, collocation.horizon) * (1 - _FLOOR)
        )
    elif (
        collocation.certificate.verified
        and (max(states.values()) > _DISTANCE or difference > _OBJECTIVE)
        and _is_another_optimum(given[1], collocation, size)
    ):
        verdict = (
            "The methods found two different local optima: both converged, on different paths. "
            f"The {better}'s is the better."
        )
    else:
        verdict = f"The methods disagree: {'; '.join(faults)}. The {better}'s objective is the better."
    gaps = {name: _switch_gaps(*pair) for name, pair in arcs.items()}
    return Comparison(*given, difference, gaps, states, costates, switching, not (faults or trouble), verdict)


def _compared_until(collocation: Solution, sweep: Solution) -> float:
    """The whole horizon; of an infinite one, the stretch that neither method's cut disturbs."""
    if math.isfinite(numbers_of(sweep.problem).longest):
        return min(collocation.horizon, sweep.horizon)
    return UNDISTURBED * min(collocation.horizon, sweep.horizon)


def _sample_times(end: float) -> np.ndarray:
    return (np.arange(4000) + 0.5) / 4000 * end


def _arcs_until(solution: Solution, name: str, end: float) -> list[Arc]:
    return arcs_between(solution.arcs[name], solution.period, float(solution.t[0]), end)


def _is_another_optimum(sweep: Solution, collocation: Solution, size: float) -> bool:
    """Whether the sweep's path, once refined, stays apart: a coarse grid alone can move it too."""
    try:
        return abs(solve_ocp(sweep.problem, guess=sweep).objective - collocation.objective) > _SAME_OPTIMUM * size
    except SolveError:
        return False


def _distance(first: np.ndarray, second: np.ndarray, least: float) -> float:
    return float(np.abs(first - second).mean() / (max(np.abs(first).max(), np.abs(second).max(), least) or 1.0))


def _switch_gaps(ours: list[Arc], theirs: list[Arc]) -> list[float] | None:
    if [arc.kind for arc in ours] != [arc.kind for arc in theirs]:
        return None
    return [other.start - arc.start for arc, other in zip(ours[1:], theirs[1:])]


def _same_arcs(exact: list[Arc], other: list[Arc], step: float, switching: Curve, faint: float) -> bool:
    """Whether each arc that the sweep can resolve is, for most of its length, of the same kind in the other.

    Where the collocation's control is at a limit with a `switching` function that is `faint`, any value would do.
    """
    for arc in (own for own in (*exact, *other) if own.end - own.start > RESOLVED_STEPS * step):
        times = arc.start + (arc.end - arc.start) * _ALONG_AN_ARC
        ours, theirs = kinds_at([exact, other], times).T
        tied = np.isin(ours, ("lower", "upper")) & (np.abs(switching(times)) < faint)
        if ((ours == theirs) | np.isin(ours, _UNCLEAR) | np.isin(theirs, _UNCLEAR) | tied).mean() < 0.5:
            return False
    return True
