"""Which switches cannot move without which: for a constraint where they meet, or for the shortest stretch between them.

These are the arrows of a graph, with one node for all that stays where it is. Switches on a cycle move as one, and
those on a cycle through that node cannot move at all, as when a season is exactly as long as the `min_duration`.
"""

import heapq
import itertools
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components

from harvestocp.decisions.contacts import CONTACT, GAP, are_allowed
from harvestocp.decisions.reduction import Reduction
from harvestocp.model.equations import HORIZON
from harvestocp.numerics.arrays import Array
from harvestocp.pontryagin.scaled_model import ScaledModel
from harvestocp.pontryagin.seasons import breakpoints, turns_at
from harvestocp.pontryagin.trajectory import Trajectory
from harvestocp.simulation.restrictions import rules_of

_STILL = 0  # the node of the start, a fixed horizon, the ends of periods, and the dates that no choice moves
_MOST_AT_ONCE = 8  # switches, for which every subset is tried


class _Meeting(NamedTuple):
    """Switches at one time, and the node of the date there. One that moves with a choice has a node of its own."""

    time: float
    switches: Array
    date: int | None


class Precedence:
    """`held` has each control's times and values. `nodes` has those of the switches of each control without a step.

    By node, `clusters` numbers those that move as one, and `pinned` says which cannot move.
    """

    def __init__(
        self, reduction: Reduction, model: ScaledModel, path: Trajectory, held: Mapping[int, tuple[Array, Array]]
    ) -> None:
        self._model, self._path, self._held, self._near = model, path, held, CONTACT * model.numbers.longest
        self.nodes, self._times, self._owners = dict[int, Array](), np.zeros(1), np.array([-1])
        for control, (times, _) in held.items():
            if not rules_of(model, control).step:
                self.nodes[control] = self._add(times, control)
        self._meetings = list(self._find_meetings()) if len(self._times) > 1 else []
        self._stretches = dict(self._shortest_stretches(dict(zip(reduction.constants, reduction.chosen))))
        arrows = np.array([*self._stretches, *self._by_constraints()], dtype=int).reshape(-1, 2)
        self._graph = scipy.sparse.csr_matrix((np.ones(len(arrows)), tuple(arrows.T)), (len(self._times),) * 2)
        self.clusters = connected_components(self._graph, connection="strong")[1]
        self.pinned = self.clusters == self.clusters[_STILL]

    def stuck(self, side: int) -> Array:
        """By node, whether it cannot move later, or for `side` -1 earlier."""
        reached = breadth_first_order(self._graph.T if side > 0 else self._graph, _STILL, return_predecessors=False)
        return np.isin(np.arange(len(self._times)), reached)

    def ordered(self) -> dict[int, Array]:
        """By control, the times with those that meet a hair apart in an allowed order, or exactly together."""
        times, ranks = self._times.copy(), self._ranks()
        chains = {
            later: (earlier, least) for (earlier, later), least in self._stretches.items() if self.pinned[earlier]
        }
        for time, switches, date in self._meetings:
            for own in switches[self.pinned[switches]].tolist() if date is None else ():
                time = times[chains[own][0]] + chains[own][1] if own in chains else time
            places = np.unique(ranks[np.append(switches, date or _STILL)], return_inverse=True)[1]
            alone = date is None and not self.pinned[switches].any()
            times[switches] = time + 2 * GAP * self._model.numbers.longest * (places[:-1] - places[0 if alone else -1])
        return {control: times[own] for control, own in self.nodes.items()}

    def _add(self, times: Array, owner: int) -> Array:
        self._times, self._owners = np.append(self._times, times), np.append(self._owners, np.full(len(times), owner))
        return np.arange(len(self._times) - len(times), len(self._times))

    def _find_meetings(self) -> Iterator[_Meeting]:
        model, end, order = self._model, self._model.numbers.longest, 1 + np.argsort(self._times[1:])
        dates = breakpoints(model.system, model.numbers, 0.0, end)
        chosen = turns_at(model.system, model.numbers, dates, GAP * end).follows[:, model.equations.own_parameters :]
        periods = [times for control, (times, _) in self._held.items() if control not in self.nodes]
        still, moving = np.concatenate([*periods, dates[~chosen.any(axis=1)]]), dates[chosen.any(axis=1)]
        for switches in np.split(order, 1 + np.flatnonzero(np.diff(self._times[order]) > self._near)):
            time = float(self._times[switches[0]])
            if len(here := still[np.abs(still - time) < self._near]):
                yield _Meeting(here[0], switches, _STILL)
            elif len(here := moving[np.abs(moving - time) < self._near]):
                yield _Meeting(here[0], switches, int(self._add(here[:1], -1)[0]))
            else:
                yield _Meeting(time, switches, None)

    def _shortest_stretches(self, chosen: Mapping[tuple[str, ...], bool]) -> Iterator[tuple[tuple[int, int], float]]:
        """The nodes at the two ends of each stretch that cannot shrink, and its length."""
        for control, nodes in self.nodes.items():
            least = rules_of(self._model, control).min_duration
            if not chosen.get(("controls", self._model.equations.controls[control], "min_duration"), True):
                lengths = np.diff([0.0, *self._times[nodes], self._model.numbers.longest])
                ends = list(itertools.pairwise([_STILL, *nodes.tolist(), _STILL]))
                for own, length in zip(ends[:-1] if chosen["objective", HORIZON] else ends, lengths):
                    if abs(length - least) < self._near:
                        yield own, least

    def _by_constraints(self) -> Iterator[tuple[int, int]]:
        """Pairs that meet, of which the second has not happened without the first in anything that is allowed."""
        if not self._model.system.path_controls[:, list(self.nodes)].any():
            return
        meetings = [own for own in self._meetings if 1 < len(own.switches) + (own.date is not None) <= _MOST_AT_ONCE]
        if not meetings:
            return
        happened, times, values = zip(*map(self._midway, meetings))
        held = dict(zip(self._held, np.vstack(values).T))
        allowed = are_allowed(self._model, self._path, np.concatenate(times), held, list(self.nodes))
        for (_, switches, date), done, fine in zip(
            meetings, happened, np.split(allowed, np.cumsum(list(map(len, times))))
        ):
            if fine[0] and fine[-1]:  # or else the plan is not feasible there, in any order
                nodes = [*switches.tolist(), date or _STILL]
                first, second = np.nonzero(~(~done[fine, :, None] & done[fine, None, :]).any(axis=0))
                yield from ((nodes[i], nodes[j]) for i, j in zip(first, second) if i != j)

    def _midway(self, meeting: _Meeting) -> tuple[Array, Array, Array]:
        """For each part of a meeting that may have happened: which that is, a time, and the held controls."""
        done = np.array(
            list(itertools.product([False, True], repeat=len(meeting.switches) + (meeting.date is not None)))
        )
        sides = np.array(
            [self._times[meeting.switches].min() - self._near, self._times[meeting.switches].max() + self._near]
        )
        late = done[:, -1] & (meeting.date is not None)
        passed = dict.fromkeys(self._held, late) | dict(zip(self._owners[meeting.switches].tolist(), done.T))
        values = [own[times.searchsorted(sides)][1 * passed[control]] for control, (times, own) in self._held.items()]
        return done, sides[1 * late], np.column_stack(values)

    def _ranks(self) -> Array:
        """By node, its cluster's place in an order that follows every arrow, and otherwise keeps the present one."""
        arrows, count = self._graph.tocoo(), self.clusters.max() + 1
        pairs = {own for own in zip(self.clusters[arrows.row], self.clusters[arrows.col]) if own[0] != own[1]}
        waiting, offsets, ranks = np.bincount([b for _, b in pairs], minlength=count), np.zeros(count), np.zeros(count)
        for time, switches, _ in self._meetings:
            offsets[self.clusters[switches]] = (self._times[switches] - time) * ~self.pinned[switches]
        keys = [(offsets[own], own != self.clusters[_STILL], own) for own in range(count)]
        ready = sorted(keys[own] for own in np.flatnonzero(waiting == 0))
        for rank in range(count):
            ranks[own := heapq.heappop(ready)[-1]] = rank
            for later in [b for a, b in pairs if a == own]:
                waiting[later] -= 1
                if not waiting[later]:
                    heapq.heappush(ready, keys[later])
        return np.asarray(ranks[self.clusters])
