"""From the functions of time that a user holds, back to a trajectory that the certificate can check.

A solution leaves out what only the solver needs: the totals of integral constraints, the controls of lifted kinks, and
all multipliers. The first two are worked out, and the multipliers are those that fit best.
"""

import math
from collections.abc import Iterable, Iterator

import numpy as np
from numpy.polynomial import legendre

from harvestocp.model.reformulation import LIFTABLE, lifted, truncated
from harvestocp.numerics.arrays import TINY, Array
from harvestocp.numerics.piecewise import Piecewise, times_in
from harvestocp.numerics.polynomials import gauss, slopes
from harvestocp.pontryagin import hamiltonian
from harvestocp.pontryagin.compiled_model import CompiledModel, compile_model
from harvestocp.pontryagin.scaled_model import ScaledModel
from harvestocp.pontryagin.trajectory import Points, Trajectory
from harvestocp.results.arc import Arc, kinds_at
from harvestocp.results.curves import Curve
from harvestocp.results.solution_data import SolutionData
from harvestocp.verification.stated import stated

_NODES = gauss(7)[0]  # those of the exact solve, where a costate's slope is as good as its value
_ON_IT = 1e-6  # of its size: a kink or a constraint that a whole interval is this near to holds the path
_WRONG_SIGN = 1e-9  # a scaled switching function that is more than rounding
_RANK = 1e-9  # of the largest singular value: less is rounding


def models_of(solution: SolutionData) -> Iterator[CompiledModel]:
    """The problem as stated or with its horizon cut; and then with kinks lifted, if the path stays on any."""
    problem, end = solution.problem, float(solution.t[-1])
    model = compile_model(problem)
    if math.isinf(model.numbers.shortest) and math.isfinite(solution.horizon):
        stocks = zip(solution.states.items(), model.start, model.system.logs)
        used_up = [name for (name, x), start, log in stocks if not log and abs(x(end)) < _ON_IT * start]
        model = compile_model(problem := truncated(problem, end, used_up))
    yield model
    tape, nodes, bounds = model.equations.tape, _nodes_along(model, solution), {}
    for node in model.system.kinks[: model.system.stated_kinks]:
        op, args, _ = tape.nodes[node]
        margin = np.abs(nodes[args[0]] - (nodes[args[1]] if len(args) == 2 else 0.0)).reshape(-1, len(_NODES))
        size = np.abs(nodes[node]).max() + margin.max()
        if op in LIFTABLE and (margin.max(axis=1) < _ON_IT * size).any():
            bounds[node] = nodes[node].min() - size if op == "min" else nodes[node].max() + size
    if bounds:
        yield compile_model(lifted(problem, bounds))


def _nodes_along(model: CompiledModel, solution: SolutionData) -> list[Array]:
    times = times_in(solution.t, _NODES).ravel()
    values = {name: curve(times) for name, curve in (*solution.states.items(), *solution.controls.items())}
    nodes = model.equations.tape.evaluate(values | {"t": times} | dict(zip(model.equations.parameters, model.p)))
    return [own + np.zeros(len(times)) for own in nodes]


def columns_of(curves: Iterable[Curve]) -> Piecewise:
    return Piecewise.beside(*(curve._pieces for curve in curves))


def unpriced(model: CompiledModel, solution: SolutionData) -> tuple[Trajectory, list[list[Arc]]]:
    """The solution's path and arcs in the model's terms, with no multipliers yet."""
    system, equations, edges = model.system, model.equations, solution.t
    shape = len(edges) - 1, len(_NODES), -1
    states, drift = [], np.zeros(2 * system.n + system.m + len(system.path))
    for index, (curve, log) in enumerate(zip(solution.states.values(), system.logs)):
        pieces = curve._pieces
        if curve._logarithm != log:  # an edit has changed whether this stock can reach zero
            x = curve(times_in(edges, _NODES)).reshape(shape)
            pieces = Piecewise.through(edges, _NODES, np.log(np.maximum(x, TINY)) if log else x)
        states.append(pieces)
        drift[index] = 0.0 if pieces.drift is None else pieces.drift[0]

    def path(totals: Array, kinks: Array) -> Trajectory:
        def empty(count: int) -> Piecewise:
            return Piecewise(edges, np.zeros((shape[0], 1, count)))

        costates = columns_of(solution.costates.values())
        parts = *states, Piecewise(edges, totals), Piecewise(edges, equations.sense * costates.coefficients)
        controls = columns_of(solution.controls.values()), Piecewise.through(edges, _NODES, kinks)
        curves = Piecewise.beside(*parts, empty(totals.shape[2]), *controls, empty(len(system.path)))
        curves = Piecewise(edges, curves.coefficients, drift if math.isinf(solution.horizon) else None)
        return Trajectory(system, curves, equations.sense * solution.objective)

    extra = system.m - len(solution.controls)
    totals: Array = np.zeros((shape[0], 1, len(equations.integral)))
    kinks: Array = np.zeros((*shape[:2], extra))
    for _ in range(extra):  # a kink may hold others; each is the tighter of its pair of constraints, which come last
        excess = stated(model, path(totals, kinks).at(_NODES), model.p).path[:, -2 * extra :]
        signs = np.array([1 if own.relation == "<=" else -1 for own in system.path[-2 * extra :: 2]])
        kinks = kinks - signs * excess.reshape(*kinks.shape, 2).max(axis=3)
    if equations.integral:
        rates = stated(model, path(totals, kinks).at(_NODES), model.p).rates[:, len(states) :]
        totals = legendre.legint(Piecewise.through(edges, _NODES, rates.reshape(shape)).coefficients, lbnd=-1, axis=1)
        totals *= np.diff(edges)[:, None, None] / 2
        totals[1:, 0] += np.cumsum(totals.sum(axis=1), axis=0)[:-1]
    return path(totals, kinks), [*solution.arcs.values(), *[[Arc("boundary", 0.0, solution.horizon)]] * extra]


