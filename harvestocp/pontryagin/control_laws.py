"""Control laws: the equations that fix the controls and multipliers while a given set of limits is in force.

A control between its limits must make its switching function vanish, and an active constraint must hold with
equality. Where these equations leave an unknown open, as on a singular or boundary arc, the ones that say nothing
about it are differentiated in time until they do. Each equation replaced on the way is an *invariant*: it must hold
where the arc begins. The replacement is e' + k·e, with k the system's own rate, so that rounding dies out along the
arc in place of growing.
"""

import functools
from dataclasses import dataclass

import casadi as ca
import numpy as np

from harvestocp.numerics.arrays import TINY, Array
from harvestocp.numerics.kernel import SX, Kernel, column, nonzeros
from harvestocp.numerics.linear_algebra import independent_rows
from harvestocp.numerics.newton import Jacobian, NonlinearEquations, newton
from harvestocp.pontryagin.control_system import ControlSystem, Kinks
from harvestocp.pontryagin.hamiltonian import hamiltonian
from harvestocp.pontryagin.scaled_model import ScaledModel
from harvestocp.pontryagin.trajectory import Points

_DEEPEST = 4  # derivatives; a singular arc of order 2 needs four
RANK_TOLERANCE = 1e-8  # of rows of length 1: well above rounding, and below any real dependence
_ON_MANIFOLD = 1e-11  # so near that what is left cannot pass the rank test
_LONGEST_STEP = 0.5  # in scales; a longer one could land on another sheet of the manifold
_GONE = 1e-4  # of its scale: so small a stock can hide from the rank test what a control does through it
_PROJECTIONS = 12  # steps; a point that is not there by then is used as it is


class Linearized:
    """Equations in the canonical variables, with their sparse Jacobian."""

    def __init__(self, canonical: "CanonicalSystem", equations: SX, extra: SX | None = None) -> None:
        variables = canonical.variables if extra is None else ca.vertcat(canonical.variables, extra)
        entries, self.rows, self.columns = nonzeros(ca.jacobian(equations, variables))
        self.shape = equations.numel(), variables.numel()
        self._inputs, self._rows = [variables, canonical.settings], equations
        self._kernel = Kernel(self._inputs, values=equations, entries=entries)

    @functools.cached_property
    def _values_only(self) -> Kernel:
        return Kernel(self._inputs, values=self._rows)

    def values(self, *arguments: Array) -> Array:
        return self._values_only(*arguments)["values"]

    def __call__(self, *arguments: Array) -> tuple[Array, Array]:
        found = self._kernel(*arguments)
        return found["values"], found["entries"]

    def dense(self, *arguments: Array) -> tuple[Array, Array]:
        values, entries = self(*arguments)
        jacobian = np.zeros(self.shape)
        jacobian[self.rows, self.columns] = entries[0]
        return values[0], jacobian


class CanonicalSystem:
    """The state and costate equations in the variables (t, y, w), where y = (z, λ) and w = (u, μ).

    Its settings are the parameters, each kink's branch or width, the value of each control that is held, and the
    rate k.
    """

    def __init__(self, system: ControlSystem, kinks: Kinks) -> None:
        self.system, self.kinks = system, kinks
        terms, derived = system.terms(kinks), hamiltonian(system, kinks)
        self.y, self.w = ca.vertcat(system.z, system.costate), ca.vertcat(system.u, system.multiplier)
        self.variables = ca.vertcat(system.t, self.y, self.w)
        self.held, self.rate = ca.SX.sym("held", system.m), ca.SX.sym("rate")
        self.settings = ca.vertcat(system.p, system.k, self.held, self.rate)
        # A signal says whether its control, constraint or kink is in the right mode.
        self.flow, self.signals = system.in_working(
            ca.vertcat(terms.working_rates, derived.costate_rates),
            ca.vertcat(derived.switching, terms.path, terms.margins[: system.stated_kinks, :]),
        )

    @functools.cached_property
    def linear_flow(self) -> Linearized:
        return Linearized(self, self.flow)

    @functools.cached_property
    def linear_signals(self) -> Linearized:
        return Linearized(self, self.signals)

    def rows_of(self, opened: Array) -> list[SX]:
        """For each entry of w, its signal if it is open; if not, that a control is held or a multiplier zero."""
        shut = (self.w - ca.vertcat(self.held, ca.SX(len(self.system.path), 1))).elements()
        return [signal if is_open else fixed for signal, fixed, is_open in zip(self.signals.elements(), shut, opened)]

    def in_time(self, expression: SX) -> SX:
        """The time derivative with w held still."""
        return ca.jtimes(expression, ca.vertcat(self.system.t, self.y), ca.vertcat(1, self.flow))


@dataclass(frozen=True, eq=False)
class ControlLaw:
    """`equations` has one row for each entry of w, then the invariants; it is None if no derivative fixes w.

    An invariant's tag is the entry of w that it stems from, and how often it has been differentiated.
    """

    equations: Linearized | None
    tags: tuple[tuple[int, int], ...]

    def derivatives(self, item: int) -> int:
        return sum(row == item for row, _ in self.tags)

    @property
    def first_order(self) -> bool:
        return self.equations is not None and all(level < 2 for _, level in self.tags)


