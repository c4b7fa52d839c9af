"""A feedback rule in words and tables."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from harvestocp.errors import ModelError, brief, cause_of
from harvestocp.model.noise import noisy_states
from harvestocp.model.problem import equations_of, numbers_of
from harvestocp.numerics.arrays import Array
from harvestocp.output.page import Page, Table, assignments, shown
from harvestocp.output.solution_text import objective_name
from harvestocp.results.curves import free_heading
from harvestocp.results.rule_data import RuleData, Threshold

_POINTS = {1: 201, 2: 41, 3: 15}  # on each axis of a table, by the number of states
_TIMES = {1: 41, 2: 11, 3: 5}
_PRINTED = {1: 9, 2: 4, 3: 3}
_SAMPLES = 400  # between two thresholds, at which the controls are looked at
_STEADY = 1e-4  # of its size: a control that varies by less is constant
_MOST_DIGITS, _CONTROL_DIGITS = 7, 4


def digits(value: float, error: float) -> int:
    """Those of a value that its error leaves worth printing."""
    ratio = abs(value) / error if error else math.inf
    return int(np.clip(math.log10(min(max(ratio, 1.0), 1e20)) + 1, 2, _MOST_DIGITS))


def level(threshold: Threshold) -> str:
    return shown(threshold.value, digits(threshold.value, threshold.error))


def _rounded(rule: RuleData, value: float) -> float:
    """To the first place that its error leaves in doubt."""
    error = rule.error * max(abs(value), rule._tables.least)
    return round(value, -math.floor(math.log10(error))) if 0 < error < math.inf else value


def worth(rule: RuleData) -> str:
    return "expected " * bool(noisy_states(rule.problem)) + objective_name(rule.problem)


def span_of(rule: RuleData) -> float:
    """The time within which a rule shows all that it does."""
    return min(rule._tables.lead + rule._tables.period, rule._tables.covered)


def rule_table(rule: RuleData, times: Any = None) -> dict[str, Array]:
    count, start, timed = len(rule.domain), rule.problem.start, rule._tables.timed
    axes = [np.linspace(low, high, _POINTS[count]) for low, high in rule.domain.values()]
    if not timed and rule.thresholds:
        axes = [
            np.union1d(axes[0], [own.value + side * own.error for own in rule.thresholds for side in (-1, 0, 1)]).clip(
                *axes[0][[0, -1]]
            )
        ]
    try:
        dates = (
            start + np.linspace(0, span_of(rule), _TIMES[count]) if times is None else np.array(times, float).ravel()
        )
    except (TypeError, ValueError):
        raise ModelError(f"times must be numbers, not {brief(times)}.") from None
    dates, *x = (own.ravel() for own in np.meshgrid(dates if timed else [start], *axes, indexing="ij"))
    return columns_at(rule, dates, np.array(x))


def columns_at(rule: RuleData, dates: Array, x: Array) -> dict[str, Array]:
    problem, elapsed, equations = rule.problem, rule._elapsed(dates), equations_of(rule.problem)
    columns = ({"t": dates} if rule._tables.timed else {}) | dict(zip(problem.states, x))
    columns |= dict(zip(problem.controls, rule._controls_at(elapsed, x)))
    values, errors = rule._at(elapsed, x)
    ours = {"value": values, "error": np.where(np.isnan(values), np.nan, errors)}
    if equations.harvest is not None:
        known = dict(zip(equations.parameters, numbers_of(problem).parameters)) | columns | {"t": elapsed}
        ours["harvest"] = equations.tape.evaluate(known, [equations.harvest])[equations.harvest] + 0 * dates
    for heading, own in ours.items():
        columns[free_heading(heading, columns)] = own
    return columns


def describe_rule(rule: RuleData) -> Page:
    problem = rule.problem
    start = assignments(dict(zip(problem.states, numbers_of(problem).initial.tolist())))
    facts = [
        ("value", f"{shown(_rounded(rule, rule.objective), _MOST_DIGITS + 1)} ({worth(rule)}, from {start})"),
        ("error", f"{rule.error:.0e} (relative, estimated)"),
        (
            "domain",
            ", ".join(f"{name} from {shown(low, 4)} to {shown(high, 4)}" for name, (low, high) in rule.domain.items()),
        ),
    ]
    return Page(problem.title, Table(("", ""), facts), rule_in_words(rule), _sample(rule), rule.evidence, *rule.notes)


def _sample(rule: RuleData) -> Table:
    """At round numbers inside the domain."""
    count = _PRINTED[len(rule.domain)]
    axes = [low + (high - low) * (np.arange(count) + 0.5) / count for low, high in rule.domain.values()]
    axes = [own.round(-math.floor(math.log10((own[1] - own[0]) / 2))) for own in axes]
    x = np.array([own.ravel() for own in np.meshgrid(*axes, indexing="ij")])
    columns = columns_at(rule, np.full(x.shape[1], rule.problem.start), x)
    names, first = list(columns)[rule._tables.timed :], len(rule.domain)
    del names[(place := first + len(rule.problem.controls)) + 1]  # the error
    rows = [[float(f"{columns[name][row]:.{_CONTROL_DIGITS}g}") for name in names] for row in range(x.shape[1])]
    for row, value in zip(rows, columns[names[place]].tolist()):
        row[place] = _rounded(rule, value)
    return Table(names, rows)


def rule_in_words(rule: RuleData) -> Page:
    timed, period = rule._tables.timed, rule._tables.period
    changes = (
        f"The rule changes with time{f', and repeats after {shown(period)}' * bool(period)}. At t = "
        f"{shown(rule.problem.start, 10)}:"
    )
    if len(rule.domain) > 1:
        return Page(changes if timed else None)
    return Page(
        changes if timed else "The rule:", Table(("", ""), list(_stretches(rule))), None if timed else _long_run(rule)
    )


def _stretches(rule: RuleData) -> Iterator[tuple[str, str]]:
    ((name, (low, high)),) = rule.domain.items()
    for below, above in itertools.pairwise([None, *rule.thresholds, None]):
        if below and below.holding:
            yield f"{name} = {level(below)}", f"{assignments(below.holding, 4)}, which holds it there"
        if below and below.chatters:
            yield (
                f"{name} = {level(below)}",
                "ever shorter pulses of both, which hold it there; nothing steady does as well",
            )
        first = below.value + 3 * below.error if below else low
        last = above.value - 3 * above.error if above else high
        if first >= last:
            continue
        where = (
            f"{level(below)} < {name} < {level(above)}"
            if below and above
            else f"{name} > {level(below)}"
            if below
            else f"{name} < {level(above)}"
            if above
            else f"any {name}"
        )
        u = rule._controls_at(0.0, np.linspace(first, last, _SAMPLES)[None, int(first == 0) :])
        yield where, "; ".join(_course(rule, index, own) for index, own in enumerate(u))


def _course(rule: RuleData, index: int, u: Array) -> str:
    name, numbers = list(rule.problem.controls)[index], numbers_of(rule.problem)
    span = numbers.upper[index] - numbers.lower[index]
    noise, middle = _STEADY * max(np.abs(u).max(), _STEADY * span if math.isfinite(span) else 0.0), float(np.median(u))
    if np.ptp(u) <= noise:
        limit = {numbers.lower[index]: ", its least", numbers.upper[index]: ", its most"}.get(middle, "")
        return f"{name} = {shown(middle, 5)}{limit}"
    rises, falls = (u - np.minimum.accumulate(u) > noise).any(), (np.maximum.accumulate(u) - u > noise).any()
    if rises and falls:
        return f"{name} varies between {shown(float(u.min()), 4)} and {shown(float(u.max()), 4)}"
    return f"{name} {'rises' if rises else 'falls'} from {shown(float(u[0]), 4)} to {shown(float(u[-1]), 4)}"


def _long_run(rule: RuleData) -> str | None:
    ((name, (low, high)),), rests, tips = rule.domain.items(), rule.resting_points, rule.tipping_points
    exact = {own.value: level(own) for own in rule.thresholds}

    def said(value: float) -> str:
        return exact.get(value) or shown(value, 4)

    def fate(first: float, last: float) -> str:
        if own := [own for own in rests if first <= own <= last]:
            return f"settles at {said(own[0])}"
        return f"falls below {shown(low, 2)}" if first == -math.inf else f"rises past {shown(high, 3)}"

    calm = "Without shocks, the" if noisy_states(rule.problem) else "The"
    if not tips:
        return f"{calm} rule leads {name} to {said(rests[0])}." if rests else None
    edges = [-math.inf, *tips, math.inf]
    parts = [f"From below {said(tips[0])}, {name} {fate(*edges[:2])}"]
    parts += [f"from above {said(first)}, it {fate(first, last)}" for first, last in itertools.pairwise(edges[1:])]
    count = "a tipping point" if len(tips) == 1 else f"{len(tips)} tipping points"
    return f"{calm} rule has {count}. {'; '.join(parts)}."


def rule_as_json(rule: RuleData) -> dict[str, Any]:
    keys = ("objective", "error", "domain", "resting_points", "tipping_points", "evidence", "notes")
    data = {"title": rule.problem.title} | {key: getattr(rule, key) for key in keys}
    return data | {"thresholds": [vars(own) for own in rule.thresholds], "table": rule_table(rule)}


def why_no_rule(error: Exception) -> str:
    """A sentence, from the error that `feedback` raised."""
    match getattr(error, "key", ()):
        case ("controls", name, "step"):
            cause = f"{name} changes only once a period"
        case ("controls", name, "levels"):
            cause = f"{name} takes only set levels"
        case ("states", name, "final" | "final_min" | "final_max" | "periodic"):
            cause = f"{name} must meet a condition at the end"
        case ("constraints", "final", *_):
            cause = "a condition must be met at the end"
        case ("constraints", "integral", *_):
            cause = "a constraint limits a total over time"
        case ("choices", name):
            cause = f"{name} is still to be chosen"
        case _:
            cause = cause_of(error)
    return f"No optimal rule was made for this model, because {cause}."
