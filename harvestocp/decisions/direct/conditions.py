"""The certificate of a plan that has no continuous control: the Kuhn-Tucker conditions on its decisions.

They are read at the solution's own states and shadow prices. The multipliers of constraints are those that fit best.
An integration that shares nothing with the transcription checks the states, the objective and the prices.
"""

import dataclasses
import math

import numpy as np
import scipy.sparse

from harvestocp.decisions.contacts import CONTACT
from harvestocp.decisions.direct.knots import past_contacts
from harvestocp.decisions.direct.refinement import EXACT
from harvestocp.decisions.direct.transcription import Transcription
from harvestocp.decisions.plan import LENGTH, Decisions, Plan
from harvestocp.decisions.reduction import Reduction
from harvestocp.numerics.arrays import Array
from harvestocp.numerics.nlp.active_set import Derivatives
from harvestocp.numerics.piecewise import Piecewise, times_in
from harvestocp.numerics.polynomials import CHEBYSHEV, gauss
from harvestocp.pontryagin import hamiltonian
from harvestocp.pontryagin.trajectory import Trajectory
from harvestocp.pontryagin.transversality import last_point, terminal_conditions
from harvestocp.results.certificate import Check
from harvestocp.simulation.restrictions import rules_of
from harvestocp.verification.certify import FINAL, OBJECTIVE_TOLERANCE, TOLERANCE
from harvestocp.verification.dynamics import reintegrate, working_prices
from harvestocp.verification.held.differences import errors_by_differences
from harvestocp.verification.held.kuhn_tucker import best_multipliers, negative_curvature
from harvestocp.verification.second_order import CURVATURE_TOLERANCE, NEARLY_EXTREMAL, SECOND_ORDER

RESTRICTIONS = "limits and restrictions"
_COSTATES = "costate equations"
_JUMP = 1e-6  # of the value: far more than a knot earns by passing another
_TIE_BREAK = 0.01  # the weight in the fit of all the switching functions together: too little to bend a condition
_SHARES = np.union1d(CHEBYSHEV, gauss(9)[0])


def restrictions(reduction: Reduction, plan: Plan) -> Check:
    """How far the decisions are outside their limits, or the controls from those of the plan."""
    decisions, model, path = Decisions(reduction, plan), plan.model, plan.path
    worst, middles = [(decisions.limits @ decisions.vector).max(initial=0.0)], (path.edges[1:] + path.edges[:-1]) / 2
    for control in set(range(model.system.m)) - set(reduction.continuous):
        wanted = np.full(len(middles), model.numbers.lower[control])
        if control in plan.schedules:
            wanted = plan.values_at(control, middles)
        gaps = np.abs(path.controls.at(_SHARES)[:, :, control] - wanted[:, None])
        worst.append(gaps.max() / model.scales.control[control])
    return Check.of(RESTRICTIONS, float(np.max(worst)), TOLERANCE)


def feasibility(reduction: Reduction, plan: Plan) -> list[Check]:
    model, path, system = plan.model, plan.path, plan.model.system
    dynamics, objective = reintegrate(model, path)
    checks = [Check.of("dynamics", dynamics, TOLERANCE), Check.of("objective", objective, OBJECTIVE_TOLERANCE)]
    checks.append(restrictions(reduction, plan))
    along = hamiltonian.evaluate(model, path.at(_SHARES))["path"] / model.scales.path
    at_end = terminal_conditions(model, last_point(model, path)).excess[: len(system.final)]
    for name, excess, equal in (("path constraints", along, system.path_equal), (FINAL, at_end, system.final_equal)):
        if len(equal):
            checks.append(Check.of(name, np.where(equal, np.abs(excess), excess).max(initial=0.0), TOLERANCE))
    return checks


