"""The conditions at the horizon: final constraints, transversality, and the condition on a free horizon."""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from harvestocp.numerics.arrays import TINY, Array
from harvestocp.numerics.forks import importing
from harvestocp.numerics.kernel import SX, Kernel
from harvestocp.pontryagin.control_system import ControlSystem
from harvestocp.pontryagin.hamiltonian import hamiltonian, point_inputs
from harvestocp.pontryagin.scaled_model import ScaledModel
from harvestocp.pontryagin.trajectory import Points, Trajectory

_TOUCHING = 1e-7  # the certificate's tolerance: a condition that is met more loosely does not bind
_SECOND_CHOICE = 1.001  # shortens the column of an inequality, so that an equality which says the same takes the price


@dataclass(frozen=True, eq=False)
class TerminalConditions:
    """All in pure numbers, but for `multipliers`, the terminal payoff and `horizon_value`."""

    excess: Array  # of each end condition
    gradients: Array
    multipliers: Array
    transversality: float
    terminal: float
    terminal_slope: Array
    horizon_value: float  # the gain, in current value, from a horizon longer by one unit of time


def end_conditions(system: ControlSystem) -> SX:
    terms = system.terms()
    return ca.vertcat(terms.final, *(terms.path[index] for index in system.state_only))


def end_equalities(system: ControlSystem) -> Array:
    return np.concatenate([system.final_equal, system.path_equal[system.state_only]])


def end_scales(model: ScaledModel) -> Array:
    return np.concatenate([model.scales.final, model.scales.path[model.system.state_only]])


def last_point(model: ScaledModel, trajectory: Trajectory) -> Points:
    return model.admissible(trajectory.last)


def terminal_conditions(model: ScaledModel, point: Points, touching: float = _TOUCHING) -> TerminalConditions:
    """Fit multipliers of the right sign to the conditions that are within `touching` of binding."""
    system, scales = model.system, end_scales(model)
    found = {name: value[0] for name, value in system.once("ending", lambda: _kernel(system))(*point, model.p).items()}
    excess, equal = found["conditions"] / scales, end_equalities(system)
    scale = model.scales.costate + np.abs(point.costate[0])
    wanted = (found["terminal_x"] - point.costate[0]) / scale
    multipliers, binding = np.zeros(len(scales)), equal | (excess > -touching)
    if binding.any() and np.isfinite(wanted).all() and np.isfinite(found["conditions_x"][binding]).all():
        with importing():
            from scipy.optimize import nnls  # which takes longer to import than most solves take

        used = np.concatenate([np.flatnonzero(binding), np.flatnonzero(equal)])  # an equality may push either way
        signs = np.where(np.arange(len(used)) < binding.sum(), 1.0, -1.0)
        columns = (found["conditions_x"][used] * signs[:, None] / scale).T
        lengths = (np.linalg.norm(columns, axis=0) + TINY) * np.where(equal[used], 1.0, _SECOND_CHOICE)
        np.add.at(multipliers, used, signs * nnls(columns / lengths, wanted)[0] / lengths)
    miss = wanted - multipliers @ found["conditions_x"] / scale
    return TerminalConditions(
        excess=excess,
        gradients=found["conditions_x"] * model.scales.state / scales[:, None],
        multipliers=multipliers,
        transversality=float(np.abs(miss).max()),
        terminal=float(found["terminal"][0]),
        terminal_slope=found["terminal_x"],
        horizon_value=float(found["lengthening"][0] - multipliers @ found["conditions_t"]),
    )


def _kernel(system: ControlSystem) -> Kernel:
    terms, conditions = system.terms(), end_conditions(system)
    return Kernel(
        point_inputs(system),
        conditions=conditions,
        conditions_x=[ca.jacobian(conditions, system.x)],
        conditions_t=ca.jacobian(conditions, system.t),
        terminal=terms.terminal,
        terminal_x=ca.gradient(terms.terminal, system.x),
        lengthening=hamiltonian(system).value + ca.jacobian(terms.terminal, system.t) - terms.discount * terms.terminal,
    )
