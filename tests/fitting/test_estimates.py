"""Estimates and intervals, against the truth behind simulated data and against a likelihood in closed form."""

import functools
import math

import numpy as np
import pytest
from scipy.optimize import brentq, least_squares
from simulated_data import FOX, PREY_AND_PREDATOR, RECORDED_EFFORT, SCHAEFER, cycle

import harvestocp as ho

pytestmark = pytest.mark.filterwarnings("ignore:The fit of this model")
DATA, CRITICAL = SCHAEFER.data(1), 3.841459
YEARS = np.arange(40)


@functools.cache
def usual():
    return ho.fit(SCHAEFER.problem(), DATA)


def logistic_years(r, K, catches):
    """The stock's mean in each year, its end, and the last fishing mortality. Each year has a closed form."""

    def mean(F):
        growth = math.expm1(r - F) / (r - F)
        return K / r * math.log1p(r * x / K * growth)

    x, means = K, []
    for catch in catches:
        F = brentq(lambda F, catch=catch: F * mean(F) - catch, 1e-9, 3, xtol=1e-14) if 3 * mean(3) > catch else 3
        means.append(mean(F))
        x *= math.exp(r - F - r * means[-1] / K)
    return np.array(means), x, F


def residuals(r, K):
    """With the best q."""
    logs = np.log(DATA["cpue"] / logistic_years(r, K, DATA["catch"])[0])
    return logs - logs.mean()


def deviance(found):
    """Of the least squares that were found."""
    return len(YEARS) * math.log(np.mean(found.fun**2) / usual().deviations["cpue"] ** 2)


def test_the_estimates_are_those_of_the_likelihood_in_closed_form():
    fit = usual()
    best = least_squares(lambda v: residuals(*np.exp(v)), np.log([0.45, 1100]), xtol=1e-13, ftol=1e-14)
    (r, K), variance = np.exp(best.x), np.mean(best.fun**2)
    means, now, F = logistic_years(r, K, DATA["catch"])
    assert fit.parameters == pytest.approx({"r": r, "K": K, "q": np.exp(np.log(DATA["cpue"] / means).mean())}, rel=1e-6)
    assert (fit.msy, fit.deviations["cpue"]) == pytest.approx((r * K / 4, math.sqrt(variance)), rel=1e-6)
    assert fit.status == pytest.approx({"x/x_MSY": now / (K / 2), "F/F_MSY": F / (r / 2)}, rel=1e-6)
    log_normal = -20 * (math.log(2 * math.pi * variance) + 1) - np.log(DATA["cpue"]).sum()
    assert fit.log_likelihood == pytest.approx(log_normal, abs=1e-6)
    assert fit.certificate.verified


@pytest.mark.parametrize("side", [0, 1])
@pytest.mark.parametrize("name", ["r", "K", "MSY"])
def test_each_end_of_an_interval_has_the_critical_deviance(name, side):
    end, msy = usual().intervals[name][side], usual().msy
    # The other parameter is sought from the safe side, where the stock can give the catches.
    parameters, start = {
        "r": (lambda K: (end, K), 4.4 * msy / end),
        "K": (lambda r: (r, end), 4.4 * msy / end),
        "MSY": (lambda K: (4 * end / K, K), 1.3 * usual().parameters["K"]),
    }[name]
    found = least_squares(lambda v: residuals(*parameters(start * math.exp(v[0] / 100))), [0.0], xtol=1e-13, ftol=1e-14)
    assert deviance(found) == pytest.approx(CRITICAL, abs=2e-3)


def test_the_interval_of_the_status_spans_the_likelihood_region():
    fit, found = usual(), []
    for r in np.linspace(*fit.intervals["r"], 30)[1:-1]:
        spread = lambda K, r=r: 40 * math.log(np.mean(residuals(r, K) ** 2) / fit.deviations["cpue"] ** 2) - CRITICAL  # noqa: E731
        middle = least_squares(lambda K, r=r: residuals(r, K[0]), [440 / r]).x[0]
        edges = [brentq(spread, middle, own * middle) for own in (0.985, 1.1)]
        found += [logistic_years(r, K, DATA["catch"])[1] / (K / 2) for K in edges]
    assert fit.status_intervals["x/x_MSY"] == pytest.approx((min(found), max(found)), rel=1e-3)


