"""The two rules by which a sweep moves its control from pass to pass."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from harvestocp.numerics.arrays import TINY, Array, least_squares
from harvestocp.numerics.clock import Clock
from harvestocp.pontryagin import hamiltonian
from harvestocp.pontryagin.trajectory import Points
from harvestocp.settings import Sweep
from harvestocp.sweep.multipliers import Multipliers
from harvestocp.sweep.passes import ForwardPass, Passes
from harvestocp.sweep.pricing import GENTLE, MET, Pricing

_FEWEST_PASSES = 300  # the objective settles long before the junctions do
_TO_THE_BOUNDARY = 0.3  # the share of its distance from a steep limit that a step must leave
_NO_CHANGE = 1e-12  # of a control's scale: rounding
_FIRST_STEP = 0.3  # of the projected update; backtracking finds the right one from here
PROJECTED_PASSES = 20_000  # by default; its error falls as 1/passes², so this is far more than is needed
_TEXTBOOK_PASSES = 2000  # by default; where it converges at all it does so in hundreds
_REMEASURE = 25  # passes between measurements of the resistance, which changes slowly
_STEP_GROWTH = 1.05  # so that a step that was cut can recover
_REPRICE, _REPRICE_PATH = 20, 200  # passes in which the control can answer final prices, and a price on every step
_NO_PENALTY = 1e-12  # of the usual one: the textbook has none
_LEAST_EFFECT = 1e-6  # keeps the step of a control without effect finite
ROUNDING = 1e-14  # of the merit: a loss this small is no reason to cut a step
_MOST_HALVINGS = 50  # by then a step moves nothing
_LONGEST_STEP = 1e6  # a step that every limit clips would otherwise grow without end
_SETTLED = 1e-2  # a change in the control, over the miss, at which the prices are worth correcting
_UNDECIDED = 1e-3  # of its range: a linear control this far from both limits is the mean of jumps
_RESPONDING = 0.9  # an excess that shrinks by this has answered the prices, so the secant can be trusted


class Pass(NamedTuple):
    """The objective after a pass, and the most that it moved a control, as a share of that control's range."""

    objective: float
    change: float


@dataclass(eq=False)
class Iteration:
    """`run` is the latest usable iterate; `trouble` stays empty only if the sweep converged."""

    passes: Passes
    run: ForwardPass
    gains: Array  # of a feedback that keeps near the run; zero if none is known
    settings: Sweep
    clock: Clock
    history: list[Pass] = field(default_factory=list)
    trouble: str = ""

    @property
    def out_of_time(self) -> str:
        return f"the time limit of {self.clock.limit:g} s ran out"

    def accept(self, run: ForwardPass) -> None:
        change = float((np.abs(run.u - self.run.u) / self.passes.model.scales.control).max())
        self.run = run
        self.history.append(Pass(self.passes.model.equations.sense * run.objective, change))

    def may_go_on(self, default: int) -> bool:
        if self.clock.left <= 0:
            self.trouble = self.out_of_time
        elif len(self.history) >= (self.settings.max_passes or default):
            self.trouble = (
                f"after {len(self.history)} passes the control still moved by "
                f"{self.history[-1].change:.2g} of its range"
            )
        else:
            Clock().check(f"sweeping, pass {len(self.history)}")  # for progress and interrupts alone
        return not self.trouble

    def limited(self, u: Array, near: Array) -> Array:
        return np.clip(u, *self.limits(near))

    def limits(self, near: Array) -> tuple[Array, Array]:
        """The controls' limits, but only part of the way from `near` to a steep one."""
        model = self.passes.model
        lower, upper = model.limits
        lower = np.where(
            model.steep[0],
            np.maximum(lower + _TO_THE_BOUNDARY * (near - lower), lower + _NO_CHANGE * model.scales.control),
            lower,
        )
        return lower, np.where(model.steep[1], upper - _TO_THE_BOUNDARY * (upper - near), upper)


