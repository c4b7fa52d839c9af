"""Optimal harvesting policies from the model alone.

Start with `Problem` or `load`, and then `solve_ocp`.
"""

import lazy_loader

# __init__.pyi lists the public names. Each is imported when first used, so that `--help` is quick.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
