"""What a sequence of arcs does not say of a structure: its end conditions, corners and closed seasons."""

import numpy as np

from harvestocp.numerics.arrays import Array
from harvestocp.numerics.linear_algebra import independent_rows
from harvestocp.pontryagin import hamiltonian
from harvestocp.pontryagin.canonical.control_laws import RANK_TOLERANCE
from harvestocp.pontryagin.scaled_model import ScaledModel
from harvestocp.pontryagin.trajectory import Trajectory
from harvestocp.pontryagin.transversality import end_equalities, last_point, terminal_conditions
from harvestocp.structure.arc_structure import FREE, LOWER, ArcStructure

_INSTANT = 1e-6  # time scales, over which a slope is taken
_AT_A_TANGENT = 0.1  # of its range: a control so near its limit could hold the state, or be cornered
_TOUCHING = 1e-5  # how near a direct solution comes to an end condition or a horizon that binds


def with_ending(model: ScaledModel, structure: ArcStructure, guess: Trajectory, every: bool = False) -> ArcStructure:
    """With the end conditions that bind in the guess, and a free horizon pinned if it is at one of its limits.

    A barrier takes `every` condition that the controls can move.
    """
    numbers, system = model.numbers, model.system
    ending = terminal_conditions(model, last_point(model, guess))
    touched = ending.excess > -_TOUCHING
    touched[len(system.final) :] |= structure.modes[-1, system.m + np.array(system.state_only, dtype=int)] == 1
    limit = min((numbers.shortest, numbers.longest), key=lambda limit: abs(limit - structure.end))
    pinned = abs(limit - structure.end) < _TOUCHING * structure.end
    return structure.but(
        binding=tuple(_controlled(model, touched | True).tolist())
        if every
        else independent_conditions(model, ending.gradients, touched),
        end_pinned=pinned,
        end=limit if pinned else structure.end,
    )


def independent_conditions(model: ScaledModel, gradients: Array, touched: Array) -> tuple[int, ...]:
    """Those of the end conditions that are touched, and do not follow from the others."""
    order = _controlled(model, touched)
    return tuple(sorted(order[independent_rows(gradients[order], RANK_TOLERANCE)].tolist()))


def _controlled(model: ScaledModel, touched: Array) -> Array:
    """The equalities, and then the inequalities that are touched, but for those that no control can move."""
    system, equal = model.system, end_equalities(model.system)
    order = np.concatenate([np.flatnonzero(equal), np.flatnonzero(touched & ~equal)])
    numbered = np.array([*range(len(system.path), len(system.path) + len(system.final)), *system.state_only], dtype=int)
    return np.asarray(order[~np.isin(numbered[order], model.uncontrolled)])


def with_corners(model: ScaledModel, structure: ArcStructure, guess: Trajectory) -> ArcStructure:
    """With a touch wherever a state joins or leaves its limit just as the control that holds it is at its own."""
    system, events = model.system, list(structure.events)
    for index, event in enumerate(events):
        for constraint in (own for own in system.state_only if system.m + own in event.changes and not event.pinned):
            entry = event.changes[system.m + constraint]
            mode, point = structure.modes[index + 1 - entry, : system.m], guess(np.array([event.time]))
            point = point._replace(u=np.where(mode == FREE, point.u, np.where(mode == LOWER, *model.limits)))
            grip = np.abs(hamiltonian.influence(model, point)[1][0, constraint])
            step, rates = _INSTANT / model.scales.rate, hamiltonian.evaluate(model, point)["rates"]
            later = point._replace(t=point.t + step, x=point.x + step * rates)
            before, after = (hamiltonian.evaluate(model, own)["path"][0, constraint] for own in (point, later))
            speed = abs(after - before) / (_INSTANT * model.scales.path[constraint])
            if speed < _AT_A_TANGENT * grip[mode != FREE].sum():
                events[index] = event._replace(touches=constraint)
    return structure.but(events=events)


def resting_when_closed(model: ScaledModel, structure: ArcStructure, guess: Trajectory) -> ArcStructure:
    """Between two dates on which a control does nothing at all, as in a closed season, it is at its lower limit."""
    if not model.system.time_switches:
        return structure
    dates = structure.times[structure.dated]
    effect = hamiltonian.influence(model, guess((dates[1:] + dates[:-1]) / 2))[0]
    closed = np.argwhere((effect == 0) & np.isfinite(model.limits[0])).tolist()
    return structure.with_arcs([({control: LOWER}, dates[span], dates[span + 1]) for span, control in closed])
