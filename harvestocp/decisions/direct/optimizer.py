"""From a plan to the nearest optimum: IPOPT, Newton's method on the limits that bind, and ever finer meshes."""

import contextlib
import dataclasses
from dataclasses import dataclass, field

import numpy as np

from harvestocp.collocation.direct.mesh import graded
from harvestocp.decisions.direct.knots import GAP, past_contacts
from harvestocp.decisions.direct.refinement import EXACT, MOST_INTERVALS, Accuracy, finer_mesh, without_instants
from harvestocp.decisions.direct.transcription import Transcription
from harvestocp.decisions.plan import Plan
from harvestocp.decisions.reduction import Reduction
from harvestocp.errors import ModelError
from harvestocp.numerics.arrays import Array
from harvestocp.numerics.clock import Clock
from harvestocp.numerics.nlp import ipopt
from harvestocp.numerics.nlp.active_set import Derivatives, Limits, polished
from harvestocp.numerics.piecewise import SAME_MOMENT, split

TRUSTING, WARM = 1e-3, 1e-7  # first barriers: from a guess, which a larger one would forget; and from a solution
_ITERATIONS = 300
_INTERIOR = 1e-10  # room left on each inequality, as some leave IPOPT none
_MOST_PASSES = 60  # of a knot that moves over others
_ONWARD = 0.3  # of the way to the next knot, so that the solve does not begin in a corner
_GAIN = 1e-9  # of the value: less is no reason to change the order of two knots
_SMOOTHINGS = (3e-4, 3e-5)  # on the way from a rough kink to a sharp one
_JUMP_SMOOTHING = 1e-3  # a jump cannot be sharpened: it would have no slope to show


@dataclass(frozen=True, eq=False)
class Solved:
    """`prices` are those of the final constraints in current value, and `sensitivities` those of the maximization."""

    plan: Plan
    status: str
    prices: Array
    sensitivities: Array
    breach: float
    broken: str  # the constraint that is furthest from being met

    @property
    def objective(self) -> float:
        return self.plan.path.objective

    @property
    def solved(self) -> bool:
        return self.status in ipopt.SOLVED and bool(np.isfinite(self.objective))


@dataclass(eq=False)
class Optimizer:
    """It counts its `work`, in variables times iterations, and keeps the solves that `failed`."""

    reduction: Reduction
    clock: Clock
    intervals: int
    work: int = 0
    failed: list[Solved] = field(default_factory=list)

    def optimum(self, plan: Plan, accuracy: Accuracy, barrier: float = TRUSTING) -> Solved | None:
        """With its knots in whatever order is best."""
        best = self._in_order(plan, accuracy, barrier)
        for _ in range(_MOST_PASSES):
            if not best or not (better := self._past_contacts(best, accuracy)):
                break
            best = better
        return best

    def _past_contacts(self, best: Solved, accuracy: Accuracy) -> Solved | None:
        needed = best.objective + max(_GAIN, accuracy.tolerance) * best.plan.model.scales.value
        for side in (1, -1):
            with contextlib.suppress(ModelError):
                for plan in past_contacts(self.reduction, best.plan, side, _ONWARD):
                    if (found := self._in_order(plan, accuracy, TRUSTING**2)) and found.objective > needed:
                        return found
        return None

    def _in_order(self, plan: Plan, accuracy: Accuracy, barrier: float) -> Solved | None:
        edges, best, kinks = graded(plan.model, 0.0, plan.end, self.intervals), None, bool(plan.model.system.kinks)
        retried = False
        if barrier <= WARM:
            edges = plan.path.edges
        final = max(accuracy.smoothing, _JUMP_SMOOTHING * plan.model.system.has_jumps)
        smoothings = [own for own in _SMOOTHINGS if kinks and own > final]
        for _ in range(accuracy.meshes + len(smoothings)):
            smoothing = smoothings.pop(0) if smoothings else final
            found = self._solve(
                Transcription(self.reduction, plan, edges, accuracy.degree), accuracy, barrier, smoothing
            )
            if not (found and found.solved):
                self.failed += [found] if found else []
                if best or retried or len(edges) > MOST_INTERVALS / 2:
                    break
                retried = True  # the optimizer may have found profit in the errors of a coarse mesh
                edges, barrier = split(edges, np.full(len(edges) - 1, 3)), max(barrier, TRUSTING)
                continue
            plan = dataclasses.replace(found.plan, model=self.reduction.rescaled(found.plan.model, found.plan.path))
            best, barrier, shorter = dataclasses.replace(found, plan=plan), WARM, without_instants(plan)
            edges = finer_mesh(plan, accuracy)
            if shorter is plan and smoothing == final and len(edges) == len(plan.path.edges):
                break
            plan = shorter
        return best

    def _solve(self, problem: Transcription, accuracy: Accuracy, barrier: float, smoothing: float) -> Solved | None:
        self.clock.check()
        bounds = _Bounds(problem)
        program, shared = problem.program(problem.linear[bounds.general]), problem.shared(smoothing)
        kept = np.append(np.arange(problem.first_linear), problem.first_linear + bounds.general)
        equal = problem.equal[kept]
        inputs = {"x0": problem.start, "p": shared, "lbx": bounds.lower, "ubx": bounds.upper}
        inputs |= {"lbg": np.where(equal, 0.0, -np.inf), "ubg": np.where(equal, 0.0, _INTERIOR)}
        if not bounds.consistent:
            return None
        found, status, iterations, _ = ipopt.run(
            ipopt.solver_of(program, barrier, accuracy.tolerance, _ITERATIONS, self.clock.left), inputs
        )
        self.work += len(problem.start) * (iterations + 3)
        self.clock.check()
        w, y, derivatives = found["x"].copy(), found["lam_g"].copy(), Derivatives(program, shared)
        with np.errstate(all="ignore"):
            if accuracy is EXACT and status not in ipopt.HOPELESS:
                limits = Limits(bounds.lower, bounds.upper, equal, problem.variable_worth, problem.row_worth[kept])
                w, y, error = polished(derivatives, limits, w, y, self.clock)
                status = ipopt.SOLVED[0] if error < accuracy.mesh_error else status
            (cost, rows), (gradient, jacobian) = derivatives.values(w), derivatives.slopes(w)
            multipliers = np.zeros(len(problem.equal))
            multipliers[kept] = y
            pull = bounds.with_multipliers(w, gradient + y @ jacobian, multipliers[problem.first_linear :])
            misses = np.nan_to_num(np.where(equal, np.abs(rows), rows), nan=np.inf)
            named = np.array([bool(problem.labels[own]) for own in kept])
            worst = int(np.where(named, misses, -np.inf).argmax())
            try:
                plan = problem.solved(w, multipliers, cost)
            except ModelError:  # the model has no value at these choices
                return None
            if not (np.diff(plan.path.edges) > 0).all():
                return None
            prices = multipliers[problem.final_rows] / (
                problem.weight * problem.model.scales.final * problem.worth(plan.end)
            )
            slopes = _sensitivities(problem, w, shared, multipliers, pull)
        return Solved(plan, status, prices, slopes, float(misses[worst]) * named[worst], problem.labels[kept[worst]])


