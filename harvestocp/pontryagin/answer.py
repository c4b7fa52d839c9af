"""What a method hands back, before it is put into the user's names and sense."""

from dataclasses import dataclass
from typing import Any

from harvestocp.pontryagin.arc import Arc
from harvestocp.pontryagin.checks import Certificate
from harvestocp.pontryagin.instance import Instance
from harvestocp.pontryagin.trajectory import Trajectory


@dataclass(frozen=True, eq=False)
class Answer:
    instance: Instance
    trajectory: Trajectory
    arcs: list[list[Arc]]
    certificate: Certificate
    other_optima: tuple[float, ...] = ()
    notes: tuple[str, ...] = ()
    restart: Any = None  # what lets the same method solve a neighbouring problem quickly