def optimality(reduction: Reduction, plan: Plan, switching: Piecewise) -> list[Check]:
    """`switching` is as it was reported, in the sense of a maximization."""
    conditions = _KuhnTucker(reduction, plan, switching)
    values, prices = conditions.first_order(), conditions.total_prices
    for side in (1, -1):
        for other in past_contacts(reduction, plan, side):
            beside = _KuhnTucker(reduction, other)
            # A terminal payoff may jump at a date. Past a fall no slope matters, and past a rise there is more to earn.
            rise = (beside.objective - conditions.objective) / plan.model.scales.value
            found = beside.first_order() if abs(rise) < _JUMP else {LENGTH: max(rise, 0.0)}
            for name, value in found.items():
                values[name] = max(value, values.get(name, 0.0))
    path = _with_total_prices(plan, prices)
    checks = [Check.of(name, value, TOLERANCE) for name, value in (values | _brief_changes(plan, path)).items()]
    if all(check.value < NEARLY_EXTREMAL for check in checks):
        if (curvature := conditions.second_order()) is not None:
            checks.append(Check.of(SECOND_ORDER, curvature, CURVATURE_TOLERANCE))
        checks += errors_by_differences(plan.model, path, switching)
    return checks


class _KuhnTucker:
    def __init__(self, reduction: Reduction, plan: Plan, switching: Piecewise | None = None) -> None:
        self.problem = problem = Transcription(reduction, plan, plan.path.edges, EXACT.degree)
        self.program = Derivatives(problem.program(problem.linear), problem.shared())
        (cost, self.rows), (self.gradient, self.jacobian) = (
            self.program.values(problem.start),
            self.program.slopes(problem.start),
        )
        self.objective = -cost / problem.weight
        decisions, self.free = problem.decisions, np.flatnonzero(problem.free)
        self.weights, self.kinds = problem.variable_worth * decisions.shares, np.array(decisions.kinds)
        self.kinds = np.where(self.kinds == "", _COSTATES, self.kinds)
        self.kinds[decisions.constants] = self.kinds[problem.knots.dates] = self.kinds[problem.moments] = ""
        self.multipliers, self.total_prices = self._fitted(switching)

    def _fitted(self, switching: Piecewise | None) -> tuple[Array, Array]:
        """All multipliers, and the present value of a unit of each integral constraint's total."""
        problem, plan, system, count = self.problem, self.problem.plan, self.problem.model.system, len(self.rows)
        weights, shares = problem.price_weights(problem.edges), np.append(problem.nodes, 1.0)
        times, middles = times_in(problem.edges, shares), times_in(problem.edges, np.array([0.5]))[:, 0]
        # At its right edge an interval has its own price, from before any jump.
        inside = times.ravel() - (times - middles[:, None]).ravel() * 1e-9
        known = np.zeros(count)
        known[: weights.size] = (weights * working_prices(system, plan.path(inside)).reshape(weights.shape)).ravel()
        rows, stated = np.arange(weights.size).reshape(weights.shape), len(plan.model.equations.states)
        brief = np.diff(problem.edges) < CONTACT * plan.end
        known[rows[brief]] = known[rows[:, :, stated:]] = 0.0
        open_ = problem.equal | (self.rows > -TOLERANCE)
        open_[rows[~brief]] = False
        unknown = np.flatnonzero(open_)
        basis = [scipy.sparse.identity(count, format="csc")[:, unknown]]
        for total in range(stated, system.n):
            entries = (weights[~brief, :, total] / problem.worth(times[~brief])).ravel()
            basis.append(scipy.sparse.csc_matrix((entries, (rows[~brief, :, total].ravel(), 0 * entries)), (count, 1)))
        basis, jacobian = scipy.sparse.hstack(basis).tocsc(), self.jacobian[:, self.free]
        sizes = self.weights[self.free] + np.abs(self.gradient[self.free]) + np.abs(known) @ abs(jacobian)
        signed = np.append(~problem.equal[unknown], np.zeros(system.n - stated, dtype=bool))
        slopes, effects, self.sizes = self.gradient[self.free] + known @ jacobian, jacobian.T @ basis, sizes
        if switching is not None and system.n > stated:
            gaps, by_price = _gaps_in_switching(plan, switching, system.n - stated)
            blank = scipy.sparse.csr_matrix((len(gaps), len(unknown)))
            slopes, effects = (
                np.append(slopes, gaps),
                scipy.sparse.vstack([effects, scipy.sparse.hstack([blank, by_price])]),
            )
            sizes = np.append(sizes, np.full(len(gaps), len(gaps) / _TIE_BREAK))
        found = best_multipliers(slopes, effects, sizes, signed)
        return known + basis @ found, found[len(unknown) :]

    def first_order(self) -> dict[str, float]:
        errors = np.abs(self.gradient + self.multipliers @ self.jacobian)[self.free] / self.sizes
        kinds, errors = self.kinds[self.free], np.nan_to_num(errors, nan=math.inf)
        # What follows from the choices is judged with them.
        kinds = np.where(kinds == "", kinds[0] if len(self.problem.decisions.choices) else _COSTATES, kinds)
        return {str(kind): float(errors[kinds == kind].max()) for kind in dict.fromkeys([_COSTATES, *kinds])}

    def second_order(self) -> float | None:
        problem, free = self.problem, self.free
        binding = problem.equal | (self.multipliers > TOLERANCE * problem.row_worth)
        # A decision that its own limit holds is no variable.
        moving = self.jacobian[problem.first_linear :][binding[problem.first_linear :]][:, free]
        moving.eliminate_zeros()
        free = np.delete(free, moving.indices[moving.indptr[:-1][np.diff(moving.indptr) == 1]])
        if not len(decisions := np.flatnonzero(~np.isin(self.kinds[free], ["", _COSTATES]))):
            return None
        return negative_curvature(
            self.program.hessian(problem.start, self.multipliers)[free][:, free],
            self.jacobian[binding][:, free],
            (problem.variable_worth[free], problem.row_worth[binding]),
            decisions,
            self.weights[free][decisions],
            CURVATURE_TOLERANCE,
        )


