"""MSY, MEY and open access."""

import itertools
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import casadi as ca
import numpy as np

from harvestocp.errors import ModelError
from harvestocp.model.fit_table import provisos
from harvestocp.model.noise import noise_left_out
from harvestocp.model.problem import Problem, equations_of, require_problem
from harvestocp.numerics.arrays import Array
from harvestocp.numerics.threads import exclusive
from harvestocp.output.files import with_caution
from harvestocp.output.layout.families import in_words, subject
from harvestocp.output.page import Page, Table, Tabulated, assignments, shown
from harvestocp.pontryagin.compiled_model import compile_model
from harvestocp.results.curves import free_heading
from harvestocp.simulation.given_controls import with_given_choices
from harvestocp.steady_state.continuation import Continuation
from harvestocp.steady_state.equilibrium_equations import EquilibriumEquations
from harvestocp.steady_state.reference.efforts import efforts_and_held
from harvestocp.steady_state.reference.maximum_yield import MaximumYield, NoSuchPoint
from harvestocp.steady_state.reference.open_access import open_access
from harvestocp.steady_state.vector_field import VectorField
from harvestocp.steady_state.yields import SteadyState, Yields

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BESIDE = 1e-6  # relative: well above the error of a root
TITLES = {"msy": "MSY", "mey": "MEY", "open_access": "open access"}
TIED = "Other mixes of effort give the same harvest."
_NO_PROFIT = 1e-8  # of the turnover: what the root finder leaves of a zero profit
_ROUNDING = 1e-9  # by which a limit may be passed without a note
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
        return with_caution(self._columns("profit"), self._caution)

    def _columns(self, payoff: str = "") -> dict[str, list[Any]]:
        points = self._existing()
        columns: dict[str, list[Any]] = {free_heading("point", equations_of(self.problem).scope): list(points)}
        for row in zip(*(point._rows(payoff) for point in points.values())):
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
            f"Reference points with {in_words(self.effort)} free{held}:",
            Table(("", *points), [(name, *values) for name, values in columns]) if points else None,
            *(f"{title}: {note}" for title, point in points.items() for note in point.notes if note not in shared),
            *(f"No {TITLES[key]} point: {reason}." for key, reason in self.reasons.items()),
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
        for y, stable in Continuation(line, 0.0, high, lasting=True).branches:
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

    MSY and MEY keep to the model's limits and path constraints, and a note names any that holds one back.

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


def some_reference_points(
    problem: Problem, effort: Any, controls: Any, wanted: Collection[str], constrained: bool = True
) -> ReferencePoints:
    """The others are None. Unless `constrained`, limits on stocks and path constraints are left out."""
    problem, controls = with_given_choices(problem, controls)
    efforts, controls = efforts_and_held(problem, effort, controls)
    field = VectorField(compile_model(problem), controls, efforts)
    rest, yields = _parts(field, efforts)
    sustained, n = MaximumYield(rest, yields, constrained), len(rest.states)

    def msy() -> SteadyState:
        if field.harvest is None:
            raise NoSuchPoint('the model does not say what the catch is. Add harvest = "..." to its objective')
        point, loose = sustained.best("harvest")
        if not yields(point[None])["harvest"][0, 0] > 0:
            raise NoSuchPoint("no steady state has a positive harvest")
        return _described(sustained, point, ~loose, [TIED] * bool(loose.any()))

    def mey() -> SteadyState:
        point, loose = sustained.best("payoff")
        if not (point[n:].any() or yields(point[None])["harvest"].any()) and problem.minimize is None:
            raise NoSuchPoint("fishing pays at no steady state")
        return _described(sustained, point, ~loose)

    def free_entry() -> SteadyState:
        if problem.minimize is not None:
            raise NoSuchPoint("the problem minimizes a cost, so there is no profit to draw fleets in")
        if not len(sustained.samples):
            raise NoSuchPoint("constant efforts lead to no steady state. If they steer a state, make that the effort")
        known = [[{**own.state, **own.controls}[name] for name in yields.names] for own in points.values() if own]
        sizes = np.abs(known).max(axis=0) if known else yields.scale
        first, *others = open_access(field, rest, np.where(sizes > 0, sizes, yields.scale), sustained.samples)
        _refuse_unpaid_capacity(yields, first, n)
        more = [f"Profit is also zero at {assignments(dict(zip(yields.names, own)), 5)}." for own in others[:3]]
        if abs(yields.steady_state(first).profit) > _NO_PROFIT * yields(first[None])["turnover"].item():
            more.append(
                "Fishing itself earns nothing here. The profit shown is the part that does not depend on effort."
            )
        if moving := _fleets_not_at_rest(field, yields, first, n):
            more.append(
                f"This counts the objective's profit. But {subject(moving, 'does', 'do')} not rest here, as a "
                "fleet under a tax would not: the equilibria show where it does."
            )
        return _described(sustained, first, None, more)

    points: dict[str, SteadyState | None] = dict.fromkeys(TITLES)
    reasons = {}
    finders: list[Callable[[], SteadyState]] = [msy, mey, free_entry]
    for key, find in zip(TITLES, finders):
        try:
            points[key] = find() if key in wanted else None
        except (NoSuchPoint, ModelError) as reason:
            declined = "none was sought, as " * isinstance(reason, ModelError)
            points[key], reasons[key] = None, declined + str(reason).rstrip(".")
    return ReferencePoints(problem=problem, effort=efforts, reasons=reasons, _held=field.held, **points)


