"""MSY, and each stock and its fishing mortality there, as functions of the estimated parameters."""

import math
from collections.abc import Mapping

import casadi as ca
import numpy as np

from harvestocp.errors import ModelError
from harvestocp.fitting.history import History
from harvestocp.model.problem import Problem, equations_of, numbers_of
from harvestocp.model.reformulation import started_within_limits
from harvestocp.model.specification import Control, State
from harvestocp.numerics.arrays import TINY, Array
from harvestocp.numerics.kernel import SX, BufferedCall, column
from harvestocp.numerics.nlp import ipopt
from harvestocp.pontryagin.compiled_model import compile_model
from harvestocp.simulation.given_controls import with_given_choices
from harvestocp.steady_state.reference.efforts import default_efforts
from harvestocp.steady_state.reference.reference_points import some_reference_points
from harvestocp.steady_state.vector_field import VectorField
from harvestocp.steady_state.yields import SteadyState

_WIDENING, _WIDEST = 10.0, 500.0  # of an effort's upper limit: each time, and in all
_PRESSING = 0.9  # of that limit: a search stops short of it where the yield has all but levelled off
_SAME_EFFECT = 1e-9  # of two efforts: slopes that differ by less are alike but for rounding
_NUDGE = 2e-3  # of v, for second differences of values that are good to 1e-10
_SMOOTHING = 1e-2  # of a kink, for the slopes; the values at an anchor are exact
_AT_ZERO = 1e-9  # of the scale: how far short of it IPOPT stops
_OPTIONS = {"tol": 1e-11, "acceptable_tol": 1e-8, "max_iter": 60, "mu_init": 1e-8, "bound_push": 1e-8}


def efforts_of(problem: Problem) -> list[str]:
    """Those that MSY leaves free; none if it has no steady states."""
    try:
        return default_efforts(with_given_choices(problem, None)[0], ()) if problem.controls else []
    except ModelError:
        return []


class _Endless(ModelError):
    def __init__(self, efforts: list[str]) -> None:
        super().__init__(f"the yield rises for ever with {' and '.join(efforts)}.")
        self.efforts = efforts


def limits_of(problem: Problem, effort: str) -> tuple[float, float]:
    constants, table = numbers_of(problem).constants, "states" if effort in problem.states else "controls"
    return constants.get((table, effort, "min"), -math.inf), constants.get((table, effort, "max"), math.inf)


def _with_tops(problem: Problem, tops: Mapping[str, float]) -> Problem:
    """Each of these efforts may also rest."""
    states, controls = dict(problem.states), dict(problem.controls)
    for name, top in tops.items():
        if name in states:
            states[name] = State(states[name].rate, states[name].initial, max=top if top < math.inf else None)
        else:
            controls[name] = Control(min(limits_of(problem, name)[0], 0.0), top, default=controls[name].default)
    return problem.replace(states=states, controls=controls) if tops else problem


