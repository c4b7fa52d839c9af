"""Reading the arc structure off a control that is only known interval by interval.

Such a control smears a switch over one interval and rings beside a singular arc. Runs of intervals too short to be
believed are replaced by a switch, or a pulse, of the same area.
"""

import itertools

import numpy as np

from harvestocp.numerics.arrays import Array, runs_of
from harvestocp.pontryagin.scaled_model import ScaledModel
from harvestocp.pontryagin.seasons import breakpoints
from harvestocp.structure.active_sets import ActiveSets
from harvestocp.structure.arc_structure import FREE, ArcStructure, Event

_ON_THE_DATE = 0.02  # of an interval: a switch this near a date is caused by it
_HANDOVER = 0.3  # time scales for which two constraints may both seem active
_MONOTONE = 0.9  # the net change over the total change, in a run that is one smeared switch
_NO_STEP = 1e-9  # in the scaled control; with less, area cannot place a switch
_NO_PULSE = 1e-4  # of the run's length: a pulse of less area is the barrier's doing
_EFFECTS = 1e-3, 1e3  # beyond these the clock would lose its digits
_SURE_NODES = 7  # a singular or boundary arc shows in a whole interval's nodes; a switch or a touch in two or three


def detect_structure(model: ScaledModel, sets: ActiveSets, doubt: int) -> ArcStructure:
    """`doubt` is 0 to take every bang arc at its word, or the most intervals that a spurious run may have."""
    first, end = sets.modes[0].copy(), float(sets.edges[-1])
    dates = breakpoints(model.system, model.numbers, 0.0, end)
    pinned: dict[float, dict[int, int]] = {float(date): {} for date in dates}
    events = list(sets.kink_events)
    for items in _groups(model, sets):
        for time, mode in _Group(model, sets, items, dates).changes(doubt):
            changes = dict(zip(items, mode.tolist()))
            date = dates[np.abs(dates - time).argmin()] if len(dates) else np.inf
            width = np.diff(sets.edges)[min(int(np.searchsorted(sets.edges[1:], time)), len(sets.modes) - 1)]
            if abs(date - time) < _ON_THE_DATE * width:
                pinned[float(date)] |= changes
            else:
                events.append(Event(time, changes))
    events += [Event(time, changes, True) for time, changes in pinned.items()]
    structure = ArcStructure.of(first, events, end)
    return structure if sets.sure is None else _with_choices(sets, _with_touches(model, sets, structure))


def _with_choices(sets: ActiveSets, structure: ArcStructure) -> ArcStructure:
    """While a control acts only on a stock that is all but gone, just its total counts. One switch can settle that."""
    events = list(structure.events)
    for control, idle in enumerate(sets.idle.T):
        for start, end in (sets.edges[[*run]] for run in runs_of(idle) if idle[run[0]]):
            own = [k for k, e in enumerate(events) if control in e.changes and not e.pinned and start < e.time < end]
            for index in own[:-1]:
                events[index] = events[index]._replace(pinned=True, chosen=True)
    return structure.but(events=events)


def _with_touches(model: ScaledModel, sets: ActiveSets, structure: ArcStructure) -> ArcStructure:
    """Where a barrier shows a limit on the states to bind, but on no arc, it binds for a moment."""
    events = list(structure.events)
    for constraint in model.system.state_only:
        item = model.system.m + constraint
        for first, last in runs_of(sets.modes[:, item]):
            start, end = sets.edges[[max(first - _SURE_NODES, 0), min(last + _SURE_NODES, len(sets.modes))]]
            phases = slice(int(structure.phase_at(start)), int(structure.phase_at(end)) + 1)
            inner = start > 0 and end < structure.end
            if not (sets.modes[first, item] and inner) or structure.modes[phases, item].any():
                continue
            if dated := [k - 1 for k in range(phases.start + 1, phases.stop) if structure.dated[k]]:
                events[dated[0]] = events[dated[0]]._replace(touches=constraint)
            elif not any(own.touches == constraint and start < own.time < end for own in events):
                events.append(Event(float(sets.edges[first] + sets.edges[last]) / 2, {}, touches=constraint))
    return structure.but(events=events)


def _groups(model: ScaledModel, sets: ActiveSets) -> list[list[int]]:
    """Controls that share an active constraint switch together, and with it; any other control is on its own."""
    m = model.system.m
    groups = [{control} for control in range(m)]
    for constraint, coupled in enumerate(sets.coupled):
        if sets.modes[:, m + constraint].any():
            joined = [group for group in groups if any(item < m and coupled[item] for item in group)]
            groups = [group for group in groups if group not in joined] + [{m + constraint}.union(*joined)]
    return [sorted(group) for group in groups]


