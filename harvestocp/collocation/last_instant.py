"""Controls that grow without limit as time runs out, as effort does under log utility when the stock ends worthless.

No polynomial follows that. So the control is capped, and the cap is raised until it binds for an instant only, and
with a pull that the certificate of the problem as it was stated cannot tell from none.
"""

import dataclasses

import numpy as np

from harvestocp.collocation.arcs.warm_start import solve_from_neighbour
from harvestocp.numerics.clock import Clock
from harvestocp.pontryagin import hamiltonian
from harvestocp.pontryagin.compiled_model import CompiledModel
from harvestocp.pontryagin.scaled_model import ScaledModel
from harvestocp.pontryagin.scaling import rescaled
from harvestocp.pontryagin.trajectory import Trajectory
from harvestocp.pontryagin.transversality import last_point, terminal_conditions
from harvestocp.results.arc import Arc
from harvestocp.verification.certify import certify
from harvestocp.verification.optimum import Optimum

_FIRST_CAP, _FAR = 20.0, 1e12  # times a control's usual size: a cap that binds near the end alone; and next to none
_FADED = 1e-3  # a pull that has fallen to this, far out, is on its way to zero
_RAISE, _LEAST_RAISE, _MOST_RAISES = 3.0, 1.2, 60  # of the cap, at each step that Newton's method can follow
_INSTANT = 1e-5  # of the horizon: for how long the last cap may bind
_AT_ITS_LIMIT = 1e-3  # of its scale: a state that a higher cap moves by less, at the end, is not running away


def capped(model: ScaledModel, path: Trajectory) -> CompiledModel | None:
    """The model with a cap on each control in which H, at the end and with no constraint in play, rises ever less."""
    system, numbers = model.system, model.numbers
    unlimited = np.isinf(numbers.upper) & ~system.linear
    fixed = numbers.shortest == numbers.longest < np.inf
    if not (fixed and unlimited.any()) or system.final or system.state_only:
        return None
    last = last_point(model, path)
    last = last._replace(t=0 * last.t + numbers.longest, multiplier=0 * last.multiplier)
    last = last._replace(costate=terminal_conditions(model, last).terminal_slope[None])
    far = last._replace(u=np.where(unlimited, _FAR * model.scales.control, last.u))
    pull = hamiltonian.evaluate(model, far)["pull"][0]
    if not (soaring := unlimited & (pull > 0) & (pull < _FADED) & ~system.path_controls.any(axis=0)).any():
        return None
    floor = np.maximum(numbers.lower, 0.0)
    return model.with_limits(numbers.lower, np.where(soaring, floor + _FIRST_CAP * model.scales.control, numbers.upper))


def uncapped(optimum: Optimum, model: ScaledModel, clock: Clock) -> Optimum | None:
    """From the exact optimum of the capped model to that of `model`, if the caps can be raised out of play."""
    soaring, scales = optimum.model.numbers.upper < model.numbers.upper, optimum.model.scales
    factor = _RAISE
    for _ in range(_MOST_RAISES if optimum.restart else 0):
        higher = model.with_limits(model.numbers.lower, optimum.model.numbers.upper * np.where(soaring, factor, 1.0))
        if not (found := solve_from_neighbour(higher, optimum, clock)):
            if (factor := factor**0.5) < _LEAST_RAISE:
                return None
            continue
        moved = np.abs(found.trajectory.last.x - optimum.trajectory.last.x) / scales.state
        optimum, end = dataclasses.replace(found, search=optimum.search, rivals=optimum.rivals), model.numbers.longest
        pressed = [arcs[-1].start for arcs, own in zip(optimum.arcs, soaring) if own and arcs[-1].kind == "upper"]
        if min(pressed, default=end) < (1 - _INSTANT) * end:
            continue
        if moved.max() > _AT_ITS_LIMIT:
            return None
        arcs = [_freed(own) if free else own for own, free in zip(optimum.arcs, soaring)]
        stated = rescaled(model, optimum.trajectory)
        if (certificate := certify(stated, optimum.trajectory, arcs)).verified:
            names = " and ".join(np.array(model.equations.controls)[soaring])
            note = f"In theory {names} grows without limit at the last instant. It is cut off where that gains nothing."
            freed = dataclasses.replace(optimum, model=stated, arcs=arcs, certificate=certificate, restart=None)
            return freed.with_note(note) if pressed else freed
    return None


def _freed(arcs: list[Arc]) -> list[Arc]:
    if arcs[-1].kind != "upper" or len(arcs) < 2:
        return arcs
    return [*arcs[:-2], dataclasses.replace(arcs[-2], end=arcs[-1].end)]