def _parts(field: VectorField, efforts: Sequence[str]) -> tuple[EquilibriumEquations, Yields]:
    if not (states := [name for name in field.resting() if name not in efforts]):
        raise ModelError("effort names every state, so no stock is left. Name only the fleets.")
    return EquilibriumEquations(field, states, efforts), Yields(field, [*states, *efforts])


def _fleets_not_at_rest(field: VectorField, yields: Yields, point: Array, n: int) -> list[str]:
    """The efforts that are states, with a rate that is more than what a small change of the point would make it."""
    if not (fleets := [name for name in yields.names[n:] if name in field.rates]):
        return []
    rates = ca.Function(
        "rates", [field.vector(yields.names)], [ca.vertcat(*map(field.rates.get, fleets))], {"allow_free": True}
    )
    if rates.has_free():
        return []
    here, *beside = (rates(point * own).full().ravel() for own in (1.0, *(1 + _BESIDE * np.eye(len(point)))))
    return list(itertools.compress(fleets, np.abs(here) > np.abs(beside - here).max(axis=0)))


def _refuse_unpaid_capacity(yields: Yields, point: Array, n: int) -> None:
    """Free entry ignores the rules on fishing, but cannot fish with a fleet that nobody has paid for."""
    equations, efforts = yields.field.model.equations, dict(zip(yields.names[n:], point[n:]))
    working, idle = ({name for name, value in efforts.items() if bool(value) == own} for own in (True, False))
    capacity = equations.affected_by(idle) - equations.affected_by(working)
    for own, broken in zip(yields.constraints, yields.broken(point[None])[0]):
        named = equations.tape.names[own.left] | equations.tape.names[own.right]
        if broken and named & capacity and named & working:
            raise NoSuchPoint(
                f"effort is tied by {own.label} to what another control pays for, so it is not free to enter"
            )


def _described(sustained: MaximumYield, point: Array, fixed: Array | None, more: Sequence[str] = ()) -> SteadyState:
    """`fixed` tells which efforts have a single best value. It is None for a point that is no optimum."""
    rest, yields, n, notes = sustained.rest, sustained.yields, sustained.n, []
    at_limit: dict[float, list[str]] = {}
    limits = zip(rest.parameters, point[n:], sustained.lower[n:], sustained.upper[n:])
    for index, (name, value, low, high) in enumerate(limits):
        if fixed is not None and fixed[index] and value and value in (low, high):
            at_limit.setdefault(float(value), []).append(name)
        elif value > high * (1 + _ROUNDING) or 0 < value < low * (1 - _ROUNDING):
            notes.append(f"It needs {name} = {shown(float(value))}, which is outside the limits of {name}.")
    for limit, names in at_limit.items():
        notes.append(
            f"{subject(names, 'is at its', 'are at their')} limit of {shown(limit)}, which holds this point back."
        )
    binding = yields.binding(point[None])[0] & sustained.imposed & (fixed is not None)
    present = {name for name, value in zip(rest.states, point) if value}  # other notes tell of the rest
    for own in itertools.compress(yields.constraints, binding):
        if own.state is None or yields.field.system.states[own.state] in present:
            notes.append(f"{own.label} binds.")
    if gone := rest.lost(point[:n]):
        notes.append(f"Here {subject(gone, 'has', 'have')} died out.")
    eigenvalues = rest.eigenvalues(point[:n], point[n:])
    nearby = rest.eigenvalues(point[:n] * 1.001, point[n:] * 1.002)
    if eigenvalues[0].real > _NEUTRAL * abs(nearby[0].real - eigenvalues[0].real) + 1e-8 * np.abs(eigenvalues).max():
        notes.append(f"With {in_words(rest.parameters)} held constant, this steady state is unstable.")
    if broken := [own.label for own in itertools.compress(yields.constraints, yields.broken(point[None])[0])]:
        notes.append(f"It breaks {'; '.join(broken)}.")
    if sustained.crowded:
        notes.append("One effort has many steady states here, and the search may have missed some.")
    return yields.steady_state(point, [*notes, *more, *provisos(yields.field.model.problem)])
