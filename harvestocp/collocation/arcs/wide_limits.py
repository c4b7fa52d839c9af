"""Limits so wide that a bang arc is all but an impulse. No mesh shows one, but it can be followed as it shrinks."""

import dataclasses
from collections.abc import Callable

import numpy as np

from harvestocp.numerics.arrays import Array
from harvestocp.pontryagin import hamiltonian
from harvestocp.pontryagin.compiled_model import CompiledModel
from harvestocp.pontryagin.scaled_model import ScaledModel
from harvestocp.pontryagin.trajectory import Trajectory
from harvestocp.verification.optimum import Optimum

Step = Callable[[CompiledModel, Optimum], Optimum | None]  # solves a model from the optimum of a neighbour

_BRISK = 4.0  # times the system's own rate: a control that moves a state this fast makes arcs that a mesh still shows
_WIDE = 4.0  # times that: nearer limits are no hindrance
_STEP, _LEAST_STEP = 3.0, 1.2  # by which limits widen at once, and the least to which a step that fails is cut


def narrowed(model: ScaledModel, path: Trajectory) -> ScaledModel | None:
    """The model with its wide limits drawn in; None if it has none."""
    scales, points = model.scales, model.admissible(path.at(np.array([0.5])))
    reach = _BRISK * hamiltonian.natural_sizes(model, points)
    limits, rest = _limits(model), np.clip(0.0, *_limits(model))
    wide = model.system.linear & np.isfinite(limits) & (np.abs(limits - rest) > _WIDE * reach)
    if not wide.any():
        return None
    narrow = model.with_limits(*np.where(wide, rest + np.sign(limits - rest) * reach, limits))
    control = np.where(wide.any(axis=0), np.minimum(scales.control, reach), scales.control)
    return ScaledModel.of(narrow, dataclasses.replace(scales, control=control))


def widened(optimum: Optimum | None, model: CompiledModel, solve: Step) -> Optimum | None:
    """From the exact optimum of the narrowed model to that of `model`."""
    wanted, rest, step = _limits(model), np.clip(0.0, *_limits(model)), _STEP
    while optimum and ((now := _limits(optimum.model)) != wanted).any():
        wider = np.where(now == wanted, now, np.clip(rest + step * (now - rest), *wanted))
        if found := solve(model.with_limits(*wider), optimum):
            optimum = found
        elif (step := step**0.5) < _LEAST_STEP:
            return None
    return optimum


def _limits(model: CompiledModel) -> Array:
    return np.array([model.numbers.lower, model.numbers.upper])
