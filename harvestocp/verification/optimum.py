"""What either method hands back, before it is put into the user's names and sense."""

import dataclasses
import math
from dataclasses import dataclass, field
from typing import Any

from harvestocp.pontryagin.scaled_model import ScaledModel
from harvestocp.pontryagin.trajectory import Trajectory
from harvestocp.results.arc import Arc
from harvestocp.results.certificate import Certificate, Check
from harvestocp.results.chatter import Abridged
from harvestocp.results.search import Rival, Search


@dataclass(frozen=True, eq=False)
class Optimum:
    """A trajectory with its arcs and its certificate, which may or may not pass."""

    model: ScaledModel
    trajectory: Trajectory
    arcs: list[list[Arc]]
    certificate: Certificate
    rivals: tuple[Rival, ...] = ()  # best first
    search: Search = field(default_factory=Search)
    mesh_gain: float = math.inf  # for the optimum of one program over the whole horizon: what a finer mesh might add
    notes: tuple[str, ...] = ()
    abridged: Abridged | None = None  # of a policy that chatters
    tied: tuple[int, ...] = ()  # controls that are at a limit where other values would earn the same
    restart: Any = None  # what lets the same method solve a neighbouring problem quickly

    def with_checks(self, *checks: Check) -> "Optimum":
        return dataclasses.replace(
            self, certificate=Certificate((*self.certificate.checks, *checks), self.certificate._inexact)
        )

    def with_note(self, note: str) -> "Optimum":
        return dataclasses.replace(self, notes=(*self.notes, note))
