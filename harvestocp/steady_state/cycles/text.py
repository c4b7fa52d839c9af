"""What the page and the notes of a diagram say about limit cycles."""

import numpy as np

from harvestocp.numerics.arrays import runs_of
from harvestocp.output.page import Numeral, Page, Table, shown
from harvestocp.results.equilibrium import CycleBranch

_ENDINGS = {
    "interval": "leaves the range",
    "hopf": "ends at another Hopf point",
    "equilibrium": "shrinks onto an equilibrium",
    "infinite period": "ends as the period runs to infinity",
    "extinction": "ends as a stock dies out",
    "zero": "ends as a state touches zero",
    "unbounded": "grows without bound",
    "neutral": "is left as a family of neutral orbits",
    "stopped": "was stopped early",
}
_EXPLANATIONS = {
    "interval": "are unstable where they leave the range, at {end}. If the branch turns back beyond it, there are "
    "further cycles within the range, which may be stable. A wider range would show them.",
    "equilibrium": "shrink onto an equilibrium at {end}, where no Hopf point was found.",
    "infinite period": "end at {end}, where the period runs to infinity: the orbit meets an equilibrium, and becomes "
    "homoclinic or heteroclinic. They were followed to a period of {period}.",
    "extinction": "end at {end}, where {detail} dies out. Cycles without it are followed only from a Hopf point of "
    "their own.",
    "zero": "end at {end}, where {detail} touches zero. Give it a negative min if it may change sign.",
    "unbounded": "grow without bound in {detail} at {end}, and were followed no further.",
    "neutral": "become a family of closed orbits at {end}, as around a centre. None of them attracts, and larger "
    "ones were not followed.",
    "stopped": "were followed only to {end}, at a period of {period}, because {detail}. The branch may go on.",
}
_UNFOLLOWED = ("period doubling", "torus", "invasion", "branch point")


def degenerate_note(parameter: str, value: float) -> str:
    return (
        f"The Hopf point at {parameter} = {value:.8g} is degenerate, so it is called neither supercritical nor "
        "subcritical: its first Lyapunov coefficient is zero or undefined, or further eigenvalues lie on the "
        "imaginary axis."
    )


def no_branch_note(parameter: str, value: float, reason: str) -> str:
    return f"No cycles were followed from the Hopf point at {parameter} = {value:.8g}, because {reason}."


def ending_note(branch: CycleBranch, detail: str) -> str:
    start, end = (f"{branch.parameter} = {value:.8g}" for value in branch.values[[0, -1]])
    words = _EXPLANATIONS[branch.ending].format(end=end, period=f"{branch.periods[-1]:.6g}", detail=detail)
    return f"The cycles from the Hopf point at {start} {words}"


def branch_page(branch: CycleBranch, own_value: float | None) -> Page:
    """With the cycles at the model's own value of the parameter, if the branch passes it."""
    name, values = branch.parameter, branch.values
    heading = (
        f"Limit cycles from the Hopf point at {name} = {values[0]:.8g}, for {name} from {values.min():.8g} to "
        f"{values.max():.8g}. The branch {_ENDINGS[branch.ending]} at {name} = {values[-1]:.8g}."
    )
    changes = [(kind, _numeral(value), _numeral(period)) for kind, value, period in branch.changes]
    others = sorted({kind for kind, _, _ in changes}.intersection(_UNFOLLOWED))
    return Page(
        heading,
        _stretches(branch),
        Table(("change", name, "period"), changes) if changes else None,
        f"What branches off at a change ({', '.join(others)}) is not followed." if others else None,
        *(_cycle_page(branch, index) for index in np.flatnonzero(values == own_value).tolist() if index),
    )


def _stretches(branch: CycleBranch) -> Table:
    """A point at which stability changes is listed as unstable, and ends the stretches on both sides."""
    rows = []
    for first, last in runs_of(solid := branch.stable[:-1] | branch.stable[1:]):
        periods = branch.periods[first : last + 1]
        numbers = (branch.values[first], branch.values[last], periods.min(), periods.max())
        words = "stable" if solid[first] else "not stable" if branch.ending == "neutral" else "unstable"
        rows.append((words, *map(_numeral, numbers)))
    return Table(("cycles", f"from {branch.parameter}", "to", "shortest period", "longest"), rows)


def _cycle_page(branch: CycleBranch, index: int) -> Page:
    rows = [(name, float(own[index]), float(branch.highest[name][index])) for name, own in branch.lowest.items()]
    return Page(
        f"At the model's own {branch.parameter} = {shown(float(branch.values[index]))}, "
        f"{'a stable' if branch.stable[index] else 'an unstable'} cycle has period {branch.periods[index]:.8g}:",
        Table(("state", "lowest", "highest"), rows),
    )


def _numeral(number: float) -> Numeral:
    return Numeral(shown(float(number), 8))
