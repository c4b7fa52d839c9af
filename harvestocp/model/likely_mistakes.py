"""Things that a valid model may say, but that its author probably did not mean."""

import math

import numpy as np

from harvestocp.model.formulas.last_moment import jumps_in_time
from harvestocp.model.formulas.parser import canonical
from harvestocp.model.problem import Problem

_DISCOUNTED_AWAY = 20  # discounting times: nobody plans that far, so the rate was meant in percent
_YEARS = 1800, 2400  # a length in this range may be a date
_LOOKS = 257  # times at which a condition is looked at


def likely_mistakes(problem: Problem) -> list[str]:
    equations, numbers, found = problem._equations, problem._numbers, [*filter(None, [mistaken_horizon(problem)])]
    tape, discount = equations.tape, numbers.discount
    if not discount:
        rates = [name for name in unused_parameters(problem) if canonical(name) in ("delta", "δ", "rho", "ρ")]
        found += [
            f'Nothing uses {name}. To discount by it, add discount = "{name}" to the objective.' for name in rates
        ]
    if discount >= 1 and discount * numbers.longest >= _DISCOUNTED_AWAY:
        found.append(
            f"The discount rate of {discount:g} is {100 * discount:g}% a unit of time. For {discount:g}%, "
            f"write {discount / 100:g}."
        )
    if discount and tape.names[equations.discount] and "t" in tape.names[equations.payoff]:
        factors = (tape.names[node] for node in tape.needed_by(equations.payoff) if tape.nodes[node].op == "exp")
        if tape.names[equations.discount] | {"t"} in factors:
            found.append(
                "The payoff has a discount factor of its own, and is discounted again. Take exp(...) out of it."
            )
    moving = frozenset().union(*(tape.names[rate] for rate in equations.rates))
    if problem.controls and not moving & set(problem.controls):
        found.append("No control appears in any rate, so the policy cannot affect the states. Is the catch missing?")
    if not problem.start and "start" in unused_parameters(problem):
        found.append("Nothing uses the parameter start. To begin the plan then, move it to the objective.")
    if _has_dates_from_zero(problem):
        found.append(
            "A condition on t never turns within the plan, but would if t counted from 0. With a start, t is the "
            f"date: for the time since then, write t - {problem.start:.10g}."
        )
    return found


def _has_dates_from_zero(problem: Problem) -> bool:
    """As has (t < 3) in a plan from 2025."""
    if problem.start < _YEARS[0]:
        return False
    equations, numbers = problem._equations, problem._numbers
    tape, span = equations.tape, min(numbers.longest, problem.start / 2)
    dated = [own for own in jumps_in_time(tape, equations.stated, equations.varying) if own not in tape.tables]
    if not dated:
        return False
    times = np.linspace(0, span, _LOOKS)
    within, from_zero = (
        tape.evaluate(dict(zip(equations.parameters, numbers.parameters)) | {"t": own}, dated)
        for own in (times, times - problem.start)
    )
    return any(np.ptp(from_zero[own]) > 0 == np.ptp(within[own]) for own in dated)


def mistaken_horizon(problem: Problem) -> str | None:
    """If it looks like the dates of the plan, though it is a length, or the range of one."""
    equations, shortest, longest = problem._equations, problem._numbers.shortest, problem._numbers.longest
    if not equations.free_horizon:
        if _YEARS[0] <= problem.start < longest <= _YEARS[1]:
            return (
                f"The horizon is a length, so this plan runs from its start until t = {problem.start + longest:g}. "
                f"To end in {longest:g}, write horizon = {longest - problem.start:g}."
            )
        return None
    # From the start on, a range is meant as such if there is something to reach, or nothing but the time to choose.
    aimless = problem.controls and not equations.final and equations.tape.nodes[equations.payoff].value != 0
    if math.isinf(longest) or not (
        _YEARS[0] <= shortest < longest <= _YEARS[1] or (shortest == problem.start if shortest else aimless)
    ):
        return None
    return (
        f"horizon = [{shortest:g}, {longest:g}] lets the solver choose the plan's length, anywhere from "
        f"{shortest:g} to {longest:g}. For a plan from t = {shortest:g} to t = {longest:g}, write "
        f"start = {shortest:g} and horizon = {longest - shortest:g}."
    )


def unused_parameters(problem: Problem) -> list[str]:
    equations = problem._equations
    roots = [node for key, node in equations.slots.items() if key[0] != "parameters"]
    used = frozenset().union(*(equations.tape.names[node] for node in (*roots, *equations.stated, equations.shortest)))
    return [name for name in problem.parameters if name not in used]
