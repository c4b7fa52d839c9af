"""How long the mesh of an endless path must be, before its steady state or its cycle may take over."""

import dataclasses
import math

import numpy as np

from harvestocp.collocation.extremals.extremal import Extremal
from harvestocp.collocation.extremals.junctions import NoExactSolve
from harvestocp.collocation.extremals.meshes import meshes_on
from harvestocp.pontryagin.hamiltonian import distance_from_rest
from harvestocp.pontryagin.long_run import distance_from_cycle
from harvestocp.pontryagin.scaled_model import ScaledModel
from harvestocp.pontryagin.transversality import last_point

_AT_REST = 1e-11  # the distance from a steady state at which an endless path may be cut and held
_SLOWLY_AT_REST, _SLOW = 1e-8, 1e4  # enough after this many time scales, as when a stock dies out as 1/t
_NEVER = 1e6  # time scales after which a path that still moves is not going to settle
_DECAYING = 1.5  # a slower decay over half an arc is too slow to extrapolate
# What one step may add to the last arc, so that it progresses and Newton follows.
_LEAST_STRETCH, _MOST_STRETCH = 0.3, 4
_ON_THE_CYCLE = 2e-9  # what the last cycle may lack to close: a fiftieth of the certificate's tolerance
_MANY_CYCLES = 400  # by then the rate of approach tells how many more it takes
_AFFORDABLE = 1e5  # intervals times variables, that those may come to: some seconds for each solve
_OF_THE_MESH = 1e-2  # of its error, which is a cautious estimate: what an unresolved mesh leaves of a gap
_FIRST_CYCLES = 2  # that are added before the rate of approach is known


class SlowApproach(Exception):
    """The path nears its cycle too slowly to be followed there, whatever its first arcs are."""


def longer(model: ScaledModel, extremal: Extremal, mesh_error: float) -> Extremal | None:
    """A longer guess, if an endless path has not yet come to its long run, as far as its mesh can tell.

    `mesh_error` is zero for a mesh that is as fine as it will get.
    """
    if extremal.structure.cycle_start is None:
        return _last_arc_drawn_out(model, extremal, mesh_error)
    return more_cycles(model, extremal, max(_ON_THE_CYCLE, _OF_THE_MESH * mesh_error))


def _last_arc_drawn_out(model: ScaledModel, extremal: Extremal, mesh_error: float) -> Extremal | None:
    structure, trajectory = extremal.structure, extremal.trajectory
    span = structure.end - structure.times[-2]
    now = distance_from_rest(model, last_point(model, trajectory))[0]
    if now < max(_AT_REST, mesh_error) or (now < _SLOWLY_AT_REST and span * model.scales.rate > _SLOW):
        return None
    if span * model.scales.rate > _NEVER:
        raise NoExactSolve("the path does not settle")
    # Extrapolate the decay over the arc's second half, to well below the aim.
    earlier = distance_from_rest(model, trajectory(np.array([structure.end - span / 2])))[0]
    halves = np.log(now / (0.03 * _AT_REST)) / np.log(earlier / now) if earlier > _DECAYING * now else np.inf
    stretch = 1 + float(np.clip(halves / 2, _LEAST_STRETCH, _MOST_STRETCH))
    mesh = np.concatenate([extremal.meshes[-1], np.geomspace(1, stretch, 7)[1:]]) / stretch
    drawn_out = dataclasses.replace(structure, end=structure.times[-2] + stretch * span)
    return Extremal(drawn_out, trajectory, [*extremal.meshes[:-1], mesh])


def more_cycles(model: ScaledModel, extremal: Extremal, aim: float) -> Extremal | None:
    """With as many more repeats as should close the last cycle to within `aim`; None if it is closed."""
    structure, path = extremal.structure, extremal.trajectory
    count = structure.end / path.period
    back = int(count / 2 - 0.5)
    now, earlier = distance_from_cycle(model, path, structure.end - path.period * np.array([0, back]), path.period)
    if now < aim:
        return None
    wanted = back * math.log(2 * now / aim) / math.log(earlier / now) if earlier > now else math.inf
    size = path.curves.coefficients[:, 0].size * (1 + wanted / count)
    seam = structure.modes[structure.phase_at(structure.end - path.period * (1 - 1e-9))]
    too_long = count > _MANY_CYCLES and size > _AFFORDABLE
    if too_long and earlier > _DECAYING * now:
        raise SlowApproach
    if too_long or (seam != structure.modes[-1]).any():
        raise NoExactSolve("the path does not settle into a cycle")
    cycles = math.ceil(min(wanted, max(_FIRST_CYCLES, 2 * count)))
    structure, path = structure.unrolled(cycles), path.unrolled(cycles)
    return Extremal(structure, path, meshes_on(structure, path.edges))
