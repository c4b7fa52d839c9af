"""What a rule in a single state says in numbers: its thresholds, its tipping points and where it comes to rest."""

import dataclasses
from dataclasses import dataclass, field

import numpy as np

from harvestocp.bellman.diffusion import Diffusion
from harvestocp.bellman.extrapolation import Extrapolated
from harvestocp.bellman.thresholds import Jump, Slice
from harvestocp.numerics.arrays import Array
from harvestocp.results.rule_data import UNKEPT, Threshold
from harvestocp.results.surface import Surface

_LEAST_ERROR = 3e-6  # of the state's size: the roughness of the fits, which two grids may share
_INWARD = 1e-4  # of a step: the model is taken this far inside it, to stay on its side of a date


@dataclass(frozen=True, eq=False)
class OneState:
    """Where time matters, the thresholds are those at the start, and there are no points of rest.

    `doubts` has each tipping point in the grid's coordinate, with the relative error of any jump there.
    """

    values: Surface
    controls: Surface
    errors: Array
    thresholds: list[Threshold]
    resting_points: list[float] = field(default_factory=list)
    tipping_points: list[float] = field(default_factory=list)
    doubts: dict[float, float] = field(default_factory=dict)

    @classmethod
    def of(cls, last: list[Extrapolated]) -> "OneState":
        """From the last two extrapolations, or the only one."""
        found = last[-1]
        diffusion, ends = found.fine.chain.diffusion, found.solver.domain.working[:, 0]
        if found.fine.times is not None:
            controls = found.controls()
            thresholds = thresholds_at(diffusion, found.values, controls, found.errors, ends, 0.0)
            return cls(found.values, controls, found.errors, thresholds)
        slices = [Slice(diffusion, 0.0, own.values.axes[0], own.values.values, own.controls().values) for own in last]
        z, size, jumps = slices[-1].z, diffusion.sizes[0], _feasible(slices[-1].jumps(*ends), found.errors)
        earlier = np.array([own.z for own in slices[0].jumps(*ends)] if len(last) > 1 else [])
        gaps = {own.z: _gap(own, z, earlier) for own in jumps}
        values, controls = slices[-1].sharpened(jumps)
        rests, tips = (
            own[(own >= ends[0]) & (own <= ends[1]) & (np.interp(own, z, np.isinf(found.errors)) < 0.5)]
            for own in Slice(diffusion, 0.0, values.axes[0], values.values, controls.values).rests(jumps)
        )
        return cls(
            values,
            controls,
            _mended(found, jumps, gaps),
            [_threshold(diffusion, own, gaps[own.z] + _LEAST_ERROR * size) for own in jumps],
            diffusion.to_states(rests[:, None])[:, 0].tolist(),
            diffusion.to_states(tips[:, None])[:, 0].tolist(),
            {own: gaps.get(own, 0.0) / size for own in tips.tolist()},
        )

    @property
    def doubt(self) -> float:
        return max(self.doubts.values(), default=0.0)

    def unsure(self, allowed: float, all_of_them: bool) -> list[float]:
        """The tipping points that need a finer grid."""
        return [place for place, doubt in self.doubts.items() if all_of_them or doubt > allowed]


def _feasible(jumps: list[Jump], errors: Array) -> list[Jump]:
    return [own for own in jumps if (errors[[own.first, own.last]] < UNKEPT).any()]


def _gap(jump: Jump, z: Array, earlier: Array) -> float:
    """How far it has moved since the grid before; or its whole width, if it could not be placed within that."""
    width = z[jump.last] - z[jump.first]
    return float(np.abs(earlier - jump.z).min(initial=width) if jump.placed else width)


def _mended(found: Extrapolated, jumps: list[Jump], gaps: dict[float, float]) -> Array:
    """The errors, once the nodes about each jump have been given each side's own values."""
    errors = found.errors.copy()
    for own in jumps:
        if own.sides:
            left, right = (side.value for side in own.sides)
            slip = gaps[own.z] * abs(right.deriv()(own.z) - left.deriv()(own.z)) + abs(right(own.z) - left(own.z))
            beside = errors[[own.first - 1, own.last + 1]].max()
            errors[own.first : own.last + 1] = beside + slip / found.solver.sizes(np.array(left(own.z)))
    return errors


def _threshold(diffusion: Diffusion, jump: Jump, error: float) -> Threshold:
    value = float(diffusion.to_states(np.array([jump.z]))[0])
    value = next(
        (float(own) for own in (*diffusion.floor, *diffusion.ceiling) if np.isclose(value, own, 1e-12, 0)), value
    )
    below, at, above = (dict(zip(diffusion.model.equations.controls, own)) for own in jump.u.T.tolist())
    error = float(error * (value if diffusion.logs[0] else 1.0))
    return Threshold(
        value,
        "skiba" if jump.repels else "switch",
        error,
        below,
        above,
        at if jump.holds and not jump.chatters else None,
        jump.chatters,
    )


def thresholds_at(
    diffusion: Diffusion, values: Surface, controls: Surface, errors: Array, ends: Array, t: float
) -> list[Threshold]:
    """Of a rule that changes in time: between those of the two nearest times. Each is good to about a cell."""
    (times, z), found = controls.axes, []
    row = int(times[1:-1].searchsorted(t, "right"))
    share = float(np.clip((t - times[row]) / (times[row + 1] - times[row]), 0, 1))
    for k, inward in ((row, _INWARD), (row + 1, 1 - _INWARD)):
        nearest, moment = np.abs(values.axes[0] - times[k]).argmin(), times[row] + inward * np.diff(times)[row]
        own = Slice(diffusion, moment, z, values.values[nearest], controls.values[:, k])
        found.append(_feasible(own.jumps(*ends), errors[nearest]))
    nearer, widths = found[share > 0.5], np.diff(z)
    places = [own.z for own in nearer]
    if len(found[0]) == len(found[1]):
        places = [one.z + share * (other.z - one.z) for one, other in zip(*found)]
    return [
        _threshold(diffusion, dataclasses.replace(own, z=at), widths[own.first : own.last].max() + abs(at - own.z))
        for own, at in zip(nearer, places)
    ]
