"""Equilibria, limit cycles and their branches, as plain data."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from harvestocp.numerics.arrays import Array
from harvestocp.results.curves import free_heading


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """A state at which nothing moves, under constant controls.

    Attributes
    ----------
    state : dict of str to float
        Each state's value.
    eigenvalues : numpy.ndarray
        Of the rates' Jacobian, largest real part first.
    stable : bool
        Whether every eigenvalue has a negative real part.
    kind : str
        A stable or unstable "node" or "focus"; or "saddle", "saddle-focus", "centre", "degenerate",
        "non-isolated" or "not differentiable".

    Examples
    --------
    >>> import harvestocp as ho
    >>> fished = ho.equilibria(ho.load("schaefer"), {"E": 0.355})[-1]
    >>> round(fished.state["x"], 2), fished.kind
    (40.25, 'stable node')
    """

    state: Mapping[str, float]
    eigenvalues: Array
    stable: bool
    kind: str


@dataclass(frozen=True)
class Bifurcation:
    """A point at which an equilibrium changes its stability.

    Attributes
    ----------
    kind : str
        "hopf", "fold" or "transcritical".
    value : float
        Of the parameter.
    state : dict of str to float
        The equilibrium there.
    period : float or None
        Of the cycles that are born at a Hopf point.
    criticality : str or None
        Of a Hopf point: "supercritical" if those cycles lie on the side where the oscillation grows, and hold it
        small; "subcritical" if they lie on the other side, and repel. None for other kinds, or if it is degenerate.

    Examples
    --------
    >>> import harvestocp as ho
    >>> diagram = ho.bifurcations(ho.load("schaefer"), "E", (0, 1))
    >>> [(point.kind, round(point.value, 6)) for point in diagram.points]
    [('transcritical', 0.71)]
    """

    kind: str
    value: float
    state: Mapping[str, float]
    period: float | None
    criticality: str | None = None


@dataclass(frozen=True, eq=False)
class Branch:
    """A curve of equilibria against a parameter.

    Attributes
    ----------
    values : numpy.ndarray
        The parameter at each point of the curve.
    states : dict of str to numpy.ndarray
        Each state there.
    stable : numpy.ndarray
        Whether each point is stable.

    Examples
    --------
    >>> import harvestocp as ho
    >>> diagram = ho.bifurcations(ho.load("schaefer"), "E", (0, 1))
    >>> round(max(float(branch.states["x"].max()) for branch in diagram.branches), 2)
    80.5
    """

    values: Array
    states: Mapping[str, Array]
    stable: Array


@dataclass(frozen=True, eq=False)
class CycleBranch:
    """A curve of limit cycles against a parameter, from the Hopf point at which they are born.

    It has a point at the model's own value of the parameter, if it passes that. Between folds, straight lines through
    its points are good to about 1e-4, except for the lowest value of a stock that all but vanishes.

    Attributes
    ----------
    values : numpy.ndarray
        The parameter at each point of the curve. It may fall, and it turns back at a fold.
    periods : numpy.ndarray
        The period there.
    lowest, highest : dict of str to numpy.ndarray
        The extremes of each state over the cycle.
    stable : numpy.ndarray
        Whether each cycle attracts, also when an absent species is let in. A Hopf point counts as those next to it.
    changes : tuple of (str, float, float)
        The kind, parameter and period of each "fold of cycles", and of each other change of stability: "period
        doubling", "torus", "invasion" or "branch point".
    ending : str
        "interval" if the branch leaves the range, or "hopf" at another Hopf point. The diagram's notes explain the
        others: "infinite period", "extinction", "zero", "equilibrium", "unbounded", "neutral" and "stopped".
    parameter : str
        What was varied.

    Examples
    --------
    >>> import harvestocp as ho
    >>> (cycles,) = ho.bifurcations(ho.load("warming"), "p", (0.5, 0.9)).cycles
    >>> own = cycles.values.tolist().index(0.775)
    >>> print(f"{cycles.periods[own]:.6f} {cycles.lowest['u'][own]:.5f} {cycles.highest['u'][own]:.5f}")
    12.682937 0.04367 0.38426
    """

    values: Array
    periods: Array
    lowest: Mapping[str, Array]
    highest: Mapping[str, Array]
    stable: Array
    changes: tuple[tuple[str, float, float], ...] = ()
    ending: str = "interval"
    parameter: str = "value"

    def table(self) -> dict[str, list[Any]]:
        """A row for each point of the curve.

        Returns
        -------
        dict of str to list
            Columns, as `pandas.DataFrame` takes them.

        Examples
        --------
        >>> import harvestocp as ho
        >>> list(ho.bifurcations(ho.load("warming"), "p", (0.5, 0.7)).cycles[0].table())
        ['p', 'period', 'lowest_u', 'highest_u', 'lowest_v', 'highest_v', 'stable']
        """
        sides = {"lowest": self.lowest, "highest": self.highest}
        extremes = [(f"{side}_{name}", own[name]) for name in self.lowest for side, own in sides.items()]
        columns = {self.parameter: self.values.tolist()}
        for heading, column in (("period", self.periods), *extremes, ("stable", self.stable)):
            columns[free_heading(heading, columns)] = column.tolist()
        return columns
