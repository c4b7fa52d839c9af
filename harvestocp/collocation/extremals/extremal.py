"""Extremals: Pontryagin's conditions solved on a given arc structure."""

import dataclasses
import math
from dataclasses import dataclass, field

import numpy as np

from harvestocp.collocation.direct.mesh import pieces_for
from harvestocp.collocation.extremals.boundary_value_problem import BoundaryValueProblem
from harvestocp.collocation.extremals.first_iterate import first_iterate
from harvestocp.collocation.extremals.interior_point import interior_point
from harvestocp.collocation.extremals.junctions import MOST_ENTRIES, Junctions
from harvestocp.collocation.extremals.meshes import by_phase, coarsened, errors_of, first_meshes, with_events
from harvestocp.collocation.extremals.unknowns import DEGREE, VariableLayout
from harvestocp.numerics.arrays import Array
from harvestocp.numerics.clock import Clock
from harvestocp.numerics.newton import Jacobian, newton
from harvestocp.numerics.piecewise import Piecewise, split
from harvestocp.pontryagin.long_run import held_for_ever, repeated_for_ever
from harvestocp.pontryagin.objective import objective_of
from harvestocp.pontryagin.scaled_model import ScaledModel
from harvestocp.pontryagin.trajectory import IMPULSE, Trajectory
from harvestocp.structure.arc_structure import ArcStructure

_MOST_INTERVALS = 8000  # beyond two for each phase: a path that needs more is not smooth between these junctions
_MANY_DATES = 2000  # over which a solve that fails takes seconds, and a second try seldom fares better
_ITERATIONS = 25  # of Newton's method; from a good guess it takes under ten
_TOLERANCE = 1e-10  # its last step, in scales: a thousandth of what the certificate allows
_CONSISTENT = 1e-7  # the slack that conditions stated twice may leave, which is the certificate's tolerance
_MUCH_COARSER = 0.75  # a mesh this much smaller saves more than a new Jacobian costs
_OTHER_RATE = 3  # control laws whose rate is off by this factor no longer damp rounding as they should
_KEPT_UNKNOWNS = 5000  # the Jacobian of a larger system would weigh on every solution that a user holds
_SHORTEST_ARC = 1e-9  # of the time scale: a shorter arc cannot be told from none
_NO_LENGTH = 1e-4  # of the shortest arc: such a phase, between two switches at one moment, gets no interval
_MOST_PIECES = 6  # into which an interval is cut at once; the estimate is rough until it is resolved
_ROUGH_ORDER = 2  # under a barrier, as the error of an interval that holds a switch falls only with its length
_ON_THE_WAY = 1e-3  # the last step under a barrier, which leaves an error of its square
_LAST_BITS = 1e-12  # of its time: an interval this short still has some thousand doubles in it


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
    in_order: bool = True  # false if a phase came out shorter than nothing; the trajectory is then only a guess
    affordable: float = math.inf  # intervals, on which the factors of its Jacobian would still fit the memory
    closing: Array | None = None  # under a barrier: that of `Centre`, by side, node and entry of w

    @property
    def worth_retrying(self) -> bool:
        """From a slightly different start, should its solve fail."""
        return bool(self.structure.dated.sum() <= _MANY_DATES)

    def refined(self, tolerance: float) -> "Extremal | None":
        """As a guess on finer meshes, unless these are fine enough or as large as is affordable."""
        pieces = pieces_for(self.errors, tolerance, DEGREE if self.closing is None else _ROUGH_ORDER, most=_MOST_PIECES)
        if pieces.max() == 1 or pieces.sum() > min(_MOST_INTERVALS + 2 * len(self.meshes), self.affordable):
            return None
        return Extremal(self.structure, self.trajectory, list(map(split, self.meshes, by_phase(pieces, self.meshes))))

    def edges_for(self, tolerance: float) -> Array:
        """Those of its edges that this error needs, as times."""
        meshes, times = coarsened(self.meshes, self.errors, tolerance), self.structure.times
        return np.unique(np.concatenate([np.interp(own, [0, 1], times[k : k + 2]) for k, own in enumerate(meshes)]))

    def for_neighbours(self, tolerance: float, rate: float) -> "Extremal":
        """As a guess for a neighbouring problem: with its mesh and Jacobian, unless a much coarser mesh would do."""
        assert self.jacobian and self.rate
        meshes = coarsened(self.meshes, self.errors, tolerance)
        wasteful = sum(map(len, meshes)) < _MUCH_COARSER * sum(map(len, self.meshes))
        if (
            wasteful
            or not 1 / _OTHER_RATE < self.rate / rate < _OTHER_RATE
            or len(self.jacobian.scales) > _KEPT_UNKNOWNS
        ):
            return Extremal(self.structure, self.trajectory, meshes)
        return Extremal(self.structure, self.trajectory, self.meshes, self.jacobian, self.rate)


