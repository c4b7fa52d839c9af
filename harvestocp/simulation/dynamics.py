"""The model under a policy, on arrays with a column for each run. No stock is fished below zero."""

from typing import Any, NamedTuple

import numpy as np

from harvestocp.model.formulas.last_moment import evaluate_at_last_moment
from harvestocp.model.noise import noisy_states
from harvestocp.numerics.arrays import Array
from harvestocp.simulation.policies import Policy
from harvestocp.simulation.state_space import state_space

_LEAST_LOGARITHM = -700.0  # exp underflows at -745
_TRACES = (1e-40, 1e-80)  # two stocks that are all but gone, from which a limit at zero is read; their cubes are floats
_SAME_LIMIT = 1e-6  # of the payoff at the start: two values this close have come to their limit


class Flows(NamedTuple):
    """`rates` are those of the working coordinates."""

    x: Array
    u: list[Any]
    rates: Array
    payoff: Any
    harvest: Any
    integrands: list[Any]
    sides: list[Any]  # of each path constraint, left and then right
    short: Any  # where a stock was too small for the catch that was planned


class Draws(NamedTuple):
    """Uncertain parameters and starts, with a value for each run."""

    parameters: dict[str, Array]
    starts: dict[str, Array]
    lost: float = 0.0  # the share of the draws that were made anew
    stopped: float = 0.0  # and of those that would have run off

    def of(self, runs: slice | Array) -> "Draws":
        parameters, starts = ({name: own[runs] for name, own in table.items()} for table in self[:2])
        return self._replace(parameters=parameters, starts=starts)


