"""The mesh of an orbit: fine where it turns fast, where it repels, and at each kink that it crosses."""

from typing import NamedTuple

import numpy as np

from harvestocp.numerics.arrays import Array
from harvestocp.numerics.piecewise import times_in
from harvestocp.steady_state.cycles.budget import StepFailed
from harvestocp.steady_state.cycles.field import CycleField
from harvestocp.steady_state.cycles.orbit import DEGREE, DIFFERENCES, Orbit

FEWEST_INTERVALS, _MOST_INTERVALS = 12, 800
MOST_GROWTH = 2.5  # of a logarithm, in one interval: Radau's method follows that to 1e-5, and would damp much more

_TOLERANCE = 1e-7  # of a state's range, or of a stock itself where that is less
_ERROR_PER_JUMP = 0.02  # within an interval, for each unit by which the slope at its start misses the rate
_LEAST_RANGE = 1e-4  # in working coordinates: a state that swings less is held to this
_SPARE = 1.3  # times the intervals that are needed, so that a mesh serves for the next step too
_GRADING = 2.0  # the most by which a width may exceed that of its neighbour, since a front moves between steps
_BRACKET = 2e-5  # of the period, on each side of a kink. A multiplier is off by about this, and the orbit by its square
_BRACKETED = 5 * _BRACKET
_KINK_SAMPLES, _SECANTS = np.linspace(0, 1, 9)[:-1], 4


class Demand(NamedTuple):
    """Into how many pieces each interval should be cut, which may be less than one; and the times of the kinks."""

    edges: Array
    pieces: Array
    kinks: Array

    @property
    def met(self) -> bool:
        holding = self.edges[1:-1].searchsorted(self.kinks)
        return bool(self.pieces.max() <= 1 and (np.diff(self.edges)[holding] < _BRACKETED).all())

    def mesh(self) -> Array:
        """Edges that share the demand equally, with a very short interval around each kink."""
        widths = np.diff(self.edges)
        density = np.maximum(_SPARE * self.pieces / widths, FEWEST_INTERVALS)
        density = (
            np.where(widths < _BRACKETED, np.minimum(density, 1 / _BRACKETED), density) if len(self.kinks) else density
        )
        beside = np.maximum(np.roll(density, 1), np.roll(density, -1)) / _GRADING
        density = np.maximum(density, np.minimum(beside, _GRADING / widths))
        counts = np.append(0.0, np.cumsum(density * widths))
        if not counts[-1] < _MOST_INTERVALS:
            raise StepFailed(f"the orbit would need more than {_MOST_INTERVALS} intervals")
        edges = np.interp(np.linspace(0, counts[-1], int(np.ceil(counts[-1])) + 1), counts, self.edges)
        if not len(self.kinks):
            return np.asarray(edges)
        clear = np.abs(edges[:, None] - self.kinks).min(axis=1) > 2 * _BRACKET
        brackets = np.clip(self.kinks[:, None] + [-_BRACKET, _BRACKET], 0, 1)
        return np.unique(np.concatenate([[0.0, 1.0], edges[clear], brackets], axis=None))


def demand(field: CycleField, orbit: Orbit) -> Demand:
    """From the jumps in the slope at the edges, which fall as the sixth power of the width."""
    found = field.slopes(orbit.knots[:, 0], orbit.value)
    durations = orbit.period * orbit.widths
    jumps = np.abs(DIFFERENCES[0] @ orbit.knots - durations[:, None] * found["rates"])
    sizes = np.clip(orbit.ranges, _LEAST_RANGE, np.where(field.logs, 1.0, np.inf))
    errors = _ERROR_PER_JUMP * (jumps / sizes).max(axis=1) / _TOLERANCE
    growth = growth_rates(found["jacobian"])
    growth = durations * np.maximum(growth, np.roll(growth, -1)) / MOST_GROWTH
    kinks = _kinks(field, orbit) if field.kinked else np.zeros(0)
    return Demand(orbit.edges, np.maximum(errors ** (1 / (DEGREE + 1)), growth), kinks)


def growth_rates(jacobians: Array) -> Array:
    """For each matrix, the size of its largest eigenvalue that has a positive real part."""
    if not np.isfinite(jacobians).all():
        raise StepFailed("the rates have no finite slope on the orbit")
    eigenvalues = np.linalg.eigvals(jacobians)
    return np.asarray((np.abs(eigenvalues) * (eigenvalues.real > 0)).max(axis=-1))


def _kinks(field: CycleField, orbit: Orbit) -> Array:
    times = np.append(times_in(orbit.edges, _KINK_SAMPLES), 1.0)
    margins = field.values(orbit.curve(times), orbit.value)["margins"]
    before, which = np.nonzero((margins[:-1] > 0) != (margins[1:] > 0))
    if not len(before):
        return np.zeros(0)
    early, late, first, last = times[before], times[before + 1], margins[before, which], margins[before + 1, which]
    for _ in range(_SECANTS):
        middle = np.where(np.isfinite(first - last), early + (late - early) * first / (first - last), early)
        margin = field.values(orbit.curve(middle), orbit.value)["margins"][np.arange(len(which)), which]
        same = (margin > 0) == (first > 0)
        early, first = np.where(same, middle, early), np.where(same, margin, first)
        late, last = np.where(same, late, middle), np.where(same, last, margin)
    middle = np.sort(middle)
    return np.asarray(middle[np.diff(middle, prepend=-1.0) > _BRACKET / 2])
