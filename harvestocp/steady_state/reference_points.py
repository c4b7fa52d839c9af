"""MSY, MEY and open access."""

import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import casadi as ca
import numpy as np

from harvestocp.errors import ModelError, brief, suggest
from harvestocp.model.fit_table import provisos
from harvestocp.model.noise import noise_left_out
from harvestocp.model.numbers import inside_limits
from harvestocp.model.problem import Problem, equations_of, require_problem
from harvestocp.numerics.arrays import Array
from harvestocp.numerics.kernel import Kernel, column
from harvestocp.numerics.threads import exclusive
from harvestocp.output.files import with_caution
from harvestocp.output.page import Page, Table, Tabulated, assignments, shown
from harvestocp.pontryagin.compiled_model import compile_model
from harvestocp.results.curves import free_heading
from harvestocp.simulation.given_controls import with_given_choices
from harvestocp.steady_state.continuation import Continuation
from harvestocp.steady_state.equilibrium_equations import EquilibriumEquations
from harvestocp.steady_state.maximum_yield import MaximumYield, NoSuchPoint
from harvestocp.steady_state.open_access import open_access
from harvestocp.steady_state.vector_field import VectorField
from harvestocp.steady_state.yields import SteadyState, Yields

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TITLES = {"msy": "MSY", "mey": "MEY", "open_access": "open access"}
TIED = "Other mixes of effort give the same harvest."
_NO_PROFIT = 1e-8  # of the turnover: what the root finder leaves of a zero profit
# Factors on the other states; a model may start overfished, so several are abundant.
_SCARCE_TO_ABUNDANT = (1e-9, 1.0, 30.0, 1e4)
_ROUNDING = 1e-9  # by which a limit or a constraint may be passed without a note
_NEUTRAL = 1e-3  # of the change that a nudge of 0.1% makes: such an eigenvalue is zero, as at MSY under a quota


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ReferencePoints(Tabulated):
    """MSY, MEY and open access, as `reference_points` finds them.

    Attributes
    ----------
    problem : Problem
        The model.
    effort : tuple of str
        The controls, or fleet states, that were free.
    msy, mey, open_access : SteadyState or None
        None for a point that does not exist.
    reasons : dict of str to str
        Why not, under that point's name.

    Examples
    --------
    >>> import harvestocp as ho
    >>> points = ho.reference_points(ho.load("schaefer"))
    >>> round(points.open_access.state["x"], 2)
    17.5
    """

    problem: Problem
    effort: tuple[str, ...]
    msy: SteadyState | None
    mey: SteadyState | None
    open_access: SteadyState | None
    reasons: Mapping[str, str]
    _held: Mapping[str, float]

    def _existing(self) -> dict[str, SteadyState]:
        return {title: point for key, title in TITLES.items() if (point := getattr(self, key))}

    def table(self) -> dict[str, list[Any]]:
        """A row for each point that exists.

        Returns
        -------
        dict of str to list
            Columns, as `pandas.DataFrame` takes them.

        Examples
        --------
        >>> import harvestocp as ho
        >>> points = ho.reference_points(ho.load("schaefer"))
        >>> points.table()["point"]
        ['MSY', 'MEY', 'open access']
        """
        return with_caution(self._columns(), self._caution)

    def _columns(self) -> dict[str, list[Any]]:
        points = self._existing()
        columns: dict[str, list[Any]] = {free_heading("point", equations_of(self.problem).scope): list(points)}
        for row in zip(*(point._rows() for point in points.values())):
            columns[free_heading(row[0][0], columns)] = [value for _, value in row]
        return columns

    def plot(self) -> "Figure":
        """Draw sustained yield and profit against effort, with the points marked.

        Returns
        -------
        matplotlib.figure.Figure
            One of pyplot's, so that `plt.show()` and notebooks show it.

        Raises
        ------
        SolveError
            If none of the points exists.

        Examples
        --------
        >>> import harvestocp as ho
        >>> points = ho.reference_points(ho.load("schaefer"))
        >>> points.plot().savefig("yield.png")
        """
        from harvestocp.output.plots.yields import plot_yields

        return plot_yields(self.problem, self.effort, self._existing(), self._curves)

    def _page(self) -> Page:
        points, columns = self._existing(), list(self._columns().items())[1:]
        shared = provisos(self.problem)
        held = f", at {assignments(self._held)}" if self._held else ""
        return Page(
            *shared,
            f"Reference points with {', '.join(self.effort)} free{held}:",
            Table(("", *points), [(name, *values) for name, values in columns]) if points else None,
            *(f"{title}: {note}" for title, point in points.items() for note in point.notes if note not in shared),
            *(f"There is no {TITLES[key]} point: {reason}." for key, reason in self.reasons.items()),
            *noise_left_out(self.problem),
        )

    @exclusive
    def _curves(self, name: str, through: Mapping[str, float], high: float) -> list[dict[str, Array]]:
        """The steady states along one effort, with the other efforts as in `through`."""
        field = VectorField(compile_model(self.problem), self._held, self.effort)
        rest, yields = _parts(field, self.effort)
        others = {own: through[own] for own in self.effort if own != name}
        line = EquilibriumEquations(field.holding(others), rest.states, [name])
        curves = []
        for y, stable in Continuation(line, 0.0, high).branches:
            efforts = np.column_stack([y[:, -1] if own == name else [through[own]] * len(y) for own in self.effort])
            found = yields(np.hstack([y[:, :-1], efforts]))
            hidden = np.where(line.invadable(y[:, :-1], y[:, -1:]), np.nan, 0.0)
            profit = field.model.equations.sense * found["payoff"][:, 0] + hidden
            curves.append(
                {"effort": y[:, -1], "harvest": found["harvest"][:, 0] + hidden, "profit": profit, "stable": stable}
            )
        return curves


