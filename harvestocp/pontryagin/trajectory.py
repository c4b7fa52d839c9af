"""A candidate answer: states, controls, costates and constraint multipliers as functions of time."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from harvestocp.numerics.arrays import TINY, Array
from harvestocp.numerics.piecewise import Piecewise, times_in
from harvestocp.pontryagin.control_system import ControlSystem

INSIDE = 1e-10  # how far, as a share of an interval, its ends are moved in, to stay on its side of a jump in time
JUST_BEFORE = 1e-13  # of the horizon: a shift onto one side of a jump in time, too small to show in any value
IMPULSE = 1e-9  # of the time scale: a shorter interval with a huge multiplier stands for a jump in the costates
SWITCHING_NODES = 12  # on each interval, through which a switching function is reported
_LAST_BITS = 4  # to which a date is known
_LATE = np.linspace(0.5, 0.8, 200)  # of the span: past the approach, and before the end is felt
_CYCLE = np.arange(200) / 200


def inside(begin: Array, end: Array) -> Array:
    """`INSIDE` for each interval, as a column; more for one so short that its times would round onto its ends."""
    return np.clip(_LAST_BITS * np.spacing(end) / np.maximum(end - begin, TINY), INSIDE, 0.5)[:, None]


class Points(NamedTuple):
    """Everything at some times, one row for each."""

    t: Array
    x: Array
    costate: Array
    u: Array
    multiplier: Array

    def take(self, which: Array | slice) -> "Points":
        return Points(*(part[which] for part in self))


@dataclass(frozen=True, eq=False)
class Trajectory:
    """The columns of `curves` are z, the current-value costates of x, u and the path multipliers.

    `objective` is that of the maximization. A trajectory whose curves have a drift goes on for ever.
    """

    system: ControlSystem
    curves: Piecewise
    objective: float

    @classmethod
    def of(cls, system: ControlSystem, z: Piecewise, u: Piecewise, objective: float = 0.0) -> "Trajectory":
        """From states and controls on one mesh. The costates and multipliers are zero."""

        def zeros(columns: int) -> Piecewise:
            return Piecewise(z.edges, np.zeros((len(z.edges) - 1, 1, columns)))

        return cls(system, Piecewise.beside(z, zeros(system.n), u, zeros(len(system.path))), objective)

    @property
    def edges(self) -> Array:
        return self.curves.edges

    @property
    def endless(self) -> bool:
        return self.curves.drift is not None

    @property
    def period(self) -> float:
        """Of the cycle that an endless path ends in; zero if it has none."""
        return self.curves.period

    @property
    def working(self) -> Piecewise:
        return self.curves.columns(slice(self.system.n))

    @property
    def costates(self) -> Piecewise:
        return self.curves.columns(slice(self.system.n, 2 * self.system.n))

    @property
    def controls(self) -> Piecewise:
        return self.curves.columns(slice(2 * self.system.n, 2 * self.system.n + self.system.m))

    @functools.cached_property
    def last(self) -> Points:
        """The end, on this side of any jump in time."""
        return self._points(self.edges[-1:] * (1 - JUST_BEFORE), self.curves.coefficients[-1:].sum(axis=1))

    @property
    def long_run(self) -> Array:
        """Two rows: the states at which the path rests or about which it moves, late on; and by how much it moves."""
        end = self.edges[-1]
        x = self(end - self.period * _CYCLE if self.endless else end * _LATE).x
        return np.array([x.mean(axis=0), x.std(axis=0)])

    def __call__(self, times: Array) -> Points:
        return self._points(times, self.curves(times))

    def at(self, shares: Array) -> Points:
        """The same shares of every interval, interval by interval."""
        margin = inside(self.edges[:-1], self.edges[1:]) if self.system.time_switches else 0.0
        times = times_in(self.edges, margin + shares * (1 - 2 * margin)).ravel()
        return self._points(times, self.curves.at(shares).reshape(len(times), -1))

    def on(self, edges: Array) -> "Trajectory":
        return Trajectory(self.system, self.curves.on(edges), self.objective)

    def unrolled(self, cycles: int) -> "Trajectory":
        """With so many more repeats of its cycle on the mesh, if it has one."""
        return Trajectory(self.system, self.curves.unrolled(cycles), self.objective) if self.period else self

    def _points(self, times: Array, values: Array) -> Points:
        n, m = self.system.n, self.system.m
        x = self.system.to_states(values[:, :n])
        return Points(times[:, None], x, values[:, n : 2 * n], values[:, 2 * n : 2 * n + m], values[:, 2 * n + m :])
