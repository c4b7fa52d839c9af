"""Control laws: the equations that fix the controls and multipliers while a given set of limits is in force.

A control between its limits must make its switching function vanish, and an active constraint must hold with
equality. Where these equations leave an unknown open, as on a singular or boundary arc, the ones that say nothing
about it are differentiated in time until they do. Each equation replaced on the way is an *invariant*: it must hold
where the arc begins. The replacement is e' + k·e, with k the system's own rate, so that rounding dies out along the
arc in place of growing.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np

from harvestocp.numerics.arrays import TINY, Array, least_squares
from harvestocp.numerics.kernel import SX, column
from harvestocp.numerics.linear_algebra import independent_rows
from harvestocp.numerics.newton import Jacobian, NonlinearEquations, newton
from harvestocp.pontryagin.canonical.equations import (
    CanonicalSystem,
    Linearized,
    Rows,
    canonical,
    settings_for,
    variable_scales,
)
from harvestocp.pontryagin.control_system import ControlSystem
from harvestocp.pontryagin.scaled_model import ScaledModel

_DEEPEST = 4  # derivatives; a singular arc of order 2 needs four
_SINGULAR = 2  # derivatives that a linear control is likely to need somewhere, so that one kernel serves all its arcs
RANK_TOLERANCE = 1e-8  # of rows of length 1: well above rounding, and below any real dependence
_ON_MANIFOLD = 1e-11  # so near that what is left cannot pass the rank test
_LONGEST_STEP = 0.5  # in scales; a longer one could land on another sheet of the manifold
_GONE = 1e-4  # of its scale: so small a stock can hide from the rank test what a control does through it
_PROJECTIONS = 12  # steps; a point that is not there by then is used as it is


@dataclass(frozen=True, eq=False)
class ControlLaw:
    """`equations` has one row for each entry of w, then the invariants; it is None if no derivative fixes w.

    An invariant's tag is the entry of w that it stems from, and how often it has been differentiated.
    """

    equations: Rows | None
    tags: tuple[tuple[int, int], ...]

    def derivatives(self, item: int) -> int:
        return sum(row == item for row, _ in self.tags)

    @property
    def first_order(self) -> bool:
        return self.equations is not None and all(level < 2 for _, level in self.tags)


def opened_in(system: ControlSystem, modes: Array) -> Array:
    """The entries of w that a mode leaves to be found: free controls, and the multipliers of active constraints."""
    return np.concatenate([modes[..., : system.m] == 0, modes[..., system.m : system.m + len(system.path)] == 1], -1)


def law_for(model: ScaledModel, mode: Array, near: Array) -> ControlLaw:
    """The law of a mode. Which equations say nothing new is decided at a point close to the variables `near`."""
    system = model.system
    opened = opened_in(system, mode)
    key = (opened.tobytes(), mode[len(opened) :].tobytes(), (model.p == 0).tobytes())
    # A higher order may be an accident of the numbers, or of a stock that is all but gone.
    gone = system.logs & (system.to_states(near[1 : 1 + system.n]) < _GONE * model.scales.state)
    known: dict[object, ControlLaw] = system.once("laws", dict)
    if not (law := known.get(key) or known.get((key, gone.tobytes()))):
        settings, wider = (
            settings_for(model, mode),
            system.once(("widest laws", *key[1:]), list[tuple[Array, ControlLaw]]),
        )
        if not (law := _as_within(model, opened, settings, near, wider)):
            law = _derive(model, opened, settings, near, _PROJECTIONS)
            wider += [(opened, law)] if law.first_order and not opened[system.m :].any() else []
    if law.equations:
        known[key if law.first_order else (key, gone.tobytes())] = law
    return law


def plain_law(form: CanonicalSystem, opened: Array) -> ControlLaw:
    """With nothing differentiated, for a barrier to fix what these equations leave open."""
    return ControlLaw(form.rows_at(np.arange(len(opened)), opened - 1), ())


def _as_within(
    model: ScaledModel, opened: Array, settings: Array, near: Array, wider: list[tuple[Array, ControlLaw]]
) -> ControlLaw | None:
    """Derived at `near` itself, if that gives each control the order that it has in a law with more of them free."""
    if not (around := next((law for theirs, law in wider if (theirs >= opened).all()), None)):
        return None
    law = _derive(model, opened, settings, near, projections=0)
    return law if law.equations and set(law.tags) == {tag for tag in around.tags if opened[tag[0]]} else None


def _derive(model: ScaledModel, opened: Array, settings: Array, near: Array, projections: int) -> ControlLaw:
    system, equations, items = model.system, _Differentiated(canonical(model.system), opened), np.flatnonzero(opened)
    waiting = [int(item) for item in np.concatenate([items[items >= system.m], items[items < system.m]])]
    settled: list[int] = []
    for level in range(_DEEPEST + 1):
        rows = equations.rows()
        if waiting:
            jacobian = _on_manifold(model, rows, near, settings, projections)[:, 1 + 2 * system.n + items]
            order = settled + waiting
            settled = [order[i] for i in independent_rows(jacobian[order], RANK_TOLERANCE)]
            waiting = [item for item in order if item not in settled]
        if not waiting:
            return ControlLaw(rows, tuple(equations.tags))
        if level == _DEEPEST:
            break
        if np.abs(jacobian[waiting]).max() > RANK_TOLERANCE:
            pivots = items[independent_rows(jacobian[settled].T, RANK_TOLERANCE)]
            if len(pivots) != len(settled):
                break  # the rank is too near the tolerance to be told
            equations.differentiate(waiting, settled, pivots)
        else:
            equations.differentiate(waiting)
    return ControlLaw(None, tuple(equations.tags))


class _Differentiated:
    """A law in the making. Its rows are the system's own signals, at some `levels`, until they need a correction."""

    def __init__(self, form: CanonicalSystem, opened: Array) -> None:
        self.form, self.levels, self.tags = form, opened - 1, list[tuple[int, int]]()
        self.own: list[SX] = []

    @property
    def _places(self) -> Array:
        return np.array([*enumerate(self.levels), *self.tags]).T

    def rows(self) -> Rows:
        if self.own:
            return Rows(Linearized(self.form, column(self.own)), np.arange(len(self.own)))
        items, levels = self._places
        return self.form.rows_at(items, levels, _SINGULAR if self.form.system.piecewise_linear.any() else 0)

    def differentiate(self, waiting: list[int], settled: Sequence[int] = (), pivots: Array | None = None) -> None:
        """If the waiting rows name unknowns, but only the `pivots` that the settled ones fix, those are followed."""
        form = self.form
        if pivots is not None and not self.own:
            self.own = [form.signals_at(level)[item] for item, level in self._places.T.tolist()]
        if self.own:
            stalled = column([self.own[item] for item in waiting])
            derivative = form.in_time(stalled)
            if pivots is not None:
                fixing, fixed = column([self.own[item] for item in settled]), form.w[pivots.tolist()]
                moving = ca.solve(ca.jacobian(fixing, fixed), form.in_time(fixing))
                derivative -= ca.mtimes(ca.jacobian(stalled, fixed), moving)
            for item, replacement in zip(waiting, ca.densify(derivative + form.rate * stalled).elements()):
                self.own.append(self.own[item])
                self.own[item] = replacement
        self.tags += [(item, int(self.levels[item])) for item in waiting]
        self.levels[waiting] += 1


