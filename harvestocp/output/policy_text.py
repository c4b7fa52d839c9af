"""A policy in plain words."""

import math
import re
from collections.abc import Callable, Hashable, Iterator

import numpy as np

from harvestocp.model.problem import equations_of
from harvestocp.output.cycle_text import Routine, routine_of
from harvestocp.output.decision_text import periods_of
from harvestocp.output.layout.families import FEW, grouped, in_short, in_words, stem_of
from harvestocp.output.layout.turnpikes import Turnpike
from harvestocp.output.page import date, shown
from harvestocp.output.solution_text import control_on, steady_state_of, stretches_of, times_within, turnpike_on
from harvestocp.results.arc import Arc, kinds_at
from harvestocp.results.solution_data import SolutionData

_MOST_STEPS = 20  # in a row: enough for the four or five years that lead into a yearly routine, or out of it
_WOBBLE = 1e-3  # of its range: a control that turns back by less still moves one way
_STRAIGHT = 0.1  # of its range: a control that strays further from a straight line is no ramp
_JUMP = 0.05  # of its range: nor is one that moves so far between two samples
_HELD, _SETTLED = 1e-3, 5e-3  # of its size: what a state may vary by over an arc, and over the heart of a turnpike
_NO_EFFECT = ", as it has no measurable effect then"
_IN_COMMON = {
    "lower": "at the lowest level",
    "upper": "at the full level",
    "chattering": "switching quickly back and forth",
    "boundary": "where the constraints demand",
}


def called(solution: SolutionData, name: str) -> str:
    item = solution.problem.states.get(name) or solution.problem.controls.get(name) or solution.problem.choices[name]
    return f"{item.description} ({name})" if item.description else name


def rounded(value: float) -> str:
    """Three figures, or all those before the point."""
    return f"{value:,.0f}" if 100 <= abs(value) < 1e12 else shown(float(value), 3)


def decided_once(solution: SolutionData) -> Iterator[str]:
    """A sentence for each choice, each periodic start, and a free horizon."""
    problem = solution.problem
    for name, value in solution.choices.items():
        yield f"Choose {called(solution, name)} = {shown(value, 4)}{_unit(problem.choices[name].unit)}."
    for name, state in problem.states.items():
        if state.periodic:
            level = shown(solution.states[name](problem.start), 4) + _unit(state.unit)
            yield f"Begin and end with {called(solution, name)} at {level}."
    if equations_of(problem).free_horizon:
        yield f"End the plan at t = {date(problem, solution.horizon, 4)}."


def policy_in_words(solution: SolutionData) -> dict[str, list[str]]:
    """Steps under a heading for each control; of many controls, for those that go through the same arcs."""
    routine = routine_of(solution)
    if len(solution.controls) <= FEW:
        return {called(solution, name): _steps(solution, name, routine) for name in solution.controls}

    def parts(name: str) -> list[list[Arc]]:
        arcs = solution.arcs[name]
        return [routine.lead_in(arcs), routine.cycle(arcs), routine.ending(arcs)] if routine else [arcs]

    def pattern(name: str) -> Hashable:
        if solution.period or periods_of(solution, name):
            return tuple(re.sub(rf"\b{re.escape(name)}\b", "", step) for step in _steps(solution, name, routine))
        kinds = (tuple(arc.kind for arc in arcs) for arcs in parts(name))
        return stem_of(name), solution.problem.controls[name].unit, *kinds

    words = {}
    for names in grouped(solution.controls, pattern).values():
        first, *others = names
        if not others:
            words[called(solution, first)] = _steps(solution, first, routine)
        elif solution.period or periods_of(solution, first):
            words[f"{called(solution, first)}, and likewise {in_short(others)}"] = _steps(solution, first, routine)
        elif routine:
            lead_in, cycle, ending = (list(zip(*own)) for own in zip(*map(parts, names)))
            words[in_short(names)] = [
                *_common_steps(solution, names, lead_in),
                _common_cycle(solution, names, cycle, routine),
                *_common_steps(solution, names, ending),
            ]
        else:
            words[in_short(names)] = _common_steps(solution, names, list(zip(*(solution.arcs[own] for own in names))))
    return words


