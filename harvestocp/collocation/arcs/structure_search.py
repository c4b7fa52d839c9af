"""The search for the right arc structure: solve, check, repair, and solve again until the certificate passes."""

import contextlib
import dataclasses
from collections import Counter
from dataclasses import dataclass

import numpy as np

from harvestocp.collocation.arcs.chattering import abridged, with_more_switches
from harvestocp.collocation.arcs.lengthening import longer
from harvestocp.collocation.arcs.repair import noise_of, repairs
from harvestocp.collocation.arcs.short_bangs import with_openings_reversed
from harvestocp.collocation.arcs.ties import at_limits, tied_controls
from harvestocp.collocation.extremals.extremal import Extremal, shortest_arc, solve_arcs
from harvestocp.collocation.extremals.junctions import NoExactSolve
from harvestocp.collocation.extremals.meshes import coarsened, meshes_on
from harvestocp.numerics.clock import Clock, OutOfTime
from harvestocp.pontryagin.scaled_model import ScaledModel
from harvestocp.pontryagin.scaling import rescaled
from harvestocp.results.certificate import Certificate
from harvestocp.structure.arc_structure import ArcStructure
from harvestocp.structure.classification import exact_arcs
from harvestocp.verification.certify import FINAL, certify
from harvestocp.verification.optimum import Optimum

_MOST_STRUCTURES = 8  # from one reading of the arcs; after so many a sharper reading is the better hope
_MOST_MESHES = 30  # for one structure; each is finer or longer than the last
_RESOLVED = 2e-8  # the mesh error aimed at first, a fifth of the certificate's tolerance
_NEARLY_RESOLVED = 3  # times that aim: the estimate is cautious, so the certificate is asked before refining again
_TIGHTENING = 30  # by which the aim shrinks when the certificate fails narrowly
_ROUNDING = 1e-13  # an aim that no mesh can meet
_FAR_OFF = 1e-4  # a failed check this large comes from the structure, not from the mesh
_SIGNS_TELL = 1e-3  # the mesh error below which a wrong sign or a broken limit is to be believed
_SLACK_TELLS = 1e-6  # likewise for conditions that disagree
_MOST_DISAGREEMENTS = 3  # on ever finer meshes
_SLIVER = 1e3  # times the shortest arc: ten times what an error within the certificate's tolerance can make
_WASTEFUL = 0.5  # a first mesh that can do with this share of its edges is thinned before all else