def priced(model: ScaledModel, path: Trajectory, arcs: list[list[Arc]], switching: Piecewise, own: int) -> Trajectory:
    """With the multipliers, and the prices of integral constraints, that best meet Pontryagin's conditions.

    `switching` is dH/du as reported, and `own` the number of the user's own path constraints.
    """
    system, scales, edges, n = model.system, model.scales, path.edges, model.system.n
    totals, constraints = len(model.equations.integral), len(system.path)
    if not totals + constraints:
        return path
    points, shape = path.at(_NODES), (len(edges) - 1, len(_NODES), -1)
    costate_rates = (
        slopes(_NODES, path.curves.size) @ path.costates.coefficients / np.diff(edges)[:, None, None]
    ).reshape(-1, n)
    reported, lifted_only = switching(points.t[:, 0]), np.arange(constraints) >= own

    def errors(at: Points) -> Array:
        found, plain = (
            hamiltonian.evaluate(model, at._replace(multiplier=at.multiplier * kept)) for kept in (True, lifted_only)
        )
        of_costates = (found["costate_rates"] - costate_rates)[:, : n - totals] / (scales.costate * scales.rate)[
            : n - totals
        ]
        of_reported = (plain["switching"][:, : reported.shape[1]] - reported) * scales.control[: reported.shape[1]]
        return np.nan_to_num(
            np.hstack([found["switching"] * scales.control / scales.flow, of_reported / scales.flow, of_costates]),
            posinf=0.0,
            neginf=0.0,
        )

    # The errors are linear in the unknowns. An integral constraint's price is constant in present value.
    base, growth = errors(points), np.exp(model.discount * points.t)
    units = np.append(scales.flow / scales.path, scales.costate[n - totals :])
    moved = [points._replace(multiplier=points.multiplier + row) for row in np.diag(units)[:constraints, :constraints]]
    moved += [points._replace(costate=points.costate + growth * row) for row in np.diag(scales.costate)[n - totals :]]
    effects = np.stack([errors(at) - base for at in moved], axis=2)
    slack = (
        np.abs(hamiltonian.evaluate(model, points)["path"] / scales.path).reshape(*shape[:2], constraints).max(axis=1)
    )
    effects[:, :, :constraints] *= (system.path_equal | (slack < _ON_IT)).repeat(len(_NODES), axis=0)[:, None]
    kinds = kinds_at(arcs, points.t[:, 0])
    sides, counted = 1 * (kinds == "upper") - (kinds == "lower"), np.ones(base.shape, dtype=bool)
    room = model.numbers.upper > model.numbers.lower
    counted[:, : system.m], sides = (sides == 0) & room, sides * room
    for _ in range(2):  # a control at a limit counts only where it would otherwise pull away from it
        local, shared, target = (
            effects[:, :, :constraints] * counted[:, :, None],
            effects[:, :, constraints:] * counted[:, :, None],
            -(base * counted)[:, :, None],
        )
        inverse = np.linalg.pinv(local, _RANK) if constraints else local.swapaxes(1, 2)
        left = [part - local @ (inverse @ part) for part in (shared, target)]
        prices = np.linalg.lstsq(left[0].reshape(base.size, totals), left[1].ravel(), rcond=None)[0]
        multipliers = (inverse @ (target - shared @ prices[:, None]))[:, :, 0]
        unknowns = np.hstack([multipliers, np.tile(prices, (len(base), 1))])
        counted[:, : system.m] |= (
            sides * (base + (effects @ unknowns[:, :, None])[:, :, 0])[:, : system.m] < -_WRONG_SIGN
        )
    coefficients, nodes = Piecewise.beside(path.curves).coefficients, gauss(path.curves.size)[0]
    fitted = Piecewise.through(edges, _NODES, (multipliers * units[:constraints]).reshape(*shape[:2], constraints))
    coefficients[:, : fitted.size, 2 * n + system.m :] = fitted.coefficients
    current = np.exp(model.discount * times_in(edges, nodes))[:, :, None] * prices * units[constraints:]
    coefficients[:, :, 2 * n - totals : 2 * n] = Piecewise.through(edges, nodes, current).coefficients
    return Trajectory(system, Piecewise(edges, coefficients, path.curves.drift), path.objective)
