"""The arcs of a policy, found with no guess at them: by following Pontryagin's conditions under a vanishing barrier.

Newton's method fails on a wrong structure, and a direct solution hides every arc that is shorter than its mesh or
worth less than IPOPT's tolerance. A barrier on all limits needs no structure, and its mesh follows each switch in.
"""

import dataclasses
from collections.abc import Iterator

import numpy as np

from harvestocp.collocation.arcs.completion import with_ending
from harvestocp.collocation.arcs.lengthening import SlowApproach, more_cycles
from harvestocp.collocation.extremals.extremal import Extremal, solve_arcs
from harvestocp.collocation.extremals.junctions import NoExactSolve
from harvestocp.collocation.extremals.meshes import coarsened, meshes_on
from harvestocp.numerics.clock import Clock
from harvestocp.pontryagin.scaled_model import ScaledModel
from harvestocp.pontryagin.seasons import breakpoints
from harvestocp.pontryagin.trajectory import Trajectory
from harvestocp.structure.arc_structure import FREE, LOWER, ArcStructure, Event

_FIRST_WEIGHTS = (1e-4, 1e-6, 1e-2)  # near enough to a direct solution to keep its optimum; then nearer, and smoother
LIGHTEST = 1e-11  # a weight that shows every arc that the certificate could miss
_READ_AT = (1e-6, 1e-9, LIGHTEST)  # most arcs show at the first
_STEP, _LEAST_STEP = 100.0, 2.0  # by which the weight falls, and the least to which a step that fails is cut
_EASING = (100.0, 10.0, 1.0)  # times the weight: the way back to it on a new mesh
_MOST_MESHES = 6  # at one weight
_ON_THE_WAY = 1e-2  # mesh error. Where arcs are read it is the weight's root: an arc that long pulls with that weight
_CALM = 1e-4  # mesh error, up to which intervals are merged: a tenth of that at which the arcs are first read
_WORTH_THINNING = 1e5  # intervals spared, times the square of the variables: about a tenth of a second in each step
_SETTLED = 1e-5  # so near its long run, a path has made its last change of arc
_RESTING = 0.25  # the last share of a path into a steady state, which is treated as a cycle of that length


def central_path(model: ScaledModel, path: Trajectory, clock: Clock) -> Iterator[tuple[float, Extremal]]:
    """Solutions under ever lighter barriers, from a direct solution, each with its weight. They end where one fails."""
    follower, start = _Follower(model, path.endless, clock), _unstructured(model, path)
    centre = None
    for weight in _FIRST_WEIGHTS:
        if centre := follower.resolved(start, weight, warm=False):
            centre = follower.thinned(centre, weight)
            break
    for wanted in _READ_AT if centre else ():
        step = _STEP
        while centre and weight > wanted:
            lighter = wanted if weight / step < _LEAST_STEP * wanted else weight / step
            if found := follower.resolved(centre, lighter):
                centre, weight = found, lighter
            elif (step := step**0.5) < _LEAST_STEP or not centre.worth_retrying:
                yield weight, centre
                return
        assert centre
        yield weight, centre
        while follower.spares:
            yield follower.spares.pop()


def _unstructured(model: ScaledModel, path: Trajectory) -> Extremal:
    """One phase from each date to the next, with every control free and every constraint in play."""
    system, end = model.system, float(path.edges[-1])
    controls = np.where(model.numbers.lower == model.numbers.upper, LOWER, FREE)
    constraints = ~np.isin(np.arange(len(system.path)), model.uncontrolled)
    first = np.concatenate([controls, constraints, np.ones(system.stated_kinks)]).astype(int)
    dates = [Event(float(date), {}, True) for date in breakpoints(system, model.numbers, 0.0, end)]
    structure = ArcStructure.of(first, dates, end)
    if path.endless:
        free = bool(path.period) and system.autonomous
        structure = structure.with_cycle(end - (path.period or _RESTING * end), free)
    else:
        structure = with_ending(model, structure, path, every=True)
    return Extremal(structure, path, meshes_on(structure, path.edges))


@dataclasses.dataclass(frozen=True)
class _Follower:
    model: ScaledModel
    endless: bool
    clock: Clock
    # Solutions on a finer mesh that could not be followed all the way. They may show more than the sharper one.
    spares: list[tuple[float, Extremal]] = dataclasses.field(default_factory=list)

    def resolved(self, guess: Extremal, weight: float, warm: bool = True) -> Extremal | None:
        """On a mesh that is fine and long enough for this weight."""
        centre, lengthened = None, False
        for _ in range(_MOST_MESHES):
            found = solve_arcs(self.model, guess, self.endless, self.clock, weight, warm or bool(centre))
            if centre and not found and guess.worth_retrying:
                found = self._eased(guess, weight)
            if not (found and found.in_order):
                break
            centre = found
            following = centre.refined(weight**0.5 if weight in _READ_AT else _ON_THE_WAY)
            if self.endless and not following and not lengthened:
                following, lengthened = self._longer(centre), True
            if not following:
                break
            guess = following
        return centre

    def thinned(self, centre: Extremal, weight: float) -> Extremal:
        """Without the direct solve's edges where nothing happens, if the model is so large that they are dear."""
        meshes = coarsened(centre.meshes, centre.errors, _CALM)
        spared = sum(map(len, centre.meshes)) - sum(map(len, meshes))
        if spared * centre.trajectory.curves.coefficients.shape[2] ** 2 < _WORTH_THINNING:
            return centre
        return self.resolved(Extremal(centre.structure, centre.trajectory, meshes), weight) or centre

    def _eased(self, guess: Extremal, weight: float) -> Extremal | None:
        """A finer mesh can move a sharp solution further than Newton's method reaches. A smoother one moves less."""
        reached: list[tuple[float, Extremal]] = []
        for heavier in _EASING:
            if not (found := solve_arcs(self.model, guess, self.endless, self.clock, heavier * weight)):
                self.spares.extend(reached[-1:])
                return None
            reached.append((heavier * weight, guess := found))
        return guess

    def _longer(self, centre: Extremal) -> Extremal | None:
        try:
            return more_cycles(self.model, centre, _SETTLED)
        except (NoExactSolve, SlowApproach):
            return None
