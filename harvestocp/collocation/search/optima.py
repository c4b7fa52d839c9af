"""The distinct optima that a search has met, best first."""

import numpy as np

from harvestocp.collocation.direct.mesh import control_gaps, state_errors
from harvestocp.collocation.direct.mesh_refinement import WARM, refined_mesh, solve_adaptively
from harvestocp.collocation.direct.solver import DirectSolution, DirectSolver
from harvestocp.numerics.arrays import Array
from harvestocp.pontryagin.scaled_model import ScaledModel
from harvestocp.pontryagin.trajectory import Trajectory

_NOISE = 1e-5  # of the value: what the screening's tolerance leaves open
_SAME_OBJECTIVE = 1e-7  # of the value: nothing is to be gained by telling such optima apart
SAME_HORIZON = 0.05  # free horizons that differ by less may be one optimum on two meshes
_SAME_PATH = 0.01  # likewise the mean gap between states, in their scales
_RANKING = 2e-4  # the error in the states at which the leaders are compared
_LEADERS = 4  # optima that are refined before one is chosen
_SAMPLES = 200  # times at which paths are compared


def telling_shares(model: ScaledModel, span: float) -> Array:
    """Shares of a span at which to compare paths. They thin out with the discount, as late errors cost little."""
    even, fading = (np.arange(_SAMPLES) + 0.5) / _SAMPLES, max(model.discount * span / 2, 1e-9)
    return np.asarray(-np.log1p(even * np.expm1(-fading)) / fading)


def states_at(path: Trajectory, shares: Array) -> Array:
    return path(path.edges[0] + shares * np.ptp(path.edges)).x


def mean_gap(model: ScaledModel, x: Array, other: Array) -> float:
    """Between two paths, with a row for each time: that of the state which differs most, in its scale."""
    return float((np.abs(x - other).mean(axis=0) / model.scales.state).max())


def noise(model: ScaledModel, direct: DirectSolution) -> float:
    """How much more a finer mesh might earn."""
    return _NOISE * model.scales.value + float(control_gaps(model, direct.trajectory).sum())


def doubt(model: ScaledModel, direct: DirectSolution) -> float:
    """How far the objective may be from the exact one, either way."""
    return noise(model, direct) + model.scales.value * float(np.median(state_errors(model, direct.trajectory)))


class Optima(list[DirectSolution]):
    def __init__(self, solver: DirectSolver, first: DirectSolution) -> None:
        super().__init__([first])
        self.solver, self.model, self.first = solver, solver.model, first
        self.shares, self.ranked = telling_shares(solver.model, float(np.ptp(first.edges))), set[DirectSolution]()

    def add(self, found: DirectSolution) -> bool:
        """Say whether it is a new best."""
        best, twin = self[0], self.twin(found)
        if twin is not None and found.objective > twin.objective + noise(self.model, twin):
            self.remove(twin)
            twin = None
        if twin is None:
            self.append(found)
            self.sort(key=lambda direct: -direct.objective)
        return self[0] is not best

    def knows(self, direct: DirectSolution) -> bool:
        return self.twin(direct) is not None

    def twin(self, found: DirectSolution) -> DirectSolution | None:
        """The optimum already met that this one equals, in its objective or in its path."""
        scales, path = self.model.scales, states_at(found.trajectory, self.shares)
        for other in self:
            if abs(found.objective - other.objective) < _SAME_OBJECTIVE * scales.value:
                return other
            as_long = abs(np.ptp(found.edges) / np.ptp(other.edges) - 1) < SAME_HORIZON
            if as_long and mean_gap(self.model, path, states_at(other.trajectory, self.shares)) < _SAME_PATH:
                return other
        return None

    def rank(self) -> None:
        """The leaders differ by less than their meshes' errors, so look closer before choosing."""
        leaders, rest = self[:_LEADERS], self[_LEADERS:]
        self.clear()
        try:
            while leaders:
                rough = closer = leaders[0]
                if rough not in self.ranked:
                    edges = refined_mesh(self.solver, rough, _RANKING, False)
                    closer = solve_adaptively(self.solver, edges, rough.trajectory, WARM, rounds=4)
                del leaders[0]
                found = closer if closer.solved else rough
                if (closer.solved or rough is self.first) and not self.knows(found):
                    self.append(found)
                    self.ranked.add(found)
        finally:
            self.extend(leaders or ([] if self else [self.first]))
            self.sort(key=lambda direct: -direct.objective)
            self.extend([other for other in rest if other.objective < self[0].objective and not self.knows(other)])