class _Projection(NonlinearEquations):
    """Gauss-Newton steps onto the manifold on which some equations hold, at a fixed time.

    `matrix` is the latest finite Jacobian, in pure numbers with rows of length 1.
    """

    def __init__(self, equations: Rows, settings: Array, scales: Array) -> None:
        self.equations, self.settings, self.scales = equations, settings, scales
        self.matrix = np.zeros((len(equations.which), len(scales)))

    def residual(self, unknowns: Array) -> Array:
        return np.asarray(self.equations.values(unknowns, self.settings)[0])

    def jacobian(self, unknowns: Array) -> Jacobian:
        values, matrix = self.equations.dense(unknowns, self.settings)
        matrix = matrix * self.scales
        matrix[:, 0] = 0.0
        lengths = np.linalg.norm(matrix, axis=1) + TINY
        if not (np.isfinite(lengths).all() and np.isfinite(values).all()):
            return Jacobian(lambda: None, self.scales)
        self.matrix = matrix / lengths[:, None]

        def solve(residual: Array) -> Array:
            step = least_squares(self.matrix, residual / lengths, RANK_TOLERANCE / 10)
            return np.asarray(step * min(1.0, _LONGEST_STEP / (np.abs(step).max() + TINY)))

        return Jacobian(lambda: solve, self.scales)


def _on_manifold(model: ScaledModel, equations: Rows, near: Array, settings: Array, steps: int) -> Array:
    """The scaled Jacobian at the nearest point that meets all the equations.

    A derivative may lose its dependence on a control only where the earlier ones vanish.
    """
    projection = _Projection(equations, settings, variable_scales(model))
    if steps:
        newton(projection, near, iterations=steps, tolerance=_ON_MANIFOLD, damped=False)
    else:
        projection.jacobian(near)
    return projection.matrix
