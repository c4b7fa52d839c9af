"""A fit in words and tables."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from harvestocp.model.formulas.parser import canonical, names_in, parse
from harvestocp.model.problem import Problem, numbers_of
from harvestocp.model.reformulation import unused_name
from harvestocp.output.files import with_caution
from harvestocp.output.layout.families import in_short
from harvestocp.output.page import Numeral, Page, Table, assignments, shown
from harvestocp.results.curves import free_heading
from harvestocp.results.fit_data import FitData, Interval

_DIGITS = 5
TAKEN_AS_EXACT = (
    "The saved model holds the estimates alone, so risk takes them as exact, and understates the risk. To count how "
    "unsure they are, give risk the model that has [fit]."
)
_FROM_A_WRONG_START = ("determined", "bias", "runs", "retrospective")  # the checks that it can make fail
_MENDS = {
    "determined": (
        "Data determine a stock's size and growth only if it has both fallen and risen under fishing. Add years or "
        "another index; or take a parameter out of estimate, and give it a value from other knowledge."
    ),
    "unique": "Give the totals for shorter periods, or put bounds on the growth rate.",
    "runs": "Look for a change in catchability or in growth that the model lacks.",
    "starts": "Better first guesses, or bounds, may help.",
}


def status_names(stock: str, stocks: int) -> tuple[str, str]:
    """Of its size and of its fishing mortality, each over that at MSY."""
    mortality = "F" if stocks == 1 and stock != "F" else f"F({stock})"
    return f"{stock}/{stock}_MSY", f"{mortality}/{mortality}_MSY"


def _row(name: str, value: float, interval: Interval, digits: int) -> tuple[Any, ...]:
    ends = (
        Numeral(shown(own, digits - 1) + " (open)" * (own != value and (not own or math.isinf(own))))
        for own in interval
    )
    return name, Numeral(shown(value, digits)), *ends


def rows_of(fit: FitData) -> str:
    """The last row's time, and the end of its period, are easily taken for each other."""
    first, last, end = (shown(float(own), 10) for own in fit._records.edges[[0, -2, -1]])
    return (
        f"{len(fit._records.edges) - 1} rows of data, dated {first} to {last}; the last one's period ends at t = {end}"
    )


def on_the_data(fit: FitData) -> str:
    return " ".join(
        ["The fit has a note on its data." if len(fit._doubts) == 1 else "The fit has notes on its data.", *fit._doubts]
    ) * bool(fit._doubts)


def estimates(fit: FitData) -> Page:
    seen = fit._records.observed
    values = [*fit.parameters.values(), *[fit.msy or 0.0] * (fit.msy is not None)]
    rows = [_row(name, own, interval, _DIGITS) for own, (name, interval) in zip(values, fit.intervals.items())]
    errors = [
        (name, Numeral(np.isfinite(seen[name]).sum()), Numeral(shown(own, 3))) for name, own in fit.deviations.items()
    ]
    return Page(
        f"Fitted to {rows_of(fit)}. The intervals are at 95%, by profile likelihood.",
        Table(("", "estimate", "from", "to"), rows),
        Table(("observed", "values", "deviation of the logarithm"), errors),
    )


def status(fit: FitData) -> Page:
    rows = [_row(name, own, fit.status_intervals[name], _DIGITS - 1) for name, own in fit.status.items()]
    edges, recent = fit._records.edges.tolist(), np.flatnonzero(fit._records.recent)
    return Page(
        f"The last period ends at t = {shown(edges[-1], 10)} with {assignments(fit._ends, _DIGITS)}."
        + f" MSY is at {assignments(fit._msy_point, _DIGITS)}." * bool(fit._msy_point)
        + f" Fishing is judged by its mean since t = {shown(edges[recent[0]], 10)}." * bool(rows),
        Table(("status", "estimate", "from", "to"), rows) if rows else None,
        " ".join(_in_words(fit)),
    )


