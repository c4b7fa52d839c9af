"""Whether an expression is zero, judged by its values at random points.

Algebra cannot always tell, and can take for ever. But worked to 75 digits and to 150, a value that is not zero comes
out the same twice, and the rounding error that is left of a zero does not.

No branch of a formula may hide from the points. So a comparison counts as one more unknown number, and not as 0 or 1.
And at some points each exponential and logarithm has a base so near 1 that a smooth switch, such as
1 + tanh(20*(t - 5)), is not lost in rounding. Their identities hold in any base.
"""

import random
from collections.abc import Mapping, Sequence
from typing import Any

import mpmath
import sympy as sp
from sympy import Expr

from harvestocp.derivation.switches import Jump, Switch, as_blend
from harvestocp.derivation.symbolic_model import SymbolicModel
from harvestocp.derivation.translation import SMOOTH, value_of

_DIGITS = 150
_AGREEMENT = 1e-10  # of two values, relatively; cancellation may cost the other 65 digits
_LOG_OF_BASE = (1.0, 1e-8, 1.0)  # at each point
_SATURATING = ("exp", "tanh", "sinh", "cosh", "erf")
_NEWTON_STEPS = 120
_HUGE = 10_000  # bits in an exponent; beyond them one call of exp could take hours


class Undefined(ArithmeticError):
    """The expression has a value at none of the points."""


class Sampler:
    """On the surface where the `relations` among the states vanish, with any `fixed` parameters at their values."""

    def __init__(
        self, model: SymbolicModel, relations: Sequence[Expr] = (), fixed: Mapping[Expr, float] | None = None
    ) -> None:
        self._model, self._relations, self._fixed = model, relations, fixed or {}
        self._fine, self._coarse = mpmath.mp.clone(), mpmath.mp.clone()
        self._fine.dps, self._coarse.dps = _DIGITS, _DIGITS // 2
        self._points: dict[int, dict[Expr, Any] | None] = {}

    def vanishes(self, expression: Expr) -> bool:
        if expression.is_Number:
            return bool(expression == 0)
        defined = False
        for trial in range(len(_LOG_OF_BASE)):
            if trial not in self._points:
                self._points[trial] = self._on_the_surface(trial)
            if (point := self._points[trial]) is None:
                continue
            # The coarse point is as far off the surface as its own rounding would put it.
            nudge = self._coarse.mpf(10) ** -(_DIGITS // 2)
            nudged = {own: self._coarse.convert(value) + nudge * _drawn(own, trial) for own, value in point.items()}
            try:
                fine = self._value(expression, self._fine, dict(point), trial)
                coarse = self._value(expression, self._coarse, nudged, trial)
            except ArithmeticError:
                continue
            if abs(fine - self._fine.convert(coarse)) < _AGREEMENT * abs(fine):
                return False
            defined = True
        if not defined:
            raise Undefined
        return True

    def _on_the_surface(self, trial: int) -> dict[Expr, Any] | None:
        """By Gauss-Newton. A complex point serves as well as a real one, and is more often there."""
        if not self._relations:
            return {}
        exact, named = self._fine, frozenset().union(*map(self._model.leaves, self._relations))
        moving = [own for own in self._model.states.values() if own in named]
        point = exact.matrix([exact.mpc(_drawn(own, trial), _drawn(own, -trial) / 8) for own in moving])
        step = exact.mpf(10) ** -(_DIGITS // 2)

        def residual(at: Any) -> Any:
            known = dict(zip(moving, at))
            return exact.matrix([self._value(own, exact, known, trial) for own in self._relations])

        try:
            for _ in range(_NEWTON_STEPS):
                here, units = residual(point), exact.eye(len(moving))
                slopes = exact.matrix(
                    [list((residual(point + step * units[:, k]) - here) / step) for k in range(len(moving))]
                )
                change = slopes.conjugate() * exact.lu_solve(slopes.T * slopes.conjugate(), here)
                point -= change
                if exact.norm(change) < step * exact.sqrt(step) * (1 + exact.norm(point)):
                    return dict(zip(moving, point))
        except (ArithmeticError, TypeError):  # mpmath raises the second for some singular matrices
            pass
        return None

    def _value(self, node: Any, numbers: Any, known: dict[Expr, Any], trial: int) -> Any:
        if node not in known:
            known[node] = value = self._computed(node, numbers, known, trial)
            if not numbers.isfinite(value) or numbers.mag(value) > _HUGE:
                del known[node]
                raise OverflowError
        return known[node]

    def _computed(self, node: Any, numbers: Any, known: dict[Expr, Any], trial: int) -> Any:
        if node in self._model.definitions:
            return self._value(self._model.definitions[node], numbers, known, trial)
        if (value := value_of(node)) is not None:
            return numbers.mpf(value.numerator) / value.denominator
        if node == self._model.t:
            return numbers.mpf(self._model.problem.start) + _drawn(node, trial)
        if node.is_Symbol or isinstance(node, Jump):
            return numbers.mpf(float(self._fixed.get(node, _drawn(node, trial))))
        if isinstance(node, Switch):
            return self._value(as_blend(node), numbers, known, trial)
        if node in (sp.pi, sp.E):
            return +numbers.pi if node == sp.pi else numbers.exp(_LOG_OF_BASE[trial])
        args = [self._value(own, numbers, known, trial) for own in node.args]
        if node.is_Add or node.is_Mul:
            return numbers.fsum(args) if node.is_Add else numbers.fprod(args)
        if not node.is_Pow and node.func.__name__ not in SMOOTH:
            raise OverflowError  # an infinity, or the like
        if node.is_Pow:
            return numbers.power(*args)
        name, base = node.func.__name__, _LOG_OF_BASE[trial]
        value = getattr(numbers, name)(args[0] * (base if name in _SATURATING else 1))
        return value / base if name == "log" else value


def _drawn(node: Expr, trial: int) -> float:
    """Between 0.5 and 1.5, and the same whenever it is asked for."""
    return random.Random(f"{node.name if node.is_Symbol else sp.srepr(node)} {trial}").uniform(0.5, 1.5)
