"""A policy in plain words."""

import math
import re
from collections.abc import Hashable, Iterator

import numpy as np

from harvestocp.model.problem import equations_of
from harvestocp.output.cycle_text import routine_of
from harvestocp.output.decision_text import periods_of
from harvestocp.output.layout.families import FEW, grouped, in_short, stem_of
from harvestocp.output.page import date, shown
from harvestocp.output.solution_text import control_on, times_within
from harvestocp.results.arc import Arc
from harvestocp.results.solution_data import SolutionData

_MOST_STEPS = 12
_WOBBLE = 1e-3  # of its range: a control that turns back by less still moves one way
_IN_COMMON = {
    "lower": "at the lowest level",
    "upper": "at the full level",
    "chattering": "switching quickly back and forth",
    "indifferent": "at any level you like",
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
    if len(solution.controls) <= FEW:
        return {called(solution, name): policy_steps(solution, name) for name in solution.controls}

    def pattern(name: str) -> Hashable:
        if solution.period or periods_of(solution, name):
            return tuple(re.sub(rf"\b{re.escape(name)}\b", "", step) for step in policy_steps(solution, name))
        return stem_of(name), solution.problem.controls[name].unit, *(arc.kind for arc in solution.arcs[name])

    words = {}
    for first, *others in grouped(solution.controls, pattern).values():
        if not others:
            words[called(solution, first)] = policy_steps(solution, first)
        elif solution.period or periods_of(solution, first):
            words[f"{called(solution, first)}, and likewise {in_short(others)}"] = policy_steps(solution, first)
        else:
            words[in_short([first, *others])] = _common_steps(solution, [first, *others])
    return words


def _common_steps(solution: SolutionData, names: list[str]) -> list[str]:
    """For controls with one sequence of arcs, whose values and times may differ."""
    problem, steps = solution.problem, list[str]()
    stretches = list(zip(*(solution.arcs[name] for name in names)))
    for arcs in stretches[:_MOST_STEPS]:
        values = [value for name, arc in zip(names, arcs) for value in control_on(solution, name, arc)]
        level = " to ".join(dict.fromkeys(map(rounded, (min(values), max(values)))))
        way = _IN_COMMON.get(arcs[0].kind, "between the limits")
        setting = f"{way} ({level}{_unit(problem.controls[names[0]].unit)})" if any(values) else "at zero"
        early, late = (date(problem, pick(arc.end for arc in arcs) - problem.start, 3) for pick in (min, max))
        when = f"until t = {early}" if early == late else f"until a time between t = {early} and {late}"
        if arcs is stretches[-1]:
            when = ("until the end" if math.isfinite(solution.horizon) else "for ever") if steps else "throughout"
        steps.append(f"{'Then keep' if steps else 'Keep'} each {setting} {when}.")
    return steps + [f"{len(stretches) - _MOST_STEPS} more stretches follow, as the table shows."] * (
        len(stretches) > _MOST_STEPS
    )


def policy_steps(solution: SolutionData, name: str) -> list[str]:
    """What to do with one control: a sentence for each arc, and one for a cycle."""
    if periods := periods_of(solution, name):
        return _by_periods(solution, name, periods)
    arcs = _without_closures(solution, name)
    if not (routine := routine_of(solution)):
        return _sentences(solution, name, arcs)
    cycle = routine.cycle(arcs)
    steps = [
        f"{action} from {arc.start - routine.origin:.3g} to {arc.end - routine.origin:.3g}{detail}"
        for arc in cycle[:_MOST_STEPS]
        for action, detail in [_action(solution, name, arc)]
    ]
    steps += ["and so on, as the figure shows"] * (len(cycle) > _MOST_STEPS)
    lead_in = _sentences(solution, name, routine.lead_in(arcs)) if routine.has_lead_in else []
    return [*lead_in, f"{routine.heading()}: {'; '.join(steps)}."]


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
    steps = []
    for index, arc in enumerate(arcs[:_MOST_STEPS]):
        time = times[index]
        end = (
            f"t = {arc.end:.0f}" if time >= 10**digits else f"t = {date(solution.problem, time, digits + (time >= 10))}"
        )
        last = arc is arcs[-1] and not solution.period
        when = "for ever" if math.isinf(arc.end) else f"until the end, {end}" if last else f"until {end}"
        action, detail = _action(solution, name, arc)
        sentence = f"{'then ' * bool(index)}{action} {when}{detail}."
        steps.append(sentence[0].upper() + sentence[1:])
    if len(arcs) > _MOST_STEPS:
        steps.append(f"{len(arcs) - _MOST_STEPS} more stretches follow, as the figure shows.")
    return steps


def _without_closures(solution: SolutionData, name: str) -> list[Arc]:
    """A closed season, in which the control rests at its lowest, is no step of its own within a longer rest."""
    arcs: list[Arc] = []
    for arc in solution.arcs[name]:
        resting = arc.kind == "indifferent" and np.allclose(
            control_on(solution, name, arc), solution.controls[name]._lower
        )
        kind = "lower" if resting else arc.kind
        arcs.append(Arc(kind, arcs.pop().start if arcs and arcs[-1].kind == kind else arc.start, arc.end))
    return arcs


def _action(solution: SolutionData, name: str, arc: Arc) -> tuple[str, str]:
    course, unit = control_on(solution, name, arc), _unit(solution.problem.controls[name].unit)
    level, times = rounded(course.first) + unit, times_within(solution, arc)
    if arc.kind == "upper":
        return f"keep {name} at its full level of {level}", ""
    if arc.kind == "lower":
        return (f"keep {name} at its lowest level of {level}" if course.first else f"keep {name} at zero"), ""
    if arc.kind == "indifferent":
        return f"set {name} as you like", ": it has no effect that can be measured"
    if arc.kind == "chattering":
        return f"switch {name} quickly back and forth, as the figure shows,", ""
    low, high = rounded(course.least), rounded(course.greatest)
    setting = f"{name} = {level}" if low == high else f"{name} between {low} and {high}{unit}"
    paths = {state: curve(times) for state, curve in solution.states.items()}
    if held := [state for state, x in paths.items() if _steady(x, 1e-3)]:
        reason = ", as a constraint demands" if arc.kind == "boundary" else ""
        return f"hold {_levels(solution, held, paths, 0)}", f", with {setting}{reason}"
    if arc.kind == "boundary":
        return f"push {name} as far as the constraints allow", f": {setting}"
    if low == high:
        return f"keep {name} at {level}", ""
    middle = slice(15, 26) if math.isfinite(arc.end) else slice(-10, None)
    settled = [state for state, x in paths.items() if _steady(x[middle], 5e-3)]
    resting = (
        f"; for most of that time this holds {_levels(solution, settled, paths, middle.start + 5)}" if settled else ""
    )
    first, last = rounded(course.first), rounded(course.last)
    if {first, last} == {low, high} and _one_way(solution.controls[name](times)):
        way = "raise" if course.last > course.first else "lower"
        return f"{way} {name} gradually from {first} to {last}{unit}", resting
    setting += f", starting at {first} and ending at {last}"
    return f"move {name} gradually", f", with {setting}{resting}"


def _unit(unit: str) -> str:
    return f" [{unit}]" if unit else ""


def _one_way(values: np.ndarray) -> bool:
    steps, slack = np.diff(values), _WOBBLE * np.ptp(values)
    return bool((steps >= -slack).all() or (steps <= slack).all())


def _steady(values: np.ndarray, tolerance: float) -> bool:
    return bool(np.ptp(values) < tolerance * np.abs(values).max())


def _levels(solution: SolutionData, names: list[str], paths: dict[str, np.ndarray], place: int) -> str:
    def level(name: str) -> str:
        state = solution.problem.states[name]
        return (
            f"{'the ' * bool(state.description)}{called(solution, name)} at "
            f"{rounded(paths[name][place])}{_unit(state.unit)}"
        )

    return " and ".join(map(level, names[:3]))
