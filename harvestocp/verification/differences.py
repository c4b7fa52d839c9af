"""Costates, switching functions and sensitivities, against differences of the re-integrated objective.

Nothing is differentiated here, so an error in the solvers' Hamiltonian cannot hide. A piece of the policy is worth what
it earns, and what it leaves at the next shadow prices. Its slopes in its start, its controls and the parameters are
the three claims, and each is tried along one random direction.
"""

import dataclasses
from dataclasses import dataclass

import numpy as np

from harvestocp.numerics.arrays import TINY, Array
from harvestocp.numerics.piecewise import SAME_MOMENT, Piecewise, times_in
from harvestocp.numerics.polynomials import gauss
from harvestocp.pontryagin import hamiltonian
from harvestocp.pontryagin.events import event_edges, timing_names
from harvestocp.pontryagin.objective import for_quadrature, repeats
from harvestocp.pontryagin.scaled_model import ScaledModel
from harvestocp.pontryagin.seasons import breakpoints
from harvestocp.pontryagin.trajectory import Trajectory
from harvestocp.pontryagin.transversality import last_point, terminal_conditions
from harvestocp.results.arc import Arc
from harvestocp.results.certificate import Check
from harvestocp.verification.dynamics import Pieces, changes_over, in_pieces, working_prices
from harvestocp.verification.kinds import claimed_kinds
from harvestocp.verification.optimum import Optimum
from harvestocp.verification.stated import stated

# Of each scale. A central difference is wrong by the step's square, and by the integrator's error over the step.
# The first try is quick, with slack in the integrator. The others are for models that are stiff or curve sharply; an
# error in a claim is the same in every try. They take several steps in each piece, as the integrator judges the paths
# and not their difference, which alone feels a season while the fleet is in port.
TRIES = ((5e-5, 1e3, 1), (5e-5, 1.0, 3), (2e-6, 1.0, 3), (1e-7, 1.0, 3))
DIFFERENCE_TOLERANCE = 1e-6  # some thirty times what a step of 5e-5 leaves on ordinary models
_OF_AN_EVENT = 1e-3  # the most of a short event's length by which a step may move it


@dataclass(frozen=True, eq=False)
class Claims:
    """What the user is told, in the sense of a maximization."""

    switching: Piecewise
    sensitivities: Array
    own_constraints: int  # the path constraints after these belong to lifted kinks, and are part of dH/du


def with_differences(optimum: Optimum, claims: Claims) -> Optimum:
    """The optimum with these checks, unless it has failed already."""
    if not optimum.certificate.verified:
        return optimum
    least: dict[str, float] = {}
    for step, slack, steps in TRIES:
        with np.errstate(all="ignore"):
            errors = _Differences(optimum.model, optimum.trajectory, optimum.arcs, claims, step).errors(slack, steps)
        least = {name: float(np.fmin(error, least.get(name, np.inf))) for name, error in errors.items()}
        if max(least.values()) <= DIFFERENCE_TOLERANCE:
            break
    return optimum.with_checks(
        *(Check.of(f"{name} by differences", error, DIFFERENCE_TOLERANCE) for name, error in least.items())
    )


