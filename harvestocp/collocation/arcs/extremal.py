"""Extremals: Pontryagin's conditions solved on a given arc structure, and the meshes that resolve them."""

import dataclasses
import math
from dataclasses import dataclass, field

import numpy as np

from harvestocp.collocation.arcs.boundary_value_problem import BoundaryValueProblem
from harvestocp.collocation.arcs.junctions import Junctions
from harvestocp.collocation.arcs.unknowns import DEGREE, VariableLayout
from harvestocp.collocation.direct.mesh import pieces_for
from harvestocp.numerics.arrays import Array
from harvestocp.numerics.clock import Clock
from harvestocp.numerics.newton import Jacobian, newton
from harvestocp.numerics.piecewise import Piecewise, split
from harvestocp.numerics.polynomials import gauss
from harvestocp.pontryagin import hamiltonian
from harvestocp.pontryagin.control_laws import variable_scales
from harvestocp.pontryagin.events import event_edges
from harvestocp.pontryagin.objective import for_quadrature, value_beyond
from harvestocp.pontryagin.scaled_model import ScaledModel
from harvestocp.pontryagin.seasons import with_breakpoints
from harvestocp.pontryagin.trajectory import Trajectory
from harvestocp.pontryagin.transversality import last_point
from harvestocp.structure.arc_structure import ArcStructure

_MOST_ENTRIES = 1.2e8  # of the LU factors if each interval's block were dense: about a gigabyte
_MOST_INTERVALS = 8000  # a path that needs more is not smooth between these junctions
_ITERATIONS = 25  # of Newton's method; from a good guess it takes under ten
_TOLERANCE = 1e-10  # its last step, in scales: a thousandth of what the certificate allows
_CONSISTENT = 1e-7  # the slack that conditions stated twice may leave, which is the certificate's tolerance
_MUCH_COARSER = 0.75  # a mesh this much smaller saves more than a new Jacobian costs
_OTHER_RATE = 3  # control laws whose rate is off by this factor no longer damp rounding as they should
_KEPT_UNKNOWNS = 5000  # the Jacobian of a larger system would weigh on every solution that a user holds
_SHORTEST_ARC = 1e-9  # of the time scale: a shorter arc cannot be told from none
_NO_LENGTH = 1e-4  # of the shortest arc: such a phase, between two switches at one moment, gets no interval
_MOST_PIECES = 6  # into which an interval is cut at once; the estimate is rough until it is resolved
_SPARE = 0.2  # of the tolerance: what a merged interval may use, leaving room for the neighbour's differences
_GRADING = 0.6  # by which first intervals grow away from a junction, where the fast modes die out
_FINEST = 0.4  # time scales: a first interval of this degree need be no shorter
_DYING = 10  # a stock that is below this many times its rate of decline is dying out, not settling
_DECAY = 0.03  # about how much each Legendre coefficient falls; the last may vanish by symmetry
_EVENT_EDGES = 1  # of a short event, that one interval may hold and still see it
_OF_CONTROLS = 0.3  # controls and multipliers have one degree less, and are smoothed by the states


