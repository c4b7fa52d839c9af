"""Optimal harvesting policies from the model alone.

Start with `Problem` or `load`, and then `solve_ocp`.
"""

import lazy_loader

from harvestocp.numerics import forks as _forks

# __init__.pyi lists the public names. Each is imported when first used, so that `--help` is quick.
_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    if name not in __all__:
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
    with _forks.importing():
        return globals().setdefault(name, _load(name))
