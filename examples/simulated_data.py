"""Catches and indices from stated models, by SciPy alone. The tests and benchmarks of `fit` use them."""

import dataclasses
import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy.integrate import solve_ivp

import harvestocp as ho

_FUNCTIONS = {name: getattr(np, name) for name in ("exp", "log", "sqrt", "sin", "cos", "pi", "mod")}


def cycle(years: int, peak: float, shift: float = 0.0) -> np.ndarray:
    """An effort that rises, is cut back, and rises again: the contrast that a fit needs."""
    shares = np.linspace(0, 1, years) + shift
    return peak * np.interp(shares, [0, 0.35, 0.45, 0.6, 0.8, 1], [0.08, 1, 1, 0.25, 0.3, 0.65])


@dataclass(frozen=True)
class Fishery:
    """`states` has (rate, initial) for each; `efforts` has each control's value in each period."""

    truth: Mapping[str, float]
    states: Mapping[str, tuple[str, str]]
    efforts: Mapping[str, np.ndarray]
    totals: Mapping[str, str]
    observed: Mapping[str, str]
    harvest: str
    errors: float | Mapping[str, float] = 0.15
    widths: np.ndarray | None = None
    known: Mapping[str, float] = field(default_factory=dict)
    msy: float | None = None

    def but(self, **changes: object) -> "Fishery":
        return dataclasses.replace(self, **changes)

    def problem(self, guesses: Mapping[str, float] | None = None, **fit: object) -> ho.Problem:
        return ho.Problem(
            parameters={**self.known, **self.truth, **(guesses or {})},
            states={name: ho.State(*own) for name, own in self.states.items()},
            controls={name: ho.Control(0, 5 * own.max()) for name, own in self.efforts.items()},
            maximize=self.harvest,
            harvest=self.harvest,
            discount=0.05,
            horizon=np.inf,
            fit={"time": "year", "estimate": list(self.truth), "totals": self.totals, "observed": self.observed} | fit,
        )

    def course(self) -> tuple[dict[str, np.ndarray], dict[str, float]]:
        """The columns without errors, and the states at the end."""

        def compiled(formula: str) -> Callable[[], float]:
            code = compile(formula.replace("^", "**"), "model", "eval")
            return lambda: eval(code, scope)

        def slope(t: float, y: np.ndarray) -> list[float]:
            scope.update(zip(self.states, y), t=t)
            return [own() for own in formulas]

        scope, columns = {**_FUNCTIONS, **self.known, **self.truth}, {**self.totals, **self.observed}
        formulas = [*(compiled(rate) for rate, _ in self.states.values()), *map(compiled, columns.values())]
        widths = np.ones(len(next(iter(self.efforts.values())))) if self.widths is None else self.widths
        edges, x, rows = 1980 + np.append(0, widths.cumsum()), [compiled(own)() for _, own in self.states.values()], []
        for k, span in enumerate(itertools.pairwise(edges)):
            scope.update({name: own[k] for name, own in self.efforts.items()})
            y = solve_ivp(slope, span, [*x, *[0.0] * len(columns)], "DOP853", rtol=1e-11, atol=1e-13 * max(x)).y[:, -1]
            x, row = np.split(y, [len(x)])
            rows.append(row)
        found = {name: own / widths ** (name in self.observed) for name, own in zip(columns, np.transpose(rows))}
        return {"year": edges[:-1], **found}, dict(zip(self.states, x))

    def data(self, seed: int = 0) -> dict[str, np.ndarray]:
        columns, random = self.course()[0], np.random.default_rng(seed)
        for name in self.observed:
            size = self.errors[name] if isinstance(self.errors, Mapping) else self.errors
            columns[name] = columns[name] * np.exp(size * random.standard_normal(len(columns[name])))
        return columns


SCHAEFER = Fishery(
    truth={"r": 0.4, "K": 1000.0, "q": 0.002},
    states={"x": ("r*x*(1 - x/K) - F*x", "K")},
    efforts={"F": cycle(40, 0.4)},
    totals={"catch": "F*x"},
    observed={"cpue": "q*x"},
    harvest="F*x",
    msy=100.0,
)
FOX = SCHAEFER.but(
    truth={"r": 0.3, "K": 1000.0, "x0": 700.0, "q": 0.002},
    states={"x": ("r*x*log(K/x) - F*x", "x0")},
    efforts={"F": cycle(40, 0.55)},
    msy=300 / np.e,
)
RECORDED_EFFORT = Fishery(
    truth={"r": 0.5, "K": 8000.0, "q": 1e-4},
    states={"x": ("r*x*(1 - x/K) - q*E*x", "K")},
    efforts={"E": cycle(40, 5000)},
    totals={"effort": "E"},
    observed={"catch": "q*E*x"},
    harvest="q*E*x",
    msy=1000.0,
)
PREY_AND_PREDATOR = Fishery(
    truth={"r": 0.9, "K": 1000.0, "a": 0.002, "s": 0.35, "L": 200.0, "q1": 0.01, "q2": 0.05},
    states={
        "x": ("r*x*(1 - x/K) - a*x*y - F*x", "K*(1 - a*L/r)"),
        "y": ("s*y*(1 - y/L) + 0.05*a*x*y - G*y", "L"),
    },
    efforts={"F": cycle(40, 0.55), "G": cycle(40, 0.45, 0.2)},
    totals={"prey_catch": "F*x", "predator_catch": "G*y"},
    observed={"prey": "q1*x", "predator": "q2*y"},
    harvest="F*x + 8*G*y",
    errors={"prey": 0.12, "predator": 0.08},
)