@exclusive
def reference_points(
    problem: Problem, effort: str | Sequence[str] | None = None, controls: Mapping[str, float] | None = None
) -> ReferencePoints:
    """Find the steady states of greatest harvest (MSY), of greatest profit (MEY) and of no profit (open access).

    Parameters
    ----------
    problem : Problem
        The model and its objective.
    effort : str or list of str, optional
        The controls, or fleet states, that are free. By default the fleet states if there are any, and
        otherwise the controls.
    controls : dict of str to float, optional
        Values for the other controls, in place of their defaults.

    Returns
    -------
    ReferencePoints
        With the reason for any point that does not exist.

    Raises
    ------
    ModelError
        If an argument is wrong, a control has no value, or the model depends on the time.

    Examples
    --------
    >>> import harvestocp as ho
    >>> points = ho.reference_points(ho.load("schaefer"))
    >>> round(points.msy.harvest, 3), round(points.mey.state["x"], 2)
    (14.289, 49.0)
    """
    require_problem(problem)
    points = some_reference_points(problem, effort, controls, TITLES)
    if problem.caution:  # a script may print a bare number
        warnings.warn(problem.caution, stacklevel=3)
    return points


def some_reference_points(problem: Problem, effort: Any, controls: Any, wanted: Collection[str]) -> ReferencePoints:
    """The others are None."""
    problem, controls = with_given_choices(problem, controls)
    if effort is None and not problem.controls:
        raise ModelError("the model has no control to take as the effort. To see what a choice does, use bifurcations.")
    if effort is None:
        given = controls if isinstance(controls, Mapping) else {}
        if not (effort := [name for name in default_efforts(problem, given) if name not in given]):
            raise ModelError("every control is held, so none is left as the effort. Leave one out of controls.")
    efforts = _named_efforts(problem, effort)
    field = VectorField(compile_model(problem), controls, efforts)
    rest, yields = _parts(field, efforts)
    sustained, n = MaximumYield(rest, yields), len(rest.states)

    def msy() -> SteadyState:
        if field.harvest is None:
            raise NoSuchPoint('the model does not say what the catch is. Add harvest = "..." to its objective')
        point, tied = sustained.best("harvest")
        if not yields(point[None])["harvest"][0, 0] > 0:
            raise NoSuchPoint("no steady state has a positive harvest")
        return _described(sustained, point, [TIED] * tied)

    def mey() -> SteadyState:
        point, _ = sustained.best("payoff")
        if not point[n:].any() and problem.minimize is None:
            raise NoSuchPoint("fishing pays at no steady state")
        return _described(sustained, point)

    def free_entry() -> SteadyState:
        if problem.minimize is not None:
            raise NoSuchPoint("the problem minimizes a cost, so there is no profit to draw fleets in")
        known = [[{**own.state, **own.controls}[name] for name in yields.names] for own in points.values() if own]
        sizes = np.abs(known).max(axis=0) if known else yields.scale
        first, *others = open_access(field, rest, np.where(sizes > 0, sizes, yields.scale))
        more = [f"Profit is also zero at {assignments(dict(zip(yields.names, own)), 5)}." for own in others[:3]]
        if abs(yields.steady_state(first).profit) > _NO_PROFIT * yields(first[None])["turnover"].item():
            more.append(
                "Fishing itself earns nothing here. The profit shown is the part that does not depend on effort."
            )
        return _described(sustained, first, more, optimized=False)

    points: dict[str, SteadyState | None] = dict.fromkeys(TITLES)
    reasons = {}
    finders: list[Callable[[], SteadyState]] = [msy, mey, free_entry]
    for key, find in zip(TITLES, finders):
        try:
            points[key] = find() if key in wanted else None
        except (NoSuchPoint, ModelError) as reason:
            points[key], reasons[key] = None, str(reason).rstrip(".")
    return ReferencePoints(problem=problem, effort=efforts, reasons=reasons, _held=field.held, **points)


