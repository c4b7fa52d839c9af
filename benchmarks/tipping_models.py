"""Seeded models with tipping points, and a fine dynamic programme that shares no code with harvestocp."""

import itertools
import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse

STEP = 0.1  # of time, in which the programme holds its control
NODES = {1: 1500, 2: 140}  # on each axis
ENDLESS = 18  # discounting times that stand for an infinite horizon


@dataclass(frozen=True)
class Model:
    """The formulas are in the states x and y, the control u and the time t, with a period of 1."""

    family: str
    rates: list[str]
    payoff: str
    limits: tuple[float, float]
    levels: np.ndarray  # of the control, for the programme
    highest: list[float]  # of each state
    discount: float
    horizon: float
    others: tuple[float, ...] = ()  # the start of y


def draw(seed: int) -> Model:
    random = np.random.default_rng(seed)

    def near(low: float, high: float) -> float:
        return round(random.uniform(low, high), 3)

    family, discount = FAMILIES[seed % len(FAMILIES)], near(0.04, 0.15)
    horizon = math.inf if random.random() < 0.5 else float(round(random.uniform(3, 7) / discount))
    allee, efforts = f"{near(0.15, 0.5)}*x*(x/{near(0.12, 0.35)} - 1)*(1 - x)", np.linspace(0, 1, 50) ** 2
    demand = f"u*x - {near(0.3, 1.5)}*(u*x)^2 - {near(0.005, 0.05)}*u"
    if family == "depensation":
        return Model(family, [f"{allee} - u*x"], demand, (0, 2), 2 * efforts, [1.05], discount, horizon)
    if family == "depensation, fixed price":
        return Model(
            family, [f"{allee} - u*x"], f"(x - {near(0.01, 0.1)})*u", (0, 1), efforts, [1.05], discount, horizon
        )
    if family == "seasonal depensation":
        rate = f"(1 + {near(0.2, 0.8)}*cos(2*pi*t))*{allee} - u*x"
        return Model(family, [rate], demand, (0, 2), 2 * efforts[::2], [1.05], 0.15, float(random.integers(20, 35)))
    if family == "shallow lake":
        rate, loads = f"u - {near(0.51, 0.6)}*x + x^2/(1 + x^2)", np.geomspace(0.005, 1, 70)
        return Model(
            family, [rate], f"log(u) - {near(0.6, 1.1)}*x^2", (1e-4, 1), loads, [3.0], near(0.03, 0.05), math.inf
        )
    if family == "predator pit":
        rate = f"x*(1 - x) - {near(0.17, 0.22)}*x^2/({near(0.03, 0.07)}^2 + x^2) - u*x"
        return Model(family, [rate], demand, (0, 1), efforts, [1.05], discount, horizon)
    payoff, few = f"(x - {near(0.02, 0.1)})*u", np.array([0, 0.1, 0.25, 0.5, 1])
    if family == "competitors":
        rates = [f"x*(1 - x - {near(1.2, 1.7)}*y) - u*x", f"{near(0.5, 1)}*y*(1 - y - {near(1.2, 1.7)}*x)"]
        return Model(family, rates, payoff, (0, 1), few, [1.05, 1.05], discount, horizon, (near(0.15, 0.5),))
    rates = [f"{allee} - {near(0.1, 0.3)}*x*y - u*x", f"y*({near(0.1, 0.3)}*x + 0.1 - {near(0.3, 0.6)}*y)"]
    return Model(family, rates, payoff, (0, 1), few, [1.05, 1.4], discount, horizon, (near(0.1, 0.6),))


FAMILIES = [
    "depensation",
    "depensation, fixed price",
    "seasonal depensation",
    "shallow lake",
    "predator pit",
    "competitors",
    "depensation and a predator",
]


