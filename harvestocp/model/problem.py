"""The problem, as the user states it."""

import copy
import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from harvestocp.errors import ModelError, brief, in_digits, suggest
from harvestocp.model.equations import Equations
from harvestocp.model.formulas.parser import canonical
from harvestocp.model.numbers import Numbers, evaluate_numbers
from harvestocp.model.printing import as_html, as_plain_text
from harvestocp.model.specification import OBJECTIVE_KEYS, Control, Expression, Specification
from harvestocp.model.validation import FrozenDict, validated_fields, validated_parameters


@dataclass(frozen=True, kw_only=True, repr=False)
class Problem(Specification):
    """An optimal control problem. It is checked when made, and never changes.

    Parameters
    ----------
    states : dict of str to State
        The stocks and fleets.
    controls : dict of str to Control
        What the policy chooses. A problem with a choice or a free horizon needs none.
    parameters : dict of str to float or str, optional
        Named constants. Each gets a sensitivity, and can be scanned.
    definitions : dict of str to str or callable, optional
        Named formulas, for use in others.
    series : dict of str to Series, optional
        Data as functions of time, for use in formulas.
    choices : dict of str to Choice, optional
        Constants that are chosen together with the policy.
    maximize, minimize : float, str or callable
        The payoff per unit time, undiscounted. Give one; or neither, and `terminal` is maximized.
    horizon : float, str or (float, float)
        A length, `math.inf`, "free", or (shortest, longest).
    start : float, default 0
        When the plan begins. `t` and every reported time are on that calendar, and discounting counts from it.
    discount : float or str, default 0
        The discount rate, per unit time.
    terminal : float, str or callable, optional
        The payoff at the horizon, undiscounted.
    harvest : str or callable, optional
        The catch per unit time, for MSY, tables and plots.
    constraints : dict of str to list, optional
        Under "path", "final" and "integral", comparisons such as "q*E*x <= 10".
    title, source : str, optional
        For printing.
    fit : dict, optional
        For `fit`: "data", "time", "estimate", "totals", "observed" and "bounds", as in a model file.
    caution : str, optional
        A warning that every result repeats. A fit that is not verified leaves one in its model.

    Raises
    ------
    ModelError
        If a part is missing or wrong. Its `key` says which.

    Examples
    --------
    >>> import harvestocp as ho
    >>> problem = ho.Problem(
    ...     parameters={"r": 0.71, "K": 80.5, "c": 17.5},
    ...     states={"x": ho.State(rate="r*x*(1 - x/K) - E*x", initial=70)},
    ...     controls={"E": ho.Control(min=0, max=1)},
    ...     maximize="(x - c)*E",
    ...     discount=0.05,
    ...     horizon=20,
    ... )
    >>> round(ho.solve_ocp(problem).objective, 4)
    128.8722
    """

    if TYPE_CHECKING:
        _equations: Equations = field(init=False)
        _numbers: Numbers = field(init=False)

    def __post_init__(self) -> None:
        vars(self).update(validated_fields(self._fields()))
        vars(self)["_equations"] = Equations(self)
        vars(self)["_numbers"] = evaluate_numbers(self._equations, self)

    def replace(self, **changes: Any) -> "Problem":
        """A copy with some of the constructor's arguments replaced.

        Parameters
        ----------
        **changes
            Any arguments of `Problem`. Giving `minimize` drops `maximize`, and the reverse.

        Returns
        -------
        Problem
            The copy.

        Raises
        ------
        ModelError
            If there is no such argument, or the result is not a valid problem.

        Examples
        --------
        >>> import harvestocp as ho
        >>> ho.load("schaefer").replace(horizon=50).horizon
        50.0
        """
        fields = self._fields()
        for name in changes.keys() - fields.keys():
            hint = "Use with_parameters for a parameter." if name in self.parameters else suggest(name, fields)
            raise ModelError(f"a problem has no '{name}' to replace. {hint}")
        if changes.keys() & {"maximize", "minimize"}:
            fields.update(maximize=None, minimize=None)
        return Problem(**(fields | changes))

    def with_parameters(self, /, **values: Expression) -> "Problem":
        """A copy with new values for some parameters. It shares all that has been built for the solver.

        Parameters
        ----------
        **values : float or str
            Numbers, or formulas in other parameters.

        Returns
        -------
        Problem
            The copy.

        Raises
        ------
        ModelError
            If a name is not a parameter, or the problem is not valid at these values.

        Examples
        --------
        >>> import harvestocp as ho
        >>> ho.load("schaefer").with_parameters(r=0.5).parameters["r"]
        0.5
        """
        spelling = {canonical(name): name for name in self.parameters}
        for name in values:
            if canonical(name) not in spelling:
                kinds: dict[str, Any] = {"state": self.states, "control": self.controls, "definition": self.definitions}
                kinds |= {"choice": self.choices, "series": self.series}
                what = next((f"a {kind}, not a" for kind, names in kinds.items() if name in names), "an unknown")
                start = f"For another start, use replace(states=...), or simulate(initial={{'{name}': ...}})."
                hint = start if name in self.states else suggest(name, self.parameters)
                raise ModelError(f"'{name}' is {what} parameter. {hint}")
        changed = validated_parameters({spelling[canonical(name)]: value for name, value in values.items()}, spelling)
        parameters = FrozenDict({**self.parameters, **changed})
        if any(isinstance(given[name], str) for name in changed for given in (changed, self.parameters)):
            return self.replace(parameters=parameters)
        other = copy.copy(self)  # the equations, and all that is built from them, do not depend on the values
        vars(other)["parameters"] = parameters
        vars(other)["_numbers"] = evaluate_numbers(self._equations, other)
        return other

    def _fields(self) -> dict[str, Any]:
        return {item.name: getattr(self, item.name) for item in dataclasses.fields(self)}

    def _as_tables(self) -> dict[str, Any]:
        """The problem laid out as a model file is."""

        def given(entries: Mapping[str, Any]) -> dict[str, Any]:
            return {key: value for key, value in entries.items() if value not in (None, "", {}) and value is not False}

        tables = self._fields()
        tables["start"] = self.start or None
        tables["objective"] = given({key: tables.pop(key) for key in OBJECTIVE_KEYS})
        for kind in ("states", "controls", "series", "choices"):
            tables[kind] = {
                name: given({own.name: getattr(item, own.name) for own in dataclasses.fields(item)})
                for name, item in tables[kind].items()
            }
        tables["fit"] = self.fit and given(self.fit)
        return given(tables)

    def __hash__(self) -> int:
        return hash(tuple(self._fields().values()))

    def __str__(self) -> str:
        return as_plain_text(self, self._equations)

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return as_html(self, self._equations)


