"""The moments at which a path crosses a kink of the model, as when a quota can no longer be caught."""

from typing import NamedTuple

import numpy as np

from harvestocp.decisions.contacts import CONTACT
from harvestocp.decisions.plan import Plan
from harvestocp.numerics.arrays import Array
from harvestocp.numerics.discontinuities import find_jumps
from harvestocp.numerics.piecewise import SAME_MOMENT, times_in
from harvestocp.pontryagin import hamiltonian

_SAMPLES = np.linspace(0, 1, 9)  # of an interval, between which a margin may change its sign
_GRAZING = 1e-5  # of a margin's scale in the model's natural time: any slower, and it sets no moment


class Crossings(NamedTuple):
    """By moment: the kink, and how fast its margin changes."""

    times: Array
    kinks: Array
    speeds: Array


NONE = Crossings(np.zeros(0), np.zeros(0, dtype=int), np.zeros(0))


def crossings(plan: Plan, knots: Array) -> Crossings:
    """Those between the `knots`, which are times in order that include both ends."""
    model, path, near = plan.model, plan.path, CONTACT * plan.end
    if not model.system.kinks or model.system.has_jumps:
        return NONE

    def margins(times: Array) -> Array:
        return hamiltonian.evaluate(model, path(times))["margins"]

    def crosses(before: Array, after: Array) -> Array:
        return np.asarray((np.sign(margins(before)) != np.sign(margins(after))).any(axis=1))

    # A jump of a control may undo a crossing just before it, so the path is also looked at on the eve of each knot.
    samples = np.union1d(times_in(path.edges, _SAMPLES), np.clip([knots - near, knots + near], 0.0, plan.end))
    times = find_jumps(crosses, samples, SAME_MOMENT / 1000)
    after = knots.searchsorted(times).clip(1, len(knots) - 1)
    times = times[np.minimum(knots[after] - times, times - knots[after - 1]) > near]
    if not len(times := times[np.diff(times, prepend=-np.inf) > near]):
        return NONE
    before, later = margins(times - near / 2), margins(times + near / 2)
    speeds = np.where(before * later < 0, np.abs(later - before) / near, 0.0)
    scaled = speeds / (model.scales.margin * model.scales.rate)
    kept = scaled.max(axis=1) > _GRAZING
    kinks = scaled.argmax(axis=1)[kept]
    return Crossings(times[kept], kinks, speeds[kept, kinks])