class _Differences:
    def __init__(
        self, model: ScaledModel, trajectory: Trajectory, arcs: list[list[Arc]], claims: Claims, step: float
    ) -> None:
        system, scales = model.system, model.scales
        self.model, self.claims, self.step, self.sides = model, claims, step, (step, -step)
        self.path = path = for_quadrature(model, in_pieces(model, trajectory.unrolled(1)))
        self.pieces, self.widths, self.joints = Pieces.of(model, path), np.diff(path.edges), path(path.edges)
        # A moved piece keeps to its side of each kink, which changes nothing to first order.
        margins = hamiltonian.evaluate(model, path.at(np.array([0.5])))["margins"]
        self.pieces = dataclasses.replace(self.pieces, margins=margins)
        self.prices = working_prices(system, self.joints)
        self.kinds = claimed_kinds(model, path, arcs, path.edges[:-1] + self.widths / 2)
        self.last = last_point(model, trajectory)
        self.end_multipliers = terminal_conditions(model, self.last).multipliers
        random = np.random.default_rng(0)

        def direction(*shape: int) -> Array:
            return random.uniform(0.5, 1.0, shape) * random.choice([-1, 1], shape)

        self.by_start = direction(len(path.edges), system.n) * model.working_scale
        # Beside a steep limit, as that of E^0.5, a control moves by a share of its distance from it.
        claimed = (np.arange(system.m) < claims.switching.coefficients.shape[2]) & ~model.steep.all(axis=0)
        weights, steep = direction(len(self.widths), system.m) * claimed, model.steep.any(axis=0)
        self.gain = weights * steep
        limit = np.where(model.steep[0], model.numbers.lower, np.where(model.steep[1], model.numbers.upper, 0.0))
        self.offset = weights * np.where(steep, -limit, scales.control)
        sizes = np.abs(list(model.numbers.values.values()))
        sizes = np.where(sizes > 0, sizes, np.minimum(1.0, scales.value / (np.abs(claims.sensitivities) + TINY)))
        self.by_parameter = np.where(np.isfinite(claims.sensitivities), direction(len(sizes)) * sizes, 0.0)
        for name in np.array(model.equations.controls)[model.numbers.lower == model.numbers.upper]:
            # Limits that coincide cannot cross, so there is no derivative in what moves only one of them.
            low, high = (_setting(model, [model.equations.slots["controls", name, side]]) for side in ("min", "max"))
            self.by_parameter[low != high] = 0.0
        if len(events := event_edges(model, 0.0, float(path.edges[-1]))) > 1:
            most = _OF_AN_EVENT * np.diff(events).min() / (self.step * path.edges[-1])
            self.by_parameter[np.isin(model.equations.parameters, [*timing_names(system)])] *= min(1.0, most)
        self._dates = self._moved_dates()

    def errors(self, slack: float, steps: int) -> dict[str, float]:
        moved = [
            vary(step) for vary in (self.moved_starts, self.moved_controls, self.moved_model) for step in self.sides
        ]
        changes = changes_over(self.model, *moved, slack=slack, steps=steps)
        errors = {"costates": self.costate_error(changes[:2]), "switching": self.switching_error(changes[2:4])}
        if self.by_parameter.any():
            errors["sensitivities"] = self.sensitivity_error(moved[4:], changes[4:])
        return errors

    def moved_starts(self, step: float) -> Pieces:
        return dataclasses.replace(self.pieces, start=self.pieces.start + step * self.by_start[:-1])

    def moved_controls(self, step: float) -> Pieces:
        return with_controls(self.pieces, 1 + step * self.gain, step * self.offset)

    def moved_model(self, step: float) -> Pieces:
        """With other parameters. Controls at a limit follow it, and edges follow the dates and the horizon."""
        equations, edges = self.model.equations, self.path.edges.copy()
        before, after = self._constants(0.0), self._constants(step)

        def shift(*key: str) -> float:
            node = equations.slots.get(key)
            return 0.0 if node is None else float(np.nan_to_num(after[node] - before[node]))

        offset = sum(
            (self.kinds == kind) * np.array([shift("controls", name, limit) for name in equations.controls])
            for kind, limit in (("lower", "min"), ("upper", "max"))
        )
        for date, moved in zip(self._dates[0.0], self._dates[step]):
            edges[np.abs(self.path.edges - date) < SAME_MOMENT * edges[-1]] += moved - date
        for node in (equations.shortest, equations.longest):
            if abs(self.path.edges[-1] - before[node]) < SAME_MOMENT * edges[-1]:
                edges[-1] = after[node]
        parameters = self.pieces.parameters + step * self.by_parameter
        pieces = dataclasses.replace(self.pieces, begin=edges[:-1], end=edges[1:], parameters=parameters)
        return with_controls(pieces, np.ones_like(offset), np.asarray(offset))

    def _constants(self, step: float) -> dict[int, Array]:
        equations = self.model.equations
        wanted = [node for node in equations.slots.values() if not equations.tape.names[node] & equations.varying]
        values = dict(zip(equations.parameters, self.model.p + step * self.by_parameter))
        return equations.tape.evaluate(values, [*wanted, equations.shortest])

    def _moved_dates(self) -> dict[float, Array]:
        """The model's dates at each step. Parameters that would move one past an end have no derivative, and stay."""
        model, end = self.model, float(self.path.edges[-1])
        timing = _setting(model, model.system.time_switches)
        dates = {}
        for step in (*self.sides, 0.0):
            numbers = dataclasses.replace(model.numbers, parameters=model.p + step * self.by_parameter * timing)
            dates[step] = breakpoints(model.system, numbers, 0.0, end)
        if len(set(map(len, dates.values()))) == 1:
            return dates
        self.by_parameter[timing] = 0.0
        return dict.fromkeys(dates, dates[0.0])

    def _slope(self, changes: list[Array]) -> Array:
        """Of each piece's worth, in the value of its start, but for what a moved start carries straight through."""
        difference = (changes[0] - changes[1]) / (2 * self.step)
        return np.asarray(difference[:, -1] + (self._next_prices * difference[:, :-1]).sum(axis=1))

    @property
    def _next_prices(self) -> Array:
        return np.asarray(np.exp(-self.model.discount * self.widths)[:, None] * self.prices[1:])

    def costate_error(self, changes: list[Array]) -> float:
        model, scales = self.model, self.model.scales
        found = self._slope(changes) + (self._next_prices * self.by_start[:-1]).sum(axis=1)
        if not self.path.endless:
            z = self.path.working(self.path.edges[-1:])
            up, down = (
                self._end_worth(model.system.to_states(z + step * self.by_start[-1]), 0.0) for step in self.sides
            )
            found = np.append(found, (up - down) / (2 * self.step))
        claimed = (self.prices * self.by_start).sum(axis=1)[: len(found)]
        sizes = (scales.costate @ scales.state + np.abs(self.prices) @ model.working_scale)[: len(found)]
        return float(
            np.max(np.abs(found - claimed) / (sizes * np.append(1 + self.widths * scales.rate, 1)[: len(found)]))
        )

    def _end_worth(self, x: Array, step: float, later: float = 0.0) -> float:
        own = stated(
            self.model, self.last._replace(x=x, t=self.last.t + later), self.model.p + step * self.by_parameter
        )
        return float(own.terminal[0] - own.end_conditions[0] @ self.end_multipliers)

    def switching_error(self, changes: list[Array]) -> float:
        model, (nodes, weights) = self.model, gauss(12)
        points, count = model.admissible(self.path.at(nodes)), self.claims.switching.coefficients.shape[2]
        moves = points.u.reshape(len(self.widths), len(nodes), -1) * self.gain[:, None] + self.offset[:, None]
        switching = self.claims.switching(times_in(self.path.edges, nodes).ravel()).reshape(len(moves), -1, count)
        discounted = weights * np.exp(-model.discount * np.outer(self.widths, nodes))
        gains, own = (switching * moves[:, :, :count]).sum(axis=2), slice(self.claims.own_constraints)
        if self.claims.own_constraints:  # dH/du leaves out the price of the user's constraints
            shifted = (points._replace(u=points.u + step * moves.reshape(points.u.shape)) for step in self.sides)
            up, down = (stated(model, side, model.p).path for side in shifted)
            gains -= (points.multiplier * (up - down))[:, own].sum(axis=1).reshape(gains.shape) / (2 * self.step)
        claimed = (discounted * gains).sum(axis=1) * self.widths
        terms = hamiltonian.evaluate(model, points)["switching_terms"].reshape(moves.shape)
        sizes = model.scales.flow + np.nan_to_num(terms * np.abs(moves)).sum(axis=2) @ weights
        # A very short piece is judged on the system's own time scale, where the rounding of its edges is nothing.
        return float(
            np.max(np.abs(self._slope(changes) - claimed) / (sizes * (self.widths + 0.01 / model.scales.rate)))
        )

    def sensitivity_error(self, moved: list[Pieces], changes: list[Array]) -> float:
        up, down = map(self._worth, self.sides, moved, changes)
        claimed = np.nan_to_num(self.claims.sensitivities) * self.by_parameter
        counts = repeats(self.model, self.path, self.path.edges[:-1] + self.widths / 2)
        error = np.concatenate([counts, counts, [1, 1]]) @ (up - down) / (2 * self.step) - claimed.sum()
        return float(abs(error) / (np.abs(claimed).sum() + np.abs(up).sum() + self.model.scales.value))

    def _worth(self, step: float, pieces: Pieces, changes: Array) -> Array:
        """The terms of the Lagrangian of the whole policy that depend on the parameters, in present value."""
        model, equations, constants = self.model, self.model.equations, self._constants(step)
        discount, end = constants[equations.discount], pieces.end[-1]
        prices = np.exp(-model.discount * self.path.edges)[:, None] * self.prices
        start = [constants[equations.slots["states", name, "initial"]] for name in equations.states]
        if not self.path.endless:
            beyond = self._end_worth(self.last.x, step, end - self.path.edges[-1])
        elif discount and not self.path.period:
            u = self.last.u + pieces.controls[-1, 0] - self.pieces.controls[-1, 0]
            own = stated(model, self.last._replace(u=u), pieces.parameters[-1])
            beyond = (
                own.payoff[0] + own.rates[0] @ self.last.costate[0] - own.path[0] @ self.last.multiplier[0]
            ) / discount
        else:
            beyond = 0.0
        running = np.exp(-discount * pieces.begin) * changes[:, -1]
        ends = [self.joints.costate[0, : len(start)] @ start, np.exp(-discount * end) * beyond]
        return np.concatenate([running, (prices[1:] * changes[:, :-1]).sum(axis=1), ends])


def _setting(model: ScaledModel, nodes: list[int]) -> Array:
    """Which parameters these nodes of the tape depend on."""
    return np.array(model.equations.parameters_in(nodes), dtype=bool)


def with_controls(pieces: Pieces, gain: Array, offset: Array) -> Pieces:
    """With each control, and the limits that it is clipped to, multiplied and then shifted."""
    controls = pieces.controls * gain[:, None]
    controls[:, 0] += offset
    lower, upper = (own * gain + offset for own in (pieces.lower, pieces.upper))
    return dataclasses.replace(pieces, controls=controls, lower=lower, upper=upper)
