"""The risk of one policy or of several, in words and tables."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from harvestocp.model.problem import equations_of
from harvestocp.numerics.arrays import Array
from harvestocp.output.page import Numeral, Page, Table, shown
from harvestocp.output.solution_text import objective_name
from harvestocp.results.curves import free_heading
from harvestocp.results.risk_data import SHARES, RiskData, standard_error

_SMALL_STOCK = 0.01  # of its start: only an example, for a message
_DIGITS = 4  # more than a thousand runs can tell


def percent(share: float) -> str:
    return (
        "-"
        if math.isnan(share)
        else f"{100 * share:.{0 if share >= 0.1 or not share else 1 if share >= 1e-3 else 3}f}%"
    )


def unbounded_when_empty(stock: str, start: float) -> str:
    """The cause and the mend."""
    return (
        f"A term such as a cost divided by {stock} has no bound as {stock} runs out. To bound it, write max({stock}, "
        f"{shown(_SMALL_STOCK * start, 1)}) for {stock} in that term. The result depends on that "
        "small stock."
    )


def harvest_heading(risk: RiskData) -> str:
    return free_heading("harvest", risk.problem.states)


def bands_table(risk: RiskData) -> dict[str, Array]:
    columns = {"t": risk.t}
    for name in [*risk.problem.states, *[harvest_heading(risk)] * (risk._harvest is not None)]:
        for share, own in zip(SHARES, risk._quantiles(name)):
            columns[f"{name}_{round(100 * share):02}"] = own
    for name, level in risk.below.items():
        columns[free_heading(f"chance_{name}_below_{level:g}", columns)] = risk._chances({name: level})
    return columns


def figures(risk: RiskData, first: RiskData | None = None) -> Iterator[tuple[str, str, float]]:
    """Each as a key, a heading and a number. A policy is set against the `first` run by run, which is far surer."""
    worth, cost = objective_name(risk.problem), equations_of(risk.problem).sense < 0
    yield "objective", f"mean {worth}", risk.objective
    yield "standard_error", "its standard error", risk.standard_error
    if first:
        with np.errstate(all="ignore"):
            differences = risk.objectives - first.objectives
            yield "difference", "difference from the first", float(differences.mean())
            yield "difference_error", "its standard error", standard_error(differences)
    yield (
        "worst_objective",
        f"1 run in 20 has {'more' if cost else 'less'} than",
        float(np.quantile(risk.objectives, 0.95 if cost else 0.05, method="nearest")),
    )
    if risk.harvest is not None and risk.variation is not None:
        yield "harvest", "mean harvest", risk.harvest
        yield "variation", f"its change from one {'year' if risk.period == 1 else 'period'} to the next", risk.variation
    for index, name in enumerate(risk.problem.states):
        yield f"last_{name}", f"median {name} at the end", float(np.median(risk._states[-1, index]))
        yield f"lowest_{name}", f"1 run in 20 takes {name} below", float(np.quantile(risk._lowest[-1, index], 0.05))
    for name, level in risk.below.items():
        yield (
            f"chance_{name}_below_{level:g}",
            f"chance that {name} falls below {shown(level)}",
            float(risk._chances({name: level})[-1]),
        )


def _all_figures(risks: Mapping[str, RiskData]) -> list[tuple[tuple[str, str, float], ...]]:
    """By figure and policy."""
    first = next(iter(risks.values())) if len(risks) > 1 else None
    return list(zip(*(figures(own, first) for own in risks.values())))


def comparison_table(risks: Mapping[str, RiskData]) -> dict[str, list[Any]]:
    columns: dict[str, list[Any]] = {"policy": list(risks)}
    columns |= {row[0][0]: [value for *_, value in row] for row in _all_figures(risks)}
    return columns | {"feasible": [own.feasible for own in risks.values()]}


def describe_risks(risks: Mapping[str, RiskData]) -> Page:
    def cell(key: str, value: float) -> str:
        if key == "variation" or key.startswith("chance_"):
            return percent(value)
        return shown(value, 2 if key.endswith("_error") else _DIGITS + (key == "objective"))

    rows = [(row[0][1], *(Numeral(cell(key, value)) for key, _, value in row)) for row in _all_figures(risks)]
    first = next(iter(risks.values()))
    same = " All policies meet the same shocks." * (len(risks) > 1)
    period = f" A period is {shown(first.period, 4)} long." * (first.period != 1 and first._harvest is not None)
    method = (
        f"From {first.runs:,} runs with seed {first.seed}.{same} The {objective_name(first.problem)} counts the whole "
        f"horizon, and the other figures run until t = {shown(float(first.t[-1]), 10)}.{period}"
    )
    shared = [note for note in first.notes if all(note in own.notes for own in risks.values())]
    notes = [f"{name}: {note}" for name, own in risks.items() for note in own.notes if note not in shared]
    return Page(Table(("", *risks), rows), method, *shared, *notes)


def risk_as_json(risk: RiskData) -> dict[str, Any]:
    data = {key: getattr(risk, key) for key in ("runs", "seed", "period", "below", "feasible", "notes")}
    return {key: value for key, _, value in figures(risk)} | data | {"table": bands_table(risk)}
