"""The order in which the unknowns of the arc-wise solve are eliminated."""

from collections.abc import Iterable

import casadi as ca
import numpy as np
import scipy.sparse

from harvestocp.collocation.extremals.unknowns import DEGREE, VariableLayout
from harvestocp.numerics.arrays import Array
from harvestocp.numerics.elimination.condensation import Partition
from harvestocp.numerics.forks import importing
from harvestocp.pontryagin.canonical.equations import Linearized
from harvestocp.pontryagin.control_system import ControlSystem

_FEW_STATES = 9  # with up to so many, a sparse LU in the order of time is the quickest
_WIDEST_BLOCK = 40  # variables of a node: past these a model is no row of neighbours, and a sparse LU does better


def elimination_order(
    layout: VariableLayout, laws: Iterable[tuple[Linearized, Array]], count: int
) -> Partition | Array | None:
    """As `sparse_jacobian` takes it. Each law comes with the entry of w that each of its rows is for, or -1."""
    system, ny = layout.system, layout.ny
    # Each outer unknown goes as soon as the last interval that names it has been reached.
    stages = np.full(count, len(layout.phase))
    stages[layout.at_edge] = np.arange(len(layout.at_edge))[:, None]
    stages[layout.at_junction] = layout.first[[own.junction for own in layout.junctions.conditions], None]
    stages[layout.at_time[:-1]] = layout.first[1:]
    if system.n <= _FEW_STATES:
        # An interval's controls go first and its start last, as that fills in least.
        turns, starts = 3 * stages + 2, 3 * np.arange(len(layout.phase))[:, None, None]
        turns[layout.at_node] = starts + (np.arange(ny + layout.nw) < ny)
        return np.argsort(np.argsort(turns, kind="stable")).astype(np.int32)
    links = [(layout.junctions.form.linear_flow, np.arange(ny))]
    links += [(equations, np.where(items < 0, -1, ny + items)) for equations, items in laws]
    rows = np.concatenate([variables[equations.rows] for equations, variables in links])
    columns = np.concatenate([equations.columns - 1 for equations, _ in links])
    real = (rows >= 0) & (columns >= 0)
    blocks = _blocks(system.once("owners", lambda: _owners(system)), rows[real], columns[real])
    if blocks.shape[1] > _WIDEST_BLOCK:
        return None
    inner = np.where(blocks < 0, -1, layout.at_node[:, :, blocks]).transpose(2, 0, 1, 3)
    inner = inner.reshape(len(blocks), -1, DEGREE * blocks.shape[1])
    return Partition(np.where(inner < 0, -1, inner - ny), inner, stages)


def _owners(system: ControlSystem) -> Array:
    """For each variable of a node, the state whose block it is in. A control or multiplier is fixed only with that."""
    terms = system.terms()
    acting = ca.DM.ones(ca.jacobian_sparsity(terms.rates, system.u)).full()
    named = ca.DM.ones(ca.jacobian_sparsity(terms.path, system.x)).full().reshape(-1, system.n)
    of_multipliers = (named + 2 * system.path_controls @ acting.T).argmax(axis=1)
    return np.concatenate([np.arange(system.n), np.arange(system.n), acting.argmax(axis=0), of_multipliers])


def _blocks(owners: Array, rows: Array, columns: Array) -> Array:
    """The variables of each block, filled up with -1. No link between a row and a column skips a block."""
    with importing():
        from scipy.sparse.csgraph import reverse_cuthill_mckee

    count = int(owners.max()) + 1
    graph = scipy.sparse.csr_matrix((np.ones(len(rows)), (owners[rows], owners[columns])), (count, count))
    orders = np.arange(count), np.argsort(reverse_cuthill_mckee(graph))
    reaches = [np.abs(own[owners[rows]] - own[owners[columns]]).max() for own in orders]
    block = orders[np.argmin(reaches)][owners] // max(min(reaches), 1)
    sizes = np.bincount(block)
    blocks = np.full((len(sizes), sizes.max()), -1)
    blocks[np.arange(sizes.max()) < sizes[:, None]] = np.argsort(block, kind="stable")
    return blocks
