"""The estimated parameters as the optimizer sees them, so that neither units nor first guesses set a scale."""

import math
from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np

from harvestocp.errors import error_at, in_digits
from harvestocp.numerics.arrays import Array
from harvestocp.numerics.kernel import SX, column

FARTHEST = math.log(1e15)  # from the first guess: a wall, lest a parameter overflow


class Coordinates:
    """v is the logarithm of a parameter's size; or, if it may have either sign, the arsinh of it over its guess."""

    def __init__(self, guesses: Mapping[str, float], bounds: Mapping[str, tuple[float, float]]) -> None:
        self.names, guess = list(guesses), np.array(list(guesses.values()))
        own_sign = {1.0: (0.0, math.inf), -1.0: (-math.inf, 0.0), 0.0: (-math.inf, math.inf)}
        self.low, self.high = np.array([bounds.get(name, own_sign[np.sign(own)]) for name, own in guesses.items()]).T
        self.signed = (self.low < 0) & (self.high > 0)
        for name, own, low, high, signed in zip(self.names, guess, self.low, self.high, self.signed):
            if not low <= own <= high or not (own or signed):
                raise error_at(
                    ("fit", "bounds", name),
                    f"the first guess, {name} = {in_digits(own)}, must lie inside its bounds, "
                    f"{in_digits(low)} to {in_digits(high)}. Change it.",
                )
        width = np.minimum(np.maximum(-self.low, self.high), np.where(np.isfinite(self.high - self.low), np.inf, 1.0))
        self.scale = np.where(guess == 0, width, np.where(self.signed, np.abs(guess), guess))
        self.guess, ends = self.of(guess), np.sort([self.of(self.low), self.of(self.high)], axis=0)
        self.lower, self.upper = np.clip(ends, -FARTHEST, FARTHEST)

    @np.errstate(divide="ignore")
    def of(self, values: Array) -> Array:
        return np.where(self.signed, np.arcsinh(values / self.scale), np.log(np.abs(values / self.scale)))

    def values(self, v: Array) -> Array:
        """Along the last axis."""
        return np.asarray(np.clip(self.scale * np.where(self.signed, np.sinh(v), np.exp(v)), self.low, self.high))

    def named(self, v: Array) -> dict[str, Any]:
        return dict(zip(self.names, self.values(v).tolist()))

    def expressions(self, v: SX) -> SX:
        each = zip(v.elements(), self.scale.tolist(), self.signed)
        return column([scale * (ca.sinh(own) if signed else ca.exp(own)) for own, scale, signed in each])
