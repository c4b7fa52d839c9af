"""One direct solve: from a guess and a mesh to IPOPT's optimum, as a trajectory with costates."""

import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from harvestocp.collocation.direct.transcription import Transcription
from harvestocp.numerics.arrays import Array
from harvestocp.numerics.clock import Clock
from harvestocp.numerics.nlp import filter_method, ipopt
from harvestocp.numerics.nlp.banded import BandedProgram
from harvestocp.numerics.nlp.program import STRAYING, Outcome, Program
from harvestocp.numerics.piecewise import Piecewise, times_in
from harvestocp.pontryagin.scaled_model import ScaledModel
from harvestocp.pontryagin.trajectory import Trajectory
from harvestocp.trials.record import Record

_WIDEST_BAND = 80  # variables of an interval, beyond which a sparse factorization is the quicker
_KEPT_PROGRAMS = 6  # for meshes that come again
_LEAST_WORTH = 1e-4  # of an interval, beside the first: under a lighter barrier its steps would be lost in rounding
_FADING = 20  # over a window's second half the payoff's weight falls to exp(-5)
_LEAST_WEIGHT = 10.0  # a short horizon's objective must still stand out from the barrier
_AIM_WEIGHT = 100  # of the final constraints, when only meeting them counts
_TRACE_OF_OBJECTIVE = 1e-9  # what is left of the objective then, to keep the optimum unique
_PRESSED = 1e-4  # a scaled multiplier that is more than the barrier's own
_INTERIOR = 1e-9  # room left on each inequality, a hundredth of the certificate's tolerance
_COSTATE_NOISE = 1e-6  # of a stock's worth: a multiplier below this is IPOPT's noise


@dataclass(frozen=True)
class SolveOptions:
    """How one solve starts and when it stops. A large barrier forgets the guess; a small one stays near it."""

    barrier: float
    tolerance: float = 1e-8
    iterations: int = 400
    smoothing: float = 1e-2
    straying: float = STRAYING


@dataclass(frozen=True, eq=False)
class Window:
    """The stretch of time to solve: the whole problem by default, else its rest from `start`, or only a part."""

    start: Array | None = None  # in working coordinates
    reaches_end: bool = True
    fades: bool = False  # the payoff fades out, so that a short window does not aim everything at a last pulse
    prices: Piecewise | None = None  # of z and then of x, for what the window leaves behind
    dropped: tuple[int, ...] = ()  # constraints left out, numbered path first and final after
    slack: float = 0.0  # in their scales, by which the path constraints may be broken
    aim: Array | None = None  # weights of the final constraints, to be minimized in place of the objective


@dataclass(frozen=True, eq=False)
class DirectSolution:
    trajectory: Trajectory
    status: str
    final_costate: Array
    smoothing: float
    saddle: bool = False  # IPOPT still had to correct its Hessian at the end, so this is no optimum

    @property
    def solved(self) -> bool:
        return self.status in ipopt.SOLVED and math.isfinite(self.objective)

    @property
    def objective(self) -> float:
        return self.trajectory.objective

    @property
    def edges(self) -> Array:
        return self.trajectory.edges


