"""Many runs of the noisy model at once, by Strang splitting: half a step of noise, a step without, and the other half.

That is of weak order two where the noise is per head or constant. A step holds its controls, so that even under a rule
that jumps, what is landed is what leaves the stock.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from harvestocp.numerics.arrays import Array
from harvestocp.numerics.clock import Clock
from harvestocp.numerics.piecewise import SAME_MOMENT, split
from harvestocp.simulation.dynamics import Draws, Dynamics, Flows
from harvestocp.simulation.policies import Policy

_INSIDE = 1e-6  # of a step: the model is taken this far inside it, to stay on its side of a date
_BROKEN = 1e-3  # of a constraint's two sides: a step may overshoot by less
_BOUNDLESS = 1e150  # such earnings come of dividing by a stock that is gone, and their square would overflow
_GONE = 1e-12  # of a stock: what a step leaves of it, when it takes all, is rounding
FADED = 3.0  # discounting times, which hold most of a bias


class Stream(NamedTuple):
    """Which random numbers: the user's seed, and a number for each block of runs."""

    seed: int
    block: int

    def generators(self, count: int) -> list[np.random.Generator]:
        """The first ones are the same whatever the count."""
        return np.random.default_rng([self.seed, self.block]).spawn(count)


def brownian_paths(stream: Stream, mesh: Array, halvings: Array, shape: tuple[int, int]) -> Iterator[Array]:
    """For each interval of the mesh: W at its ends and between, from zero. More halvings fill in the same paths."""
    _, first, *bridges = stream.generators(2 + halvings.max())
    for width, depth in zip(np.diff(mesh).tolist(), halvings.tolist()):
        path = np.zeros((2**depth + 1, *shape))
        path[-1] = math.sqrt(width) * first.standard_normal(shape)
        for count, bridge in enumerate(bridges[:depth]):
            gap = 2 ** (depth - count)
            spread = math.sqrt(width / 2 ** (count + 2)) * bridge.standard_normal((2**count, *shape))
            path[gap // 2 :: gap] = (path[:-1:gap] + path[gap::gap]) / 2 + spread
        yield path


@dataclass(frozen=True, eq=False)
class Runs:
    """The last axis is the run. The records are by time and state, in single precision, as there may be very many."""

    objectives: Array
    late: Array  # the parts of the objective that came in the second and the last third of the time
    states: Array
    lowest: Array  # since the time before, or earlier
    caught: Array  # between one time and the next
    broken: Array  # by path constraint, then by final and integral one, and last the controls' limits
    emptied: Array
    outside: Array  # of a rule's grid

    @classmethod
    def joined(cls, parts: list["Runs"]) -> "Runs":
        return cls(*(np.concatenate(own, axis=-1) for own in zip(*(vars(part).values() for part in parts))))


class Block:
    """Runs that share a stream. `recorded` are the times of the mesh at which records are kept."""

    def __init__(
        self, policy: Policy, mesh: Array, recorded: Array, stream: Stream, count: int, draws: Draws | None
    ) -> None:
        self.policy, self.mesh, self.recorded, self.stream, self.count = policy, mesh, recorded, stream, count
        self.dynamics, self.model, equations = Dynamics(policy, draws=draws), policy.model, policy.model.equations
        self.y, (self.dips,) = self.dynamics.start + np.zeros(count), stream.generators(1)
        self.lowest, self.earned, self.caught = self.y.copy(), np.zeros(count), np.zeros(count)
        self.broken = np.zeros((len(equations.path) + 1, count), dtype=bool)
        unsure = {*equations.controls, *(equations.states[index] for index in self.dynamics.noisy)}
        names = [equations.tape.names[own.left] | equations.tape.names[own.right] for own in equations.path]
        self.steered = [bool(policy.feedback) and not own & unsure for own in names]
        self.margins, self.strides = np.full((len(names), count), np.nan), np.zeros((len(names), count))
        self.totals, self.emptied = np.zeros((len(equations.integral), count)), np.zeros(count, dtype=bool)

    @np.errstate(all="ignore")  # a run that blows up is reported as one
    def run(self, halvings: int) -> Runs:
        """Each interval of the mesh is halved so often; once less, when the records have ended and all has faded."""
        mesh, clock, dates = self.mesh, Clock(), self.policy.dates
        faded = (self.model.discount * mesh[:-1] >= FADED) & (mesh[:-1] >= self.recorded[-1])
        depths = np.maximum(halvings - faded, 0)
        fine = split(mesh, 2**depths)
        gaps = np.abs(fine[np.clip(fine.searchsorted(dates)[:, None] - [0, 1], 0, len(fine) - 1)] - dates[:, None])
        times = np.union1d(fine, dates[(gaps.min(axis=1) > SAME_MOMENT * mesh[-1]) & (dates < mesh[-1])])
        widths, firsts = np.diff(times), times.searchsorted(mesh).tolist()
        scheduled = self.policy.schedule(times[:-1] + widths / 2)
        records, early, outside = [self._record()], np.zeros((2, self.count)), np.zeros(self.count, dtype=bool)
        paths = brownian_paths(self.stream, mesh, depths + 1, (len(self.dynamics.noisy), self.count))
        for path, (first, last), kept in zip(paths, itertools.pairwise(firsts), np.isin(mesh[1:], self.recorded)):
            clock.check()
            if 2 * (last - first) >= len(path):  # the policy has dates of its own, for which W is taken to be straight
                halves = split(times[first : last + 1] - times[first], np.full(last - first, 2))
                places = halves / halves[-1] * (len(path) - 1)
                below = np.minimum(places.astype(int), len(path) - 2)
                path = path[below] + (places - below)[:, None, None] * (path[below + 1] - path[below])
            increments = np.diff(path, axis=0)
            for k, *dw in zip(range(first, last), increments[::2], increments[1::2]):
                self._step(float(times[k]), float(widths[k]), scheduled[k], dw)
            if kept:
                records.append(self._record())
                outside |= self.policy.outside(records[-1][0])
            early[times[last] <= np.array([1, 2]) / 3 * mesh[-1]] = self.earned
        states, lowest, caught = (np.array(own, dtype=np.float32) for own in zip(*records))
        late, broken = np.diff([*early, self.earned], axis=0), self._finished()
        earned = np.where(np.abs(self.earned) > _BOUNDLESS, np.sign(self.earned) * np.inf, self.earned)
        return Runs(earned, late, states, lowest, caught[1:], broken, self.emptied, outside)

    def _record(self) -> tuple[Array, Array, Array]:
        caught, lowest, self.caught, self.lowest = self.caught, self.lowest, np.zeros(self.count), self.y.copy()
        return self.dynamics.to_states(self.y), self.dynamics.to_states(lowest), caught

    def _step(self, t: float, width: float, scheduled: Array, dw: list[Array]) -> None:
        dynamics, earlier, discount, middle = self.dynamics, self.y, self.model.discount, t + width / 2
        y = dynamics.shaken(earlier, dynamics.noise(t + width / 4, earlier, scheduled), dw[0], width / 2)
        flows = dynamics.flows(middle, y, scheduled, width)
        planned = dynamics.controls(middle, dynamics.to_states(y + flows.rates * (width / 2)), scheduled)
        if self.policy.feedback:
            flows = dynamics.under(middle, y, planned, width)
        flows = dynamics.under(middle, y + flows.rates * (width / 2), planned, width, left=y)
        left, y = y, y + flows.rates * width
        payoff = dynamics.payoff_when_empty(middle, flows) if np.isnan(flows.payoff).any() else flows.payoff
        if np.any(flows.short) and (emptied := (left > 0) & (y <= _GONE * left) & dynamics.space.stock[:, None]).any():
            emptied &= ~dynamics.logs[:, None]
            self.earned += dynamics.earned_in_emptying(middle, flows.x, emptied, scheduled)
        noise = dynamics.noise(t + width * 3 / 4, y, scheduled)
        self.y = dynamics.shaken(y, noise, dw[1], width / 2)
        self.earned += payoff * (width * math.exp(-discount * middle))
        for total, integrand in zip(self.totals, flows.integrands):
            total += integrand * width
        if t < self.recorded[-1]:
            self.caught += flows.harvest * width
            self.emptied |= flows.short
            self._dip(earlier, noise, width)
            self._check(flows, planned)

    def _dip(self, earlier: Array, noise: list[Any], width: float) -> None:
        """The lowest point between two steps, drawn from its law for a Brownian bridge."""
        dynamics, lowest = self.dynamics, np.minimum(earlier, self.y)
        for index, size in zip(dynamics.noisy, noise):
            scaled = dynamics.space.proportional[index] and not dynamics.logs[index]
            one, other = (np.log(own[index]) if scaled else own[index] for own in (earlier, self.y))
            spread = 2 * width * size**2 * self.dips.standard_exponential(self.count)
            dip = (one + other - np.sqrt((other - one) ** 2 + spread)) / 2
            lowest[index] = np.fmin(lowest[index], np.exp(dip) if scaled else dip)
        np.minimum(self.lowest, lowest, out=self.lowest)

    def _check(self, flows: Flows, planned: list[Any]) -> None:
        numbers = self.model.numbers
        for index, (own, left, right) in enumerate(zip(self.model.equations.path, flows.sides[::2], flows.sides[1::2])):
            margin = left - right
            if self.steered[index]:  # a rule turns a state back only once a step has taken it over the line
                self.strides[index] = np.fmax(self.strides[index], np.abs(margin - self.margins[index]))
                self.margins[index] = margin
            self.broken[index] |= _breaks(left, own.relation, right, self.strides[index])
        for u, low, high in zip(planned, numbers.lower, numbers.upper):
            slack = _INSIDE * max(abs(own) for own in (low, high, _INSIDE) if math.isfinite(own))
            self.broken[-1] |= (u < low - slack) | (u > high + slack)

    def _finished(self) -> Array:
        """Add the terminal payoff, and say what each run broke."""
        equations, end, last = self.model.equations, float(self.mesh[-1]), []
        ends = [side for own in (*equations.final, *equations.integral) for side in (own.left, own.right)]
        terminal, *sides = self.dynamics.at_the_end(end, self.dynamics.to_states(self.y), [equations.terminal, *ends])
        if end == self.model.numbers.longest:
            self.earned += math.exp(-self.model.discount * end) * terminal
        lefts = [*sides[: 2 * len(equations.final) : 2], *self.totals]
        for own, left, right in zip((*equations.final, *equations.integral), lefts, sides[1::2]):
            last.append(_breaks(left, own.relation, right) | np.zeros(self.count, dtype=bool))
        return np.array([*self.broken[:-1], *last, self.broken[-1]])


def _breaks(left: Any, relation: str, right: Any, allowed: Any = 0.0) -> Any:
    excess = np.abs(left - right) if relation == "==" else left - right if relation == "<=" else right - left
    return excess > allowed + _BROKEN * (np.abs(left) + np.abs(right))