def _gaps_in_switching(plan: Plan, reported: Piecewise, totals: int) -> tuple[Array, Array]:
    """Scaled, from the reported one if no total had a price; and what a unit of each price adds.

    Where a total binds together with a duration, many prices meet the conditions. These single out the reported ones.
    """
    model, edges = plan.model, plan.path.edges
    middles = (edges[1:] + edges[:-1]) / 2
    sizes = np.exp(-model.discount * middles)[:, None] * model.scales.control / model.scales.flow
    unpriced, *priced = (
        hamiltonian.evaluate(model, _with_total_prices(plan, own)(middles))["switching"]
        for own in np.eye(totals + 1, totals, -1)
    )
    gaps = [
        ((own - other) * sizes).ravel()
        for own, other in [(unpriced, reported(middles)), *((own, unpriced) for own in priced)]
    ]
    known = np.isfinite(gaps).all(axis=0)
    return gaps[0][known], np.column_stack(gaps[1:])[known]


def _with_total_prices(plan: Plan, prices: Array) -> Trajectory:
    path, n, nodes = plan.path, plan.model.system.n, gauss(plan.path.curves.size)[0]
    current, coefficients = (
        np.exp(plan.model.discount * times_in(path.edges, nodes))[:, :, None],
        path.curves.coefficients.copy(),
    )
    coefficients[:, :, 2 * n - len(prices) : 2 * n] = Piecewise.through(
        path.edges, nodes, current * prices
    ).coefficients
    return dataclasses.replace(path, curves=Piecewise(path.edges, coefficients))


def _brief_changes(plan: Plan, path: Trajectory) -> dict[str, float]:
    """With no shortest duration, a moment at another level is a small change too, and must not raise H."""
    model, points, gains = plan.model, path.at(gauss(6)[0]), []
    lasting = (np.diff(path.edges) > CONTACT * plan.end).repeat(6)
    now = hamiltonian.evaluate(model, points)["hamiltonian"][:, 0]
    for control in plan.schedules:
        rules = rules_of(model, control)
        for level in () if rules.step or rules.min_duration else rules.levels:
            found = hamiltonian.evaluate(
                model, points._replace(u=np.where(np.arange(model.system.m) == control, level, points.u))
            )
            allowed = (found["path"] <= TOLERANCE * model.scales.path).all(axis=1) & lasting
            gains.append(((found["hamiltonian"][:, 0] - now) / model.scales.flow)[allowed].max(initial=0.0))
    return {"Hamiltonian maximum": float(np.max(gains))} if gains else {}
