"""The times at which a plan or its model changes. Some move with the decisions, but none passes another."""

import math
from collections.abc import Iterator

import numpy as np

from harvestocp.decisions.contacts import CONTACT, GAP, are_allowed
from harvestocp.decisions.plan import Decisions, Plan
from harvestocp.decisions.reduction import Reduction
from harvestocp.numerics.arrays import Array, least_squares
from harvestocp.numerics.piecewise import SAME_MOMENT
from harvestocp.pontryagin.seasons import Turns, breakpoints, turns_at
from harvestocp.simulation.restrictions import rules_of


class Knots:
    """`places` has each knot's entry among the decisions, in order of time. This adds those that they lack.

    `dates` are the places of the model's dates that follow a parameter or a choice, and `turns` says how they do.
    `corners` are the parameters that move a date which lies on another knot, and so have no derivative.
    """

    def __init__(self, decisions: Decisions) -> None:
        plan, model, hair = decisions.plan, decisions.plan.model, SAME_MOMENT * decisions.plan.end
        size, own = min(1 / model.scales.rate, plan.end), model.equations.own_parameters
        held = np.unique(np.concatenate([np.zeros(0, dtype=int), *decisions.times.values()]))
        fixed = np.unique([*decisions.vector[held[~decisions.free[held]]], *model.system.staircases.calendar])
        dates = breakpoints(model.system, model.numbers, 0.0, plan.end)
        turns = turns_at(model.system, model.numbers, dates, hair)
        alone = _distance(dates, fixed) > hair
        moving = turns.follows.any(axis=1) & alone
        self.corners = turns.follows[~alone].any(axis=0)
        self.turns = Turns(*(part[moving] for part in turns))
        self.dates = decisions.add(dates[moving], size, since=dates[moving])
        still = np.sort([0.0, *fixed[(fixed > hair) & (fixed < plan.end - hair)], *dates[alone & ~moving]])
        still = decisions.add(still[np.diff(still, prepend=-np.inf) > hair], size, free=False)
        places = np.concatenate([still, held[decisions.free[held]], self.dates])
        self.places = np.append(places[np.argsort(decisions.vector[places], kind="stable")], decisions.end)
        self.chosen = np.isin(
            self.places, [*held, *decisions.end, *self.dates[self.turns.follows[:, own:].any(axis=1)]]
        )
        self.chosen &= decisions.free[self.places]
        apart = np.flatnonzero(self.chosen[1:] | self.chosen[:-1])
        decisions.require((1.0, self.places[apart]), (-1.0, self.places[apart + 1]), (GAP * plan.end, decisions.one))
        self.beyond = _next_knot(decisions.reduction, plan) if self.chosen[-1] else math.inf
        if self.beyond < math.inf:
            decisions.require((1.0, decisions.end), (GAP * plan.end - self.beyond, decisions.one))


def _distance(times: Array, others: Array) -> Array:
    padded = np.concatenate([[-np.inf], others, [np.inf]])
    after = padded.searchsorted(times)
    return np.minimum(padded[after] - times, times - padded[after - 1])


def _next_knot(reduction: Reduction, plan: Plan) -> float:
    """The first date or end of a period that a longer horizon would take in, if its limits let it get there."""
    model, since = plan.model, plan.end * (1 - SAME_MOMENT)
    steps = [step for control in plan.schedules if (step := rules_of(model, control).step)]
    later = breakpoints(model.system, model.numbers, since, 4 * plan.end)[:1]
    knot = min([*later, *(step * math.ceil(since / step) for step in steps)], default=math.inf)
    equations = reduction.equations
    name = equations.tape.nodes[equations.longest].value  # of the choice that the horizon is, if it is one
    longest = reduction.ranges[1, equations.choices.index(name)] if name in equations.choices else math.inf
    return math.inf if knot > longest * (1 - SAME_MOMENT) else float(knot)


def knots_around_end(reduction: Reduction, plan: Plan) -> tuple[float, float]:
    """The last one before the horizon that does not move with the decisions, and the first after."""
    ends = [own.times for control, own in plan.schedules.items() if rules_of(plan.model, control).step]
    calendar = plan.model.system.staircases.calendar
    earlier = np.concatenate([[0.0], calendar[calendar < plan.end * (1 - SAME_MOMENT)], *ends])
    return float(earlier.max()), _next_knot(reduction, plan)