def _common_steps(solution: SolutionData, names: list[str], stretches: list[tuple[Arc, ...]]) -> list[str]:
    """For controls with one sequence of arcs, whose values and times may differ."""
    problem, steps = solution.problem, list[str]()
    for arcs in stretches[:_MOST_STEPS]:
        early, late = (date(problem, pick(arc.end for arc in arcs) - problem.start, 3) for pick in (min, max))
        when = f"until t = {early}" if early == late else f"until a time between t = {early} and {late}"
        later = arcs[0].start > problem.start or bool(steps)
        if arcs is stretches[-1] and _ends_the_plan(solution, arcs[0]):
            when = ("until the end" if math.isfinite(solution.horizon) else "for ever") if later else "throughout"
        setting, detail = _common_action(solution, names, arcs)
        steps.append(f"{'Then keep' if later else 'Keep'} each {setting} {when}{detail}.")
    return steps + [f"{len(stretches) - _MOST_STEPS} more stretches follow, as the table shows."] * (
        len(stretches) > _MOST_STEPS
    )


def _common_cycle(solution: SolutionData, names: list[str], stretches: list[tuple[Arc, ...]], routine: Routine) -> str:
    steps = []
    for arcs in stretches[:_MOST_STEPS]:
        early, late = (f"{pick(arc.end for arc in arcs) - routine.origin:.3g}" for pick in (min, max))
        setting, detail = _common_action(solution, names, arcs)
        when = early if early == late else f"a time between {early} and {late}"
        steps.append(f"keep each {setting} until {when}{detail}")
    steps += ["and so on, as the table shows"] * (len(stretches) > _MOST_STEPS)
    return f"{routine.heading()}: {'; '.join(steps)}."


def _common_action(solution: SolutionData, names: list[str], arcs: tuple[Arc, ...]) -> tuple[str, str]:
    def spread(values: list[float]) -> str:
        ends = dict.fromkeys(map(rounded, (min(values), max(values))))
        return " to ".join(ends) + _unit(solution.problem.controls[names[0]].unit)

    values = [value for name, arc in zip(names, arcs) for value in control_on(solution, name, arc)]
    if arcs[0].kind == "indifferent":
        return "at any level you like", _NO_EFFECT
    setting = f"{_IN_COMMON.get(arcs[0].kind, 'between the limits')} ({spread(values)})" if any(values) else "at zero"
    levels = {name: own.level for name, arc in zip(names, arcs) if (own := turnpike_on(solution, name, arc))}
    if not levels:
        return setting, ""
    who = "each" if len(levels) == len(names) else "each of " * (len(levels) > 1) + in_words(levels)
    stays = "settles at" if math.isinf(arcs[0].end) else "stays mostly near"
    return setting, f": {who} {stays} one level ({spread([*levels.values()])}), which the table gives"


def policy_steps(solution: SolutionData, name: str) -> list[str]:
    """What to do with one control: a sentence for each arc, and one for a cycle."""
    return _steps(solution, name, routine_of(solution))


def _steps(solution: SolutionData, name: str, routine: Routine | None) -> list[str]:
    if not routine and (periods := periods_of(solution, name)):
        return _by_periods(solution, name, periods)
    arcs = _without_closures(solution, name)
    if not routine:
        return _sentences(solution, name, arcs)

    def clock(time: float) -> str:
        return f"{time - routine.origin:.3g}"

    cycle = routine.cycle(stretches_of(solution, name))
    steps = [
        f"{action} from {clock(arc.start)} to {clock(arc.end)}{detail}"
        for arc in cycle[:_MOST_STEPS]
        for action, detail in [_action(solution, name, arc, clock)]
    ]
    steps += ["and so on, as the figure shows"] * (len(cycle) > _MOST_STEPS)
    lead_in = _sentences(solution, name, routine.lead_in(arcs)) if routine.has_lead_in else []
    return [*lead_in, f"{routine.heading()}: {'; '.join(steps)}.", *_sentences(solution, name, routine.ending(arcs))]


