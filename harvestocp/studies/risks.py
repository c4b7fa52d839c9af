"""What `risk` returns, for one policy and for several."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from harvestocp.errors import ModelError, brief, suggest
from harvestocp.model.formulas.parser import canonical
from harvestocp.model.numbers import finite_number
from harvestocp.model.problem import Problem
from harvestocp.numerics.arrays import Array
from harvestocp.numerics.piecewise import SAME_MOMENT
from harvestocp.output.page import Page, Tabulated
from harvestocp.output.risk_text import bands_table, comparison_table, describe_risks, harvest_heading
from harvestocp.results.curves import Named
from harvestocp.results.risk_data import SHARES, RiskData

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Risk(RiskData, Tabulated):
    """What a policy does under noise, as `risk` finds it.

    Attributes
    ----------
    problem : Problem
        The model, with the horizon and the choices that were used.
    objective, standard_error : float
        The mean of what the runs earn over the whole horizon, and how sure that mean is.
    objectives : numpy.ndarray
        What each run earns.
    runs, seed : int
        As given.
    t : numpy.ndarray
        The times at which the states were recorded.
    period : float
        Over which the harvest is summed.
    harvest : float or None
        Its mean per unit time, until the last of `t`; None if the model names no harvest.
    variation : float or None
        The mean change in the harvest from one period to the next, as a share of the mean harvest.
    below : dict of str to float
        The levels that were given.
    feasible : bool
        Whether every run kept every limit and constraint, until the last of `t`.
    notes : tuple of str
        What else the reader must know. They are printed too.

    Examples
    --------
    >>> import harvestocp as ho
    >>> found = ho.risk(ho.load("noisy_schaefer"), {"E": 0.3})
    >>> found.runs, found.standard_error < 2, 0.1 < found.variation < 0.3
    (1000, True, True)
    """

    def quantiles(self, name: str, shares: Any = SHARES) -> Array:
        """The levels that given shares of the runs are below, at each time in `t`.

        Parameters
        ----------
        name : str
            A state; or "harvest", for its mean over the period in which each time lies.
        shares : float or array_like, default (0.05, 0.25, 0.5, 0.75, 0.95)
            From 0 to 1.

        Returns
        -------
        numpy.ndarray
            With a row for each share, if there are several.

        Raises
        ------
        ModelError
            If there is no such name, or a share is out of range.

        Examples
        --------
        >>> import harvestocp as ho
        >>> low, high = ho.risk(ho.load("noisy_schaefer")).quantiles("x", [0.05, 0.95])
        >>> bool(low[-1] < 40 < high[-1])
        True
        """
        known = [*self.problem.states, *[harvest_heading(self)] * (self._harvest is not None)]
        if name not in known:
            hint = 'Add harvest = "..." to the objective.' if name == "harvest" else suggest(str(name), known)
            raise ModelError(f"there are no quantiles of {brief(name)}. {hint}")
        try:
            return self._quantiles(name, np.asarray(shares, dtype=float))
        except (TypeError, ValueError):
            raise ModelError(f"shares must be numbers from 0 to 1, not {brief(shares)}.") from None

    def chance_below(self, /, *, t: float | None = None, **levels: float) -> float:
        """The share of the runs in which a state falls below a level, at any moment.

        Parameters
        ----------
        t : float, optional
            By when; at most the last recorded time, which is the default. Between two of them it is interpolated,
            with a warning if they differ by more than a standard error.
        **levels : float
            By the name of the state. With several, it is enough that one falls.

        Returns
        -------
        float
            From 0 to 1.

        Raises
        ------
        ModelError
            If a name is not a state, or the time was not recorded.

        Examples
        --------
        >>> import harvestocp as ho
        >>> found = ho.risk(ho.load("noisy_schaefer"))
        >>> found.chance_below(x=20, t=10) < found.chance_below(x=20)
        True
        """
        first, last = float(self.t[0]), float(self.t[-1])
        time = last if t is None else finite_number(t, "t")
        if not first <= time <= last + SAME_MOMENT * (last - first):
            raise ModelError(
                f"t = {time:g} is outside the record, from {first:.10g} to {last:.10g}. See until= of risk."
            )
        if not levels:
            raise ModelError(f"give a state and its level, as in chance_below({next(iter(self.problem.states))}=...).")
        chances, hair = self._chances(levels_of(self.problem, levels)), SAME_MOMENT * (last - first)
        low, high = chances[self.t <= time + hair][-1], chances[self.t >= min(time - hair, last)][0]
        if high - low > np.sqrt(high * (1 - high) / self.runs):  # its standard error
            warnings.warn(
                f"t = {time:.10g} is between two recorded times, by which the chances are {low:.3g} and {high:.3g}. "
                f"This one is only interpolated: give risk until={time:.10g} for it.",
                stacklevel=2,
            )
        return float(np.interp(time, self.t, chances))

    def table(self) -> dict[str, Array]:
        """The bands over time, as columns that `pandas.DataFrame` takes.

        Returns
        -------
        dict of str to numpy.ndarray
            t; NAME_05 to NAME_95 for each state and the harvest; and for each level given, the chance by then.

        Examples
        --------
        >>> import harvestocp as ho
        >>> list(ho.risk(ho.load("noisy_schaefer")).table())[:4]
        ['t', 'x_05', 'x_25', 'x_50']
        """
        return bands_table(self)

    def plot(self) -> "Figure":
        """Draw the bands of each state and of the harvest, and the spread of what the runs earn.

        Returns
        -------
        matplotlib.figure.Figure
            One of pyplot's, so that `plt.show()` and notebooks show it.

        Examples
        --------
        >>> import harvestocp as ho
        >>> ho.risk(ho.load("noisy_schaefer")).plot().savefig("risk.png")
        """
        from harvestocp.output.plots.risk import plot_risks

        return plot_risks({"": self})

    def _page(self) -> Page:
        return Page(self.problem.title, describe_risks({"": self}))


class RiskComparison(Tabulated):
    """Several policies that met the same shocks. Like a dict, it gives the `Risk` of each by name.

    Parameters
    ----------
    risks : dict of str to Risk
        `risk` gives these.

    Examples
    --------
    >>> import harvestocp as ho
    >>> both = ho.risk(ho.load("noisy_schaefer"), {"gentle": {"E": 0.2}, "hard": {"E": 0.6}})
    >>> list(both), both["gentle"].objective > both["hard"].objective
    (['gentle', 'hard'], True)
    """

    def __init__(self, risks: Mapping[str, Risk]) -> None:
        self._risks: Mapping[str, Risk] = Named(risks)

    def __getitem__(self, name: str) -> Risk:
        return self._risks[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._risks)

    def __len__(self) -> int:
        return len(self._risks)

    @property
    def _caution(self) -> str:
        return next(iter(self._risks.values()))._caution

    def items(self) -> Any:
        """Each name with its `Risk`."""
        return self._risks.items()

    def table(self) -> dict[str, list[Any]]:
        """A row for each policy, with the figures that are printed.

        Returns
        -------
        dict of str to list
            Columns, as `pandas.DataFrame` takes them. `difference` is from the first policy.

        Examples
        --------
        >>> import harvestocp as ho
        >>> both = ho.risk(ho.load("noisy_schaefer"), {"gentle": {"E": 0.2}, "hard": {"E": 0.6}})
        >>> list(both.table())[:5]
        ['policy', 'objective', 'standard_error', 'difference', 'difference_error']
        """
        return comparison_table(self._risks)

    def plot(self) -> "Figure":
        """Draw the policies side by side, on the same axes.

        Returns
        -------
        matplotlib.figure.Figure
            One of pyplot's, so that `plt.show()` and notebooks show it.

        Examples
        --------
        >>> import harvestocp as ho
        >>> both = ho.risk(ho.load("noisy_schaefer"), {"gentle": {"E": 0.2}, "hard": {"E": 0.6}})
        >>> both.plot().savefig("risks.png")
        """
        from harvestocp.output.plots.risk import plot_risks

        return plot_risks(self._risks)

    def _page(self) -> Page:
        return Page(next(iter(self._risks.values())).problem.title, describe_risks(self._risks))


def levels_of(problem: Problem, levels: Any) -> dict[str, float]:
    spelling = {canonical(name): name for name in problem.states}
    if not isinstance(levels, Mapping):
        raise ModelError(f"below must be a dict such as {{'{next(iter(problem.states))}': 20}}, not {brief(levels)}.")
    for name in levels:
        if canonical(str(name)) not in spelling:
            raise ModelError(f"{brief(name)} is not a state. {suggest(str(name), problem.states)}")
    return {spelling[canonical(name)]: finite_number(own, f"the level of {name}") for name, own in levels.items()}