class Dynamics:
    """The working coordinates y are the logarithms of the stocks that never reach zero, and the other states."""

    def __init__(self, policy: Policy, exact: bool = False, draws: Draws | None = None) -> None:
        model = self.model = policy.model
        equations, tape, space = model.equations, model.equations.tape, state_space(model)
        self.space, self.names, self.controls = space, equations.states, policy.functions(exact)
        self.logs, self.fixed = space.per_capita & (model.numbers.initial > 0), dict(zip(equations.parameters, model.p))
        self.fixed |= draws.parameters if draws else {}  # the policy keeps its own, as nobody knows the true ones
        self.noisy = [self.names.index(name) for name in noisy_states(model.problem)]
        self.floored = np.flatnonzero(space.stock & ~self.logs).tolist()
        roots = [own if log else rate for rate, own, log in zip(equations.rates, equations.per_capita, self.logs)]
        roots += [equations.payoff, equations.payoff if equations.harvest is None else equations.harvest]
        roots += [own.left for own in equations.integral]
        roots += [side for own in equations.path for side in (own.left, own.right)]
        kinds = [equations.noise_per_capita if own else equations.noise for own in space.proportional]
        noise = [kinds[index][self.names[index]] for index in self.noisy]
        self._flows, self._noise = tape.function(roots, self.fixed), tape.function(noise, self.fixed)
        self._noise_names = frozenset().union(*(tape.names[node] for node in noise)) & equations.varying
        self._acting = [[name in tape.names[rate] for name in equations.controls] for rate in equations.rates]
        starts = dict(zip(self.names, model.numbers.initial[:, None])) | (draws.starts if draws else {})
        self.start = self.to_working(np.array(np.broadcast_arrays(*starts.values())))

    def to_working(self, x: Array) -> Array:
        return np.where(self.logs[:, None], np.log(np.where(self.logs[:, None], x, 1.0)), x)

    def to_states(self, y: Array) -> Array:
        x = y.copy()
        for index, log in enumerate(self.logs):
            if log:
                np.exp(np.maximum(y[index], _LEAST_LOGARITHM), out=x[index])
            elif self.space.stock[index]:
                np.maximum(y[index], 0.0, out=x[index])
        return x

    def _named(self, t: float, x: Array, u: list[Any]) -> dict[str, Any]:
        return {"t": np.float64(t), **dict(zip(self.names, x)), **dict(zip(self.model.equations.controls, u))}

    def flows(self, t: float, y: Array, scheduled: Array, within: float) -> Flows:
        return self.under(t, y, self.controls(t, self.to_states(y), scheduled), within)

    def under(self, t: float, y: Array, u: list[Any], within: float, left: Array | None = None) -> Flows:
        """A catch that would take what is `left` of a stock `within` this time is cut to that."""
        found = self._at(t, x := self.to_states(y), u, False)
        for index in self.floored:
            least = -(x if left is None else left)[index] / within
            if (short := found.rates[index] < least).any():
                idle = [np.where(short, 0.0, own) if acts else own for own, acts in zip(found.u, self._acting[index])]
                gain = self._at(t, x, idle, short).rates[index] - found.rates[index]
                share = np.where(short & (gain > 0), np.minimum((least - found.rates[index]) / gain, 1.0), 0.0)
                cut = [own + share * (other - own) for own, other in zip(found.u, idle)]
                found = self._at(t, x, cut, short | found.short)
                np.copyto(found.rates[index], least, where=short & ((share < 1) | (found.rates[index] < least)))
        return found

    def payoff_when_empty(self, t: float, flows: Flows) -> Array:
        """Once its catch has stopped, an empty stock may make the payoff 0/0. That stands for its limit, if any."""
        gone = (flows.x == 0) & self.space.stock[:, None]
        near, nearer = (self._at(t, np.where(gone, own, flows.x), flows.u, False).payoff for own in _TRACES)
        size = np.abs(self._at(t, self.to_states(self.start) + 0 * flows.x, flows.u, False).payoff)
        change = nearer - near
        limit = np.where(np.abs(change) <= _SAME_LIMIT * size, nearer, np.sign(change) * np.inf)
        return np.where(np.isnan(flows.payoff), limit, flows.payoff)

    def earned_in_emptying(self, t: float, x: Array, emptied: Array, scheduled: Array) -> Array:
        """What no step can see of taking the last of a stock: nothing, or an infinite sum, as that of a cost/x is."""
        earned = np.zeros(x.shape[1])
        for index in np.flatnonzero(emptied.any(axis=1)):
            times, sums = [], []  # that it takes, and that are earned, while the stock falls by a factor of e
            for trace in _TRACES:
                near = x.copy()
                near[index] = trace
                found = self._at(t, near, self.controls(t, near, scheduled), False)
                times.append(-trace / found.rates[index])
                sums.append(found.payoff * times[-1])
            endless = (times[1] > 0) & (times[1] < times[0] / 2) & (np.abs(sums[1]) > np.abs(sums[0]) / 2)
            earned += np.where(emptied[index] & endless, np.sign(sums[1]) * np.inf, 0.0)
        return earned

    def _at(self, t: float, x: Array, u: list[Any], short: Any) -> Flows:
        found, rates, n = self._flows(self._named(t, x, u)), np.empty(x.shape), len(x)
        for index in range(n):
            rates[index] = found[index]
        last = n + 2 + len(self.model.equations.integral)
        return Flows(x, u, rates, found[n], found[n + 1], found[n + 2 : last], found[last:], short)

    def noise(self, t: float, y: Array, scheduled: Array) -> list[Any]:
        """Of each noisy state; per head, if it is `proportional`."""
        x = self.to_states(y) if self._noise_names - {"t"} else y
        looks = not self._noise_names.isdisjoint(self.model.equations.controls)
        return self._noise(self._named(t, x, self.controls(t, x, scheduled) if looks else []))

    def shaken(self, y: Array, noise: list[Any], dw: Array, width: float) -> Array:
        """After the noise alone has acted for a time. Nothing shakes a stock that is gone."""
        y = y.copy()
        for index, size, increment in zip(self.noisy, noise, dw):
            if self.logs[index]:
                y[index] += size * (increment - size * (width / 2))
            elif self.space.proportional[index]:
                y[index] *= np.exp(np.where(y[index] > 0, size * (increment - size * (width / 2)), 0.0))
            else:
                y[index] += size * increment * ((y[index] > 0) if self.space.stock[index] else 1.0)
        for index in self.floored:
            np.maximum(y[index], 0.0, out=y[index])
        return y

    def at_the_end(self, t: float, x: Array, nodes: list[int]) -> list[Any]:
        equations, values = self.model.equations, self.fixed | self._named(t, x, [])
        found = evaluate_at_last_moment(equations.tape, nodes, equations.varying, values)
        return [found[node] for node in nodes]
