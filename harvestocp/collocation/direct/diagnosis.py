"""Why a problem has no answer: which constraint cannot be met, or which control runs away."""

import dataclasses

import numpy as np

from harvestocp.collocation.direct.mesh_refinement import COLD, WARM, solve_adaptively
from harvestocp.collocation.direct.solver import DirectSolution, DirectSolver
from harvestocp.errors import InfeasibleError, SolveError, UnboundedError
from harvestocp.numerics import ipopt
from harvestocp.numerics.arrays import Array
from harvestocp.numerics.piecewise import split
from harvestocp.numerics.polynomials import radau
from harvestocp.pontryagin import hamiltonian
from harvestocp.pontryagin.trajectory import Trajectory
from harvestocp.pontryagin.transversality import last_point, terminal_conditions
from harvestocp.simulation.rough import rough_run, sample_times

_CAUSES = {
    "Invalid_Number_Detected": "a rate or the payoff became NaN or infinite. Look for a log, root or division whose "
    "argument can reach zero, and keep it away with a min on that state or control",
    "Diverging_Iterates": "the states grow without bound. Look for a rate with the wrong sign",
    "Unresolved": "the states change faster than any mesh that was tried can follow. They may blow up, or a stock may "
    "be driven below zero: give it min = 0. Otherwise try a shorter horizon or tighter limits on the controls",
    ipopt.OVERCONSTRAINED: "there are more equality constraints than the controls can meet. Remove one",
}
_ENDLESS, _DISCOUNTED_AWAY = 1e5, 15  # time scales, and discounting times, at which a free horizon has run away
_HUGE, _HUGE_IF_UNSOLVED = 1e8, 1e5  # a control's peak over its scale that no finite optimum has
_MOST_ZOOMS = 5  # a finite spike has stopped growing by then
_ZOOM = 6  # pieces into which the intervals around a spike are cut each time
_LEVELLING = 1.3  # a spike that grows less than this at a zoom has a finite height
_IMPULSE = 4  # one that grows by this, most of _ZOOM, twice running has none
_BOUNDLESS = 1e9  # a control this much larger shows whether a constraint would stop it
_MOST_SUSPECTS = 8  # constraints that are dropped in turn, at a solve each
_MET = 1e-7  # a scaled miss within IPOPT's tolerance


def refuse_runaway(solver: DirectSolver, direct: DirectSolution) -> None:
    """Raise UnboundedError if the optimizer has taken an unlimited control, or the horizon, toward infinity."""
    model, numbers = solver.model, solver.model.numbers
    equations = model.equations
    if equations.free_horizon and numbers.longest == np.inf:
        stretch = direct.edges[-1] * max(model.scales.rate / _ENDLESS, model.discount / _DISCOUNTED_AWAY)
        if stretch > 1:
            raise UnboundedError("a longer horizon is always better. Set horizon = inf, or give [shortest, longest].")
    u = direct.trajectory.at(radau(solver.degree)[0]).u / model.scales.control
    for side, limits in ((1, numbers.upper), (-1, numbers.lower)):
        peaks = np.where(np.isinf(limits), np.nan_to_num(side * u).max(axis=0), 0.0)
        if peaks.max() > (_HUGE if direct.solved else _HUGE_IF_UNSOLVED):
            name = equations.controls[peaks.argmax()]
            raise UnboundedError(
                f"the objective keeps improving as the control '{name}' "
                f"{'grows' if side > 0 else 'falls'} without end. "
                + _advice(name, side)
                + " Or give the stock that it draws on a min." * (side > 0 and not model.system.path)
            )


def refuse_impulse(solver: DirectSolver, direct: DirectSolution, before: float = np.inf) -> None:
    """Raise UnboundedError if, `before` some time, an unlimited control has a spike that grows as the mesh shrinks."""
    model = solver.model
    for side, limits in ((1, model.numbers.upper), (-1, model.numbers.lower)):
        for control in np.flatnonzero(np.isinf(limits)).tolist():
            current, growth = direct, list[float]()
            height, interval = _spike(current, control, side, before)
            while height > 0 and len(growth) < _MOST_ZOOMS:
                pieces = np.ones(len(current.edges) - 1)
                pieces[max(interval - 1, 0) : interval + 2] = _ZOOM
                current = solver.solve(
                    split(current.edges, pieces), current.trajectory, dataclasses.replace(WARM, tolerance=1e-10)
                )
                if not current.solved:
                    refuse_runaway(solver, current)
                    break
                lower, (height, interval) = height, _spike(current, control, side, before)
                growth.append(height / lower)
                if growth[-1] < _LEVELLING:
                    break
            time = np.mean(current.edges[interval : interval + 2], keepdims=True)
            point = current.trajectory(time)
            point.u[0, control] *= _BOUNDLESS
            held = hamiltonian.evaluate(model, point)["path"][0, model.system.path_controls[:, control]] > 0
            # An impulse keeps its area: six times as high on an interval a sixth as long.
            if len(growth) >= 2 and min(growth[-2:]) > _IMPULSE and not held.any():
                name, limit = model.equations.controls[control], "max" if side > 0 else "min"
                when = round(float(time[0] / current.edges[-1]), 3) * current.edges[-1]
                raise UnboundedError(
                    f"the control '{name}' has no {limit}, and the best policy is an impulse: an infinite '{name}' for "
                    f"an instant, near t = {when:.3g}. {_advice(name, side)}"
                )


