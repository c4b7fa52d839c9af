"""What the report of a fit begins with: the stock's status, what to do now, and the risk, in a few sentences."""

import math
from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from harvestocp.fitting.result import Fit
from harvestocp.model.problem import Problem, numbers_of
from harvestocp.output.decision_text import periods_of
from harvestocp.output.fit_text import on_the_data, status_names
from harvestocp.output.layout.families import FEW
from harvestocp.output.page import shown
from harvestocp.output.policy_text import rounded
from harvestocp.output.risk_text import percent
from harvestocp.output.solution_text import objective_name
from harvestocp.rules.rule import Rule
from harvestocp.solution import Solution
from harvestocp.studies.outlook import CURRENT, RULE, Outlook
from harvestocp.studies.risks import Risk, RiskComparison

_DEPLETED = 0.5  # of the stock at MSY: a common limit, below which a stock is called overfished
_ROUNDING = 1e-9  # of a control's size: less is shown as zero


def findings(fit: Fit, outlook: Outlook | None) -> dict[str, str]:
    """Under their headings. A fit that is not verified has none, and a policy that is not gives no advice."""
    if not fit.certificate.verified:
        return {}
    parts: dict[str, Iterable[str]] = {"Status": _status(fit)}
    if outlook and outlook.solution.certificate.verified:
        rule = outlook.rule if isinstance(outlook.rule, Rule) else None
        risks = dict(outlook.risks.items()) if isinstance(outlook.risks, RiskComparison) else {}
        best, current = risks.get(RULE if rule else outlook.schedule), risks.get(CURRENT)
        parts["Advice"] = _advice(fit, outlook, rule, best, current)
        parts["Risk"] = _risk(fit, "rule" if rule else "plan", best, current) if best else ()
    parts["Data"] = [on_the_data(fit)]
    return {heading: words for heading, own in parts.items() if (words := " ".join(own))}


def _amount(problem: Problem, name: str, value: float) -> str:
    item = problem.states.get(name) or problem.controls.get(name) or problem.choices[name]
    return f"{rounded(value)} {item.unit}".strip()


def _settings(problem: Problem, values: Mapping[str, float]) -> str:
    first = [f"{name} = {_amount(problem, name, own)}" for name, own in list(values.items())[:FEW]]
    return ", ".join(first) + f" and {len(values) - FEW} more" * (len(values) > FEW)


def _status(fit: Fit) -> Iterator[str]:
    def times(ratio: str) -> str:
        low, high = (shown(own, 3) for own in fit.status_intervals[ratio])
        return f"{shown(fit.status[ratio], 3)} times that at MSY (95% interval: {low} to {high})"

    problem = fit._stated
    when = f"At t = {shown(float(fit._records.edges[-1]), 10)}, when the last period of the data ends"
    for index, name in enumerate(list(fit._at_msy or problem.states)[:FEW]):
        size, mortality = status_names(name, len(fit._at_msy))
        called = f"{own} ({name})" if (own := problem.states[name].description) else name
        ratio = f", or {times(size)}" if size in fit.status else ""
        level = _amount(problem, name, fit._ends[name])
        yield f"{'At that time' if index else when}, {called} is estimated at {level}{ratio}."
        if mortality in fit.status:
            yield f"Its fishing mortality is {times(mortality)}."
    if fit.msy is not None:
        yield f"MSY, the largest harvest that can be kept up, is {rounded(fit.msy)}."


def _advice(fit: Fit, outlook: Outlook, rule: Rule | None, best: Risk | None, current: Risk | None) -> Iterator[str]:
    solution, problem = outlook.solution, outlook.solution.problem
    if rule:
        states = dict(zip(problem.states, numbers_of(rule.problem).initial.tolist()))
        now = {name: float(own(**states)) for name, own in rule.controls.items()}
    else:
        courses = {name: own(solution.t) for name, own in solution.controls.items()}
        now = {name: float(u[0]) if abs(u[0]) > _ROUNDING * abs(u).max() else 0.0 for name, u in courses.items()}
    if not (now := {**solution.choices, **now}):
        return
    goal = f"{'greatest' if problem.minimize is None else 'least'} {objective_name(problem)}"
    changed = " in the model as it was changed (see below)" * any(fit._overridden())
    yield f"For the {goal}{changed}, set {_settings(problem, now)} now{'' if rule else _how_long(solution)}."
    if rule and len(rule.thresholds) == 1:
        (switch,), (name,) = rule.thresholds, problem.states
        yield (
            f"The rule sets {_settings(problem, switch.below)} while {name} is below "
            f"{_amount(problem, name, switch.value)}, and {_settings(problem, switch.above)} just above that."
        )
    if outlook.defaults:
        yield f"Current practice is {_settings(problem, outlook.defaults)}."
    if best:
        yield from _first_harvest(best, current)


def _how_long(solution: Solution) -> str:
    """If there is one control, and it begins constant."""
    if len(solution.arcs) != 1:
        return ""
    ((name, (first, *_)),) = solution.arcs.items()
    if not (periods := periods_of(solution, name)) and first.kind not in ("lower", "upper"):
        return ""
    end = periods[0][1] if periods else first.end
    return f", and until t = {shown(end, 6)}" if end < solution._end else ", and throughout"


def _first_harvest(best: Risk, current: Risk | None) -> Iterator[str]:
    start, end = best._periods[:2].tolist()
    totals = [
        rounded(float(own._harvest[0].mean()) * (end - start))
        for own in (best, current)
        if own and own._harvest is not None
    ]
    if totals:
        usual = "".join(f", against {own} under current practice" for own in totals[1:])
        yield f"The expected harvest from t = {shown(start, 10)} to {shown(end, 10)} is {totals[0]}{usual}."


def _risk(fit: Fit, kind: str, best: Risk, current: Risk | None) -> Iterator[str]:
    def both(words: list[str]) -> str:
        return " and ".join(f"{own} under {who}" for own, who in zip(words, (f"this {kind}", CURRENT)))

    risks, problem = [best, *([current] if current else [])], best.problem
    end, finite = shown(float(best.t[-1]), 10), math.isfinite(numbers_of(problem).longest)
    middle = len(best.t) // 2  # a plan may fish the stock down as it ends, which says little of the years before
    for name in list(fit._at_msy or problem.states)[:FEW]:
        if name in fit._at_msy:
            level = _DEPLETED * fit._at_msy[name][0]
            early, late = (
                both([percent(float(own._chances({name: level})[k])) for own in risks]) for k in (middle, -1)
            )
            limit = f"{_amount(problem, name, level)}, half its size at MSY"
            yield f"The chance that {name} falls below {limit}, by t = {shown(float(best.t[middle]), 6)} is {early}."
            yield f"By t = {end}{', when the plan ends,' * finite} it is {late}."
        else:
            place = list(problem.states).index(name)
            lows = both([_amount(problem, name, float(np.quantile(own._lowest[-1, place], 0.05))) for own in risks])
            yield f"By t = {end}, 1 run in 20 takes {name} below {lows}."
    if all(math.isfinite(own.objective) for own in risks):
        means = [rounded(float(shown(own.objective, 3))) for own in risks]
        yield f"The mean {objective_name(problem)} is about {both(means)}."
    else:
        yield f"In some runs the {objective_name(problem)} is not finite, so no means are compared; see Risk, below."
    if kind == "plan":
        yield "These figures are for a plan that is never revised, whatever the stock does."