def past_contacts(reduction: Reduction, plan: Plan, side: int, share: float = 0.0) -> Iterator[Plan]:
    """If a knot that moves has met another: plans with each such knot just after that, or for `side` -1 just before.

    The objective has a corner there, so both orders must be tried, if the constraints allow both. It goes on by a
    `share` of the way to the next.
    """
    knots = Knots(decisions := Decisions(reduction, plan))
    times, vector = np.append(decisions.vector[knots.places], knots.beyond), decisions.vector.copy()
    owners = {place: control for control, places in decisions.times.items() for place in places.tolist()}
    own, slopes, shifts = plan.model.equations.own_parameters, [], []
    by_choice = dict(zip(knots.dates.tolist(), knots.turns.slopes[:, own:]))
    by_choice[int(decisions.end[0])] = reduction.slopes_at(plan.choices)[
        decisions.end[0] - decisions.constants[0], own:
    ]
    barred, nodes = decisions.precedence.stuck(side), decisions.precedence.nodes
    stuck = [place for control, own in nodes.items() for place in decisions.times[control][barred[own]]]
    for index in np.flatnonzero(knots.chosen & ~np.isin(knots.places, stuck)).tolist():
        place, other = int(knots.places[index]), index + side
        if not (other > 0 and abs(times[other] - times[index]) < CONTACT * plan.end):
            continue
        if other < len(knots.places) and owners.get(int(knots.places[other]), -1) == owners.get(place, -2):
            continue
        if (
            other < len(knots.places)
            and knots.chosen[other]
            and (other == len(knots.places) - 1 or knots.places[other] < place)
        ):
            continue  # of two that move, one is enough
        room = abs(times[other + side] - times[other]) if other + side < len(times) else np.inf
        shift = (
            times[other] - times[index] + side * max(2 * GAP * plan.end, share * min(room, times[other], *_steps(plan)))
        )
        if place in by_choice:
            slopes.append(by_choice[place])
            shifts.append(shift)
        else:
            passing = _passing(knots, decisions, index, side)
            vector[passing] = (
                decisions.vector[passing] + shift + side * np.ptp(np.append(decisions.vector[passing], times[index]))
            )
    if shifts:
        moved = plan.choices + least_squares(np.array(slopes), np.array(shifts))
        vector[decisions.choices] = np.clip(moved, *reduction.ranges)
    if (vector != decisions.vector).any():
        yield from _with_any_last_value(plan, decisions.plan_at(vector).fitted())


def _passing(knots: Knots, decisions: Decisions, index: int, side: int) -> Array:
    """The switch that is to pass its neighbour, with those behind it that a constraint makes go too; or none."""
    plan, times, going = decisions.plan, decisions.vector[knots.places], [index]
    if not plan.model.system.path_controls[:, list(plan.schedules)].any():
        return knots.places[going]
    switches = np.concatenate(list(decisions.times.values()))
    while True:
        vector, moved = decisions.vector.copy(), plan
        vector[knots.places[going]] += times[index + side] - times[going[-1]] + side * GAP * plan.end
        for control, own in decisions.times.items():
            moved = moved.with_schedule(control, vector[own], plan.schedules[control].values)
        near = np.unique(vector[knots.places][np.abs(times - times[index]) < len(going) * CONTACT * plan.end])
        between = (near[1:] + near[:-1]) / 2
        held = {control: moved.values_at(control, between) for control in plan.schedules}
        if are_allowed(plan.model, plan.path, between, held, list(held)).all():
            return knots.places[going]
        behind = going[-1] - side
        follows = 0 < behind < len(times) and knots.chosen[behind] and knots.places[behind] in switches
        if not (follows and abs(times[behind] - times[going[-1]]) < CONTACT * plan.end):
            return knots.places[:0]
        going.append(behind)


def _steps(plan: Plan) -> list[float]:
    return [step for control in plan.schedules if (step := rules_of(plan.model, control).step)]


def _with_any_last_value(before: Plan, plan: Plan) -> Iterator[Plan]:
    """A longer horizon may open a period, and may pay only if the control then goes as far as it can."""
    yield plan
    for control, (times, values) in plan.schedules.items():
        if len(times) > len(before.schedules[control].times):
            reach = np.array([-1, 1]) * min(
                rules_of(plan.model, control).max_change, plan.model.scales.control[control]
            )
            for last in np.clip(
                values[-1] + reach, plan.model.numbers.lower[control], plan.model.numbers.upper[control]
            ):
                yield plan.with_schedule(control, times, np.append(values[:-1], last))
