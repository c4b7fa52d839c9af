"""The state and costate equations, and the signals that fix the controls, with their sparse Jacobians."""

import functools
from typing import NamedTuple

import casadi as ca
import numpy as np

from harvestocp.numerics.arrays import Array
from harvestocp.numerics.kernel import SX, Kernel, nonzeros
from harvestocp.pontryagin.control_system import ControlSystem, Kinks
from harvestocp.pontryagin.hamiltonian import hamiltonian
from harvestocp.pontryagin.scaled_model import ScaledModel
from harvestocp.pontryagin.trajectory import Points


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


class Rows(NamedTuple):
    """Some of the equations of a `source`."""

    source: Linearized
    which: Array

    def values(self, *arguments: Array) -> Array:
        return self.source.values(*arguments)[:, self.which]

    def dense(self, *arguments: Array) -> tuple[Array, Array]:
        values, jacobian = self.source.dense(*arguments)
        return values[self.which], jacobian[self.which]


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

    def signals_at(self, level: int) -> SX:
        """Those of the entries of w, each replaced so many times by e' + k·e. Level -1 says that an entry is shut."""
        if level < 0:
            return self.w - ca.vertcat(self.held, ca.SX(len(self.system.path), 1))
        if level == 0:
            return self.signals[: self.w.numel()]
        lower = self.signals_at(level - 1)
        return self.system.once(
            ("signals", self.kinks, level), lambda: ca.densify(self.in_time(lower) + self.rate * lower)
        )

    def rows_at(self, items: Array, levels: Array, least: int = 0) -> Rows:
        """These entries' signals at these levels. Laws share the kernel that goes as deep as they do, or as `least`."""
        depth = int(levels.max(initial=least))
        source = self.system.once(
            ("all signals", self.kinks, depth),
            lambda: Linearized(self, ca.vcat([self.signals_at(level) for level in range(-1, depth + 1)])),
        )
        return Rows(source, (levels + 1) * self.w.numel() + items)

    def in_time(self, expression: SX) -> SX:
        """The time derivative with w held still."""
        return ca.jtimes(expression, ca.vertcat(self.system.t, self.y), ca.vertcat(1, self.flow))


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
