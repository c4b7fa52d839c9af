"""What an arc structure asks for: a control law on each phase, and conditions where phases meet.

A junction that brings new invariants must meet them; one that only drops some needs nothing; and at any other, one
signal must cross zero. An arc with 2k invariants needs k unknowns at each end. Its own time is one. At an end of order
2 the other is a jump in the costates if the arc holds a state, and otherwise the time of the nearest switch, at which
the switching function is then only nearly zero.
"""

import functools
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from harvestocp.numerics.arrays import TINY, Array
from harvestocp.pontryagin import hamiltonian
from harvestocp.pontryagin.canonical.control_laws import ControlLaw, law_for, opened_in, plain_law
from harvestocp.pontryagin.canonical.equations import canonical, settings_for, variable_scales, variables_at
from harvestocp.pontryagin.scaled_model import ScaledModel
from harvestocp.pontryagin.trajectory import JUST_BEFORE, Trajectory
from harvestocp.structure.arc_structure import FREE, ArcStructure

MOST_ENTRIES = 1.2e8  # of the Jacobian's factors, which is about 2 GB with all that goes with them
_IDENTICALLY_ZERO = 1e-12  # a scaled signal that is only rounding
_NO_JUMP = 1e-9  # in a scaled invariant: what a steep series adds between the two sides of a date
_SECOND_ORDER = 4  # invariants of such an arc
_LEAP = 1e-2  # of its scale: a control that moves less leaves its limit smoothly, whatever rounding says of H there
_SHARPEST_KINK = 1e-4  # of its margin's scale: sharp enough to show each crossing


class NoExactSolve(Exception):
    """The structure has no square system, and the message says why."""


class TooLarge(NoExactSolve):
    """Nor would any other reading of the same arcs fit the memory."""


@dataclass(frozen=True)
class JunctionCondition:
    """The controls and multipliers of a phase at one of its ends, as extra unknowns, and what must vanish there."""

    phase: int
    junction: int
    invariants: tuple[int, ...] = ()
    signal: int | None = None
    touches: int | None = None  # a constraint that the path meets at a tangent here
    level: bool = False  # whether the Hamiltonian must equal that of the condition before


