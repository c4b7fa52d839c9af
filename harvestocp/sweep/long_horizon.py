"""An infinite horizon, as a finite one so long that what follows it does not count."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from harvestocp.errors import SolveError, UnboundedError
from harvestocp.model.reformulation import cut_horizon, truncated
from harvestocp.numerics.piecewise import times_in
from harvestocp.numerics.polynomials import gauss
from harvestocp.pontryagin import hamiltonian
from harvestocp.pontryagin.compiled_model import CompiledModel, compile_model
from harvestocp.pontryagin.scaled_model import NEGLIGIBLE_VALUE, ScaledModel
from harvestocp.pontryagin.trajectory import Trajectory
from harvestocp.simulation.initial_guess import initial_guess
from harvestocp.trials.earnings import completed
from harvestocp.verification.optimum import Optimum

# Of the horizon. The end's effect fades backward at least as fast as the discount factor, so here it is below 1e-3.
UNDISTURBED = 0.5
_CUT = 1e-6  # the discount factor at the first cut: enough, unless the payoff grows or the objective nearly cancels
_NEGLIGIBLE = 1e-5  # of the objective: a tenth of what the cross-check allows
_LONGER, _MOST_LENGTHENINGS = 2, 3  # a payoff that still counts after eight times as long dies out too slowly
_STRETCHES = np.array([0.4, 0.6, 0.8, 1.0])  # of the horizon: two that show the payoff's decay, and one with the end
_NO_DECAY = 0.99  # from one stretch to the next: a steady payoff, but for the sweep's own error
_BINDS = 1e-3  # of the objective: a floor that is worth more shapes the policy, and not just its end

FiniteSweep = Callable[[ScaledModel, Trajectory, Trajectory | None], Optimum]  # of a model, a constant and a guess


class _Tail(NamedTuple):
    """In present value and without sign: the payoff after the cut, and what the end changes before it."""

    beyond: float
    end_effect: float


def solve_on_long_horizon(compiled: CompiledModel, guess: Trajectory | None, sweep: FiniteSweep) -> Optimum:
    model, constant = initial_guess(compiled)
    end = cut_horizon(model.discount, _CUT) if model.discount else float(f"{constant.edges[-1]:.3g}")
    positive = (constant.at(np.array([1.0])).x.min(axis=0) > 0) & ~model.system.logs
    floored = [name for name, own in zip(model.equations.states, positive) if own and model.discount]
    lengthenings, earlier = 0, _Tail(0.0, 0.0)
    while True:
        model, constant = initial_guess(compile_model(truncated(compiled.problem, end, floored)))
        start = completed(model, guess, end) if guess else None
        try:
            optimum = sweep(model, constant, start)
        except SolveError as error:
            if isinstance(error.last_iterate, Optimum):
                error.last_iterate = error.last_iterate.with_note(_cut_note(end))
            raise
        size = max(abs(optimum.trajectory.objective), NEGLIGIBLE_VALUE * optimum.model.scales.value)
        if binding := [name for name in floored if _final_worth(compiled, optimum, name) > _BINDS * size]:
            floored = [name for name in floored if name not in binding]
        elif sum(tail := _tail(optimum, size)) <= _NEGLIGIBLE * size:
            return optimum.with_note(
                f"{_cut_note(end)} The payoff after it is left out: by its decay so far, about {tail.beyond:.0e} in "
                f"present value. After t = {UNDISTURBED * end:g} the policy may show the effect of the end."
            )
        elif math.isinf(tail.beyond) and math.isinf(earlier.beyond):
            raise UnboundedError(
                f"the discounted payoff does not die out by t = {end:g}, so over an infinite horizon it seems to have "
                f"no finite sum. {'Raise the' if model.discount else 'Give a'} discount rate."
            )
        elif lengthenings == _MOST_LENGTHENINGS:
            raise SolveError(
                f"the sweep found no horizon long enough to stand for an infinite one: at t = {end:g} the end still "
                "changes the objective. Raise the discount rate, or use collocation."
            )
        else:
            lengthenings, earlier, end = lengthenings + 1, tail, _LONGER * end


def _cut_note(end: float) -> str:
    return f"The sweep cut the infinite horizon at t = {end:g}, and the objective is what the policy earns until then."


def _final_worth(stated: CompiledModel, optimum: Optimum, name: str) -> float:
    """The present value of a state at the cut, if a floor that the user did not state gives it one."""
    model, index, state = optimum.model, stated.system.states.index(name), stated.problem.states[name]
    if model.problem.states[name].final_min == state.final_min:
        return 0.0
    worth = abs(optimum.trajectory.last.costate[0, index]) * model.scales.state[index]
    return float(math.exp(-model.discount * model.numbers.longest) * worth)


def _tail(optimum: Optimum, size: float) -> _Tail:
    """As if the discounted payoff went on shrinking from stretch to stretch as it did before the last."""
    model, path, (nodes, weights) = optimum.model, optimum.trajectory, gauss(3)
    bounds = _STRETCHES * path.edges[-1]
    edges = np.union1d(path.edges[path.edges > bounds[0]], bounds)
    times = times_in(edges, nodes).ravel()
    flow = np.abs(hamiltonian.evaluate(model, path(times))["payoff"][:, 0]) * np.exp(-model.discount * times)
    amounts = np.diff(edges) * (flow.reshape(-1, len(nodes)) @ weights)
    first, second, last = np.add.reduceat(amounts, edges.searchsorted(bounds[:-1])).tolist()
    if first + second <= _NEGLIGIBLE * size / 10:  # what is left is the sweep's own error, which need not shrink
        return _Tail(second * math.exp(-2 * model.discount * (bounds[1] - bounds[0])), last)
    if second >= _NO_DECAY * first:
        return _Tail(math.inf, last)
    decay = second / first
    return _Tail(second * decay**2 / (1 - decay), abs(last - second * decay))
