"""The likelihood as a nonlinear program, which IPOPT solves for the fit and for each variation on it."""

import functools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from harvestocp.fitting.history import History
from harvestocp.fitting.transcription import Transcription
from harvestocp.numerics.arrays import Array
from harvestocp.numerics.clock import Clock
from harvestocp.numerics.kernel import column
from harvestocp.numerics.nlp import ipopt

LEAST_DEVIATION = 1e-4  # of the errors: data that fit better than this are exact, and the likelihood would have no top
SLIGHT_PULL = 1e-5  # moves no estimate, and stops a drift along a flat valley
_OPTIONS = {
    "tol": 1e-8,
    "acceptable_tol": 1e-5,
    "acceptable_constr_viol_tol": 1e-9,
    "acceptable_iter": 3,
    "max_iter": 150,
    "mu_init": 1e-6,  # few bounds ever bind
    "theta_max_fact": 30.0,  # a step may not buy a better fit with a far worse model
    "warm_start_init_point": "yes",
    **dict.fromkeys(("warm_start_bound_push", "warm_start_bound_frac", "warm_start_mult_bound_push"), 1e-7),
}
# An optimum may put a node on a kink, where no gradient vanishes. It is then enough that the cost has settled.
_AT_A_KINK = {
    "acceptable_tol": 1e3,
    "acceptable_constr_viol_tol": 1e-5,
    "acceptable_obj_change_tol": 1e-5,
    "acceptable_iter": 5,
}


@dataclass(frozen=True, eq=False)
class Point:
    """A solution of the program. `marks` are what a profile can hold: v, the last z, the recent mortalities' logs."""

    unknowns: Array
    multipliers: Array
    v: Array
    cost: float  # minus the log-likelihood, but for a constant
    deviations: Array
    residuals: Array  # by column and period; NaN in a gap
    marks: Array

    @property
    def slope(self) -> float:
        """Of the cost, in the level that is held."""
        return -float(self.multipliers[-1])


class Held(NamedTuple):
    """A quantity at a `level`: weights on the marks, and a quadratic form in v less the `origin`."""

    weights: Array
    curvature: Array
    origin: Array
    level: float


class Variation(NamedTuple):
    """How one solve differs from the plain fit."""

    centre: Array | None = None  # of the pull; by default where the solve begins
    pull: Array | float = SLIGHT_PULL
    held: Held | None = None
    deviations: Array | None = None  # fixed
    leaps: float = 0.0  # the standard deviation of a leap of z between two periods
    periods: int | None = None  # that count, from the first
    errors: Array | None = None  # added to the logarithms of the observations
    limited: bool = False  # the controls that are inferred keep within what is possible
    box: Array | None = None  # the least and the greatest v, inside its bounds


