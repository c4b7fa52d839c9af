"""A horizon that is chosen, split into spans within which the payoff does not jump with it.

No slope shows a premium for a stand of forty years, nor a price that steps on the last date allowed.
"""

import dataclasses
import itertools
import math

import numpy as np

from harvestocp.errors import error_at
from harvestocp.model.cases import MOST_CASES
from harvestocp.model.equations import HORIZON
from harvestocp.model.formulas.last_moment import jumps_in_time
from harvestocp.model.formulas.parser import canonical
from harvestocp.model.problem import Problem, equations_of, numbers_of, range_of
from harvestocp.model.reformulation import unused_name
from harvestocp.model.specification import Choice
from harvestocp.numerics.arrays import Array
from harvestocp.numerics.discontinuities import find_jumps

GAP = 1e-8  # of the horizon: how far a span keeps from a jump, which is more than a knot needs
_LOCATED = 1e-14  # of the range's logarithm
_SAMPLES, _FAR = 4000, 1e6  # lengths that are looked at; and how far, on either side of one unit of time
_DISCOUNTED_AWAY = 20  # discounting times, after which no jump matters
_TURNS = ("step", "sign", "floor", "min", "max", "abs")

Span = tuple[float, float]


class Spans:
    """`spans` is empty if there is nothing to split. A limit with a jump on it is a span of its own, of no width."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.equations, self.spans = problem, (equations := equations_of(problem)), list[Span]()
        tape, chosen = equations.tape, {canonical(name): name for name in problem.choices}
        self.choice = chosen.get(canonical(problem.horizon.strip()), "") if isinstance(problem.horizon, str) else ""
        if not (self.choice or equations.free_horizon):
            return
        others = (equations.varying - {"t"}) | (set(problem.choices) - {self.choice})
        dated = jumps_in_time(tape, equations.at_the_end, equations.varying)
        self._dates = [own for own in dated if not tape.names[own] & others]
        needed = tape.needed_by(*equations.stated, *equations.slots.values()) if equations.names_horizon else []
        self._lengths = [
            own
            for own in needed
            if tape.nodes[own].op in _TURNS and tape.names[own] & (others | {"t", HORIZON}) == {HORIZON}
        ]
        if self._dates or self._lengths:
            self.spans = self._split()

    def _split(self) -> list[Span]:
        numbers, tables = numbers_of(self.problem), self.equations.tape.tables
        low, high = range_of(self.problem, self.choice) if self.choice else (numbers.shortest, numbers.longest)
        if not low < high:
            return []
        far = high if high < math.inf else low + (_DISCOUNTED_AWAY / numbers.discount if numbers.discount > 0 else _FAR)
        first = max(low, min(far, 1.0) / _FAR)
        grid = np.union1d(np.linspace(first, far, _SAMPLES), np.geomspace(first, far, _SAMPLES))
        # The dates of a series, or more than can be solved, are left to the search, which tries each.
        inner = self._breaks(self._lengths + [own for own in self._dates if own not in tables], grid)
        if len(inner) >= MOST_CASES and len(inner := self._breaks(self._lengths, grid)) >= MOST_CASES:
            raise error_at(
                ("objective", HORIZON),
                f"the formulas turn or jump with it in {len(inner) + 1:,} cases, and the limit is {MOST_CASES}. Narrow "
                "its range, or write t for it in the terminal payoff.",
            )
        on_limits = [
            own
            for own in (low, high)
            if 0 < own < math.inf and self._differ(self._dates + self._lengths, *np.outer([1 - GAP, 1 + GAP], own))[0]
        ]
        spans = [
            (a * (1 + GAP * (a > low or a in on_limits)), b * (1 - GAP * (b < high or b in on_limits)))
            for a, b in itertools.pairwise([low, *inner.tolist(), high])
        ]
        spans = [(own, own) for own in on_limits] + [(a, b) for a, b in spans if a < b]
        return spans if len(spans) > 1 else []

    def _breaks(self, nodes: list[int], grid: Array) -> Array:
        if not nodes:
            return np.zeros(0)
        changes = np.flatnonzero(self._differ(nodes, grid[:-1], grid[1:]))
        if len(changes) > MOST_CASES + 1:  # too many to be worth locating
            return np.asarray(grid[changes])
        found = np.exp(find_jumps(lambda a, b: self._differ(nodes, np.exp(a), np.exp(b)), np.log(grid), _LOCATED))
        return np.asarray(found[(found > grid[0] * (1 + GAP)) & (found < grid[-1] * (1 - GAP))])

    def _differ(self, nodes: list[int], one: Array, other: Array) -> Array:
        return np.asarray((self._outcomes(nodes, one) != self._outcomes(nodes, other)).any(axis=0))

    def _outcomes(self, nodes: list[int], lengths: Array) -> Array:
        tape, values = self.equations.tape, dict(zip(self.equations.parameters, numbers_of(self.problem).parameters))
        values |= dict.fromkeys(["t", self.choice, *[HORIZON] * self.equations.names_horizon], lengths)
        found = tape.evaluate(values, [*nodes, *(tape.nodes[own].args[0] for own in nodes)])
        # A kink is on one branch where it equals its first argument.
        kinds = [
            found[own] == found[tape.nodes[own].args[0]] if tape.nodes[own].op in ("min", "max", "abs") else found[own]
            for own in nodes
        ]
        return np.nan_to_num(np.array(kinds, dtype=float))

    def at(self, length: float) -> list[Span]:
        """The span of this horizon, and then those that it is at the edge of."""
        distances = {own: max(own[0] - length, length - own[1], 0.0) for own in self.spans}
        nearest = sorted(distances, key=distances.__getitem__)
        return nearest[:1] + [own for own in nearest[1:] if distances[own] < 100 * GAP * length]

    def within(self, span: Span) -> Problem:
        problem, (low, high) = self.problem, span
        if self.choice:
            own = problem.choices[self.choice]
            default = float(np.clip(numbers_of(problem).values[self.choice], low, high))
            choice = dataclasses.replace(own, min=low, max=high, default=default)
            return problem.replace(choices={**problem.choices, self.choice: choice})
        if low < high:
            return problem.replace(horizon=span)
        name = HORIZON if self.equations.names_horizon else unused_name(problem, "length")
        return problem.replace(choices={**problem.choices, name: Choice(low, high)}, horizon=name)
