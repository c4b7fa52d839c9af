"""Equilibria and their branches, as plain data."""

from collections.abc import Mapping
from dataclasses import dataclass

from harvestocp.numerics.arrays import Array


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
