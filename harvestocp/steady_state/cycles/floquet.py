"""The Floquet multiplier that decides whether a cycle is stable."""

from typing import NamedTuple

import numpy as np

from harvestocp.numerics.arrays import TINY, Array
from harvestocp.numerics.kernel import Kernel
from harvestocp.numerics.piecewise import split
from harvestocp.steady_state.cycles.budget import Budget, StepFailed
from harvestocp.steady_state.cycles.collocation import Linearization, variational_blocks
from harvestocp.steady_state.cycles.field import CycleField
from harvestocp.steady_state.cycles.mesh import MOST_GROWTH, growth_rates
from harvestocp.steady_state.cycles.orbit import Orbit

_UNTRUSTED = "the Floquet multipliers can no longer be trusted"
# The error that an exponent may have: in itself, and as a share of its size.
_ERROR, _SHARE = 1e-2, 0.1
_STIFF = 5.0  # a logarithm that falls by more in one interval is made to fall less, so a cycle can look unstable
_HALVINGS = 5  # of the mesh, for such a cycle
_MOST_PIECES = 64  # of an interval, for an invader that grows fast
_REAL = 1e-6  # the angle within which a multiplier is real


class Multiplier(NamedTuple):
    """The largest but for the trivial one. `exponent` is the logarithm of its modulus, which may lie beyond a float.

    `crossing` names the bifurcation at which it would cross the unit circle.
    """

    exponent: float
    crossing: str


def dominant_multiplier(field: CycleField, budget: Budget, orbit: Orbit, linear: Linearization) -> Multiplier:
    """Of those within the face of the orbit and those of the absent states."""
    own = _on_the_face(field, budget, orbit, linear)
    if field.invasion:
        own = max(own, Multiplier(_invasion(field.invasion, budget, orbit), "invasion"))
    if np.isnan(own.exponent):
        raise StepFailed(_UNTRUSTED)
    return own


def _on_the_face(field: CycleField, budget: Budget, orbit: Orbit, linear: Linearization) -> Multiplier:
    flow = linear.rates[:, -1]
    if field.size == 2:  # Liouville's formula gives the only one, however stiff the orbit is
        own = Multiplier(_integral(orbit, np.trace(linear.jacobians, axis1=2, axis2=3)), "branch point")
    else:
        own = _across_the_flow(linear.transitions, flow)
        stiffness = orbit.period * orbit.widths * np.abs(linear.jacobians).sum(axis=3).max(axis=(1, 2))
        if own.exponent > 0 and stiffness.max() > _STIFF:
            own = _on_finer_meshes(field, budget, orbit, own)
    # The transitions must carry the flow along the orbit, which is what the trivial multiplier of 1 says.
    carried = (linear.transitions @ np.roll(flow, 1, axis=0)[:, :, None])[:, :, 0]
    missed = np.linalg.norm(carried - flow, axis=1) / (np.linalg.norm(flow, axis=1) + TINY)
    if (field.size > 2 or field.jumps) and not missed.sum() < _ERROR + _SHARE * abs(own.exponent) * (not field.jumps):
        raise StepFailed(_UNTRUSTED)
    return own


def _on_finer_meshes(field: CycleField, budget: Budget, orbit: Orbit, rough: Multiplier) -> Multiplier:
    for _ in range(_HALVINGS):
        orbit = orbit.on(split(orbit.edges, np.full(len(orbit.widths), 2)))
        flow = field.values(orbit.z[:, -1], orbit.value)["rates"]
        own = _across_the_flow(_transitions(_jacobians(field.slopes, orbit), budget, orbit), flow)
        if own.exponent < 0 or abs(own.exponent - rough.exponent) < _ERROR + _SHARE * own.exponent:
            return own
        rough = own
    raise StepFailed(_UNTRUSTED)


def _across_the_flow(transitions: Array, flow: Array) -> Multiplier:
    """Each transition is taken between the planes at right angles to the flow, so that shear cannot swamp it."""
    planes = np.linalg.qr(flow[:, :, None], mode="complete")[0][:, :, 1:]
    exponent, angle = _largest_of_product(planes.swapaxes(1, 2) @ transitions @ np.roll(planes, 1, axis=0))
    kind = "branch point" if angle < _REAL else "period doubling" if angle > np.pi - _REAL else "torus"
    return Multiplier(exponent, kind)


def _invasion(kernel: Kernel, budget: Budget, orbit: Orbit) -> float:
    """The logarithm of the most by which a few of the absent multiply in one period."""
    jacobians = _jacobians(kernel, orbit)
    rows, columns = kernel.pattern("jacobian")
    if (rows == columns).all():
        return max(_integral(orbit, jacobians[:, :, k, k]) for k in range(jacobians.shape[2]))
    pieces = np.ceil(orbit.period * orbit.widths * growth_rates(jacobians).max(axis=1) / MOST_GROWTH)
    if pieces.max() > _MOST_PIECES:
        raise StepFailed(_UNTRUSTED)
    orbit = orbit.on(split(orbit.edges, np.maximum(pieces, 2)))
    return _largest_of_product(_transitions(_jacobians(kernel, orbit), budget, orbit))[0]


def _integral(orbit: Orbit, values: Array) -> float:
    return float(orbit.period * (orbit.weights[:, :, 0] * values).sum())


def _jacobians(kernel: Kernel, orbit: Orbit) -> Array:
    found = kernel(orbit.z.reshape(-1, orbit.z.shape[2]), orbit.value)["jacobian"]
    return found.reshape(*orbit.z.shape[:2], *found.shape[1:])


def _transitions(jacobians: Array, budget: Budget, orbit: Orbit) -> Array:
    count, _, size, _ = jacobians.shape
    budget.spend(count, size)
    blocks, from_start = variational_blocks(jacobians, orbit.period * orbit.widths)
    return np.asarray(np.linalg.solve(blocks, -from_start[None])[:, -size:])


def _largest_of_product(matrices: Array) -> tuple[float, float]:
    """The logarithm of the modulus, and the angle, of the largest eigenvalue of a product that might overflow."""
    exponent = 0.0
    while len(matrices) > 1:
        paired = len(matrices) // 2 * 2
        matrices = np.concatenate([matrices[1:paired:2] @ matrices[:paired:2], matrices[paired:]])
        sizes = np.abs(matrices).max(axis=(1, 2), keepdims=True) + TINY
        matrices, exponent = matrices / sizes, exponent + np.log(sizes).sum()
    if not np.isfinite(matrices).all():
        raise StepFailed(_UNTRUSTED)
    largest = max(np.linalg.eigvals(matrices[0]), key=abs)
    return float(exponent + np.log(abs(largest) + TINY)), float(abs(np.angle(largest)))
