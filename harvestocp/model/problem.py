"""The problem, as the user states it."""

import copy
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from harvestocp.errors import ModelError, suggest
from harvestocp.model.equations import Equations
from harvestocp.model.fields import Control, Expression, State
from harvestocp.model.formula import canonical
from harvestocp.model.numbers import Numbers, evaluate_numbers
from harvestocp.model.statement import as_html, as_plain_text
from harvestocp.model.tidy import FrozenDict, tidy_fields, tidy_parameters

OBJECTIVE_KEYS = ("maximize", "minimize", "horizon", "discount", "terminal", "harvest")


@dataclass(frozen=True, kw_only=True, repr=False)
class Problem:
    """An optimal control problem. It is checked when made, and never changes.

    `maximize` or `minimize` is the payoff per unit time, undiscounted. `horizon` is a number, `math.inf`, "free" or
    (shortest, longest). `constraints` maps "path", "final" and "integral" to lists such as ["q*E*x <= 10"].
    """

    states: Mapping[str, State] = field(default_factory=dict)
    controls: Mapping[str, Control] = field(default_factory=dict)
    parameters: Mapping[str, Expression] = field(default_factory=dict)
    definitions: Mapping[str, Expression] = field(default_factory=dict)
    maximize: Expression | None = None
    minimize: Expression | None = None
    horizon: Expression | Sequence[Expression] | None = None
    discount: Expression = 0.0
    terminal: Expression | None = None
    harvest: Expression | None = None
    constraints: Mapping[str, Sequence[str | Callable[..., Any]]] = field(default_factory=dict)
    title: str = ""
    source: str = ""

    if TYPE_CHECKING:
        _equations: Equations = field(init=False)
        _numbers: Numbers = field(init=False)

    def __post_init__(self) -> None:
        vars(self).update(tidy_fields(self._fields()))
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
        changed = tidy_parameters({spelling[canonical(name)]: value for name, value in values.items()}, spelling)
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
        return as_plain_text(self)

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return as_html(self)


def require_problem(problem: object) -> None:
    if not isinstance(problem, Problem):
        hint = (
            f"Read it first: load({problem!r})."
            if isinstance(problem, str)
            else "Make one with Problem(...) or load(...)."
        )
        raise ModelError(f"expected a Problem, but got a {type(problem).__name__}. {hint}")
