"""A proof that an extremal is the global optimum: Mangasarian's (1966) sufficient conditions.

The Lagrangian must be concave in the states and controls at the extremal's prices, wherever a policy could lead. Its
Hessian is bounded over that whole region by interval arithmetic, so the proof may fail where concavity holds.
"""

import math

import casadi as ca
import numpy as np

from harvestocp.numerics.arrays import Array
from harvestocp.numerics.intervals import Enclosure, Range
from harvestocp.numerics.kernel import SX, column, nonzeros
from harvestocp.numerics.polynomials import CHEBYSHEV
from harvestocp.pontryagin import hamiltonian
from harvestocp.pontryagin.control_system import ControlSystem
from harvestocp.pontryagin.scaled_model import ScaledModel
from harvestocp.pontryagin.trajectory import Trajectory
from harvestocp.pontryagin.transversality import end_conditions, last_point, terminal_conditions

_NO_PRICE = 1e-9  # of its scale: a price nearer zero is rounding, and has no sign
_INSIDE = 1e-12  # of a limit: a zero on the edge of the region, as of log(u) at u = 0, spoils nothing
_LARGEST_POWER = 1000  # whole powers below this are known for polynomials
_ROUNDING = 1e-14  # of a Hessian with a unit diagonal: an eigenvalue that is zero


def is_concave(model: ScaledModel, trajectory: Trajectory) -> bool:
    system, numbers, scales = model.system, model.numbers, model.scales
    if system.kinks or model.equations.free_horizon:  # a Hessian says nothing of kinks
        return False
    lowest, highest = model.state_limits
    points, last = trajectory.at(CHEBYSHEV), last_point(model, trajectory)
    prices = np.hstack([points.costate, points.multiplier])
    prices *= np.abs(prices) > _NO_PRICE * np.append(scales.costate, scales.flow / scales.path)
    region = [*zip(lowest, highest), *zip(numbers.lower, numbers.upper), *zip(model.p, model.p)]
    if not _is_smooth(model, region):
        return False
    running, ending = system.once("concavity", lambda: _hessians(system))
    if not running.is_semidefinite([(0.0, numbers.longest), *region, *zip(prices.min(axis=0), prices.max(axis=0))]):
        return False
    if trajectory.endless:
        # No other path may leave, in the far future, much less of what is valued or more of what is not.
        bounded = np.isfinite(np.where(last.costate[0] >= 0, lowest, highest))
        return bool(model.discount > 0 and bounded.all())
    multipliers = terminal_conditions(model, last).multipliers
    return ending.is_semidefinite([(numbers.longest, numbers.longest), *region, *zip(multipliers, multipliers)])


def _is_smooth(model: ScaledModel, region: list[Range]) -> bool:
    """Whether no divisor, log or root can meet zero inside the region: a Hessian does not show a pole or a cusp."""
    system, tape = model.system, model.equations.tape

    def build() -> Enclosure | None:
        moving, critical = model.equations.varying - {"t"}, []
        for op, args, _ in (tape.nodes[node] for node in tape.needed_by(*model.equations.stated)):
            whole = op == "^" and tape.nodes[args[1]].value in range(_LARGEST_POWER)
            if op in ("/", "log", "log10", "sqrt", "^") and not whole:
                critical.append(args[op == "/"])
        values = [system.terms().nodes[node] for node in critical if tape.names[node] & moving]
        return Enclosure([system.t, system.x, system.u, system.p], column(values)) if values else None

    if not (enclosure := system.once("critical terms", build)):
        return True
    inside = [(low + _hair(low), high - _hair(high)) if low < high else (low, high) for low, high in region]
    low, high = enclosure([(0.0, model.numbers.longest), *inside])
    return bool(((low > 0) | (high < 0)).all())


def _hair(limit: float) -> float:
    return _INSIDE * max(abs(limit), _INSIDE) if math.isfinite(limit) else 0.0


class _Hessian:
    def __init__(self, value: SX, system: ControlSystem, *prices: SX) -> None:
        variables = ca.vertcat(system.x, system.u)
        entries, self.rows, self.columns = nonzeros(ca.hessian(value, variables)[0])
        self.size, self.bounds = variables.numel(), Enclosure([system.t, variables, system.p, *prices], entries)

    def is_semidefinite(self, region: list[Range]) -> bool:
        """Whether it is negative semidefinite everywhere in the region."""
        if not len(self.rows):
            return True
        (low, high), diagonal = self.bounds(region), self.rows == self.columns
        # Mixed derivatives keep their signs only if they are constants.
        mixed = high if (low == high)[~diagonal].all() else np.maximum(-low, high)
        worst: Array = np.zeros((self.size, self.size))
        worst[self.rows, self.columns] = np.where(diagonal, high, mixed)
        roots = np.sqrt(np.abs(worst.diagonal()))
        if not np.isfinite(worst).all() or worst[roots == 0].any():
            return False
        roots[roots == 0] = 1.0
        return bool(np.linalg.eigvalsh(worst / np.outer(roots, roots)).max() <= _ROUNDING)


def _hessians(system: ControlSystem) -> tuple[_Hessian, _Hessian]:
    conditions = end_conditions(system)
    multipliers = ca.SX.sym("multipliers", conditions.numel())
    return (
        _Hessian(hamiltonian.hamiltonian(system).lagrangian, system, system.costate, system.multiplier),
        _Hessian(system.terms().terminal - ca.dot(multipliers, conditions), system, multipliers),
    )