def require_problem(problem: object) -> None:
    if not isinstance(problem, Problem):
        hint = (
            f"Read it first: load({problem!r})."
            if isinstance(problem, str)
            else "Give its member `problem`."
            if hasattr(problem, "problem")
            else "Make one with Problem(...) or load(...)."
        )
        raise ModelError(f"expected a Problem, but got a {type(problem).__name__}. {hint}")


def equations_of(problem: Problem) -> Equations:
    """For what reads a problem without solving it. Solvers take a compiled model."""
    return problem._equations


def numbers_of(problem: Problem) -> Numbers:
    return problem._numbers


def at_choices(problem: Problem, values: Mapping[str, float]) -> Problem:
    """A copy with these as the defaults of its choices, at which every formula is then worked out. It is quick."""
    other = copy.copy(problem)
    choices = {name: dataclasses.replace(problem.choices[name], default=value) for name, value in values.items()}
    vars(other)["choices"] = FrozenDict({**problem.choices, **choices})
    vars(other)["_numbers"] = evaluate_numbers(problem._equations, other)
    return other


def settled(problem: Problem, choices: Mapping[str, float], horizon: float) -> Problem:
    """With every name in its formulas given a value: the choices, and a free horizon if they name that."""
    if problem._equations.names_horizon:
        problem = problem.replace(definitions={**problem.definitions, "horizon": horizon})
    return revised(problem, choices=choices)


def require_within_limits(problem: Problem, choices: Mapping[str, float]) -> None:
    for name, value in choices.items():
        low, high = range_of(problem, name)
        if not low <= value <= high:
            raise ModelError(
                f"{name} = {in_digits(value)} is outside its limits, {in_digits(low)} to "
                f"{in_digits(high)}. Widen those first."
            )


def range_of(problem: Problem, choice: str) -> tuple[float, float]:
    constants = numbers_of(problem).constants
    return constants.get(("choices", choice, "min"), -math.inf), constants.get(("choices", choice, "max"), math.inf)


def revised(
    problem: Problem,
    *,
    parameters: Mapping[str, Expression] | None = None,
    starts: Mapping[str, Expression] | None = None,
    defaults: Mapping[str, Expression] | None = None,
    choices: Mapping[str, Expression] | None = None,
    **objective: Any,
) -> Problem:
    """A copy with other parameters, starts of states, defaults of controls, settled choices, or keys of the objective.

    All change at once, since a start may suit the new limits and not the old.
    """
    if not (starts or defaults or choices or objective):
        return problem.with_parameters(**parameters) if parameters else problem

    def changed(table: Mapping[str, Any], kind: str, key: str, values: Mapping[str, Expression]) -> dict[str, Any]:
        for name in values:
            if name not in table:
                raise ModelError(f"{brief(name)} is not a {kind}. {suggest(str(name), table)}")
        return {**table, **{name: dataclasses.replace(table[name], **{key: value}) for name, value in values.items()}}

    controls = changed(problem.controls, "control", "default", defaults or {})
    settled = dict(problem.choices)
    for key in ("min", "max", "default"):
        settled = changed(settled, "choice", key, choices or {})
    for name, control in controls.items() if choices else ():
        controls[name] = dataclasses.replace(control, default=_within_chosen_limits(problem, name, control))
    copy = problem.replace(
        choices=settled,
        parameters={**problem.parameters, **(parameters or {})},
        states=changed(problem.states, "state", "initial", starts or {}),
        controls=controls,
        **objective,
    )
    if equations_of(copy).same_as(equations_of(problem)):
        equations_of(copy).built = equations_of(problem).built
    return copy


def _within_chosen_limits(problem: Problem, name: str, control: Control) -> Expression | None:
    """Its default, which gives way where a choice sets a limit."""
    equations, default = equations_of(problem), control.default
    for limit, bound in (("min", "max"), ("max", "min")):
        node = equations.slots.get(("controls", name, limit))
        if default is not None and node is not None and equations.tape.names[node] & set(equations.choices):
            limits = control.levels or [getattr(control, limit)]
            default = f"{bound}({default}, {limit}({', '.join(map(str, [*limits, limits[0]]))}))"
    return default
