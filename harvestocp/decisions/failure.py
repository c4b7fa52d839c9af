"""Why a problem with decisions has no answer."""

import numpy as np

from harvestocp.decisions.direct.optimizer import Solved
from harvestocp.decisions.reduction import Reduction, restricted
from harvestocp.errors import InfeasibleError, SolveError, UnboundedError
from harvestocp.numerics.arrays import Array
from harvestocp.numerics.nlp import ipopt

_HUGE = 1e6  # times its first size: a decision that no finite optimum has
_BROKEN = 1e-6  # of its sides: a miss of a constraint that is no rounding
_AT_THE_FAR_END = 0.9  # of the longest horizon that is tried


def refuse_runaway(reduction: Reduction, found: Solved) -> None:
    plan, first = found.plan, reduction.first
    if plan.end > _AT_THE_FAR_END * reduction.runaway:
        raise UnboundedError("a longer horizon is always better. Set horizon = inf, or give [shortest, longest].")
    unlimited = np.isinf(first.numbers.upper - first.numbers.lower), np.isinf(reduction.ranges).any(axis=0)
    sizes = first.scales.control, reduction.sizes_of(reduction.first_choices)
    peaks = np.abs(plan.path.controls.coefficients[:, 0]).max(axis=0), np.abs(plan.choices)
    starts = {choice: f"the start of {name}" for name, choice in reduction.starts.items()}
    for name, peak, size, open_ in zip(
        [*first.problem.controls, *first.problem.choices], *map(np.concatenate, (peaks, sizes, unlimited))
    ):
        if open_ and peak > _HUGE * size:
            raise UnboundedError(
                f"the objective keeps improving as {starts.get(name, repr(name))} grows in size without end. Give it a "
                "limit, or a cost that rises with it."
            )


def _broken_by_choices(reduction: Reduction, choices: Array) -> str:
    constants = dict(zip(reduction.constants, reduction.constants_at(choices)))
    for own in reduction.equations.on_choices:
        left, right = (constants[(*own.key, side)] for side in ("left", "right"))
        excess = {"<=": left - right, ">=": right - left, "==": abs(left - right)}[own.relation]
        if excess > _BROKEN * (abs(left) + abs(right)):
            return own.label
    return ""


def why_no_plan(reduction: Reduction, failed: list[Solved]) -> SolveError:
    for own in failed:
        if own.status == ipopt.INFEASIBLE and (label := _broken_by_choices(reduction, own.plan.choices)):
            return InfeasibleError(f"no choices were found that meet '{label}'. Relax it, or widen their ranges.")
    stuck = [
        own
        for own in failed
        if own.status in (ipopt.INFEASIBLE, ipopt.OVERCONSTRAINED) and own.broken and own.breach > 0
    ]
    for own in failed if not stuck else ():
        refuse_runaway(reduction, own)
    if stuck:
        label, held = min(stuck, key=lambda own: own.breach).broken, restricted(reduction.stated)
        periodic = [name for name, choice in reduction.starts.items() if choice in label]
        goal = f"brings {periodic[0]} back to its start" if periodic else f"meets '{label}'"
        within = f" with the restrictions on {' and '.join(held)}" * bool(held)
        return InfeasibleError(
            f"no policy was found that {goal}{within}. Relax it, widen the limits, or change the horizon."
        )
    status = f" ({failed[0].status.replace('_', ' ').lower()})" if failed else ""
    return SolveError(
        f"the solve failed from every start{status}. The problem may have no feasible policy, or be unbounded or not "
        "smooth. Try limits on every control and stock, narrower ranges for the choices, a shorter horizon, or guess=."
    )
