"""From the functions of time that a user holds, back to a trajectory that the certificate can check.

A solution leaves out what only the solver needs: the totals of integral constraints, the controls of lifted kinks, and
all multipliers. The first two are worked out here.
"""

import math
from collections.abc import Iterable, Iterator

import numpy as np
from numpy.polynomial import legendre

from harvestocp.model.reformulation import LIFTABLE, lifted, truncated
from harvestocp.numerics.arrays import TINY, Array
from harvestocp.numerics.piecewise import Piecewise, times_in
from harvestocp.numerics.polynomials import gauss
from harvestocp.pontryagin.compiled_model import CompiledModel, compile_model
from harvestocp.pontryagin.trajectory import Trajectory
from harvestocp.results.arc import Arc
from harvestocp.results.curves import Curve
from harvestocp.results.solution_data import SolutionData
from harvestocp.verification.stated import stated

NODES = gauss(7)[0]  # those of the exact solve, where a costate's slope is as good as its value
ON_IT = 1e-6  # of its size: a kink or a constraint that a whole interval is this near to holds the path


def models_of(solution: SolutionData) -> Iterator[CompiledModel]:
    """The problem as stated or with its horizon cut; and then with kinks lifted, if the path stays on any."""
    problem, end = solution.problem, float(solution.t[-1])
    model = compile_model(problem)
    if math.isinf(model.numbers.shortest) and math.isfinite(solution.horizon):
        stocks = zip(solution.states.items(), model.start, model.system.logs)
        used_up = [name for (name, x), start, log in stocks if not log and abs(x(end)) < ON_IT * start]
        model = compile_model(problem := truncated(problem, end, used_up))
    yield model
    tape, nodes, bounds = model.equations.tape, _nodes_along(model, solution), {}
    for node in model.system.kinks[: model.system.stated_kinks]:
        op, args, _ = tape.nodes[node]
        margin = np.abs(nodes[args[0]] - (nodes[args[1]] if len(args) == 2 else 0.0)).reshape(-1, len(NODES))
        size = np.abs(nodes[node]).max() + margin.max()
        if op in LIFTABLE and (margin.max(axis=1) < ON_IT * size).any():
            bounds[node] = nodes[node].min() - size if op == "min" else nodes[node].max() + size
    if bounds:
        yield compile_model(lifted(problem, bounds))


def _nodes_along(model: CompiledModel, solution: SolutionData) -> dict[int, Array]:
    times = times_in(solution.t, NODES).ravel()
    values = {name: curve(times) for name, curve in (*solution.states.items(), *solution.controls.items())}
    tape, values = model.equations.tape, values | {"t": times} | dict(zip(model.equations.parameters, model.p))
    wanted = [own for kink in model.system.kinks for own in (kink, *tape.nodes[kink].args)]
    return {node: own + np.zeros(len(times)) for node, own in tape.evaluate(values, wanted).items()}


def columns_of(curves: Iterable[Curve]) -> Piecewise:
    return Piecewise.beside(*(curve._pieces for curve in curves))


def unpriced(model: CompiledModel, solution: SolutionData) -> tuple[Trajectory, list[list[Arc]]]:
    """The solution's path and arcs in the model's terms, with no multipliers yet."""
    system, equations, edges = model.system, model.equations, solution.t
    shape = len(edges) - 1, len(NODES), -1
    states, drift = [], np.zeros(2 * system.n + system.m + len(system.path))
    for index, (curve, log) in enumerate(zip(solution.states.values(), system.logs)):
        pieces = curve._pieces
        if curve._logarithm != log:  # an edit has changed whether this stock can reach zero
            x = curve(times_in(edges, NODES)).reshape(shape)
            pieces = Piecewise.through(edges, NODES, np.log(np.maximum(x, TINY)) if log else x)
        states.append(pieces)
        drift[index] = 0.0 if pieces.drift is None else pieces.drift[0]

    def path(totals: Array, kinks: Array) -> Trajectory:
        def empty(count: int) -> Piecewise:
            return Piecewise(edges, np.zeros((shape[0], 1, count)))

        costates = columns_of(solution.costates.values())
        parts = *states, Piecewise(edges, totals), Piecewise(edges, equations.sense * costates.coefficients)
        controls = columns_of(solution.controls.values()), Piecewise.through(edges, NODES, kinks)
        curves = Piecewise.beside(*parts, empty(totals.shape[2]), *controls, empty(len(system.path)))
        curves = Piecewise(
            edges, curves.coefficients, drift if math.isinf(solution.horizon) else None, solution.period or 0.0
        )
        return Trajectory(system, curves, equations.sense * solution.objective)

    extra = system.m - len(solution.controls)
    totals: Array = np.zeros((shape[0], 1, len(equations.integral)))
    kinks: Array = np.zeros((*shape[:2], extra))
    for _ in range(extra):  # a kink may hold others; each is the tighter of its pair of constraints, which come last
        excess = stated(model, path(totals, kinks).at(NODES), model.p).path[:, -2 * extra :]
        signs = np.array([1 if own.relation == "<=" else -1 for own in system.path[-2 * extra :: 2]])
        kinks = kinks - signs * excess.reshape(*kinks.shape, 2).max(axis=3)
    if equations.integral:
        rates = stated(model, path(totals, kinks).at(NODES), model.p).rates[:, len(states) :]
        totals = legendre.legint(Piecewise.through(edges, NODES, rates.reshape(shape)).coefficients, lbnd=-1, axis=1)
        totals *= np.diff(edges)[:, None, None] / 2
        totals[1:, 0] += np.cumsum(totals.sum(axis=1), axis=0)[:-1]
    return path(totals, kinks), [*solution.arcs.values(), *[[Arc("boundary", 0.0, solution.horizon)]] * extra]
