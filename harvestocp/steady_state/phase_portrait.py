"""What a phase portrait shows: which states, and the paths from which starts."""

import contextlib
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from harvestocp.errors import ModelError, SolveError, brief, suggest
from harvestocp.model.problem import Problem, numbers_of
from harvestocp.model.reformulation import with_a_control
from harvestocp.model.specification import State
from harvestocp.numerics.arrays import TINY, Array
from harvestocp.numerics.piecewise import times_in
from harvestocp.numerics.threads import exclusive
from harvestocp.pontryagin.compiled_model import compile_model
from harvestocp.results.equilibrium import Equilibrium
from harvestocp.simulation.simulate import Start, simulate
from harvestocp.steady_state.equilibrium_equations import EquilibriumEquations
from harvestocp.steady_state.vector_field import VectorField

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DECAYS = 7  # of the slowest mode, which leave a thousandth of the distance
_RADIANS = 70  # about eleven turns of a spiral; more is solid ink


@exclusive
def portrait_of(
    problem: Problem,
    controls: Mapping[str, float],
    found: Sequence[Equilibrium],
    starts: Sequence[Start] | None = None,
    horizon: float | None = None,
    states: Sequence[str] | None = None,
) -> "Figure":
    """`found` are the equilibria under these controls."""
    from harvestocp.output.plots.phase_portrait import PhaseSpace, plot_portrait

    field = VectorField(compile_model(problem), controls)
    rest = EquilibriumEquations(field, field.resting())
    names = rest.states[:3] if states is None else list(states)
    for name in names:
        if name not in rest.states:
            raise ModelError(f"{brief(name)} is not a state. {suggest(str(name), rest.states)}")
    if not min(2, len(rest.states)) <= len(names) <= 3:
        raise ModelError(f"a phase portrait shows two or three states, not {len(names)}.")
    reach = np.abs(np.vstack([rest.scale, *(list(own.state.values()) for own in found)])).max(axis=0)
    paths = []
    if len(names) > 1:
        starts = _spread(found, rest, reach) if starts is None else starts
        paths = _paths(
            problem, controls, rest.states, starts, _settling_time(problem, found) if horizon is None else horizon
        )
    space = PhaseSpace(rest.states, lambda x: rest.at(x, np.zeros(0))["residual"], rest.optional, rest.signed, reach)
    return plot_portrait(problem, controls, space, names, found, paths)


def _spread(found: Sequence[Equilibrium], rest: EquilibriumEquations, reach: Array) -> list[Start]:
    """The model's own start, and others around the fullest equilibrium."""
    fullest = np.array(list(found[-1].state.values())) if found else reach
    centre = np.where(fullest == 0, reach / 2, fullest)
    angles = 2 * np.pi * (np.arange(5)[:, None] + 0.3) / 5 + np.pi / 2 * np.arange(len(reach))
    around = centre * np.exp(np.linspace(0.4, 1.2, 5)[:, None] * np.cos(angles))
    return [{}, *(dict(zip(rest.states, own)) for own in np.clip(around, -reach, 1.1 * reach).tolist())]


def _paths(
    problem: Problem, controls: Mapping[str, float], states: list[str], starts: Sequence[Start], horizon: float
) -> list[Array]:
    if isinstance(starts, Mapping) or not isinstance(starts, Sequence | np.ndarray):
        raise ModelError(f"starts must be a list, each a dict or one value for each state; not {brief(starts)}.")
    signed = [name for name in problem.states if numbers_of(problem).constants.get(("states", name, "min"), 0) < 0]
    unlimited = {
        name: State(own.rate, own.initial, min=-1e300 if name in signed else None)
        for name, own in problem.states.items()
    }
    problem = with_a_control(problem, states=unlimited, constraints={}, horizon=horizon)
    paths = []
    for start in starts:
        with contextlib.suppress(SolveError):  # a path that blows up is left out
            path = simulate(problem, controls, initial=start)
            times = times_in(path.t, np.linspace(0, 1, 16, endpoint=False)).ravel()
            paths.append(np.column_stack([path.states[name](times) for name in states]))
    return paths


def _settling_time(problem: Problem, found: Sequence[Equilibrium]) -> float:
    """Long enough to near an attractor, but no more than some turns of a spiral."""
    leading = max(reversed(found), key=lambda own: own.stable, default=None)
    if leading is None or not (np.isfinite(rates := np.abs(leading.eigenvalues)) & (rates > 0)).all():
        longest = numbers_of(problem).longest
        return longest if math.isfinite(longest) else 100.0
    slowest = leading.eigenvalues[0]
    return float(
        min(_DECAYS / max(abs(slowest.real), TINY), _RADIANS / rates.min())
        if leading.stable
        else _RADIANS / rates.min()
    )