@dataclass(frozen=True, eq=False)
class Extremal:
    """A path with its arc structure: a guess on the way into `solve_arcs`, and a solution on the way out.

    `meshes` has the edges of each phase, as shares of it. The fields after that are a solution's.
    """

    structure: ArcStructure
    trajectory: Trajectory
    meshes: list[Array] = field(default_factory=list)
    jacobian: Jacobian | None = None  # on these meshes, for a neighbouring problem to start with
    rate: float | None = None  # of the control laws that went into the Jacobian
    multipliers: Array = field(default_factory=lambda: np.zeros(0))  # of the end conditions
    errors: Array = field(default_factory=lambda: np.zeros(0))  # of each interval
    consistent: bool = True  # whether the conditions that the structure states twice agree
    in_order: bool = True  # false if an arc came out shorter than nothing; the trajectory is then still the guess

    def refined(self, tolerance: float) -> "Extremal | None":
        """As a guess on finer meshes, unless these are fine enough or as large as is affordable."""
        pieces = pieces_for(self.errors, tolerance, DEGREE, most=_MOST_PIECES)
        block = DEGREE * self.trajectory.curves.coefficients.shape[2]
        if pieces.max() == 1 or pieces.sum() * block**2 > _MOST_ENTRIES or pieces.sum() > _MOST_INTERVALS:
            return None
        own = np.split(pieces, np.cumsum([len(mesh) - 1 for mesh in self.meshes])[:-1])
        return Extremal(
            self.structure, self.trajectory, [split(mesh, counts) for mesh, counts in zip(self.meshes, own)]
        )

    def for_neighbours(self, tolerance: float, rate: float) -> "Extremal":
        """As a guess for a neighbouring problem: with its mesh and Jacobian, unless a much coarser mesh would do."""
        assert self.jacobian and self.rate
        meshes = self._coarsened(tolerance)
        wasteful = sum(map(len, meshes)) < _MUCH_COARSER * sum(map(len, self.meshes))
        if (
            wasteful
            or not 1 / _OTHER_RATE < self.rate / rate < _OTHER_RATE
            or len(self.jacobian.scales) > _KEPT_UNKNOWNS
        ):
            return Extremal(self.structure, self.trajectory, meshes)
        return Extremal(self.structure, self.trajectory, self.meshes, self.jacobian, self.rate)

    def _coarsened(self, tolerance: float) -> list[Array]:
        """The meshes without the edges that a neighbouring problem is unlikely to need."""
        meshes = []
        for mesh, errors in zip(self.meshes, np.split(self.errors, np.cumsum([len(m) - 1 for m in self.meshes])[:-1])):
            # A merged interval's error grows with its length to the power of the degree.
            density = ((errors / (_SPARE * tolerance)) ** (1 / DEGREE) / np.diff(mesh)).tolist()
            kept, steepest = [0], density[0]
            for edge in range(1, len(mesh) - 1):
                steepest = max(steepest, density[edge])
                if steepest * (mesh[edge + 1] - mesh[kept[-1]]) > 1:
                    kept.append(edge)
                    steepest = density[edge]
            meshes.append(mesh[[*kept, -1]])
        return meshes


def first_meshes(rate: float, structure: ArcStructure, edges: Array) -> list[Array]:
    """For each phase, shares that resolve motion at this rate near its ends, and elsewhere follow `edges`."""
    meshes = []
    for start, end in zip(structure.times[:-1], structure.times[1:]):
        span = (end - start) * rate
        if span < 1:
            meshes.append(np.array([0.0, 1.0]))
            continue
        near_ends = 0.5 * ((1 + _GRADING) ** np.arange(1, 60) - 1) / _GRADING / span
        near_ends = near_ends[near_ends < 0.5]
        wanted = np.sort(np.concatenate([near_ends, 1 - near_ends, (edges - start) / (end - start)]))
        shares = [0.0]
        for share in wanted[(wanted > 0) & (wanted < 1)]:
            if min(share - shares[-1], 1 - share) > max(_FINEST / span, 0.2 * min(share, 1 - share, 10 / span)):
                shares.append(share)
        meshes.append(np.array([*shares, 1.0]))
    return meshes


def _with_events(model: ScaledModel, structure: ArcStructure, meshes: list[Array]) -> list[Array]:
    """With edges added wherever an interval would step over a short event."""
    if not len(events := event_edges(model, 0.0, structure.end)):
        return meshes
    finer = []
    for mesh, start, end in zip(meshes, structure.times[:-1], structure.times[1:]):
        own = (events[(events > start) & (events < end)] - start) / (end - start)
        crowded = np.diff(own.searchsorted(mesh)) > _EVENT_EDGES
        finer.append(with_breakpoints(mesh, own[crowded[mesh[1:-1].searchsorted(own)]]))
    return finer


