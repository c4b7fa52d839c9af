"""Finite horizons: the exact arcs if they can be had, and otherwise the refined direct solution."""

import numpy as np

from harvestocp.collocation.approximation import approximate, polish
from harvestocp.collocation.direct import diagnosis
from harvestocp.collocation.direct.mesh_refinement import WARM
from harvestocp.collocation.direct.receding_horizon import RecedingHorizon
from harvestocp.collocation.direct.solver import DirectSolution
from harvestocp.collocation.exact_solve import TURNED_OFF, solve_exactly
from harvestocp.settings import Collocation
from harvestocp.verification.optimum import Optimum


def solve_finite_horizon(windows: RecedingHorizon, direct: DirectSolution, settings: Collocation) -> Optimum:
    """`direct` covers the whole horizon."""
    diagnosis.refuse_runaway(windows.solver, direct)
    reason = TURNED_OFF
    if settings.exact:
        optimum, direct, reason = solve_exactly(windows, direct)
        if optimum:
            return optimum
    if not windows.single:
        _refuse_early_impulse(windows, direct)
    elif not settings.exact:  # or else the exact solve has looked for one
        diagnosis.refuse_impulse(windows.solver, direct)
    return approximate(windows, polish(windows, direct), reason)


def _refuse_early_impulse(windows: RecedingHorizon, direct: DirectSolution) -> None:
    if np.isinf(windows.solver.model.limits).any():
        first = windows.window(None, windows.reach)
        if (head := first.solve(windows.mesh(direct.edges, 0.0, windows.reach), direct.trajectory, WARM)).solved:
            diagnosis.refuse_impulse(first, head, before=windows.reach / 2)
