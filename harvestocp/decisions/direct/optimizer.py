"""From a plan to the nearest optimum: IPOPT, Newton's method on the limits that bind, and ever finer meshes."""

import contextlib
import dataclasses
import math
from dataclasses import dataclass, field
from operator import itemgetter

import numpy as np

from harvestocp.collocation.direct.mesh import graded
from harvestocp.decisions.contacts import GAP
from harvestocp.decisions.direct.knots import past_contacts
from harvestocp.decisions.direct.refinement import EXACT, MOST_INTERVALS, Accuracy, finer_mesh, without_instants
from harvestocp.decisions.direct.transcription import Transcription
from harvestocp.decisions.plan import Plan
from harvestocp.decisions.reduction import Reduction
from harvestocp.errors import ModelError
from harvestocp.numerics.arrays import Array
from harvestocp.numerics.clock import Clock, OutOfTime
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
_STRIDE, _MOST_STRIDES = 0.1, 12  # of the decisions' sizes: the reach of a solve that must not leap; and how many
_ADRIFT, _FLAT = (
    30.0,
    1e-3,
)  # sizes, for less than this share of the value: a barrier or a smoothing has pushed it there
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
    moved: float  # the most by which a decision left its start, over its size
    blocked: bool  # as a crossing of a kink has met a knot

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

    def optimum(self, plan: Plan, accuracy: Accuracy, barrier: float, earns: float) -> Solved | None:
        """With its knots in whatever order is best. The plan `earns` about so much as it stands."""
        best = self._in_order(plan, accuracy, barrier, earns)
        with contextlib.suppress(OutOfTime):  # which the caller's next look at the clock will raise again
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
                    if (found := self._in_order(plan, accuracy, TRUSTING**2, -math.inf)) and found.objective > needed:
                        return found
        return None

    def _in_order(self, plan: Plan, accuracy: Accuracy, barrier: float, earns: float) -> Solved | None:
        edges, best, kinks = graded(plan.model, 0.0, plan.end, self.intervals), None, bool(plan.model.system.kinks)
        retried = False
        if barrier <= WARM:
            edges = plan.path.edges
        final = max(accuracy.smoothing, _JUMP_SMOOTHING * plan.model.system.has_jumps)
        smoothings = [own for own in _SMOOTHINGS if kinks and own > final]
        for _ in range(accuracy.meshes + len(smoothings)):
            smoothing = smoothings.pop(0) if smoothings else final
            found = self._uphill(plan, edges, accuracy, barrier, smoothing, best.objective if best else earns)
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
            if shorter is plan and smoothing == final and len(edges) == len(plan.path.edges) and not found.blocked:
                break
            plan = shorter
        return best

    def _uphill(
        self, plan: Plan, edges: Array, accuracy: Accuracy, barrier: float, smoothing: float, earns: float
    ) -> Solved | None:
        """A solve is done again in short strides if it has leapt to a lower place, or drifted off for no gain.

        Nothing leads back from a plateau, such as a quota that is too large to be caught.
        """

        def solve(plan: Plan, edges: Array, reach: float) -> Solved | None:
            problem = Transcription(self.reduction, plan, edges, accuracy.degree, smoothing)
            return self._solve(problem, accuracy, barrier, reach)

        if not (far := solve(plan, edges, math.inf)):
            return None
        adrift, near, value = far.moved > _ADRIFT, None, plan.model.scales.value
        for _ in range(_MOST_STRIDES * (adrift or (far.solved and far.moved > _STRIDE and far.objective < earns))):
            if not ((found := solve(plan, edges, _STRIDE)) and found.solved):
                break
            gain, near = found.objective - (near.objective if near else -math.inf), found
            if near.moved < _STRIDE / 2 or gain < accuracy.mesh_error * value:
                break
            plan, edges = near.plan, near.plan.path.edges
        return near if near and near.objective > far.objective - adrift * _FLAT * value else far

    def _solve(
        self, problem: Transcription, accuracy: Accuracy, barrier: float, reach: float = math.inf
    ) -> Solved | None:
        self.clock.check()
        bounds, decided = _Bounds(problem), np.array(problem.decisions.kinds) != ""
        lower, upper = bounds.around(problem.start, np.where(decided, reach, np.inf))
        program, shared = problem.program(problem.linear[bounds.general]), problem.shared()
        kept = np.append(np.arange(problem.first_linear), problem.first_linear + bounds.general)
        equal = problem.equal[kept]
        inputs = {"x0": problem.start, "p": shared, "lbx": lower, "ubx": upper}
        # IPOPT takes equalities that repeat one another, as on each interval of a period, only as narrow bands.
        named, surplus = np.array([bool(problem.labels[own]) for own in kept]), equal.sum() > (lower < upper).sum()
        room = _INTERIOR * (~equal | np.isin(kept, problem.path_rows) | (named & surplus))
        inputs |= {"lbg": np.where(equal, -room, -np.inf), "ubg": room}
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
                limits = Limits(lower, upper, equal, problem.variable_worth, problem.row_worth[kept])
                w, y, error = polished(derivatives, limits, w, y, self.clock)
                if error > accuracy.mesh_error and len(problem.path_rows):
                    gathered = _gathered_at_peaks(problem, derivatives.values(w)[1], y)
                    w, y, error = min(
                        (w, y, error), polished(derivatives, limits, w, gathered, self.clock), key=itemgetter(2)
                    )
                status = ipopt.SOLVED[0] if error < accuracy.mesh_error else status
            (cost, rows), (gradient, jacobian) = derivatives.values(w), derivatives.slopes(w)
            multipliers = np.zeros(len(problem.equal))
            multipliers[kept] = y
            pull = bounds.with_multipliers(w, gradient + y @ jacobian, multipliers[problem.first_linear :])
            misses = np.nan_to_num(np.where(equal, np.abs(rows), rows), nan=np.inf)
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
        breach, broken = float(misses[worst]) * named[worst], problem.labels[kept[worst]]
        moved = (np.abs(w - problem.start) * problem.variable_worth)[decided].max(initial=0.0)
        return Solved(plan, status, prices, slopes, breach, broken, float(moved), problem.is_blocked(w))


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

    def around(self, w: Array, reach: Array) -> tuple[Array, Array]:
        """The bounds, drawn in to so far from a point."""
        w = np.clip(w, self.lower, self.upper)
        return np.fmax(self.lower, w - reach), np.fmin(self.upper, w + reach)

    def with_multipliers(self, w: Array, pull: Array, multipliers: Array) -> Array:
        """Fills in those of the bounds, and gives the slope of the Lagrangian with them."""
        tightest = self.at == np.where(self.factors < 0, self.lower[self.columns], self.upper[self.columns])
        holding = np.flatnonzero(tightest & (pull[self.columns] * self.factors < 0))
        holding = holding[np.unique(self.columns[holding], return_index=True)[1]]
        forces = np.zeros(len(multipliers))
        forces[self.single[holding]] = -pull[self.columns[holding]] / self.factors[holding]
        multipliers += forces
        return np.asarray(pull + forces @ self.linear)


def _gathered_at_peaks(problem: Transcription, rows: Array, multipliers: Array) -> Array:
    """Where a path only touches its limit, a barrier spreads the multiplier over rows too alike for Newton's method."""
    gathered = multipliers.copy()
    for constraint in np.flatnonzero(~problem.model.system.path_equal):
        own = problem.path_rows[problem.path_of_row == constraint]
        valleys = np.flatnonzero(np.diff(1 * (np.diff(rows[own]) > 0)) > 0) + 1
        for hill in np.split(own, valleys) if len(own) else ():
            gathered[hill] = 0.0
            gathered[hill[rows[hill].argmax()]] = multipliers[hill].sum()
    return gathered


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
    through[np.isin(decisions.constants, decisions.cornered)] = np.nan
    total = direct + np.where(slopes != 0, through[:, None] * slopes, 0.0).sum(axis=0)
    return np.where(np.asarray(problem.knots.corners)[:own] | reduction.in_steps, np.nan, -total / problem.weight)
