"""The oscillation that is born at a Hopf point, and its first Lyapunov coefficient."""

import itertools
from typing import NamedTuple

import casadi as ca
import numpy as np

from harvestocp.numerics.arrays import Array
from harvestocp.numerics.kernel import Kernel
from harvestocp.steady_state.continuation import StabilityChange
from harvestocp.steady_state.cycles.field import CycleField

_RESONANT = 1e-7  # of the frequency: another eigenvalue so near the axis makes the centre manifold larger than a plane
# The coefficient is zero if its terms cancel to the accuracy of the Hopf point, or are rounding themselves.
_CANCELLED, _ROUNDING = 1e-8, 1e-11


class Hopf(NamedTuple):
    """In working coordinates. `mode` is the eigenvector of i*frequency, of length 1."""

    z: Array
    value: float
    frequency: float
    mode: Array
    jacobian: Array


def hopf_point(field: CycleField, event: StabilityChange) -> Hopf:
    z = field.to_working(event.y[:-1])
    jacobian = field.slopes(z, event.y[-1:])["jacobian"][0]
    eigenvalues, vectors = np.linalg.eig(jacobian)
    mode = vectors[:, np.abs(eigenvalues - 1j * event.frequency).argmin()]
    return Hopf(z, float(event.y[-1]), float(event.frequency), mode, jacobian)


def criticality(field: CycleField, hopf: Hopf) -> str | None:
    """By the sign of the first Lyapunov coefficient, or None where that decides nothing."""
    if (np.abs(np.linalg.eigvals(hopf.jacobian).real) < _RESONANT * hopf.frequency).sum() > 2:
        return None
    terms = _lyapunov_terms(field, hopf)
    if not abs(coefficient := terms.real.sum()) > _CANCELLED * np.abs(terms).sum() + _ROUNDING:
        return None
    return "supercritical" if coefficient < 0 else "subcritical"


def _lyapunov_terms(field: CycleField, hopf: Hopf) -> Array:
    """Kuznetsov's projection formula, which holds for any number of states. The real parts add up to it."""
    directions = [ca.SX.sym("direction", field.size) for _ in range(3)]
    derivatives = [field.rates]
    for direction in directions:
        derivatives.append(ca.jtimes(derivatives[-1], field.z, direction))
    kernel = Kernel([field.z, field.p, *directions], second=derivatives[2], third=derivatives[3])

    def form(*vectors: Array) -> Array:
        """The second or third derivative of the rates, along complex vectors."""
        parts = np.array(list(itertools.product((0, 1), repeat=len(vectors))))
        real = [np.array([own.real, own.imag])[part] for own, part in zip(vectors, parts.T)]
        found = kernel(hopf.z, hopf.value, *[*real, 0.0][:3])["second" if len(vectors) == 2 else "third"]
        return np.asarray(1j ** parts.sum(axis=1) @ found)

    q, matrix, turning = hopf.mode, hopf.jacobian, 1j * hopf.frequency
    eigenvalues, vectors = np.linalg.eig(matrix.T)
    adjoint = vectors[:, np.abs(eigenvalues - turning).argmin()]
    shift = -np.linalg.solve(matrix, form(q, q.conj()))
    overtone = np.linalg.solve(2 * turning * np.eye(len(q)) - matrix, form(q, q))
    terms = np.array([form(q, q, q.conj()), 2 * form(q, shift), form(q.conj(), overtone)])
    return np.asarray(terms @ adjoint / (adjoint @ q) / (2 * hopf.frequency))
