"""A neighbouring problem's arcs, solved again with no direct solve."""

import dataclasses
import math

import numpy as np

from harvestocp.collocation.arcs.lengthening import SlowApproach
from harvestocp.collocation.arcs.structure_search import StructureSearch
from harvestocp.collocation.extremals.extremal import Extremal
from harvestocp.model.numbers import Numbers
from harvestocp.numerics.clock import Clock
from harvestocp.numerics.piecewise import SAME_MOMENT, Piecewise
from harvestocp.pontryagin.compiled_model import CompiledModel
from harvestocp.pontryagin.periods import repeats_from
from harvestocp.pontryagin.scaled_model import ScaledModel
from harvestocp.pontryagin.seasons import breakpoints
from harvestocp.verification.optimum import Optimum

_MOST_STRUCTURES = 6  # if so many repairs do not help, a cold solve is cheaper
_OTHER_HORIZON = 2  # a horizon that differs by this factor is no neighbour


def solve_from_neighbour(model: CompiledModel, neighbour: Optimum, clock: Clock) -> Optimum | None:
    """`neighbour` is the exact optimum of a problem with the same equations."""
    extremal: Extremal = neighbour.restart
    endless, scales = extremal.trajectory.endless, neighbour.model.scales
    if endless != math.isinf(model.numbers.shortest):
        return None
    period = extremal.trajectory.period
    if period and not model.system.autonomous and repeats_from(model, period) > extremal.structure.end - period:
        return None
    guess = _with_horizon(extremal, model.numbers)
    if not (guess := guess and _with_dates(guess, model)):
        return None
    scaled = ScaledModel.of(model, dataclasses.replace(scales, rate=extremal.rate or scales.rate))
    try:
        optimum = StructureSearch(scaled, clock, endless).run([guess], _MOST_STRUCTURES)
    except SlowApproach:
        return None
    return optimum and dataclasses.replace(optimum, notes=neighbour.notes)


def _with_horizon(extremal: Extremal, numbers: Numbers) -> Extremal | None:
    """The opening stays where it is, the ending moves with the horizon, and the longest phase takes up the change."""
    structure, path = extremal.structure, extremal.trajectory
    end = min((numbers.shortest, numbers.longest), key=lambda limit: abs(limit - structure.end))
    if path.endless or not structure.end_pinned or end == structure.end:
        return extremal
    times, longest = structure.times.copy(), int(np.diff(structure.times).argmax())
    times[longest + 1 :] += end - structure.end
    if not 1 / _OTHER_HORIZON < end / structure.end < _OTHER_HORIZON or times[longest + 1] <= times[longest]:
        return None
    curves = Piecewise(np.interp(path.edges, structure.times, times), path.curves.coefficients)
    times[-1] = end
    return dataclasses.replace(
        extremal, structure=structure.retimed(times), trajectory=dataclasses.replace(path, curves=curves)
    )


def _with_dates(extremal: Extremal, model: CompiledModel) -> Extremal | None:
    """The junctions that the calendar fixes, moved to this model's dates."""
    structure = extremal.structure
    dates = breakpoints(model.system, model.numbers, 0.0, structure.end)
    times, dated = structure.times.copy(), np.flatnonzero(structure.dated[1:-1]) + 1
    if len(dates) != len(dated):
        return None
    times[dated] = dates
    if np.diff(times).min() < -SAME_MOMENT * structure.end:
        return None
    return dataclasses.replace(extremal, structure=structure.retimed(times))