def _parts(field: VectorField, efforts: Sequence[str]) -> tuple[EquilibriumEquations, Yields]:
    if not (states := [name for name in field.resting() if name not in efforts]):
        raise ModelError("effort names every state, so no stock is left. Name only the fleets.")
    return EquilibriumEquations(field, states, efforts), Yields(field, [*states, *efforts])


def _named_efforts(problem: Problem, effort: Any) -> tuple[str, ...]:
    names, known = [effort] if isinstance(effort, str) else effort, [*problem.controls, *problem.states]
    if not isinstance(names, list | tuple | set) or not names:
        raise ModelError(f"effort must name one or more controls or fleet states, not {brief(effort)}.")
    for name in names:
        if name not in known:
            raise ModelError(f"the effort {brief(name)} is not a control or a state. {suggest(str(name), known)}")
    return tuple(name for name in known if name in names)


@exclusive
def default_efforts(problem: Problem, given: Collection[str]) -> list[str]:
    """The controls; or, where there are fleet states, those and any control that is a fleet too or has no value.

    A fleet loses money when the other states are scarce, and makes money when they abound.
    """
    model = compile_model(problem)
    field, numbers = VectorField(model, None, problem.controls), model.numbers
    names, n = [*problem.states, *problem.controls], len(problem.states)
    variables, own = field.vector(names), np.eye(len(names), dtype=bool)
    kernel = Kernel([variables, field.system.t], slopes=ca.gradient(field.payoff, variables))
    u = np.where(np.isnan(numbers.default), inside_limits(numbers.lower, numbers.upper, np.array(0.6)), numbers.default)
    usual, is_state = np.append(field.scales(names[:n]), u), np.arange(len(names)) < n
    scarce, *abundant = (
        np.diagonal(kernel(usual * np.where(is_state & ~own, factor, 1.0), 0.0)["slopes"])
        for factor in _SCARCE_TO_ABUNDANT
    )
    costly = dict(zip(names, (scarce < 0) & (np.max(abundant, axis=0) > 0)))
    fleets = [
        name
        for name in problem.states
        if costly[name] and field.vanishing[name]
        and ca.depends_on(column([rate for other, rate in field.rates.items() if other != name]), field.symbols[name])
    ]  # fmt: skip
    unset = [name for name, own in problem.controls.items() if own.default is None and name not in given]
    return [*(name for name in problem.controls if costly[name] or name in unset or not fleets), *fleets]


def _described(sustained: MaximumYield, point: Array, more: Sequence[str] = (), optimized: bool = True) -> SteadyState:
    rest, yields, n, notes = sustained.rest, sustained.yields, sustained.n, []
    for name, value, low, high in zip(rest.parameters, point[n:], sustained.lower[n:], sustained.upper[n:]):
        if optimized and value and value in (low, high):
            notes.append(f"{name} is at its limit of {shown(float(value))}, which holds this point back.")
        elif value > high * (1 + _ROUNDING) or 0 < value < low * (1 - _ROUNDING):
            notes.append(f"It needs {name} = {shown(float(value))}, which is outside the limits of {name}.")
    if gone := [name for name, value, started in zip(rest.states, point, rest.started) if started and not value]:
        notes.append(f"Here {', '.join(gone)} has died out.")
    eigenvalues = rest.eigenvalues(point[:n], point[n:])
    nearby = rest.eigenvalues(point[:n] * 1.001, point[n:] * 1.002)
    if eigenvalues[0].real > _NEUTRAL * abs(nearby[0].real - eigenvalues[0].real) + 1e-8 * np.abs(eigenvalues).max():
        notes.append(f"With {', '.join(rest.parameters)} held constant, this steady state is unstable.")
    broken = [
        own.label for own, excess in zip(yields.constraints, yields(point[None])["path"][0]) if excess > _ROUNDING
    ]
    if broken:
        notes.append(f"It breaks {'; '.join(broken)}.")
    return yields.steady_state(point, [*notes, *more, *provisos(yields.field.model.problem)])
