"""CasADi's explicit Runge-Kutta pair, which never comes back to Python. It is tried first, and gives up early."""

from collections.abc import Sequence

import casadi as ca
import numpy as np

from harvestocp.numerics.arrays import Array
from harvestocp.numerics.kernel import SX, BufferedCall, column

_MOST_STEPS = 150  # from one output to the next: with more the problem is stiff, or is blowing up


class ExplicitFlow:
    """y' = slope, from a time of 0 to the `outputs`. The `stepwise` symbols take new values after each output.

    An error counts against the tolerance times the sum of y and its scale.
    """

    def __init__(
        self, time: SX, y: SX, slope: SX, fixed: Sequence[SX], stepwise: Sequence[SX], outputs: Array, tolerance: float
    ) -> None:
        scaled, scales = ca.SX.sym("scaled", y.numel()), ca.SX.sym("scales", y.numel())
        equations = {"t": time, "x": scaled, "p": column([scales, *fixed]), "u": column(stepwise)}
        equations["ode"] = ca.densify(ca.substitute(slope, y, scaled * scales) / scales)
        options = {"reltol": tolerance, "abstol": tolerance, "max_num_steps": _MOST_STEPS, "show_eval_warnings": False}
        flow = ca.integrator("flow", "erk", equations, 0.0, outputs.tolist(), options)
        self._call, self._size = BufferedCall(flow), y.numel()
        self._start, self._fixed, self._stepwise = (self._call.inputs[flow.index_in(own)] for own in ("x0", "p", "u"))
        self._values = self._call.outputs[flow.index_out("xf")].reshape(len(outputs), -1)

    def __call__(self, start: Array, scales: Array, fixed: Array, stepwise: Array | float = 0.0) -> Array | None:
        """A row for the start and for each output; None if it does not get to the last."""
        self._start[:], self._stepwise[:], self._values[:] = start / scales, np.ravel(stepwise), np.nan
        self._fixed[: self._size], self._fixed[self._size :] = scales, fixed
        self._call.run()
        return np.vstack([start, self._values * scales]) if np.isfinite(self._values).all() else None
