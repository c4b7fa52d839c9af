"""The parts a problem is made of."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

Expression = float | str | Callable[..., Any]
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
