"""The states under given controls, where no stock is fished below zero."""

from dataclasses import dataclass

import casadi as ca
import numpy as np
from scipy.optimize import brentq

from harvestocp.errors import SolveError
from harvestocp.numerics.arrays import Array
from harvestocp.numerics.clock import Clock, OutOfTime
from harvestocp.numerics.integrators.ode import BlowUp, advance
from harvestocp.numerics.kernel import Kernel
from harvestocp.numerics.piecewise import SAME_MOMENT, Piecewise, times_in
from harvestocp.numerics.polynomials import basis, gauss
from harvestocp.pontryagin.compiled_model import CompiledModel
from harvestocp.settings import TIME_LIMIT
from harvestocp.simulation.integration import state_slopes

UNDEFINED_WHEN_EMPTY = (
    "The model is not finite at an empty stock. The objective stops just short of that, and may be infinite."
)
_EARLY = 1e-4  # of the horizon: what a state that starts at zero gains in this time is its scale
_SCALE_IF_UNKNOWN = 1e-6  # small, since too small a scale costs only steps
_BELOW_ZERO = 1e-9  # of a stock's scale: more than the integrator's error
_EMPTY = 1e-7  # a stock this low is what stopped the integration


@dataclass(frozen=True, eq=False)
class StatePath:
    working: Piecewise
    controls: Piecewise  # as carried out
    floors: Array  # zero for a stock, and -inf for a state that may be negative
    earned: Piecewise  # the discounted payoff so far
    notes: list[str]
    planned: Piecewise  # the controls, had no stock run out


def follow(model: CompiledModel, controls: Piecewise) -> StatePath:
    run, system = _Run(model, controls), model.system
    try:
        while run.edges[-1] < controls.edges[-1] and (emptied := run.until_exhausted()) is not None:
            run.at_zero(emptied)
    except BlowUp as error:
        raise BlowUp(model.equations.start + error.time) from None
    except OutOfTime:
        raise SolveError(
            f"the simulation reached only {model.date(run.edges[-1])} in {TIME_LIMIT:g} s. "
            "Try a shorter horizon, or look for a rate that jumps back and forth."
        ) from None
    path = Piecewise(np.array(run.edges), np.array(run.pieces))
    return StatePath(
        path.columns(slice(system.n)),
        run.controls,
        run.floors,
        path.columns(slice(system.n, None)),
        run.notes,
        controls,
    )


def _floors(model: CompiledModel) -> Array:
    """Zero for each state that may be a stock: all but those stated to be signed, and tallies such as a balance."""
    system, numbers = model.system, model.numbers
    used = ca.which_depends(system.terms().rates, system.x, 1, False)
    lowest = [numbers.constants.get(("states", name, "min")) for name in system.states]
    return np.where(
        [x > 0 or (x == 0 and own) if low is None else low >= 0 for x, own, low in zip(model.start, used, lowest)],
        0.0,
        -np.inf,
    )


