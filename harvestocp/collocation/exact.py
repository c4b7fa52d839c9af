"""The search for the right arc structure: solve, check, mend, and solve again until the certificate passes."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from harvestocp.clock import Clock
from harvestocp.collocation.arcwise import Extremal, first_meshes, shortest_arc, solve_arcs
from harvestocp.collocation.conditions import HigherOrder, NoExactSolve
from harvestocp.collocation.repair import repairs, with_short_bangs
from harvestocp.model.numbers import Array
from harvestocp.pontryagin.answer import Answer
from harvestocp.pontryagin.arcs import exact_arcs
from harvestocp.pontryagin.certificate import FINAL, certify
from harvestocp.pontryagin.hamiltonian import unrest
from harvestocp.pontryagin.ending import last_point
from harvestocp.pontryagin.instance import Instance
from harvestocp.pontryagin.sizing import resized
from harvestocp.pontryagin.structure import Structure
from harvestocp.pontryagin.trajectory import Trajectory

_RESOLVED = 2e-8
_AT_REST = 1e-11


@dataclass(frozen=True, eq=False)
class Attempt:
    structure: Structure
    guess: Trajectory
    meshes: list[Array] | None = None


@dataclass(eq=False)
class ExactSearch:
    """After a search that fails, `reason` says why, and `hopeless` whether a finer guess could help."""

    instance: Instance
    clock: Clock
    endless: bool = False
    reason: str = "Newton's method did not converge on the arcs that were found"
    hopeless: bool = False

    def run(self, attempts: list[Attempt], most: int = 12) -> Answer | None:
        seen: dict[object, int] = {}
        higher_order = [False] * len(attempts)
        given, attempts = attempts, list(attempts)
        while attempts and most:
            attempt = attempts.pop(0)
            shape = attempt.structure.shape
            seen[shape] = seen.get(shape, 0) + 1
            if seen[shape] > (1 if attempt in given else 2):
                continue
            self.clock.check("solving the arcs exactly")
            try:
                outcome = self._follow(attempt)
            except NoExactSolve as obstacle:
                outcome = []
                if attempt is given[0]:
                    self.reason, higher_order[0] = str(obstacle), isinstance(obstacle, HigherOrder)
            if isinstance(outcome, Answer):
                return outcome
            # A mended structure goes first; a mere hunch waits for the other readings of the guess.
            mended = [other for other in outcome if other.guess is not attempt.guess or other.meshes == []]
            attempts = mended + attempts + [other for other in outcome if other not in mended]
            most -= 1
        self.hopeless = higher_order[0]
        return None

    def _follow(self, attempt: Attempt) -> Answer | list[Attempt]:
        """Solve one structure to full accuracy, or return what to try in its place."""
        instance, structure, guess = self.instance, attempt.structure, attempt.guess
        meshes = attempt.meshes or first_meshes(instance, structure, guess.edges)
        tolerance = _RESOLVED
        for _ in range(30):
            extremal = solve_arcs(instance, structure, meshes, guess, self.endless, self.clock)
            if extremal is None or (not extremal.consistent and extremal.errors.max() < 1e-6):
                return [Attempt(other, attempt.guess) for other in with_short_bangs(instance, attempt.structure, attempt.guess, self.endless)]
            tidy = extremal.structure.untangled(shortest_arc(instance, structure))
            if extremal.trajectory is None or len(tidy.events) < len(structure.events):
                return [Attempt(tidy, extremal.trajectory or guess, [])] if tidy.end > 0 else []
            structure, guess = extremal.structure, extremal.trajectory
            if extremal.consistent and extremal.errors.max() < 1e-3 and (mended := repairs(instance, extremal)):
                return [Attempt(other, guess) for other in mended]
            if longer := self._longer(extremal):
                structure, meshes = longer
            elif finer := extremal.refined(tolerance):
                meshes = finer
            else:
                sized = resized(instance, guess)
                arcs = exact_arcs(sized, guess, structure)
                certificate = certify(sized, guess, arcs)
                # No arc can mend a final condition that the steady state of an endless path does not meet.
                if all(check.passed or (self.endless and check.name == FINAL) for check in certificate.checks):
                    return Answer(sized, guess, arcs, certificate, restart=Attempt(structure, guess, meshes))
                self.reason = f"on the exact arcs that were found, {certificate.reason}"
                tolerance = min(tolerance, extremal.errors.max()) / 30
                far_off = max(check.value for check in certificate.checks) > 1e-4
                if far_off or tolerance < 1e-13 or not (finer := extremal.refined(tolerance)):
                    break
                meshes = finer
        return []

    def _longer(self, extremal: Extremal) -> tuple[Structure, list[Array]] | None:
        """The last arc drawn out, if an endless path has not yet come to rest."""
        if not self.endless or extremal.trajectory is None:
            return None
        structure, trajectory = extremal.structure, extremal.trajectory
        span = structure.end - structure.times[-2]
        now = unrest(self.instance, last_point(self.instance, trajectory))[0]
        if now < _AT_REST or (now < 1e-8 and span * self.instance.sizes.rate > 1e4):
            return None
        if span * self.instance.sizes.rate > 1e6:
            raise NoExactSolve("the path does not settle")
        earlier = unrest(self.instance, trajectory(np.array([structure.end - span / 2])))[0]
        halves = np.log(now / (0.03 * _AT_REST)) / np.log(earlier / now) if earlier > 1.5 * now else np.inf
        stretch = 1 + float(np.clip(halves / 2, 0.3, 4))
        mesh = np.concatenate([extremal.meshes[-1], np.geomspace(1, stretch, 7)[1:]]) / stretch
        return dataclasses.replace(structure, end=structure.times[-2] + stretch * span), [*extremal.meshes[:-1], mesh]
