"""Where each unknown of the arc-wise solve sits.

States and costates are collocated at Gauss points on each phase. Gauss, not Radau: the costates grow forward in time,
and only a symmetric scheme keeps growing and decaying modes apart on the long intervals of a steady state.
"""

import numpy as np

from harvestocp.collocation.extremals.junctions import Junctions
from harvestocp.numerics.arrays import TINY, Array
from harvestocp.numerics.piecewise import Piecewise, times_in
from harvestocp.numerics.polynomials import basis, gauss, slopes, to_coefficients
from harvestocp.pontryagin.canonical.equations import variable_scales
from harvestocp.pontryagin.transversality import end_scales

DEGREE = 7  # of order 14 at the edges, so that a few intervals reach the certificate's tolerance
NODES = gauss(DEGREE)[0]
_FIT = to_coefficients(np.concatenate([[0.0], NODES]))
# From the values at an interval's start and nodes: the slope at each node, and last the value at its end.
STENCIL = np.vstack([slopes(NODES, DEGREE + 1), -basis(np.ones(1), DEGREE + 1)]) @ _FIT
_TO_THE_BOUNDARY = 0.05  # the share of its distance from a steep limit that a step must leave
_BOTH_ENDS = slice(None, -1), slice(1, None)
_SHIFTED = 1e3  # an interval is followed to first order if it is this much longer than its rounding
_RARE, _DEEPEST_DIP = 100.0, 300.0  # a stock that will grow by this factor; and a logarithm whose square is a double


class VariableLayout:
    """In order: for each interval y at its start, then y and w at each node; y at the end; each probe's w; the times
    of the junctions; the end conditions' multipliers; and the size of each jump in the costates. `meshes` has the
    edges of each phase, as shares of it.
    """

    def __init__(self, junctions: Junctions, meshes: list[Array]) -> None:
        self.junctions, self.meshes, self.model, self.system = (
            junctions,
            meshes,
            junctions.model,
            junctions.system,
        )
        ny, nw = self.ny, self.nw = 2 * self.system.n, junctions.nw
        counts = [len(mesh) - 1 for mesh in meshes]
        self.first = np.cumsum([0, *counts])  # each phase's first interval
        self.phase = np.repeat(np.arange(len(counts)), counts)
        self.widths = np.concatenate([mesh[1:] - mesh[:-1] for mesh in meshes])
        self.shares = np.concatenate([times_in(mesh, NODES) for mesh in meshes])
        corners = np.arange(len(self.phase) + 1) * (ny + DEGREE * (ny + nw))
        self.at_edge = corners[:, None] + np.arange(ny)
        self.at_node = corners[:-1, None, None] + ny + np.arange(DEGREE * (ny + nw)).reshape(DEGREE, -1)
        ends = np.cumsum(
            [corners[-1] + ny, len(junctions.conditions) * nw, len(counts) + 1, len(end_scales(self.model))]
        )
        self.at_junction = np.arange(ends[0], ends[1]).reshape(-1, nw)
        self.at_time, self.at_multiplier = np.arange(ends[1], ends[2]), np.arange(ends[2], ends[3])
        self.at_jump = ends[3] + np.arange(len(junctions.jumps))
        self.size = int(ends[3]) + len(self.at_jump)
        self.at_support = np.concatenate([self.at_edge[:-1, None], self.at_node[:, :, :ny]], axis=1)

    def edges(self, times: Array) -> Array:
        inner = [times[k] + mesh[:-1] * (times[k + 1] - times[k]) for k, mesh in enumerate(self.meshes)]
        return np.concatenate([*inner, times[-1:]])

    def node_times(self, times: Array) -> Array:
        return np.asarray(times[self.phase, None] + self.shares * (times[1:] - times[:-1])[self.phase, None])

    def scales(self, unknowns: Array) -> Array:
        """What counts as a large change in each unknown."""
        model, n = self.model, self.system.n
        typical, scales = variable_scales(model), np.ones(len(unknowns))
        own = np.ones(len(typical) - 1)
        own[:n] = ~self.system.logs
        for places, part in (
            (self.at_edge, slice(self.ny)),
            (self.at_node, slice(None)),
            (self.at_junction, slice(self.ny, None)),
        ):
            scales[places] = typical[1:][part] + own[part] * np.abs(unknowns[places])
        scales[self.at_support[..., n:]] += model.scales.costate * (self._comebacks(unknowns) - 1)
        scales[self.at_time] = typical[0]
        prices = np.append(self.at_multiplier, self.at_jump)
        sizes = np.append(end_scales(model), [model.scales.path[own] for _, own in self.junctions.jumps])
        scales[prices] = (model.scales.costate @ model.scales.state) / sizes + np.abs(unknowns[prices])
        return scales

    def _comebacks(self, unknowns: Array) -> Array:
        """At each support point, by what factor each stock will yet grow."""
        z = unknowns[self.at_support[..., : self.system.n]]
        highest = np.maximum.accumulate(z.reshape(-1, self.system.n)[::-1])[::-1].reshape(z.shape)
        return np.exp(np.minimum(highest - z, _DEEPEST_DIP) * self.system.logs)

    def stepped(self, unknowns: Array, move: Array) -> Array:
        """While a stock is rare its price goes as one over it, so there the step is straight in their product."""
        stocks, prices = np.split(self.at_support, 2, axis=2)
        rare, stepped = self._comebacks(unknowns) > _RARE, unknowns + move
        stocks, prices = stocks[rare], prices[rare]
        stepped[prices] = (stepped[prices] + unknowns[prices] * move[stocks]) * np.exp(-move[stocks])
        return stepped

    def restrain(self, trial: Array, previous: Array) -> Array:
        """Keep a step from crossing a steep limit, beyond which the model is undefined."""
        if self.model.steep.any():
            m = self.system.m
            places = np.vstack([self.at_node[:, :, self.ny : self.ny + m].reshape(-1, m), self.at_junction[:, :m]])
            lower, upper = np.where(self.model.steep, self.model.limits, 0.0)
            floor = np.where(self.model.steep[0], lower + _TO_THE_BOUNDARY * (previous[places] - lower), -np.inf)
            ceiling = np.where(self.model.steep[1], upper - _TO_THE_BOUNDARY * (upper - previous[places]), np.inf)
            trial[places] = np.clip(trial[places], floor, ceiling)
        return trial

    def curves(self, unknowns: Array) -> Piecewise:
        """The solution on every interval, including any of no length."""
        edges = self.edges(times := unknowns[self.at_time])
        curves = Piecewise.beside(
            Piecewise(edges, _FIT @ unknowns[self.at_support]),
            Piecewise.through(edges, NODES, unknowns[self.at_node[:, :, self.ny :]]),
        )
        # The edges are rounded to doubles, which on a very short interval is a shift that shows. Follow it.
        spans, ends = np.diff(times)[self.phase, None], times[self.phase + 1, None]
        left = 1 - np.column_stack([np.concatenate([mesh[side] for mesh in self.meshes]) for side in _BOTH_ENDS])
        rounding = np.column_stack([edges[:-1], edges[1:]]) - ends + left * spans
        widths, nodes = np.diff(edges)[:, None], gauss(curves.size)[0]
        shifts = np.where(widths > _SHIFTED * np.abs(rounding), rounding / (widths + TINY), 0.0) @ [1 - nodes, nodes]
        changes = shifts[:, :, None] * (slopes(nodes, curves.size) @ curves.coefficients)
        return Piecewise(edges, curves.coefficients + to_coefficients(nodes) @ changes)