def _advice(name: str, side: int) -> str:
    if side < 0:
        return f"It goes negative: give '{name}' a min, such as min = 0."
    return f"Give '{name}' a max, or a cost that rises with it."


def _spike(direct: DirectSolution, control: int, side: int, before: float) -> tuple[float, int]:
    means = side * direct.trajectory.controls.coefficients[direct.edges[:-1] < before, 0, control]
    return float(means.max()), int(means.argmax())


def feasible_start(solver: DirectSolver, edges: Array, seed: Trajectory) -> DirectSolution | None:
    """A policy that meets the constraints, whatever it earns. Raise InfeasibleError if they are what prevents one."""
    system = solver.model.system
    constraints = [*system.path, *(system.final if solver.window.reaches_end else [])]

    def without(*dropped: int, aim: Array | None = None) -> DirectSolution:
        window = dataclasses.replace(
            solver.window, dropped=dropped, aim=np.zeros(len(system.final)) if aim is None else aim
        )
        return solve_adaptively(solver.but(window=window), edges, seed, COLD)

    if (found := without()).solved:
        return found
    if not constraints or not (free := without(*range(len(constraints)))).solved:
        return None
    excess = _excess(solver, free)[: len(constraints)]
    equal = np.concatenate([system.path_equal, system.final_equal])[: len(constraints)]
    order = np.argsort(-np.where(equal, np.abs(excess), excess))[:_MOST_SUSPECTS].tolist()
    culprits = [(index, relaxed) for index in order if (relaxed := without(index)).solved]
    remarks = []
    for index, relaxed in culprits:
        final = index - len(system.path)
        if final >= 0:
            direction = np.sign(_excess(solver, relaxed)[index]) if equal[index] else 1.0
            nearest = without(index, aim=direction * np.eye(len(system.final))[final])
            if nearest.solved and direction * _excess(solver, nearest)[index] < _MET:
                return nearest
            if nearest.solved:
                miss = abs(_excess(solver, nearest)[index]) * solver.model.scales.final[final]
                remarks.append(
                    f"The nearest that any policy comes to '{constraints[index].label}' misses by {miss:.4g}."
                )
    named = [f"'{constraints[index].label}'" for index in ([index for index, _ in culprits] or order)]
    together = " together" if len(named) > 1 else ""
    raise InfeasibleError(
        f"no policy meets {' and '.join(named)}{together}. {' '.join(remarks)}{' ' * bool(remarks)}"
        f"Relax {'one of them' if together else 'it'}, widen the controls' limits, or change the horizon."
    )


def _excess(solver: DirectSolver, direct: DirectSolution) -> Array:
    model = solver.model
    path = hamiltonian.evaluate(model, direct.trajectory.at(radau(solver.degree)[0]))["path"] / model.scales.path
    final = terminal_conditions(model, last_point(model, direct.trajectory)).excess[: len(model.system.final)]
    return np.concatenate([np.where(model.system.path_equal, np.abs(path), path).max(axis=0), final])


def failure(solver: DirectSolver, direct: DirectSolution) -> SolveError:
    model = solver.model
    gentlest = np.clip(0.0, *model.limits)
    times = sample_times(float(direct.edges[-1]))
    _, lasted = rough_run(model, times, gentlest)
    if 0 < lasted < 1:
        at_rest = ", ".join(f"{name} = {u:g}" for name, u in zip(model.equations.controls, gentlest))
        return SolveError(
            f"no policy was found that keeps the states finite: even with {at_rest} they blow up, "
            "or a rate stops being "
            f"finite, near t = {times[int(lasted * len(times))]:.3g}. Check the signs in the rates, "
            "or shorten the horizon."
        )
    general = (
        "the problem may be infeasible, unbounded or not smooth. Try a shorter horizon, "
        "limits on every control and stock, or guess="
    )
    return SolveError(
        f"the direct solve failed ({direct.status.replace('_', ' ').lower()}): {_CAUSES.get(direct.status, general)}."
    )
