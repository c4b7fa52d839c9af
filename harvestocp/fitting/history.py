"""The model over the years of the data: which controls the totals set, and its equations at one moment."""

import functools
import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np

from harvestocp.errors import ModelError, error_at, in_digits
from harvestocp.fitting.coordinates import Coordinates
from harvestocp.fitting.influence import influences, starts_of, steered_by
from harvestocp.fitting.records import listed
from harvestocp.model.numbers import inside_limits, is_settled
from harvestocp.model.problem import Problem, equations_of, numbers_of
from harvestocp.model.reformulation import with_a_control
from harvestocp.model.series import beyond_ends
from harvestocp.model.specification import Control, State
from harvestocp.numerics.arrays import Array
from harvestocp.numerics.kernel import SX, column
from harvestocp.pontryagin.compiled_model import compile_model
from harvestocp.pontryagin.events import with_events
from harvestocp.results.fit_data import Records
from harvestocp.simulation.state_space import state_space

_USUAL = 0.37  # of a control's range: no round number, at which a term might vanish
_LOOKS = np.array([0.13, 0.51, 0.87])  # shares of each period at which a formula is tried: a season may close it
_WIDENING = np.linspace(0.0, 7.0, 500)  # of v: up to a thousand times from guesses that could not give the records
_NO_LIMITS = ("min", -np.inf), ("max", np.inf)
_ONE_UNIT = 0.01  # a period this near to it, such as a leap year, makes a total and a rate the same
_ROUNDING = 1e-6  # of a control's size, by which it may pass a limit unremarked
_FEWEST_SPARE = 3  # observations beyond the unknowns, to judge the errors by
_SPARE_IN_A_COLUMN = 4  # beyond its parameters: with fewer, a variance of its own leaves intervals covering under 85%