def solve_arcs(model: ScaledModel, guess: Extremal, endless: bool, clock: Clock, fineness: float) -> Extremal | None:
    """The extremal with the guess's structure; None if Newton's method fails.

    A guess without meshes gets ones for motion that is `fineness` times as fast as the model's usual rate.
    """
    structure, rate = guess.structure, fineness * model.scales.rate
    meshes = _with_events(model, structure, guess.meshes or first_meshes(rate, structure, guess.trajectory.edges))
    earlier = guess.jacobian if list(map(len, meshes)) == list(map(len, guess.meshes)) else None
    layout = VariableLayout(Junctions(model, structure, guess.trajectory, endless), meshes)
    equations = BoundaryValueProblem(layout, layout.pack(guess.trajectory))
    unknowns, jacobian, converged = newton(
        equations, equations.start, iterations=_ITERATIONS, tolerance=_TOLERANCE, clock=clock, earlier=earlier
    )
    if not converged:
        return None
    unknowns[layout.at_time] = times = np.where(structure.pinned, structure.times, unknowns[layout.at_time])
    curves = layout.curves(unknowns)
    trajectory = _trajectory(layout, curves, times)
    return Extremal(
        structure=structure.retimed(times),
        trajectory=trajectory or guess.trajectory,
        meshes=meshes,
        jacobian=jacobian,
        rate=model.scales.rate,
        multipliers=unknowns[layout.at_multiplier],
        errors=_errors(model, curves),
        consistent=bool(np.abs(unknowns[layout.size :]).max(initial=0.0) < _CONSISTENT),
        in_order=trajectory is not None,
    )


def _trajectory(layout: VariableLayout, curves: Piecewise, times: Array) -> Trajectory | None:
    """The curves without the phases of no length; None if the junctions' times are out of order."""
    model, instant = layout.model, shortest_arc(layout.model, layout.junctions.structure)
    if np.diff(times).min() < -instant or times[-1] <= instant:
        return None
    lasting = np.diff(times)[layout.phase] > _NO_LENGTH * instant
    edges = np.maximum.accumulate(np.concatenate([[0.0], curves.edges[:-1][lasting][1:], times[-1:]]))
    if np.diff(edges).min() <= 0:
        return None
    trajectory = Trajectory(model.system, Piecewise(edges, curves.coefficients[lasting]), 0.0)
    if layout.junctions.endless:
        trajectory = held_for_ever(model, trajectory)
    return dataclasses.replace(trajectory, objective=_objective(model, trajectory))


def shortest_arc(model: ScaledModel, structure: ArcStructure) -> float:
    return _SHORTEST_ARC * min(structure.end, 1 / model.scales.rate)


def held_for_ever(model: ScaledModel, trajectory: Trajectory) -> Trajectory:
    """Continued at its last values, but for stocks that are dying out, which go on falling."""
    last, n = last_point(model, trajectory), model.system.n
    growth = hamiltonian.evaluate(model, last)["working_rates"][0]
    dying = model.system.logs & (growth < 0) & (last.x[0] / model.scales.state < -_DYING * growth / model.scales.rate)
    drift = np.zeros(trajectory.curves.coefficients.shape[2])
    drift[:n] = np.where(dying, growth, 0.0)
    return dataclasses.replace(trajectory, curves=dataclasses.replace(trajectory.curves, drift=drift))


def _errors(model: ScaledModel, curves: Piecewise) -> Array:
    """The highest coefficients: what an interval's polynomials would lose with one degree less."""
    system, ny = model.system, 2 * model.system.n
    own = np.abs(curves.coefficients[:, 0])
    own[:, : system.n] *= ~system.logs
    relative = np.abs(curves.coefficients) / (variable_scales(model)[1:] + own)[:, None]
    highest = np.maximum(relative[:, -1, :ny], _DECAY * relative[:, -2, :ny]).max(axis=1)
    return np.asarray(
        np.maximum(highest, _OF_CONTROLS * np.maximum(relative[:, -2, ny:], _DECAY * relative[:, -3, ny:]).max(axis=1))
    )


def _objective(model: ScaledModel, trajectory: Trajectory) -> float:
    nodes, weights = gauss(DEGREE)
    resolved = for_quadrature(model, trajectory)
    points = resolved.at(nodes)
    payoff = hamiltonian.evaluate(model, points)["payoff"][:, 0] * np.exp(-model.discount * points.t[:, 0])
    total = float(np.diff(resolved.edges) @ (payoff.reshape(-1, DEGREE) @ weights)) + value_beyond(model, trajectory)
    return total if math.isfinite(total) else -math.inf
