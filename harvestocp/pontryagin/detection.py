"""Reading the arc structure off a control that is only known interval by interval.

Such a control smears a switch over one interval and rings beside a singular arc. Runs of intervals too short to be
believed are replaced by a switch, or a pulse, of the same area.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from harvestocp.model.numbers import Array
from harvestocp.pontryagin import hamiltonian
from harvestocp.pontryagin.instance import Instance
from harvestocp.pontryagin.piecewise import radau
from harvestocp.pontryagin.seasons import breaks
from harvestocp.pontryagin.structure import FREE, LOWER, UPPER, Event, Structure
from harvestocp.pontryagin.trajectory import Trajectory


@dataclass(frozen=True, eq=False)
class Cells:
    """For each interval: its mode, its mean controls, and whether each control has no effect to speak of."""

    edges: Array
    modes: Array
    controls: Array
    idle: Array
    coupled: Array  # path constraint by control
    kink_events: list[Event]


def read_cells(
    instance: Instance, trajectory: Trajectory, degree: int, at_limit: float = 1e-3, no_effect: float = 1e-5
) -> Cells:
    """A linear control within `at_limit` of a limit, as a share of its range, is taken to be at it."""
    system, sizes, count = instance.system, instance.sizes, len(trajectory.edges) - 1
    nodes, weights = radau(degree)
    points = instance.admissible(trajectory.at(nodes))
    found = hamiltonian.evaluate(instance, points)
    effect, grip = hamiltonian.influence(instance, points)

    def by_cell(values: Array) -> Array:
        return np.nan_to_num(values).reshape(count, degree, *values.shape[1:])

    u, pull = weights @ by_cell(points.u), weights @ by_cell(found["pull"])
    lower, upper = instance.limits
    # An interior-point method stops short of a limit by less than the force with which the control presses on it.
    near = np.where(system.linear, at_limit, 1e-7)
    at_lower = (u - lower) / sizes.control <= np.clip(-pull, near, 0.05)
    at_upper = (upper - u) / sizes.control <= np.clip(pull, near, 0.05)
    # It also pushes a small interior control off a limit that the Hamiltonian's own maximum does not reach.
    curved = ~system.linear & (found["curvature"] < 0).all(axis=0) & ~instance.steep.any(axis=0)
    wanted = u - weights @ by_cell(found["switching"] / found["curvature"])
    at_lower &= ~curved | (np.minimum(u, wanted) <= lower + near * sizes.control)
    at_upper &= ~curved | (np.maximum(u, wanted) >= upper - near * sizes.control)
    controls = np.where(at_lower & ~(at_upper & (pull > 0)), LOWER, np.where(at_upper, UPPER, FREE))
    # A singular arc that runs into a free end may brush a limit there without being pressed against it.
    unpressed = np.maximum.accumulate(np.abs(pull)[::-1])[::-1] < 1e-5
    brushing = unpressed & np.maximum.accumulate(unpressed & (controls == FREE))
    controls[brushing & system.linear] = FREE
    idle = by_cell(effect).max(axis=1) < no_effect
    for index in np.flatnonzero(idle.any(axis=0) & system.linear):
        controls[:, index] = _carried_over(controls[:, index], idle[:, index], lower[index], upper[index])
        if np.isfinite(lower[index]) and system.time_switches:  # nobody goes to sea in a closed season
            controls[by_cell(effect).max(axis=1)[:, index] == 0, index] = LOWER

    slack = -by_cell(found["path"]).max(axis=1) / sizes.path
    stakes = sizes.flow + 0.1 * sizes.rate * np.abs(points.costate) @ (sizes.state * ~system.logs)
    force = weights @ by_cell(points.multiplier / stakes[:, None]) * sizes.path
    active = system.path_equal | (slack <= np.clip(force, 1e-12, 1e-3))
    grip = by_cell(grip).mean(axis=1)
    coupled = (np.abs(grip) > 1e-9).any(axis=0)
    coupled[~coupled.any(axis=1)] = True  # a constraint of higher order: any control may be what holds it
    excess = weights @ by_cell(found["path"]) / sizes.path
    plain = points._replace(multiplier=0 * points.multiplier)
    unconstrained = weights @ by_cell(hamiltonian.evaluate(instance, plain)["pull"]) if system.path else pull
    for cell, constraint in zip(*np.nonzero(active & ~((controls == FREE) @ coupled.T))):
        if (controls[cell, coupled[constraint]] == FREE).any():
            continue
        pressed = system.path_equal[constraint] or force[cell, constraint] > 1e-4
        if coupled[constraint].sum() == 1 and not system.path_equal[constraint]:
            # A second limit on one control. Where it meets the first, the multipliers mean nothing.
            (own,) = np.flatnonzero(coupled[constraint])
            side, hold = controls[cell, own], grip[cell, constraint, own]
            room = ((upper if side == UPPER else lower)[own] - u[cell, own]) / sizes.control[own]
            if side * hold > 0:
                pressed = pressed and hold * room + excess[cell, constraint] > 1e-7
            else:
                pressed = hold * unconstrained[cell, own] > 0
        if pressed and system.path_controls[constraint].any():
            # A corner, where limits and constraint meet: let the constraint hold the control that leans on it.
            leaning = controls[cell] * np.sign(grip[cell, constraint]) - 0.5 * np.abs(pull[cell])
            controls[cell, np.where(coupled[constraint], leaning, -np.inf).argmax()] = FREE
        else:
            active[cell, constraint] = False
    holders = ((active @ coupled) & (controls == FREE)).sum(axis=1)
    if (crowded := active.sum(axis=1) > np.maximum(holders, 1)).sum() > 3:
        coupled[active[crowded].any(axis=0)] = True  # together they fix a state, which other controls must hold
    margins, times = found["margins"][:, : system.stated_kinks], points.t[:, 0]
    sides = np.where(margins > 0, 1, -1)
    kink_events = [
        Event(
            float(times[k] + (times[k + 1] - times[k]) * margins[k, kink] / (margins[k, kink] - margins[k + 1, kink])),
            {system.m + len(system.path) + int(kink): int(sides[k + 1, kink])},
        )
        for k, kink in zip(*np.nonzero(np.diff(sides, axis=0)))
    ]
    modes = np.hstack([controls, active, np.tile(sides[0], (count, 1))]).astype(int)
    return Cells(trajectory.edges, modes, u, idle, coupled, kink_events)


def _carried_over(modes: Array, idle: Array, lower: float, upper: float) -> Array:
    """A control without effect stays at the limit where it last was."""
    modes, held = modes.copy(), LOWER if np.isfinite(lower) else UPPER if np.isfinite(upper) else FREE
    for cell in range(len(modes)):
        if idle[cell]:
            modes[cell] = held
        elif modes[cell] != FREE:
            held = modes[cell]
    return modes


def read_structure(instance: Instance, cells: Cells, doubt: int) -> Structure:
    """`doubt` is 0 to take every bang arc at its word, or the most intervals that a spurious run may have."""
    first, end = cells.modes[0].copy(), float(cells.edges[-1])
    dates = breaks(instance.system, instance.numbers, 0.0, end)
    pinned: dict[float, dict[int, int]] = {float(date): {} for date in dates}
    events = list(cells.kink_events)
    for items in _groups(instance, cells):
        for time, mode in _Group(instance, cells, items, dates).changes(doubt):
            changes = dict(zip(items, mode.tolist()))
            date = dates[np.abs(dates - time).argmin()] if len(dates) else np.inf
            width = np.diff(cells.edges)[min(int(np.searchsorted(cells.edges[1:], time)), len(cells.modes) - 1)]
            if abs(date - time) < 0.02 * width:
                pinned[float(date)] |= changes
            else:
                events.append(Event(time, changes))
    return Structure.of(first, [*events, *(Event(time, changes, True) for time, changes in pinned.items())], end)


def _groups(instance: Instance, cells: Cells) -> list[list[int]]:
    """Controls that share an active constraint switch together, and with it; any other control is on its own."""
    m = instance.system.m
    groups = [{control} for control in range(m)]
    for constraint, coupled in enumerate(cells.coupled):
        if cells.modes[:, m + constraint].any():
            joined = [group for group in groups if any(item < m and coupled[item] for item in group)]
            groups = [group for group in groups if group not in joined] + [{m + constraint}.union(*joined)]
    return [sorted(group) for group in groups]


def runs_of(modes: Array) -> list[tuple[int, int]]:
    """The first cell, and the one past the last, of each run of equal rows."""
    changed = (modes[1:] != modes[:-1]).reshape(len(modes) - 1, modes[0].size).any(axis=1)
    return list(itertools.pairwise([0, *(np.flatnonzero(changed) + 1).tolist(), len(modes)]))


class _Group:
    def __init__(self, instance: Instance, cells: Cells, items: list[int], dates: Array) -> None:
        controls = [item for item in items if item < instance.system.m]
        self.edges, self.modes, self.dated = cells.edges, cells.modes[:, items], np.isin(cells.edges, dates)
        self.size = len(controls)
        self.u = cells.controls[:, controls] / instance.sizes.control[controls]
        self.limits = np.array(instance.limits)[:, controls] / instance.sizes.control[controls]
        self.linear, self.time_scale = instance.system.linear[controls], 1 / instance.sizes.rate

    def changes(self, doubt: int) -> list[tuple[float, Array]]:
        """Each time at which the group takes a new mode."""
        runs = runs_of(self.modes)
        believed = [run for run in runs if self._believed(*run, doubt)] or [max(runs, key=lambda run: run[1] - run[0])]
        changes = [(0.0, self.modes[believed[0][0]])]
        if believed[0][0] > 0:
            changes += self._pulse(0, believed[0][0], believed[0][0])
        for before, after in itertools.pairwise(believed):
            if (self.modes[before[0]] == self.modes[after[0]]).all():
                changes += self._pulse(before[1], after[0], after[0])
            else:
                changes.append((self._switch(before, after), self.modes[after[0]]))
        if believed[-1][1] < len(self.modes):
            changes += self._pulse(believed[-1][1], len(self.modes), believed[-1][0])
        return changes

    def _loose(self, cell: int) -> bool:
        """Whether a linear control is free with no constraint to hold it: singular, or else a smear."""
        free = self.modes[cell, : self.size] == FREE
        return bool((free & self.linear).any() and free.sum() > self.modes[cell, self.size :].sum())

    def _believed(self, start: int, end: int, doubt: int) -> bool:
        if self._loose(start):
            return end - start > max(1, doubt) and not (doubt > 1 and self._smeared(start, end))
        crowded = self.modes[start, self.size :].sum() > max(1, (self.modes[start, : self.size] == FREE).sum())
        if crowded and self.edges[end] - self.edges[start] < 0.3 * self.time_scale:
            return False  # one constraint is taking over from another, and the controls cannot hold both
        outermost = start == 0 or end == len(self.modes) or self.dated[start] or self.dated[end]
        touching = self.modes[start, self.size :].any()
        if touching and doubt > 1 and end == len(self.modes) and end - start <= 2:
            return False  # a state may come to its limit just as time runs out
        return end - start > min(doubt, 1) or bool(outermost) or not (self.linear.any() or touching)

    def _smeared(self, start: int, end: int) -> bool:
        """Whether a run is one switch, spread out because the objective hardly cares."""
        if start == 0 or end == len(self.modes) or self.edges[end] - self.edges[start] > self.time_scale:
            return False
        steps = np.diff(self.u[start - 1 : end + 1], axis=0)
        return bool(np.all(np.abs(steps.sum(axis=0)) >= 0.9 * np.abs(steps).sum(axis=0)))

    def _switch(self, before: tuple[int, int], after: tuple[int, int]) -> float:
        start, end = before[1], after[0]
        if self._loose(before[0]) and before[1] - before[0] > 2 and not self.dated[start]:
            start -= 1
        if self._loose(after[0]) and after[1] - after[0] > 2 and not self.dated[end]:
            end += 1
        left, right = self.u[start - 1], self.u[end]
        control = np.abs(left - right).argmax()
        if abs(left[control] - right[control]) < 1e-9:
            return float(self.edges[start] + self.edges[end]) / 2
        area = np.diff(self.edges[start : end + 1]) @ (self.u[start:end, control] - right[control])
        room = self.edges[end] - self.edges[start]
        return float(self.edges[start] + np.clip(area / (left[control] - right[control]), 0.01 * room, 0.99 * room))

    def _pulse(self, start: int, end: int, beside: int) -> list[tuple[float, Array]]:
        """A doubted run within a bang arc is a short visit to the other limit; within a free arc, it is nothing."""
        around = self.modes[beside]
        widths = np.diff(self.edges[start : end + 1])
        if self._loose(beside) or around[self.size :].any():
            return []
        areas = widths @ (self.u[start:end] - self.u[beside]) * self.linear * (around[: self.size] != FREE)
        control = int(np.abs(areas).argmax())
        duration = abs(areas[control]) / (self.limits[1, control] - self.limits[0, control])
        if duration < 1e-4 * widths.sum():
            return []
        mode = around.copy()
        mode[control] *= -1
        at_start, at_end = start == 0 or self.dated[start], end == len(self.modes) or self.dated[end]
        share = 0.0 if at_start else 1.0 if at_end else 0.5
        begin = float(self.edges[start] + share * (widths.sum() - duration))
        return [(begin, mode), (float(self.edges[end]) if share == 1 else begin + duration, around)]
