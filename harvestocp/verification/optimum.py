"""What either method hands back, before it is put into the user's names and sense."""

import dataclasses
from dataclasses import dataclass
from typing import Any

from harvestocp.pontryagin.scaled_model import ScaledModel
from harvestocp.pontryagin.trajectory import Trajectory
from harvestocp.results.arc import Arc
from harvestocp.results.certificate import Certificate


@dataclass(frozen=True, eq=False)
class Optimum:
    """A trajectory with its arcs and its certificate, which may or may not pass."""

    model: ScaledModel
    trajectory: Trajectory
    arcs: list[list[Arc]]
    certificate: Certificate
    other_optima: tuple[float, ...] = ()
    notes: tuple[str, ...] = ()
    restart: Any = None  # what lets the same method solve a neighbouring problem quickly

    def with_note(self, note: str) -> "Optimum":
        return dataclasses.replace(self, notes=(*self.notes, note))
