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

    Each value is a number, a formula, or a function whose arguments are the names that it uses. They are checked
    when the `Problem` is made.

    Parameters
    ----------
    rate : float, str or callable
        Its derivative in time.
    initial : float, str or callable
        Its value at t = 0.
    min, max : float, str or callable, optional
        Limits that hold at all times.
    final, final_min, final_max : float, str or callable, optional
        Its value, or its limits, at the horizon.
    description, unit : str, optional
        For plots and reports.

    Examples
    --------
    >>> import harvestocp as ho
    >>> stock = ho.State(rate="r*x*(1 - x/K) - E*x", initial=70, min=20, unit="kt")
    >>> stock.min
    20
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
    """What the policy chooses.

    Each value is a number, or a formula or function of the parameters. They are checked when the `Problem` is made.

    Parameters
    ----------
    min, max : float, str or callable, optional
        Its limits; without one it is unlimited on that side.
    default : float, str or callable, optional
        The constant that `simulate` and `equilibria` fall back on.
    description, unit : str, optional
        For plots and reports.

    Examples
    --------
    >>> import harvestocp as ho
    >>> effort = ho.Control(min=0, max=1, default=0.3, description="effort")
    >>> effort.max
    1
    """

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
