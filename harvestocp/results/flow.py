"""Where a rule in two states leads, as plain data."""

from typing import NamedTuple

from harvestocp.numerics.arrays import Array


class Flow(NamedTuple):
    """`basins` has, for each start on the `axes`, a row of `ends`, or -1. `paths` are by step, state and start.

    The last path is from the problem's own start.
    """

    axes: list[Array]
    basins: Array
    ends: Array
    paths: Array
