"""Equilibria and their branches, as plain data."""

from collections.abc import Mapping
from dataclasses import dataclass

from harvestocp.numerics.arrays import Array


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """`stable` means that every eigenvalue has a negative real part."""

    state: Mapping[str, float]
    eigenvalues: Array
    stable: bool
    kind: str


@dataclass(frozen=True)
class Bifurcation:
    """`kind` is "hopf", "fold" or "transcritical". `period` is that of the cycles born at a Hopf point."""

    kind: str
    value: float
    state: Mapping[str, float]
    period: float | None


@dataclass(frozen=True, eq=False)
class Branch:
    """A curve of equilibria: at each of its points, the parameter's value, the states and the stability."""

    values: Array
    states: Mapping[str, Array]
    stable: Array