def _in_words(fit: FitData) -> Iterator[str]:
    def side(name: str, below: str, above: str) -> str:
        low, high = fit.status_intervals[name]
        return (below if fit.status[name] < 1 else above) + ", though the data allow either" * (low < 1 < high)

    for stock in fit._at_msy if fit.certificate.verified else ():
        size, mortality = status_names(stock, len(fit._at_msy))
        yield f"At the end {stock} is {side(size, 'smaller than at MSY', 'larger than at MSY')}."
        if mortality in fit.status:
            yield f"It is fished {side(mortality, 'less hard than at MSY', 'harder than at MSY')}."


def verdict(fit: FitData) -> Page:
    if fit.certificate.verified:
        names = ", ".join(own.name for own in fit.certificate.checks)
        return Page(f"The fit is verified. It passes every check: {names}.")
    failed = [own.name for own in fit.certificate.checks if not own.passed]
    return Page(
        fit._caution,
        _on_the_start(fit._stated) if set(failed) & set(_FROM_A_WRONG_START) else None,
        " ".join(_MENDS[name] for name in failed if name in _MENDS),
    )


def _on_the_start(problem: Problem) -> str | None:
    """Advice, if a stock's start has no estimated parameter of its own: one that no rate uses."""
    estimated = {canonical(name) for name in (problem.fit or {})["estimate"]}
    formulas = {canonical(name): own for name, own in {**problem.parameters, **problem.definitions}.items()}

    def behind(value: Any) -> set[str]:
        names = set(names_in(parse(value))) if isinstance(value, str) else set()
        return names.union(*(behind(formulas.get(name)) for name in names))

    spare = estimated.difference(*(behind(own.rate) for own in problem.states.values()))
    starts = zip(problem.states.items(), numbers_of(problem).initial)
    if not (held := [name for (name, own), start in starts if start > 0 and not behind(own.initial) & spare]):
        return None
    name, new = held[0], unused_name(problem, f"{held[0]}0")
    return (
        f"The fit assumes that {name} is {shown(problem.states[name].initial)} when the data begin. If it was not, as "
        f'when the stock had already been fished, estimate its start: write initial = "{new}", and add {new} to the '
        f"parameters and to estimate.{f' The same goes for {in_short(held[1:])}.' if held[1:] else ''}"
    )


def describe_fit(fit: FitData) -> Page:
    """A warning comes before the figures that it is about."""
    figures = Page(estimates(fit), status(fit))
    return Page(*((figures, verdict(fit)) if fit.certificate.verified else (verdict(fit), figures)), *fit.notes)


def fit_table(fit: FitData) -> dict[str, Any]:
    records, course, states = fit._records, fit._course, list(fit._stated.states)
    named = [("t", records.edges[:-1]), *records.totals.items(), *zip(fit._stated.controls, course.controls)]
    named += [(name, np.interp(records.edges[:-1], course.t, own)) for name, own in zip(states, course.states)]
    for (name, own), fitted in zip(records.observed.items(), course.predicted):
        with np.errstate(all="ignore"):
            named += [(name, own), (f"fitted_{name}", fitted), (f"residual_{name}", np.log(own / fitted))]
    for stock, at_msy in fit._at_msy.items():
        series = (course.means[states.index(stock)], course.mortality[states.index(stock)])
        each = zip(status_names(stock, len(fit._at_msy)), series, at_msy)
        named += [(name, own / level) for name, own, level in each if name in fit.status]
    columns: dict[str, Any] = {}
    for name, own in named:
        columns[free_heading(name, columns)] = own.copy()
    return with_caution(columns, fit._caution)


def fit_as_json(fit: FitData) -> dict[str, Any]:
    certificate = fit.certificate
    members = ("parameters", "intervals", "msy", "status", "status_intervals", "deviations", "log_likelihood", "notes")
    return {
        "title": fit._stated.title,
        "verified": certificate.verified,
        "reason": certificate.reason,
        "checks": [vars(own) for own in certificate.checks],
        **{key: getattr(fit, key) for key in members},
        "start": fit._records.edges[-1],
        "initial": fit._ends,
    }
