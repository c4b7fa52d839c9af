"""A plan: the value of every decision, and the same as one vector with the linear limits on it."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from harvestocp.decisions.precedence import Precedence
from harvestocp.decisions.reduction import Reduction
from harvestocp.model.equations import HORIZON
from harvestocp.numerics.arrays import Array
from harvestocp.numerics.piecewise import SAME_MOMENT
from harvestocp.pontryagin.scaled_model import ScaledModel
from harvestocp.pontryagin.trajectory import Trajectory
from harvestocp.simulation.restrictions import period_ends, rules_of

CHOICES, LENGTH, STARTS, PERIODS, SWITCHES = "choices", "free horizon", "periodic starts", "periods", "switch times"


class Schedule(NamedTuple):
    """When a held control may change, and what it is between: a value, or for one with levels the place of one."""

    times: Array
    values: Array


@dataclass(frozen=True, eq=False)
class Plan:
    """`model` is at its choices, and `schedules` are by control. `path` is a guess until the plan has been solved."""

    model: ScaledModel
    schedules: Mapping[int, Schedule]
    path: Trajectory

    @property
    def choices(self) -> Array:
        return self.model.p[self.model.equations.own_parameters :]

    @property
    def end(self) -> float:
        return self.model.numbers.longest

    def values_of(self, control: int) -> Array:
        levels, values = rules_of(self.model, control).levels, self.schedules[control].values
        return np.asarray(levels[values.astype(int)]) if len(levels) else values

    def with_schedule(self, control: int, times: Array, values: Array) -> "Plan":
        return dataclasses.replace(self, schedules={**self.schedules, control: Schedule(times, values)})

    def values_at(self, control: int, times: Array) -> Array:
        return np.asarray(self.values_of(control)[self.schedules[control].times.searchsorted(times)])

    def precedence(self, reduction: Reduction) -> Precedence:
        held = {control: (own.times, self.values_of(control)) for control, own in self.schedules.items()}
        return Precedence(reduction, self.model, self.path, held)

    def in_allowed_order(self, reduction: Reduction) -> "Plan":
        plan = self
        for control, times in self.precedence(reduction).ordered().items():
            plan = plan.with_schedule(control, times, self.schedules[control].values)
        return plan

    def fitted(self) -> "Plan":
        """With as many periods as its horizon has, and no switch after that."""
        plan = self
        for control, (times, values) in self.schedules.items():
            rules = rules_of(self.model, control)
            if rules.step and not len(rules.levels):
                times = period_ends(self.model, control)
            times = times[times < self.end * (1 - SAME_MOMENT)]
            plan = plan.with_schedule(control, times, values[np.minimum(np.arange(len(times) + 1), len(values) - 1)])
        return plan


class Decisions:
    """A plan as a vector: the number 1, the choices, the model's constants, and each held control's values and times.

    The `free` entries may change. Each has a size, the `kind` of decision that it is if it is one, the time from which
    it counts, and the share of the horizon for which it does. No entry of `limits` times the vector may be positive.
    `cornered` has the places of constants that leave a switch no room, and so give the objective no derivative.
    """

    def __init__(self, reduction: Reduction, plan: Plan) -> None:
        self.reduction, self.plan, model = reduction, plan, plan.model
        self.vector, self.sizes, self.since, self.shares = (np.zeros(0) for _ in range(4))
        self.free, self.kinds, self._rows = np.zeros(0, dtype=bool), list[str](), list[tuple[Array, Array, Array]]()
        self.count, self.one = 0, self.add(np.ones(1), 1.0, free=False)
        self.choices, sizes = self.add(plan.choices, sizes := reduction.sizes_of(plan.choices), CHOICES), sizes
        for place, name in zip(self.choices, model.equations.choices):
            self.kinds[place] = (
                LENGTH if name == reduction.length else STARTS if name in reduction.starts.values() else CHOICES
            )
        values, slopes = reduction.constants_at(plan.choices), reduction.slopes_at(plan.choices)
        moved = np.nan_to_num(np.abs(slopes[:, model.equations.own_parameters :]) @ sizes, posinf=0.0)
        moved = np.where(moved > 0, moved, np.abs(values) + (values == 0))
        self.constants = self.add(values, moved, free=reduction.chosen)
        self.constant = dict(zip(reduction.constants, self.constants[:, None]))
        self.end = self.constant["objective", HORIZON]
        for place, name in zip(self.choices[:, None], model.equations.choices):
            self.keep_within(place, ("choices", name))
        self._add_limits_of_choices()
        self.values, self.times, self._tied = dict[int, Array](), dict[int, Array](), dict[int, int]()
        self.precedence, self.cornered = plan.precedence(reduction), list[Array]()
        for control, schedule in plan.schedules.items():
            self._add_schedule(control, schedule)

    def add(
        self, values: Array, sizes: Any, kind: str = "", free: Any = True, since: Any = 0.0, shares: Any = 1.0
    ) -> Array:
        """More entries, and their places."""
        first, blank = len(self.vector), np.zeros(len(values))
        self.vector, self.sizes = np.append(self.vector, values), np.append(self.sizes, sizes + blank)
        self.since, self.shares = np.append(self.since, since + blank), np.append(self.shares, shares + blank)
        self.free, self.kinds = np.append(self.free, (free + blank) > 0), self.kinds + [kind] * len(values)
        return np.arange(first, len(self.vector))

    def require(self, *terms: tuple[float, Array]) -> None:
        """That the sum of these multiples of entries is at most zero, for each place in their arrays."""
        places = np.broadcast_arrays(*(own for _, own in terms))
        rows, self.count = self.count + np.arange(len(places[0])), self.count + len(places[0])
        self._rows += [(np.full(len(rows), factor), rows, own) for (factor, _), own in zip(terms, places)]

    def keep_within(self, places: Array, owner: tuple[str, str]) -> None:
        for side, sign in (("min", -1.0), ("max", 1.0)):
            if (*owner, side) in self.constant:
                self.require((sign, places), (-sign, self.constant[(*owner, side)]))

    def _add_limits_of_choices(self) -> None:
        """Beside their ranges: the constraints on them, and what keeps a start or a control's range in order."""
        equations, constant = self.reduction.equations, self.constant
        for own in equations.on_choices:
            for sign in {"<=": [1.0], ">=": [-1.0], "==": [1.0, -1.0]}[own.relation]:
                self.require((sign, constant[(*own.key, "left")]), (-sign, constant[(*own.key, "right")]))
        inner = [(("states", name), "initial") for name in equations.states]
        inner += [(("controls", equations.controls[own]), "min") for own in self.reduction.continuous]
        for owner, key in inner:
            if (
                any(self.free[constant.get((*owner, own), self.one)] for own in (key, "min", "max"))
                and (*owner, key) in constant
            ):
                self.keep_within(constant[(*owner, key)], owner)

    def _add_schedule(self, control: int, schedule: Schedule) -> None:
        model, owner = self.plan.model, ("controls", self.plan.model.equations.controls[control])
        rules, bounds = rules_of(model, control), np.concatenate([[0.0], schedule.times, [self.plan.end]])
        time = min(1 / model.scales.rate, self.plan.end)
        if rules.step:
            times = self.times[control] = self.add(schedule.times, time, "", False, schedule.times)
        else:
            times = self.times[control] = self._add_switches(self.precedence.nodes[control], schedule.times, time)
        if len(rules.levels):
            levels = np.concatenate([self.constant[(*owner, "levels", str(k))] for k in range(len(rules.levels))])
            values = levels[schedule.values.astype(int)]
        else:
            shares = np.minimum(np.diff(bounds) / time, 1.0)
            values = self.add(schedule.values, model.scales.control[control], PERIODS, True, bounds[:-1], shares)
            self.keep_within(values, owner)
        self.values[control] = values
        for sign in (1.0, -1.0) if (*owner, "max_change") in self.constant else ():
            self.require((sign, values[1:]), (-sign, values[:-1]), (-1.0, self.constant[(*owner, "max_change")]))
        if len(rules.levels):
            least = [(1.0, self.constant[key]) for key in [(*owner, "min_duration")] if key in self.constant]
            ends = np.append(times, self.end)
            self.require((1.0, times), (-1.0, ends[1:]), *least)
            self.require((-1.0, ends[:1]), *least)
            if least and not (rules.step or self.free[times].all()):
                self.cornered += [least[0][1], self.end]

    def _add_switches(self, nodes: Array, times: Array, size: float) -> Array:
        """Those that move as one share an entry."""
        clusters, pinned = self.precedence.clusters[nodes], self.precedence.pinned[nodes]
        places = np.array([self._tied.get(own, -1) for own in clusters.tolist()], dtype=int)
        for own, kind in (((places < 0) & ~pinned, SWITCHES), (pinned, "")):
            places[own] = self.add(times[own], size, kind, bool(kind), times[own])
        self._tied |= dict(zip(clusters[~pinned].tolist(), places[~pinned].tolist()))
        return places

    @property
    def limits(self) -> Any:
        """Each row is in the size of its largest free entry."""
        entries, rows, columns = (np.concatenate([np.zeros(0), *(own[k] for own in self._rows)]) for k in range(3))
        matrix = scipy.sparse.csr_matrix(
            (entries, (rows.astype(int), columns.astype(int))), (self.count, len(self.vector))
        )
        matrix.eliminate_zeros()
        sizes = (
            [
                abs(matrix @ scipy.sparse.diags(own)).max(axis=1).toarray().ravel()
                for own in (self.sizes * self.free, self.sizes)
            ]
            if self.count
            else [np.zeros(0)] * 2
        )
        return scipy.sparse.csr_matrix(
            matrix.multiply(1 / np.where(sizes[0] > 0, sizes[0], sizes[1] + (sizes[1] == 0))[:, None])
        )

    def plan_at(self, vector: Array) -> Plan:
        """With the same path."""
        plan = self.plan
        if len(self.choices):
            plan = dataclasses.replace(plan, model=self.reduction.at(vector[self.choices], plan.model.scales))
        for control, (_, values) in plan.schedules.items():
            values = values if len(rules_of(plan.model, control).levels) else vector[self.values[control]]
            plan = plan.with_schedule(control, vector[self.times[control]], values)
        return plan
