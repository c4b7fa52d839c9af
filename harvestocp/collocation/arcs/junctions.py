"""What an arc structure asks for: a control law on each phase, and conditions where phases meet.

A junction that brings new invariants must meet them; one that only drops some needs nothing; and at any other, one
signal must cross zero.
"""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from harvestocp.numerics.arrays import TINY, Array
from harvestocp.pontryagin.control_laws import (
    ControlLaw,
    canonical,
    law_for,
    settings_for,
    variable_scales,
    variables_at,
)
from harvestocp.pontryagin.scaled_model import ScaledModel
from harvestocp.pontryagin.trajectory import Trajectory
from harvestocp.structure.arc_structure import FREE, ArcStructure

_IDENTICALLY_ZERO = 1e-12  # a scaled signal that is only rounding


class NoExactSolve(Exception):
    """The structure has no square system, and the message says why."""


class HigherOrder(NoExactSolve):
    """An arc of a kind that the exact solve does not cover."""


@dataclass(frozen=True)
class JunctionCondition:
    """The controls and multipliers of a phase at one of its ends, as extra unknowns, and what must vanish there."""

    phase: int
    junction: int
    invariants: tuple[int, ...] = ()
    signal: int | None = None


class Junctions:
    def __init__(self, model: ScaledModel, structure: ArcStructure, guess: Trajectory, endless: bool) -> None:
        self.model, self.structure, self.endless = model, structure, endless
        self.system, self.form = model.system, canonical(model.system)
        self.nw = self.system.m + len(self.system.path)
        self.settings = np.array([settings_for(model, mode) for mode in structure.modes])
        self.laws = self._laws(guess)
        self.conditions = self._conditions(guess)

    def _laws(self, guess: Trajectory) -> list[ControlLaw]:
        times = self.structure.times
        near = variables_at(self.model, guess((times[1:] + times[:-1]) / 2))
        laws = [law_for(self.model, mode, point) for mode, point in zip(self.structure.modes, near)]
        if not np.isfinite(self.settings).all():
            raise NoExactSolve("a control would have to sit at a limit that it does not have")
        for law in laws:
            if not law.first_order:
                rows = {row for row, level in law.tags if level >= 2}
                if rows and max(rows) >= self.system.m:
                    label = self.system.path[max(rows) - self.system.m].label
                    terms = self.system.terms()
                    moving = ca.jtimes(terms.path, self.system.x, terms.rates) + terms.path
                    if ca.depends_on(moving[max(rows) - self.system.m], self.system.u):
                        raise NoExactSolve(f"the constraint '{label}' binds where the controls have no room to hold it")
                    raise HigherOrder(
                        f"the controls act on the constraint '{label}' only through other states (its order is above 1)"
                    )
                name = self.system.equations.controls[min(rows)]
                if law.equations is None:
                    raise HigherOrder(f"Pontryagin's conditions leave {name} undetermined over a stretch of time")
                raise HigherOrder(
                    f"{name} has a singular arc of order 2, at whose junctions the optimal control chatters"
                )
        return laws

    def _conditions(self, guess: Trajectory) -> list[JunctionCondition]:
        conditions, pinned = [], self.structure.pinned
        for phase, law in enumerate(self.laws):
            inherited = () if pinned[phase] else self.laws[phase - 1].tags
            if fresh := tuple(index for index, tag in enumerate(law.tags) if tag not in inherited):
                conditions.append(JunctionCondition(phase, phase, invariants=fresh))
            elif not pinned[phase] and len(law.tags) == len(inherited):
                conditions.append(self._switch(phase, guess))
        if self.endless or not self.structure.end_pinned:
            conditions.append(JunctionCondition(len(self.laws) - 1, len(self.laws)))
        return conditions

    def _switch(self, junction: int, guess: Trajectory) -> JunctionCondition:
        """The signal that crosses zero at a plain switch: of those that could, the nearest in the guess."""
        modes, times, m = self.structure.modes, self.structure.times, self.system.m
        options = []
        for item in np.flatnonzero(modes[junction] != modes[junction - 1]).tolist():
            before = modes[junction - 1, item]
            watched = before != FREE if item < m else before == 0 or item >= self.nw
            options.append(JunctionCondition(junction - 1 if watched else junction, junction, signal=item))

        def distance(condition: JunctionCondition) -> float:
            ends = times[junction], (times[condition.phase] + times[condition.phase + 1]) / 2
            variables = self.held(variables_at(self.model, guess(np.array(ends))), condition.phase)
            values, entries = self.form.linear_signals(variables, self.settings[condition.phase])
            own = self.form.linear_signals.rows == condition.signal
            length = np.abs(entries[0, own]) @ variable_scales(self.model)[self.form.linear_signals.columns[own]]
            here, midway = np.abs(values[:, condition.signal]) / (length + TINY)
            return float(here) if midway > _IDENTICALLY_ZERO else np.inf  # one that is zero all along marks no moment

        return min(options, key=distance) if len(options) > 1 else options[0]

    def held(self, variables: Array, phase: int) -> Array:
        """With the controls at a limit, and the multipliers of idle constraints, set as the phase has them."""
        mode, m = self.structure.modes[phase], self.system.m
        w = variables[..., -self.nw :]
        w[..., :m] = np.where(mode[:m] == FREE, w[..., :m], self.settings[phase, -m - 1 : -1])
        w[..., m:] *= mode[m : self.nw]
        return variables
