"""The parts that a problem is made of, as plain data."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

Expression = float | str | Callable[..., Any]
OBJECTIVE_KEYS = ("maximize", "minimize", "horizon", "start", "discount", "terminal", "harvest")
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
        Its value at the start.
    min, max : float, str or callable, optional
        Limits that hold at all times.
    final, final_min, final_max : float, str or callable, optional
        Its value, or its limits, at the horizon.
    periodic : bool, default False
        It ends where it began, and that value is chosen too. `initial` is then only a hint.
    noise : float, str or callable, optional
        The g in dx = rate dt + g dW (Itô), with a W of its own. Only `feedback` and `risk` count it.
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
    periodic: bool = False
    noise: Expression | None = None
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
    step : float or str, optional
        It is constant over each period of this length, counted from the start.
    max_change : float or str, optional
        With `step`: the most by which it may differ from one period to the next.
    levels : sequence of float or str, optional
        It takes only these values.
    min_duration : float or str, optional
        With `levels`: the least time for which it stays at one, the first and the last too.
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
    step: Expression | None = None
    max_change: Expression | None = None
    levels: Sequence[Expression] | None = None
    min_duration: Expression | None = None
    description: str = ""
    unit: str = ""


@dataclass(frozen=True)
class Choice:
    """A constant that is chosen together with the policy. It may stand wherever a parameter may.

    Parameters
    ----------
    min, max : float, str or callable
        Its limits.
    default : float, str or callable, optional
        The value that `simulate` and `equilibria` fall back on.
    description, unit : str, optional
        For printing.

    Examples
    --------
    >>> import harvestocp as ho
    >>> problem = ho.load("schaefer").replace(
    ...     choices={"boats": ho.Choice(0, 3)},
    ...     controls={"E": ho.Control(0, "boats")},
    ...     maximize="(p*x - c)*E - 2*boats",
    ... )
    >>> round(ho.solve_ocp(problem).choices["boats"], 4)
    0.357
    """

    min: Expression | None = None
    max: Expression | None = None
    _: KW_ONLY
    default: Expression | None = None
    description: str = ""
    unit: str = ""


@dataclass(frozen=True)
class Series:
    """Data as a function of time, for use in any formula. Beyond its ends it holds its end value.

    The `Problem` reads it once, and keeps only `times` and `values`.

    Parameters
    ----------
    times, values : array_like, optional
        In any order. A value that is NaN is left out.
    file : str or path, optional
        In their place, a table as text or as .xlsx.
    data : DataFrame or dict of columns, optional
        In place of a file.
    time, column : str, optional
        The headings of the times and of the values, in `file` or `data`.
    between : {"linear", "steps"}, default "linear"
        With "steps", each value holds until the next time.
    description, unit : str, optional
        For plots and reports.

    Examples
    --------
    >>> import harvestocp as ho
    >>> price = ho.Series(times=[2025, 2035, 2045], values=[1.0, 1.4, 1.2])
    >>> problem = ho.load("schaefer").replace(series={"price": price}, maximize="(price*x - c)*E", start=2025)
    >>> round(ho.solve_ocp(problem).states["x"](2025), 6)
    70.0
    """

    times: Any = None
    values: Any = None
    _: KW_ONLY
    file: str | os.PathLike[str] | None = None
    data: Any = None
    time: str | None = None
    column: str | None = None
    between: str = "linear"
    description: str = ""
    unit: str = ""


@dataclass(frozen=True, kw_only=True, repr=False)
class Specification:
    """What a `Problem` is given."""

    states: Mapping[str, State] = field(default_factory=dict)
    controls: Mapping[str, Control] = field(default_factory=dict)
    parameters: Mapping[str, Expression] = field(default_factory=dict)
    definitions: Mapping[str, Expression] = field(default_factory=dict)
    series: Mapping[str, Series] = field(default_factory=dict)
    choices: Mapping[str, Choice] = field(default_factory=dict)
    maximize: Expression | None = None
    minimize: Expression | None = None
    horizon: Expression | Sequence[Expression] | None = None
    start: float = 0.0
    discount: Expression = 0.0
    terminal: Expression | None = None
    harvest: Expression | None = None
    constraints: Mapping[str, Sequence[str | Callable[..., Any]]] = field(default_factory=dict)
    title: str = ""
    source: str = ""
    fit: Mapping[str, Any] | None = None
    caution: str = ""