def _ends_the_plan(solution: SolutionData, arc: Arc) -> bool:
    return not solution.period and arc.end >= min(solution._end, *(arcs[-1].end for arcs in solution.arcs.values()))


def _by_periods(solution: SolutionData, name: str, periods: list[tuple[float, float, float]]) -> list[str]:
    unit = _unit(solution.problem.controls[name].unit)
    steps = [
        f"From t = {shown(start)} to {shown(end)}, set {name} to {rounded(value)}{unit}."
        for start, end, value in periods[:_MOST_STEPS]
    ]
    return steps + [f"{len(periods) - _MOST_STEPS} more stretches follow, as the table shows."] * (
        len(periods) > _MOST_STEPS
    )


def _sentences(solution: SolutionData, name: str, arcs: list[Arc]) -> list[str]:
    times, digits = [arc.end - solution.problem.start for arc in arcs], 3
    while digits < 10 and len({shown(time, digits) for time in times}) < len(times):
        digits += 1

    def clock(time: float) -> str:
        return f"t = {date(solution.problem, time - solution.problem.start, digits)}"

    steps = []
    for index, arc in enumerate(arcs[:_MOST_STEPS]):
        time = times[index]
        end = (
            f"t = {arc.end:.0f}" if time >= 10**digits else f"t = {date(solution.problem, time, digits + (time >= 10))}"
        )
        last = arc is arcs[-1] and _ends_the_plan(solution, arc)
        when = "for ever" if math.isinf(arc.end) else f"until the end, {end}" if last else f"until {end}"
        action, detail = _action(solution, name, arc, clock)
        sentence = f"{'then ' * (arc.start > solution.arcs[name][0].start)}{action} {when}{detail}."
        steps.append(sentence[0].upper() + sentence[1:])
    if len(arcs) > _MOST_STEPS:
        steps.append(f"{len(arcs) - _MOST_STEPS} more stretches follow, as the figure shows.")
    return steps


def _without_closures(solution: SolutionData, name: str) -> list[Arc]:
    """A closed season, in which the control rests at its lowest, is no step of its own within a longer rest."""
    if periods_of(solution, name):
        return stretches_of(solution, name)

    def resting(arc: Arc) -> bool:
        lowest = solution.controls[name]._lower
        return arc.kind in ("lower", "indifferent") and np.allclose(control_on(solution, name, arc), lowest)

    arcs: list[Arc] = []
    for arc in solution.arcs[name]:
        joins = arcs and resting(arcs[-1]) and resting(arc)
        arcs.append(Arc("lower", arcs.pop().start, arc.end) if joins else arc)
    return arcs