class _Group:
    def __init__(self, model: ScaledModel, sets: ActiveSets, items: list[int], dates: Array) -> None:
        controls = [item for item in items if item < model.system.m]
        self.edges, self.modes, self.dated = sets.edges, sets.modes[:, items], np.isin(sets.edges, dates)
        self.size = len(controls)
        self.u = sets.controls[:, controls] / model.scales.control[controls]
        self.limits = np.array(model.limits)[:, controls] / model.scales.control[controls]
        self.linear, self.time_scale = sets.bang[controls], 1 / model.scales.rate
        # Areas are measured on a clock that runs as fast as the controls take effect.
        effect = sets.effect[:, controls].max(axis=1)
        self.clock = np.append(0.0, np.cumsum(np.diff(sets.edges) * np.clip(effect, *_EFFECTS)))
        self.sure = None if sets.sure is None else np.asarray(sets.sure[:, items].all(axis=1))

    def changes(self, doubt: int) -> list[tuple[float, Array]]:
        """Each time at which the group takes a new mode."""
        runs = runs_of(self.modes)
        believed = [run for run in runs if self._believed(*run, doubt)] or [max(runs, key=lambda run: run[1] - run[0])]
        believed = list(map(self._surely, believed))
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
        return [(float(np.interp(reading, self.clock, self.edges)), mode) for reading, mode in changes]

    def _surely(self, run: tuple[int, int]) -> tuple[int, int]:
        """Without the doubtful ends of a singular arc, where a barrier may only be slow to let the control go."""
        if self.sure is None or not self._loose(run[0]) or not (sure := np.flatnonzero(self.sure[slice(*run)])).size:
            return run
        outermost = [own in (0, len(self.modes)) or self.dated[own] for own in run]
        start, end = np.where(outermost, run, run[0] + sure[[0, -1]] + [0, 1]).tolist()
        return start, end

    def _loose(self, interval: int) -> bool:
        """Whether a linear control is free with no constraint to hold it: singular, or else a smear."""
        free = self.modes[interval, : self.size] == FREE
        return bool((free & self.linear).any() and free.sum() > self.modes[interval, self.size :].sum())

    def _believed(self, start: int, end: int, doubt: int) -> bool:
        if self.sure is not None and not self._crowded(start, end):
            lasting = self._loose(start) or self.modes[start, self.size :].any()
            return int(self.sure[start:end].sum()) >= (_SURE_NODES if lasting else 1)
        if self._loose(start):
            return end - start > max(1, doubt) and not (doubt > 1 and self._smeared(start, end))
        if self._crowded(start, end):
            return False
        outermost = start == 0 or end == len(self.modes) or self.dated[start] or self.dated[end]
        touching = self.modes[start, self.size :].any()
        if touching and doubt > 1 and end == len(self.modes) and end - start <= 2:
            return False  # a state may come to its limit just as time runs out
        return end - start > min(doubt, 1) or bool(outermost) or not (self.linear.any() or touching)

    def _crowded(self, start: int, end: int) -> bool:
        """Whether one constraint is taking over from another, and the controls cannot hold both."""
        crowded = self.modes[start, self.size :].sum() > max(1, (self.modes[start, : self.size] == FREE).sum())
        return bool(crowded and self.edges[end] - self.edges[start] < _HANDOVER * self.time_scale)

    def _smeared(self, start: int, end: int) -> bool:
        """Whether a run is one switch, spread out because the objective hardly cares."""
        if start == 0 or end == len(self.modes) or self.edges[end] - self.edges[start] > self.time_scale:
            return False
        steps = np.diff(self.u[start - 1 : end + 1], axis=0)
        return bool(np.all(np.abs(steps.sum(axis=0)) >= _MONOTONE * np.abs(steps).sum(axis=0)))

    def _switch(self, before: tuple[int, int], after: tuple[int, int]) -> float:
        start, end = before[1], after[0]
        if self._loose(before[0]) and before[1] - before[0] > 2 and not self.dated[start]:
            start -= 1
        if self._loose(after[0]) and after[1] - after[0] > 2 and not self.dated[end]:
            end += 1
        left, right = self.u[start - 1], self.u[end]
        control = np.abs(left - right).argmax()
        if abs(left[control] - right[control]) < _NO_STEP:
            return float(self.clock[start] + self.clock[end]) / 2
        area = np.diff(self.clock[start : end + 1]) @ (self.u[start:end, control] - right[control])
        room = self.clock[end] - self.clock[start]
        return float(self.clock[start] + np.clip(area / (left[control] - right[control]), 0.01 * room, 0.99 * room))

    def _pulse(self, start: int, end: int, beside: int) -> list[tuple[float, Array]]:
        """A doubted run within a bang arc is a short visit to the other limit; within a free arc, it is nothing."""
        around = self.modes[beside]
        widths = np.diff(self.clock[start : end + 1])
        if self._loose(beside) or around[self.size :].any():
            return []
        areas = widths @ (self.u[start:end] - self.u[beside]) * self.linear * (around[: self.size] != FREE)
        control = int(np.abs(areas).argmax())
        duration = abs(areas[control]) / (self.limits[1, control] - self.limits[0, control])
        if duration < _NO_PULSE * widths.sum():
            return []
        mode = around.copy()
        mode[control] *= -1
        at_start, at_end = start == 0 or self.dated[start], end == len(self.modes) or self.dated[end]
        share = 0.0 if at_start else 1.0 if at_end else 0.5
        begin = float(self.clock[start] + share * (widths.sum() - duration))
        return [(begin, mode), (float(self.clock[end]) if share == 1 else begin + duration, around)]
