"""The meshes of the arc-wise solve: for each phase, its edges as shares of it."""

import math
from collections.abc import Iterator

import numpy as np

from harvestocp.collocation.extremals.unknowns import DEGREE
from harvestocp.numerics.arrays import Array
from harvestocp.numerics.piecewise import Piecewise
from harvestocp.numerics.polynomials import gauss, to_coefficients
from harvestocp.pontryagin import hamiltonian
from harvestocp.pontryagin.canonical.equations import variable_scales
from harvestocp.pontryagin.events import event_edges
from harvestocp.pontryagin.periods import cycles
from harvestocp.pontryagin.scaled_model import ScaledModel
from harvestocp.pontryagin.seasons import with_breakpoints
from harvestocp.pontryagin.trajectory import SWITCHING_NODES, Trajectory
from harvestocp.structure.arc_structure import ArcStructure

_SPARE = 0.2  # of the tolerance: what a merged interval may use, leaving room for the neighbour's differences
_GRADING = 0.6  # by which first intervals grow away from a junction, where the fast modes die out
_FINEST = 0.4  # time scales: a first interval of this degree need be no shorter
_DECAY = 0.03  # about how much each Legendre coefficient falls; the last may vanish by symmetry
_EVENT_EDGES = 1  # of a short event, that one interval may hold and still see it
_OF_CONTROLS = 0.3  # controls and multipliers have one degree less, and are smoothed by the states
_BINDS = 0.25  # a multiplier that falls more slowly with the barrier is there to stay
_SLIVER = 0.3  # of its neighbour: a shorter interval at the end of a phase is merged with that


def first_meshes(model: ScaledModel, structure: ArcStructure, edges: Array) -> list[Array]:
    """For each phase, shares that resolve the states and the seasons near its ends, and elsewhere follow `edges`."""
    meshes, rate = [], max([model.scales.rate, *(math.tau / length for length in cycles(model))])
    for start, end in zip(structure.times[:-1], structure.times[1:]):
        span = (end - start) * rate
        if span < 1:
            meshes.append(np.array([0.0, 1.0]))
            continue
        near_ends = 0.5 * ((1 + _GRADING) ** np.arange(1, 60) - 1) / _GRADING / span
        near_ends = near_ends[near_ends < 0.5]
        wanted = np.sort(np.concatenate([near_ends, 1 - near_ends, (edges - start) / (end - start)]))
        shares = [0.0]
        for share in wanted[(wanted > 0) & (wanted < 1)]:
            if min(share - shares[-1], 1 - share) > max(_FINEST / span, 0.2 * min(share, 1 - share, 10 / span)):
                shares.append(share)
        meshes.append(np.array([*shares, 1.0]))
    return meshes


def meshes_on(structure: ArcStructure, edges: Array) -> list[Array]:
    """The given edges, divided among the phases."""
    meshes = []
    for inner in _within_phases(structure, edges):
        mesh = np.concatenate([[0.0], inner, [1.0]])
        widths, kept = np.diff(mesh), np.ones(len(mesh), dtype=bool)
        if len(widths) > 1:
            kept[1] &= widths[0] > _SLIVER * widths[1]
            kept[-2] &= widths[-1] > _SLIVER * widths[-2]
        meshes.append(mesh[kept])
    return meshes


def _within_phases(structure: ArcStructure, times: Array) -> Iterator[Array]:
    """For each phase, those of the rising times that lie strictly inside it, as shares of it."""
    starts, ends = structure.times[:-1], structure.times[1:]
    for start, end, first, stop in zip(starts, ends, times.searchsorted(starts, "right"), times.searchsorted(ends)):
        yield (times[first:stop] - start) / (end - start)


def with_events(model: ScaledModel, structure: ArcStructure, meshes: list[Array]) -> list[Array]:
    """With edges added wherever an interval would step over a short event."""
    if not len(events := event_edges(model, 0.0, structure.end)):
        return meshes
    finer = []
    for mesh, own in zip(meshes, _within_phases(structure, events)):
        crowded = np.diff(own.searchsorted(mesh)) > _EVENT_EDGES
        finer.append(with_breakpoints(mesh, own[crowded[mesh[1:-1].searchsorted(own)]]))
    return finer


def by_phase(values: Array, meshes: list[Array]) -> list[Array]:
    """One value for each interval, divided among the phases."""
    return np.split(values, np.cumsum([len(mesh) - 1 for mesh in meshes])[:-1])


def coarsened(meshes: list[Array], errors: Array, tolerance: float) -> list[Array]:
    """The meshes without the edges that a neighbouring problem is unlikely to need."""
    coarser = []
    for mesh, own in zip(meshes, by_phase(errors, meshes)):
        # A merged interval's error grows with its length to the power of the degree.
        density = ((own / (_SPARE * tolerance)) ** (1 / DEGREE) / np.diff(mesh)).tolist()
        kept, steepest = [0], density[0]
        for edge in range(1, len(mesh) - 1):
            steepest = max(steepest, density[edge])
            if steepest * (mesh[edge + 1] - mesh[kept[-1]]) > 1:
                kept.append(edge)
                steepest = density[edge]
        coarser.append(mesh[[*kept, -1]])
    return coarser


def _of_switching(model: ScaledModel, curves: Piecewise) -> Array:
    """A price that moves with time shows in the switching functions, even while no state or costate feels it."""
    if model.system.autonomous:
        return np.zeros(len(curves.coefficients))
    nodes = gauss(SWITCHING_NODES)[0]
    found = hamiltonian.evaluate(model, Trajectory(model.system, curves, 0.0).at(nodes))
    shape = len(curves.coefficients), len(nodes), -1
    sizes = found["switching_terms"].reshape(shape).max(axis=1) + model.scales.flow / model.scales.control
    highest = np.abs(to_coefficients(nodes)[-2:] @ found["switching"].reshape(shape)).max(axis=1)
    return np.asarray(_DECAY * np.nan_to_num(highest / sizes * ~model.steep.any(axis=0)).max(axis=1))


def errors_of(model: ScaledModel, curves: Piecewise, closing: Array | None) -> Array:
    """The highest coefficients: what an interval's polynomials would lose with one degree less.

    Under a barrier, which has a `closing`, the controls may jump within an interval, and count by what they add up to.
    """
    system, ny = model.system, 2 * model.system.n
    own = np.abs(curves.coefficients[:, 0])
    own[:, : system.n] *= ~system.logs
    relative = np.abs(curves.coefficients) / (variable_scales(model)[1:] + own)[:, None]
    highest = np.maximum(relative[:, -1, :ny], _DECAY * relative[:, -2, :ny]).max(axis=1)
    of_controls = _OF_CONTROLS * np.maximum(relative[:, -2, ny:], _DECAY * relative[:, -3, ny:]).max(axis=1)
    if closing is None:
        return np.maximum.reduce([highest, of_controls, _of_switching(model, curves)])
    errors = np.maximum(highest, of_controls * np.minimum(np.diff(curves.edges) * model.scales.rate, 1.0))
    # A state that is held at Gauss nodes rings between them all along the arc. Only a finer junction can quiet that.
    binding = closing[0, :, system.m + np.array(system.state_only, dtype=int)].T < _BINDS
    held = np.pad(
        binding.reshape(len(errors), DEGREE, len(system.state_only)).mean(axis=1) > 0.5, [(1, 1), (0, 0)], mode="edge"
    )
    return np.where((held[:-2] & held[1:-1] & held[2:]).any(axis=1), 0.0, errors)
