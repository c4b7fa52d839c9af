"""Formulas at the horizon itself, where a price or a target may step: the last row of a table often begins there.

Solvers reach the end from before it, and a date is known only to rounding. So each jump in time that is within a hair
of the moment is given the value that it has on its date.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from harvestocp.model.formulas.tape import Tape

HAIR = 1e-11  # of the time: far more than rounding, and far less than the gap that a free horizon keeps from a date
JUMPS = ("table", "step", "floor", "sign")


def jumps_in_time(tape: Tape, roots: Iterable[int], varying: frozenset[str]) -> list[int]:
    return [own for own in tape.needed_by(*roots) if tape.nodes[own].op in JUMPS and tape.names[own] & varying == {"t"}]


def at_last_moment(
    tape: Tape, roots: list[int], varying: frozenset[str], usual: Any, apply: Callable[[int, list[Any]], Any]
) -> Any:
    """The values of the `roots`, by node. `usual` has those of all that they need, and `apply` works out one node."""
    if not (jumps := set(jumps_in_time(tape, roots, varying))):
        return usual
    around: dict[int, list[Any]] = {}  # a hair before, at the moment, and a hair after
    for index in tape.needed_by(*roots):
        op, args, _ = tape.nodes[index]
        if "t" not in tape.names[index]:
            around[index] = [usual[index]] * 3
        elif not args:
            around[index] = [usual[index] * (1 + side * HAIR) for side in (-1, 0, 1)]
        else:
            around[index] = [apply(index, [around[arg][side] for arg in args]) for side in range(3)]
        if index in jumps:
            before, _, after = around[index]
            larger = before + (after > before) * (after - before)
            on = {"table": after, "step": before * after, "floor": larger, "sign": (before + after) / 2}
            around[index] = [on[op]] * 3
    return {root: around[root][1] for root in roots}


def evaluate_at_last_moment(tape: Tape, roots: list[int], varying: frozenset[str], values: Mapping[str, Any]) -> Any:
    """The same in numbers, from the `values` of the names."""
    with np.errstate(all="ignore"):
        return at_last_moment(tape, roots, varying, tape.evaluate(values, tape.needed_by(*roots)), tape.computed)
