"""From a start to a converged sweep: on a first grid, and then on finer ones."""

import math
from dataclasses import dataclass

import numpy as np

from harvestocp.errors import SolveError
from harvestocp.numerics.arrays import Array
from harvestocp.numerics.clock import Clock
from harvestocp.numerics.piecewise import Piecewise
from harvestocp.pontryagin.scaled_model import ScaledModel
from harvestocp.pontryagin.trajectory import Trajectory
from harvestocp.settings import Sweep
from harvestocp.sweep.anchor import Anchor
from harvestocp.sweep.grid import calmed, finer_grid, first_grid
from harvestocp.sweep.newton import affordable, following, newton
from harvestocp.sweep.passes import Passes
from harvestocp.sweep.updates import Iteration, Pass, projected, textbook

_MOST_SUBSTEPS = 64  # a model that needs more is stiff
_FEWEST_AFTER_NEWTON = 30  # plain passes: enough to show whether they gain where Newton's step could not
_FIRST_ROUNDING = 1e-2  # of a kink's size: about what a step of the first grid crosses
_SHARPER = 4  # on each finer grid, so that the rounding's error falls as the grid's does
_SETTLED = 10  # tolerances: a finer grid that gains less leaves a third of that to the next


@dataclass(frozen=True)
class Sweeper:
    """`anchored` says that the horizon stands for an infinite one, whose end is discounted away."""

    settings: Sweep
    clock: Clock
    anchored: bool
    most_substeps: int = _MOST_SUBSTEPS

    @property
    def _adapts(self) -> bool:
        return not self.settings.steps and self.settings.update == "projected"

    def rough(self, model: ScaledModel, start: Trajectory) -> Iteration:
        """On the first grid. A start of another length is stretched to fit."""
        edges = first_grid(model, self.settings, self.anchored)
        times = edges * start.edges[-1] / edges[-1]
        u = np.clip(start.controls((times[1:] + times[:-1]) / 2), *model.limits)
        anchor = Anchor.at_end_of(model, start) if self.anchored else Anchor.none(model)
        passes = Passes(model, edges, 1, anchor, _FIRST_ROUNDING if self._adapts and model.system.kinks else 0.0)
        if passes.rounding and passes.forward(u).merit == -math.inf:  # a rounded kink may not guard a log or a root
            passes = Passes(model, edges, 1, anchor, 0.0)
        return self._converged(passes, start.working(times), u, [])

    def refined(self, state: Iteration) -> Iteration:
        """On ever finer grids, until that no longer pays."""
        model, settings = state.passes.model, self.settings
        while self._adapts and not state.trouble:
            coarse, run = state.passes, state.run
            if (edges := finer_grid(model, coarse.edges, run.u, self.anchored)) is None:
                break
            z, u = Piecewise.linear(coarse.edges, run.z)(edges), calmed(model, run.u)[coarse.steps_of(edges)]
            state = self._converged(coarse.on(edges, coarse.substeps, coarse.rounding / _SHARPER), z, u, state.history)
            if abs(state.run.objective - run.objective) < _SETTLED * settings.tolerance * coarse.scale(state.run):
                break
        return state

    def _converged(self, passes: Passes, z: Array, u: Array, history: list[Pass]) -> Iteration:
        """Sweep on one grid, with more Runge-Kutta substeps until they no longer matter."""
        while passes.substeps <= self.most_substeps:
            state = Iteration(passes, *following(passes, z, u), self.settings, self.clock, history)
            if passes.resolves(state.run, state.gains):
                if not self._updated(state):
                    z, u = state.run.z, state.run.u
                elif state.trouble or passes.resolves(state.run, state.gains):
                    return state
            if self.clock.left <= 0:
                raise self.clock.error()
            passes = passes.on(passes.edges, 2 * passes.substeps)
        raise SolveError(
            f"the sweep's Runge-Kutta steps fail even at {self.most_substeps * len(u)} steps: "
            "the model is stiff or blows up. Use collocation."
        )

    def _updated(self, state: Iteration) -> bool:
        """False if the update stopped short, for want of more substeps."""
        if self.settings.update == "textbook":
            textbook(state)
        elif not affordable(state.passes):
            projected(state)
        elif (outcome := newton(state)) == "stuck":
            projected(state, _FEWEST_AFTER_NEWTON)
        else:
            return outcome != "unresolved"
        return True
