"""Short events, such as a die-off of two days, which any mesh or integrator could step over.

Samples cannot show that nothing happens between them, so the search is by interval arithmetic.
"""

import contextlib
import math
from collections.abc import Callable

import casadi as ca
import numpy as np

from harvestocp.model.equations import Equations
from harvestocp.model.numbers import inside_limits
from harvestocp.numerics.arrays import Array
from harvestocp.numerics.clock import Clock
from harvestocp.numerics.integrators.ode import BlowUp, integrate
from harvestocp.numerics.intervals import Enclosure
from harvestocp.numerics.kernel import Kernel, column
from harvestocp.numerics.piecewise import Piecewise
from harvestocp.numerics.polynomials import CHEBYSHEV, to_coefficients
from harvestocp.pontryagin.compiled_model import CompiledModel
from harvestocp.pontryagin.control_system import ControlSystem
from harvestocp.pontryagin.seasons import breakpoints, with_breakpoints
from harvestocp.pontryagin.trajectory import Trajectory

Along = Callable[[Array], Array]  # from times to the states and then the controls, a row for each

_CANNOT_PEAK = ("name", "+", "-", "*", "neg", "where", "floor", "table")  # unless an argument does
_NO_STEEPER = ("^", "log", "log10", "sqrt", "abs", "step", "sign")  # along a resolved path, these hide nothing smooth
_SHARES = 1e-9 + (1 - 2e-9) * CHEBYSHEV  # just inside a cell, to stay on its side of a date
_HIDDEN = 0.05  # of a term's size: bounds that exceed its samples by less hide no event
_UNSEEN = 0.5  # the same along a path, where the states' own ranges widen the bounds; and a leap between two samples
_FITTED = 1e-4  # of its size: a term that a polynomial follows this well is seen by every error estimate
_NARROW = 6  # a cell this much shorter than the one in which a random time lies belongs to an event
_NARROWEST = 1e-9  # of the span; a shorter cell is lost in rounding
_MOST_CELLS = 100_000  # a term that needs more is rough everywhere, and so cannot be overlooked
_MOST_ALONG_A_PATH = 5000  # likewise, of the cells that are added to a path
_USUAL = 0.37  # of each control's range: no round number, at which a term might vanish


class _Terms:
    """Some nodes of the tape, sampled and bounded in cells of time."""

    def __init__(self, system: ControlSystem, nodes: list[int]) -> None:
        inputs = [system.t, ca.vertcat(system.x, system.u), system.p]
        values = column([system.terms().nodes[node] for node in nodes])
        self.kernel, self.enclosure = Kernel(inputs, values=values), Enclosure(inputs, values)

    def sampled(self, model: CompiledModel, along: Along, before: Array, after: Array) -> tuple[Array, Array, Array]:
        """The times, the variables and the terms, by cell and sample."""
        times = before[:, None] + (after - before)[:, None] * _SHARES
        variables = along(times.ravel())
        values = self.kernel(times.reshape(-1, 1), variables, model.p)["values"]
        values = np.where(np.isfinite(values), values, 0.0)
        return times, variables.reshape(*times.shape, -1), values.reshape(*times.shape, -1)

    def beyond(self, model: CompiledModel, times: Array, variables: Array, values: Array) -> Array:
        """By how much each term could exceed its samples in each cell."""
        ranges = zip(variables.min(axis=1).T, variables.max(axis=1).T)
        low, high = self.enclosure([(times[:, 0], times[:, -1]), *ranges, *zip(model.p, model.p)])
        return np.asarray(np.maximum(high.T - values.max(axis=1), values.min(axis=1) - low.T))


def event_edges(model: CompiledModel, start: float, end: float) -> Array:
    """The times strictly between `start` and `end` that a mesh needs to resolve each event that no policy can move."""
    system = model.system
    if not (terms := system.once("timed terms", lambda: [_Terms(system, [own]) for own in _timed_nodes(system)])):
        return np.zeros(0)
    longest, known = model.numbers.longest, model.numbers.derived
    if known.get("events", (0.0,))[0] < end:
        span = max(end, longest) if math.isfinite(longest) else 2.0 ** math.ceil(math.log2(end))
        cells = np.concatenate([[0.0], breakpoints(system, model.numbers, 0.0, span), [span]])
        along = _without_policy(model, cells)
        known["events"] = span, np.unique(np.concatenate([_edges_for(model, own, along, cells) for own in terms]))
    edges, hair = known["events"][1], _NARROWEST * (end - start)
    return np.asarray(edges[(edges > start + hair) & (edges < end - hair)])


def with_events(model: CompiledModel, edges: Array, keep: bool = False) -> Array:
    """A mesh that resolves each short event, and has an edge at each date. With `keep`, no edge gives way to those."""
    start, end = float(edges[0]), float(edges[-1])
    for times in (event_edges(model, start, end), breakpoints(model.system, model.numbers, start, end)):
        edges = with_breakpoints(edges, times, _NARROWEST * (end - start) if keep else None)
    return edges