class History:
    """Times count from the first row. The working coordinates z are logarithms for stocks, and else scaled states.

    Each total sets one control. Where it vanishes with that control, as a catch does with effort, both are taken in
    logarithms too. The equations are then nearly linear, however large the stock is guessed to be.
    """

    def __init__(self, stated: Problem, records: Records, efforts: Sequence[str]) -> None:
        self.stated, self.records, self.edges = stated, records, records.edges - records.edges[0]
        self.efforts = list(efforts)  # as MSY has them
        self.fit: Mapping[str, Any] = stated.fit or {}
        guesses = {name: numbers_of(stated).values[name] for name in self.fit["estimate"]}
        self.coordinates = Coordinates(guesses, self.fit["bounds"])
        self.model = model = compile_model(_over_the_data(stated, guesses, records))
        self.equations = equations = model.equations
        self.totals, self.observed = (
            [equations.slots["fit", kind, name] for name in self.fit[kind]] for kind in ("totals", "observed")
        )
        self.steered = steered_by(equations, dict(zip(self.fit["totals"], self.totals)))
        # Such a control is not simply what was recorded, but depends on the stock.
        self.inferred = np.array(
            [bool(equations.tape.names[own] & {*equations.states, *guesses}) for own in self.totals], dtype=bool
        )
        self.moving = influences(equations, [*self.totals, *equations.rates, *starts_of(equations)])
        self._require_values()
        self.seen = ~np.isnan(list(records.observed.values()))  # by column and period
        self.short = self._short_columns()
        self.recorded = np.reshape(list(records.totals.values()), (len(self.totals), len(self.edges) - 1))
        numbers = model.numbers
        self.usual = inside_limits(np.clip(0.0, numbers.lower, numbers.upper), numbers.upper, np.array(_USUAL))
        # Guesses that are each fair may together start a stock below zero, as when it starts at an equilibrium.
        if not self._is_viable(self.coordinates.guess):
            self.coordinates.guess = self.viable_near(self.coordinates.guess, _WIDENING, np.random.default_rng(0))
            guesses = self.coordinates.named(self.coordinates.guess)
            self.model = model = compile_model(_over_the_data(stated, guesses, records))
        # A control that acts on its total only through a state may have to take that state below zero on the way.
        remote = {name for name, node in zip(self.steered, self.totals) if name not in equations.tape.names[node]}
        driven = np.array([bool(remote & equations.tape.names[rate]) for rate in equations.rates])
        self.logs = (state_space(model).stock & (model.start > 0) & ~driven) | model.system.logs
        self._scale()
        self.fleets = self._fleets()
        self._express()
        self.possible = self._possible()

    def first_mesh(self) -> Array:
        return with_events(self.model, self.edges, keep=True)

    def to_states(self, z: Array) -> Array:
        """With a row for each state."""
        return np.where(self.logs[:, None], np.exp(z), z * self.state_scales[:, None])

    def viable_near(self, centre: Array, reaches: Array, random: np.random.Generator) -> Array:
        """A random v that could give the records, tried within each reach in turn; failing that, the first tried."""
        lower, upper = self.coordinates.lower, self.coordinates.upper
        trials = (random.uniform(*np.clip([centre - own, centre + own], lower, upper)) for own in reaches)
        return first if self._is_viable(first := next(trials)) else next(filter(self._is_viable, trials), first)

    def _is_viable(self, v: Array) -> bool:
        """Whether no stock starts below zero, and no formula whose records never are."""
        equations, named, nodes = self.equations, self.coordinates.named(v), starts_of(self.equations)
        found = equations.tape.evaluate(dict(zip(equations.parameters, self.model.p)) | named, nodes)
        starts = {name: float(found[node]) or 1.0 for name, node in zip(equations.states, nodes)}
        catches = itertools.compress(self.totals, (self.recorded >= 0).all(axis=1) & self.inferred)
        records = self._at_the_start([*self.observed, *catches], **named, **starts)
        return all(starts[name] > 0 for name in self._stocks) and bool((records >= 0).all())

    @functools.cached_property
    def _stocks(self) -> list[str]:
        """States whose start an estimate may take below zero. `state_space` cannot tell, as it goes by that start."""
        equations, system, estimated = self.equations, self.model.system, self.coordinates.names
        signed, found = set(itertools.compress(estimated, self.coordinates.signed)), []
        for name, start, rate in zip(equations.states, starts_of(equations), system.terms().rates.elements()):
            causes, has_negative_floor = equations.tape.names[start], ("states", name, "min") in equations.slots
            may_be_negative = has_negative_floor or causes & signed or ca.is_linear(rate, system.x)
            if causes & {*estimated} and not may_be_negative:
                found.append(name)
        return found

    def _possible(self) -> Array:
        """The limits that catches must be able to keep: none that moves with an estimate, and none that bars a rest."""
        equations, numbers = equations_of(self.stated), self.model.numbers
        found = np.array([np.minimum(numbers.lower, 0.0), np.maximum(numbers.upper, 0.0)])
        for (k, name), (side, key) in itertools.product(enumerate(self.stated.controls), enumerate(("min", "max"))):
            node = equations.slots.get(("controls", name, key))
            if node is not None and equations.tape.names[node] & {*self.coordinates.names}:
                found[side, k] = (-np.inf, np.inf)[side]
        return found

    def limits_at(self, v: Array) -> Array:
        """The lower and the upper limit of each control that the model states."""
        equations = equations_of(self.stated)
        values = dict(zip(equations.parameters, numbers_of(self.stated).parameters)) | self.coordinates.named(v)
        found, names = equations.tape.evaluate(values), self.stated.controls
        nodes = [([equations.slots.get(("controls", name, key)) for name in names], far) for key, far in _NO_LIMITS]
        return np.array([[far if own is None else found[own] for own in side] for side, far in nodes], dtype=float)

    def notes(self, v: Array, controls: Array) -> Iterator[str]:
        stated, (first, *_, last), widths = self.stated, self.records.edges.tolist(), np.diff(self.edges)
        for name, own, limits in zip(stated.controls, controls, self.limits_at(v).T):
            now = own @ self.records.recent
            if (beyond := outside(own, limits)).any():
                yield (
                    f"The totals need {name} = {in_digits(own[beyond][0], 4)} at "
                    f"{listed(self.records.edges[:-1][beyond][:1])}, "
                    f"and {name} outside its limits in {beyond.sum()} of the periods. Those limits bind only the plan."
                ) + (
                    f" Its last value is {in_digits(now, 4)}, so the nearest limit stands in for current practice."
                    * bool(outside(now, limits) and stated.controls[name].default is None)
                )
        for name, node in zip(self.records.observed, self.observed):
            is_flow = self.equations.tape.names[node] & {*self.steered, *self.fleets}
            if is_flow and np.abs(widths - 1).max() > _ONE_UNIT:
                yield (
                    f"{name} is read as a rate for one unit of time, though the periods have other lengths. If it is "
                    "each period's total, divide it by the period's length, or the stock comes out at the wrong size."
                )
        for name, default in self.held.items():
            yield f"No total sets {name}, so over the years of the data it is held at its default, {default}."
        for name in np.array(list(self.records.observed))[self.short]:
            yield f"{name} has too few values for a variance of its own. It is taken to be no surer than the others."
        if stated.start not in (0, first, last):
            yield f"The fitted model starts where the data end, at t = {last:.10g}, and not at {stated.start:.10g}."
        needed = self.equations.tape.needed_by(*self.totals, *self.observed, *self.equations.rates)
        used = {name: own for name, own in stated.series.items() if self.equations.scope.get(name) in needed}
        yield from beyond_ends(used, first, last)

    def _require_values(self) -> None:
        equations, stated = self.equations, self.stated
        matter = influences(equations, [*self.observed, *self.totals])
        for name in self.coordinates.names:
            if name not in matter:
                raise error_at(
                    ("fit", "estimate"),
                    f"nothing that the data record depends on '{name}', so they cannot tell its value. Take it out.",
                )
        defaults = {name: own.default for name, own in stated.controls.items() if name not in self.steered}
        defaults |= {name: own.default for name, own in stated.choices.items() if not is_settled(stated, name)}
        self.held = {name: own for name, own in defaults.items() if name in matter | self.moving}
        for name in (name for name, own in self.held.items() if own is None):
            total = ", or add a column that sets it to [fit.totals]" * (name in stated.controls)
            raise ModelError(f"the fit needs the value of {name} in the past. Give it a default{total}.")

    def _short_columns(self) -> Array:
        """Those that their parameters could all but match. With a variance of its own, one would outweigh all else."""
        counts, names = self.seen.sum(axis=1), set(self.coordinates.names)
        own = [len(influences(self.equations, [node, *self.totals]) & names) for node in self.observed]
        needed = len(names) + len(counts) + _FEWEST_SPARE
        if counts.sum() < needed or (counts <= own).all():
            raise ModelError(
                f"there are too few rows: {counts.sum()} observations, and {counts.max()} in the longest column. To "
                f"estimate {len(names)} parameters and the errors takes {needed} at the very least, and "
                f"{own[counts.argmax()] + 1} in one column. Add years, or estimate fewer parameters."
            )
        return np.asarray(counts - own < min(_SPARE_IN_A_COLUMN, max(counts - own)))

    def _at_the_start(self, nodes: list[int], **changes: float) -> Array:
        """By node, period and look: at the first guesses and the first states."""
        equations, numbers, edges = self.equations, self.model.numbers, self.edges
        usual = np.where(np.isnan(numbers.default), self.usual, numbers.default)
        values: dict[str, Any] = dict(zip(equations.parameters, self.model.p)) | dict(zip(equations.controls, usual))
        values |= {name: self.usual[equations.controls.index(name)] for name in self.steered}
        values |= dict(zip(equations.states, np.where(self.model.start == 0, 1.0, self.model.start))) | changes
        found = equations.tape.evaluate(values | {"t": (t := edges[:-1, None] + np.diff(edges)[:, None] * _LOOKS)})
        return np.reshape([found[node] + 0 * t for node in nodes], (len(nodes), *t.shape))

    def _scale(self) -> None:
        numbers, equations = self.model.numbers, self.equations
        self.places = [equations.controls.index(name) for name in self.steered]
        self.control_scales = np.where(self.usual == 0, 1.0, np.abs(self.usual))[self.places]
        moved = np.nan_to_num(np.abs(self._at_the_start(equations.rates)).mean(axis=2)) @ np.diff(self.edges)
        sizes = np.where(self.model.start == 0, moved, np.abs(self.model.start))
        self.state_scales = np.where(np.isfinite(sizes) & (sizes > 0), sizes, 1.0)
        self.proportional = np.zeros(len(self.totals), dtype=bool)
        for k, (name, node, control) in enumerate(zip(self.records.totals, self.totals, self.steered)):
            idle, busy = (self._at_the_start([node], **{control: own}) for own in (0.0, self.control_scales[k]))
            vanishes, negative = not idle.any() and busy.min() >= 0 < busy.max(), self.recorded[k] < 0
            if vanishes and negative.any() and numbers.lower[self.places[k]] >= 0:
                raise ModelError(
                    f"'{name}' is negative at {listed(self.records.edges[:-1][negative])}, and no stock of the model "
                    f"could give that, since {control} cannot be. Correct the data."
                )
            self.proportional[k] = vanishes and not negative.any()

    def _fleets(self) -> list[str]:
        """What takes the harvest, as against a tax, a closure or stocking: efforts, or failing those, states."""
        equations = self.equations
        if (node := equations.harvest) is None:
            return []

        def without(*names: str) -> Array:
            found = self._at_the_start([node, *equations.rates], **dict.fromkeys(names, 0.0))
            return np.asarray(found.sum(axis=(1, 2)))

        def is_fleet(name: str) -> bool:
            harvest, *rates = without(name)
            spared = [own > usual[1 + k] for k, own in enumerate(rates) if equations.states[k] != name]
            return harvest == 0 and any(spared)

        usual = without()
        return [own for own in self.efforts if without(own)[0] < usual[0]] or [*filter(is_fleet, equations.states)]

    def _express(self) -> None:
        """`moment` gives the rates of z, and then what is integrated: totals, observations, states and removals."""
        equations, system, terms = self.equations, self.model.system, self.model.system.terms()
        v, z = ca.SX.sym("v", len(self.coordinates.names)), ca.SX.sym("z", system.n)
        x, rates, first = [], [], []
        for k, (size, node) in enumerate(zip(self.state_scales.tolist(), starts_of(equations))):
            x.append(ca.exp(z[k]) if self.logs[k] else z[k] * size)
            first.append(ca.log(terms.nodes[node]) if self.logs[k] else terms.nodes[node] / size)
            plain = terms.rates[k] / (system.x[k] if self.logs[k] else size)
            rates.append(terms.working_rates[k] if system.logs[k] else plain)
        u, steered = ca.SX(self.usual), ca.SX.sym("steered", len(self.steered))
        for k, name in enumerate(equations.controls):
            if name in self.steered:
                u[k] = steered[self.steered.index(name)]
            elif (default := equations.slots.get(("controls", name, "default"))) is not None:
                u[k] = terms.nodes[default]
        p = ca.SX(self.model.p)
        p[list(map(equations.parameters.index, self.coordinates.names))] = self.coordinates.expressions(v)
        records = [terms.nodes[node] for node in (*self.totals, *self.observed)]
        found = [column([*rates, *records, system.x, self._removals()]), system.u, column(first)]
        found = ca.substitute(ca.substitute(found, [system.x, system.u], [column(x), u]), [system.p], [p])
        self.moment = ca.Function("moment", [system.t, z, steered, v], [ca.densify(found[0])], {"cse": True})
        self.controls = ca.Function("controls", [steered, v], [ca.densify(found[1])])
        self.first = ca.Function("first", [v], [ca.densify(found[2])])

    def _removals(self) -> SX:
        """What the fleets take from each state: its rate without them, less its rate with them."""
        equations, system, rates = self.equations, self.model.system, self.model.system.terms().rates
        symbols = dict(zip([*equations.states, *equations.controls], [*system.x.elements(), *system.u.elements()]))
        idle = ca.substitute(rates, column([symbols[name] for name in self.fleets]), ca.SX.zeros(len(self.fleets)))
        defined = np.isfinite(self._at_the_start(equations.rates, **dict.fromkeys(self.fleets, 0.0)))
        return column([idle[k] - rates[k] if own.all() else 0 for k, own in enumerate(defined)])