class Likelihood(Transcription):
    """A column's spread is the logarithm of its deviation; for a short one, by how much that exceeds the others'."""

    def __init__(self, history: History, mesh: Array, clock: Clock) -> None:
        super().__init__(history, mesh)
        self.clock, self.logarithms = clock, np.log(list(history.records.observed.values()))
        self._periods, self._columns = np.nonzero(history.seen.T)  # of each observation
        self.marks = len(history.coordinates.names) + 2 * len(history.logs)
        self._spreads = np.eye(len(history.short)) + np.outer(history.short, ~history.short / np.sum(~history.short))
        self._seen = ca.vec(self.predicted)[np.flatnonzero(history.seen.T).tolist(), 0]
        self._solver = self._program()

    def _program(self) -> Any:
        (v, spreads, _, leaps, z), n = self.symbols.values(), len(self.history.logs)
        data, counted = ca.SX.sym("data", len(self._periods)), ca.SX.sym("counted", len(self._periods))
        spread = ca.mtimes(ca.sparsify(ca.DM(self._spreads)), spreads)[self._columns.tolist(), 0]
        cost = ca.dot(counted, spread + ((data - _logarithm(self._seen, counted)) * ca.exp(-spread)) ** 2 / 2)
        centre, pull, stiffness = ca.SX.sym("centre", v.shape), ca.SX.sym("pull", v.shape), ca.SX.sym("stiffness")
        penalty = (ca.dot(pull, (v - centre) ** 2) + stiffness * ca.sumsqr(leaps)) / 2
        direction, origin = ca.SX.sym("direction", self.marks), ca.SX.sym("origin", v.shape)
        curvature = ca.SX.sym("curvature", v.numel(), v.numel())
        held = ca.dot(direction, ca.vertcat(v, z[:, -1], _logarithm(self.recent_mortality, direction[-n:] != 0)))
        held += ca.bilin(curvature, v - origin) / 2
        program = {"x": self.unknowns, "f": cost + penalty, "g": ca.vertcat(self.equations, held)}
        program["p"] = column(
            [self.records, data, counted, centre, pull, stiffness, direction, ca.vec(curvature), origin]
        )
        options = ipopt.OPTIONS | _OPTIONS | (_AT_A_KINK if self.history.model.system.kinks else {})
        options |= ipopt.stopping_after(self.clock.limit)  # the clock is read only between solves
        return ca.nlpsol("likelihood", "ipopt", program, ipopt.QUIET | {"no_nlp_grad": True, "ipopt": options})

    def _bounds(self, variation: Variation) -> tuple[Array, Array]:
        history, places = self.history, self.places
        lower, upper = np.outer([-np.inf, np.inf], np.ones(self.unknowns.numel()))
        bounds = (history.coordinates.lower, history.coordinates.upper) if variation.box is None else variation.box
        lower[places["v"][:, 0]], upper[places["v"][:, 0]] = bounds
        lower[spread := places["spread"][:, 0]] = np.where(history.short, 0.0, math.log(LEAST_DEVIATION))
        if variation.deviations is not None:
            lower[spread] = upper[spread] = np.linalg.solve(self._spreads, np.log(variation.deviations))
        still = places["leaps"][:, : 1 if variation.leaps else None]
        lower[still] = upper[still] = 0.0
        for k in np.flatnonzero(history.inferred) if variation.limited else ():
            ends, rows = history.possible[:, history.places[k]] / history.control_scales[k], places["w"][k]
            if history.proportional[k]:
                ends, rows = np.log(np.maximum(ends, 0.0)), rows[history.recorded[k] > 0]
            lower[rows], upper[rows] = ends
        return lower, upper

    def solve(self, start: Point | Array, variation: Variation | None = None) -> Point | None:
        """None if IPOPT fails."""
        self.clock.check()
        lower, upper = self._bounds(variation := variation or Variation())
        unknowns = np.clip(start.unknowns if isinstance(start, Point) else start, lower, upper)
        data = self.logarithms + (0.0 if variation.errors is None else variation.errors)
        data[:, variation.periods or data.shape[1] :] = np.nan
        seen, v = data[self._columns, self._periods], unknowns[self.places["v"][:, 0]]
        *form, level = variation.held or Held(np.zeros(self.marks), np.zeros(len(v) ** 2), v, math.nan)
        settings = [self.totals(variation.periods), np.nan_to_num(seen), ~np.isnan(seen)]
        settings += [v if variation.centre is None else variation.centre, variation.pull + 0 * v]
        settings += [np.array([variation.leaps and variation.leaps**-2]), *map(np.ravel, form)]
        limits = np.zeros((2, self.equations.numel() + 1))
        limits[:, -1] = level if variation.held else (-np.inf, np.inf)
        inputs = {"x0": unknowns, "p": np.concatenate(settings), "lbx": lower, "ubx": upper}
        if isinstance(start, Point):
            inputs["lam_g0"] = np.append(start.multipliers[:-1], start.multipliers[-1] * bool(variation.held))
        found, status, *_ = ipopt.run(self._solver, inputs | {"lbg": limits[0], "ubg": limits[1]})
        return self._point(found["x"], found["lam_g"], data, variation.periods) if status in ipopt.SOLVED else None

    def _point(self, unknowns: Array, multipliers: Array, data: Array, periods: int | None) -> Point:
        v, details = unknowns[self.places["v"][:, 0]], self.details(unknowns, periods)
        spread, residuals = self._spreads @ unknowns[self.places["spread"]], data - np.log(details["predicted"])
        cost = float(np.nansum(spread + (residuals * np.exp(-spread)) ** 2 / 2))
        marks = np.concatenate([v, details["ends"][:, -1], np.log(details["mortality"] @ self.history.records.recent)])
        return Point(unknowns, multipliers, v, cost, np.exp(spread[:, 0]), residuals, marks)

    def sensitivities(self, point: Point) -> tuple[Array, Array]:
        """To v: of each fitted logarithm over its deviation, in the order of the periods; and of the marks."""
        from scipy.sparse.linalg import lsqr, splu

        count, (direct, indirect) = self.equations.numel(), self._jacobians(point)
        try:
            moves = splu(indirect[:count]).solve(direct[:count])
        except RuntimeError:  # in some period a total says nothing of its control, as in a closed season
            moves = np.transpose([lsqr(indirect[:count], own, atol=1e-13, btol=1e-13)[0] for own in direct[:count].T])
        total = direct[count:] - indirect[count:] @ moves
        return total[: -self.marks] / point.deviations[self._columns, None], total[-self.marks :]

    def backward(self, point: Point) -> Array:
        """By total and period: whether a little more of its control would make a catch smaller."""
        from scipy.sparse.linalg import splu

        history, count = self.history, self.equations.numel()
        found = (history.proportional & history.inferred)[:, None] & (history.recorded > 0)
        try:
            factors = splu(self._jacobians(point)[1][:count])
        except RuntimeError:
            return np.zeros_like(found)
        for k in np.flatnonzero(found):  # the equations end with the totals, in the order of w
            found.flat[k] = factors.solve(np.eye(1, count, count - found.size + k)[0])[k] < 0
        return np.asarray(found)

    def _jacobians(self, point: Point) -> tuple[Array, Any]:
        """Of the equations, the fitted logarithms and the marks: in v; and in w and z, which follow from v."""
        jacobian = self._linearized(point.unknowns, self.totals()).sparse()
        following = np.concatenate([self.places[name].ravel() for name in ("w", "z")])
        return jacobian[:, : len(point.v)].toarray(), jacobian[:, following]

    @functools.cached_property
    def _linearized(self) -> Any:
        v, z = self.symbols["v"], self.symbols["z"]
        rows = column([self.equations, ca.log(self._seen), v, z[:, -1], ca.log(self.recent_mortality)])
        return ca.Function("linearized", [self.unknowns, self.records], [ca.jacobian(rows, self.unknowns)])


def _logarithm(values: Any, wanted: Any) -> Any:
    """Zero where it is not wanted, and may have no value."""
    return ca.log(wanted * values + (1 - wanted))
