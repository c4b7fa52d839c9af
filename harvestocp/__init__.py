"""Optimal harvesting policies from the model alone."""

import importlib
from typing import TYPE_CHECKING, Any

from harvestocp.errors import InfeasibleError, ModelError, SolveError, UnboundedError
from harvestocp.version import __version__

if TYPE_CHECKING:
    from harvestocp.analysis.comparison import cross_validate
    from harvestocp.model.fields import Control, State
    from harvestocp.model.modelfile import load
    from harvestocp.model.problem import Problem
    from harvestocp.output.storage import load_solution
    from harvestocp.pontryagin.arc import Arc
    from harvestocp.settings import Collocation, Sweep
    from harvestocp.solution import Solution
    from harvestocp.solve import solve_ocp

# Each name is imported when first used, so that `import harvestocp` and `--help` are quick.
_HOMES = {
    "Problem": "model.problem",
    "State": "model.fields",
    "Control": "model.fields",
    "load": "model.modelfile",
    "solve_ocp": "solve",
    "Collocation": "settings",
    "Sweep": "settings",
    "Solution": "solution",
    "Arc": "pontryagin.arc",
    "load_solution": "output.storage",
    "cross_validate": "analysis.comparison",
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
    "cross_validate",
    "load",
    "load_solution",
    "solve_ocp",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'harvestocp' has no attribute '{name}'")
    return getattr(importlib.import_module(f"harvestocp.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