class Sustained:
    """A search of all steady states gives the figures at an `anchor`. A small program follows them from there.

    The figures are the logarithms of MSY, of each state, and of each state's fishing mortality. MSY belongs to the
    stock, so a fleet's effort is `unlimited` by the plan, unless the yield would rise with it for ever.
    """

    def __init__(self, history: History, v: Array) -> None:
        self.coordinates, self.fleets = history.coordinates, history.fleets
        self.efforts, self.unlimited = list(dict.fromkeys([*history.efforts, *self.fleets])), self.fleets
        self.problem = _timeless(started_within_limits(history.stated, self.coordinates.named(v), {}))
        while True:
            try:
                self.point = self._search(v)
                break
            except _Endless as endless:
                self.unlimited = [name for name in self.unlimited if name not in endless.efforts]
        self._express(self.problem, {**self.point.state, **self.point.controls})
        self._searched = {v.tobytes(): self._unknowns(self.point)}
        self.anchor(v)
        each = zip(self.names, self._unknowns(self.point).tolist(), self._redundant)
        self.values = {name: own for name, own, redundant in each if not redundant}

    def _search(self, v: Array) -> SteadyState:
        """Limits are widened by stages, as they tell the search the size of an effort."""
        problem = self.problem.with_parameters(**self.coordinates.named(v))
        stated = {name: top if (top := limits_of(problem, name)[1]) > 0 else math.inf for name in self.unlimited}
        tops = dict(stated)
        while True:
            points = some_reference_points(_with_tops(problem, tops), self.efforts or None, None, ["msy"], False)
            if not points.msy:
                widened = [name for name, top in tops.items() if top != limits_of(problem, name)[1]]
                raise _Endless(widened) if widened else ModelError(f"{points.reasons['msy']}.")
            values = {**points.msy.state, **points.msy.controls}
            if not (pressed := [name for name, top in tops.items() if values[name] > _PRESSING * top]):
                return points.msy
            tops |= {name: _WIDENING * tops[name] for name in pressed}
            if endless := [name for name in pressed if tops[name] > _WIDEST * stated[name]]:
                raise _Endless(endless)

    def _unknowns(self, point: SteadyState) -> Array:
        return np.array([{**point.controls, **point.state}[name] for name in self.names])

    def anchor(self, v: Array) -> Array:
        """The figures. Raises ModelError or SolveError, with the reason, if there is no MSY."""
        if v.tobytes() not in self._searched:
            self._searched[v.tobytes()] = self._unknowns(self._search(v))
        figures = self._figures(y := self._searched[v.tobytes()], v)[0].copy()
        self._redundant = self._redundant_at(y, v)
        self._known, self._offset = {v.tobytes(): (v, y, self._climbed(v, y))}, 0.0
        self._offset = np.nan_to_num(figures - self.figures(v), posinf=0.0, neginf=0.0)
        return figures

    def _redundant_at(self, y: Array, v: Array) -> Array:
        """An effort that does nothing that a fleet could not, such as a closure, would leave a ridge. It is held."""
        scale = np.where(y == 0, self.field.scales(self.names), y)
        slopes = np.nan_to_num(
            self._slopes(y / scale, scale, v)[0].reshape(-1, len(y), order="F"), posinf=0.0, neginf=0.0
        )
        slopes /= np.abs(slopes).max(axis=1, keepdims=True) + TINY
        fleets = slopes[:, np.isin(self.names, self.unlimited)]
        rest = slopes - fleets @ np.linalg.pinv(fleets, _SAME_EFFECT) @ slopes
        others = np.isin(self.names, self.efforts) & ~np.isin(self.names, self.fleets)
        return np.asarray(others & (np.abs(rest).max(axis=0) <= _SAME_EFFECT * np.abs(slopes).max(axis=0)))

    def figures(self, v: Array) -> Array:
        """NaN where they cannot be followed."""
        if v.tobytes() not in self._known:
            places, nearby, _ = zip(*self._known.values())
            near = nearby[np.abs(np.array(places) - v).max(axis=1).argmin()]
            y = self._climbed(v, near)
            self._known[v.tobytes()] = v, near if np.isnan(y).any() else y, y
        return np.asarray(self._figures(self._known[v.tobytes()][2], v)[0] + self._offset)

    def derivatives(self, v: Array, figure: int) -> tuple[Array, Array]:
        """The gradient and the Hessian of one figure, by differences."""

        def at(*nudges: Array) -> float:
            return float(self.figures(v + _NUDGE * np.sum(nudges, axis=0))[figure]) - here

        here, units, moving = float(self.figures(v)[figure]), np.eye(len(v)), np.flatnonzero(self._moves)
        gradient, hessian = np.zeros(len(v)), np.zeros((len(v), len(v)))
        for i in moving:
            gradient[i], hessian[i, i] = (at(units[i]) - at(-units[i])) / 2, at(units[i]) + at(-units[i])
            for j in moving[moving < i]:
                hessian[i, j] = hessian[j, i] = at(units[i], units[j]) - at(units[i]) - at(units[j])
        return gradient / _NUDGE, hessian / _NUDGE**2

    def _express(self, problem: Problem, values: Mapping[str, float]) -> None:
        model, estimated = compile_model(with_given_choices(problem, None)[0]), self.coordinates.names
        self.field = field = VectorField(model, None, [*self.efforts, *estimated])
        self.resting = [name for name in problem.states if name in values and name not in self.efforts]
        self.names = [*self.resting, *self.efforts]
        stocks = column([field.symbols[name] if name in self.resting else np.nan for name in problem.states])
        rates = column([field.rates[name] if name in self.resting else 0 for name in problem.states])
        removals = ca.substitute(rates, field.vector(self.fleets), ca.SX.zeros(len(self.fleets))) - rates
        v, y, scale = ca.SX.sym("v", len(estimated)), *(ca.SX.sym(own, len(self.names)) for own in ("y", "scale"))

        def at(expression: SX, variables: SX) -> SX:
            symbols = [field.vector(self.names), field.vector(estimated)]
            return ca.densify(ca.substitute([expression], symbols, [variables, self.coordinates.expressions(v)])[0])

        figures = ca.log(column([field.harvest, stocks, removals / stocks]))
        self._figures = BufferedCall(ca.Function("figures", [y, v], [at(figures, y)]))
        self._moves = [ca.depends_on(column([field.harvest, rates]), field.symbols[name]) for name in estimated]
        smooth = field.smoothed(ca.SX(_SMOOTHING))
        rest = [(smooth.growth if field.vanishing[name] else smooth.rates)[name] for name in self.resting]
        # Each unknown is a multiple of its scale. The hair keeps the slope of a power finite at zero.
        terms, sizes = at(column([smooth.harvest, *rest]), (y + 1e-40) * scale), ca.SX.sym("sizes", 1 + len(rest))
        program = {"x": y, "p": column([scale, v, sizes]), "f": -terms[0] / sizes[0], "g": (terms / sizes)[1:, 0]}
        self._solver = ca.nlpsol("msy", "ipopt", program, ipopt.QUIET | {"ipopt": ipopt.OPTIONS | _OPTIONS})
        turnover = ca.sum2(ca.fabs(ca.jacobian(terms, y) * ca.repmat(y.T, terms.numel(), 1)))
        self._slopes = BufferedCall(ca.Function("slopes", [y, scale, v], [ca.densify(ca.jacobian(terms, y))]))
        self._sizes = BufferedCall(ca.Function("sizes", [y, scale, v], [ca.densify(turnover)]))

    def _climbed(self, v: Array, near: Array) -> Array:
        """A stock that is absent stays so, and must not be able to come back."""
        n, (lower, upper) = len(self.resting), self.field.limits(self.names)
        lifted = np.isin(self.names, self.unlimited)
        lower[lifted], upper[lifted] = np.minimum(lower[lifted], 0.0), np.inf
        absent = (near[:n] == 0) & [self.field.vanishing[name] for name in self.resting]
        lower[:n], upper[:n] = np.where((lower[:n] < 0) & ~absent, -np.inf, 0.0), np.where(absent, 0.0, np.inf)
        lower[self._redundant] = upper[self._redundant] = near[self._redundant]
        scale = np.where(near == 0, self.field.scales(self.names), np.abs(near))
        (sizes,) = self._sizes(near / scale, scale, v)
        inputs = {"x0": near / scale, "p": np.concatenate([scale, v, np.where(sizes > 0, sizes, 1.0)])}
        inputs |= {"lbx": lower / scale, "ubx": upper / scale, "lbg": np.where(absent, -np.inf, 0), "ubg": np.zeros(n)}
        found, status, *_ = ipopt.run(self._solver, inputs)
        return np.where(np.abs(found["x"]) < _AT_ZERO, 0.0, found["x"]) * (scale if status in ipopt.SOLVED else np.nan)


def _timeless(problem: Problem) -> Problem:
    """A price that changes leaves MSY as it is."""
    equations = equations_of(problem)
    if problem.harvest is None or "t" not in equations.tape.names[equations.payoff]:
        return problem
    named = [f"({problem.harvest})", *(f"0*{name}" for name in (*problem.controls, *problem.choices))]
    return problem.replace(maximize=" + ".join(named), minimize=None)