@dataclass(eq=False)
class StructureSearch:
    """After a search that fails, `reason` says why."""

    model: ScaledModel
    clock: Clock
    endless: bool = False
    reason: str = "Newton's method did not converge on the arcs that were found"

    def run(self, guesses: list[Extremal], most: int = _MOST_STRUCTURES) -> Optimum | None:
        """Try the guesses in order, each followed by its repairs, up to `most` structures in all."""
        likely = sorted({own.structure.shape: own for own in reversed(guesses)}.values(), key=guesses.index)
        tries: Counter[object] = Counter()
        while likely and tries.total() < most:
            guess = likely.pop(0)
            shape = guess.structure.shape
            if tries[shape] >= 2:
                continue
            tries[shape] += 1
            self.clock.check("solving the arcs exactly")
            try:
                outcome = self._solve(guess)
            except NoExactSolve as obstacle:
                if guess is guesses[0]:
                    self.reason = str(obstacle)
                likely = at_limits(self.model, guess) + likely
                continue
            if isinstance(outcome, Optimum):
                return outcome
            if not (outcome or guess.worth_retrying):
                break
            # A way back to an earlier shape waits its turn, or going to and fro would use up the others' tries.
            back = [own for own in outcome if tries[own.structure.shape] and own.structure.shape != shape]
            likely = [own for own in outcome if own not in back] + likely + back
        return None

    def _solve(self, guess: Extremal) -> Optimum | list[Extremal]:
        """One structure to full accuracy: the optimum, or else the repairs to try."""
        tolerance, disagreed = _RESOLVED, 0
        for step in range(_MOST_MESHES):
            if not (extremal := solve_arcs(self.model, guess, self.endless, self.clock)):
                return []
            structure, error = extremal.structure, extremal.errors.max()
            mended = structure if extremal.in_order else with_openings_reversed(self.model, extremal)
            untangled = mended.untangled(shortest_arc(self.model, guess.structure))
            if not extremal.in_order or len(untangled.events) < len(guess.structure.events):
                return [_guess_for(untangled, extremal, guess)] if untangled.end > 0 and extremal.consistent else []
            finer = extremal.refined(tolerance) if error > _NEARLY_RESOLVED * tolerance else None
            following = None if step or guess.jacobian else self._thinned(extremal, finer)
            if not following and self.endless:
                following = longer(self.model, extremal, error if finer else 0.0)
            # The conditions on a cycle agree only once the lead-in is long enough.
            disagrees = not (extremal.consistent or (following and structure.cycle_start is not None))
            if disagrees and (error < _SLACK_TELLS or (disagreed := disagreed + 1) > _MOST_DISAGREEMENTS):
                return []
            if not (following := following or finer):
                optimum = self._certified(extremal, tolerance)
                if self._passes(optimum.certificate):
                    return self._without_slivers(extremal) or self._described(optimum, extremal)
                self.reason = f"on the exact arcs that were found, {optimum.certificate.reason}"
                tolerance = min(tolerance, error) / _TIGHTENING
                far_off = max(check.value for check in optimum.certificate.checks) > _FAR_OFF
                following = None if far_off or tolerance < _ROUNDING else extremal.refined(tolerance)
            if (repaired := self._repairs(extremal)) or not following:
                return repaired
            guess = following
        return []

    def _thinned(self, extremal: Extremal, finer: Extremal | None) -> Extremal | None:
        """With the edges that `finer` adds, which are in intervals that thinning leaves as they are."""
        meshes = coarsened(extremal.meshes, extremal.errors, _RESOLVED)
        if not sum(map(len, meshes)) < _WASTEFUL * sum(map(len, extremal.meshes)):
            return None
        if finer:
            meshes = list(map(np.union1d, meshes, map(np.setdiff1d, finer.meshes, extremal.meshes)))
        return Extremal(extremal.structure, extremal.trajectory, meshes)

    def _described(self, optimum: Optimum, extremal: Extremal) -> Optimum:
        optimum = dataclasses.replace(optimum, tied=tuple(tied_controls(optimum.model, extremal)))
        if any(arc.kind == "chattering" for arcs in optimum.arcs for arc in arcs):
            with contextlib.suppress(OutOfTime):
                return dataclasses.replace(optimum, abridged=abridged(self.model, extremal, optimum.arcs, self.clock))
        return optimum

    def _without_slivers(self, extremal: Extremal) -> Optimum | None:
        """A wrong arc can shrink to the mesh's error and pass, so one that short stays only if it is needed."""
        plain = extremal.structure.untangled(_SLIVER * shortest_arc(self.model, extremal.structure))
        if len(plain.events) < len(extremal.structure.events):
            with contextlib.suppress(NoExactSolve, OutOfTime):
                if isinstance(outcome := self._solve(Extremal(plain, extremal.trajectory)), Optimum):
                    return outcome
        return None

    def _certified(self, extremal: Extremal, tolerance: float) -> Optimum:
        trajectory = extremal.trajectory
        model = rescaled(self.model, trajectory)
        arcs = exact_arcs(model, trajectory, extremal.structure)
        restart = extremal.for_neighbours(tolerance, model.scales.rate)
        return Optimum(model, trajectory, arcs, certify(model, trajectory, arcs), restart=restart)

    def _passes(self, certificate: Certificate) -> bool:
        """No arc can mend a final condition that the steady state of an endless path does not meet."""
        return all(check.passed or (self.endless and check.name == FINAL) for check in certificate.checks)

    def _repairs(self, extremal: Extremal) -> list[Extremal]:
        if not (extremal.consistent and extremal.errors.max() < _SIGNS_TELL):
            return []
        path, noise = extremal.trajectory, noise_of(extremal)
        if deeper := with_more_switches(self.model, extremal.structure, path, noise):
            return [Extremal(deeper, path, meshes_on(deeper, path.edges))]
        return repairs(self.model, extremal)


def _guess_for(untangled: ArcStructure, extremal: Extremal, guess: Extremal) -> Extremal:
    """Where the switches have only changed places, the mesh is refined at the same time, which saves a solve."""
    if extremal.in_order or extremal.trajectory is guess.trajectory:
        return Extremal(untangled, extremal.trajectory)
    meshes, times = (extremal.refined(_RESOLVED) or extremal).meshes, extremal.structure.times
    edges = [start + mesh[1:-1] * (end - start) for mesh, start, end in zip(meshes, times, times[1:]) if end > start]
    return Extremal(untangled, extremal.trajectory, meshes_on(untangled, np.unique(np.concatenate(edges))))
