"""From a plan to a solution of the reduced problem. Its certificate and its evidence are still to come."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from harvestocp.decisions.nested.envelope import Envelope, Point
from harvestocp.decisions.plan import Plan
from harvestocp.decisions.reduction import Reduction
from harvestocp.decisions.restoration import as_solution_of
from harvestocp.numerics.arrays import Array, runs_of
from harvestocp.numerics.piecewise import Piecewise, times_in
from harvestocp.numerics.polynomials import gauss
from harvestocp.pontryagin import hamiltonian
from harvestocp.pontryagin.scaled_model import ScaledModel
from harvestocp.pontryagin.trajectory import SWITCHING_NODES, Points
from harvestocp.results.arc import Arc, ArcKind
from harvestocp.results.certificate import Certificate
from harvestocp.results.curves import Curve, Named, curves_of
from harvestocp.solution import Solution

_AT_LIMIT, ROUGHLY_AT_LIMIT = 1e-9, 1e-5  # of a control's scale: rounding, and what an interior-point method leaves
_NOTHING = 1e-15  # of the value at stake: an objective that is zero but for rounding
_NODES = gauss(SWITCHING_NODES)[0]


def of_plan(reduction: Reduction, plan: Plan, sensitivities: Array) -> Solution:
    """`sensitivities` are those of the maximization."""
    model, path, problem, sense = plan.model, plan.path, reduction.problem, reduction.equations.sense
    u, limits = path.controls.coefficients[:, 0], {"lower": model.numbers.lower, "upper": model.numbers.upper}
    arcs = {
        name: _held_arcs(plan, index)
        if index in plan.schedules
        else _arcs(model, index, path.edges, u[:, index], ROUGHLY_AT_LIMIT)
        for index, name in enumerate(problem.controls)
    }
    return Solution(
        problem=problem,
        method="collocation",
        objective=float(sense * path.objective) * (abs(path.objective) > _NOTHING * model.scales.value) + 0.0,
        horizon=plan.end,
        t=path.edges.copy(),
        states=curves_of(path.working, problem.states, logarithm=model.system.logs),
        controls=curves_of(Piecewise(path.edges, u[:, None]), problem.controls, 0.0, **limits),
        costates=curves_of(Piecewise(path.edges, sense * path.costates.coefficients), problem.states),
        switching=_switching(model, path.edges, path.at(_NODES)),
        arcs=Named(arcs),
        certificate=Certificate(()),
        local_optima=[],
        sensitivities=Named(zip(problem.parameters, (sense * sensitivities + 0.0).tolist())),
        choices=reduction.named(plan.choices),
    )


def of_point(envelope: Envelope, point: Point) -> Solution:
    """The inner solution, with the held controls among its own again."""
    reduction, plan, inner = envelope.reduction, envelope.plan_at(point), point.solution
    model, problem, edges = plan.model, reduction.problem, inner.t
    controls, switching, arcs = dict(inner.controls), dict(inner.switching), dict(inner.arcs)
    for control in plan.schedules:
        values = plan.values_at(control, (edges[1:] + edges[:-1]) / 2)
        name, limits = (
            model.equations.controls[control],
            (model.numbers.lower[control].item(), model.numbers.upper[control].item()),
        )
        controls[name], arcs[name] = (
            Curve(Piecewise(edges, values[:, None, None]), False, *limits),
            _held_arcs(plan, control),
        )
    if plan.schedules:
        times, totals = (
            times_in(edges, _NODES).ravel(),
            [envelope.inner.totals.get(k) for k in range(len(model.equations.integral))],
        )

        def columns(curves: Mapping[str, Curve], names: list[str | None]) -> Array:
            return np.column_stack([curves[name](times) if name and name in curves else 0 * times for name in names])

        states: list[str | None] = [*problem.states, *totals]
        x, costates = columns(inner.states, states), model.equations.sense * columns(inner.costates, states)
        points = Points(
            times[:, None],
            x,
            costates,
            columns(controls, [*problem.controls]),
            np.zeros((len(times), len(model.system.path))),
        )
        switching = _switching(model, edges, points) | switching
    own = {"states": inner.states, "costates": inner.costates}
    solution = dataclasses.replace(
        inner,
        **{group: Named({name: curves[name] for name in problem.states}) for group, curves in own.items()},  # type: ignore[arg-type]
        controls=controls,
        switching=switching,
        arcs=arcs,
        sensitivities=Named(envelope.sensitivities(point)),
        choices=reduction.named(plan.choices),
        _restart=None,
    )
    return as_solution_of(problem, solution)


def _switching(model: ScaledModel, edges: Array, points: Points) -> Named:
    values = np.clip(np.nan_to_num(hamiltonian.evaluate(model, points)["switching"]), -1e200, 1e200)
    pieces = Piecewise.through(edges, _NODES, model.equations.sense * values.reshape(len(edges) - 1, len(_NODES), -1))
    return curves_of(pieces, model.equations.controls)


def _held_arcs(plan: Plan, control: int) -> list[Arc]:
    """Each stretch at a level is an arc. Periods between the limits make one together."""
    edges, levelled = (
        np.concatenate([[0.0], plan.schedules[control].times, [plan.end]]),
        plan.model.problem.controls[plan.model.equations.controls[control]].levels,
    )
    return _arcs(plan.model, control, edges, plan.values_of(control), _AT_LIMIT, merged=not levelled)


def _arcs(model: ScaledModel, control: int, edges: Array, values: Array, near: float, merged: bool = True) -> list[Arc]:
    kinds: tuple[ArcKind, ...] = ("interior", "lower", "upper")
    gaps = [
        np.abs(values - limit[control]) / model.scales.control[control]
        for limit in (model.numbers.lower, model.numbers.upper)
    ]
    codes = np.select([gap <= near for gap in gaps], [1, 2])
    runs = runs_of(codes if merged else np.arange(len(codes)))
    return [Arc(kinds[codes[first]], float(edges[first]), float(edges[stop])) for first, stop in runs]
