"""With two states: where a rule leads from each start, when no shock comes."""

import numpy as np

from harvestocp.numerics.arrays import Array
from harvestocp.numerics.threads import exclusive
from harvestocp.pontryagin.compiled_model import compile_model
from harvestocp.results.flow import Flow
from harvestocp.results.rule_data import RuleData
from harvestocp.simulation.dynamics import Dynamics
from harvestocp.simulation.policies import Policy

_CELLS, _ARROWS = 72, 6  # starts on each axis; and those whose paths are kept
_MOVE = 0.006  # of the domain: the most by which a run goes in one step, so that it turns where the rule does
_STEPS, _KEPT = 2400, 3  # in all; and for each one that is kept
_SAME_END = 0.06  # of the domain: runs whose mean places in the end are linked by such gaps share a basin
_LEAST_BASIN = 0.004  # of the starts: fewer are stragglers, still near the edge of a basin
_LONGEST_STEP = 0.5  # of the quickest time scale at the state


@exclusive
def flow_of(rule: RuleData) -> Flow:
    """Each run takes steps of its own length, as the model has no time in it."""
    model, ends = compile_model(rule.problem), np.array(list(rule.domain.values())).T
    dynamics, idle = Dynamics(Policy.of(model, dict(rule.controls), 1.0)), np.zeros((2, model.system.m))
    sizes = np.ptp(ends, axis=0)[:, None]
    axes, few = (
        [low + (high - low) * (np.arange(count) + 0.5) / count for low, high in ends.T] for count in (_CELLS, _ARROWS)
    )
    starts = [np.reshape(np.meshgrid(*own, indexing="ij"), (2, -1)) for own in (axes, few)]
    y = dynamics.to_working(np.hstack([*starts, model.numbers.initial[:, None]]))
    paths, late, widths, stiffness = [], np.zeros(y.shape), np.zeros(y.shape[1]), np.zeros(y.shape[1])
    for step in range(_STEPS):
        flows = dynamics.flows(0.0, y, idle[0], np.max(widths) or 1e-9)
        speeds = np.abs(flows.rates) * np.where(
            dynamics.logs[:, None], np.maximum(flows.x / sizes, 10 * _MOVE), 1 / sizes
        )
        widths = np.minimum(
            _MOVE / np.maximum(speeds.max(axis=0), stiffness * _MOVE / _LONGEST_STEP), 1 / model.discount
        )
        ahead = dynamics.flows(0.0, y + widths * flows.rates, idle[0], np.max(widths))
        change = np.abs(ahead.rates - flows.rates).max(axis=0) / (np.abs(flows.rates).max(axis=0) * widths + 1e-300)
        stiffness = np.maximum(change, stiffness / 2)
        y = y + widths * (flows.rates + ahead.rates) / 2
        late += flows.x * (step >= _STEPS * 3 // 4)
        if step % _KEPT == 0:
            paths.append(flows.x[:, _CELLS**2 :])
    means = np.clip(late[:, : _CELLS**2] / (_STEPS // 4), ends[:1].T - sizes / 10, ends[1:].T + sizes / 10)
    labels = _linked(np.nan_to_num(means) / sizes)
    rests = [np.median(means[:, labels == own], axis=1) for own in range(labels.max() + 1)]
    return Flow(axes, labels.reshape(_CELLS, _CELLS), np.array(rests).reshape(-1, 2), np.array(paths))


def _linked(points: Array) -> Array:
    """A number for each cluster, the largest first; and -1 for the stragglers."""
    from scipy.ndimage import label

    cells = ((points - points.min(axis=1, keepdims=True)) / (_SAME_END / 2)).astype(int)
    counts = np.zeros(cells.max(axis=1) + 1)
    np.add.at(counts, tuple(cells), 1)
    found = label(counts >= _LEAST_BASIN * points.shape[1] / 2, np.ones((3, 3)))[0][tuple(cells)]
    sizes = np.bincount(found)
    order = [own for own in np.argsort(-sizes) if own and sizes[own] >= _LEAST_BASIN * len(found)]
    return np.asarray(sum(((found == own) * (1 + rank) for rank, own in enumerate(order)), np.full(len(found), -1)))
