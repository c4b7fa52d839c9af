"""Optimal harvesting policies from the model alone."""

import importlib
from typing import TYPE_CHECKING, Any

from harvestocp.errors import InfeasibleError, ModelError, SolveError, UnboundedError
from harvestocp.version import __version__

if TYPE_CHECKING:
    from harvestocp.analysis.bifurcations import bifurcations
    from harvestocp.analysis.comparison import cross_validate
    from harvestocp.analysis.equilibria import equilibria
    from harvestocp.analysis.golden_rule import optimal_steady_state
    from harvestocp.analysis.portrait import phase_portrait
    from harvestocp.analysis.reference_points import reference_points
    from harvestocp.analysis.report import report
    from harvestocp.analysis.scan import scan
    from harvestocp.analysis.simulation import simulate
    from harvestocp.model.fields import Control, State
    from harvestocp.model.modelfile import load
    from harvestocp.model.problem import Problem
    from harvestocp.output.storage import load_solution
    from harvestocp.pontryagin.arc import Arc
    from harvestocp.settings import Collocation, Sweep
    from harvestocp.solution import Solution
    from harvestocp.solving import solve_ocp

# Each name is imported when first used, so that `import harvestocp` and `--help` are quick.
_HOMES = {
    "Problem": "model.problem",
    "State": "model.fields",
    "Control": "model.fields",
    "load": "model.modelfile",
    "solve_ocp": "solving",
    "Collocation": "settings",
    "Sweep": "settings",
    "Solution": "solution",
    "Arc": "pontryagin.arc",
    "load_solution": "output.storage",
    "cross_validate": "analysis.comparison",
    "simulate": "analysis.simulation",
    "equilibria": "analysis.equilibria",
    "reference_points": "analysis.reference_points",
    "optimal_steady_state": "analysis.golden_rule",
    "bifurcations": "analysis.bifurcations",
    "phase_portrait": "analysis.portrait",
    "scan": "analysis.scan",
    "report": "analysis.report",
}

__all__ = [
    "Arc",
    "Collocation",
    "Control",
    "InfeasibleError",
    "ModelError",
    "Problem",
    "Solution",
    "SolveError",
    "State",
    "Sweep",
    "UnboundedError",
    "__version__",
    "bifurcations",
    "cross_validate",
    "equilibria",
    "load",
    "load_solution",
    "optimal_steady_state",
    "phase_portrait",
    "reference_points",
    "report",
    "scan",
    "simulate",
    "solve_ocp",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'harvestocp' has no attribute '{name}'")
    return getattr(importlib.import_module(f"harvestocp.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
