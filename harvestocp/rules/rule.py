"""The feedback rule that a user gets."""

import os
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from harvestocp.errors import ModelError
from harvestocp.model.numbers import finite_number
from harvestocp.numerics.arrays import Array
from harvestocp.numerics.forks import importing
from harvestocp.numerics.threads import exclusive
from harvestocp.output.page import Page, Tabulated
from harvestocp.output.rule_storage import read_rule, save_rule
from harvestocp.output.rule_text import describe_rule, rule_table
from harvestocp.results.rule_data import RuleData, Threshold, named

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Rule(RuleData, Tabulated):
    """The best controls and their value, as functions of the state, in the user's sense and units.

    `feedback` and `load_rule` make one. `simulate` and `risk` follow it.

    Attributes
    ----------
    problem : Problem
        What was solved.
    controls : dict of str to callable
        Each is called as `value` is.
    objective : float
        The value at the problem's start.
    error : float
        An estimate of the value's relative error, wherever the rule gives no warning. A value near zero is measured
        against the size that `evidence` gives.
    domain : dict of str to (float, float)
        The range of each state that the rule covers.
    thresholds : list of Threshold
        With one state: each level at which a control jumps, in order. Where time matters, those at the start.
    resting_points, tipping_points : list of float
        With one state, if time does not matter: the levels that the rule leads to when no shock comes, and those that
        part their basins, whether or not a control jumps there.
    evidence : str
        How the error and the domain were checked.
    notes : tuple of str
        What else the reader must know. They are printed too.

    Examples
    --------
    >>> import harvestocp as ho
    >>> rule = ho.feedback(ho.load("lake").with_parameters(b=0.65, c=0.5))
    >>> [(round(own.value, 4), own.kind) for own in rule.thresholds]
    [(0.8184, 'skiba')]
    >>> [round(own, 3) for own in rule.resting_points]
    [0.453, 1.437]
    """

    def value(self, /, *_: Any, t: Any = None, **states: Any) -> Any:
        """What the rule earns from a state on, or is expected to, valued at that time.

        Parameters
        ----------
        t : float or array_like, optional
            The time, where that matters. By default the start.
        **states : float or array_like
            Every state, by name.

        Returns
        -------
        float or numpy.ndarray
            Outside the domain, and wherever `error` does not hold, it comes with a warning.

        Raises
        ------
        ModelError
            If a state is missing or outside its limits, or the time is outside the horizon.

        Examples
        --------
        >>> import harvestocp as ho
        >>> ho.feedback(ho.load("noisy_schaefer")).value(x=[20, 70]).round(2).tolist()
        [165.13, 198.53]
        """
        return self._asked(t, named(self, _, states), None)

    @exclusive
    def thresholds_at(self, t: float) -> list[Threshold]:
        """With one state: the thresholds at another time than the start.

        Parameters
        ----------
        t : float
            The time.

        Returns
        -------
        list of Threshold
            In order.

        Raises
        ------
        ModelError
            If there are several states, or the time is outside the horizon.

        Examples
        --------
        >>> import harvestocp as ho
        >>> rule = ho.feedback(ho.load("noisy_schaefer").replace(horizon=10))
        >>> round(rule.thresholds_at(9.5)[0].value)
        28
        """
        tables = self._tables
        if len(self.domain) > 1:
            raise ModelError("with several states a control jumps along curves, not at levels. Use plot() or table().")
        elapsed = self._elapsed(np.array([finite_number(t, "t")]))
        if not tables.timed:
            return self.thresholds
        with importing():
            from harvestocp.rules.one_state import thresholds_at
            from harvestocp.rules.scope import diffusion_of
        moment, ends = tables.coordinates(elapsed, np.array([*self.domain.values()]))
        diffusion = diffusion_of(self.problem)[0]
        return thresholds_at(diffusion, tables.values, tables.controls, tables.errors.values, ends, float(moment[0]))

    def table(self, times: Any = None) -> dict[str, Array]:
        """The rule on an even grid over its domain, as columns that `pandas.DataFrame` takes.

        Parameters
        ----------
        times : array_like, optional
            Where time matters. By default they are spread over the horizon, or until the rule repeats itself.

        Returns
        -------
        dict of str to numpy.ndarray
            Any t, each state and control, the value, its relative error, and any harvest.

        Raises
        ------
        ModelError
            If a time is outside the horizon.

        Examples
        --------
        >>> import harvestocp as ho
        >>> list(ho.feedback(ho.load("noisy_schaefer")).table())
        ['x', 'E', 'value', 'error', 'harvest']
        """
        return rule_table(self, times)

    def plot(self, t: float | None = None) -> "Figure":
        """Draw the controls and the value; with two states, also the switching curves and the basins.

        Parameters
        ----------
        t : float, optional
            The time to show, where that matters. By default the start.

        Returns
        -------
        matplotlib.figure.Figure
            One of pyplot's, so that `plt.show()` and notebooks show it.

        Examples
        --------
        >>> import harvestocp as ho
        >>> ho.feedback(ho.load("noisy_schaefer")).plot().savefig("rule.png")
        """
        with importing():
            from harvestocp.output.plots.rule import plot_rule
            from harvestocp.simulation.basins import flow_of

        elapsed = float(self._elapsed(np.array([self.problem.start if t is None else finite_number(t, "t")]))[0])
        return plot_rule(self, elapsed, flow_of(self) if len(self.domain) == 2 and not self._tables.timed else None)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write JSON that `load_rule` restores in full.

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
        >>> ho.feedback(ho.load("noisy_schaefer")).save("rule.json")
        """
        save_rule(self, path)

    def _page(self) -> Page:
        return describe_rule(self)


def load_rule(path: str | os.PathLike[str]) -> Rule:
    """Read what `Rule.save` wrote, in this or any earlier release.

    Parameters
    ----------
    path : str or path
        The saved file.

    Returns
    -------
    Rule
        With its problem.

    Raises
    ------
    ModelError
        If the file cannot be read, is damaged, or is of a later format.

    Examples
    --------
    >>> import harvestocp as ho
    >>> ho.feedback(ho.load("noisy_schaefer")).save("rule.json")
    >>> ho.load_rule("rule.json").controls["E"](x=60)
    1.0
    """
    return Rule(**vars(read_rule(path)))