EXACT = {
    "Fox": FOX,
    "recorded effort": RECORDED_EFFORT,
    "two species": PREY_AND_PREDATOR,
    "uneven periods": SCHAEFER.but(widths=np.resize([0.5, 2, 1, 1], 40)),
    "seasons": SCHAEFER.but(states={"x": ("r*(1 + 0.8*sin(2*pi*t))*x*(1 - x/K) - F*x", "K")}),
    "a quota": SCHAEFER.but(
        states={"x": ("r*x*(1 - x/K) - h", "K")}, efforts={"h": DATA["catch"]}, totals={"catch": "h"}, harvest="h"
    ),
    "two fleets, one late": SCHAEFER.but(
        states={"x": ("r*x*(1 - x/K) - (F + G)*x", "K")},
        efforts={"F": cycle(40, 0.25), "G": cycle(40, 0.2) * (YEARS > 9)},
        totals={"trawl": "F*x", "line": "G*x"},
        harvest="(F + G)*x",
    ),
    "a fleet that is built": SCHAEFER.but(
        states={"x": ("r*x*(1 - x/K) - E*x", "K"), "E": ("I - 0.3*E", "0")},
        efforts={"I": cycle(40, 0.12)},
        totals={"catch": "E*x"},
        harvest="E*x",
    ),
    "a negative parameter": SCHAEFER.but(
        truth={**SCHAEFER.truth, "creep": -0.01}, observed={"cpue": "q*exp(creep*(t - 1980))*x"}
    ),
    "a change of gear within a year": SCHAEFER.but(
        truth={**SCHAEFER.truth, "gain": 1.5}, observed={"cpue": "q*gain^(t > 2000.3)*x"}
    ),
}


@pytest.mark.parametrize("name", EXACT)
def test_data_without_errors_give_back_the_truth_from_guesses_ten_times_off(name):
    fishery = EXACT[name]
    data, last = fishery.course()
    guesses = {key: own * 10.0 ** (-1) ** k for k, (key, own) in enumerate(fishery.truth.items())}
    fit = ho.fit(fishery.problem(guesses), data)
    assert fit.parameters == pytest.approx(fishery.truth, rel=2e-5)
    assert {key: own.initial for key, own in fit.problem.states.items()} == pytest.approx(last, rel=1e-4)
    assert fit.certificate.verified, fit.certificate.reason


@pytest.mark.parametrize(("mass", "time"), [(1e9, 1), (1e-6, 365)])
def test_units_and_guesses_change_nothing(mass, time):
    units = {"r": 1 / time, "K": mass, "q": 1e3 / mass, "MSY": mass / time}
    data = {"year": DATA["year"] * time, "catch": DATA["catch"] * mass, "cpue": DATA["cpue"] * 1e3}
    fishery = SCHAEFER.but(efforts={"F": cycle(40, 0.4 / time)})
    fit = ho.fit(fishery.problem({"r": 4 / time, "K": 100 * mass, "q": 1e-3}), data)
    for name, ends in usual().intervals.items():
        assert fit.intervals[name] == pytest.approx(np.array(ends) * units[name], rel=1e-5)


def test_two_species_with_errors_are_recovered_each_with_its_own_variance():
    fit = ho.fit(PREY_AND_PREDATOR.problem(), PREY_AND_PREDATOR.data(3))
    assert all(fit.intervals[name][0] < own < fit.intervals[name][1] for name, own in PREY_AND_PREDATOR.truth.items())
    assert fit.deviations == pytest.approx(PREY_AND_PREDATOR.errors, rel=0.25)
    assert fit.msy == pytest.approx(ho.reference_points(fit.problem).msy.harvest, rel=1e-8)
    assert list(fit.status) == ["x/x_MSY", "F(x)/F(x)_MSY", "y/y_MSY", "F(y)/F(y)_MSY"]


def test_a_status_that_curves_in_the_parameters_has_a_closed_interval():
    allee = SCHAEFER.but(
        truth={"r": 0.6, "K": 1000.0, "A": 100.0, "q": 0.002},
        states={"x": ("r*x*(1 - x/K)*(x - A)/(x + A) - F*x", "K")},
        efforts={"F": cycle(40, 0.3)},
        errors=0.05,
    )
    fit = ho.fit(allee.problem(), allee.data(3))
    assert all(0.9 * own < fit.status_intervals[name][0] < own for name, own in fit.status.items())
    assert all(own < fit.status_intervals[name][1] < 1.1 * own for name, own in fit.status.items())


@pytest.mark.slow
def test_a_model_with_a_kink_is_fitted():
    hockey = SCHAEFER.but(
        truth={"r": 0.5, "R": 120.0, "q": 0.002},
        states={"x": ("min(r*x, R) - 0.15*x - F*x", "R/0.15")},
        efforts={"F": cycle(40, 0.5)},
        errors=0.08,
    )
    fit = ho.fit(hockey.problem(), hockey.data(3))
    truth = {**hockey.truth, "MSY": 120 * (1 - 0.15 / 0.5)}
    assert all(0.8 * own < fit.intervals[name][0] < own < fit.intervals[name][1] for name, own in truth.items())


def test_a_parameter_keeps_its_sign_unless_it_has_bounds():
    creeping = EXACT["a negative parameter"].but(errors=0.05)
    kept = ho.fit(creeping.problem({"creep": 0.01}), creeping.data())
    assert kept.intervals["creep"][0] == 0 < kept.parameters["creep"] < 1e-6
    assert not kept.certificate.verified and "keeps the sign" in " ".join(kept.notes)
    free = ho.fit(creeping.problem({"creep": 0.01}, bounds={"creep": [-1, 1]}), creeping.data())
    assert free.intervals["creep"][0] < -0.01 < free.intervals["creep"][1] < 0


