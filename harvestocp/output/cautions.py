"""What a reader must know of a policy or a model before acting on it, whether or not the policy is optimal."""

import math
from collections.abc import Iterator

import numpy as np

from harvestocp.model.problem import Problem
from harvestocp.numerics.arrays import Array
from harvestocp.output.page import date, shown
from harvestocp.results.chatter import Abridged

_RARE = 1e-6  # of its start: a real stock would be a few animals by then, or none
_BACK = 1e-3  # of its start: a stock that rises to this has come back
_LEAST_LOSS = 1e-11  # of the objective: about as far as its digits go
_MOST_ARCS = 12  # that a sentence lists


def comebacks(problem: Problem, names: list[str], times: Array, logarithms: Array) -> Iterator[str]:
    """`logarithms` has a column for each stock, and a row for each of the times, which begin at zero."""
    for name, z in zip(names, (logarithms - logarithms[0]).T):
        returning = np.maximum.accumulate(z[::-1])[::-1] > math.log(_BACK)
        lowest = int(np.where(returning, z, 0.0).argmin())
        if z[lowest] < math.log(_RARE):
            power = z[lowest] / math.log(10)
            share = f"{10**power:.0e}" if power > -300 else f"1e{power:.0f}"
            yield (
                f"This plan counts on {name} coming back from under a millionth of its start: it falls to {share} of "
                f"that at t = {date(problem, float(times[lowest]), 3)}. A real stock would likely die out. "
                f"Give {name} a min to rule that out."
            )


def few_switches(problem: Problem, abridged: Abridged, objective: float) -> str:
    names, plans = list(problem.controls), []
    for control, arcs in abridged.arcs.items():
        steps = [f"{arc.kind} until {date(problem, arc.end, 6)}" for arc in arcs[:-1][:_MOST_ARCS]]
        last = arcs[-1].kind if len(arcs) <= _MOST_ARCS + 1 else "so on"
        plans.append(f"{names[control]} {', '.join(steps)}, then {last}")
    share = abridged.loss / abs(objective) if objective else math.inf
    amount = f"less than {_LEAST_LOSS:.0e}" if share < _LEAST_LOSS else shown(share, 1)
    goal = "profit" if problem.minimize is None else "cost"
    loss = f"{amount} of the {goal}" if share < 1 else shown(abridged.loss, 1)
    return (
        "In theory a chattering arc has infinitely many switches, which nobody can carry out. The same policy with "
        f"only its first few loses {loss}: {'; '.join(plans)}."
    )
