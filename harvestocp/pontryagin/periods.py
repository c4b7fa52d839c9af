"""How often a model's seasons come round."""

import math

import casadi as ca
import numpy as np

from harvestocp.numerics.arrays import Array
from harvestocp.numerics.kernel import Kernel, column
from harvestocp.pontryagin.compiled_model import CompiledModel
from harvestocp.pontryagin.events import event_edges
from harvestocp.pontryagin.seasons import breakpoints

_TURNS = {"sin": math.tau, "cos": math.tau, "tan": math.pi, "floor": 1.0}  # of the argument, in one cycle
_MULTIPLES = 12  # of the longest cycle, within which all must come round together
_SAME = 1e-9  # relative: what rounding leaves between the model at two times a period apart
_SAMPLES = 499  # off the round numbers at which seasons tend to turn
_OFF_CENTRE = 0.4871  # of a stretch, likewise
_DISCOUNTED_AWAY = 40  # discounting times, after which nothing shows in a double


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
    times = end * np.random.default_rng(0).random(_SAMPLES)
    for length in lengths[-1] * np.arange(1, _MULTIPLES + 1):
        if length < end and _alike(model, times % length, times).all():
            return float(length)
    return None


def repeats_from(model: CompiledModel, length: float) -> float:
    """From when on the model repeats itself after this time, until discounting has hidden it; inf if it never does.

    Beside random times, each stretch between two dates is tried, and each short event.
    """
    if model.system.autonomous:
        return 0.0
    end = _DISCOUNTED_AWAY / model.discount
    marks = np.unique([0.0, end, *breakpoints(model.system, model.numbers, 0.0, end), *event_edges(model, 0.0, end)])
    times = np.append(marks[:-1] + _OFF_CENTRE * np.diff(marks), end * np.random.default_rng(0).random(_SAMPLES) ** 2)
    lags = length * np.ceil((end - times) / length)
    with np.errstate(all="ignore"):
        unlike = times[~(_alike(model, times, times + lags) & _in_step(model, times, lags))]
    since = float(unlike.max(initial=-length) + length)
    return since if since < end / 2 else math.inf


def _alike(model: CompiledModel, times: Array, others: Array) -> Array:
    """Whether the model is the same at each of these times as at the other, whatever the states and controls."""
    return _same(_forcing(model, times)["terms"], _forcing(model, others)["terms"])


def _in_step(model: CompiledModel, times: Array, lags: Array) -> Array:
    """Whether what the parameters do to the model grows evenly from cycle to cycle, as the sensitivities assume.

    A parameter that is zero may hide a term that does not repeat.
    """
    first, second, third = (_forcing(model, times + count * lags)["slopes"] for count in range(3))
    return _same(first + third, 2 * second)


def _same(one: Array, other: Array) -> Array:
    sizes = np.nan_to_num(np.abs(other), posinf=0.0).mean(axis=0)
    return np.asarray((np.isclose(one, other, _SAME, 0.0, True) | (np.abs(one - other) <= _SAME * sizes)).all(axis=1))


def _forcing(model: CompiledModel, times: Array) -> dict[str, Array]:
    """The terms in time alone, through which all of it enters the model; and their slopes in some mix of parameters."""
    system, equations, tape = model.system, model.equations, model.equations.tape

    def build() -> Kernel:
        roots = [
            *equations.rates,
            equations.payoff,
            *(side for own in equations.path for side in (own.left, own.right)),
        ]
        varying = {node: tape.names[node] & equations.varying for node in tape.needed_by(*roots)}
        operands = [arg for node, names in varying.items() if names - {"t"} for arg in tape.nodes[node].args]
        terms = column([system.terms().nodes[node] for node in sorted({*roots, *operands}) if varying[node] == {"t"}])
        mix = ca.SX.sym("mix", system.p.numel())
        return Kernel([system.t, system.p, mix], terms=terms, slopes=ca.jtimes(terms, system.p, mix))

    mix = np.where(model.p == 0, 1.0, model.p) * np.random.default_rng(0).uniform(0.5, 1.0, len(model.p))
    return system.once("forcing", build)(times[:, None], model.p, mix)
