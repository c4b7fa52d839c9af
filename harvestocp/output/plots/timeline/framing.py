"""The vertical axis of a curve: logarithmic if that spans many orders, and cut where a spike would flatten the rest."""

import math
from typing import Any

import numpy as np

from harvestocp.numerics.arrays import Array, weighted_quantile
from harvestocp.output.plots.style import calm_axis, mark_cuts
from harvestocp.output.plots.timeline.tracks import Track

_MANY_ORDERS = 1e3  # a value so many times less than the greatest is less than a pixel high
_MUCH_OF_THE_TIME = 0.25  # which a curve must spend that low, unless it comes back
_ROUNDING = 1e-11  # of its greatest size: below this, a curve that is not a logarithm may be zero
_GONE = 1e-16  # of its greatest: a stock that falls further, never to return, is not followed
_BRIEF = 0.03  # of the time, at either end: the longest that a spike lasts
_SPIKE = 6.0  # times the size of the rest, which is then squeezed into a sixth of the panel
_ALL_THERE_IS = 1e6  # times that size: beside such a spike the rest is nothing, and the spike is what there is to see
_TAIL = 2.5  # times the size further in: a curve that is still higher after that time is a slope, and no spike
_WORTH_A_CUT = 3.0  # times: the least by which a cut must magnify the rest
_FLAT = 0.1  # of its size: a rest that varies by less has no shape for a cut to bring out
_STEEP, _FAINT = 1e5, 1e-5  # times its natural size: a switching function beyond these is infinite, or is rounding


def frame(axis: Any, track: Track, times: Array, values: Array) -> None:
    times, values = times[known := np.isfinite(values)], values[known]
    if not values.size:
        return
    calm_axis(axis, values)
    if floor := log_floor(track, times, values[None]):
        _logarithmic(axis, values, floor, signed=track.role == "price")
    elif track.role == "switching" and (reach := switching_reach(track, values)):
        axis.set_ylim(-1.05 * reach, 1.05 * reach)
    elif (limits := without_spikes(track, times, values)) != (values.min(), values.max()):
        low, high = limits
        axis.set_ylim(low - (high - low) / 20, high + (high - low) / 20)
    if track.role == "control" and track.arcs:  # room for their names
        bottom, top = axis.get_ylim()
        axis.set_ylim(bottom, top + 0.15 * (top - bottom))
    mark_cuts(axis, times, values)


def log_floor(track: Track, times: Array, values: Array) -> float:
    """The least size that a logarithmic scale should show of these rows, or zero if a linear one serves."""
    sizes, first = np.abs(values), next(iter(track.curves.values()))
    top, exact = float(sizes.max()), getattr(first, "_logarithm", False)
    noise = np.finfo(float).tiny if exact else _ROUNDING * top
    if not track.may_be_logarithmic or sizes.min() >= top / _MANY_ORDERS:
        return 0.0
    weights = np.broadcast_to(np.gradient(times), sizes.shape).ravel()
    low = weighted_quantile(sizes.ravel(), weights, _MUCH_OF_THE_TIME)
    if track.role == "price":
        opening = sizes[:, 0].min(initial=low, where=sizes[:, 0] > noise)
        return float(opening) if noise < low < top / _MANY_ORDERS else 0.0
    if values.min() < 0 or (not exact and values.min() <= noise):
        return 0.0
    later = np.maximum.accumulate(sizes[:, ::-1], axis=1)[:, ::-1]
    if (lows := sizes[(later / _MANY_ORDERS > sizes) & (sizes > noise)]).size:
        return float(max(sizes.min(), min(lows.min(), _GONE * top)))
    return float(max(sizes.min(), _GONE * top)) if low < top / _MANY_ORDERS else 0.0


def _logarithmic(axis: Any, values: Array, floor: float, signed: bool) -> None:
    """A price may pass through zero, around which its axis is linear."""
    if signed:
        axis.set_yscale("symlog", linthresh=10.0 ** math.floor(math.log10(floor)), linscale=1.5)
        axis.yaxis.get_major_locator().set_params(numticks=6)
        axis.autoscale(axis="y")
        return
    room = float(values.max()) ** 0.05 / floor**0.05
    axis.set_yscale("log")
    axis.set_ylim(floor / room, values.max() * room)


def switching_reach(track: Track, values: Array) -> float:
    """At a steep limit the switching function is infinite, and on an interior arc it is rounding: show neither."""
    sizes, usual = np.abs(values), track.natural_size
    largest = float(sizes[sizes < _STEEP * usual].max(initial=0.0))
    if largest < sizes.max() or largest < _FAINT * usual:
        return largest if largest > 1e-2 * usual else usual
    return 0.0


def without_spikes(track: Track, times: Array, values: Array) -> tuple[float, float]:
    """The least and the greatest of these values or rows, but for a brief spike at either end that hides the rest."""
    whole = float(values.min()), float(values.max())
    depths = np.minimum(times - times[0], times[-1] - times) / (np.ptp(times) or 1.0)
    body, core = (values[..., depths >= margin] for margin in (_BRIEF, 2 * _BRIEF))
    if not core.size or track.role in ("state", "series") or track.mixed:
        return whole
    size = float(np.abs(body).max())
    if track.role != "control" and np.ptp(core) <= _FLAT * size:  # of a control, even a steady level is to be read
        return whole

    def limit(sign: int) -> float:
        peak, shoulder = float((sign * values).max()), float((sign * body).max())
        has_ended = shoulder <= _TAIL * np.abs(core).max() + size / 10
        return sign * (shoulder + size / 2 if has_ended and _SPIKE * size < peak < _ALL_THERE_IS * size else peak)

    low, high = limit(-1), limit(1)
    return (low, high) if _WORTH_A_CUT * (high - low) < whole[1] - whole[0] else whole
