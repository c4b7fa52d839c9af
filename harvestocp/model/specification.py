"""The parts that a problem is made of, as plain data."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

Expression = float | str | Callable[..., Any]
OBJECTIVE_KEYS = ("maximize", "minimize", "horizon", "discount", "terminal", "harvest")
CONSTRAINT_KINDS = ("path", "final", "integral")


@dataclass(frozen=True)
class State:
    """A stock, a fleet, or anything else that has a rate of change.

    `min` and `max` hold at all times; `final`, `final_min` and `final_max` hold at the horizon.
    """

    rate: Expression | None = None
    initial: Expression | None = None
    _: KW_ONLY
    min: Expression | None = None
    max: Expression | None = None
    final: Expression | None = None
    final_min: Expression | None = None
    final_max: Expression | None = None
    description: str = ""
    unit: str = ""


@dataclass(frozen=True)
class Control:
    """What the policy chooses. `default` is the constant that `simulate` and `equilibria` fall back on."""

    min: Expression | None = None
    max: Expression | None = None
    _: KW_ONLY
    default: Expression | None = None
    description: str = ""
    unit: str = ""


@dataclass(frozen=True, kw_only=True, repr=False)
class Specification:
    """What a `Problem` is given."""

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