@dataclass(eq=False)
class DirectSolver:
    """Solves one instance on any mesh, and counts the work, so that budgets do not depend on the machine."""

    model: ScaledModel
    degree: int
    clock: Clock
    record: Record
    window: Window = field(default_factory=Window)
    banded: bool = False  # whether IPOPT is called only where the method for banded programs stalls
    work: list[int] = field(default_factory=lambda: [0])  # variables times iterations, shared by copies
    _programs: dict[tuple[int, Transcription], Program] = field(default_factory=dict)

    @property
    def transcription(self) -> Transcription:
        system, powers = self.model.system, self.model.powers
        return system.once(
            ("transcription", self.degree, powers.tobytes()), lambda: Transcription(system, self.degree, powers)
        )

    def but(self, **changes: Any) -> "DirectSolver":
        return dataclasses.replace(self, **changes)

    @property
    def ipopt_first(self) -> bool:
        """Whether IPOPT solves a program that the banded method could take over."""
        return self._narrow and not self.banded

    @property
    def _narrow(self) -> bool:
        return bool(self.transcription.interval.variables <= _WIDEST_BAND)

    @property
    def _dropped(self) -> tuple[int, ...]:
        return (*self.window.dropped, *self.model.uncontrolled)

    def solve(self, edges: Array, guess: Trajectory, options: SolveOptions) -> DirectSolution:
        self.clock.check()
        count, scale = len(edges) - 1, self._scales(edges)
        shares = (edges - edges[0]) / scale["span"]
        fading, n = self._fading(edges), self.model.system.n
        # What fades out of the payoff, or is cut off at the end, is paid for by the states that it would have used.
        prices = self.window.prices(edges[1:]) if self.window.prices else np.zeros((count, 2 * n))
        places = np.column_stack(
            [shares[:-1], np.diff(shares), fading, -np.diff(fading, append=0.0)[:, None] * prices]
        ).ravel()
        widths = options.smoothing * self.model.scales.margin
        shared = [np.atleast_1d(scale[name]) for name in self.transcription.scale_names]
        parameters = np.concatenate(
            [places, [1, 0, self.window.reaches_end], np.zeros(2 * n), self.model.p, widths, *shared]
        )
        inputs = {"x0": self._pack(edges, guess, scale), "p": parameters}
        inputs |= self._variable_bounds(count, scale, inputs["x0"][-n:]) | self._row_bounds(edges, guess, scale)
        inputs["weight"] = self._weights(np.exp(-self.model.discount * (edges[:-1] - edges[0])) * fading)
        found, status, iterations, corrected = self._minimize(count, inputs, options)
        self.work[0] += len(found["x"]) * (iterations + 3)
        self.clock.check()
        with np.errstate(all="ignore"):
            return dataclasses.replace(self._unpack(edges, found, scale, status, options.smoothing), saddle=corrected)

    def _weights(self, worth: Array) -> Array:
        """Of the variables and then the rows, from what each interval's payoff is worth."""
        interval, end = self.transcription.interval, self.transcription.end
        worth = np.maximum(worth / worth.max(), _LEAST_WORTH)
        parts = worth.repeat(interval.variables), worth[[-1] * end.variables]
        return np.concatenate([*parts, worth.repeat(interval.rows), worth[[-1] * end.rows]])

    def _fading(self, edges: Array) -> Array:
        middles = ((edges[1:] + edges[:-1]) / 2 - edges[0]) / np.ptp(edges)
        return np.asarray(np.exp(-_FADING * self.window.fades * np.maximum(middles - 0.5, 0) ** 2))

    def _minimize(self, count: int, inputs: dict[str, Array], options: SolveOptions) -> Outcome:
        if not (program := self._programs.get(key := (count, self.transcription))):
            if len(self._programs) >= _KEPT_PROGRAMS:
                del self._programs[next(iter(self._programs))]
            program = self._programs[key] = self.transcription.program(count)
        barrier, spent = options.barrier, 0
        if self.banded and self._narrow:
            outcome = filter_method.minimize(
                BandedProgram(program),
                inputs,
                barrier,
                options.tolerance,
                options.iterations,
                self.clock,
                options.straying,
            )
            if outcome.status != filter_method.STALLED:
                return outcome
            spent = outcome.iterations
        solver = ipopt.solver_of(
            program, barrier, options.tolerance, options.iterations - spent, self.clock.left, options.straying
        )
        outcome = ipopt.run(solver, inputs)
        return outcome._replace(iterations=outcome.iterations + spent)

    def _scales(self, edges: Array) -> dict[str, Any]:
        system, scales, aim = self.model.system, self.model.scales, self.window.aim
        numbers, span, discount = self.model.numbers, edges[-1] - edges[0], self.model.discount
        # With this weight an interval of one time scale adds about 1 to the objective, whatever the units and horizon.
        lasting = min(span, 1 / discount) if discount > 0 else span
        weight = max(scales.rate * lasting, _LEAST_WEIGHT) / scales.value
        return {
            "z0": np.where(system.logs, np.log(scales.state), 0.0),
            "z": self.model.working_scale,
            "u0": np.where(self.model.steep[0], numbers.lower, np.clip(0.0, numbers.lower, numbers.upper)),
            "u": scales.control,
            "path": scales.path,
            "final": scales.final,
            "aim": np.zeros(len(system.final)) if aim is None else _AIM_WEIGHT * aim,
            "weight": weight if aim is None else _TRACE_OF_OBJECTIVE * weight,
            "start": edges[0],
            "span": span,
        }

    @property
    def _start(self) -> Array:
        given = self.window.start
        return self.model.system.to_working(self.model.start) if given is None else given

    def _pack(self, edges: Array, guess: Trajectory, scale: dict[str, Any]) -> Array:
        layout, n = self.transcription, self.model.system.n
        count, times = len(edges) - 1, times_in(edges, layout.nodes * (1 - 1e-9)).ravel()
        z = (guess.working(times) - scale["z0"]) / scale["z"]
        u = self._control_variables(guess.controls(times), scale).reshape(count, self.degree, -1)
        w = np.ones((count, layout.interval.variables))
        w[:, : self.degree * n] = z.reshape(count, -1)
        w[:, layout.control_place] = np.where(layout.nodal, u, (layout.weights @ u)[:, None, :])
        return np.concatenate([w.ravel(), z[-1], [1.0] * layout.free])

    def _control_variables(self, u: Array, scale: dict[str, Any]) -> Array:
        shares = (u - scale["u0"]) / scale["u"]
        return np.where(self.model.steep[0], np.maximum(shares, 0.0) ** (1 / self.model.powers), shares)

    def _state_limits(self) -> Iterator[tuple[int, int, int, float]]:
        """Each plain limit on a state that applies: its constraint, its state, 0 for lower or 1 for upper, its z."""
        system = self.model.system
        for index, constraint in enumerate(system.path):
            if (state := constraint.state) is not None and index not in self._dropped:
                limit = self.model.numbers.constants[constraint.key]
                if limit > 0 or not system.logs[state]:
                    yield (
                        index,
                        state,
                        int(constraint.relation == "<="),
                        math.log(limit) if system.logs[state] else limit,
                    )

    def _variable_bounds(self, count: int, scale: dict[str, Any], guessed_end: Array) -> dict[str, Array]:
        layout, n = self.transcription, self.model.system.n
        bounds = np.array([[-np.inf], [np.inf]]) * np.ones(layout.interval.variables)
        for _, state, side, limit in self._state_limits():
            bounds[side, state : self.degree * n : n] = (limit - scale["z0"][state]) / scale["z"][state]
            bounds[side, state : self.degree * n : n] += (2 * side - 1) * self.window.slack
        for state in self.model.absent:  # or rounding would grow into an invasion
            bounds[:, state : self.degree * n : n] = 0.0
        limits = np.array([self.model.numbers.lower, self.model.numbers.upper])
        limits = np.where(
            limits[0] == limits[1], self.model.limits, limits
        )  # a fixed one cannot back off a steep limit
        bounds[:, layout.control_place] = self._control_variables(limits, scale)[:, None, :]
        if layout.free:
            bounds[0, -1] = 0.0
        end = np.array([[-np.inf], [np.inf]]) * np.ones(layout.end.variables)
        if not self.window.reaches_end:
            # With no future to answer to, a window could gain without bound by ending deep in a negative stock,
            # or in a boundless one.
            kept = ~self.model.system.logs & (self.model.start > 0)
            end[0, :n] = np.where(kept, np.minimum(guessed_end, 0.0), -np.inf)
            end[1, :n] = np.where(kept, np.maximum(guessed_end, 0.0) + 3, np.inf)
        return dict(zip(("lbx", "ubx"), np.hstack([np.tile(bounds, count), end])))

    def _row_bounds(self, edges: Array, guess: Trajectory, scale: dict[str, Any]) -> dict[str, Array]:
        layout, system, numbers = self.transcription, self.model.system, self.model.numbers
        equal = np.concatenate([system.path_equal, system.final_equal])
        limits = np.array([np.where(equal, 0.0, -np.inf), np.zeros(len(equal))])
        limits[:, : len(system.path)] += np.array([[-1], [1]]) * self.window.slack
        unused = [*self._dropped, *([] if self.window.reaches_end else range(len(system.path), len(equal)))]
        limits[:, unused] = np.array([[-np.inf], [np.inf]])
        rows = np.zeros((2, len(edges) - 1, layout.interval.rows))
        if len(layout.tied):
            scales, last = self.model.scales, layout.interval.rows - layout.free
            pressed = guess((edges[1:] + edges[:-1]) / 2).multiplier * scales.path > _PRESSED * scales.flow
            loose = np.repeat(np.where(pressed @ layout.loosening, np.inf, 0.0), self.degree - 1, axis=1)
            rows[:, :, last - loose.shape[1] : last] = -loose, loose
        rows[:, :, layout.path_place] = limits[:, None, None, layout.general]
        # A closed season, E <= 0, beside E >= 0 would leave an interior-point method no interior.
        rows[1][:, layout.path_place] += _INTERIOR * ~system.path_equal[layout.general]
        first = (self._start - scale["z0"]) / scale["z"]
        rows[:, 0, : self.degree * system.n] = -np.outer(layout.derivative[:, 0], first).ravel()
        for state in self.model.absent:
            rows[:, :, state : self.degree * system.n : system.n] = np.array([-np.inf, np.inf])[:, None, None]
        if layout.free:
            rows[:, 0, -1] = numbers.shortest / scale["span"], numbers.longest / scale["span"]
        bounds = np.hstack([rows.reshape(2, -1), np.zeros((2, layout.end.variables)), limits[:, len(system.path) :]])
        return {"lbg": bounds[0], "ubg": bounds[1]}

    def _unpack(
        self, edges: Array, found: dict[str, Array], scale: dict[str, Any], status: str, smoothing: float
    ) -> DirectSolution:
        layout, system, degree = self.transcription, self.model.system, self.degree
        count, n = len(edges) - 1, system.n
        w, on_bounds = (found[k][: -layout.end.variables].reshape(count, -1) for k in ("x", "lam_x"))
        on_rows, on_end = np.split(found["lam_g"], [count * layout.interval.rows])
        on_rows = on_rows.reshape(count, -1)
        if layout.free:
            edges = edges[0] + (edges - edges[0]) * max(float(found["x"][-1]), 1e-12)
        z = scale["z0"] + scale["z"] * w[:, : degree * n].reshape(count, degree, n)
        u = scale["u0"] + scale["u"] * w[:, layout.control_place] ** layout.powers
        # A multiplier is the costate times the node's weight in the objective.
        discounts = (
            np.exp(-self.model.discount * (times_in(edges, layout.nodes) - edges[0])) * self._fading(edges)[:, None]
        )
        worth = scale["weight"] * layout.weights * discounts
        costates = self._costates(on_rows[:, : degree * n].reshape(z.shape) / worth[:, :, None] / scale["z"], z)
        final_costate = self._costates(on_end[:n] / -(scale["weight"] * discounts[-1, -1] * scale["z"]), z[-1, -1])

        impulses = np.zeros((count, len(system.path)))
        for place, index in zip(layout.path_place.T, layout.general):
            impulses[:, index] = on_rows[:, np.unique(place)].sum(axis=1) / scale["path"][index]
        for index, state, side, limit in self._state_limits():
            pressure = np.maximum((2 * side - 1) * on_bounds[:, state : degree * n : n], 0).sum(axis=1)
            impulses[:, index] = pressure / (math.exp(limit) if system.logs[state] else scale["z"][state])
        multipliers = impulses / (np.diff(edges) * worth.sum(axis=1))[:, None]

        left = np.vstack([self._start, z[:-1, -1]])[:, None, :]
        curves = Piecewise.beside(
            Piecewise.through(edges, layout.support, np.concatenate([left, z], axis=1)),
            Piecewise.through(edges, layout.nodes, np.concatenate([costates, u], axis=2)),
            Piecewise(edges, multipliers[:, None, :]),
        )
        return DirectSolution(
            Trajectory(system, curves, -float(found["f"][0]) / scale["weight"]), status, final_costate, smoothing
        )

    def _costates(self, of_working: Array, z: Array) -> Array:
        """From the costate of log x to that of x, without blowing up the noise where both are next to nothing."""
        system, scales = self.model.system, self.model.scales
        x = np.maximum(system.to_states(z), 1e-150)
        noise = np.abs(of_working) < _COSTATE_NOISE * scales.costate * scales.state
        return np.where(
            system.logs, of_working / np.where(noise, np.maximum(x, _COSTATE_NOISE * scales.state), x), of_working
        )
