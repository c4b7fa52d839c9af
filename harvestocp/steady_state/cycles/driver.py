"""The branches of limit cycles from all Hopf points of a diagram, as plain data."""

import itertools
import math
from collections.abc import Sequence

import casadi as ca
import numpy as np

from harvestocp.numerics.arrays import Array, runs_of
from harvestocp.numerics.kernel import Kernel, column
from harvestocp.results.curves import Named
from harvestocp.results.equilibrium import CycleBranch
from harvestocp.steady_state.continuation import StabilityChange
from harvestocp.steady_state.cycles.budget import Budget
from harvestocp.steady_state.cycles.corrector import Corrector, Cycle
from harvestocp.steady_state.cycles.field import CycleField
from harvestocp.steady_state.cycles.hopf import criticality, hopf_point
from harvestocp.steady_state.cycles.interpolation import Arc
from harvestocp.steady_state.cycles.landmarks import exponent_sign
from harvestocp.steady_state.cycles.text import degenerate_note, ending_note, no_branch_note
from harvestocp.steady_state.cycles.walk import Ending, Walk
from harvestocp.steady_state.equilibrium_equations import EquilibriumEquations
from harvestocp.steady_state.vector_field import VectorField

_WORK, _WORK_OF_A_BRANCH = 1.5e9, 1e9  # in the units of `Budget`: a branch may take some 150 cycles of 30 states
_BESIDE = 1e-7  # of a state's scale: well above the error of a Hopf point
_NEWBORN = 0.2  # the swing below which a cycle may be too near its Hopf point for its multiplier to differ from 1


class LimitCycles:
    """`criticality` has an entry for each Hopf point. Each branch has a point at the `values` that it passes."""

    def __init__(
        self,
        field: VectorField,
        rest: EquilibriumEquations,
        hopfs: Sequence[StabilityChange],
        interval: tuple[float, float],
        values: Sequence[float],
    ) -> None:
        self.branches: list[CycleBranch] = []
        self.criticality: list[str | None] = [None] * len(hopfs)
        self.notes: list[str] = []
        self._hopfs, self._values, self._work = hopfs, values, _WORK
        self._reached: list[StabilityChange | None] = []
        for index, event in enumerate(hopfs):
            try:
                self._start(CycleField(field, rest, event, interval), index, _on_a_kink(field, rest, event.y))
            except Exception as error:  # the equilibria are still worth having; an interrupt is kept by its guard
                self.notes.append(no_branch_note(rest.parameters[0], event.y[-1], _described(error)))

    def _start(self, field: CycleField, index: int, kinked: bool) -> None:
        event = self._hopfs[index]
        hopf = hopf_point(field, event)
        self.criticality[index] = None if kinked else criticality(field, hopf)
        if self.criticality[index] is None:
            self.notes.append(degenerate_note(field.parameter, hopf.value))
        if any(own is event for own in self._reached):
            return
        budget = Budget(allowed := min(_WORK_OF_A_BRANCH, self._work / (len(self._hopfs) - index)))
        walk = Walk(Corrector(field, budget), hopf, self._hopfs, self._values)
        try:
            ending = walk.run()
        except Exception as error:  # and so are the cycles up to here
            ending = Ending("stopped", _described(error))
        self._work -= allowed - budget.left
        self._reached.append(ending.hopf)
        if len(walk.cycles) == 1:
            self.notes.append(no_branch_note(field.parameter, hopf.value, ending.detail or "they leave the range"))
            return
        self.branches.append(branch := _branch(field, walk.cycles, ending))
        last = walk.cycles[-1]
        may_return = exponent_sign(last) > 0 and last.multiplier.crossing == "branch point"  # as before a fold
        if ending.kind != "hopf" and (ending.kind != "interval" or may_return):
            self.notes.append(ending_note(branch, ending.detail))


def _on_a_kink(field: VectorField, rest: EquilibriumEquations, point: Array) -> bool:
    """There the derivatives say nothing of the cycles."""
    if not field.system.kinks:
        return False
    names = [*rest.states, *rest.parameters]
    variables = field.vector(names)
    margins = [own for own in field.fixed(field.terms.margins).elements() if ca.depends_on(own, variables)]
    unknown = [own for own in ca.symvar(column(margins)) if not ca.depends_on(own, variables)]
    kernel = Kernel([variables], margins=column([own for own in margins if not ca.depends_on(own, column(unknown))]))
    reach = _BESIDE * np.append(rest.scale, 0.0) * np.vstack([np.eye(len(names)), -np.eye(len(names))])
    return bool(np.ptp(np.sign(kernel(point + reach)["margins"]), axis=0).any())


def _described(error: Exception) -> str:
    return f"the computation failed ({type(error).__name__}: {str(error)[:80]})"


def _branch(field: CycleField, cycles: list[Cycle], ending: Ending) -> CycleBranch:
    signs = _signs(cycles, ending)
    summaries, stable = [cycles[0].summary[None]], [signs[0] < 0]
    for index, (before, after) in enumerate(itertools.pairwise(cycles)):
        summaries.append(own := Arc(field, before, after).sampled())
        stable += [signs[index] + signs[index + 1] < 0] * (len(own) - 1) + [signs[index + 1] < 0]
    table, size = np.vstack(summaries), field.size
    lowest, highest = (Named(zip(field.names, field.to_states(table[:, k : k + size]).T)) for k in (0, size))
    changes = tuple((own.mark, own.value, math.exp(own.summary[-2])) for own in cycles if own.mark)
    periods = np.exp(table[:, -2])
    return CycleBranch(table[:, -1], periods, lowest, highest, np.array(stable), changes, ending.kind, field.parameter)


def _signs(cycles: list[Cycle], ending: Ending) -> Array:
    """Of the exponents. They fade at a Hopf point and as a stock dies out, and there the last clear sign holds."""
    signs = np.array([exponent_sign(own) for own in cycles])
    for order in (np.arange(len(cycles)), np.arange(len(cycles))[::-1]):
        count = runs_of(signs[order])[0][1]
        fading = cycles[order[count - 1]].swing < _NEWBORN or (ending.kind == "extinction" and order[0] > 0)
        if not signs[order[0]] and count < len(cycles) and fading:
            signs[order[:count]] = signs[order[count]]
    changing = np.array([bool(own.mark) for own in cycles[1:-1]], dtype=bool) & (signs[:-2] * signs[2:] < 0)
    signs[1:-1][changing] = 0
    return signs
