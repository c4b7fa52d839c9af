"""What a rule in a single state says in numbers: its thresholds, its tipping points and where it comes to rest."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from harvestocp.bellman.diffusion import Diffusion
from harvestocp.bellman.extrapolation import Extrapolated
from harvestocp.bellman.policy_iteration import INSIDE
from harvestocp.bellman.thresholds import Jump, Slice
from harvestocp.numerics.arrays import Array
from harvestocp.results.rule_data import UNKEPT, Threshold
from harvestocp.results.surface import Surface

_LEAST_ERROR = 3e-6  # of the state's size: the roughness of the fits, which two grids may share


@dataclass(frozen=True, eq=False)
class OneState:
    """Where time matters, the thresholds are those at the start, and there are no points of rest."""

    values: Surface
    controls: Surface
    errors: Array
    thresholds: list[Threshold]
    resting_points: list[float]
    tipping_points: list[float]
    repellers: list[tuple[float, float]]  # in the grid's coordinate, and with the relative error of any jump there

    @classmethod
    def of(cls, last: list[Extrapolated]) -> "OneState":
        """From the last two extrapolations, or the only one."""
        found = last[-1]
        diffusion, ends = found.fine.chain.diffusion, found.solver.domain.working[:, 0]
        if found.fine.times is not None:
            controls = found.controls()
            thresholds = thresholds_at(diffusion, found.values, controls, found.errors, ends, 0.0)
            return cls(found.values, controls, found.errors, thresholds, [], [], [])
        slices = [Slice(diffusion, 0.0, own.values.axes[0], own.values.values, own.controls().values) for own in last]
        z, jumps = slices[-1].z, _feasible(slices[-1].jumps(*ends), found.errors)
        earlier = np.array([own.z for own in slices[0].jumps(*ends)] if len(last) > 1 else [])
        gaps = [np.abs(earlier - own.z).min(initial=z[own.last] - z[own.first]) for own in jumps]
        gaps = [
            gap if own.sides or own.z in z[[0, -1]] else z[own.last] - z[own.first] for own, gap in zip(jumps, gaps)
        ]
        values, controls = slices[-1].sharpened(jumps)
        rests, repellers = (
            own[
                (own >= ends[0]) & (own <= ends[1]) & (np.interp(own, z, np.minimum(found.errors, UNKEPT)) < UNKEPT / 2)
            ]
            for own in Slice(diffusion, 0.0, values.axes[0], values.values, controls.values).rests(jumps)
        )
        errors, doubts = found.errors.copy(), {own.z: gap / diffusion.sizes[0] for own, gap in zip(jumps, gaps)}
        for own, gap in zip(jumps, gaps):
            if own.sides:  # the nodes between have been replaced by each side's own values
                slip = gap * abs(own.sides[1].value.deriv()(own.z) - own.sides[0].value.deriv()(own.z))
                beside = errors[[own.first - 1, own.last + 1]].max()
                errors[own.first : own.last + 1] = (
                    beside + slip / found.solver.sizes(values.values[values.axes[0] == own.z])[0]
                )
        return cls(
            values,
            controls,
            errors,
            [_threshold(diffusion, own, gap + _LEAST_ERROR * diffusion.sizes[0]) for own, gap in zip(jumps, gaps)],
            *(diffusion.to_states(own[:, None])[:, 0].tolist() for own in (rests, repellers)),
            [(own, doubts.get(own, 0.0)) for own in repellers.tolist()],
        )

    @property
    def doubt(self) -> float:
        return max((own for _, own in self.repellers), default=0.0)

    def unsure(self, allowed: float, all_of_them: bool) -> list[float]:
        """The tipping points that need a finer grid."""
        return [place for place, doubt in self.repellers if all_of_them or doubt > allowed]


def _feasible(jumps: list[Jump], errors: Array) -> list[Jump]:
    return [own for own in jumps if (errors[[own.first, own.last]] < UNKEPT).any()]


def _threshold(diffusion: Diffusion, jump: Jump, error: float) -> Threshold:
    value = float(np.clip(diffusion.to_states(np.array([jump.z])), diffusion.floor, diffusion.ceiling)[0])
    below, at, above = (dict(zip(diffusion.model.equations.controls, own)) for own in jump.u.T.tolist())
    kind = "skiba" if jump.repels else "switch"
    return Threshold(
        value, kind, float(error * (value if diffusion.logs[0] else 1.0)), below, above, at if jump.holds else None
    )  # type: ignore[arg-type]


def thresholds_at(
    diffusion: Diffusion, values: Surface, controls: Surface, errors: Array, ends: Array, t: float
) -> list[Threshold]:
    """Of a rule that changes in time: between those of the two nearest times. Each is good to about a cell."""
    (times, z), found = controls.axes, []
    row = int(times[1:-1].searchsorted(t, "right"))
    share = float(np.clip((t - times[row]) / (times[row + 1] - times[row]), 0, 1))
    for k in (row, row + 1):
        nearest = np.abs(values.axes[0] - times[k]).argmin()
        moment = times[k] + INSIDE * (times[2 * row + 1 - k] - times[k]) + (t - times[k]) / 2
        own = Slice(diffusion, moment, z, values.values[nearest], controls.values[:, k])
        found.append(_feasible(own.jumps(*ends), errors[nearest]))
    nearer = found[share > 0.5]
    places = [own.z for own in nearer]
    if len(found[0]) == len(found[1]):
        places = [one.z + share * (other.z - one.z) for one, other in zip(*found)]
    widths = np.diff(z)
    return [
        _threshold(
            diffusion, dataclasses.replace(own, z=place), widths[own.first : own.last].max() + abs(place - own.z) / 2
        )
        for own, place in zip(nearer, places)
    ]
