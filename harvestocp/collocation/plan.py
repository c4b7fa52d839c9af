"""The first direct solution of a problem: found from scratch, and tested against other starts."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from harvestocp.collocation import diagnosis
from harvestocp.collocation.direct import Direct, DirectSolver
from harvestocp.collocation.march import March
from harvestocp.collocation.mesh import graded
from harvestocp.collocation.refine import COLD, resolve
from harvestocp.collocation.search import Search, pulses
from harvestocp.pontryagin.sizing import resized
from harvestocp.pontryagin.trajectory import Trajectory
from harvestocp.pontryagin.trial import FIRST_WINDOW
from harvestocp.settings import Collocation

_WINDOW_INTERVALS = 700
_NEAR_GUESS = dataclasses.replace(COLD, barrier=1e-3)


@dataclass(frozen=True, eq=False)
class Plan:
    """A direct solution, how to solve again on a finer mesh, and by how much each other optimum met falls short."""

    direct: Direct
    march: March
    shortfalls: tuple[float, ...] = ()

    @property
    def solver(self) -> DirectSolver:
        return self.march.solver


def first_window(solver: DirectSolver, seed: Trajectory, end: float, settings: Collocation, given: bool) -> Plan:
    """Solve as much of the horizon as one program should hold. `given` says that the seed is the user's guess."""
    instance = solver.instance
    reach = FIRST_WINDOW / instance.discount if instance.discount * end > 1.01 * FIRST_WINDOW else end
    # Only with nothing to meet at the end may a window be cut short just because its mesh is large.
    divisible = not (instance.system.final and solver.window.reaches_end) and not instance.system.equations.free_horizon
    full = reach
    if divisible and not instance.system.autonomous and reach * instance.sizes.rate > 300:
        reach = 60 / instance.sizes.rate  # every season takes its own intervals
    while True:
        march = March(solver, reach, end, replayed=reach < full)
        stop = end if instance.system.equations.integral or march.single else reach
        window, edges = march.window(None, stop), graded(instance, 0.0, stop, settings.intervals)
        if given and len(edges) < len(own := seed.edges[seed.edges < stop * (1 - 1e-6)][::3]) < _WINDOW_INTERVALS:
            edges = march.mesh(own, 0.0, stop)
        most = max(_WINDOW_INTERVALS if divisible and reach * instance.sizes.rate > 100 else 6000, 4 * len(edges))
        solver.clock.check("finding a first solution")
        first = resolve(window, edges, seed, _NEAR_GUESS if given else COLD, most=most)
        if first.status != "Unresolved" or most > _WINDOW_INTERVALS or len(first.edges) < most / 4:
            break
        reach /= 4
    if not first.solved:
        first = _rescue(window, edges, seed, first, settings)
    solver = solver.but(instance=resized(instance, first.trajectory))
    march = dataclasses.replace(march, solver=solver)
    optima = [first] if given else Search(march.window(None, stop), first, settings).run()
    if optima[0] is not first:
        march = dataclasses.replace(march, solver=solver.but(instance=resized(instance, optima[0].trajectory)))
    return Plan(optima[0], march, tuple(optima[0].objective - other.objective for other in optima[1:]))


def whole(plan: Plan, settings: Collocation) -> Plan:
    """A plan for its first window, carried on to the end."""
    march, first = plan.march, plan.direct
    if march.single:
        return plan
    direct = march.solve(first.edges, first.trajectory, COLD, first=first)
    if not direct.solved and march.replayed:
        raise diagnosis.failure(march.solver, direct)
    if not direct.solved:
        # A window may have walked into a corner that a view of the whole horizon avoids.
        march = March(march.solver, march.end, march.end)
        edges = graded(march.solver.instance, 0.0, march.end, settings.intervals)
        direct = march.solve(edges, first.trajectory, COLD)
        if not direct.solved:
            direct = _rescue(march.solver, edges, first.trajectory, direct, settings)
    return Plan(direct, march, plan.shortfalls)


def _rescue(solver: DirectSolver, edges: np.ndarray, seed: Trajectory, failed: Direct, settings: Collocation) -> Direct:
    """Try other starts, and if none works, raise the error that names the likeliest cause."""
    diagnosis.refuse_runaway(solver, failed)
    random = np.random.default_rng(settings.seed)
    for attempt in range(4):
        solver.clock.check("trying other starts")
        start = seed if attempt == 0 else pulses(solver, edges, random)
        effort = dataclasses.replace(COLD, barrier=(10.0, 1e-2, 1.0, 1e-1)[attempt], iterations=500, smoothing=0.1)
        if (found := resolve(solver, edges, start, effort)).solved:
            return found
        diagnosis.refuse_runaway(solver, found)
    feasible = diagnosis.feasible_start(solver, edges, seed)
    if feasible and (found := resolve(solver, feasible.edges, feasible.trajectory, _NEAR_GUESS)).solved:
        return found
    raise diagnosis.failure(solver, failed)
