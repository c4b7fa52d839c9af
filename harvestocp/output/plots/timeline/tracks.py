"""What each panel of a figure against time shows."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from harvestocp.model.problem import Problem
from harvestocp.numerics.arrays import Array
from harvestocp.output.layout.families import FEW, grouped, in_short, stem_of
from harvestocp.output.plots.style import colour, label, literal
from harvestocp.results.arc import Arc
from harvestocp.results.curves import Curve, flows, series_at

Function = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class Track:
    """One curve, drawn as a line, or several, drawn as a heat map."""

    role: str  # "state", "control", "price", "switching", "series", "flow" or "difference"
    heading: str
    curves: Mapping[str, Function]
    ink: str = colour(0)
    mixed: bool = False  # whether they may be of different kinds, so that each needs a scale of its own
    arcs: Sequence[Arc] = ()
    overlay: Mapping[str, Function] = field(default_factory=dict)
    overlay_grid: Array | None = None
    natural_size: float = 0.0  # of a switching function
    may_be_logarithmic: bool = False

    @property
    def is_map(self) -> bool:
        return len(self.curves) > 1

    def at(self, times: Array) -> Array:
        """A row for each curve; NaN where it has no finite value."""
        values = np.array([curve(times) for curve in self.curves.values()])
        return np.where(np.isfinite(values), values, np.nan)


@dataclass(frozen=True)
class Group:
    """The names that share a panel."""

    names: list[str]
    heading: str
    mixed: bool = False

    def track(self, role: str, curves: Mapping[str, Function], ink: str, meaning: str = "") -> Track:
        """With a `meaning`, the curves are not the named quantities themselves, but such as their prices."""
        heading = f"{meaning}\nof {'each' if self.mixed else _named(self.names)}" if meaning else self.heading
        return Track(
            role,
            heading,
            {name: curves[name] for name in self.names},
            ink,
            self.mixed,
            may_be_logarithmic=role == "state",
        )


def groups_of(problem: Problem, kind: str) -> list[Group]:
    """Of the "states", "controls" or "series". A large family with one unit shares a panel, and so does a crowd."""
    items = getattr(problem, kind)
    families = grouped(items, lambda name: (stem_of(name), items[name].unit)).values()
    shared = [names for names in families if len(names) > FEW]
    lone = [name for name in items if not any(name in names for names in shared)]
    groups = [Group(names, _named(names) + _unit(items[names[0]].unit)) for names in shared]
    if len(lone) > FEW:
        return [*groups, Group(lone, "other " * bool(groups) + kind, mixed=True)]
    return groups + [Group([name], label(problem, name)) for name in lone]


def _named(names: list[str]) -> str:
    return names[0] if len(names) == 1 else min(in_short(names), f"{names[0]}, ..., {names[-1]}", key=len)


def _unit(unit: str) -> str:
    return f" [{literal(unit[:20])}]" if unit else ""


def series_tracks(problem: Problem, states: Mapping[str, Curve]) -> list[Track]:
    def series(name: str, times: Array) -> Array:
        return series_at(problem, times, states)[name]

    curves = {name: partial(series, name) for name in problem.series}
    return [group.track("series", curves, colour(3)) for group in groups_of(problem, "series")]


def flow_tracks(problem: Problem, states: Mapping[str, Curve], controls: Mapping[str, Curve]) -> list[Track]:
    """The harvest and the payoff, if the problem has a harvest."""

    def flow(index: int, times: Array) -> Array:
        return flows(problem, times, states, controls)[index]

    headings = ("harvest", f"{'profit' if problem.minimize is None else 'cost'} per unit time")
    tracks = [Track("flow", own, {own: partial(flow, index)}, colour(2)) for index, own in enumerate(headings)]
    return tracks if problem.harvest is not None else []
