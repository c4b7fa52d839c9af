"""The most that a steady state can yield: IPOPT, from the best of many sampled steady states."""

import contextlib

import casadi as ca
import numpy as np

from harvestocp.numerics.arrays import Array
from harvestocp.numerics.kernel import column
from harvestocp.numerics.nlp import ipopt
from harvestocp.steady_state.equilibrium_equations import EquilibriumEquations
from harvestocp.steady_state.yields import Yields

Solvers = tuple[ca.Function, ca.Function]
_STARTS = 8  # from the best samples, with each face's best two first
_BLIND_STARTS = (1.0, 0.3, 3.0)  # times the model's own start, where no sample is a steady state
_FROM_AFAR = 1e-3  # IPOPT's first barrier for a start that is only a sample
_FROM_NEARBY = 1e-12  # and for one that solves the last smoothing
_TIED = 1e-9  # of the goal: values that differ by less are equal
_OTHER_EFFORTS = 1e-4  # a flat optimum fixes its efforts only to about the root of _TIED
_TOLERANCE, _ACCEPTABLE = 1e-13, 1e-9  # tight, since a flat maximum loses half the digits
_MOST_FACES = 5  # that one climb may pass through
_AT_LIMIT = 1e-9  # of the scale: how far short of a limit IPOPT stops
_PRESSING = 1e-7  # a multiplier that shows an absent stock to be on the point of returning
_NARROWEST = 1e-5  # IPOPT stalls on a narrower smoothing, so the rest is extrapolated
_UNBOUNDED = 1e6  # times the best sampled yield
_MANY = 3  # steady states at one effort with every stock present: more than one tipping point makes
_FINER = np.geomspace(0.4, 2.5, 120)  # multiples of the best sampled efforts, at which such a model is sampled again
_UNMOVED = 1e-6  # a relative change in the stocks that shows an effort to do nothing


class NoSuchPoint(Exception):
    """The reference point does not exist, for the reason given."""


