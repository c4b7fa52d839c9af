"""From a solution as the user holds it, back to the plan and the reformulated problem that it stands for."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from harvestocp.decisions.plan import Plan, Schedule
from harvestocp.decisions.reduction import Reduction
from harvestocp.model.problem import Problem
from harvestocp.numerics.arrays import Array, runs_of
from harvestocp.numerics.piecewise import Piecewise
from harvestocp.results.arc import Arc
from harvestocp.results.curves import Curve, Named
from harvestocp.simulation.restrictions import period_ends, rules_of
from harvestocp.solution import Solution
from harvestocp.verification.restoration import unpriced


def as_solution_of(problem: Problem, solution: Solution) -> Solution:
    """With just that problem's controls. One that the solution lacks is the idle one, at zero."""
    like = next(iter(solution.states.values()))._pieces
    drift = None if like.drift is None else np.zeros(1)
    zero = Curve(Piecewise(like.edges, np.zeros((len(like.edges) - 1, 1, 1)), drift, like.period), False, 0.0, 0.0)
    missing = {"controls": zero, "switching": zero, "arcs": [Arc("lower", 0.0, solution.horizon)]}
    groups = {
        group: Named({name: getattr(solution, group).get(name, idle) for name in problem.controls})
        for group, idle in missing.items()
    }
    return dataclasses.replace(solution, problem=problem, **groups)  # type: ignore[arg-type]


def choices_in(reduction: Reduction, solution: Solution) -> Array:
    """Those that it does not have are left at their first guesses."""
    known: Mapping[str, float] = {
        **solution.choices,
        **{choice: solution.states[name](0.0) for name, choice in reduction.starts.items()},
        **({reduction.length: solution.horizon} if np.isfinite(solution.horizon) else {}),
    }
    return np.array([known.get(name, own) for name, own in reduction.named(reduction.first_choices).items()])


def plan_of(reduction: Reduction, solution: Solution) -> Plan:
    """The nearest to the solution's controls that has their steps and levels."""
    model = reduction.at(choices_in(reduction, solution))
    path = unpriced(model, as_solution_of(model.problem, solution))[0]
    model = reduction.rescaled(model, path)
    schedules = {}
    for control in reduction.held:
        rules = rules_of(model, control)
        edges = (
            np.concatenate([[0.0], period_ends(model, control), [model.numbers.longest]]) if rules.step else path.edges
        )
        values = path.controls((edges[1:] + edges[:-1]) / 2)[:, control]
        firsts = np.arange(len(values))
        if len(rules.levels):
            values = np.abs(values[:, None] - rules.levels).argmin(axis=1)
            firsts = np.array([first for first, _ in runs_of(values)])
        schedules[control] = Schedule(edges[firsts[1:]], values[firsts])
    return Plan(model, schedules, path)