@pytest.mark.parametrize("rows", [[5, 20, 35], [2, 12, 20, 28, 35]])
def test_an_index_of_a_few_values_cannot_outweigh_a_long_one(rows):
    survey = np.full(40, np.nan)
    survey[rows] = logistic_years(0.3, 1250, DATA["catch"])[0][rows]  # which another stock would match exactly
    fishery = SCHAEFER.but(truth={**SCHAEFER.truth, "share": 1.0}, observed={"cpue": "q*x", "survey": "share*x"})
    fit = ho.fit(fishery.problem(), DATA | {"survey": survey})
    assert fit.deviations["survey"] >= fit.deviations["cpue"]
    assert fit.parameters["K"] == pytest.approx(usual().parameters["K"], rel=0.03)
    assert "survey has too few values" in " ".join(fit.notes)


def test_limits_bind_the_plan_and_not_the_past():
    problem = SCHAEFER.problem().replace(controls={"F": ho.Control(0, 0.2)}, constraints={"path": ["x >= 400"]})
    fit = ho.fit(problem, DATA)
    assert fit.parameters == pytest.approx(usual().parameters, rel=1e-6)
    assert "F outside its limits" in " ".join(fit.notes)
    assert fit.problem.controls["F"].default == 0.2


def test_msy_is_that_of_the_stock_and_not_of_a_plan_with_a_low_limit():
    problem = SCHAEFER.problem().replace(controls={"F": ho.Control(0.05, 0.1)}, maximize="(2 + sin(t))*F*x")
    fit = ho.fit(problem, DATA)
    assert fit.intervals["MSY"] == pytest.approx(usual().intervals["MSY"], rel=1e-4)
    for name, ends in usual().status_intervals.items():
        assert (fit.status[name], *fit.status_intervals[name]) == pytest.approx((usual().status[name], *ends), rel=1e-4)
    assert "MSY needs F = 0.2" in " ".join(fit.notes) and "stands in for current practice" in " ".join(fit.notes)


def test_a_limit_moves_with_the_estimates():
    fit = ho.fit(SCHAEFER.problem({"r": 0.04}).replace(controls={"F": ho.Control(0, "2*r")}), DATA)
    assert fit.parameters == pytest.approx(usual().parameters, rel=1e-6) and not fit.notes


def test_a_series_may_drive_the_stock():
    warmth = ho.Series([1980, 2010], [0, 3])
    warming = SCHAEFER.but(states={"x": ("r*(1 - 0.01*min(t - 1980, 30))*x*(1 - x/K) - F*x", "K")})
    problem = SCHAEFER.problem().replace(
        series={"warmth": warmth}, states={"x": ho.State("r*(1 - 0.1*warmth)*x*(1 - x/K) - F*x", "K")}
    )
    fit = ho.fit(problem, warming.course()[0])
    assert fit.parameters == pytest.approx(SCHAEFER.truth, rel=2e-5)
    assert "warmth holds its end value: 3 after t = 2010" in " ".join(fit.notes)


def test_an_observed_catch_is_said_to_be_a_rate_where_that_matters():
    quarterly = RECORDED_EFFORT.but(widths=np.full(40, 0.25))
    notes = [" ".join(ho.fit(own.problem(), own.course()[0]).notes) for own in (quarterly, RECORDED_EFFORT)]
    assert ["catch is read as a rate" in own for own in notes] == [True, False]


UNSEEN_FOOD = PREY_AND_PREDATOR.but(
    truth={"a": 0.002, "s": 0.002, "L": 200.0, "q": 0.05},
    known={"r": 0.9, "K": 1000.0},
    states={"x": ("r*x*(1 - x/K) - a*x*y", "K*(1 - a*L/r)"), "y": ("0.4*s*x*y - 0.2*y - 0.001*y^2 - G*y", "L")},
    efforts={"G": cycle(40, 0.45)},
    totals={"catch": "G*y"},
    observed={"cpue": "q*y"},
    harvest="G*y",
)


@pytest.mark.parametrize(
    ("fishery", "guesses"),
    [
        (PREY_AND_PREDATOR, {"r": 0.09, "K": 100, "a": 0.02, "s": 3.5, "L": 2000, "q1": 0.001, "q2": 0.5}),
        (UNSEEN_FOOD, {"a": 0.02, "s": 0.0002}),
    ],
)
def test_guesses_that_together_start_the_prey_below_zero_give_back_the_truth(fishery, guesses):
    fit = ho.fit(fishery.problem(guesses), fishery.course()[0])
    assert fit.parameters == pytest.approx(fishery.truth, rel=1e-4)


def test_a_state_that_is_meant_to_start_below_zero_does():
    cooler = SCHAEFER.but(
        truth={"r": 0.4, "K": 1000.0, "q": 0.002, "T0": 10.0},
        states={"x": ("r*exp(0.1*z)*x*(1 - x/K) - F*x", "K"), "z": ("-0.05*z", "T0 - 14")},
    )
    assert ho.fit(cooler.problem({"T0": 12}), cooler.course()[0]).parameters == pytest.approx(cooler.truth, rel=1e-4)
