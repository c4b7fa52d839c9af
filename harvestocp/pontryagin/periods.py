"""How often a model's seasons come round."""

import math

import casadi as ca
import numpy as np

from harvestocp.model.numbers import inside_limits
from harvestocp.numerics.kernel import Kernel, column
from harvestocp.pontryagin.compiled_model import CompiledModel

_TURNS = {"sin": math.tau, "cos": math.tau, "tan": math.pi, "floor": 1.0}  # of the argument, in one cycle
_MULTIPLES = 12  # of the longest cycle, within which all must come round together
_SAME = 1e-9  # relative: what rounding leaves between the model at two times a period apart
_SAMPLES = 499  # off the round numbers at which seasons tend to turn


def cycles(model: CompiledModel) -> list[float]:
    """The length of each cycle in the formulas, such as 1 for cos(2*pi*t) or mod(t, 1). The shortest is first."""
    system, tape = model.system, model.equations.tape
    if system.autonomous:
        return []

    def build() -> Kernel:
        speeds = []
        for index in tape.needed_by(*model.equations.stated):
            op, args, _ = tape.nodes[index]
            if op in _TURNS and tape.names[index] & model.equations.varying == {"t"}:
                speed = ca.jacobian(system.terms().nodes[args[0]], system.t) / _TURNS[op]
                speeds += [] if ca.depends_on(speed, system.t) else [speed]
        return Kernel([system.p], speeds=column(speeds))

    return sorted({1 / abs(speed) for speed in system.once("cycles", build)(model.p)["speeds"][0].tolist() if speed})


def period(model: CompiledModel, end: float) -> float | None:
    """The time after which the whole model repeats itself, if it does so up to `end`."""
    if not (lengths := cycles(model)):
        return None
    equations, random = model.equations, np.random.default_rng(0)
    x = np.where(model.start == 0, 1.0, model.start) * random.uniform(0.5, 1.5, (_SAMPLES, model.system.n))
    u = inside_limits(model.numbers.lower, model.numbers.upper, random.random((_SAMPLES, model.system.m)))
    known = dict(zip(equations.parameters, model.p)) | dict(zip(equations.states, x.T))
    known |= dict(zip(equations.controls, u.T))
    nodes = [*equations.rates, equations.payoff, *(side for own in equations.path for side in (own.left, own.right))]
    times = end * random.random(_SAMPLES)
    for length in lengths[-1] * np.arange(1, _MULTIPLES + 1):
        first, later = (equations.tape.evaluate(known | {"t": own}) for own in (times % length, times))
        if length < end and all(
            np.allclose(first[i], later[i], _SAME, _SAME * np.abs(later[i]).mean(), True) for i in nodes
        ):
            return float(length)
    return None