def outside(values: Array, limits: Array) -> Array:
    """Which values of one control are."""
    hair = _ROUNDING * np.abs(values).max()
    return np.asarray((values < limits[0] - hair) | (values > limits[1] + hair))


def _over_the_data(problem: Problem, guesses: Mapping[str, float], records: Records) -> Problem:
    """Without the objective and the constraints, which are for the plan. Its payoff has the dates of the records."""
    problem = with_a_control(problem)
    fit, numbers = problem.fit or {}, numbers_of(problem)
    named = [*(f"({own})" for kind in ("totals", "observed") for own in fit[kind].values())]
    named += [f"0*{name}" for name in (*problem.controls, *problem.choices)]
    floors = {name: numbers.constants.get(("states", name, "min"), 0.0) for name in problem.states}
    return problem.replace(
        parameters={**problem.parameters, **guesses},
        states={
            name: State(own.rate, own.initial, min=-1e300 if floors[name] < 0 else None)
            for name, own in problem.states.items()
        },
        controls={
            name: Control(low, high, default=own.default)
            for (name, own), low, high in zip(problem.controls.items(), numbers.lower, numbers.upper)
        },
        maximize=" + ".join(named),
        start=float(records.edges[0]),
        horizon=float(records.edges[-1] - records.edges[0]),
        terminal=None,
        constraints={},
        discount=0.0,
    )
