"""What depends on what in a fit, from the formulas alone."""

from collections.abc import Mapping, Sequence

import numpy as np

from harvestocp.errors import error_at
from harvestocp.model.equations import Equations


def starts_of(equations: Equations) -> list[int]:
    return [equations.slots["states", name, "initial"] for name in equations.states]


def influences(equations: Equations, nodes: Sequence[int]) -> frozenset[str]:
    """Every name that these depend on, at once or through the course of the states."""
    causes = {key: node for key, node in equations.slots.items() if key[0] in ("states", "controls")}
    found = frozenset[str]()
    while (more := found.union(*(equations.tape.names[node] for node in nodes))) != found:
        found = more
        nodes = [node for key, node in causes.items() if key[1] in found and key[2] in ("rate", "initial", "default")]
    return found


def steered_by(equations: Equations, totals: Mapping[str, int]) -> list[str]:
    """The control that each total sets: one in its formula, or failing that one that moves the states in it."""
    from scipy.optimize import linear_sum_assignment

    controls, names = equations.controls, equations.tape.names
    options = [names[node] & set(controls) or influences(equations, [node]) & set(controls) for node in totals.values()]
    linked = np.reshape([[name in own for name in controls] for own in options], (len(totals), len(controls)))
    rows, columns = linear_sum_assignment(linked, maximize=True)
    matched = {row: controls[own] for row, own in zip(rows, columns) if linked[row, own]}
    for row, (name, own) in enumerate(zip(totals, options)):
        if row not in matched:
            raise error_at(
                ("fit", "totals", name),
                "each total sets a control of its own, and none is left for this one. Move it to [fit.observed].",
            )
        if spare := own - set(matched.values()):
            raise error_at(
                ("fit", "totals", name),
                f"one total cannot set both {' and '.join(sorted([matched[row], min(spare)]))}. Give a total for "
                "each. Or write a number in place of one here, and give it that default.",
            )
    return [matched[row] for row in range(len(totals))]