def solve_arcs(
    model: ScaledModel, guess: Extremal, endless: bool, clock: Clock, barrier: float = 0.0, warm: bool = True
) -> Extremal | None:
    """The extremal with the guess's structure; None if Newton's method fails.

    See `Junctions` for `barrier`, and `interior_point` for `warm`.
    """
    structure, rate = guess.structure, model.scales.rate
    meshes = with_events(model, structure, guess.meshes or first_meshes(model, structure, guess.trajectory.edges))
    layout = VariableLayout(Junctions(model, structure, guess.trajectory, endless, barrier), meshes)
    equations = BoundaryValueProblem(layout, first_iterate(layout, guess.trajectory))
    jacobian = closing = None
    if barrier:
        if not (centre := interior_point(equations, barrier, _ON_THE_WAY, clock, warm)):
            return None
        unknowns, closing = centre.unknowns, centre.closing[:, equations.places[:, layout.ny :]]
    else:
        earlier = guess.jacobian if list(map(len, meshes)) == list(map(len, guess.meshes)) else None
        unknowns, jacobian, converged = newton(
            equations,
            equations.start,
            rough=True,
            iterations=_ITERATIONS,
            tolerance=_TOLERANCE,
            clock=clock,
            earlier=earlier,
        )
        if not converged:
            return None
    unknowns[layout.at_time] = times = np.where(structure.pinned, structure.times, unknowns[layout.at_time])
    curves = layout.curves(unknowns)
    trajectory, solved = _trajectory(layout, curves, unknowns), structure.retimed(times)
    # Switches that have only passed each other come out nearly right, the more so the less their controls interact.
    crossed = not trajectory and not barrier and solved.keeps_every_arc(shortest_arc(model, structure))
    return Extremal(
        structure=solved,
        trajectory=trajectory or (_continued(layout, curves.unfolded()) if crossed else guess.trajectory),
        meshes=meshes,
        jacobian=jacobian,
        rate=rate,
        multipliers=unknowns[layout.at_multiplier],
        errors=errors_of(model, curves, closing),
        consistent=bool(np.abs(unknowns[layout.size :]).max(initial=0.0) < _CONSISTENT),
        in_order=trajectory is not None,
        affordable=MOST_ENTRIES / equations.entries_per_interval,
        closing=None if closing is None else closing[:, _lasting(layout, times).repeat(DEGREE)],
    )


def _lasting(layout: VariableLayout, times: Array) -> Array:
    """Which intervals are not in a phase of no length."""
    return np.asarray(
        np.diff(times)[layout.phase] > _NO_LENGTH * shortest_arc(layout.model, layout.junctions.structure)
    )


def _trajectory(layout: VariableLayout, curves: Piecewise, unknowns: Array) -> Trajectory | None:
    """The curves without the phases of no length; None if the junctions' times are out of order."""
    model, structure, times = layout.model, layout.junctions.structure, unknowns[layout.at_time]
    instant = shortest_arc(model, structure)
    if np.diff(times).min() < -instant or times[-1] <= instant:
        return None
    lasting = _lasting(layout, times)
    edges = np.maximum.accumulate(np.concatenate([[0.0], curves.edges[:-1][lasting][1:], times[-1:]]))
    curves = Piecewise(edges, curves.coefficients[lasting])
    for (junction, constraint), size in zip(layout.junctions.jumps, unknowns[layout.at_jump]):
        before, after = layout.junctions.opened[junction - 1 : junction + 1, model.system.m + constraint]
        curves = _with_impulse(model, curves, times[junction], constraint, size, after or not before)
    if np.diff(curves.edges).min() <= 0:
        return None
    return _continued(layout, curves)


def _continued(layout: VariableLayout, curves: Piecewise) -> Trajectory:
    """With the long run of an endless path, and the objective."""
    model, structure, trajectory = layout.model, layout.junctions.structure, Trajectory(layout.system, curves, 0.0)
    if structure.cycle_start is not None:
        trajectory = repeated_for_ever(model, trajectory, float(curves.edges[-1] - structure.cycle_start))
    elif layout.junctions.endless:
        trajectory = held_for_ever(model, trajectory)
    objective = objective_of(model, trajectory)
    return dataclasses.replace(trajectory, objective=objective if math.isfinite(objective) else -math.inf)


def _with_impulse(
    model: ScaledModel, curves: Piecewise, time: float, constraint: int, size: float, after: bool
) -> Piecewise:
    """A jump in the costates, as a sliver of time just after it or before, in which the multiplier adds up to its size.

    Whatever integrates a multiplier then counts the jump too.
    """
    edge = int(np.clip(np.abs(curves.edges - time).argmin(), 1, len(curves.edges) - 2))
    n, (left, right) = model.system.n, curves.at(np.array([0.0, 1.0]))[[edge - 1, edge], [1, 0]]
    width = max(IMPULSE / 100 * min(curves.edges[-1], 1 / model.scales.rate), _LAST_BITS * time)
    edges = np.insert(curves.edges, edge + after, curves.edges[edge] + (width if after else -width))
    sliver = np.zeros(curves.coefficients.shape[1:])
    sliver[0] = right if after else left
    sliver[:2, n : 2 * n] = np.array([right + left, right - left])[:, n : 2 * n] / 2
    sliver[0, 2 * n + model.system.m + constraint] += size / (edges[edge + 1] - edges[edge])
    return Piecewise(edges, np.insert(curves.coefficients, edge, sliver, axis=0))


def shortest_arc(model: ScaledModel, structure: ArcStructure) -> float:
    return _SHORTEST_ARC * min(structure.end, 1 / model.scales.rate)
