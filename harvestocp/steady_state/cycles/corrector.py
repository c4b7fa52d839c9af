"""Single cycles of a branch: one step beyond another, or between two."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from harvestocp.numerics.arrays import Array
from harvestocp.numerics.newton import newton
from harvestocp.numerics.piecewise import times_in
from harvestocp.steady_state.cycles.budget import Budget, StepFailed
from harvestocp.steady_state.cycles.collocation import PeriodicOrbit
from harvestocp.steady_state.cycles.field import CycleField
from harvestocp.steady_state.cycles.floquet import Multiplier, dominant_multiplier
from harvestocp.steady_state.cycles.hopf import Hopf
from harvestocp.steady_state.cycles.mesh import FEWEST_INTERVALS, Demand, demand
from harvestocp.steady_state.cycles.orbit import DEGREE, NODES, Orbit

NO_CONVERGENCE = "Newton's method finds no further cycle"

_CORRECTIONS = 6  # Jacobians; a corrector that needs more was given too long a step
_ON_BRANCH = 1e-10  # the correction at which it stops
_COLLAPSED = 0.5  # of the swing of the guess: an orbit with less is an equilibrium, which fits any period
_REMESHINGS = 8  # for one cycle; two or three are the rule at a kink, and none elsewhere
_LOCATED, _MOST_TRIALS = 1e-11, 60  # the share of a step to which a point is located, and the trials allowed


class Cycle(NamedTuple):
    """A point of a branch. `summary` has the lowest and highest z, the logarithm of the period, and the parameter.

    `slopes` are those of the summary along the `tangent`, which has length 1. `mark` names a bifurcation here.
    """

    orbit: Orbit
    tangent: Orbit
    summary: Array
    slopes: Array
    multiplier: Multiplier
    demand: Demand | None = None
    mark: str = ""

    @property
    def value(self) -> float:
        return float(self.summary[-1])

    @property
    def lowest(self) -> Array:
        return self.summary[: len(self.summary) // 2 - 1]

    @property
    def highest(self) -> Array:
        return self.summary[len(self.summary) // 2 - 1 : -2]

    @property
    def swing(self) -> float:
        return float((self.highest - self.lowest).max())

    def at_value(self, value: float) -> "Cycle":
        """With the rounding taken out of the parameter."""
        return self._replace(summary=np.append(self.summary[:-1], value))


class Corrector:
    """Raises StepFailed where it finds no cycle that it can vouch for."""

    def __init__(self, field: CycleField, budget: Budget) -> None:
        self.field, self.budget = field, budget

    def birth(self, hopf: Hopf) -> Cycle:
        edges = np.linspace(0, 1, FEWEST_INTERVALS + 1)
        wave = (np.exp(2j * np.pi * times_in(edges, NODES))[:, :, None] * hopf.mode).real
        return self.at_rest(hopf.z, hopf.value, hopf.frequency, Orbit.through(edges, wave, 0.0, 0.0), 1.0)

    def at_rest(self, z: Array, value: float, frequency: float, wave: Orbit, sign: float) -> Cycle:
        """A Hopf point as a cycle of no size, from which the `wave` grows, or with a `sign` of -1 to which it fades."""
        orbit = Orbit.through(wave.edges, z + 0 * wave.z, np.log(2 * np.pi / frequency), value)
        size = sign * self.length(orbit, wave.unknowns)
        summary, slopes = np.concatenate([z, z, orbit.unknowns[-2:]]), np.append(wave.extremes()[0] / size, [0.0, 0.0])
        return Cycle(orbit, Orbit(wave.edges, wave.unknowns / size), summary, slopes, Multiplier(0.0, ""))

    def beyond(self, here: Cycle, step: float) -> tuple[Cycle, float]:
        """The next cycle, and by what share of the step the tangent missed it. A step stops at an end of the range."""
        edges = here.demand.mesh() if here.demand else here.orbit.edges
        orbit, tangent = here.orbit.on(edges), here.tangent.on(edges)
        aimed = here.value + step * tangent.value
        end = float(np.clip(aimed, *self.field.interval))
        if held := end != aimed:
            step = (end - here.value) / tangent.value
        guess = Orbit(edges, orbit.unknowns + step * tangent.unknowns)
        there = self._corrected(guess, tangent, held)
        missed = self.length(guess, there.orbit.on(edges).unknowns - guess.unknowns) / step
        return (there.at_value(end) if held else there), missed

    def between(self, before: Cycle, after: Cycle, share: float) -> Cycle:
        """From the cubic that has the tangents of both."""
        edges = (before if share < 0.5 else after).orbit.edges
        start, end, leaving, arriving = (
            own.on(edges).unknowns for own in (before.orbit, after.orbit, before.tangent, after.tangent)
        )
        chord = end - start
        length = self.length(Orbit(edges, start), chord)
        bow = (1 - share) * (length * leaving - chord) - share * (length * arriving - chord)
        return self._corrected(Orbit(edges, start + share * chord + share * (1 - share) * bow), Orbit(edges, chord))

    def locate(self, before: Cycle, after: Cycle, test: Callable[[Cycle], float], close: float) -> Cycle:
        """Where a test function that differs in sign between the two comes `close` to zero."""
        from scipy.optimize import brentq

        found = {0.0: before, 1.0: after}

        def excess(share: float) -> float:
            if share not in found:
                found[share] = self.between(before, after, share)
            return own if abs(own := test(found[share])) > close else 0.0

        return found[brentq(excess, 0.0, 1.0, xtol=_LOCATED, maxiter=_MOST_TRIALS, disp=False)]

    def length(self, orbit: Orbit, change: Array) -> float:
        return float(np.sqrt(self._metric(orbit) @ change**2))

    def _scales(self, orbit: Orbit) -> Array:
        sizes = np.tile(np.maximum(orbit.ranges, 1.0), len(orbit.widths) * DEGREE)
        return np.append(sizes, [1.0, self.field.parameter_scale(orbit.value)])

    def _metric(self, orbit: Orbit) -> Array:
        return np.asarray(np.append(orbit.weights.repeat(self.field.size), [1.0, 1.0]) / self._scales(orbit) ** 2)

    def _corrected(self, guess: Orbit, heading: Orbit, held: bool = False) -> Cycle:
        """At right angles to the `heading`, or with the parameter `held`, on a mesh that is fine enough."""
        for _ in range(_REMESHINGS):
            across = self._metric(guess) * heading.on(guess.edges).unknowns
            across[:-1] *= not held
            equations = PeriodicOrbit(self.field, self.budget, guess, self._scales(guess), across)
            unknowns, _, converged = newton(equations, guess.unknowns, iterations=_CORRECTIONS, tolerance=_ON_BRANCH)
            if not converged:
                raise StepFailed(NO_CONVERGENCE)
            orbit = Orbit(guess.edges, unknowns)
            if guess.overlap(orbit) < _COLLAPSED * guess.overlap(guess):
                raise StepFailed(NO_CONVERGENCE)
            if (needed := demand(self.field, orbit)).met:
                return self._examined(equations, orbit, needed)
            guess = orbit.on(needed.mesh())
        raise StepFailed("no mesh resolves the orbit")

    def _examined(self, equations: PeriodicOrbit, orbit: Orbit, needed: Demand) -> Cycle:
        if (solve := equations.jacobian(orbit.unknowns).factor()) is None:
            raise StepFailed(NO_CONVERGENCE)
        direction = solve(np.append(np.zeros(len(orbit.unknowns) - 1), 1.0)) * equations.scales
        tangent = Orbit(orbit.edges, direction / self.length(orbit, direction))
        extremes, times = orbit.extremes()
        # An extreme moves as the orbit does at the time of it.
        moves = tangent.curve(times)[np.arange(len(times)), np.arange(len(times)) % self.field.size]
        multiplier = dominant_multiplier(self.field, self.budget, orbit, equations.linearization)
        summary, slopes = np.append(extremes, orbit.unknowns[-2:]), np.append(moves, tangent.unknowns[-2:])
        return Cycle(orbit, tangent, summary, slopes, multiplier, needed)