class _Bounds:
    """A linear limit on a single free variable is a bound, which IPOPT never oversteps. The others are `general`."""

    def __init__(self, problem: Transcription) -> None:
        self.linear, free = problem.linear, problem.free
        moving = self.linear.multiply(free).tocsr()
        moving.eliminate_zeros()
        counts, rest = np.diff(moving.indptr), self.linear @ (problem.start * ~free)
        self.general, self.single = np.flatnonzero(counts > 1), np.flatnonzero(counts == 1)
        self.columns, self.factors = (own[moving.indptr[self.single]] for own in (moving.indices, moving.data))
        self.at = -rest[self.single] / self.factors
        self.lower, self.upper = np.where(free, -np.inf, problem.start), np.where(free, np.inf, problem.start)
        np.maximum.at(self.lower, self.columns[self.factors < 0], self.at[self.factors < 0])
        np.minimum.at(self.upper, self.columns[self.factors > 0], self.at[self.factors > 0])
        self.consistent = bool((rest[counts == 0] < SAME_MOMENT).all() and (self.lower < self.upper + 10 * GAP).all())
        self.upper = np.maximum(self.lower, self.upper)

    def with_multipliers(self, w: Array, pull: Array, multipliers: Array) -> Array:
        """Fills in those of the bounds, and gives the slope of the Lagrangian with them."""
        tightest = self.at == np.where(self.factors < 0, self.lower[self.columns], self.upper[self.columns])
        holding = np.flatnonzero(tightest & (pull[self.columns] * self.factors < 0))
        holding = holding[np.unique(self.columns[holding], return_index=True)[1]]
        forces = np.zeros(len(multipliers))
        forces[self.single[holding]] = -pull[self.columns[holding]] / self.factors[holding]
        multipliers += forces
        return np.asarray(pull + forces @ self.linear)


def _sensitivities(problem: Transcription, w: Array, shared: Array, multipliers: Array, pull: Array) -> Array:
    """By the envelope theorem: through the formulas, and through the constants that no choice moves."""
    reduction, decisions, own = problem.reduction, problem.decisions, problem.model.equations.own_parameters
    firsts = np.cumsum([0, *(part.select.shape[0] for part in problem.parts)])
    direct = sum(
        part.by_shared(w, shared, problem.weight, multipliers[first:last])[:own]
        for part, first, last in zip(problem.parts, firsts, firsts[1:])
    )
    slopes = reduction.slopes_at((w * problem.sizes)[decisions.choices])[:, :own]
    through = np.where(reduction.chosen, 0.0, (pull / problem.sizes)[decisions.constants])
    total = direct + np.where(slopes != 0, through[:, None] * slopes, 0.0).sum(axis=0)
    return np.where(np.asarray(problem.knots.corners)[:own] | reduction.in_steps, np.nan, -total / problem.weight)
