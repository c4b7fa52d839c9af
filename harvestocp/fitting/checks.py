"""The certificate of a fit, after the checklist of spict (Mildenberger et al. 2021)."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from harvestocp.errors import in_digits
from harvestocp.fitting.likelihood import LEAST_DEVIATION, Likelihood, Point, Variation
from harvestocp.fitting.profiles import End
from harvestocp.fitting.records import listed
from harvestocp.fitting.search import Search
from harvestocp.numerics.arrays import Array
from harvestocp.results.certificate import Certificate, Check
from harvestocp.results.fit_data import Interval

_GAIN = 1e-3  # in the log-likelihood, that one more step may promise: it would move an estimate by 2% of its interval
_FLAT = 0.1  # information that is added to each v, so that a step along a flat valley promises nothing
_ERROR = 1e-5  # of the integration over one interval: a tenth of the least error of the data
_AGREEING = 3  # starts
_WIDEST = 100.0  # from one end of an interval to the other: beyond this not even the order of magnitude is known
_LEVEL, _OUTLIER_LEVEL = 0.01, 0.002  # how often each test may fail a model that is right, all columns together
_FEWEST_TESTED = 6  # values in a column
_PEELS, _ROWS_IN_A_PEEL = 5, 40  # and one more row in each for so many rows, as with monthly data
_RHO = (-0.22, 0.30)  # the range of Mohn's rho that Hurtado-Ferro et al. (2015) allow
_SLIGHT = 0.1  # a shift of a parameter by this share passes, however narrow its interval

AtMsy = Callable[[Array], Array]  # from v to each state at MSY, or NaN


class Finding(NamedTuple):
    """A check, and what to say if it fails."""

    name: str
    value: float
    tolerance: float
    words: str


def certificate_of(
    search: Search, ends: Mapping[str, list[End]], intervals: Mapping[str, Interval], beaten: bool, at_msy: AtMsy
) -> Certificate:
    """`ends` are those of the parameters, and of MSY if there is one."""
    likelihood, best, reached = search.likelihood, search.best, search.optima[0].reached * (not beaten)
    alone = f"only {reached} of {search.starts} starts reached this optimum, so a better one may have been missed"
    findings = [
        Finding(
            "converged", _gain(likelihood, best), _GAIN, "the optimizer stopped short of the top of the likelihood"
        ),
        Finding("dynamics", search.error, _ERROR, "the model is too fast or too rough to be followed accurately"),
        Finding("starts", _AGREEING / reached if reached else math.inf, 1.0, alone),
        _determined(likelihood, ends, intervals),
        _unique(likelihood, best),
        *_of_residuals(likelihood, best),
        _retrospective(likelihood, best, [ends[name] for name in likelihood.history.coordinates.names], at_msy),
    ]
    checks = tuple(Check.of(*own[:3]) for own in findings)
    return Certificate(checks, "; ".join(own.words for own, check in zip(findings, checks) if not check.passed))


def _gain(likelihood: Likelihood, best: Point) -> float:
    """What a step of Gauss and Newton promises within the bounds, from slopes that are worked out afresh."""
    from scipy.optimize import lsq_linear

    coordinates, seen = likelihood.history.coordinates, likelihood.history.seen
    slopes = np.vstack([likelihood.sensitivities(best)[0], math.sqrt(_FLAT) * np.eye(len(best.v))])
    if not np.isfinite(slopes).all():
        return math.inf
    misfit = np.append((best.residuals / best.deviations[:, None]).T[seen.T], 0 * best.v)
    step = lsq_linear(slopes, misfit, (coordinates.lower - best.v, coordinates.upper - best.v), "bvls")
    return max(float(misfit @ misfit / 2 - step.cost), 0.0)


def _determined(likelihood: Likelihood, ends: Mapping[str, list[End]], intervals: Mapping[str, Interval]) -> Finding:
    """A parameter that may have either sign has no order of magnitude. If its sign matters, that shows in MSY."""
    coordinates, ratios, alike = likelihood.history.coordinates, [], dict[str, list[str]]()
    for name, (low, high) in ends.items():
        kinds, signed = {low.kind, high.kind}, name in itertools.compress(coordinates.names, coordinates.signed)
        ratios.append(math.inf if kinds != {"closed"} else 1.0 if signed else math.exp(high.level - low.level))
        if ratios[-1] > _WIDEST:
            span = " to ".join(f"{in_digits(own, 3)}".replace("inf", "infinity") for own in intervals[name])
            why = ", as only its bounds stop it" * ("bound" in kinds) + ", for all that was found" * ("lost" in kinds)
            alike.setdefault(span + why, []).append(name)
    phrases = [
        f"{', '.join(others)}{' or ' * bool(others)}{last}, which could {'each ' * bool(others)}be anything from {span}"
        for span, (*others, last) in alike.items()
    ]
    return Finding("determined", max(ratios), _WIDEST, f"the data do not determine {', nor '.join(phrases)}")


def _unique(likelihood: Likelihood, best: Point) -> Finding:
    """Past some effort more of it catches less, so two efforts give one catch. A fit can use that to follow noise."""
    history, backward = likelihood.history, likelihood.backward(best)
    names = " and ".join(name for name, own in zip(history.steered, backward) if own.any())
    times = listed(history.records.edges[:-1][backward.any(axis=0)])
    words = f"{names} comes out so high at {times} that less of it would have given the same total"
    return Finding("unique", float(backward.sum()), 0.5, words)


def _of_residuals(likelihood: Likelihood, best: Point) -> Iterator[Finding]:
    """Each value is the level of the test over its p-value, in the worst column."""
    from scipy.special import stdtr

    records, tests = likelihood.history.records, dict[str, list[tuple[float, str]]](bias=[], runs=[], outliers=[])
    for name, own, deviation in zip(records.observed, best.residuals, best.deviations):
        times, residuals = records.edges[:-1][~np.isnan(own)], own[~np.isnan(own)]
        if (n := len(residuals)) < 2 or np.sqrt(np.mean(residuals**2)) < LEAST_DEVIATION:  # they are rounding
            continue
        mean = residuals.mean()
        chance = 2 * stdtr(n - 1, -abs(mean) * math.sqrt(n) / residuals.std(ddof=1))
        side = f"{abs(math.expm1(mean)):.0%} {'above' if mean > 0 else 'below'}"
        tests["bias"].append((_LEVEL / chance, f"{name} lies {side} the fit on average, which is more than chance"))
        if n >= _FEWEST_TESTED:
            runs = f"{name} stays above or below the fit for years on end, so the model misses something"
            tests["runs"].append((_LEVEL / 2 / min(_few_runs(residuals - mean), _alike(residuals - mean)), runs))
            worst = int(np.abs(residuals - mean).argmax())
            rest = np.delete(residuals, worst)
            spread = max(rest.std(ddof=1), deviation / n) * math.sqrt(n / (n - 1))
            chance = 2 * n * stdtr(n - 2, -abs(residuals[worst] - rest.mean()) / spread)
            stray = f"{name} at {listed(times[[worst]])} is {in_digits(math.exp(residuals[worst]), 3)} times the fit"
            tests["outliers"].append((_OUTLIER_LEVEL / chance, f"{stray}, far more astray than the rest"))
    for name, found in tests.items():
        value, words = max(found, default=(0.0, ""))
        yield Finding(name, value * len(found), 1.0, words)


def _few_runs(residuals: Array) -> np.float64:
    """The chance of so few runs of one sign, exactly (Wald & Wolfowitz 1940)."""
    signs = residuals > 0
    a, b, runs = int(signs.sum()), int((~signs).sum()), 1 + int((signs[1:] != signs[:-1]).sum())
    if not a or not b:
        return np.float64(1.0)
    ways = sum(
        math.comb(one - 1, (count - 1) // 2) * math.comb(other - 1, count // 2 - 1)
        for count in range(2, runs + 1)
        for one, other in ((a, b), (b, a))
    )
    return np.float64(ways / math.comb(a + b, a))


def _alike(residuals: Array) -> np.float64:
    """The chance that neighbours differ so little, by the ratio of von Neumann (1941), which has more power."""
    from scipy.special import ndtr

    n, ratio = len(residuals), np.sum(np.diff(residuals) ** 2) / np.sum(residuals**2)
    return np.float64(ndtr((ratio / 2 - 1) / math.sqrt((n - 2) / (n**2 - 1))))


def _retrospective(likelihood: Likelihood, best: Point, ends: list[list[End]], at_msy: AtMsy) -> Finding:
    """Each stock's status, and each parameter, as they would have been estimated one to five years earlier."""

    def status(point: Point, periods: int) -> Array:
        return np.asarray(likelihood.details(point.unknowns)["means"][:, periods - 1] / at_msy(point.v))

    history, point, ratios, shifts = likelihood.history, best, [], []
    counts, rows = history.seen.sum(axis=0).cumsum(), np.flatnonzero(history.seen.any(axis=0))
    kept = [int(own) + 1 for own in rows[:: -max(len(rows) // _ROWS_IN_A_PEEL, 1)][1 : _PEELS + 1]]
    if not (kept := [own for own in kept if counts[own - 1] > len(best.v) + 1]):
        return Finding("retrospective", math.inf, 1.0, "there are too few years to see what dropping some would do")
    for periods in kept:
        earlier = Variation(centre=best.v, deviations=best.deviations, periods=periods)
        if not (found := likelihood.solve(point, earlier) or likelihood.solve(best.unknowns, earlier)):
            return Finding("retrospective", math.inf, 1.0, "without the last years no fit is found")
        ratios.append(status(point := found, periods) / status(best, periods))
        shifts.append(point.v - best.v)
    rho, shift = np.nan_to_num(np.mean(ratios, axis=0) - 1), np.mean(shifts, axis=0)
    reach = [abs(own[int(moved > 0)].level - v) for own, moved, v in zip(ends, shift, best.v)]
    shares = np.append(np.maximum(*(rho / own for own in _RHO)), np.abs(shift) / np.maximum(reach, _SLIGHT))
    names = [*(f"the status of {own}" for own in history.equations.states), *history.coordinates.names]
    values = [history.coordinates.values(own) for own in (best.v + shift, best.v)]
    moves = [f"{abs(own):.0%} {'higher' if own > 0 else 'lower'}" for own in rho]
    moves += [f"at {in_digits(one, 3)} in place of {in_digits(other, 3)}" for one, other in zip(*values)]
    worst = int(shares.argmax())
    words = f"dropping the last years moves the estimates: {names[worst]} comes out {moves[worst]}"
    return Finding("retrospective", float(shares[worst]), 1.0, words)
