"""Short smooth events in time, such as a die-off of two days, which any mesh or integrator could step over.

Samples cannot show that nothing happens between them, so the search is by interval arithmetic.
"""

import math
from collections.abc import Callable

import casadi as ca
import numpy as np

from harvestocp.model.equations import Equations
from harvestocp.model.numbers import inside_limits
from harvestocp.numerics.arrays import Array
from harvestocp.numerics.intervals import Enclosure
from harvestocp.numerics.kernel import Kernel, column
from harvestocp.numerics.piecewise import Piecewise
from harvestocp.numerics.polynomials import CHEBYSHEV, to_coefficients
from harvestocp.pontryagin.compiled_model import CompiledModel
from harvestocp.pontryagin.control_system import ControlSystem
from harvestocp.pontryagin.seasons import breakpoints, with_breakpoints

_CANNOT_PEAK = ("name", "+", "-", "*", "neg", "where", "step", "sign", "floor")  # unless an argument does
_SHARES = 1e-9 + (1 - 2e-9) * CHEBYSHEV  # just inside a cell, to stay on its side of a date
_HIDDEN = 0.05  # of a term's size: bounds that exceed its samples by less hide no event
_FITTED = 1e-4  # of its size: a term that a polynomial follows this well is seen by every error estimate
_NARROW = 6  # a cell this much shorter than the one in which a random time lies belongs to an event
_NARROWEST = 1e-9  # of the span; a shorter cell is lost in rounding
_MOST_CELLS = 100_000  # a term that needs more is rough everywhere, and so cannot be overlooked
_USUAL = 0.37  # of each control's range: no round number, at which a term might vanish


def event_edges(model: CompiledModel, start: float, end: float) -> Array:
    """The times strictly between `start` and `end` that a mesh needs to resolve each short event."""
    if not (terms := model.system.once("timed terms", lambda: _timed_terms(model.system))):
        return np.zeros(0)
    longest, known = model.numbers.longest, model.numbers.derived
    if known.get("events", (0.0,))[0] < end:
        span = max(end, longest) if math.isfinite(longest) else 2.0 ** math.ceil(math.log2(end))
        cells = np.concatenate([[0.0], breakpoints(model.system, model.numbers, 0.0, span), [span]])
        known["events"] = span, np.unique(np.concatenate([_edges_for(model, *term, cells) for term in terms]))
    edges, hair = known["events"][1], _NARROWEST * (end - start)
    return np.asarray(edges[(edges > start + hair) & (edges < end - hair)])


def with_events(model: CompiledModel, edges: Array, keep: bool = False) -> Array:
    """A mesh that resolves each short event, and has an edge at each date. With `keep`, no edge gives way to those."""
    start, end = float(edges[0]), float(edges[-1])
    for times in (event_edges(model, start, end), breakpoints(model.system, model.numbers, start, end)):
        edges = with_breakpoints(edges, times, _NARROWEST * (end - start) if keep else None)
    return edges


def timed_nodes(equations: Equations) -> list[int]:
    """The nonlinear terms that depend on the time, or on a state that only counts it."""
    tape, timed = equations.tape, {"t", *_clocks(equations)}
    return [
        i for i in tape.needed_by(*equations.stated) if tape.names[i] & timed and tape.nodes[i].op not in _CANNOT_PEAK
    ]


def _clocks(equations: Equations) -> list[str]:
    names = equations.tape.names
    return [name for name, rate in zip(equations.states, equations.rates) if not names[rate] & equations.varying]


def _timed_terms(system: ControlSystem) -> list[tuple[Kernel, Enclosure]]:
    if not (nodes := timed_nodes(system.equations)):
        return []
    terms, start, clocks = system.terms(), ca.SX.sym("start", system.n), _clocks(system.equations)
    speeds = column([terms.rates[i] if name in clocks else 0 for i, name in enumerate(system.states)])
    inputs = [system.t, start, system.u, system.p]
    values = ca.substitute([terms.nodes[i] for i in nodes], [system.x], [start + system.t * speeds])
    return [(Kernel(inputs, value=value), Enclosure(inputs, value)) for value in values if not _affine(value, system)]


def _affine(value: ca.SX, system: ControlSystem) -> bool:
    return bool(value.is_smooth() and ca.is_linear(value, system.t))


def _edges_for(model: CompiledModel, kernel: Kernel, enclosure: Enclosure, cells: Array) -> Array:
    """First sample until nothing can hide, and then cut until polynomials pass through all the samples."""
    fixed = [model.start, inside_limits(model.numbers.lower, model.numbers.upper, np.array(_USUAL)), model.p]
    ranges = [(value, value) for value in np.concatenate(fixed)]
    seen: list[Array] = []
    size = 0.0

    def sampled(before: Array, after: Array) -> tuple[Array, Array]:
        times = before[:, None] + (after - before)[:, None] * _SHARES
        values = kernel(times.reshape(-1, 1), *fixed)["value"].reshape(times.shape)
        return times, np.where(np.isfinite(values), values, 0.0)

    def may_hide(before: Array, after: Array) -> Array:
        nonlocal size
        times, values = sampled(before, after)
        seen.append(np.array([times.ravel(), values.ravel()]))
        size = max(size, float(np.abs(values).max()))
        (low,), (high,) = enclosure([(times[:, 0], times[:, -1]), *ranges])
        return np.asarray(np.maximum(high - values.max(axis=1), values.min(axis=1) - low) > _HIDDEN * size)

    def misfits(before: Array, after: Array) -> Array:
        fit = sampled(before, after)[1] @ to_coefficients(_SHARES).T
        cell = np.maximum(before.searchsorted(times, side="right") - 1, 0)
        inside = (times >= before[cell]) & (times < after[cell])
        # With its gaps as cells of their own, the part of the span that is still open is one mesh.
        mesh = Piecewise(np.column_stack([before, after]).ravel(), np.repeat(fit, 2, axis=0)[:-1, :, None])
        errors = np.abs(fit[:, -2:]).max(axis=1)
        np.maximum.at(errors, cell[inside], np.abs(mesh(times[inside])[:, 0] - values[inside]))
        return np.asarray(errors > _FITTED * size)

    _halved(may_hide, cells)
    times, values = np.hstack(seen)
    edges = _halved(misfits, cells)
    widths = np.diff(edges)
    ordered = np.sort(widths)
    usual = ordered[np.searchsorted(np.cumsum(ordered), cells[-1] / 2)]
    narrow = (widths < usual / _NARROW) & ~(np.isin(edges[:-1], cells) & np.isin(edges[1:], cells))
    return np.asarray(np.setdiff1d(np.union1d(edges[:-1][narrow], edges[1:][narrow]), cells))


def _halved(wanted: Callable[[Array, Array], Array], cells: Array) -> Array:
    """The edges that come of halving each cell for as long as that is wanted."""
    before, after, edges = cells[:-1], cells[1:], [cells]
    while len(before) and sum(map(len, edges)) < _MOST_CELLS:
        cut = wanted(before, after) & (after - before > _NARROWEST * cells[-1])
        before, after = before[cut], after[cut]
        edges.append(middle := (before + after) / 2)
        before, after = np.column_stack([before, middle]).ravel(), np.column_stack([middle, after]).ravel()
    return np.unique(np.concatenate(edges))