def with_peaks(model: CompiledModel, path: Trajectory, edges: Array) -> Array:
    """A mesh for the path, cut wherever its states pass quickly through a narrow peak or step of the model."""
    system, equations, tape = model.system, model.equations, model.equations.tape

    def build() -> _Terms | None:
        nodes = [i for i in tape.needed_by(*equations.stated) if tape.names[i] & set(equations.states)]
        nodes = [i for i in nodes if tape.nodes[i].op not in (*_CANNOT_PEAK, *_NO_STEEPER)]
        return _Terms(system, nodes) if (nodes := [i for i in nodes if not _is_scaling(equations, i)]) else None

    terms, sizes = system.once("peaked terms", build), np.zeros(1)

    def along(times: Array) -> Array:
        points = path(times)
        return np.hstack([points.x, np.clip(points.u, model.numbers.lower, model.numbers.upper)])

    def unseen(before: Array, after: Array) -> Array:
        nonlocal sizes
        assert terms
        times, variables, values = terms.sampled(model, along, before, after)
        sizes = np.maximum(sizes, np.abs(values).max(axis=(0, 1)))
        beyond = np.nan_to_num(terms.beyond(model, times, variables, values), posinf=0.0)
        return np.asarray(
            (np.maximum(beyond, np.abs(np.diff(values, axis=1)).max(axis=1)) > _UNSEEN * sizes).any(axis=1)
        )

    return _halved(unseen, edges, len(edges) + _MOST_ALONG_A_PATH) if terms else edges


def timing_names(system: ControlSystem) -> frozenset[str]:
    """All that the time of an event could depend on."""
    equations, nodes = system.equations, _timed_nodes(system)
    names = equations.tape.names
    for name in _exogenous(equations) if nodes else ():
        nodes += [equations.slots["states", name, key] for key in ("rate", "initial")]
    return frozenset().union(*(names[node] for node in nodes))


def _is_scaling(equations: Equations, node: int) -> bool:
    op, args, _ = equations.tape.nodes[node]
    return op == "/" and not equations.tape.names[args[1]] & equations.varying


def _exogenous(equations: Equations) -> list[str]:
    """The states that no control affects, such as a temperature or a clock."""
    affected = equations.affected_by(equations.controls)
    return [name for name in equations.states if name not in affected]


def _timed_nodes(system: ControlSystem) -> list[int]:
    """The nonlinear terms that depend on the time, or on an exogenous state. Conditions on t alone make dates."""
    equations, tape = system.equations, system.equations.tape
    timed = {"t", *_exogenous(equations)}
    nodes = [i for i in tape.needed_by(*equations.stated) if tape.names[i] & timed and not _is_scaling(equations, i)]
    dated = {i for i in system.time_switches if tape.nodes[i].op in ("step", "sign")}
    return [i for i in nodes if tape.nodes[i].op not in _CANNOT_PEAK and i not in dated]


def _without_policy(model: CompiledModel, cells: Array) -> Along:
    """The exogenous states as they run their course. All else stays at a usual value."""
    system, moving = model.system, np.isin(model.system.states, _exogenous(model.equations))
    u = inside_limits(model.numbers.lower, model.numbers.upper, np.array(_USUAL))
    start = system.to_working(model.start)
    course = Piecewise(cells[[0, -1]], start[None, None])
    if moving.any():
        inputs = [system.t, system.z, system.u, system.p]
        kernel = system.once("rates", lambda: Kernel(inputs, rates=system.in_working(system.terms().working_rates)[0]))
        scales = np.where(system.logs | (start == 0), 1.0, np.abs(start))

        def slope(z: Array, t: float) -> Array:
            return np.where(moving, kernel(t, z, u, model.p)["rates"][0], 0.0)

        with contextlib.suppress(BlowUp):  # then no policy gets that far either
            course = integrate(lambda _: slope, cells, start, scales, Clock())
    return lambda times: np.hstack([system.to_states(course(times)), np.tile(u, (len(times), 1))])


def _edges_for(model: CompiledModel, term: _Terms, along: Along, cells: Array) -> Array:
    """First sample until nothing can hide, and then cut until polynomials pass through all the samples."""
    seen: list[Array] = []
    size = 0.0

    def may_hide(before: Array, after: Array) -> Array:
        nonlocal size
        times, variables, values = term.sampled(model, along, before, after)
        seen.append(np.array([times.ravel(), values.ravel()]))
        size = max(size, float(np.abs(values).max()))
        return np.asarray(term.beyond(model, times, variables, values)[:, 0] > _HIDDEN * size)

    def misfits(before: Array, after: Array) -> Array:
        fit = term.sampled(model, along, before, after)[2][:, :, 0] @ to_coefficients(_SHARES).T
        cell = np.maximum(before.searchsorted(times, side="right") - 1, 0)
        inside = (times >= before[cell]) & (times < after[cell])
        # With its gaps as cells of their own, the part of the span that is still open is one mesh.
        mesh = Piecewise(np.column_stack([before, after]).ravel(), np.repeat(fit, 2, axis=0)[:-1, :, None])
        errors = np.abs(fit[:, -2:]).max(axis=1)
        np.maximum.at(errors, cell[inside], np.abs(mesh(times[inside])[:, 0] - values[inside]))
        return np.asarray(errors > _FITTED * size)

    _halved(may_hide, cells, _MOST_CELLS)
    times, values = np.hstack(seen)
    edges = _halved(misfits, cells, _MOST_CELLS)
    widths = np.diff(edges)
    ordered = np.sort(widths)
    usual = ordered[np.searchsorted(np.cumsum(ordered), cells[-1] / 2)]
    narrow = (widths < usual / _NARROW) & ~(np.isin(edges[:-1], cells) & np.isin(edges[1:], cells))
    return np.asarray(np.setdiff1d(np.union1d(edges[:-1][narrow], edges[1:][narrow]), cells))


def _halved(wanted: Callable[[Array, Array], Array], cells: Array, most: int) -> Array:
    """The edges that come of halving each cell for as long as that is wanted."""
    before, after, edges = cells[:-1], cells[1:], [cells]
    while len(before) and sum(map(len, edges)) < most:
        cut = wanted(before, after) & (after - before > _NARROWEST * cells[-1])
        before, after = before[cut], after[cut]
        edges.append(middle := (before + after) / 2)
        before, after = np.column_stack([before, middle]).ravel(), np.column_stack([middle, after]).ravel()
    return np.unique(np.concatenate(edges))
