"""What was shown of an answer, how widely others were sought, and what its rivals would do, in plain words."""

from collections.abc import Iterator, Sequence

import numpy as np

from harvestocp.errors import in_digits
from harvestocp.model.numbers import inside_limits
from harvestocp.model.problem import Problem, equations_of, numbers_of
from harvestocp.numerics.arrays import Array
from harvestocp.output.page import shown
from harvestocp.results.certificate import Certificate
from harvestocp.results.search import GONE, Rival, Search, Shortfall, long_runs_differ

GLOBAL = "Shown to be the global optimum: Pontryagin's conditions hold, and the problem is concave."
LOCAL = "Shown to be a local optimum: Pontryagin's conditions hold, and no small change of policy gains."
FOLLOWED = "No other optimum was sought, as the solve followed a guess."
FOLLOWED_IN_SCAN = "It was followed from the next point of a scan; searches at points on both sides met no other."
UNRECORDED = "This was saved with no record of a second-order check or of the search. `verify` checks it afresh."
_MOST_RIVALS, _MOST_STATES = 3, 3  # that are put into words
_ONLY_LABELS = ("exact arcs", "bang arcs")  # checks that fail on how a policy is described, not on what it earns
_FEASIBILITY = ("path constraints", "final and integral constraints")
_FAR_OFF = 0.01  # a check that fails by this much is named


def evidence(certificate: Certificate, search: Search, doubt: Shortfall | None, verdict: str = LOCAL) -> str:
    """`doubt` is None for a verified answer, which gets the `verdict`."""
    return f"{verdict if doubt is None else _doubt(certificate, doubt)} {_sought(search)}"


def _doubt(certificate: Certificate, doubt: Shortfall) -> str:
    failed = sorted((check for check in certificate.checks if not check.passed), key=lambda check: -check.value)
    broken = [f"{own.name} by {own.value:.1g}" for own in failed if own.name in _FEASIBILITY]
    breach = f" It breaks its {' and '.join(broken)} of their size." * bool(broken)
    if doubt.only_digits:
        gain = f"about {in_digits(doubt.gain, 1)} may be" if doubt.gain else "next to nothing is"
        return f"Only its last digits are in doubt: {gain} left to gain near this policy.{breach}"
    worst = [
        f"{own.name} by {own.value:.2g}"
        for own in failed
        if own.name not in (*_ONLY_LABELS, *_FEASIBILITY) and own.value > _FAR_OFF
    ]
    named = f" (it fails {', '.join(worst[:3])})" if worst and certificate._inexact else ""
    if doubt.gain is None:
        return f"The policy itself is in doubt{named}, and what is left to gain cannot be told.{breach}"
    return (
        f"The policy itself is in doubt{named}: up to about {shown(doubt.gain, 2)} may be left to gain near it.{breach}"
    )


def _sought(search: Search) -> str:
    if search.followed:
        return FOLLOWED
    ways = ["dynamic programming"] * search.bellman + [f"{search.trials:,} trial policies"] * bool(search.trials)
    ways += ["steering to the steady states"] * (search.steady_states > 1) + [f"{search.starts} starts"] * (
        search.starts > 1
    )
    if not ways:
        return "No other optimum was sought."
    listed = " and ".join(filter(None, [", ".join(ways[:-1]), ways[-1]]))
    ending = "until the time for that ran out" if search.cut_short else "and none was found"
    return f"A better one was sought by {listed}, {ending}."


def rival_notes(problem: Problem, ours: Array, peaks: Array, rivals: Sequence[Rival]) -> Iterator[str]:
    """On the best rival with each other long run. `ours` is the answer's, and `peaks` its states' largest sizes."""
    equations, count = equations_of(problem), len(problem.states)
    told, phrases = [ours[:, :count]], list[str]()
    for rival in rivals:
        theirs = rival.long_run[:, :count]
        size = np.maximum(peaks[:count], np.abs(theirs[0]))
        if len(phrases) < _MOST_RIVALS and all(long_runs_differ(theirs, own, size).any() for own in told):
            told.append(theirs)
            verb = "earn" if equations.sense > 0 else "cost"
            amount = shown(equations.sense * rival.objective, _digits(rival))
            phrases.append(f"{_course(problem, theirs, told[0], size)} would {verb} {amount}")
    if phrases:
        yield f"Optima with other long runs compete with this one: {'; '.join(phrases)}."


def _digits(rival: Rival) -> int:
    """Three, or as many as tell it from the answer."""
    return int(np.clip(np.ceil(np.log10(abs(rival.objective) / rival.shortfall + 1)) + 1, 3, 8))


def _course(problem: Problem, theirs: Array, ours: Array, size: Array) -> str:
    equations, lost, settled = equations_of(problem), [], []
    for index in np.flatnonzero(long_runs_differ(theirs, ours, size))[:_MOST_STATES]:
        name, value = equations.states[index], float(theirs[0, index])
        if abs(value) < GONE * size[index] < ours[0, index]:
            fished = _is_fished(problem, index)
            lost.append(
                f"fishing {name if len(size) > 1 else 'the stock'} out" if fished else f"letting {name} die out"
            )
        else:
            settled.append(f"{name} near {shown(value, 3)}")
    if lost:
        return " and ".join(lost) + (f", with {' and '.join(settled)}," if settled else "")
    return f"a long run with {' and '.join(settled)}"


def _is_fished(problem: Problem, state: int) -> bool:
    """Whether more of some control makes the state fall faster, at the start."""
    equations, numbers = equations_of(problem), numbers_of(problem)
    shares = (1 + np.eye(len(equations.controls) + 1, len(equations.controls), -1)) / 3
    values = dict(zip(equations.controls, inside_limits(numbers.lower, numbers.upper, shares).T)) | {"t": 0.0}
    values |= dict(zip(equations.parameters, numbers.parameters)) | dict(zip(equations.states, numbers.initial))
    rates = equations.tape.evaluate(values)[equations.rates[state]] + np.zeros(len(shares))
    return bool((rates[1:] < rates[0]).any())
