"""What `fit` returns."""

import dataclasses
import functools
import os
import textwrap
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from harvestocp.errors import ModelError
from harvestocp.fitting.draws import Resampler
from harvestocp.model.files.model_file import as_toml
from harvestocp.model.printing import LINE_WIDTH
from harvestocp.model.problem import Problem, numbers_of, revised
from harvestocp.model.reformulation import started_within_limits
from harvestocp.output.files import check_writable, write_bytes
from harvestocp.output.fit_text import TAKEN_AS_EXACT, describe_fit, fit_table, rows_of
from harvestocp.output.page import Page, Tabulated
from harvestocp.results.fit_data import FitData
from harvestocp.simulation.dynamics import Draws

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DRAWS_IN_A_BAND = 400  # ten of them lie beyond each edge


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(FitData, Tabulated):
    """A model fitted to data, as `fit` finds it.

    Attributes
    ----------
    parameters : dict of str to float
        The estimates.
    intervals : dict of str to (float, float)
        The 95% profile-likelihood interval of each, and of "MSY". An end that the data leave open is 0 or infinite,
        or at the parameter's bound if it has one.
    problem : Problem
        The fitted model, which starts where and when the data end.
    certificate : Certificate
        Whether the fit can be relied on, and if not, why.
    msy : float or None
        The maximum sustainable yield; None if the model has none.
    status, status_intervals : dict
        Each stock at the end, and its latest fishing mortality, over that at MSY; and their intervals.
    deviations : dict of str to float
        Of the errors in the logarithm of each observed column.
    log_likelihood : float
        At the estimates.
    notes : tuple of str
        What else the reader must know. They are printed too.

    Examples
    --------
    >>> import harvestocp as ho
    >>> fit = ho.fit(ho.load("simulated_stock"))
    >>> list(fit.parameters), list(fit.status)
    (['r', 'K', 'q1', 'q2'], ['x/x_MSY', 'F/F_MSY'])
    """

    _resampler: Resampler
    _changed: Problem | None = None  # in place of the fitted model, such as one with another discount rate

    @functools.cached_property
    def problem(self) -> Problem:
        """The fitted model, which starts where and when the data end."""
        problem, within = self._changed or self._within_limits, self._within_limits.states
        ends = {name: x for name, x in self._ends.items() if problem.states[name].initial == within[name].initial}
        try:
            return revised(problem, starts=ends)
        except ModelError as error:
            raise ModelError(f"where the data end, the fitted model is not valid. {error}", error.key) from None

    @functools.cached_property
    def _within_limits(self) -> Problem:
        """The fitted model, but valid even if a stock ends below its floor, so that it can still be changed."""
        stated, last = self._stated, float(self._records.edges[-1])
        credit = (
            f"{', '.join(self.parameters)} {'are' if len(self.parameters) > 1 else 'is'} fitted to {rows_of(self)}."
        )
        problem = started_within_limits(stated, self.parameters, self._ends)
        controls, numbers = dict(problem.controls), numbers_of(problem)
        recent = (self._course.controls @ self._records.recent).tolist()
        for name, own, low, high in zip(stated.controls, recent, numbers.lower, numbers.upper):
            if name in self._steered and controls[name].default is None:  # current practice
                within = own if low <= own <= high else controls[name].max if own > high else controls[name].min
                controls[name] = dataclasses.replace(controls[name], default=within)
        return problem.replace(
            controls=controls,
            start=last,
            fit=None,
            title=self._title,
            source=f"{stated.source} Here {credit}".strip(),
            caution=self._caution or stated.caution,
        )

    def table(self) -> dict[str, Any]:
        """A row for each period, with the data, the fit and the residuals.

        Returns
        -------
        dict of str to numpy.ndarray
            Columns, as `pandas.DataFrame` takes them. A state is at the start of the period, and a ratio to MSY is
            a mean over it.

        Examples
        --------
        >>> import harvestocp as ho
        >>> list(ho.fit(ho.load("simulated_stock")).table())[:7]
        ['t', 'catch', 'F', 'x', 'cpue', 'fitted_cpue', 'residual_cpue']
        """
        return fit_table(self)

    def plot(self) -> "Figure":
        """Draw each index against the fit, the residuals, each stock with a band, and a Kobe plot.

        Returns
        -------
        matplotlib.figure.Figure
            One of pyplot's, so that `plt.show()` and notebooks show it.

        Examples
        --------
        >>> import harvestocp as ho
        >>> ho.fit(ho.load("simulated_stock")).plot().savefig("fit.png")
        """
        from harvestocp.output.plots.fit import plot_fit

        return plot_fit(self, np.quantile(self._resampler.draws(_DRAWS_IN_A_BAND, 0)[1], [0.025, 0.975], axis=0))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write `problem` as a model file. If the fit is not verified, the file carries the warning.

        It holds the estimates alone, so `risk` of that model takes them as exact.

        Parameters
        ----------
        path : str or path
            The file to write or replace.

        Raises
        ------
        ModelError
            If the file cannot be written, or holds the data.

        Examples
        --------
        >>> import harvestocp as ho
        >>> ho.fit(ho.load("simulated_stock")).save("fitted.toml")
        >>> ho.load("fitted.toml").start
        2025.0
        """
        if check_writable(path) in [own.expanduser().resolve() for own in self._records.files]:
            raise ModelError(f"'{path}' holds the data of this fit. Choose another name.")
        comment = textwrap.fill(TAKEN_AS_EXACT, LINE_WIDTH, initial_indent="# ", subsequent_indent="# ")
        write_bytes(path, f"{comment}\n{as_toml(self.problem)}".encode(errors="replace"))

    def _for(self, problem: Problem) -> "Fit":
        return dataclasses.replace(self, _changed=problem)

    def _draws(self, count: int, seed: int) -> Draws:
        """Of what is still as it was fitted."""
        draws, (parameters, starts) = self._resampler.draws(count, seed)[0], self._overridden()
        return draws._replace(
            parameters={name: own for name, own in draws.parameters.items() if name not in parameters},
            starts={name: own for name, own in draws.starts.items() if name not in starts},
        )

    def _overridden(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """The parameters, and the starts, that `problem` no longer has from the fit."""
        parameters, states, fitted = self.problem.parameters, self.problem.states, self._within_limits.parameters
        return (
            {name: own for name, own in parameters.items() if own != fitted[name]},
            {name: own.initial for name, own in states.items() if own.initial != self._ends[name]},
        )

    def _page(self) -> Page:
        return Page(self._stated.title, describe_fit(self))
