"""The arc-wise solve: from a structure and a guess to the exact extremal, refining the mesh until it is resolved."""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from harvestocp.clock import Clock
from harvestocp.collocation.conditions import Conditions
from harvestocp.collocation.junctions import Junctions
from harvestocp.collocation.layout import DEGREE, Layout
from harvestocp.collocation.mesh import pieces_for
from harvestocp.collocation.newton import Factors, newton
from harvestocp.model.numbers import Array
from harvestocp.pontryagin import hamiltonian
from harvestocp.pontryagin.ending import last_point
from harvestocp.pontryagin.instance import Instance
from harvestocp.pontryagin.laws import variable_sizes
from harvestocp.pontryagin.piecewise import Piecewise, gauss, split
from harvestocp.pontryagin.replay import value_beyond
from harvestocp.pontryagin.sensitivities import for_quadrature
from harvestocp.pontryagin.structure import Structure
from harvestocp.pontryagin.trajectory import Trajectory

_MOST_ENTRIES = 3e7  # of the LU factors, roughly


@dataclass(frozen=True, eq=False)
class Extremal:
    """What Newton's method found. `trajectory` is None if an arc came out shorter than nothing."""

    structure: Structure
    meshes: list[Array]
    trajectory: Trajectory | None
    multipliers: Array
    consistent: bool
    errors: Array
    factors: Factors

    def refined(self, tolerance: float) -> list[Array] | None:
        """Finer meshes, unless these are fine enough or as large as is affordable."""
        assert self.trajectory is not None
        pieces = pieces_for(self.errors, tolerance, DEGREE, most=6)
        block = DEGREE * self.trajectory.curves.coefficients.shape[2]
        if pieces.max() == 1 or pieces.sum() * block**2 > _MOST_ENTRIES * 4 or pieces.sum() > 8000:
            return None
        own = np.split(pieces, np.cumsum([len(mesh) - 1 for mesh in self.meshes])[:-1])
        return [split(mesh, counts) for mesh, counts in zip(self.meshes, own)]

    def coarsened(self, tolerance: float) -> list[Array]:
        """The meshes without the edges that a neighbouring problem is unlikely to need."""
        meshes = []
        for mesh, errors in zip(self.meshes, np.split(self.errors, np.cumsum([len(m) - 1 for m in self.meshes])[:-1])):
            # A merged interval's error grows with its length to the power of the degree.
            density = ((errors / (0.2 * tolerance)) ** (1 / DEGREE) / np.diff(mesh)).tolist()
            kept, steepest = [0], density[0]
            for edge in range(1, len(mesh) - 1):
                steepest = max(steepest, density[edge])
                if steepest * (mesh[edge + 1] - mesh[kept[-1]]) > 1:
                    kept.append(edge)
                    steepest = density[edge]
            meshes.append(mesh[[*kept, -1]])
        return meshes


def first_meshes(instance: Instance, structure: Structure, edges: Array) -> list[Array]:
    """For each phase, shares that are fine near its ends and elsewhere follow `edges`."""
    meshes = []
    for start, end in zip(structure.times[:-1], structure.times[1:]):
        span = (end - start) * instance.sizes.rate
        if span < 1:
            meshes.append(np.array([0.0, 1.0]))
            continue
        near_ends = 0.5 * (1.6 ** np.arange(1, 60) - 1) / 0.6 / span
        near_ends = near_ends[near_ends < 0.5]
        wanted = np.sort(np.concatenate([near_ends, 1 - near_ends, (edges - start) / (end - start)]))
        shares = [0.0]
        for share in wanted[(wanted > 0) & (wanted < 1)]:
            if min(share - shares[-1], 1 - share) > max(0.4 / span, 0.2 * min(share, 1 - share, 10 / span)):
                shares.append(share)
        meshes.append(np.array([*shares, 1.0]))
    return meshes


def solve_arcs(
    instance: Instance,
    structure: Structure,
    meshes: list[Array],
    guess: Trajectory,
    endless: bool,
    clock: Clock,
    factors: Factors | None = None,
) -> Extremal | None:
    layout = Layout(Junctions(instance, structure, guess, endless), meshes)
    if not (solved := newton(Conditions(layout, layout.pack(guess)), clock, factors)):
        return None
    unknowns, factors = solved
    times = np.where(structure.pinned, structure.times, unknowns[layout.at_time])
    unknowns[layout.at_time] = times
    curves, found = layout.curves(unknowns), structure.retimed(times)
    instant = shortest_arc(instance, structure)
    extremal = Extremal(
        structure=found,
        meshes=meshes,
        trajectory=None,
        multipliers=unknowns[layout.at_multiplier],
        consistent=bool(np.abs(unknowns[layout.size :]).max(initial=0.0) < 1e-7),
        errors=_errors(instance, curves),
        factors=factors,
    )
    if np.diff(times).min() < -instant or times[-1] <= instant:
        return extremal
    lasting = np.diff(times)[layout.phase] > 1e-4 * instant
    edges = np.maximum.accumulate(np.concatenate([[0.0], curves.edges[:-1][lasting][1:], times[-1:]]))
    if np.diff(edges).min() <= 0:
        return extremal
    trajectory = Trajectory(instance.system, Piecewise(edges, curves.coefficients[lasting]), 0.0)
    if endless:
        trajectory = held_for_ever(instance, trajectory)
    return dataclasses.replace(
        extremal, trajectory=dataclasses.replace(trajectory, objective=_objective(instance, trajectory))
    )


def shortest_arc(instance: Instance, structure: Structure) -> float:
    return 1e-9 * min(structure.end, 1 / instance.sizes.rate)


def held_for_ever(instance: Instance, trajectory: Trajectory) -> Trajectory:
    """Continued at its last values, but for stocks that are dying out, which go on falling."""
    last, n = last_point(instance, trajectory), instance.system.n
    growth = hamiltonian.evaluate(instance, last)["working_rates"][0]
    dying = (
        instance.system.logs & (growth < 0) & (last.x[0] / instance.sizes.state < -10 * growth / instance.sizes.rate)
    )
    drift = np.zeros(trajectory.curves.coefficients.shape[2])
    drift[:n] = np.where(dying, growth, 0.0)
    return dataclasses.replace(trajectory, curves=dataclasses.replace(trajectory.curves, drift=drift))


def _errors(instance: Instance, curves: Piecewise) -> Array:
    """The highest coefficients: what an interval's polynomials would lose with one degree less."""
    system, ny = instance.system, 2 * instance.system.n
    own = np.abs(curves.coefficients[:, 0])
    own[:, : system.n] *= ~system.logs
    relative = np.abs(curves.coefficients) / (variable_sizes(instance)[1:] + own)[:, None]
    highest = np.maximum(relative[:, -1, :ny], 0.03 * relative[:, -2, :ny]).max(axis=1)
    return np.asarray(
        np.maximum(highest, 0.3 * np.maximum(relative[:, -2, ny:], 0.03 * relative[:, -3, ny:]).max(axis=1))
    )


def _objective(instance: Instance, trajectory: Trajectory) -> float:
    nodes, weights = gauss(DEGREE)
    resolved = for_quadrature(instance, trajectory)
    points = resolved.at(nodes)
    payoff = hamiltonian.evaluate(instance, points)["payoff"][:, 0] * np.exp(-instance.discount * points.t[:, 0])
    total = float(np.diff(resolved.edges) @ (payoff.reshape(-1, DEGREE) @ weights)) + value_beyond(instance, trajectory)
    return total if math.isfinite(total) else -math.inf
