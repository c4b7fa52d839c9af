"""The answer to a problem."""

import os
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from harvestocp.numerics.arrays import Array
from harvestocp.output.page import Page, Tabulated
from harvestocp.output.solution_text import describe
from harvestocp.output.storage import read_solution, save_solution
from harvestocp.results.curves import table_of
from harvestocp.results.solution_data import SolutionData

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Solution(SolutionData, Tabulated):
    """An optimal policy and the evidence for it, in the user's sense and units.

    Costates are current-value shadow prices, and `switching` is dH/du of the current-value Hamiltonian.
    """

    _restart: Any = field(default=None)

    def table(self, times: Any = None) -> dict[str, Array]:
        """Columns t, each state and control, costate_NAME, switching_NAME and any harvest; by default on the grid."""
        groups = {
            "states": self.states,
            "controls": self.controls,
            "costate": self.costates,
            "switching": self.switching,
        }
        return table_of(self.problem, self.t if times is None else times, **groups)

    def plot(self) -> "Figure":
        """States, controls with their arcs, shadow prices and switching functions."""
        from harvestocp.output.plots.solution import plot_solution

        return plot_solution(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write JSON that `load_solution` restores in full."""
        save_solution(self, path)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_restart": None}  # built CasADi functions stay in their process

    def _page(self) -> Page:
        return describe(self)


def load_solution(path: str | os.PathLike[str]) -> Solution:
    """Read what `Solution.save` wrote."""
    return Solution(**vars(read_solution(path)))
