"""Why a problem has no answer: which constraint cannot be met, or which control runs away."""

import dataclasses

import numpy as np

from harvestocp.collocation.direct.mesh_refinement import COLD, NEAR, ROUGH, WARM, refined_mesh, solve_adaptively
from harvestocp.collocation.direct.solver import DirectSolution, DirectSolver
from harvestocp.errors import InfeasibleError, SolveError, UnboundedError, in_digits
from harvestocp.model.reformulation import EARLY_CUT
from harvestocp.numerics.arrays import Array
from harvestocp.numerics.nlp import ipopt
from harvestocp.numerics.piecewise import split
from harvestocp.numerics.polynomials import CHEBYSHEV, radau
from harvestocp.pontryagin import hamiltonian
from harvestocp.pontryagin.scaled_model import ScaledModel
from harvestocp.pontryagin.trajectory import Trajectory
from harvestocp.pontryagin.transversality import last_point, terminal_conditions
from harvestocp.simulation.batch import run_all
from harvestocp.simulation.rough import rough_run, sample_times
from harvestocp.trials.earnings import earned_by
from harvestocp.verification.certify import TOLERANCE

_CAUSES = {
    "Invalid_Number_Detected": "a rate or the payoff became NaN or infinite. Look for a log, root or division whose "
    "argument can reach zero, and keep it away with a min on that state or control",
    "Diverging_Iterates": "the states grow without bound. Look for a rate with the wrong sign",
    "Unresolved": "the states change faster than any mesh that was tried can follow. They may blow up, or a stock may "
    "be driven below zero: give it min = 0. Otherwise try a shorter horizon or tighter limits on the controls",
    ipopt.OVERCONSTRAINED: "there are more equality constraints than the controls can meet. Remove one",
}
_STRANDED = {ipopt.OVERCONSTRAINED: " (some of them repeat others: remove those)"}
_ENDLESS, _DISCOUNTED_AWAY = 1e5, 15  # time scales, and discounting times, at which a free horizon has run away
_HUGE, _HUGE_IF_UNSOLVED = 1e8, 1e5  # a control's peak over its scale that no finite optimum has
_MOST_ZOOMS = 5  # a finite spike has stopped growing by then
_ZOOM = 6  # pieces into which the intervals around a spike are cut each time
_LEVELLING = 1.3  # a spike that grows less than this at a zoom has a finite height
_IMPULSE = 4  # one that grows by this, most of _ZOOM, twice running has none
_BOUNDLESS = 1e9  # a control this much larger shows whether a constraint would stop it
_MOST_SUSPECTS = 8  # constraints that are dropped in turn, at a solve each
_ENLARGED = np.array([1e-3, 1.0, 1e3])  # times a runaway control, to see which way the objective goes
_ROUGHLY = 0.01  # of the value: what the first guess may earn too much by its rough integration
_SLACK = 1e-5  # of their scales: path constraints that can be met to within this are not called infeasible
_MOST_REFINEMENTS, _HELPS = 12, 0.99  # of the mesh, toward a target; each must leave less than this of the miss
_MET = 1e-7  # a scaled miss within IPOPT's tolerance


class Stranded(SolveError):
    """The optimizer found nothing, but a trial policy is feasible, and can stand in for an answer."""


def refuse_runaway(solver: DirectSolver, direct: DirectSolution) -> None:
    """Raise UnboundedError if the optimizer has taken an unlimited control, or the horizon, toward infinity.

    An optimizer that is lost does that too, so the objective must be seen to gain by it.
    """
    model, numbers = solver.model, solver.model.numbers
    equations = model.equations
    if equations.free_horizon and numbers.longest == np.inf:
        stretch = direct.edges[-1] * max(model.scales.rate / _ENDLESS, model.discount / _DISCOUNTED_AWAY)
        if stretch > 1 and direct.objective > solver.record.constant.objective - _ROUGHLY * model.scales.value:
            raise UnboundedError("a longer horizon is always better. Set horizon = inf, or give [shortest, longest].")
    u = direct.trajectory.at(radau(solver.degree)[0]).u / model.scales.control
    for side, limits in ((1, numbers.upper), (-1, numbers.lower)):
        peaks = np.where(np.isinf(limits), np.nan_to_num(side * u).max(axis=0), 0.0)
        huge = peaks.max() > (_HUGE if direct.solved else _HUGE_IF_UNSOLVED)
        if huge and _pays_to_enlarge(solver, direct.trajectory, int(peaks.argmax())):
            name = equations.controls[peaks.argmax()]
            raise UnboundedError(
                f"the objective keeps improving as the control '{name}' "
                f"{'grows' if side > 0 else 'falls'} without end. "
                + _advice(name, side)
                + " Or give the stock that it draws on a min." * (side > 0 and not model.system.path)
            )


