"""The conditions at the horizon: final constraints, transversality, and the condition on a free horizon."""

from dataclasses import dataclass

import casadi as ca
import numpy as np
from scipy.optimize import nnls

from harvestocp.model.numbers import Array
from harvestocp.pontryagin.hamiltonian import hamiltonian, point_inputs
from harvestocp.pontryagin.instance import Instance
from harvestocp.pontryagin.kernel import SX, Kernel
from harvestocp.pontryagin.system import System
from harvestocp.pontryagin.trajectory import Points, Trajectory


@dataclass(frozen=True, eq=False)
class Ending:
    """All in pure numbers, but for `multipliers`, `terminal` and `horizon_value`."""

    excess: Array  # of each end condition
    gradients: Array
    multipliers: Array
    transversality: float
    terminal: float
    horizon_value: float  # the gain, in current value, from a horizon longer by one unit of time


def end_conditions(system: System) -> SX:
    terms = system.terms()
    return ca.vertcat(terms.final, *(terms.path[index] for index in system.state_only))


def end_equalities(system: System) -> Array:
    return np.concatenate([system.final_equal, system.path_equal[system.state_only]])


def end_sizes(instance: Instance) -> Array:
    return np.concatenate([instance.sizes.final, instance.sizes.path[instance.system.state_only]])


def last_point(instance: Instance, trajectory: Trajectory) -> Points:
    return instance.admissible(trajectory.last)


def read_ending(instance: Instance, point: Points, touching: float = 1e-7) -> Ending:
    """Fit multipliers of the right sign to the conditions that are within `touching` of binding."""
    system, sizes = instance.system, end_sizes(instance)
    found = {
        name: value[0] for name, value in system.once("ending", lambda: _kernel(system))(*point, instance.p).items()
    }
    excess, equal = found["conditions"] / sizes, end_equalities(system)
    scale = instance.sizes.costate + np.abs(point.costate[0])
    wanted = (found["terminal_x"] - point.costate[0]) / scale
    multipliers, binding = np.zeros(len(sizes)), equal | (excess > -touching)
    if binding.any() and np.isfinite(wanted).all() and np.isfinite(found["conditions_x"][binding]).all():
        used = np.concatenate([np.flatnonzero(binding), np.flatnonzero(equal)])  # an equality may push either way
        signs = np.where(np.arange(len(used)) < binding.sum(), 1.0, -1.0)
        columns = (found["conditions_x"][used] * signs[:, None] / scale).T
        lengths = np.linalg.norm(columns, axis=0) + 1e-300
        np.add.at(multipliers, used, signs * nnls(columns / lengths, wanted)[0] / lengths)
    miss = wanted - multipliers @ found["conditions_x"] / scale
    return Ending(
        excess=excess,
        gradients=found["conditions_x"] * instance.sizes.state / sizes[:, None],
        multipliers=multipliers,
        transversality=float(np.abs(miss).max()),
        terminal=float(found["terminal"][0]),
        horizon_value=float(found["lengthening"][0] - multipliers @ found["conditions_t"]),
    )


def _kernel(system: System) -> Kernel:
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
