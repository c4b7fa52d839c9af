"""The rates on the face of a Hopf point, in the coordinates in which its cycles are followed."""

import casadi as ca
import numpy as np

from harvestocp.numerics.arrays import Array
from harvestocp.numerics.kernel import SX, Kernel, column
from harvestocp.steady_state.continuation import StabilityChange
from harvestocp.steady_state.equilibrium_equations import EquilibriumEquations
from harvestocp.steady_state.vector_field import VectorField

_TRACE = 1e-120  # of its scale: stands for an absent state, where zero itself could give 0/0
_NO_RATE = 1e-40  # scales in a unit of time: all that such a trace can cause, even through a root of it
_AT_REST = 1e-9  # of the largest entry of the eigenvector: a state with less takes no part in the oscillation
_TRIALS = 200  # random points at which the sign of a rate is looked at


class CycleField:
    """`z` has the states that are `present`: each in its `unit`, and as a logarithm if its rate keeps it positive.

    Those of the others that are `guarded` may not fall below zero, though their rates would let them.
    """

    def __init__(
        self, field: VectorField, rest: EquilibriumEquations, hopf: StabilityChange, interval: tuple[float, float]
    ) -> None:
        self.names, self.parameter, self.interval = rest.states, rest.parameters[0], interval
        x, p, state = field.vector(rest.states), field.vector(rest.parameters), hopf.y[:-1]
        rates = column([field.rates[name] for name in rest.states])
        self._plain, self._linear = Kernel([x, p], rates=rates), Kernel([x, p], jacobian=[ca.jacobian(rates, x)])
        self._scale = np.where(rest.signed | (state == 0), np.maximum(np.abs(state), rest.scale), state)
        self.present = present = ~self._absent(hopf, (state == 0) & ~rest.signed)
        positive = ~rest.signed & (state > 0)
        logs = positive & (rest.optional | self._kept_positive(positive & ~rest.optional))
        self.logs, self.guarded, self.unit = logs[present], (positive & ~logs)[present], self._scale[present]
        self.size, self.p = int(present.sum()), p

        self.z = ca.SX.sym("z", self.size)
        states = ca.SX(_TRACE * self._scale)
        for z, index in zip(self.z.elements(), np.flatnonzero(present).tolist()):
            states[index] = self._scale[index] * (ca.exp(z) if logs[index] else z)
        working = [
            field.growth[name] if log and optional else rates[index] / (x[index] if log else self._scale[index])
            for index, (name, log, optional) in enumerate(zip(rest.states, logs, rest.optional))
        ]
        absent = np.flatnonzero(~present).tolist()
        self.rates, invasion, margins = ca.substitute(
            [
                ca.densify(column([own for own, there in zip(working, present) if there])),
                ca.jacobian(column([rates[k] for k in absent]), column([x[k] for k in absent])),
                _margins(field, ca.vertcat(x, p)),
            ],
            [x],
            [states],
        )
        self.kinked, self.jumps = bool(margins.numel()), field.system.has_jumps
        self.values = Kernel([self.z, p], rates=self.rates, margins=margins)
        self.slopes = Kernel(
            [self.z, p],
            rates=self.rates,
            jacobian=[ca.jacobian(self.rates, self.z)],
            by_parameter=ca.jacobian(self.rates, p),
        )
        self.invasion = Kernel([self.z, p], jacobian=[invasion]) if absent else None

    def to_working(self, state: Array) -> Array:
        scaled = state[self.present] / self.unit
        return np.where(self.logs, np.log(scaled), scaled)

    def to_states(self, z: Array) -> Array:
        """All states, from rows of working coordinates."""
        states = np.zeros((len(z), len(self.present)))
        states[:, self.present] = self.unit * np.where(self.logs, np.exp(z), z)
        return states

    def parameter_scale(self, value: float) -> float:
        """A range that spans decades is walked by ratios."""
        low, high = self.interval
        return min(high - low, abs(value) + 1e-3 * (high - low)) if low >= 0 else high - low

    def _absent(self, hopf: StabilityChange, empty: Array) -> Array:
        """The `empty` stocks that stay so, whatever the others do."""
        if not empty.any():
            return empty
        jacobian = self._linear(np.where(empty, _TRACE * self._scale, hopf.y[:-1]), hopf.y[-1:])["jacobian"][0]
        eigenvalues, vectors = np.linalg.eig(np.nan_to_num(jacobian * self._scale / self._scale[:, None]))
        swing = np.abs(vectors[:, np.abs(eigenvalues - 1j * hopf.frequency).argmin()])
        absent = empty & (swing < _AT_REST * swing.max())
        while (fed := absent & (np.abs(self._trial_rates(absent)) > _NO_RATE).any(axis=0)).any():
            absent &= ~fed
        return np.asarray(absent)

    def _kept_positive(self, asked: Array) -> Array:
        """Of the states asked about, those whose rate is never negative at zero, such as an age class."""
        kept = np.zeros(len(asked), dtype=bool)
        for index in np.flatnonzero(asked):
            gone = ~self.present | (np.arange(len(asked)) == index)
            kept[index] = (self._trial_rates(gone, spread=2.0)[:, index] > -_NO_RATE).all()
        return kept

    def _trial_rates(self, gone: Array, spread: float = 0.5) -> Array:
        random = np.random.default_rng(0)
        shares = np.where(gone, _TRACE, 10 ** random.uniform(-spread, spread, (_TRIALS, len(gone))))
        values = random.uniform(*self.interval, (_TRIALS, 1))
        return np.asarray(self._plain(shares * self._scale, values)["rates"] / self._scale)


def _margins(field: VectorField, variables: SX) -> SX:
    """Of the kinks in these variables alone; one in a tally or in the payoff may name others."""
    known = {own.element_hash() for own in variables.elements()}
    margins = ca.vertsplit(field.fixed(field.terms.margins)) if field.system.kinks else []
    return column([own for own in margins if {symbol.element_hash() for symbol in ca.symvar(own)} <= known])