def _pays_to_enlarge(solver: DirectSolver, path: Trajectory, control: int) -> bool:
    """Whether the same policy earns more, penalties included, the larger this control is made."""
    model, window, points = solver.model, solver.window, path.at(np.array([0.5]))
    u = np.clip(np.nan_to_num(points.u), *model.limits)[:, None].repeat(len(_ENLARGED), axis=1)
    u[:, :, control] *= _ENLARGED
    u, start = np.clip(u, *model.limits), model.system.to_working(model.start) if window.start is None else window.start
    earned = run_all(model, path.edges, start, u, window.reaches_end, solver.clock).merits
    if not np.isfinite(earned).all():  # the states blow up, so go by the payoff at those of the path
        payoffs = [hamiltonian.evaluate(model, points._replace(u=own))["payoff"][:, 0] for own in u.swapaxes(0, 1)]
        earned = np.array(payoffs) @ np.diff(path.edges)
    return bool(earned[2] >= earned[1] > earned[0])


def refuse_uncontrolled(solver: DirectSolver) -> None:
    """Raise InfeasibleError if a constraint that no control can affect is not met. The optimizer never sees those."""
    model, record = solver.model, solver.record
    if not model.uncontrolled:
        return
    if not (earned := earned_by(model, record.completed(record.constant, model.numbers.longest), solver.clock)):
        return
    misses = _misses(model, earned.policy)
    for index in model.uncontrolled:
        if (miss := misses[index]) > TOLERANCE:
            scale = np.append(model.scales.path, model.scales.final)[index]
            raise InfeasibleError(
                f"no policy meets '{[*model.system.path, *model.system.final][index].label}': it is missed by "
                f"{in_digits(miss * scale, 4)}, and no control that has room to move can affect it. "
                "Relax it, or widen the controls' limits."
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
                    f"an instant, near {model.date(when, 3)}. {_advice(name, side)}"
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
    model, system = solver.model, solver.model.system
    constraints = [*system.path, *(system.final if solver.window.reaches_end else [])]

    def without(*dropped: int) -> DirectSolution:
        window = dataclasses.replace(solver.window, dropped=dropped, aim=np.zeros(len(system.final)))
        return solve_adaptively(solver.but(window=window), edges, seed, COLD)

    def misses(direct: DirectSolution) -> Array:
        return _misses(model, direct.trajectory, radau(solver.degree)[0])[: len(constraints)]

    if (found := without()).solved:
        return found
    # Constraints that leave no room, such as x == 0.6, stop an interior-point method even where they can be met.
    loosened = solver.but(window=dataclasses.replace(solver.window, slack=_SLACK))
    if system.path and (plan := solve_adaptively(loosened, edges, seed, COLD)).solved:
        solver.record.remember(plan.trajectory)
        raise Stranded("the solve failed, as the path constraints leave next to no room")
    if not constraints or not (free := without(*range(len(constraints)))).solved:
        return None
    missed = misses(free)
    order = np.argsort(-missed)[:_MOST_SUSPECTS].tolist()
    culprits = [(index, relaxed) for index in order if (relaxed := without(index)).solved]
    # IPOPT may succeed by luck where a constraint is left out. That is the cause only if it is then broken.
    for relaxed in (free, *(relaxed for _, relaxed in culprits)):
        if misses(relaxed).max() < _MET:
            return relaxed
    remarks = []
    for index, relaxed in culprits:
        final = index - len(system.path)
        if final >= 0:
            nearest, miss = _nearest(solver, final, relaxed)
            if miss < _MET:
                return nearest
            others, miss = " with the rest met" * (len(constraints) > 1), miss * model.scales.final[final]
            remarks.append(
                f"The nearest to '{constraints[index].label}' that was found{others} misses by {in_digits(miss, 4)}."
            )
    if _feasible_trial(solver):
        return None
    blamed = [index for index, _ in culprits] or [index for index in order if missed[index] >= _MET]
    named = [f"'{constraints[index].label}'" for index in blamed]
    together = " together" if len(named) > 1 else " and the other constraints" * (not culprits and len(constraints) > 1)
    raise InfeasibleError(
        f"no policy meets {' and '.join(named)}{together}. {' '.join(remarks)}{' ' * bool(remarks)}"
        f"Relax {'one of them' if together else 'it'}, widen the controls' limits, or change the horizon."
    )


def _nearest(solver: DirectSolver, final: int, start: DirectSolution) -> tuple[DirectSolution, float]:
    """The policy that comes nearest to one final constraint while it meets the rest, and its miss.

    A coarse mesh alone can put a target out of reach, so it is refined for as long as that helps.
    """
    model, system = solver.model, solver.model.system
    excess = _final_excess(model, start.trajectory)[final]
    aim, dropped = np.sign(excess) * np.eye(len(system.final))[final], (len(system.path) + final,)
    solver = solver.but(window=dataclasses.replace(solver.window, dropped=dropped, aim=aim))
    best, miss, edges = start, abs(excess), start.edges
    for attempt in range(_MOST_REFINEMENTS):
        found = solve_adaptively(solver, edges, best.trajectory, NEAR if attempt else COLD)
        if not (found.solved and (less := float(aim @ _final_excess(model, found.trajectory))) < miss):
            break
        helped, best, miss = less < _HELPS * miss, found, less
        if miss < _MET or (attempt and not helped):
            break
        edges = refined_mesh(solver, best, ROUGH, True)
    return best, miss


def _final_excess(model: ScaledModel, path: Trajectory) -> Array:
    return terminal_conditions(model, last_point(model, path)).excess[: len(model.system.final)]


def _misses(model: ScaledModel, path: Trajectory, shares: Array = CHEBYSHEV) -> Array:
    """By how much each constraint is broken at worst, in its scale; negative where there is room."""
    system, final = model.system, _final_excess(model, path)
    excess = hamiltonian.evaluate(model, path.at(shares))["path"] / model.scales.path
    excess = np.where(system.path_equal, np.abs(excess), excess).max(axis=0)
    return np.concatenate([excess, np.where(system.final_equal, np.abs(final), final)])


def _feasible_trial(solver: DirectSolver) -> bool:
    """Whether a trial policy, integrated accurately, keeps every constraint."""
    record = solver.record
    record.survey(solver.clock)
    runs = (earned_by(record.model, own, solver.clock) for own in record.trial_policies(record.horizon(EARLY_CUT)))
    return any(run and run.feasible for run in runs)


def failure(solver: DirectSolver, direct: DirectSolution) -> SolveError:
    model, failed = solver.model, f"the direct solve failed ({direct.status.replace('_', ' ').lower()})"
    if _feasible_trial(solver):
        if direct.status in _CAUSES and direct.status != ipopt.OVERCONSTRAINED:  # the model itself is at fault
            return SolveError(f"{failed}: {_CAUSES[direct.status]}.")
        until = f" up to {model.date(solver.record.horizon(EARLY_CUT))}" if np.isinf(model.numbers.shortest) else ""
        hint = _STRANDED.get(direct.status, "")
        return Stranded(f"the solve failed, though the constraints can be met{until}{hint}")
    gentlest = np.clip(0.0, *model.limits)
    times = sample_times(float(direct.edges[-1]))
    _, lasted = rough_run(model, times, gentlest)
    if 0 < lasted < 1:
        at_rest = ", ".join(f"{name} = {in_digits(u)}" for name, u in zip(model.equations.controls, gentlest))
        return SolveError(
            f"no policy was found that keeps the states finite: even with {at_rest} they blow up, or a rate stops "
            f"being finite, near {model.date(times[int(lasted * len(times))], 3)}. Check the signs in the rates, "
            "or shorten the horizon."
        )
    general = (
        "the problem may have no feasible policy, or be unbounded or not smooth. Try a shorter horizon, "
        "limits on every control and stock, or guess="
    )
    return SolveError(f"{failed}: {_CAUSES.get(direct.status, general)}.")