class Junctions:
    """`jumps` has the junction and the constraint of each jump in the costates.

    A logarithmic `barrier` of that scaled weight stands for all limits and inequalities, and smooths the kinks.
    `barred` says, for each phase, on which entries of w it acts. At the dates in `breaks`, an arc begins anew.
    """

    def __init__(
        self, model: ScaledModel, structure: ArcStructure, guess: Trajectory, endless: bool, barrier: float = 0.0
    ) -> None:
        self.guess = guess
        self.model, self.structure, self.endless, self.barrier = model, structure, endless, barrier
        self.system, self.form = model.system, canonical(model.system, "smoothed" if barrier else "branched")
        self.nw, self.opened = self.system.m + len(self.system.path), opened_in(self.system, structure.modes)
        if len(structure.modes) * 2 * (2 * self.system.n + self.nw) ** 2 > MOST_ENTRIES:
            raise TooLarge(
                f"{len(structure.events):,} switches among {self.system.n} states are too many for the exact solve"
            )
        modes, kinds = np.unique(structure.modes, axis=0, return_inverse=True)  # a series has many phases alike
        self.settings = np.array([settings_for(model, mode) for mode in modes])[kinds.ravel()]
        if not np.isfinite(self.settings).all():
            raise NoExactSolve("a control would have to sit at a limit that it does not have")
        if barrier:
            widths = max(barrier**0.5, _SHARPEST_KINK) * model.scales.margin
            self.settings[:, len(model.p) : len(model.p) + len(widths)] = widths
        self.barred = self._barred()
        plain = [plain_law(self.form, own) for own in opened_in(self.system, modes) if barrier]
        self.laws = [plain[kind] for kind in kinds.ravel()] if barrier else self._laws(guess)
        self.breaks = structure.dated if barrier else structure.dated & ~self._passed(guess)
        self.jumps = self._jumps()

    def _barred(self) -> Array:
        limited = np.append(np.isfinite(self.model.limits).any(axis=0), ~self.system.path_equal)
        return np.asarray(self.opened & limited & bool(self.barrier))

    def _laws(self, guess: Trajectory) -> list[ControlLaw]:
        times, modes = self.structure.times, self.structure.modes
        near = variables_at(self.model, guess((times[1:] + times[:-1]) / 2))
        # The law with the most free controls makes those within it easy.
        order = np.argsort(-self.opened.sum(axis=1), kind="stable").tolist()
        found = {phase: law_for(self.model, modes[phase], near[phase]) for phase in order}
        for law in (laws := [found[phase] for phase in range(len(modes))]):
            if law.equations is None:
                if (row := law.tags[-1][0]) >= self.system.m:
                    label = self.system.path[row - self.system.m].label
                    raise NoExactSolve(f"the constraint '{label}' binds where the controls have no room to hold it")
                name = self.system.equations.controls[row]
                raise NoExactSolve(f"Pontryagin's conditions leave {name} undetermined over a stretch of time")
        return laws

    def _passed(self, guess: Trajectory) -> Array:
        """The dates that an arc runs through, since none of its invariants jumps, as when a series only bends."""
        structure, passed, within = self.structure, np.zeros(len(self.laws) + 1, dtype=bool), defaultdict(list)
        for junction, (event, before, law) in enumerate(zip(structure.events, self.laws, self.laws[1:]), 1):
            if event.pinned and not event.changes and event.touches is None and law.tags and law is before:
                within[law].append(junction)
        for law, junctions in within.items():
            assert law.equations
            points = variables_at(self.model, guess(structure.times[junctions]))
            nudge = JUST_BEFORE * structure.end * np.eye(1, points.shape[1])
            sides = [law.equations.values(points + own * nudge, self.settings[junctions]) for own in (-1, 1)]
            slopes = law.equations.dense(points[0], self.settings[junctions[0]])[1][self.nw :]
            sizes = np.abs(slopes[:, 1:]) @ variable_scales(self.model)[1:]
            passed[junctions] = (np.abs(sides[1] - sides[0])[:, self.nw :] <= _NO_JUMP * sizes).all(axis=1)
        return passed

    def _changed(self, junction: int) -> tuple[set[tuple[int, int]], set[tuple[int, int]]]:
        """The tags of the invariants that begin, and of those that end, at an inner junction."""
        before, after = set(self.laws[junction - 1].tags), set(self.laws[junction].tags)
        return after - before, before - after

    def chatters(self, junction: int) -> list[tuple[int, int]]:
        """Each control whose singular arc of order 2 has an end here, and -1 if that is its entry or 1 if its exit."""
        return [
            (item, side)
            for side, tags in zip((-1, 1), self._changed(junction))
            for item, level in sorted(tags)
            if item < self.system.m and level == _SECOND_ORDER - 1
        ]

    def _jumps(self) -> list[tuple[int, int]]:
        jumps = []
        for junction, event in enumerate(self.structure.events, 1):
            if event.touches is not None:
                jumps.append((junction, event.touches))
            for constraint in () if self.barrier else self.system.state_only:
                before, after = self.opened[junction - 1 : junction + 1, self.system.m + constraint]
                deep = max(map(len, self._changed(junction))) >= _SECOND_ORDER and not self.chatters(junction)
                needed = (before or after) and (self.breaks[junction] or (deep and before != after))
                if needed and constraint != event.touches:
                    jumps.append((junction, constraint))
        return jumps

    @functools.cached_property
    def conditions(self) -> list[JunctionCondition]:
        conditions, structure, guess, spare = [], self.structure, self.guess, set[int | None]()
        for junction in range(1, len(self.laws)):
            spare |= {structure.next_change(item, junction, side) for item, side in self.chatters(junction)}
        for phase, (law, pinned) in enumerate(zip(self.laws, structure.pinned)):
            inherited = () if self.breaks[phase] else self.laws[phase - 1].tags
            if fresh := tuple(index for index, tag in enumerate(law.tags) if tag not in inherited):
                conditions.append(JunctionCondition(phase, phase, invariants=fresh))
            if phase and (touches := structure.events[phase - 1].touches) is not None:
                held = self.opened[phase, self.system.m + touches]
                conditions.append(JunctionCondition(phase - int(held), phase, touches=touches))
            elif not (fresh or pinned or phase in spare) and len(law.tags) == len(inherited):
                conditions += self._switch(phase, guess)
        if structure.cycle_start is None and (self.endless or not structure.end_pinned):
            conditions.append(JunctionCondition(len(self.laws) - 1, len(self.laws)))
        return conditions

    def _switch(self, junction: int, guess: Trajectory) -> list[JunctionCondition]:
        """The signal that crosses zero at a plain switch: of those that could, the nearest in the guess."""
        modes, times, m = self.structure.modes, self.structure.times, self.system.m
        if self._leaps(junction, guess):
            return [JunctionCondition(junction - 1, junction), JunctionCondition(junction, junction, level=True)]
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

        return [min(options, key=distance) if len(options) > 1 else options[0]]

    def _leaps(self, junction: int, guess: Trajectory) -> bool:
        """Whether a control leaves a limit at which H is convex in it. It can then only leap to an equal maximum."""
        sides = self.structure.modes[junction - 1 : junction + 1, : self.system.m]
        if not (changing := (sides[0] != sides[1]) & ~self.system.piecewise_linear).any():
            return False
        points = guess(self.structure.times[[junction, junction]])
        u = np.where(sides == FREE, points.u, np.where(sides < 0, *self.model.limits))
        curvature = hamiltonian.evaluate(self.model, points._replace(u=u))["curvature"]
        far = np.abs(u[0] - u[1]) > _LEAP * self.model.scales.control
        return bool((changing & far & (sides != FREE) & (curvature > 0)).any())

    def held(self, variables: Array, phase: int) -> Array:
        """With the controls at a limit, and the multipliers of idle constraints, set as the phase has them."""
        mode, m = self.structure.modes[phase], self.system.m
        w = variables[..., -self.nw :]
        w[..., :m] = np.where(mode[:m] == FREE, w[..., :m], self.settings[phase, -m - 1 : -1])
        w[..., m:] *= mode[m : self.nw]
        return variables
