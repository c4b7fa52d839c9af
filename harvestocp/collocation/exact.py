"""The search for the right arc structure: solve, check, mend, and solve again until the certificate passes."""

import dataclasses
from collections import Counter
from dataclasses import dataclass

import numpy as np

from harvestocp.clock import Clock
from harvestocp.collocation.arcwise import Extremal, first_meshes, shortest_arc, solve_arcs
from harvestocp.collocation.junctions import HigherOrder, NoExactSolve
from harvestocp.collocation.newton import Factors
from harvestocp.collocation.repair import repairs, resting_when_closed, with_short_bangs
from harvestocp.model.numbers import Array
from harvestocp.pontryagin.answer import Answer
from harvestocp.pontryagin.arcs import exact_arcs
from harvestocp.pontryagin.certificate import FINAL, certify
from harvestocp.pontryagin.ending import last_point
from harvestocp.pontryagin.hamiltonian import unrest
from harvestocp.pontryagin.instance import Instance
from harvestocp.pontryagin.sizing import resized
from harvestocp.pontryagin.structure import Structure
from harvestocp.pontryagin.trajectory import Trajectory

_RESOLVED = 2e-8
_AT_REST = 1e-11
_KEPT_UNKNOWNS = 5000  # the factors of a larger system would weigh on every solution that a user holds


@dataclass(frozen=True, eq=False)
class Attempt:
    structure: Structure
    guess: Trajectory
    meshes: list[Array] | None = None
    hunch: bool = False  # nothing points to it but the failure of another
    factors: Factors | None = None
    rate: float | None = None  # of the control laws that went into the factors


@dataclass(eq=False)
class ExactSearch:
    """After a search that fails, `reason` says why, and `hopeless` that a finer guess is unlikely to help."""

    instance: Instance
    clock: Clock
    endless: bool = False
    reason: str = "Newton's method did not converge on the arcs that were found"
    hopeless: bool = False

    def run(self, readings: list[Attempt], most: int = 12) -> Answer | None:
        """Try the readings of a guess in order, each followed by its repairs, up to `most` structures in all."""
        waiting = list({attempt.structure.shape: attempt for attempt in reversed(readings)}.values())
        waiting.sort(key=readings.index)
        tries: Counter[object] = Counter()
        self.hopeless = False
        while waiting and tries.total() < most:
            attempt = waiting.pop(0)
            if tries[attempt.structure.shape] >= 2 - attempt.hunch:
                continue
            tries[attempt.structure.shape] += 1
            self.clock.check("solving the arcs exactly")
            try:
                outcome = self._follow(attempt)
            except NoExactSolve as obstacle:
                if attempt is readings[0]:
                    self.reason, self.hopeless = str(obstacle), isinstance(obstacle, HigherOrder)
                continue
            if isinstance(outcome, Answer):
                return outcome
            waiting = sorted(outcome + waiting, key=lambda attempt: attempt.hunch)
        return None

    def _follow(self, attempt: Attempt) -> Answer | list[Attempt]:
        """Solve one structure to full accuracy, or return what to try in its place."""
        instance, structure, guess = self.instance, attempt.structure, attempt.guess
        meshes = attempt.meshes or first_meshes(instance, structure, guess.edges)
        tolerance = _RESOLVED
        for step in range(30):
            extremal = solve_arcs(
                instance, structure, meshes, guess, self.endless, self.clock, None if step else attempt.factors
            )
            if extremal is None or (not extremal.consistent and (extremal.errors.max() < 1e-6 or step > 2)):
                others = (
                    [] if attempt.hunch else with_short_bangs(instance, attempt.structure, attempt.guess, self.endless)
                )
                return [Attempt(*other, hunch=True) for other in others]
            tidy = extremal.structure.untangled(shortest_arc(instance, structure))
            if extremal.trajectory is None or len(tidy.events) < len(structure.events):
                return [Attempt(tidy, extremal.trajectory or guess)] if tidy.end > 0 else []
            structure, guess = extremal.structure, extremal.trajectory
            longer = self._longer(extremal)
            finer = extremal.refined(tolerance) if extremal.errors.max() > 3 * tolerance else None
            if not (longer or finer):
                sized = resized(instance, guess)
                arcs = exact_arcs(sized, guess, structure)
                certificate = certify(sized, guess, arcs)
                # No arc can mend a final condition that the steady state of an endless path does not meet.
                if all(check.passed or (self.endless and check.name == FINAL) for check in certificate.checks):
                    return Answer(
                        sized,
                        guess,
                        arcs,
                        certificate,
                        restart=_restart(extremal, guess, tolerance, instance.sizes.rate, sized.sizes.rate),
                    )
                self.reason = f"on the exact arcs that were found, {certificate.reason}"
                tolerance = min(tolerance, extremal.errors.max()) / 30
                far_off = max(check.value for check in certificate.checks) > 1e-4
                finer = None if far_off or tolerance < 1e-13 else extremal.refined(tolerance)
            if extremal.consistent and extremal.errors.max() < 1e-3 and (mended := repairs(instance, extremal)):
                return [Attempt(resting_when_closed(instance, other, guess), guess) for other in mended]
            if longer:
                structure, meshes = longer
            elif finer:
                meshes = finer
            else:
                break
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


def _restart(extremal: Extremal, trajectory: Trajectory, tolerance: float, rate: float, new_rate: float) -> Attempt:
    """For a neighbouring problem: the same mesh with its factors, unless a much coarser one would do."""
    meshes = extremal.coarsened(tolerance)
    outdated = sum(map(len, meshes)) < 0.75 * sum(map(len, extremal.meshes)) or not 1 / 3 < rate / new_rate < 3
    if outdated or len(extremal.factors.sizes) > _KEPT_UNKNOWNS:
        return Attempt(extremal.structure, trajectory, meshes)
    return Attempt(extremal.structure, trajectory, extremal.meshes, factors=extremal.factors, rate=rate)
