"""A compiled model with the scales that make every tolerance free of units."""

import functools
from dataclasses import dataclass

import casadi as ca
import numpy as np

from harvestocp.model.numbers import inside_limits
from harvestocp.numerics.arrays import Array
from harvestocp.numerics.kernel import Kernel
from harvestocp.pontryagin.compiled_model import CompiledModel
from harvestocp.pontryagin.control_system import ControlSystem
from harvestocp.pontryagin.trajectory import Points

NEGLIGIBLE_VALUE = 1e-4  # of the value at stake: an objective nearer zero is measured against this, not itself
_BESIDE_LIMIT = [1e-9, 1e-12]  # shares of a control's scale, at which its leading power is measured
_LEAST_EXPONENT = 0.2  # undoing a lower power would make the variable itself too stiff
_INSIDE = 0.37  # of the other controls' ranges: no round number, at which terms might cancel
_HAIR, _LAST_BITS = 1e-40, 4e-16  # off a steep limit: of the scale, so that even its root is rounding; or of the limit


@dataclass(frozen=True, eq=False)
class Scales:
    """Typical magnitudes along a trajectory."""

    state: Array
    control: Array
    costate: Array
    path: Array
    final: Array
    margin: Array
    flow: float  # of the Hamiltonian's terms: value per unit time
    value: float  # of the changes in the objective that a policy can bring
    rate: float  # of the dynamics: one over their time scale


@dataclass(frozen=True, eq=False)
class ScaledModel(CompiledModel):
    scales: Scales

    @classmethod
    def of(cls, model: CompiledModel, scales: Scales) -> "ScaledModel":
        return cls(model.problem, model.system, model.numbers, scales)

    @functools.cached_property
    def working_scale(self) -> Array:
        return np.where(self.system.logs, 1.0, self.scales.state)

    @functools.cached_property
    def steep(self) -> Array:
        """For each limit (lower, upper) of each control: whether a derivative is infinite there, as that of E^0.5."""
        limits = np.array([self.numbers.lower, self.numbers.upper])
        if self.system.linear.all():
            return np.zeros(limits.shape, dtype=bool)
        return np.asarray(~np.isfinite(self._curvatures(limits)) & np.isfinite(limits))

    @functools.cached_property
    def powers(self) -> Array:
        """For each control, the power of a variable that it must be to lose an infinite slope at its lower limit."""
        if not self.steep[0].any():
            return np.ones(self.system.m)
        near, nearer = self._curvatures(self.numbers.lower + np.outer(_BESIDE_LIMIT, self.scales.control))
        exponent = np.nan_to_num(2 - np.log(np.abs(nearer / near)) / np.log(_BESIDE_LIMIT[0] / _BESIDE_LIMIT[1])).round(
            4
        )
        return np.where(self.steep[0], np.where((exponent > _LEAST_EXPONENT) & (exponent < 1), 1 / exponent, 2.0), 1.0)

    def _curvatures(self, places: Array) -> Array:
        """Of the model in each control, at each row of places for it, with the other controls inside their limits."""
        middle, m = inside_limits(self.numbers.lower, self.numbers.upper, np.array(_INSIDE)), self.system.m
        u = np.where(np.eye(m, dtype=bool) & np.isfinite(places)[:, None, :], places[:, None, :], middle)
        x = np.where(self.start == 0, self.scales.state / 2, self.start)
        found = _curvature(self.system)(0.0, x, u.reshape(-1, m), self.p)["curvature"]
        return np.diagonal(found.reshape(-1, m, m), axis1=1, axis2=2)

    @functools.cached_property
    def limits(self) -> tuple[Array, Array]:
        """The controls' limits, each moved in by a hair where it is steep."""
        exact = np.array([self.numbers.lower, self.numbers.upper])
        hair = np.where(self.steep, np.maximum(_HAIR * self.scales.control, _LAST_BITS * np.abs(exact)), 0.0)
        return exact[0] + hair[0], np.maximum(exact[1] - hair[1], exact[0] + hair[0])

    def admissible(self, points: Points) -> Points:
        return Points(*points[:3], np.minimum(np.maximum(points.u, self.limits[0]), self.limits[1]), points.multiplier)


def _curvature(system: ControlSystem) -> Kernel:
    def build() -> Kernel:
        terms = system.terms()
        total = 1.618 * terms.payoff + ca.sum1(terms.rates)  # a catch must not cancel between the two
        total += ca.sum1(terms.path)
        hessian, gradient = ca.hessian(total, system.u)
        return Kernel([system.t, system.x, system.u, system.p], curvature=ca.diag(hessian) + gradient)

    return system.once("curvature", build)
