"""Where a direct solution comes round to where it was: the start of an infinite horizon's cycle, and its length."""

import dataclasses
import itertools

import numpy as np

from harvestocp.numerics.arrays import Array
from harvestocp.numerics.piecewise import Piecewise
from harvestocp.pontryagin.long_run import distance_from_cycle, repeated_for_ever
from harvestocp.pontryagin.periods import cycles, repeats_from
from harvestocp.pontryagin.scaled_model import ScaledModel
from harvestocp.pontryagin.seasons import with_breakpoints
from harvestocp.pontryagin.trajectory import Trajectory
from harvestocp.structure.active_sets import read_active_sets
from harvestocp.structure.arc_structure import FREE
from harvestocp.structure.detection import detect_structure

_BEFORE_THE_END = 0.75  # of the span; later the path feels its end
_MOST_SEASONS = 24  # in one cycle
_MOST_RETURNS = 6  # near to one point, in one cycle of free length
_SAMPLES, _PER_CYCLE = 4000, 32
_CLOSE = 0.05  # the mean gap over a cycle, with which it is worth an exact solve
_MESH_NOISE = 3e-3  # a gap that a rough mesh leaves between cycles that are the same
_AS_CLOSE = 2.5  # times the least gap: no longer cycle, and no later one, is taken for less than this
_OF_THE_SWING = 0.2  # the most that a gap may be of the whole motion, which on a dying spiral is itself small
_ABOUT_AS_LONG = 0.25  # of its length: the same cycle, timed roughly, and not one with a pulse more or less
_AT_A_LIMIT = 3  # how much better a bang arc suits the cycle's seam than one on which the costates are tied


def into_cycle(model: ScaledModel, path: Trajectory, degree: int) -> list[Trajectory]:
    """The path up to the end of its first cycle, which it then repeats for ever; nothing if it has none.

    The cycle that closes best comes first. A direct solution times its later pulses ever more loosely, as they are
    worth ever less, so the earliest cycle of about that length comes next.
    """
    end = _BEFORE_THE_END * float(path.edges[-1])
    fits = []
    for period, since in _free_periods(model, path, end) if model.system.autonomous else _seasons(model, end):
        times = np.arange(since + period, end, period / _PER_CYCLE)
        if len(times) > _PER_CYCLE:
            gaps = distance_from_cycle(model, path, times, period, prices=False)
            means = np.convolve(gaps, np.full(_PER_CYCLE, 1 / _PER_CYCLE), "valid")
            swing = distance_from_cycle(model, path, times[means.argmin() :][:_PER_CYCLE], period / 2, prices=False)
            if not model.system.autonomous or max(means.min(), _MESH_NOISE) < _OF_THE_SWING * swing.max():
                fits.append((period, times[: len(means)] - period, means))
    if not fits or (least := min(means.min() for _, _, means in fits)) > _CLOSE:
        return []
    enough = min(max(_AS_CLOSE * least, _MESH_NOISE), _CLOSE)
    period, starts, means = next(fit for fit in fits if fit[2].min() <= enough)
    # The exact solve adds cycles as it needs them, and converges best with few.
    apart = np.flatnonzero(means[: means.argmin()] > _CLOSE)
    chosen = [(float(starts[apart.max(initial=-1) + 1]), period)]
    alike = [fit for fit in fits if model.system.autonomous and abs(fit[0] / period - 1) < _ABOUT_AS_LONG]
    earliest = min(((float(at[gaps < _CLOSE].min(initial=end)), own) for own, at, gaps in alike), default=chosen[0])
    chosen += [earliest] if earliest[0] < chosen[0][0] - period else []
    return [_repeated(model, path, _seam(model, path, degree, start + own / 2, own), own) for start, own in chosen]


def _repeated(model: ScaledModel, path: Trajectory, start: float, period: float) -> Trajectory:
    edges = with_breakpoints(path.edges, np.array([start, start + period]))
    curves = path.curves.on(edges[edges <= start + period])
    return repeated_for_ever(
        model, dataclasses.replace(path, curves=Piecewise(curves.edges, curves.coefficients)), period
    )


def _seasons(model: ScaledModel, end: float) -> list[tuple[float, float]]:
    """Each time after which the model repeats itself, and from when on it does so."""
    lengths = cycles(model)
    periods = lengths[-1] * np.arange(1, _MOST_SEASONS + 1) if lengths else np.zeros(0)
    for count, period in enumerate(periods.tolist(), 1):
        if (since := repeats_from(model, period)) < end:
            return [(float(own), since) for own in periods[count - 1 :: count]]
    return []


def _free_periods(model: ScaledModel, path: Trajectory, end: float) -> list[tuple[float, float]]:
    """The times that the path takes to come back to where it is, early on and later."""
    periods: list[float] = []
    for time in (end / 6, end / 3, 2 * end / 3):
        lags: Array = np.linspace(0, end / 3, _SAMPLES)
        gaps = distance_from_cycle(model, path, time + lags, lags, prices=False)
        returns = (gaps[1:-1] < gaps[:-2]) & (gaps[1:-1] <= gaps[2:])
        returns &= gaps[1:-1] < _OF_THE_SWING * np.maximum.accumulate(gaps)[1:-1]
        periods += lags[1:-1][returns][:_MOST_RETURNS].tolist()
    return [(period, 0.0) for period in sorted(periods)]


def _seam(model: ScaledModel, path: Trajectory, degree: int, earliest: float, period: float) -> float:
    """A time within a period of the earliest that is well inside an arc, as it is a period later."""
    structure = detect_structure(model, read_active_sets(model, path, degree), doubt=1)
    turns = np.concatenate([structure.times, structure.times - period])
    turns = np.unique([earliest, earliest + period, *turns[(turns > earliest) & (turns < earliest + period)]])
    middles = [(one + other) / 2 for one, other in itertools.pairwise(turns.tolist())]
    tied = (structure.modes[structure.phase_at(np.array(middles)), : model.system.m] == FREE) & model.system.linear
    return float(middles[(np.diff(turns) * np.where(tied.any(axis=1), 1, _AT_A_LIMIT)).argmax()])
