"""The two methods, as frozen settings."""

import functools
import math
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Literal

from harvestocp.errors import ModelError, brief, suggest
from harvestocp.model import limits

TIME_LIMIT = 120.0  # seconds: many times what any problem of the catalog takes
# The update when nobody chose one: a string object of its own, so that `dataclasses.replace` cannot make it a choice.
_BY_DEFAULT = "Projected".lower()


@dataclass(frozen=True, kw_only=True)
class Collocation:
    """The settings of the default method: direct collocation to find the arcs, then an exact solve of them.

    Parameters
    ----------
    intervals : int, default 16
        No interval of the first mesh is longer than the horizon over this.
    degree : int, default 3
        Radau nodes in each interval of the direct solve, from 2 to 8.
    exact : bool, default True
        False stops at the refined direct solution, which is not verified.
    starts : int, optional
        The most starts to try. By default the search decides, and 1 turns it off.
    seed : int, default 0
        Of the random starts.
    time_limit : float, default 120
        In seconds. The solve then returns the best feasible policy that it has met, or else raises `SolveError`.

    Raises
    ------
    ModelError
        If a setting is out of its range.

    Examples
    --------
    >>> import harvestocp as ho
    >>> ho.solve_ocp(ho.load("schaefer"), ho.Collocation(starts=1)).certificate.verified
    True
    """

    intervals: int = 16
    degree: int = 3
    exact: bool = True
    starts: int | None = None
    seed: int = 0
    time_limit: float = TIME_LIMIT

    def __post_init__(self) -> None:
        _whole("intervals", self.intervals, 2, limits.MESH_INTERVALS)
        _whole("degree", self.degree, 2, 8)
        _whole("starts", 1 if self.starts is None else self.starts, 1, 100_000)
        _whole("seed", self.seed, 0, 2**63)
        _positive("time_limit", self.time_limit)


@dataclass(frozen=True, kw_only=True)
class Sweep:
    """The settings of the forward-backward sweep.

    It cuts an infinite horizon where the rest no longer counts, and a note on the solution says where.

    Parameters
    ----------
    update : {"projected", "textbook"}, optional
        The default, "projected", steps along the switching function, and converges on singular arcs,
        state limits and path constraints. "textbook" averages the last control with the one that
        maximizes the Hamiltonian. Giving a relaxation selects it.
    relaxation : float, optional
        The weight of the new control in that average; 0.5 by default.
    steps : int, optional
        Equal time steps. By default the projected sweep fits its own grid, and the textbook takes 1000.
    tolerance : float, default 1e-5
        Projected: the objective's relative gain still in reach. Textbook: the control's relative change.
    max_passes : int, optional
        By default 20,000 projected passes, or 2,000 of the textbook's.
    time_limit : float, default 120
        In seconds. The solve then raises `SolveError`, with its last iterate if it has one.

    Raises
    ------
    ModelError
        If a setting is out of its range, or a relaxation is given with update="projected".

    Examples
    --------
    >>> import harvestocp as ho
    >>> ho.Sweep().update, ho.Sweep(relaxation=0.3).update
    ('projected', 'textbook')
    """

    update: Literal["projected", "textbook"] | None = None
    relaxation: float | None = None
    steps: int | None = None
    tolerance: float = 1e-5
    max_passes: int | None = None
    time_limit: float = TIME_LIMIT

    def __post_init__(self) -> None:
        update: str | None = None if self.update is _BY_DEFAULT else self.update
        update = update or (_BY_DEFAULT if self.relaxation is None else "textbook")
        if update not in ("projected", "textbook"):
            raise ModelError(f"unknown update {brief(update)}. {suggest(str(update), ['projected', 'textbook'])}")
        if update == "projected" and self.relaxation is not None:
            raise ModelError('a relaxation belongs to update="textbook". The projected sweep finds its own step.')
        vars(self)["update"] = update
        _positive("relaxation", 0.5 if self.relaxation is None else self.relaxation, 1.0)
        _whole("steps", 2 if self.steps is None else self.steps, 2, limits.MESH_INTERVALS)
        _positive("tolerance", self.tolerance, 1.0)
        _whole("max_passes", 1 if self.max_passes is None else self.max_passes, 1, 10_000_000)
        _positive("time_limit", self.time_limit)

    def __reduce__(self) -> tuple[object, ...]:
        chosen = {name: value for name, value in vars(self).items() if value is not _BY_DEFAULT}
        return functools.partial(type(self), **chosen), ()


def settings_of(method: str | Collocation | Sweep) -> Collocation | Sweep:
    kinds: dict[str, type[Collocation | Sweep]] = {"collocation": Collocation, "sweep": Sweep}
    if isinstance(method, Collocation | Sweep):
        return method
    if not isinstance(method, str) or method not in kinds:
        raise ModelError(f"unknown method {brief(method)}. {suggest(str(method), kinds)}")
    return kinds[method]()


def _whole(name: str, value: object, least: int, most: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        raise ModelError(f"{name} must be a whole number from {least} to the limit of {most:,}, not {brief(value)}.")


def _positive(name: str, value: object, most: float = math.inf) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) <= most:
        ceiling = f" and at most {most:g}" if most < math.inf else ""
        raise ModelError(f"{name} must be a number above 0{ceiling}, not {brief(value)}.")