class Programme:
    """Backward steps on the grid. Its policy is followed on the true dynamics, so what it earns can really be had."""

    def __init__(self, model: Model) -> None:
        self.model, self.endless = model, math.isinf(model.horizon)
        self.code = compile(f"({', '.join([*model.rates, model.payoff])})".replace("^", "**"), "model", "eval")
        self.axes = [top * np.linspace(0, 1, NODES[len(model.rates)]) ** 1.5 for top in model.highest]
        self.steps = round((ENDLESS / model.discount if self.endless else model.horizon) / STEP)
        nodes = np.array(np.meshgrid(*self.axes, indexing="ij")).reshape(len(self.axes), -1)
        seasons = range(round(1 / STEP) if "cos" in model.rates[0] else 1)
        moves = [self.choices(season * STEP, nodes) for season in seasons]
        self.values = [np.zeros(nodes.shape[1])]
        for step in reversed(range(self.steps)):
            gains, weights = moves[step % len(moves)]
            value = (gains + weights @ self.values[0]).reshape(len(model.levels), -1).max(axis=0)
            self.values[: self.endless] = [value]

    def advance(self, t: float, x: np.ndarray, u: np.ndarray, pieces: int) -> tuple[np.ndarray, np.ndarray]:
        """The states after a step, and its payoff, by the classical Runge-Kutta method."""

        def slope(now: float, y: np.ndarray) -> np.ndarray:
            names = dict(zip("xy", y[:-1])) | {"u": u, "t": now, "pi": math.pi, "cos": np.cos, "log": np.log}
            *rates, payoff = eval(self.code, names)
            return np.array([*rates, payoff * math.exp(-self.model.discount * (now - t))])

        y, h = np.vstack([x, 0 * u]), STEP / pieces
        for now in t + h * np.arange(pieces):
            k1 = slope(now, y)
            k2 = slope(now + h / 2, y + h / 2 * k1)
            k3 = slope(now + h / 2, y + h / 2 * k2)
            y = y + h / 6 * (k1 + 2 * k2 + 2 * k3 + slope(now + h, y + h * k3))
        return y[:-1], y[-1]

    def choices(self, t: float, x: np.ndarray) -> tuple[np.ndarray, scipy.sparse.csr_array]:
        """For each level and point: the step's payoff, and the discounted weights of the nodes where it lands."""
        levels = self.model.levels
        after, gains = self.advance(t, np.tile(x, len(levels)), levels.repeat(x.shape[1]), 1)
        places = [np.interp(own, axis, np.arange(len(axis))) for own, axis in zip(after, self.axes)]
        below = [np.minimum(own.astype(int), len(axis) - 2) for own, axis in zip(places, self.axes)]
        shape, columns, weights = [len(axis) for axis in self.axes], [], []
        for corner in itertools.product((0, 1), repeat=len(shape)):
            columns.append(np.ravel_multi_index([low + up for low, up in zip(below, corner)], shape))
            weights.append(np.prod([1 - abs(own - low - up) for own, low, up in zip(places, below, corner)], axis=0))
        rows = np.arange(0, len(gains) * len(columns) + 1, len(columns))
        entries = math.exp(-self.model.discount * STEP) * np.ravel(weights, "F"), np.ravel(columns, "F"), rows
        return gains, scipy.sparse.csr_array(entries, (len(gains), math.prod(shape)))

    def follow(self, starts: np.ndarray, share: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
        """What its policy earns from each start of x in this share of the horizon, and where x is then."""
        x, earned = np.array([starts, *(0 * starts + own for own in self.model.others)]), 0 * starts
        for step in range(round(share * self.steps)):
            gains, weights = self.choices(step * STEP, x)
            totals = gains + weights @ self.values[0 if self.endless else step + 1]
            u = self.model.levels[totals.reshape(len(self.model.levels), -1).argmax(axis=0)]
            x, payoff = self.advance(step * STEP, x, u, 2)
            earned += math.exp(-self.model.discount * step * STEP) * payoff
        return earned, x[0]

    def tipping_point(self) -> float:
        """The start of x across which the long run of its policy changes most."""
        low, high = 0.02 * self.model.highest[0], 0.8 * self.model.highest[0]
        for _ in range(2):
            starts = np.linspace(low, high, 30)
            jump = int(np.abs(np.diff(self.follow(starts, 0.25 if self.endless else 0.7)[1])).argmax())
            low, high = starts[jump : jump + 2]
        return float(low + high) / 2
