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

    `solve_ocp` and `load_solution` make one.

    Attributes
    ----------
    problem : Problem
        What was solved.
    method : str
        "collocation" or "sweep".
    objective, horizon : float
        What the policy earns, and for how long it runs.
    choices : dict of str to float
        The value of each choice.
    unrestricted_objective : float or None
        If a control has a step or levels: what the optimum earns without those. A note gives the cost.
    period : float or None
        The length of the cycle that an endless policy ends in. The last stretch of `t` and of the arcs is one such
        cycle, and repeats for ever.
    t : numpy.ndarray
        The solver's grid, from the problem's start on. It holds every time at which a control jumps.
    states, controls : dict of str to Curve
        Each as a function of time.
    costates : dict of str to Curve
        Each state's shadow price, in current value.
    switching : dict of str to Curve
        For each control, dH/du of the current-value Hamiltonian.
    arcs : dict of str to list of Arc
        Each control's arcs, in order.
    certificate : Certificate
        Whether it is a local optimum.
    evidence : str
        In plain words: what was shown, or else what is in doubt, and how widely a better policy was sought.
    local_optima : list of float
        The objective of each distinct optimum that the search met, best first.
    sensitivities : dict of str to float
        The derivative of the objective in each parameter.
    notes : tuple of str
        What else the reader must know. They are printed too.

    Examples
    --------
    >>> import harvestocp as ho
    >>> solution = ho.solve_ocp(ho.load("schaefer"))
    >>> [arc.kind for arc in solution.arcs["E"]]
    ['upper', 'singular', 'upper']
    >>> round(solution.costates["x"](10), 4)
    0.6294
    """

    _restart: Any = field(default=None)

    def table(self, times: Any = None) -> dict[str, Array]:
        """The solution as columns, as `pandas.DataFrame` takes them.

        Parameters
        ----------
        times : array_like, optional
            By default the grid `t`.

        Returns
        -------
        dict of str to numpy.ndarray
            t, each state and control, costate_NAME, switching_NAME, each series, and any harvest.

        Raises
        ------
        ModelError
            If a time is outside the horizon.

        Examples
        --------
        >>> import harvestocp as ho
        >>> solution = ho.solve_ocp(ho.load("schaefer"))
        >>> list(solution.table([0, 10]))
        ['t', 'x', 'E', 'costate_x', 'switching_E', 'harvest']
        """
        groups = {
            "states": self.states,
            "controls": self.controls,
            "costate": self.costates,
            "switching": self.switching,
        }
        return table_of(self._settled, self.t if times is None else times, **groups)

    def plot(self) -> "Figure":
        """Draw the states, the controls with their arcs, the shadow prices and the switching functions.

        Returns
        -------
        matplotlib.figure.Figure
            One of pyplot's, so that `plt.show()` and notebooks show it.

        Examples
        --------
        >>> import harvestocp as ho
        >>> solution = ho.solve_ocp(ho.load("schaefer"))
        >>> solution.plot().savefig("policy.png")
        """
        from harvestocp.output.plots.solution import plot_solution

        return plot_solution(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write JSON that `load_solution` restores in full.

        Parameters
        ----------
        path : str or path
            The file to write or replace.

        Raises
        ------
        ModelError
            If the file cannot be written. An earlier file of that name is then left as it was.

        Examples
        --------
        >>> import harvestocp as ho
        >>> solution = ho.solve_ocp(ho.load("schaefer"))
        >>> solution.save("schaefer.json")
        """
        save_solution(self, path)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_restart": None}  # built CasADi functions stay in their process

    def _page(self) -> Page:
        return describe(self)


def load_solution(path: str | os.PathLike[str]) -> Solution:
    """Read what `Solution.save` wrote, in this or any earlier release.

    Parameters
    ----------
    path : str or path
        The saved file.

    Returns
    -------
    Solution
        With its problem, and every function of time.

    Raises
    ------
    ModelError
        If the file cannot be read, is damaged, or is of a later format.

    Examples
    --------
    >>> import harvestocp as ho
    >>> ho.solve_ocp(ho.load("schaefer")).save("schaefer.json")
    >>> round(ho.load_solution("schaefer.json").states["x"](10), 2)
    47.22
    """
    return Solution(**vars(read_solution(path)))
