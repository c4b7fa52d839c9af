"""The arc structure of a policy: its mode at the start, and the events that change it."""

import dataclasses
import functools
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from harvestocp.numerics.arrays import Array

LOWER, FREE, UPPER = -1, 0, 1
NewArc = tuple[Mapping[int, int], float, float]  # the values of some items, from one time to another
_TIME = attrgetter("time")


class Event(NamedTuple):
    """New values for some items of the mode. The time of a pinned event is given, as that of a date in the model is.

    `touches` is a limit on the states that the path meets here at a tangent, with a jump in the costates. A pinned time
    that is `chosen` is no date of the model: any time near it would do as well.
    """

    time: float
    changes: Mapping[int, int]
    pinned: bool = False
    touches: int | None = None
    chosen: bool = False


@dataclass(frozen=True, eq=False)
class ArcStructure:
    """Items of a mode are the controls, the path constraints and the kinks. Between two events lies a phase."""

    first: Array
    events: tuple[Event, ...]
    end: float
    end_pinned: bool = True
    binding: tuple[int, ...] = ()  # the conditions at the end that hold with equality
    cycle_start: float | None = None  # a pinned event, from which to the end is a cycle that repeats for ever

    @classmethod
    def of(cls, first: Array, events: Iterable[Event], end: float) -> "ArcStructure":
        return cls(first, (), end).but(events=events)

    @functools.cached_property
    def times(self) -> Array:
        return np.array([0.0, *(event.time for event in self.events), self.end])

    @functools.cached_property
    def modes(self) -> Array:
        modes = np.tile(self.first, (len(self.events) + 1, 1))
        for index, event in enumerate(self.events, 1):
            modes[index] = modes[index - 1]
            for item, value in event.changes.items():
                modes[index, item] = value
        return modes

    @functools.cached_property
    def pinned(self) -> Array:
        return np.array([True, *(event.pinned for event in self.events), self.end_pinned])

    @functools.cached_property
    def dated(self) -> Array:
        """The pinned junctions at which the model itself may jump, and the ends."""
        return np.array([True, *(event.pinned and not event.chosen for event in self.events), self.end_pinned])

    @functools.cached_property
    def shape(self) -> tuple[object, ...]:
        """All but the times."""
        return self.modes.tobytes(), self.pinned.tobytes(), self.binding, *(event.touches for event in self.events)

    def phase_at(self, times: Array | float) -> Array:
        return np.asarray(np.searchsorted(self.times[1:-1], times, side="right"))

    def next_change(self, item: int, junction: int, way: int) -> int | None:
        """The nearest junction before this one (-1) or after it (1) at which the item changes."""
        others = range(junction + way, 0 if way < 0 else len(self.modes), way)
        return next((own for own in others if item in self.events[own - 1].changes), None)

    def but(self, **changes: object) -> "ArcStructure":
        """A copy with other fields. Events are put in order, and those that change nothing are dropped."""
        loose = dataclasses.replace(self, **changes)  # type: ignore[arg-type]
        first, events = loose.first.copy(), []
        mode = first.copy()
        for event in sorted(loose.events, key=_TIME):
            if real := {item: value for item, value in event.changes.items() if mode[item] != value}:
                mode[list(real)] = list(real.values())
            if event.time <= 0:
                first = mode.copy()
            elif event.time < loose.end and (real or event.pinned or event.touches is not None):
                events.append(event if len(real) == len(event.changes) else event._replace(changes=real))
        return dataclasses.replace(loose, first=first, events=tuple(events))

    def retimed(self, times: Sequence[float] | Array) -> "ArcStructure":
        """The same phases at other times, even where that turns one inside out."""
        events = tuple(event._replace(time=float(time)) for event, time in zip(self.events, times[1:-1]))
        return dataclasses.replace(self, events=events, end=float(times[-1]))

    def with_arc(self, changes: Mapping[int, int], start: float, end: float) -> "ArcStructure":
        """Some items set to new values from `start` to `end`."""
        return self.with_arcs([(changes, start, end)])

    def with_arcs(self, arcs: Sequence[NewArc]) -> "ArcStructure":
        """The same for each in turn. A series may call for thousands, so none passes over all the events."""
        events = sorted(self.events, key=_TIME)
        for changes, start, end in arcs:
            first, stop = bisect_left(events, start, key=_TIME), bisect_right(events, end, key=_TIME)
            after = {}
            for item in changes:
                earlier = (events[index].changes for index in reversed(range(stop)))
                after[item] = next((own[item] for own in earlier if item in own), int(self.first[item]))
            events[first:stop] = [
                event._replace(changes={k: v for k, v in event.changes.items() if k not in changes})
                for event in events[first:stop]
            ]
            for time, values in ((start, changes), (end, after)):
                if (place := bisect_left(events, time, key=_TIME)) == len(events) or events[place].time != time:
                    events.insert(place, Event(time, {}))
                events[place] = events[place]._replace(changes={**events[place].changes, **values})
        return self.but(events=events) if arcs else self

    def with_cycle(self, start: float, free: bool = False) -> "ArcStructure":
        """With its last stretch, from `start`, as a cycle, whose length is to be found if it is `free`."""
        events = [event for event in self.events if event.time != self.cycle_start]
        return self.but(events=[*events, Event(start, {}, True, chosen=True)], cycle_start=start, end_pinned=not free)

    def unrolled(self, cycles: int) -> "ArcStructure":
        """With so many more repeats of its cycle, of which the last is the new one."""
        assert self.cycle_start is not None
        period, last = self.end - self.cycle_start, [own for own in self.events if own.time > self.cycle_start]
        repeats = [own._replace(time=own.time + period * k) for k in range(1, cycles + 1) for own in last]
        longer = self.but(events=[*self.events, *repeats], end=self.end + period * cycles)
        return longer.with_cycle(longer.end - period, not self.end_pinned)

    def keeps_every_arc(self, slack: float) -> bool:
        """Whether each item's own events are in order, by more than `slack`, though they may have passed others'."""
        changes = np.diff(self.modes, axis=0) != 0
        touching = np.array([event.touches is not None for event in self.events], dtype=bool)  # there may be none
        changes[self.pinned[1:-1] | touching] = True
        return all((np.diff(np.append(self.times[1:-1][own], self.end)) > slack).all() for own in changes.T)

    def untangled(self, slack: float = 0.0) -> "ArcStructure":
        """Without the arcs that last less than `slack`, or less than no time, and with the rest in order."""
        events = [event._replace(changes=dict(event.changes)) for event in self.events]
        latest: dict[int, int] = {}
        for index, event in enumerate(events):
            for item in list(event.changes):
                earlier = latest.get(item)
                if earlier is not None and event.time < events[earlier].time + slack:
                    ours = {**events[earlier].changes, **event.changes}
                    keeper, other = (earlier, index) if events[earlier].pinned else (index, earlier)
                    time = events[keeper].time if events[keeper].pinned else (event.time + events[earlier].time) / 2
                    events[keeper] = events[keeper]._replace(time=time, changes=ours)
                    events[other] = events[other]._replace(changes={})
                    latest |= dict.fromkeys(ours, keeper)
                    break
                latest[item] = index
        ends = {True: 0.0, False: self.end}
        moved = [e if slack <= e.time <= self.end - slack else e._replace(time=ends[e.time < slack]) for e in events]
        return self.but(events=moved)