def _action(solution: SolutionData, name: str, arc: Arc, clock: Callable[[float], str]) -> tuple[str, str]:
    """What goes before the arc's times, and what after. `clock` words a time within it."""
    course, unit = control_on(solution, name, arc), _unit(solution.problem.controls[name].unit)
    level, times = rounded(course.first) + unit, times_within(solution, arc)
    if arc.kind == "upper":
        return f"keep {name} at its full level of {level}", ""
    if arc.kind == "lower":
        closed = "indifferent" in kinds_at([solution.arcs[name]], times)
        action = f"keep {name} at its lowest level of {level}" if course.first else f"keep {name} at zero"
        return action, " (at times it has no effect anyway)" * closed
    if arc.kind == "indifferent":
        return f"set {name} as you like", _NO_EFFECT
    if arc.kind == "chattering":
        return f"switch {name} quickly back and forth, as the figure shows,", ""
    low, high = rounded(course.least), rounded(course.greatest)
    setting = f"{name} = {level}" if low == high else f"{name} between {low} and {high}{unit}"
    turnpike = None if low == high else turnpike_on(solution, name, arc)
    near = f" and {_near(turnpike)}{unit}" if turnpike else ""
    if held := _held(solution, times, _HELD):
        return f"hold {held}", f", with {setting}{near}" + ", as a constraint demands" * (arc.kind == "boundary")
    if arc.kind == "boundary":
        return f"push {name} as far as the constraints allow", f": {setting}{near}"
    if low == high:
        return f"keep {name} at {level}", ""
    first, last = rounded(course.first), rounded(course.last)
    between = "" if {first, last} == {low, high} else f", and is always between {low} and {high}"
    if turnpike and math.isinf(arc.end):
        action = f"bring {name} from {first} to near {rounded(turnpike.level)}{unit} by {clock(turnpike.start)}"
        states = {key: value for key, value in steady_state_of(solution).items() if key in solution.states}
        detail = f"; in the long run this holds {_levels(solution, states)}" * bool(states)
        return f"{action}, and keep it there", f" (it is always between {low} and {high})" * bool(between) + detail
    if turnpike:
        quarter = (turnpike.end - turnpike.start) / 4
        held = _held(solution, times[(times >= turnpike.start + quarter) & (times <= turnpike.end - quarter)], _SETTLED)
        stay = f"from {clock(turnpike.start)} to {clock(turnpike.end)}" + f", with {held} midway" * bool(held)
        detail = f": it starts at {first}, stays near {rounded(turnpike.level)} {stay}, ends at {last}{between}"
        return f"keep {name} {_near(turnpike)}{unit}", detail if between else detail.replace(", ends", ", and ends")
    values = solution.controls[name](times)
    if between or not _one_way(values):
        return f"vary {name}", f", with {setting}, starting at {first} and ending at {last}"
    way = "raise" if course.last > course.first else "lower"
    if _is_a_ramp(times, values):
        return f"{way} {name} gradually from {first} to {last}{unit}", ""
    early, middle, late = map(rounded, solution.controls[name](np.linspace(times[0], times[-1], 5)[1:-1]))
    quarters = f", unevenly: it is {early} after a quarter of that time, {middle} halfway and {late} at three quarters"
    return f"{way} {name} from {first} to {last}{unit}", quarters


def _near(turnpike: Turnpike) -> str:
    return f"{'settling at' if math.isinf(turnpike.end) else 'mostly near'} {rounded(turnpike.level)}"


def _is_a_ramp(times: np.ndarray, values: np.ndarray) -> bool:
    line, spread = np.interp(times, times[[0, -1]], values[[0, -1]]), np.ptp(values)
    return bool(np.abs(values - line).max() <= _STRAIGHT * spread and np.abs(np.diff(values)).max() <= _JUMP * spread)


def _unit(unit: str) -> str:
    return f" [{unit}]" if unit else ""


def _one_way(values: np.ndarray) -> bool:
    steps, slack = np.diff(values), _WOBBLE * np.ptp(values)
    return bool((steps >= -slack).all() or (steps <= slack).all())


def _held(solution: SolutionData, times: np.ndarray, tolerance: float) -> str:
    """The states that are steady over these times, if any, with their levels."""
    paths = {state: curve(times) for state, curve in solution.states.items()} if times.size else {}
    steady = {state: x[len(x) // 2] for state, x in paths.items() if np.ptp(x) < tolerance * np.abs(x).max()}
    return _levels(solution, steady)


def _levels(solution: SolutionData, levels: dict[str, float]) -> str:
    def level(name: str) -> str:
        state = solution.problem.states[name]
        return (
            f"{'the ' * bool(state.description)}{called(solution, name)} at {rounded(levels[name])}{_unit(state.unit)}"
        )

    return " and ".join(map(level, list(levels)[:3]))