class MaximumYield:
    """Points are the resting states and then the efforts. A stock may be absent only if it could not come back.

    The limits on the efforts always hold. Those on the stocks, and the path constraints, hold if it is `constrained`.
    """

    def __init__(self, rest: EquilibriumEquations, yields: Yields, constrained: bool) -> None:
        self.rest, self.yields, self.n = rest, yields, len(rest.states)
        field = yields.field
        lower, upper = field.limits(rest.parameters)
        floors, ceilings = field.limits(rest.states)
        self.lower = np.append(floors if constrained else np.where(rest.signed, -np.inf, 0.0), lower)
        self.upper = np.append(ceilings if constrained else np.full(self.n, np.inf), upper)
        self.imposed = yields.movable & constrained
        self._rows = np.flatnonzero(self.imposed & np.array([own.state is None for own in yields.constraints], bool))
        x, efforts = rest.sample(lower, upper, field.scales(rest.parameters))
        self.samples = np.hstack([x, efforts])[~rest.invadable(x, efforts)]
        stocked = self.samples[self.samples[:, : self.n].all(axis=1), self.n :]
        self.crowded = np.unique(stocked, axis=0, return_counts=True)[1].max(initial=0) > _MANY
        if self.crowded:
            # Patches collapse one by one, so the yield is a saw of which the first samples miss most teeth.
            goals = np.nan_to_num([yields(self.samples)[own][:, 0] for own in ("harvest", "payoff")], nan=-np.inf)
            best = self.samples[goals.argmax(axis=1), self.n :]
            finer = np.vstack([np.outer(_FINER, own) for own in np.unique(best, axis=0)]).clip(lower, upper)
            x, efforts = rest.reached_from(self.samples[:, : self.n].max(axis=0), finer)
            self.samples = np.vstack([self.samples, np.hstack([x, efforts])[~rest.invadable(x, efforts)]])
        self._solvers: dict[str, Solvers] = {}

    def best(self, goal: str) -> tuple[Array, Array]:
        """The point with the largest "harvest" or "payoff", and which efforts could differ and do as well."""
        starts, witnesses, size = self._starts(goal)
        climbed = [point for start in starts for point in self._climb(goal, start, size)]
        climbed = [own for point in climbed for own in (*self._eased(point), point) if self._allowed(own[None])[0]]
        if not len(points := np.vstack([*climbed, witnesses])):
            within = " that keeps to the limits and constraints" if len(self.samples) else " at any effort"
            raise NoSuchPoint(f"no steady state was found{within}")
        found = self.yields(points)
        values, payoffs = found[goal][:, 0], found["payoff"][:, 0]
        tied = values >= values.max() - _TIED * size
        if tied[: len(climbed)].any():
            tied[len(climbed) :] = False
        winner = int(np.where(tied, payoffs, -np.inf).argmax())
        self._refuse_unbounded(goal, point := points[winner], float(values[winner]))
        if winner >= len(climbed):
            raise NoSuchPoint("the search for it did not converge. A kink or a jump in the model can cause this")
        sizes = np.where(point == 0, self.yields.scale, np.abs(point))
        loose = (np.abs(points[tied] - point) > _OTHER_EFFORTS * sizes).any(axis=0)
        if not (loose.any() and point[: self.n].all()):
            loose[:] = False
        elif goal == "harvest":
            point = self._cheapest(point, loose, values[winner] - _TIED * size)
        return point, loose[self.n :]

    def _allowed(self, points: Array) -> Array:
        return np.asarray(~(self.yields.broken(points) & self.imposed).any(axis=1))

    def _starts(self, goal: str) -> tuple[list[Array], Array, float]:
        """Where to climb from; the best allowed sample, if any, which a climb must match; and the goal's size."""
        sampled, allowed = self.yields(self.samples)[goal][:, 0], self._allowed(self.samples)
        order = [k for k in np.lexsort((-sampled, ~allowed)) if np.isfinite(sampled[k])]
        if not order:  # rest may need efforts so special that no sample has them
            blind = np.clip(np.outer(_BLIND_STARTS, self.yields.scale), self.lower, self.upper)
            return list(blind), blind[:0], float(np.nan_to_num(np.abs(self.yields(blind)[goal][0, 0]))) or 1.0
        faces = [(self.samples[k, : self.n] == 0).tobytes() for k in order]
        leading = sorted(range(len(order)), key=lambda place: faces[:place].count(faces[place]) > 1)
        starts = [self.samples[order[place]] for place in leading[:_STARTS]]
        # Every stock present, likewise.
        starts.append(np.where(starts[0] == 0, self.yields.scale, starts[0]))
        # The best of all may lie just past a constraint, on whose edge no sample falls.
        starts += [self.samples[k] for k in order if not allowed[k]][:2]
        size = abs(sampled[order[0]]) or np.median(np.abs(sampled[order])) or 1.0
        witnesses = self.samples[order[:1]][allowed[order[:1]]]
        return [own.clip(self.lower, self.upper) for own in starts], witnesses, size

    def _cheapest(self, point: Array, loose: Array, harvest: float) -> Array:
        """The mix of efforts that takes this harvest with most profit, with the stocks that all mixes share held."""
        pinned = ~loose & (np.arange(len(point)) < self.n)
        size = self.yields(point[None])["turnover"].item() or 1.0
        with contextlib.suppress(NoSuchPoint):
            mixes = np.array([point, *self._climb("payoff", point, size, pinned)])
            found = self.yields(mixes)
            kept = (found["harvest"][:, 0] >= harvest) & self._allowed(mixes)
            point = mixes[np.where(kept, found["payoff"][:, 0], -np.inf).argmax()]
        return point

    def _solvers_for(self, goal: str) -> Solvers:
        """The second starts from the last smoothing, which only a model with kinks has."""
        if goal not in self._solvers:
            first = self._solver(goal, _FROM_AFAR)
            self._solvers[goal] = first, self._solver(goal, _FROM_NEARBY) if self.yields.field.system.kinks else first
        return self._solvers[goal]

    def _solver(self, goal: str, barrier: float) -> ca.Function:
        width, count = ca.SX.sym("width"), len(self.lower)
        field = self.yields.field.smoothed(width)
        w, scale = ca.SX.sym("w", count), ca.SX.sym("scale", count)
        rows, size = ca.SX.sym("rows", self.n + len(self._rows)), ca.SX.sym("size")
        path = [field.path[self.yields.kept[k]] for k in self._rows]
        expressions = [-getattr(field, goal) / size, column([self.rest.residual(field), *path]) / rows]
        # The hair keeps the slope of a power such as E^0.5 finite where its variable is held at zero.
        f, g = ca.substitute(expressions, [field.vector(self.yields.names)], [(w + 1e-40) * scale])
        options = ipopt.OPTIONS | {
            "tol": _TOLERANCE,
            "acceptable_tol": _ACCEPTABLE,
            "max_iter": 150,
            "mu_init": barrier,
        }
        options |= {"bound_push": barrier, "bound_frac": barrier, "bound_mult_init_method": "mu-based"}
        program = {"x": w, "p": ca.vertcat(scale, rows, size, width), "f": f, "g": ca.densify(g)}
        return ca.nlpsol("sustained", "ipopt", program, ipopt.QUIET | {"ipopt": options})

    def _climb(self, goal: str, point: Array, size: float, pinned: Array | bool = False) -> list[Array]:
        """Uphill on the start's face, and on into the next one if a stock dies out or could return."""
        rest, n, reached = self.rest, self.n, []
        absent = rest.optional & (point[:n] == 0)
        for _ in range(_MOST_FACES):
            scale = np.where(point == 0, self.yields.scale, np.abs(point))
            found = rest.at(point[None, :n], point[n:])
            rows = (
                np.nan_to_num(np.abs(np.hstack([found["jacobian"][0], found["by_parameter"][0]])), posinf=0.0) @ scale
            )
            rows = np.append(rows, np.nan_to_num(self.yields(scale[None])["sizes"][0, self._rows], posinf=0.0))
            upper = np.where(np.append(absent, np.zeros(len(point) - n)), 0.0, self.upper)
            inputs = {
                "x0": point / scale,
                "p": np.concatenate([scale, np.where(rows > 0, rows, 1.0), [size, 0.0]]),
                "lbx": np.where(pinned, point, self.lower) / scale,
                "ubx": np.where(pinned, point, upper) / scale,
                "lbg": np.where(np.append(absent, ~self.yields.equal[self._rows]), -np.inf, 0.0),
                "ubg": np.append(np.where(absent & ~rest.started, np.inf, 0.0), np.zeros(len(self._rows))),
            }
            if (result := self._solved(self._solvers_for(goal), inputs)) is None:
                break
            point = result["x"] * scale
            for limit in (self.lower, self.upper):
                point = np.where(np.abs(point - limit) < _AT_LIMIT * scale, limit, point)
            reached.append(point)
            turning = np.where(absent, result["lam_g"][:n] > _PRESSING, rest.optional & (point[:n] == 0))
            moved = (point != 0) & (np.abs(np.log(np.abs(point) / scale)) > 4)  # too far for the scale to be right
            if not turning.any() and not moved.any():
                break
            absent = absent ^ turning
        return reached

    def _solved(self, solver: Solvers, inputs: dict[str, Array]) -> dict[str, Array] | None:
        """Through ever narrower smoothings of any kinks, and on along a straight line to none."""
        widths, results = [width for width in self.yields.field.widths if not 0 < width < _NARROWEST], list[Array]()
        for width in widths:
            inputs["p"][-1] = width
            result, status, *_ = ipopt.run(solver[bool(results)], inputs)
            if status == "Diverging_Iterates" and result["f"][0] < -_UNBOUNDED:
                raise NoSuchPoint("the yield keeps rising as an effort or a stock grows without limit")
            if status not in ipopt.SOLVED and not (results and status == "Search_Direction_Becomes_Too_Small"):
                return None
            inputs["x0"] = result["x"]
            results.append(result["x"])
        if len(widths) > 1:
            beyond = (results[-1] - results[-2]) * widths[-1] / (widths[-2] - widths[-1])
            result["x"] = np.clip(results[-1] + beyond, inputs["lbx"], inputs["ubx"])
        return result

    def _eased(self, point: Array) -> list[Array]:
        """The steady states with one more effort at rest each time, for an effort that does nothing."""
        n, found = self.n, []
        for index in range(n, len(point)):
            trial = point.copy()
            trial[index] = np.clip(0.0, self.lower[index], self.upper[index])
            free = ((point[:n] != 0) | ~self.rest.optional)[None]
            x, solved = self.rest.solve(trial[None, :n], free, trial[n:])
            if solved[0] and np.allclose(x, point[:n], _UNMOVED, 0) and not self.rest.invadable(x, trial[n:])[0]:
                found.append(point := np.append(x, trial[n:]))
        return found

    def _refuse_unbounded(self, goal: str, point: Array, value: float) -> None:
        """An effort that matters, and of which ten times as much does as well, has no best level."""
        n = self.n
        for index in n + np.flatnonzero(np.isinf(self.upper[n:]) & (point[n:] > 0)):
            trials = point * np.where(np.arange(len(point)) == index, np.array([[10.0], [1e-9]]), 1.0)
            free = np.tile((point[:n] != 0) | ~self.rest.optional, (2, 1))
            trials[:, :n], solved = self.rest.solve(trials[:, :n], free, trials[:, n:])
            more, less = np.where(solved, self.yields(trials)[goal][:, 0], np.nan)
            allowed = self._allowed(trials) | ~solved
            margin = _TIED * abs(value)
            emptied = (
                point[index] > _UNBOUNDED * self.yields.scale[index]
                and (point[:n] < _AT_LIMIT * self.rest.scale)[free[0]].any()
            )
            levelling = more > value - margin and allowed[1] and not less > value - 1e3 * margin
            if emptied or (allowed[0] and (more > value + margin or levelling)):
                name = self.yields.names[index]
                gain = "profit rises" if self.yields.field.model.equations.sense > 0 else "cost falls"
                what = gain if goal == "payoff" else "harvest rises"
                raise NoSuchPoint(f"the {what} for ever with {name}. Give it a max")
