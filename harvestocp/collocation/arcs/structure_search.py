"""The search for the right arc structure: solve, check, repair, and solve again until the certificate passes."""

import contextlib
import dataclasses
from collections import Counter
from dataclasses import dataclass

import numpy as np

from harvestocp.collocation.arcs.extremal import Extremal, shortest_arc, solve_arcs
from harvestocp.collocation.arcs.junctions import HigherOrder, NoExactSolve
from harvestocp.collocation.arcs.repair import repairs, resting_when_closed, with_short_bangs
from harvestocp.numerics.clock import Clock, OutOfTime
from harvestocp.pontryagin.hamiltonian import distance_from_rest
from harvestocp.pontryagin.scaled_model import ScaledModel
from harvestocp.pontryagin.scaling import rescaled
from harvestocp.pontryagin.transversality import last_point
from harvestocp.results.certificate import Certificate
from harvestocp.structure.classification import exact_arcs
from harvestocp.verification.certify import FINAL, certify
from harvestocp.verification.optimum import Optimum

_MOST_STRUCTURES = 12  # after so many a finer direct solution is the better hope
_MOST_MESHES = 30  # for one structure; each is finer or longer than the last
_RESOLVED = 2e-8  # the mesh error aimed at first, a fifth of the certificate's tolerance
_NEARLY_RESOLVED = 3  # times that aim: the estimate is cautious, so the certificate is asked before refining again
_TIGHTENING = 30  # by which the aim shrinks when the certificate fails narrowly
_ROUNDING = 1e-13  # an aim that no mesh can meet
_FAR_OFF = 1e-4  # a failed check this large comes from the structure, not from the mesh
_SIGNS_TELL = 1e-3  # the mesh error below which a wrong sign or a broken limit is to be believed
_SLACK_TELLS = 1e-6  # likewise for conditions that disagree
_SLIVER = 1e3  # times the shortest arc: ten times what an error within the certificate's tolerance can make
_AT_REST = 1e-11  # the distance from a steady state at which an endless path may be cut and held
_SLOWLY_AT_REST, _SLOW = 1e-8, 1e4  # enough after this many time scales, as when a stock dies out as 1/t
_NEVER = 1e6  # time scales after which a path that still moves is not going to settle
_DECAYING = 1.5  # a slower decay over half an arc is too slow to extrapolate
# After a search that solves nothing the first meshes get finer, as a stock that is mined moves far faster than usual.
_FINER, _FINEST = 3.0, 9.0
_FEW_STATES = 10  # with more, each solve on such meshes would take seconds
# What one step may add to the last arc, so that it progresses and Newton follows.
_LEAST_STRETCH, _MOST_STRETCH = 0.3, 4


@dataclass(eq=False)
class StructureSearch:
    """After a search that fails, `reason` says why, and `hopeless` that a finer guess is unlikely to help."""

    model: ScaledModel
    clock: Clock
    endless: bool = False
    reason: str = "Newton's method did not converge on the arcs that were found"
    hopeless: bool = False
    fineness: float = 1.0  # of the first meshes

    def run(self, guesses: list[Extremal], most: int = _MOST_STRUCTURES) -> Optimum | None:
        """Try the guesses in order, each followed by its repairs, up to `most` structures in all.

        A guess that fails outright is tried with short bang arcs added. Nothing else points to those, so they come
        last, and have one try.
        """
        likely = sorted({own.structure.shape: own for own in reversed(guesses)}.values(), key=guesses.index)
        speculative: list[Extremal] = []
        tries: Counter[object] = Counter()
        self.hopeless = solved = False
        while (likely or speculative) and tries.total() < most:
            is_likely, guess = bool(likely), (likely or speculative).pop(0)
            shape = guess.structure.shape
            if tries[shape] >= (2 if is_likely else 1):
                continue
            tries[shape] += 1
            self.clock.check("solving the arcs exactly")
            try:
                outcome = self._solve(guess)
            except NoExactSolve as obstacle:
                if guess is guesses[0]:
                    self.reason, self.hopeless = str(obstacle), isinstance(obstacle, HigherOrder)
                continue
            if isinstance(outcome, Optimum):
                return outcome
            if outcome is not None:
                solved = True
                # A way back to an earlier shape waits its turn, or going to and fro would use up the others' tries.
                back = [own for own in outcome if tries[own.structure.shape] and own.structure.shape != shape]
                likely = [own for own in outcome if own not in back] + likely + back
            elif is_likely:
                speculative[:0] = with_short_bangs(self.model, guess.structure, guess.trajectory, self.endless)
        if not solved and self.model.system.n <= _FEW_STATES:
            self.fineness = min(_FINER * self.fineness, _FINEST)
        return None

    def _solve(self, guess: Extremal) -> Optimum | list[Extremal] | None:
        """One structure to full accuracy: the optimum, or the repairs to try, or None if it has no solution."""
        tolerance = _RESOLVED
        for step in range(_MOST_MESHES):
            extremal = solve_arcs(self.model, guess, self.endless, self.clock, self.fineness)
            if extremal is None or (not extremal.consistent and (extremal.errors.max() < _SLACK_TELLS or step > 2)):
                return None
            untangled = extremal.structure.untangled(shortest_arc(self.model, guess.structure))
            if not extremal.in_order or len(untangled.events) < len(guess.structure.events):
                return [Extremal(untangled, extremal.trajectory)] if untangled.end > 0 else []
            following = self._longer(extremal)
            if not following and extremal.errors.max() > _NEARLY_RESOLVED * tolerance:
                following = extremal.refined(tolerance)
            if not following:
                optimum = self._certified(extremal, tolerance)
                if self._passes(optimum.certificate):
                    return self._without_slivers(extremal) or optimum
                self.reason = f"on the exact arcs that were found, {optimum.certificate.reason}"
                tolerance = min(tolerance, extremal.errors.max()) / _TIGHTENING
                far_off = max(check.value for check in optimum.certificate.checks) > _FAR_OFF
                following = None if far_off or tolerance < _ROUNDING else extremal.refined(tolerance)
            if (repaired := self._repairs(extremal)) or not following:
                return repaired
            guess = following
        return []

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
        path = extremal.trajectory
        return [Extremal(resting_when_closed(self.model, own, path), path) for own in repairs(self.model, extremal)]

    def _longer(self, extremal: Extremal) -> Extremal | None:
        """The last arc drawn out, if an endless path has not yet come to rest."""
        if not self.endless:
            return None
        model, structure, trajectory = self.model, extremal.structure, extremal.trajectory
        span = structure.end - structure.times[-2]
        now = distance_from_rest(model, last_point(model, trajectory))[0]
        if now < _AT_REST or (now < _SLOWLY_AT_REST and span * model.scales.rate > _SLOW):
            return None
        if span * model.scales.rate > _NEVER:
            raise NoExactSolve("the path does not settle")
        # Extrapolate the decay over the arc's second half, to well below the aim.
        earlier = distance_from_rest(model, trajectory(np.array([structure.end - span / 2])))[0]
        halves = np.log(now / (0.03 * _AT_REST)) / np.log(earlier / now) if earlier > _DECAYING * now else np.inf
        stretch = 1 + float(np.clip(halves / 2, _LEAST_STRETCH, _MOST_STRETCH))
        mesh = np.concatenate([extremal.meshes[-1], np.geomspace(1, stretch, 7)[1:]]) / stretch
        longer = dataclasses.replace(structure, end=structure.times[-2] + stretch * span)
        return Extremal(longer, trajectory, [*extremal.meshes[:-1], mesh])
