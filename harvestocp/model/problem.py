"""The problem, as the user states it."""

import copy
import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from harvestocp.errors import ModelError, brief, suggest
from harvestocp.model.equations import Equations
from harvestocp.model.formulas.parser import canonical
from harvestocp.model.numbers import Numbers, evaluate_numbers
from harvestocp.model.printing import as_html, as_plain_text
from harvestocp.model.specification import OBJECTIVE_KEYS, Expression, Specification
from harvestocp.model.validation import FrozenDict, validated_fields, validated_parameters


@dataclass(frozen=True, kw_only=True, repr=False)
class Problem(Specification):
    """An optimal control problem. It is checked when made, and never changes.

    `maximize` or `minimize` is the payoff per unit time, undiscounted. `horizon` is a number, `math.inf`, "free" or
    (shortest, longest). `constraints` maps "path", "final" and "integral" to lists such as ["q*E*x <= 10"].
    """

    if TYPE_CHECKING:
        _equations: Equations = field(init=False)
        _numbers: Numbers = field(init=False)

    def __post_init__(self) -> None:
        vars(self).update(validated_fields(self._fields()))
        vars(self)["_equations"] = Equations(self)
        vars(self)["_numbers"] = evaluate_numbers(self._equations, self.parameters)

    def replace(self, **changes: Any) -> "Problem":
        """A copy with some of the constructor's arguments replaced."""
        fields = self._fields()
        for name in changes.keys() - fields.keys():
            hint = "Use with_parameters for a parameter." if name in self.parameters else suggest(name, fields)
            raise ModelError(f"a problem has no '{name}' to replace. {hint}")
        if changes.keys() & {"maximize", "minimize"}:
            fields.update(maximize=None, minimize=None)
        return Problem(**(fields | changes))

    def with_parameters(self, /, **values: Expression) -> "Problem":
        """A copy with new values for some parameters."""
        spelling = {canonical(name): name for name in self.parameters}
        for name in values:
            if canonical(name) not in spelling:
                kinds = {"state": self.states, "control": self.controls, "definition": self.definitions}
                what = next((f"a {kind}, not a" for kind, names in kinds.items() if name in names), "an unknown")
                start = f"For another start, use replace(states=...), or simulate(initial={{'{name}': ...}})."
                hint = start if name in self.states else suggest(name, self.parameters)
                raise ModelError(f"'{name}' is {what} parameter. {hint}")
        changed = validated_parameters({spelling[canonical(name)]: value for name, value in values.items()}, spelling)
        parameters = FrozenDict({**self.parameters, **changed})
        if any(isinstance(given[name], str) for name in changed for given in (changed, self.parameters)):
            return self.replace(parameters=parameters)
        other = copy.copy(self)  # the equations, and all that is built from them, do not depend on the values
        vars(other).update(parameters=parameters, _numbers=evaluate_numbers(self._equations, parameters))
        return other

    def _fields(self) -> dict[str, Any]:
        return {item.name: getattr(self, item.name) for item in dataclasses.fields(self)}

    def _as_tables(self) -> dict[str, Any]:
        """The problem laid out as a model file is."""

        def given(entries: Mapping[str, Any]) -> dict[str, Any]:
            return {key: value for key, value in entries.items() if value not in (None, "", {})}

        tables = self._fields()
        tables["objective"] = given({key: tables.pop(key) for key in OBJECTIVE_KEYS})
        for kind in ("states", "controls"):
            tables[kind] = {name: given(vars(item)) for name, item in tables[kind].items()}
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
            else "Make one with Problem(...) or load(...)."
        )
        raise ModelError(f"expected a Problem, but got a {type(problem).__name__}. {hint}")


def equations_of(problem: Problem) -> Equations:
    """For what reads a problem without solving it. Solvers take a compiled model."""
    return problem._equations


def numbers_of(problem: Problem) -> Numbers:
    return problem._numbers


def revised(
    problem: Problem,
    *,
    parameters: Mapping[str, Expression] | None = None,
    starts: Mapping[str, Expression] | None = None,
    defaults: Mapping[str, Expression] | None = None,
    **objective: Any,
) -> Problem:
    """A copy with other parameters, starts of states, defaults of controls, or keys of the objective.

    All change at once, since a start may suit the new limits and not the old.
    """
    if not (starts or defaults or objective):
        return problem.with_parameters(**parameters) if parameters else problem

    def changed(table: Mapping[str, Any], kind: str, key: str, values: Mapping[str, Expression]) -> dict[str, Any]:
        for name in values:
            if name not in table:
                raise ModelError(f"{brief(name)} is not a {kind}. {suggest(str(name), table)}")
        return {**table, **{name: dataclasses.replace(table[name], **{key: value}) for name, value in values.items()}}

    return problem.replace(
        parameters={**problem.parameters, **(parameters or {})},
        states=changed(problem.states, "state", "initial", starts or {}),
        controls=changed(problem.controls, "control", "default", defaults or {}),
        **objective,
    )