def projected(state: Iteration, fewest: int = _FEWEST_PASSES) -> None:
    """Step along the current-value switching function and clip, with momentum that restarts when it overshoots.

    On a singular arc the switching function shrinks as the control comes right, so the steps do too.
    """
    passes = state.passes
    step, momentum, previous = _FIRST_STEP, 1.0, state.run.u
    first, pricing = len(state.history), Pricing(passes, state.settings.tolerance, GENTLE)
    while state.may_go_on(PROJECTED_PASSES):
        count, following = len(state.history) - first, (1 + math.sqrt(1 + 4 * momentum**2)) / 2
        ahead = state.run
        if momentum > 1:
            ahead = passes.forward(state.limited(ahead.u + (momentum - 1) / following * (ahead.u - previous), ahead.u))
            ahead = ahead if ahead.merit > -math.inf else state.run
        switching, costates = passes.backward(ahead)
        if not np.isfinite(switching).all():
            state.trouble = "the costates overflowed"
            return
        if count % _REMEASURE == 0 or passes.model.steep.any():
            resistance = _resistance(passes, ahead, costates)
        trial, step = _backtracked(state, ahead, switching, resistance, _STEP_GROWTH * step)
        previous, momentum = state.run.u, following if trial.merit >= state.run.merit else 1.0
        state.accept(trial)
        wait = _REPRICE_PATH if passes.path.miss(trial.path_excess) else _REPRICE
        if count % wait == 0 and count and pricing.reprice(trial):
            state.run = passes.forward(trial.u)
            state.trouble = pricing.trouble
        # The error falls about as 1/passes², so the last third's gain exceeds all that is still to come.
        if count >= fewest and count % 10 == 0 and pricing.met(trial):
            objectives = [entry.objective for entry in state.history[-(count // 3) :]]
            if np.ptp(objectives) <= state.settings.tolerance * passes.scale(trial):
                return
    state.trouble += pricing.missed(state.run)


def _resistance(passes: Passes, run: ForwardPass, costates: Array) -> Array:
    """The switching function that should move a control by one unit, at each step.

    It is small where the control has little effect, as has a tax on a dwindling fleet, and large where H is curved.
    """
    curvature = hamiltonian.evaluate(passes.model, _midway(passes, run, costates))["curvature"]
    return np.asarray(leverage(passes, run, costates) + np.abs(np.nan_to_num(curvature)))


def leverage(passes: Passes, run: ForwardPass, costates: Array) -> Array:
    """The natural size of H's curvature in each control, at each step, by the effect that the control has."""
    model = passes.model
    effect = np.clip(hamiltonian.influence(model, _midway(passes, run, costates))[0], _LEAST_EFFECT, 1.0)
    return np.asarray(effect * model.scales.flow / model.scales.control**2)


def _backtracked(
    state: Iteration, start: ForwardPass, switching: Array, resistance: Array, step: float
) -> tuple[ForwardPass, float]:
    """The longest step, by halving, that gains what its slope promises."""
    passes = state.passes
    weights = passes.weights[:, None]
    rounding = ROUNDING * (passes.model.scales.value + abs(start.merit))
    for _ in range(_MOST_HALVINGS):
        trial = passes.forward(state.limited(start.u + step * switching / resistance, start.u))
        moved = trial.u - start.u
        if (
            trial.merit
            >= start.merit + (weights * moved * (switching - moved * resistance / (2 * step))).sum() - rounding
        ):
            return trial, min(step, _LONGEST_STEP)
        step /= 2
    return state.run, 1 / _LONGEST_STEP


def textbook(state: Iteration) -> None:
    """Average the last control with the one that maximizes the Hamiltonian (Lenhart & Workman 2007)."""
    passes, settings = state.passes, state.settings
    relaxation = settings.relaxation or 0.5
    secant = _Secant(passes.final)
    passes.path.penalty *= _NO_PENALTY
    while state.may_go_on(_TEXTBOOK_PASSES):
        before = state.run
        trial = passes.forward(before.u + relaxation * (_maximizer(state, *passes.backward(before)) - before.u))
        if trial.merit == -math.inf:
            state.trouble = f"the states overflowed in pass {len(state.history) + 1}. Try a smaller relaxation"
            return
        state.accept(trial)
        change = np.abs(trial.u - before.u).sum(axis=0) / (
            np.abs(trial.u).sum(axis=0) + 1e-9 * passes.model.scales.control
        )
        if change.max() <= settings.tolerance and passes.final.miss(trial.final_excess) <= max(MET, settings.tolerance):
            return
        if change.max() <= _SETTLED * relaxation * min(passes.final.miss(trial.final_excess), 0.1):
            secant.reprice(trial.final_excess[0])
            state.run = passes.forward(trial.u)
    lower, upper = passes.model.limits
    undecided = (
        np.minimum(state.run.u - lower, upper - state.run.u) > _UNDECIDED * (upper - lower)
    ) & passes.model.system.linear
    if undecided.any():
        name = passes.model.equations.controls[int(undecided.sum(axis=0).argmax())]
        state.trouble += (
            f". '{name}' enters the Hamiltonian linearly and keeps jumping between its limits, "
            "as it must on a singular "
            'arc, where this update cannot converge. Use update="projected"'
        )
    else:
        state.trouble += '. Try a smaller relaxation, or update="projected"'


class _Secant:
    """The textbook's way with final conditions: no penalty, and the secant method (Broyden's) on their prices."""

    def __init__(self, final: Multipliers) -> None:
        self.final = final
        self.last: tuple[Array, Array] | None = None
        self.response = -10 * np.eye(len(final.constraints)) / final.penalty  # of the excess to the prices
        final.penalty *= _NO_PENALTY

    def reprice(self, excess: Array) -> None:
        prices, equal = self.final.values[0], self.final.equal
        if self.last and (moved := prices - self.last[0]).any():
            earlier = self.last[1]
            if np.linalg.norm(excess) < _RESPONDING * np.linalg.norm(earlier) or (~equal & (prices == 0)).any():
                self.response += np.outer(excess - earlier - self.response @ moved, moved) / (moved @ moved)
            elif excess @ earlier < 0:  # overshot, perhaps as far as the controls' limits
                self.response *= 3
                self.final.values = (self.last[0] + moved / 3)[None]
                return
            else:  # where a control sits at its limits the excess does not respond at all
                self.response /= 3
        self.last, priced = (prices, excess), equal | (prices > 0) | (excess > 0)
        new = prices.copy()
        new[priced] -= least_squares(self.response[np.ix_(priced, priced)], excess[priced])
        self.final.values = np.where(equal, new, np.maximum(new, 0.0))[None]


def _maximizer(state: Iteration, switching: Array, costates: Array) -> Array:
    model, run = state.passes.model, state.run
    lower, upper = model.limits
    u = np.where(model.system.linear & (switching != 0), np.where(switching > 0, upper, lower), run.u)
    for _ in range(0 if model.system.linear.all() else 40):
        found = hamiltonian.evaluate(model, _midway(state.passes, run, costates)._replace(u=u))
        uphill = np.sign(found["switching"]) * model.scales.control
        step = np.nan_to_num(np.where(found["curvature"] < 0, -found["switching"] / found["curvature"], uphill))
        u, before = np.where(model.system.linear, u, state.limited(u + step, u)), u
        if (np.abs(u - before) < _NO_CHANGE * model.scales.control).all():
            break
    return u


def _midway(passes: Passes, run: ForwardPass, costates: Array) -> Points:
    system = passes.model.system
    t, z, of_z = ((values[1:] + values[:-1]) / 2 for values in (passes.edges[:, None], run.z, costates))
    x = system.to_states(z)
    costate = of_z / np.where(system.logs, np.maximum(x, TINY), 1.0)
    return Points(t, x, costate, run.u, passes.path_prices(run))