def canonical(system: ControlSystem, kinks: Kinks = "branched") -> CanonicalSystem:
    kinks = kinks if system.kinks else "branched"
    return system.once(("canonical", kinks), lambda: CanonicalSystem(system, kinks))


def variable_scales(model: ScaledModel) -> Array:
    scales = model.scales
    return np.concatenate(
        [[1 / scales.rate], model.working_scale, scales.costate, scales.control, scales.flow / scales.path]
    )


def variables_at(model: ScaledModel, points: Points) -> Array:
    points = model.admissible(points)
    return np.hstack([points.t, model.system.to_working(points.x), points.costate, points.u, points.multiplier])


def settings_for(model: ScaledModel, mode: Array) -> Array:
    """A mode has -1, 0 or 1 for each control (lower, free, upper), 0 or 1 for each constraint, ±1 for each kink."""
    system = model.system
    branches = np.zeros(len(system.kinks))
    branches[: system.stated_kinks] = mode[system.m + len(system.path) :]
    held = np.choose(mode[: system.m] + 1, [model.limits[0], 0.0, model.limits[1]])
    return np.concatenate([model.p, branches, held, [model.scales.rate]])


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
    law = known.get(key) or known.get((key, gone.tobytes())) or _derive(model, opened, settings_for(model, mode), near)
    if law.equations:
        known[key if law.first_order else (key, gone.tobytes())] = law
    return law


def plain_law(form: CanonicalSystem, opened: Array) -> ControlLaw:
    """With nothing differentiated, for a barrier to fix what these equations leave open."""
    key = ("plain law", form.kinks, opened.tobytes())
    return form.system.once(key, lambda: ControlLaw(Linearized(form, column(form.rows_of(opened))), ()))


def _derive(model: ScaledModel, opened: Array, settings: Array, near: Array) -> ControlLaw:
    system, form = model.system, canonical(model.system)
    rows, items = form.rows_of(opened), np.flatnonzero(opened)
    waiting = [int(item) for item in np.concatenate([items[items >= system.m], items[items < system.m]])]
    settled: list[int] = []
    invariants: list[SX] = []
    tags: list[tuple[int, int]] = []
    unknowns = 1 + 2 * system.n + items
    for level in range(_DEEPEST + 1):
        equations = Linearized(form, column(rows + invariants))
        if not waiting:
            return ControlLaw(equations, tuple(tags))
        jacobian = _on_manifold(model, equations, near, settings)[:, unknowns]
        order = settled + waiting
        settled = [order[i] for i in independent_rows(jacobian[order], RANK_TOLERANCE)]
        waiting = [item for item in order if item not in settled]
        if not waiting:
            return ControlLaw(equations, tuple(tags))
        if level == _DEEPEST:
            break
        stalled = column([rows[item] for item in waiting])
        derivative = form.in_time(stalled)
        if np.abs(jacobian[waiting]).max() > RANK_TOLERANCE:
            # They do name unknowns, but only ones that the settled equations fix; follow those as they move.
            pivots = form.w[items[independent_rows(jacobian[settled].T, RANK_TOLERANCE)].tolist()]
            fixing = column([rows[item] for item in settled])
            moving = ca.solve(ca.jacobian(fixing, pivots), form.in_time(fixing))
            derivative -= ca.mtimes(ca.jacobian(stalled, pivots), moving)
        for item, replacement in zip(waiting, ca.densify(derivative + form.rate * stalled).elements()):
            invariants.append(rows[item])
            tags.append((item, level))
            rows[item] = replacement
    return ControlLaw(None, tuple(tags))


class _Projection(NonlinearEquations):
    """Gauss-Newton steps onto the manifold on which some equations hold, at a fixed time.

    `matrix` is the latest finite Jacobian, in pure numbers with rows of length 1.
    """

    def __init__(self, equations: Linearized, settings: Array, scales: Array) -> None:
        self.equations, self.settings, self.scales = equations, settings, scales
        self.matrix = np.zeros(equations.shape)

    def residual(self, unknowns: Array) -> Array:
        return np.asarray(self.equations(unknowns, self.settings)[0][0])

    def jacobian(self, unknowns: Array) -> Jacobian:
        values, matrix = self.equations.dense(unknowns, self.settings)
        if not (np.isfinite(matrix).all() and np.isfinite(values).all()):
            return Jacobian(lambda: None, self.scales)
        matrix *= self.scales
        matrix[:, 0] = 0.0
        lengths = np.linalg.norm(matrix, axis=1) + TINY
        self.matrix = matrix / lengths[:, None]

        def solve(residual: Array) -> Array:
            step = np.linalg.lstsq(self.matrix, residual / lengths, rcond=RANK_TOLERANCE / 10)[0]
            return np.asarray(step * min(1.0, _LONGEST_STEP / (np.abs(step).max() + TINY)))

        return Jacobian(lambda: solve, self.scales)


def _on_manifold(model: ScaledModel, equations: Linearized, near: Array, settings: Array) -> Array:
    """The scaled Jacobian at the nearest point that meets all the equations.

    A derivative may lose its dependence on a control only where the earlier ones vanish.
    """
    projection = _Projection(equations, settings, variable_scales(model))
    newton(projection, near, iterations=_PROJECTIONS, tolerance=_ON_MANIFOLD, damped=False)
    return projection.matrix
