"""Hundreds of policies at once, in fixed steps: good to about a percent, which is enough to choose among them."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import casadi as ca
import numpy as np

from harvestocp.numerics.arrays import Array
from harvestocp.numerics.clock import Clock
from harvestocp.numerics.kernel import SX, Kernel, column
from harvestocp.numerics.piecewise import Piecewise
from harvestocp.pontryagin.control_system import ControlSystem
from harvestocp.pontryagin.events import with_events
from harvestocp.pontryagin.periods import cycles
from harvestocp.pontryagin.scaled_model import ScaledModel
from harvestocp.pontryagin.trajectory import INSIDE, Trajectory

_STEP = 0.4  # time scales, with which the steps lose about a percent
_FEWEST_STEPS, _MOST_STEPS = 80, 1500  # the method is stable on a stiff model with far fewer than its rate asks for
_STEPS_IN_A_CYCLE, _MOST_SEASONAL_STEPS = 20, 8000  # enough to show a season; and more would take seconds
_SLOWEST = 1e-4  # of a decay in one step: below this the exponential weights would be lost in rounding
_PENALTY = 30.0  # flows for each scale by which a constraint is broken: more than breaking it could earn
_BETWEEN_LOOKS = 200  # steps between looks at the clock


@dataclass(frozen=True, eq=False)
class Runs:
    """The first axis of each array is time, and the second the run. A run that blew up has a merit of -inf."""

    times: Array
    z: Array
    u: Array
    stops: Array  # where each run ends, as a place in `times`; a free horizon lets them differ
    objectives: Array  # in the value of the first time
    merits: Array  # the objectives, less penalties for broken constraints
    feasible: Array  # as far as the steps show

    def trajectory(self, system: ControlSystem, run: int) -> Trajectory:
        times = self.times[: self.stops[run] + 1]
        z, u = Piecewise.linear(times, self.z[: len(times), run]), Piecewise(times, self.u[: len(times) - 1, run, None])
        return Trajectory.of(system, z, u, float(self.objectives[run]))


def step_times(model: ScaledModel, start: float, end: float) -> Array:
    """Equal steps that fit into each season, with more at dates and short events."""
    span, step = (
        end - start,
        (end - start) / np.clip((end - start) * model.scales.rate / _STEP, _FEWEST_STEPS, _MOST_STEPS),
    )
    if (lengths := cycles(model)) and span > lengths[0]:
        wanted = max(min(_STEP / model.scales.rate, step, lengths[0] / _STEPS_IN_A_CYCLE), span / _MOST_SEASONAL_STEPS)
        step = lengths[-1] / math.ceil(lengths[-1] / wanted) if lengths[-1] > wanted else wanted
    return with_events(model, np.append(np.arange(start, end - step / 2, step), end))


class Stepper:
    """One step from each of `count` points. Set `z` and `u`, and call it with the step's start and length.

    `results` then has `after`, `payoff` and `penalty`, side by side.
    """

    def __init__(self, model: ScaledModel, count: int, calls: int) -> None:
        system, scales = model.system, model.scales
        of_time, of_points = system.once("step", lambda: _step_kernels(system))
        self._of_time = of_time and of_time.bound()
        places, results, self._evaluate = of_points.bound(count, calls)
        self._shared, self.z, self.u, *fixed = places
        fixed[0][:], fixed[1][:] = model.p, _PENALTY * scales.flow / scales.path
        self.results = results = results.reshape(count, -1)
        self.after, self.payoff, self.penalty = results[:, :-2], results[:, -2], results[:, -1]

    def __call__(self, begin: float, width: float) -> None:
        if self._of_time:
            self._of_time.inputs[0][:] = begin, width
            self._of_time.evaluate()
        self._shared[:] = self._of_time.result if self._of_time else (begin, width)
        self._evaluate()


def cost_of_leaving(model: ScaledModel) -> Array:
    """For each unit by which a state leaves the region where it may be: the same penalty as for a final constraint."""
    return np.asarray(_PENALTY * model.scales.flow / (model.scales.rate * model.scales.state))


def ending(model: ScaledModel, times: Array, z: Array) -> tuple[Array, Array]:
    """The terminal payoff at each of some points, and the penalty for the final constraints."""
    system, terms = model.system, model.system.terms()
    kernel = system.once(
        "batch ending", lambda: Kernel([system.t, system.x, system.p], worth=terms.terminal, final=terms.final)
    )
    found = kernel(times[:, None], system.to_states(z), model.p)
    excess = np.where(system.final_equal, np.abs(found["final"]), np.maximum(found["final"], 0.0)) / model.scales.final
    return found["worth"][:, 0], _PENALTY * model.scales.flow / model.scales.rate * excess.sum(axis=1)


def run_all(
    model: ScaledModel,
    times: Array,
    start: Array,
    u: Array,
    reaches_end: bool,
    clock: Clock,
    rule: Callable[[int, Array], Array] | None = None,
) -> Runs:
    """`u` has the controls by step and run. Where they are NaN the rule fills them in, from the step and the states."""
    system, (steps, count, _) = model.system, u.shape
    stepper, results = Stepper(model, count, steps), np.zeros((steps + 1, count, system.n + 2))
    z, results[0, :, :-2] = results[:, :, :-2], start
    with np.errstate(all="ignore"):
        for k, span in enumerate(np.column_stack([times[:-1], np.diff(times)]).tolist()):
            if k % _BETWEEN_LOOKS == 0:
                clock.check()
            if rule:
                np.copyto(u[k], rule(k, z[k]), where=np.isnan(u[k]))
            stepper.z[:], stepper.u[:] = z[k], u[k]
            stepper(*span)
            results[k + 1] = stepper.results
        flows = np.moveaxis(results[:, :, -2:], 2, 0)
        discounts = np.exp(-model.discount * (times - times[0]))[:, None]
        broken = np.maximum.accumulate(flows[1] > 0)
        flows[:, 1:] *= discounts[:-1]
        totals = np.cumsum(flows, axis=1)
        first = (
            min(steps, max(1, int(times.searchsorted(model.numbers.shortest))))
            if model.equations.free_horizon
            else steps
        )
        totals, broken = totals[:, first:], broken[first:]
        if reaches_end:
            worth, penalty = ending(model, times[first:].repeat(count), z[first:].reshape(-1, system.n))
            totals += discounts[first:] * np.reshape([worth, penalty], (2, -1, count))
            broken |= penalty.reshape(-1, count) > 0
        merits = totals[0] - totals[1]
        merits[~(np.isfinite(merits) & np.isfinite(z[first:]).all(axis=2))] = -np.inf
    stops, each = merits.argmax(axis=0), np.arange(count)
    return Runs(times, z, u, first + stops, totals[0, stops, each], merits[stops, each], ~broken[stops, each])


def shadow_prices(model: ScaledModel, run: Trajectory, reaches_end: bool) -> Piecewise:
    """What the rest of a run would earn from a little more of each working state, by the adjoint of its steps."""
    system, times = model.system, run.edges

    def build() -> Kernel:
        inputs, after, payoff, _ = _step(system)
        (terminal,) = system.in_working(system.terms().terminal)
        slopes = ca.jacobian(ca.vertcat(after, payoff), system.z)
        return Kernel(inputs[:-1], slopes=[slopes], terminal=ca.gradient(terminal, system.z))

    u, widths = run.controls(times), np.append(np.diff(times), 0.0)
    found = system.once("step adjoint", build)(np.column_stack([times, widths]), run.working(times), u, model.p)
    prices = np.zeros((len(times), system.n))
    prices[-1] = found["terminal"][-1] * reaches_end
    with np.errstate(all="ignore"):
        for k in range(len(times) - 2, -1, -1):
            prices[k] = np.append(math.exp(-model.discount * widths[k]) * prices[k + 1], 1.0) @ found["slopes"][k]
    return Piecewise.linear(times, prices)


def _step(system: ControlSystem) -> tuple[list[SX], SX, SX, SX]:
    """The exponential Runge-Kutta step of order 2 (Cox & Matthews 2002), on the diagonal of the Jacobian."""
    terms, width, weights = system.terms(), ca.SX.sym("width"), ca.SX.sym("weights", len(system.path))
    rates, payoff, path = system.in_working(terms.working_rates, terms.payoff, terms.path)
    diagonal = ca.densify(ca.diag(ca.jacobian(rates, system.z)))
    parts = ca.Function("parts", [system.t, system.z, system.u, system.p], [rates, payoff, path, diagonal])

    def at(share: float, z: SX) -> list[SX]:
        return list(parts(system.t + width * min(max(share, INSIDE), 1 - INSIDE), z, system.u, system.p))

    start = at(0, system.z)
    decay, first = ca.fmin(width * start[3], -_SLOWEST), width * start[0]
    weight = ca.expm1(decay) / decay
    rough = first * weight
    change = rough + (width * at(1, system.z + rough)[0] - first - decay * rough) * (weight - 1) / decay
    middle, end = at(0.5, system.z + (rough + change) / 4), at(1, after := system.z + change)
    fading = ca.exp(terms.discount * width * -0.5)
    earned = (start[1] + fading * (4 * middle[1] + fading * end[1])) / 6
    broken = ca.SX(0)
    for _, _, found, _ in (start, end) if system.path else ():
        broken += ca.dot(weights, ca.fmax(found, -found * ca.DM(1.0 * system.path_equal)))
    return (
        [ca.vertcat(system.t, width), system.z, system.u, system.p, weights],
        after,
        width * earned,
        width * broken / 2,
    )


def _step_kernels(system: ControlSystem) -> tuple[Kernel | None, Kernel]:
    """The terms in time alone, which all points share, and the rest. To look up a series costs more than a step."""
    (span, *inputs), *outputs = _step(system)
    of_time = None
    if not system.autonomous:
        outputs, symbols, terms = ca.extract_parametric(outputs, span)
        of_time, span = Kernel([span], terms=column([span, *terms])), column([span, *symbols])
    return of_time, Kernel([span, *inputs], **dict(zip(("after", "payoff", "penalty"), outputs)))
