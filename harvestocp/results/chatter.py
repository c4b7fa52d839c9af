"""A chattering policy, cut down to one that can be carried out."""

from typing import NamedTuple

from harvestocp.results.arc import Arc


class Abridged(NamedTuple):
    """The arcs of each control that chatters, by its place, and what the objective loses by them."""

    arcs: dict[int, list[Arc]]
    loss: float