class _Run:
    def __init__(self, model: CompiledModel, controls: Piecewise) -> None:
        system, numbers = model.system, model.numbers
        self.model, self.system, self.numbers, self.controls = model, system, numbers, controls
        self.clock, start = Clock(TIME_LIMIT), model.start
        self.edges: list[float] = [0.0]
        self.pieces: list[Array] = []
        self.notes: list[str] = []
        self.y = np.append(system.to_working(start), 0.0)  # the payoff so far comes last
        self.moving = np.ones(system.n + 1)
        terms, times = system.terms(), times_in(controls.edges, gauss(2)[0]).ravel()
        self.floors = _floors(model)
        rates, variables = ca.vertcat(terms.rates, terms.payoff), ca.vertcat(system.x, system.u)
        gross = ca.mtimes(ca.fabs(ca.jacobian(rates, variables)), ca.fabs(variables))  # for a rate whose terms cancel
        self.rates = Kernel([system.t, system.x, system.u, system.p], rates=rates, gross=gross)
        at_start = self.rates(times[:, None], start, controls(times), numbers.parameters)
        sizes = np.nan_to_num(np.abs([at_start["rates"], at_start["gross"]]), posinf=0.0)
        early = _EARLY * times[-1] * sizes.max(axis=(0, 1))
        scales = np.where(np.append(start, 0) == 0, early, np.abs(np.append(start, 0)))
        self.scales = np.where(np.append(system.logs, False), 1.0, np.where(scales > 0, scales, _SCALE_IF_UNKNOWN))

    def until_exhausted(self) -> int | None:
        """Go on to the end, or to the moment when a stock runs out, and say which."""
        watched = np.flatnonzero((self.floors == 0) & ~self.system.logs & (self.moving[:-1] > 0))
        slopes = state_slopes(self.model, self.controls, floors=self.system.to_working(self.floors), moving=self.moving)
        first = int(self.controls.edges.searchsorted(self.edges[-1], side="right"))
        edges = np.append(self.edges[-1], self.controls.edges[first:])
        shares = np.linspace(0, 1, 17)
        try:
            for end, piece, reached in advance(lambda k: slopes(first + k - 1), edges, self.y, self.scales, self.clock):
                levels = basis(shares, len(piece)) @ piece[:, watched] / self.scales[watched]
                if (below := np.argwhere(levels < -_BELOW_ZERO)).size:
                    return self._stop_at_zero(end, piece, int(watched[below[0, 1]]), shares[below[0, 0]])
                self.edges.append(end)
                self.pieces.append(piece)
                self.y = reached
        except BlowUp:
            # A cost such as c/x has no value at the moment itself.
            if not (empty := watched[self.y[watched] < _EMPTY * self.scales[watched]]).size:
                raise
            self.notes.append(UNDEFINED_WHEN_EMPTY)
            return int(empty[0])
        return None

    def _stop_at_zero(self, end: float, piece: Array, stock: int, past: float) -> int:
        def level(share: float) -> float:
            return float(basis(share, len(piece)) @ piece[:, stock])

        if level(0.0) > 0:
            begin, whole = self.edges[-1], Piecewise(np.array([self.edges[-1], end]), piece[None])
            if (moment := begin + (end - begin) * brentq(level, 0.0, past, xtol=1e-15)) > begin:
                self.edges.append(moment)
                self.pieces.append(whole.on(np.array([begin, moment])).coefficients[0])
                self.y = whole(np.array([moment]))[0]
        return stock

    def at_zero(self, stock: int) -> None:
        """Stop the controls that drain an empty stock. If it drains without them, hold it, and count no more payoff.

        With no min, a state that is pulled below zero by something negative, as a position is by its speed, goes on.
        """
        system, now, p = self.system, self.edges[-1], self.numbers.parameters
        self.y[stock] = 0.0
        planned = self.controls(np.array([now + SAME_MOMENT * self.controls.edges[-1]]))[0]
        x, each = system.to_states(self.y[:-1]), np.eye(system.m)
        rates = self.rates(now, x, np.vstack([planned, planned * (1 - each)]), p)["rates"][:, stock]
        draining, stated = rates[1:] > rates[0], ("states", system.states[stock], "min") in self.numbers.constants
        unsigned = self.rates(now, np.abs(x), np.abs(planned), p)["rates"][0, stock]
        fished = (draining & (planned > 0) & np.isfinite(self.numbers.lower)).any()
        if not stated and not fished and (unsigned > 0 or not self.model.start[stock]):
            self.floors[stock] = -np.inf
            return
        after = self.rates(now, x, planned * ~draining, p)["rates"][0]
        controls = self.controls.on(np.union1d(self.controls.edges, [now]))
        controls.coefficients[controls.edges.searchsorted(now) :, :, draining] = 0.0
        self.controls, name = controls, system.states[stock]
        stopped = ", ".join(np.array(system.equations.controls)[draining])
        note = f"{name} runs out at {self.model.date(now, 7)}." + (
            f" From then on {stopped} is zero." if stopped else ""
        )
        if not (draining.any() and after[stock] >= 0 and np.isfinite(after).all()):
            self.moving[[stock, -1]] = 0.0
            note += " It is held at zero, and no later payoff is counted."
            note += "" if stated or fished else f" If {name} may be negative, give it a negative min."
        self.notes.append(note)
